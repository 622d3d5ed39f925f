"""Commands on whole rings."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from mathieu_bridge.codes.table import scattering_engines_on_request

from . import printing, root, terminal


@click.command()
@click.argument("file", type=root.PATH)
@click.option("--turns", type=int, default=1000, help="How long a particle must survive.")
@click.option("--rays", type=int, default=7, help="Directions from +x over +y to -x.")
@click.option(
    "--maps/--no-maps",
    default=True,
    help="Also the aperture against momentum, the frequency map, tune shifts and local momentum acceptance.",
)
@root.reading
@root.force
@root.plot
@root.as_json
def aperture(
    file: Path,
    turns: int,
    rays: int,
    maps: bool,
    reading: root.Reading,
    force: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Track a ring's dynamic aperture and momentum acceptance, and confirm them in pyAT."""
    from mathieu_bridge import plots, validation
    from mathieu_bridge.studies.aperture_results import aperture_text

    root.refuse_force_for_cell_files(file)
    with terminal.progress() as progress:
        found = validation.track_aperture(
            reading.lattice_or_design(file), turns, rays, maps=maps, force=force, progress=progress
        )
    if plot:
        printing.save(printing.drawn(plot, plots.plot_aperture(found)), as_json)
    if as_json:
        terminal.print_json(asdict(found))
        return
    heading, boundary, momentum = aperture_text(found)
    terminal.say(heading)
    terminal.table(boundary)
    terminal.say(momentum)


