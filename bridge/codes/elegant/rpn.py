"""elegant's calculator, in reverse Polish notation: all of it that works on numbers alone."""

import math
import operator
import re
from collections.abc import Callable
from functools import cached_property
from itertools import takewhile
from typing import Any

from ...lattice.expressions import OPERATORS, Expression, applied, unknown, variable, within_depth

NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?", re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|[^\s,;]+')
_MOST_STEPS = 100_000
"""The limit of steps in one expression, so that a function which calls itself for ever ends."""

_OF_ONE: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "asin", "acos", "atan", "exp", "sqrt")},
    **{name: getattr(math, name) for name in ("erf", "erfc", "floor", "ceil")},
    "ln": math.log,
    "sqr": lambda x: x * x,
    "int": math.trunc,
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "lngam": math.lgamma,
}
_OF_TWO: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "pow": math.pow,
    "fmod": math.fmod,
    "atan2": lambda x, y: math.atan2(y, x),
}
_COMPARISONS = {"<": operator.lt, ">": operator.gt, "==": operator.eq}


class RpnError(ValueError):
    """An expression cannot be worked out."""


class Calculator:
    """As in elegant, the stack and the variables last from one expression to the next."""

    def __init__(self, definitions: str) -> None:
        """`definitions` is the text of a file such as RPN_DEFNS names."""
        self._stack: list[float] = []
        self._truths: list[bool] = []
        self._texts: list[str] = []
        self._variables: dict[str, float] = {}
        self._functions: dict[str, list[str]] = {}
        self._makes_variables = False
        lines = (line.strip() for line in definitions.split("\n") if not line.startswith("/*"))
        for line in lines:
            if line == "udf":
                name = next(lines, "")
                self._functions[name] = _WORD.findall(" ".join(takewhile(bool, lines)))
            else:
                self.run(line)
        self._makes_variables = True  # what the definitions store are constants

    @property
    def variables(self) -> tuple[Expression, ...]:
        return tuple(each for each in self._variables.values() if isinstance(each, Expression))

    def value(self, expression: str) -> float:
        self.run(expression)
        if not self._stack:
            raise RpnError("it leaves no number")
        return self._stack[-1]

    def run(self, expression: str) -> None:
        words = _WORD.findall(expression)[::-1]
        for _ in range(_MOST_STEPS):
            if not words:
                return
            word = words.pop()
            try:
                self._step(word, words)
            except IndexError:
                raise RpnError(f"{word[:40]!r} lacks an argument") from None
            except RpnError:
                raise
            except (ArithmeticError, ValueError):
                raise RpnError(f"{word[:40]!r} has no value there") from None
        raise RpnError("it does not end. Does a function call itself?")

    def _step(self, word: str, words: list[str]) -> None:
        """Act on one word. `words` are those that follow, the next one last."""
        stack = self._stack
        if word in self._variables:
            stack.append(self._variables[word])
        elif word in self._functions:
            words += self._functions[word][::-1]
        elif word in _OF_ONE:
            stack[-1] = _worked_out(word, _OF_ONE[word], stack[-1])
        elif word in _OF_TWO:
            stack[-2:] = [_worked_out(word, _OF_TWO[word], stack[-2], stack[-1])]
        elif word in _COMPARISONS:
            self._truths.append(_COMPARISONS[word](stack[-2], stack[-1]))
        elif NUMBER.fullmatch(word):
            stack.append(float(word))
        elif word.startswith('"'):
            self._texts.append(word.strip('"'))
        elif word == "sto":
            name = words.pop()
            value = variable(name, stack[-1]) if self._makes_variables else stack[-1]
            stack[-1] = self._variables[name] = value
        elif word == "?":
            if not self._truths.pop():
                _skip_to(":", words)
        elif word == ":":
            _skip_to("$", words)
        elif word in self._actions:
            self._actions[word]()
        else:
            words.append(self._in_other_case(word))

    @cached_property
    def _actions(self) -> dict[str, Callable[[], Any]]:
        """What each word does that computes nothing."""
        stack, truths = self._stack, self._truths
        return {
            "$": lambda: None,
            "=": lambda: stack.append(stack[-1]),
            "pop": stack.pop,
            "swap": lambda: stack.append(stack.pop(-2)),
            "rup": lambda: stack.insert(0, stack.pop()),
            "rdn": lambda: stack.append(stack.pop(0)),
            "cle": stack.clear,
            "stlv": lambda: stack.append(float(len(stack))),
            "&&": lambda: truths.append(truths.pop() & truths.pop()),
            "||": lambda: truths.append(truths.pop() | truths.pop()),
            "!": lambda: truths.append(not truths.pop()),
            "poplog": truths.pop,
            "mudf": self._define,
        }

    def _define(self) -> None:
        body = self._texts.pop()
        self._functions[self._texts.pop()] = _WORD.findall(body)

    def _in_other_case(self, word: str) -> str:
        """elegant turns a word without quotes into capitals, and fails on any other change of case."""
        for name in (*self._variables, *self._functions, *_OF_ONE, *_OF_TWO, "sto"):
            if name.upper() == word.upper():
                return name
        raise RpnError(f"{word[:40]!r} is no variable, and no function that is known here")


def _worked_out(word: str, function: Callable[..., float], *operands: float) -> float:
    """A number, or an expression if an operand is one."""
    name = {"ln": "log", "pow": "^"}.get(word, word)
    if word in ("+", "-", "*", "sqr"):
        return within_depth(function(*operands))
    if name in OPERATORS:
        return within_depth(applied(name, *operands))
    inputs = frozenset().union(*(each.variables for each in operands if isinstance(each, Expression)))
    return unknown(float(function(*operands)), inputs)


def _skip_to(end: str, words: list[str]) -> None:
    """Drop the branch of a `? … : … $` that is not taken."""
    depth = 0
    while (word := words.pop()) != end or depth:
        depth += (word == "?") - (word == "$")


def is_calculator_word(name: str) -> bool:
    """Whether a variable of this name would hide one of the calculator's functions or constants."""
    return name.lower() in _WORDS


_WORDS = frozenset(
    """abs acos asin atan ceil chs cle cos cosh dacos dasin datan dcos dsin dtan dup e erf erfc exp floor fmod
    grnd help hypot int ln log lngam mod mudf nan pi pop pow rdn rec rnd round rup sign sin sinh sqr sqrt stlv
    sto swap tan tanh udf view""".split()  # noqa: SIM905
)
