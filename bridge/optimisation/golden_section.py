"""Golden-section search, for many brackets at once."""

from collections.abc import Callable

import numpy as np

from ..support.arrays import Real

_GOLDEN = (3 - 5**0.5) / 2


def refine(
    objective: Callable[[Real], Real], x: Real, value: Real, reach: float, steps: int
) -> tuple[Real, Real]:
    """Descend from each x to a minimum within ±reach. Kinks are fine, and so is inf for "not allowed"."""
    low = x - reach
    high = x + reach
    for _ in range(steps):
        right = high - x > x - low
        probe = x + _GOLDEN * (np.where(right, high, low) - x)
        found = objective(probe)
        better = found < value
        # The worse of the two points becomes the end of the bracket on its side.
        worse = np.where(better, x, probe)
        worse_is_left = right == better
        low = np.where(worse_is_left, worse, low)
        high = np.where(worse_is_left, high, worse)
        x = np.where(better, probe, x)
        value = np.where(better, found, value)
    return x, value


def local_minima(values: Real) -> Real:
    """`values` along axis 0, with inf wherever a neighbour is lower."""
    lowest = np.ones(values.shape, dtype=bool)
    lowest[1:] &= values[1:] <= values[:-1]
    lowest[:-1] &= values[:-1] < values[1:]
    return np.where(lowest, values, np.inf)
