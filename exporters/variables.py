"""Variables in a written file: which of them a format can say, their text, and what becomes a number."""

import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import reduce
from typing import Any, cast

from mathieu_bridge.lattice.element import Element, kept_origin
from mathieu_bridge.lattice.expressions import Expression, rewritten, variable
from mathieu_bridge.lattice.families import value_of
from mathieu_bridge.lattice.formulas import FOREIGN, PLACE, traced, with_formulas
from mathieu_bridge.lattice.line import Item
from mathieu_bridge.lattice.losses import Dropped, Loss, summarise_losses
from mathieu_bridge.lattice.model import Lattice

PLAIN_NUMBERS: ContextVar[bool] = ContextVar("plain numbers", default=False)
"""While it is set, no file gets variables."""
VARIABLES_AS_NUMBERS = "the expressions of these variables become numbers"
_WRITTEN: ContextVar[set[str] | None] = ContextVar("written", default=None)
_PRECEDENCE = {"+": 0, "step": 0, "*": 1, "/": 1, "^": 2}


def _mark(e: Element, attribute: str) -> str:
    return f"{e.name} {attribute}"


def _as_numbers(attribute: str) -> str:
    return (
        f"expressions for {'positions' if attribute == PLACE else attribute.lstrip(FOREIGN)} become numbers"
    )


def lost_in_fitting(e: Element, parts: Iterable[Item]) -> Iterator[str]:
    """What to say of each formula of an element that none of the parts that stand for it has kept."""
    kept = {name for part in parts for name, _ in getattr(part, "formulas", ())}
    return (_as_numbers(name) for name, _ in e.formulas if name not in kept)


def keeps_its_variables(e: Element) -> bool:
    """Whether the expressions in the element's definition in its own file still name its variables."""
    before = e.origin and e.origin.as_read
    if not (e.formulas and before):
        return False
    return e.formulas is before.formulas or _names(e) == _names(before)


def _names(e: Element) -> set[str]:
    return {name for _, formula in e.formulas for name in formula.names}


def marked(e: Element, attribute: str, formula: Expression) -> Expression:
    """The formula, with the element's own number. It tells when it has been written."""
    value = formula if attribute.startswith(FOREIGN) else value_of(e, attribute)
    return Expression(value, "+", (formula,), (1.0,), _mark(e, attribute))


def in_writing(e: Element) -> Element:
    """`traced`, with `marked` formulas."""
    return traced(e, tuple((name, marked(e, name, formula)) for name, formula in e.formulas))


def note_written(formula: Expression) -> None:
    if (written := _WRITTEN.get()) is not None:
        written.update(term.name for term in formula.terms())


def terms_of(formula: float, weight: float = 1.0) -> Iterator[tuple[float, float]]:
    """A sum as (weight, term), with the sums inside it multiplied out."""
    if isinstance(formula, Expression) and formula.weights:
        for own, term in zip(formula.weights, formula.operands, strict=True):
            yield from terms_of(term, weight * own)
    elif weight and isinstance(formula, Expression):
        yield weight, formula
    elif weight and formula:
        yield 1.0, weight * formula


