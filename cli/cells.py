"""Commands on a cell file: the main job and its parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mathieu_bridge.codes.table import Format, engines_on_request, format_named

from . import printing, root, terminal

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


def _refuse_slices_of_magnets(cell: Path, design: "Design", slices: int | None) -> None:
    """Separate magnets are not sliced. But the search for an achromat's layout starts from sliced cells."""
    from mathieu_bridge import load_design
    from mathieu_bridge.cellfile.text import read_tables
    from mathieu_bridge.plans.plans import Achromat

    if slices is None or not design.magnets:
        return
    if isinstance(design.ring, Achromat):
        lists_layout = "layout" in read_tables(cell).get("achromat", {})
        if not lists_layout or load_design(cell).ring != design.ring:
            return
    root.refuse_if_given("slices", f"{design.name} is made of separate magnets, not of slices")


@click.command()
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
def run(
    cell: Path,
    output: Path,
    slices: int | None,
    formats: Sequence[str],
    hamiltonian: Any,
    engines: Sequence[str],
    tracking: bool,
    damping: bool,
    aperture: bool,
    everything: bool,
) -> None:
    """Solve, slice, export, validate and report: the main job."""
    from mathieu_bridge import load_design, validation
    from mathieu_bridge.rings.summary import cell_figures, ring_figures
    from mathieu_bridge.validation.compare.checking import formats_for

    written = [format_named(key) for key in formats_for(engines, formats)]
    root.refuse_hamiltonian_without_pyat(written)
    _refuse_tracking_without_engine(tracking, written)
    with terminal.progress() as progress:
        progress("solving the cell")
        design = load_design(cell, slices, progress=progress)
        _refuse_slices_of_magnets(cell, design, slices)
        done = validation.run(
            design,
            output,
            formats,
            engines=engines,
            tracking=tracking,
            damping=damping,
            aperture=aperture,
            hamiltonian=hamiltonian,
            source=cell.name,
            progress=progress,
        )
    printing.written(done.files)
    terminal.say(f"Wrote {done.page} and {done.data.name}")
    printing.what_was_built(design)
    figures = ring_figures(design) if design.is_ring else cell_figures(design)
    printing.peaks(figures["peak_fields"])
    terminal.say()
    printing.report(done.report, everything)
    root.finish(done.report.failed)


@click.command()
@root.cell_file
@root.output_folder("The folder for the lattice files.")
@root.slices
@root.formats
@root.hamiltonian
def export(cell: Path, output: Path, slices: int | None, formats: Sequence[str], hamiltonian: Any) -> None:
    """Write the lattice files, without checking them."""
    from mathieu_bridge import exporters
    from mathieu_bridge.cellfile.loading import load_design

    root.refuse_hamiltonian_without_pyat(map(format_named, formats))
    with terminal.progress() as progress:
        design = load_design(cell, slices, progress=progress)
    _refuse_slices_of_magnets(cell, design, slices)
    printing.written(exporters.export(design, output, formats, hamiltonian=hamiltonian))
    printing.what_was_built(design)


@click.command()
@root.cell_file
@click.argument("files", nargs=-1, type=root.PATH)
@root.slices
@_engines
@_tracking
@_damping
@root.run_programs
@root.everything
@root.as_json
def validate(
    cell: Path,
    files: Sequence[Path],
    slices: int | None,
    engines: Sequence[str],
    tracking: bool,
    damping: bool,
    run_programs: bool,
    everything: bool,
    as_json: bool,
) -> None:
    """Check lattice FILES, or else fresh exports, against the cell."""
    from mathieu_bridge import validation
    from mathieu_bridge.cellfile.loading import load_design
    from mathieu_bridge.codes.lattice_file import LatticeFile

    root.refuse_all_with_json(as_json)
    _refuse_tracking_without_engine(tracking, [LatticeFile(path).entry for path in files])
    with terminal.progress() as progress:
        design = load_design(cell, slices)
        _refuse_slices_of_magnets(cell, design, slices)
        result = validation.validate(
            design,
            files,
            engines=engines,
            tracking=tracking,
            damping=damping,
            progress=progress,
            run_programs=run_programs,
        )
    if as_json:
        terminal.print_json(result.as_dict())
    else:
        printing.report(result, everything)
    root.finish(not result.passed)


@click.command()
@root.cell_file
@click.option("--slices", type=int, multiple=True, help="An N to try; by default 8, 16, ... 1024.")
@root.plot
@root.as_json
def converge(cell: Path, slices: Sequence[int], plot: Path | None, as_json: bool) -> None:
    """Show the slicing error against N, and that of pyAT's steps."""
    from mathieu_bridge import plots, validation
    from mathieu_bridge.validation.compare.convergence import convergence_tables

    found = validation.converge(root.smooth_design(cell), slices)
    if plot:
        printing.save(printing.drawn(plot, plots.plot_convergence(found)), quiet=as_json)
    if as_json:
        terminal.print_json(found.as_dict())
        return
    for table in convergence_tables(found):
        terminal.table(table)
        terminal.say()


@click.command()
@root.output("The file to write; by default the example is printed.", required=False)
def example(output: Path | None) -> None:
    """Give a commented cell file to start from."""
    from importlib.resources import files

    from mathieu_bridge.support.errors import InputError

    text = files("mathieu_bridge.cellfile").joinpath("example.toml").read_text(encoding="utf-8")
    if output is None:
        click.echo(text, nl=False)
    elif output.exists():
        raise InputError(f"{output} exists, and may hold your work. Choose another name.")
    else:
        printing.save({output: text.encode()})


COMMANDS = (run, export, validate, converge, example)
