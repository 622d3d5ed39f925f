"""The variables of a file whose code has worked them out, held to that code's values."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress

from ..lattice.element import FIELDS_OF_KIND, Element
from ..lattice.expressions import Expression, parse, unknown
from ..lattice.families import value_of
from ..lattice.formulas import FIELDS, FOREIGN, with_formulas
from ..support import bounds
from ..support.errors import InputError


def _is_same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-12, abs_tol=1e-15)


class Scope:
    """`definitions` has each variable's text, or None, and its value. `constants` are written as numbers."""

    def __init__(
        self, definitions: Mapping[str, tuple[str | None, float]], constants: Mapping[str, float]
    ) -> None:
        self._definitions = definitions
        self._known: dict[str, float] = dict(constants)  # by name, or by the text of an expression
        self._open: set[str] = set()
        self.declared = tuple(each for each in map(self.named, definitions) if isinstance(each, Expression))

    def named(self, name: str) -> float:
        if name not in self._known:
            if name not in self._definitions or name in self._open or len(self._open) > bounds.NESTING:
                raise InputError(f"{name!r} cannot be followed")
            text, value = self._definitions[name]
            self._open.add(name)
            self._known[name] = Expression(value, "=", (self.formula(text, value),), name=name)
            self._open.remove(name)
        return self._known[name]

    def formula(self, text: str | None, value: float) -> float:
        """The expression in the text, if it gives the code's own value; otherwise that number."""
        if not text:
            return value
        with suppress(InputError):
            if text not in self._known:
                self._known[text] = parse(text, self.named)
            if _is_same(found := self._known[text], value):
                if not isinstance(found, Expression) or found == value:
                    return found if isinstance(found, Expression) else value
                return Expression(value, "+", (found,), (1.0,))
        return self.unread(text, value)

    def unread(self, text: str, value: float) -> float:
        """A number that depends on each variable in the text, and on those in their own texts."""
        found: set[str] = set()
        texts = [text]
        while texts:
            new = (set(re.findall(r"[\w.$]+", texts.pop())) & self._definitions.keys()) - found
            found |= new
            texts += [self._definitions[name][0] or "" for name in new]
        return unknown(value, frozenset((name, float(self._definitions[name][1])) for name in found))


def with_read_formulas(
    e: Element, given: Mapping[str, float], fields: Mapping[str, tuple[float, set[str]]]
) -> Element:
    """The element with the formulas of its file.

    `given` holds the file's attributes. `fields` has what they make of each of our own, and which of them it
    stands for. An expression that gives none of the element's numbers is kept as a foreign one.
    """
    formulas = {}
    followed: set[str] = set()
    for name, (formula, sources) in fields.items():
        is_held = (name if name in FIELDS else "kn") in FIELDS_OF_KIND[e.kind] and not e.face
        if isinstance(formula, Expression) and is_held and _is_same(formula, value_of(e, name)):
            formulas[name] = formula
            followed |= sources
    for name, formula in given.items():
        if isinstance(formula, Expression) and name not in followed:
            formulas[FOREIGN + name] = formula
    return with_formulas(e, formulas) if formulas else e
