"""The linear motion through magnets, faces and drifts, as kicks and drifts that depend on the momentum.

With u = 1/(1 + δ), a body has H = u (px² + py²)/2 − h x δ + Kx x²/2 + Ky y²/2. Its exact map is a kick, a
drift and the same kick. In a plane with ω = √(K u), and with τ = tan(ωl/2)/ω:

    kick:   p += h δ τ − K τ x
    drift:  x += u sin(ωl)/ω · p

Each coefficient is kept as a short Taylor series in v = u − 1. Neighbouring kicks, or drifts, then merge by
adding their series, and every step is symplectic wherever the series are cut off.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ..support.arrays import Real

FORCE, FOCUS_X, FOCUS_Y, DRIFT_X, DRIFT_Y, BENDING, POTENTIAL = 0, 1, 4, 7, 11, 15, 18
"""Where the series begin in a part. The drifts have four terms, and the others three; FORCE is a number.

The kick has V = δ²·POTENTIAL − (FORCE + δ·BENDING)·x + FOCUS_X·x²/2 + FOCUS_Y·y²/2 + CUBIC_X·x³/3 −
CUBIC_Y·x y² + OCTUPOLE·(x⁴ − 6 x² y² + y⁴)/4, where a SEXTUPOLE counts as both CUBIC_X and CUBIC_Y.
The drift has H = DRIFT_X·px²/2 + DRIFT_Y·py²/2.
"""
CUBIC_X, CUBIC_Y, SEXTUPOLE, OCTUPOLE, PART_SIZE = range(21, 26)

LONGEST_PHASE = 0.5
"""Up to this phase [rad] in one body, the series are good to 1e-13 on momentum and 2e-8 at δ = −10 %."""

_ORDERS = np.arange(8)
_TAN_HALF = (
    np.array([1, 1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925, 21844 / 6081075, 0]) / 4.0**_ORDERS
)
"""tan(φ/2)/(φ/2) as a series in φ²."""
_SINC = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in _ORDERS])
"""sin(φ)/φ as a series in φ²."""
_TAYLOR = np.array([[math.comb(power, order) for order in range(4)] for power in range(16)], dtype=float)
"""[power of u, power of v]"""


def part(entries: Mapping[int, float] | None = None) -> Real:
    """A kick or a drift with these entries, such as {FORCE: 1e-3}, and zeros elsewhere."""
    made = np.zeros(PART_SIZE)
    for place, value in (entries or {}).items():
        made[place] = value
    return made


def _put(made: Real, first: int, series: Real, powers: slice) -> None:
    """Give a part the coefficient that has this `series` in these `powers` of u."""
    count = 4 if first in (DRIFT_X, DRIFT_Y) else 3
    made[first : first + count] = series @ _TAYLOR[powers][: len(series), :count]


@lru_cache(maxsize=2**15)
def body(length: float, h: float, k1: float) -> tuple[Real, Real]:
    """The kick at each end of a body, and the drift between them, for l [m], h [1/m] and K1 [1/m²]."""
    kick, drift = part(), part()
    for focusing, focus, flight in ((k1 + h * h, FOCUS_X, DRIFT_X), (-k1, FOCUS_Y, DRIFT_Y)):
        phase_powers = (focusing * length**2) ** _ORDERS
        tau = length / 2 * _TAN_HALF * phase_powers
        _put(kick, focus, focusing * tau, slice(0, None))
        _put(drift, flight, length * _SINC * phase_powers, slice(1, None))
        if h and focus == FOCUS_X:
            _put(kick, BENDING, h * tau, slice(0, None))
            # (h δ)² (2τ − l)/4K moves no particle sideways, but gives the dispersive orbit's path length.
            _put(kick, POTENTIAL, h * h * length**3 / 4 * _TAN_HALF[1:] * phase_powers[:-1], slice(1, None))
    return kick, drift


def wiggler_body(length: float, curvature: float, swing: float) -> tuple[Real, Real]:
    """The kick and the drift of a wiggler's body, for its peak curvature h [1/m] and largest angle θ [rad].

    Its mean over a period has H = u (px² + py² + h² y²/2 + δ² θ²/2)/2, so that ω = u h/√2 in y.
    """
    kick, drift = part(), part()
    focusing = curvature**2 / 2
    phase_powers = (focusing * length**2) ** _ORDERS
    odd = slice(1, None, 2)
    _put(kick, FOCUS_Y, focusing * length / 2 * _TAN_HALF * phase_powers, odd)
    _put(kick, POTENTIAL, np.array([length * swing**2 / 8]), odd)
    _put(drift, DRIFT_Y, length * _SINC * phase_powers, odd)
    _put(drift, DRIFT_X, np.array([length]), odd)
    return kick, drift


def fringe_field(h: float, edge: float, fringe: float, chromatic: bool) -> Real:
    """What a fringe field adds to a pole face at the angle `edge`, which it lowers in y by `fringe` [rad].

    If it is `chromatic`, that angle is `fringe`·u.
    """
    tan = math.tan(edge - fringe)
    slope = -chromatic * fringe * (1 + tan**2)
    kick = part()
    kick[FOCUS_Y : FOCUS_Y + 3] = h * (tan - math.tan(edge)), h * slope, -h * slope * tan * fringe
    return kick


def at_momenta(steps: Real, deltas: Real) -> Real:
    """[(the whole force, FOCUS_X, FOCUS_Y, DRIFT_X, DRIFT_Y), step, momentum]."""
    powers = (1 / (1 + deltas) - 1) ** np.arange(4)[:, None]
    spans = ((BENDING, 3), (FOCUS_X, 3), (FOCUS_Y, 3), (DRIFT_X, 4), (DRIFT_Y, 4))
    found = np.array([steps[:, first : first + count] @ powers[:count] for first, count in spans])
    found[0] = steps[:, FORCE, None] + deltas * found[0]
    return found
