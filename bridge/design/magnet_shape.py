"""The lengths and fields of a cell's separate magnets as the variables of a search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.separate_magnets import FIELD_LETTERS, Magnet, Magnets, order_along
from ..optimisation.problem import Batch, Constraints, InfeasibleError, Point, Vary, as_batch, vary
from ..support.arrays import Real
from .batch_optics import Pieces, Size, thick_pieces
from .field_margins import field_margins
from .limits import Limits

_PARTS = 5
"""Each magnet is followed in so many pieces."""
_NAMES = ("lengths", "angles", "gradients", "sextupoles")
LENGTH, ANGLE, K1, MU = range(4)
"""The places of those four on the last axis of an array of magnets."""
_SCALES = (0.02, 0.05, 0.2, 0.3)
_LOWEST = (1e-3, -20, -200, -2000)
_END_WEIGHTS = (3.0, 0.0, 0.02, 0.05)


def _units(size: Size) -> Real:
    """[row, 1, which]: what turns normalised values into a length [m], an angle [rad], K1 and K2/2."""
    length, angle = size
    units = np.column_stack((length, angle, (math.pi / length) ** 2, math.pi**4 / (angle * length**3)))
    return units[:, None]


def _as_values(magnets: Sequence[Magnet]) -> Real:
    return np.array([(each.length, each.angle, each.k1, each.k2 / 2) for each in magnets])


def require_lengths(lengths: Real) -> None:
    """One magnet takes the length that the others leave, and a search that fails may leave it none."""
    if not (lengths > 0).all():
        raise InfeasibleError("The search left no room for one of the magnets.", ("shortest magnet",))


def as_magnets(values: Real, kinds: Sequence[Magnet]) -> tuple[Magnet, ...]:
    """From rows of length, angle, K1 and μ. `kinds` say which fields each may have."""
    require_lengths(values[:, LENGTH])
    rows = zip(values.tolist(), kinds, strict=True)
    return tuple(Magnet(length, angle, k1, 2 * mu, old.fields) for (length, angle, k1, mu), old in rows)


def _forbidden(magnets: Sequence[Magnet]) -> Real:
    """[magnet, which]: true for each field that a magnet may not have."""
    return np.array([[False, *(letter not in each.fields for letter in FIELD_LETTERS)] for each in magnets])


def _stacked(batch: Batch, prefix: str = "") -> Real:
    """[row, magnet, which]"""
    return np.stack([batch[prefix + name] for name in _NAMES], axis=-1)


@dataclass(frozen=True)
class MagnetShape:
    """The variables are each magnet's share of the cell's length and angle, and its normalised k and m.

    The main bend takes the length and the angle that the others leave. An end cell's variables are its
    differences from the unit cell, for each magnet but the first, which is half of a unit cell's magnet.
    """

    start: Magnets

    @cached_property
    def _main(self) -> int:
        return int(np.argmax([each.angle if "d" in each.fields else -math.inf for each in self.start.half]))

    @cached_property
    def _copies(self) -> Real:
        return np.bincount(order_along(self.start.count)[:-1]).astype(float)

    def _normalised(self, values: Real) -> Real:
        return np.asarray(
            values / _units(Size(np.array([self.start.length]), np.array([self.start.angle])))[0]
        )

    def _values(self, batch: Batch, size: Size) -> Real:
        """[row, magnet, which]"""
        values = _stacked(batch) * _units(size)
        for which, total in ((LENGTH, size.length - self.start.free_length), (ANGLE, size.angle)):
            values[:, self._main, which] = 0
            values[:, self._main, which] = (total - values[..., which] @ self._copies) / self._copies[
                self._main
            ]
        return np.asarray(values)

    def variables(self) -> dict[str, Vary]:
        values = self._normalised(_as_values(self.start.half))
        fixed = _forbidden(self.start.half)
        fixed[self._main, [LENGTH, ANGLE]] = True
        return {
            name: vary(values[:, which], _SCALES[which], _LOWEST[which]).held(fixed[:, which])
            for which, name in enumerate(_NAMES)
        }

    def magnets(self, point: Point, length: float, angle: float) -> Magnets:
        """They have no octupoles."""
        batch = as_batch(point)
        values = self._values(batch, Size.of_each_row(batch, length, angle))[0]
        return replace(self.start, half=as_magnets(values, self.start.half))

    def _pieces(self, values: Real, gaps: Sequence[float]) -> Pieces:
        """Each magnet, and the gap [m] behind it."""
        row = np.zeros((len(values), 2 * values.shape[1], len(_NAMES)))
        row[:, ::2] = values
        row[:, ::2, ANGLE] /= values[..., LENGTH]
        row[:, 1::2, LENGTH] = gaps
        length, h, k1, mu = np.moveaxis(row, -1, 0)
        return thick_pieces(length, h, k1, mu, _PARTS)

    def half_cell(self, batch: Batch, size: Size) -> Pieces:
        values = self._values(batch, size)
        values[..., [LENGTH, ANGLE]] *= self._copies[:, None] / 2
        gaps = self.start.gaps
        return self._pieces(values, (*gaps[:-1], gaps[-1] / 2) if self.start.count % 2 else (*gaps, 0.0))

    def _margins(self, values: Real, energy: float, limits: Limits) -> Constraints:
        lengths = values[..., LENGTH]
        fields = np.stack((values[..., ANGLE] / lengths, values[..., K1], values[..., MU]), axis=-1)
        return {"shortest magnet": lengths / self.start.shortest - 1.0001} | field_margins(
            fields, energy, limits
        )

    def margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        return self._margins(self._values(batch, size), energy, limits)

    def _end_values(self, batch: Batch, size: Size) -> Real:
        """The end cell is as long as a unit cell: its last magnet takes what the others leave."""
        values = self._values(batch, size)[:, order_along(self.start.count)]
        for end in (0, -1):
            values[:, end, [LENGTH, ANGLE]] /= 2
        changes = _stacked(batch, "end ") * _units(size)
        changes[:, -1, LENGTH] = -changes[:, :-1, LENGTH].sum(axis=1)
        values[:, 1:] += changes
        return values

    def end_variables(self, end_magnets: Sequence[Magnet]) -> dict[str, Vary]:
        """Without `end_magnets`, the end cell starts as a copy of the unit cell."""
        row = self.start.row[1:]
        changes = self._normalised(_as_values(end_magnets or row) - _as_values(row))
        fixed = _forbidden(row)
        fixed[-1, LENGTH] = True
        return {
            f"end {name}": vary(changes[:, which], _SCALES[which]).held(fixed[:, which])
            for which, name in enumerate(_NAMES)
        }

    def end_magnets(self, point: Point, length: float, angle: float) -> tuple[Magnet, ...]:
        batch = as_batch(point)
        values = self._end_values(batch, Size.of_each_row(batch, length, angle))[0]
        return as_magnets(values[1:], self.start.row[1:])

    def end_cell(self, batch: Batch, size: Size) -> Pieces:
        return self._pieces(self._end_values(batch, size), (*self.start.gaps_along, 0.0))

    def end_margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        return self._margins(self._end_values(batch, size)[:, 1:], energy, limits)

    def end_cost(self, batch: Batch) -> Real:
        """The sextupoles' resonances cancel over an arc only if the end cells focus like the others."""
        return np.asarray((_stacked(batch, "end ") ** 2 @ np.array(_END_WEIGHTS)).sum(axis=1))
