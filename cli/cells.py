"""Commands on a cell file: the main job and its parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from . import printing, root, terminal

_engines = click.option(
    "--engine",
    "engines",
    type=click.Choice(["xsuite", "ptc"], case_sensitive=False),
    multiple=True,
    help="One more engine to check in; repeat the option for both.",
)
_tracking = click.option(
    "--tracking/--no-tracking", default=True, help="Take tunes and chromaticity from tracking too."
)
_damping = click.option("--damping", is_flag=True, help="Measure the damping times from tracked amplitudes.")


@click.command()
@root.cell_file
@root.output("The folder for the lattice files and the report.")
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

    with terminal.progress() as progress:
        progress("solving the cell")
        design = load_design(cell, slices, progress=progress)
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
    root.finish(not done.report.passed)


@click.command()
@root.cell_file
@root.output("The folder for the lattice files.")
@root.slices
@root.formats
@root.hamiltonian
def export(cell: Path, output: Path, slices: int | None, formats: Sequence[str], hamiltonian: Any) -> None:
    """Write the lattice files, without checking them."""
    from mathieu_bridge import exporters
    from mathieu_bridge.cellfile.loading import load_design

    with terminal.progress() as progress:
        design = load_design(cell, slices, progress=progress)
    printing.written(exporters.export(design, output, formats, hamiltonian=hamiltonian))
    printing.what_was_built(design)


@click.command()
@root.cell_file
@click.argument("files", nargs=-1, type=root.PATH)
@root.slices
@_engines
@_tracking
@_damping
@root.everything
@root.as_json
def validate(
    cell: Path,
    files: Sequence[Path],
    slices: int | None,
    engines: Sequence[str],
    tracking: bool,
    damping: bool,
    everything: bool,
    as_json: bool,
) -> None:
    """Check lattice FILES, or else fresh exports, against the cell."""
    from mathieu_bridge import validation
    from mathieu_bridge.cellfile.loading import load_design

    with terminal.progress() as progress:
        design = load_design(cell, slices)
        result = validation.validate(
            design, files, engines=engines, tracking=tracking, damping=damping, progress=progress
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
