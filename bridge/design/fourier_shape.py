"""The harmonics of a Mathieu cell as the variables of a search."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..fourier.cell import Cell
from ..optimisation.problem import Batch, Constraints, Point, Vary, vary
from ..physics.constants import rigidity
from ..support.arrays import Real
from .batch_optics import Pieces, Size
from .field import harmonic_growth
from .field_margins import field_margins
from .limits import Limits

_POINTS_IN_A_WINDOW = 8


def _padded(values: tuple[float, ...], size: int) -> Real:
    """The first `size` values, filled up with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))


@dataclass(frozen=True)
class FourierShape:
    """The variables are "b" (b1 … bH), "k" (k0 … kH) and "m" (m0 … mP).

    An end cell adds Σ c_j cos(jπs/L) to b and to k, and scales m. Its variables are those two rows of c_j,
    "end b" and "end k", and that factor, "end m".
    """

    harmonics: int
    sextupole_order: int
    slices: int
    """The cell is modelled as so many slices."""
    compensated: bool = True

    def variables_of(self, cell: Cell) -> dict[str, Vary]:
        terms = {"b": self.harmonics, "k": self.harmonics + 1, "m": self.sextupole_order + 1}
        return {
            name: vary(_padded(getattr(cell, name), count), 0.1, -30, 30) for name, count in terms.items()
        }

    def cell(self, point: Point, template: Cell) -> Cell:
        """The cell with these harmonics, and all else from `template`."""
        return replace(template, b=tuple(point["b"]), k=tuple(point["k"]), m=tuple(point["m"]))

    def _series(self, batch: Batch, size: Size) -> Real:
        """The cosine series of h, K1 and μ, indexed [row, harmonic, order]."""
        b, k, m = (batch[name] for name in "bkm")
        series = np.zeros((len(b), max(self.harmonics, self.sextupole_order) + 1, 3))
        series[:, 0] = np.column_stack((np.ones(len(b)), k[:, 0], m[:, 0]))
        series[:, 1 : self.harmonics + 1, 0] = -2 * b
        series[:, 1 : self.harmonics + 1, 1] = -2 * k[:, 1:]
        series[:, 1 : self.sextupole_order + 1, 2] = 2 * m[:, 1:]
        curvature = size.angle / size.length
        wave = math.pi / size.length
        return np.asarray(series * np.column_stack((curvature, wave**2, wave**4 / curvature))[:, None])

    def _whole_cell(self, batch: Batch, size: Size) -> Pieces:
        series = self._series(batch, size)
        p = np.arange(series.shape[1])
        edges = np.linspace(0, math.tau, self.slices + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        fields = np.cos(np.outer(centres, p)) / np.sinc(p / self.slices * self.compensated) @ series
        step = np.repeat(size.length[:, None] / self.slices, self.slices, axis=1)
        mu = series[..., 2] @ np.cos(np.outer(p, edges))
        end_kicks = np.stack((mu[:, :-1], mu[:, 1:]), axis=-1) * step[..., None] / 2
        return Pieces(step, fields[..., 0], fields[..., 1], 0 * step, end_kicks, 0 * step)

    def half_cell(self, batch: Batch, size: Size) -> Pieces:
        half = Pieces(*(values[:, : (self.slices + 1) // 2] for values in self._whole_cell(batch, size)))
        if self.slices % 2:  # it ends in the middle of a slice
            half.length[:, -1] /= 2
            half.end_kicks[:, -1, 1] = 0
        return half

    def margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        series = self._series(batch, size)
        p = np.arange(series.shape[1])
        windows = 3 * len(p)
        waves = np.cos(np.outer(np.linspace(0, np.pi, windows * _POINTS_IN_A_WINDOW), p))
        poles = None
        if limits.bessel_growth:  # as in `limits.pole_series`
            radius = limits.pole_radius
            length = size.length[:, None]
            wave_numbers = math.tau * p / length
            shaped = series.copy()
            shaped[..., 2] -= series[..., 0] * wave_numbers**2 / 8
            growth = [radius ** (n - 1) * harmonic_growth(n, p, radius / length, 1.0) for n in (1, 2, 3)]
            poles = waves @ (rigidity(energy) * shaped * np.stack(growth, axis=-1))
        return field_margins(waves @ series, energy, limits, windows, poles)

    def end_variables(self, b: tuple[float, ...], k: tuple[float, ...], m: float) -> dict[str, Vary]:
        terms = max(len(b), len(k), min(2 * self.harmonics + 3, self.slices))
        return {
            "end b": vary(_padded(b, terms), 0.1, -30, 30),
            "end k": vary(_padded(k, terms), 0.1, -30, 30),
            "end m": vary(m, 0.05, 0, 1.5),
        }

    def end_cell(self, batch: Batch, size: Size) -> Pieces:
        unit = self._whole_cell(batch, size)
        terms = np.arange(batch["end b"].shape[1])
        waves = np.cos(np.pi * np.outer(terms, (np.arange(self.slices) + 0.5) / self.slices))
        return unit._replace(
            h=unit.h + (size.angle / size.length)[:, None] * (batch["end b"] @ waves),
            k1=unit.k1 + (math.pi / size.length[:, None]) ** 2 * (batch["end k"] @ waves),
            end_kicks=unit.end_kicks * batch["end m"][..., None],
        )

    def end_margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        pieces = self.end_cell(batch, size)
        fields = np.stack((pieces.h, pieces.k1, pieces.end_kicks.sum(axis=-1) / pieces.length), axis=-1)
        width = math.ceil(self.slices / 64)
        fields = np.pad(fields, ((0, 0), (0, -self.slices % width), (0, 0)), mode="edge")
        return field_margins(fields, energy, limits, fields.shape[1] // width)

    def end_cost(self, batch: Batch) -> Real:
        """The sextupoles' resonances cancel over an arc only if the end cells focus like the others."""
        bending = (batch["end b"] ** 2).sum(axis=1)
        focusing = (batch["end k"] ** 2).sum(axis=1)
        return np.asarray(0.01 * bending + 0.5 * focusing + 5 * (batch["end m"][:, 0] - 1) ** 2)
