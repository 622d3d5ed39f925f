"""A ring as a designer needs to see it: its periods, families, segments and unit cells."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

from ...lattice.element import Element
from ...lattice.families import class_of, distinct_elements, members
from ...lattice.matrix_optics import lattice_optics
from ...lattice.model import HasLattice, Lattice, Line, as_lattice
from ...lattice.periodicity import periodicity, rough_periodicity
from ...support.errors import UnstableError
from ...support.tables import Table, html_paragraph
from ...support.text import counted_noun, some_of
from .unit_cells import UnitCell, find_unit_cells

_MAGNETS = ("bend", "thin_bend", "quadrupole", "sextupole", "octupole", "multipole")


class Family(NamedTuple):
    """Magnets that share a name, a MAD-X class or all strengths. A value in which they differ is None."""

    name: str
    """What selects them in an option: a name, a class or a pattern. Failing that, the first few names."""
    kind: str
    magnets: int
    length: float | None
    angle: float | None
    k1: float | None
    k2: float | None
    names: tuple[str, ...]


class Segment(NamedTuple):
    """A named line within the ring."""

    name: str
    copies: int
    length: float
    angle: float


@dataclass(frozen=True, eq=False)
class Inspection:
    """What `inspect_ring` finds. Counts are for the whole ring.

    Attributes
    ----------
    lattice : Lattice
    periodicity : int
        The number of periods with equal dipole and quadrupole fields.
    rough_periodicity : int
        The same, overlooking a few insertions and small differences.
    families : dict
        Under "name", "class" and "strength", a list of (name, kind, magnets, length, angle, k1, k2, names).
    segments : list
        Of (name, copies, length, angle).
    unit_cells : list of UnitCell
        Those that give most of the emittance first.
    no_optics : str
        Why the lattice has no optics, and so no unit cells; otherwise empty.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> inspect_ring(read_lattice("lattices/host.opa")).periodicity
    8
    """

    lattice: Lattice
    periodicity: int
    rough_periodicity: int
    families: dict[str, list[Family]] = field(repr=False)
    segments: list[Segment] = field(repr=False)
    unit_cells: list[UnitCell]
    no_optics: str = ""

    def as_dict(self) -> dict[str, Any]:
        """What `inspect --json` prints."""
        cells = enumerate(self.unit_cells, 1)
        return {
            **{key: getattr(self.lattice, key) for key in ("name", "energy", "length")},
            "periodicity": self.periodicity,
            "rough_periodicity": self.rough_periodicity,
            "families": {key: [each._asdict() for each in found] for key, found in self.families.items()},
            "segments": [segment._asdict() for segment in self.segments],
            "unit_cells": [cell.as_dict() | {"options": f"--unit-cell {number}"} for number, cell in cells],
            "no_optics": self.no_optics,
        }

    def _repr_html_(self) -> str:
        parts = (html_paragraph(title) + table.as_html() for title, table in tables(self).items())
        return html_paragraph(headline(self)) + "".join(parts)


def _shared(values: Sequence[float]) -> float | None:
    return values[0] if all(math.isclose(value, values[0], rel_tol=1e-6) for value in values) else None


def _strengths(e: Element) -> Hashable:
    return e.kind, *(f"{value:.6e}" for value in (e.length, e.angle, e.tilt, *e.kn, *e.ks))


def _common_start(names: Sequence[str]) -> str:
    columns = zip(*(name.lower() for name in names), strict=False)
    return "".join(letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, columns))


def _selector(group: Sequence[Element], magnets: Sequence[Element]) -> str:
    """The name, class or pattern that gives just these magnets."""
    names = list(dict.fromkeys(e.name for e in group))
    if len(names) == 1:
        return names[0]
    alike = [e for e in magnets if e.kind == group[0].kind]
    head = _common_start(names)
    tail = _common_start([name[len(head) :][::-1] for name in names])[::-1]
    selectors = filter(None, (class_of(group[0]), f"{head}*{tail}"))
    return next((each for each in selectors if members(alike, each) == list(group)), some_of(names, 2))


def _families(lattice: Lattice, key: Callable[[Element], Hashable], named_by_key: bool) -> list[Family]:
    counts = Counter(map(id, lattice.line.elements))
    magnets = [e for e in distinct_elements(lattice) if e.kind in _MAGNETS and key(e)]
    groups: dict[Hashable, list[Element]] = {}
    for e in magnets:
        groups.setdefault(key(e), []).append(e)
    found = []
    for label, group in groups.items():
        rows = [(e.length, e.angle, e.normal(1), e.normal(2)) for e in group]
        length, angle, k1, k2 = (_shared(column) for column in zip(*rows, strict=True))
        name = str(label) if named_by_key else _selector(group, magnets)
        count = lattice.periods * sum(counts[id(e)] for e in group)
        names = tuple(dict.fromkeys(e.name for e in group))
        found.append(Family(name, group[0].kind, count, length, angle, k1, k2, names))
    return sorted(found, key=lambda family: _MAGNETS.index(family.kind))


def _segments(lattice: Lattice) -> list[Segment]:
    copies = Counter({id(lattice.line): lattice.periods})
    found: dict[str, Segment] = {}
    for line in reversed([item for item in lattice.line.definitions() if isinstance(item, Line)]):
        for item in line.items:
            copies[id(item)] += copies[id(line)]
        if line is not lattice.line and line.length:
            earlier = found[line.name].copies if line.name in found else 0
            angle = math.fsum(e.angle for e in line.elements)
            found[line.name] = Segment(line.name, earlier + copies[id(line)], line.length, angle)
    return sorted(found.values(), key=lambda segment: -segment.length)


def inspect_ring(lattice: Lattice | HasLattice) -> Inspection:
    """Find a ring's periodicity, its magnet families, its segments and its repeated unit cells.

    Parameters
    ----------
    lattice : Lattice or Design

    Returns
    -------
    Inspection

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> [cell.count for cell in inspect_ring(read_lattice("lattices/host.opa")).unit_cells]
    [24, 16]
    """
    lattice = as_lattice(lattice)
    families = {
        "name": _families(lattice, lambda e: e.name.lower(), named_by_key=True),
        "class": _families(lattice, class_of, named_by_key=True),
        "strength": _families(lattice, _strengths, named_by_key=False),
    }
    try:
        cells = find_unit_cells(lattice, lattice_optics(lattice))
        no_optics = ""
    except UnstableError as error:
        cells = []
        no_optics = str(error)
    periods = periodicity(lattice)
    rough = max(periods, rough_periodicity(lattice))
    return Inspection(lattice, periods, rough, families, _segments(lattice), cells, no_optics)


def headline(found: Inspection) -> str:
    ring = found.lattice
    text = (
        f"{ring.name}: {ring.length:.7g} m at {ring.energy / 1e9:g} GeV, in "
        f"{counted_noun(found.periodicity, 'period')}"
    )
    if found.rough_periodicity > found.periodicity:
        text += f", or {found.rough_periodicity} nearly equal ones"
    if found.unit_cells:
        return f"{text}."
    return f"{text}. {found.no_optics or 'It has no repeated, mirror-symmetric unit cell.'}"


def _cells_table(cells: Sequence[UnitCell]) -> Table:
    def column(cell: UnitCell) -> dict[str, str]:
        optics = cell.optics
        peaks = cell.peak_fields
        return {
            "copies": str(cell.count),
            "first at s [m]": f"{cell.starts[0]:.6g}",
            "begins at": cell.begins_at,
            "length [m]": f"{cell.length:.6g}",
            "angle [deg]": f"{math.degrees(cell.angle):.6g}",
            "tunes": f"{optics.tune_x:.4f}, {optics.tune_y:.4f}",
            "emittance [pm]": f"{optics.emittance * 1e12:.5g}" if optics.emittance else "undamped",
            "share of the ring's I5": f"{cell.share:.0%}",
            "peak dipole [T]": f"{peaks.dipole:.4g}",
            "peak gradient [T/m]": f"{peaks.gradient:.4g}",
            "peak sextupole [1/m^3]": f"{peaks.sextupole:.4g}",
            "peak pole tip [T]": f"{peaks.pole_tip:.4g}",
        }

    columns = [column(cell) for cell in cells]
    options = [f"--unit-cell {number}" for number in range(1, len(cells) + 1)]
    return Table(
        ("selected by", *options), [(label, *(each[label] for each in columns)) for label in columns[0]]
    )


def _families_table(families: Sequence[Family]) -> Table:
    def text(value: float | None, unit: float = 1.0) -> str:
        return "differs" if value is None else f"{value * unit:.5g}" if value else ""

    rows = [
        (f.name, f.kind, str(f.magnets), text(f.length), text(f.angle, 180 / math.pi), text(f.k1), text(f.k2))
        for f in families
    ]
    return Table(
        ("family", "kind", "count", "l [m]", "angle [deg]", "K1", "K2"), rows
    ).without_empty_columns()


def tables(found: Inspection) -> dict[str, Table]:
    """By title. A grouping of the magnets that says nothing new is left out."""
    shown = {}
    if found.unit_cells:
        shown["Unit cells"] = _cells_table(found.unit_cells)
    if found.segments:
        rows = [
            (
                each.name,
                str(each.copies),
                f"{each.length:.6g}",
                f"{round(math.degrees(each.angle), 9) + 0:.6g}",
            )
            for each in found.segments
        ]
        shown["Segments"] = Table(("segment", "copies", "length [m]", "angle [deg]"), rows)
    groupings: list[set[frozenset[str]]] = []
    for key, title in (("name", "name"), ("class", "MAD-X class"), ("strength", "equal strengths")):
        families = found.families[key]
        grouping = {frozenset(family.names) for family in families}
        if any(family.magnets > 1 for family in families) and grouping not in groupings:
            shown[f"Families by {title}"] = _families_table(families)
            groupings.append(grouping)
    return shown
