"""Find a range in a host lattice by the names that a user gives."""

import bisect
from collections.abc import Iterator, Sequence

from ..lattice.editing import Span
from ..lattice.element import Element
from ..lattice.families import places_named
from ..lattice.line import Line
from ..support.errors import InputError


def is_inert(e: Element) -> bool:
    """Whether the element does nothing to the beam, like a marker."""
    return not e.length and not any((*e.kn, *e.ks, e.hkick, e.vkick, e.voltage, e.tilt))


def _trimmed(row: Sequence[Element], first: int, last: int) -> Span:
    """Markers on the ends of a range stay in the host."""
    while first < last and is_inert(row[first]):
        first += 1
    while first < last and is_inert(row[last - 1]):
        last -= 1
    return first, last


def _signature(row: Sequence[Element]) -> list[tuple[object, ...]]:
    """What must agree for two rows to count as the same."""
    return [(e.name.lower(), e.length, e.angle, e.curvature, e.kn) for e in row if not is_inert(e)]


def occurrences(host: Line, pattern: Sequence[Element]) -> list[Span]:
    """Where the host has these elements in a row, either way round; markers do not count."""
    row = host.elements
    active = [index for index, e in enumerate(row) if not is_inert(e)]
    in_host = _signature(row)
    wanted = _signature(pattern)
    if not wanted:
        return []
    size = len(wanted)
    spans = []
    index = 0
    while index + size <= len(in_host):
        could_start = in_host[index] in (wanted[0], wanted[-1])  # a cheap test first
        if could_start and in_host[index : index + size] in (wanted, wanted[::-1]):
            spans.append((active[index], active[index + size - 1] + 1))
            index += size
        else:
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
                offset += item.size
            else:
                offset += 1

    return list(walk(host, 0))


def _describe(row: Sequence[Element], span: Span) -> str:
    """Such as "2.5 m from qf#3"."""
    start, end = span
    name = row[start].name
    length = sum(e.length for e in row[start:end])
    return f"{length:.6g} m from {name}#{places_named(row, name).index(start) + 1}"


def range_spans(host: Line, first: str, last: str) -> list[Span]:
    """From `first` to the next `last`, both included, and wherever else the same elements stand."""
    row = host.elements
    starts = places_named(row, first)
    ends = places_named(row, last)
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
        examples = [_describe(row, span) for span in list(variants.values())[:4]]
        raise InputError(
            f"The range from {first!r} to {last!r} is ambiguous: it is {len(variants)} different things "
            f"({'; '.join(examples)}). Choose one with NAME#n, the n-th occurrence."
        )
    ((start, end),) = variants.values()
    return occurrences(host, row[start:end])
