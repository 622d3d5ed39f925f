"""The definitions in an elegant file.

pyAT's parser splits the statements and runs the RPN. It is stopped before it evaluates anything else, since
it would do so with Python's `eval`, and skip what it does not know.
"""

import contextlib
import io
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..engines.pyat import import_at
from ..physics.constants import SPEED_OF_LIGHT
from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_text

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?", re.IGNORECASE)
_INCLUDE = re.compile(r'\s*#include\s*:\s*"?([^"!]*)', re.IGNORECASE)
_TOKEN = re.compile(r'"[^"]*"|\d{1,9}\*|[-(),]|[^(),]+')
_MOST_INCLUDES = 1000
# What elegant's RPN has beyond pyAT's, each with its number of arguments.
_RPN: dict[str, tuple[Any, int]] = {
    **{name: (getattr(math, name), 1) for name in ("tan", "asin", "acos", "atan", "exp", "sinh", "cosh")},
    "ln": (math.log, 1),
    "abs": (abs, 1),
    "chs": (lambda x: -x, 1),
    "sqr": (lambda x: x * x, 1),
    "rec": (lambda x: 1 / x, 1),
    "dtor": (math.radians, 1),
    "rtod": (math.degrees, 1),
    "c_mks": (SPEED_OF_LIGHT, 0),
}


class Definition(NamedTuple):
    """An element, with its type and its parameters in upper case. A value that is no number stays text."""

    name: str
    type: str
    parameters: dict[str, float | str]


class Entry(NamedTuple):
    """One item of a line, such as -3*cell. `key` is the upper-case name."""

    key: str
    copies: int
    reverse: bool


class Beamline(NamedTuple):
    name: str
    entries: list[Entry]


def _parser(on_statement: Callable[..., None]) -> Any:
    parser = import_at().load.elegant.ElegantParser()
    parser._decode = on_statement
    parser._endfile = None  # it would also stop at a name that begins with RETURN
    parser.rpn.operators.update(_RPN)
    parser.rpn._to_num = _rpn_number
    return parser


def _rpn_number(token: Any) -> float:
    if not _NUMBER.fullmatch(token):
        raise ValueError(f"{token[:40]!r} is no variable, and no function that is known here")
    return float(token)


class Source:
    """The `elements` and `lines` of a file and of those that it includes, by their upper-case names."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.elements: dict[str, Definition] = {}
        self.lines: dict[str, Beamline] = {}
        self.used: str | None = None
        self.has_expressions = False
        self._place = str(path)
        self._has_returned = False
        self._includes = 0
        self._parser = _parser(self._statement)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                self._parser.parse_lines(self._text_lines(path, text, 0))
        except Exception as error:  # pyAT raises the cause again, with its own count of lines
            cause = str(error.__cause__ or error).rstrip(".")
            raise InputError(f"{self._place}: {cause}.") from None

    def _text_lines(self, path: Path, text: str, depth: int) -> Iterator[str]:
        for number, line in enumerate(text.replace("\t", " ").split("\n"), 1):
            self._place = f"{path}, line {number}"
            include = _INCLUDE.match(line)
            if include:
                self._includes += 1
                if depth >= bounds.NESTING or self._includes > _MOST_INCLUDES:
                    raise InputError("too many files are included. Does one include itself?")
                inner = path.parent / include[1].strip()
                yield from self._text_lines(inner, read_text(inner, bounds.LATTICE_FILE_BYTES), depth + 1)
            else:
                yield line.partition("!")[0].rstrip().removesuffix(";")
            if self._has_returned:
                self._has_returned = False
                return
        if text.rstrip().rpartition("\n")[2].partition("!")[0].rstrip().endswith("&"):
            raise InputError("the file ends in the middle of a statement")

    def _statement(self, label: str | None, command: str, *words: str) -> None:
        if label is not None:
            self._define(label.strip('"'), command.strip('"'), words)
        elif command == "USE" and words:
            self.used = words[0].strip('"')
        elif command == "RETURN":
            self._has_returned = True
        elif command != "TITLE" and not command.startswith('"'):
            raise InputError(f"{command[:40]!r} is no statement. Does the line before it lack its &?")

    def _define(self, name: str, type_name: str, words: tuple[str, ...]) -> None:
        key = name.upper()
        if key in self.elements or key in self.lines:
            raise InputError(f"{name!r} is defined twice")
        if type_name == "LINE":
            tokens = ["", *reversed(_TOKEN.findall(",".join(words)))]
            if tokens.pop() != "(":
                raise InputError(f"the line {name!r} needs its items in brackets")
            self.lines[key] = Beamline(name, self._entries(name, tokens, 0))
            if any(tokens):
                raise InputError(f"the line {name!r} goes on behind its closing bracket")
            return
        parameters = {}
        for word in filter(None, words):
            parameter, _, value = word.partition("=")
            if not value or ("=" in value and not value.startswith('"')):
                raise InputError(f"{word[:40]!r} in {name!r} is not of the form parameter=value")
            parameters[parameter] = self._value(value)
        self.elements[key] = Definition(name, type_name, parameters)

    def _entries(self, name: str, tokens: list[str], depth: int) -> list[Entry]:
        """The items up to the closing bracket, off a stack of tokens. Inner brackets make a line."""
        if depth > bounds.NESTING:
            raise InputError(f"brackets nest deeper than {bounds.NESTING}")
        entries = []
        copies = 1
        reverse = False
        while (token := tokens.pop()) != ")":
            if not token:
                raise InputError(f"the line {name!r} lacks a closing bracket")
            if token == "-":
                reverse = not reverse
            elif re.fullmatch(r"\d{1,9}\*", token):
                copies *= int(token[:-1])
            elif token != ",":
                key = token.strip('"').upper()
                if token == "(":
                    inner = Beamline(f"{name}_part", self._entries(name, tokens, depth + 1))
                    key = f"({len(self.lines)})"
                    self.lines[key] = inner
                entries.append(Entry(key, copies, reverse))
                copies = 1
                reverse = False
        return entries

    def _value(self, text: str) -> float | str:
        """A number, the result of an RPN expression, or else the text, as for the name of a file."""
        text = text.strip('"')
        if _NUMBER.fullmatch(text):
            return float(text)
        self._parser.rpn.stack.clear()
        try:
            self._parser.rpn.input(text)
            value = float(self._parser.rpn.stack[-1])
        except (ArithmeticError, IndexError, SyntaxError, ValueError):
            return text
        self.has_expressions = True
        return value

    def beamline(self, wanted: str | None) -> str:
        """The key of the wanted line; by default that of USE, or else the last that no other holds."""
        names = [line.name for key, line in self.lines.items() if not key.startswith("(")]
        if not names:
            raise InputError(f"{self.path}: no LINE is defined, so there is no lattice.")
        inner = {entry.key for line in self.lines.values() for entry in line.entries}
        outermost = [name for name in names if name.upper() not in inner]
        wanted = wanted or self.used or (outermost or names)[-1]
        if wanted.upper() not in self.lines:
            raise InputError(f"{self.path}: there is no line {wanted!r}. It has: {', '.join(names[-50:])}.")
        return wanted.upper()
