"""How many steps the engines' integrators need in a magnet."""

import math

# The integrators are of fourth order: at this phase per step the tune error is below 1e-8 of the tune.
_STEP_PHASE = 0.012
_MOST_STEPS = 10_000


def integration_steps(phase: float, fewest: int = 4) -> int:
    """The steps for a magnet of this `focusing_phase` [rad]."""
    return max(fewest, min(_MOST_STEPS, math.ceil(phase / _STEP_PHASE)))
