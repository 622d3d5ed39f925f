"""Tunes and chromaticity from turn-by-turn data, the same way for every engine."""

import math

import numpy as np

from mathieu_bridge.physics.beam_parameters import Hamiltonian
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError

from .interface import Values

# Small enough that detuning with amplitude and third-order chromaticity do not show; far above rounding.
AMPLITUDE = 2e-9
DELTAS = (0.0, -4e-6, 4e-6)


def turns_for(elements: int) -> int:
    """As many turns, from 12 to 128, as fit in 200 000 element passages."""
    return max(12, min(128, 200_000 // elements))


def starts(dispersion: float) -> list[tuple[float, float, float]]:
    """(x, y, δ) of a pair of particles for each δ, on opposite sides of the orbit."""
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


def tracked_values(data: Real, optics: Values, hamiltonian: Hamiltonian, periods: int = 1) -> Values:
    """`data` is [particle, (x, px, y, py), turn] for one period. The integer part comes from `optics`."""
    # A pair's difference is free of the orbit, and of the sextupoles' terms of second order.
    differences = data[::2] - data[1::2]
    _, delta_below, delta_above = DELTAS
    values = {}
    for plane, coordinates in (("x", slice(0, 2)), ("y", slice(2, 4))):
        expected = optics[f"tune_{plane}"] / periods
        tunes = []
        for position, momentum in differences[:, coordinates]:
            offset = math.remainder(fractional_tune(position, momentum) - expected, 1)
            tunes.append(periods * (expected + offset))
        on_momentum, below, above = tunes
        values[f"tracked_tune_{plane}"] = on_momentum
        values[f"tracked_{hamiltonian}_{plane}"] = (above - below) / (delta_above - delta_below)
    return values
