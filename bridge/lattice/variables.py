"""A lattice's variables: which it has, and how its elements follow them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple, cast

from ..support.errors import InputError
from .element import Element
from .expressions import Expression, Identity, rewritten, variable
from .formulas import FOREIGN, PLACE, traced, with_formulas
from .line import Line


class WithVariables(NamedTuple):
    line: Line
    declared: tuple[Expression, ...]
    """The variables of a lattice's file, in their order, also those that no element uses."""

    def by_name(self) -> dict[str, Expression]:
        """Each variable after those that it depends on. A second one of the same name gets a number."""
        found: dict[str, Expression] = {}
        seen: set[Identity] = set()

        def add(formula: float) -> None:
            if isinstance(formula, Expression) and not formula.variables <= seen:
                for each in formula.operands:
                    add(each)
                if formula.operator == "=" and formula.identity not in seen:
                    seen.add(formula.identity)
                    names = (
                        f"{formula.name}_{number}" if number > 1 else formula.name for number in count(1)
                    )
                    found[next(name for name in names if name not in found)] = formula

        for formula in (*self.declared, *(formula for e in self.line.distinct for _, formula in e.formulas)):
            add(formula)
        return found

    def redefined(self, new: Mapping[Identity, Expression]) -> "WithVariables":
        """With these variables in place of the old ones, and all that follows from them."""
        done: dict[int, float] = {}

        def changed(e: Element) -> list[Element]:
            if all(new.keys().isdisjoint(formula.variables) for _, formula in e.formulas):
                return [e]
            formulas = tuple((name, cast(Expression, rewritten(old, new, done))) for name, old in e.formulas)
            moved = [name for (name, old), (_, now) in zip(e.formulas, formulas, strict=True) if old != now]
            if foreign := [name for name in moved if name.startswith(FOREIGN)]:
                what = "a position" if foreign[0] == PLACE else f"the {foreign[0][1:]} of {e.name!r}"
                raise InputError(f"{what} follows it, and was read only as a number")
            if not moved:
                return [with_formulas(e, dict(formulas))]
            return [replace(traced(e, formulas), formulas=formulas)]

        try:
            declared = tuple(cast(Expression, rewritten(each, new, done)) for each in self.declared)
            return WithVariables(self.line.rebuilt(changed), declared)
        except (ArithmeticError, ValueError) as error:
            names = ", ".join(name for name, _ in new)
            raise InputError(f"{names} cannot be changed so: {str(error).rstrip('.')}.") from None

    def settled(self) -> "WithVariables":
        """With each step that was added to a family moved into the family's own variable, if it has one."""
        formulas = [formula for e in self.line.distinct for _, formula in e.formulas]
        stepped = [formula for formula in formulas if formula.operator == "step"]
        users: dict[Identity, list[Expression]] = {}
        for formula in formulas if stepped else ():
            for identity in formula.variables:
                users.setdefault(identity, []).append(formula)
        new: dict[Identity, Expression] = {}
        absorbed: set[int] = set()
        for formula in stepped:
            for own in (
                term for term in formula.terms() if term.operator == "=" and id(formula) not in absorbed
            ):
                others = users[own.identity]
                if absorbed.isdisjoint(map(id, others)) and (moved := _moved_for(own, others)) is not None:
                    new[own.identity] = moved
                    absorbed.update(map(id, others))
        if not new:
            return self
        done: dict[int, float] = {}

        def without_step(e: Element) -> list[Element]:
            if all(new.keys().isdisjoint(formula.variables) for _, formula in e.formulas):
                return [e]
            bases = {name: old.operands[0] if id(old) in absorbed else old for name, old in e.formulas}
            return [
                with_formulas(
                    e, {name: cast(Expression, rewritten(old, new, done)) for name, old in bases.items()}
                )
            ]

        declared = tuple(cast(Expression, rewritten(each, new, done)) for each in self.declared)
        return WithVariables(self.line.rebuilt(without_step), declared)


def slope_of(formula: float, own: Expression, step: float) -> float:
    """With a variable, over this step in it."""
    moved = rewritten(formula, {own.identity: variable(own.name, float(own) + step)}, {})
    return (float(moved) - float(formula)) / step


def _moved_for(own: Expression, users: Iterable[Expression]) -> Expression | None:
    """The variable with a step that does what the steps of all its users do; None if there is none."""
    moved = None
    try:
        for formula in users:
            if formula.operator != "step":
                return None
            base, step = formula.operands
            if moved is None:
                moved = variable(own.name, own.operands[0] + step / float(f"{slope_of(base, own, 1):.14g}"))
            if not math.isclose(
                rewritten(base, {own.identity: moved}, {}), formula, rel_tol=1e-12, abs_tol=1e-15
            ):
                return None
    except (ArithmeticError, ValueError):
        return None
    return moved


def variable_named(variables: Mapping[str, Expression], label: str) -> Expression | None:
    """As it is spelt, or else in any case."""
    if label in variables:
        return variables[label]
    return next((each for name, each in variables.items() if name.lower() == str(label).lower()), None)
