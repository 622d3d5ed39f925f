"""Which of a ring's elements form one magnet, and which magnets stand on one girder."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element
from ..lattice.magnets import is_magnet
from ..lattice.model import Line
from ..lattice.periodicity import boundaries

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

    def starts(inner: Line, offset: int) -> Iterator[int]:
        yield offset
        for item in inner.items:
            if isinstance(item, Line):
                yield from starts(item, offset)
            offset += item.size if isinstance(item, Line) else 1

    return sorted(set(starts(line, 0)))


def _joined(
    parts: list[range], s: list[float], widest_gap: float, longest: float, cuts: set[int]
) -> list[range]:
    """Neighbours that are near enough become one. What is then too long is divided evenly."""
    runs: list[list[range]] = []
    for part in parts:
        last = runs[-1][-1].stop if runs else 0
        if (
            runs
            and abs(s[part.start] - s[last]) <= widest_gap
            and cuts.isdisjoint(range(last, part.start + 1))
        ):
            runs[-1].append(part)
        else:
            runs.append([part])
    joined = []
    for run in runs:
        starts = np.array([s[part.start] for part in run])
        count = max(1, math.ceil((s[run[-1].stop] - starts[0]) / longest))
        wanted = np.linspace(starts[0], s[run[-1].stop], count, endpoint=False)
        firsts = sorted({0, *np.abs(starts[:, None] - wanted).argmin(axis=0).tolist()})
        joined += [
            range(run[first].start, run[after - 1].stop) for first, after in pairwise([*firsts, len(run)])
        ]
    return joined


def supports_of(row: Sequence[Element], cell_starts: Sequence[int] = ()) -> Supports:
    """Magnets that touch are one. With `cell_starts`, a smooth cell is one magnet on its own girder."""
    s = boundaries(row).tolist()
    cuts = set(cell_starts)
    singles = [range(index, index + 1) for index, e in enumerate(row) if is_magnet(e)]
    magnets = _joined(singles, s, 1e-6, math.inf if cuts else LONGEST_MAGNET, cuts)
    return Supports(magnets, _joined(magnets, s, WIDEST_GAP, math.inf if cuts else LONGEST_GIRDER, cuts))
