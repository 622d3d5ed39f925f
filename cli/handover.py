"""Commands for those who build a ring: the surveyor and the magnet engineer."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click

from mathieu_bridge.support.errors import InputError, NoEnergyWarning

from . import printing, root, terminal
from .lattices import _whole

if TYPE_CHECKING:
    from mathieu_bridge import Design, Lattice

Triple = tuple[float, float, float]
_ANY_ENERGY = 1e9
"""[eV]"""


def _read_for_floor(path: Path, reading: root.Reading) -> "Lattice | Design":
    """The floor does not depend on the energy, so a file that states none is read at any."""
    try:
        return reading.lattice_or_design(path)
    except InputError:
        if root.is_cell_file(path) or reading.energy:
            raise
        return reading._replace(energy=_ANY_ENERGY).lattice(path)


@click.command()
@click.argument("file", type=root.PATH)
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
@root.force
@root.plot
@root.as_json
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
    plot: Path | None,
    as_json: bool,
) -> None:
    """Write each element's floor coordinates, with MAD-X's columns."""
    from mathieu_bridge import plots, rings
    from mathieu_bridge.handover.floor_survey import closure_text, straight_tables
    from mathieu_bridge.lattice.losses import require_whole
    from mathieu_bridge.lattice.model import as_lattice
    from mathieu_bridge.optics import twiss_table
    from mathieu_bridge.plots.style import picture_format

    for path in filter(None, (output, sources)):
        root.check_suffix(path, ".tfs", ".csv")
    if sources and sources.resolve() == output.resolve():
        raise InputError(f"--sources and -o both name {output}. Give each its own file.")
    if plot:
        picture_format(plot)
    if against is None:
        root.refuse_if_given("against_segment", "it is for the ring of --against")
    root.refuse_force_for_cell_files(file, against or file)
    warnings.simplefilter("ignore", NoEnergyWarning)  # a floor plan needs none
    lattice = as_lattice(_read_for_floor(file, reading))
    require_whole(lattice.losses, force, "optics")
    other = None
    if against:
        other = as_lattice(
            _read_for_floor(against, root.Reading(against_segment, None, None, (), reading.run_programs))
        )
        require_whole(other.losses, force, "optics")
    direction = direction_deg and [math.radians(angle) for angle in direction_deg]
    found = rings.survey(lattice, origin, direction, against=other, shortest_straight=straight_m)
    files = printing.drawn(plot, plots.plot_survey(found)) if plot else {}
    for target, table in ((output, found.table), (sources, found.sources)):
        if target:
            as_bytes = twiss_table.as_csv if target.suffix.lower() == ".csv" else twiss_table.as_tfs
            files[target] = as_bytes(table)
    printing.save(files, quiet=as_json)
    if as_json:
        terminal.print_json(found.as_dict())
        return
    terminal.say(closure_text(found))
    for title, content in straight_tables(found):
        terminal.say(f"\n{title}")
        terminal.table(content)


@click.command()
@click.argument("file", type=root.PATH)
@root.output_folder("The folder for the page, the tables and the pole contours.")
@click.option("--pole-radius-mm", type=float, help="By default that of the cell file's [limits], or 10.")
@click.option("--current-ma", type=float, default=400.0, help="For the radiated power.")
@click.option("--coupling", type=float, default=0.1, help="The vertical emittance over the horizontal one.")
@click.option(
    "--aperture-mm",
    type=float,
    nargs=2,
    metavar="X Y",
    help="The half apertures at the ring's start to leave room for; by default those of 2.5 and 1 mm mrad.",
)
@click.option("--acceptance", type=float, default=0.03, help="The dp/p to leave room for as well.")
@click.option(
    "--errors", "table", type=root.PATH, help="A TOML file with [errors], in place of the cell file's."
)
@root.reading
@root.force
@root.as_json
def sheets(
    file: Path,
    output: Path,
    pole_radius_mm: float | None,
    current_ma: float,
    coupling: float,
    aperture_mm: tuple[float, float] | None,
    acceptance: float,
    table: Path | None,
    reading: root.Reading,
    force: bool,
    as_json: bool,
) -> None:
    """Write a sheet for each kind of magnet, with its fields and its poles."""
    from mathieu_bridge import rings
    from mathieu_bridge.cellfile.loading import load_table
    from mathieu_bridge.handover import sheet_text
    from mathieu_bridge.reports.sheets_page import write_sheets

    with terminal.progress():
        found = rings.magnet_sheets(
            _whole(file, reading, force),
            pole_radius=None if pole_radius_mm is None else pole_radius_mm / 1e3,
            current=current_ma / 1e3,
            coupling=coupling,
            aperture=(aperture_mm[0] / 1e3, aperture_mm[1] / 1e3) if aperture_mm else None,
            acceptance=acceptance,
            errors=load_table(table, "errors") if table else None,
        )
        page = write_sheets(found, output)
    if as_json:
        terminal.print_json(found.as_dict())
        return
    terminal.say(f"Wrote {page}, and beside it magnets.csv, places.csv, profiles.csv and poles/")
    terminal.say(sheet_text.summary(found) + "\n")
    terminal.table(sheet_text.overview(found))
    for note in found.notes:
        terminal.say(f"note: {note}")


COMMANDS = (survey, sheets)
