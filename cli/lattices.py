"""Commands that take lattice files."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mathieu_bridge.codes.table import format_named, format_of
from mathieu_bridge.support.errors import EngineError, PhysicsWarning

from . import printing, root, terminal

if TYPE_CHECKING:
    from mathieu_bridge import Design, Lattice


def _whole(file: Path, reading: root.Reading, force: bool, compared: bool = False) -> "Lattice | Design":
    """What the file holds. Unless forced, it must hold nothing that our optics would miss."""
    from mathieu_bridge.lattice.losses import require_whole
    from mathieu_bridge.lattice.model import Lattice

    root.refuse_force_for_cell_files(file)
    source = reading.lattice_or_design(file, compared)
    if isinstance(source, Lattice):
        require_whole(source.losses, force, "optics")
    return source


def _own_code(file: Path, reading: root.Reading, lattice: "Lattice") -> dict[str, Any] | None:
    from mathieu_bridge.validation.compare.own_optics import own_figures

    try:
        return own_figures(reading.file(file), lattice)
    except EngineError as error:
        warnings.warn(str(error), PhysicsWarning, stacklevel=1)
        return None


def about_the_file(file: Path, reading: root.Reading, lattice: "Lattice") -> dict[str, Any]:
    """What the JSON of a lattice file has besides our own figures."""
    from mathieu_bridge.lattice.losses import texts_of

    left_out = texts_of(lattice.losses, "optics", "approximate", "tracking")
    return {"own_code": _own_code(file, reading, lattice), "left_out": left_out}


@click.command()
@click.argument("file", type=root.PATH)
@root.reading
@root.force
@root.plot
@root.as_json
def optics(file: Path, reading: root.Reading, force: bool, plot: Path | None, as_json: bool) -> None:
    """Show a cell file's analytic results, or a lattice file's optics."""
    from mathieu_bridge import Design, plots
    from mathieu_bridge.rings.design import described
    from mathieu_bridge.rings.summary import cell_columns, ring_figures, what_was_built

    source = _whole(file, reading, force, compared=True)
    data: dict[str, Any]
    if isinstance(source, Design):
        columns = cell_columns(source)
        if source.is_ring:
            columns["whole ring"] = ring_figures(source)
        data = columns["one cell"] | {"ring": columns.get("whole ring")}
    else:
        columns = {"whole lattice": ring_figures(source)}
        data = columns["whole lattice"] | about_the_file(file, reading, source)
    if plot:
        printing.save(printing.drawn(plot, plots.plot_optics(source)), quiet=as_json)
    if as_json:
        terminal.print_json(data)
        return
    if isinstance(source, Design):
        for sentence in what_was_built(source) or [f"{source.name} is {described(source)}."]:
            terminal.say(sentence)
    printing.figures(columns)
    if data.get("own_code"):
        terminal.say()
        printing.figures({"the file as it stands": data["own_code"]})
    for text in data.get("left_out", ()):
        terminal.say(f"note: in our optics, {text}.")


@click.command()
@click.argument("file", type=root.PATH)
@root.output("The .tfs or .csv file to write.")
@click.option("--step-m", type=float, help="Also sample inside the elements, at most so far apart.")
@click.option("--delta", type=float, default=0.0, help="The beam's Δp/p, such as 0.01.")
@root.reading
@root.force
def twiss(
    file: Path, output: Path, step_m: float | None, delta: float, reading: root.Reading, force: bool
) -> None:
    """Write the closed orbit and the optics at each element as a table, with MAD-X's columns."""
    from mathieu_bridge.optics import twiss_table

    root.check_suffix(output, ".tfs", ".csv")
    table = twiss_table.twiss(_whole(file, reading, force), step=step_m, delta=delta)
    as_bytes = twiss_table.as_csv if output.suffix.lower() == ".csv" else twiss_table.as_tfs
    printing.save({output: as_bytes(table)})


@click.command()
@click.argument("source", type=root.PATH)
@click.argument("target", type=root.PATH)
@root.reading
@click.option(
    "--to", "target_format", type=root.FORMAT, help="The target's format, where its name does not tell."
)
@root.hamiltonian
@root.families(
    "--retune-chromaticity",
    "retune_chromaticity",
    "Give the result its source's chromaticity with these sextupole families.",
)
@root.force
@root.everything
@root.as_json
def convert(
    source: Path, target: Path, reading: root.Reading, everything: bool, as_json: bool, **options: Any
) -> None:
    """Convert a lattice file, and compare source and result in their own codes."""
    from mathieu_bridge import validation

    root.refuse_all_with_json(as_json)
    target_format = options["target_format"]
    root.refuse_hamiltonian_without_pyat(
        [format_named(target_format) if target_format else format_of(target)]
    )
    with terminal.progress() as progress:
        done = validation.convert(
            source,
            target,
            segment=reading.segment,
            energy=reading.energy,
            source_format=reading.format,
            strengths=reading.strengths,
            run_programs=reading.run_programs,
            progress=progress,
            **options,
        )
    if as_json:
        losses = [vars(loss) for loss in done.written.losses]
        terminal.print_json(done.report.as_dict() | {"losses": losses, "renamed": done.written.renamed})
    else:
        printing.report(done.report, everything)
        terminal.say()
        printing.written([done.written])
    root.finish(done.report.failed)


COMMANDS = (optics, twiss, convert)
