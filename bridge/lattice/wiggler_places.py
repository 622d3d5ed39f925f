"""Where a ring has wigglers and undulators, also those that its file writes as a row of bends."""

import cmath
import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from ..support.arrays import Real
from .element import Element
from .rows import boundaries

_FEWEST_POLES = 6
"""Fewer are a chicane or a wavelength shifter, whose bends are magnets of their own."""
_WIDEST_GAP = 0.25
"""Between two poles of one wiggler [m]."""
_MOST_NET_BENDING = 0.01
"""Of the strongest pole's angle."""


class WigglerPlace(NamedTuple):
    indices: list[int]
    """Of the wiggler or of its bends. They start again from 0 if it lies across the row's end."""
    start: float
    """[m]"""
    length: float
    """[m]"""
    i2: float
    """∫h² ds [1/m]"""


def _focuses(e: Element) -> bool:
    """Whether it has a gradient, or a field of a higher order."""
    return any(e.kn[1:]) or any(e.ks[1:])


def _rows_of_plain_bends(row: Sequence[Element], s: Real) -> list[list[int]]:
    """The indices of bends with no other field that follow each other closely, with no magnet in between."""

    def are_neighbours(first: int, second: int) -> bool:
        gap = (s[second] - s[first + 1]) % s[-1]
        return gap <= _WIDEST_GAP and not _focuses(row[first]) and not _focuses(row[second])

    rows: list[list[int]] = []
    for index, e in enumerate(row):
        if not (_focuses(e) or (e.angle and e.length)):
            continue
        if rows and are_neighbours(rows[-1][-1], index):
            rows[-1].append(index)
        else:
            rows.append([index])
    if len(rows) > 1 and are_neighbours(rows[-1][-1], rows[0][0]):
        rows[0] = rows.pop() + rows[0]
    return [indices for indices in rows if len(indices) >= _FEWEST_POLES]


def _only_wiggle(bends: Sequence[Element]) -> bool:
    """Whether many poles alternate, and the beam leaves them in the direction in which it came."""
    poles = [math.fsum(e.angle for e in pole) for _, pole in groupby(bends, key=lambda e: e.angle > 0)]
    net_bending = abs(sum(cmath.rect(e.angle, e.tilt) for e in bends))
    return len(poles) >= _FEWEST_POLES and net_bending <= _MOST_NET_BENDING * max(map(abs, poles))


def wiggler_places(row: Sequence[Element]) -> list[WigglerPlace]:
    """Those of a row that repeats."""
    s = boundaries(row)
    places = [
        WigglerPlace([index], float(s[index]), e.length, e.curvature**2 * e.length / 2)
        for index, e in enumerate(row)
        if e.kind == "wiggler"
    ]
    for indices in _rows_of_plain_bends(row, s):
        bends = [row[index] for index in indices]
        if _only_wiggle(bends):
            start = float(s[indices[0]])
            length = float(s[indices[-1] + 1] - start) % float(s[-1]) or float(s[-1])
            i2 = math.fsum(e.angle**2 / e.length for e in bends)
            places.append(WigglerPlace(indices, start, length, i2))
    return places


def in_wigglers(row: Sequence[Element]) -> set[int]:
    """The indices of all elements that are wigglers, or their poles."""
    return {index for place in wiggler_places(row) for index in place.indices}
