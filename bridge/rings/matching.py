"""Deterministic least-squares matching that says which target it missed."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..support.arrays import Real
from ..support.errors import InputError, MatchError

Misses = Callable[[Real], Mapping[str, float]]
"""From the variables to how far each named target is missed."""

_HOPELESS = 1e6


def descend(
    misses: Misses,
    start: Real,
    limits: tuple[Real | float, Real | float] = (-math.inf, math.inf),
    penalty: Callable[[Real], Real] | None = None,
    rounds: int = 100,
) -> Real:
    """The variables that miss least. A point at which `misses` raises `InputError` is stepped back from."""
    from scipy.optimize import least_squares

    size = len(misses(start))

    def residuals(x: Real) -> Real:
        try:
            values = np.nan_to_num(
                list(misses(x).values()), nan=_HOPELESS, posinf=_HOPELESS, neginf=_HOPELESS
            )
        except (InputError, OverflowError):
            values = np.full(size, _HOPELESS)
        return np.concatenate((values, penalty(x) if penalty else ()))

    tolerance = 1e-6 if penalty else 1e-14
    with np.errstate(all="ignore"):
        found = least_squares(
            residuals, start, bounds=limits, xtol=tolerance, ftol=tolerance, gtol=1e-14, max_nfev=rounds
        )
    return np.asarray(found.x, dtype=float)


def worst(misses: Mapping[str, float]) -> float:
    return max(abs(value) if math.isfinite(value) else math.inf for value in misses.values())


def closest(misses: Misses, candidates: Iterable[Real]) -> Real:
    return min(candidates, key=lambda x: worst(misses(x)))


def require(misses: Mapping[str, float], tolerance: float, what: str, remedy: str) -> None:
    missed = sorted(
        (item for item in misses.items() if not abs(item[1]) <= tolerance), key=lambda item: -abs(item[1])
    )
    if missed:
        listed = ", ".join(f"{name} by {value:+.3g}" for name, value in missed[:6])
        raise MatchError(f"{what} misses {listed}. {remedy}")


def carried(matrix: Real, beta: float, alpha: float) -> tuple[float, float]:
    """β and α behind a 2 × 2 matrix."""
    cosine, sine = matrix[0, 0] * beta - matrix[0, 1] * alpha, matrix[1, 0] * beta - matrix[1, 1] * alpha
    return (cosine**2 + matrix[0, 1] ** 2) / beta, -(cosine * sine + matrix[0, 1] * matrix[1, 1]) / beta
