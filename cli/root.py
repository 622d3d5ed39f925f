"""The command group: exit statuses, warnings, and the options that commands share."""

import functools
import gc
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click
from click.core import ParameterSource

import mathieu_bridge
from mathieu_bridge._version import __version__
from mathieu_bridge.codes.table import ALIASES, DEFAULT_FORMATS, FORMATS, Format
from mathieu_bridge.support.errors import BridgeError, BridgeWarning, InputError
from mathieu_bridge.support.files import NO_ROOM, check_targets, keeping_inputs

from . import printing, terminal

if TYPE_CHECKING:
    from mathieu_bridge import Design, Lattice
    from mathieu_bridge.codes.lattice_file import LatticeFile

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_POWERS = {"gev": 9, "mv": 6, "kev": 3, "ma": -3, "mm": -3, "urad": -6, "nm": -9}
_FORMAT_NAMES = (*FORMATS, *ALIASES)
FORMAT = click.Choice(_FORMAT_NAMES, case_sensitive=False)
PATH = click.Path(path_type=Path, readable=False)


@contextmanager
def _system_errors_as_one_line() -> Iterator[None]:
    """End with one line and status 2 on a full disk, a closed pipe or any other refusal of the system."""
    try:
        try:
            yield
        finally:
            terminal.flush()
    except OSError as error:
        cause = error.strerror or str(error)
        if terminal.drop_if_broken(sys.stdout) or isinstance(error, BrokenPipeError):
            cause = f"The output cannot be written: {cause}"
        elif error.filename:
            cause = f"{error.filename}: {cause}"
        elif error.errno in NO_ROOM:
            cause = f"The output or a temporary file cannot be written: {cause}"
        with suppress(OSError):  # standard error may be what failed
            terminal.say(f"error: {cause}.", error=True)
        terminal.drop_if_broken(sys.stderr)
        sys.exit(BAD_INPUT)


class _Group(click.Group):
    """Each of click's three stages is guarded, since click itself ends a closed pipe with status 1."""

    sections: dict[str, tuple[str, ...]]
    """The headings of the help, each with the names of its commands."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # Our matrices are small. On a busy machine, threads that wait for each other slow a search.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.set_threshold(100_000)  # a lattice is many small objects, and hardly any of them is garbage
        with _system_errors_as_one_line():
            terminal.prepare_streams()
            return super().main(*arguments, **options)

    def make_context(self, *arguments: Any, **options: Any) -> click.Context:
        with _system_errors_as_one_line():
            return super().make_context(*arguments, **options)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """By section, each with the whole first paragraph of its own help."""
        width = max(map(len, self.commands))
        for heading, names in self.sections.items():
            rows = []
            for name in names:
                summary = inspect.cleandoc(self.commands[name].help or "").partition("\n\n")[0]
                rows.append((name.ljust(width), summary))
            with formatter.section(heading):
                formatter.write_dl(rows)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Take `--format a b` as `--format a --format b`, which is the only form that click knows."""
        spread: list[str] = []
        for word in args:
            if spread[-2:-1] == ["--format"] and word.lower() in _FORMAT_NAMES:
                spread.append("--format")
            spread.append(word)
        return super().parse_args(ctx, spread)

    def invoke(self, ctx: click.Context) -> Any:
        with _system_errors_as_one_line(), warnings.catch_warnings(), keeping_inputs():
            warnings.simplefilter("ignore")  # those of libraries are not the user's concern
            warnings.simplefilter("default", BridgeWarning)
            say_once = functools.cache(lambda text: terminal.say(f"warning: {text}", error=True))
            warnings.showwarning = lambda message, *_, **__: say_once(str(message))
            try:
                return super().invoke(ctx)
            except BridgeError as error:
                terminal.say(f"error: {error}", error=True)
                ctx.exit(BAD_INPUT)
            except KeyboardInterrupt:
                terminal.say("Interrupted.", error=True)
                ctx.exit(INTERRUPTED)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="mathieu-bridge")
def main() -> None:
    """Mathieu unit cells as MAD-X, pyAT and OPA lattices, checked in the real codes.

    To start: `mathieu-bridge example -o cell.toml`, then `mathieu-bridge run cell.toml -o out`.

    Exit status: 0 success, 1 validation failed, 2 bad input, a missing engine or a failed write.
    """


