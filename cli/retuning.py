"""The command that changes a ring's currents."""

from pathlib import Path
from typing import Any

import click

import mathieu_bridge
from mathieu_bridge import plots, rings
from mathieu_bridge.reports import blocks
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import check_replaceable, check_suffix, check_targets

from . import printing, root, terminal

Pair = tuple[float, float]

_OPTIONS_OF_SCAN = ("span", "points", "workers", "scheduler", "plot")
_COMMENT = "New currents from `mathieu-bridge retune`. All lengths and angles are as they were."


def _check_outputs(file: Path, output: Path, reading: root.Reading) -> None:
    from mathieu_bridge.cellfile.saving import MARK

    check_targets([output], [file, *reading.strengths])
    root.refuse_force_for_cell_files(file)
    if root.is_cell_file(file):
        check_suffix(output, ".toml")
        check_replaceable(output, MARK)
    elif root.is_cell_file(output):
        raise InputError(f"{output}: a lattice file is retuned into a lattice file, and not a cell file.")


@root.main.command()
@root.file
@root.output("The lattice file to write, or NAME.str for the strengths alone; for a cell FILE, a cell file.")
@click.option(
    "--tunes", type=(float, float), metavar="QX QY", help="With their integer parts; for --scan, its centre."
)
@click.option("--chromaticity", type=(float, float), metavar="X Y", help="By default it stays as it is.")
@root.families(
    "--tune-families", "tune_families", "The gradients to change; by default those of all straight magnets."
)
@root.families("--chromatic-families", "chromatic_families", "The sextupoles to change; by default likewise.")
@click.option("--scan", is_flag=True, help="Map the aperture over a patch of tunes, and take the best.")
@click.option("--span", type=float, default=0.1, help="For --scan: how far the patch reaches to each side.")
@click.option("--points", type=int, default=7, help="For --scan: the points along each side; an odd number.")
@root.workers
@root.scheduler
@root.plot_option("For --scan: where to draw the map; by default beside the output.")
@root.reading
@root.numbers
def retune(
    file: Path,
    output: Path,
    tunes: Pair | None,
    chromaticity: Pair | None,
    scan: bool,
    plot: Path | None,
    reading: root.Reading,
    **options: Any,
) -> None:
    """Reach new tunes or chromaticity with the currents alone, or find the best working point."""
    from mathieu_bridge.cellfile.saving import cell_file_text
    from mathieu_bridge.exporters.pipeline import contents
    from mathieu_bridge.retuning import new_currents
    from mathieu_bridge.validation.compare.retuning import rendered, retuned_file

    patch = {name: options.pop(name) for name in _OPTIONS_OF_SCAN if name != "plot"}
    if scan:
        plot = plot or output.with_suffix(".png")
    else:
        root.refuse_if_given(_OPTIONS_OF_SCAN, "it is for --scan")
        if not (tunes or chromaticity):
            raise InputError("Give --tunes, --chromaticity or --scan.")
        if not tunes:
            root.refuse_if_given("tune_families", "the tunes stay without --tunes or --scan")
        new_currents.checked_targets(tunes, chromaticity)
    _check_outputs(file, output, reading)
    found = None
    done: rings.Retuned[Any]
    with terminal.progress() as progress:
        progress(f"reading {file.name}")
        ring: Any = reading.lattice_or_design(file)
        check_targets([output])  # it may be a file that this one calls
        if scan:
            if not root.is_cell_file(file):  # a ring that cannot be written is refused before the scan
                rendered(reading.file(file), ring, ring, output, options["force"])
            found = rings.scan_tunes(ring, tunes, chromaticity, progress=progress, **patch, **options)
            tunes = found.best
            if not found.retuned.changes:
                tunes = None
                options["tune_families"] = ()
        if isinstance(ring, mathieu_bridge.Design):
            done = found.retuned if found else rings.retune(ring, tunes, chromaticity, **options)
            files = {output: cell_file_text(done.ring, _COMMENT).encode()}
            wrote = [f"Wrote {output}"]
        else:
            done, lattice_file = retuned_file(
                reading.file(file), ring, output, tunes, chromaticity, progress=progress, **options
            )
            files = dict(contents([lattice_file]))
            wrote = printing.written([lattice_file])
    pictures = printing.drawn(plot, plots.plot_tune_scan(found)) if found and plot else {}
    printing.save(files | pictures, quiet=True)
    wrote += [f"Wrote {path}" for path in pictures]
    terminal.show([*wrote, *(blocks(found) if found else ()), *blocks(done)])
