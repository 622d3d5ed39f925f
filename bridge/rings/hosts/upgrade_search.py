"""The search for the cell that replaces a host's unit cell."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...design.batch_optics import BoundaryOptics, Integrals, Size
from ...design.evaluation import Demands, RingFigures, cell_figures, evaluate
from ...design.fourier_shape import FourierShape
from ...design.limits import Limits, PeakFields, highest, lattice_peaks, peak_fields, usage
from ...design.magnet_search import starts_from
from ...design.magnet_shape import MagnetShape
from ...fourier.cell import Cell
from ...lattice import rf
from ...lattice.matrix_optics import LatticeOptics, lattice_optics
from ...lattice.model import Lattice, Line
from ...lattice.periodicity import boundaries, integrated
from ...lattice.separate_magnets import Magnets, describe_magnets, magnets_line
from ...lattice.slicing import cell_line, describe
from ...optimisation.descent import best_of, minimise
from ...optimisation.problem import Batch, Constraints, Evaluation, Point, Problem, Vary
from ...optimisation.tightening import tighten
from ...support.arrays import Pair, Real
from ...support.errors import MatchError
from ...support.progress import Progress
from .substitution import Opening
from .unit_cells import UnitCell, start_betas

CELL_NAME = "mathieu"


class NoUpgradeError(MatchError):
    """The ring has no repeated unit cell, or no Mathieu cell within the limits lowers its emittance.

    Examples
    --------
    >>> issubclass(NoUpgradeError, ValueError)
    True
    """


def _integrals(optics: LatticeOptics) -> Real:
    return np.array([optics.i1, optics.i2, optics.i4, optics.i5])


def _smoothed(old: UnitCell, energy: float, harmonics: int) -> Cell:
    """The first harmonics of the host cell's dipole and quadrupole fields."""
    row = old._copies[0].line.elements
    s = boundaries(row) / old.length
    p = np.arange(harmonics + 1)[:, None]
    waves = np.cos(np.pi * p * (s[1:] + s[:-1])) * np.sinc(p * np.diff(s))
    angles, gradients = (waves @ [integrated(e, order) for e in row] for order in (0, 1))
    k = -gradients * old.length / math.pi**2
    return Cell(
        energy=energy, length=old.length, angle=old.angle, b=tuple(-angles[1:] / old.angle), k=(-k[0], *k[1:])
    )


class NewCell(NamedTuple):
    """A smooth cell in so many slices; or separate magnets, of which it is the template."""

    cell: Cell
    slices: int
    magnets: Magnets | None = None

    @property
    def shape(self) -> FourierShape | MagnetShape:
        harmonics = len(self.cell.b)
        return MagnetShape(self.magnets) if self.magnets else FourierShape(harmonics, harmonics, self.slices)

    @property
    def variables(self) -> dict[str, Vary]:
        shape = self.shape
        return shape.variables() if isinstance(shape, MagnetShape) else shape.variables_of(self.cell)

    def at(self, point: Point) -> "NewCell":
        shape = self.shape
        if isinstance(shape, MagnetShape):
            return self._replace(magnets=shape.magnets(point, self.cell.length, self.cell.angle))
        return self._replace(cell=shape.cell(point, self.cell))

    @property
    def line(self) -> Line:
        if self.magnets:
            return magnets_line(self.magnets, CELL_NAME)
        return cell_line(self.cell, self.slices, "compensated", CELL_NAME)

    def peaks(self, limits: Limits) -> PeakFields:
        """A smooth cell and its slices must both be within the limits."""
        as_built = lattice_peaks(Lattice(self.line, self.cell.energy), limits)
        return as_built if self.magnets else highest([as_built, peak_fields(self.cell, limits)])


