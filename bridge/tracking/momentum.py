"""The local momentum acceptance: which sudden change of momentum a particle survives at each place."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.model import Lattice
from ..lattice.periodicity import boundaries
from ..optics.periodicity import tracking_periodicity
from ..support.arrays import Pair, Real
from ..support.errors import UnstableError
from .boundary import FARTHEST, OFF_PLANE, last_stable
from .operations import Physics
from .orbits import closed_orbits
from .program import program_of
from .tracker import Tracker, tracker_for

_PLACES = 37
"""In one period. A prime, so that they fall on other points in each of its cells."""
_MORE_PLACES = 113
_RESOLVED = 1.0
"""Places so close to each other [m] follow the optics from magnet to magnet."""
_SAMPLING_ERROR = 0.03
"""Of the rate of Touschek losses."""


class Scanned(NamedTuple):
    s: Real
    """[m]"""
    low: Real
    high: Real
    period: float
    """The length [m] after which they repeat."""


def local_acceptance(ring: Lattice, bucket: Pair, turns: int, places: int) -> Scanned:
    """Track in 6D. `ring` is from `rf.with_working_rf`, and nothing beyond its RF `bucket` counts."""
    elements = ring.line.elements
    period = ring.length / tracking_periodicity(ring)
    s = boundaries(elements)
    starts = starts_of_scan(s, period, places)
    physics = Physics.of(ring, rf=True)
    sections = [
        Tracker(program_of(elements[first:last], physics), with_path=True)
        for first, last in pairwise([0, *starts, len(elements)])
    ]
    orbit = closed_orbits(tracker_for(ring), np.zeros(1))
    if np.isnan(orbit).any():
        raise UnstableError(f"Lattice {ring.name!r} has no closed orbit.")
    low, high = acceptance_between(sections, tracker_for(ring, rf=True), orbit, bucket, turns)
    return Scanned(s[starts], low, high, period)


def starts_of_scan(s: Real, period: float, places: int) -> NDArray[np.intp]:
    """The elements, of those that begin at `s` [m], whose entrances lie evenly over the first period [m]."""
    wanted = (np.arange(places) + 0.5) * period / places
    return np.unique(np.abs(s[:-1, None] - wanted).argmin(axis=0))


def acceptance_between(
    sections: list[Tracker], turn: Tracker, orbit: Real, bucket: Pair, turns: int
) -> tuple[Real, Real]:
    """The lowest and the highest δ at each place where two `sections` of the ring meet.

    `orbit` is the (6, 1) closed orbit at the ring's start.
    """
    count = len(sections) - 1
    orbits = []
    for section in sections[:-1]:
        orbit = replace(section, threads=1).run(orbit, 1).particles
        orbits.append(orbit)

    def launch(sizes: Real) -> Real:
        """Rays alternate between lower and higher momentum. Each particle is brought to the ring's start."""
        particles = np.empty((6, 0))
        for orbit, section, (below, above) in zip(
            orbits, sections[1:], sizes.reshape(count, 2, -1), strict=True
        ):
            scattered = orbit + OFF_PLANE + np.outer(np.eye(6)[4], np.concatenate((-below, above)))
            particles = section.run(np.hstack((particles, scattered)), 1).particles
        return particles.reshape(6, *sizes.shape)

    farthest = np.tile(np.minimum(np.abs(bucket), FARTHEST), count)
    below, above = last_stable(turn, launch, farthest, turns, (8, 6)).reshape(-1, 2).T
    return -below, above


def _sampling_error(found: Scanned) -> float:
    """The relative error of the mean of 1/δ³, which the losses go with, from the steps between places."""
    losses = (np.maximum(np.abs([found.low, found.high]), 1e-4) ** -3.0).sum(axis=0)
    steps = losses - np.roll(losses, 1)
    return float(np.sqrt((steps**2).sum() / 2) / losses.sum())


def resolved_acceptance(scan: Callable[[int], Scanned]) -> Scanned:
    """Scan at a few places, and at more if the period is long and the acceptance jumps between them.

    `scan` takes the number of places.
    """
    first = scan(_PLACES)
    if first.period / _PLACES <= _RESOLVED or _sampling_error(first) <= _SAMPLING_ERROR:
        return first
    second = scan(_MORE_PLACES)
    s, places = np.unique(np.append(first.s, second.s), return_index=True)
    low = np.append(first.low, second.low)[places]
    high = np.append(first.high, second.high)[places]
    return Scanned(s, low, high, first.period)
