"""What a retuning may change, as one power supply for each family; and those of any lattice."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..lattice.element import Element
from ..lattice.families import Knob, family_names, family_of, own_families, with_knobs
from ..lattice.model import Lattice
from ..lattice.rows import integrated
from ..optics.periodicity import shortest_period
from ..support.arrays import Real

_SWITCHED_ON = 0.005
"""Of the strongest family's integrated strength. A weaker one is a trim, or is as good as off."""


class Supply(NamedTuple):
    name: str
    quantity: str
    """With its unit, such as "K1 [1/m²]"."""
    strength: float
    """Before the change. Where a family's magnets differ, it is that of the strongest."""


class Supplies(Protocol):
    """`gradients` and `sextupoles`, as arguments, are what is added to each supply's strength."""

    @property
    def gradient_supplies(self) -> Sequence[Supply]: ...

    @property
    def sextupole_supplies(self) -> Sequence[Supply]: ...

    @property
    def sextupole_note(self) -> str:
        """What the user must know if the sextupoles change; "" if nothing."""

    def period(self, gradients: Real, sextupoles: Real) -> Lattice:
        """The ring as copies of one period, without its cavity."""

    def usage(self, gradients: Real, sextupoles: Real) -> dict[str, float]:
        """Peak over limit, under the limit's key in a cell file."""

    def ring(self, gradients: Real, sextupoles: Real) -> Any:
        """The whole `Lattice` or `Design`."""


def quantity_of(order: int, is_thin: bool = False) -> str:
    return (("K1 [1/m²]", "K1L [1/m]"), ("K2 [1/m³]", "K2L [1/m²]"))[order - 1][is_thin]


def _supply(family: Knob) -> Supply:
    strongest = max(family.magnets, key=lambda e: abs(e.normal(family.order)))
    quantity = quantity_of(family.order, not strongest.length)
    return Supply(family.name, quantity, strongest.normal(family.order))


@dataclass(frozen=True, eq=False)
class LatticeSupplies:
    lattice: Lattice
    shortest: Lattice
    quadrupoles: list[Knob]
    sextupoles: list[Knob]
    sextupole_note: str = ""

    @property
    def gradient_supplies(self) -> list[Supply]:
        return list(map(_supply, self.quadrupoles))

    @property
    def sextupole_supplies(self) -> list[Supply]:
        return list(map(_supply, self.sextupoles))

    def _changed(self, lattice: Lattice, gradients: Real, sextupoles: Real) -> Lattice:
        knobs = [*self.quadrupoles, *self.sextupoles]
        return replace(lattice, line=with_knobs(lattice.line, knobs, (*gradients, *sextupoles)))

    def period(self, gradients: Real, sextupoles: Real) -> Lattice:
        return self._changed(self.shortest, gradients, sextupoles)

    def usage(self, gradients: Real, sextupoles: Real) -> dict[str, float]:
        return {}

    def ring(self, gradients: Real, sextupoles: Real) -> Lattice:
        return self._changed(self.lattice, gradients, sextupoles)


def _families(row: Sequence[Element], names: Sequence[str], order: int) -> list[Knob]:
    """Those named, also as a default one is printed; or else the default ones."""
    usual = _default_families(row, order)
    if not names:
        return usual
    numbered = {family.name.lower(): family for family in usual if family.name.endswith(")")}
    distinct = list(dict.fromkeys(row))
    lower_case = dict.fromkeys(name.lower() for name in family_names(names))
    return [
        numbered.get(name) or Knob(name, f"k{order}", family_of(distinct, name, order)) for name in lower_case
    ]


def _default_families(row: Sequence[Element], order: int) -> list[Knob]:
    """Of the straight, upright magnets that are switched on. Those that share a name are numbered."""
    upright = [
        family._replace(magnets=magnets)
        for family in own_families(row, (order,))
        if (magnets := [e for e in family.magnets if abs(np.sin(2 * e.tilt)) < 0.1])
    ]
    strengths = [max(abs(integrated(e, order)) for e in family.magnets) for family in upright]
    least = _SWITCHED_ON * max(strengths, default=0.0)
    found = [family for family, strength in zip(upright, strengths, strict=True) if strength > least]
    uses = Counter(family.name for family in found)
    numbers: Counter[str] = Counter()
    for index, family in enumerate(found):
        if uses[family.name] > 1:
            numbers[family.name] += 1
            found[index] = family._replace(name=f"{family.name} ({numbers[family.name]})")
    return found


def lattice_supplies(
    ring: Lattice, tune_families: Sequence[str], chromatic_families: Sequence[str]
) -> LatticeSupplies:
    row = ring.whole().line.elements
    shortest = replace(shortest_period(ring), origin=None)
    return LatticeSupplies(
        ring, shortest, _families(row, tune_families, 1), _families(row, chromatic_families, 2)
    )
