"""A host ring: its unit cells, and what an upgrade makes of it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..lattice.element import Element
from ..lattice.periodicity import boundaries
from ..physics.constants import rigidity
from ..rings.design import one_cell
from ..rings.hosts.inspection import Inspection
from ..rings.hosts.unit_cells import UnitCell
from ..rings.hosts.upgrade import Upgraded
from .optics import draw_period, shown_part
from .style import BLUE, GREEN, ORANGE, PURPLE, panels


def _mark(axis: Any, cell: UnitCell, label: str, colour: str, level: float, length: float) -> None:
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
    """One period of a ring, with a bar over each of its unit cells.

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
    length = _period_with_cells(found.unit_cells, period)
    draw_period(axis, found.lattice, length, title if length == period else found.lattice.name)
    for number, (cell, colour) in enumerate(
        zip(found.unit_cells, ("black", PURPLE, ORANGE, GREEN), strict=False), 1
    ):
        _mark(axis, cell, f"unit cell {number}", colour, 0.9 - 0.08 * number, length)
    return figure


def plot_upgrade(done: Upgraded, ax: Any = None) -> Figure:
    """One period of a ring with its magnets, before and after an upgrade.

    Parameters
    ----------
    done : Upgraded
        From `rings.upgrade`.
    ax : two matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_upgrade(rings.upgrade(read_lattice("lattices/host.opa"), harmonics=4))
    """
    figure, axes = panels(2, 1, (10, 7), ax)
    length = _period_with_cells([done.replaced], shown_part(done.host)[0])
    sides = (("before", done.host, done.before), ("after", done.lattice, done.after))
    for axis, (label, lattice, optics) in zip(axes, sides, strict=True):
        draw_period(axis, lattice, length, f"{label}: {(optics.emittance or 0) * 1e12:.4g} pm")
        _mark(axis, done.replaced, "", "black", 0.8, length)
    return figure


def _on_axis(e: Element, energy: float) -> tuple[float, float, float]:
    """B [T], the gradient [T/m] and μ [1/m³] of a thick element."""
    return rigidity(energy) * e.angle / e.length, rigidity(energy) * e.normal(1), e.normal(2) / 2


def old_and_new_fields(done: Upgraded) -> Figure:
    """The fields along the host's cell and along the new one."""
    figure, axes = panels(3, 1, (7, 6), sharex=True)
    energy = done.host.energy
    cell = done.design.cell
    thick = [e for e in done.replaced._copies[0].line.elements if e.length > 0]
    s = np.linspace(0, cell.length, 400)
    magnets = one_cell(done.design).line.elements if done.design.magnets else ()
    new = np.array(cell.fields(s)) * np.array([[rigidity(energy)], [rigidity(energy)], [1.0]])
    old = np.transpose([_on_axis(e, energy) for e in thick])
    labels = ("$B$ [T]", "gradient [T/m]", r"$\mu$ [m$^{-3}$]")
    for order, (axis, label, before, after) in enumerate(zip(axes, labels, old, new, strict=True)):
        axis.stairs(
            before, boundaries(thick), fill=True, color=ORANGE, alpha=0.5, label="host's thick magnets"
        )
        if magnets:
            fields = [_on_axis(e, energy)[order] for e in magnets]
            axis.stairs(fields, boundaries(magnets), color=BLUE, lw=1.5, label="new magnets")
        else:
            axis.plot(s, after, color=BLUE, label="Mathieu cell")
        axis.set(ylabel=label)
    axes[0].legend(fontsize=8)
    axes[-1].set(xlabel="$s$ [m]", xlim=(0, cell.length))
    return figure
