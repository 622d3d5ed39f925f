"""Commands that write a better cell file."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
from click.core import ParameterSource

from . import printing, root, terminal

if TYPE_CHECKING:
    from mathieu_bridge import Design


_OPTIONS_OF_AIM = {
    "emittance": ("harmonics", "tunes", "jx"),
    "aperture": ("evaluations", "seed", "workers", "scheduler"),
}


class _Files(NamedTuple):
    cell: Path
    output: Path
    plot: Path | None


def _is_given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is not ParameterSource.DEFAULT


def _start(cell: Path, output: Path, plot: Path | None, command: str) -> "Design":
    """The design, once it is clear that the result can be written."""
    from mathieu_bridge.cellfile.loading import load_design
    from mathieu_bridge.plots.style import picture_format
    from mathieu_bridge.support.files import check_replaceable, check_targets

    check_targets([output], [cell])
    check_replaceable(output, f"mathieu-bridge {command}")
    if plot:
        picture_format(plot)
    with terminal.progress() as progress:
        return load_design(cell, progress=progress)


def _save(design: "Design", comment: str, cell: Path, output: Path, plot: Path | None) -> None:
    from mathieu_bridge import plots
    from mathieu_bridge.cellfile.saving import cell_file_text

    files = {output: cell_file_text(design, comment, named=False).encode()}
    if plot:
        files |= printing.drawn(plot, plots.plot_fields(design))
    printing.save(files, [cell])


def _print_rings(before: "Design", after: "Design") -> None:
    from mathieu_bridge.physics.figures import designers_table
    from mathieu_bridge.rings.summary import ring_figures

    printing.what_was_built(after)
    terminal.table(designers_table({"before": ring_figures(before), "after": ring_figures(after)}))
    if getattr(before.ring, "multipoles", None) and not getattr(after.ring, "multipoles", None):
        terminal.say(
            "The multipoles were made for the old optics, and are gone: run `optimise --for aperture`."
        )


@click.command()
@root.cell_file
@root.output("The cell file to write.")
@click.option("--harmonics", type=int, default=3, help="The highest harmonic of b and k.")
@click.option("--sextupole-order", type=int, default=6, help="The highest harmonic of m.")
@click.option(
    "--tunes", type=(float, float), default=(0.1, 0.45), help="The range allowed to a lone cell's tunes."
)
@click.option(
    "--jx",
    type=(float, float),
    default=(0.5, 2.8),
    help="The range allowed to Jx; in a ring by default 0.9 to 2.4.",
)
@click.option(
    "--for", "aim", type=click.Choice(list(_OPTIONS_OF_AIM)), default="emittance", help="What to improve."
)
@click.option(
    "--evaluations",
    type=int,
    default=6000,
    help="For the aperture: how many rings to track, in rounds of 24.",
)
@click.option("--seed", type=int, default=1, help="For the aperture: the seed of the search.")
@root.workers
@root.scheduler
@root.plot
def optimise(
    cell: Path,
    output: Path,
    harmonics: int,
    sextupole_order: int,
    tunes: tuple[float, float],
    jx: tuple[float, float],
    aim: str,
    evaluations: int,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    plot: Path | None,
) -> None:
    """Find the lowest emittance of a cell or a ring, or a ring's widest aperture, within its [limits]."""
    for other, options in _OPTIONS_OF_AIM.items():
        for option in options if other != aim else ():
            root.refuse_if_given(option, f"it is for --for {other}")
    start = _start(cell, output, plot, "optimise")
    if start.magnets and start.is_ring:
        for option in ("harmonics", "sextupole_order"):
            root.refuse_if_given(option, "this ring has separate magnets, and no harmonics")
    if aim == "aperture":
        _widen(start, sextupole_order, evaluations, seed, workers, scheduler, _Files(cell, output, plot))
    else:
        ranges = {name: value for name, value in (("tunes", tunes), ("jx", jx)) if _is_given(name)}
        _lower_emittance(start, harmonics, sextupole_order, ranges, _Files(cell, output, plot))


