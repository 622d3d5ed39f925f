"""Change the strengths of a host ring's families until it meets its targets."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from ..lattice.element import Element
from ..lattice.families import (
    Knob,
    family_names,
    family_of,
    magnets_among,
    members,
    with_knobs,
)
from ..lattice.model import Lattice
from ..matching.match import knob_sizes
from ..matching.solver import meet_by_name
from ..support.arrays import Real
from ..support.errors import PhysicsWarning
from ..support.text import some_of

Changes = dict[str, float]
"""For each family, what was added to its K1, or to its K2."""


def still_there(
    names: Sequence[str], order: int, rest: Sequence[Element], rest_of_named: Sequence[Element]
) -> list[str]:
    """The families without those that go only because equal ranges are replaced with the named ones.

    The two rows are what remains of the host in either case. If no family is left, all are returned.
    """

    def has(elements: Sequence[Element], name: str) -> bool:
        return bool(members(magnets_among(elements, order), name))

    gone = [name for name in family_names(names) if has(rest_of_named, name) and not has(rest, name)]
    left = [name for name in family_names(names) if name not in gone]
    if gone and left:
        message = f"All magnets of {some_of(gone, 8)} lie in the replaced ranges, so they are not adjusted."
        warnings.warn(message, PhysicsWarning, stacklevel=3)
    return left or gone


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
    elements = [e for e in lattice.line.distinct if id(e) not in ours]
    where = " outside the new cells" if ours else ""
    families = list(dict.fromkeys(name.lower() for name in family_names(names)))
    knobs = [Knob(name, f"k{order}", family_of(elements, name, order, where)) for name in families]

    def changed(x: Real) -> Lattice:
        return replace(lattice, line=with_knobs(lattice.line, knobs, x))

    what = f"{what} with {', '.join(families)}"
    remedy = "Name more families, or other ones."
    x = meet_by_name(lambda x: misses(changed(x)), knob_sizes(knobs), tolerance, what, remedy)
    return changed(x), dict(zip(families, x.tolist(), strict=True))
