"""Commands on whole rings."""

from dataclasses import asdict
from pathlib import Path

import click

from . import printing, root, terminal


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


COMMANDS = (aperture,)
