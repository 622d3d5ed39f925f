"""The magnet families of a host ring: by name, by MAD-X class or by a pattern, and their adjustment."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from ...lattice.element import Element
from ...lattice.model import Lattice
from ...optimisation import least_squares
from ...support.arrays import Real
from ...support.errors import InputError, PhysicsWarning
from ...support.text import some_of

Changes = dict[str, float]
"""For each family, what was added to its K1, or to its K2."""


def listed(families: Sequence[str]) -> list[str]:
    """One string stands for its comma-separated names, not for its letters."""
    return (
        [name.strip() for name in families.split(",") if name]
        if isinstance(families, str)
        else list(families)
    )


def name_in_file(e: Element) -> str:
    """In lower case. A piece of a magnet has the name of the whole."""
    return (e.origin.as_read if e.origin and e.origin.as_read else e).name.lower()


def class_of(e: Element) -> str:
    """The MAD-X class that the element was derived from, in lower case; "" if there is none."""
    return (e.origin.family or "").lower() if e.origin else ""


def _members(elements: Sequence[Element], family: str, order: int) -> set[int]:
    """The identities of a family's magnets."""
    kind = "quadrupole" if order == 1 else "sextupole"
    magnets = [e for e in elements if e.kind == kind or e.normal(order)]
    for members in (
        [e for e in magnets if family in (e.name.lower(), name_in_file(e))],
        [e for e in magnets if class_of(e) == family],
        [e for e in magnets if fnmatchcase(name_in_file(e), family) or fnmatchcase(class_of(e), family)],
    ):
        if members:
            return set(map(id, members))
    available = sorted({class_of(e) or name_in_file(e) for e in magnets})
    raise InputError(
        f"The ring has no {kind} family {family!r} outside the new cells. It has: "
        f"{some_of(available, 30) or 'none'}. A pattern such as 'qf*' makes one family of several names."
    )


def still_there(
    names: Sequence[str], order: int, rest: Sequence[Element], rest_of_named: Sequence[Element]
) -> list[str]:
    """The families without those that go only because equal ranges are replaced with the named ones.

    The two rows are what remains of the host in either case. If no family is left, all are returned.
    """

    def has(elements: Sequence[Element], name: str) -> bool:
        try:
            return bool(_members(elements, name.lower(), order))
        except InputError:
            return False

    gone = [name for name in listed(names) if has(rest_of_named, name) and not has(rest, name)]
    left = [name for name in listed(names) if name not in gone]
    if gone and left:
        message = f"All magnets of {some_of(gone, 8)} lie in the replaced ranges, so they are not adjusted."
        warnings.warn(message, PhysicsWarning, stacklevel=3)
    return left or gone


def _changed(lattice: Lattice, steps: Mapping[int, float], order: int) -> Lattice:
    """The lattice with a step added to the K1 (order 1) or K2 (order 2) of each element, by its identity."""

    def change(e: Element) -> tuple[Element]:
        if id(e) not in steps:
            return (e,)
        kn = [float(e.normal(n)) for n in range(max(len(e.kn), order + 1))]
        kn[order] += steps[id(e)]
        return (replace(e, kn=tuple(kn)),)

    return replace(lattice, line=lattice.line.rebuilt(change))


def adjust(
    lattice: Lattice,
    names: Sequence[str],
    order: int,
    misses: Callable[[Lattice], Mapping[str, float]],
    tolerance: float,
    what: str,
    ours: Collection[int] = (),
) -> tuple[Lattice, Changes]:
    """Change the families' strength of this order until `misses` is within tolerance.

    The elements whose identities are in `ours` belong to no family.
    """
    elements = [e for e in lattice.line.definitions() if isinstance(e, Element) and id(e) not in ours]
    families = {name.lower(): _members(elements, name.lower(), order) for name in listed(names)}

    def changed(x: Real) -> Lattice:
        steps: dict[int, float] = {}
        for members, step in zip(families.values(), x.tolist(), strict=True):
            steps |= {member: steps.get(member, 0.0) + step for member in members}
        return _changed(lattice, steps, order)

    x = least_squares.descend(lambda x: misses(changed(x)), np.zeros(len(families)), rounds=60)
    least_squares.require(
        misses(changed(x)),
        tolerance,
        f"{what} with {', '.join(families)}",
        "Name more families, or other ones.",
    )
    return changed(x), dict(zip(families, x.tolist(), strict=True))
