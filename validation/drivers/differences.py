"""Derivatives by finite differences, with the step chosen for the ring at hand."""

from collections.abc import Callable, Sequence

import numpy as np

from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError

_CONVERGED = 1e-7


def converged_slope(slope_at: Callable[[float], Real], steps: Sequence[float]) -> Real:
    """The limit of a central difference, from steps that each are a quarter of the one before.

    A large step errs by the curvature, and a small one by rounding. Each pair of steps is extrapolated to
    zero, and the result is that which agrees best with the pair before it.
    """
    slopes = []
    limits = []
    best = None
    smallest_change = np.inf
    for step in steps:
        try:
            slope = slope_at(step)
        except (ValueError, RuntimeError, np.linalg.LinAlgError):  # the ring is unstable so far off momentum
            continue
        if not np.isfinite(slope).all():
            continue
        slopes.append(slope)
        if len(slopes) > 1:
            limits.append(slopes[-1] + (slopes[-1] - slopes[-2]) / 15)
        if len(limits) > 1:
            change = float(np.abs(limits[-1] - limits[-2]).max())
            if change < smallest_change:
                best = limits[-1]
                smallest_change = change
            if change < _CONVERGED * max(10.0, float(np.abs(slope).max())):
                break
    if best is None:
        raise EngineError("the ring has no stable optics just off momentum, so no chromaticity")
    return best


def tune_slope(below: Real, above: Real, step: float) -> Real:
    """From the fractional tunes at δ = ±step."""
    slope: Real = (np.remainder(above - below + 0.5, 1) - 0.5) / (2 * step)
    return slope
