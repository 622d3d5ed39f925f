"""A ring of equal cells with one cavity."""

from dataclasses import replace
from typing import TypeVar

from ..lattice import rf
from ..lattice.line import Line, check_size
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..physics.beam_parameters import Optics
from .cavity import longest_gap, ring_with_cavity
from .monitors import in_cell, with_monitors
from .plans import Ring

AnyOptics = TypeVar("AnyOptics", bound=Optics)


def repeated(optics: AnyOptics, count: int) -> AnyOptics:
    """The optics of `count` copies in a row."""
    summed = ("length", "tune_x", "tune_y", "i1", "i2", "i3", "i4", "i4_y", "i5")
    return replace(
        optics,
        natural={key: (count * x, count * y) for key, (x, y) in optics.natural.items()},
        from_sextupoles=(count * optics.from_sextupoles[0], count * optics.from_sextupoles[1]),
        **{key: count * getattr(optics, key) for key in summed},
    )


def regular_ring(cell: Lattice, plan: Ring) -> Lattice:
    """Copies of a sliced cell, and the cavity."""
    cells = plan.cells
    check_size(cells * cell.line.size + 1, f"A ring with cells = {cells}")
    optics = repeated(lattice_optics(cell), cells)
    remedy = f"It is {cells} times the cell's tune: move that by about {0.1 / cells:.2g}, or change cells."
    rf.check_off_resonance((optics.tune_x, optics.tune_y), remedy)
    cavity = rf.stable_cavity(f"{cell.name}_rf", optics, plan.voltage, plan.harmonic)
    period = Line(f"{cell.name}_cell", cell.line.items)
    if plan.orbit_correction:
        (period,) = with_monitors(cell.name, [(period, in_cell)], plan)
    cavity = replace(cavity, length=plan.cavity_length)
    line = ring_with_cavity(cell.name, period, cells, cavity, longest_gap(period))
    return Lattice(line, cell.energy, notes=(*cell.notes, f"ring of {cells} equal cells"))
