"""Cells that meet given tunes, and a chromaticity with the sextupole series of smallest max|m|.

A chromatic response is an array [plane, harmonic, ...]; the closed forms broadcast over its trailing axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..support import bounds
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from . import floquet, series
from .cell import Cell, Model, weak_focusing
from .solution import sextupole_response, solve


def with_tunes(cell: Cell, tunes: Pair) -> Cell:
    """The cell with k0 and k1 set for the tunes. Higher harmonics of k, and m, stay."""
    if len(tunes) != 2 or not all(0 < tune < 0.5 for tune in tunes):
        raise InputError(f"tunes = {list(tunes)}: give two cell tunes, each between 0 and 0.5.")
    return replace(cell, k=floquet.gradients_for(tunes, cell.k[2:], weak_focusing(cell)))


def with_chromaticity(cell: Cell, chromaticity: Pair = (0.0, 0.0), sextupole_order: int = 1) -> Cell:
    """The cell with the sextupoles, up to harmonic P, of smallest max|m| for the chromaticity per cell."""
    sextupole_order = bounds.whole_number("sextupole_order", sextupole_order)
    if not 1 <= sextupole_order <= bounds.HARMONICS:
        raise InputError(f"sextupole_order = {sextupole_order}: must lie between 1 and {bounds.HARMONICS}.")
    optics = solve(cell)
    wanted = np.subtract(chromaticity, optics.natural["exact"])
    return replace(cell, m=smallest_sextupoles(sextupole_response(optics, sextupole_order), wanted))


@dataclass(frozen=True)
class Targets:
    """What is held while other parameters change. None keeps the cell's own k, or m."""

    tunes: Pair | None
    chromaticity: Pair | None = (0.0, 0.0)
    sextupole_order: int = 1

    def met_by(self, cell: Cell) -> Cell:
        """The cell with k0 and k1 set for the tunes, and then m for the chromaticity."""
        if self.tunes is not None:
            cell = with_tunes(cell, self.tunes)
        if self.chromaticity is not None:
            cell = with_chromaticity(cell, self.chromaticity, self.sextupole_order)
        return cell


def cell_from_tunes(
    tunes: Pair,
    *,
    energy: float,
    length: float,
    angle: float,
    b: Sequence[float],
    k_higher: Sequence[float] = (),
    chromaticity: Pair = (0.0, 0.0),
    sextupole_order: int = 1,
    model: Model = "full",
) -> Cell:
    """The cell that has these tunes and this chromaticity.

    Parameters
    ----------
    tunes : (float, float)
        νx and νy per cell, each between 0 and 0.5. They fix k0 and k1.
    energy : float
        [eV]
    length : float
        [m]
    angle : float
        The net bending angle [rad].
    b : sequence of float
        The dipole harmonics (b1, b2, …), as in `Cell`.
    k_higher : sequence of float
        The gradient harmonics (k2, k3, …).
    chromaticity : (float, float)
        Per cell, in x and y. It fixes m.
    sextupole_order : int
        The highest harmonic P of m. Above 1, the freedom is used to minimise max|m|.
    model : {"full", "paper"}
        The "paper" model leaves out the weak focusing of the bends.

    Raises
    ------
    UnstableError
        If no (k0, k1) gives the tunes.
    InputError
        If a value is out of range, or the sextupoles cannot give the chromaticity.

    Examples
    --------
    >>> cell = cell_from_tunes((0.45, 0.35), energy=2.4e9, length=1.614, angle=0.065, b=[-1.11])
    >>> [round(k, 2) for k in cell.k]
    [0.05, 0.86]
    """
    cell = Cell(
        energy=energy,
        length=length,
        angle=angle,
        b=cast(tuple[float, ...], b),
        k=(0.0, 0.0, *k_higher),
        model=model,
    )
    return Targets(tunes, chromaticity, bounds.whole_number("sextupole_order", sextupole_order)).met_by(cell)


class Sextupoles(NamedTuple):
    """The harmonics (m0, m1, …), and max|m| along the cell."""

    m: Real
    peak: Real


def first_order(response: Real, wanted: Real) -> Sextupoles:
    """(m0, m1) and max|m| for P = 1, where the solution is unique."""
    a, b = response[0, :2]
    c, d = response[1, :2]
    determinant = a * d - b * c
    m0 = (d * wanted[0] - b * wanted[1]) / determinant
    m1 = (a * wanted[1] - c * wanted[0]) / determinant
    return Sextupoles(np.array([m0, m1]), np.abs(m0) + 2 * np.abs(m1))


