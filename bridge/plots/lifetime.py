"""A ring's beam against its current."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..reports.labels import BEAM_FIGURES, label_of
from ..studies.lifetime_results import Lifetime
from .style import BLUE, panels


def plot_lifetime(lifetime: Lifetime, ax: Any = None) -> Figure:
    """Emittances, energy spread, bunch length and lifetime against the current, and the acceptance.

    Parameters
    ----------
    lifetime : Lifetime
        From `validation.beam_lifetime`.
    ax : matplotlib Axes, optional
        Where to draw: six axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.validation import beam_lifetime
    >>> figure = plot_lifetime(beam_lifetime(read_lattice("lattices/host.opa"), 0.2, acceptance=0.02))
    """
    figure, (*axes, band) = panels(2, 3, (12, 6.5), ax)
    curves = {key: np.array(values, dtype=float) for key, values in lifetime.against_current.items()}
    for axis, key in zip(axes, BEAM_FIGURES, strict=True):
        factor = label_of(key).scale
        axis.plot(1e3 * curves["current"], factor * curves[key], "o-", color=BLUE)
        axis.set(xlabel="current [mA]", ylabel=label_of(key).heading, xlim=(0, None))
        if key == "touschek_lifetime":
            axis.set_yscale("log")
        else:
            axis.set_ylim(0, 1.1 * factor * curves[key].max())
    local = lifetime.acceptance
    s = np.linspace(0, local.period, 400)
    low, high = (100 * np.interp(s, local.s, side, period=local.period) for side in (local.low, local.high))
    band.fill_between(s, low, high, facecolor=(BLUE, 0.25), edgecolor=BLUE)
    band.set(xlabel="$s$ [m]", ylabel="momentum acceptance [%]")
    return figure
