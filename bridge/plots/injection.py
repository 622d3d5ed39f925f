"""An injected beam over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..studies.injection import Injection
from .style import BLUE, ORANGE, RED, panels


def plot_injection(injection: Injection, ax: Any = None) -> Figure:
    """The horizontal phase space at four times, each particle's fate against time, and where the losses are.

    Parameters
    ----------
    injection : Injection
        From `validation.inject`.
    ax : matplotlib Axes, optional
        Where to draw: six axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, validation
    >>> figure = plot_injection(validation.inject(read_lattice("lattices/host.opa"), 0.1, 1e-9))
    """
    figure, (*planes, shares, losses) = panels(2, 3, (12, 6.5), ax)
    for axis in planes[1:]:
        axis.sharex(planes[0])
        axis.sharey(planes[0])
    fates, last_turns = np.array(injection.fates), np.array(injection.last_turns)
    seen = list(injection.phase_space)
    turns = np.unique([0, *last_turns, injection.turns])
    for fate, colour in (("captured", BLUE), ("trapped", ORANGE), ("lost", RED)):
        for axis, index in zip(planes, np.linspace(0, len(seen) - 1, 4).round().astype(int), strict=True):
            x, px = 1e3 * np.array(injection.phase_space[seen[index]], dtype=float)[:2, fates == fate]
            axis.plot(x, px, ".", color=colour)
            axis.set(xlabel="$x$ [mm]", ylabel="$p_x$ [mrad]", title=f"turn {seen[index]}")
        is_known = last_turns <= turns[:, None]
        share = ((fates == fate) | ~is_known if fate == "trapped" else (fates == fate) & is_known).mean(
            axis=1
        )
        shares.step(
            turns, 100 * share, where="post", color=colour, label=fate.replace("trapped", "outside the core")
        )
    shares.set(xlabel="turn", ylabel="share [%]")
    shares.locator_params("x", nbins=5)
    shares.legend()
    losses.hist([s for s in injection.lost_s if s is not None], bins=60, color=RED)
    losses.set(xlabel="$s$ [m]", ylabel="lost particles")
    return figure