@click.command()
@click.argument("file", type=root.PATH)
@click.option("--current-ma", type=float, required=True, help="The current of all bunches together.")
@click.option("--fill", type=float, default=1.0, help="The share of the buckets that hold a bunch.")
@click.option("--coupling", type=float, default=0.1, help="The vertical emittance over the horizontal one.")
@click.option(
    "--lengthening", type=float, default=1.0, help="A harmonic cavity's factor on the bunch length."
)
@click.option("--acceptance", type=float, help="Take plus and minus this dp/p everywhere, and do not track.")
@click.option("--ibs/--no-ibs", default=True, help="Whether intrabeam scattering acts.")
@click.option("--rf-voltage-mv", type=float, help="In place of the ring's.")
@click.option("--harmonic-number", type=int, help="In place of the ring's.")
@click.option("--turns", type=int, help="Track for so long, and not until each particle is lost or damped.")
@click.option(
    "--engine",
    "engines",
    type=click.Choice(scattering_engines_on_request(), case_sensitive=False),
    multiple=True,
    help="Check there too.",
)
@root.reading
@root.force
@root.plot
@root.as_json
def lifetime(
    file: Path,
    current_ma: float,
    rf_voltage_mv: float | None,
    harmonic_number: int | None,
    reading: root.Reading,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find a ring's beam at a current: intrabeam scattering and the Touschek lifetime."""
    from mathieu_bridge import plots, validation
    from mathieu_bridge.plots.style import picture_format
    from mathieu_bridge.studies import lifetime_results

    root.refuse_force_for_cell_files(file)
    if options["acceptance"] is not None:
        root.refuse_if_given("turns", "with --acceptance nothing is tracked")
    if plot:
        picture_format(plot)
    with terminal.progress() as progress:
        found = validation.beam_lifetime(
            reading.lattice_or_design(file),
            current_ma / 1e3,
            voltage=None if rf_voltage_mv is None else rf_voltage_mv * 1e6,
            harmonic=harmonic_number,
            progress=progress,
            **options,
        )
    if plot:
        printing.save(printing.drawn(plot, plots.plot_lifetime(found)), as_json)
    if as_json:
        terminal.print_json(found.as_dict())
    else:
        terminal.table(lifetime_results.beam_table(found))
        terminal.say("\n".join(["", *lifetime_results.remarks(found), ""]))
        terminal.table(lifetime_results.checks_table(found))
    root.finish(not found.passed)


_ERROR_OPTIONS = {
    "magnet_offset_um": "Of each magnet on its girder; 30 by default.",
    "magnet_roll_urad": "Of each magnet; 100 by default.",
    "girder_offset_um": "Of each end of a girder or smooth cell; 60 by default.",
    "girder_roll_urad": "Of each girder; 100 by default.",
    "monitor_offset_um": "Of each monitor on its girder; 20 by default.",
    "dipole_error": "Of each magnet's dipole field, relative; 5e-4 by default.",
    "gradient_error": "Of its gradient; 5e-4 by default.",
    "sextupole_error": "Of its higher orders; 1e-3 by default.",
    "cutoff": "No error exceeds so many standard deviations; 2 by default.",
    "monitor_noise_um": "Of each reading; 1 by default.",
    "monitor_gain_error": "Of each monitor's scale, relative; 0.02 by default.",
    "monitor_roll_urad": "Of each monitor; 10000 by default.",
    "multipole_radius_mm": "Of the multipole errors in a file; 10 by default.",
}
"""The keys of [errors]."""


def _error_options(command: root.Command) -> root.Command:
    for key, text in reversed(_ERROR_OPTIONS.items()):
        command = click.option(f"--{key.replace('_', '-')}", type=float, help=text)(command)
    return command


@click.command()
@click.argument("file", type=root.PATH)
@root.output_folder("The folder for the corrected rings and the report. A study that it holds goes on.")
@click.option("--seeds", type=int, default=10, help="How many sets of errors.")
@click.option(
    "--errors", "table", type=root.PATH, help="A TOML file with [errors], in place of the cell file's."
)
@_error_options
@root.families(
    "--correctors",
    "correctors",
    "Magnets with corrector windings, by name, MAD-X class or a pattern such as 's*'.",
)
@click.option(
    "--correct",
    type=click.Choice(["optics", "orbit"]),
    help="orbit stops after orbit and tunes. By default optics, or the kind that the folder holds.",
)
@root.families(
    "--trims", "trims", "What has a gradient trim; by default the correctors and the straight quadrupoles."
)
@root.families("--skew-trims", "skew_trims", "The same for skew trims.")
@click.option("--corrector-limit-urad", type=float, help="The largest kick of a corrector.")
@click.option("--trim-limit-per-m", "trim_limit", type=float, help="The largest K1·l of a trim.")
@click.option("--current-ma", type=float, help="Give each seed's acceptance and lifetime at this current.")
@click.option("--turns", type=int, default=1000, help="How long a particle must survive, for the aperture.")
@root.workers
@root.scheduler
@root.reading
@root.force
@root.as_json
def errors(
    file: Path,
    output: Path,
    seeds: int,
    table: Path | None,
    corrector_limit_urad: float | None,
    current_ma: float | None,
    reading: root.Reading,
    as_json: bool,
    **options: Any,
) -> None:
    """Give a ring rms errors, correct its orbit and optics, and report the spread over the seeds."""
    from mathieu_bridge import validation
    from mathieu_bridge.cellfile import loading
    from mathieu_bridge.studies import error_results
    from mathieu_bridge.studies.study_folder import stored_errors

    root.refuse_force_for_cell_files(file)
    if options["correct"] == "orbit":
        for key in ("monitor_noise_um", "monitor_gain_error", "monitor_roll_urad"):
            root.refuse_if_given(key, "a study of the orbit alone has monitors with offsets only")
    options["corrector_limit"] = None if corrector_limit_urad is None else corrector_limit_urad / 1e6
    options["current"] = None if current_ma is None else current_ma / 1e3
    sizes = {"errors": {key: size for key in _ERROR_OPTIONS if (size := options.pop(key)) is not None}}
    loading.built_table("errors", sizes)  # a wrong size is refused before the ring is read
    with terminal.progress() as progress:
        ring = reading.lattice_or_design(file)
        own = loading.load_table(table, "errors") if table else getattr(ring, "errors", None)
        chosen = loading.built_table("errors", sizes, own or stored_errors(output))
        if not any(chosen.multipoles[1:]):
            root.refuse_if_given("multipole_radius_mm", "[errors] gives no multipole errors")
        if chosen.multipole_radius < chosen.multipoles[0]:
            root.refuse_if_given("multipole_radius_mm", "the default multipole errors act at 12 mm or more")
        study = validation.study_errors(ring, output, seeds, chosen, progress=progress, **options)
    if as_json:
        terminal.print_json(study.as_dict())
    else:
        terminal.say(f"Wrote {study.page}, and each corrected ring as seed_N.json and seed_N.madx")
        terminal.say("\n".join([error_results.errors_text(study), *study.notes, "", study.summary]))
        terminal.say("\n".join([*error_results.failures(study), ""]))
        if steps := error_results.steps_table(study):
            terminal.table(steps)
            terminal.say()
        if len(study.values("orbit_x")):
            terminal.table(error_results.spread_table(study))
    root.finish(not study.passed)


COMMANDS = (aperture, lifetime, errors)
