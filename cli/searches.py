"""Commands that write a better cell file or lattice."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import mathieu_bridge
from mathieu_bridge import plots, rings
from mathieu_bridge.codes.table import is_named_as_lattice
from mathieu_bridge.physics.operation import Operation, operation_of
from mathieu_bridge.reports import blocks
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import check_replaceable, check_suffix, check_targets
from mathieu_bridge.support.tables import Block, Table

from . import limit_options, printing, root, terminal
from .operation_options import running
from .printing import Output

if TYPE_CHECKING:
    from mathieu_bridge import Design, Lattice
    from mathieu_bridge.sextupoles.evolution_search import ApertureSearch


_OPTIONS_OF_AIM = {
    "emittance": ("harmonics", "tunes", "jx"),
    "aperture": ("evaluations", "seed", "workers", "scheduler"),
}
_OPTIONS_OF_LATTICE = (
    *("families", "limits_file", "sextupole", "octupole", "force"),
    *("segment", "energy", "format", "strengths"),
)


def _describes_an_achromat(cell: Path) -> bool:
    from mathieu_bridge.cellfile.text import read_tables

    return root.is_cell_file(cell) and "achromat" in read_tables(cell)


def _start(cell: Path, output: Path, command: str) -> "Design":
    """The design, once it is clear that the result can be written."""

    if is_named_as_lattice(output):
        raise InputError(
            f"{output}: the result is a cell file, so name it .toml. `export` makes lattice files of it."
        )
    check_targets([output], [cell])
    check_replaceable(output, f"mathieu-bridge {command}")
    with terminal.progress() as progress:
        return mathieu_bridge.load_design(cell, progress=progress)


def _save(design: "Design", comment: str, output: Path, plot: Path | None, named: bool = False) -> None:
    from mathieu_bridge.cellfile.saving import cell_file_text

    text = cell_file_text(design, comment, named=named)
    Output(plot=plot).save(lambda: plots.plot_fields(design), {output: text.encode()})


def _before_and_after(before: "Design", after: "Design") -> list[Block]:
    """The figures of both rings; or for a lone cell, those of the new one."""
    from mathieu_bridge.reports.rings import designers_table, figure_blocks
    from mathieu_bridge.rings.summary import cell_columns, ring_figures, what_was_built

    if not after.is_ring:
        return figure_blocks(cell_columns(after))
    text: list[Block] = [
        *what_was_built(after),
        designers_table({"before": ring_figures(before), "after": ring_figures(after)}),
    ]
    if getattr(before.ring, "multipoles", None) and not getattr(after.ring, "multipoles", None):
        text.append(
            "The multipoles were made for the old optics, and are gone: run `optimise --for aperture`."
        )
    return text


@root.main.command()
@click.argument("cell", metavar="FILE", type=root.PATH)
@root.output("The cell file to write; or for a lattice FILE, the lattice file.")
@click.option("--harmonics", type=int, default=3, help="The highest harmonic of b and k.")
@click.option("--sextupole-order", type=int, default=6, help="The highest harmonic of m.")
@click.option(
    "--tunes", type=(float, float), default=(0.1, 0.45), help="The range allowed to a lone cell's tunes."
)
@click.option("--jx", type=(float, float), help="The range allowed to Jx; by default 0.9 to 2.4.")
@click.option(
    "--for", "aim", type=click.Choice(list(_OPTIONS_OF_AIM)), default="emittance", help="What to improve."
)
@root.in_si(
    "--aperture-mm",
    "aperture",
    "For a tunnel: the lowest emittance that keeps this aperture in x, with corrected errors.",
)
@click.option(
    "--evaluations",
    type=int,
    default=6000,
    help="For the aperture: how many rings to track, in rounds of 24.",
)
@click.option("--seed", type=int, default=1, help="For either aperture: the seed of the search.")
@root.families(
    "--families", "families", "For a lattice's aperture: the families to vary; by default all of both kinds."
)
@limit_options.field_limits("sextupole", "octupole")
@running()
@root.workers
@root.scheduler
@root.reading
@root.plot
@root.numbers
def optimise(
    cell: Path,
    output: Path,
    harmonics: int,
    sextupole_order: int,
    tunes: tuple[float, float],
    jx: tuple[float, float] | None,
    aim: str,
    aperture: float | None,
    families: list[str],
    limits: limit_options.GivenLimits,
    reading: root.Reading,
    force: bool,
    plot: Path | None,
    run: dict[str, Any],
    **search: Any,
) -> None:
    """Find the lowest emittance of a cell or a ring, or the widest aperture of a ring or any lattice file."""
    if aperture is not None:
        _find_machine(cell, output, aperture, search | run)
        return
    for other, options in _OPTIONS_OF_AIM.items():
        root.refuse_if_given(options if other != aim else (), f"it is for --for {other}")
    if aim == "aperture" and not root.is_cell_file(cell):
        root.refuse_if_given(("sextupole_order", "plot"), "it is for a cell file")
        how = operation_of(None, **run)
        _widen_lattice(cell, output, reading, limits, force, search | {"families": families}, how)
        return
    root.refuse_if_given(_OPTIONS_OF_LATTICE, "it is for a lattice file, with --for aperture")
    if _describes_an_achromat(cell):  # before it is loaded, which may take a search of minutes
        root.refuse_if_given("tunes", "it is for a lone cell, and `retune` moves a ring's tunes")
    start = _start(cell, output, "optimise")
    if any(run.values()):
        start = replace(start, operation=operation_of(start, **run))
    _ = start.lattice  # an operation that the ring cannot have is refused before the search
    if start.magnets and start.is_ring:
        root.refuse_if_given(
            ("harmonics", "sextupole_order"), "this ring has separate magnets, and no harmonics"
        )
    if aim == "aperture":
        _widen_design(start, sextupole_order, search, output, plot)
    else:
        ranges = {
            name: value for name, value in (("tunes", tunes), ("jx", jx)) if value and root.is_given(name)
        }
        _lower_emittance(start, harmonics, sextupole_order, ranges, output, plot)


def _find_machine(tunnel: Path, output: Path, aperture: float, search: dict[str, Any]) -> None:
    from mathieu_bridge.jobs.machine import front_folder, optimise_machine

    others = "aim", "evaluations", "sextupole_order", "plot", *_OPTIONS_OF_AIM["emittance"]
    root.refuse_if_given(
        others + _OPTIONS_OF_LATTICE, "--aperture-mm takes all that it needs from the tunnel's file"
    )
    check_suffix(output, ".toml")
    del search["evaluations"]
    with terminal.progress() as progress:
        found = optimise_machine(tunnel, aperture, output, progress=progress, **search)
    terminal.show([*blocks(found), f"Wrote {output}, and the front into {front_folder(output)}"])
    root.finish(not found.passed)


def _print_search(search: "ApertureSearch") -> None:
    if search.best is None:
        terminal.say("The search found no wider aperture, so the ring is written as it was.")
    else:
        terminal.say(f"Over {search.evaluations} rings, {search.gain}.")
    if search.interrupted:
        terminal.say("That is the best so far.")
        raise KeyboardInterrupt


def _print_apertures(before: "Lattice", after: "Lattice", *first: Block) -> None:
    from mathieu_bridge.reports.studies import aperture_table
    from mathieu_bridge.studies.aperture_figures import aperture_figures

    with terminal.progress() as progress:
        progress("tracking both rings in pyAT")
        sides = {"before": aperture_figures(before, True), "after": aperture_figures(after, True)}
    terminal.show([*first, aperture_table(sides, "aperture, confirmed in pyAT")])


def _widen_design(
    start: "Design", sextupole_order: int, search: dict[str, Any], output: Path, plot: Path | None
) -> None:
    from mathieu_bridge.reports.rings import peaks_text
    from mathieu_bridge.sextupoles.search import widened

    with terminal.progress() as progress:
        found = widened(start, sextupole_order, progress=progress, **search)
    comment = (
        f"The widest aperture found by `mathieu-bridge optimise` among {found.search.evaluations} rings, "
        f"with the seed {search['seed']},\nat the same linear optics and chromaticity and within the "
        "limits below."
    )
    _save(found.ring, comment, output, plot)
    _print_search(found.search)
    _print_apertures(
        start.lattice, found.ring.lattice, peaks_text(rings.ring_figures(found.ring)["peak_fields"])
    )


def _widen_lattice(
    source: Path,
    output: Path,
    reading: root.Reading,
    limits: limit_options.GivenLimits,
    force: bool,
    search: dict[str, Any],
    how: Operation,
) -> None:
    """Widen the aperture of the lattice file `source` as it is run, and write that to `output`.

    `reading`, `limits` and `force` are the command's options, and `search` holds arguments of `widened`.
    """
    from mathieu_bridge.codes.table import format_of
    from mathieu_bridge.exporters.pipeline import contents, render
    from mathieu_bridge.sextupoles.search import widened
    from mathieu_bridge.studies.operated_ring import as_run

    own = reading.file(source).entry
    entry = own if output.suffix.lower() in (*own.suffixes, source.suffix.lower()) else format_of(output)
    held = limits.read()
    with terminal.progress() as progress:
        progress(f"reading {source.name}")
        ring = as_run(reading.lattice(source), how)
        check_targets([output])
        render(ring, output, force, entry)  # a ring that cannot be written is refused before the search
        found = widened(ring, limits=held, force=force, progress=progress, **search)
    written = render(found.ring, output, force, entry)
    printing.save(contents([written]), quiet=True)
    terminal.show(printing.written([written]))
    _print_search(found.search)
    rows = [(name, f"{change:+.6g}") for name, change in found.changes.items()]
    _print_apertures(ring, found.ring, Table(("family", "change of K2 or K3"), rows) if rows else "")


def _lower_emittance(
    start: "Design",
    harmonics: int,
    sextupole_order: int,
    ranges: dict[str, tuple[float, float]],
    output: Path,
    plot: Path | None,
) -> None:
    with terminal.progress() as progress:
        design = rings.optimise_design(start, harmonics, sextupole_order, progress=progress, **ranges)
    held = "in the same tunnel, " if start.is_ring else ""
    held += "".join(f"{name} in {low:g} ... {high:g}, " for name, (low, high) in ranges.items())
    comment = (
        f"The lowest emittance found by `mathieu-bridge optimise` with {harmonics} harmonics in b and k and "
        f"{sextupole_order} in m,\n{held}within the limits below."
    )
    _save(design, comment, output, plot)
    if start.is_ring and (design.cell, design.magnets) == (start.cell, start.magnets):
        terminal.say("The search found no lower emittance, so the ring is written as it was.")
    terminal.show(_before_and_after(start, design))


@root.main.command()
@root.cell_file
@root.output("The cell file to write.")
@click.option("--count", type=int, default=4, help="Magnets in a cell.")
@click.option("--gap-m", type=float, default=0.05, help="The gap between them.")
@click.option("--shortest-m", type=float, default=0.1, help="The shortest magnet.")
@root.magnet_fields
@root.plot_option("Where to draw them over the template; by default beside the cell file.")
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
    from mathieu_bridge.cellfile.text import read_tables
    from mathieu_bridge.reports.rings import magnets_table

    check_suffix(output, ".toml")
    start = _start(cell, output, "magnets")
    with terminal.progress() as progress:
        design = rings.separate_magnets(start, count, gap_m, shortest_m, fields or None, progress=progress)
    comment = "Separate magnets, found by `mathieu-bridge magnets`. [cell] is their smooth template."
    keeps_name = "name" in read_tables(cell)
    _save(design, comment, output, plot or output.with_suffix(".png"), keeps_name)
    terminal.show([magnets_table(rings.magnet_list(design)), *_before_and_after(start, design)])
