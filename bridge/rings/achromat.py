"""A multi-bend achromat: arcs of Mathieu cells, with end cells, matching quadrupoles and straights."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..design.magnets import Limits, PeakFields, excesses, lattice_peaks, peak_fields
from ..design.shaping import Shaping
from ..fourier import sextupoles
from ..fourier.cell import Cell
from ..fourier.targets import Targets
from ..lattice import rf
from ..lattice.element import Element, single_order
from ..lattice.matrix_optics import lattice_optics
from ..lattice.model import Lattice, Line, check_size
from ..lattice.slicing import Method, cell_line, describe
from ..lattice.steps import transfer_matrix
from ..physics.constants import rigidity
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError
from . import matching
from .plans import Achromat
from .straight import Section, match_section


class Built(NamedTuple):
    cell: Cell
    lattice: Lattice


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
        return replace(self.targets, chromaticity=None).met_by(replace(self.cell, angle=angle, model="full"))

    def lines(self, cell: Cell, scales: Real) -> tuple[Line, Line]:
        """The unit cell, and the end cell as met on the way out of the arc.

        The end cell has two scaled groups of slices: the reverse bend (without one, the middle third),
        and all beyond it. Gradients and sextupoles stay, so the resonances still cancel over the arc.
        """
        unit = Line(f"{self.name}_cell", cell_line(cell, self.slices, self.method, self.name).items)
        row = list(unit.elements)
        middle = [i for i, e in enumerate(row) if e.angle < 0 and self.cell.b[0] < 0]
        middle = middle or list(range(len(row) // 3, 2 * len(row) // 3))
        for i, e in enumerate(row):
            if e.angle and i >= middle[0]:
                scale = float(scales[0] if i <= middle[-1] else scales[1])
                row[i] = replace(
                    e, name=f"{self.name}_e{i // 2 + 1:0{len(str(self.slices))}}", angle=scale * e.angle
                )
        return unit, Line(f"{self.name}_out", tuple(row))

    def closed(self) -> tuple[Cell, Real]:
        """The unit cell and the end cell's scales that close the dispersion and the ring."""
        plan = self.plan

        def misses(x: Real) -> dict[str, float]:
            unit, end = self.lines(self.unit_cell(x[0] * self.cell.angle), x[1:])
            leaving = transfer_matrix(end.elements) @ [*self.periodic(unit)[2], 0, 0, 1]
            bent = [math.fsum(e.angle for e in line.elements) for line in (unit, end)]
            return {
                "D in the straight [m]": leaving[0],
                "D' in the straight": leaving[1],
                "the ring's angle [rad]": plan.arcs * ((plan.cells_per_arc - 2) * bent[0] + 2 * bent[1])
                - math.tau,
            }

        x = matching.descend(misses, np.ones(3))
        matching.require(misses(x), 1e-11, "The achromat's end cell", "Change b1 or the cell's tunes.")
        return self.unit_cell(x[0] * self.cell.angle), x[1:]

    def periodic(self, unit: Line) -> tuple[float, float, Pair]:
        curves = lattice_optics(Lattice(unit, self.cell.energy)).curves
        return curves.beta_x[0], curves.beta_y[0], (curves.dispersion[0], 0.0)

    def outer_section(self, unit: Line, end: Line) -> Line:
        plan, matrix, advance = self.plan, transfer_matrix(end.elements), None
        betas = self.periodic(unit)[:2]
        blocks = (matrix[:2, :2], matrix[2:4, 2:4])
        if plan.tunes:
            optics = lattice_optics(Lattice(unit, self.cell.energy))
            inner = (plan.cells_per_arc - 2) / 2 * np.array([optics.tune_x, optics.tune_y])
            ends = [
                math.atan2(m[0, 1], m[0, 0] * beta) / math.tau % 1
                for m, beta in zip(blocks, betas, strict=True)
            ]
            x, y = np.array(plan.tunes) / (2 * plan.arcs) - inner - ends
            advance = (x, y)
        gradient = rigidity(self.cell.energy) * self.limits.pole_radius
        by_field = (self.limits.pole_tip or math.inf, (self.limits.weighted_pole_tip or math.inf) / 2)
        section = Section(
            arriving=(matching.carried(blocks[0], betas[0], 0.0), matching.carried(blocks[1], betas[1], 0.0)),
            length=plan.matching_length,
            half_straight=self.straight / 2,
            count=plan.quadrupoles,
            magnet_length=plan.quadrupole_length,
            strongest=min(plan.strongest_quadrupole, min(by_field) / gradient),
            beta=plan.beta,
            advance=advance,
            sections=2 * plan.arcs,
        )
        row = []
        for n, (gap, strength) in enumerate(match_section(section), 1):
            row.append(Element(f"{self.name}_d{n}", "drift", gap))
            row.append(
                Element(
                    f"{self.name}_q{n}", "quadrupole", plan.quadrupole_length, kn=single_order(1, strength)
                )
            )
        return Line(f"{self.name}_mout", (*row, Element(f"{self.name}_str", "drift", self.straight / 2)))

    def period(self, cell: Cell, scales: Real, outer: Line) -> Line:
        """From the centre of one straight to that of the next."""
        unit, end = self.lines(cell, scales)
        inward = (
            Line(f"{self.name}_{label}", line.items[::-1]) for label, line in (("min", outer), ("in", end))
        )
        centre = Element(f"{self.name}_mid", "marker")
        return Line(
            f"{self.name}_arc", (centre, *inward, *[unit] * (self.plan.cells_per_arc - 2), end, outer)
        )

    def corrected(self, cell: Cell, scales: Real, outer: Line) -> Cell:
        """The cell with the smallest sextupoles that give the whole ring its chromaticity."""
        plan = self.plan
        rings = (
            lattice_optics(
                Lattice(self.period(replace(cell, m=tuple(m)), scales, outer), cell.energy, plan.arcs)
            )
            for m in np.eye(self.targets.sextupole_order + 1)
        )
        natural, response = zip(
            *((ring.natural["exact"], ring.from_sextupoles) for ring in rings), strict=True
        )
        return replace(
            cell, m=sextupoles.smallest(np.transpose(response), np.subtract(plan.chromaticity, natural[0]))
        )