def _writable(_context: object, _option: object, path: Path | None) -> Path | None:
    """An output is tried before the work begins."""
    check_targets([path] if path else [])
    return path


def _writable_picture(_context: object, _option: object, path: Path | None) -> Path | None:
    if path:
        from mathieu_bridge.plots.style import picture_format

        check_targets([path])
        picture_format(path)
    return path


def _writable_folder(_context: object, _option: object, folder: Path) -> Path:
    check_targets([folder / "*"])
    return folder


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def bundled(name: str, make: Callable[..., object], keys: Iterable[str], *options: Decorator) -> Decorator:
    """Give a command these options. Those named in `keys` reach it as one argument, which `make` builds."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_bundle(**given: Any) -> None:
            bundle = make(**{key: given.pop(key) for key in keys if key in given})
            command(**{name: bundle}, **given)

        return together(*options)(with_bundle)

    return decorate


def in_si(flag: str, name: str, text: str, **settings: Any) -> Decorator:
    """An option whose name ends in its unit, such as --current-ma. The command gets `name` in SI or eV."""
    power = _POWERS[flag.rpartition("-")[2]]

    def scaled(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(scaled, value))
        return value and (value * 10**power if power > 0 else value / 10**-power)

    return click.option(
        flag, name, type=float, help=text, callback=lambda *given: scaled(given[2]), **settings
    )


def output(what: str, required: bool = True) -> Decorator:
    return click.option("-o", "--output", type=PATH, required=required, callback=_writable, help=what)


def output_folder(what: str) -> Decorator:
    return click.option("-o", "--output", type=PATH, required=True, callback=_writable_folder, help=what)


def plot_option(text: str = "Also draw it, into this .png, .svg or .pdf file.") -> Decorator:
    return click.option("--plot", type=PATH, callback=_writable_picture, help=text)


def _output(**given: Any) -> printing.Output:
    if given.get("as_json") and given.get("everything"):
        refuse_if_given("everything", "--json always holds every row and column")
    return printing.Output(**given)


def showing(*options: Decorator) -> Decorator:
    """Give a command some of --plot, --all and --json, as its one argument `out`."""
    return bundled("out", _output, printing.Output._fields, *options)


file = click.argument("file", type=PATH)
cell_file = click.argument("cell", type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
everything = click.option(
    "--all", "everything", is_flag=True, help="Print every row and column of the comparison."
)
plot = plot_option()
plot_and_json = showing(plot, as_json)
all_and_json = showing(everything, as_json)
errors_table = click.option(
    "--errors", "table", type=PATH, help="A TOML file with [errors], in place of the cell file's."
)
slices = click.option("--slices", type=int, help="The number of slices, in place of the cell file's.")
hamiltonian = click.option(
    "--hamiltonian",
    type=click.Choice(["exact", "expanded"], case_sensitive=False),
    help="For pyAT files: 'exact' gives MAD-X's chromaticity. By default that of the source, or 'expanded'.",
)
force = click.option(
    "--force", is_flag=True, help="Go on even where something that changes the optics is lost."
)
workers = click.option("--workers", type=int, help="Local processes; by default one for each core.")
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the workers of this Dask scheduler, such as tcp://HOST:8786.",
)


def _plain_numbers(context: click.Context, _option: object, is_set: bool) -> None:
    if is_set:
        from mathieu_bridge.exporters.variables import PLAIN_NUMBERS

        context.call_on_close(functools.partial(PLAIN_NUMBERS.reset, PLAIN_NUMBERS.set(True)))


numbers = click.option(
    "--numbers",
    is_flag=True,
    expose_value=False,
    callback=_plain_numbers,
    help="Write plain numbers, without variables.",
)
formats = click.option(
    "--format",
    "formats",
    type=FORMAT,
    multiple=True,
    default=DEFAULT_FORMATS,
    help="One or more formats to write.",
)


def is_cell_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def smooth_design(path: Path) -> "Design":
    """Load a cell file for a command that works on its Fourier series alone."""
    design = mathieu_bridge.load_design(path)
    if design.magnets:
        terminal.say(
            f"warning: This is about the smooth template of {path.name}, not its magnets.", error=True
        )
    return design


def is_given(parameter: str) -> bool:
    return click.get_current_context().get_parameter_source(parameter) is ParameterSource.COMMANDLINE


def refuse_if_given(parameters: str | Iterable[str], reason: str) -> None:
    """Refuse options that would do nothing. `parameters` are their names in the command's function."""
    context = click.get_current_context()
    for name in filter(is_given, [parameters] if isinstance(parameters, str) else parameters):
        option = next(option for option in context.command.params if option.name == name)
        flags = option.secondary_opts if context.params[name] is False else option.opts
        raise InputError(f"{flags[-1]} does not apply: {reason}. Leave it out.")


