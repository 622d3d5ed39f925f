"""Commands that look into a user's own ring, and put Mathieu cells into it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import mathieu_bridge
from mathieu_bridge import plots, rings, validation
from mathieu_bridge.reports import blocks
from mathieu_bridge.support.tables import Block, Table

from . import limit_options, printing, root, terminal
from .operation_options import running, undulator
from .printing import Output

if TYPE_CHECKING:
    from mathieu_bridge.lattice.model import Lattice

_ROWS = 40
_which_part = root.together(
    click.option(
        "--unit-cell", type=int, metavar="N", help="The unit cell or stretch, by its number in `inspect`."
    ),
    click.option("--replace", "name", metavar="SEGMENT", help="Or a segment, wherever it occurs."),
    click.option(
        "--between",
        type=(str, str),
        multiple=True,
        metavar="FIRST LAST",
        help="Or the range of these elements; NAME#2 is the second NAME. May be repeated.",
    ),
    click.option("--only-named", is_flag=True, help="Leave ranges that have equal fields but other names."),
    click.option("--copy", type=int, metavar="N", help="Replace only the Nth copy along the ring."),
)


def _part(ring: "Lattice", name: str | None, host: Path, reading: root.Reading) -> "str | Lattice | None":
    """A segment that the ring does not use by name can still describe a part of it."""
    from mathieu_bridge.lattice.repeats import segment_spans

    if name and not segment_spans(ring.line, name):
        return reading._replace(segment=name).lattice(host)
    return name


def _title(host: Path, ending: str) -> str:
    from mathieu_bridge.lattice.names import plain_name

    return f"{plain_name(host.name.partition('.')[0])[: 31 - len(ending)]}_{ending}"


@root.main.command()
@click.argument("host", type=root.PATH)
@root.reading
@root.showing(
    click.option("--all", "everything", is_flag=True, help=f"Print more than {_ROWS} rows of a table."),
    root.plot,
    root.as_json,
)
def inspect(host: Path, reading: root.Reading, force: bool, out: Output) -> None:
    """Show a ring's periodicity, families, segments, unit cells and symmetric stretches."""
    root.refuse_force_for_cell_files(host)
    found = rings.inspect_ring(reading.whole_lattice(host, force))
    text: list[Block] = []
    for block in blocks(found):
        if isinstance(block, Table) and len(block.rows) > _ROWS and not out.everything:
            text.append(replace(block, rows=block.rows[:_ROWS]))
            text.append(f"{_ROWS} of {len(block.rows)} rows are shown; --all prints the rest.")
        else:
            text.append(block)
    out.save(lambda: plots.plot_unit_cells(found))
    out.print(found.as_dict(), text)


def _refuse_idle_options(how: dict[str, Any]) -> None:
    if how["magnets"] is None:
        root.refuse_if_given(("shortest", "fields"), "it is for --magnets")
    if how["gaps"] == 0:
        root.refuse_if_given("gap", "the cell has no gaps")
    if how["aperture_share"] == 0:
        root.refuse_if_given("octupole", "with --aperture-share 0 the cell gets no octupoles")
        if how["gaps"] == 0:
            root.refuse_if_given(
                ("workers", "scheduler"), "one search finds a cell without gaps whose aperture does not count"
            )
    if not (how["between"] or click.get_current_context().params["name"]):
        root.refuse_if_given("only_named", "a unit cell has no name")


