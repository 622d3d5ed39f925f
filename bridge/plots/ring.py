"""A ring's floor plan and working point."""

import math
from itertools import product
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.survey import floor_plan
from ..optics.linear import lattice_optics
from ..support.arrays import Real
from .style import BLUE, DASHES, GREEN, GREY, ORANGE, RED, panels


def plot_floor(lattice: Lattice | HasLattice, ax: Any = None) -> Figure:
    """The lattice from above, with its bends and quadrupoles.

    Parameters
    ----------
    lattice : Lattice or Design
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> figure = plot_floor(read_lattice("lattices/host.opa"))
    """
    lattice = as_lattice(lattice)
    figure, (ax,) = panels(1, 1, (5.5, 5.5), ax)
    elements = lattice.line.elements * lattice.periods
    plan = floor_plan(elements)
    points = np.column_stack((plan.real, plan.imag))
    ax.plot(*points[:: max(1, len(points) // 3000)].T, color=GREY, lw=0.8)
    thick = [e for e in elements if e.length]
    ends = points[np.flatnonzero([True, *(e.length != 0 for e in elements)])]
    angles = np.array([e.angle for e in thick])
    for label, colour, width, chosen in (
        ("forward bend", BLUE, 4, angles > 0),
        ("reverse bend", ORANGE, 4, angles < 0),
        ("quadrupole", GREEN, 9, np.array([e.kind == "quadrupole" for e in thick])),
        ("wiggler", RED, 6, np.array([e.kind == "wiggler" for e in thick])),
    ):
        # Neighbours of one kind are drawn as one stroke, through at most six points.
        runs = np.flatnonzero(np.diff(np.concatenate(([0], chosen, [0])))).reshape(-1, 2)
        strokes = [ends[np.unique(np.linspace(first, last, 6).round().astype(int))] for first, last in runs]
        if strokes:
            ax.add_collection(LineCollection(strokes, colors=colour, linewidths=width, label=label))
    ax.plot(0, 0, "k>", label="start")
    ax.set(xlabel="$Z$ [m]", ylabel="$X$ [m]", aspect="equal")
    ax.legend(loc="center")
    return figure


def _resonance_lines(order: int) -> Real:
    """The two ends [line, end, (Qx, Qy)] of each line a Qx + b Qy = p with |a| + |b| = order."""
    lines = []
    for a in range(order + 1):
        for b in {order - a, a - order}:
            for p in range(-order, order + 1):
                if math.gcd(a, b, p) == 1:  # otherwise it is a line of lower order
                    nearest_to_origin = p * np.array([a, b]) / (a * a + b * b)
                    along = 2 * np.array([-b, a])
                    lines.append([nearest_to_origin - along, nearest_to_origin + along])
    return np.array(lines)


def draw_tune_diagram(ax: Any, weight: float = 1.0, labelled: bool = True) -> None:
    """Draw the resonances up to the fourth order over the axes' present range of tunes."""
    x, y = ax.get_xlim(), ax.get_ylim()
    corners = list(product(*(np.arange(np.floor(low), np.ceil(high))[:4] for low, high in (x, y))))
    for order, colour in zip((1, 2, 3, 4), ("black", BLUE, ORANGE, GREY), strict=True):
        lines = LineCollection(
            [line + corner for corner in corners for line in _resonance_lines(order)],
            label=f"order {order}" if labelled else None,
            colors=colour,
            linestyles=DASHES[order - 1],
            linewidths=weight * (2 - 0.35 * order),
            zorder=0,
        )
        ax.add_collection(lines, autolim=False)
    ax.set(xlim=x, ylim=y, xlabel="ring tune $Q_x$", ylabel="ring tune $Q_y$")
    ax.ticklabel_format(useOffset=False)
    ax.grid(False)


def plot_working_point(lattice: Lattice | HasLattice, ax: Any = None) -> Figure:
    """The ring's tunes among the resonances up to the fourth order.

    Parameters
    ----------
    lattice : Lattice or Design
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> figure = plot_working_point(read_lattice("lattices/host.opa"))
    """
    optics = lattice_optics(lattice)
    tunes = optics.tune_x, optics.tune_y
    figure, (ax,) = panels(1, 1, (5.5, 5.5), ax)
    corner = np.floor(tunes)
    ax.set(xlim=(corner[0], corner[0] + 1), ylim=(corner[1], corner[1] + 1), aspect="equal")
    draw_tune_diagram(ax)
    ax.plot(*tunes, "o", color=RED, mec="black", ms=9, label=f"({tunes[0]:.3f}, {tunes[1]:.3f})")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure
