"""The local momentum acceptance: which sudden change of momentum a particle survives at each place."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import LatticeOptics
from ..optics.periodicity import tracking_periodicity
from ..physics.constants import SPEED_OF_LIGHT
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import UnstableError
from .boundary import FARTHEST, OFF_PLANE, last_stable
from .damping import Core, Ladders, first_losses
from .operations import Physics
from .orbits import closed_orbits
from .program import program_of
from .tracker import Tracker, tracker_for

PLACES = 37
"""In one period. A prime, so that they fall on other points in each of its cells."""
_MORE_PLACES = 61
_RESOLVED = 1.0
"""Places so close to each other [m] follow the optics from magnet to magnet."""
_SAMPLING_ERROR = 0.03
"""Of the rate of Touschek losses."""
_FIRST_TURNS = (500, 5000)
"""The fewest and the most of the first scan, which lasts a synchrotron period if it can."""
_RUNGS = np.array([0.98, 0.93, 0.86, *(0.86 * 0.89 ** np.arange(1, 25))])[::-1]
"""The momenta that are tracked until they have damped, over the acceptance of the first scan."""
_SURELY_KEPT = 0.6
"""Of the least acceptance of the first scan. If a particle at that is lost, it is lowered by this again."""


class Scanned(NamedTuple):
    s: Real
    """[m]"""
    low: Real
    high: Real
    period: float
    """The length [m] after which they repeat."""
    turns: int
    """For which the longest-tracked particle was tracked."""
    is_damped: bool = False
    """Whether each particle that counts as kept has damped to where it is safe."""


class RadiatingRing:
    """A ring with its working RF and its radiation, in which particles can be scattered anywhere."""

    def __init__(
        self, lattice: Lattice, cavities: Sequence[Element], delta: float, threads: int | None
    ) -> None:
        ring = rf.with_working_rf(lattice, *cavities, lumped_loss=False)
        self.at_fixed_momentum = tracker_for(ring, threads=threads)
        self.orbit = closed_orbits(self.at_fixed_momentum, np.array([delta]))
        if np.isnan(self.orbit).any():
            raise UnstableError(f"Lattice {ring.name!r} has no closed orbit.")
        if ring.has_orbit:  # the RF frequency keeps the beam at this momentum
            path = replace(self.at_fixed_momentum, with_path=True).run(self.orbit, 1).particles[5, 0]
            ring = rf.with_frequency_for(ring, path / ring.length)
        self.ring = ring
        self.turn = tracker_for(ring, damping=True, threads=threads)
        self.period = ring.length / tracking_periodicity(ring)
        self.s = boundaries(ring.line.elements)

    def starts(self, places: int) -> NDArray[np.intp]:
        """The elements whose entrances lie evenly over the first period."""
        wanted = (np.arange(places) + 0.5) * self.period / places
        return np.unique(np.abs(self.s[:-1, None] - wanted).argmin(axis=0))

    def scattered(self, starts: NDArray[np.intp], sizes: Real) -> Real:
        """[coordinate, ray, point] at the ring's end. Rays alternate between lower and higher momentum."""
        elements = self.ring.line.elements
        physics = Physics.of(self.ring)
        particles = self.orbit
        changes = sizes.reshape(len(starts), 2, -1) * np.array([[-1], [1]])
        for (first, last), change in zip(
            pairwise([0, *starts, len(elements)]), [*changes, np.zeros(0)], strict=True
        ):
            particles = (
                Tracker(program_of(elements[first:last], physics), threads=1).run(particles, 1).particles
            )
            new = particles[:, :1] + OFF_PLANE + np.outer(np.eye(6)[4], change.ravel())
            particles = np.hstack((particles, new))
        return particles[:, 1:].reshape(6, *sizes.shape)

    def survived(self, starts: NDArray[np.intp], bucket: Real, turns: int) -> Real:
        """[place, side]: the largest |δ| with which a particle survives so many turns."""
        farthest = np.tile(bucket, len(starts))
        found = last_stable(self.turn, lambda sizes: self.scattered(starts, sizes), farthest, turns, (8, 5))
        return found.reshape(-1, 2)


def _sampling_error(acceptance: Real) -> float:
    """The relative error of the mean of 1/δ³, which the losses go with, from the steps between places."""
    losses = (np.maximum(acceptance, 1e-4) ** -3.0).sum(axis=1)
    steps = losses - np.roll(losses, 1)
    return float(np.sqrt((steps**2).sum() / 2) / losses.sum())


def _after_damping(
    ring: RadiatingRing, starts: NDArray[np.intp], first: Real, period: float, damping: float
) -> tuple[Real, int, bool]:
    """The acceptance [place, side] below that of the `first` scan, and the last two fields of `Scanned`.

    The synchrotron `period` and the longest `damping` time are in turns.
    """
    longest = min(bounds.TURNS * 3, math.ceil(2 * damping + 2 * period))
    sizes = first.reshape(-1, 1) * _RUNGS
    particles = ring.scattered(starts, sizes)
    core = Core(ring.at_fixed_momentum, float(ring.orbit[4, 0]), float(first.max()))
    safe = _SURELY_KEPT * np.maximum(first.min(axis=0), 0.1 * first.max())
    lost = highest = np.full(len(sizes), len(_RUNGS))
    turns = 0
    while highest.any():  # each further round tracks only the rungs below those of the last
        lowest = np.maximum(0, (sizes <= np.tile(safe, len(starts))[:, None]).sum(axis=1) - 1)
        ladders = Ladders(particles, sizes, lowest, highest)
        below, taken = first_losses(ring.turn, core, ladders, period, longest, longest > 2 * damping)
        lost, turns = np.where(below < highest, below, lost), max(turns, taken)
        if (lost > lowest)[first.ravel() > 0.1 * first.max()].all():
            break
        safe, highest = _SURELY_KEPT * safe, lowest
    edges = np.column_stack((np.zeros(len(sizes)), sizes, first.ravel() * (2 - _RUNGS[-1])))
    rays = np.arange(len(sizes))
    found = (edges[rays, lost] + edges[rays, lost + 1]) / 2
    return found.reshape(-1, 2), turns, turns < longest or longest > 2 * damping


def local_acceptance(
    lattice: Lattice,
    optics: LatticeOptics,
    cavities: Sequence[Element],
    turns: int | None = None,
    *,
    delta: float = 0.0,
    threads: int | None = None,
    places: int = PLACES,
) -> Scanned:
    """Tracked in 6D with the radiation, and with these cavities in place of the lattice's own.

    A particle is kept if it survives `turns`; without those, once it has damped to where it is safe. Nothing
    beyond the RF bucket counts. `delta` is the beam's own Δp/p. A long period, in which the acceptance jumps
    between the `places`, gets more of them.
    """
    ring = RadiatingRing(lattice, cavities, delta, threads)
    bucket = np.minimum(np.abs(rf.momentum_acceptance(optics, *cavities)), FARTHEST)
    period = rf.synchrotron_period(optics, *cavities)
    first_turns = turns or int(np.clip(1.1 * period, *_FIRST_TURNS))
    more_places = places * _MORE_PLACES // PLACES if ring.period / PLACES > _RESOLVED else places
    starts = ring.starts(more_places if ring.ring.has_orbit else places)
    found = ring.survived(starts, bucket, first_turns)
    if more_places > places and not ring.ring.has_orbit and _sampling_error(found) > _SAMPLING_ERROR:
        more = ring.starts(more_places)
        starts, order = np.unique(np.append(starts, more), return_index=True)
        found = np.vstack((found, ring.survived(more, bucket, first_turns)))[order]
    times = optics.damping_time_x, optics.damping_time_y, optics.damping_time_s
    is_damped = False
    if turns is None and optics.damped and found.any():
        damping = max(time or 0.0 for time in times) * SPEED_OF_LIGHT / lattice.length
        found, turns, is_damped = _after_damping(ring, starts, found, period, damping)
    return Scanned(ring.s[starts], -found[:, 0], found[:, 1], ring.period, turns or first_turns, is_damped)
