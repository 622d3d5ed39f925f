"""One search for a whole achromat: its unit cell, its end cell and its matching section together."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...design import batch_optics as batch
from ...design.field_margins import tightened
from ...design.fourier_shape import FourierShape
from ...design.limits import Limits, PeakFields, lattice_peaks, peak_fields
from ...design.magnet_shape import MagnetShape
from ...lattice.matrix_optics import lattice_optics
from ...lattice.model import Lattice
from ...optimisation.descent import Variables, Verdict, held, minimise, settle, together, variables
from ...physics.constants import ELECTRON_MASS, rigidity
from ...support.arrays import Pair, Real
from ...support.errors import InputError
from ..plans import Achromat, Layout
from .arc import Arc
from .matching_section import SHORTEST_GAP

USUAL_JX = (0.9, 2.4)
BETA_FREEDOM = 0.095
_BUCKET = 0.1
"""|α/α2| must reach this. The bucket can then reach 5 % on one side, and 10 % on the other."""


@dataclass(frozen=True)
class Freedom:
    """What a search may change, besides the end cell, the matching section and the sextupoles."""

    bending: bool = False
    """The unit cell's dipole harmonics."""
    focusing: bool = False
    """Its gradient harmonics above the first. Separate magnets are always free."""
    length: bool = False
    """The matching section's length, at the cost of the cells'."""
    cell_tunes: float = 0.0
    """By how much each may shift."""
    beta: float = 0.0
    """By which part β in the straight may change."""


@dataclass(frozen=True)
class Goal:
    cell_tunes: Pair
    ring_tunes: Pair | None = None
    nearest: bool = False
    """Come as near to `ring_tunes` as can be, in place of meeting them."""
    compaction_sign: Literal[-1, 1] = 1


def strongest_quadrupole(plan: Achromat, limits: Limits, energy: float) -> float:
    """The highest |K1| [1/m²] that the plan and the limits allow."""
    pole_tip = min(limits.pole_tip or math.inf, (limits.weighted_pole_tip or math.inf) / 2)
    brho = rigidity(energy)
    by_pole_tip = pole_tip / (brho * limits.pole_radius)
    return min(plan.strongest_quadrupole, by_pole_tip, (limits.gradient or math.inf) / brho)


class _Parts(NamedTuple):
    """A batch of variables, taken apart."""

    start: Real
    """log(βx/L), log(βy/L) and D/(Lθ) at the start of a unit cell."""
    size: Real
    """The unit cell's length and angle, relative to those of the first guess."""
    cell: Real
    end: Real
    gaps: Real
    gradients: Real


