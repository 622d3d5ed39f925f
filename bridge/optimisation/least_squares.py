"""Deterministic least-squares matching that says which target it missed."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..support.arrays import Real
from ..support.errors import InputError, MatchError

Misses = Callable[[Real], Mapping[str, float]]
"""From the variables to how far each named target is missed."""

_HUGE_MISS = 1e6


def descend(
    misses: Misses,
    start: Real,
    limits: tuple[Real | float, Real | float] = (-math.inf, math.inf),
    penalty: Callable[[Real], Real] | None = None,
    rounds: int = 100,
) -> Real:
    """The variables within `limits` that minimise the squares of the misses and of the `penalty`.

    Where `misses` raises `InputError`, it counts as a huge miss, so the search steps back.
    """
    from scipy.optimize import least_squares

    size = len(misses(start))

    def residuals(x: Real) -> Real:
        try:
            values = np.array([miss if math.isfinite(miss) else _HUGE_MISS for miss in misses(x).values()])
        except (InputError, OverflowError):
            values = np.full(size, _HUGE_MISS)
        if penalty:
            return np.concatenate((values, penalty(x)))
        return values

    tolerance = 1e-6 if penalty else 1e-14
    with np.errstate(all="ignore"):
        found = least_squares(
            residuals, start, bounds=limits, xtol=tolerance, ftol=tolerance, gtol=1e-14, max_nfev=rounds
        )
    return np.asarray(found.x, dtype=float)


def worst(misses: Mapping[str, float]) -> float:
    """The largest absolute miss; inf if one is not finite."""
    return max(abs(value) if math.isfinite(value) else math.inf for value in misses.values())


def closest(misses: Misses, candidates: Iterable[Real]) -> Real:
    return min(candidates, key=lambda x: worst(misses(x)))


def require(misses: Mapping[str, float], tolerance: float, what: str, remedy: str) -> None:
    """Raise a `MatchError` that lists the largest misses, unless all are within the tolerance."""
    missed = [name for name, value in misses.items() if not abs(value) <= tolerance]
    if missed:
        missed.sort(key=lambda name: -abs(misses[name]))
        listed = ", ".join(f"{name} by {misses[name]:+.3g}" for name in missed[:6])
        raise MatchError(f"{what} misses {listed}. {remedy}".strip())
