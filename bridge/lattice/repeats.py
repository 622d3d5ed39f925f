"""Where a ring repeats a stretch: with the same elements, as a named line, or with the same linear fields."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Real
from .cutting import SAME_PLACE, boundaries_at, cut_at
from .editing import Span
from .element import Element
from .line import Line
from .magnets import is_inert
from .rows import boundaries

Indices = NDArray[np.intp]

_MOST_BLOCKS = 300
"""The most blocks in half a cell."""
_SAME_FIELD = 2e-5
_SAME_LENGTH = 2 * SAME_PLACE
_NOT_FLAT_MAGNETS = ("cavity", "matrix", "energy_loss", "rotation", "solenoid", "wiggler")


class Stretch(NamedTuple):
    """From `start` to `end` [m]. It runs across the start of the ring if `end` is beyond its length."""

    start: float
    end: float
    reversed: bool = False


def _linear_fields(e: Element) -> tuple[float, float]:
    """h and K1, integrated if thin. For anything but flat magnets NaN, which equals nothing."""
    if e.kind in _NOT_FLAT_MAGNETS or e.skew(1) or (e.tilt and (e.angle or e.normal(1))):
        return np.nan, np.nan
    return e.angle / (e.length or 1.0), e.normal(1)


def _same_fields(first: Real, second: Real) -> NDArray[np.bool]:
    return np.asarray((np.abs(first - second) <= _SAME_FIELD * np.abs(first) + 1e-9).all(axis=-1))


class FieldBlocks:
    """One period of a ring as blocks of constant linear field. Indices run on round the ring.

    Drifts, markers, monitors, correctors and sextupoles all count as empty space.
    """

    def __init__(self, row: Sequence[Element]) -> None:
        self.row = row
        self.length = float(boundaries(row)[-1])
        starts: list[float] = []
        fields: list[tuple[float, float]] = []
        is_thin: list[bool] = []
        for e, s in zip(row, boundaries(row), strict=False):
            own = _linear_fields(e)
            if not e.length and own == (0, 0):
                continue
            continues = e.length and fields and not is_thin[-1] and np.isfinite(own[0])
            if not (continues and (own == fields[-1] or _same_fields(np.array(own), np.array(fields[-1])))):
                starts.append(s)
                fields.append(own)
                is_thin.append(not e.length)
        joins = len(starts) > 1 and not (is_thin[0] or is_thin[-1])
        first = int(joins and bool(_same_fields(np.array(fields[0]), np.array(fields[-1]))))
        self.starts = np.array(starts[first:])
        self.fields = np.array(fields[first:])
        self.lengths = np.diff(self.starts, append=self.starts[0] + self.length)
        self.size = len(self.starts)

    def start_of(self, blocks: Indices) -> Real:
        turns, within = np.divmod(blocks, self.size)
        return np.asarray(self.starts[within] + turns * self.length)

    def centre_of(self, blocks: Indices) -> Real:
        return self.start_of(blocks) + self.lengths[blocks % self.size] / 2

    def block_at(self, position: float) -> int:
        turns, within = divmod(position - self.starts[0], self.length)
        return int(np.searchsorted(self.starts - self.starts[0], within, "right") - 1 + turns * self.size)

    def same_fields(self, first: Indices | int, second: Indices | int) -> NDArray[np.bool]:
        return _same_fields(self.fields[first % self.size], self.fields[second % self.size])

    def same_blocks(self, first: Indices | int, second: Indices | int) -> NDArray[np.bool]:
        difference = self.lengths[first % self.size] - self.lengths[second % self.size]
        return np.asarray(self.same_fields(first, second) & (np.abs(difference) <= _SAME_LENGTH))

    @cached_property
    def _two_turns(self) -> tuple[list[Element], list[float]]:
        row = [*self.row, *self.row]
        return row, boundaries(row).tolist()

    def stretch(self, start: float, end: float, reversed: bool = False) -> Stretch:
        """The same stretch, beginning within the first turn."""
        turns = (start + SAME_PLACE) // self.length
        return Stretch(float(start - turns * self.length), float(end - turns * self.length), reversed)

    def elements_in(self, stretch: Stretch) -> list[Element]:
        """The elements of the stretch in the beam's order, cut to fit, and without thin ones on its ends."""
        row, s = self._two_turns
        first = max(0, bisect.bisect(s, stretch.start) - 1)
        start = stretch.start - s[first]
        end = stretch.end - s[first]
        part = cut_at(row[first : bisect.bisect(s, stretch.end)], [start, end])
        within = boundaries(part).tolist()
        return part[boundaries_at(within, start)[1] : boundaries_at(within, end)[0]]

    def with_equal_fields(self, template: Stretch, backwards: bool) -> Iterable[Stretch]:
        """The stretches that have the blocks of the template, in its order or `backwards`."""
        first = self.block_at(template.start + _SAME_LENGTH)
        last = self.block_at(template.end - _SAME_LENGTH)
        # How much of its first and of its last block the template takes.
        head = float(self.start_of(np.array(first + 1))) - template.start
        tail = template.end - float(self.start_of(np.array(last)))
        wanted = np.arange(first, last + 1)
        if backwards:
            wanted, head, tail = wanted[::-1], tail, head
        found = np.arange(self.size)
        steps = last - first
        for step, block in enumerate(wanted.tolist()):
            is_end = step in (0, steps) and steps > 0
            found = found[(self.same_fields if is_end else self.same_blocks)(block, found + step)]
        for block in found.tolist():
            available = self.lengths[[block, (block + steps) % self.size]] + _SAME_LENGTH
            if head <= available[0] and tail <= available[1]:
                start, end = self.start_of(np.array([block + 1, block + steps])) + np.array([-head, tail])
                yield self.stretch(start, end, backwards)

    def overlap(self, first: Stretch, second: Stretch) -> bool:
        ahead = (second.start - first.start) % self.length
        gaps = ahead - (first.end - first.start), self.length - ahead - (second.end - second.start)
        return min(gaps) < -2 * _SAME_LENGTH


