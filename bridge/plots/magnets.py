"""Pole-tip fields and the three-dimensional field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..design.field import FieldMap, harmonic_growth
from ..design.magnets import ORDERS, Limits, in_same_arc, peak_along, peak_fields, pole_series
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

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> figure = plot_pole_tip(load_design("lattices/sls2.toml"))
    """
    return pole_tip_figure(design.unit_cell, design.limits, ("length", "along"), ax)


def pole_tip_figure(cell: Cell, limits: Limits, parts: Sequence[str], given: Any = None) -> Figure:
    figure, axes = panels(1, len(parts), (5.2 * len(parts), 4), given)
    for ax, part in zip(axes, parts, strict=True):
        if part == "length":
            x = cell.length * np.linspace(0.65, 2.0, 40)
            scaled = [in_same_arc(cell, length) for length in x]
            peaks = [peak_fields(other, limits) for other in scaled]
            plain, weighted = (
                np.array([getattr(p, key) for p in peaks]) for key in ("pole_tip", "weighted_pole_tip")
            )
            ax.plot(
                x,
                [series.peak(pole_series(other, limits)[2]) for other in scaled],
                "-.",
                color=ORANGE,
                label="sextupole",
            )
            ax.axvline(cell.length, color="black", ls=":", label="this cell")
            ax.set(
                xlabel="cell length $L$ [m], in the same arc",
                ylim=(0, 2 * peak_fields(cell, limits).weighted_pole_tip),
            )
        else:
            phase, poles = np.linspace(0, 2 * np.pi, 300), pole_series(cell, limits)
            x, plain, weighted = (
                phase / (2 * np.pi) * cell.length,
                peak_along(poles, phase),
                peak_along(poles * ORDERS[:, None], phase),
            )
            for row, label, colour, style in zip(
                poles, _POLES, ("black", BLUE, ORANGE), (":", "--", "-."), strict=True
            ):
                ax.plot(x, np.abs(series.evaluate(row, phase)), style, color=colour, label=label)
            ax.set(xlabel="$s$ [m]", ylim=(0, 1.35 * weighted.max()))
        ax.plot(x, plain, color=GREY, label="all orders")
        ax.plot(x, weighted, color=RED, lw=2.2, label="weighted by order")
        ax.set_ylabel(f"peak field at $R$ = {limits.pole_radius * 1e3:g} mm [T]")
        ax.legend(ncols=1 if part == "length" else 3, fontsize=8, loc="upper right")
    return figure


def plot_field_map(cell: Cell, field: FieldMap, ax: Any = None) -> Figure:
    """The field in the midplane, and how its harmonics grow with the radius.

    Parameters
    ----------
    cell : Cell
    field : FieldMap
        From `design.field_map`.
    ax : matplotlib Axes, optional
        Where to draw: two axes, or one to divide.

    Returns
    -------
    matplotlib.figure.Figure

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
