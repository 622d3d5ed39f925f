"""The formulas of an element's numbers.

An element holds plain numbers, which are quick to compute with, and beside them their formulas. `traced` puts
the formulas in their place, and an element that is made from such values takes them out again. So arithmetic
on a traced element carries the formulas along, and a number that is changed in any other way loses its own.
"""

import math
from functools import cache
from typing import TYPE_CHECKING, Any

from .expressions import Expression

if TYPE_CHECKING:
    from .element import Element

Formulas = tuple[tuple[str, Expression], ...]
"""Each for a field such as "angle", or for a strength such as "k1" or the skew "k2s". A name that begins with
`FOREIGN` is an attribute of the element's file that is no field of ours."""
FOREIGN = "?"
PLACE = FOREIGN + "place"
FIELDS = ("length", "angle", "e1", "e2", "hkick", "vkick", "solenoid", "voltage")
_NOT_FOLLOWED = ("tilt", "phase", "gap", "fint1", "fint2")
_ROWS = (("kn", ""), ("ks", "s"))


@cache
def _place(attribute: str) -> tuple[str, int]:
    """The field and the index of a strength."""
    return "ks" if attribute.endswith("s") else "kn", int(attribute[1:].removesuffix("s"))


def _holds(values: dict[str, Any], attribute: str, formula: Expression) -> bool:
    if attribute.startswith(FOREIGN):
        return True
    if attribute in FIELDS:
        value = values[attribute]
    else:
        row, order = _place(attribute)
        value = values[row][order] if order < len(values[row]) else 0.0
    return math.isclose(value, formula, rel_tol=1e-11, abs_tol=1e-15)


def take_formulas(e: "Element") -> None:
    """For a new element: move the expressions among its numbers to `formulas`, and drop outdated ones."""
    values = vars(e)
    found = {}
    for name in (*FIELDS, *_NOT_FOLLOWED) if Expression in map(type, values.values()) else ():
        if isinstance(values[name], Expression):
            found[name if name in FIELDS else FOREIGN + name] = values[name]
            values[name] = float(values[name])
    for row, suffix in _ROWS:
        if isinstance(values[row], tuple) and Expression in map(type, values[row]):
            found |= {f"k{n}{suffix}": k for n, k in enumerate(values[row]) if isinstance(k, Expression)}
            values[row] = tuple(map(float, values[row]))
    if found or e.formulas:
        kept = {name: formula for name, formula in e.formulas if _holds(values, name, formula)}
        values["formulas"] = tuple((kept | found).items())


def traced(e: "Element", formulas: Formulas | None = None) -> "Element":
    """A copy whose numbers are its formulas, or these others. It is only for making or writing elements."""
    if not (e.formulas or formulas):
        return e
    made = with_formulas(e, {name: formula for name, formula in e.formulas if name.startswith(FOREIGN)})
    values = vars(made)
    for attribute, formula in e.formulas if formulas is None else formulas:
        if attribute in FIELDS:
            values[attribute] = formula
        elif not attribute.startswith(FOREIGN):
            row, order = _place(attribute)
            values[row] = (
                *values[row][:order],
                *[0.0] * (order - len(values[row])),
                formula,
                *values[row][order + 1 :],
            )
    return made


def with_formulas(e: "Element", formulas: dict[str, Expression]) -> "Element":
    """The same element with these formulas in place of its own. They must give its numbers."""
    made = object.__new__(type(e))
    vars(made).update(vars(e), formulas=tuple(formulas.items()))
    return made
