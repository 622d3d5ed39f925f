"""Copies of a MAD-X script and of the files that it reads, in a scratch folder.

MAD-X runs on the copies. So no path or encoding can trouble it, a `stop` does not end the process, and
the files that the script writes land in the scratch folder and not beside the user's own.
"""

import re
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

from ..lattice.model import check_size
from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_text

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(?:!|//)[^\n]*|/\*.*?(?:\*/|\Z)""", re.DOTALL)
_LEAVE = re.compile(r"(?<![^;{}\s])(?:stop|exit|quit)(?=\s*;)", re.IGNORECASE)
_READ = re.compile(
    r"""\b((call|readtable|readmytable)\b[^;"']{0,200}?\bfile\s*=\s*)("[^"]*"|'[^']*'|[^\s,;]+)""", re.I
)
_LINE = re.compile(r"(?<![\w.$])([a-z][\w.$]*)\s*:\s*line\s*=([^;]*)")


class _Call(NamedTuple):
    caller: Path
    called: Path
    is_certain: bool
    """Whether MAD-X reaches it whenever it runs the caller."""


@dataclass
class Script:
    """`code` is all that MAD-X will run, in lower case and without comments."""

    main: Path
    folder: Path
    code: str = ""
    _copies: dict[Path, str] = field(default_factory=dict)
    _calls: list[_Call] = field(default_factory=list)

    def copy(self, path: Path, is_code: bool = True, depth: int = 0) -> str:
        """The name of the file's copy. As in MAD-X, relative paths start where the main script is run."""
        if depth > bounds.NESTING:
            raise InputError(f"{path}: calls nest deeper than {bounds.NESTING}.")
        if path.resolve() not in self._copies:
            text = read_text(path, bounds.LATTICE_FILE_BYTES)
            name = self._copies[path.resolve()] = f"input{len(self._copies)}.madx"
            if is_code:
                text = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
                text = _ended(path, text)
                text = _LEAVE.sub("return", text)
                text = _READ.sub(lambda found: self._redirected(found, path, depth), text)
                self.code += text.lower()
            (self.folder / name).write_text(text + "\n", encoding="utf-8")
        return self._copies[path.resolve()]

    def _redirected(self, found: re.Match[str], caller: Path, depth: int) -> str:
        path = self.main.parent / found[3].strip("\"'")
        if not path.is_file():  # the script may write it first, or never reach this statement
            return found[0]
        is_call = found[2].lower() == "call"
        if is_call:
            is_certain = _is_always_reached(found.string[: found.start()])
            self._calls.append(_Call(caller.resolve(), path.resolve(), is_certain))
        return f'{found[1]}"{self.copy(path, is_call, depth + 1)}"'

    def cycle_of_calls(self, only_certain: bool) -> str | None:
        """A clause that names a file which calls itself, directly or through others, if there is one."""
        order: TopologicalSorter[Path] = TopologicalSorter()
        for call in self._calls:
            if call.is_certain or not only_certain:
                order.add(call.called, call.caller)
        try:
            order.prepare()
        except CycleError as error:
            first, *others, _ = (path.name for path in error.args[1])
            through = f" through {', '.join(others)}" if others else ""
            return f"{first} calls itself{through}"
        return None

    def check_calls(self) -> None:
        """Refuse calls that never end. Those under a condition are left to MAD-X."""
        if cycle := self.cycle_of_calls(only_certain=True):
            raise InputError(f"{self.main}: {cycle}, so MAD-X would never finish. Remove that call.")

    def lines(self) -> tuple[list[str], list[str]]:
        """The lines that it defines, and those of them that no other line names."""
        bodies = dict(_LINE.findall(self.code))
        inner = set(re.findall(r"[a-z][\w.$]*", " ".join(bodies.values())))
        return list(bodies), [name for name in bodies if name not in inner]

    def never_set(self, variables: list[str]) -> list[str]:
        assigned = set(re.findall(r"(?<![\w.$])([a-z][\w.$]*)\s*:?=", self.code)) if variables else set()
        return [name for name in variables if name not in assigned]

    def check_sizes(self, wanted: str | None) -> None:
        """Refuse a line past the size limit before MAD-X begins to expand it."""
        bodies = dict(_LINE.findall(self.code))
        used = [name for name, _ in self._uses()] or self.lines()[1]
        sizes: dict[str, float] = {}
        for name in [*used, (wanted or "").lower()]:
            if name in bodies:
                check_size(line_size(name, bodies, sizes), f"{self.main}: the line {name!r}")

    def _uses(self) -> list[tuple[str, str]]:
        """The sequence and the whole text of each USE."""
        uses = []
        for text in re.findall(r"(?<![\w.$])use\s*[,\s]([^;]*)", self.code):
            named = re.search(r"(?:sequence|period)\s*=\s*[\"']?([\w.$]+)", text) or re.match(
                r"\s*([\w.$]+)", text
            )
            if named:
                uses.append((named[1], text))
        return uses

    def used_range(self, sequence: str) -> str | None:
        """The range of the last USE of this sequence, if it has one."""
        texts = [text for name, text in self._uses() if name == sequence]
        found = re.search(r"range\s*=\s*[\"']?([\w.$#/\[\] ]+)", texts[-1]) if texts else None
        return found[1].replace(" ", "") if found else None

    @property
    def misaligns_nodes(self) -> bool:
        """Whether a sequence gives a misalignment where it places an element."""
        for statement in self.code.split(";"):
            is_placement = re.match(r"\s*[\w.$]+\s*,", statement) and re.search(r"\bat\s*:?=", statement)
            if is_placement and re.search(r",\s*d(x|y|s|theta|phi|psi)\s*:?=", statement):
                return True
        return False

    @property
    def sets_errors(self) -> bool:
        return bool(re.search(r"\b(?:ealign|efcomp|seterr|correct|setcorr)\b", self.code))

    @property
    def sets_energy(self) -> bool:
        return bool(re.search(r"\bbeam\b[^;]*\b(?:energy|pc|gamma|brho|beta)\b", self.code))


def _is_always_reached(code_before: str) -> bool:
    """Whether a statement is outside every IF, WHILE, macro and string, and no RETURN precedes it."""
    code = re.sub(r""""[^"\n]*"|'[^'\n]*'""", "", code_before)
    if code.count("{") > code.count("}") or '"' in code or "'" in code:
        return False
    return not re.search(r"(?<![^;{}\s])return\s*;", code, re.IGNORECASE)


def sets_only_variables(path: Path) -> bool:
    """Whether a file does nothing but set variables and the beam."""
    text = _COMMENT.sub("", read_text(path, bounds.LATTICE_FILE_BYTES)).lower()
    harmless = re.compile(r"\s*((real|const|int)\s+)*[\w.$]+\s*:?=|\s*(beam|return)\b|\s*$")
    return all(harmless.match(statement) for statement in text.split(";"))


def _ended(path: Path, code: str) -> str:
    """The code with its last statement closed. MAD-X ignores one without a ;, so only a STOP may lack it."""
    code = code.rstrip()
    if not code or code.endswith((";", "}")):
        return code
    if re.search(r"(?<![^;{}\s])(?:stop|exit|quit|return)\Z", code, re.IGNORECASE):
        return code + ";"
    if ";" not in code and code.count("\n") > 1:
        raise InputError(
            f"{path}: this looks like MAD8, which MAD-X cannot read. End each statement with a ;, "
            "remove the & at the ends of continued lines, and write := for an expression that may change."
        )
    raise InputError(f"{path}: the last statement has no ;, so MAD-X would ignore it. Add one.")


def line_size(name: str, bodies: dict[str, str], sizes: dict[str, float], depth: int = 0) -> float:
    """How many elements a line expands to. A name that is no line counts as one."""
    if name not in bodies:
        return 1
    if depth > bounds.NESTING:
        raise InputError(f"The line {name!r} contains itself, or nests deeper than {bounds.NESTING}.")
    if name not in sizes:
        totals = [0.0]
        factors = []
        factor = 1.0
        for count, token in re.findall(r"(\d+)\s*\*|([a-z][\w.$]*|[()])", bodies[name]):
            if count:
                factor *= float(count)
                continue
            if token == "(":
                totals.append(0.0)
                factors.append(factor)
            elif token == ")" and factors:
                inner = totals.pop()
                totals[-1] += factors.pop() * inner
            elif token != ")":
                totals[-1] += factor * line_size(token, bodies, sizes, depth + 1)
            factor = 1.0
        sizes[name] = sum(totals)
    return sizes[name]