def refuse_hamiltonian_without_pyat(formats: Iterable[Format]) -> None:
    if not any(entry.exporter == "pyat" for entry in formats):
        refuse_if_given("hamiltonian", "it chooses pyAT's pass methods, and no pyAT file is written")


def refuse_force_for_cell_files(*paths: Path) -> None:
    if all(map(is_cell_file, paths)):
        refuse_if_given("force", "nothing is lost in reading a cell file")


def finish(failed: bool) -> None:
    if failed:
        click.get_current_context().exit(FAILED)


run_programs = click.option(
    "--run-programs",
    is_flag=True,
    help="Let a MAD-X, Bmad or elegant file start programs, and write outside its scratch folder.",
)


class Reading(NamedTuple):
    """How to read a lattice file, in the order of `read_lattice`'s arguments."""

    segment: str | None = None
    energy: float | None = None
    format: str | None = None
    strengths: tuple[Path, ...] = ()
    run_programs: bool = False

    def file(self, path: Path) -> "LatticeFile":
        from mathieu_bridge.codes.reading import lattice_file

        return lattice_file(path, *self)

    def lattice(self, path: Path, compared: bool = False) -> "Lattice":
        from mathieu_bridge.codes.reading import read_file

        return read_file(replace(self.file(path), compared=compared))

    def lattice_or_design(self, path: Path, compared: bool = False) -> "Lattice | Design":
        if not is_cell_file(path):
            return self.lattice(path, compared)
        if self != Reading(run_programs=self.run_programs):
            raise InputError(
                "--segment, --energy-gev, --from and --strengths are not for a cell file. Edit that."
            )
        return mathieu_bridge.load_design(path)

    def whole(self, path: Path, force: bool, compared: bool = False) -> "Lattice | Design":
        """What the file holds. Unless forced, it must hold nothing that our optics would miss."""
        from mathieu_bridge.lattice.losses import require_whole

        source = self.lattice_or_design(path, compared)
        if isinstance(source, mathieu_bridge.Lattice):
            require_whole(source.losses, force, "optics")
        return source

    def whole_lattice(self, path: Path, force: bool) -> "Lattice":
        source = self.whole(path, force)
        return source if isinstance(source, mathieu_bridge.Lattice) else source.lattice


reading = bundled(
    "reading",
    Reading,
    Reading._fields,
    click.option(
        "--segment", help="The OPA segment, MAD-X sequence, Xsuite, elegant or Bmad line, or .mat variable."
    ),
    in_si("--energy-gev", "energy", "The beam energy, in place of the lattice file's."),
    click.option("--from", "format", type=FORMAT, help="The file's format, where its name does not tell."),
    click.option(
        "--strengths", type=PATH, multiple=True, help="Another MAD-X file to run with it; may be repeated."
    ),
    run_programs,
    force,
)
"""The options for reading a lattice file, as the two arguments `reading` and `force`."""


def families(option: str, name: str, text: str) -> Decorator:
    """An option that takes names, separated by commas or in several options."""

    def split(_context: object, _option: object, values: Sequence[str]) -> list[str]:
        names = (family.strip() for value in values for family in value.split(","))
        return [family for family in names if family]

    return click.option(option, name, multiple=True, metavar="A,B,...", callback=split, help=text)


magnet_fields = families(
    "--fields",
    "fields",
    "For each magnet from a cell's start to its middle, the fields that it may have: some of d (dipole), q "
    "(quadrupole) and s (sextupole), such as d,dq,s.",
)
