"""A host ring with its unit cells, and what an upgrade makes of it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..optics.linear import LatticeOptics
from ..rings.design import one_cell
from ..upgrades.inspection import Inspection
from ..upgrades.unit_cells import UnitCell
from ..upgrades.upgraded import Upgraded
from .cell import FIELD_LABELS, field_steps
from .optics import draw_optics, shown_part
from .style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, panels


def _mark_copies(axis: Any, cell: UnitCell, label: str, colour: str, level: float, length: float) -> None:
    """A bar for each copy that begins within `length` [m], at this part of the axis's height."""
    starts = [start for start in cell.starts if start < length - 1e-6]
    place = axis.get_xaxis_transform()
    for start in starts:
        axis.plot(
            [start, start + cell.length], [level, level], "|-", color=colour, ms=12, lw=2, transform=place
        )
    if starts:
        axis.text(starts[0], level + 0.02, f" {label}", color=colour, fontsize=8, transform=place)


def _period_with_cells(cells: list[UnitCell], period: float) -> float:
    """How far to draw [m]: one period, or more if the first has no copy of the main cell."""
    return period * (cells[0].starts[0] // period + 1) if cells else period


def plot_unit_cells(found: Inspection, ax: Any = None) -> Figure:
    """One period of a ring, with a bar over each of its unit cells and stretches.

    Parameters
    ----------
    found : Inspection
        From `rings.inspect_ring`.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_unit_cells(rings.inspect_ring(read_lattice("lattices/host.opa")))
    """
    figure, (axis,) = panels(1, 1, (10, 4.8), ax)
    period, title = shown_part(found.lattice)
    parts = [*found.unit_cells, *found.stretches]
    length = _period_with_cells(parts, period)
    draw_optics(axis, found.lattice, (0.0, length), title if length == period else found.lattice.name)
    for number, (part, colour) in enumerate(zip(parts, ("black", PURPLE, ORANGE, GREEN), strict=False), 1):
        label = f"{'unit cell' if part.optics else 'stretch'} {number}"
        _mark_copies(axis, part, label, colour, 0.9 - 0.08 * number, length)
    return figure


def _draw_cell(axis: Any, done: Upgraded, side: str) -> None:
    """Draw the first copy of the cell that does not run across the ring's start."""
    ring = done.host if side == "before" else done.lattice
    cell = done.replaced
    start = next((s for s in cell.starts if s + cell.length <= ring.line.length + 1e-6), cell.starts[0])
    draw_optics(axis, ring, (start, min(start + cell.length, ring.line.length)), "one cell", legend=False)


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
    length = _period_with_cells([done.replaced], shown_part(done.host)[0])
    sides = (("before", done.host, done.before), ("after", done.lattice, done.after))
    for axis, (side, lattice, optics) in zip(axes, sides, strict=True):
        draw_optics(axis, lattice, (0.0, length), _title(side, optics))
        _mark_copies(axis, done.replaced, "", "black", 0.8, length)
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
