"""One search for a whole achromat: its unit cell, its end cell and its matching section together."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..design.batch_optics import BatchOptics, Pieces, Size, joined, passage, thick_pieces
from ..design.evaluation import (
    CellFigures,
    Demands,
    boundary_optics,
    boundary_variables,
    cell_figures,
    evaluate,
    held_within,
    ring_of,
)
from ..design.limits import Limits, usage
from ..design.shapes import FourierShape, MagnetShape
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optimisation.problem import (
    Batch,
    Constraints,
    Evaluation,
    InfeasibleError,
    Point,
    Problem,
    Vary,
    merged,
    minimise,
    tighten,
    vary,
)
from ..plans.plans import Layout, Straight
from ..support.arrays import Pair, Real
from ..support.errors import UnstableError
from .arc import Arc
from .matching_section import shortest_gaps, strongest_quadrupole

BETA_FREEDOM = 0.095
NOT_FOUND = "No achromat within the limits was found."
_DAMPED = (0.1, 2.9)
"""Where the bends are given, the search cannot choose Jx, and only sees to it that the ring damps."""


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
    """By how much each cell tune may shift."""
    beta: float = 0.0
    """By which fraction β in the straight may change."""


@dataclass(frozen=True)
class Goal:
    cell_tunes: Pair
    ring_tunes: Pair | None = None
    nearest: bool = False
    """Come as near to `ring_tunes` as can be, in place of meeting them."""
    compaction_sign: Literal[-1, 1] = 1
    error_weight: float = 0.0
    """The search lowers the emittance times the sensitivity to errors to this power.

    With it, βx in the straight may not rise, since that would only seem to widen the aperture there.
    """


@dataclass(frozen=True, eq=False)
class ArcSearch:
    """A search from `arc`, whose straights and circumference stay. It fails with an `InfeasibleError`."""

    arc: Arc
    limits: Limits
    goal: Goal
    freedom: Freedom

    @cached_property
    def shape(self) -> FourierShape | MagnetShape:
        arc = self.arc
        if arc.magnets:
            return MagnetShape(arc.magnets)
        harmonics = max(1, len(arc.cell.b), len(arc.cell.k) - 1)
        return FourierShape(harmonics, len(arc.cell.m) - 1, arc.slices, arc.method == "compensated")

    @cached_property
    def _demands(self) -> Demands:
        shapes_bends = self.freedom.bending or bool(self.arc.magnets)
        return Demands(
            energy=self.arc.cell.energy,
            limits=self.limits if shapes_bends else replace(self.limits, jx=self.limits.jx or _DAMPED),
            chromaticity=self.arc.plan.chromaticity,
            cell_tunes=self.goal.cell_tunes,
            tune_freedom=self.freedom.cell_tunes,
            compaction_sign=self.goal.compaction_sign,
            needs_bucket=shapes_bends,
        )

    def _cell_variables(self) -> dict[str, Vary]:
        """The variables of the unit cell and the end cell."""
        layout = self.arc.layout
        if isinstance(self.shape, MagnetShape):
            return self.shape.variables() | self.shape.end_variables(layout.end_magnets)
        unit = self.shape.variables_of(self.arc.cell)
        unit["b"] = unit["b"].held(not self.freedom.bending)
        above_k1 = np.arange(len(unit["k"].start)) > 1
        unit["k"] = unit["k"].held(above_k1 & (not self.freedom.focusing))
        return unit | self.shape.end_variables(layout.end_b, layout.end_k, layout.end_m)

    @cached_property
    def _problem(self) -> Problem:
        arc = self.arc
        curves = lattice_optics(Lattice(arc.unit_line(), arc.cell.energy)).curves
        beta = curves.beta_x[0], curves.beta_y[0]
        strongest = 0.9999 * strongest_quadrupole(arc.plan, self.limits, arc.cell.energy)
        lowest_gaps = np.tile(shortest_gaps(arc.plan), len(arc.kinds))
        variables = {
            **boundary_variables(beta, curves.dispersion[0], arc.cell.length, arc.cell.angle),
            "relative length": vary(1.0, 0.03, 0.5, 2).held(not self.freedom.length),
            "relative angle": vary(1.0, 0.03, 0.5, 2),
            **self._cell_variables(),
            "matching gaps": vary(arc.layout.gaps, 0.1 * arc.plan.matching_length / 2.4, lowest_gaps),
            "matching gradients": vary(arc.layout.gradients, strongest / 20, -strongest, strongest),
        }
        return Problem(variables, self._evaluation)

    def _matching_section(self, batch: Batch, kind: Straight) -> Pieces:
        """The matching section and half of the straight."""
        own = self.arc.section_slice(kind)
        gaps = batch["matching gaps"][:, own]
        rows, count = gaps.shape
        length = np.full((rows, 2 * count + 1), self.arc.plan.quadrupole_length)
        length[:, :-1:2] = gaps
        length[:, -1] = kind.length / 2
        k1 = np.zeros_like(length)
        k1[:, 1::2] = batch["matching gradients"][:, own]
        return thick_pieces(length, 0 * k1, k1, 0 * k1, 2)

    def _closure_misses(
        self, batch: Batch, size: Size, end_cell: Pieces, outwards: dict[Straight, BatchOptics]
    ) -> Constraints:
        """The straights have no dispersion and are symmetric, and the ring closes in its tunnel."""
        plan = self.arc.plan
        arc_angle = (plan.cells_per_arc - 2) * size.angle + 2 * (end_cell.h * end_cell.length).sum(axis=1)
        longer_cells = plan.cells_per_arc * (size.length - self.arc.cell.length)
        gaps = batch["matching gaps"].reshape(len(size.length), len(outwards), -1)
        matching = gaps.sum(axis=2) + plan.quadrupoles * plan.quadrupole_length
        first = outwards[self.arc.straights[0]]  # one end cell closes the dispersion for all
        return {
            "D in the straight": first.dispersion / (size.length * size.angle),
            "D′ in the straight": first.dispersion_slope / size.angle,
            "α in the straight": np.arcsinh(np.hstack([each.alpha.T for each in outwards.values()])),
            "the ring's angle": arc_angle * plan.arcs / math.tau - 1,
            "the ring's length": matching + longer_cells[:, None] / 2 - plan.matching_length,
        }

    def _costs(self, batch: Batch, cell: CellFigures, outwards: BatchOptics, kind: Straight) -> Real:
        """What is added to the merit: end cells unlike the others, and all that gives way."""
        # The matching section's own chromaticity must be made up in the arcs, which costs aperture.
        cost: Real = self.shape.end_cost(batch) + 0.05 * np.abs(outwards.natural_chromaticity).sum(axis=0)
        if self.goal.error_weight:
            in_arc = (self.arc.plan.cells_per_arc - 2) * cell.half.sensitivity + outwards.sensitivity
            cost += self.goal.error_weight * np.log(in_arc) / 2
        for deviation, allowed in (
            (2 * cell.half.advance.T - self.goal.cell_tunes, self.freedom.cell_tunes),
            (outwards.beta.T / kind.beta - 1, self.freedom.beta),
        ):
            if allowed:
                cost += 0.3 * ((deviation / allowed) ** 2).sum(axis=1)
        return cost

    def _evaluation(self, batch: Batch) -> Evaluation:
        arc = self.arc
        plan = arc.plan
        size = Size(
            batch["relative length"][:, 0] * arc.cell.length, batch["relative angle"][:, 0] * arc.cell.angle
        )
        start = boundary_optics(batch, size)
        cell = cell_figures(self.shape, batch, size, start, self._demands)
        end_cell = self.shape.end_cell(batch, size)
        outwards = {
            kind: passage(joined(end_cell, self._matching_section(batch, kind)), start) for kind in arc.kinds
        }
        half_cells = 2 * plan.arcs * (plan.cells_per_arc - 2)
        ends = [(2 * plan.arcs * arc.share_of(kind), each) for kind, each in outwards.items()]
        parts = [(half_cells, cell.half), *ends]
        found = evaluate(cell, ring_of(self._cells, arc.circumference, *parts), self._demands)

        merit = found.merit
        for kind, each in outwards.items():
            merit = merit + arc.share_of(kind) * self._costs(batch, cell, each, kind)
        beta_deviations = np.hstack([each.beta.T / kind.beta - 1 for kind, each in outwards.items()])
        beta_misses, beta_margins = held_within("β in the straight", beta_deviations, self.freedom.beta)
        misses = {**found.misses, **self._closure_misses(batch, size, end_cell, outwards), **beta_misses}
        highest_beta = max(40, *(3 * max(kind.beta) for kind in outwards), 12 * arc.cell.length)
        peak_betas = np.hstack([each.peak_beta.T for each in outwards.values()])
        margins = merged(
            found.margins,
            self.shape.end_margins(batch, size, arc.cell.energy, self.limits),
            {"the peak of β": np.log(highest_beta / peak_betas)},
            beta_margins,
        )
        if self.goal.error_weight and self.freedom.beta:
            first = arc.straights[0]
            margins["βx in the straight"] = 10 * (1 - 1e-6 - outwards[first].beta[0] / first.beta[0])
        if self.goal.ring_tunes:
            tunes = np.sum([copies * part.advance.T for copies, part in parts], axis=0)
            tune_misses = (tunes - self.goal.ring_tunes) / plan.arcs
            if self.goal.nearest:
                merit = 0.01 * merit + np.hypot(*tune_misses.T)
            else:
                misses["the ring's tunes"] = tune_misses
        return Evaluation(merit, misses, margins)

    @property
    def _cells(self) -> int:
        return self.arc.plan.arcs * self.arc.plan.cells_per_arc

    def _arc_at(self, point: Point) -> Arc:
        arc = self.arc
        length = point["relative length"].item() * arc.cell.length
        angle = point["relative angle"].item() * arc.cell.angle
        cell = replace(arc.cell, length=length, angle=angle)
        magnets = None
        layout = Layout(gaps=tuple(point["matching gaps"]), gradients=tuple(point["matching gradients"]))
        if isinstance(self.shape, MagnetShape):
            magnets = self.shape.magnets(point, length, angle)
            layout = replace(layout, end_magnets=self.shape.end_magnets(point, length, angle))
        else:
            cell = self.shape.cell(point, cell)
            layout = replace(
                layout, end_b=tuple(point["end b"]), end_k=tuple(point["end k"]), end_m=point["end m"].item()
            )
        matching = arc.plan.matching_length - arc.plan.cells_per_arc * (length - arc.cell.length) / 2
        plan = replace(arc.plan, layout=layout, matching_length=matching)
        return replace(arc, cell=cell, magnets=magnets, plan=plan)

    def _true_misses(self, point: Point) -> Constraints:
        """The model's linear optics are exact, but its chromaticity is not."""
        chromaticity = lattice_optics(self._arc_at(point).period()).corrected()
        return {"chromaticity": np.subtract(chromaticity, self.arc.plan.chromaticity) / self._cells}

    def _true_usage(self, point: Point) -> dict[str, float]:
        return usage(self._arc_at(point).peaks(self.limits), self.limits)

    def rough(self, rounds: int = 200) -> Arc:
        """The best arc in the search's own model."""
        return self._arc_at(minimise(self._problem, rounds).require_feasible(NOT_FOUND))

    def promise(self, rounds: int) -> float:
        """The merit after a short descent, with a penalty on what it still misses. It is a logarithm."""
        outcome = minimise(self._problem, rounds)
        return outcome.merit + 30 * outcome.violation

    def solved(self, rounds: int = 200) -> Arc:
        """The arc that meets its targets exactly, with its true peak fields within the limits."""
        near = replace(self, arc=self.rough(rounds))
        try:
            return near._arc_at(tighten(near._problem, near._true_misses, near._true_usage, 40))
        except UnstableError:
            raise InfeasibleError(NOT_FOUND, ("stability",)) from None
        except InfeasibleError as error:
            raise InfeasibleError(NOT_FOUND, error.unmet) from None
