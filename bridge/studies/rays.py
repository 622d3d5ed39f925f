"""The one way to find an aperture: outwards along rays to the first loss, and confirmed in pyAT."""

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Real
from ..tracking.boundary import FARTHEST, OFF_PLANE, last_stable, survived_turns
from ..tracking.orbits import closed_orbits
from ..tracking.tracker import Engine
from .aperture_results import Confirmation

_INSIDE = 0.05
"""pyAT tracks a point that lies so far inside the boundary, relative to its distance."""
_MOST_RETREATS = 12
_MOST_STEPS = 40
_FINE_ROW = np.linspace(0.42, 1.1, 35)
"""Points along a ray, relative to an estimate of its reach."""


@dataclass(frozen=True, eq=False)
class Rays:
    """Rays in x, y and δ. Each start lies about the closed orbit of its own δ, as `engine` finds that."""

    engine: Engine
    directions: Real
    """(6, rays)"""
    momenta: Real
    """The δ at which each ray begins."""

    def particles(self, distances: Real) -> Real:
        """[coordinate, ray, point], for the distances [ray, point]."""
        offsets = self.directions[:, :, None] * distances
        deltas = offsets[4] + self.momenta[:, None]
        offsets[4] = 0
        orbits = closed_orbits(self.engine, deltas.ravel()) + OFF_PLANE
        particles: Real = orbits.reshape(offsets.shape) + offsets
        return particles

    def chosen(self, indices: list[int]) -> "Rays":
        return replace(self, directions=self.directions[:, indices], momenta=self.momenta[indices])

    def reach(self, turns: int) -> Real:
        """The distance to the last stable point of each ray, in units of its direction."""
        return last_stable(self.engine, self.particles, np.full(len(self.momenta), FARTHEST), turns)

    def reach_without_holes(self, estimate: Real, turns: int) -> Real:
        """How far out every point of a fine row survives. A chaotic edge has holes that `reach` can miss."""
        distances = np.outer(estimate, _FINE_ROW)
        held = survived_turns(self.engine, self.particles(distances), turns) == turns
        return np.asarray((distances * np.cumprod(held, axis=1)).max(axis=1))

    def reach_near(self, estimate: Real, turns: int) -> Real:
        """`reach` with few particles, for a slow engine: in 5 % steps from a fifth inside an estimate."""
        distances = 0.8 * np.maximum(estimate, 0.05 * estimate.max())
        held = np.zeros_like(distances)
        lost = np.full_like(distances, np.inf)
        for _ in range(_MOST_STEPS):
            open_rays = np.flatnonzero((lost > (1 + 1.5 * _INSIDE) * held) & (held < FARTHEST)).tolist()
            if not open_rays:
                break
            starts = self.chosen(open_rays).particles(distances[open_rays, None])
            for ray, lives in zip(open_rays, survived_turns(self.engine, starts, turns)[:, 0], strict=True):
                (held if lives == turns else lost)[ray] = distances[ray]
            distances = np.where(held > 0, np.minimum((1 + _INSIDE) * held, FARTHEST), 0.8 * lost)
        return np.asarray(held)


def _tried(rays: Rays, distances: Real, pyat: Engine, turns: int) -> list[Confirmation]:
    """One start on each ray, in both engines."""
    particles = rays.particles(distances[:, None])[:, :, 0]
    ours, theirs = (engine.run(particles, turns).survived.tolist() for engine in (rays.engine, pyat))
    x, y = rays.directions[[0, 2]] * distances + 0.0
    return list(map(Confirmation, x.tolist(), y.tolist(), rays.momenta.tolist(), ours, theirs))


def confirmed(rays: Rays, reach: Real, pyat: Engine, turns: int) -> tuple[Real, list[Confirmation]]:
    """Have pyAT track a point just inside the end of each ray. Returns the reach, and the points tried.

    Where pyAT loses that point, the ray ends at the first one further in that it holds.
    """
    held = reach.copy()
    points = []
    unconfirmed = np.flatnonzero(reach > 0).tolist()
    for attempt in range(_MOST_RETREATS):
        if unconfirmed:
            held[unconfirmed] *= 1 - _INSIDE * max(1, attempt)
            found = _tried(rays.chosen(unconfirmed), held[unconfirmed], pyat, turns)
            points += found
            unconfirmed = [
                ray for ray, point in zip(unconfirmed, found, strict=True) if point.pyat_turns < turns
            ]
    held[unconfirmed] = 0.0
    return np.where(held < (1 - 1.5 * _INSIDE) * reach, held, reach), points


def tried_outside(rays: Rays, reach: Real, pyat: Engine, turns: int) -> list[Confirmation]:
    """Have pyAT track, on each ray, the point just beyond its end that our tracker loses soonest."""
    beyond = np.outer(reach, 1 + _INSIDE * np.arange(1, 9) / 8)
    lives = survived_turns(rays.engine, rays.particles(beyond), turns)
    bounded = np.flatnonzero((lives.min(axis=1) < turns) & (reach > 0)).tolist()
    outside = beyond[np.arange(len(reach)), lives.argmin(axis=1)]
    return _tried(rays.chosen(bounded), outside[bounded], pyat, turns) if bounded else []
