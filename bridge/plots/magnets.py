"""Pole-tip fields and the three-dimensional field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..design.field import FieldMap, harmonic_growth
from ..design.limits import ORDERS, Limits, peak_along, peak_fields, pole_series
from ..design.shaping import in_same_arc
from ..fourier import series
from ..fourier.cell import Cell
from ..rings.design import Design
from .style import BLUE, DASHES, GREY, ORANGE, RED, SERIES, panels

_POLES = ("dipole", "quadrupole", "sextupole")


def plot_pole_tip(design: Design, ax: Any = None) -> Figure:
    """The peak pole-tip field against the cell's length, and along the cell.

    Parameters
    ----------
    design : Design
    ax : matplotlib Axes, optional
        Where to draw: two axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> figure = plot_pole_tip(load_design("lattices/sls2.toml"))
    """
    return pole_tip_figure(design.unit_cell, design.limits, ("length", "along"), ax)


def pole_tip_figure(cell: Cell, limits: Limits, parts: Sequence[str], given: Any = None) -> Figure:
    """One panel for each of `parts`, which are "length" and "along"."""
    figure, axes = panels(1, len(parts), (5.2 * len(parts), 4), given)
    for ax, part in zip(axes, parts, strict=True):
        if part == "length":
            _draw_against_length(ax, cell, limits)
        else:
            _draw_along_cell(ax, cell, limits)
        ax.set_ylabel(f"peak field at $R$ = {limits.pole_radius * 1e3:g} mm [T]")
    return figure


def _draw_against_length(ax: Any, cell: Cell, limits: Limits) -> None:
    lengths = cell.length * np.linspace(0.65, 2.0, 40)
    scaled = [in_same_arc(cell, length) for length in lengths]
    sextupole = [series.peak(pole_series(each, limits)[2]) for each in scaled]
    peaks = [peak_fields(each, limits) for each in scaled]
    plain, weighted = np.transpose([(each.pole_tip, each.weighted_pole_tip) for each in peaks])
    ax.plot(lengths, sextupole, "-.", color=ORANGE, label="sextupole")
    ax.axvline(cell.length, color="black", ls=":", label="this cell")
    top = 2 * peak_fields(cell, limits).weighted_pole_tip
    ax.set(xlabel="cell length $L$ [m], in the same arc", ylim=(0, top))
    _draw_totals(ax, lengths, plain, weighted, legend_columns=1)


def _draw_along_cell(ax: Any, cell: Cell, limits: Limits) -> None:
    phase = np.linspace(0, 2 * np.pi, 300)
    s = phase / (2 * np.pi) * cell.length
    poles = pole_series(cell, limits)
    for row, label, colour, style in zip(
        poles, _POLES, ("black", BLUE, ORANGE), (":", "--", "-."), strict=True
    ):
        ax.plot(s, np.abs(series.evaluate(row, phase)), style, color=colour, label=label)
    weighted = peak_along(poles * ORDERS[:, None], phase)
    ax.set(xlabel="$s$ [m]", ylim=(0, 1.35 * weighted.max()))
    _draw_totals(ax, s, peak_along(poles, phase), weighted, legend_columns=3)


def _draw_totals(ax: Any, x: ArrayLike, plain: ArrayLike, weighted: ArrayLike, legend_columns: int) -> None:
    """The plain and the weighted pole-tip field [T], and the legend."""
    ax.plot(x, plain, color=GREY, label="all orders")
    ax.plot(x, weighted, color=RED, lw=2.2, label="weighted by order")
    ax.legend(ncols=legend_columns, fontsize=8, loc="upper right")


def plot_field_map(cell: Cell, field: FieldMap, ax: Any = None) -> Figure:
    """The field in the midplane, and how its harmonics grow with the radius.

    Parameters
    ----------
    cell : Cell
    field : FieldMap
        From `design.field_map`.
    ax : matplotlib Axes, optional
        Where to draw: two axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.design import field_map
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> figure = plot_field_map(cell, field_map(cell, radius=0.01))
    """
    figure, (plane, growth) = panels(1, 2, (10.4, 4), ax)
    midplane = field.by[:, len(field.y) // 2]
    top = np.abs(midplane).max()
    filled = plane.contourf(field.s, field.x * 1e3, midplane, np.linspace(-top, top, 21), cmap="PuOr_r")
    figure.colorbar(filled, ax=plane, label="$B_y$ [T]", format="%.2f")
    plane.set(
        xlabel="$s$ [m]", ylabel="$x$ [mm]", title=f"at $y$ = {field.y[len(field.y) // 2] * 1e3:.2g} mm"
    )
    radius = np.linspace(0, 3 * field.x[-1], 100)
    highest = max(2, len(cell.b), len(cell.k) - 1, len(cell.m) - 1)
    for colour, p in zip(SERIES, sorted({1, 2, highest // 2, highest}), strict=False):
        for n, style in zip((1, 2, 3), DASHES, strict=False):
            excess = 100 * (harmonic_growth(n, p, radius, cell.length) - 1)
            growth.plot(radius * 1e3, excess, style, color=colour, label=f"{_POLES[n - 1]}, $p$ = {p}")
    growth.set(xlabel="radius [mm]", ylabel="$B_r$ above a uniform multipole [%]")
    growth.legend(fontsize=8)
    return figure
