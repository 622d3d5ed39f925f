"""Commands on whole rings."""

import warnings
from collections.abc import Sequence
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
@root.reading
@root.force
@root.plot
@root.as_json
def aperture(
    file: Path, turns: int, rays: int, reading: root.Reading, force: bool, plot: Path | None, as_json: bool
) -> None:
    """Track a ring's dynamic aperture and momentum acceptance in pyAT."""
    from mathieu_bridge import plots, validation
    from mathieu_bridge.rings.acceptance import aperture_text

    with terminal.progress() as progress:
        found = validation.track_aperture(
            reading.lattice_or_design(file), turns, rays, force=force, progress=progress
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
    between: tuple[str, str] | None,
    cells: int | None,
    reading: root.Reading,
    slices: int | None,
    formats: Sequence[str],
    force: bool,
    everything: bool,
    as_json: bool,
    **how: Any,
) -> None:
    """Replace a part of a HOST ring with Mathieu cells."""
    from mathieu_bridge import load_design, rings
    from mathieu_bridge.exporters.pipeline import contents, render_all
    from mathieu_bridge.lattice.losses import require_whole
    from mathieu_bridge.lattice.names import plain_name
    from mathieu_bridge.rings.ranges import segment_spans
    from mathieu_bridge.validation.compare.against_model import compare_files
    from mathieu_bridge.validation.report.page import json_bytes

    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        ring = reading.lattice(host)
        require_whole(ring.losses, force, "optics")
        with warnings.catch_warnings():
            # They would be about the file's length and angle, not the range's.
            warnings.simplefilter("ignore")
            design = load_design(cell, slices)
        progress("splicing")
        part: str | Lattice | None = name
        if name and not segment_spans(ring.line, name):
            part = reading._replace(segment=name).lattice(
                host
            )  # a segment that the ring does not use can still describe a part
        title = f"{plain_name(host.name.partition('.')[0])[:24]}_spliced"
        done = rings.splice(ring, design, segment=part, between=between, cells=cells, name=title, **how)
        files = render_all(done.lattice, output, formats, force)
        report = compare_files(done.lattice, files, progress)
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
