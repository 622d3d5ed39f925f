"""The optics of a Mathieu cell, from its Floquet solutions."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..physics.beam_parameters import Curves, Optics
from ..physics.constants import TME_FACTOR
from ..support.arrays import Complex, Real
from ..support.errors import UnstableError
from . import floquet, series
from .cell import Cell, normalised_series, weak_focusing, weak_strength


@dataclass(frozen=True, eq=False)
class CellFunctions(Curves):
    """`Curves` with the rest of the Twiss functions, in SI units."""

    alpha_x: Real
    alpha_y: Real
    gamma_x: Real
    gamma_y: Real
    dispersion_slope: Real


@dataclass(frozen=True, eq=False)
class _Modes:
    """The Floquet solutions and the dispersion of the normalised cell."""

    x: tuple[float, Real]
    y: tuple[float, Real]
    eta: Real

    def functions(self, u: Real) -> CellFunctions:
        """The normalised functions at u."""
        order = max(len(self.x[1]) // 2, len(self.y[1]) // 2, len(self.eta))
        waves = np.exp(2j * np.multiply.outer(u, np.arange(order + 1)))
        (beta_x, alpha_x, gamma_x), (beta_y, alpha_y, gamma_y) = (_twiss(*z, waves) for z in (self.x, self.y))
        used = waves[..., : len(self.eta)]
        slope = used.imag @ (-2 * np.arange(len(self.eta)) * self.eta)
        return CellFunctions(
            u, beta_x, beta_y, used.real @ self.eta, alpha_x, alpha_y, gamma_x, gamma_y, slope
        )


def _twiss(tune: float, f: Real, waves: Complex) -> tuple[Real, Real, Real]:
    order = len(f) // 2
    basis = np.concatenate((waves[..., order:0:-1].conj(), waves[..., : order + 1]), axis=-1)
    x = basis @ f
    slope = basis @ (2j * (np.arange(-order, order + 1) + tune) * f)
    return np.abs(x) ** 2, -(x.conj() * slope).real, np.abs(slope) ** 2


@dataclass(frozen=True, eq=False)
class CellOptics(Optics):
    """The analytic results for one cell."""

    cell: Cell
    _modes: _Modes = field(repr=False)

    def functions(self, s: Real) -> CellFunctions:
        """β, α, γ, D and D′ at s [m]; the cell repeats beyond its ends."""
        s = np.asarray(s, dtype=float)
        scale, bend = self.length / math.pi, self.cell.angle / math.pi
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
        return series.peak(normalised_series(self.cell)[2])

    @property
    def F(self) -> float | None:
        """Emittance over that of the theoretical-minimum-emittance cell; None unless Jx > 0."""
        return TME_FACTOR / self.cell.angle**3 * self.i5 / (self.i2 * self.jx) if self.jx > 0 else None

    @property
    def G(self) -> float | None:
        """F · max|m|^(3/4), the emittance at the shortest length that a sextupole limit allows."""
        return None if self.F is None else float(self.F * self.max_m**0.75)

    def as_dict(self) -> dict[str, object]:
        cell = self.cell
        own = {"b": list(cell.b), "k": list(cell.k), "m": list(cell.m), "F": self.F, "G": self.G}
        return {"model": cell.model, "angle": cell.angle} | own | super().as_dict()


def _modes(cell: Cell) -> _Modes:
    b, k, _ = normalised_series(cell)
    focusing_x = series.add(k, weak_focusing(cell))
    found, problems = [], []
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
    return _Modes(found[0], found[1], floquet.dispersion(focusing_x, b, len(found[0][1]) // 2))


def _sample(cell: Cell, modes: _Modes, harmonics: int) -> CellFunctions:
    """The functions on a uniform grid, fine enough for exact means of the products that occur."""
    points = 2 * (len(modes.x[1]) + len(modes.y[1]) + 3 * len(cell.b) + harmonics)
    return modes.functions(np.arange(points) * math.pi / points)


def sextupole_response(optics: CellOptics, order: int) -> Real:
    """The (2, order + 1) matrix that takes (m0, m1, …) to the chromaticity that they add."""
    f = _sample(optics.cell, optics._modes, order)
    basis = np.cos(2 * np.outer(f.s, np.arange(order + 1))) * series.amplitudes(1.0, np.ones(order), 1)
    response: Real = np.array([f.beta_x, -f.beta_y]) * f.dispersion @ basis / (2 * len(f.s))
    return response


def solve(cell: Cell) -> CellOptics:
    """Solve a cell in its own model. Raises `UnstableError`, naming the plane."""
    modes = _modes(cell)
    f = _sample(cell, modes, len(cell.m))
    b_series, k_series, m_series = normalised_series(cell)
    b, k, m = (series.evaluate(z, 2 * f.s) for z in (b_series, k_series, m_series))
    p = np.arange(len(b_series))
    b_slope = np.sin(2 * np.outer(f.s, p)) @ (-2 * p * b_series)
    eta, slope, weak = f.dispersion, f.dispersion_slope, weak_strength(cell)
    action = f.gamma_x * eta**2 + 2 * f.alpha_x * eta * slope + f.beta_x * slope**2

    def mean(values: Real) -> float:
        return float(values.sum()) / len(values)

    expanded = -mean(f.gamma_x) / 4, -mean(f.gamma_y) / 4
    curved_x = mean(b * (f.gamma_x * eta - 2 * f.alpha_x * slope + 2 * f.beta_x * k * eta))
    curved_y = mean(b * eta * (f.gamma_y - f.beta_y * k) + f.beta_y * b_slope * slope)
    scale, bend = cell.length / math.pi, cell.angle / math.pi
    alpha2 = bend**2 * mean(1.5 * slope**2 - m * eta**3)
    return CellOptics(
        energy=cell.energy,
        length=cell.length,
        tune_x=modes.x[0],
        tune_y=modes.y[0],
        i1=math.pi * bend**2 * scale * mean(b * eta),
        i2=math.pi * bend**2 / scale * mean(b**2),
        i3=math.pi * bend**3 / scale**2 * series.signed_mean(b**3, b_series),
        i4=math.pi * bend**2 / scale * mean(b * eta * (weak * b**2 + 2 * k)),
        i5=math.pi * bend**5 / scale * series.signed_mean(b**3 * action, b_series),
        natural={
            "paper": (-mean(f.beta_x * k) / 4, mean(f.beta_y * k) / 4),
            "expanded": expanded,
            "exact": (expanded[0] + weak * curved_x / 4, expanded[1] + weak * curved_y / 4),
        },
        from_sextupoles=(mean(f.beta_x * eta * m) / 2, -mean(f.beta_y * eta * m) / 2),
        alpha2={
            "expanded": alpha2,
            "exact": alpha2 - weak * bend**2 * mean(b * eta * (1.5 * slope**2 + k * eta**2)),
        },
        cell=cell,
        _modes=modes,
    )
