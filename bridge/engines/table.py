"""The table of engines. It imports no engine and no NumPy, so that the command's help is quick."""

from dataclasses import dataclass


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


ENGINES = {
    engine.key: engine
    for engine in (
        Engine("madx", "MAD-X", ("madx",), in_child_process=True),
        Engine("pyat", "pyAT", ("json", "mat", "m", "repr")),
        Engine("xsuite", "Xsuite", ("xsuite",), on_request=True),
        Engine("ptc", "PTC", ("madx",), on_request=True, in_child_process=True),
    )
}


def engines_on_request() -> list[str]:
    return [engine.key for engine in ENGINES.values() if engine.on_request]


def engines_of(format_key: str) -> list[str]:
    """The engines that run files of this format. The first is the format's own."""
    return [engine.key for engine in ENGINES.values() if format_key in engine.formats]
