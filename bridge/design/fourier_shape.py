"""The harmonics of a Mathieu cell as the variables of a search."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..fourier.cell import Cell
from ..physics.constants import rigidity
from ..support.arrays import Real
from .batch_optics import Pieces
from .descent import Variables, variables
from .field import harmonic_growth
from .field_margins import field_margins
from .magnets import Limits

_POINTS_IN_A_WINDOW = 8


def _padded(values: tuple[float, ...], size: int) -> Real:
    """The first `size` values, filled up with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))


@dataclass(frozen=True)
class FourierShape:
    """The variables are b1 … bH, k0 … kH and m0 … mP. Lengths [m] and angles [rad] are one for each row."""

    harmonics: int
    sextupole_order: int
    slices: int
    """An even number. The cell is modelled as so many compensated slices."""

    @property
    def size(self) -> int:
        return 2 * self.harmonics + self.sextupole_order + 2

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

    def half_cell(self, x: Real, length: Real, angle: Real) -> Pieces:
        series = self._series(x, length, angle)
        p, edges = np.arange(series.shape[1]), np.linspace(0, np.pi, self.slices // 2 + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        fields = np.cos(np.outer(centres, p)) / np.sinc(p / self.slices) @ series
        step = np.repeat(length[:, None] / self.slices, len(centres), axis=1)
        mu = series[..., 2] @ np.cos(np.outer(p, edges))
        end_kicks = np.stack((mu[:, :-1], mu[:, 1:]), axis=-1) * step[..., None] / 2
        return Pieces(step, fields[..., 0], fields[..., 1], 0 * step, end_kicks)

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
