"""Copies of a MAD-X script and of the files that it reads, in a scratch folder.

MAD-X runs on the copies. So no path or encoding can trouble it, a `stop` does not end the process, and
the files that the script writes land in the scratch folder and not beside the user's own.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_text

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(?:!|//)[^\n]*|/\*.*?(?:\*/|\Z)""", re.DOTALL)
_LEAVE = re.compile(r"(?<![^;{}\s])(?:stop|exit|quit)(?=\s*;)", re.IGNORECASE)
_READ = re.compile(
    r"""\b((call|readtable|readmytable)\b[^;"']{0,200}?\bfile\s*=\s*)("[^"]*"|'[^']*'|[^\s,;]+)""", re.I
)
_LINE = re.compile(r"(?<![\w.$])([a-z][\w.$]*)\s*:\s*line\s*=([^;]*)")


@dataclass
class Script:
    """`code` is all that MAD-X will run, in lower case and without comments."""

    main: Path
    folder: Path
    code: str = ""
    _copies: dict[Path, str] = field(default_factory=dict)

    def copy(self, path: Path, is_code: bool = True, depth: int = 0) -> str:
        """The name of the file's copy. As in MAD-X, relative paths start where the main script is run."""
        if depth > bounds.NESTING:
            raise InputError(f"{path}: calls nest deeper than {bounds.NESTING}.")
        if path.resolve() not in self._copies:
            text = read_text(path, bounds.LATTICE_FILE_BYTES)
            name = self._copies[path.resolve()] = f"input{len(self._copies)}.madx"
            if is_code:
                text = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
                if text.strip() and not text.rstrip().endswith((";", "}")):
                    raise InputError(
                        f"{path}: the last statement has no ;, so MAD-X would ignore it. Add one."
                    )
                text = _READ.sub(lambda found: self._redirected(found, depth), _LEAVE.sub("return", text))
                self.code += text.lower()
            (self.folder / name).write_text(text + "\n", encoding="utf-8")
        return self._copies[path.resolve()]

    def _redirected(self, found: re.Match[str], depth: int) -> str:
        path = self.main.parent / found[3].strip("\"'")
        if not path.is_file():  # the script may write it first, or never reach this statement
            return found[0]
        return f'{found[1]}"{self.copy(path, found[2].lower() == "call", depth + 1)}"'

    def lines(self) -> tuple[list[str], list[str]]:
        """The lines that it defines, and those of them that no other line names."""
        bodies = dict(_LINE.findall(self.code))
        inner = set(re.findall(r"[a-z][\w.$]*", " ".join(bodies.values())))
        return list(bodies), [name for name in bodies if name not in inner]

    def never_set(self, variables: list[str]) -> list[str]:
        assigned = set(re.findall(r"(?<![\w.$])([a-z][\w.$]*)\s*:?=", self.code)) if variables else set()
        return [name for name in variables if name not in assigned]

    @property
    def sets_errors(self) -> bool:
        return bool(re.search(r"\b(?:ealign|efcomp|seterr)\b", self.code))

    @property
    def sets_energy(self) -> bool:
        return bool(re.search(r"\bbeam\b[^;]*\b(?:energy|pc|gamma|brho|beta)\b", self.code))
