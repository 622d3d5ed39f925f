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
        self.tokens = [*_TOKEN.findall(text), ""][::-1]  # a stack, with "" for the end of the text
        self.variable = variable
        self.differs = differs

    @property
    def next_token(self) -> str:
        return str(self.tokens[-1])

    def take(self, wanted: str) -> bool:
        """Step over the next token if it is the wanted one."""
        if self.next_token != wanted:
            return False
        self.tokens.pop()
        return True

    def sum(self, depth: int) -> float:
        value = self.product(depth)
        while True:
            if self.take("+"):
                value += self.product(depth)
            elif self.take("-"):
                value -= self.product(depth)
            else:
                return value

    def product(self, depth: int) -> float:
        value = self.factor(depth)
        while True:
            if self.take("*"):
                value *= self.factor(depth)
            elif self.take("/"):
                value /= self.factor(depth)
            else:
                return value

    def factor(self, depth: int) -> float:
        if depth > bounds.NESTING:
            raise InputError(f"it nests deeper than {bounds.NESTING}")
        if self.next_token in ("+", "-"):
            sign = self.tokens.pop()
            if self.next_token == "(":
                self.differs("a sign before a parenthesis is an error in OPA")
            value = self.factor(depth + 1)
            return -value if sign == "-" else value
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
        if not token:
            raise InputError("a value is missing")
        raise InputError(f"{token!r} is not a number or a variable")


def evaluate(text: str, variable: Callable[[str], float], differs: Callable[[str], None]) -> float:
    """The value of `text`, which is in lower case and has no spaces.

    `variable` gives the value of a name. `differs` is called with each thing that OPA would read differently.
    """
    try:
        if NUMBER.fullmatch(text):
            value = float(text)
        else:
            parser = _Parser(text, variable, differs)
            value = parser.sum(0)
            if parser.next_token:
                raise InputError(f"an operator is missing before {parser.next_token!r}")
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
