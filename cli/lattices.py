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
    import numpy as np

    from mathieu_bridge.physics.beam_parameters import Curves
    from mathieu_bridge.rings.summary import cell_summary, lattice_summary, ring_summary

    if root.is_cell_file(file):
        from mathieu_bridge.cellfile.design import load_design

        root.refuse_for_cell_file(segment, energy_gev)
        design = load_design(file)
        values = cell_summary(design) | {"ring": ring_summary(design)}
        curves: Curves = design.optics.functions(np.linspace(0, design.cell.length, 400))
    else:
        from mathieu_bridge.lattice.matrix_optics import lattice_optics
        from mathieu_bridge.readers import read_lattice

        lattice = read_lattice(file, segment, root.in_ev(energy_gev))
        found = lattice_optics(lattice)
        values, curves = lattice_summary(lattice, found), found.curves
    if plot:
        from mathieu_bridge.plots.cell import optics_figure

        printing.save(printing.drawn(plot, optics_figure(curves, "linear optics", {})), [file], quiet=as_json)
    if as_json:
        terminal.print_json(values)
        return
    printing.summary(values, "one cell" if root.is_cell_file(file) else "whole lattice")
    if ring := values.get("ring"):
        terminal.say()
        printing.summary(ring, "whole ring")


@click.command()
@click.argument("source", type=root.PATH)
@click.argument("target", type=root.PATH)
@root.segment
@root.energy
@root.force
@root.as_json
def convert(
    source: Path, target: Path, segment: str | None, energy_gev: float | None, force: bool, as_json: bool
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
        printing.written([done.written], len(done.written.renamed))
        terminal.say()
        printing.report(done.report)
    root.finish(done.report.failed)


COMMANDS = (optics, convert)
