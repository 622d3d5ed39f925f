"""Peak fields, and the limits on them."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..fourier import series
from ..fourier.cell import Cell, physical_series, require_cell
from ..lattice.element import Element
from ..lattice.magnet_fields import fields_in_magnets
from ..lattice.model import Lattice
from ..lattice.separate_magnets import Magnet, Magnets, cosines
from ..physics.constants import rigidity
from ..physics.figures import PEAK_UNITS
from ..support.arrays import Complex, Pair, Real
from ..support.errors import InputError, PhysicsWarning
from ..support.keys import POSITIVE, key
from ..support.tables import Shown
from .field import harmonic_growth, potential

ORDERS = np.array([1.0, 2.0, 3.0])
"""n of the dipole, quadrupole and sextupole, which is also each one's weight in the weighted pole tip."""
_AROUND = np.linspace(0, np.pi, 4001)
"""With an octupole or a skew field, the peak is sought at these angles, which find it to 1e-6."""
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What the magnets can do. None means no limit.

    Parameters
    ----------
    dipole : float, optional
        The highest dipole field on the axis [T].
    gradient : float, optional
        The highest quadrupole gradient [T/m].
    sextupole : float, optional
        The highest sextupole strength μ = K2/2 [1/m³].
    pole_tip : float, optional
        The highest radial field of all orders together on the pole radius [T].
    weighted_pole_tip : float, optional
        The same, with dipole, quadrupole and sextupole counted 1, 2 and 3 times [T].
    pole_radius : float
        [m]
    bessel_growth : bool
        Take pole-tip fields from the 3D field, in which each harmonic grows with the radius.
    min_abs_compaction : float
        The least absolute momentum compaction that a search may end at.
    jx : (float, float), optional
        The lowest and highest damping partition number Jx that a search may end at; by default 0.9 and 2.4.
    octupole : float, optional
        The highest octupole strength K3/6 [1/m⁴]. On the pole radius it has the weight 4.
    pole_field : float, optional
        The highest |B| on the pole radius [T]: the radial and the azimuthal field of all orders together.

    Examples
    --------
    >>> Limits(sextupole=650, weighted_pole_tip=2.0).pole_radius
    0.01
    """

    dipole: float | None = key("dipole_t", None, POSITIVE)
    gradient: float | None = key("gradient_t_per_m", None, POSITIVE)
    sextupole: float | None = key("sextupole_per_m3", None, POSITIVE)
    pole_tip: float | None = key("pole_tip_t", None, POSITIVE)
    weighted_pole_tip: float | None = key("weighted_pole_tip_t", None, POSITIVE)
    pole_radius: float = key("pole_radius_mm", 0.01, (0.01, 1000), "pole_radius_m")
    bessel_growth: bool = key("bessel_growth", False)
    min_abs_compaction: float = key("min_abs_compaction", 0.0, (0, 1e6))
    jx: Pair | None = key("jx", None)
    octupole: float | None = key("octupole_per_m4", None, POSITIVE)
    pole_field: float | None = key("pole_field_t", None, POSITIVE)

    def __post_init__(self) -> None:
        for name in (*PEAK_UNITS, "pole_radius"):
            value = getattr(self, name)
            if value is not None and not value >= 0:
                raise InputError(f"The limit {name} = {value!r} must be a positive number.")
        if self.jx is not None:
            if len(self.jx) != 2 or not 0 < self.jx[0] < self.jx[1] < 3:
                raise InputError(f"jx = {list(self.jx)}: give a lowest and a highest value, within 0 to 3.")
            object.__setattr__(self, "jx", (float(self.jx[0]), float(self.jx[1])))


@dataclass(frozen=True)
class PeakFields(Shown):
    """The largest absolute fields, from `peak_fields`.

    Attributes
    ----------
    dipole : float
        On the axis [T].
    gradient : float
        [T/m]
    sextupole : float
        μ = K2/2 [1/m³].
    pole_tip : float
        The radial field of all orders together on the pole radius [T].
    weighted_pole_tip : float
        The same, with dipole, quadrupole and sextupole counted 1, 2 and 3 times [T].
    pole_field : float
        |B| on the pole radius, of the radial and the azimuthal field together [T].
    octupole : float
        K3/6 [1/m⁴].

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> print(f"{peak_fields(cell).gradient:.1f} T/m")
    53.3 T/m
    """

    dipole: float
    gradient: float
    sextupole: float
    pole_tip: float
    weighted_pole_tip: float
    pole_field: float = field(default=0.0, kw_only=True)
    octupole: float = 0.0


def pole_series(cell: Cell, limits: Limits) -> Real:
    """B_r = Σ result[n − 1, p] · sin nφ · cos 2pu [T] on the pole radius."""
    rows = potential(cell, corrected=limits.bessel_growth)
    radius = limits.pole_radius
    result = np.zeros((3, max(map(len, rows))))
    for n, row in enumerate(rows, 1):
        result[n - 1, : len(row)] = row * radius ** (n - 1) / math.factorial(n - 1)
        if limits.bessel_growth:
            result[n - 1, : len(row)] *= harmonic_growth(n, np.arange(len(row)), radius, cell.length)
    return result


def extremes_around(amplitudes: Real) -> Real:
    """|a1 sin φ + a2 sin 2φ + a3 sin 3φ| at three φ that include its extremes; a_n is amplitudes[..., n − 1].

    They are the roots of a cubic in cos φ, so none can fall between grid points.
    """
    a1, a2, a3 = np.moveaxis(amplitudes, -1, 0)
    # The roots are the eigenvalues of the cubic's companion matrix; its leading term must not vanish.
    size = np.abs(amplitudes).max(axis=-1) + 1e-300
    lead = 12 * np.where(np.abs(a3) > 1e-9 * size, a3, 1e-9 * size)
    companion = np.zeros((*a1.shape, 3, 3))
    companion[..., 0, :] = np.stack((-4 * a2, 9 * a3 - a1, 2 * a2), axis=-1) / lead[..., None]
    companion[..., 1, 0] = companion[..., 2, 1] = 1
    phi = np.arccos(np.clip(np.sort(np.linalg.eigvals(companion).real), -1, 1))
    heights: Real = np.abs((np.sin(phi[..., None] * ORDERS) * amplitudes[..., None, :]).sum(axis=-1))
    return heights


def peak_along(poles: Real, phase: Real) -> Real:
    """The largest |B_r| around the pole radius at each phase 2u."""
    peak: Real = extremes_around(series.evaluate(poles.T, phase)).max(axis=-1)
    return peak


def largest_modulus(amplitudes: Real) -> Real:
    """The largest |B| = |a1 + a2 exp iφ + a3 exp 2iφ| over φ; a_n is amplitudes[..., n − 1].

    B² is a parabola in cos φ, which peaks at its vertex or at ±1.
    """
    a1, a2, a3 = np.moveaxis(amplitudes, -1, 0)
    linear = np.abs(2 * a2 * (a1 + a3))
    square = 4 * a1 * a3
    has_vertex = linear < -2 * square
    cosine = np.divide(linear, -2 * square, out=np.ones_like(linear), where=has_vertex)
    return np.asarray(np.sqrt((a1 - a3) ** 2 + a2**2 + linear * cosine + square * cosine**2))


def _peak_pole_tip(poles: Real, along: Callable[[Real, Real], Real] = peak_along) -> float:
    """The maximum of `along` over the cell [T], found by refining the grid around each local maximum."""
    phase = np.linspace(0, np.pi, 24 * poles.shape[1] + 1)
    spacing = phase[1]
    padded = np.pad(along(poles, phase), 1, mode="reflect")
    before = padded[:-2]
    here = padded[1:-1]
    after = padded[2:]
    phase = phase[(here >= before) & (here >= after)]
    for _ in range(7):
        near = phase[:, None] + np.linspace(-spacing, spacing, 9)
        height = along(poles, near)
        phase = near[np.arange(len(near)), height.argmax(axis=1)]
        spacing /= 4
    return float(height.max())


def peak_fields(cell: Cell, limits: Limits | None = None) -> PeakFields:
    """The largest fields anywhere in a smooth cell.

    Parameters
    ----------
    cell : Cell
    limits : Limits, optional
        Only its `pole_radius` (by default 10 mm) and `bessel_growth` are used.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> print(f"{peak_fields(cell).pole_tip:.2f} T")
    1.44 T
    """
    require_cell(cell)
    h, kappa, mu = (series.peak(each) for each in physical_series(cell))
    brho = rigidity(cell.energy)
    poles = pole_series(cell, limits or Limits())
    plain = _peak_pole_tip(poles)
    weighted = _peak_pole_tip(poles * ORDERS[:, None])
    modulus = _peak_pole_tip(poles, lambda poles, phase: largest_modulus(series.evaluate(poles.T, phase)))
    return PeakFields(brho * h, brho * kappa, mu, plain, weighted, pole_field=modulus)


def _on_poles(fields: Real | Complex, energy: float, radius: float) -> tuple[Real, Complex]:
    """Each order's field [T] on the pole radius, for two groups of the rows.

    The first has no more than upright dipoles, quadrupoles and sextupoles, whose peaks have a closed form.
    """
    poles = rigidity(energy) * fields * radius ** np.arange(fields.shape[1])
    is_plain = ~(poles[:, 3:].any(axis=1) | poles.imag.any(axis=1))
    return poles[is_plain, :3].real, poles[~is_plain]


def _around_the_poles(poles: Complex) -> Iterator[Complex]:
    """[row, angle]: the radial field as the imaginary part, and the azimuthal one as the real part."""
    if len(poles):
        angles = np.append(_AROUND, -_AROUND) if poles.imag.any() else _AROUND
        waves = np.exp(1j * np.outer(1 + np.arange(poles.shape[1]), angles))
        for first in range(0, len(poles), _ROWS_AT_ONCE):
            yield poles[first : first + _ROWS_AT_ONCE] @ waves


def pole_tips(fields: Real | Complex, energy: float, radius: float) -> Pair:
    """The highest plain and weighted pole-tip field [T] of magnets with rows of (h, K1, K2/2, K3/6, ...).

    Skew fields are the imaginary parts.
    """
    plain, others = _on_poles(fields, energy, radius)
    tips = []
    for weights in (np.ones(fields.shape[1]), 1.0 + np.arange(fields.shape[1])):
        sampled = (np.abs(field.imag).max() for field in _around_the_poles(others * weights))
        tips.append(float(max([extremes_around(plain * weights[:3]).max(initial=0), *sampled])))
    return tips[0], tips[1]


def pole_field(fields: Real | Complex, energy: float, radius: float) -> float:
    """The largest |B| [T] on the pole radius of such magnets."""
    plain, others = _on_poles(fields, energy, radius)
    sampled = (np.abs(field).max() for field in _around_the_poles(others))
    return float(max([largest_modulus(plain).max(initial=0), *sampled]))


def peaks_of(fields: Real, on_poles: Real | Complex, energy: float, limits: Limits) -> PeakFields:
    """The peaks of rows of (h, K1, K2/2, K3/6): each order's from `fields`, the pole tips from `on_poles`."""
    h, k1, mu, octupole = np.abs(fields).max(axis=0, initial=0.0).tolist()
    plain, weighted = pole_tips(on_poles, energy, limits.pole_radius)
    brho = rigidity(energy)
    modulus = pole_field(on_poles, energy, limits.pole_radius)
    return PeakFields(brho * h, brho * k1, mu, plain, weighted, octupole, pole_field=modulus)


