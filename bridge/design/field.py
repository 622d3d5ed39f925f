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
    """The field of one cell on a grid, from `field_map`.

    Attributes
    ----------
    x, y, s : array
        The axes of the grid [m].
    bx, by, bs : array
        The components [T], indexed [ix, iy, is].

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> field_map(cell, radius=0.01).by.shape
    (21, 21, 129)
    """

    x: Real
    y: Real
    s: Real
    bx: Real
    by: Real
    bs: Real

    def as_csv(self) -> str:
        """The map as comma-separated text.

        Returns
        -------
        str
            A heading, then one line for each point, in m and T.

        Examples
        --------
        >>> from mathieu_bridge import load_design
        >>> cell = load_design("lattices/sls2.toml").cell
        >>> field_map(cell, 0.01, across=2, along=2).as_csv().splitlines()[0]
        'x_m,y_m,s_m,bx_T,by_T,bs_T'
        """
        columns = (*np.meshgrid(self.x, self.y, self.s, indexing="ij"), self.bx, self.by, self.bs)
        rows = np.column_stack([column.ravel() for column in columns]).tolist()
        lines = ["x_m,y_m,s_m,bx_T,by_T,bs_T"]
        for row in rows:
            lines.append(",".join(map(repr, row)))
        return "\n".join(lines) + "\n"


def _wave_numbers(cell: Cell, count: int) -> Real:
    """k_p [1/m] for p = 0 … count − 1."""
    return math.tau / cell.length * np.arange(count, dtype=float)


def _radial_factor(n: int, kr_squared: Real) -> Real:
    """F_n, which is 1 on the axis, from (k_p r)²."""
    from scipy.special import hyp0f1

    return np.asarray(hyp0f1(n + 1, kr_squared / 4), dtype=float)


def potential(cell: Cell, corrected: bool = True) -> tuple[Real, Real, Real]:
    """V_1p [T], V_2p [T/m] and V_3p [T/m²].

    A dipole harmonic adds V_1p k_p²/4 to ∂²By/∂x². If `corrected`, V_3p makes up for that, and the
    field in the midplane has exactly the cell's m.
    """
    h, kappa, mu = (rigidity(cell.energy) * field for field in physical_series(cell))
    if not corrected:
        return h, kappa, 2 * mu
    fringe = h * _wave_numbers(cell, len(h)) ** 2 / 4
    return h, kappa, series.add(2 * mu, -fringe)


def fringe_factor(cell: Cell) -> float:
    """The relative change of the sextupole harmonic m1 that the varying dipole field causes.

    Parameters
    ----------
    cell : Cell

    Returns
    -------
    float
        f: poles shaped for m1 give m1 (1 + f) in the midplane, so shape them for m1 (1 − f).

    Raises
    ------
    InputError
        If m1 is 0.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> print(f"{fringe_factor(cell):.2e}")
    -5.34e-04
    """
    if len(cell.m) < 2 or not cell.m[1]:
        raise InputError(f"m = {list(cell.m)}: the fringe factor is relative to m1, which is 0 here.")
    b1 = cell.b[0] if cell.b else 0.0
    return -((cell.angle / math.pi) ** 2) * b1 / (2 * cell.m[1])


def harmonic_growth(n: int, harmonic: ArrayLike, radius: ArrayLike, length: float) -> Real:
    """The radial field of a 2n-pole that varies along the cell, over that of a uniform 2n-pole.

    Parameters
    ----------
    n : int
        1 for a dipole, 2 for a quadrupole, 3 for a sextupole.
    harmonic : int or array
        p, the number of periods in one cell.
    radius : float or array
        [m]
    length : float
        Of the cell [m].

    Returns
    -------
    array
        The ratio, which is 1 on the axis.

    Examples
    --------
    >>> print(f"{harmonic_growth(3, harmonic=2, radius=0.05, length=1.6):.3f}")
    1.016
    """
    n = bounds.whole_number("n", n)
    kr_squared = (math.tau / length * np.asarray(harmonic) * np.asarray(radius, dtype=float)) ** 2
    growth: Real = _radial_factor(n, kr_squared) + kr_squared / (2 * n * (n + 1)) * _radial_factor(
        n + 1, kr_squared
    )
    return growth


def magnetic_field(
    cell: Cell, x: ArrayLike, y: ArrayLike, s: ArrayLike, corrected: bool = True
) -> tuple[Real, Real, Real]:
    """The cell's three-dimensional field, about a straight axis.

    Parameters
    ----------
    cell : Cell
    x, y, s : float or array
        Positions [m], which broadcast together.
    corrected : bool
        Cancel the sextupole term of the varying dipole, so that the midplane has exactly the cell's m.

    Returns
    -------
    bx, by, bs : array
        [T]. By > 0 bends forward.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> bx, by, bs = magnetic_field(cell, 0.0, 0.0, 0.0)
    >>> print(f"{by:.3f} T")
    1.039 T
    """
    z = np.asarray(x, dtype=float) + 1j * np.asarray(y, dtype=float)
    along = np.asarray(s, dtype=float)
    shape = np.broadcast_shapes(z.shape, along.shape)
    transverse = np.zeros(shape, dtype=complex)
    bs = np.zeros(shape)
    for n, row in enumerate(potential(cell, corrected), 1):
        angular = (z**n).imag / math.factorial(n)
        gradient = 1j * np.conj(z) ** (n - 1) / math.factorial(n - 1)  # ∂x + i∂y of `angular`
        for v, k in zip(row, _wave_numbers(cell, len(row)), strict=True):
            kr_squared = np.abs(k * z) ** 2
            radial = _radial_factor(n, kr_squared)
            slope = k * k / (2 * (n + 1)) * _radial_factor(n + 1, kr_squared)  # (dF_n/dr)/r
            transverse += v * (gradient * radial + angular * slope * z) * np.cos(k * along)
            bs -= v * k * angular * radial * np.sin(k * along)
    return transverse.real, transverse.imag, bs


def field_map(cell: Cell, radius: float, across: int = 21, along: int = 129) -> FieldMap:
    """The field of one cell on a regular grid.

    Parameters
    ----------
    cell : Cell
    radius : float
        The grid covers |x|, |y| ≤ radius [m].
    across : int
        The number of points in x, and in y.
    along : int
        The number of points in s, with both ends of the cell.

    Raises
    ------
    InputError
        If the radius is not between 0 and the cell's length, or the grid is too small or too large.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> field_map(cell, radius=0.01, across=3, along=5).x.tolist()
    [-0.01, 0.0, 0.01]
    """
    across = bounds.whole_number("across", across)
    along = bounds.whole_number("along", along)
    if not 0 < radius <= cell.length:
        raise InputError(f"A radius of {radius:g} m: it must lie between 0 and the cell's length.")
    if min(across, along) < 2 or across**2 * along > bounds.FIELD_MAP_POINTS:
        raise InputError(
            f"A grid of {across} x {across} x {along}: use at least 2 points on each axis, "
            f"and {bounds.FIELD_MAP_POINTS} in all at most."
        )
    x = np.linspace(-radius, radius, across)
    s = np.linspace(0, cell.length, along)
    return FieldMap(x, x, s, *magnetic_field(cell, x[:, None, None], x[None, :, None], s))
