"""Families: the one way to choose elements, by name, MAD-X class or pattern, and to change them."""

import difflib
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import chain, pairwise, takewhile
from typing import Any, NamedTuple

from ..support.errors import InputError
from ..support.text import some_of
from .element import FIELDS_OF_KIND, Element
from .expressions import with_step
from .line import Line
from .magnets import is_magnet, is_thin_face, magnet_runs

_KIND_OF_ORDER = {1: "quadrupole", 2: "sextupole", 3: "octupole"}
_STRENGTH = re.compile(r"k([1-9]\d?)(s?)(l?)")
_NUMBERS = sorted(set(chain(*FIELDS_OF_KIND.values())) - {"kn", "ks", "matrix", "misalignment"})
_ATTRIBUTES = (
    f"The attributes are k1, k2 and so on, the skew k1s, the integrated k1l, and {', '.join(_NUMBERS)}."
)


class UnknownNameError(InputError, KeyError):
    """A lattice has no element of this name."""

    __str__ = Exception.__str__


def family_names(families: Sequence[str]) -> list[str]:
    """One string stands for its comma-separated names, not for its letters."""
    if isinstance(families, str):
        return [name.strip() for name in families.split(",") if name.strip()]
    return list(families)


def name_in_file(e: Element) -> str:
    """In lower case. A piece of a magnet has the name of the whole."""
    return (e.origin.as_read if e.origin and e.origin.as_read else e).name.lower()


def class_of(e: Element) -> str:
    """The MAD-X class that the element was derived from, in lower case; "" if there is none."""
    return (e.origin.family or "").lower() if e.origin else ""


def magnets_among(elements: Sequence[Element], order: int | None = None) -> list[Element]:
    """All magnets, or those that have a field of this order or are made for one."""
    if order is None:
        return [e for e in elements if is_magnet(e)]
    return [e for e in elements if e.kind == _KIND_OF_ORDER[order] or e.normal(order)]


def members(magnets: Sequence[Element], family: str) -> list[Element]:
    """Those of this name; or else of this class; or else those whose name or class fits this pattern."""
    family = family.lower()
    return (
        [e for e in magnets if family in (e.name.lower(), name_in_file(e))]
        or [e for e in magnets if class_of(e) == family]
        or [e for e in magnets if fnmatchcase(name_in_file(e), family) or fnmatchcase(class_of(e), family)]
    )


def family_of(
    elements: Sequence[Element], family: str, order: int | None = None, where: str = ""
) -> list[Element]:
    """The `members` among the magnets of this order. Without any, the error lists the families `where`."""
    magnets = magnets_among(elements, order)
    found = members(magnets, family)
    if not found:
        available = sorted({class_of(e) or name_in_file(e) for e in magnets})
        kind = _KIND_OF_ORDER[order] if order else "magnet"
        raise InputError(
            f"The ring has no {kind} family {family.lower()!r}{where}. "
            f"It has: {some_of(available, 30) or 'none'}. A pattern such as 'qf*' makes one family of "
            "several names."
        )
    return found


def named(elements: Sequence[Element], family: str) -> list[Element]:
    """The `members` of a family. Without any, the error suggests a name."""
    if found := members(elements, family):
        return found
    near = difflib.get_close_matches(family.lower(), sorted({e.name.lower() for e in elements}), 1)
    raise UnknownNameError(
        f"The lattice has no element {family!r}." + "".join(f" Did you mean {name!r}?" for name in near)
    )


def places_named(row: Sequence[Element], label: str) -> list[int]:
    """The indices of the family NAME, or of its n-th element for NAME#n."""
    numbered = re.fullmatch(r"(.+)#(\d{1,9})", label)
    name = numbered[1] if numbered else label
    chosen = set(map(id, named(row, name)))
    places = [index for index, e in enumerate(row) if id(e) in chosen]
    if not numbered:
        return places
    occurrence = int(numbered[2])
    if not 1 <= occurrence <= len(places):
        raise InputError(f"{label!r}: the lattice has {name!r} {len(places)} times, counted from 1.")
    return [places[occurrence - 1]]


def _common_start(names: Sequence[str]) -> str:
    columns = zip(*(name.lower() for name in names), strict=False)
    return "".join(letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, columns))


def selector_of(group: Sequence[Element], magnets: Sequence[Element]) -> str:
    """The name, class or pattern that gives just these magnets."""
    names = list(dict.fromkeys(e.name for e in group))
    if len(names) == 1:
        return names[0]
    alike = [e for e in magnets if e.kind == group[0].kind]
    head = _common_start(names)
    tail = _common_start([name[len(head) :][::-1] for name in names])[::-1]
    selectors = filter(None, (class_of(group[0]), f"{head}*{tail}"))
    return next((each for each in selectors if members(alike, each) == list(group)), some_of(names, 2))


class Family(tuple[Element, ...]):
    """The elements that a name selects, as the beam meets them. What they share is an attribute, as `k1`."""

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") or not (attribute in vars(self[0]) or _STRENGTH.fullmatch(attribute)):
            raise AttributeError(f"A family has no {attribute!r}. {_ATTRIBUTES}")
        values = list(dict.fromkeys(value_of(e, attribute) for e in self))
        if len(values) > 1:
            raise InputError(
                f"These {len(self)} elements differ in {attribute}: {some_of(list(map(repr, values)))}. "
                "Index the family to get one of them."
            )
        return values[0]


