"""Adjust named magnet families of a host ring."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..lattice.element import Element
from ..lattice.model import Lattice
from ..support.arrays import Real
from ..support.errors import InputError
from ..support.text import some_of
from . import matching

Changes = dict[str, float]
"""For each family, what was added to its K1, or to its K2."""


def check_families(lattice: Lattice, names: Sequence[str], order: int) -> None:
    kind = "quadrupole" if order == 1 else "sextupole"
    available = sorted({e.name.lower() for e in lattice.line.elements if e.kind == kind or e.normal(order)})
    for name in names:
        if name.lower() not in available:
            raise InputError(
                f"Once spliced, the ring has no {kind} family {name!r}. "
                f"It has: {some_of(available, 30) or 'none'}."
            )


def changed(lattice: Lattice, changes: Changes, order: int) -> Lattice:
    """The lattice with the changes added to the families' K1 (order 1) or K2 (order 2)."""

    def change(e: Element) -> tuple[Element]:
        step = changes.get(e.name.lower())
        if step is None:
            return (e,)
        kn = [float(e.normal(n)) for n in range(max(len(e.kn), order + 1))]
        kn[order] += step
        return (replace(e, kn=tuple(kn)),)

    return replace(lattice, line=lattice.line.rebuilt(change))


def adjust(
    lattice: Lattice,
    names: Sequence[str],
    order: int,
    misses: Callable[[Lattice], Mapping[str, float]],
    tolerance: float,
    what: str,
) -> tuple[Lattice, Changes]:
    """Change the families' strength of this order until `misses` is within tolerance."""
    check_families(lattice, names, order)
    families = list(dict.fromkeys(name.lower() for name in names))

    def changes(x: Real) -> Changes:
        return dict(zip(families, x.tolist(), strict=True))

    def misses_after(x: Real) -> Mapping[str, float]:
        return misses(changed(lattice, changes(x), order))

    x = matching.descend(misses_after, np.zeros(len(families)), rounds=60)
    matching.require(
        misses_after(x), tolerance, f"{what} with {', '.join(families)}", "Name more families, or other ones."
    )
    return changed(lattice, changes(x), order), changes(x)
