"""A design's period, sextupoles and peak fields as its values stand, with no search."""

from dataclasses import replace

from ..achromats.strengths import arc_sextupoles, cell_sextupoles, with_arc_sextupoles, with_cell_sextupoles
from ..design.limits import highest, lattice_peaks, magnets_peaks, peak_fields, usage
from ..lattice.model import Lattice
from ..lattice.separate_magnets import magnets_line
from ..lattice.slicing import cell_line
from ..plans.plans import Achromat
from ..support.arrays import Real
from .design import Design, arc_of, equal_cells


def period_of(design: Design) -> Lattice:
    """The ring as copies of one period, without its cavity."""
    if isinstance(design.ring, Achromat):
        return arc_of(design).period()
    if design.magnets:
        line = magnets_line(design.magnets, design.name)
    else:
        line = cell_line(design.cell, design.slices, design.method, design.name)
    return Lattice(line, design.cell.energy, equal_cells(design))


def sextupoles_of(design: Design) -> Real:
    """The harmonics m, or each magnet's K2: first those of the unit cell, then an achromat's end cell's."""
    if isinstance(design.ring, Achromat):
        return arc_sextupoles(arc_of(design))
    return cell_sextupoles(design.cell, design.magnets)


def with_sextupoles(design: Design, values: Real) -> Design:
    """The design with new values in place of those that `sextupoles_of` lists."""
    if isinstance(design.ring, Achromat):
        arc = with_arc_sextupoles(arc_of(design), values)
        return replace(design, cell=arc.cell, magnets=arc.magnets, ring=arc.plan)
    cell, magnets = with_cell_sextupoles(design.cell, design.magnets, values)
    return replace(design, cell=cell, magnets=magnets)


def usage_of(design: Design, period: Lattice) -> dict[str, float]:
    """Peak over limit, in the design's period and in the smooth fields that its slices stand for."""
    peaks = [lattice_peaks(period, design.limits)]
    if not design.magnets:
        peaks.append(peak_fields(design.cell, design.limits))
    elif design.magnets.is_smooth:
        peaks.append(magnets_peaks(design.magnets, period.energy, design.limits))
    return usage(highest(peaks), design.limits)
