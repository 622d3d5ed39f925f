"""Tunes and chromaticity from turn-by-turn data and by finite differences, the same way for every engine."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mathieu_bridge.physics.beam_parameters import Hamiltonian
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError

from .interface import Measurement

# Small enough that detuning with amplitude and third-order chromaticity do not show; far above rounding.
AMPLITUDE = 2e-9
DELTAS = (0.0, -4e-6, 4e-6)


def turns_for(elements: int) -> int:
    """As many turns, from 12 to 128, as fit in 200 000 element passages."""
    return max(12, min(128, 200_000 // elements))


def starts(found: Measurement) -> list[tuple[float, float, float]]:
    """(x, y, δ) of a pair of particles for each δ, on opposite sides of the orbit."""
    assert found.curves is not None
    dispersion = float(found.curves.dispersion[0])
    return [(dispersion * delta + side, side, delta) for delta in DELTAS for side in (AMPLITUDE, -AMPLITUDE)]


def fractional_tune(position: Real, momentum: Real) -> float:
    """Fit the map from one turn to the next, and take its phase advance.

    At small amplitude this is exact for any number of turns, whereas a spectrum needs many.
    """
    if not (np.isfinite(position).all() and np.isfinite(momentum).all()):
        raise EngineError("a tracked particle was lost")
    z = np.column_stack((position, momentum))
    matrix = np.linalg.lstsq(z[:-1], z[1:])[0].T
    half_trace = np.trace(matrix) / 2
    sine_squared = np.linalg.det(matrix) - half_trace**2
    if not sine_squared > 0:
        raise EngineError("the tracked motion does not oscillate")
    return math.atan2(math.copysign(math.sqrt(sine_squared), matrix[0, 1]), half_trace) / math.tau


def note_tunes(found: Measurement, data: Real, hamiltonian: Hamiltonian, periods: int = 1) -> None:
    """Note the tunes and chromaticity in [particle, (x, px, y, py), turn], with the optics' integers."""
    # A pair's difference is free of the orbit, and of the sextupoles' terms of second order.
    differences = data[::2] - data[1::2]
    _, delta_below, delta_above = DELTAS
    values = found.values
    for plane, coordinates in (("x", slice(0, 2)), ("y", slice(2, 4))):
        expected = values[f"tune_{plane}"] / periods
        tunes = []
        for position, momentum in differences[:, coordinates]:
            offset = math.remainder(fractional_tune(position, momentum) - expected, 1)
            tunes.append(periods * (expected + offset))
        on_momentum, below, above = tunes
        values[f"tracked_tune_{plane}"] = on_momentum
        values[f"tracked_{hamiltonian}_{plane}"] = (above - below) / (delta_above - delta_below)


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
    """The chromaticity from the fractional tunes at δ = ±step."""
    slope: Real = (np.remainder(above - below + 0.5, 1) - 0.5) / (2 * step)
    return slope