def mirror_reach(blocks: FieldBlocks) -> list[int]:
    """For each block, how many blocks on its two sides mirror each other."""
    reach = np.zeros(blocks.size, dtype=int)
    mirrored = np.arange(blocks.size)
    for step in range(1, min(_MOST_BLOCKS, blocks.size // 2) + 1):
        mirrored = mirrored[blocks.same_blocks(mirrored - step, mirrored + step)]
        reach[mirrored] = step
    return list(reach.tolist())


def _without_markers(row: Sequence[Element], first: int, last: int) -> Span:
    """Markers on the ends of a range stay in the host."""
    while first < last and is_inert(row[first]):
        first += 1
    while first < last and is_inert(row[last - 1]):
        last -= 1
    return first, last


def signature(row: Sequence[Element]) -> list[tuple[object, ...]]:
    """What must agree for two rows to count as the same."""
    return [(e.name.lower(), e.length, e.angle, e.curvature, e.kn) for e in row if not is_inert(e)]


def occurrences(host: Line, pattern: Sequence[Element]) -> list[Span]:
    """Where the host has these elements in a row, either way round; markers do not count."""
    row = host.elements
    active = [index for index, e in enumerate(row) if not is_inert(e)]
    in_host = signature(row)
    wanted = signature(pattern)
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
    spans: list[Span] = []
    for line, start in lines_within(host):
        if line.name.lower() == name.lower() and start >= (spans[-1][1] if spans else 0):
            spans.append((start, start + line.size))
    return [_without_markers(host.elements, *span) for span in spans]


def lines_within(line: Line, start: int = 0) -> Iterator[tuple[Line, int]]:
    """The line and each use of a line inside it, with the index of its first element."""
    yield line, start
    for item in line.items:
        if isinstance(item, Line):
            yield from lines_within(item, start)
        start += item.size if isinstance(item, Line) else 1
