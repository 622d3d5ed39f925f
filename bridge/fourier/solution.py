"""The optics of a Mathieu cell, from its Floquet solutions."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..physics.beam_parameters import Curves, Optics
from ..physics.constants import TME_FACTOR
from ..support.arrays import Complex, Real
from ..support.errors import UnstableError
from . import floquet, series
from .cell import Cell, normalised_series, require_cell, weak_focusing, weak_strength


@dataclass(frozen=True, eq=False)
class CellFunctions(Curves):
    """The Twiss functions and the dispersion of a cell, from `CellOptics.functions`.

    Attributes
    ----------
    s : array
        Positions [m].
    beta_x, beta_y : array
        [m]
    dispersion : array
        D, with respect to δ = Δp/p [m].
    alpha_x, alpha_y : array
        −β′/2.
    gamma_x, gamma_y : array
        (1 + α²)/β [1/m].
    dispersion_slope : array
        D′ = dD/ds.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> functions = load_design("lattices/sls2.toml").optics.functions([0.0, 0.8])
    >>> functions.gamma_x.round(2).tolist()
    [13.97, 0.13]
    """

    alpha_x: Real
    alpha_y: Real
    gamma_x: Real
    gamma_y: Real
    dispersion_slope: Real


@dataclass(frozen=True, eq=False)
class _Modes:
    """The Floquet solutions and the dispersion of the normalised cell."""

    x: floquet.Mode
    y: floquet.Mode
    eta: Real

    def functions(self, u: Real) -> CellFunctions:
        """The normalised functions at u."""
        order = max(self.x.order, self.y.order, len(self.eta))
        waves = np.exp(2j * np.multiply.outer(u, np.arange(order + 1)))
        beta_x, alpha_x, gamma_x = _twiss(self.x, waves)
        beta_y, alpha_y, gamma_y = _twiss(self.y, waves)
        used = waves[..., : len(self.eta)]
        slope = used.imag @ (-2 * np.arange(len(self.eta)) * self.eta)
        return CellFunctions(
            u, beta_x, beta_y, used.real @ self.eta, alpha_x, alpha_y, gamma_x, gamma_y, slope
        )


def _twiss(mode: floquet.Mode, waves: Complex) -> tuple[Real, Real, Real]:
    """Normalised β, α and γ. `waves` is exp(2iqu), with q = 0, 1, … along the last axis."""
    tune, f = mode
    order = mode.order
    basis = np.concatenate((waves[..., order:0:-1].conj(), waves[..., : order + 1]), axis=-1)
    x = basis @ f
    slope = basis @ (2j * (np.arange(-order, order + 1) + tune) * f)
    return np.abs(x) ** 2, -(x.conj() * slope).real, np.abs(slope) ** 2


@dataclass(frozen=True, eq=False)
class CellOptics(Optics):
    """The analytic optics of one cell, from `solve`. Tunes, integrals and losses are per cell.

    Attributes
    ----------
    cell : Cell
    energy : float
        [eV]
    length : float
        [m]
    tune_x, tune_y : float
    i1, i2, i3, i4, i5 : float
        The radiation integrals [m, 1/m, 1/m², 1/m, 1/m].
    i4_y : float
        The part of I4 in the vertical mode, which is 0 in a cell [1/m].
    natural : dict
        The natural chromaticity (x, y) for each Hamiltonian: "paper", "expanded" and "exact".
    from_sextupoles : (float, float)
        What the sextupoles add to the chromaticity.
    alpha2 : dict
        α2 in ΔL/L = α δ + α2 δ², for "expanded" and "exact".
    natural_chromaticity_x, natural_chromaticity_y, chromaticity_x, chromaticity_y : float
        Without and with the sextupoles, for the exact Hamiltonian.
    momentum_compaction, second_order_compaction : float
        α and the exact α2.
    jx, jy, js : float
        The damping partition numbers.
    damped : bool
        Whether all three modes damp.
    energy_loss : float
        [eV]
    emittance, energy_spread : float or None
        Natural emittance [m] and relative rms energy spread; None unless `damped`.
    damping_time_x, damping_time_y, damping_time_s : float or None
        Of the amplitudes [s]; None for a mode that does not damp.
    max_m, F, G : float
        The paper's figures of merit. F and G are None unless Jx > 0.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> optics = solve(cell)
    >>> print(f"{optics.emittance * 1e12:.1f} pm, Jx = {optics.jx:.2f}")
    33.2 pm, Jx = 1.82
    """

    cell: Cell
    _modes: _Modes = field(repr=False)

    def functions(self, s: Real) -> CellFunctions:
        """β, α, γ, D and D′ along the cell.

        Parameters
        ----------
        s : array
            Positions [m]. The cell repeats beyond its ends.

        Examples
        --------
        >>> from mathieu_bridge import load_design
        >>> cell = load_design("lattices/sls2.toml").cell
        >>> solve(cell).functions([0.0, 0.8]).beta_x.round(2).tolist()
        [0.07, 8.71]
        """
        s = np.asarray(s, dtype=float)
        scale = self.length / math.pi
        bend = self.cell.angle / math.pi
        f = self._modes.functions(s / scale)
        return CellFunctions(
            s=s,
            beta_x=scale * f.beta_x,
            beta_y=scale * f.beta_y,
            dispersion=scale * bend * f.dispersion,
            alpha_x=f.alpha_x,
            alpha_y=f.alpha_y,
            gamma_x=f.gamma_x / scale,
            gamma_y=f.gamma_y / scale,
            dispersion_slope=bend * f.dispersion_slope,
        )

    @property
    def max_m(self) -> float:
        """max|m(u)|."""
        _, _, m = normalised_series(self.cell)
        return series.peak(m)

    @property
    def F(self) -> float | None:
        """Emittance over that of the theoretical-minimum-emittance cell; None unless Jx > 0."""
        if self.jx > 0:
            return TME_FACTOR / self.cell.angle**3 * self.i5 / (self.i2 * self.jx)
        return None

    @property
    def G(self) -> float | None:
        """F · max|m|^(3/4), the emittance at the shortest length that a sextupole limit allows."""
        return None if self.F is None else float(self.F * self.max_m**0.75)

    def as_dict(self) -> dict[str, object]:
        """The cell's parameters and figures, under the names that `optics --json` prints.

        Returns
        -------
        dict
            In eV, m, rad and s.

        Examples
        --------
        >>> from mathieu_bridge import load_design
        >>> cell = load_design("lattices/sls2.toml").cell
        >>> solve(cell).as_dict()["b"]
        [-1.11]
        """
        cell = self.cell
        own = {"b": list(cell.b), "k": list(cell.k), "m": list(cell.m), "F": self.F, "G": self.G}
        return {"model": cell.model, "angle": cell.angle} | own | super().as_dict()


def _solve_modes(cell: Cell) -> _Modes:
    b, k, _ = normalised_series(cell)
    focusing_x = series.add(k, weak_focusing(cell))
    found = []
    problems = []
    for focusing, plane in ((focusing_x, "horizontal"), (-k, "vertical")):
        try:
            found.append(floquet.mode(focusing, plane))
        except UnstableError as error:
            problems.append(str(error))
    if problems:
        raise UnstableError(
            f"k = {list(cell.k)}: {' '.join(dict.fromkeys(problems))} "
            "Give tunes in place of k, or choose k inside the neck-tie island."
        )
    x, y = found
    return _Modes(x, y, floquet.dispersion(focusing_x, b, x.order))


def _sample(cell: Cell, modes: _Modes, harmonics: int) -> CellFunctions:
    """The functions on a uniform grid, fine enough for exact means of the products that occur."""
    points = 2 * (len(modes.x.coefficients) + len(modes.y.coefficients) + 3 * len(cell.b) + harmonics)
    return modes.functions(np.arange(points) * math.pi / points)


def sextupole_response(optics: CellOptics, order: int) -> Real:
    """The (2, order + 1) matrix that takes (m0, m1, …) to the chromaticity that they add."""
    f = _sample(optics.cell, optics._modes, order)
    basis = np.cos(2 * np.outer(f.s, np.arange(order + 1))) * series.amplitudes(1.0, np.ones(order), 1)
    response: Real = np.array([f.beta_x, -f.beta_y]) * f.dispersion @ basis / (2 * len(f.s))
    return response


def solve(cell: Cell) -> CellOptics:
    """The periodic optics and radiation integrals of a smooth cell, in the cell's own model.

    Parameters
    ----------
    cell : Cell

    Raises
    ------
    UnstableError
        If a plane has no periodic solution. The message names the plane.

    Examples
    --------
    >>> cell = Cell(energy=2.4e9, length=1.614, angle=0.065, b=[-1.11], k=[0.048, 0.855])
    >>> round(solve(cell).tune_y, 2)
    0.35
    """
    require_cell(cell)
    modes = _solve_modes(cell)
    f = _sample(cell, modes, len(cell.m))
    b_series, k_series, m_series = normalised_series(cell)
    b, k, m = (series.evaluate(z, 2 * f.s) for z in (b_series, k_series, m_series))
    p = np.arange(len(b_series))
    b_slope = np.sin(2 * np.outer(f.s, p)) @ (-2 * p * b_series)
    eta = f.dispersion
    slope = f.dispersion_slope
    weak = weak_strength(cell)
    curly_h = f.gamma_x * eta**2 + 2 * f.alpha_x * eta * slope + f.beta_x * slope**2

    def mean(values: Real) -> float:
        return float(values.sum()) / len(values)

    expanded_x = -mean(f.gamma_x) / 4
    expanded_y = -mean(f.gamma_y) / 4
    # The exact Hamiltonian adds these terms in the curvature to the chromaticity.
    curved_x = mean(b * (f.gamma_x * eta - 2 * f.alpha_x * slope + 2 * f.beta_x * k * eta))
    curved_y = mean(b * eta * (f.gamma_y - f.beta_y * k) + f.beta_y * b_slope * slope)
    scale = cell.length / math.pi
    bend = cell.angle / math.pi
    alpha2 = bend**2 * mean(1.5 * slope**2 - m * eta**3)
    return CellOptics(
        energy=cell.energy,
        length=cell.length,
        tune_x=modes.x.tune,
        tune_y=modes.y.tune,
        i1=math.pi * bend**2 * scale * mean(b * eta),
        i2=math.pi * bend**2 / scale * mean(b**2),
        i3=math.pi * bend**3 / scale**2 * series.signed_mean(b**3, b_series),
        i4=math.pi * bend**2 / scale * mean(b * eta * (weak * b**2 + 2 * k)),
        i5=math.pi * bend**5 / scale * series.signed_mean(b**3 * curly_h, b_series),
        natural={
            "paper": (-mean(f.beta_x * k) / 4, mean(f.beta_y * k) / 4),
            "expanded": (expanded_x, expanded_y),
            "exact": (expanded_x + weak * curved_x / 4, expanded_y + weak * curved_y / 4),
        },
        from_sextupoles=(mean(f.beta_x * eta * m) / 2, -mean(f.beta_y * eta * m) / 2),
        alpha2={
            "expanded": alpha2,
            "exact": alpha2 - weak * bend**2 * mean(b * eta * (1.5 * slope**2 + k * eta**2)),
        },
        cell=cell,
        _modes=modes,
    )
