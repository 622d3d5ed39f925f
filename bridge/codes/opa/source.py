"""The text of an OPA file, sorted into settings, variables and definitions."""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...lattice import expressions
from ...support import bounds
from ...support.errors import InputError, ReadWarning
from ...support.files import read_bytes, read_text

_TEXTS = {"title", "allocation", "calibration"}
_START_VALUES = re.compile(r"(beta|alpha)[xy]|(eta|orbit)[xy]p?|(orbit)?dpp")
_NOT_IN_OPA = {
    r"(^|[-+*/(^])[-+]\(": "a sign before a parenthesis is an error in OPA",
    r"\^": "OPA has no power and stops reading at ^",
    r"(?<![\w.])[\d.]+d[+-]?\d": "OPA stops reading a number at the exponent d",
    r"[a-z]\w*\(": "OPA has no functions",
}
_MOST_WARNINGS = 40


class Statement(NamedTuple):
    line: int
    name: str
    body: str


class SourceError(InputError):
    """An error that already names its file and line."""


@dataclass
class OpaFile:
    """The statements of one file by lower-case name, with the warnings given so far."""

    path: Path
    description: list[str] = field(default_factory=list)
    settings: dict[str, Statement] = field(default_factory=dict)
    variables: dict[str, Statement] = field(default_factory=dict)
    definitions: dict[str, Statement] = field(default_factory=dict)
    dropped: list[str] = field(default_factory=list)
    _values: dict[str, float] = field(default_factory=dict)
    _being_evaluated: list[str] = field(default_factory=list)
    _warned: set[str] = field(default_factory=set)

    def error(self, line: int, cause: str) -> SourceError:
        return SourceError(f"{self.path}, line {line}: {cause}.")

    @contextmanager
    def at(self, line: int) -> Iterator[None]:
        """Name the file and this line in any error that names none yet."""
        try:
            yield
        except SourceError:
            raise
        except InputError as error:
            raise self.error(line, str(error).rstrip(".")) from None

    def warn(self, line: int, cause: str) -> None:
        self.warn_once(f"{self.path}, line {line}: {cause}.")

    def differs(self, line: int, cause: str) -> None:
        """Warn that OPA itself would not read this line as its author meant it."""
        self.warn(line, f"read as meant, but OPA differs: {cause}")

    @property
    def warning_limit_reached(self) -> bool:
        return len(self._warned) > _MOST_WARNINGS

    def warn_once(self, message: str) -> None:
        if message not in self._warned and not self.warning_limit_reached:
            self._warned.add(message)
            if self.warning_limit_reached:
                message = f"{self.path}: more warnings are not shown."
            warnings.warn(message, ReadWarning, 2)

    def value(self, line: int, label: str, text: str) -> float:
        """Evaluate the right-hand side of `label = text`."""
        text = text.lower().replace(" ", "")
        for pattern, cause in _NOT_IN_OPA.items():
            if re.search(pattern, text):
                self.differs(line, cause)
        try:
            return expressions.parse(text, partial(self.variable, used_in=line))
        except SourceError:
            raise
        except InputError as error:
            raise self.error(line, f"cannot read {label} = {text[:60]!r}: {error}") from None

    def variable(self, name: str, used_in: int) -> float:
        """The value of a variable that the line `used_in` refers to."""
        found = self.variables.get(name)
        if found is None:
            raise InputError(f"the variable {name!r} is not defined")
        if found.line > used_in:
            self.differs(used_in, f"it needs {name!r} to be defined before its use")
        if name not in self._values:
            if name in self._being_evaluated:
                raise InputError(f"the variable {name!r} depends on itself")
            if len(self._being_evaluated) >= bounds.NESTING:
                raise InputError(f"its variables nest deeper than {bounds.NESTING}")
            self._being_evaluated.append(name)
            try:
                self._values[name] = expressions.variable(found.name, self._single_value(found))
            finally:
                self._being_evaluated.pop()
        return self._values[name]

    @property
    def declared(self) -> tuple[expressions.Expression, ...]:
        """The variables that could be worked out."""
        return tuple(each for each in self._values.values() if isinstance(each, expressions.Expression))

    def setting(self, name: str, default: float) -> float:
        found = self.settings.get(name)
        if found is None:
            return default
        if not expressions.NUMBER.fullmatch(found.body.lower()):
            self.differs(found.line, f"it takes only a plain number for {name}")
        return float(self._single_value(found))

    def _single_value(self, found: Statement) -> float:
        if "=" in found.body or re.search(r"[\w.] +[\w.]", found.body):
            raise self.error(found.line, f"{found.name} = {found.body[:60]!r}: a ; or an operator is missing")
        if "," in found.body:
            raise self.error(found.line, f"{found.name} = {found.body[:60]!r}: write a decimal point")
        return self.value(found.line, found.name, found.body)