@root.main.command()
@click.argument("host", type=root.PATH)
@root.output_folder("The folder for the new ring's files.")
@_which_part
@limit_options.field_limits("dipole", "gradient", "sextupole", "octupole", "pole_tip", "weighted_pole_tip")
@click.option("--jx", type=(float, float), help="The range for the ring's Jx.  [default: 0.9 2.4]")
@click.option(
    "--compaction-share", type=float, default=0.9, help="The least part of the momentum compaction to keep."
)
@click.option(
    "--aperture-share",
    type=float,
    default=0.9,
    help="The least part of the aperture to keep; 0 does not look.",
)
@root.in_si("--floor-mm", "floor_shift", "The most that the rest of the ring may move on the floor.")
@click.option("--for", "goal", type=click.Choice(["light", "emittance"]), default="light", help="The merit.")
@root.in_si("--photon-kev", "photon_energies", "May be repeated; 5.8 and 10 at 2.7 GeV.", multiple=True)
@undulator
@root.families(
    "--keep-sources", "keep_sources", "Source points in bends that must stay, named as in `survey`."
)
@running()
@click.option("--harmonics", type=int, default=8, help="The highest harmonic of the fields.")
@click.option("--slices", type=int, default=48, help="In each cell; an even number.")
@click.option("--gaps", type=int, metavar="COUNT", help="Field-free gaps in each smooth cell.  [default: 2]")
@click.option("--magnets", type=int, metavar="COUNT", help="Or make the cell of so many uniform magnets.")
@click.option("--gap-m", "gap", type=float, default=0.12, help="The length of each gap.")
@click.option("--shortest-m", "shortest", type=float, default=0.1, help="The shortest uniform magnet.")
@root.magnet_fields
@root.workers
@root.scheduler
@root.reading
@root.formats
@root.all_and_json
@root.numbers
def upgrade(
    host: Path,
    output: Path,
    name: str | None,
    limits: limit_options.GivenLimits,
    jx: tuple[float, float] | None,
    run: dict[str, Any],
    fields: list[str],
    reading: root.Reading,
    formats: Sequence[str],
    force: bool,
    out: Output,
    **how: Any,
) -> None:
    """Replace a ring's unit cells with the Mathieu cell that gives most light and keeps the machine."""
    from mathieu_bridge.jobs.upgrade import check_folder, upgrade_job
    from mathieu_bridge.physics.operation import operation_of
    from mathieu_bridge.reports.upgrades import upgrade_blocks
    from mathieu_bridge.studies.operated_ring import bare_lattice
    from mathieu_bridge.upgrades.upgraded import LostApertureWarning

    _refuse_idle_options(how)
    title = _title(host, "upgraded")
    held = limits.read()
    warnings.simplefilter("ignore", LostApertureWarning)  # the verdict gives it
    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        source = reading.whole(host, force)
        ring, operation = bare_lattice(source), operation_of(source, **run)
        own = [] if root.is_cell_file(host) else [reading.file(host).entry.key]
        *_, cell_file = check_folder(output, title, [*own, *formats])
        done = rings.upgrade(
            ring,
            segment=_part(ring, name, host, reading),
            limits=replace(held, jx=jx or held.jx),
            fields=fields or None,
            operation=operation,
            name=title,
            progress=progress,
            **how,
        )
        job, done, data = upgrade_job(done, output, [*own, *formats], force, progress, operation)
    paths = [*([cell_file] if data["upgrade"]["cell"] else []), job.page, job.data]
    text = [*upgrade_blocks(done, data), *printing.report(job.report, out.everything, brief=True)]
    out.print(data, [*text, *printing.written(job.files), *(f"Wrote {path}" for path in paths)])
    root.finish(job.report.failed)


@root.main.command()
@click.argument("host", type=root.PATH)
@root.cell_file
@root.output_folder("The folder for the new ring's files.")
@_which_part
@click.option(
    "--cells",
    type=click.IntRange(1),
    help="Cells in each range; by default as the cell file's length suggests.",
)
@click.option("--fit", is_flag=True, help="Fit k0, k1 and b1 to the host's optics at the ends of the range.")
@root.families(
    "--match", "match", "Keep the cell, and rematch the host to it with these quadrupole families."
)
@root.families("--restore-tunes", "restore_tunes", "Restore the host's tunes with these quadrupole families.")
@root.families(
    "--restore-chromaticity",
    "restore_chromaticity",
    "Restore the host's chromaticity with these sextupole families.",
)
@root.reading
@root.slices
@root.formats
@root.all_and_json
@root.numbers
def splice(
    host: Path,
    cell: Path,
    output: Path,
    name: str | None,
    reading: root.Reading,
    slices: int | None,
    formats: Sequence[str],
    force: bool,
    out: Output,
    **how: Any,
) -> None:
    """Replace a part of a HOST ring with a cell of your own."""
    from mathieu_bridge.exporters.pipeline import contents, render_all
    from mathieu_bridge.reports.page import json_bytes
    from mathieu_bridge.upgrades.splice_optics import UnsoundRingWarning
    from mathieu_bridge.validation.compare.against_model import compare_files

    if how["unit_cell"] is not None:
        root.refuse_if_given("only_named", "--unit-cell takes every copy of the cell")
    title = _title(host, "spliced")
    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        ring = reading.whole_lattice(host, force)
        with warnings.catch_warnings():
            # They would be about the file's length and angle, not the range's.
            warnings.simplefilter("ignore")
            design = mathieu_bridge.load_design(cell, slices)
        if design.magnets:
            root.refuse_if_given("slices", "the cell has separate magnets")
        progress("splicing")
        warnings.simplefilter("ignore", UnsoundRingWarning)  # the verdict gives them
        done = rings.splice(ring, design, segment=_part(ring, name, host, reading), name=title, **how)
        files = render_all(done.lattice, output, formats, force)
        if done.problems:
            report = validation.Report(
                title, (), done.problems, ("The engines were not run on such a ring.",)
            )
        else:
            report = compare_files(done.lattice, files, progress)
    data = report.as_dict() | {"splice": done.as_dict(), "renamed": {f.path.name: f.renamed for f in files}}
    record = {output / f"{title}.report.json": json_bytes(data)}
    printing.save({**contents(files), **record}, quiet=True)
    out.print(data, [*printing.report(report, out.everything), *blocks(done), *printing.written(files)])
    root.finish(report.failed)
