"""The table of the codes: their engines, and their file formats with a reader and a writer for each.

It imports no engine and no NumPy, so that the command's help is quick.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path

from ..support.errors import EngineError, InputError


@dataclass(frozen=True)
class Engine:
    key: str
    """Also the name of its module in `validation/drivers`."""
    title: str
    formats: tuple[str, ...]
    """The keys of the formats that it runs. The first is the one that is written for it."""
    on_request: bool = False
    """Whether `--engine` offers it. Without that option, only the first engine of a file's format runs."""
    in_child_process: bool = False
    """Such an engine works at the same time as those that run in our own process."""
    program: str | None = None
    """The program on PATH, for an engine that is no Python package. `key` names its conda-forge package."""
    checks_scattering: bool = False
    """Whether it checks the rates of `lifetime`. One that runs on request has `scattering` in its driver."""

    @property
    def installed(self) -> bool:
        return self.program is None or shutil.which(self.program) is not None

    @property
    def how_to_install(self) -> str:
        return f"Install it with `micromamba install -c conda-forge {self.key}`."

    def require(self) -> None:
        """Raise, with the command that installs it, if its program is missing."""
        if not self.installed:
            raise EngineError(
                f"{self.title} is not installed: there is no `{self.program}` on PATH. {self.how_to_install}"
            )


ENGINES = {
    engine.key: engine
    for engine in (
        Engine("madx", "MAD-X", ("madx",), in_child_process=True, checks_scattering=True),
        Engine("pyat", "pyAT", ("json", "mat", "m", "repr"), checks_scattering=True),
        Engine("xsuite", "Xsuite", ("xsuite",), on_request=True, checks_scattering=True),
        Engine("elegant", "elegant", ("elegant",), on_request=True, in_child_process=True, program="elegant"),
        Engine("ptc", "PTC", ("madx",), on_request=True, in_child_process=True),
        Engine("bmad", "Bmad", ("bmad",), on_request=True, in_child_process=True, program="tao"),
    )
}


def engines_on_request() -> list[str]:
    return [engine.key for engine in ENGINES.values() if engine.on_request]


def scattering_engines_on_request() -> list[str]:
    return [key for key in engines_on_request() if ENGINES[key].checks_scattering]


def engines_of(format_key: str) -> list[str]:
    """The engines that run files of this format. The first is the format's own."""
    return [engine.key for engine in ENGINES.values() if format_key in engine.formats]


@dataclass(frozen=True)
class Format:
    key: str
    title: str
    suffixes: tuple[str, ...]
    """The first is the one written."""
    exporter: str
    """The code that it belongs to, which names both its writer and the folder of its reader."""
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
        Format("madx", "MAD-X", (".madx", ".seq", ".mad"), "madx"),
        Format("xsuite", "Xsuite", (".xsuite.json",), "xsuite"),
        Format("json", "pyAT", (".json",), "pyat"),
        Format("mat", "AT .mat", (".mat",), "pyat"),
        Format("m", "AT .m", (".m",), "pyat"),
        Format("repr", "pyAT .repr", (".repr",), "pyat"),
        Format("opa", "OPA", (".opa",), "opa"),
        Format("elegant", "elegant", (".lte",), "elegant", stand_in="pyat", holds_energy=False),
        Format("bmad", "Bmad", (".bmad",), "bmad"),
    )
}
ALIASES = {"pyat": "json", "lte": "elegant"}
LIVE_OBJECTS = {"at.Lattice": "pyat", "cpymad.Madx": "madx", "xtrack.Line": "xsuite"}
"""The code whose reader takes an object of each class."""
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
