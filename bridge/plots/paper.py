"""The paper's figures, in its order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ..design.limits import Limits
from ..design.maps import tune_maps
from ..design.published import TUNES, example_cell
from ..design.scans import scan_b1
from ..fourier import series
from ..fourier.cell import Cell, normalised_series
from ..fourier.solution import solve
from ..rings.design import Design
from .cell import plot_fields
from .magnets import pole_tip_figure
from .maps import map_figure, objective_row, plot_scan, scan_figure, stability_figure
from .optics import plot_optics
from .style import BLUE, ORANGE, RED, panels


def _normalised_figure(cell: Cell) -> Figure:
    figure, (top, bottom) = panels(2, 1, (5.5, 5.5), sharex=True)
    u = np.linspace(0, np.pi, 300)
    f = solve(replace(cell, length=np.pi, angle=np.pi)).functions(u)
    top.plot(u, f.beta_x, color=BLUE, label=r"$\tilde\beta_x$")
    top.plot(u, f.beta_y, "--", color="black", label=r"$\tilde\beta_y$")
    top.plot(u, 5 * f.dispersion, "-.", color=RED, label=r"$5\,\tilde\eta$")
    for field, label, colour, style in zip(
        normalised_series(cell), "bkm", ("black", BLUE, ORANGE), ("-", "--", "-."), strict=True
    ):
        bottom.plot(u, series.evaluate(field, 2 * u), style, color=colour, label=f"${label}$")
    top.set_ylabel("normalised optical functions")
    bottom.set(xlabel=r"$u = \pi s/L$", ylabel="normalised fields")
    top.legend()
    bottom.legend(loc="upper center", ncols=3)
    return figure


def paper_figures() -> Iterator[tuple[str, Figure]]:
    """The paper's figures, drawn one at a time in its order.

    Yields
    ------
    name : str
        The figure's number in the paper and a short title, fit for a file name.
    figure : matplotlib.figure.Figure

    Examples
    --------
    >>> name, figure = next(paper_figures())
    >>> name
    '01-islands'
    """
    maps = tune_maps()
    b1 = np.linspace(-2.5, 0, 126)
    scan = scan_b1(TUNES, b1)
    one = example_cell(sextupole_order=1)
    two = example_cell(sextupole_order=2)
    design = Design("example", two)
    yield "01-islands", stability_figure(["islands"])
    yield "02-necktie", stability_figure(["necktie"])
    yield "03-chromaticity", map_figure(maps, [["chromaticity_x"]])
    yield "04-best-F", map_figure(maps, [objective_row("F")])
    yield "05-scan", scan_figure(scan, ["integrals"])
    yield "06-example", _normalised_figure(one)
    yield "07-sextupoles", map_figure(maps, [["F_m0", "F_m1"]])
    yield "08-scan-low-tune", plot_scan(scan_b1((0.15, 0.35), b1))
    yield "09-scan-G", scan_figure(scan, ["sextupoles"])
    yield "10-best-G", map_figure(maps, [objective_row("G")])
    yield "11-example-P2", _normalised_figure(two)
    yield "12-best-G-P2", map_figure(maps, [objective_row("G2")])
    yield "13-pole-tip-length", pole_tip_figure(two, Limits(), ["length"])
    yield "14-pole-tip-along", pole_tip_figure(two, Limits(), ["along"])
    yield "15a-slices", plot_fields(design)
    yield "15b-optics", plot_optics(design)
