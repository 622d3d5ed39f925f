"""The search for the linear fields of the cell that replaces a part of a host."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from ..design.batch_optics import BatchIntegrals, BoundaryOptics, Pieces, Size, passage, through_cell
from ..design.evaluation import (
    CellFigures,
    Demands,
    RingFigures,
    cell_figures,
    evaluate,
    held_within,
    ring_of,
)
from ..design.limits import Limits, usage
from ..design.magnet_search import starts_from
from ..lattice import rf
from ..lattice.cutting import boundaries_at, cut_at
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..lattice.separate_magnets import Magnets
from ..lattice.survey import floor_plan
from ..optics.linear import LatticeOptics, lattice_optics, modes_from
from ..optimisation.problem import (
    Batch,
    Constraints,
    Evaluation,
    InfeasibleError,
    Outcome,
    Point,
    Problem,
    merged,
    minimise,
    tighten,
)
from ..studies.light import Beamline
from ..support.arrays import Complex, Pair, Real
from ..support.errors import UnstableError
from ..support.progress import Progress
from .map_fit import MOMENTA, Transit
from .new_cell import Form, NewCell, smooth_magnets, smoothed
from .substitution import CutHost
from .unit_cells import UnitCell, twiss_of

_LEAST_GAIN = 0.01
"""An upgrade must gain this fraction; that of a single cell, this fraction of its share."""
_MOST_BEAMS = 4
"""Where the copies have more different optics, the commonest stand for all in the search's model."""
_GAP_PLACES = (0.15, 0.3, 0.45, 0.6, 0.75, 0.88)
"""Where the first gap of the half cell is tried."""


def _middle(lengths: Real, angles: Real) -> Complex:
    """For each row of pieces that make half a cell: its middle, along the chord + i·across it [m]."""
    to_middle = angles.sum(axis=1, keepdims=True) - np.cumsum(angles, axis=1) + angles / 2
    return np.asarray((lengths * np.sinc(angles / math.tau) * np.exp(1j * to_middle)).sum(axis=1))


def _first_half(row: Sequence[Element]) -> list[Element]:
    middle = math.fsum(e.length for e in row) / 2
    pieces = cut_at(row, [middle])
    return list(pieces[: boundaries_at(boundaries(pieces).tolist(), middle)[0]])


def _middle_of(row: Sequence[Element]) -> complex:
    lengths, angles = np.transpose([(e.length, e.angle) for e in _first_half(row)])
    return complex(_middle(lengths[None], angles[None])[0])


@dataclass(frozen=True, eq=False)
class _Floor:
    """How far a new cell, which bends in other places, moves the rest of the ring on the floor."""

    old: UnitCell
    cut_host: CutHost
    periods: int

    @cached_property
    def _lever(self) -> float:
        """How far the ring moves on the floor at most, for each metre by which the cells' chords change."""
        row = self.cut_host.line.elements
        plan = floor_plan(row * (self.periods + 1))
        chords = np.array(
            [
                plan[end + turn * len(row)] - plan[start + turn * len(row)]
                for turn in range(self.periods)
                for start, end in self.cut_host.spans
            ]
        )
        return float(np.abs(np.cumsum(chords / np.abs(chords))).max())

    def constraints(self, pieces: Pieces, bound: float | None) -> tuple[Constraints, Constraints]:
        """The misses and margins with which half cells move nothing by more than `bound` [m]."""
        if bound is None:
            return {}, {}
        change = _middle(pieces.length, pieces.h * pieces.length) - self._old_middle
        shifts = [2 * self._lever * change.real]
        if self.old._straight:  # it moves with the cell's start, and also within the cell
            shifts += [change.real, change.imag]
        allowed = 0.98 * bound / len(shifts)
        return held_within("floor shift", 100 * np.column_stack(shifts), 100 * allowed)

    @cached_property
    def _old_middle(self) -> complex:
        return _middle_of(self.old._copies[0].line.elements)

    def shift_of_straight(self, new: NewCell) -> float:
        """How far a straight in the cell's middle moves against the cell's ends [m]."""
        return abs(_middle_of(new.line.elements) - self._old_middle) if self.old._straight else 0.0


def _for_each_row(twiss: Sequence[float], rows: int) -> BoundaryOptics:
    beta_x, beta_y, alpha_x, alpha_y, dispersion, slope = np.outer(twiss, np.ones(rows))
    return BoundaryOptics(np.array([beta_x, beta_y]), dispersion, np.array([alpha_x, alpha_y]), slope)