class Knob(NamedTuple):
    """One attribute of the elements of a family. Equal elements are one magnet."""

    name: str
    attribute: str
    magnets: list[Element]

    @property
    def order(self) -> int:
        """n, of a knob on Kn."""
        return int(self.attribute[1:])

    @property
    def value(self) -> float:
        """Where the magnets differ, that of the strongest."""
        return float(max((value_of(e, self.attribute) for e in self.magnets), key=abs))


def value_of(e: Element, attribute: str) -> Any:
    """A field of the element, or a strength such as k1, the skew k2s or the integrated k3l."""
    if not (strength := _STRENGTH.fullmatch(attribute)):
        return getattr(e, attribute)
    order, is_skew, is_integrated = strength.groups()
    return (e.skew if is_skew else e.normal)(int(order)) * ((is_integrated and e.length) or 1.0)


def with_value(e: Element, attribute: str, value: float) -> Element:
    """The element with a new `value_of` this attribute. A formula for it gets a step."""
    strength = _STRENGTH.fullmatch(attribute)
    if strength and strength[3]:
        attribute, value = attribute[:-1], value / (e.length or 1.0)
    changes: dict[str, Any] = {attribute: value}
    if (formula := dict(e.formulas).get(attribute)) is not None:
        changes[attribute] = value = with_step(formula, value)
    if strength:
        order, field = int(strength[1]), "ks" if strength[2] else "kn"
        values = [*getattr(e, field), *[0.0] * (order + 1 - len(getattr(e, field)))]
        values[order] = value
        changes = {field: tuple(values)}
    return replace(e, **changes)


def knob_named(elements: Sequence[Element], label: str) -> Knob:
    """From FAMILY.ATTRIBUTE, such as "qf.k1". Elements whose kind cannot hold it are passed over."""
    name, _, attribute = str(label).lower().rpartition(".")
    attribute = {"l": "length"}.get(attribute, attribute)
    strength = _STRENGTH.fullmatch(attribute)
    if not (name and (strength or attribute in _NUMBERS)):
        raise InputError(f"{label!r} is no variable, and no FAMILY.ATTRIBUTE such as 'qf.k1'. {_ATTRIBUTES}")
    family = named(elements, name)
    able = [e for e in family if ("kn" if strength else attribute) in FIELDS_OF_KIND[e.kind]]
    if not able:
        raise InputError(f"{label!r}: {family[0].name!r} is a {family[0].kind}, which has no {attribute}.")
    return Knob(name, attribute, able)


def with_knobs(line: Line, knobs: Sequence[Knob], numbers: Iterable[float], added: bool = True) -> Line:
    """The line with a number added to each knob, or else with the knobs set to the numbers."""
    changes: dict[Element, list[tuple[str, float]]] = {}
    for knob, number in zip(knobs, map(float, numbers), strict=True):
        for e in set(knob.magnets) if number or not added else ():
            changes.setdefault(e, []).append((knob.attribute, number))
    names = {e.name for e in changes}

    def changed(e: Element) -> list[Element]:
        for attribute, number in changes.get(e, ()) if e.name in names else ():
            e = with_value(e, attribute, number + added * value_of(e, attribute))
        return [e]

    return line.rebuilt(changed)


def _families_of_order(row: Sequence[Element], magnets: Sequence[Element], order: int) -> list[list[Element]]:
    from scipy.cluster.hierarchy import DisjointSet

    uses = Counter(map(name_in_file, row))

    def strength(e: Element) -> Hashable:
        return bool(e.length), f"{e.normal(order):.6e}"

    def label(e: Element) -> str:
        return name_in_file(e) if uses[name_in_file(e)] > 2 else class_of(e)

    keys = {e: (label(e), strength(e)) for e in magnets}
    supplies = DisjointSet(keys.values())
    for run in magnet_runs(row)[0]:
        parts = [row[index] for index in run if row[index] in keys]
        for first, second in pairwise(parts):
            if strength(first) == strength(second):
                supplies.merge(keys[first], keys[second])
    groups: dict[Hashable, list[Element]] = {}
    for e, key in keys.items():
        groups.setdefault(supplies[key], []).append(e)
    return list(groups.values())


def own_families(row: Sequence[Element], orders: Sequence[int] = (2, 3)) -> list[Knob]:
    """A row's straight magnets of these orders, grouped by equal strengths and a shared name or class.

    Equal parts of one magnet are always in one family, whatever their names.
    """
    straight = [e for e in dict.fromkeys(row) if not e.angle and not is_thin_face(e)]
    found = []
    for order in orders:
        magnets = magnets_among(straight, order)
        groups = _families_of_order(row, magnets, order)
        found += [Knob(selector_of(group, magnets), f"k{order}", group) for group in groups]
    return found


def named_families(elements: Sequence[Element], names: Sequence[str]) -> list[Knob]:
    """A knob on K2 or on K3, or both, for each name, MAD-X class or pattern."""
    distinct = list(dict.fromkeys(elements))
    found = []
    for name in family_names(names):
        magnets = family_of(distinct, name)
        knobs = [Knob(name.lower(), f"k{order}", magnets_among(magnets, order)) for order in (2, 3)]
        if not any(knob.magnets for knob in knobs):
            raise InputError(
                f"The family {name!r} has no sextupoles and no octupoles. `inspect` lists the families."
            )
        found += [knob for knob in knobs if knob.magnets]
    return found
