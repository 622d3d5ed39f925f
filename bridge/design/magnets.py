"""Peak fields, the limits on them, and the shortest cell within the limits."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..fourier import series
from ..fourier.cell import Cell, physical_series
from ..lattice.model import Lattice
from ..physics.constants import rigidity
from ..physics.figures import PEAK_UNITS, figures_table
from ..support.arrays import Real
from ..support.errors import InputError, PhysicsWarning
from .bending import b1_limit
from .field import harmonic_growth, potential

ORDERS = np.array([1.0, 2.0, 3.0])


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What the magnets can do. None means no limit.

    Parameters
    ----------
    dipole : float, optional
        The highest dipole field on the axis [T].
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
        The least absolute momentum compaction that a search for b1 may end at.

    Examples
    --------
    >>> Limits(sextupole=650, weighted_pole_tip=2.0).pole_radius
    0.01
    """

    dipole: float | None = None
    sextupole: float | None = None
    pole_tip: float | None = None
    weighted_pole_tip: float | None = None
    pole_radius: float = 0.01
    bessel_growth: bool = False
    min_abs_compaction: float = 0.0


@dataclass(frozen=True)
class PeakFields:
    """Maxima: fields [T], gradient [T/m] and sextupole strength μ = K2/2 [1/m³]."""

    dipole: float
    gradient: float
    sextupole: float
    pole_tip: float
    weighted_pole_tip: float

    def _repr_html_(self) -> str:
        return figures_table({"value": {"peak_fields": vars(self)}}).as_html()


def pole_series(cell: Cell, limits: Limits) -> Real:
    """B_r = Σ result[n − 1, p] · sin nφ · cos 2pu [T] on the pole radius."""
    rows, radius = potential(cell, corrected=limits.bessel_growth), limits.pole_radius
    result = np.zeros((3, max(map(len, rows))))
    for n, row in enumerate(rows, 1):
        growth = harmonic_growth(n, np.arange(len(row)), radius, cell.length) if limits.bessel_growth else 1.0
        result[n - 1, : len(row)] = row * radius ** (n - 1) / math.factorial(n - 1) * growth
    return result


def extremes_around(amplitudes: Real) -> Real:
    """|a1 sin φ + a2 sin 2φ + a3 sin 3φ| at three φ that include its extremes; a_n is amplitudes[..., n − 1].

    They are the roots of a cubic in cos φ, so none can fall between grid points.
    """
    a1, a2, a3 = np.moveaxis(amplitudes, -1, 0)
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


def _summit(poles: Real) -> float:
    """The maximum of `peak_along`: every local maximum on a grid is zoomed in on."""
    phase = np.linspace(0, np.pi, 24 * poles.shape[1] + 1)
    reach, height = phase[1], np.pad(peak_along(poles, phase), 1, mode="reflect")
    phase = phase[(height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:])]
    for _ in range(7):
        near = phase[:, None] + np.linspace(-reach, reach, 9)
        height = peak_along(poles, near)
        phase, reach = near[np.arange(len(near)), height.argmax(axis=1)], reach / 4
    return float(height.max())


def peak_fields(cell: Cell, limits: Limits | None = None) -> PeakFields:
    """The true maxima over the cell; `limits` gives the pole radius, by default 10 mm."""
    h, kappa, mu = (series.peak(field) for field in physical_series(cell))
    poles, brho = pole_series(cell, limits or Limits()), rigidity(cell.energy)
    plain, weighted = (_summit(poles * weights) for weights in (1.0, ORDERS[:, None]))
    return PeakFields(brho * h, brho * kappa, mu, plain, weighted)


def lattice_peaks(lattice: Lattice, limits: Limits) -> PeakFields:
    """The maxima over a lattice's magnets. A thin sextupole is spread over half of each neighbour."""
    row = lattice.line.elements
    thick = [e for e in row if e.length > 0]
    index = np.cumsum([e.length > 0 for e in row])
    lengths = np.array([e.length for e in thick])
    kicks = np.bincount(index % len(thick), [e.normal(2) * (e.kind == "multipole") for e in row], len(thick))
    spread = kicks / (lengths + np.roll(lengths, 1))
    fields = np.array(
        [(e.angle / e.length, math.hypot(e.normal(1), e.skew(1)), e.normal(2) / 2) for e in thick]
    )
    fields[:, 1] = np.copysign(fields[:, 1], [e.normal(1) for e in thick])
    centres = fields + np.outer((spread + np.roll(spread, -1)) / 2, (0, 0, 1))
    brho = rigidity(lattice.energy)
    poles = brho * np.unique(centres, axis=0) * limits.pole_radius ** (ORDERS - 1)
    h, kappa, mu = np.abs(fields).max(axis=0).tolist()
    plain, weighted = (float(extremes_around(poles * weights).max()) for weights in (1.0, ORDERS))
    return PeakFields(brho * h, brho * kappa, max(mu, float(np.abs(spread).max())), plain, weighted)


