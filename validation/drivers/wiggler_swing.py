"""What a code finds that tracks through each period of a wiggler, of which we take the mean."""

import math

import numpy as np

from mathieu_bridge.lattice.element import Element
from mathieu_bridge.support.arrays import Real


def tune_and_mismatch(wiggler: Element, beta: Real, alpha: Real) -> tuple[float, float]:
    """The largest shift of the tune, and of β before the ring's resonant factor, in the focused plane.

    `beta` [m] and `alpha` are those at both ends. Between the true motion and its mean, that plane is
    scaled by 1 + swing²/8 at each end, where the swing is the orbit's largest angle.
    """
    swing = abs(wiggler.curvature) * wiggler.period / math.tau
    focusing = wiggler.curvature**2 / 2 * beta.max() + ((1 + alpha**2) / beta).max()
    tune = swing**2 / 4 * focusing * wiggler.length / (4 * math.pi)
    return float(tune), float(swing**2 / 4 * np.hypot(1, alpha).sum())
