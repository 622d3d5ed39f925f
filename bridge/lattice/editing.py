"""Changes to a line that keep its nesting: replacing, inserting, mirroring and a new start."""

import bisect
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np

from ..support.errors import InputError
from .alignment import further_along
from .cutting import SAME_PLACE, boundaries_at, cuts_of
from .element import Element
from .families import name_in_file, places_named
from .formulas import traced
from .line import Item, Line
from .rows import boundaries

Span = tuple[int, int]
"""A slice of the expanded row."""


_Local = tuple[tuple[int, int, int], ...]
"""The spans that touch an item: start and end counted from its first element, and which row goes there."""


def replaced(host: Line, rows: dict[Span, Sequence[Item]]) -> Line:
    """The line with a row of items in each span. Lines that no span touches stay the very same objects."""
    distinct: dict[tuple[int, ...], int] = {}
    numbers = {span: distinct.setdefault(tuple(map(id, row)), len(distinct)) for span, row in rows.items()}
    new = {numbers[span]: row for span, row in rows.items()}
    known: dict[tuple[int, _Local], Sequence[Item]] = {}

    def rebuild(item: Item, local: _Local) -> Sequence[Item]:
        if not local:
            return (item,)
        if isinstance(item, Element):
            start, _, number = local[0]
            return new[number] if start == 0 else ()  # the row takes the place of a span's first element
        if (id(item), local) not in known:
            known[id(item), local] = rebuild_line(item, local)
        return known[id(item), local]

    def rebuild_line(line: Line, local: _Local) -> Sequence[Item]:
        items: list[Item] = []
        offset = 0
        starts = [span[0] for span in local]
        ends = [span[1] for span in local]
        for part in line.items:
            size = part.size if isinstance(part, Line) else 1
            touching = local[bisect.bisect(ends, offset) : bisect.bisect_left(starts, offset + size)]
            # A span that reaches further is clipped to one element beyond, so that equal cases compare equal.
            clipped = tuple((max(a - offset, -1), min(b - offset, size + 1), row) for a, b, row in touching)
            items += rebuild(part, clipped)
            offset += size
        # A line that a span covers, or cuts through, is no longer that line: its items join its parent.
        is_cut = starts[0] < 0 or ends[-1] > line.size or (starts, ends) == ([0], [line.size])
        return items if is_cut and line is not host else (Line(line.name, tuple(items)),)

    (line,) = rebuild(host, tuple((*span, numbers[span]) for span in sorted(rows)))
    assert isinstance(line, Line)
    return line


def cut_line(line: Line, positions: Sequence[float]) -> Line:
    """The line with an element boundary at each position [m]."""
    cuts = cuts_of(line.elements, positions)
    return replaced(line, {(index, index + 1): pieces for index, pieces in cuts.items()}) if cuts else line


def checked_position(line: Line, position: float) -> float:
    if not (isinstance(position, Real) and -SAME_PLACE <= position <= line.length + SAME_PLACE):
        raise InputError(
            f"The place {position!r} is not in {line.name!r}. Give an element's name, or a position from 0 "
            f"to {line.length:.9g} m."
        )
    return float(position)


def _boundary_at(line: Line, place: str | float) -> tuple[Line, int]:
    """The line, cut if need be, and the index of the element that begins at a position [m] or has a name."""
    if isinstance(place, str):
        return line, places_named(line.elements, place)[0]
    line = cut_line(line, [checked_position(line, place)])
    return line, boundaries_at(boundaries(line.elements).tolist(), place)[0]


def started_at(line: Line, place: str | float) -> Line:
    line, index = _boundary_at(line, place)
    return Line(line.name, line.elements[index:] + line.elements[:index]) if index else line


def inserted(line: Line, new: Item, place: str | float) -> Line:
    """See `Lattice.inserted`."""
    if not new.length:
        line, index = _boundary_at(line, place)
        if index == line.size:
            return Line(line.name, (*line.items, new))
        return replaced(line, {(index, index + 1): (new, line.elements[index])})
    if isinstance(place, str):
        index = places_named(line.elements, place)[0]
        place = float(boundaries(line.elements)[index : index + 2].mean())
    centre = checked_position(line, place)
    ends = [centre - new.length / 2, centre + new.length / 2]
    what = f"{new.name!r} would reach from {ends[0]:.6g} to {ends[1]:.6g} m"
    if ends[0] < -SAME_PLACE or ends[1] > line.length + SAME_PLACE:
        raise InputError(f"{what}, past an end of {line.name!r}. Move the start away with `starting_at`.")
    cut = cut_line(line, ends)
    s = boundaries(cut.elements).tolist()
    first, last = boundaries_at(s, ends[0])[1], boundaries_at(s, ends[1])[0]
    old = cut.elements[first:last]
    if blocking := [name_in_file(e) for e in old if e.kind not in ("drift", "marker") or e.has_walls]:
        raise InputError(f"{what}, where {blocking[0]!r} stands. It can take the place only of drifts.")
    # Markers inside it move to its entrance. A drift takes up what a cut on an element's end has rounded.
    rest = s[last] - s[first] - new.length
    filler = [Element(f"{new.name}_rest", "drift", rest)] if abs(rest) > 1e-12 else []
    return replaced(cut, {(first, last): [*(e for e in old if e.kind == "marker"), new, *filler]})


def _mirror_image(e: Element) -> Element:
    """The element whose map is that of `e` run backwards."""
    changes: dict[str, Any] = {}
    if e.kind == "solenoid":
        changes["solenoid"] = -traced(e).solenoid
    if e.kind == "rotation":
        changes["tilt"] = -e.tilt
    if e.matrix:
        signs = np.array([1, -1, 1, -1, 1, -1])
        backwards = np.linalg.inv(np.reshape(e.matrix, (6, 6))) * np.outer(signs, signs)
        changes["matrix"] = tuple(backwards.ravel().tolist())
    if e.misalignment:
        dx, dy, ds, dtheta, dphi, dpsi = further_along(e, e.misalignment, e.length)
        changes["misalignment"] = dx, dy, -ds, -dtheta, -dphi, dpsi
    return replace(e.reversed(), **changes) if changes else e.reversed()


def mirrored(line: Line) -> Line:
    """The line met from its other end. A line or an element that repeats stays one object."""
    images: dict[int, Item] = {}
    for item in line.definitions():
        if isinstance(item, Line):
            images[id(item)] = Line(item.name, tuple(images[id(part)] for part in item.items[::-1]))
        else:
            images[id(item)] = _mirror_image(item)
    return cast(Line, images[id(line)])
