"""What an upgrade makes of a ring."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..optics.linear import LatticeOptics
from ..rings.design import one_cell
from ..upgrades.upgraded import Upgraded
from .fields import FIELD_LABELS, field_steps
from .hosts import mark_copies, period_with_cells
from .optics import draw_optics, draw_period, shown_part
from .style import BLUE, GREY, ORANGE, RED, panels


def _draw_cell(axis: Any, done: Upgraded, side: str) -> None:
    """The first copy that does not run across the ring's start."""
    ring = done.host if side == "before" else done.lattice
    cell = done.replaced
    start = next((s for s in cell.starts if s + cell.length <= ring.line.length + 1e-6), cell.starts[0])
    draw_optics(axis, ring, (start, min(start + cell.length, ring.line.length)), "one cell")


def _title(side: str, optics: LatticeOptics) -> str:
    return f"{side}: {(optics.emittance or 0) * 1e12:.4g} pm"


def plot_upgrade(done: Upgraded, ax: Any = None) -> Figure:
    """One period of a ring with its magnets, before and after an upgrade, and one cell beside it.

    Parameters
    ----------
    done : Upgraded
        From `rings.upgrade`.
    ax : two matplotlib Axes, optional
        Given those, it draws the periods alone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> done = rings.upgrade(read_lattice("lattices/host.opa"), harmonics=4, gaps=0, aperture_share=0)
    >>> figure = plot_upgrade(done)
    """
    if ax is None:
        figure, axes = panels(2, 2, (12, 7), width_ratios=(3, 2))
        _draw_cell(axes[1], done, "before")
        _draw_cell(axes[3], done, "after")
        highest_beta = max(axis.get_ylim()[1] for axis in axes[1::2])
        for axis in axes[1::2]:
            axis.set_ylim(0, highest_beta)
            axis.locator_params("x", nbins=5)
        axes = axes[::2]
    else:
        figure, axes = panels(2, 1, (10, 7), ax)
    length = period_with_cells([done.replaced], shown_part(done.host)[0])
    sides = (("before", done.host, done.before), ("after", done.lattice, done.after))
    for axis, (side, lattice, optics) in zip(axes, sides, strict=True):
        draw_period(axis, lattice, length, _title(side, optics))
        mark_copies(axis, done.replaced, "", "black", 0.8, length)
    return figure


def old_and_new_fields(done: Upgraded) -> Figure:
    """The fields along the host's cell and along the new one."""
    old = field_steps(done.replaced._copies[0])
    new = field_steps(one_cell(done.design))
    orders = 4 if old.values[3].any() or new.values[3].any() else 3
    figure, axes = panels(orders, 1, (7, 6), sharex=True)
    for order, axis in enumerate(axes):
        axis.stairs(old.values[order], old.edges, fill=True, color=ORANGE, alpha=0.5, label="host's cell")
        axis.stairs(new.values[order], new.edges, color=BLUE, lw=1.5, label="new cell")
        axis.set(ylabel=FIELD_LABELS[order])
    axes[0].legend(fontsize=8)
    axes[-1].set(xlabel="$s$ [m]", xlim=(0, done.replaced.length))
    return figure


def trade_figure(done: Upgraded) -> Figure:
    """The aperture that each ring of the search kept, against its emittance."""
    figure, (axis,) = panels(1, 1, (7, 4))
    emittances, shares = np.transpose(done.trade)
    axis.plot(1e12 * emittances, 100 * shares, "o", color=BLUE, label="tried")
    axis.plot(1e12 * (done.before.emittance or 0), 100, "s", color=ORANGE, label="host")
    if done.aperture:
        written = 1e12 * (done.after.emittance or 0), 100 * done.aperture.least_share
        axis.plot(*written, "*", color=RED, ms=14, label="written, in pyAT")
        axis.axhline(100 * done.aperture.share, color=GREY, ls="--", label="to keep")
    axis.set(xlabel="emittance [pm]", ylabel="aperture kept [%]", ylim=(0, 10 + max(100, 100 * shares.max())))
    axis.legend(fontsize=8, loc="lower right")
    return figure