def _statements(source: OpaFile, text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line. Like OPA, this joins lines with nothing in between."""

    def blank(comment: re.Match[str]) -> str:
        """Only the comment's line ends. The text of a {com … com} comment joins the description."""
        body = comment[0]
        if not body.endswith("}"):
            raise source.error(text.count("\n", 0, comment.start()) + 1, "this comment has no closing }")
        if body[1:4].lower() == "com" and body[-4:-1].lower() == "com":
            source.description += body[4:-4].strip().splitlines()
        return "\n" * body.count("\n")

    *closed, last = re.sub(r"\{[^}]*\}?", blank, text).split(";")
    line = 1
    for index, chunk in enumerate((*closed, last)):
        first = line + chunk.count("\n", 0, len(chunk) - len(chunk.lstrip()))
        line += chunk.count("\n")
        if ":" in chunk or "=" in chunk:
            if "\t" in chunk:
                source.differs(first, "it does not take a tab as white space")
            if index == len(closed):
                source.differs(first, "it drops a last statement that has no ;")
            yield first, chunk.replace("\n", "").replace("\t", " ").strip()
        elif chunk.strip():
            source.warn(first, f"{chunk.strip()[:40]!r} has neither : nor =, and is ignored")


def _check_name(source: OpaFile, found: Statement, pattern: str) -> None:
    if not re.fullmatch(pattern, found.name):
        raise source.error(found.line, f"{found.name[:60]!r} is not a name; OPA's only comment is {{ … }}")


def _warn_of_long_name(source: OpaFile, found: Statement, longest: int) -> None:
    if len(found.name) > longest:
        source.differs(found.line, f"it cuts the name {found.name[:60]!r} to {longest} characters")


def _keep_first(source: OpaFile, table: dict[str, Statement], found: Statement) -> None:
    first = table.setdefault(found.name.lower(), found)
    if first is not found:
        source.warn(found.line, f"{found.name!r} is defined again; as in OPA, line {first.line} counts")


def _add_definition(source: OpaFile, found: Statement) -> None:
    """`name : body`, which is an element or a segment."""
    _check_name(source, found, r"[^\s,]+")
    if found.body.startswith("=") or ":" in found.body:
        raise source.error(found.line, f"{found.name!r} has a second : or a :=; a ; may be missing")
    _warn_of_long_name(source, found, 16)
    _keep_first(source, source.definitions, found)


def is_setting(name: str) -> bool:
    """Whether OPA takes an assignment to this name as something else than a variable."""
    return name.lower() in (*_TEXTS, "energy", "rotinv") or bool(_START_VALUES.fullmatch(name.lower()))


def _add_assignment(source: OpaFile, found: Statement) -> None:
    """`name = body`, which is a setting or a variable."""
    _check_name(source, found, r"[!-+\--~]+")  # printable ASCII without the space and the comma
    line, name, body = found
    key = name.lower()
    if key in _TEXTS:
        source.dropped.append(key)
    elif _START_VALUES.fullmatch(key):
        if ":" in body or "=" in body:
            raise source.error(line, f"a ; is missing after {name}")
        source.dropped.append(key)
    elif key in ("energy", "rotinv"):
        source.settings[key] = found
    else:
        if ":" in body:
            raise source.error(line, f"a ; is missing after {name}")
        _warn_of_long_name(source, found, 12)
        if " " in body:
            source.differs(line, f"it stops reading {name} = {body[:60]} at the first space")
        _keep_first(source, source.variables, found)


def parse(path: Path) -> OpaFile:
    source = OpaFile(path)
    text = read_text(path, bounds.OPA_FILE_BYTES)
    start = read_bytes(path, bounds.OPA_FILE_BYTES)[:4]
    if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in start:
        source.differs(1, "it misreads a byte-order mark, and UTF-16")
    for line, statement in _statements(source, text):
        name, mark, body = map(str.strip, re.split("([:=])", statement, maxsplit=1))
        found = Statement(line, name, body)
        if mark == ":":
            _add_definition(source, found)
        else:
            _add_assignment(source, found)
    return source
