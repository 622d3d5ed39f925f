"""The table of lattice formats. Readers and exporters are named here, and imported on use."""

from dataclasses import dataclass
from pathlib import Path

from ..support.errors import InputError
from .table import ENGINES, engines_of


@dataclass(frozen=True)
class Format:
    key: str
    title: str
    suffixes: tuple[str, ...]
    """The first is the one written."""
    exporter: str
    """Also names the code, where several formats belong to one."""
    reader: str | None
    stand_in: str | None = None
    """An engine of another code that can load the file, for where the format's own does not run."""
    holds_energy: bool = True

    @property
    def engine(self) -> str | None:
        """The engine that loads the file itself; without one, it is read by us and passed on."""
        return engines_of(self.key)[0] if self.runs_here else self.stand_in

    @property
    def runs_here(self) -> bool:
        """Whether the format's own code is one of our engines, and is installed."""
        own = engines_of(self.key)
        return bool(own) and ENGINES[own[0]].installed

    @property
    def missing_code_note(self) -> str | None:
        """What to say of a file that we write, where only a code that is not installed could load it."""
        own = engines_of(self.key)
        if not own or self.engine is not None:
            return None
        return (
            f"{self.title} is not installed, so the {self.suffixes[0]} file was neither read back nor run. "
            f"{ENGINES[own[0]].how_to_install}"
        )


FORMATS = {
    entry.key: entry
    for entry in (
        Format("madx", "MAD-X", (".madx", ".seq", ".mad"), "madx", "madx"),
        Format("xsuite", "Xsuite", (".xsuite.json",), "xsuite", "xsuite"),
        Format("json", "pyAT", (".json",), "pyat", "pyat"),
        Format("mat", "AT .mat", (".mat",), "pyat", "pyat"),
        Format("m", "AT .m", (".m",), "pyat", "pyat"),
        Format("repr", "pyAT .repr", (".repr",), "pyat", "pyat"),
        Format("opa", "OPA", (".opa",), "opa", "opa"),
        Format("elegant", "elegant", (".lte",), "elegant", "elegant", stand_in="pyat", holds_energy=False),
        Format("bmad", "Bmad", (".bmad",), "bmad", "bmad"),
    )
}
ALIASES = {"pyat": "json", "lte": "elegant"}
DEFAULT_FORMATS = ("madx", "json", "opa")


def format_named(key: str) -> Format:
    if (entry := FORMATS.get(ALIASES.get(key, key))) is None:
        raise InputError(f"Unknown format {key!r}. Use one of: {', '.join(FORMATS)}.")
    return entry


def is_named_as_lattice(path: Path) -> bool:
    return any(path.name.lower().endswith(entry.suffixes) for entry in FORMATS.values())


def format_of(path: Path) -> Format:
    if path.name.lower().endswith(".report.json"):
        raise InputError(f"{path} is a report, not a lattice. Leave it out.")
    for entry in FORMATS.values():
        if path.name.lower().endswith(entry.suffixes):
            return entry
    known = ", ".join(suffix for entry in FORMATS.values() for suffix in entry.suffixes)
    raise InputError(f"{path}: the extension names no lattice format. Use one of: {known}.")
