"""Find the stretches of a ring that have the same dipole and quadrupole fields, whatever their names."""

import bisect
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.cutting import SAME_PLACE, boundaries_at, cut_at
from ..lattice.element import Element
from ..lattice.rows import boundaries
from ..optics.steps import transfer_matrix
from ..support.arrays import Real

Indices = NDArray[np.intp]

_SAME_FIELD = 2e-5
_SAME_LENGTH = 2 * SAME_PLACE
_SAME_MATRIX = 1e-4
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


class Profile:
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
        """Cut to the stretch, without thin elements on its two ends, and in the order of the beam."""
        row, s = self._two_turns
        first = max(0, bisect.bisect(s, stretch.start) - 1)
        start = stretch.start - s[first]
        end = stretch.end - s[first]
        part = cut_at(row[first : bisect.bisect(s, stretch.end)], [start, end])
        within = boundaries(part).tolist()
        return part[boundaries_at(within, start)[1] : boundaries_at(within, end)[0]]

    def _with_equal_blocks(self, template: Stretch, backwards: bool) -> Iterable[Stretch]:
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
            room = self.lengths[[block, (block + steps) % self.size]] + _SAME_LENGTH
            if head <= room[0] and tail <= room[1]:
                start, end = self.start_of(np.array([block + 1, block + steps])) + np.array([-head, tail])
                yield self.stretch(start, end, backwards)

    def copies(self, given: Sequence[Stretch]) -> list[Stretch]:
        """The stretches with the transfer matrix of the first given one that overlap none of those given."""
        template = given[0]
        found: list[Stretch] = []
        forwards = self.elements_in(template)
        for backwards in (False, True):
            wanted = transfer_matrix([e.reversed() for e in forwards[::-1]] if backwards else forwards)
            for copy in self._with_equal_blocks(template, backwards):
                if not any(self.overlap(copy, other) for other in (*given, *found)):
                    matrix = transfer_matrix(self.elements_in(copy))
                    if np.allclose(matrix, wanted, rtol=_SAME_MATRIX, atol=_SAME_MATRIX):
                        found.append(copy)
        return found

    def with_copies(self, template: Stretch) -> list[Stretch]:
        return sorted([template, *self.copies([template])])

    def overlap(self, first: Stretch, second: Stretch) -> bool:
        ahead = (second.start - first.start) % self.length
        gaps = ahead - (first.end - first.start), self.length - ahead - (second.end - second.start)
        return min(gaps) < -2 * _SAME_LENGTH
