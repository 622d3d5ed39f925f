"""Lines for elegant, which drops the faces between two bends of one name, even across markers."""

import cmath
import math
from dataclasses import replace
from itertools import compress, pairwise

from mathieu_bridge.codes.elegant.conventions import (
    CODE,
    FLOOR_KEYS,
    SECTOR_BENDS,
    LteElement,
    Placed,
    placed_of,
    settings_of,
)
from mathieu_bridge.lattice.element import Element, Origin, WallPlace, kept_origin, with_origin
from mathieu_bridge.lattice.expressions import Expression
from mathieu_bridge.lattice.formulas import traced
from mathieu_bridge.lattice.line import Item, Line
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.physics.constants import rigidity

from .target import as_read, changed_orders, expand_for_sequences
from .variables import keeps_its_variables

BACKWARDS = Origin(CODE, None)
"""Marks a line that stands for its one element with a minus before it."""
_IN_TESLA = frozenset({"B", "BTIPL", "B_MAX", "BX_MAX", "BY_MAX", "K"})
"""A wiggler's K is in proportion to its field too."""
_SEPARATOR = Element("between_bends", "drift")


def _placed(e: Element) -> Placed | None:
    """The origin of an element that is written as its file defined it; else None."""
    return placed_of(e) if kept_origin(e, CODE) else None


def _is_passed_over(e: Element) -> bool:
    placed = _placed(e)
    if placed:
        return placed.definition.type in ("MARK", "WATCH", "LSCDRIFT") and not e.length
    return e.kind == "marker" and not (e.aperture or e.rectangle)


def _retuned(e: Element, placed: Placed, lattice: Lattice) -> LteElement:
    """The definition, with what has changed since in the element and in the ring's length and energy."""

    parameters = dict(placed.definition.parameters)
    if not keeps_its_variables(e):
        parameters = {key: each if isinstance(each, str) else float(each) for key, each in parameters.items()}
    steps = changed_orders(e)
    for order, (key, per_unit) in placed.strengths.items():
        if isinstance(strength := traced(e).normal(order), Expression):
            parameters[key] = strength / per_unit
        elif order in steps:
            parameters[key] = float(parameters.get(key, 0.0)) + steps[order] / per_unit
    if e.phase != as_read(e).phase:
        parameters["PHASE"] = math.degrees(e.phase)
    then = settings_of(lattice)
    if then and e.kind == "cavity" and not math.isclose(then.length, lattice.length, rel_tol=1e-12):
        parameters["FREQ"] = float(parameters.get("FREQ", 500e6)) * then.length / lattice.length
    if then and then.energy != lattice.energy:
        for key in parameters.keys() & _IN_TESLA:
            parameters[key] = float(parameters[key]) * rigidity(lattice.energy) / rigidity(then.energy)
    return LteElement(e.name, placed.definition.type, parameters)


def _with_square_faces(bend: LteElement, placed: Placed) -> LteElement:
    """The bend with a plain face on each side where its twin stood."""
    parameters = dict(bend.parameters)
    for side in compress("21" if placed.backwards else "12", placed.joined):
        parameters[f"E{side}"] = -float(parameters["ANGLE"]) / 2 if bend.type == "RBEN" else 0.0
        parameters.pop(f"H{side}", None)
        if parameters.get("HGAP"):  # only a CSBEND has a fringe integral for each face
            parameters[f"FINT{side}" if bend.type == "CSBEND" else f"EDGE{side}_EFFECTS"] = 0.0
    return bend._replace(parameters=parameters)


