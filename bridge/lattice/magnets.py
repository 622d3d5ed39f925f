"""Which elements of a lattice are magnets, which are parts of one magnet, and which are a wiggler's poles."""

import cmath
import math
import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from ..support.arrays import Real
from .cutting import SAME_PLACE
from .element import FIELDS_OF_KIND, Element
from .rows import boundaries, exact_repeats, grouped

_THIN_SLICE = re.compile(
    r"(?P<magnet>.+?)"
    r"(\.\.(?P<number>\d+)|(?P<face>_den|_dex|\.\.entry_map|\.\.exit_map)(_\d+)?)?(:\d+)?",
    re.DOTALL,
)
"""How MAD-X's MAKETHIN and Xsuite name a magnet's slices and faces. Xsuite adds a number to repeats."""
_FACES = {"_den": "entrance", "..entry_map": "entrance", "_dex": "exit", "..exit_map": "exit"}
_FEWEST_POLES = 6
"""Fewer are a chicane or a wavelength shifter, whose bends are magnets of their own."""
_WIDEST_GAP = 0.25
"""The widest gap between two poles of one wiggler [m]."""
_MOST_NET_BENDING = 0.01
"""A wiggler's net angle, as a fraction of its strongest pole's."""


class NameParts(NamedTuple):
    magnet: str
    number: int | None
    """The number of a thin slice. MAD-X counts from 1, and Xsuite from 0."""
    face: str
    """For a thin pole face, "entrance" or "exit"; otherwise empty."""


def is_magnet(e: Element) -> bool:
    return "misalignment" in FIELDS_OF_KIND[e.kind]


def is_inert(e: Element) -> bool:
    """Whether the element does nothing to the beam, like a marker."""
    return not e.length and not any((*e.kn, *e.ks, e.hkick, e.vkick, e.voltage, e.tilt))


def strongest_magnets(elements: Sequence[Element], order: int) -> list[float]:
    """The largest |K_n| of the thin magnets, and that of the thick ones, which has another unit."""
    strengths = [(bool(e.length), abs(e.normal(order))) for e in elements]
    return [max((k for own, k in strengths if own == is_thick), default=0.0) for is_thick in (False, True)]


def name_parts(e: Element) -> NameParts:
    match = None if e.length else _THIN_SLICE.fullmatch(e.name)
    if match is None:
        return NameParts(e.name, None, "")
    number = None if match["number"] is None else int(match["number"])
    return NameParts(match["magnet"], number, _FACES.get(match["face"], ""))


def is_thin_face(e: Element) -> bool:
    """Whether it is the pole face of a thin bend, which a lattice holds as a thin quadrupole."""
    return bool(name_parts(e).face)


def are_slices_of_one_magnet(row: Sequence[Element], first: int, second: int) -> bool:
    """Whether the names of the magnet at one index, and of the next around the ring, mark them as slices."""
    before = name_parts(row[first])
    behind = name_parts(row[second])
    if before.magnet != behind.magnet or before.face == "exit" or behind.face == "entrance":
        return False
    # Xsuite counts on through the copies of a magnet, and puts a marker on the exit of each.
    between = row[first + 1 : second] if first < second else (*row[first + 1 :], *row[:second])
    if any(name_parts(e).magnet == f"{before.magnet}_exit" for e in between):
        return False
    if before.number is not None and behind.number is not None:
        return before.number < behind.number
    # MAKETHIN may give the middle slice the magnet's own name.
    return bool(before.face or behind.face or before.number is not None or (behind.number or 0) > 1)


def _only_holds_a_place(row: Sequence[Element], index: int) -> bool:
    """Whether it is a bend without any field, also of thin multipoles on its ends."""
    e = row[index]
    if e.kind != "bend" or e.angle:
        return False
    thin = [other for other in (row[index - 1], row[(index + 1) % len(row)]) if not other.length]
    return not any(any(each.kn) or any(each.ks) for each in (e, *thin))


def magnet_runs(row: Sequence[Element]) -> tuple[list[list[int]], bool]:
    """The indices of each magnet's elements in a row that repeats, and whether the row has no gap at all.

    Without a gap, each of the row's periods counts as a magnet. What has no length does not part a magnet.
    A bend without any field is none: files use them to hold a place, such as an undulator's. Nor are the
    poles of a wiggler.
    """
    s = boundaries(row)
    poles = in_wigglers(row)

    def are_one(first: int, second: int) -> bool:
        gap = s[second] - s[first + 1] + (s[-1] if second <= first else 0.0)
        return bool(gap <= SAME_PLACE) or are_slices_of_one_magnet(row, first, second)

    magnets = (
        i for i, e in enumerate(row) if is_magnet(e) and i not in poles and not _only_holds_a_place(row, i)
    )
    runs = grouped(magnets, are_one, around=True)
    if len(runs) != 1 or not are_one(runs[0][-1], runs[0][0]):
        return runs, False
    (run,) = runs
    size = len(run) // exact_repeats([(row[i].length, row[i].angle, row[i].kn, row[i].ks) for i in run])
    return [run[start : start + size] for start in range(0, len(run), size)], True


class WigglerPlace(NamedTuple):
    indices: list[int]
    """The places of the wiggler or of its bends. They start again from 0 across the row's end."""
    start: float
    """[m]"""
    length: float
    """[m]"""
    i2: float
    """∫h² ds [1/m]"""


def focuses(e: Element) -> bool:
    """Whether it has a gradient, or a field of a higher order."""
    return any(e.kn[1:]) or any(e.ks[1:])


def _rows_of_plain_bends(row: Sequence[Element], s: Real) -> list[list[int]]:
    """The indices of bends with no other field that follow each other closely, with no magnet in between."""

    def are_neighbours(first: int, second: int) -> bool:
        gap = (s[second] - s[first + 1]) % s[-1]
        return gap <= _WIDEST_GAP and not focuses(row[first]) and not focuses(row[second])

    magnets = (index for index, e in enumerate(row) if focuses(e) or (e.angle and e.length))
    return [run for run in grouped(magnets, are_neighbours, around=True) if len(run) >= _FEWEST_POLES]


def _only_wiggle(bends: Sequence[Element]) -> bool:
    """Whether many poles alternate, and the beam leaves them in the direction in which it came."""
    poles = [math.fsum(e.angle for e in pole) for _, pole in groupby(bends, key=lambda e: e.angle > 0)]
    net_bending = abs(sum(cmath.rect(e.angle, e.tilt) for e in bends))
    return len(poles) >= _FEWEST_POLES and net_bending <= _MOST_NET_BENDING * max(map(abs, poles))


def wiggler_places(row: Sequence[Element]) -> list[WigglerPlace]:
    """The wigglers and undulators of a row that repeats, also those that are written as a row of bends."""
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