def lattice_peaks(lattice: Lattice, limits: Limits, holding: Sequence[Element] | None = None) -> PeakFields:
    """The maxima over a lattice's magnets, or over only those magnets that hold one of some elements.

    Pole-tip fields are taken at the centre of each slice.
    """
    on_ends, at_centres = fields_in_magnets(lattice.line.elements, holding)
    return peaks_of(on_ends, at_centres, lattice.energy, limits)


def fields_along(magnet: Magnet, t: Real) -> Real:
    """Rows of (h, K1, K2/2, K3/6) at these places, from 0 to 1, of a magnet's profile."""
    return np.asarray(cosines(t, len(magnet.series)) @ magnet.series / (1, 1, 2, 6))


def magnets_peaks(magnets: Magnets, energy: float, limits: Limits) -> PeakFields:
    """The maxima over a cell's separate magnets; for smooth ones, also between their slices."""
    fields = np.vstack(
        [fields_along(magnet, np.linspace(0, 1, 32 * len(magnet.series) - 31)) for magnet in magnets.half]
    )
    return peaks_of(fields, fields, energy, limits)


def highest(peaks: Iterable[PeakFields]) -> PeakFields:
    """The largest of each field."""
    listed = list(peaks)
    return PeakFields(**{name: float(max(getattr(each, name) for each in listed)) for name in PEAK_UNITS})


def usage(peaks: PeakFields, limits: Limits) -> dict[str, float]:
    """Peak over limit, for each limit that is set."""
    ratios = {}
    for name in PEAK_UNITS:
        limit = getattr(limits, name, None)
        if limit:
            ratios[name] = getattr(peaks, name) / limit
    return ratios


def excesses(peaks: PeakFields, limits: Limits) -> list[str]:
    """A phrase for each peak that is above its limit."""
    phrases = []
    for name, ratio in usage(peaks, limits).items():
        if ratio > 1 + 1e-7:
            percent = float(f"{100 * (ratio - 1):.2g}")  # two digits, and 150 rather than 1.5e+02
            phrases.append(
                f"the peak {name.replace('_', ' ')} of {getattr(peaks, name):.5g} {PEAK_UNITS[name]} is "
                f"{percent:g} % above its limit of {getattr(limits, name):g}"
            )
    return phrases


def warn_of_excess(cell: Cell, limits: Limits) -> None:
    if limits == Limits():
        return
    for excess in excesses(peak_fields(cell, limits), limits):
        warnings.warn(f"In the cell, {excess}.", PhysicsWarning, stacklevel=3)
