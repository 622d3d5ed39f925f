"""Commands on whole rings."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import printing, root, terminal

if TYPE_CHECKING:
    from mathieu_bridge.lattice.model import Lattice
    from mathieu_bridge.rings.ranges import Span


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
    from mathieu_bridge.cellfile.design import load_design
    from mathieu_bridge.lattice.matrix_optics import lattice_optics
    from mathieu_bridge.readers import read_lattice
    from mathieu_bridge.rings.summary import lattice_summary
    from mathieu_bridge.validation.studies.aperture import track_aperture

    if root.is_cell_file(file):
        root.refuse_for_cell_file(segment)
    lattice = load_design(file).lattice if root.is_cell_file(file) else read_lattice(file, segment)
    figures = lattice_summary(lattice, lattice_optics(lattice))
    bucket = (
        (figures["rf_acceptance_low"], figures["rf_acceptance_high"]) if "rf_voltage" in figures else None
    )
    with terminal.progress() as progress:
        found = track_aperture(lattice, turns, rays, progress)
    momentum = found.momentum_low, found.momentum_high
    if plot:
        from mathieu_bridge.plots.ring import aperture_figure

        title = rf"{turns} turns, $\beta_x$ = {found.beta_x:.3g} m, $\beta_y$ = {found.beta_y:.3g} m"
        printing.save(
            printing.drawn(plot, aperture_figure(found.x, found.y, momentum, bucket, title)), [file], as_json
        )
    if as_json:
        terminal.print_json(asdict(found) | {"rf_bucket": bucket})
        return
    terminal.say(
        f"Stable for {turns} turns, at beta x = {found.beta_x:.4g} m and beta y = {found.beta_y:.4g} m:"
    )
    terminal.table(
        ("x [mm]", "y [mm]"),
        [(f"{x * 1e3:.3f}", f"{y * 1e3:.3f}") for x, y in zip(found.x, found.y, strict=True)],
    )
    for label, span in (("Momentum acceptance of the lattice", momentum), ("RF bucket", bucket)):
        if span:
            terminal.say(f"{label}: {100 * span[0]:+.2f} % to {100 * span[1]:+.2f} %")


def _families(option: str, name: str, text: str) -> Callable[[root.Command], root.Command]:
    def split(_context: object, _option: object, values: Sequence[str]) -> list[str]:
        return [family.strip() for value in values for family in value.split(",") if family.strip()]

    return click.option(option, name, multiple=True, metavar="A,B,...", callback=split, help=text)


def _spans(host: "Lattice", path: Path, name: str | None, between: tuple[str, str] | None) -> list["Span"]:
    from mathieu_bridge.readers import read_lattice
    from mathieu_bridge.rings import ranges
    from mathieu_bridge.support.errors import InputError

    if between and not name:
        spans = ranges.range_spans(host.line, *between)
    elif name and not between:
        # A segment that the ring does not use by name can still describe a part of it.
        spans = ranges.segment_spans(host.line, name) or ranges.occurrences(
            host.line, read_lattice(path, name).line.elements
        )
    else:
        raise InputError("Say what to replace: either --replace SEGMENT or --between FIRST LAST.")
    if not spans:
        raise InputError(
            f"The range holds no magnets, or its elements stand nowhere in {host.name!r} in a row."
        )
    return spans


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
@_families("--restore-tunes", "tune_families", "Restore the host's tunes with these quadrupole families.")
@_families(
    "--restore-chromaticity",
    "chromatic_families",
    "Restore the host's chromaticity with these sextupole families.",
)
@root.segment
@root.energy
@root.slices
@root.formats
@root.force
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
    as_json: bool,
    **how: Any,
) -> None:
    """Replace a part of a HOST ring with Mathieu cells."""
    from mathieu_bridge.cellfile.design import load_design, recipe_of
    from mathieu_bridge.exporters.pipeline import contents, render_all
    from mathieu_bridge.lattice.names import plain_name
    from mathieu_bridge.readers import read_lattice
    from mathieu_bridge.rings import splice as splicing
    from mathieu_bridge.rings.insert import Insert
    from mathieu_bridge.rings.summary import splice_summary
    from mathieu_bridge.validation.compare.conversion import compare_files

    with terminal.progress() as progress:
        progress(f"reading {host.name}")
        ring = read_lattice(host, segment, root.in_ev(energy_gev))
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore"
            )  # they would be about the file's length and angle, not the range's
            design = load_design(cell, slices)
        progress("splicing")
        insert = Insert(
            design.cell, *recipe_of(design), design.slices, design.method, design.name, cells, **how
        )
        title = f"{plain_name(host.name.partition('.')[0])[:24]}_spliced"
        done = splicing.splice(ring, _spans(ring, host, name, between), insert, title)
        files = render_all(done.lattice, output, formats, force)
        report = compare_files(done.lattice, files, None, progress)
    summary = splice_summary(done, design.limits)
    data = report.as_dict() | {"splice": summary, "renamed": {f.path.name: f.renamed for f in files}}
    record = {output / f"{title}.report.json": (json.dumps(data, indent=1, allow_nan=False) + "\n").encode()}
    printing.save({**contents(files), **record}, [host, cell], quiet=True)
    if as_json:
        terminal.print_json(data)
    else:
        printing.written(files)
        terminal.say()
        printing.report(report)
        terminal.say()
        printing.splice(summary)
    root.finish(report.failed)


COMMANDS = (aperture, splice)