def second_order(response: Real, wanted: Real) -> Sextupoles:
    """(m0, m1, m2) and max|m| for P = 2, in closed form.

    m is a parabola A + B c + C c² in c = cos 2u, and the solutions form a line with parameter t.
    max|m| is convex in t, so its minimum lies where two of |m(1)|, |m(−1)| and |m(vertex)| are
    equal, or where the vertex value is stationary. All those t are tried.
    """
    x, y = response
    null = _cross(x, y)
    base = (wanted[0] * _cross(y, null) + wanted[1] * _cross(null, x)) / (null**2).sum(axis=0)
    a0, b0, c0 = _parabola(base)
    a1, b1, c1 = _parabola(null)

    candidates = [-b0 / b1, -(a0 + c0) / (a1 + c1)]
    for sign in (1, -1):  # m(±1) = −m(vertex), that is 4C(2A ± B + C) = B²
        e0 = 2 * a0 + sign * b0 + c0
        e1 = 2 * a1 + sign * b1 + c1
        candidates += _roots(4 * c1 * e1 - b1**2, 2 * (c0 * e1 + c1 * e0) - b0 * b1, 4 * c0 * e0 - b0**2)
    candidates += [-(b0 + 2 * c * c0) / (b1 + 2 * c * c1) for c in _roots(c1, b1 / 2, a1)]

    best = np.full_like(a0, np.inf)
    best_t = np.zeros_like(a0)
    for t in candidates:
        a = a0 + t * a1
        b = np.abs(b0 + t * b1)
        c = c0 + t * c1
        vertex = np.clip(-b / (2 * c), -1, 1)
        peak = np.fmax(np.abs(a + c) + b, np.abs(a + vertex * (b + vertex * c)))
        best_t = np.where(peak < best, t, best_t)
        best = np.fmin(best, peak)
    return Sextupoles(base + best_t * null, best)


def _parabola(m: Real) -> tuple[Real, Real, Real]:
    """A, B and C of m = A + B c + C c², from (m0, m1, m2)."""
    return m[0] - 2 * m[2], 2 * m[1], 4 * m[2]


def _cross(x: Real, y: Real) -> Real:
    return np.array([x[1] * y[2] - x[2] * y[1], x[2] * y[0] - x[0] * y[2], x[0] * y[1] - x[1] * y[0]])


def _roots(a: Real, half_b: Real, c: Real) -> list[Real]:
    """Roots of a t² + 2 half_b t + c; where they are complex, harmless extra candidates."""
    q = -half_b - np.copysign(np.sqrt(np.abs(half_b**2 - a * c)), half_b)
    return [q / a, c / q]


def _any_order(response: Real, wanted: Real) -> Real:
    """(m0 … mP) for any P, by a linear programme whose variables are those and a bound on |m|.

    The bound holds on a grid. The true extremes of m join the grid until none of them exceeds it.
    """
    from scipy.optimize import linprog

    size = response.shape[1]
    weights = series.amplitudes(1.0, np.ones(size - 1), 1)
    phi = np.linspace(0, np.pi, 16 * size)
    for _ in range(30):
        basis = np.cos(np.outer(phi, np.arange(size))) * weights
        result = linprog(
            np.eye(size + 1)[-1],
            A_ub=np.column_stack((np.vstack((basis, -basis)), -np.ones(2 * len(phi)))),
            b_ub=np.zeros(2 * len(phi)),
            A_eq=np.column_stack((response, np.zeros(2))),
            b_eq=wanted,
            bounds=(None, None),
        )
        if result.x is None:
            return np.full(size, np.nan)
        m = np.asarray(result.x[:size], dtype=float)
        bound = result.x[size]
        if series.peak(m * weights) < bound * (1 + 1e-7) + 1e-7:
            break
        phi = np.concatenate((phi, series.turning_points(m * weights)))
    # The solver meets equalities to 1e-7 only; this puts the chromaticity exactly on target.
    exact: Real = m + np.linalg.lstsq(response, wanted - response @ m)[0]
    return exact


def smallest_sextupoles(response: Real, wanted: Real) -> tuple[float, ...]:
    """The (m0 … mP) of smallest max|m| that add the wanted chromaticity to one cell."""
    closed_form = {2: first_order, 3: second_order}.get(response.shape[1])
    with np.errstate(all="ignore"):
        m = closed_form(response, wanted).m if closed_form else _any_order(response, wanted)
    if not np.abs(response @ m - wanted).max() < 1e-8 * (1 + np.abs(wanted).max()):
        raise InputError(
            "The sextupole harmonics act alike on both planes in this cell, so they cannot meet the "
            "chromaticity. Raise sextupole_order or change b."
        )
    return tuple(m.tolist())
