"""The cell of lowest emittance within the magnet limits: tunes, length and all harmonics together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..fourier import series
from ..fourier.cell import Cell, physical_series
from ..fourier.solution import CellOptics, sextupole_response, solve
from ..fourier.targets import with_tunes
from ..physics.constants import rigidity
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError
from . import magnets
from .magnets import Limits

MOST_HARMONICS = 12
_JX_MARGIN = 1e-4  # the search meets its constraints only to about 1e-6


@dataclass(frozen=True)
class _Problem:
    """The variables are νx, νy, log L, b1 … bB, k2 … kB, then m0 … mP."""

    start: Cell
    limits: Limits
    harmonics: int
    order: int
    chromaticity: Pair
    jx: Pair
    derating: float = 1.0
    """How far the true peaks stand above those on the grid."""

    def pack(self, cell: Cell) -> Real:
        optics = solve(cell)
        rows = ((cell.b, self.harmonics), (cell.k[2:], self.harmonics - 1), (cell.m, self.order + 1))
        padded = (np.pad(row[:size], (0, max(0, size - len(row)))) for row, size in rows)
        return np.concatenate(([optics.tune_x, optics.tune_y, math.log(cell.length)], *padded))

    @lru_cache(maxsize=4)  # noqa: B019  A step in m alone needs no new solution.
    def linear(self, x: tuple[float, ...]) -> tuple[CellOptics, Real]:
        b, higher = x[3 : 3 + self.harmonics], x[3 + self.harmonics :]
        cell = replace(magnets.in_same_arc(self.start, math.exp(x[2])), b=b, k=(0.0, 0.0, *higher), m=(0.0,))
        optics = solve(with_tunes(cell, (x[0], x[1])))
        return optics, sextupole_response(optics, self.order)

    def evaluate(self, x: Real) -> Real:
        """log emittance, the two chromaticity errors, then all that must stay above 0."""
        m = x[-self.order - 1 :]
        optics, response = self.linear(tuple(x[: -self.order - 1]))
        cell, limits = replace(optics.cell, m=tuple(m)), self.limits
        phase = np.linspace(0, np.pi, 16 * max(self.harmonics, self.order) + 17)
        h, _, mu = (np.abs(series.evaluate(field, phase)) for field in physical_series(cell))
        poles = series.evaluate(magnets.pole_series(cell, limits).T, phase)
        margins = [np.array([optics.jx - self.jx[0], self.jx[1] - optics.jx]) - _JX_MARGIN]
        for limit, values in (
            (limits.dipole, lambda: rigidity(cell.energy) * h),
            (limits.sextupole, lambda: mu),
            (limits.pole_tip, lambda: magnets.extremes_around(poles)),
            (limits.weighted_pole_tip, lambda: magnets.extremes_around(poles * magnets.ORDERS)),
        ):
            if limit:
                margins.append(1 - self.derating * values().ravel() / limit)
        merit = math.log(optics.i5 / optics.i2 / max(optics.jx, 0.05))
        error = response @ m + optics.natural["exact"] - np.array(self.chromaticity)
        return np.concatenate(([merit], error, *margins))

    def cell(self, x: Real) -> Cell:
        """Exactly on the chromaticity target."""
        optics, response = self.linear(tuple(x[: -self.order - 1]))
        m = x[-self.order - 1 :]
        return replace(optics.cell, m=tuple(m - np.linalg.lstsq(response, self.evaluate(x)[1:3])[0]))


def _descend(problem: _Problem, start: Real, tunes: Pair, progress: Callable[[str], None]) -> Real:
    from scipy.optimize import minimize

    start = np.concatenate((np.clip(start[:2], *tunes), start[2:]))
    # SLSQP's first step is as long as the gradient, so the variables are scaled to keep it short.
    scale = np.concatenate(([0.02, 0.02], np.full(len(start) - 2, 0.1)))
    hopeless = np.full_like(problem.evaluate(start), -10.0)
    hopeless[0] = 10.0

    @lru_cache(maxsize=2)
    def values(z: bytes) -> Real:
        try:
            return problem.evaluate(start + scale * np.frombuffer(z))
        except InputError:
            return hopeless

    @lru_cache(maxsize=1)
    def slopes(z: bytes) -> Real:
        here = values(z)
        progress(f"{problem.harmonics} harmonics in b and k, {problem.order} in m: log merit {here[0]:.4f}")
        moved = (np.frombuffer(z) + 1e-6 * np.eye(len(start)))[::-1]
        return np.column_stack([values(step.tobytes()) - here for step in moved][::-1]) / 1e-6

    def part(rows: int | slice) -> dict[str, Callable[[Real], Real]]:
        return {"fun": lambda z: values(z.tobytes())[rows], "jac": lambda z: slopes(z.tobytes())[rows].copy()}

    reach = [tunes, tunes, (start[2] - 1.5, start[2] + 1.5), *[(-6, 6)] * (len(start) - 3)]
    result = minimize(  # type: ignore[call-overload]
        x0=np.zeros(len(start)),
        **part(0),
        method="SLSQP",
        bounds=(np.array(reach) - start[:, None]) / scale[:, None],
        constraints=[{"type": "eq", **part(slice(1, 3))}, {"type": "ineq", **part(slice(3, None))}],
        options={"maxiter": 250, "ftol": 1e-6},
    )
    best: Real = start + scale * result.x
    return best


def _search(problem: _Problem, cell: Cell, tunes: Pair, progress: Callable[[str], None]) -> Cell:
    """Limits are held on a grid, so they are lowered by what it misses until the true peaks are within."""
    x = problem.pack(cell)
    for _ in range(5):
        x = _descend(problem, x, tunes, progress)
        overshoot = max(
            magnets.usage(magnets.peak_fields(problem.cell(x), problem.limits), problem.limits).values()
        )
        if overshoot <= 1:
            break
        problem = replace(problem, derating=problem.derating * min(overshoot + 5e-5, 1.01))
    return problem.cell(x)


def optimise_cell(
    start: Cell,
    limits: Limits,
    harmonics: int = 3,
    sextupole_order: int = 6,
    *,
    chromaticity: Pair = (0.0, 0.0),
    tunes: Pair = (0.1, 0.45),
    jx: Pair = (0.5, 2.8),
    progress: Callable[[str], None] = lambda message: None,
) -> Cell:
    """A local optimum from `start`, at its energy and mean radius. `tunes` and `jx` are allowed ranges.

    Harmonics are added one at a time, each search starting from the last.
    """
    if not (1 <= harmonics <= MOST_HARMONICS and 1 <= sextupole_order <= 2 * MOST_HARMONICS):
        raise InputError(
            f"{harmonics} harmonics and sextupole order {sextupole_order}: "
            f"use 1 to {MOST_HARMONICS}, and 1 to {2 * MOST_HARMONICS}."
        )
    if not (0 < tunes[0] < tunes[1] < 0.5 and 0 < jx[0] < jx[1] < 3):
        raise InputError(
            f"The ranges {tunes} and {jx} must rise, within 0 to 0.5 for tunes and 0 to 3 for Jx."
        )
    magnets.check_fixes_length(limits)
    cell, best, lowest, last = start, None, math.inf, ""
    for count in range(min(max(1, len(start.b)), harmonics), harmonics + 1):
        order = min(sextupole_order, max(len(cell.m) - 1, math.ceil(sextupole_order * count / harmonics)))
        try:
            found = _search(_Problem(start, limits, count, order, chromaticity, jx), cell, tunes, progress)
        except InputError as error:
            last = str(error)
            continue
        optics = solve(found)
        faults = magnets.excesses(magnets.peak_fields(found, limits), limits)
        faults += [f"Jx is {optics.jx:.4g}"] * (not jx[0] <= optics.jx <= jx[1])
        last = f"{'; '.join(faults)}."
        if not faults and optics.emittance and optics.emittance < lowest:
            cell = best = found
            lowest = optics.emittance
    if best is None:
        raise MatchError(f"The search found no cell within the ranges: {last} Start from another cell.")
    return best
