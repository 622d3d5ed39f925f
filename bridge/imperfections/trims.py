"""Which magnets and correctors have windings for a normal or a skew gradient."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element
from ..lattice.families import family_names, family_of, members
from ..lattice.girders import Supports
from ..support.arrays import Real
from .response import Places


@dataclass(frozen=True)
class Hardware:
    """What a correction may set. The fields are the arguments of `validation.study_errors`."""

    trims: tuple[str, ...] = ()
    skew_trims: tuple[str, ...] = ()
    corrector_limit: float = np.inf
    """[rad]"""
    trim_limit: float = np.inf
    """Of K1·l [1/m]."""
    has_trims: bool = field(default=True, kw_only=True)


class Windings(NamedTuple):
    """The trims of one kind. One trim runs through all the chosen pieces of a magnet."""

    elements: Places
    trim_of: Places
    """For each of those, the number of its trim."""
    shares: Real
    """For each of those, its part of that trim's K1·l."""

    @property
    def size(self) -> int:
        return int(self.trim_of.max(initial=-1)) + 1


class Trims(NamedTuple):
    normal: Windings
    skew: Windings

    @property
    def elements(self) -> Places:
        return np.union1d(self.normal.elements, self.skew.elements)


def is_straight_quadrupole(e: Element) -> bool:
    return bool(e.length and e.normal(1) and not e.angle)


def _chosen(row: Sequence[Element], families: Sequence[str]) -> list[int]:
    """The families, of correctors or else of magnets. By default all correctors and straight quadrupoles."""
    if not families:
        return [
            index
            for index, e in enumerate(row)
            if (e.kind == "corrector" and e.planes) or is_straight_quadrupole(e)
        ]
    distinct = list({id(e): e for e in row}.values())
    correctors = [e for e in distinct if e.kind == "corrector"]
    chosen: set[int] = set()
    for family in family_names(families):
        found = members(correctors, family)
        magnets = members([e for e in distinct if e.kn], family) if found else family_of(distinct, family)
        chosen.update(map(id, (*found, *magnets)))
    return [index for index, e in enumerate(row) if id(e) in chosen]


def _windings(row: Sequence[Element], supports: Supports, chosen: list[int]) -> Windings:
    owners = np.arange(len(row))
    for magnet in supports.magnets:
        owners[[index for index in magnet if row[index].length]] = magnet.start - len(row)
    trim_of = np.unique(owners[chosen], return_inverse=True)[1]
    spans = np.array([abs(row[index].length) or 1.0 for index in chosen])
    shares = spans / np.bincount(trim_of, spans)[trim_of]
    return Windings(np.array(chosen, dtype=np.intp), trim_of, shares)


def trims_of(row: Sequence[Element], supports: Supports, hardware: Hardware) -> Trims:
    normal, skew = (
        _windings(row, supports, _chosen(row, families) if hardware.has_trims else [])
        for families in (hardware.trims, hardware.skew_trims)
    )
    return Trims(normal, skew)
