"""Commands on a cell file: the main job and its parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import mathieu_bridge
from mathieu_bridge import plots, rings, validation
from mathieu_bridge.codes.table import Format, engines_on_request, format_named
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.progress import Progress

from . import printing, root, terminal
from .printing import Output

if TYPE_CHECKING:
    from mathieu_bridge import Design

_engines = click.option(
    "--engine",
    "engines",
    type=click.Choice(engines_on_request(), case_sensitive=False),
    multiple=True,
    help="One more engine to check in; repeat the option for several.",
)
_tracking = click.option(
    "--tracking/--no-tracking", default=True, help="Take tunes and chromaticity from tracking too."
)
_damping = click.option("--damping", is_flag=True, help="Measure the damping times from tracked amplitudes.")


def _refuse_tracking_without_engine(tracking: bool, formats: Sequence[Format]) -> None:
    """`--no-tracking` is met as it is, so that one command line serves files of any format."""
    if tracking and formats and not any(entry.engine for entry in formats):
        root.refuse_if_given("tracking", f"{formats[0].title} files are not tracked in any case")


def _load(cell: Path, slices: int | None, progress: Progress) -> "Design":
    """Load a cell file, and refuse `slices` for separate magnets unless they steer an achromat's search."""
    from mathieu_bridge.cellfile.text import read_tables

    design = mathieu_bridge.load_design(cell, slices, progress=progress)
    if slices is None or not design.magnets:
        return design
    if isinstance(design.ring, rings.Achromat):
        lists_layout = "layout" in read_tables(cell).get("achromat", {})
        if not lists_layout or mathieu_bridge.load_design(cell).ring != design.ring:
            return design
    root.refuse_if_given("slices", f"{design.name} is made of separate magnets, not of slices")
    return design


@root.main.command()
@root.cell_file
@root.output_folder("The folder for the lattice files and the report.")
@root.slices
@root.formats
@root.hamiltonian
@_engines
@_tracking
@_damping
@click.option("--aperture", is_flag=True, help="For a ring: also track its aperture and maps for the report.")
@root.everything
@root.numbers
def run(
    cell: Path, output: Path, slices: int | None, formats: Sequence[str], everything: bool, **options: Any
) -> None:
    """Solve, slice, export, validate and report: the main job."""
    from mathieu_bridge.reports.rings import peaks_text
    from mathieu_bridge.rings.summary import cell_figures, ring_figures, what_was_built
    from mathieu_bridge.validation.compare.checking import formats_for

    written = [format_named(key) for key in formats_for(options["engines"], formats)]
    root.refuse_hamiltonian_without_pyat(written)
    _refuse_tracking_without_engine(options["tracking"], written)
    with terminal.progress() as progress:
        progress("solving the cell")
        design = _load(cell, slices, progress)
        done = validation.run(design, output, formats, source=cell.name, progress=progress, **options)
    figures = ring_figures(design) if design.is_ring else cell_figures(design)
    said = [*printing.written(done.files), f"Wrote {done.page} and {done.data.name}", *what_was_built(design)]
    terminal.show(
        [*said, peaks_text(figures["peak_fields"]) + "\n", *printing.report(done.report, everything)]
    )
    root.finish(done.report.failed)


@root.main.command()
@root.cell_file
@root.output_folder("The folder for the lattice files.")
@root.slices
@root.formats
@root.hamiltonian
@root.numbers
def export(cell: Path, output: Path, slices: int | None, formats: Sequence[str], hamiltonian: Any) -> None:
    """Write the lattice files, without checking them."""

    from mathieu_bridge import exporters
    from mathieu_bridge.rings.summary import what_was_built

    root.refuse_hamiltonian_without_pyat(map(format_named, formats))
    with terminal.progress() as progress:
        design = _load(cell, slices, progress)
    files = exporters.export(design, output, formats, hamiltonian=hamiltonian)
    terminal.show([*printing.written(files), *what_was_built(design)])


@root.main.command()
@root.cell_file
@click.argument("files", nargs=-1, type=root.PATH)
@root.slices
@_engines
@_tracking
@_damping
@root.run_programs
@root.all_and_json
def validate(cell: Path, files: Sequence[Path], slices: int | None, out: Output, **options: Any) -> None:
    """Check lattice FILES, or else fresh exports, against the cell."""
    from mathieu_bridge.codes.lattice_file import LatticeFile

    _refuse_tracking_without_engine(options["tracking"], [LatticeFile(path).entry for path in files])
    with terminal.progress() as progress:
        result = validation.validate(_load(cell, slices, progress), files, progress=progress, **options)
    out.print(result.as_dict(), printing.report(result, out.everything))
    root.finish(not result.passed)


@root.main.command()
@root.cell_file
@click.option("--slices", type=int, multiple=True, help="An N to try; by default 8, 16, ... 1024.")
@root.plot_and_json
def converge(cell: Path, slices: Sequence[int], out: Output) -> None:
    """Show the slicing error against N, and that of pyAT's steps."""
    found = validation.converge(root.smooth_design(cell), slices)
    out.save(lambda: plots.plot_convergence(found))
    out.result(found)


@root.main.command()
@root.output("The file to write; by default the example is printed.", required=False)
def example(output: Path | None) -> None:
    """Give a commented cell file to start from."""
    from importlib.resources import files

    text = files("mathieu_bridge.cellfile").joinpath("example.toml").read_text(encoding="utf-8")
    if output is None:
        click.echo(text, nl=False)
    elif output.exists():
        raise InputError(f"{output} exists, and may hold your work. Choose another name.")
    else:
        printing.save({output: text.encode()})
