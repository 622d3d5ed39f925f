"""Names that are legal and unique in a target format."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from mathieu_bridge.lattice.element import Element, kept_origin
from mathieu_bridge.lattice.expressions import spelling
from mathieu_bridge.lattice.line import Item, Line
from mathieu_bridge.lattice.model import Lattice

from .target import NameRule


def _legal(name: str, rule: NameRule) -> str:
    name = re.sub(rule.illegal, "_", name)
    if not name[:1].isalpha() or rule.reserved(name):
        name = f"x{name}"
    if len(name) > rule.longest:  # both ends of a name tend to matter
        tail = min(rule.longest // 2, len(name.rpartition("_")[2]) + 1)
        name = name[: rule.longest - tail] + name[-tail:]
    return name


def _distinct(line: Line, code: str) -> tuple[list[Item], dict[int, Item]]:
    """One object for each distinct definition, and that object for each id."""
    first: dict[object, Item] = {}
    same: dict[int, Item] = {}
    for item in line.definitions():
        key: tuple[object, ...]
        if isinstance(item, Line):
            key = (item.name, *(id(same[id(part)]) for part in item.items))
        else:  # equal elements may differ in attributes that only their own code gets back
            key = (item, kept_origin(item, code), frozenset((name, spelling(f)) for name, f in item.formulas))
        same[id(item)] = first.setdefault(key, item)
    return list(first.values()), same


def _choose(items: list[Item], rule: NameRule, code: str) -> dict[int, str]:
    """The whole lattice has first choice, then the names that are legal as they stand."""
    legal = {id(item): _legal(item.name, rule) for item in items}
    if legal[id(items[-1])].lower() in rule.reserved_for_lattice:
        legal[id(items[-1])] = f"x{legal[id(items[-1])]}"
    if rule.spares_origins:
        legal |= {id(e): e.name for e in items if isinstance(e, Element) and kept_origin(e, code)}
    if not rule.unique:
        return legal
    names: dict[int, str] = {}
    taken: set[str] = set()
    for item in (items[-1], *items[:-1]):
        name = legal[id(item)]
        if (name == item.name or item is items[-1]) and name.lower() not in taken:
            names[id(item)] = name
            taken.add(name.lower())
    tried: dict[str, int] = {}
    for item in items:
        name = base = legal[id(item)]
        while id(item) not in names:
            if name.lower() not in taken and not rule.reserved(name):
                names[id(item)] = name
                taken.add(name.lower())
            else:
                count = tried[base.lower()] = tried.get(base.lower(), 1) + 1
                name = _legal(f"{base[: rule.longest - len(str(count)) - 1]}_{count}", rule)
    return names


def rename(lattice: Lattice, rule: NameRule, code: str) -> tuple[Lattice, tuple[tuple[str, str], ...]]:
    """The lattice with equal definitions merged and legal names, and each (old, new) name."""
    items, same = _distinct(lattice.line, code)
    names = _choose(items, rule, code)
    new: dict[int, Item] = {}
    for item in items:
        name = names[id(item)]
        if isinstance(item, Line):
            new[id(item)] = line = Line(
                name, tuple(new[id(same[id(part)])] for part in item.items), origin=item.origin
            )
        else:
            new[id(item)] = item if name == item.name else replace(item, name=name)
    changed = ((item.name, names[id(item)]) for item in items if item.name != names[id(item)])
    return replace(lattice, line=line), tuple(dict.fromkeys(changed))


def legal_names(names: Sequence[str], rule: NameRule) -> list[str]:
    """For variables: each name legal, and unlike the others in any case."""
    if all(name == _legal(name, rule) for name in names) and len(set(map(str.lower, names))) == len(names):
        return list(names)
    stand_ins: list[Item] = [Line(name, ()) for name in (*names, "x" * 300)]
    chosen = _choose(stand_ins, rule, "")
    return [chosen[id(item)] for item in stand_ins[:-1]]


def with_numbered_devices(lattice: Lattice) -> Lattice:
    """The whole ring, with a number for each monitor and corrector of ours that stands in several places.

    The rows between them stay shared lines.
    """
    counts = Counter(
        id(e) for e in lattice.line.elements if e.kind in ("monitor", "corrector") and not e.origin
    )
    totals = {key: count * lattice.periods for key, count in counts.items() if count * lattice.periods > 1}
    if not totals or lattice.origin:
        return lattice
    numbers: Counter[str] = Counter()
    rows: dict[int, list[Item]] = {}

    def has_devices(item: Item) -> bool:
        return any(id(e) in totals for e in (item.distinct if isinstance(item, Line) else [item]))

    def parts(item: Item) -> Iterator[Item]:
        if not has_devices(item):
            yield item
        elif isinstance(item, Element):
            numbers[item.name] += 1
            yield replace(item, name=f"{item.name}{numbers[item.name]:0{len(str(max(totals.values())))}}")
        else:
            if id(item) not in rows:
                rows[id(item)] = []
                for number, (is_device, group) in enumerate(groupby(item.items, has_devices)):
                    row = tuple(group)
                    shared = Line(f"{item.name}_{number // 2 + 1}", row)
                    rows[id(item)] += row if is_device or len(row) < 3 or item is ring.line else [shared]
            for part in rows[id(item)]:
                yield from parts(part)

    ring = lattice.whole()
    return replace(ring, line=Line(ring.name, tuple(parts(ring.line))))
