"""The cell's three-dimensional field, from the paper's scaled-Bessel potential about a straight axis.

B = ∇ Σ V_np · Im(x + iy)ⁿ/n! · F_n · cos k_p s, with k_p = 2πp/L and F_n = ₀F₁(; n + 1; k_p² r²/4).
rⁿ F_n/n! is the paper's D_n; written this way, nothing is singular on the axis or at p = 0.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..fourier import series
from ..fourier.cell import Cell, physical_series
from ..physics.constants import rigidity
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError


@dataclass(frozen=True, eq=False)
class FieldMap:
    """Components [T], indexed [ix, iy, is], on the axes x, y and s [m]."""

    x: Real
    y: Real
    s: Real
    bx: Real
    by: Real
    bs: Real

    def as_csv(self) -> str:
        columns = (*np.meshgrid(self.x, self.y, self.s, indexing="ij"), self.bx, self.by, self.bs)
        rows = np.column_stack([column.ravel() for column in columns]).tolist()
        return "".join(["x_m,y_m,s_m,bx_T,by_T,bs_T\n", *(",".join(map(repr, row)) + "\n" for row in rows)])


def _wave_numbers(cell: Cell, count: int) -> Real:
    return math.tau / cell.length * np.arange(count, dtype=float)


def _shape(n: int, kr_squared: Real) -> Real:
    from scipy.special import hyp0f1

    return np.asarray(hyp0f1(n + 1, kr_squared / 4), dtype=float)


def potential(cell: Cell, corrected: bool = True) -> tuple[Real, Real, Real]:
    """V_1p [T], V_2p [T/m] and V_3p [T/m²].

    A dipole harmonic adds V_1p k_p²/4 to ∂²By/∂x². If `corrected`, V_3p makes up for that, and the
    field in the midplane has exactly the cell's m.
    """
    h, kappa, mu = (rigidity(cell.energy) * field for field in physical_series(cell))
    fringe = h * _wave_numbers(cell, len(h)) ** 2 / 4
    return h, kappa, series.add(2 * mu, -fringe) if corrected else 2 * mu


def fringe_factor(cell: Cell) -> float:
    """f in m1 = m̄1 (1 + f), for poles shaped for m̄1 = the cell's m1. Poles for m1 (1 − f) cancel it."""
    if len(cell.m) < 2 or not cell.m[1]:
        raise InputError(f"m = {list(cell.m)}: the fringe factor is relative to m1, which is 0 here.")
    return -((cell.angle / math.pi) ** 2) * (cell.b[0] if cell.b else 0.0) / (2 * cell.m[1])


def harmonic_growth(n: int, harmonic: ArrayLike, radius: ArrayLike, length: float) -> Real:
    """B_r of a 2n-pole's longitudinal harmonic at `radius` [m], over that of a uniform 2n-pole."""
    kr_squared = (math.tau / length * np.asarray(harmonic) * np.asarray(radius, dtype=float)) ** 2
    growth: Real = _shape(n, kr_squared) + kr_squared / (2 * n * (n + 1)) * _shape(n + 1, kr_squared)
    return growth


def magnetic_field(
    cell: Cell, x: ArrayLike, y: ArrayLike, s: ArrayLike, corrected: bool = True
) -> tuple[Real, Real, Real]:
    """(Bx, By, Bs) [T] at points [m] that broadcast together; By > 0 is forward bending."""
    z, along = np.asarray(x, dtype=float) + 1j * np.asarray(y, dtype=float), np.asarray(s, dtype=float)
    shape = np.broadcast_shapes(z.shape, along.shape)
    transverse, bs = np.zeros(shape, dtype=complex), np.zeros(shape)
    for n, row in enumerate(potential(cell, corrected), 1):
        angular = (z**n).imag / math.factorial(n)
        gradient = 1j * np.conj(z) ** (n - 1) / math.factorial(n - 1)  # ∂x + i∂y of `angular`
        for v, k in zip(row, _wave_numbers(cell, len(row)), strict=True):
            kr_squared = np.abs(k * z) ** 2
            radial, slope = _shape(n, kr_squared), k * k / (2 * (n + 1)) * _shape(n + 1, kr_squared)
            transverse += v * (gradient * radial + angular * slope * z) * np.cos(k * along)
            bs -= v * k * angular * radial * np.sin(k * along)
    return transverse.real, transverse.imag, bs


def field_map(cell: Cell, radius: float, across: int = 21, along: int = 129) -> FieldMap:
    """The field on a grid over |x|, |y| ≤ radius [m] and one cell."""
    if not 0 < radius <= cell.length:
        raise InputError(f"A radius of {radius:g} m: it must lie between 0 and the cell's length.")
    if min(across, along) < 2 or across**2 * along > bounds.FIELD_MAP_POINTS:
        raise InputError(
            f"A grid of {across} x {across} x {along}: use at least 2 points an axis, "
            f"and {bounds.FIELD_MAP_POINTS} in all at most."
        )
    x, s = np.linspace(-radius, radius, across), np.linspace(0, cell.length, along)
    return FieldMap(x, x, s, *magnetic_field(cell, x[:, None, None], x[None, :, None], s))