@dataclass(frozen=True, eq=False)
class Search:
    host: Lattice
    before: LatticeOptics
    old: UnitCell
    opening: Opening
    limits: Limits
    name: str
    chromaticity: Pair
    """What the ring must keep, in the host's Hamiltonian."""

    def _problem(self, start: NewCell) -> Problem:
        old = self.old
        voltage = rf.main_voltage(self.host)
        loss = self.before.energy_loss
        most_loss = max(0.8 * voltage, 1.01 * loss) if voltage > loss else math.inf
        demands = Demands(
            energy=self.host.energy,
            limits=self.limits,
            chromaticity=self.chromaticity,
            cell_tunes=(old.optics.tune_x, old.optics.tune_y),
            compaction_sign=-1 if self.before.i1 < 0 else 1,
            most_i2=self.before.i2 * most_loss / loss,
        )
        other_integrals = _integrals(self.before) - old.count * _integrals(old.optics)
        other_chromaticity = np.subtract(
            self.chromaticity, old.count * np.array(old.optics.corrected(self.host.hamiltonian or "exact"))
        )
        shape = start.shape

        def evaluation(batch: Batch) -> Evaluation:
            size = Size.of_each_row(batch, old.length, old.angle)
            each = np.ones_like(size.length)
            ends = BoundaryOptics(
                np.outer(start_betas(old.optics), each), old.optics.curves.dispersion[0] * each
            )
            cell = cell_figures(shape, batch, size, ends, demands)
            integrals = Integrals(*other_integrals[:, None] + 2 * old.count * np.array(cell.half.integrals))
            chromaticity = other_chromaticity[:, None] + 2 * old.count * cell.half.chromaticity
            return evaluate(
                cell, RingFigures(old.count, self.before.length, integrals, chromaticity, 0 * each), demands
            )

        return Problem(start.variables, evaluation)

    def ring_with(self, new: NewCell) -> Lattice:
        notes = (
            *self.host.notes,
            f"{self.old.count} unit cells of {self.host.name} replaced by:",
            *(
                describe_magnets(new.magnets)
                if new.magnets
                else describe(new.cell, new.slices, "compensated")
            ),
        )
        return replace(self.host, line=Line(self.name, self.opening.filled(new.line).items), notes=notes)

    def smooth(self, harmonics: int, slices: int, progress: Progress) -> NewCell:
        """The best smooth cell in the search's own model. Harmonics are added two at a time."""
        best = None
        for count in (*range(3, harmonics, 2), harmonics):
            progress(f"searching with {count} harmonics")
            cell = best.cell if best else _smoothed(self.old, self.host.energy, count)
            start = NewCell(replace(cell, b=cell.b + (0.0,) * (count - len(cell.b))), slices)
            outcome = minimise(self._problem(start), 150)
            if outcome.feasible:
                best = start.at(outcome.point)
        return best or start.at(
            outcome.require_feasible(
                f"The search found no Mathieu cell of {harmonics} harmonics with the host cell's transfer "
                "matrix and chromaticity within the limits."
            )
        )

    def separate(self, template: NewCell, kinds: Magnets, progress: Progress) -> NewCell:
        """The best magnets in the search's own model, from averages of the template and the host's cell."""
        progress(f"searching for {kinds.count} magnets")
        cells = template.cell, _smoothed(self.old, self.host.energy, 24)
        starts = [
            template._replace(magnets=magnets) for cell in cells for magnets in starts_from(cell, kinds)
        ]
        problems = {self._problem(start): start for start in starts}
        outcome = best_of(minimise(problem, 150) for problem in problems)
        point = outcome.require_feasible(
            f"The search found no {kinds.count} magnets with the host cell's transfer matrix and "
            "chromaticity within the limits."
        )
        return problems[outcome.problem].at(point)

    def fitted_to_ring(self, new: NewCell) -> NewCell:
        """The cell that keeps the whole ring's tunes and chromaticity, within the limits."""

        def true_misses(point: Point) -> Constraints:
            after = lattice_optics(self.ring_with(new.at(point)))
            tunes = np.array([after.tune_x - self.before.tune_x, after.tune_y - self.before.tune_y])
            chromaticity = np.subtract(after.corrected(self.host.hamiltonian or "exact"), self.chromaticity)
            return {"cell tunes": tunes / self.old.count, "chromaticity": chromaticity / self.old.count}

        def true_usage(point: Point) -> dict[str, float]:
            return usage(new.at(point).peaks(self.limits), self.limits)

        return new.at(tighten(self._problem(new), true_misses, true_usage))
