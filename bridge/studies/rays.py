"""The one way to find an aperture: outwards along rays to the first loss, and confirmed in pyAT."""

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Real
from ..tracking.boundary import FARTHEST, OFF_PLANE, last_stable, survived_turns
from ..tracking.integers import first_crossing, integer_clearance, tunes_against_momentum, tunes_along
from ..tracking.orbits import closed_orbits
from ..tracking.tracker import TrackingCode
from .aperture_results import Confirmation

_INSIDE = 0.05
"""pyAT tracks a point that lies so far inside the boundary, relative to its distance."""
_MOST_RETREATS = 12
_MOST_STEPS = 40
FINE_ROW = 320
"""So many even points inside a ray's end must all survive."""
_POINTS_FOR_TUNES = 64


@dataclass(frozen=True, eq=False)
class Rays:
    """Rays in x, y and δ. Each start lies about the closed orbit of its own δ, as `engine` finds that."""

    engine: TrackingCode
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

    def reach(self, turns: int, row: int = FINE_ROW) -> Real:
        """The distance to the first loss on each ray, in units of its direction."""
        return last_stable(self.engine, self.particles, np.full(len(self.momenta), FARTHEST), turns, row=row)

    def before_an_integer(self, distances: Real) -> Real:
        """How far along the points [ray, point] the tunes cross no integer, wherever each ray's own begin."""
        distances = np.column_stack((np.zeros(len(distances)), distances))
        tunes = tunes_along(self.engine, self.particles(distances))
        return first_crossing(distances, integer_clearance(tunes - np.floor(tunes[..., :1])))

    def clear(self, reach: Real) -> Real:
        """The part of each ray's `reach` on which both tunes stay between the working point's integers."""
        clear = self.before_an_integer(
            np.outer(reach, np.arange(1, _POINTS_FOR_TUNES + 1) / _POINTS_FOR_TUNES)
        )
        momenta, of_ray = np.unique(self.momenta, return_inverse=True)
        starts_clear = integer_clearance(tunes_against_momentum(self.engine, momenta)[1]).min(axis=1) >= 0
        return np.asarray(clear * starts_clear[of_ray])

    def reach_near(self, estimate: Real, turns: int, farthest: Real) -> Real:
        """`reach` with few particles, for a slow engine: in 5 % steps from a fifth inside an estimate."""
        distances = np.minimum(0.8 * np.maximum(estimate, 0.05 * estimate.max()), farthest)
        held = np.zeros_like(distances)
        lost = np.full_like(distances, np.inf)
        for _ in range(_MOST_STEPS):
            open_rays = np.flatnonzero((lost > (1 + 1.5 * _INSIDE) * held) & (held < farthest)).tolist()
            if not open_rays:
                break
            starts = self.chosen(open_rays).particles(distances[open_rays, None])
            for ray, lives in zip(open_rays, survived_turns(self.engine, starts, turns)[:, 0], strict=True):
                (held if lives == turns else lost)[ray] = distances[ray]
            distances = np.where(held > 0, np.minimum((1 + _INSIDE) * held, farthest), 0.8 * lost)
        return np.asarray(held)


def _tried(rays: Rays, distances: Real, pyat: TrackingCode, turns: int) -> list[Confirmation]:
    """One start on each ray, in both engines."""
    particles = rays.particles(distances[:, None])[:, :, 0]
    ours, theirs = (engine.run(particles, turns).survived.tolist() for engine in (rays.engine, pyat))
    x, y = rays.directions[[0, 2]] * distances + 0.0
    return list(map(Confirmation, x.tolist(), y.tolist(), rays.momenta.tolist(), ours, theirs))


def confirmed(rays: Rays, reach: Real, pyat: TrackingCode, turns: int) -> tuple[Real, list[Confirmation]]:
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


def tried_outside(rays: Rays, reach: Real, pyat: TrackingCode, turns: int) -> list[Confirmation]:
    """Have pyAT track, on each ray, the point just beyond its end that our tracker loses soonest."""
    beyond = np.outer(reach, 1 + _INSIDE * np.arange(1, 9) / 8)
    lives = survived_turns(rays.engine, rays.particles(beyond), turns)
    bounded = np.flatnonzero((lives.min(axis=1) < turns) & (reach > 0)).tolist()
    outside = beyond[np.arange(len(reach)), lives.argmin(axis=1)]
    return _tried(rays.chosen(bounded), outside[bounded], pyat, turns) if bounded else []
