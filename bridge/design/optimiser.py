"""The cell of lowest emittance within the magnet limits: tunes, length and all harmonics together."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..fourier.cell import Cell
from ..fourier.solution import sextupole_response, solve
from ..fourier.targets import with_tunes
from ..lattice.convergence import full_optics
from ..optimisation.descent import Verdict, minimise, together, variables
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError
from ..support.progress import Progress, silent
from . import limits as magnets
from . import shortest
from .batch_optics import asymmetry, damping_partition, log_emittance, passage
from .evaluation import judge_like, start_optics
from .field_margins import tightened
from .fourier_shape import FourierShape
from .limits import Limits

MOST_HARMONICS = 12
# The search sees slices, whose Jx and tunes differ from the smooth cell's by less than these.
_JX_MARGIN = 5e-3
_TUNE_MARGIN = 2e-5


def _with_exact_chromaticity(cell: Cell, chromaticity: Pair) -> Cell:
    optics = solve(cell)
    error = np.subtract(optics.corrected(), chromaticity)
    correction = np.linalg.lstsq(sextupole_response(optics, len(cell.m) - 1), error)[0]
    return replace(cell, m=tuple(cell.m - correction))


@dataclass(frozen=True)
class _Search:
    """The variables are log L; then log(βx/L), log(βy/L) and D/(Lθ) at the start; then the harmonics.

    With the optics at the start among the variables, the search never meets an unstable cell.
    """

    shape: FourierShape
    limits: Limits
    chromaticity: Pair
    tunes: Pair
    jx: Pair

    def judge(self, like: Cell, limits: Limits, x: Real) -> Verdict:
        length, harmonics = np.exp(x[:, 0]), x[:, 4:]
        angle = like.angle * length / like.length
        pieces = self.shape.half_cell(harmonics, length, angle)
        half = passage(pieces, length * np.exp(x[:, 1:3].T), x[:, 3] * length * angle, like.model == "full")
        tunes, jx = 2 * half.advance.T, damping_partition(half.integrals)
        margins = [
            10 * (tunes - self.tunes[0] - _TUNE_MARGIN),
            10 * (self.tunes[1] - tunes - _TUNE_MARGIN),
            jx - self.jx[0] - _JX_MARGIN,
            self.jx[1] - jx - _JX_MARGIN,
            *self.shape.margins(harmonics, length, angle, like.energy, limits),
        ]
        misses = [*asymmetry(half, angle), 2 * half.chromaticity.T - self.chromaticity]
        return Verdict(log_emittance(half.integrals), misses, margins)

    def descend(self, cell: Cell, limits: Limits) -> Cell:
        log_length = math.log(cell.length)
        free = together(
            variables(log_length, 0.1, log_length - 1.5, log_length + 1.5),
            start_optics(solve(cell)),
            self.shape.variables_of(cell),
        )
        x = minimise(partial(self.judge, cell, limits), free, rounds=150).x
        return _with_exact_chromaticity(
            self.shape.cell(x[4:], shortest.in_same_arc(cell, math.exp(x[0]))), self.chromaticity
        )

    def best_from(self, cell: Cell) -> Cell:
        """Descend until the true peak fields are within the limits. A descent sees them only on a grid."""
        limits: Limits | None = self.limits
        for _ in range(5):
            if limits is not None:
                cell = self.descend(cell, limits)
                limits = tightened(limits, self.limits, magnets.peak_fields(cell, self.limits))
        return cell


def check_harmonics(harmonics: int, sextupole_order: int) -> None:
    if not (1 <= harmonics <= MOST_HARMONICS and 1 <= sextupole_order <= 2 * MOST_HARMONICS):
        raise InputError(
            f"{harmonics} harmonics and sextupole order {sextupole_order}: "
            f"use 1 to {MOST_HARMONICS}, and 1 to {2 * MOST_HARMONICS}."
        )


def reshaped(cell: Cell, limits: Limits, harmonics: int, sextupole_order: int, progress: Progress) -> Cell:
    """The cell of lowest emittance with this one's length, angle, tunes and chromaticity."""
    template = full_optics(cell)
    cell = template.cell
    for count in range(min(max(1, len(cell.b)), harmonics), harmonics + 1):
        progress(f"{count} harmonics in b and k")
        order = max(1, math.ceil(sextupole_order * count / harmonics))
        shape = FourierShape(count, order, slices=max(96, 8 * order, 16 * count))
        working: Limits | None = limits
        for _ in range(5):
            if working is None:
                break
            free = together(start_optics(solve(cell)), shape.variables_of(cell))
            outcome = minimise(partial(judge_like, shape, template, working, True), free, 150)
            if not outcome.feasible:
                break
            found = with_tunes(shape.cell(outcome.x[3:], cell), (template.tune_x, template.tune_y))
            found = _with_exact_chromaticity(found, template.corrected())
            working = tightened(working, limits, magnets.peak_fields(found, limits))
            cell = found if working is None else cell
    return cell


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
        The lowest and highest Jx allowed. `limits.jx` narrows it.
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
    check_harmonics(harmonics, sextupole_order)
    if not (0 < tunes[0] < tunes[1] < 0.5 and 0 < jx[0] < jx[1] < 3):
        raise InputError(
            f"The ranges {tunes} and {jx} must rise, within 0 to 0.5 for tunes and 0 to 3 for Jx."
        )
    if limits.jx:
        jx = max(jx[0], limits.jx[0]), min(jx[1], limits.jx[1])
    shortest.check_fixes_length(limits)
    best = None
    lowest_emittance = math.inf
    last_failure = ""
    first_count = min(max(1, len(start.b)), harmonics)
    for count in range(first_count, harmonics + 1):
        cell: Cell = best or start
        # The sextupole order grows in step with the other harmonics.
        order = max(len(cell.m) - 1, math.ceil(sextupole_order * count / harmonics))
        order = min(order, sextupole_order)
        progress(f"{count} harmonics in b and k, {order} in m")
        try:
            shape = FourierShape(count, order, slices=max(96, 8 * order, 16 * count))
            found = _Search(shape, limits, chromaticity, tunes, jx).best_from(cell)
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
