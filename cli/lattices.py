"""Commands that take lattice files."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import mathieu_bridge
from mathieu_bridge import plots, validation
from mathieu_bridge.codes.table import format_named, format_of
from mathieu_bridge.support.errors import EngineError, PhysicsWarning
from mathieu_bridge.support.files import check_suffix

from . import printing, root, terminal
from .printing import Output

if TYPE_CHECKING:
    from mathieu_bridge import Lattice


def about_the_file(file: Path, reading: root.Reading, lattice: "Lattice") -> dict[str, Any]:
    """What the JSON of a lattice file has besides our own figures."""
    from mathieu_bridge.lattice.losses import texts_of
    from mathieu_bridge.validation.compare.own_optics import own_figures

    own = None
    try:
        own = own_figures(reading.file(file), lattice)
    except EngineError as error:
        warnings.warn(str(error), PhysicsWarning, stacklevel=1)
    return {"own_code": own, "left_out": texts_of(lattice.losses, "optics", "approximate", "tracking")}


@root.main.command()
@root.file
@root.reading
@root.plot_and_json
def optics(file: Path, reading: root.Reading, force: bool, out: Output) -> None:
    """Show a cell file's analytic results, or a lattice file's optics."""
    from mathieu_bridge.reports.rings import figure_blocks
    from mathieu_bridge.rings.design import described
    from mathieu_bridge.rings.summary import cell_columns, ring_figures, what_was_built

    root.refuse_force_for_cell_files(file)
    source = reading.whole(file, force, compared=True)
    data: dict[str, Any]
    if isinstance(source, mathieu_bridge.Design):
        columns = cell_columns(source)
        if source.is_ring:
            columns["whole ring"] = ring_figures(source)
        data = columns["one cell"] | {"ring": columns.get("whole ring")}
        text = [
            *(what_was_built(source) or [f"{source.name} is {described(source)}."]),
            *figure_blocks(columns),
        ]
    else:
        figures = ring_figures(source)
        data = figures | about_the_file(file, reading, source)
        text = figure_blocks({"whole lattice": figures})
        text += figure_blocks({"the file as it stands": data["own_code"]}) if data["own_code"] else []
        text += [f"note: in our optics, {each}." for each in data["left_out"]]
    out.save(lambda: plots.plot_optics(source))
    out.print(data, text)


@root.main.command()
@root.file
@root.output("The .tfs or .csv file to write.")
@click.option("--step-m", type=float, help="Also sample inside the elements, at most so far apart.")
@click.option("--delta", type=float, default=0.0, help="The beam's Δp/p, such as 0.01.")
@root.reading
def twiss(
    file: Path, output: Path, step_m: float | None, delta: float, reading: root.Reading, force: bool
) -> None:
    """Write the closed orbit and the optics at each element as a table, with MAD-X's columns."""
    check_suffix(output, ".tfs", ".csv")
    root.refuse_force_for_cell_files(file)
    table = mathieu_bridge.twiss(reading.whole(file, force), step=step_m, delta=delta)
    printing.save(printing.as_table_file(output, table))


@root.main.command()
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
@root.all_and_json
@root.numbers
def convert(source: Path, target: Path, reading: root.Reading, out: Output, **options: Any) -> None:
    """Convert a lattice file, and compare source and result in their own codes."""

    target_format = options["target_format"]
    root.refuse_hamiltonian_without_pyat(
        [format_named(target_format) if target_format else format_of(target)]
    )
    with terminal.progress() as progress:
        options |= reading._asdict()
        options["source_format"] = options.pop("format")
        done = validation.convert(source, target, progress=progress, **options)
    about = {"losses": [vars(loss) for loss in done.written.losses], "renamed": done.written.renamed}
    text = [*printing.report(done.report, out.everything), *printing.written([done.written])]
    out.print(done.report.as_dict() | about, text)
    root.finish(done.report.failed)
