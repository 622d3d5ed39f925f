"""Variables and expressions as data: numbers that remember how they follow from a lattice's variables."""

import math
import operator
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

from ..support import bounds
from ..support.errors import InputError

FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sinh", "cosh", "tanh")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    "abs": abs,
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
}
OPERATORS: dict[str, Callable[..., float]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    **FUNCTIONS,
}
"""Besides these there are "+", a weighted sum; "=", a variable; "step", a formula with a number added; and
"?", for `unknown`."""

NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?", re.ASCII)
_TOKEN = re.compile(r"(?:\d+(?:\.\d*)?|\.\d+)(?:[edED][+-]?\d+)?|[a-zA-Z_][\w.$]*|'[^']*'|\S", re.ASCII)

Identity = tuple[str, float]
"""A variable's name and value. Two lattices that are joined may give one name two values."""


class Expression(float):
    """Arithmetic on it gives another one, and it counts as true even where it is zero."""

    __slots__ = ("_variables", "depth", "name", "operands", "operator", "weights")
    operator: str
    operands: Sequence[float]
    weights: Sequence[float]
    name: str
    depth: int
    _variables: frozenset[Identity] | None

    def __new__(
        cls,
        value: float,
        operator: str,
        operands: Sequence[float],
        weights: Sequence[float] = (),
        name: str = "",
    ) -> "Expression":
        self = super().__new__(cls, value)
        self.operator, self.operands, self.weights, self.name = operator, operands, weights, name
        self.depth = 1 + max([getattr(each, "depth", 0) for each in operands] or [0])
        self._variables = None
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.operator == "?":
            return unknown, (float(self), self.variables)
        return Expression, (float(self), self.operator, self.operands, self.weights, self.name)

    def __bool__(self) -> bool:
        return True

    def __add__(self, other: float) -> float:
        return total((self, other), (1.0, 1.0))

    def __radd__(self, other: float) -> float:
        return total((other, self), (1.0, 1.0))

    def __sub__(self, other: float) -> float:
        return total((self, other), (1.0, -1.0))

    def __rsub__(self, other: float) -> float:
        return total((other, self), (1.0, -1.0))

    def __neg__(self) -> float:
        return total((self,), (-1.0,))

    def __mul__(self, other: float) -> float:
        return applied("*", self, other) if isinstance(other, Expression) else total((self,), (other,))

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> float:
        return self if other == 1 and not isinstance(other, Expression) else applied("/", self, other)

    def __rtruediv__(self, other: float) -> float:
        return applied("/", other, self)

    @property
    def identity(self) -> Identity:
        return self.name, float(self)

    @property
    def variables(self) -> frozenset[Identity]:
        """All that it depends on, also through other variables."""
        if self._variables is None:
            inner = (each.variables for each in self.operands if isinstance(each, Expression))
            self._variables = frozenset([self.identity] if self.operator == "=" else []).union(*inner)
        return self._variables

    @property
    def names(self) -> set[str]:
        """Of the variables that stand in its text."""
        return {term.name for term in self.terms() if term.operator == "="}

    def terms(self) -> Iterator["Expression"]:
        """Itself and all its parts, down to the variables that it names."""
        yield self
        for each in () if self.operator == "=" else self.operands:
            if isinstance(each, Expression):
                yield from each.terms()


def spelling(formula: object) -> Hashable:
    """Equal for formulas that are written alike. Their values alone may agree by chance, as at zero."""
    if not isinstance(formula, Expression):
        return formula
    if formula.operator in ("=", "?"):
        return formula.variables
    return formula.operator, *formula.weights, *map(spelling, formula.operands)


def variable(name: str, definition: float) -> Expression:
    return Expression(definition, "=", (definition,), name=name)


def total(terms: Sequence[float], weights: Sequence[float]) -> float:
    """Σ weight·term, without what is plainly zero."""
    pairs = [(term, weight) for term, weight in zip(terms, weights, strict=True) if term and weight]
    if len(pairs) == 1 and pairs[0][1] == 1:
        return pairs[0][0]
    value = sum((float(term) * weight for term, weight in pairs), 0.0)
    if not any(isinstance(term, Expression) for term, _ in pairs):
        return value
    return Expression(value, "+", [term for term, _ in pairs], [weight for _, weight in pairs])


def applied(operator: str, *operands: float) -> float:
    """One of the `OPERATORS`, on numbers or expressions."""
    value = OPERATORS[operator](*map(float, operands))
    return (
        Expression(value, operator, operands)
        if any(isinstance(each, Expression) for each in operands)
        else value
    )


