"""Commands on whole rings."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import printing, root, terminal

if TYPE_CHECKING:
    from mathieu_bridge.lattice.model import Lattice


@click.command()
@click.argument("file", type=root.PATH)
@click.option("--turns", type=int, default=1000, help="How long a particle must survive.")
@click.option("--rays", type=int, default=7, help="Directions from +x over +y to -x.")
@root.segment
@root.plot
@root.as_json
def aperture(
    file: Path, turns: int, rays: int, segment: str | None, plot: Path | None, as_json: bool
) -> None:
    """Track a ring's dynamic aperture and momentum acceptance in pyAT."""
    from mathieu_bridge import plots, validation
    from mathieu_bridge.rings.acceptance import aperture_text

    with terminal.progress() as progress:
        found = validation.track_aperture(
            root.lattice_or_design(file, segment, None), turns, rays, progress=progress
        )
    if plot:
        printing.save(printing.drawn(plot, plots.plot_aperture(found)), [file], as_json)
    if as_json:
        terminal.print_json(asdict(found))
        return
    heading, boundary, momentum = aperture_text(found)
    terminal.say(heading)
    terminal.table(boundary)
    terminal.say(momentum)


def _families(option: str, name: str, text: str) -> Callable[[root.Command], root.Command]:
    def split(_context: object, _option: object, values: Sequence[str]) -> list[str]:
        return [family.strip() for value in values for family in value.split(",") if family.strip()]

    return click.option(option, name, multiple=True, metavar="A,B,...", callback=split, help=text)


@click.command()
@click.argument("host", type=root.PATH)
@root.cell_file
@root.output("The folder for the new ring's files.")
@click.option("--replace", "name", metavar="SEGMENT", help="The segment to replace, wherever it occurs.")
@click.option(
    "--between",
    type=(str, str),
    metavar="FIRST LAST",
    help="Or the range of these elements; NAME#2 is the second NAME.",
)
@click.option(
    "--cells",
    type=click.IntRange(1),
    help="Cells in each range; by default as the cell file's length suggests.",
)
@click.option("--fit", is_flag=True, help="Fit k0, k1 and b1 to the host's optics at the ends of the range.")
@_families("--match", "match", "Keep the cell, and rematch the host to it with these quadrupole families.")
@_families("--restore-tunes", "restore_tunes", "Restore the host's tunes with these quadrupole families.")
@_families(
    "--restore-chromaticity",
    "restore_chromaticity",
    "Restore the host's chromaticity with these sextupole families.",
)
@root.segment
@root.energy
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
    between: tuple[str, str] | None,
    cells: int | None,
    segment: str | None,
    energy_gev: float | None,
    slices: int | None,
    formats: Sequence[str],
    force: bool,
    everything: bool,
    as_json: bool,
    **how: Any,
) -> None:
    """Replace a part of a HOST ring with Mathieu cells."""
    from mathieu_bridge import load_design, read_lattice, rings
    from mathieu_bridge.exporters.pipeline import contents, render_all
    from mathieu_bridge.lattice.names import plain_name
    from mathieu_bridge.rings.ranges import segment_spans
    from mathieu_bridge.validation.compare.conversion import compare_files
    from mathieu_bridge.validation.report.page import json_bytes

    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        ring = read_lattice(host, segment, root.in_ev(energy_gev))
        with warnings.catch_warnings():
            # They would be about the file's length and angle, not the range's.
            warnings.simplefilter("ignore")
            design = load_design(cell, slices)
        progress("splicing")
        part: str | Lattice | None = name
        if name and not segment_spans(ring.line, name):
            part = read_lattice(host, name)  # a segment that the ring does not use can still describe a part
        title = f"{plain_name(host.name.partition('.')[0])[:24]}_spliced"
        done = rings.splice(ring, design, segment=part, between=between, cells=cells, name=title, **how)
        files = render_all(done.lattice, output, formats, force)
        report = compare_files(done.lattice, files, None, progress)
    summary = done.as_dict()
    data = report.as_dict() | {"splice": summary, "renamed": {f.path.name: f.renamed for f in files}}
    record = {output / f"{title}.report.json": json_bytes(data)}
    printing.save({**contents(files), **record}, [host, cell], quiet=True)
    if as_json:
        terminal.print_json(data)
    else:
        printing.written(files)
        terminal.say()
        printing.report(report, everything)
        terminal.say()
        printing.splice(summary)
    root.finish(report.failed)


COMMANDS = (aperture, splice)
