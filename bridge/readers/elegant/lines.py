"""elegant's beamlines as neutral lines."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ...engines.elegant import CODE, SECTOR_BENDS, Definition
from ...lattice.element import Origin, with_origin
from ...lattice.losses import Dropped
from ...lattice.model import Item, Line, check_size
from ...physics.constants import SPEED_OF_LIGHT, lorentz_beta
from ...support import bounds
from ...support.errors import InputError
from . import elements
from .parameters import NoNumberError
from .source import Entry, Source

_OF_ONE_END = re.compile(r"(E|H|FINT|EDGE|FRINGE)([12])(\w*)")


class _Extent(NamedTuple):
    """An element or a line once expanded. `ends` are the keys of its outer elements, markers aside."""

    size: int
    length: float
    depth: int
    ends: tuple[str, ...]


class _Use(NamedTuple):
    """An element or a line in one place. A side is joined if the same bend stands on both sides of it."""

    key: str
    reverse: bool
    joined_before: bool
    joined_after: bool


class Builder:
    """Builds a beamline. As in elegant, neighbouring bends of one name have no faces between them."""

    def __init__(self, source: Source, energy: float) -> None:
        """`energy` is the total energy [eV]."""
        self.source = source
        self.energy = energy
        self.dropped: list[Dropped] = []
        self.used: dict[str, Definition] = {}
        """The elements that the beamline holds."""
        self._extents: dict[str, _Extent] = {}
        self._built: dict[_Use, Item] = {}
        self._distinct: dict[object, Item] = {}
        self._bends: set[str] = set()
        self._revolution = 0.0

    def beamline(self, key: str) -> Line:
        try:
            length = self._extent(key, ()).length
            if not length > 0:
                raise InputError(f"the line {self.source.lines[key].name!r} has no length.")
            self._revolution = lorentz_beta(self.energy) * SPEED_OF_LIGHT / length
            return self._line(_Use(key, False, False, False))  # elegant joins no bends across the ends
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
            self._extents[key] = _Extent(1, elements.length_of(found), 0, ends)
            self.used[key] = found
            if found.type in SECTOR_BENDS:
                self._bends.add(key)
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
        too_deep = InputError(f"lines nest deeper than {bounds.NESTING}.")
        if len(inside) >= bounds.NESTING:
            raise too_deep
        size = 0
        length = 0.0
        depth = 0
        keys: list[str] = []
        line.entries[:] = [entry._replace(key=self.source.known_as(entry.key)) for entry in line.entries]
        for entry in line.entries:
            inner = self._extent(entry.key, (*inside, key))
            size += entry.copies * max(1, inner.size)
            check_size(size, f"the line {line.name!r}")
            length += entry.copies * inner.length
            depth = max(depth, inner.depth)
            if entry.copies:
                keys += self._ends(entry)
        if depth >= bounds.NESTING:
            raise too_deep
        return _Extent(size, length, depth + 1, (*keys[:1], *keys[-1:]))

    def _ends(self, entry: Entry) -> tuple[str, ...]:
        ends = self._extents[entry.key].ends
        return ends[::-1] if entry.reverse else ends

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
        row: list[Entry] = []
        for entry in line.entries:
            row += [entry._replace(reverse=entry.reverse != use.reverse)] * entry.copies
        if use.reverse:
            row.reverse()
        solid = [index for index, entry in enumerate(row) if self._ends(entry)]
        joints = [use.joined_before]
        for first, second in pairwise(solid):
            key = self._ends(row[first])[-1]
            joints.append(key in self._bends and key == self._ends(row[second])[0])
        joints.append(use.joined_after)
        sides = dict(zip(solid, pairwise(joints), strict=False))
        items = []
        for index, entry in enumerate(row):
            items.append(self._item(_Use(entry.key, entry.reverse, *sides.get(index, (False, False)))))
        return Line(line.name, tuple(items))

    def _element(self, use: _Use) -> Item:
        found = self.source.elements[use.key]
        (made, findings), placed = elements.element(found, self.energy, self._revolution)
        self.dropped += [Dropped(found.name, *finding) for finding in findings]
        placed = placed._replace(backwards=use.reverse)
        if isinstance(made, Line):
            row = [e.reversed() for e in made.elements[::-1]] if use.reverse else made.elements
            return Line(made.name, tuple(row), origin=Origin(CODE, placed))
        if use.reverse:
            made = made.reversed()
        if use.joined_before and (made.e1 or made.fint1):
            made = replace(made, e1=0.0, fint1=0.0)
            placed = placed._replace(joined=(True, False))
        if use.joined_after and (made.e2 or made.fint2):
            made = replace(made, e2=0.0, fint2=0.0)
            placed = placed._replace(joined=(placed.joined[0], True))
        return self._distinct.setdefault(
            (use.key, use.reverse, placed.joined), with_origin(made, CODE, placed)
        )


def _has_a_direction(found: Definition) -> bool:
    """Whether elegant treats the two ends of the element differently."""
    if found.type in ("TAPERAPC", "TAPERAPE", "TAPERAPR", "BEDGE", "LGBEND", "NIBEND", "KSBEND"):
        return True
    for key, value in found.parameters.items():
        if side := _OF_ONE_END.fullmatch(key):
            other_end = f"{side[1]}{3 - int(side[2])}{side[3]}"
            if side[1] == "FRINGE" or found.parameters.get(other_end) != value:
                return True
    return False