def usage(peaks: PeakFields, limits: Limits) -> dict[str, float]:
    """Peak over limit, for each limit that is set."""
    return {key: getattr(peaks, key) / limit for key in PEAK_UNITS if (limit := getattr(limits, key, None))}


def excesses(peaks: PeakFields, limits: Limits) -> list[str]:
    return [
        f"the peak {key.replace('_', ' ')} of {getattr(peaks, key):.5g} {PEAK_UNITS[key]} is "
        f"{100 * (ratio - 1):.2g} % above its limit of {getattr(limits, key):g}"
        for key, ratio in usage(peaks, limits).items()
        if ratio > 1 + 1e-7
    ]


def warn_of_excess(cell: Cell, limits: Limits) -> None:
    for excess in excesses(peak_fields(cell, limits), limits) if limits != Limits() else ():
        warnings.warn(f"In the cell, {excess}.", PhysicsWarning, stacklevel=3)


def in_same_arc(cell: Cell, length: float) -> Cell:
    """The cell scaled to `length` at the same mean radius, with the same normalised fields."""
    return replace(cell, length=length, angle=cell.angle * length / cell.length)


def check_fixes_length(limits: Limits) -> None:
    if not (limits.sextupole or limits.pole_tip or limits.weighted_pole_tip):
        raise InputError(
            "No limit fixes the length: give sextupole_per_m3, pole_tip_t or weighted_pole_tip_t in [limits]."
        )


def shortest_length(cell: Cell, limits: Limits) -> float:
    """The shortest length [m] within the limits, keeping the mean radius and the normalised fields."""
    from scipy.optimize import brentq

    scaling = replace(limits, dipole=None)  # the dipole field does not change with the length
    check_fixes_length(limits)

    def excess(length: float) -> float:
        return max(usage(peak_fields(in_same_arc(cell, length), limits), scaling).values()) - 1

    # Higher orders can flatten the dipole's peak, so the longest cell need not have the lowest field.
    lengths = sorted(
        [*np.geomspace(4 * limits.pole_radius, math.tau * cell.length / cell.angle, 16), cell.length]
    )
    first = next((i for i, length in enumerate(lengths) if excess(length) <= 0), None)
    if first is None:
        causes = excesses(peak_fields(in_same_arc(cell, lengths[-1]), limits), scaling) or [
            "the peak is at its limit"
        ]
        raise InputError(
            f"No length is within the limits: even in a 360° cell {causes[0]}. Lower |b1| or raise it."
        )
    if first == 0:
        raise InputError(
            f"The limits allow a cell shorter than {lengths[0]:g} m, so they fix no length. Give length_m."
        )
    return float(brentq(excess, lengths[first - 1], lengths[first], xtol=1e-13))


def shortest_cell(cell: Cell, limits: Limits, retune: Callable[[Cell], Cell]) -> Cell:
    """The length sets the angle, which moves what `retune` finds a little; so the two alternate."""
    for _ in range(40):
        cell, before = retune(in_same_arc(cell, shortest_length(cell, limits))), cell.length
        if math.isclose(cell.length, before, rel_tol=2e-8):
            return cell
    raise InputError("[limits]: the length and b1 do not settle. Give length_m, or numbers for b.")


def allowed_by(cell: Cell, limits: Limits) -> dict[str, float]:
    """For each limit alone, the shortest length [m]; for the dipole limit, the largest |b1|."""
    allowed = {"dipole": b1_limit(mean_field(cell), limits.dipole)} if limits.dipole else {}
    lengths = dict.fromkeys(("sextupole", "pole_tip", "weighted_pole_tip"))
    for key in lengths:
        if limit := getattr(limits, key):
            allowed[key] = shortest_length(cell, replace(limits, **lengths | {key: limit}))  # type: ignore[arg-type]
    return allowed


def mean_field(cell: Cell) -> float:
    """The paper's B_c [T]."""
    return rigidity(cell.energy) * cell.angle / cell.length
