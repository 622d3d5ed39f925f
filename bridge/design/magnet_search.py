"""From a smooth cell to a few separate magnets with its length, angle, tunes and chromaticity."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..fourier.cell import Cell
from ..lattice.model import Lattice
from ..lattice.separate_magnets import (
    FIELD_LETTERS,
    MOST_MAGNETS,
    Magnet,
    Magnets,
    gaps_text,
    magnets_line,
    order_along,
)
from ..optics.convergence import full_optics
from ..optics.linear import lattice_optics
from ..optimisation.problem import Constraints, Point, Problem, minimise, tighten
from ..support.arrays import Real
from ..support.bounds import whole_number
from ..support.errors import InputError
from ..support.progress import Progress, silent
from .binding_limit import naming_the_binding_limit
from .evaluation import equivalent_cell
from .limits import Limits, magnets_peaks, usage
from .shapes import MagnetShape, ProfileShape, as_magnets

_STARTS = 6


def blank_magnets(
    count: int, gap: float | Sequence[float], shortest: float, fields: Sequence[str] | None
) -> Magnets:
    """Magnets that say only how many there are, and what each may be."""
    count = whole_number("count", count)
    if not 2 <= count <= MOST_MAGNETS:
        raise InputError(f"A cell of {count} magnets: use 2 to {MOST_MAGNETS}.")
    if isinstance(fields, str):
        fields = fields.split(",")
    fields = [each.strip().lower() for each in fields or [FIELD_LETTERS] * (count // 2 + 1)]
    sizes: Any = gap  # `Magnets` makes a tuple of any sequence
    blank = Magnets(count, sizes, tuple(Magnet(1.0, fields=each) for each in fields), shortest)
    if not {"d", "q"} <= set("".join(fields)):
        raise InputError(
            f"fields = {fields}: some magnet must have a dipole field (d), and some a gradient (q)."
        )
    return blank


def averaged(cell: Cell, kinds: Magnets, weights: Real | None = None) -> Magnets:
    """Magnets that each gather the cell's fields around them. `weights` divide the spare length."""
    copies = np.bincount(order_along(kinds.count)[:-1])
    spare = cell.length - kinds.count * (kinds.free_length / kinds.count + kinds.shortest)
    if spare <= 0:
        raise InputError(
            f"{kinds.count} magnets of {kinds.shortest:g} m with gaps of {gaps_text(kinds)} m do not fit "
            f"into a cell of {cell.length:.4g} m. Use fewer or shorter magnets, or smaller gaps."
        )
    if weights is None:
        weights = np.array([0.2 if each.fields == "s" else 1.0 for each in kinds.half])
    lengths = kinds.shortest + spare * weights / (copies @ weights)
    centres = np.cumsum([0.0, *((lengths[1:] + lengths[:-1]) / 2 + kinds.gaps[: len(lengths) - 1])])
    s = (np.arange(200) + 0.5) * cell.length / 400
    columns = []
    for letter, field in zip(FIELD_LETTERS, cell.fields(s), strict=True):
        distances = np.abs(s[:, None] - centres) + [
            0 if letter in each.fields else math.inf for each in kinds.half
        ]
        gathered = np.bincount(distances.argmin(axis=1), field * cell.length / 200, len(centres)) / copies
        columns.append(gathered * np.isfinite(distances[0]))
    angles, gradients, sextupoles = columns
    values = np.column_stack(
        (lengths, angles * cell.angle / (copies @ angles), gradients / lengths, sextupoles / lengths)
    )
    return replace(kinds, half=as_magnets(values, kinds.half))


def starts_from(cell: Cell, kinds: Magnets) -> list[Magnets]:
    """The even averaging, and a fixed set of uneven ones."""
    random = np.random.RandomState(0)  # this generator's stream never changes with NumPy
    uneven = (random.uniform(0.1, 1, len(kinds.half)) ** 2 for _ in range(_STARTS - 1))
    return [averaged(cell, kinds, weights) for weights in (None, *uneven)]


def rough_magnets(cell: Cell, kinds: Magnets, limits: Limits, rounds: int) -> Magnets:
    """The magnets after a short descent. They may still miss the cell's tunes and the limits."""
    shape = MagnetShape(averaged(cell, kinds))
    problem = equivalent_cell(full_optics(cell), shape, shape.variables(), limits, False)
    return shape.magnets(minimise(problem, rounds).point, cell.length, cell.angle)


def best_magnets(cell: Cell, kinds: Magnets, limits: Limits, same_ends: bool = False) -> Magnets:
    """The magnets of lowest emittance, in the number and with the gaps and fields of `kinds`.

    Smooth ones start from their profiles in `kinds`.

    With `same_ends` they have the cell's β and dispersion at its ends, in place of its tunes. Raises an
    `InfeasibleError` if none are found.
    """
    template = full_optics(cell)
    shapes: dict[Problem, MagnetShape | ProfileShape] = {}
    for shape in [ProfileShape(kinds)] if kinds.is_smooth else map(MagnetShape, starts_from(cell, kinds)):
        shapes[equivalent_cell(template, shape, shape.variables(), limits, same_ends)] = shape
    outcomes = [minimise(problem, 120) for problem in shapes]
    outcome = min(outcomes, key=lambda each: (0, each.merit) if each.feasible else (1, each.violation))
    point = outcome.require_feasible(
        f"No {kinds.count} magnets with gaps of {gaps_text(kinds)} m and these fields have the cell's "
        f"{'optics' if same_ends else 'tunes'} and chromaticity within the limits."
    )

    def magnets_at(point: Point) -> Magnets:
        return shapes[outcome.problem].magnets(point, cell.length, cell.angle)

    def lattice_at(point: Point) -> Lattice:
        return Lattice(magnets_line(magnets_at(point), "cell"), cell.energy)

    def true_misses(point: Point) -> Constraints:
        return {
            "chromaticity": np.subtract(lattice_optics(lattice_at(point)).corrected(), template.corrected())
        }

    def true_usage(point: Point) -> dict[str, float]:
        return usage(magnets_peaks(magnets_at(point), cell.energy, limits), limits)

    return magnets_at(tighten(outcome.problem.starting_at(point), true_misses, true_usage))


def magnets_for(
    cell: Cell, kinds: Magnets, limits: Limits, same_ends: bool = False, progress: Progress = silent
) -> Magnets:
    """`best_magnets`, with an error that says what would help."""
    search = partial(best_magnets, cell, kinds, same_ends=same_ends)
    return naming_the_binding_limit(search, limits, "Use more magnets or fields, or smaller gaps.", progress)
