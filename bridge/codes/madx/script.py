"""Copies of a MAD-X script and of the files that it reads, in a scratch folder.

In the copies a `stop` does not end the process, the script's output stays in that folder, and its programs
are left out. What a macro hides from this reading of the text is stopped by the kernel.
"""

import os
import re
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from ...lattice.line import check_size
from ...support import bounds
from ...support.confinement import ALLOW_PROGRAMS, LEAVES_FOLDER, can_confine
from ...support.errors import InputError
from ...support.files import note_input, read_text
from ..copies import Copies
from ..line_size import LINE_HEADING, line_size

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(?:!|//)[^\n]*|/\*.*?(?:\*/|\Z)""", re.DOTALL)
_LEAVE = re.compile(r"(?<![^;{}\s])(?:stop|exit|quit)(?=\s*;)", re.IGNORECASE)
_QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
_FILE_NAME = rf"(?:{_QUOTED}|[^\s,;]+)"
_OUTWARD = re.compile(
    rf"""(?<![^;{{}}])\s*(?:system(?:\s*,|(?=\s*["']))\s*(?P<program>{_QUOTED}|[^;]*)|plot\s*,[^;]*)\s*;"""
    rf"""|\b(?P<reading>(?P<verb>call|readtable|readmytable)\b[^;"']{{0,200}}?\bfile\s*=\s*)"""
    rf"(?P<read>{_FILE_NAME})|(?P<writing>,\s*(?:file|sectorfile|echo)\s*=\s*)(?P<written>{_FILE_NAME})"
    rf"|{_QUOTED}",
    re.IGNORECASE,
)
"""What starts a program (PLOT starts gnuplot), reads a file or writes one. Strings are passed over."""
_HARMLESS = re.compile(r"(?:mkdir|rmdir|rm|ls|echo|date|pwd)\b[^>|;&`(]*")
"""Shell commands that make no file which the script could read."""
_BEYOND_READING = re.compile(r"\b(?:macro|system|plot|chdir)\b|" + LEAVES_FOLDER)
_LINE = re.compile(r"(?<![\w.$])([a-z][\w.$]*)\s*:\s*line\s*=([^;]*)")


@dataclass
class Script:
    """`code` is all that MAD-X will run, in lower case and without comments."""

    main: Path
    folder: Path
    run_programs: bool = False
    """Whether the script is run in its own folder, with its programs and files left as they are."""
    code: str = ""
    skipped: list[str] = field(default_factory=list)
    """The shell commands that were left out, other than the harmless ones."""
    _outputs: dict[Path, str] = field(default_factory=dict)
    _read_as: dict[str, bool] = field(default_factory=dict)
    """Each file that it reads, as it is spelled, and whether it is surely read before any program runs."""
    _calls: list[tuple[Path, Path, bool]] = field(default_factory=list)
    """Each caller, the file that it calls, and whether MAD-X reaches that call in every run."""

    def __post_init__(self) -> None:
        self._copies = Copies(self.folder, ".madx", bounds.NESTING)

    def copy(self, path: Path, is_code: bool = True) -> str:
        """The name of the file's copy. As in MAD-X, relative paths start where the main script is run."""
        rewrite = self._rewritten if is_code else lambda _, table: table.rstrip()
        return self._copies.copy(path, rewrite, self._outputs.get(path.resolve()))

    def _rewritten(self, path: Path, text: str) -> str:
        text = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
        text = _LEAVE.sub("return", _ended(path, text))
        text = _OUTWARD.sub(lambda found: self._kept_inside(found, path), text)
        self.code += text.lower()
        for word in re.split(r"""[\s,()"']+""", " ".join(re.findall(r"(?i)\bexec\b[^;]*", text))):
            note_input(self.main.parent / word)  # a macro may call its argument
        return text.rstrip()

    def _kept_inside(self, found: re.Match[str], caller: Path) -> str:
        """What stands in the copy for a match of `_OUTWARD`."""
        if found["read"]:
            name = self._input(found, caller)
            return found[0] if self.run_programs or not name else f'{found["reading"]}"{name}"'
        if self.run_programs or found[0].startswith(("'", '"')):
            return found[0]
        if found["written"]:
            spelled = found["written"].strip("\"'")
            place = self._place(spelled)
            name = self._copies.names.get(place) or self._outputs.setdefault(
                place, re.sub(r"[/\\:]", "_", spelled)
            )
            return found[0] if name == spelled else f'{found["writing"]}"{name}"'
        command = (found["program"] or "").strip("\"' ")
        if command and not _HARMLESS.fullmatch(command):
            self.skipped.append(command)
        return "\n" * found[0].count("\n")

    def _place(self, spelled: str) -> Path:
        return Path(os.path.realpath(self.main.parent / spelled))

    def _input(self, found: re.Match[str], caller: Path) -> str | None:
        """The name in the scratch folder of a file that the script reads."""
        spelled = found["read"].strip("\"'")
        before = found.string[: found.start()]
        is_certain = _is_always_reached(before)
        may_come_later = not is_certain and re.search(r"(?i)\b(macro|while)\b", before)
        self._read_as[spelled] = not (self.skipped or may_come_later) and self._read_as.get(spelled, True)
        path = self.main.parent / spelled
        if not os.path.isfile(path):  # noqa: PTH113, since Path.is_file raises on a name that is too long
            return self._outputs.get(self._place(spelled))  # the script may write it, or never come here
        is_call = found["verb"].lower() == "call"
        if is_call:
            self._calls.append((caller.resolve(), path.resolve(), is_certain))
        return self.copy(path, is_call)

    def refusal(self, cause: str) -> InputError:
        """The error for a script that acts outside its scratch folder."""
        return InputError(f"{self.main}: {cause}. {ALLOW_PROGRAMS}")

    def check_programs(self) -> None:
        """Refuse a script whose ring may depend on a program, or that nothing would hold in its folder."""
        later = [name for name, is_safe in self._read_as.items() if not is_safe]
        if self.skipped and later:
            cause = f"it runs `{self.skipped[0][:80]}`, which may change the file {later[0]} that it reads"
            raise self.refusal(f"{cause}. No program is started by default")
        if self.run_programs or can_confine():
            return
        unseen = [name for name in self._read_as if self._place(name) in self._outputs]
        unseen += [name for name in self._read_as if self._place(name) not in self._copies.names]
        if suspects := _BEYOND_READING.findall(self.code) or unseen:
            cause = f"with `{suspects[0]}` it could start a program or write anywhere"
            raise self.refusal(f"{cause}, and this system cannot confine MAD-X")

    def check_outputs(self, log: str) -> None:
        """Refuse a script that has read the user's old file where, through a macro, it wrote a new one."""
        refused = re.findall(r"cannot open output file: (.*)", log)
        made = {*os.listdir(self.folder)} - {*self._copies.names.values(), *self._outputs.values()}  # noqa: PTH208
        for name in (*refused, *made):
            if not self.run_programs and name in self._read_as and self._place(name) in self._copies.names:
                raise self.refusal(f"it writes {name} outside its scratch folder")

    def cycle_of_calls(self, only_certain: bool) -> str | None:
        """A clause that names a file which calls itself, directly or through others, if there is one."""
        order: TopologicalSorter[Path] = TopologicalSorter()
        for caller, called, is_certain in self._calls:
            if is_certain or not only_certain:
                order.add(called, caller)
        try:
            order.prepare()
        except CycleError as error:
            first, *others, _ = (path.name for path in error.args[1])
            through = f" through {', '.join(others)}" if others else ""
            return f"{first} calls itself{through}"
        return None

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
        bodies = dict(re.findall(rf"{LINE_HEADING}\s*:\s*line\s*=([^;]*)", self.code))
        used = [name for name, _ in self._uses()] or self.lines()[1]
        for name in [*used, (wanted or "").lower()]:
            if name in bodies:
                check_size(line_size(name, bodies), f"{self.main}: the line {name!r}")

    def _uses(self) -> list[tuple[str, str]]:
        """The sequence and the whole text of each USE."""
        uses = []
        for text in re.findall(r"(?<![\w.$])use\s*[,\s]([^;]*)", self.code):
            named = re.search(r"(?:sequence|period)\s*=\s*[\"']?([\w.$]+)", text)
            if named := named or re.match(r"\s*([\w.$]+)", text):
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
    code = re.sub(_QUOTED, "", code_before)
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
