"""What all checks of our scattering rates in an engine share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mathieu_bridge.physics.scattering import Sampling
from mathieu_bridge.studies.lifetime_results import CrossCheck
from mathieu_bridge.support.arrays import Real

TOLERANCE = 1e-3
"""The engines integrate numerically, and round their constants."""


def rate_checks(engine: str, ours: Real, theirs: Real, at_their_points: Real) -> Iterator[CrossCheck]:
    for plane, own, other, there in zip("xys", ours, theirs, at_their_points, strict=True):
        yield CrossCheck(
            f"growth rate {plane} [1/s]", engine, float(own), float(other), float(there), TOLERANCE
        )


def table_sampling(table: Any, lengths: Real, per_delta: float = 1.0) -> Sampling:
    """From a table with MAD-X's names for its columns."""
    beta, alpha, dispersion, slope = (
        np.array([table[f"{column}{plane}"] for plane in "xy"]) for column in ("bet", "alf", "d", "dp")
    )
    return Sampling(np.array(table["s"]), lengths, beta, alpha, per_delta * dispersion, per_delta * slope)
