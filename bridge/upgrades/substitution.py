"""Put new elements in place of ranges of a host ring, and leave all else as it is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from ..lattice.cutting import Known, boundaries_at, cut_at, with_thin_elements
from ..lattice.editing import Span, cut_line, replaced
from ..lattice.element import Element, Rectangle
from ..lattice.line import Item, Line
from ..lattice.magnets import is_inert
from ..lattice.repeats import Stretch
from ..lattice.rows import boundaries
from ..lattice.survey import floor_plan
from ..lattice.walls import apertures_of
from ..optics.linear import LatticeOptics
from ..support.arrays import Pair

_NEED_A_GAP = ("monitor", "corrector")


def _tightest_apertures(elements: Sequence[Element]) -> dict[str, Any]:
    walls = [apertures_of(e) for e in elements if e.has_walls]
    ellipses = [wall["aperture"] for wall in walls if wall["aperture"]]
    boxes = [wall["rectangle"] for wall in walls if wall["rectangle"]]
    tightest: dict[str, Any] = {}
    if ellipses:
        tightest["aperture"] = tuple(np.min(ellipses, axis=0).tolist())
    if boxes:
        x_min, x_max, y_min, y_max = zip(*boxes, strict=True)
        tightest["rectangle"] = Rectangle(max(x_min), min(x_max), max(y_min), min(y_max))
    return tightest


class _Fittings(NamedTuple):
    """What the new cells of one range take over from the host."""

    apertures: dict[str, Any]
    places: list[float]
    """The places of the kept elements [m], from the start of the range."""
    kept: list[Element]


@dataclass(frozen=True, eq=False)
class CutHost:
    """A host, cut so that each range is a whole number of elements. Make one with `cut_for_ranges`."""

    line: Line
    spans: list[Span]
    """The ranges as indices. One that runs across the start of the ring ends beyond the last index."""
    keeps: Callable[[Element], bool]
    """Which elements in a range stay at their places, without their length."""

    @cached_property
    def ranges(self) -> list[tuple[Element, ...]]:
        two_turns = self.line.elements * 2
        return [two_turns[first:last] for first, last in self.spans]

    @property
    def outside(self) -> list[Element]:
        """The elements that are in no range."""
        inside = {index % self.line.size for span in self.spans for index in range(*span)}
        return [e for index, e in enumerate(self.line.elements) if index not in inside]

    @property
    def removed(self) -> list[Element]:
        return [e for old in self.ranges for e in old if not self.keeps(e)]

    @cached_property
    def _fittings(self) -> list[_Fittings]:
        thin: dict[int, Element] = {}
        found = []
        for old in self.ranges:
            places = []
            kept = []
            for e, s in zip(old, boundaries(old).tolist(), strict=False):
                if self.keeps(e):
                    places.append(round(s + e.length / 2, 9))
                    kept.append(thin.setdefault(id(e), replace(e, length=0.0) if e.length else e))
            found.append(_Fittings(_tightest_apertures([e for e in old if not self.keeps(e)]), places, kept))
        return found

    def moves(self, gaps: Sequence[Pair]) -> list[tuple[Element, float]]:
        """Each monitor and corrector in the ranges, and how far [m] it moves to the nearest gap."""
        return [
            (e, _new_place(e, place, gaps) - place)
            for _, places, kept in self._fittings
            for place, e in zip(places, kept, strict=True)
            if gaps and e.kind in _NEED_A_GAP
        ]

    def filled(self, cells: Line | Sequence[Line], count: int = 1, gaps: Sequence[Pair] = ()) -> Line:
        """The host with `count` cells in each range. Their magnets get the range's tightest aperture.

        `cells` is one line for all ranges, or one for each. Monitors and correctors move to the nearest of
        the `gaps`, each a first and a last place [m] from the start of a range.
        """
        with_apertures: dict[tuple[int, str], Line] = {}
        chambered: dict[tuple[int, str], Element] = {}
        pieces: Known = {}
        fitted: dict[tuple[object, ...], Sequence[Item]] = {}
        rows: dict[Span, Sequence[Item]] = {}
        lines = [cells] * len(self.spans) if isinstance(cells, Line) else cells
        for (first, last), cell, (apertures, places, kept) in zip(
            self.spans, lines, self._fittings, strict=True
        ):
            shape = id(cell), repr(apertures)
            if shape not in with_apertures:
                with_apertures[shape] = _with_apertures(cell, apertures, chambered)
            key = (shape, *places, *map(id, kept))
            if key not in fitted:
                fitted[key] = [with_apertures[shape]] * count
                if kept:
                    placed = [(_new_place(e, place, gaps), e) for place, e in zip(places, kept, strict=True)]
                    placed.sort(key=lambda pair: pair[0])
                    row = with_thin_elements(with_apertures[shape].elements * count, placed, pieces)
                    name = f"{cell.name}_{len(fitted)}" if len(fitted) > 1 else cell.name
                    fitted[key] = [Line(name, row)]
            rows |= self._placed(first, last, fitted[key])
        return replaced(self.line, rows)

    def _placed(self, first: int, last: int, row: Sequence[Item]) -> dict[Span, Sequence[Item]]:
        """A row that runs across the start of the ring is cut in two there.

        A monitor or marker that ended the ring still does.
        """
        size = self.line.size
        if last <= size:
            return {(first, last): row}
        before_start = math.fsum(e.length for e in self.line.elements[first:])
        flat = cut_at(Line("flat", tuple(row)).elements, [before_start])
        index, latest = boundaries_at(boundaries(flat).tolist(), before_start)
        at_the_end = takewhile(lambda e: not e.length, reversed(self.line.elements[first:]))
        index = min(latest, index + sum(map(self.keeps, at_the_end)))
        return {(first, size): flat[:index], (0, last - size): flat[index:]}

    def side_effects(
        self, new: Line, before: LatticeOptics, after: LatticeOptics, periods: int
    ) -> tuple[Pair, float]:
        """The β beat and the largest shift on the floor [m], at the ends of the elements outside the ranges.

        `before` must be the optics of this cut host, so that it has β at those very points.
        """
        outside = np.ones(2 * self.line.size + 2, dtype=bool)
        for first, last in self.spans:
            outside[first + 1 : last] = False
            outside[: max(0, last - self.line.size)] = False
            outside[self.line.size] &= last <= self.line.size
        s = boundaries(self.line.elements)[outside[: self.line.size + 1]]
        beats = []
        for key in ("beta_x", "beta_y"):
            old, now = (
                np.interp(s, optics.curves.s, getattr(optics.curves, key)) for optics in (before, after)
            )
            beats.append(float(np.abs(now / old - 1).max()))
        around = (s + self.line.length * np.arange(periods)[:, None]).ravel()
        rows = self.line.elements * periods, new.elements * periods
        old_plan, new_plan = (np.interp(around, boundaries(row), floor_plan(row)) for row in rows)
        return (beats[0], beats[1]), float(np.abs(new_plan - old_plan).max())


def _new_place(e: Element, place: float, gaps: Sequence[Pair]) -> float:
    if not (gaps and e.kind in _NEED_A_GAP):
        return place
    return min((min(max(place, first), last) for first, last in gaps), key=lambda new: abs(new - place))


def _with_apertures(cell: Line, apertures: dict[str, Any], known: dict[tuple[int, str], Element]) -> Line:
    """The cell with these walls. `known` holds the elements made so far, which lines go on sharing."""

    def with_walls(e: Element) -> list[Element]:
        return [known.setdefault((id(e), repr(apertures)), replace(e, **apertures)) if e.length else e]

    return cell.rebuilt(with_walls) if apertures else cell


def thin_magnets_on_ends(old: Sequence[Element]) -> tuple[int, int]:
    """How many elements of no length that act on the beam a range begins and ends with."""
    s = boundaries(old).tolist()
    head = old[: boundaries_at(s, 0.0)[1]]
    tail = old[boundaries_at(s, s[-1])[0] :]
    return sum(not is_inert(e) for e in head), sum(not is_inert(e) for e in tail)


def cut_for_ranges(
    host: Line,
    stretches: Sequence[Stretch],
    keeps: Callable[[Element], bool],
    thin_on_ends: tuple[int, int] | None = None,
) -> CutHost:
    """The host, ready to have these stretches replaced.

    Each takes along so many thin magnets at its start and its end. With None it takes those that stand
    between it and the next stretch, if that follows at once.
    """
    ends = [position % host.length for stretch in stretches for position in stretch[:2]]
    line = cut_line(host, ends)
    row = line.elements * 2
    s = boundaries(row).tolist()
    spans: list[Span] = []
    for start, end, backwards in sorted(stretches):
        earliest, first = boundaries_at(s, start)
        last, latest = boundaries_at(s, end)
        earliest = max(earliest, spans[-1][1]) if spans else earliest
        latest = min(latest, spans[0][0] + line.size) if spans else latest
        if thin_on_ends is not None:
            head, tail = thin_on_ends[::-1] if backwards else thin_on_ends
            first = min(
                [i for i in range(earliest, first) if not is_inert(row[i])][::-1][:head], default=first
            )
            last = max([i + 1 for i in range(last, latest) if not is_inert(row[i])][:tail], default=last)
        elif spans and spans[-1][1] == earliest:
            first = earliest
        spans.append((first, last))
    return CutHost(line, spans, keeps)
