"""elegant's beamlines as neutral lines."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ...lattice.element import Element, Origin, WallPlace, with_origin
from ...lattice.expressions import spelling
from ...lattice.formulas import traced
from ...lattice.line import Item, Line, check_size
from ...lattice.losses import Dropped
from ...lattice.model import Lattice
from ...lattice.walls import apertures_of, is_moved
from ...physics.constants import SPEED_OF_LIGHT, lorentz_beta
from ...support.errors import InputError
from ..line_size import LineItem, check_depth
from . import elements
from .bends import arc_length
from .conventions import CODE, SECTOR_BENDS, LteElement, placed_of
from .parameters import NoNumberError, Parameters
from .source import LteFile

_OF_ONE_END = re.compile(r"(E|H|FINT|EDGE|FRINGE)([12])(\w*)")


class LteRing(NamedTuple):
    lattice: Lattice
    beamline: str
    """elegant's own name for the line."""
    elements: dict[str, LteElement]
    """The line's elements, under elegant's own names."""
    surprises: list[str]
    last_maxamp: str
    """elegant's own name for the line's last MAXAMP, or nothing."""


class _Extent(NamedTuple):
    """An element or a line once expanded. `ends` are the keys of its outer elements, markers aside."""

    size: int
    length: float
    depth: int
    ends: tuple[str, ...]
    maxamps: tuple[str, ...]
    """The keys of its first and its last MAXAMP, if it has any."""


class _Use(NamedTuple):
    """An element or a line in one place. A side is joined if the same bend stands on both sides of it."""

    key: str
    reverse: bool = False
    joined_before: bool = False
    joined_after: bool = False
    maxamp: str = ""
    """The key of the MAXAMP that is in force at its entrance, or nothing."""


class BeamlineBuilder:
    """Builds a beamline. As in elegant, neighbouring bends of one name have no faces between them."""

    def __init__(self, source: LteFile, energy: float) -> None:
        """`energy` is the total energy [eV]."""
        self.source = source
        self.energy = energy
        self.dropped: list[Dropped] = []
        self.used: dict[str, LteElement] = {}
        """The elements that the beamline holds."""
        self.last_maxamp = ""
        self._extents: dict[str, _Extent] = {}
        self._built: dict[_Use, Item] = {}
        self._distinct: dict[object, Item] = {}

        self._revolution = 0.0

    def beamline(self, key: str) -> Line:
        try:
            ring = self._extent(key, ())
            if not ring.length > 0:
                raise InputError(f"the line {self.source.lines[key].name!r} has no length.")
            self._revolution = lorentz_beta(self.energy) * SPEED_OF_LIGHT / ring.length
            self.last_maxamp = ring.maxamps[-1] if ring.maxamps else ""
            # elegant joins no bends across the ends, but the last MAXAMP lasts into the next turn.
            return self._line(_Use(key, maxamp=self.last_maxamp))
        except NoNumberError as error:
            message, value = error.args
            why = self.source.why_text.get(value)
            raise InputError(f"{self.source.path}: {message}{f': {why}' if why else ''}.") from None
        except ArithmeticError:
            raise InputError(f"{self.source.path}: a parameter is far too large or too small.") from None
        except InputError as error:
            raise InputError(f"{self.source.path}: {error}") from None

    def _extent(self, key: str, inside: tuple[str, ...]) -> _Extent:
        """Check an item without expanding it. `inside` are the lines that enclose it."""
        if key in self._extents:
            return self._extents[key]
        if key in self.source.elements:
            found = self.source.elements[key]
            ends = () if elements.is_passed_over(found) else (key, key)
            maxamps = (key, key) if found.type == "MAXAMP" else ()
            self._extents[key] = _Extent(1, arc_length(Parameters(found)), 0, ends, maxamps)
            self.used[key] = found

        elif key in self.source.lines:
            self._extents[key] = self._extent_of_line(key, inside)
        else:
            outer = self.source.lines[inside[-1]].name
            raise InputError(f"the line {outer!r} names {key[:40]!r}, which is not defined.")
        return self._extents[key]

    def _extent_of_line(self, key: str, inside: tuple[str, ...]) -> _Extent:
        line = self.source.lines[key]
        if key in inside:
            raise InputError(f"the line {line.name!r} contains itself.")
        check_depth(len(inside), "lines")
        size = 0
        length = 0.0
        depth = 0
        keys: list[str] = []
        maxamps: list[str] = []
        line.entries[:] = [entry._replace(key=self.source.known_as(entry.key)) for entry in line.entries]
        for entry in line.entries:
            inner = self._extent(entry.key, (*inside, key))
            size += entry.copies * max(1, inner.size)
            check_size(size, f"the line {line.name!r}")
            length += entry.copies * inner.length
            depth = max(depth, inner.depth)
            if entry.copies:
                keys += self._met(entry).ends
                maxamps += self._met(entry).maxamps
        check_depth(depth, "lines")
        return _Extent(size, length, depth + 1, (*keys[:1], *keys[-1:]), (*maxamps[:1], *maxamps[-1:]))

    def _met(self, entry: LineItem) -> _Extent:
        """An item's extent in the direction in which its line meets it."""
        own = self._extents[entry.key]
        return own._replace(ends=own.ends[::-1], maxamps=own.maxamps[::-1]) if entry.reverse else own

    def _item(self, use: _Use) -> Item:
        """Uses that come to the same thing share one object."""
        if use not in self._built:
            if use.key in self.source.lines:
                line = self._line(use)
                self._built[use] = self._distinct.setdefault((use.key, *map(id, line.items)), line)
            elif use.reverse and not _has_a_direction(self.source.elements[use.key]):
                self._built[use] = self._item(use._replace(reverse=False))
            else:
                self._built[use] = self._element(use)
        return self._built[use]

    def _line(self, use: _Use) -> Line:
        line = self.source.lines[use.key]
        row: list[LineItem] = []
        for entry in line.entries[:: -1 if use.reverse else 1]:
            row += [entry._replace(reverse=entry.reverse != use.reverse)] * entry.copies
        solid = [index for index, entry in enumerate(row) if self._met(entry).ends]
        joints = [use.joined_before]
        for first, second in pairwise(solid):
            key = self._met(row[first]).ends[-1]
            joints.append(self.used[key].type in SECTOR_BENDS and key == self._met(row[second]).ends[0])
        joints.append(use.joined_after)
        sides = dict(zip(solid, pairwise(joints), strict=False))
        items = []
        maxamp = use.maxamp
        for index, entry in enumerate(row):
            before, after = sides.get(index, (False, False))
            items.append(self._item(_Use(entry.key, entry.reverse, before, after, maxamp)))
            maxamp = (maxamp, *self._met(entry).maxamps)[-1]
        return Line(line.name, _with_rolled_walls(items))

    def _element(self, use: _Use) -> Item:
        found = self.source.elements[use.key]
        (made, findings), placed = elements.element(found, self.energy, self._revolution)
        self.dropped += [Dropped(found.name, *finding) for finding in findings]
        placed = placed._replace(backwards=use.reverse)
        row = made.elements if isinstance(made, Line) else (made,)
        if use.maxamp and made.length:
            maxamp = self._item(_Use(use.maxamp))
            assert isinstance(maxamp, Element)
            row = tuple(within(e, maxamp) for e in row)
            if found.type == "CCBEND" and maxamp.has_walls:
                text = "a MAXAMP follows the orbit through a CCBEND, and not its straight axis"
                self.dropped.append(Dropped(found.name, text, "aperture"))
        if use.reverse:
            row = tuple(e.reversed() for e in row[::-1])
        if isinstance(made, Line):
            return Line(made.name, row, origin=Origin(CODE, placed))
        (made,) = row
        if use.joined_before and (traced(made).e1 or made.fint1):
            made = replace(traced(made), e1=0.0, fint1=0.0)
            placed = placed._replace(joined=(True, False))
        if use.joined_after and (traced(made).e2 or made.fint2):
            made = replace(traced(made), e2=0.0, fint2=0.0)
            placed = placed._replace(joined=(placed.joined[0], True))
        key = (use.key, use.reverse, placed.joined, made)
        return self._distinct.setdefault(key, with_origin(made, CODE, placed))


