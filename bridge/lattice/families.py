"""The one way to choose magnets: by name, by MAD-X class, or by a pattern."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import pairwise, takewhile
from typing import NamedTuple

from ..support.errors import InputError
from ..support.text import some_of
from .element import Element
from .magnets import is_magnet, is_thin_face, magnet_runs
from .model import Lattice

_KIND_OF_ORDER = {1: "quadrupole", 2: "sextupole", 3: "octupole"}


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


class Family(NamedTuple):
    name: str
    order: int
    """n, for a knob on Kn."""
    magnets: list[Element]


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


def own_families(row: Sequence[Element], orders: Sequence[int] = (2, 3)) -> list[Family]:
    """A row's straight magnets of these orders, grouped by equal strengths and a shared name or class.

    Equal parts of one magnet are always in one family, whatever their names.
    """
    straight = [e for e in dict.fromkeys(row) if not e.angle and not is_thin_face(e)]
    found = []
    for order in orders:
        magnets = magnets_among(straight, order)
        groups = _families_of_order(row, magnets, order)
        found += [Family(selector_of(group, magnets), order, group) for group in groups]
    return found


def named_families(elements: Sequence[Element], names: Sequence[str]) -> list[Family]:
    """A knob on K2 or on K3, or both, for each name, MAD-X class or pattern."""
    distinct = list(dict.fromkeys(elements))
    found = []
    for name in family_names(names):
        magnets = family_of(distinct, name)
        knobs = [Family(name.lower(), order, magnets_among(magnets, order)) for order in (2, 3)]
        if not any(knob.magnets for knob in knobs):
            raise InputError(
                f"The family {name!r} has no sextupoles and no octupoles. `inspect` lists the families."
            )
        found += [knob for knob in knobs if knob.magnets]
    return found


def distinct_elements(lattice: Lattice) -> list[Element]:
    return [e for e in lattice.line.definitions() if isinstance(e, Element)]


def with_added_strength(e: Element, order: int, step: float) -> Element:
    """With a step added to `kn[order]`."""
    kn = [float(e.normal(n)) for n in range(max(len(e.kn), order + 1))]
    kn[order] += step
    return replace(e, kn=tuple(kn))


def with_added_strengths(lattice: Lattice, steps: Mapping[int, float], order: int) -> Lattice:
    """The same for a lattice. `steps` is by the identity of each element."""
    line = lattice.line.rebuilt(
        lambda e: [with_added_strength(e, order, steps[id(e)]) if id(e) in steps else e]
    )
    return replace(lattice, line=line)
