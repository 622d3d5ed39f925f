"""Commands on a cell file: the main job and its parts."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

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
@_engines
@_tracking
@_damping
def run(
    cell: Path,
    output: Path,
    slices: int | None,
    formats: Sequence[str],
    engines: Sequence[str],
    tracking: bool,
    damping: bool,
) -> None:
    """Solve, slice, export, validate and report: the main job."""
    from mathieu_bridge.cellfile.design import load_design
    from mathieu_bridge.exporters.pipeline import contents, render_all
    from mathieu_bridge.rings.summary import cell_summary, ring_summary
    from mathieu_bridge.support.files import check_targets, write_files
    from mathieu_bridge.validation.compare.checking import formats_for, validate

    with terminal.progress() as progress, tempfile.TemporaryDirectory() as folder:
        progress("solving the cell")
        design = load_design(cell, slices)
        reports = [output / f"{design.name}.report.{kind}" for kind in ("html", "json")]
        check_targets(reports, [cell])
        progress("exporting")
        files = render_all(design.lattice, output, formats_for(engines, formats))
        # The engines read the very bytes that are published once the check has run to its end.
        staged = {Path(folder) / file.path.name: file.data for file in files}
        write_files(staged)
        result = validate(
            design, list(staged), engines=engines, tracking=tracking, damping=damping, progress=progress
        )
        progress("drawing the report")
        from mathieu_bridge.validation.report.page import report_files

        write_files(
            {**contents(files), **dict(zip(reports, report_files(design, result, cell.name), strict=True))},
            [cell],
        )
    printing.written(files)
    terminal.say(f"Wrote {reports[0]} and {reports[1].name}")
    printing.peaks((ring_summary(design) or cell_summary(design))["peak_fields"])
    terminal.say()
    printing.report(result)
    root.finish(not result.passed)


@click.command()
@root.cell_file
@root.output("The folder for the lattice files.")
@root.slices
@root.formats
def export(cell: Path, output: Path, slices: int | None, formats: Sequence[str]) -> None:
    """Write the lattice files, without checking them."""
    from mathieu_bridge import exporters
    from mathieu_bridge.cellfile.design import load_design

    printing.written(exporters.export(load_design(cell, slices).lattice, output, formats))


@click.command()
@root.cell_file
@click.argument("files", nargs=-1, type=root.PATH)
@root.slices
@_engines
@_tracking
@_damping
@root.as_json
def validate(
    cell: Path,
    files: Sequence[Path],
    slices: int | None,
    engines: Sequence[str],
    tracking: bool,
    damping: bool,
    as_json: bool,
) -> None:
    """Check lattice FILES, or else fresh exports, against the cell."""
    from mathieu_bridge import validation
    from mathieu_bridge.cellfile.design import load_design

    with terminal.progress() as progress:
        design = load_design(cell, slices)
        result = validation.validate(
            design, files, engines=engines, tracking=tracking, damping=damping, progress=progress
        )
    if as_json:
        terminal.print_json(result.as_dict())
    else:
        printing.report(result)
    root.finish(not result.passed)


@click.command()
@root.cell_file
@click.option("--slices", type=int, multiple=True, help="An N to try; by default 8, 16, ... 1024.")
@root.plot
@root.as_json
def converge(cell: Path, slices: Sequence[int], plot: Path | None, as_json: bool) -> None:
    """Show the slicing error against N, and that of pyAT's steps."""
    from mathieu_bridge.cellfile.design import load_design
    from mathieu_bridge.lattice.convergence import convergence, full_optics
    from mathieu_bridge.lattice.slicing import fewest_slices, slice_cell
    from mathieu_bridge.validation.studies.integration_steps import step_convergence

    design = load_design(cell)
    counts = sorted(set(slices)) or [2**n for n in range(3, 11) if 2**n >= fewest_slices(design.cell)]
    errors = convergence(full_optics(design.cell), counts)
    steps = step_convergence(slice_cell(design.cell, design.slices, design.method))
    if plot:
        from mathieu_bridge.plots.cell import convergence_figure

        printing.save(printing.drawn(plot, convergence_figure(counts, errors)), quiet=as_json)
    if as_json:
        listed = {method: [error.as_dict() for error in row] for method, row in errors.items()}
        terminal.print_json({"slices": counts, **listed, "pyat_steps": [step._asdict() for step in steps]})
        return
    for method, row in errors.items():
        cells = [
            ["unstable" if value is None else f"{value:.1e}" for value in error.as_dict().values()]
            for error in row
        ]
        headings = (f"{method}: N", "tune", "chromaticity", "emittance (relative)")
        terminal.table(headings, [(str(n), *values) for n, values in zip(counts, cells, strict=True)])
        terminal.say()
    titles = (f"pyAT at N = {design.slices}: steps a slice", "tune less the exact matrices")
    terminal.table(
        titles, [(f"{s.steps}{' (in the file)' * s.in_file}", f"{s.tune_error:.1e}") for s in steps]
    )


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
