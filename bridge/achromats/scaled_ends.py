"""The first layout to try for a given cell: only the bending of its end cells is scaled."""

import math
from dataclasses import replace

import numpy as np

from ..design.limits import Limits
from ..fourier.targets import Targets, smallest_sextupoles
from ..lattice import rf
from ..lattice.model import Lattice
from ..matching.solver import meet_by_name
from ..optics.linear import lattice_optics, transported
from ..optics.steps import transfer_matrix
from ..plans.plans import Layout
from ..support.arrays import Pair, Real
from ..support.errors import MatchError
from .arc import Arc, scaled_end_line
from .matching_section import MatchingSection, fitted_sections
from .strengths import chromatic_response, with_arc_sextupoles


def _with_closed_dispersion(arc: Arc, targets: Targets) -> tuple[Arc, Pair]:
    """The arc with the cell's angle, and the end cell's two scales, that close dispersion and ring."""
    plan = arc.plan

    def trial(x: Real) -> tuple[Arc, Pair]:
        angle_scale, middle_scale, outer_scale = (1 + x).tolist()
        cell = targets.met_by(replace(arc.cell, angle=angle_scale * plan.mean_cell_angle))
        return replace(arc, cell=cell), (middle_scale, outer_scale)

    def misses(x: Real) -> dict[str, float]:
        tried, scales = trial(x)
        unit = tried.unit_line()
        end = scaled_end_line(unit, tried.cell, scales, arc.name)
        periodic = lattice_optics(Lattice(unit, arc.cell.energy)).curves.dispersion[0]
        entering = [periodic, 0, 0, 0, 1]  # (x, px, y, py, δ)
        dispersion, slope, *_ = transfer_matrix(end.elements) @ entering
        unit_angle = math.fsum(e.angle for e in unit.elements)
        end_angle = math.fsum(e.angle for e in end.elements)
        arc_angle = (plan.cells_per_arc - 2) * unit_angle + 2 * end_angle
        return {
            "D in the straight [m]": dispersion,
            "D' in the straight": slope,
            "the ring's angle [rad]": plan.arcs * arc_angle - math.tau,
        }

    return trial(meet_by_name(misses, np.ones(3), 1e-11, "The achromat's end cell", ""))


def _phase_advance(matrix: Real, beta: float) -> float:
    """The phase advance [turns] through a 2 × 2 matrix, from a point with this β [m] and α = 0."""
    return math.atan2(matrix[0, 1], matrix[0, 0] * beta) / math.tau % 1


def _matched_layout(arc: Arc, scales: Pair, limits: Limits) -> Layout:
    plan = arc.plan
    unit = arc.unit_line()
    optics = lattice_optics(Lattice(unit, arc.cell.energy))
    beta_x = optics.curves.beta_x[0]
    beta_y = optics.curves.beta_y[0]
    matrix = transfer_matrix(scaled_end_line(unit, arc.cell, scales, arc.name).elements)
    matrix_x = matrix[:2, :2]
    matrix_y = matrix[2:4, 2:4]
    arriving = transported(matrix_x, beta_x, 0.0), transported(matrix_y, beta_y, 0.0)
    section = MatchingSection(plan, arc.straights[0], arriving)
    if plan.tunes:
        # The section supplies the phase advance of half a period that the cells do not.
        in_unit_cells = (plan.cells_per_arc - 2) / 2 * np.array([optics.tune_x, optics.tune_y])
        in_end_cell = [_phase_advance(matrix_x, beta_x), _phase_advance(matrix_y, beta_y)]
        x, y = np.array(plan.tunes) / (2 * plan.arcs) - in_unit_cells - in_end_cell
        section = replace(section, advance=(x, y))
    matched = [each for each in fitted_sections(section, limits, arc.cell.energy, 24) if each.miss < 1e-9]
    if not matched:
        raise MatchError("No matching section was found for scaled end cells.")
    gaps, gradients = zip(*min(matched, key=lambda each: each.chromaticity).layout, strict=True)
    return Layout(gaps=gaps, gradients=gradients, end_scales=scales)


def with_scaled_ends(arc: Arc, targets: Targets, limits: Limits) -> Arc:
    """The arc with scaled end cells, and the smallest sextupoles for its chromaticity; or a `MatchError`."""
    cell = replace(arc.cell, m=(0.0,))
    if targets.tunes:
        cell = replace(cell, k=(0.0, 0.0, *cell.k[2:]))
    arc, scales = _with_closed_dispersion(replace(arc, cell=cell), replace(targets, chromaticity=None))
    arc = replace(arc, plan=replace(arc.plan, layout=_matched_layout(arc, scales, limits)))
    optics = lattice_optics(arc.period())
    if min(map(rf.resonance_distance, (optics.tune_x, optics.tune_y))) < rf.RESONANCE_MARGIN:
        raise MatchError(f"The free tunes, {optics.tune_x:.4f} and {optics.tune_y:.4f}, lie on a resonance.")
    response = chromatic_response(lambda m: with_arc_sextupoles(arc, m).period(), targets.sextupole_order + 1)
    wanted = np.subtract(arc.plan.chromaticity, optics.natural["exact"])
    arc = with_arc_sextupoles(arc, np.array(smallest_sextupoles(response, wanted)))
    over = arc.excesses(limits)
    if over:
        raise MatchError(f"In the achromat, {'; '.join(over)}.")
    return arc
