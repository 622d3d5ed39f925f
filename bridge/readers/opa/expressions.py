"""OPA's arithmetic, by recursive descent."""

import math
import re
from collections.abc import Callable

from ...support import bounds
from ...support.errors import InputError

NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?", re.ASCII)
_TOKEN = re.compile(r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|[a-z_][\w.]*|.", re.ASCII | re.DOTALL)


class _Parser:
    def __init__(self, text: str, variable: Callable[[str], float], differs: Callable[[str], None]) -> None:
        self.tokens = [*_TOKEN.findall(text), ""][::-1]
        self.variable, self.differs = variable, differs

    def take(self, *wanted: str) -> str | None:
        return str(self.tokens.pop()) if self.tokens[-1] in wanted else None

    def sum(self, depth: int) -> float:
        value = self.product(depth)
        while sign := self.take("+", "-"):
            value += self.product(depth) * (1 if sign == "+" else -1)
        return value

    def product(self, depth: int) -> float:
        value = self.factor(depth)
        while operator := self.take("*", "/"):
            value = value * self.factor(depth) if operator == "*" else value / self.factor(depth)
        return value

    def factor(self, depth: int) -> float:
        if depth > bounds.NESTING:
            raise InputError(f"it nests deeper than {bounds.NESTING}")
        if sign := self.take("+", "-"):
            if self.tokens[-1] == "(":
                self.differs("a sign before a parenthesis is an error in OPA")
            return self.factor(depth + 1) * (1 if sign == "+" else -1)
        value = self.atom(depth)
        if self.take("^"):
            self.differs("OPA has no power and stops reading at ^")
            return math.pow(value, self.factor(depth + 1))
        return value

    def atom(self, depth: int) -> float:
        token: str = self.tokens.pop()
        if token == "(":
            value = self.sum(depth + 1)
            if not self.take(")"):
                raise InputError("a parenthesis is not closed")
            return value
        if token[:1].isdigit() or token[:1] == ".":
            if "d" in token:
                self.differs("OPA stops reading a number at the exponent d")
            return float(token.replace("d", "e"))
        if token[:1].isalpha() or token[:1] == "_":
            return self.variable(token)
        raise InputError(f"{token!r} is not a number or a variable" if token else "a value is missing")


def evaluate(text: str, variable: Callable[[str], float], differs: Callable[[str], None]) -> float:
    """The value of lower-case `text` without spaces. `differs` hears of what OPA reads otherwise."""
    try:
        if NUMBER.fullmatch(text):
            value = float(text)
        else:
            parser = _Parser(text, variable, differs)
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
    return value
