"""Higher-order chromaticity, tune shifts with amplitude and third-order resonances: what every method shares.

All are for the expanded Hamiltonian. The tune is Q + ξ δ + ξ2 δ² + ξ3 δ³, and J = (γx² + 2αxp + βp²)/2.
The formulas are those of J. Bengtsson, SLS Note 9/97.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..support.arrays import Complex, Pair, Real


class Resonance(NamedTuple):
    """The line a·Qx + b·Qy = integer, and the factor in h = factor·Σ μl·`driving_function`."""

    a: int
    b: int
    factor: float

    def tune(self, tunes: Pair) -> float:
        return self.a * tunes[0] + self.b * tunes[1]


RESONANCES = {
    "f21000": Resonance(1, 0, 1 / 8),
    "f30000": Resonance(3, 0, 1 / 24),
    "f10110": Resonance(1, 0, 1 / 4),
    "f10020": Resonance(1, -2, 1 / 8),
    "f10200": Resonance(1, 2, 1 / 8),
}
"""|f| = |h|/|2 sin πν| [1/√m] is the same for one period and for a ring of them."""
CHROMATIC_KEYS = ("xi2_x", "xi2_y", "xi3_x", "xi3_y")
SHIFT_KEYS = ("shift_xx", "shift_xy", "shift_yy")
"""∂Qx/∂Jx, ∂Qx/∂Jy = ∂Qy/∂Jx and ∂Qy/∂Jy [1/m]."""
NEAREST_RESONANCE = 1e-3
"""Nearer to a third-order resonance than this, perturbation theory means nothing."""


class Nonlinear(NamedTuple):
    values: dict[str, float]
    scales: dict[str, float]
    """The size of the terms that make up each value, which may cancel in it."""


def driving_functions(x: Complex, y: Complex) -> dict[str, Complex]:
    """From √β exp(iμ) of each plane."""
    return {
        "f21000": x * x * x.conj(),
        "f30000": x**3,
        "f10110": x * y * y.conj(),
        "f10020": x * y.conj() ** 2,
        "f10200": x * y**2,
    }


def is_resonant(tunes: Pair) -> bool:
    return any(abs(math.remainder(line.tune(tunes), 1)) < NEAREST_RESONANCE for line in RESONANCES.values())


def resonance_term(key: str, tunes: Pair, driving_sum: complex) -> float:
    """|f| from Σ μl·`driving_function` over one period."""
    line = RESONANCES[key]
    return line.factor * abs(driving_sum) / abs(2 * math.sin(math.pi * line.tune(tunes)))


def geometric_terms(
    tunes: Pair,
    sums: Mapping[str, tuple[complex, float]],
    pair_sum: Callable[[str, str], float],
    octupoles: Real | None = None,
) -> Nonlinear:
    """The driving terms and tune shifts of one period.

    `sums` has the sum of each μl·`driving_function`, and that of its magnitude. `pair_sum(a, b)` is
    ΣΣ μl·μl′·|a||b′|·cos(|Δφ| − πν)/sin πν over all pairs of sextupoles. `octupoles` is Σ K3l/6 times βx²,
    βxβy and βy².
    """
    x1, x3, xy, minus, plus = (pair_sum(key, key) for key in RESONANCES)
    xx_octupoles, xy_octupoles, yy_octupoles = np.zeros(3) if octupoles is None else octupoles
    terms = {
        "shift_xx": (-3 * x1, -x3, 6 * xx_octupoles),
        "shift_xy": (4 * pair_sum("f10110", "f21000"), 2 * minus, -2 * plus, -12 * xy_octupoles),
        "shift_yy": (-4 * xy, -minus, -plus, 6 * yy_octupoles),
    }
    values = {key: float(sum(parts)) / (16 * math.pi) for key, parts in terms.items()}
    scales = {key: float(sum(map(abs, parts))) / (16 * math.pi) for key, parts in terms.items()}
    for key, (total, magnitudes) in sums.items():
        values[key] = resonance_term(key, tunes, total)
        scales[key] = resonance_term(key, tunes, magnitudes)
    return Nonlinear(values, scales)


def momentum_reach(tunes: Pair, chromaticities: Real) -> float:
    """A range of δ over which the tunes of one period are surely smooth.

    It is a twelfth of that at which the largest of its natural or sextupole `chromaticities` would move a
    tune onto an integer or a half integer.
    """
    distance = min(abs(math.remainder(tune, 0.5)) for tune in tunes)
    return min(0.01, distance / (12 * float(np.abs(chromaticities).max())))


def chromatic_terms(tunes_at: Callable[[Real], Real], reach: float) -> Nonlinear:
    """ξ2 and ξ3 from the tunes [plane, point] at eight δ within ±`reach`."""
    nodes = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
    tunes = np.unwrap(tunes_at(reach * nodes), period=1)
    series = polynomial.polyfit(nodes, (tunes - tunes[:, :1]).T, len(nodes) - 1)
    values = {}
    scales = {}
    for order in (2, 3):
        for plane, name in enumerate("xy"):
            values[f"xi{order}_{name}"] = float(series[order, plane]) / reach**order
            # A term that moves the tune by less than 1e-7 over that range is lost in an engine's noise.
            scales[f"xi{order}_{name}"] = max(abs(float(series[order, plane])), 1e-7) / reach**order
    return Nonlinear(values, scales)


def joined(*parts: Nonlinear) -> Nonlinear:
    return Nonlinear(
        *({key: value for each in side for key, value in each.items()} for side in zip(*parts, strict=True))
    )