def build_achromat(
    plan: Achromat, cell: Cell, shaping: Shaping, slices: int, method: Method, name: str
) -> Built:
    """The ring, and its unit cell with the angle and the sextupoles that the ring needs."""
    # Whatever the ring sets is blanked, so that a cell taken from a built ring finds that ring in the cache.
    targets = replace(shaping.targets, chromaticity=None)
    template = replace(cell, angle=plan.mean_cell_angle, m=(0.0,))
    if targets.tunes:
        template = replace(template, k=(0.0, 0.0, *cell.k[2:]))
    return _build(_Arc(plan, template, targets, shaping.limits, slices, method, name))


@lru_cache(maxsize=2)
def _build(arc: _Arc) -> Built:
    plan, name = arc.plan, arc.name
    check_size(plan.arcs * plan.cells_per_arc * (2 * arc.slices + 1), "The achromat")
    if arc.slices < 6 or not arc.cell.b:
        raise InputError("An achromat needs b1 and at least 6 slices, to shape its end cells.")
    if plan.tunes:
        rf.check_off_resonance(plan.tunes, "Change [achromat] tunes.")
    cell, scales = arc.closed()
    outer = arc.outer_section(*arc.lines(cell, scales))
    cell = arc.corrected(cell, scales, outer)
    period = Lattice(arc.period(cell, scales, outer), cell.energy, plan.arcs)
    optics = lattice_optics(period)
    rf.check_off_resonance((optics.tune_x, optics.tune_y), "Give [achromat] tunes.")
    _check_limits(peak_fields(cell, arc.limits), arc.limits, "unit cell")
    _check_limits(lattice_peaks(period, arc.limits), arc.limits, "ring")
    cavity = rf.stable_cavity(f"{name}_rf", optics, plan.voltage, plan.harmonic)
    shape = (
        f"achromat of {plan.arcs} arcs with {plan.cells_per_arc} cells each, "
        f"end cells scaled by {scales.tolist()}"
    )
    line = Line(name, (*[period.line] * plan.arcs, cavity))
    return Built(cell, Lattice(line, cell.energy, notes=(*describe(cell, arc.slices, arc.method), shape)))


def _check_limits(peaks: PeakFields, limits: Limits, where: str) -> None:
    over = excesses(peaks, limits)
    if over:
        raise MatchError(
            f"In the achromat's {where}, {'; '.join(over)}. Lengthen the cells, or relax [limits]."
        )
