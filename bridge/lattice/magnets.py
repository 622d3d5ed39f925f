"""Which elements of a lattice are magnets, and which of them are parts of one magnet."""

import re
from collections.abc import Sequence

from .cutting import SAME_PLACE
from .element import FIELDS_OF_KIND, Element
from .periodicity import boundaries, exact_repeats
from .wiggler_places import in_wigglers

_THIN_SLICE = re.compile(r"(?P<magnet>.+?)(\.\.(?P<number>\d+)|_(?P<face>den|dex))?(:\d+)?", re.DOTALL)
"""How MAD-X's MAKETHIN names a magnet's slices and its faces. Xsuite numbers repeats behind a colon."""


def is_magnet(e: Element) -> bool:
    return "misalignment" in FIELDS_OF_KIND[e.kind]


def name_parts(e: Element) -> tuple[str, int, str]:
    """Of a thin slice: its magnet's name, its number or 0, and "den" or "dex" if it is a pole face."""
    match = None if e.length else _THIN_SLICE.fullmatch(e.name)
    if match is None:
        return e.name, 0, ""
    return match["magnet"], int(match["number"] or 0), match["face"] or ""


def is_thin_face(e: Element) -> bool:
    """Whether it is the pole face of a thin bend, which a lattice holds as a thin quadrupole."""
    return bool(name_parts(e)[2])


def _are_one(first: Element, second: Element, gap: float) -> bool:
    """Whether two neighbours with this gap [m] touch, or are thin slices of one magnet."""
    if gap <= SAME_PLACE:
        return True
    magnet, number, face = name_parts(first)
    next_magnet, next_number, next_face = name_parts(second)
    if magnet != next_magnet or face == "dex" or next_face == "den":
        return False
    if number and next_number:
        return number < next_number
    return bool(face or next_face or number or next_number > 1)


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
    runs: list[list[int]] = []
    poles = in_wigglers(row)
    for index, e in enumerate(row):
        if not is_magnet(e) or index in poles or _only_holds_a_place(row, index):
            continue
        if runs and _are_one(row[runs[-1][-1]], e, s[index] - s[runs[-1][-1] + 1]):
            runs[-1].append(index)
        else:
            runs.append([index])
    if not runs:
        return [], False
    first = runs[0][0]
    last = runs[-1][-1]
    if not _are_one(row[last], row[first], s[first] + s[-1] - s[last + 1]):
        return runs, False
    if len(runs) > 1:
        return [runs[-1] + runs[0], *runs[1:-1]], False
    (run,) = runs
    size = len(run) // exact_repeats([(row[i].length, row[i].angle, row[i].kn, row[i].ks) for i in run])
    return [run[start : start + size] for start in range(0, len(run), size)], True
