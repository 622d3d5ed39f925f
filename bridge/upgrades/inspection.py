"""A ring as a designer needs to see it: its periods, families, segments and unit cells."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..lattice.element import Element
from ..lattice.families import class_of, selector_of
from ..lattice.line import Line
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..optics.linear import lattice_optics
from ..optics.periodicity import periodicity, rough_periodicity
from ..support.errors import UnstableError
from ..support.tables import Shown
from .unit_cells import UnitCell, find_stretches, find_unit_cells

_MAGNETS = ("bend", "thin_bend", "quadrupole", "sextupole", "octupole", "multipole", "wiggler")


class MagnetGroup(NamedTuple):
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
class Inspection(Shown):
    """What `inspect_ring` finds. Counts are for the whole ring.

    Attributes
    ----------
    lattice : Lattice
    periodicity : int
        The number of periods with equal dipole and quadrupole fields.
    rough_periodicity : int
        The same, overlooking a few insertions and small differences, if the sextupoles, the octupoles and
        the optics nearly repeat too.
    families : dict
        Under "name", "class" and "strength", a list of (name, kind, magnets, length, angle, k1, k2, names).
    segments : list
        Of (name, copies, length, angle).
    unit_cells : list of UnitCell
        Those that give most of the emittance first.
    no_optics : str
        Why the lattice has no optics, and so no unit cells; otherwise empty.
    stretches : list of UnitCell
        Other mirror-symmetric parts that the ring repeats, although its optics do not repeat through them.
        `upgrade` and `splice` number them on from the unit cells.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> inspect_ring(read_lattice("lattices/host.opa")).periodicity
    8
    """

    lattice: Lattice
    periodicity: int
    rough_periodicity: int
    families: dict[str, list[MagnetGroup]] = field(repr=False)
    segments: list[Segment] = field(repr=False)
    unit_cells: list[UnitCell]
    no_optics: str = ""
    stretches: list[UnitCell] = field(default_factory=list, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """What `inspect --json` prints."""
        parts = [
            part.as_dict() | {"options": f"--unit-cell {number}"}
            for number, part in enumerate([*self.unit_cells, *self.stretches], 1)
        ]
        return {
            **{key: getattr(self.lattice, key) for key in ("name", "energy", "length")},
            "periodicity": self.periodicity,
            "rough_periodicity": self.rough_periodicity,
            "families": {key: [each._asdict() for each in found] for key, found in self.families.items()},
            "segments": [segment._asdict() for segment in self.segments],
            "unit_cells": parts[: len(self.unit_cells)],
            "stretches": parts[len(self.unit_cells) :],
            "no_optics": self.no_optics,
        }


def _shared(values: Sequence[float]) -> float | None:
    return values[0] if all(math.isclose(value, values[0], rel_tol=1e-6) for value in values) else None


def _strengths(e: Element) -> Hashable:
    return e.kind, *(
        f"{value:.6e}" for value in (e.length, e.angle, e.tilt, e.period, e.curvature, *e.kn, *e.ks)
    )


def _families(lattice: Lattice, key: Callable[[Element], Hashable], named_by_key: bool) -> list[MagnetGroup]:
    counts = Counter(map(id, lattice.line.elements))
    magnets = [e for e in lattice.line.distinct if e.kind in _MAGNETS and key(e)]
    groups: dict[Hashable, list[Element]] = {}
    for e in magnets:
        groups.setdefault(key(e), []).append(e)
    found = []
    for label, group in groups.items():
        rows = [(e.length, e.angle, e.normal(1), e.normal(2)) for e in group]
        length, angle, k1, k2 = (_shared(column) for column in zip(*rows, strict=True))
        name = str(label) if named_by_key else selector_of(group, magnets)
        count = lattice.periods * sum(counts[id(e)] for e in group)
        names = tuple(dict.fromkeys(e.name for e in group))
        found.append(MagnetGroup(name, group[0].kind, count, length, angle, k1, k2, names))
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
    """Find a ring's periodicity, its magnet families, its segments, and the parts that it repeats.

    Parameters
    ----------
    lattice : Lattice or Design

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
        optics = lattice_optics(lattice)
        cells = find_unit_cells(lattice, optics)
        stretches = find_stretches(lattice, optics, cells)
        no_optics = ""
    except UnstableError as error:
        cells = []
        stretches = []
        no_optics = str(error)
    periods = periodicity(lattice)
    rough = max(periods, rough_periodicity(lattice))
    return Inspection(lattice, periods, rough, families, _segments(lattice), cells, no_optics, stretches)
