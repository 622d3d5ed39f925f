"""β and dispersion along a lattice, under a drawing of its magnets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from ..lattice.element import Element
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.rows import boundaries
from ..optics.inside import smooth_curves
from ..optics.periodicity import periodicity, rough_periodicity
from ..support.arrays import Pair
from .style import BLUE, GREEN, ORANGE, PURPLE, RED, SKY, panels

_FIELDS = (("dipole", SKY), ("quadrupole", ORANGE), ("sextupole", PURPLE))


def plot_optics(lattice: Lattice | HasLattice, ax: Any = None) -> Figure:
    """β and the dispersion over one period, with its magnets drawn above.

    Parameters
    ----------
    lattice : Lattice or Design
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> figure = plot_optics(read_lattice("lattices/host.opa"))
    """
    lattice = as_lattice(lattice)
    figure, (axis,) = panels(1, 1, (10, 4.8), ax)
    length, title = shown_part(lattice)
    draw_optics(axis, lattice, (0.0, length), title)
    return figure


def shown_part(lattice: Lattice) -> tuple[float, str]:
    """The length [m] of one period, and a title. A ring with no period at all is shown whole."""
    periods = periodicity(lattice)
    if periods > 1:
        return lattice.length / periods, f"{lattice.name}: one of {periods} periods"
    arcs = rough_periodicity(lattice)
    if arcs > 1 and lattice.angle:
        return lattice.length / arcs, f"{lattice.name}: the first of {arcs} nearly equal periods"
    return lattice.length, lattice.name


def draw_optics(axis: Any, lattice: Lattice, span: Pair, title: str, legend: bool = True) -> Any:
    """Draw β, the dispersion and the magnets between two positions [m], and return the dispersion's axis."""
    curves = smooth_curves(lattice, span)
    right = axis.twinx()
    lines = [
        *axis.plot(curves.s, curves.beta_x, color=BLUE, label=r"$\beta_x$"),
        *axis.plot(curves.s, curves.beta_y, "--", color=RED, label=r"$\beta_y$"),
        *right.plot(curves.s, 1e3 * curves.dispersion, "-.", color=GREEN, label="$D$"),
    ]
    axis.set(xlabel="$s$ [m]", ylabel=r"$\beta$ [m]", xlim=span)
    axis.set_ylim(0, 1.2 * max(curves.beta_x.max(), curves.beta_y.max()))
    low, high = right.get_ylim()
    right.set(ylabel="$D$ [mm]", ylim=(low, high + 0.2 * (high - low)))
    strip = axis.inset_axes((0, 1.01, 1, 0.22), sharex=axis)
    shapes = _draw_magnets(strip, lattice.line.elements, span)
    strip.set_title(title, parse_math=False)
    if legend:
        right.legend(handles=[*lines, *shapes], loc="upper center", ncols=6, fontsize=8)
    return right


def _draw_magnets(strip: Any, elements: Sequence[Element], span: Pair) -> list[Any]:
    """One band for each multipole order. A magnet's height is its strength relative to the strongest."""
    s = boundaries(elements)
    first, last = span
    placed = zip(elements, s, strict=False)
    shown = [(e, start) for e, start in placed if first - e.length - 1e-6 < start < last + 1e-6]
    shapes = []
    for order, (label, colour) in enumerate(_FIELDS):
        bars = []
        for e, start in shown:
            width = e.length or (last - first) / 600
            strength = e.normal(order) if order else e.angle / width
            if e.curvature and not order:  # a wiggler bends both ways
                bars += [(start, width, peak, True) for peak in (e.curvature, -e.curvature)]
            elif strength:
                bars.append((start + (e.length - width) / 2, width, strength, bool(e.length)))
        if bars:
            outlines = _outlines(np.array(bars), baseline=-2.0 * order)
            # The edge keeps a thin magnet in view where it is narrower than a pixel.
            band = PolyCollection(outlines, color=colour, linewidths=0.4, label=label)
            shapes.append(strip.add_collection(band))
            strip.axhline(-2.0 * order, color="black", lw=0.4)
    strip.set_ylim(-5.1, 1.1)
    strip.set_axis_off()
    return shapes


def _outlines(bars: Any, baseline: float) -> list[Any]:
    """Rectangles from rows of (start, width, strength, is thick). Thin magnets have a scale of their own."""
    start, width, strength, is_thick = bars.T
    top = np.empty(len(bars))
    for group in (is_thick == 0, is_thick == 1):
        top[group] = baseline + strength[group] / np.abs(strength[group]).max(initial=1e-300)
    bottom = np.full(len(bars), baseline)
    corners = [(start, bottom), (start, top), (start + width, top), (start + width, bottom)]
    return list(np.transpose(corners, (2, 0, 1)))
