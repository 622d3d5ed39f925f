"""Commands that help to choose a cell."""

import math
from dataclasses import asdict
from pathlib import Path

import click

from mathieu_bridge import plots
from mathieu_bridge.reports.labels import label_of
from mathieu_bridge.support import bounds
from mathieu_bridge.support.files import check_suffix
from mathieu_bridge.support.tables import Table

from . import printing, root, terminal
from .printing import Output


@root.main.command()
@root.plot_and_json
def stability(out: Output) -> None:
    """Show the neck-tie island, and plot all stability islands."""
    from mathieu_bridge.design.scans import tune_line

    k1 = [i / 10 for i in range(11)]
    tunes = [i / 10 for i in range(6)]
    lines = [tune_line(tune, k1).tolist() for tune in tunes]
    rows = [(f"{value:g}", *(f"{line[i]:.5f}" for line in lines)) for i, value in enumerate(k1)]
    title = "The k0 at which tune x has each value; tune y has it at -k0. Both must lie in 0 ... 0.5."
    table = Table(("k1", *(f"tune {tune:g}" for tune in tunes)), rows, title=title)
    out.save(plots.plot_stability)
    out.print({"tunes": tunes, "k1": k1, "k0": lines}, [table])


@root.main.command("map")
@root.output("The .npz file for the arrays.")
@click.option("--points", type=int, default=99, help=f"Tunes along each axis, at most {bounds.MAP_POINTS}.")
@click.option("--damped", is_flag=True, help="Keep to cells that damp in all planes (Jx < 3 too).")
@root.showing(root.plot)
def map_(output: Path, points: int, damped: bool, out: Output) -> None:
    """Map the best b1 for F, G, and G with P = 2 over all tunes."""
    from mathieu_bridge.design.maps import tune_maps

    check_suffix(output, ".npz")
    maps = tune_maps(points, damped)
    out.save(lambda: plots.plot_tune_maps(maps), printing.arrays(output, maps))


@root.main.command()
@click.option("--tunes", type=(float, float), required=True, help="The cell's tunes, x and y.")
@click.option("--b1", "span", type=(float, float), default=(-2.5, 0.0), help="The first and last b1.")
@click.option("--points", type=click.IntRange(2, 2000), default=26, help="How many values of b1.")
@root.plot_and_json
def scan(tunes: tuple[float, float], span: tuple[float, float], points: int, out: Output) -> None:
    """Scan b1 at one tune: F, G, Jx, I1 and max|m|."""
    import numpy as np

    from mathieu_bridge.design.scans import scan_b1

    found = scan_b1(tunes, np.linspace(*span, points))
    arrays = {key: values.tolist() for key, values in vars(found).items() if key != "tunes"}
    columns = {key: [each if math.isfinite(each) else None for each in row] for key, row in arrays.items()}
    rows = [
        ["-" if value is None else f"{value:.5g}" for value in row]
        for row in zip(*columns.values(), strict=True)
    ]
    out.save(lambda: plots.plot_scan(scan_b1(tunes, np.linspace(*span, 200))))
    out.print({"tunes": tunes, **columns}, [Table(list(columns), rows)])


@root.main.command()
@root.cell_file
@root.plot_and_json
def limits(cell: Path, out: Output) -> None:
    """Show peak fields, and the length and b1 that each limit allows."""
    from mathieu_bridge.design.limits import peak_fields
    from mathieu_bridge.design.shaping import allowed_by

    design = root.smooth_design(cell)
    peaks = asdict(peak_fields(design.cell, design.limits))
    allowed = allowed_by(design.cell, design.limits)
    rows = []
    for key, peak in peaks.items():
        limit = getattr(design.limits, key, None)
        allows = ""
        if limit and key in allowed:
            allows = f"|b1| <= {allowed[key]:.4g}" if key == "dipole" else f"L >= {allowed[key]:.5g} m"
        label = label_of(f"peak_{key}").heading.removeprefix("peak ")
        rows.append((label, f"{peak:.5g}", f"{limit:g}" if limit else "", allows))
    table = Table((f"L = {design.cell.length:.5g} m", "peak", "limit", "allows"), rows)
    out.save(lambda: plots.plot_pole_tip(design))
    out.print({"length": design.cell.length, "peak_fields": peaks, "allowed": allowed}, [table])


@root.main.command()
@root.cell_file
@root.output("The .npz or .csv file for the field map.")
@root.in_si("--radius-mm", "radius", "The half width of the grid; by default the pole radius.")
@click.option("--points", type=(int, int), default=(21, 129), help="Grid points across, and along the cell.")
@root.showing(root.plot)
def field(cell: Path, output: Path, radius: float | None, points: tuple[int, int], out: Output) -> None:
    """Write the cell's 3D field as a map for magnet design."""
    from mathieu_bridge.design.field import field_map, fringe_factor

    check_suffix(output, ".npz", ".csv")
    design = root.smooth_design(cell)
    found = field_map(design.cell, design.limits.pole_radius if radius is None else radius, *points)
    if output.suffix.lower() == ".csv":
        files = {output: found.as_csv().encode()}
    else:
        files = printing.arrays(output, vars(found))
    out.save(lambda: plots.plot_field_map(design.cell, found), files)
    m1 = design.cell.m[1] if len(design.cell.m) > 1 else 0.0
    if m1:
        f = fringe_factor(design.cell)
        terminal.say(
            f"Fringe factor f = {f:.3e}: the map's poles are shaped for m1 = "
            f"{m1 * (1 - f):.8g}, to give {m1:.8g}."
        )


@root.main.command()
@root.output_folder("The folder for the figures and tables.")
def paper(output: Path) -> None:
    """Redraw the paper's figures, and set its tables beside ours."""
    from mathieu_bridge.design.published import as_markdown, published_numbers

    tables = "\n".join(
        f"## {title}\n\n{as_markdown(entries)}" for title, entries in published_numbers().items()
    )
    files = {output / "tables.md": tables.encode()}
    with terminal.progress() as progress:
        for name, figure in plots.paper_figures():
            progress(f"drawing {name}")
            files |= printing.drawn(output / f"figure-{name}.png", figure)
    printing.save(files)
    terminal.say(f"\n{tables}")
