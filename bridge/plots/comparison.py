"""Rings side by side: their optics, and their undulator's light."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..comparison.results import BRIGHTNESS_UNIT, ComparedRing, Comparison
from ..lattice.model import Lattice
from ..lattice.rows import boundaries, running_integral
from ..physics.undulator import USUAL_UNIT
from ..studies.light import current_text
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from .optics import draw_optics, shown_part
from .style import DASHES, GREY, SERIES, panels

_LEAST_ARC = math.radians(5)


def _arcs(lattice: Lattice, ring: ComparedRing) -> list[Pair]:
    """From the start to the centre of each straight behind bends [m]. The first is at most one period."""
    centres = np.array([source.s for source in ring.sources])
    angles = np.abs(running_integral(lattice.line.elements, 0)(centres))
    ends = centres[np.diff(angles, prepend=0) > _LEAST_ARC].tolist()
    first = min([shown_part(ring.lattice)[0], *ends])
    return [(0.0, first), *pairwise(ends)]


def _first_arcs_that_differ(rings: Sequence[ComparedRing], lattices: Sequence[Lattice]) -> Sequence[Pair]:
    """One for each ring. An upgrade may leave some arcs as they were."""

    def strengths(lattice: Lattice, arc: Pair) -> Real:
        """∫h² ds and ∫K1² ds."""
        row = lattice.line.elements
        inside = [e for e, s in zip(row, boundaries(row), strict=False) if e.length and arc[0] <= s < arc[1]]
        return np.array(
            [sum(e.angle**2 / e.length for e in inside), sum(e.normal(1) ** 2 * e.length for e in inside)]
        )

    in_order = list(zip(*map(_arcs, lattices, rings), strict=False))
    for arcs in in_order:
        first, *others = map(strengths, lattices, arcs)
        if not all(np.allclose(each, first, rtol=1e-4, atol=0) for each in others):
            return arcs
    return in_order[0]


def plot_comparison(found: Comparison, ax: Any = None) -> Figure:
    """The first arc in which the rings differ, with its magnets, on common scales of s, β and the dispersion.

    Parameters
    ----------
    found : Comparison
        From `rings.compare_rings`.
    ax : matplotlib Axes, optional
        Where to draw: one for each ring, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_comparison(rings.compare_rings([read_lattice("lattices/host.opa")] * 2))
    """
    count = len(found.rings)
    figure, axes = panels(count, 1, (10, 2.7 * count), ax)
    lattices = [ring.lattice.whole() for ring in found.rings]
    starts, ends = np.transpose(_first_arcs_that_differ(found.rings, lattices))
    # A racetrack's arc would squeeze the others.
    ends = np.minimum(ends, starts + 2 * np.median(ends - starts))
    twins: list[Any] = []
    for axis, ring, lattice, start, end in zip(axes, found.rings, lattices, starts, ends, strict=True):
        twins.append(draw_optics(axis, lattice, (start, end), ring.label, legend=not twins))
        axis.set_xlim(starts.min(), ends.max())
    for group in (axes, twins):
        low, high = np.transpose([axis.get_ylim() for axis in group])
        for axis in group:
            axis.set_ylim(low.min(), high.max())
    return figure


def plot_brightness(found: Comparison, ax: Any = None) -> Figure:
    """The undulator's brightness and coherent fraction in each ring, on the best harmonic at each energy.

    Parameters
    ----------
    found : Comparison
        From `rings.compare_rings`. A ring that has no straight for the undulator is left out.
    ax : matplotlib Axes, optional
        Where to draw: two axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_brightness(rings.compare_rings([read_lattice("lattices/host.opa")] * 2))
    """
    if not any(ring.spectrum for ring in found.rings):
        raise InputError(f"No ring has a straight for an undulator of {found.undulator.length:g} m.")
    figure, (bright, coherent) = panels(1, 2, (9, 4), ax)
    for number, ring in enumerate(found.rings):
        if light := ring.spectrum:
            reached = np.where(light.harmonic > 0, 1.0, np.nan)
            style = {"color": SERIES[number], "ls": DASHES[number % len(DASHES)]}
            bright.loglog(light.photon_energy / 1e3, reached * light.brightness / USUAL_UNIT, **style)
            coherent.loglog(light.photon_energy / 1e3, reached * 100 * light.coherent_fraction, **style)
    labels = [ring.label for ring in found.rings if ring.spectrum]
    legend = coherent.legend(
        coherent.lines,
        labels,
        fontsize=8,
        ncols=2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    for axis in (bright, coherent):
        limits = axis.get_xlim()
        axis.axvline(found.photon_energy / 1e3, color=GREY, lw=0.8)
        axis.set(xlabel="photon energy [keV]", xlim=limits)
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.xaxis.set_minor_formatter(NullFormatter())
    bright.set(ylabel=f"brightness [{BRIGHTNESS_UNIT}]")
    bright.set_title(current_text(found.current), fontsize=10)
    coherent.set(ylabel="coherent fraction [%]")
    return figure
