"""Commands on whole rings."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from mathieu_bridge import plots, validation
from mathieu_bridge.codes.table import scattering_engines_on_request
from mathieu_bridge.imperfections.errors import Errors
from mathieu_bridge.reports import blocks
from mathieu_bridge.support.keys import keys_of

from . import root, terminal
from .operation_options import options_of, running
from .printing import Output


@root.main.command()
@root.file
@click.option("--turns", type=int, default=1000, help="How long a particle must survive.")
@click.option("--rays", type=int, default=7, help="Directions from +x over +y to -x.")
@click.option(
    "--maps/--no-maps",
    default=True,
    help="Also the aperture against momentum, the frequency map, tune shifts and local momentum acceptance.",
)
@running("harmonic_cavity", "voltage", "harmonic", "chamber_radius")
@root.reading
@root.plot_and_json
def aperture(file: Path, reading: root.Reading, run: dict[str, Any], out: Output, **options: Any) -> None:
    """Track a ring's dynamic aperture and momentum acceptance, and confirm them in pyAT."""
    root.refuse_force_for_cell_files(file)
    with terminal.progress() as progress:
        ring = reading.lattice_or_design(file)
        found = validation.track_aperture(ring, progress=progress, **run, **options)
    out.save(lambda: plots.plot_aperture(found))
    out.print(asdict(found), blocks(found))


@root.main.command()
@root.file
@running()
@click.option("--acceptance", type=float, help="Take plus and minus this dp/p everywhere, and do not track.")
@click.option("--ibs/--no-ibs", default=True, help="Whether intrabeam scattering acts.")
@click.option("--turns", type=int, help="Track for so long, and not until each particle is lost or damped.")
@click.option(
    "--engine",
    "engines",
    type=click.Choice(scattering_engines_on_request(), case_sensitive=False),
    multiple=True,
    help="Check there too.",
)
@root.reading
@root.plot_and_json
def lifetime(file: Path, reading: root.Reading, run: dict[str, Any], out: Output, **options: Any) -> None:
    """Find a ring's beam at a current: intrabeam scattering, and the Touschek and gas lifetimes."""
    root.refuse_force_for_cell_files(file)
    if options["acceptance"] is not None:
        root.refuse_if_given("turns", "with --acceptance nothing is tracked")
    with terminal.progress() as progress:
        found = validation.beam_lifetime(reading.lattice_or_design(file), progress=progress, **run, **options)
    out.save(lambda: plots.plot_lifetime(found))
    out.result(found)
    root.finish(not found.passed)


@root.main.command()
@root.file
@root.in_si("--offset-mm", "offset", "The beam's x at the ring's start.", required=True)
@root.in_si("--emittance-nm", "emittance", "The beam's, in x. In y it has a tenth of that.", required=True)
@click.option("--energy-spread", type=float, default=1e-3, help="The beam's rms dp/p.")
@click.option("--particles", type=int, default=64, help="How many to track.")
@click.option("--seed", type=int, default=0, help="Of the random numbers.")
@click.option("--turns", type=int, help="Track for so long at most; by default until the beam has damped.")
@running()
@root.reading
@root.plot_and_json
def inject(file: Path, reading: root.Reading, run: dict[str, Any], out: Output, **options: Any) -> None:
    """Track an injected beam until each particle is captured, trapped in an island or lost."""
    root.refuse_force_for_cell_files(file)
    with terminal.progress() as progress:
        found = validation.inject(reading.lattice_or_design(file), progress=progress, **run, **options)
    out.save(lambda: plots.plot_injection(found))
    out.result(found)


@root.main.command()
@root.file
@root.output_folder("The folder for the corrected rings and the report. A study that it holds goes on.")
@click.option("--seeds", type=int, default=10, help="How many sets of errors.")
@root.errors_table
@root.together(*options_of(Errors))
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
@root.in_si("--corrector-limit-urad", "corrector_limit", "The largest kick of a corrector.")
@click.option("--trim-limit-per-m", "trim_limit", type=float, help="The largest K1·l of a trim.")
@running()
@click.option("--turns", type=int, default=1000, help="How long a particle must survive, for the aperture.")
@root.workers
@root.scheduler
@root.reading
@root.showing(root.as_json)
@root.numbers
def errors(
    file: Path,
    output: Path,
    seeds: int,
    table: Path | None,
    run: dict[str, Any],
    reading: root.Reading,
    out: Output,
    **options: Any,
) -> None:
    """Give a ring rms errors, correct its orbit and optics, and report the spread over the seeds."""
    from mathieu_bridge.cellfile import loading
    from mathieu_bridge.studies.study_folder import stored_errors

    root.refuse_force_for_cell_files(file)
    if options["correct"] == "orbit":
        root.refuse_if_given(
            ("monitor_noise_um", "monitor_gain_error", "monitor_roll_urad"),
            "a study of the orbit alone has monitors with offsets only",
        )
    given = {key.name: options.pop(key.name) for key in keys_of(Errors).values()}
    sizes = {"errors": {key: size for key, size in given.items() if root.is_given(key)}}
    loading.built_table("errors", sizes)  # a wrong size is refused before the ring is read
    with terminal.progress() as progress:
        ring = reading.lattice_or_design(file)
        own = loading.load_table(table, "errors") if table else getattr(ring, "errors", None)
        chosen = loading.built_table("errors", sizes, own or stored_errors(output))
        if not any(chosen.multipoles[1:]):
            root.refuse_if_given("multipole_radius_mm", "[errors] gives no multipole errors")
        if chosen.multipole_radius < chosen.multipoles[0]:
            root.refuse_if_given("multipole_radius_mm", "the default multipole errors act at 12 mm or more")
        study = validation.study_errors(ring, output, seeds, chosen, progress=progress, **run, **options)
    wrote = f"Wrote {study.page}, and each corrected ring as seed_N.json and seed_N.madx"
    out.print(study.as_dict(), [wrote, *blocks(study)])
    root.finish(not study.passed)
