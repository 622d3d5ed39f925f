"""Which elements of a lattice are magnets, and which of them are parts of one magnet."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .cutting import SAME_PLACE
from .element import FIELDS_OF_KIND, Element
from .rows import boundaries, exact_repeats
from .wiggler_places import in_wigglers

_THIN_SLICE = re.compile(
    r"(?P<magnet>.+?)"
    r"(\.\.(?P<number>\d+)|(?P<face>_den|_dex|\.\.entry_map|\.\.exit_map)(_\d+)?)?(:\d+)?",
    re.DOTALL,
)
"""How MAD-X's MAKETHIN and Xsuite name a magnet's slices and faces. Xsuite adds a number to repeats."""
_FACES = {"_den": "entrance", "..entry_map": "entrance", "_dex": "exit", "..exit_map": "exit"}


class NameParts(NamedTuple):
    magnet: str
    number: int | None
    """Of a thin slice. MAD-X counts from 1, and Xsuite from 0."""
    face: str
    """For a thin pole face, "entrance" or "exit"; otherwise empty."""


def is_magnet(e: Element) -> bool:
    return "misalignment" in FIELDS_OF_KIND[e.kind]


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
    """Whether their names say so, for the magnet at one index and the next one around the ring."""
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


def _are_one(row: Sequence[Element], first: int, second: int, gap: float) -> bool:
    """Whether two neighbours with this gap [m] touch, or are thin slices of one magnet."""
    return gap <= SAME_PLACE or are_slices_of_one_magnet(row, first, second)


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
        if runs and _are_one(row, runs[-1][-1], index, s[index] - s[runs[-1][-1] + 1]):
            runs[-1].append(index)
        else:
            runs.append([index])
    if not runs:
        return [], False
    first = runs[0][0]
    last = runs[-1][-1]
    if not _are_one(row, last, first, s[first] + s[-1] - s[last + 1]):
        return runs, False
    if len(runs) > 1:
        return [runs[-1] + runs[0], *runs[1:-1]], False
    (run,) = runs
    size = len(run) // exact_repeats([(row[i].length, row[i].angle, row[i].kn, row[i].ks) for i in run])
    return [run[start : start + size] for start in range(0, len(run), size)], True
