"""Commands that look into a user's own ring, and put Mathieu cells into it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import printing, root, terminal

if TYPE_CHECKING:
    from mathieu_bridge.lattice.model import Lattice

_ROWS = 40
_unit_cell = click.option(
    "--unit-cell", type=int, metavar="N", help="The unit cell to replace, by its number in `inspect`."
)
_segment = click.option("--replace", "name", metavar="SEGMENT", help="Or a segment, wherever it occurs.")
_between = click.option(
    "--between",
    type=(str, str),
    multiple=True,
    metavar="FIRST LAST",
    help="Or the range of these elements; NAME#2 is the second NAME. May be repeated.",
)


def _read_host(host: Path, reading: root.Reading, force: bool) -> "Lattice":
    from mathieu_bridge.lattice.losses import require_whole
    from mathieu_bridge.lattice.model import as_lattice

    ring = as_lattice(reading.lattice_or_design(host))
    require_whole(ring.losses, force, "optics")
    return ring


def _part(ring: "Lattice", name: str | None, host: Path, reading: root.Reading) -> "str | Lattice | None":
    """A segment that the ring does not use by name can still describe a part of it."""
    from mathieu_bridge.rings.hosts.ranges import segment_spans

    if name and not segment_spans(ring.line, name):
        return reading._replace(segment=name).lattice(host)
    return name


def _title(host: Path, ending: str) -> str:
    from mathieu_bridge.lattice.names import plain_name

    return f"{plain_name(host.name.partition('.')[0])[: 31 - len(ending)]}_{ending}"


@click.command()
@click.argument("host", type=root.PATH)
@root.reading
@root.force
@click.option("--all", "everything", is_flag=True, help=f"Print more than {_ROWS} rows of a table.")
@root.plot
@root.as_json
def inspect(
    host: Path, reading: root.Reading, force: bool, everything: bool, plot: Path | None, as_json: bool
) -> None:
    """Show a ring's periodicity, families, segments and unit cells."""
    from mathieu_bridge import plots
    from mathieu_bridge.rings.hosts.inspection import headline, inspect_ring, tables

    found = inspect_ring(_read_host(host, reading, force))
    picture = printing.drawn(plot, plots.plot_unit_cells(found)) if plot else {}
    if as_json:
        printing.save(picture, [host], quiet=True)
        terminal.print_json(found.as_dict())
        return
    terminal.say(headline(found))
    for title, table in tables(found).items():
        terminal.say(f"\n{title}")
        terminal.table(table if everything else replace(table, rows=table.rows[:_ROWS]))
        if len(table.rows) > _ROWS and not everything:
            terminal.say(f"{_ROWS} of {len(table.rows)} rows are shown; --all prints the rest.")
    printing.save(picture, [host])


