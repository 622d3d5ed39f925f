"""The plainest achromat of a given cell: only the bending of its end cells is scaled."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...design.limits import Limits, PeakFields, excesses, lattice_peaks, peak_fields
from ...design.shaping import Shaping
from ...fourier import sextupoles
from ...fourier.cell import Cell
from ...fourier.targets import Targets
from ...lattice import rf
from ...lattice.element import Element, single_order
from ...lattice.matrix_optics import lattice_optics
from ...lattice.model import Lattice, Line
from ...lattice.slicing import Method, cell_line, describe
from ...lattice.steps import transfer_matrix
from ...optimisation import least_squares
from ...support.arrays import Real
from ...support.errors import MatchError
from ..plans import Achromat, Layout
from .arc import Scaling, period_line, scaled_end_line
from .arc_search import strongest_quadrupole
from .matching_section import Section, match_section


class Scaled(NamedTuple):
    cell: Cell
    """With the angle and the sextupoles that the ring needs."""
    period: Lattice
    notes: tuple[str, ...]
    scaling: Scaling


class _CellStart(NamedTuple):
    """The periodic optics at the start of a unit cell [m]. By symmetry, α and D′ are zero there."""

    beta_x: float
    beta_y: float
    dispersion: float


@dataclass(frozen=True)
class _Arc:
    """All that the ring is made from. `cell` gives the length and the field shapes."""

    plan: Achromat
    cell: Cell
    targets: Targets
    limits: Limits
    slices: int
    method: Method
    name: str

    @property
    def straight(self) -> float:
        return self.plan.straight_length(self.cell.length)

    def unit_cell(self, angle: float) -> Cell:
        """The cell at this angle [rad] and its target tunes. The sextupoles are set later, for the ring."""
        return replace(self.targets, chromaticity=None).met_by(replace(self.cell, angle=angle, model="full"))

    def lines(self, cell: Cell, scales: Real) -> tuple[Line, Line]:
        """The unit cell, and the end cell as met on the way out of the arc."""
        unit = Line(f"{self.name}_cell", cell_line(cell, self.slices, self.method, self.name).items)
        return unit, scaled_end_line(unit, cell, (float(scales[0]), float(scales[1])), self.name)

    def close_dispersion(self) -> tuple[Cell, Real]:
        """The unit cell and the end cell's scales that close the dispersion and the ring."""
        plan = self.plan

        def cell_and_scales(x: Real) -> tuple[Cell, Real]:
            """The variables scale the unit cell's angle, then the end cell's two groups of slices."""
            return self.unit_cell(x[0] * self.cell.angle), x[1:]

        def misses(x: Real) -> dict[str, float]:
            unit, end = self.lines(*cell_and_scales(x))
            entering = [self.cell_start(unit).dispersion, 0, 0, 0, 1]  # (x, px, y, py, δ)
            dispersion, slope, *_ = transfer_matrix(end.elements) @ entering
            unit_angle = math.fsum(e.angle for e in unit.elements)
            end_angle = math.fsum(e.angle for e in end.elements)
            arc_angle = (plan.cells_per_arc - 2) * unit_angle + 2 * end_angle
            return {
                "D in the straight [m]": dispersion,
                "D' in the straight": slope,
                "the ring's angle [rad]": plan.arcs * arc_angle - math.tau,
            }

        x = least_squares.descend(misses, np.ones(3))
        least_squares.require(misses(x), 1e-11, "The achromat's end cell", "")
        return cell_and_scales(x)

    def cell_start(self, unit: Line) -> _CellStart:
        curves = lattice_optics(Lattice(unit, self.cell.energy)).curves
        return _CellStart(curves.beta_x[0], curves.beta_y[0], curves.dispersion[0])

    def outer_section(self, unit: Line, end: Line) -> Line:
        """The matched quadrupoles and half a straight, from the end cell outwards."""
        plan = self.plan
        start = self.cell_start(unit)
        matrix = transfer_matrix(end.elements)
        matrix_x, matrix_y = matrix[:2, :2], matrix[2:4, 2:4]
        advance = None
        if plan.tunes:
            # The section supplies the phase advance of half a period that the cells do not.
            optics = lattice_optics(Lattice(unit, self.cell.energy))
            in_unit_cells = (plan.cells_per_arc - 2) / 2 * np.array([optics.tune_x, optics.tune_y])
            in_end_cell = [_phase_advance(matrix_x, start.beta_x), _phase_advance(matrix_y, start.beta_y)]
            x, y = np.array(plan.tunes) / (2 * plan.arcs) - in_unit_cells - in_end_cell
            advance = (x, y)
        section = Section(
            arriving=(
                least_squares.carried(matrix_x, start.beta_x, 0.0),
                least_squares.carried(matrix_y, start.beta_y, 0.0),
            ),
            length=plan.matching_length,
            half_straight=self.straight / 2,
            count=plan.quadrupoles,
            magnet_length=plan.quadrupole_length,
            strongest=strongest_quadrupole(plan, self.limits, self.cell.energy),
            beta=plan.beta,
            advance=advance,
            sections=2 * plan.arcs,
        )
        row = []
        for n, (gap, strength) in enumerate(match_section(section), 1):
            kn = single_order(1, strength)
            row.append(Element(f"{self.name}_d{n}", "drift", gap))
            row.append(Element(f"{self.name}_q{n}", "quadrupole", plan.quadrupole_length, kn=kn))
        return Line(f"{self.name}_mout", (*row, Element(f"{self.name}_str", "drift", self.straight / 2)))

    def period(self, cell: Cell, scales: Real, outer: Line) -> Line:
        return period_line(self.plan, self.name, *self.lines(cell, scales), outer)

    def correct_chromaticity(self, cell: Cell, scales: Real, outer: Line) -> Cell:
        """The cell with the smallest sextupoles that give the whole ring its chromaticity."""
        plan = self.plan
        response = []
        for m in np.eye(self.targets.sextupole_order + 1):  # one harmonic at a time
            period = self.period(replace(cell, m=tuple(m)), scales, outer)
            ring = lattice_optics(Lattice(period, cell.energy, plan.arcs))
            response.append(ring.from_sextupoles)
        wanted = np.subtract(plan.chromaticity, ring.natural["exact"])  # the same for every m
        return replace(cell, m=sextupoles.smallest(np.transpose(response), wanted))


