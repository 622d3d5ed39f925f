"""Which magnets are misaligned as one piece, and which of those stand on one girder."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..support.arrays import Real
from .cutting import SAME_PLACE
from .element import Element
from .line import Line
from .magnets import are_slices_of_one_magnet, is_magnet, name_parts
from .repeats import lines_within
from .rows import boundaries, grouped

LONGEST_MAGNET = 3.0
LONGEST_GIRDER = 5.0
WIDEST_GAP = 0.6
"""[m]: a longer drift lies between two girders."""


class Supports(NamedTuple):
    """Ranges of indices into the row of elements."""

    magnets: list[range]
    girders: list[range]


def starts_of_lines(line: Line) -> list[int]:
    """The index at which each line begins. In a design, the innermost are cells and matching sections."""
    return sorted({start for _, start in lines_within(line)})


def _joined(
    parts: list[range], s: list[float], widest_gap: float, longest: float, cuts: set[int]
) -> list[range]:
    """The parts with near neighbours joined. What is then too long is divided evenly."""

    def are_near(first: range, second: range) -> bool:
        between = range(first.stop, second.start + 1)
        return abs(s[second.start] - s[first.stop]) <= widest_gap and cuts.isdisjoint(between)

    joined = []
    for run in grouped(parts, are_near):
        starts = np.array([s[part.start] for part in run])
        count = max(1, math.ceil((s[run[-1].stop] - starts[0]) / longest))
        wanted = np.linspace(starts[0], s[run[-1].stop], count, endpoint=False)
        firsts = sorted({0, *np.abs(starts[:, None] - wanted).argmin(axis=0).tolist()})
        joined += [
            range(run[first].start, run[after - 1].stop) for first, after in pairwise([*firsts, len(run)])
        ]
    return joined


def _spans_of_thin_magnets(row: Sequence[Element]) -> Real:
    """[magnet, start or end]: where each magnet lies [m] that is written as thin slices with drifts."""
    s = boundaries(row)
    magnets = (index for index, e in enumerate(row) if is_magnet(e))
    runs = grouped(magnets, partial(are_slices_of_one_magnet, row))
    return np.array([(s[run[0]], s[run[-1]]) for run in runs if len(run) > 1]).reshape(-1, 2)


def _undivided_parts(row: Sequence[Element], s: list[float], thin_magnets: Real) -> list[range]:
    """Each magnet element alone, but as one all that lie in the same span [m] of `thin_magnets`."""
    starts, ends = thin_magnets.T

    def owner(index: int) -> tuple[str, int]:
        centre = (s[index] + s[index + 1]) / 2
        holding = np.flatnonzero((starts - SAME_PLACE <= centre) & (centre <= ends + SAME_PLACE))
        if len(holding) > 1:  # where two touch, a pole face belongs to the one on its inner side
            holding = holding[-1:] if name_parts(row[index]).face == "entrance" else holding
        return ("thin magnet", int(holding[0])) if len(holding) else ("element", index)

    magnets = (index for index, e in enumerate(row) if is_magnet(e))
    groups = [list(group) for _, group in groupby(magnets, owner)]
    return [range(group[0], group[-1] + 1) for group in groups]


def supports_of(
    row: Sequence[Element], cell_starts: Sequence[int] = (), as_given: Sequence[Element] = ()
) -> Supports:
    """Elements that touch are one magnet, and so are the thin slices of one.

    With `cell_starts`, a smooth cell is one magnet on its own girder. `as_given` is the row before its thin
    bends were made thick for pyAT, if they were.
    """
    s = boundaries(row).tolist()
    cuts = set(cell_starts)
    parts = _undivided_parts(row, s, _spans_of_thin_magnets(as_given or row))
    magnets = _joined(parts, s, 1e-6, math.inf if cuts else LONGEST_MAGNET, cuts)
    return Supports(magnets, _joined(magnets, s, WIDEST_GAP, math.inf if cuts else LONGEST_GIRDER, cuts))
