"""Rings side by side: their optics, and their undulator's light."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..lattice.periodicity import running_integral
from ..physics.undulator import USUAL_UNIT
from ..rings.comparison.results import ComparedRing, Comparison
from ..rings.comparison.text import BRIGHTNESS_UNIT, current_text
from ..support.errors import InputError
from .optics import draw_optics, shown_part
from .style import DASHES, GREY, SERIES, panels

_LEAST_ARC = math.radians(5)


def _first_arc(ring: ComparedRing) -> float:
    """The length [m] up to the centre of the first straight behind an arc, and at most one period."""
    period, _ = shown_part(ring.lattice)
    centres = np.array([source.s for source in ring.sources])
    angles = running_integral(ring.lattice.line.elements, 0)(centres)
    return float(centres[np.abs(angles) > _LEAST_ARC].min(initial=period))


def plot_comparison(found: Comparison, ax: Any = None) -> Figure:
    """The first arc of each ring with its magnets, on common scales of s, β and the dispersion.

    Parameters
    ----------
    found : Comparison
        From `rings.compare_rings`.
    ax : matplotlib Axes, optional
        Where to draw: one for each ring, or one to divide.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_comparison(rings.compare_rings([read_lattice("lattices/host.opa")] * 2))
    """
    count = len(found.rings)
    figure, axes = panels(count, 1, (10, 2.7 * count), ax)
    arcs = [_first_arc(ring) for ring in found.rings]
    lengths = np.minimum(arcs, 2 * np.median(arcs)).tolist()  # or a racetrack would squeeze the others
    twins: list[Any] = []
    for axis, ring, length in zip(axes, found.rings, lengths, strict=True):
        right, handles = draw_optics(axis, ring.lattice, (0.0, length), ring.label)
        if not twins:
            right.legend(handles=handles, loc="upper center", ncols=6, fontsize=8)
        twins.append(right)
        axis.set_xlim(0, max(lengths))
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

    Returns
    -------
    matplotlib.figure.Figure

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
    legend = coherent.legend(
        coherent.lines, [ring.label for ring in found.rings if ring.spectrum], fontsize=9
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
    bright.set_title(current_text(found), fontsize=10)
    coherent.set(ylabel="coherent fraction [%]")
    return figure
