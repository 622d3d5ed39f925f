"""The text of an elegant file: its statements, the files that it names, and what it defines."""

import os
import re
from collections.abc import Iterator
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from ...lattice.expressions import Expression
from ...support import bounds
from ...support.errors import InputError
from ...support.files import read_text
from ...support.text import some_of
from ..line_size import LineItem
from .conventions import LteElement
from .parameters import TYPE_NAMES, full_parameter, full_type
from .rpn import NUMBER, Calculator, RpnError

_DEFINITION = re.compile(r'("[^"]+"|[^":,]+):("[^"]+"|[^",=;]+)[,=;]?(.*)')
_ASSIGNMENT = re.compile(r'(?:"(?:\\"|[^"])*"?|[^",;])+')
_LINE_TOKEN = re.compile(r'"[^"]*"(?:<<[^,()]*)?|\d{1,9}\*|[-(),]|[^(),]+')
_PREFIX_IN_QUOTES = re.compile(r'"(-|\d{1,9}\*)')
_INPUT_FILE = re.compile(r"INPUT_?FILE|\w+_MULTIPOLES|\w+_WAVEFORM|B[XY]_FILE")
_TEXT = re.compile(rf"{_INPUT_FILE.pattern}|GROUP|\w*FILE(NAME)?|MODE|LABEL|COMMAND|\w*COLUMN")
_MOST_INCLUDES = 1000


MOST_NESTED_FILES = 10
_BEFORE_COMMENT = re.compile(r'(?:[^"!]+|"[^"]*"?)*')
_SPACE_OUTSIDE_QUOTES = re.compile(r'("(?:\\"|[^"])*"?)|\s+')
_INCLUDE = re.compile(r'#include:"?([^"]*)"?', re.IGNORECASE)


class LteStatement(NamedTuple):
    line: int
    text: str
    """The text without comments and, but for a line of RPN, without spaces outside quotes."""

    @property
    def included(self) -> str | None:
        """The file that it names, if it is an #include."""
        found = _INCLUDE.fullmatch(self.text)
        return found[1] if found else None


def _without_comment(line: str) -> str:
    return str(_BEFORE_COMMENT.findall(line)[0]).strip()


def statements(text: str) -> Iterator[LteStatement]:
    """The statements, with their continued lines. The line behind a TITLE is text, and is left out."""
    lines = enumerate(text.split("\n"), 1)
    for number, line in lines:
        parts = [_without_comment(line)]
        while parts[-1].endswith("&"):
            # Only a comment that begins in the first column leaves the statement open.
            following = next((later for _, later in lines if not later.startswith("!")), "")
            parts[-1] = parts[-1][:-1]
            parts.append(_without_comment(following))
        if parts[0].startswith("%"):
            yield LteStatement(number, " ".join(parts))
            continue
        whole = "".join(_SPACE_OUTSIDE_QUOTES.sub(r"\1", part) for part in parts)
        if whole[:3].upper() == "TIT" and ":" not in whole.partition('"')[0]:
            next(lines, None)
        elif whole:
            yield LteStatement(number, whole)


def find_file(name: str, naming: Path, main: Path) -> Path | None:
    """A file that the file `naming` names. elegant looks from the working folder; we then look further."""
    for folder in (Path(), main.parent, naming.parent):
        if os.path.isfile(folder / name):  # noqa: PTH113  (it does not raise on a name that is too long)
            return folder / name
    return None


def rpn_definitions() -> str:
    """The user's file if RPN_DEFNS names one, as in elegant. Else our own."""
    name = os.environ.get("RPN_DEFNS")
    if not name or name == os.devnull:
        return files(__package__).joinpath("elegant.rpn").read_text(encoding="ascii")
    try:
        return read_text(Path(name), bounds.OPA_FILE_BYTES)
    except InputError as error:
        raise InputError(f"RPN_DEFNS names {error} Mend that variable, or unset it.") from None


class Beamline(NamedTuple):
    name: str
    entries: list[LineItem]