@click.command()
@click.argument("host", type=root.PATH)
@root.output("The folder for the new ring's files.")
@_unit_cell
@_segment
@_between
@click.option("--limits", "limits_file", type=root.PATH, help="A TOML file with a [limits] table.")
@click.option(
    "--dipole-t",
    "dipole",
    type=float,
    help="The peak dipole field. Each limit is by default the host cell's.",
)
@click.option("--gradient-t-per-m", "gradient", type=float, help="The peak gradient.")
@click.option("--sextupole-per-m3", "sextupole", type=float, help="The peak K2/2.")
@click.option("--pole-tip-t", "pole_tip", type=float, help="The peak field at the pole radius.")
@click.option("--weighted-pole-tip-t", "weighted_pole_tip", type=float, help="The same, weighted by order.")
@click.option("--jx", type=(float, float), help="The range for the ring's Jx.  [default: 0.9 2.4]")
@click.option(
    "--compaction-share", type=float, default=0.5, help="The least part of the momentum compaction to keep."
)
@click.option("--harmonics", type=int, default=8, help="The highest harmonic of b, k and m.")
@click.option("--slices", type=int, default=48, help="In each cell; an even number.")
@click.option("--magnets", type=int, metavar="COUNT", help="Make the cell of so many separate magnets.")
@click.option("--gap-m", type=float, default=0.05, help="The gap between those magnets.")
@click.option("--shortest-m", type=float, default=0.1, help="The shortest of them.")
@root.magnet_fields
@root.reading
@root.formats
@root.force
@root.everything
@root.as_json
def upgrade(
    host: Path,
    output: Path,
    unit_cell: int | None,
    name: str | None,
    between: Sequence[tuple[str, str]],
    limits_file: Path | None,
    compaction_share: float,
    harmonics: int,
    slices: int,
    magnets: int | None,
    gap_m: float,
    shortest_m: float,
    fields: list[str],
    reading: root.Reading,
    formats: Sequence[str],
    force: bool,
    everything: bool,
    as_json: bool,
    **given_limits: Any,
) -> None:
    """Replace a ring's unit cells with the Mathieu cell of lowest emittance that matches them."""
    from mathieu_bridge import rings
    from mathieu_bridge.cellfile.loading import load_limits
    from mathieu_bridge.design.limits import Limits
    from mathieu_bridge.rings.hosts.upgrade_text import remarks, side_by_side, verdict
    from mathieu_bridge.studies.aperture_figures import upgrade_aperture_table
    from mathieu_bridge.validation.report.upgrade_job import own_code_table, upgrade_job

    root.refuse_all_with_json(as_json)
    if magnets is None:
        for option in ("gap_m", "shortest_m", "fields"):
            root.refuse_if_given(option, "it is for --magnets")
    limits = load_limits(limits_file) if limits_file else Limits()
    limits = replace(limits, **{key: value for key, value in given_limits.items() if value is not None})
    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        ring = _read_host(host, reading, force)
        done = rings.upgrade(
            ring,
            unit_cell=unit_cell,
            segment=_part(ring, name, host, reading),
            between=between,
            limits=limits,
            compaction_share=compaction_share,
            harmonics=harmonics,
            slices=slices,
            magnets=magnets,
            gap=gap_m,
            shortest=shortest_m,
            fields=fields or None,
            name=_title(host, "upgraded"),
            progress=progress,
        )
        own = [] if root.is_cell_file(host) else [reading.file(host).entry.key]
        sources = [host, *reading.strengths, *([limits_file] if limits_file else [])]
        run, done, data = upgrade_job(done, output, [*own, *formats], force, progress, sources)
    if as_json:
        terminal.print_json(data)
    else:
        terminal.say(f"{verdict(done)}\n{data['aperture']['verdict']}\n")
        tables = (
            side_by_side(done),
            own_code_table(data["own_code"]),
            upgrade_aperture_table(data["aperture"]),
        )
        for table in filter(None, tables):
            terminal.table(table)
            terminal.say()
        for remark in remarks(done):
            terminal.say(remark)
        terminal.say()
        printing.report(run.report, everything, brief=True)
        printing.written(run.files)
        for path in (output / f"{done.lattice.name}.toml", run.page, run.data):
            terminal.say(f"Wrote {path}")
    root.finish(run.report.failed)


@click.command()
@click.argument("host", type=root.PATH)
@root.cell_file
@root.output("The folder for the new ring's files.")
@_unit_cell
@_segment
@_between
@click.option("--only-named", is_flag=True, help="Leave ranges that have equal fields but other names.")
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
@root.force
@root.everything
@root.as_json
def splice(
    host: Path,
    cell: Path,
    output: Path,
    name: str | None,
    reading: root.Reading,
    slices: int | None,
    formats: Sequence[str],
    force: bool,
    everything: bool,
    as_json: bool,
    **how: Any,
) -> None:
    """Replace a part of a HOST ring with a cell of your own."""
    from mathieu_bridge import load_design, rings
    from mathieu_bridge.exporters.pipeline import contents, render_all
    from mathieu_bridge.rings.hosts.splice_problems import UnsoundRingWarning
    from mathieu_bridge.validation.compare.against_model import compare_files
    from mathieu_bridge.validation.compare.result import Report
    from mathieu_bridge.validation.report.page import json_bytes

    root.refuse_all_with_json(as_json)
    if how["unit_cell"] is not None:
        root.refuse_if_given("only_named", "--unit-cell takes every copy of the cell")
    title = _title(host, "spliced")
    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        ring = _read_host(host, reading, force)
        with warnings.catch_warnings():
            # They would be about the file's length and angle, not the range's.
            warnings.simplefilter("ignore")
            design = load_design(cell, slices)
        if design.magnets:
            root.refuse_if_given("slices", "the cell has separate magnets")
        progress("splicing")
        warnings.simplefilter("ignore", UnsoundRingWarning)  # the verdict gives them
        done = rings.splice(ring, design, segment=_part(ring, name, host, reading), name=title, **how)
        files = render_all(done.lattice, output, formats, force)
        if done.problems:
            report = Report(title, (), done.problems, ("The engines were not run on such a ring.",))
        else:
            report = compare_files(done.lattice, files, progress)
    summary = done.as_dict()
    data = report.as_dict() | {"splice": summary, "renamed": {f.path.name: f.renamed for f in files}}
    record = {output / f"{title}.report.json": json_bytes(data)}
    printing.save({**contents(files), **record}, [host, cell], quiet=True)
    if as_json:
        terminal.print_json(data)
    else:
        printing.report(report, everything)
        terminal.say()
        printing.splice(summary)
        terminal.say()
        printing.written(files)
    root.finish(report.failed)


COMMANDS = (inspect, upgrade, splice)
