"""A host ring and its unit cells."""

from typing import Any

from matplotlib.figure import Figure

from ..upgrades.inspection import Inspection
from ..upgrades.unit_cells import UnitCell
from .optics import draw_period, shown_part
from .style import GREEN, ORANGE, PURPLE, panels


def mark_copies(axis: Any, cell: UnitCell, label: str, colour: str, level: float, length: float) -> None:
    """A bar for each copy that begins within `length` [m], at this part of the axis's height."""
    starts = [start for start in cell.starts if start < length - 1e-6]
    place = axis.get_xaxis_transform()
    for start in starts:
        axis.plot(
            [start, start + cell.length], [level, level], "|-", color=colour, ms=12, lw=2, transform=place
        )
    if starts:
        axis.text(starts[0], level + 0.02, f" {label}", color=colour, fontsize=8, transform=place)


def period_with_cells(cells: list[UnitCell], period: float) -> float:
    """How far to draw [m]: one period, or more if the first has no copy of the main cell."""
    return period * (cells[0].starts[0] // period + 1) if cells else period


def plot_unit_cells(found: Inspection, ax: Any = None) -> Figure:
    """One period of a ring, with a bar over each of its unit cells and stretches.

    Parameters
    ----------
    found : Inspection
        From `rings.inspect_ring`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_unit_cells(rings.inspect_ring(read_lattice("lattices/host.opa")))
    """
    figure, (axis,) = panels(1, 1, (10, 4.8), ax)
    period, title = shown_part(found.lattice)
    parts = [*found.unit_cells, *found.stretches]
    length = period_with_cells(parts, period)
    draw_period(axis, found.lattice, length, title if length == period else found.lattice.name)
    for number, (part, colour) in enumerate(zip(parts, ("black", PURPLE, ORANGE, GREEN), strict=False), 1):
        label = f"{'unit cell' if part.optics else 'stretch'} {number}"
        mark_copies(axis, part, label, colour, 0.9 - 0.08 * number, length)
    return figure
