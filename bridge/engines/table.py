"""The table of engines. It imports no engine and no NumPy, so that the command's help is quick."""

import shutil
from dataclasses import dataclass

from ..support.errors import EngineError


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
