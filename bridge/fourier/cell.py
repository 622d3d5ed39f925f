"""A Mathieu cell: its parameters and its fields."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..physics.constants import ELECTRON_MASS
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from . import series

Model = Literal["full", "paper"]


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A cell of `length` [m] that bends electrons of `energy` [eV] by `angle` [rad].

    With u = πs/length, the normalised fields are
    b = 1 − 2 Σ b_p cos 2pu, k = k0 − 2 Σ k_p cos 2pu and m = m0 + 2 Σ m_p cos 2pu.
    `b` starts at b1; `k` and `m` start at k0 and m0. The "paper" model leaves out weak focusing.
    """

    energy: float
    length: float
    angle: float
    b: tuple[float, ...]
    k: tuple[float, ...]
    m: tuple[float, ...] = (0.0,)
    model: Model = "full"

    def __post_init__(self) -> None:
        for key, floor in (("energy", ELECTRON_MASS), ("length", 0.0), ("angle", 0.0)):
            value = float(getattr(self, key))
            if not floor < value < math.inf:
                raise InputError(f"{key} = {value:g}: must be finite and above {floor:g} (eV, m and rad).")
            object.__setattr__(self, key, value)
        for key, fewest in (("b", 0), ("k", 1), ("m", 1)):
            try:
                values = tuple(float(value) for value in getattr(self, key))
            except (TypeError, ValueError):
                raise InputError(f"{key} = {getattr(self, key)!r}: needs a list of numbers.") from None
            most = bounds.HARMONICS + fewest
            if not (fewest <= len(values) <= most and all(map(math.isfinite, values))):
                raise InputError(f"{key} = {list(values)}: needs {fewest} to {most} finite numbers.")
            object.__setattr__(self, key, values)
        if self.model not in ("full", "paper"):
            raise InputError(f"model = {self.model!r}: use 'full' or 'paper'.")

    def fields(self, s: Real) -> tuple[Real, Real, Real]:
        """Curvature h [1/m], gradient κ = K1 [1/m²] and sextupole μ = K2/2 [1/m³] at s [m]."""
        phi = 2 * np.pi * np.asarray(s, dtype=float) / self.length
        h, kappa, mu = (series.evaluate(field, phi) for field in physical_series(self))
        return h, kappa, mu


def normalised_series(cell: Cell) -> tuple[Real, Real, Real]:
    """The cosine series of b, k and m."""
    return (
        series.amplitudes(1.0, cell.b, -1),
        series.amplitudes(cell.k[0], cell.k[1:], -1),
        series.amplitudes(cell.m[0], cell.m[1:], 1),
    )


def physical_series(cell: Cell) -> tuple[Real, Real, Real]:
    """The cosine series of h [1/m], κ [1/m²] and μ [1/m³]."""
    b, k, m = normalised_series(cell)
    curvature, wave = cell.angle / cell.length, math.pi / cell.length
    return curvature * b, wave**2 * k, wave**4 / curvature * m


def weak_strength(cell: Cell) -> float:
    """(θ/π)², the factor of every term that the paper's model leaves out; 0 in that model."""
    return (cell.angle / math.pi) ** 2 if cell.model == "full" else 0.0


def weak_focusing(cell: Cell) -> Real:
    """The cosine series of h², normalised like k."""
    return weak_strength(cell) * series.square(normalised_series(cell)[0])