@dataclass(frozen=True, eq=False)
class ArcSearch:
    """Starts from `arc`, whose straight and circumference stay."""

    arc: Arc
    limits: Limits
    goal: Goal
    freedom: Freedom
    chromaticity_offset: Pair = (0.0, 0.0)
    """What the ring's true chromaticity has more than the search's model of it."""

    @cached_property
    def shape(self) -> FourierShape | MagnetShape:
        arc = self.arc
        if arc.magnets:
            return MagnetShape(arc.magnets)
        harmonics = max(1, len(arc.cell.b), len(arc.cell.k) - 1)
        return FourierShape(harmonics, len(arc.cell.m) - 1, arc.slices, arc.method == "compensated")

    @cached_property
    def _groups(self) -> list[Variables]:
        arc, layout, shape, cell = self.arc, self.arc.layout, self.shape, self.arc.cell
        curves = lattice_optics(Lattice(arc.unit_line(), cell.energy)).curves
        beta_x, beta_y, dispersion = curves.beta_x[0], curves.beta_y[0], curves.dispersion[0]
        start = together(
            variables(np.log(np.array([beta_x, beta_y]) / cell.length), 0.3, -9, 6),
            variables(dispersion / (cell.length * cell.angle), 0.02),
        )
        if isinstance(shape, MagnetShape):
            unit, end = shape.variables_of(shape.like), shape.end_variables(shape.like, layout.end_magnets)
        else:
            count = shape.harmonics
            fixed = (
                [not self.freedom.bending] * count + [False] * 2 + [not self.freedom.focusing] * (count - 1)
            )
            unit = held(shape.variables_of(cell), fixed + [False] * len(cell.m))
            end = shape.end_variables(layout.end_b, layout.end_k, layout.end_m)
        strongest = 0.9999 * strongest_quadrupole(arc.plan, self.limits, cell.energy)
        return [
            start,
            held(variables([1.0, 1.0], 0.03, 0.5, 2), [not self.freedom.length, False]),
            unit,
            end,
            variables(layout.gaps, 0.1 * arc.plan.matching_length / 2.4, SHORTEST_GAP),
            variables(layout.gradients, strongest / 20, -strongest, strongest),
        ]

    def _parts(self, x: Real) -> _Parts:
        return _Parts(*np.split(x, np.cumsum([len(group.start) for group in self._groups])[:-1], axis=1))

    def _outer_pieces(self, gaps: Real, gradients: Real) -> batch.Pieces:
        length = np.full((len(gaps), 2 * gaps.shape[1] + 1), self.arc.plan.quadrupole_length)
        k1 = np.zeros_like(length)
        length[:, :-1:2], length[:, -1], k1[:, 1::2] = gaps, self.arc.straight / 2, gradients
        return batch.thick_pieces(length, 0 * k1, k1, 0 * k1, 2)

    def judge(self, x: Real) -> Verdict:
        """The last two misses are the chromaticities."""
        arc, plan, goal, shape, freedom = self.arc, self.arc.plan, self.goal, self.shape, self.freedom
        parts, energy = self._parts(x), arc.cell.energy
        length, angle = (parts.size * (arc.cell.length, arc.cell.angle)).T
        beta, dispersion = length * np.exp(parts.start[:, :2].T), parts.start[:, 2] * length * angle
        half_cell, end_cell = (
            shape.half_cell(parts.cell, length, angle),
            shape.end_cell(parts.cell, parts.end, length, angle),
        )
        half = batch.passage(half_cell, beta, dispersion)
        outwards = batch.passage(
            batch.joined(end_cell, self._outer_pieces(parts.gaps, parts.gradients)), beta, dispersion
        )

        def in_ring(key: str) -> Real:
            total: Real = (
                2 * plan.arcs * ((plan.cells_per_arc - 2) * getattr(half, key) + getattr(outwards, key))
            )
            return total

        arc_angle = (plan.cells_per_arc - 2) * angle + 2 * (end_cell.h * end_cell.length).sum(axis=1)
        longer = plan.cells_per_arc * (length - arc.cell.length)
        matching = parts.gaps.sum(axis=1) + len(arc.layout.gaps) * plan.quadrupole_length
        misses = [
            *batch.asymmetry(half, angle),
            outwards.dispersion / (length * angle),
            outwards.dispersion_slope / angle,
            *np.arcsinh(outwards.alpha),
            arc_angle * plan.arcs / math.tau - 1,
            matching + longer / 2 - plan.matching_length,
        ]
        integrals = in_ring("integrals")
        margins = [
            *shape.margins(parts.cell, length, angle, energy, self.limits),
            *shape.end_margins(parts.cell, parts.end, length, angle, energy, self.limits),
            *self._beam_margins(integrals, in_ring("second_order_path"), angle),
            np.log(max(40, 3 * max(plan.beta), 12 * arc.cell.length) / outwards.peak_beta.T),
        ]
        # The matching section's own chromaticity must be made up in the arcs, which costs aperture.
        merit = (
            batch.log_emittance(integrals)
            + batch.sextupole_cost(half_cell, length, angle)
            + shape.end_cost(parts.end)
        )
        merit += 0.05 * np.abs(outwards.natural_chromaticity).sum(axis=0)
        for deviation, allowed in (
            (2 * half.advance.T - goal.cell_tunes, freedom.cell_tunes),
            (outwards.beta.T / plan.beta - 1, freedom.beta),
        ):
            if allowed:
                margins += [1 - deviation / allowed, 1 + deviation / allowed]
                merit += 0.3 * ((deviation / allowed) ** 2).sum(axis=1)
            else:
                misses.append(np.arcsinh(deviation))
        if goal.ring_tunes and goal.nearest:
            merit = 0.01 * merit + np.hypot(*(in_ring("advance").T - goal.ring_tunes).T) / plan.arcs
        elif goal.ring_tunes:
            misses.append((in_ring("advance").T - goal.ring_tunes) / plan.arcs)
        misses.append(
            (in_ring("chromaticity").T + self.chromaticity_offset - plan.chromaticity) / self._cells
        )
        return Verdict(merit, misses, margins)

    @property
    def _cells(self) -> int:
        return self.arc.plan.arcs * self.arc.plan.cells_per_arc

    def _beam_margins(self, integrals: Real, second_order_path: Real, angle: Real) -> list[Real]:
        """The ring damps. Where its bending is free, its compaction leaves an RF bucket."""
        plan, cell = self.arc.plan, self.arc.cell
        shapes_bends = self.freedom.bending or bool(self.arc.magnets)
        circumference = plan.arcs * (
            plan.cells_per_arc * cell.length + 2 * plan.matching_length + self.arc.straight
        )
        jx, (lowest, highest) = (
            batch.damping_partition(integrals),
            self.limits.jx or (USUAL_JX if shapes_bends else (0.1, 2.9)),
        )
        margins = [jx - lowest - 5e-3, highest - jx - 5e-3]
        compaction = self.goal.compaction_sign * integrals[0] / circumference
        floors: list[Real | float] = (
            [1.002 * self.limits.min_abs_compaction] if self.limits.min_abs_compaction else []
        )
        if shapes_bends:
            floors.append(
                _BUCKET * np.abs(second_order_path) / circumference + 3 * (ELECTRON_MASS / cell.energy) ** 2
            )
        return margins + [30 * (compaction - floor) / angle**2 for floor in floors]

    def arc_at(self, x: Real) -> Arc:
        _, size, unit, end, gaps, gradients = (part[0] for part in self._parts(x[None]))
        arc, shape = self.arc, self.shape
        length, angle = (size * (arc.cell.length, arc.cell.angle)).tolist()
        cell, magnets = replace(arc.cell, length=length, angle=angle), None
        layout = Layout(gaps=tuple(gaps), gradients=tuple(gradients))
        if isinstance(shape, MagnetShape):
            magnets = shape.magnets(unit, length, angle)
            layout = replace(layout, end_magnets=shape.end_magnets(unit, end, length, angle))
        else:
            cell, (b, k) = shape.cell(unit, cell), np.split(end[:-1], 2)
            layout = replace(layout, end_b=tuple(b), end_k=tuple(k), end_m=float(end[-1]))
        matching = arc.plan.matching_length - arc.plan.cells_per_arc * (length - arc.cell.length) / 2
        return replace(
            arc, cell=cell, magnets=magnets, plan=replace(arc.plan, layout=layout, matching_length=matching)
        )

    def exact_misses(self, x: Real) -> Real:
        """The model's linear optics are exact, but its chromaticity is not."""
        linear = np.column_stack(self.judge(x[None]).misses)[0, :-2]
        chromaticity = lattice_optics(self.arc_at(x).period()).corrected()
        return np.concatenate((linear, np.subtract(chromaticity, self.arc.plan.chromaticity) / self._cells))

    def rough(self, rounds: int = 200) -> Arc | None:
        """The best arc in the search's own model; None if that misses the goal or the limits."""
        outcome = minimise(self.judge, together(*self._groups), rounds)
        return self.arc_at(outcome.x) if outcome.feasible else None

    def exact(self) -> Arc | None:
        """From a `rough` arc, the one that meets its targets exactly, with its true peaks in the limits."""
        search, true_limits = self, self.limits
        for _ in range(8):
            try:
                free = together(*search._groups)
                error = (
                    search.exact_misses(free.start)
                    - np.column_stack(search.judge(free.start[None]).misses)[0]
                )
                search = replace(
                    search, chromaticity_offset=tuple(search.chromaticity_offset + self._cells * error[-2:])
                )
                x = minimise(search.judge, free, 40).x
                x = settle(search.exact_misses, search.judge, free._replace(start=x))
                if np.abs(search.exact_misses(x)).max() > 1e-9:
                    return None
                arc = search.arc_at(x)
            except InputError:  # a guess on the way was unstable
                return None
            lower = tightened(search.limits, true_limits, *true_peaks(arc, true_limits))
            if lower is None:
                return arc
            search = replace(search, arc=arc, limits=lower)
        return None

    def solved(self, rounds: int = 200) -> Arc | None:
        found = self.rough(rounds)
        return found and replace(self, arc=found).exact()


def true_peaks(arc: Arc, limits: Limits) -> list[PeakFields]:
    """Of the ring's magnets, and of the smooth cell that its slices stand for."""
    return [lattice_peaks(arc.period(), limits), *([] if arc.magnets else [peak_fields(arc.cell, limits)])]
