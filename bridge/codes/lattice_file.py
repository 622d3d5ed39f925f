"""A lattice file with all that is needed to read it, and the telling of its format."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_bytes, read_text
from .table import FORMATS, Format, format_named, format_of, is_named_as_lattice

# Each pattern is typical of one format alone. The first that is found decides.
_SIGNS = (
    ("json", r'\A\s*\{.*"(atjson|FamName)"\s*:'),
    ("xsuite", r'\A\s*\{.*"(element_names|xsuite_data_type)"\s*:'),
    ("repr", r"\A\s*\{'name':"),
    ("m", r"\bat(drift|ringparam|quadrupole)\s*\("),
    ("bmad", r"(?m)^[ \t]*(parameter|beginning|bmad_com)[ \t]*\[\w+\][ \t]*=|:\s*overlay\s*=\s*\{"),
    ("tracy", r"\bdefine\s+lattice\s*;|\bcell\s*:\s*\w+\s*,\s*symmetry\s*="),
    ("opa", r":\s*(bending|combined)\b|\bnper\s*="),
    ("elegant", r":\s*(csbend|kquad|ksext|drif|edrift)\b"),
    ("madx", r":\s*(line\s*=|sequence\b)"),
)
_CALL = re.compile(
    r"""^[^!\n]*?\bcall\s*,\s*file\w*\s*=\s*("[^"\n]*"|'[^'\n]*'|[^\s,;]+)(\s*;)?""", re.I | re.M
)


@dataclass(frozen=True)
class LatticeFile:
    path: Path
    segment: str | None = None
    energy: float | None = None
    """The beam energy, in place of the file's [eV]."""
    format: str | None = None
    """The format's key. Without it, the extension or else the content tells."""
    strengths: tuple[Path, ...] = ()
    """More MAD-X files to run with this one."""
    run_programs: bool = False
    """Whether the file may start programs, and write outside its scratch folder."""

    compared: bool = field(default=False, compare=False, kw_only=True)
    """Whether the reading is held to the file's own code even where that code must be started for it."""

    @cached_property
    def entry(self) -> Format:
        if self.format is not None:
            return format_named(self.format.lower())
        name = self.path.name.lower()
        if name.endswith(".json") and not name.endswith((".report.json", ".xsuite.json")):
            return FORMATS["xsuite" if _format_by_content(self.path) == "xsuite" else "json"]
        if name.endswith(".toml"):
            raise InputError(f"{self.path} is a cell file, of which `export` and `run` make lattice files.")
        if is_named_as_lattice(self.path):
            return format_of(self.path)
        key = _format_by_content(self.path)
        if key == "tracy":
            raise InputError(
                f"{self.path} is a Tracy file, which this package does not read. Let pyAT convert it, with "
                "`at.load_tracy(FILE, harmonic_number=H).save('ring.json')`, and give that file."
            )
        if key is None:
            raise InputError(
                f"{self.path}: neither its extension nor its content shows a lattice format. "
                f"Name one with `format=`: {', '.join(FORMATS)}."
            )
        return FORMATS[key]


def _format_by_content(path: Path) -> str | None:
    if read_bytes(path, bounds.LATTICE_FILE_BYTES).startswith(b"MATLAB "):
        return "mat"
    text = read_text(path, bounds.LATTICE_FILE_BYTES)
    for key, pattern in _SIGNS:
        if re.search(pattern, text, re.IGNORECASE | re.DOTALL):
            return key
    if call := _CALL.search(text):  # MAD-X needs the semicolon, and Bmad allows it
        return "madx" if call[2] and not call[1].strip("\"'").lower().endswith(".bmad") else "bmad"
    return None
