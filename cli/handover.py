"""Commands for those who build a ring: the surveyor and the magnet engineer."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mathieu_bridge import plots, rings, validation
from mathieu_bridge.reports import blocks
from mathieu_bridge.support.errors import InputError, NoEnergyWarning
from mathieu_bridge.support.files import check_suffix

from . import printing, root, terminal
from .printing import Output

if TYPE_CHECKING:
    from mathieu_bridge import Lattice

Triple = tuple[float, float, float]
_ANY_ENERGY = 1e9
"""[eV]"""


def _read_for_floor(path: Path, reading: root.Reading, force: bool) -> "Lattice":
    """The floor does not depend on the energy, so a file that states none is read at any."""
    try:
        return reading.whole_lattice(path, force)
    except InputError:
        if root.is_cell_file(path) or reading.energy:
            raise
        return reading._replace(energy=_ANY_ENERGY).whole_lattice(path, force)


@root.main.command()
@root.file
@root.output("The .tfs or .csv file to write.")
@click.option("--origin", type=float, nargs=3, metavar="X Y Z", help="Of the start, in m, if not the file's.")
@click.option(
    "--direction-deg",
    type=float,
    nargs=3,
    metavar="THETA PHI PSI",
    help="The azimuth, elevation and roll at the start, if not the file's.",
)
@click.option("--sources", type=root.PATH, help="Also write the source points, into this .tfs or .csv file.")
@click.option("--against", type=root.PATH, help="Give each straight's shift and turn from this ring's.")
@click.option("--against-segment", help="As --segment, for that ring.")
@click.option("--straight-m", type=float, default=2.0, help="So much space without a magnet is a straight.")
@root.reading
@root.plot_and_json
def survey(
    file: Path,
    output: Path,
    origin: Triple | None,
    direction_deg: Triple | None,
    sources: Path | None,
    against: Path | None,
    against_segment: str | None,
    straight_m: float,
    reading: root.Reading,
    force: bool,
    out: Output,
) -> None:
    """Write each element's floor coordinates, with MAD-X's columns."""
    for path in filter(None, (output, sources)):
        check_suffix(path, ".tfs", ".csv")
    if sources and sources.resolve() == output.resolve():
        raise InputError(f"--sources and -o both name {output}. Give each its own file.")
    if against is None:
        root.refuse_if_given("against_segment", "it is for the ring of --against")
    root.refuse_force_for_cell_files(file, against or file)
    warnings.simplefilter("ignore", NoEnergyWarning)  # a floor plan needs none
    lattice = _read_for_floor(file, reading, force)
    other_reading = root.Reading(against_segment, run_programs=reading.run_programs)
    other = _read_for_floor(against, other_reading, force) if against else None
    direction = direction_deg and [math.radians(angle) for angle in direction_deg]
    found = rings.survey(lattice, origin, direction, against=other, shortest_straight=straight_m)
    files = printing.as_table_file(output, found.table)
    files |= printing.as_table_file(sources, found.sources) if sources else {}
    out.save(lambda: plots.plot_survey(found), files)
    out.result(found)


@root.main.command()
@root.file
@root.output_folder("The folder for the page, the tables and the pole contours.")
@root.in_si("--pole-radius-mm", "pole_radius", "By default that of the cell file's [limits], or 10.")
@root.in_si("--current-ma", "current", "For the radiated power.", default=400.0)
@click.option("--coupling", type=float, default=0.1, help="The vertical emittance over the horizontal one.")
@root.in_si(
    "--aperture-mm",
    "aperture",
    "The half apertures at the ring's start to leave room for; by default those of 2.5 and 1 mm mrad.",
    nargs=2,
    metavar="X Y",
)
@click.option("--acceptance", type=float, default=0.03, help="The dp/p to leave room for as well.")
@root.errors_table
@root.reading
@root.showing(root.as_json)
def sheets(
    file: Path,
    output: Path,
    table: Path | None,
    reading: root.Reading,
    force: bool,
    out: Output,
    **options: Any,
) -> None:
    """Write a sheet for each kind of magnet, with its fields and its poles."""
    from mathieu_bridge.cellfile.loading import load_table

    root.refuse_force_for_cell_files(file)
    with terminal.progress():
        ring = reading.whole(file, force)
        found = rings.magnet_sheets(ring, errors=load_table(table, "errors") if table else None, **options)
        page = validation.write_sheets(found, output)
    wrote = f"Wrote {page}, and beside it magnets.csv, places.csv, profiles.csv and poles/"
    out.print(found.as_dict(), [wrote, *blocks(found)])