def with_step(formula: Expression, value: float) -> Expression:
    """The formula with a number added, so that it gives this value."""
    base = formula.operands[0] if formula.operator == "step" else formula
    return Expression(value, "step", (base, value - float(base)), (1.0, 1.0))


def rewritten(formula: float, new: Mapping[Identity, Expression], done: dict[int, float]) -> float:
    """With `new` variables in place of some. `done` holds what has been rewritten so far, by its id."""
    if not isinstance(formula, Expression) or new.keys().isdisjoint(formula.variables):
        return formula
    if id(formula) not in done:
        if formula.operator == "=" and formula.identity in new:
            made = new[formula.identity]
            done[id(formula)] = variable(made.name, rewritten(made.operands[0], new, done))
            return done[id(formula)]
        if formula.operator == "?":
            raise InputError("it enters a position, or an expression that was read only as a number")
        operands = [rewritten(each, new, done) for each in formula.operands]
        numbers = list(map(float, operands))
        if formula.operator in OPERATORS:
            value = OPERATORS[formula.operator](*numbers)
        else:
            value = sum(map(operator.mul, numbers, formula.weights or (1.0,)))
        done[id(formula)] = Expression(value, formula.operator, operands, formula.weights, formula.name)
    return done[id(formula)]


class _Parser:
    """Infix arithmetic, by recursive descent."""

    def __init__(self, text: str, named: Callable[[str], float]) -> None:
        self.tokens: list[str] = [*_TOKEN.findall(text), ""][::-1]  # a stack, with "" for the end of the text
        self.named = named

    def take(self, *wanted: str) -> str:
        """Step over the next token if it is one of these."""
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def sum(self, depth: int) -> float:
        terms, weights = [self.product(depth)], [1.0]
        while sign := self.take("+", "-"):
            terms.append(self.product(depth))
            weights.append(1.0 if sign == "+" else -1.0)
        return total(terms, weights)

    def product(self, depth: int) -> float:
        value = self.factor(depth)
        while sign := self.take("*", "/"):
            value = value * self.factor(depth) if sign == "*" else applied(sign, value, self.factor(depth))
        return value

    def factor(self, depth: int, is_exponent: bool = False) -> float:
        """As in MAD-X, a^b^c is (a^b)^c."""
        if depth > bounds.NESTING:
            raise InputError(f"it nests deeper than {bounds.NESTING}")
        if sign := self.take("+", "-"):
            return (-1.0 if sign == "-" else 1.0) * self.factor(depth + 1, is_exponent)
        value = self.atom(depth)
        while not is_exponent and self.take("^"):
            value = applied("^", value, self.factor(depth + 1, is_exponent=True))
        return value

    def atom(self, depth: int) -> float:
        token = self.tokens.pop()
        if token == "(" or (token in FUNCTIONS and self.take("(")):
            value = self.sum(depth + 1)
            if not self.take(")"):
                raise InputError("a parenthesis is not closed")
            return value if token == "(" else applied(token, value)
        if token[:1].isdigit() or token[:1] == ".":
            return float(token.lower().replace("d", "e"))
        if token[:1].isalpha() or token[:1] in ("_", "'"):
            return self.named(token.strip("'"))
        raise InputError(f"{token!r} is not a number or a variable" if token else "a value is missing")


def parse(text: str, named: Callable[[str], float]) -> float:
    """The number or the `Expression` in infix text. `named` gives each variable; a name may be in quotes.

    Nothing is run as Python. An expression that stands on too long a chain of others becomes a number.
    """
    if len(text) > bounds.EXPRESSION_LENGTH:
        raise InputError(f"it is longer than {bounds.EXPRESSION_LENGTH} characters")
    if NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return float(text) + 0.0
    try:
        parser = _Parser(text, named)
        value = parser.sum(0)
        if parser.tokens[-1]:
            raise InputError(f"an operator is missing before {parser.tokens[-1]!r}")
    except InputError:
        raise
    except ZeroDivisionError:
        raise InputError("it divides by zero") from None
    except RecursionError:
        raise InputError("its variables and parentheses nest too deeply") from None
    except (ValueError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError("it is not a finite number")
    return within_depth(value)


def within_depth(value: float) -> float:
    """The expression; or if it is too deep to walk, its number, which keeps its variables from changing."""
    if not isinstance(value, Expression) or value.depth <= 2 * bounds.NESTING:
        return value
    return unknown(float(value), value.variables)


def unknown(value: float, variables: frozenset[Identity]) -> float:
    """A number that depends on these variables in a way that we cannot follow."""
    if not variables:
        return value
    made = Expression(value, "?", ())
    made._variables = variables
    return made
