"""The cell that goes into a host: smooth and gapless, smooth between gaps, or of uniform magnets."""

import math
from typing import NamedTuple

import numpy as np

from ..design.fourier_shape import FourierShape
from ..design.limits import Limits, PeakFields, highest, lattice_peaks, magnets_peaks, peak_fields
from ..design.magnet_shape import MagnetShape
from ..design.profile_shape import ProfileShape
from ..fourier.cell import Cell
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.rows import boundaries, integrated
from ..lattice.separate_magnets import Magnets, describe_magnets, magnets_line
from ..lattice.slicing import cell_line, describe
from ..optimisation.problem import Point, Vary
from ..support.arrays import Pair
from .unit_cells import UnitCell

CELL_NAME = "mathieu"


def smoothed(old: UnitCell, harmonics: int) -> Cell:
    """The first harmonics of the host cell's dipole and quadrupole fields."""
    copy = old._copies[0]
    row = copy.line.elements
    s = boundaries(row) / old.length
    p = np.arange(harmonics + 1)[:, None]
    waves = np.cos(np.pi * p * (s[1:] + s[:-1])) * np.sinc(p * np.diff(s))
    angles, gradients = (waves @ [integrated(e, order) for e in row] for order in (0, 1))
    k = -gradients * old.length / math.pi**2
    b = tuple(-angles[1:] / old.angle)
    return Cell(energy=copy.energy, length=old.length, angle=old.angle, b=b, k=(-k[0], *k[1:]))


class NewCell(NamedTuple):
    """A smooth cell in so many slices; or magnets, of which it is the template."""

    cell: Cell
    slices: int
    magnets: Magnets | None = None

    def shape(self, free_octupoles: bool = False) -> FourierShape | MagnetShape | ProfileShape:
        if self.magnets is None:
            return FourierShape(len(self.cell.b), len(self.cell.b), self.slices)
        return (
            ProfileShape(self.magnets, free_octupoles)
            if self.magnets.is_smooth
            else MagnetShape(self.magnets)
        )

    def variables(self, free_octupoles: bool) -> dict[str, Vary]:
        shape = self.shape(free_octupoles)
        if isinstance(shape, FourierShape):
            return shape.variables_of(self.cell)
        return shape.variables(self.cell.angle) if isinstance(shape, ProfileShape) else shape.variables()

    def at(self, point: Point) -> "NewCell":
        shape = self.shape()
        if isinstance(shape, FourierShape):
            return self._replace(cell=shape.cell(point, self.cell))
        return self._replace(magnets=shape.magnets(point, self.cell.length, self.cell.angle))

    @property
    def line(self) -> Line:
        if self.magnets:
            return magnets_line(self.magnets, CELL_NAME)
        return cell_line(self.cell, self.slices, "compensated", CELL_NAME)

    @property
    def gaps(self) -> list[Pair]:
        """From where to where [m] a monitor may stand: at the centre of a gap, or anywhere in a straight."""
        row = self.line.elements
        found = []
        for e, s in zip(row, boundaries(row).tolist(), strict=False):
            if e.kind == "drift":
                margin = 0.0 if e.name.endswith("_straight") else e.length / 2
                found.append((s + margin, s + e.length - margin))
        return found

    @property
    def description(self) -> tuple[str, ...]:
        return (
            describe_magnets(self.magnets)
            if self.magnets
            else describe(self.cell, self.slices, "compensated")
        )

    def peaks(self, limits: Limits) -> PeakFields:
        """A smooth field and its slices must both be within the limits."""
        if self.magnets:
            return magnets_peaks(self.magnets, self.cell.energy, limits)
        return highest(
            [lattice_peaks(Lattice(self.line, self.cell.energy), limits), peak_fields(self.cell, limits)]
        )
