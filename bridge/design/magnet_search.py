"""From a smooth cell to a few separate magnets with its length, angle, tunes and chromaticity."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..fourier.cell import Cell
from ..lattice.convergence import full_optics
from ..lattice.matrix_optics import lattice_optics
from ..lattice.model import Lattice
from ..lattice.separate_magnets import FIELD_LETTERS, Magnet, Magnets, magnets_line, order_along
from ..optimisation.descent import Outcome, held, minimise, settle, together
from ..support.arrays import Real
from ..support.errors import InputError, MatchError
from .evaluation import judge_like, start_optics
from .field_margins import tightened
from .limits import Limits, excesses, lattice_peaks
from .magnet_shape import MagnetShape, as_magnets

MOST_MAGNETS = 24
_STARTS = 6


def blank_magnets(count: int, gap: float, shortest: float, fields: Sequence[str] | None) -> Magnets:
    """Magnets that say only how many there are, and what each may be."""
    if not 2 <= count <= MOST_MAGNETS:
        raise InputError(f"A cell of {count} magnets: use 2 to {MOST_MAGNETS}.")
    if isinstance(fields, str):
        fields = fields.split(",")
    fields = [each.strip().lower() for each in fields or [FIELD_LETTERS] * (count // 2 + 1)]
    blank = Magnets(count, gap, tuple(Magnet(1.0, fields=each) for each in fields), shortest)
    if not {"d", "q"} <= set("".join(fields)):
        raise InputError(
            f"fields = {fields}: some magnet must have a dipole field (d), and some a gradient (q)."
        )
    return blank


def averaged(cell: Cell, like: Magnets, weights: Real | None = None) -> Magnets:
    """Magnets that each gather the cell's fields around them. `weights` share out the spare length."""
    copies = np.bincount(order_along(like.count)[:-1])
    spare = cell.length - like.count * (like.gap + like.shortest)
    if spare <= 0:
        raise InputError(
            f"{like.count} magnets of {like.shortest:g} m with gaps of {like.gap:g} m do not fit into a "
            f"cell of {cell.length:.4g} m. Use fewer or shorter magnets, or smaller gaps."
        )
    if weights is None:
        weights = np.array([0.2 if each.fields == "s" else 1.0 for each in like.half])
    lengths = like.shortest + spare * weights / (copies @ weights)
    centres = np.cumsum([0.0, *((lengths[1:] + lengths[:-1]) / 2 + like.gap)])
    s = (np.arange(200) + 0.5) * cell.length / 400
    columns = []
    for letter, field in zip(FIELD_LETTERS, cell.fields(s), strict=True):
        distances = np.abs(s[:, None] - centres) + [
            0 if letter in each.fields else math.inf for each in like.half
        ]
        gathered = np.bincount(distances.argmin(axis=1), field * cell.length / 200, len(centres)) / copies
        columns.append(gathered * np.isfinite(distances[0]))
    angles, gradients, sextupoles = columns
    values = np.column_stack(
        (lengths, angles * cell.angle / (copies @ angles), gradients / lengths, sextupoles / lengths)
    )
    return replace(like, half=as_magnets(values, like.half))


def starts_from(cell: Cell, like: Magnets) -> list[Magnets]:
    """The even averaging, and a fixed set of uneven ones."""
    random = np.random.RandomState(0)  # this generator's stream never changes with NumPy
    uneven = (random.uniform(0.1, 1, len(like.half)) ** 2 for _ in range(_STARTS - 1))
    return [averaged(cell, like, weights) for weights in (None, *uneven)]


def magnets_for(cell: Cell, like: Magnets, limits: Limits, same_ends: bool = False) -> Magnets:
    """The magnets of lowest emittance, in the number and with the gaps and fields of `like`.

    With `same_ends` they have the cell's β and dispersion at its ends, in place of its tunes.
    """
    template = full_optics(cell)
    at_start = held(start_optics(template), same_ends)
    tries: list[tuple[Outcome, MagnetShape]] = []
    for start in starts_from(cell, like):
        shape = MagnetShape(start)
        free = together(at_start, shape.variables_of(start))
        tries.append(
            (minimise(partial(judge_like, shape, template, limits, not same_ends), free, 120), shape)
        )
    outcome, shape = min(tries, key=lambda each: (not each[0].feasible, each[0].merit))
    if not outcome.feasible:
        raise MatchError(
            f"No {like.count} magnets with gaps of {like.gap:g} m and these fields have the cell's "
            f"{'optics' if same_ends else 'tunes'} and chromaticity within the limits. Use more magnets or "
            "fields, smaller gaps, or higher limits."
        )

    def as_lattice(x: Real) -> Lattice:
        return Lattice(magnets_line(shape.magnets(x[3:], cell.length, cell.angle), "cell"), cell.energy)

    def exact_misses(x: Real) -> Real:
        linear = np.column_stack(judge_like(shape, template, limits, not same_ends, x[None]).misses)[0, :-2]
        return np.concatenate(
            (linear, np.subtract(lattice_optics(as_lattice(x)).corrected(), template.corrected()))
        )

    free, working = together(at_start, shape.variables_of(shape.like))._replace(start=outcome.x), limits
    for _ in range(6):
        judge = partial(judge_like, shape, template, working, not same_ends)
        x = settle(exact_misses, judge, free._replace(start=minimise(judge, free, 60).x))
        lower = tightened(working, limits, lattice_peaks(as_lattice(x), limits))
        if lower is None:
            return shape.magnets(x[3:], cell.length, cell.angle)
        free, working = free._replace(start=x), lower
    raise MatchError(
        f"In the best magnets found, {excesses(lattice_peaks(as_lattice(x), limits), limits)[0]}."
    )