def _key(word: str) -> str:
    """The name under which elegant knows something: in capitals, unless it has quotes."""
    return word.strip('"') if word.startswith('"') else word.upper()


class LteFile:
    """The `elements` and `lines` of a file and of those that it includes, under elegant's names for them."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.elements: dict[str, LteElement] = {}
        self.lines: dict[str, Beamline] = {}
        self.used: str | None = None
        self.renames_copies = False
        """Whether a line gives the elements of another line new names, with <<."""
        self.why_text: dict[str, str] = {}
        """For a value that stayed text: what kept it from being worked out."""
        self.surprises: list[str] = []
        """Where elegant reads the file otherwise than its author may have meant."""
        self._assignments: dict[str, list[str]] = {}
        self._includes = 0
        self._skipped: list[str] = []
        self._place = str(path)
        try:
            self._read(path, text, 1)
        except (InputError, RpnError) as error:
            raise InputError(f"{self._place}: {str(error).rstrip('.')}.") from None
        if self._skipped:
            self.surprises.append(
                f"As in elegant, text that is no statement is skipped: {some_of(self._skipped, 3)}. "
                "Does the line before it lack its &?"
            )

    @cached_property
    def _calculator(self) -> Calculator:
        return Calculator(rpn_definitions())

    @property
    def variables(self) -> tuple[Expression, ...]:
        return self._calculator.variables if "_calculator" in vars(self) else ()

    def _read(self, path: Path, text: str, depth: int) -> None:
        for statement in statements(text):
            self._place = f"{path}, line {statement.line}"
            self.used = None  # a USE counts only if nothing is read behind it
            if statement.text.startswith("%"):
                self._calculator.run(statement.text[1:])
            elif statement.included is not None:
                self._include(statement.included, path, depth)
            elif found := _DEFINITION.fullmatch(statement.text):
                self._define(*found.groups())
            elif self._ends_file(statement):
                return

    def _include(self, name: str, naming: Path, depth: int) -> None:
        self._includes += 1
        if depth >= MOST_NESTED_FILES or self._includes > _MOST_INCLUDES:
            raise InputError("too many files are included. Does one include itself?")
        path = find_file(name, naming, self.path)
        if path is None:
            raise InputError(f"{name[:200]!r} is neither in the working folder nor beside the file")
        self._read(path, read_text(path, bounds.LATTICE_FILE_BYTES), depth + 1)

    def _surprise(self, text: str) -> None:
        self.surprises.append(f"{self._place}: as in elegant, {text}.")

    def _ends_file(self, statement: LteStatement) -> bool:
        """Act on a statement that defines nothing."""
        command, _, rest = statement.text.removesuffix(";").partition(",")
        command = command.upper()
        if command.startswith("USE") or command == "US":
            self.used = rest.partition(",")[0] or None
            return True
        if command.startswith("RETURN") or command in ("RET", "RETU", "RETUR"):
            return True
        if command.startswith("RENAME"):
            raise InputError("RENAME is not read. Write the types under elegant's own names")
        self._skipped.append(f"{self._place} ({statement.text[:30]!r})")
        return False

    def _define(self, name: str, kind: str, rest: str) -> None:
        key = _key(name)
        name = name.strip('"')
        if key in self.elements or key in self.lines:
            raise InputError(f"{name!r} is defined twice")
        assignments = _ASSIGNMENT.findall(rest)
        parent = None if _key(kind) in TYPE_NAMES else self.elements.get(_key(kind))
        if parent is not None:
            # elegant reads the parent's text again, and by then it has made an SBEN of an RBEN.
            assignments = self._assignments[_key(kind)] + assignments
            type_name = "SBEN" if parent.type == "RBEN" else parent.type
            if parent.type == "RBEN":
                self._surprise(f"{name!r} is an SBEN, although its parent is an RBEN")
        else:
            type_name = full_type(_key(kind))
        if type_name == "LINE":
            self.lines[key] = self._line(name, rest)
            return
        parameters = {}
        for assignment in assignments:
            word, _, value = assignment.partition("=")
            if not value or ("=" in value and not value.startswith('"')):
                raise InputError(f"{assignment[:40]!r} in {name!r} is not of the form parameter=value")
            parameter = full_parameter(word.upper())
            parameters[parameter] = self._value(parameter, value)
        self._assignments[key] = assignments
        self.elements[key] = LteElement(name, type_name, parameters)

    def _line(self, name: str, text: str) -> Beamline:
        tokens = ["", *reversed(_LINE_TOKEN.findall(text.removesuffix(";")))]
        if tokens.pop() != "(":
            raise InputError(f"the line {name!r} needs its items in brackets")
        line = Beamline(name, self._entries(name, tokens, 0))
        if any(tokens):
            raise InputError(f"the line {name!r} goes on behind its closing bracket")
        return line

    def _entries(self, name: str, tokens: list[str], depth: int) -> list[LineItem]:
        """The items up to the closing bracket, off a stack of tokens. Inner brackets make a line."""
        if depth > bounds.NESTING:
            raise InputError(f"brackets nest deeper than {bounds.NESTING}")
        entries = []
        copies = 1
        reverse = False
        while (token := tokens.pop()) != ")":
            if not token:
                raise InputError(f"the line {name!r} lacks a closing bracket")
            if inside := _PREFIX_IN_QUOTES.match(token):
                tokens += ['"' + token[inside.end() :], inside[1]]
            elif token == "-":
                reverse = not reverse
            elif re.fullmatch(r"\d{1,9}\*", token):
                copies *= int(token[:-1])
            elif token != ",":
                if token == "(":
                    inner = Beamline(f"{name}_part", self._entries(name, tokens, depth + 1))
                    key = f"({len(self.lines)})"
                    self.lines[key] = inner
                    if reverse:
                        self._surprise("a minus does not reverse items in brackets")
                        reverse = False
                else:
                    word, edit, _ = token.partition("<<")
                    self.renames_copies |= bool(edit)
                    key = _key(word)
                entries.append(LineItem(key, copies, reverse))
                copies = 1
                reverse = False
        return entries

    def _value(self, parameter: str, text: str) -> float | str:
        """A number, the result of an RPN expression, or else the text."""
        bare = text.strip('"')
        if _INPUT_FILE.fullmatch(parameter) and (path := find_file(bare, self.path, self.path)):
            whole = str(path.absolute())  # so that a copy in another folder finds it
            return f'"{whole}"' if whole.isprintable() and '"' not in whole else text
        if _TEXT.fullmatch(parameter):
            return text
        if NUMBER.fullmatch(text):
            return float(text)
        if number := NUMBER.match(text):
            what = f"{parameter}={text[:40]} is {number[0][:40]}, since it begins as a number"
            self._surprise(f"{what}. An expression needs quotes, and reverse Polish notation")
            return float(number[0])
        try:
            return self._calculator.value(bare if text.startswith('"') else bare.upper())
        except RpnError as error:
            self.why_text[text] = str(error)
            return text

    def known_as(self, key: str) -> str:
        """The key itself; or, where only the case of a quoted name differs, that of the definition."""
        if key in self.elements or key in self.lines:
            return key
        return self._by_capitals.get(key.upper(), key)

    @cached_property
    def _by_capitals(self) -> dict[str, str]:
        return {key.upper(): key for key in (*self.elements, *self.lines)}

    def beamline(self, wanted: str | None) -> str:
        """The key of the wanted line; by default that of USE, or else the last that no other holds."""
        names = {key: line.name for key, line in self.lines.items() if not key.startswith("(")}
        if not names:
            raise InputError(f"{self.path}: no LINE is defined, so there is no lattice.")
        inner = {entry.key for line in self.lines.values() for entry in line.entries}
        outermost = [key for key in names if key not in inner]
        wanted = wanted or self.used or (outermost or list(names))[-1]
        key = self.known_as(wanted.strip('"'))
        if key not in names:
            known = ", ".join(list(names.values())[-50:])
            raise InputError(f"{self.path}: there is no line {wanted!r}. It has: {known}.")
        return key
