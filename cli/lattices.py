"""Commands that take lattice files."""

from pathlib import Path

import click

from . import printing, root, terminal


@click.command()
@click.argument("file", type=root.PATH)
@root.segment
@root.energy
@root.plot
@root.as_json
def optics(
    file: Path, segment: str | None, energy_gev: float | None, plot: Path | None, as_json: bool
) -> None:
    """Show a cell file's analytic results, or a lattice file's optics."""
    from mathieu_bridge import Design, plots
    from mathieu_bridge.rings.design import described
    from mathieu_bridge.rings.summary import cell_figures, ring_figures

    source = root.lattice_or_design(file, segment, energy_gev)
    if isinstance(source, Design):
        columns = {"one cell": cell_figures(source)}
        if source.is_ring:
            columns["whole ring"] = ring_figures(source)
        data = columns["one cell"] | {"ring": columns.get("whole ring")}
    else:
        data = ring_figures(source)
        columns = {"whole lattice": data}
    if plot:
        printing.save(printing.drawn(plot, plots.plot_optics(source)), [file], quiet=as_json)
    if as_json:
        terminal.print_json(data)
        return
    if isinstance(source, Design):
        terminal.say(f"{source.name} is {described(source)}.")
    printing.figures(columns)


@click.command()
@click.argument("file", type=root.PATH)
@root.output("The .tfs or .csv file to write.")
@root.segment
@root.energy
def twiss(file: Path, output: Path, segment: str | None, energy_gev: float | None) -> None:
    """Write the optics at each element as a table, with MAD-X's columns."""
    from mathieu_bridge.lattice import twiss_table
    from mathieu_bridge.lattice.model import as_lattice
    from mathieu_bridge.rings.summary import warn_of_omissions

    root.check_suffix(output, ".tfs", ".csv")
    lattice = as_lattice(root.lattice_or_design(file, segment, energy_gev))
    warn_of_omissions(lattice)
    as_bytes = twiss_table.as_csv if output.suffix.lower() == ".csv" else twiss_table.as_tfs
    printing.save({output: as_bytes(twiss_table.twiss(lattice))}, [file])


@click.command()
@click.argument("source", type=root.PATH)
@click.argument("target", type=root.PATH)
@root.segment
@root.energy
@root.force
@root.everything
@root.as_json
def convert(
    source: Path,
    target: Path,
    segment: str | None,
    energy_gev: float | None,
    force: bool,
    everything: bool,
    as_json: bool,
) -> None:
    """Convert a lattice file by extension, and compare both in the engines."""
    from mathieu_bridge import validation

    with terminal.progress() as progress:
        done = validation.convert(
            source, target, segment=segment, energy=root.in_ev(energy_gev), force=force, progress=progress
        )
    if as_json:
        losses = [vars(loss) for loss in done.written.losses]
        terminal.print_json(done.report.as_dict() | {"losses": losses, "renamed": done.written.renamed})
    else:
        printing.written([done.written])
        terminal.say()
        printing.report(done.report, everything)
    root.finish(done.report.failed)


COMMANDS = (optics, twiss, convert)