def _plain(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def infix(formula: float, level: int = 0, inline: bool = False) -> str:
    """As MAD-X, OPA and Bmad read it, and in parentheses if it binds less than `level` asks.

    With `inline`, a variable that depends on others gives way to its definition.
    """
    if not isinstance(formula, Expression):
        return f"({_plain(formula)})" if level and formula < 0 else _plain(formula)
    if formula.operator == "=":
        is_dependent = inline and isinstance(formula.operands[0], Expression)
        return infix(formula.operands[0], level, inline) if is_dependent else formula.name
    if formula.weights:
        terms = list(terms_of(formula)) or [(1.0, 0.0)]
        if len(terms) == 1 and terms[0][0] == 1:
            return infix(terms[0][1], level, inline)
        text = ""
        for weight, term in terms:
            if not isinstance(term, Expression):
                weight, part = term, _plain(abs(term))
            elif (part := infix(term, 1, inline)) and (
                abs(weight) != 1 or (not text and weight < 0 and part[0] == "(")
            ):
                part = f"{_plain(abs(weight))}*{part}"  # OPA takes no sign before a parenthesis
            text += f" - {part}" if weight < 0 else f" + {part}"
        text = text[3:] if text[1] == "+" else f"-{text[3:]}"
    elif formula.operator in _PRECEDENCE:
        first, second = formula.operands
        own = _PRECEDENCE[formula.operator]
        text = (
            f"{infix(first, 3 if own == 2 else 1, inline)}{formula.operator}{infix(second, own + 1, inline)}"
        )
    else:
        return f"{formula.operator}({infix(formula.operands[0], 0, inline)})"
    return f"({text})" if _PRECEDENCE[formula.operator] < level else text


def postfix(formula: float) -> str:
    """As elegant's calculator reads it, with none of the functions of a file of definitions."""
    if not isinstance(formula, Expression):
        return _plain(formula)
    if formula.operator == "=":
        return formula.name
    if formula.weights:
        parts = [
            postfix(term) + f" {_plain(weight)} *" * (weight != 1) for weight, term in terms_of(formula)
        ] or ["0"]
        return " ".join([parts[0], *(f"{part} +" for part in parts[1:])])
    word = {"^": "pow", "log": "ln"}.get(formula.operator, formula.operator)
    return " ".join([*map(postfix, formula.operands), word])


def in_objects(formula: float, leaf: Callable[[str], object], functions: object) -> object:
    """The formula by Python's arithmetic on the objects that stand for its variables."""
    if not isinstance(formula, Expression):
        return float(formula)
    if formula.operator == "=":
        return leaf(formula.name)
    if formula.weights:
        parts: list[Any] = [(weight, in_objects(term, leaf, functions)) for weight, term in terms_of(formula)]
        return reduce(
            operator.add, [part if weight == 1 else weight * part for weight, part in parts] or [0.0]
        )
    own: dict[str, Any] = {"*": operator.mul, "/": operator.truediv, "^": operator.pow, "abs": abs}
    function = own.get(formula.operator) or getattr(functions, formula.operator)
    return function(*(in_objects(each, leaf, functions) for each in formula.operands))


def sayable(
    lattice: Lattice, operators: frozenset[str], legal: Callable[[list[str]], list[str]]
) -> tuple[Lattice, tuple[Loss, ...], list[tuple[str, str]]]:
    """The lattice with only such formulas and names as a format has; what that loses; and the new names."""
    allowed = {"+", "=", "step", *operators}

    def can_say(formula: float) -> bool:
        if not isinstance(formula, Expression) or formula.operator == "=":
            return True
        return formula.operator in allowed and all(map(can_say, formula.operands))

    variables = lattice._variables
    names = dict(zip(variables, legal(list(variables)), strict=True))
    numbers = [name for name, own in variables.items() if not can_say(own.operands[0])]
    new = {
        own.identity: variable(names[name], own.operands[0] if name not in numbers else float(own))
        for name, own in variables.items()
        if names[name] != own.name or name in numbers
    }
    done: dict[int, float] = {}
    unsaid = [Dropped(name, VARIABLES_AS_NUMBERS, "note") for name in numbers]

    def said(e: Element) -> list[Element]:
        if all(can_say(formula) and new.keys().isdisjoint(formula.variables) for _, formula in e.formulas):
            return [e]
        unsaid.extend(
            Dropped(e.name, _as_numbers(name), "note") for name, formula in e.formulas if not can_say(formula)
        )
        kept = {name: rewritten(formula, new, done) for name, formula in e.formulas if can_say(formula)}
        return [with_formulas(e, cast(dict[str, Expression], kept))]

    declared = tuple(cast(Expression, rewritten(each, new, done)) for each in variables.values())
    ready = replace(lattice, line=lattice._settled.line.rebuilt(said), declared=declared)
    return ready, summarise_losses(unsaid), [(old, name) for old, name in names.items() if old != name]


@contextmanager
def listing_numbers(ready: Lattice, code: str, losses: list[Loss]) -> Iterator[None]:
    """Around the writing of `ready`: afterwards `losses` lists each of its formulas that was not written."""
    written: set[str] = set()
    token = _WRITTEN.set(written)
    try:
        yield
    finally:
        _WRITTEN.reset(token)
    dropped = []
    for e in ready.line.distinct:
        for name in (name for name, _ in e.formulas if _mark(e, name) not in written):
            if name == PLACE or code == "xsuite" or not (keeps_its_variables(e) and kept_origin(e, code)):
                dropped.append(Dropped(e.name, _as_numbers(name), "note"))
    losses += summarise_losses(dropped)
