"""The aperture over a patch of working points."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..retuning.tune_scan import TuneScan
from .ring import draw_tune_diagram
from .style import RED, panels


def plot_tune_scan(scan: TuneScan[Any], ax: Any = None) -> Figure:
    """The score at each working point, with the resonances up to the fourth order.

    Parameters
    ----------
    scan : TuneScan
        From `rings.scan_tunes`.
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> scan = rings.scan_tunes(read_lattice("lattices/host.opa"), span=0.04, points=3, workers=1)
    >>> figure = plot_tune_scan(scan)
    """
    figure, (ax,) = panels(1, 1, (6.8, 6.2), ax)
    scores = np.ma.masked_invalid(1e3 * scan.scores.T)
    mesh = ax.pcolormesh(scan.tunes_x, scan.tunes_y, scores, cmap="YlGn", shading="nearest", zorder=-1)
    figure.colorbar(mesh, ax=ax, label="mean aperture with gradient errors [mm]", shrink=0.8)
    draw_tune_diagram(ax)
    ax.plot(*scan.present, "o", color="white", mec="black", ms=9, label="before")
    best = "best ({:.4f}, {:.4f})".format(*scan.best)
    ax.plot(*scan.best, "*", color=RED, mec="black", ms=16, label=best)
    ax.set(aspect="equal", facecolor="0.85")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure
