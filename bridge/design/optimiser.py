"""The cell of lowest emittance within the magnet limits: tunes, length and all harmonics together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..fourier import series
from ..fourier.cell import Cell, physical_series
from ..fourier.solution import CellOptics, sextupole_response, solve
from ..fourier.targets import with_tunes
from ..physics.constants import rigidity
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError
from ..support.progress import Progress, silent
from . import magnets
from .magnets import Limits

MOST_HARMONICS = 12
_JX_MARGIN = 1e-4  # the search meets its constraints only to about 1e-6

# The rows of `_Problem.evaluate`.
_MERIT = 0
_CHROMATICITY_ERRORS = slice(1, 3)
_MARGINS = slice(3, None)


class _LinearVariables(NamedTuple):
    """The variables that fix the linear optics."""

    tunes: Pair
    log_length: float
    b: tuple[float, ...]
    k_higher: tuple[float, ...]


def _padded(values: tuple[float, ...], size: int) -> Real:
    """The first `size` values, filled up with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))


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
    """The ratio of the true peak fields to those on the grid."""

    def pack(self, cell: Cell) -> Real:
        optics = solve(cell)
        return np.concatenate(
            (
                [optics.tune_x, optics.tune_y, math.log(cell.length)],
                _padded(cell.b, self.harmonics),
                _padded(cell.k[2:], self.harmonics - 1),
                _padded(cell.m, self.order + 1),
            )
        )

    def unpack(self, x: Real) -> tuple[_LinearVariables, Real]:
        """The variables of the linear optics, and the sextupole harmonics m."""
        tune_x, tune_y, log_length = x[:3]
        b, k_higher, m = np.split(x[3:], [self.harmonics, 2 * self.harmonics - 1])
        return _LinearVariables((tune_x, tune_y), log_length, tuple(b), tuple(k_higher)), m

    @lru_cache(maxsize=4)  # noqa: B019  A step in m alone needs no new solution.
    def linear_optics(self, variables: _LinearVariables) -> tuple[CellOptics, Real]:
        """The optics without sextupoles, and the response of the chromaticity to m."""
        cell = magnets.in_same_arc(self.start, math.exp(variables.log_length))
        cell = replace(cell, b=variables.b, k=(0.0, 0.0, *variables.k_higher), m=(0.0,))
        optics = solve(with_tunes(cell, variables.tunes))
        return optics, sextupole_response(optics, self.order)

    def field_margins(self, cell: Cell) -> list[Real]:
        """1 − field/limit on a grid along the cell, for each limit that is set."""
        limits = self.limits
        phase = np.linspace(0, np.pi, 16 * max(self.harmonics, self.order) + 17)
        h, _, mu = (np.abs(series.evaluate(field, phase)) for field in physical_series(cell))
        poles = series.evaluate(magnets.pole_series(cell, limits).T, phase)

        def margin(values: Real, limit: float) -> Real:
            return 1 - self.derating * values.ravel() / limit

        margins = []
        if limits.dipole:
            margins.append(margin(rigidity(cell.energy) * h, limits.dipole))
        if limits.sextupole:
            margins.append(margin(mu, limits.sextupole))
        if limits.pole_tip:
            margins.append(margin(magnets.extremes_around(poles), limits.pole_tip))
        if limits.weighted_pole_tip:
            margins.append(margin(magnets.extremes_around(poles * magnets.ORDERS), limits.weighted_pole_tip))
        return margins

    def evaluate(self, x: Real) -> Real:
        """log emittance, the two chromaticity errors, then the margins that must stay above 0."""
        variables, m = self.unpack(x)
        optics, response = self.linear_optics(variables)
        field_margins = self.field_margins(replace(optics.cell, m=tuple(m)))
        lowest_jx, highest_jx = self.jx
        jx_margins = np.array([optics.jx - lowest_jx, highest_jx - optics.jx]) - _JX_MARGIN
        merit = math.log(optics.i5 / optics.i2 / max(optics.jx, 0.05))
        error = response @ m + optics.natural["exact"] - np.array(self.chromaticity)
        return np.concatenate(([merit], error, jx_margins, *field_margins))

    def cell(self, x: Real) -> Cell:
        """The cell at x, with m corrected so that it meets the chromaticity exactly."""
        variables, m = self.unpack(x)
        optics, response = self.linear_optics(variables)
        correction = np.linalg.lstsq(response, self.evaluate(x)[_CHROMATICITY_ERRORS])[0]
        return replace(optics.cell, m=tuple(m - correction))


