"""The linear motion through magnets, faces and drifts, as kicks and drifts that depend on the momentum.

With u = 1/(1 + δ), a body has H = u (px² + py²)/2 − h x δ + Kx x²/2 + Ky y²/2. Its exact map is a kick, a
drift and the same kick. In a plane with ω = √(K u), and with τ = tan(ωl/2)/ω:

    kick:   p += h δ τ − K τ x
    drift:  x += u sin(ωl)/ω · p

Each coefficient is kept as a power series in u. Neighbouring kicks, or drifts, then merge by adding their
series, and every step is symplectic wherever the series is cut off.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial

from ..support.arrays import Real

POWERS = np.arange(-2, 11)
"""The powers of u along a part's second axis. δ is 1/u − 1."""

FORCE, FOCUS_X, FOCUS_Y, DRIFT_X, DRIFT_Y, POTENTIAL, SEXTUPOLE, OCTUPOLE = range(8)
"""A part's rows. The kick has V = POTENTIAL − FORCE·x + FOCUS_X·x²/2 + FOCUS_Y·y²/2 +
SEXTUPOLE·(x³/3 − x y²) + OCTUPOLE·(x⁴ − 6 x² y² + y⁴)/4. The drift has
H = DRIFT_X·px²/2 + DRIFT_Y·py²/2."""

LONGEST_PHASE = 0.5
"""Up to this phase [rad] in one body, the series are good to 1e-13 on momentum and 1e-10 at δ = −50 %."""

CONSTANT = 2
"""The place of u⁰ in `POWERS`."""
_TERMS = 8
_DELTA = np.array([1.0, -1.0])


def _tangent_series(angle: float, terms: int) -> Real:
    """The Taylor series of tan(angle + t) in t, from tan′ = 1 + tan²."""
    series = np.zeros(terms)
    series[0] = math.tan(angle)
    for n in range(1, terms):
        series[n] = (float(n == 1) + series[:n] @ series[:n][::-1]) / n
    return series


_ORDERS = np.arange(_TERMS)
_TAN_HALF = _tangent_series(0.0, 2 * _TERMS)[1::2] / 4.0**_ORDERS
"""tan(φ/2)/(φ/2) as a series in φ²."""
_SINC = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(_TERMS)])
"""sin(φ)/φ as a series in φ²."""


def _put(part: Real, row: int, series: Real, lowest_power: int = 0) -> None:
    first = CONSTANT + lowest_power
    part[row, first : first + len(series)] = series


def _empty() -> Real:
    return np.zeros((OCTUPOLE + 1, len(POWERS)))


@lru_cache(maxsize=4096)
def body(length: float, h: float, k1: float) -> tuple[Real, Real]:
    """The kick at each end of a body, and the drift between them, for l [m], h [1/m] and K1 [1/m²]."""
    kick = _empty()
    drift = _empty()
    for focusing, focus_row, drift_row in ((k1 + h * h, FOCUS_X, DRIFT_X), (-k1, FOCUS_Y, DRIFT_Y)):
        phase_powers = (focusing * length**2) ** _ORDERS
        tau = length / 2 * _TAN_HALF * phase_powers
        _put(kick, focus_row, focusing * tau)
        _put(drift, drift_row, length * _SINC * phase_powers, 1)
        if h and focus_row == FOCUS_X:
            _put(kick, FORCE, h * np.convolve(_DELTA, tau), -1)
            # (h δ)² (2τ − l)/4K moves no particle sideways, but gives the dispersive orbit's path length.
            excess = length**3 / 4 * _TAN_HALF[1:] * phase_powers[:-1]
            _put(kick, POTENTIAL, h * h * np.convolve(polynomial.polypow(_DELTA, 2), excess), -1)
    return kick, drift


def wiggler_body(length: float, curvature: float, swing: float) -> tuple[Real, Real]:
    """The same for a wiggler of this peak curvature h [1/m] and largest angle θ [rad].

    Its mean over a period has H = u (px² + py² + h² y²/2)/2 + (u + δ) θ²/4, so that ω = u h/√2 in y.
    """
    kick = _empty()
    drift = _empty()
    focusing = curvature**2 / 2
    terms = (POWERS[-1] + 1) // 2
    phase_powers = (focusing * length**2) ** _ORDERS[:terms]
    odd_powers = slice(CONSTANT + 1, CONSTANT + 2 * terms, 2)
    kick[FOCUS_Y, odd_powers] = focusing * length / 2 * _TAN_HALF[:terms] * phase_powers
    drift[DRIFT_Y, odd_powers] = length * _SINC[:terms] * phase_powers
    drift[DRIFT_X, CONSTANT + 1] = length
    _put(kick, POTENTIAL, length * swing**2 / 8 * np.array([1.0, -1.0, 1.0]), -1)
    return kick, drift


def face(h: float, edge: float, fringe: float) -> Real:
    """A pole face at the angle `edge`, which the fringe field lowers by `fringe`·u in y [rad]."""
    kick = _empty()
    kick[FOCUS_X, CONSTANT] = -h * math.tan(edge)
    _put(kick, FOCUS_Y, h * _tangent_series(edge, _TERMS + 2) * (-fringe) ** np.arange(_TERMS + 2))
    return kick


def thin_magnet(
    k1l: float = 0.0, k2l: float = 0.0, k3l: float = 0.0, angle: float = 0.0, h: float = 0.0
) -> Real:
    """Integrated strengths, and a thin bend of `angle` [rad] that stands for the curvature h [1/m]."""
    kick = _empty()
    kick[[FOCUS_X, FOCUS_Y, SEXTUPOLE, OCTUPOLE], CONSTANT] = k1l + h * angle, -k1l, k2l / 2, k3l / 6
    if angle:
        _put(kick, FORCE, angle * _DELTA, -1)
    return kick


def steering(angle: float) -> Real:
    """A horizontal kick [rad]."""
    kick = _empty()
    kick[FORCE, CONSTANT] = angle
    return kick


def by_delta(series: Real) -> Real:
    """The derivative with respect to δ, which is −u² d/du, along the last axis."""
    derivative = np.zeros_like(series)
    derivative[..., 1:] = -(POWERS * series)[..., :-1]
    return derivative