class _Written:
    """What stands in the file for each element. All uses of one definition share one object."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._distinct: dict[object, Element] = {}
        self._made: dict[int, Element] = {}
        self._backwards: dict[int, Line] = {}
        self._alone: set[int] = set()
        self._row = [e for e in lattice.line.elements if not _is_passed_over(e)]
        while lost := self._without_twin() - self._alone:
            self._alone |= lost
            self._made.clear()

    def _without_twin(self) -> set[int]:
        """The bends that had their twin beside them in the file, and somewhere no longer have."""
        lost = set()
        for first, second in pairwise([None, *self._row, None]):
            for e, side in ((first, 1), (second, 0)):
                placed = e and _placed(e)
                if placed and placed.joined[side] and not self.are_twins(first, second):
                    lost.add(id(e))
        return lost

    def element(self, e: Element) -> Element:
        if id(e) not in self._made:
            placed = _placed(e)
            self._made[id(e)] = e if placed is None else self._stand_in(e, placed)
        return self._made[id(e)]

    def _stand_in(self, e: Element, placed: Placed) -> Element:
        definition = _retuned(e, placed, self._lattice)
        if id(e) in self._alone:
            definition = _with_square_faces(definition, placed)
        key = (id(placed.definition), e.name, *definition.parameters.items())
        made = with_origin(Element(e.name, "drift", e.length), CODE, Placed(definition, {}))
        return self._distinct.setdefault(key, made)

    def item(self, e: Element) -> Item:
        made = self.element(e)
        placed = _placed(e)
        if placed is None or not placed.backwards:
            return made
        return self._backwards.setdefault(id(made), Line(f"{made.name}_backwards", (made,), origin=BACKWARDS))

    def are_twins(self, first: Element | None, second: Element | None) -> bool:
        if first is None or second is None:
            return False
        placed = _placed(first)
        if placed is None:
            return first.kind == "bend" and first == second and _placed(second) is None
        return placed.definition.type in SECTOR_BENDS and self.element(first) is self.element(second)

    def would_lose_faces(self, first: Element | None, second: Element | None) -> bool:
        """Whether these are one bend twice, with faces that act. Square, hard faces cancel each other."""
        if first is None or second is None or not self.are_twins(first, second):
            return False
        return any((first.e2, second.e1, first.gap * first.fint2, second.gap * second.fint1))


def _with_upright_walls(e: Element) -> list[Element]:
    """elegant cannot roll a collimator, so the beam is rolled before it, and back behind it."""
    place = e.wall_place
    if place is None or not place.roll:
        return [e]
    centre = complex(place.dx, place.dy) * cmath.exp(-1j * place.roll)
    return [
        Element(f"{e.name}_roll", "rotation", tilt=place.roll),
        replace(e, wall_place=WallPlace(centre.real, centre.imag)),
        Element(f"{e.name}_back", "rotation", tilt=-place.roll),
    ]


def _start_on_floor(lattice: Lattice) -> list[Element]:
    """A FLOOR for a lattice that has a place on the floor. One from an elegant file holds its own."""
    if lattice.floor is None or settings_of(lattice):
        return []
    definition = LteElement("start_on_floor", "FLOOR", dict(zip(FLOOR_KEYS, lattice.floor, strict=True)))
    return [with_origin(Element(definition.name, "marker"), CODE, Placed(definition, {}))]


def arrange(lattice: Lattice) -> Lattice:
    """Give each element of an elegant file its definition back, and part the twins that must keep faces.

    A drift of no length does that. A new lattice that begins and ends with the same bend gets one at its end,
    so that it can be repeated.
    """
    lattice = expand_for_sequences(replace(lattice, line=lattice.line.rebuilt(_with_upright_walls)))
    written = _Written(lattice)
    new: dict[int, Item] = {}
    ends: dict[int, tuple[Element, Element]] = {}  # the first and last element that is no marker
    for old in lattice.line.definitions():
        if isinstance(old, Element):
            new[id(old)] = written.item(old)
            if not _is_passed_over(old):
                ends[id(old)] = old, old
            continue
        items: list[Item] = []
        first = last = None
        for item in old.items:
            if id(item) in ends:
                entrance, exit_ = ends[id(item)]
                if written.would_lose_faces(last, entrance):
                    items.append(_SEPARATOR)
                first = first or entrance
                last = exit_
            items.append(new[id(item)])
        if old is lattice.line and settings_of(lattice) is None and written.would_lose_faces(last, first):
            items.append(_SEPARATOR)
        if first and last:
            ends[id(old)] = first, last
        new[id(old)] = line = Line(old.name, tuple(items))
    return replace(lattice, line=Line(line.name, (*_start_on_floor(lattice), *line.items)))