def _has_a_direction(found: LteElement) -> bool:
    """Whether elegant treats the two ends of the element differently."""
    if found.type in ("TAPERAPC", "TAPERAPE", "TAPERAPR", "BEDGE", "LGBEND", "NIBEND", "KSBEND"):
        return True
    for key, value in found.parameters.items():
        if side := _OF_ONE_END.fullmatch(key):
            other_end = f"{side[1]}{3 - int(side[2])}{side[3]}"
            if side[1] == "FRINGE" or spelling(found.parameters.get(other_end)) != spelling(value):
                return True
    return False


def _with_rolled_walls(items: list[Item]) -> tuple[Item, ...]:
    """A thin collimator between two ROTATEs that undo each other becomes one rolled wall."""
    row: list[Item] = []
    for item in items:
        row.append(item)
        match row[-3:]:
            case [Element(kind="rotation") as roll, Element(kind="marker") as wall, Element() as back]:
                if back.kind == "rotation" and roll.tilt == -back.tilt and _is_plain_collimator(wall):
                    turned = replace(wall, tilt=roll.tilt)
                    row[-3:] = [Element(wall.name, "marker", **apertures_of(turned))]
    return tuple(row)


def _is_plain_collimator(e: Element) -> bool:
    placed = placed_of(e)
    if placed is None or placed.definition.type not in ("ECOL", "RCOL"):
        return False
    return placed.definition.parameters.keys() <= {"X_MAX", "Y_MAX", "DX", "DY"}


def within(e: Element, maxamp: Element) -> Element:
    """The element with the walls of the MAXAMP that is in force there, unless it has its own or no length."""
    if e.has_walls or not e.length:
        return e
    place = WallPlace(fixed=is_moved(e))
    return replace(e, aperture=maxamp.aperture, rectangle=maxamp.rectangle, wall_place=place)
