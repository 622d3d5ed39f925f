"""How many steps the engines' integrators need in a magnet."""

import math

import numpy as np

from ..lattice.model import Lattice
from ..optics.linear import periodic_modes
from ..support.errors import InputError

# The integrators are of fourth order: at this phase per step the tune error is below 1e-8 of the tune.
_STEP_PHASE = 0.012
_USUAL_SENSITIVITY = 6.0
_MOST_STEPS = 10_000
GAUSS = (3 - math.sqrt(3)) / 6
"""Two kicks at this fraction of a length from its ends stand for a distributed field to the fourth order."""


def integration_steps(phase: float, fewest: int = 4) -> int:
    """The steps for a magnet of this `focusing_phase` [rad]."""
    return max(fewest, min(_MOST_STEPS, math.ceil(phase / _STEP_PHASE)))


def step_refinement(lattice: Lattice) -> float:
    """By how much to shorten the steps where β is very large, as in a final focus.

    A step's error moves the tune as a gradient error does, so in proportion to the natural chromaticity.
    It falls with the fourth power of the step.
    """
    try:
        modes = periodic_modes(lattice)
    except InputError:
        return 1.0
    t = modes.steps.table[modes.steps.order]
    betas = np.abs(modes.vectors[:, (0, 2), (0, 1)]) ** 2
    sensitivity = np.abs(t["k1"] * t["length"]) @ betas / (4 * math.pi)
    tunes = np.maximum(1, modes.advance())
    return math.pow(max(1.0, float((sensitivity / tunes).max()) / _USUAL_SENSITIVITY), 0.25)