@dataclass(frozen=True, eq=False)
class CellSearch:
    """The search for a cell in place of `old`. Its methods raise `InfeasibleError` if they find none."""

    host: Lattice
    before: LatticeOptics
    old: UnitCell
    cut_host: CutHost
    limits: Limits
    name: str
    chromaticity: Pair
    """What the ring must keep, in the host's Hamiltonian."""
    beamline: Beamline
    for_light: bool
    """Whether the merit is the beamline's brightness, or else the emittance."""
    floor_shift: float | None = None
    """The most [m] that anything outside the cells may move."""
    host_map: Transit | None = None
    map_weight: float = 0.0
    """The merit counts the mean square miss of `host_map`, relative to the aperture, so many times."""

    def chromaticity_of(self, optics: LatticeOptics) -> Pair:
        return optics.corrected(self.host.nominal_hamiltonian)

    def cost(self, ring: Lattice) -> float:
        """The host's mean brightness over the ring's, or else the ring's emittance over the host's.

        A ring that is dimmer at any photon energy is judged by that one.
        """
        emittance = lattice_optics(ring).emittance
        if not (self.for_light and emittance):
            return (emittance or math.inf) / (self.before.emittance or 0.0)
        ratios = self.beamline.of_host.brightness / self.beamline.brightness(ring)
        return float(ratios.max() if ratios.max() > 1 else np.exp(np.log(ratios).mean()))

    @property
    def highest_cost(self) -> float:
        """Above it, an upgrade is no gain."""
        return 1 - _LEAST_GAIN * (self.old.share if self.old.count == 1 else 1.0)

    @cached_property
    def _demands(self) -> Demands:
        voltage = rf.main_voltage(self.host)
        loss = self.before.energy_loss
        most_loss = max(0.8 * voltage, 1.01 * loss) if voltage > loss else math.inf
        advance = self.old._symmetric.figures
        return Demands(
            energy=self.host.energy,
            limits=self.limits,
            chromaticity=self.chromaticity,
            cell_tunes=(advance.tune_x, advance.tune_y),
            compaction_sign=-1 if self.before.i1 < 0 else 1,
            most_i2=self.before.i2 * most_loss / loss,
            merit=self.beamline.merit if self.for_light else None,
        )

    @cached_property
    def _beams(self) -> list[tuple[float, tuple[float, ...]]]:
        """The optics that enter the half cells from their outer ends, each behind its number in the ring."""
        ends = [
            twiss_of(*end) for each in self.old._in_ring for end in ((each.entering,), (each.leaving, True))
        ]
        beams = {tuple(np.round(twiss, 4).tolist()): twiss for twiss in ends}
        counts = Counter(tuple(np.round(twiss, 4).tolist()) for twiss in ends).most_common(_MOST_BEAMS)
        scale = 2 * self.old.count / sum(count for _, count in counts)
        return [(scale * count, beams[key]) for key, count in counts]

    @cached_property
    def _rest_of_ring(self) -> tuple[Real, Real]:
        """The radiation integrals and the chromaticity of all that stays."""

        def figures(optics: LatticeOptics) -> Real:
            return np.array([*attrgetter(*BatchIntegrals._fields)(optics), *self.chromaticity_of(optics)])

        rest = figures(self.before) - self.host.periods * sum(
            figures(each.figures) for each in self.old._in_ring
        )
        return rest[:-2, None], rest[-2:, None]

    def _ring_figures(self, cell: CellFigures) -> RingFigures:
        rows = len(cell.size.length)
        symmetric = twiss_of(self.old._symmetric.entering)
        halves = [
            (
                count,
                cell.half
                if np.allclose(twiss, symmetric, 1e-3, 1e-4)
                else passage(cell.pieces, _for_each_row(twiss, rows)),
            )
            for count, twiss in self._beams
        ]
        cells = ring_of(self.old.count, self.before.length, *halves)
        integrals, chromaticity = self._rest_of_ring
        return cells._replace(
            integrals=BatchIntegrals(*integrals + np.array(cells.integrals)),
            chromaticity=chromaticity + cells.chromaticity,
        )

    @cached_property
    def floor(self) -> _Floor:
        return _Floor(self.old, self.cut_host, self.host.periods)

    @cached_property
    def _optics_in_straight(self) -> tuple[float, ...]:
        half = _first_half(self.old._copies[0].line.elements)
        return twiss_of(modes_from(half, self.old._symmetric.entering).vectors[-1])

    def _straight_misses(self, cell: CellFigures) -> Constraints:
        """A straight in the cell's middle keeps its β and its dispersion."""
        if not self.old._straight:
            return {}
        beta_x, beta_y, _, _, dispersion, _ = self._optics_in_straight
        return {
            "β in the straight": np.log(cell.half.beta.T / (beta_x, beta_y)),
            "dispersion in the straight": (cell.half.dispersion - dispersion)
            / (self.old.length * self.old.angle),
        }

    def _curvature_misses(self, in_new_cell: Real) -> Constraints:
        """With first-order faces, elegant adds the curvature's terms to the expanded chromaticity.

        The new cell then keeps those terms too, so that the ring keeps its chromaticity in elegant and in
        pyAT alike. `in_new_cell` is [x or y, ...].
        """
        if not self.host.linear_faces:
            return {}
        old = np.mean([each.figures._from_curvature for each in self.old._in_ring], axis=0)
        return {"elegant's chromaticity": in_new_cell.T - old}

    def _problem(self, start: NewCell) -> Problem:
        free_octupoles = self.host_map is not None
        shape = start.shape(free_octupoles)

        def evaluation(batch: Batch) -> Evaluation:
            size = Size.of_each_row(batch, self.old.length, self.old.angle)
            entering = _for_each_row(twiss_of(self.old._symmetric.entering), len(size.length))
            cell = cell_figures(shape, batch, size, entering, self._demands)
            merit, misses, margins = evaluate(cell, self._ring_figures(cell), self._demands)
            if self.host_map is not None and self.map_weight:
                leaving = through_cell(cell.pieces, self.host_map.entering, MOMENTA)
                mean_square = (np.abs(self.host_map.misses(leaving)) ** 2).sum(axis=0).mean(axis=(1, 2))
                merit = merit + 2 * np.sqrt(1 + self.map_weight * mean_square)
            floor_misses, floor_margins = self.floor.constraints(cell.pieces, self.floor_shift)
            misses = {
                **misses,
                **self._curvature_misses(2 * cell.half.from_curvature),
                **self._straight_misses(cell),
            }
            return Evaluation(merit, {**misses, **floor_misses}, merged(margins, floor_margins))

        return Problem(start.variables(free_octupoles), evaluation)

    def descent(self, start: NewCell, rounds: int = 150) -> Outcome:
        """Lower the merit from this start, in the search's own model."""
        return minimise(self._problem(start), rounds)

    def gapless(self, harmonics: int, slices: int, progress: Progress) -> NewCell:
        """The best smooth cell without gaps. Harmonics are added two at a time."""
        best = None
        for count in (*range(3, harmonics, 2), harmonics):
            progress(f"searching with {count} harmonics")
            cell = best.cell if best else smoothed(self.old, count)
            start = NewCell(replace(cell, b=cell.b + (0.0,) * (count - len(cell.b))), slices)
            outcome = self.descent(start)
            if outcome.feasible:
                best = start.at(outcome.point)
        return best or start.at(
            outcome.require_feasible(
                f"The search found no Mathieu cell of {harmonics} harmonics with the host cell's transfer "
                "matrix and chromaticity within the limits."
            )
        )

    def uniform_starts(self, template: NewCell, kinds: Magnets) -> list[NewCell]:
        """Separate magnets from averages of the template, and of the host's cell."""
        cells = template.cell, smoothed(self.old, 24)
        return [template._replace(magnets=magnets) for cell in cells for magnets in starts_from(cell, kinds)]

    def smooth_starts(self, template: NewCell, form: Form) -> list[NewCell]:
        """Smooth magnets with their gaps in several places, from the template and from the host's cell."""
        in_half_cell = form.gaps // 2
        proportions = (
            [[place, *[(1 - place) / in_half_cell] * in_half_cell] for place in _GAP_PLACES]
            if in_half_cell
            else [[1.0]]
        )
        return [
            template._replace(magnets=smooth_magnets(row, self.old.length, form, parts))
            for row in (template.line.elements, self.old._copies[0].line.elements)
            for parts in proportions
        ]

    def ring_with(self, new: NewCell, lines: Sequence[Line] | None = None) -> Lattice:
        """The host with the new cell in each range. `lines` give each copy its own multipoles."""
        notes = (
            *self.host.notes,
            f"{self.old.count} unit cells of {self.host.name} replaced by:",
            *new.description,
        )
        line = self.cut_host.filled(lines or new.line, gaps=new.gaps)
        return replace(self.host, line=Line(self.name, line.items), notes=notes)

    def fitted_to_ring(self, new: NewCell) -> NewCell:
        """The cell that keeps the whole ring's tunes and chromaticity, within the limits."""

        def true_misses(point: Point) -> Constraints:
            after = lattice_optics(self.ring_with(new.at(point)))
            tunes = np.array([after.tune_x - self.before.tune_x, after.tune_y - self.before.tune_y])
            chromaticity = np.subtract(self.chromaticity_of(after), self.chromaticity)
            return {"cell tunes": tunes / self.old.count, "chromaticity": chromaticity / self.old.count}

        def true_usage(point: Point) -> dict[str, float]:
            return usage(new.at(point).peaks(self.limits), self.limits)

        try:
            return new.at(tighten(self._problem(new), true_misses, true_usage))
        except UnstableError:
            message = "The best cell that was found makes the ring unstable."
            raise InfeasibleError(message, ("stability",)) from None
