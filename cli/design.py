"""Commands that help to choose a cell."""

from dataclasses import asdict
from pathlib import Path

import click

from mathieu_bridge import plots
from mathieu_bridge.physics.figures import PEAK_UNITS
from mathieu_bridge.support import bounds
from mathieu_bridge.support.tables import Table
from mathieu_bridge.support.text import with_unit

from . import printing, root, terminal


@click.command()
@root.plot
@root.as_json
def stability(plot: Path | None, as_json: bool) -> None:
    """Show the neck-tie island, and plot all stability islands."""
    from mathieu_bridge.design.stability import tune_line

    k1 = [i / 10 for i in range(11)]
    tunes = [i / 10 for i in range(6)]
    lines = [tune_line(tune, k1).tolist() for tune in tunes]
    if plot:
        printing.save(printing.drawn(plot, plots.plot_stability()), quiet=as_json)
    if as_json:
        terminal.print_json({"tunes": tunes, "k1": k1, "k0": lines})
        return
    terminal.say("The k0 at which tune x has each value; tune y has it at -k0. Both must lie in 0 ... 0.5.")
    headings = [f"tune {tune:g}" for tune in tunes]
    rows = []
    for i, value in enumerate(k1):
        k0 = [f"{line[i]:.5f}" for line in lines]
        rows.append((f"{value:g}", *k0))
    terminal.table(Table(("k1", *headings), rows))


@click.command("map")
@root.output("The .npz file for the arrays.")
@click.option("--points", type=int, default=99, help=f"Tunes along each axis, at most {bounds.MAP_POINTS}.")
@click.option("--damped", is_flag=True, help="Keep to cells that damp in all planes (Jx < 3 too).")
@root.plot
def map_(output: Path, points: int, damped: bool, plot: Path | None) -> None:
    """Map the best b1 for F, G, and G with P = 2 over all tunes."""
    from mathieu_bridge.design.maps import tune_maps

    root.check_suffix(output, ".npz")
    maps = tune_maps(points, damped)
    files = printing.arrays(output, maps)
    if plot:
        files |= printing.drawn(plot, plots.plot_tune_maps(maps))
    printing.save(files)


@click.command()
@click.option("--tunes", type=(float, float), required=True, help="The cell's tunes, x and y.")
@click.option("--b1", "span", type=(float, float), default=(-2.5, 0.0), help="The first and last b1.")
@click.option("--points", type=click.IntRange(2, 2000), default=26, help="How many values of b1.")
@root.plot
@root.as_json
def scan(
    tunes: tuple[float, float], span: tuple[float, float], points: int, plot: Path | None, as_json: bool
) -> None:
    """Scan b1 at one tune: F, G, Jx, I1 and max|m|."""
    import math

    import numpy as np

    from mathieu_bridge.design.bending import scan_b1

    found = scan_b1(tunes, np.linspace(*span, points))
    columns = {}
    for key, values in vars(found).items():
        if key != "tunes":
            columns[key] = [value if math.isfinite(value) else None for value in values.tolist()]
    if plot:
        fine_scan = scan_b1(tunes, np.linspace(*span, 200))
        printing.save(printing.drawn(plot, plots.plot_scan(fine_scan)), quiet=as_json)
    if as_json:
        terminal.print_json({"tunes": tunes, **columns})
        return
    rows = []
    for row in zip(*columns.values(), strict=True):
        rows.append(["-" if value is None else f"{value:.5g}" for value in row])
    terminal.table(Table(list(columns), rows))


@click.command()
@root.cell_file
@root.plot
@root.as_json
def limits(cell: Path, plot: Path | None, as_json: bool) -> None:
    """Show peak fields, and the length and b1 that each limit allows."""
    from mathieu_bridge.design import shaping as shortest
    from mathieu_bridge.design.limits import peak_fields

    design = root.smooth_design(cell)
    peaks = asdict(peak_fields(design.cell, design.limits))
    allowed = shortest.allowed_by(design.cell, design.limits)
    if plot:
        printing.save(printing.drawn(plot, plots.plot_pole_tip(design)), quiet=as_json)
    if as_json:
        terminal.print_json({"length": design.cell.length, "peak_fields": peaks, "allowed": allowed})
        return
    rows = []
    for key, peak in peaks.items():
        label = with_unit(key.replace("_", " "), PEAK_UNITS[key])
        limit = getattr(design.limits, key, None)
        if not limit or key not in allowed:
            rows.append((label, f"{peak:.5g}", f"{limit:g}" if limit else "", ""))
        elif key == "dipole":
            rows.append((label, f"{peak:.5g}", f"{limit:g}", f"|b1| <= {allowed[key]:.4g}"))
        else:
            rows.append((label, f"{peak:.5g}", f"{limit:g}", f"L >= {allowed[key]:.5g} m"))
    terminal.table(Table((f"L = {design.cell.length:.5g} m", "peak", "limit", "allows"), rows))


@click.command()
@root.cell_file
@root.output("The .npz or .csv file for the field map.")
@click.option("--radius-mm", type=float, help="The half width of the grid; by default the pole radius.")
@click.option("--points", type=(int, int), default=(21, 129), help="Grid points across, and along the cell.")
@root.plot
def field(
    cell: Path, output: Path, radius_mm: float | None, points: tuple[int, int], plot: Path | None
) -> None:
    """Write the cell's 3D field as a map for magnet design."""
    from mathieu_bridge.design.field import field_map, fringe_factor

    root.check_suffix(output, ".npz", ".csv")
    design = root.smooth_design(cell)
    radius = design.limits.pole_radius if radius_mm is None else radius_mm / 1e3
    found = field_map(design.cell, radius, *points)
    if output.suffix.lower() == ".csv":
        files = {output: found.as_csv().encode()}
    else:
        files = printing.arrays(output, vars(found))
    if plot:
        files |= printing.drawn(plot, plots.plot_field_map(design.cell, found))
    printing.save(files)
    m1 = design.cell.m[1] if len(design.cell.m) > 1 else 0.0
    if m1:
        f = fringe_factor(design.cell)
        terminal.say(
            f"Fringe factor f = {f:.3e}: the map's poles are shaped for m1 = "
            f"{m1 * (1 - f):.8g}, to give {m1:.8g}."
        )


@click.command()
@root.output_folder("The folder for the figures and tables.")
def paper(output: Path) -> None:
    """Redraw the paper's figures, and set its tables beside ours."""
    from mathieu_bridge.design.published import as_markdown, published_numbers
    from mathieu_bridge.plots.paper import paper_figures

    tables = "\n".join(
        f"## {title}\n\n{as_markdown(entries)}" for title, entries in published_numbers().items()
    )
    files = {output / "tables.md": tables.encode()}
    with terminal.progress() as progress:
        for name, figure in paper_figures():
            progress(f"drawing {name}")
            files |= printing.drawn(output / f"figure-{name}.png", figure)
    printing.save(files)
    terminal.say(f"\n{tables}")


COMMANDS = (stability, map_, scan, limits, field, paper)
