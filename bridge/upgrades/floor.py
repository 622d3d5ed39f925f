"""How far a new cell, which bends in other places, moves the rest of the ring on the floor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.batch_optics import Pieces
from ..design.evaluation import held_within
from ..lattice.cutting import boundaries_at, cut_at
from ..lattice.element import Element
from ..lattice.rows import boundaries
from ..lattice.survey import floor_plan
from ..optimisation.problem import Constraints
from ..support.arrays import Complex, Real
from .new_cell import NewCell
from .substitution import CutHost
from .unit_cells import UnitCell


def _middle(lengths: Real, angles: Real) -> Complex:
    """For each row of pieces that make half a cell: its middle, along the chord + i·across it [m]."""
    to_middle = angles.sum(axis=1, keepdims=True) - np.cumsum(angles, axis=1) + angles / 2
    return np.asarray((lengths * np.sinc(angles / math.tau) * np.exp(1j * to_middle)).sum(axis=1))


def first_half(row: Sequence[Element]) -> list[Element]:
    middle = math.fsum(e.length for e in row) / 2
    pieces = cut_at(row, [middle])
    return list(pieces[: boundaries_at(boundaries(pieces).tolist(), middle)[0]])


def _middle_of(row: Sequence[Element]) -> complex:
    lengths, angles = np.transpose([(e.length, e.angle) for e in first_half(row)])
    return complex(_middle(lengths[None], angles[None])[0])


@dataclass(frozen=True, eq=False)
class Floor:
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
