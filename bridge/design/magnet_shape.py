"""The lengths and fields of a cell's separate magnets as the variables of a search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.separate_magnets import FIELD_LETTERS, Magnet, Magnets, order_along
from ..optimisation.descent import Variables, held, variables
from ..support.arrays import Real
from .batch_optics import Pieces, thick_pieces
from .field_margins import field_margins
from .limits import Limits

_PARTS = 5
"""Each magnet is followed in so many pieces."""


def _units(length: Real, angle: Real) -> Real:
    """[row, 1, which]: what turns normalised values into a length [m], an angle [rad], K1 and K2/2."""
    return np.column_stack((length, angle, (math.pi / length) ** 2, math.pi**4 / (angle * length**3)))[
        :, None
    ]


def _as_values(magnets: Sequence[Magnet]) -> Real:
    return np.array([(each.length, each.angle, each.k1, each.k2 / 2) for each in magnets])


def as_magnets(values: Real, like: Sequence[Magnet]) -> tuple[Magnet, ...]:
    """From rows of length, angle, K1 and μ."""
    rows = zip(values.tolist(), like, strict=True)
    return tuple(Magnet(length, angle, k1, 2 * mu, old.fields) for (length, angle, k1, mu), old in rows)


def _carried(magnets: Sequence[Magnet]) -> Real:
    """1 for each length, and for each field that a magnet may have."""
    return np.array([[1.0, *(letter in each.fields for letter in FIELD_LETTERS)] for each in magnets])


@dataclass(frozen=True)
class MagnetShape:
    """The variables are each magnet's share of the cell's length and angle, and its normalised k and m.

    The main bend takes the length and the angle that the others leave. An end cell's variables are its
    differences from the unit cell, for each magnet but the first, which is half of a unit cell's magnet.
    """

    like: Magnets

    @cached_property
    def _main(self) -> int:
        return int(np.argmax([each.angle if "d" in each.fields else -math.inf for each in self.like.half]))

    @cached_property
    def _copies(self) -> Real:
        return np.bincount(order_along(self.like.count)[:-1]).astype(float)

    def _values(self, x: Real, length: Real, angle: Real) -> Real:
        """[row, magnet, (length, angle, K1, μ)]"""
        values = x.reshape(len(x), -1, 4) * _units(length, angle)
        values[:, self._main, :2] = 0
        totals = np.column_stack((length - self.like.count * self.like.gap, angle))
        values[:, self._main, :2] = (totals - self._copies @ values[..., :2]) / self._copies[self._main]
        return np.asarray(values)

    def variables_of(self, magnets: Magnets) -> Variables:
        units = _units(np.array([magnets.length]), np.array([magnets.angle]))[0]
        fixed = _carried(magnets.half) == 0
        fixed[self._main, :2] = True
        count = len(magnets.half)
        scale, lowest = np.tile([0.02, 0.05, 0.2, 0.3], count), np.tile([1e-3, -20, -200, -2000], count)
        return held(variables(_as_values(magnets.half) / units, scale, lowest), fixed.ravel())

    def magnets(self, x: Real, length: float, angle: float) -> Magnets:
        values = self._values(x[None], np.array([length]), np.array([angle]))[0]
        return replace(self.like, half=as_magnets(values, self.like.half))

    def _pieces(self, values: Real, last_gap: float) -> Pieces:
        """Each magnet, and a gap behind it."""
        row = np.zeros((len(values), 2 * values.shape[1], 4))
        row[:, ::2] = values
        row[:, ::2, 1] /= values[..., 0]
        row[:, 1::2, 0] = self.like.gap
        row[:, -1, 0] = last_gap
        length, h, k1, mu = np.moveaxis(row, -1, 0)
        return thick_pieces(length, h, k1, mu, _PARTS)

    def half_cell(self, x: Real, length: Real, angle: Real) -> Pieces:
        values = self._values(x, length, angle)
        values[..., :2] *= self._copies[:, None] / 2
        return self._pieces(values, self.like.count % 2 * self.like.gap / 2)

    def _margins(self, values: Real, energy: float, limits: Limits) -> list[Real]:
        fields = values[..., 1:].copy()
        fields[..., 0] /= values[..., 0]
        return [values[..., 0] / self.like.shortest - 1.0001, *field_margins(fields, energy, limits)]

    def margins(self, x: Real, length: Real, angle: Real, energy: float, limits: Limits) -> list[Real]:
        return self._margins(self._values(x, length, angle), energy, limits)

    def _end_values(self, x: Real, end: Real, length: Real, angle: Real) -> Real:
        """The end cell is as long as a unit cell: its last magnet takes what the others leave."""
        values = self._values(x, length, angle)[:, order_along(self.like.count)]
        values[:, [0, -1], :2] /= 2
        changes = end.reshape(len(end), -1, 4) * _units(length, angle)
        changes[:, -1, 0] = -changes[:, :-1, 0].sum(axis=1)
        values[:, 1:] += changes
        return values

    def end_variables(self, magnets: Magnets, end_magnets: Sequence[Magnet]) -> Variables:
        """Without `end_magnets`, the end cell starts as a copy of the unit cell."""
        units, row = _units(np.array([magnets.length]), np.array([magnets.angle]))[0], magnets.row[1:]
        fixed = _carried(row) == 0
        fixed[-1, 0] = True
        changes = (_as_values(end_magnets or row) - _as_values(row)) / units
        return held(variables(changes, np.tile([0.02, 0.05, 0.2, 0.3], len(row))), fixed.ravel())

    def end_magnets(self, x: Real, end: Real, length: float, angle: float) -> tuple[Magnet, ...]:
        values = self._end_values(x[None], end[None], np.array([length]), np.array([angle]))[0]
        return as_magnets(values[1:], self.like.row[1:])

    def end_cell(self, x: Real, end: Real, length: Real, angle: Real) -> Pieces:
        return self._pieces(self._end_values(x, end, length, angle), 0.0)

    def end_margins(
        self, x: Real, end: Real, length: Real, angle: Real, energy: float, limits: Limits
    ) -> list[Real]:
        return self._margins(self._end_values(x, end, length, angle)[:, 1:], energy, limits)

    def end_cost(self, end: Real) -> Real:
        """The sextupoles' resonances cancel over an arc only if the end cells focus like the others."""
        return np.asarray((end.reshape(len(end), -1, 4) ** 2 @ np.array([3.0, 0.0, 0.02, 0.05])).sum(axis=1))