def _phase_advance(matrix: Real, beta: float) -> float:
    """Through a 2 × 2 matrix, from a point with this β [m] and α = 0 [turns]."""
    return math.atan2(matrix[0, 1], matrix[0, 0] * beta) / math.tau % 1


def with_scaled_ends(
    plan: Achromat, cell: Cell, shaping: Shaping, slices: int, method: Method, name: str
) -> Scaled:
    # Reset the angle, k and m, which the ring sets: a cell taken from a built ring then hits the cache.
    targets = replace(shaping.targets, chromaticity=None)
    template = replace(cell, angle=plan.mean_cell_angle, m=(0.0,))
    if targets.tunes:
        template = replace(template, k=(0.0, 0.0, *cell.k[2:]))
    return _build(_Arc(plan, template, targets, shaping.limits, slices, method, name))


@lru_cache(maxsize=2)
def _build(arc: _Arc) -> Scaled:
    plan = arc.plan
    cell, scales = arc.close_dispersion()
    outer = arc.outer_section(*arc.lines(cell, scales))
    cell = arc.correct_chromaticity(cell, scales, outer)
    period = Lattice(arc.period(cell, scales, outer), cell.energy, plan.arcs)
    optics = lattice_optics(period)
    if min(map(rf.resonance_distance, (optics.tune_x, optics.tune_y))) < rf.RESONANCE_MARGIN:
        raise MatchError(f"The free tunes, {optics.tune_x:.4f} and {optics.tune_y:.4f}, lie on a resonance.")
    _check_limits(peak_fields(cell, arc.limits), arc.limits, "unit cell")
    _check_limits(lattice_peaks(period, arc.limits), arc.limits, "ring")
    shape = (
        f"achromat of {plan.arcs} arcs with {plan.cells_per_arc} cells each, "
        f"end cells scaled by {scales.tolist()}"
    )
    gaps, quadrupoles = outer.elements[:-1:2], outer.elements[1::2]
    section = Layout(gaps=tuple(e.length for e in gaps), gradients=tuple(e.normal(1) for e in quadrupoles))
    scaling = Scaling((float(scales[0]), float(scales[1])), section)
    return Scaled(cell, period, (*describe(cell, arc.slices, arc.method), shape), scaling)


def _check_limits(peaks: PeakFields, limits: Limits, where: str) -> None:
    over = excesses(peaks, limits)
    if over:
        raise MatchError(f"In the achromat's {where}, {'; '.join(over)}.")