def _widen(
    start: "Design",
    sextupole_order: int,
    evaluations: int,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    files: _Files,
) -> None:
    from mathieu_bridge.rings.sextupoles.search import search_aperture
    from mathieu_bridge.rings.summary import ring_figures
    from mathieu_bridge.studies.aperture_figures import aperture_figures, aperture_table

    with terminal.progress() as progress:
        search = search_aperture(start, sextupole_order, evaluations, seed, workers, scheduler, progress)
    design = search.design
    comment = (
        f"The widest aperture found by `mathieu-bridge optimise` among {search.evaluations} rings, with the "
        f"seed {seed},\nat the same linear optics and chromaticity and within the limits below."
    )
    _save(design, comment, *files)
    if search.best is None:
        terminal.say("The search found no wider aperture, so the ring is written as it was.")
    else:
        terminal.say(f"Over {search.evaluations} rings, {search.gain}.")
    if search.interrupted:
        terminal.say("That is the best so far.")
        raise KeyboardInterrupt
    printing.peaks(ring_figures(design)["peak_fields"])
    with terminal.progress() as progress:
        progress("tracking both rings in pyAT")
        sides = {
            "before": aperture_figures(start.lattice, True),
            "after": aperture_figures(design.lattice, True),
        }
    terminal.table(aperture_table(sides, "aperture, confirmed in pyAT"))


def _lower_emittance(
    start: "Design",
    harmonics: int,
    sextupole_order: int,
    ranges: dict[str, tuple[float, float]],
    files: _Files,
) -> None:
    from mathieu_bridge import rings
    from mathieu_bridge.rings.summary import cell_columns

    with terminal.progress() as progress:
        design = rings.optimise_design(start, harmonics, sextupole_order, progress=progress, **ranges)
    held = "in the same tunnel, " if start.is_ring else ""
    held += "".join(f"{name} in {low:g} ... {high:g}, " for name, (low, high) in ranges.items())
    comment = (
        f"The lowest emittance found by `mathieu-bridge optimise` with {harmonics} harmonics in b and k and "
        f"{sextupole_order} in m,\n{held}within the limits below."
    )
    _save(design, comment, *files)
    if not start.is_ring:
        printing.figures(cell_columns(design))
        return
    if (design.cell, design.magnets) == (start.cell, start.magnets):
        terminal.say("The search found no lower emittance, so the ring is written as it was.")
    _print_rings(start, design)


@click.command()
@root.cell_file
@root.output("The cell file to write.")
@click.option("--count", type=int, default=4, help="Magnets in a cell.")
@click.option("--gap-m", type=float, default=0.05, help="The gap between them.")
@click.option("--shortest-m", type=float, default=0.1, help="The shortest magnet.")
@root.magnet_fields
@click.option(
    "--plot", type=root.PATH, help="Where to draw them over the template; by default beside the cell file."
)
def magnets(
    cell: Path,
    output: Path,
    count: int,
    gap_m: float,
    shortest_m: float,
    fields: list[str],
    plot: Path | None,
) -> None:
    """Turn a smooth cell into a few separate magnets with gaps."""
    from mathieu_bridge import rings
    from mathieu_bridge.rings.magnet_table import as_table
    from mathieu_bridge.rings.summary import cell_columns

    root.check_suffix(output, ".toml")
    start = _start(cell, output, plot, "magnets")
    with terminal.progress() as progress:
        design = rings.separate_magnets(start, count, gap_m, shortest_m, fields or None, progress=progress)
    comment = "Separate magnets, found by `mathieu-bridge magnets`. [cell] is their smooth template."
    _save(design, comment, cell, output, plot or output.with_suffix(".png"))
    terminal.table(as_table(rings.magnet_list(design)))
    terminal.say()
    if design.is_ring:
        _print_rings(start, design)
    else:
        printing.figures(cell_columns(design))


COMMANDS = (optimise, magnets)