def _descend(problem: _Problem, start: Real, tunes: Pair, progress: Progress) -> Real:
    """One run of SLSQP from `start`. It works on z = (x − start)/scale, cached by the bytes of z."""
    from scipy.optimize import minimize

    start = np.concatenate((np.clip(start[:2], *tunes), start[2:]))
    # SLSQP's first step is as long as the gradient, so the variables are scaled to keep it short.
    scale = np.concatenate(([0.02, 0.02], np.full(len(start) - 2, 0.1)))
    if_unstable = np.full_like(problem.evaluate(start), -10.0)
    if_unstable[_MERIT] = 10.0

    @lru_cache(maxsize=2)
    def values(z: bytes) -> Real:
        try:
            return problem.evaluate(start + scale * np.frombuffer(z))
        except InputError:
            return if_unstable

    @lru_cache(maxsize=1)
    def slopes(z: bytes) -> Real:
        here = values(z)
        merit = here[_MERIT]
        progress(f"{problem.harmonics} harmonics in b and k, {problem.order} in m: log merit {merit:.4f}")
        moved = np.frombuffer(z) + 1e-6 * np.eye(len(start))
        # The steps in m come first, while the linear optics of this point are still cached.
        changes = [values(step.tobytes()) - here for step in moved[::-1]]
        return np.column_stack(changes[::-1]) / 1e-6

    def with_jacobian(rows: int | slice) -> dict[str, Callable[[Real], Real]]:
        def function(z: Real) -> Real:
            return values(z.tobytes())[rows]

        def jacobian(z: Real) -> Real:
            return slopes(z.tobytes())[rows].copy()

        return {"fun": function, "jac": jacobian}

    log_length = problem.unpack(start)[0].log_length
    harmonic_ranges = [(-6, 6)] * (len(start) - 3)
    ranges = [tunes, tunes, (log_length - 1.5, log_length + 1.5), *harmonic_ranges]
    result = minimize(  # type: ignore[call-overload]
        x0=np.zeros(len(start)),
        **with_jacobian(_MERIT),
        method="SLSQP",
        bounds=(np.array(ranges) - start[:, None]) / scale[:, None],
        constraints=[
            {"type": "eq", **with_jacobian(_CHROMATICITY_ERRORS)},
            {"type": "ineq", **with_jacobian(_MARGINS)},
        ],
        options={"maxiter": 250, "ftol": 1e-6},
    )
    best: Real = start + scale * result.x
    return best


def _search(problem: _Problem, cell: Cell, tunes: Pair, progress: Progress) -> Cell:
    """Descend until the true peak fields are within the limits.

    A descent sees the fields only on a grid, so each repeat tightens the limits by the last overshoot.
    """
    x = problem.pack(cell)
    for _ in range(5):
        x = _descend(problem, x, tunes, progress)
        peaks = magnets.peak_fields(problem.cell(x), problem.limits)
        overshoot = max(magnets.usage(peaks, problem.limits).values())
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
    progress: Progress = silent,
) -> Cell:
    """A cell of locally lowest emittance within the magnet limits.

    Tunes, length and all harmonics vary. Harmonics are added one at a time, and each search starts from the
    best cell so far.

    Parameters
    ----------
    start : Cell
        The first guess. Its energy and mean radius are kept.
    limits : Limits
        Needs a sextupole or pole-tip limit, to fix the length.
    harmonics : int
        The highest harmonic of b and k, up to 12.
    sextupole_order : int
        The highest harmonic of m, up to 24.
    chromaticity : (float, float)
        The target per cell, in x and y.
    tunes : (float, float)
        The lowest and highest value allowed for both cell tunes.
    jx : (float, float)
        The lowest and highest Jx allowed.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Cell

    Raises
    ------
    InputError
        If an argument is out of range, or no limit fixes the length.
    MatchError
        If the search finds no cell within the limits and ranges.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> best = optimise_cell(cell, Limits(sextupole=650), harmonics=1, sextupole_order=2)
    >>> solve(best).emittance < solve(cell).emittance
    True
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
    best = None
    lowest_emittance = math.inf
    last_failure = ""
    first_count = min(max(1, len(start.b)), harmonics)
    for count in range(first_count, harmonics + 1):
        cell: Cell = best or start
        # The sextupole order grows in step with the other harmonics.
        order = max(len(cell.m) - 1, math.ceil(sextupole_order * count / harmonics))
        order = min(order, sextupole_order)
        try:
            found = _search(_Problem(start, limits, count, order, chromaticity, jx), cell, tunes, progress)
        except InputError as error:
            last_failure = str(error)
            continue
        optics = solve(found)
        faults = magnets.excesses(magnets.peak_fields(found, limits), limits)
        if not jx[0] <= optics.jx <= jx[1]:
            faults.append(f"Jx is {optics.jx:.4g}")
        last_failure = f"{'; '.join(faults)}."
        if not faults and optics.emittance and optics.emittance < lowest_emittance:
            best = found
            lowest_emittance = optics.emittance
    if best is None:
        raise MatchError(
            f"The search found no cell within the ranges: {last_failure} Start from another cell."
        )
    return best
