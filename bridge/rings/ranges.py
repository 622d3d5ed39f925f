"""Find a range in a host lattice wherever it occurs, and put something else in its place."""

import bisect
import difflib
import re
from collections.abc import Iterator, Sequence

from ..lattice.element import Element
from ..lattice.model import Item, Line
from ..support.errors import InputError

Span = tuple[int, int]
"""A slice of the expanded row."""


def _inert(e: Element) -> bool:
    return not e.length and not any((*e.kn, *e.ks, e.hkick, e.vkick, e.voltage, e.tilt))


def _trimmed(row: Sequence[Element], first: int, last: int) -> Span:
    """Markers on the ends of a range stay in the host."""
    while first < last and _inert(row[first]):
        first += 1
    while first < last and _inert(row[last - 1]):
        last -= 1
    return first, last


def _signature(row: Sequence[Element]) -> list[tuple[object, ...]]:
    return [(e.name.lower(), e.length, e.angle, e.kn) for e in row if not _inert(e)]


def occurrences(host: Line, pattern: Sequence[Element]) -> list[Span]:
    """Where the host has these elements in a row, either way round; markers do not count."""
    row = host.elements
    active = [index for index, e in enumerate(row) if not _inert(e)]
    ours, wanted = _signature(row), _signature(pattern)
    spans, index, size = [], 0, len(wanted)
    while size and index + size <= len(ours):
        if ours[index] in (wanted[0], wanted[-1]) and ours[index : index + size] in (wanted, wanted[::-1]):
            spans.append((active[index], active[index + size - 1] + 1))
            index += size - 1
        index += 1
    return spans


def segment_spans(host: Line, name: str) -> list[Span]:
    """Where the host uses the line of this name."""

    def walk(line: Line, offset: int) -> Iterator[Span]:
        if line.name.lower() == name.lower():
            yield _trimmed(host.elements, offset, offset + line.size)
            return
        for item in line.items:
            if isinstance(item, Line):
                yield from walk(item, offset)
            offset += item.size if isinstance(item, Line) else 1

    return list(walk(host, 0))


def _places(row: Sequence[Element], label: str) -> list[int]:
    """The indices of NAME, or of its n-th occurrence for NAME#n."""
    numbered = re.fullmatch(r"(.+)#(\d{1,9})", label)
    name = (numbered[1] if numbered else label).lower()
    places = [index for index, e in enumerate(row) if e.name.lower() == name]
    if not places:
        near = difflib.get_close_matches(name, sorted({e.name.lower() for e in row}), 1)
        raise InputError(
            f"The host has no element {name!r}." + (f" Did you mean {near[0]!r}?" if near else "")
        )
    if numbered and not 1 <= int(numbered[2]) <= len(places):
        raise InputError(f"{label!r}: the host has {name!r} {len(places)} times, counted from 1.")
    return [places[int(numbered[2]) - 1]] if numbered else places


def range_spans(host: Line, first: str, last: str) -> list[Span]:
    """From `first` to the next `last`, both included, and wherever else the same elements stand."""
    row = host.elements
    starts, ends = _places(row, first), _places(row, last)
    variants: dict[tuple[object, ...], Span] = {}
    for start, following in zip(starts, [*starts[1:], len(row)], strict=True):
        end = bisect.bisect_right(ends, start)
        if end < len(ends) and ends[end] <= following:
            signature = tuple(_signature(row[start : ends[end] + 1]))
            if signature[::-1] not in variants:
                variants.setdefault(signature, (start, ends[end] + 1))
    if not variants:
        raise InputError(f"In the host, no {last!r} follows {first!r}. Swap them, or choose others.")
    if len(variants) > 1:
        told = (
            f"{sum(e.length for e in row[a:b]):.6g} m from "
            f"{row[a].name}#{_places(row, row[a].name).index(a) + 1}"
            for a, b in list(variants.values())[:4]
        )
        raise InputError(
            f"The range from {first!r} to {last!r} is ambiguous: it is {len(variants)} different things "
            f"({'; '.join(told)}). Choose one with NAME#n, the n-th occurrence."
        )
    ((start, end),) = variants.values()
    return occurrences(host, row[start:end])


def replaced(host: Line, spans: Sequence[Span], new: Sequence[Item]) -> Line:
    """The host with `new` in each span. Lines that no span touches stay the very same objects."""
    known: dict[tuple[object, ...], Sequence[Item]] = {}

    def rebuild(item: Item, local: tuple[Span, ...]) -> Sequence[Item]:
        if not local:
            return (item,)
        if isinstance(item, Element):
            return new if local[0][0] == 0 else ()
        if (id(item), local) not in known:
            items: list[Item] = []
            offset = 0
            for part in item.items:
                size = part.size if isinstance(part, Line) else 1
                inside = ((a - offset, b - offset) for a, b in local if a < offset + size and b > offset)
                items += rebuild(part, tuple((max(a, -1), min(b, size + 1)) for a, b in inside))
                offset += size
            # A line that a span covers, or cuts through, is no longer that line.
            cut = local[0][0] < 0 or local[-1][1] > item.size or local == ((0, item.size),)
            known[id(item), local] = items if cut and item is not host else (Line(item.name, tuple(items)),)
        return known[id(item), local]

    (line,) = rebuild(host, tuple(spans))
    assert isinstance(line, Line)
    return line
