"""The cell that goes into a host: smooth and gapless, smooth between gaps, or of uniform magnets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, highest, lattice_peaks, magnets_peaks, peak_fields
from ..design.shapes import SHORTEST_PART, FourierShape, MagnetShape, ProfileShape, Shape
from ..fourier.cell import Cell
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.rows import boundaries, integrated, running_integral
from ..lattice.separate_magnets import (
    Magnet,
    Magnets,
    Profile,
    cosines,
    describe_magnets,
    magnets_line,
    shares_in_half_cell,
)
from ..lattice.slicing import cell_line, describe
from ..optimisation.problem import Point, Vary
from ..support.arrays import Pair
from ..support.errors import InputError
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

    def shape(self, free_octupoles: bool = False) -> Shape:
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


class Form(NamedTuple):
    """What the new cell is made of."""

    harmonics: int
    slices: int
    gaps: int
    gap: float
    """[m]"""
    uniform: Magnets | None = None
    """Blank magnets, if it is not smooth between its gaps."""
    straight: float = 0.0
    """What the middle gap has more than the others [m]."""

    def around(self, straight: float) -> "Form":
        """The form with one more gap of this length [m] in the middle."""
        if self.uniform or self.gaps % 2:
            raise InputError(
                f"This stretch has a straight of {straight:.4g} m in its middle. It takes smooth magnets, "
                "and an even number of `gaps=` besides."
            )
        return self._replace(gaps=self.gaps + 1, straight=straight - self.gap)


def smooth_magnets(row: Sequence[Element], length: float, form: Form, parts: Sequence[float]) -> Magnets:
    """Magnets that follow the fields of a row of this length [m], as the start of a search.

    They divide the first half of the cell in the proportions `parts`, and the longer ones get more of its
    harmonics and slices. Their angles need not add up to anything.
    """
    integrals = [running_integral(row, order) for order in range(3)]
    count, gap = (form.gaps, form.gap) if form.gaps else (1, 0.0)
    fractions = np.array(parts) / sum(parts)
    lengths = fractions * (length - count * gap - form.straight) / 2
    starts = np.cumsum([0.0, *(lengths[:-1] + gap)])
    # Each magnet takes over the fields up to the middle of the next gap.
    borders = [0.0, *(starts[1:] - gap / 2), length / 2]
    cuts = np.diff(np.round(np.cumsum([0, *fractions]) * (form.slices // 2 - 2 * len(parts)))).astype(int) + 2
    magnets = []
    for index, part in enumerate(shares_in_half_cell(count).tolist()):
        terms = 1 + min(max(1, round(form.harmonics * fractions[index])), max(1, cuts[index] // 2))
        edges = starts[index] + lengths[index] * np.linspace(0, 1, 65)
        edges[[0, -1]] = borders[index : index + 2]
        values = np.diff([integral(edges) for integral in integrals]) / lengths[index] * 64
        series = np.linalg.lstsq(cosines((np.arange(64) + 0.5) / 64, terms), values.T)[0]
        h, k1, k2 = series.T.tolist()
        whole = float(lengths[index] / part)
        profile = Profile(slices=int(cuts[index]), h=h[1:], k1=k1[1:], k2=k2[1:], k3=(0.0,) * (terms - 1))
        magnets.append(Magnet(whole, h[0] * whole, k1[0], k2[0], profile=profile))
    return Magnets(count, gap, tuple(magnets), SHORTEST_PART * length, straight=form.straight)
