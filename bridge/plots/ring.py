"""A ring's floor plan, working point and aperture."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..lattice.model import Lattice
from ..lattice.survey import floor_plan
from ..support.arrays import Pair
from .style import BLUE, DASHES, GREEN, GREY, ORANGE, RED, panels


def floor_figure(lattice: Lattice) -> Figure:
    figure, (ax,) = panels(1, 1, (5.5, 5.5))
    elements = lattice.line.elements * lattice.periods
    plan = floor_plan(elements)
    points = np.column_stack((plan.real, plan.imag))
    ax.plot(*points[:: max(1, len(points) // 3000)].T, color=GREY, lw=0.8)
    for label, colour, width, chosen in (
        ("forward bend", BLUE, 4, [e.angle > 0 for e in elements if e.length]),
        ("reverse bend", ORANGE, 4, [e.angle < 0 for e in elements if e.length]),
        ("quadrupole", GREEN, 9, [e.kind == "quadrupole" for e in elements if e.length]),
    ):
        ends = points[np.flatnonzero([True, *(e.length != 0 for e in elements)])]
        # Neighbours of one kind are drawn as one stroke.
        bounds = np.flatnonzero(np.diff(np.concatenate(([0], chosen, [0])))).reshape(-1, 2)
        strokes = [ends[np.unique(np.linspace(first, last, 6).round().astype(int))] for first, last in bounds]
        if strokes:
            ax.add_collection(LineCollection(strokes, colors=colour, linewidths=width, label=label))
    ax.plot(0, 0, "k>", label="start")
    ax.set(xlabel="$Z$ [m]", ylabel="$X$ [m]", aspect="equal")
    ax.legend(loc="center")
    return figure


def working_point_figure(tunes: Pair) -> Figure:
    """The unit square of tunes about the working point, with resonances up to the fourth order."""
    figure, (ax,) = panels(1, 1, (5.5, 5.5))
    corner = np.floor(tunes)
    for order, colour in zip((1, 2, 3, 4), ("black", BLUE, ORANGE, GREY), strict=True):
        lines = [
            [corner + (p * np.array([a, b]) / (a * a + b * b) + t * np.array([-b, a])) for t in (-2, 2)]
            for a in range(order + 1)
            for b in {order - a, a - order}
            for p in range(-order, order + 1)
            if math.gcd(a, b, p) == 1
        ]
        style = {"colors": colour, "linestyles": DASHES[order - 1], "linewidths": 2 - 0.35 * order}
        ax.add_collection(LineCollection(np.array(lines).tolist(), label=f"order {order}", **style))  # type: ignore[arg-type]
    ax.plot(*tunes, "o", color=RED, mec="black", ms=9, label=f"({tunes[0]:.3f}, {tunes[1]:.3f})")
    ax.set(xlim=(corner[0], corner[0] + 1), ylim=(corner[1], corner[1] + 1), aspect="equal")
    ax.set(xlabel=r"ring tune $Q_x$", ylabel=r"ring tune $Q_y$")
    ax.grid(False)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def aperture_figure(
    x: list[float], y: list[float], momentum: Pair, bucket: Pair | None, title: str
) -> Figure:
    figure, (plane, band) = panels(1, 2, (10, 4), width_ratios=(3, 2))
    plane.fill(np.multiply(x, 1e3), np.multiply(y, 1e3), color=BLUE, alpha=0.25)
    plane.plot(np.multiply(x, 1e3), np.multiply(y, 1e3), "o-", color=BLUE)
    plane.set(xlabel="$x$ [mm]", ylabel="$y$ [mm]", title=title)
    plane.set_ylim(bottom=0)
    for label, span, colour in (("RF bucket", bucket, ORANGE), ("lattice, tracked", momentum, BLUE)):
        if span:
            band.barh(label, 100 * (span[1] - span[0]), 0.4, 100 * span[0], color=colour)
    band.use_sticky_edges = False
    band.set(xlabel=r"$\delta$ [%]", title="momentum acceptance")
    return figure
