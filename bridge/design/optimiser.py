"""The cell of lowest emittance within the magnet limits: tunes, length and all harmonics together."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..optics.convergence import full_optics
from ..optimisation.problem import (
    Batch,
    Constraints,
    Evaluation,
    InfeasibleError,
    Point,
    Problem,
    minimise,
    tighten,
    vary,
)
from ..support.arrays import Pair
from ..support.bounds import whole_number
from ..support.errors import InputError, UnstableError
from ..support.progress import Progress, silent
from .batch_optics import Size
from .binding_limit import naming_the_binding_limit
from .evaluation import (
    USUAL_JX,
    Demands,
    alone,
    boundary_optics,
    boundary_variables_of,
    cell_figures,
    equivalent_cell,
    evaluate,
)
from .limits import Limits, peak_fields, usage
from .shapes import FourierShape
from .shaping import check_fixes_length, in_same_arc

MOST_HARMONICS = 12
_TUNE_RESERVE = 2e-5
"""The search sees slices, whose tunes differ from the smooth cell's by less than this."""
_NOT_FOUND = "The search found no cell within the ranges."


def checked_harmonics(harmonics: int, sextupole_order: int) -> tuple[int, int]:
    harmonics = whole_number("harmonics", harmonics)
    sextupole_order = whole_number("sextupole_order", sextupole_order)
    if not (1 <= harmonics <= MOST_HARMONICS and 1 <= sextupole_order <= 2 * MOST_HARMONICS):
        raise InputError(
            f"{harmonics} harmonics and sextupole order {sextupole_order}: "
            f"use 1 to {MOST_HARMONICS}, and 1 to {2 * MOST_HARMONICS}."
        )
    return harmonics, sextupole_order


def _finely_sliced(harmonics: int, sextupole_order: int) -> FourierShape:
    return FourierShape(harmonics, sextupole_order, slices=max(96, 8 * sextupole_order, 16 * harmonics))


def _of_free_length(start: Cell, shape: FourierShape, demands: Demands) -> Cell:
    """The best cell of this shape and of any length, at the mean radius of `start`."""

    def evaluation(batch: Batch) -> Evaluation:
        length = np.exp(batch["log length"][:, 0])
        size = Size(length, start.angle * length / start.length)
        cell = cell_figures(shape, batch, size, boundary_optics(batch, size), demands, start.model == "full")
        return evaluate(cell, alone(cell), demands)

    def cell_at(point: Point) -> Cell:
        return shape.cell(point, in_same_arc(start, math.exp(point["log length"].item())))

    def true_misses(point: Point) -> Constraints:
        return {"chromaticity": np.subtract(solve(cell_at(point)).corrected(), demands.chromaticity)}

    def true_usage(point: Point) -> dict[str, float]:
        return usage(peak_fields(cell_at(point), demands.limits), demands.limits)

    log_length = math.log(start.length)
    variables = {
        "log length": vary(log_length, 0.1, log_length - 1.5, log_length + 1.5),
        **boundary_variables_of(solve(start)),
        **shape.variables_of(start),
    }
    problem = Problem(variables, evaluation)
    try:
        near = minimise(problem, 150).point
        return cell_at(tighten(problem.starting_at(near), true_misses, true_usage, 150))
    except UnstableError:
        raise InfeasibleError(_NOT_FOUND, ("stability",)) from None


def _of_same_size(start: Cell, shape: FourierShape, limits: Limits) -> Cell:
    """The best cell of this shape with the length, angle, tunes and chromaticity of `start`."""
    template = solve(start)

    def true_misses(point: Point) -> Constraints:
        optics = solve(shape.cell(point, start))
        return {
            "cell tunes": np.array([optics.tune_x - template.tune_x, optics.tune_y - template.tune_y]),
            "chromaticity": np.subtract(optics.corrected(), template.corrected()),
        }

    def true_usage(point: Point) -> dict[str, float]:
        return usage(peak_fields(shape.cell(point, start), limits), limits)

    problem = equivalent_cell(template, shape, shape.variables_of(start), limits)
    near = minimise(problem, 150).require_feasible(_NOT_FOUND)
    return shape.cell(tighten(problem.starting_at(near), true_misses, true_usage, 150), start)


def reshaped(
    cell: Cell, limits: Limits, harmonics: int, sextupole_order: int, slices: int, progress: Progress
) -> Cell:
    """The cell of lowest emittance in so many slices, with this one's size, tunes and chromaticity."""
    cell = full_optics(cell).cell
    for count in range(min(max(1, len(cell.b)), harmonics), harmonics + 1):
        progress(f"{count} harmonics in b and k")
        order = max(1, math.ceil(sextupole_order * count / harmonics))
        with suppress(InfeasibleError, UnstableError):  # more harmonics may still do
            cell = _of_same_size(cell, FourierShape(count, order, slices), limits)
    return cell


def _best_cell(
    start: Cell, harmonics: int, sextupole_order: int, demands: Demands, progress: Progress, limits: Limits
) -> Cell:
    """Harmonics are added one at a time, and each search starts from the best cell so far.

    `harmonics` is the highest of b and k in the end, and `sextupole_order` that of m. `limits` take the place
    of those in `demands`, so that a failed search can be run again with wider ones.
    """
    found: list[Cell] = []
    unmet: tuple[str, ...] = ()
    for count in range(min(max(1, len(start.b)), harmonics), harmonics + 1):
        cell = found[-1] if found else start
        # The sextupole order grows in step with the other harmonics.
        order = min(sextupole_order, max(len(cell.m) - 1, math.ceil(sextupole_order * count / harmonics)))
        progress(f"{count} harmonics in b and k, {order} in m")
        try:
            cell = _of_free_length(cell, _finely_sliced(count, order), replace(demands, limits=limits))
        except InfeasibleError as error:
            unmet = error.unmet
            continue
        if not found or (solve(cell).emittance or math.inf) < (solve(found[-1]).emittance or math.inf):
            found.append(cell)
    if not found:
        raise InfeasibleError(_NOT_FOUND, unmet)
    return found[-1]


def optimise_cell(
    start: Cell,
    limits: Limits,
    harmonics: int = 3,
    sextupole_order: int = 6,
    *,
    chromaticity: Pair = (0.0, 0.0),
    tunes: Pair = (0.1, 0.45),
    jx: Pair | None = None,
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
    jx : (float, float), optional
        The lowest and highest Jx allowed, which `limits.jx` narrows; by default that, or 0.9 and 2.4.
    progress : callable
        Called with a line of text at each step.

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
    harmonics, sextupole_order = checked_harmonics(harmonics, sextupole_order)
    jx = jx or limits.jx or USUAL_JX
    if not (0 < tunes[0] < tunes[1] < 0.5 and 0 < jx[0] < jx[1] < 3):
        raise InputError(
            f"The ranges {tunes} and {jx} must rise, within 0 to 0.5 for tunes and 0 to 3 for Jx."
        )
    if limits.jx:
        if limits.jx[0] >= jx[1] or limits.jx[1] <= jx[0]:
            raise InputError(
                f"The range {jx} for Jx and the limit jx = {list(limits.jx)} exclude each other."
            )
        jx = max(jx[0], limits.jx[0]), min(jx[1], limits.jx[1])
    check_fixes_length(limits)
    limits = replace(limits, jx=jx)
    middle = (tunes[0] + tunes[1]) / 2
    demands = Demands(
        energy=start.energy,
        limits=limits,
        chromaticity=chromaticity,
        cell_tunes=(middle, middle),
        tune_freedom=max(tunes[1] - middle - _TUNE_RESERVE, 0.0),
        compaction_sign=-1 if solve(start).momentum_compaction < 0 else 1,
        sextupole_weight=0.0,
    )
    search = partial(_best_cell, start, harmonics, sextupole_order, demands, progress)
    return naming_the_binding_limit(search, limits, "Start from another cell.", progress)
