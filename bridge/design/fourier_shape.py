"""The harmonics of a Mathieu cell as the variables of a search."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..fourier.cell import Cell
from ..optimisation.descent import Variables, together, variables
from ..physics.constants import rigidity
from ..support.arrays import Real
from .batch_optics import Pieces
from .field import harmonic_growth
from .field_margins import field_margins
from .limits import Limits

_POINTS_IN_A_WINDOW = 8


def _padded(values: tuple[float, ...], size: int) -> Real:
    """The first `size` values, filled up with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))


@dataclass(frozen=True)
class FourierShape:
    """The variables are b1 … bH, k0 … kH and m0 … mP. Lengths [m] and angles [rad] are one for each row.

    An end cell adds Σ c_j cos(jπs/L) to b and to k, and scales m. Its variables are those two rows of c_j,
    then that factor.
    """

    harmonics: int
    sextupole_order: int
    slices: int
    """The cell is modelled as so many slices."""
    compensated: bool = True

    def variables_of(self, cell: Cell) -> Variables:
        b, k = _padded(cell.b, self.harmonics), _padded(cell.k, self.harmonics + 1)
        m = _padded(cell.m, self.sextupole_order + 1)
        return variables(np.concatenate((b, k, m)), 0.1, -30, 30)

    def cell(self, x: Real, like: Cell) -> Cell:
        """The cell with these harmonics, and all else from `like`."""
        b, k, m = np.split(x, [self.harmonics, 2 * self.harmonics + 1])
        return replace(like, b=tuple(b), k=tuple(k), m=tuple(m))

    def _series(self, x: Real, length: Real, angle: Real) -> Real:
        """The cosine series of h, K1 and μ, indexed [row, harmonic, order]."""
        b, k, m = np.split(x, [self.harmonics, 2 * self.harmonics + 1], axis=1)
        series = np.zeros((len(x), max(self.harmonics, self.sextupole_order) + 1, 3))
        series[:, 0] = np.column_stack((np.ones(len(x)), k[:, 0], m[:, 0]))
        series[:, 1 : self.harmonics + 1, 0] = -2 * b
        series[:, 1 : self.harmonics + 1, 1] = -2 * k[:, 1:]
        series[:, 1 : self.sextupole_order + 1, 2] = 2 * m[:, 1:]
        curvature, wave = angle / length, math.pi / length
        return np.asarray(series * np.column_stack((curvature, wave**2, wave**4 / curvature))[:, None])

    def _whole_cell(self, x: Real, length: Real, angle: Real) -> Pieces:
        series = self._series(x, length, angle)
        p, edges = np.arange(series.shape[1]), np.linspace(0, math.tau, self.slices + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        fields = np.cos(np.outer(centres, p)) / np.sinc(p / self.slices * self.compensated) @ series
        step = np.repeat(length[:, None] / self.slices, self.slices, axis=1)
        mu = series[..., 2] @ np.cos(np.outer(p, edges))
        end_kicks = np.stack((mu[:, :-1], mu[:, 1:]), axis=-1) * step[..., None] / 2
        return Pieces(step, fields[..., 0], fields[..., 1], 0 * step, end_kicks)

    def half_cell(self, x: Real, length: Real, angle: Real) -> Pieces:
        half = Pieces(*(values[:, : (self.slices + 1) // 2] for values in self._whole_cell(x, length, angle)))
        if self.slices % 2:  # it ends in the middle of a slice
            half.length[:, -1] /= 2
            half.end_kicks[:, -1, 1] = 0
        return half

    def margins(self, x: Real, length: Real, angle: Real, energy: float, limits: Limits) -> list[Real]:
        series = self._series(x, length, angle)
        p = np.arange(series.shape[1])
        windows = 3 * len(p)
        waves = np.cos(np.outer(np.linspace(0, np.pi, windows * _POINTS_IN_A_WINDOW), p))
        poles = None
        if limits.bessel_growth:  # as in `magnets.pole_series`
            radius, wave_numbers = limits.pole_radius, math.tau * p / length[:, None]
            shaped = series.copy()
            shaped[..., 2] -= series[..., 0] * wave_numbers**2 / 8
            growth = [
                radius ** (n - 1) * harmonic_growth(n, p, radius / length[:, None], 1.0) for n in (1, 2, 3)
            ]
            poles = waves @ (rigidity(energy) * shaped * np.stack(growth, axis=-1))
        return field_margins(waves @ series, energy, limits, windows, poles)

    def end_variables(self, b: tuple[float, ...], k: tuple[float, ...], m: float) -> Variables:
        terms = max(len(b), len(k), min(2 * self.harmonics + 3, self.slices))
        return together(
            variables([_padded(b, terms), _padded(k, terms)], 0.1, -30, 30), variables(m, 0.05, 0, 1.5)
        )

    def end_cell(self, x: Real, end: Real, length: Real, angle: Real) -> Pieces:
        unit, (b, k) = self._whole_cell(x, length, angle), np.split(end[:, :-1], 2, axis=1)
        waves = np.cos(np.pi * np.outer(np.arange(b.shape[1]), (np.arange(self.slices) + 0.5) / self.slices))
        return unit._replace(
            h=unit.h + (angle / length)[:, None] * (b @ waves),
            k1=unit.k1 + (math.pi / length[:, None]) ** 2 * (k @ waves),
            end_kicks=unit.end_kicks * end[:, -1, None, None],
        )

    def end_margins(
        self, x: Real, end: Real, length: Real, angle: Real, energy: float, limits: Limits
    ) -> list[Real]:
        pieces = self.end_cell(x, end, length, angle)
        fields = np.stack((pieces.h, pieces.k1, pieces.end_kicks.sum(axis=-1) / pieces.length), axis=-1)
        width = math.ceil(self.slices / 64)
        fields = np.pad(fields, ((0, 0), (0, -self.slices % width), (0, 0)), mode="edge")
        return field_margins(fields, energy, limits, fields.shape[1] // width)

    def end_cost(self, end: Real) -> Real:
        """The sextupoles' resonances cancel over an arc only if the end cells focus like the others."""
        b, k = np.split(end[:, :-1], 2, axis=1)
        return np.asarray(0.01 * (b**2).sum(axis=1) + 0.5 * (k**2).sum(axis=1) + 5 * (end[:, -1] - 1) ** 2)
