"""One number for a ring's aperture on and off momentum, quick enough to search with."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..imperfections.random_errors import gradient_errors
from ..lattice.model import Lattice
from ..support.arrays import Real
from ..tracking.boundary import fan, survived_turns
from ..tracking.tracker import Tracker, tracker_for
from .rays import Rays

OFF_MOMENTUM = 0.03
_FANS = ((0.0, 7, 1.0), (OFF_MOMENTUM, 3, 0.45), (1.5 * OFF_MOMENTUM, 1, 0.25))
"""|δ|, the number of rays at each sign of it, and the aperture wanted there, relative to that on momentum."""
_VERTICAL = 0.75
"""The vertical aperture that is wanted, relative to the horizontal one at the same β."""
_TINY = 1e-6
"""[m]: it keeps a ring that holds nothing within the range of logarithms."""
_POINTS = np.linspace(0.25, 1.35, 12)
"""Along each ray, relative to the typical stable length so far."""
_GRADIENT_ERRORS = 0.07
"""The root of the sum of (β K1 l)² over one thin error a period. It makes β beat by about 3 %. With three
times that, the search no longer finds its way past the nearest half-integer resonance."""


class Scored(NamedTuple):
    score: float
    typical: float
    """The median of the rays' stable lengths, as x [m]."""


@dataclass(frozen=True, eq=False)
class Score:
    """The score is a mean of the rays' stable lengths, as x [m], in which the shortest weigh most.

    The ring is tracked with small gradient errors. A perfectly periodic one would hide most resonances, and
    the search would spread the tunes across them.
    """

    beta_x: float
    beta_y: float
    """At the start of the ring [m]."""

    def _rays(self, ring: Lattice) -> Rays:
        errors = gradient_errors(ring.periods, _GRADIENT_ERRORS / max(self.beta_x, self.beta_y))
        period = tracker_for(Lattice(ring.line, ring.energy)).program
        tracker = Tracker(period.repeated_with_gradients(errors), threads=1)
        shape = np.array([1, 0, _VERTICAL * math.sqrt(self.beta_y / self.beta_x), 0, 0, 0])[:, None]
        momenta = []
        directions = []
        for delta, count, share in _FANS:
            for signed in sorted({-delta, delta}):
                momenta += [signed] * count
                directions.append(share * shape * fan(count))
        return Rays(tracker, np.hstack(directions), np.array(momenta))

    def quick(self, ring: Lattice, typical: float, turns: int) -> float:
        """From a few points on each ray, around the `typical` length. Each counts by how long it lives."""
        rays = self._rays(ring)
        sizes = typical * _POINTS
        lives = survived_turns(rays.engine, rays.particles(np.tile(sizes, (len(rays.momenta), 1))), turns)
        shares = np.minimum.accumulate(np.log1p(lives) / math.log1p(turns), axis=1) ** 2
        return _mean(shares @ np.diff(sizes, prepend=0))

    def thorough(self, ring: Lattice, turns: int) -> Scored:
        """From the first loss on each ray."""
        sizes = self._rays(ring).reach(turns)
        return Scored(_mean(sizes), float(np.median(sizes)) + _TINY)


def _mean(sizes: Real) -> float:
    """Each ray gets a part of the median, so that the others still matter if one of them holds nothing."""
    cushioned = 0.75 * sizes + 0.25 * np.median(sizes) + _TINY
    return float(np.mean(cushioned**-6.0) ** (-1 / 6))
