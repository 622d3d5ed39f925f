"""The search for the cell that replaces a host's unit cell."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...design.evaluation import Socket
from ...design.field_margins import tightened
from ...design.fourier_shape import FourierShape
from ...design.limits import Limits, PeakFields, excesses, highest, lattice_peaks, peak_fields
from ...design.magnet_search import starts_from
from ...design.magnet_shape import MagnetShape
from ...fourier.cell import Cell
from ...lattice import rf
from ...lattice.matrix_optics import LatticeOptics, lattice_optics
from ...lattice.model import Lattice, Line
from ...lattice.periodicity import boundaries, integrated
from ...lattice.separate_magnets import Magnets, describe_magnets, magnets_line
from ...lattice.slicing import cell_line, describe
from ...optimisation.descent import Outcome, Variables, minimise, settle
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
    s, p = boundaries(row) / old.length, np.arange(harmonics + 1)[:, None]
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
    def variables(self) -> Variables:
        shape = self.shape
        return (
            shape.variables_of(shape.like)
            if isinstance(shape, MagnetShape)
            else shape.variables_of(self.cell)
        )

    def at(self, x: Real) -> "NewCell":
        shape = self.shape
        if isinstance(shape, MagnetShape):
            return self._replace(magnets=shape.magnets(x, self.cell.length, self.cell.angle))
        return self._replace(cell=shape.cell(x, self.cell))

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

    @cached_property
    def socket(self) -> Socket:
        old, ring = self.old, self.before
        voltage = rf.main_voltage(self.host)
        most_loss = max(0.8 * voltage, 1.01 * ring.energy_loss) if voltage > ring.energy_loss else math.inf
        return Socket(
            energy=self.host.energy,
            length=old.length,
            angle=old.angle,
            beta=start_betas(old.optics),
            dispersion=float(old.optics.curves.dispersion[0]),
            tunes=(old.optics.tune_x, old.optics.tune_y),
            chromaticity=old.optics.corrected(self.host.hamiltonian or "exact"),
            count=old.count,
            rest=_integrals(ring) - old.count * _integrals(old.optics),
            least_i1=math.copysign(self.limits.min_abs_compaction * ring.length, ring.i1),
            most_i2=ring.i2 * most_loss / ring.energy_loss,
        )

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

    def _ring_misses(self, new: NewCell) -> Real:
        """What each cell adds too much to the ring's tunes and chromaticity."""
        after = lattice_optics(self.ring_with(new))
        found = (after.tune_x, after.tune_y, *after.corrected(self.host.hamiltonian or "exact"))
        wanted = (self.before.tune_x, self.before.tune_y, *self.chromaticity)
        return np.asarray(np.subtract(found, wanted) / self.old.count)

    def _descent(self, start: NewCell, limits: Limits) -> Outcome:
        return minimise(partial(self.socket.judge, start.shape, limits), start.variables, 150)

    def smooth(self, harmonics: int, slices: int, progress: Progress) -> NewCell:
        """The best smooth cell in the search's own model. Harmonics are added two at a time."""
        best = None
        for count in (*range(3, harmonics, 2), harmonics):
            progress(f"searching with {count} harmonics")
            cell = best.cell if best else _smoothed(self.old, self.host.energy, count)
            start = NewCell(replace(cell, b=cell.b + (0.0,) * (count - len(cell.b))), slices)
            outcome = self._descent(start, self.limits)
            if outcome.feasible:
                best = start.at(outcome.x)
        if best is None:
            raise NoUpgradeError(
                f"The search found no Mathieu cell of {harmonics} harmonics with the host cell's transfer "
                "matrix and chromaticity within the limits. More --harmonics, higher limits or another "
                "--unit-cell may give one."
            )
        return best

    def separate(self, template: NewCell, like: Magnets, progress: Progress) -> NewCell:
        """The best magnets in the search's own model, from averages of the template and the host's cell."""
        progress(f"searching for {like.count} magnets")
        cells = template.cell, _smoothed(self.old, self.host.energy, 24)
        starts = [template._replace(magnets=magnets) for cell in cells for magnets in starts_from(cell, like)]
        tries = [(self._descent(start, self.limits), start) for start in starts]
        outcome, start = min(tries, key=lambda each: (not each[0].feasible, each[0].merit))
        if not outcome.feasible:
            raise NoUpgradeError(
                f"The search found no {like.count} magnets with the host cell's transfer matrix and "
                "chromaticity within the limits. More --magnets, smaller gaps or higher limits may give "
                "them."
            )
        return start.at(outcome.x)

    def fitted_to_ring(self, new: NewCell) -> NewCell:
        """The cell that keeps the whole ring's tunes and chromaticity, within the limits."""
        socket, limits = self.socket, self.limits
        for _ in range(8):
            model = np.column_stack(socket.judge(new.shape, limits, new.variables.start[None]).misses)[0]
            chromaticity = socket.chromaticity + model[-2:] - self._ring_misses(new)[-2:]
            socket = replace(socket, chromaticity=tuple(chromaticity))
            new = new.at(minimise(partial(socket.judge, new.shape, limits), new.variables, 60).x)
            new = self._settled(new, socket)
            lower = tightened(limits, self.limits, new.peaks(self.limits))
            if lower is None:
                return new
            limits = lower
        over = excesses(new.peaks(self.limits), self.limits)
        raise NoUpgradeError(f"In the best cell that was found, {'; '.join(over)}. Raise that limit.")

    def _settled(self, new: NewCell, socket: Socket) -> NewCell:
        judge = partial(socket.judge, new.shape, self.limits)

        def exact_misses(x: Real) -> Real:
            asymmetry = np.concatenate(judge(x[None]).misses[:3])
            return np.concatenate((asymmetry, self._ring_misses(new.at(x))))

        return new.at(settle(exact_misses, judge, new.variables))
