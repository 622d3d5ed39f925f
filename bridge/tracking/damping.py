"""The fate of scattered particles: each is tracked until it is lost, or has damped to where it is safe.

Where that is, the particles show themselves. Each ray has a ladder of rising momenta. Below the lowest
momentum that is not yet known to be kept, on any ray, all was kept. So a particle is safe once its momentum
and its betatron amplitude stay within those with which these began. That region grows while the lower rungs
are decided, and stops at the first loss.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Real
from .orbits import closed_orbits, normal_modes, one_turn
from .tracker import Tracker

_INSIDE = 0.9
"""Of the safe region's size, within which a particle must stay."""
_LOOKS = 16
"""So many looks in a row, spread over the phases of a synchrotron period, must find it there."""
_MOST_LOOKS = 600
_LEAST_AMPLITUDE = 2e-5
"""[√m]: a few times that of the beam itself, for a ring whose scattered particles start with none."""


class Core:
    """The closed orbits about a beam of momentum `delta`, up to a change of `reach`."""

    def __init__(self, engine: Tracker, delta: float, reach: float) -> None:
        self.delta = delta
        orbits = closed_orbits(engine, delta + np.linspace(-reach, reach, 65))
        self._orbits = orbits[:, np.isfinite(orbits).all(axis=0)]
        self._projection = normal_modes(
            one_turn(engine, closed_orbits(engine, np.array([delta])))[1][0]
        ).projection

    def amplitudes(self, particles: Real) -> Real:
        """√(2Jx + 2Jy) [√m] about the closed orbit of each particle's own momentum."""
        centres = np.array([np.interp(particles[4], self._orbits[4], row) for row in self._orbits[:4]])
        return np.asarray(np.linalg.norm(self._projection @ (particles[:4] - centres), axis=0))


class Ladders(NamedTuple):
    """Rays alternate between lower and higher momentum."""

    particles: Real
    """[coordinate, ray, rung]"""
    sizes: Real
    """[ray, rung]: each one's |δ|."""
    lowest: NDArray[np.intp]
    """The rung of each ray up to which the region is taken as safe from the start."""
    highest: NDArray[np.intp]
    """The first rung of each ray that is not tracked."""


def first_losses(
    turn: Tracker, core: Core, ladders: Ladders, period: float, longest: int, must_damp: bool
) -> tuple[NDArray[np.intp], int]:
    """The first rung of each ray that is not kept, or else its `highest`; and the turns that it took.

    Parameters
    ----------
    period, longest
        The synchrotron period, and the most that is tracked [turns].
    must_damp
        Whether a particle that is neither lost nor safe by then, as one in an island, counts as lost.
    """
    particles, sizes, lowest, lost = ladders
    rays, count = sizes.shape
    rungs = np.arange(count)
    z = particles.reshape(6, -1).copy()
    first_amplitudes = np.nan_to_num(core.amplitudes(z)).reshape(sizes.shape)
    is_kept = rungs < lowest[:, None]
    looks_inside = np.zeros(sizes.shape, dtype=int)
    # An odd number of sixteenths of the period, so that the looks meet each of its phases.
    sixteenths = 2 * math.floor(longest / _MOST_LOOKS / period * _LOOKS / 2) + 1
    between_looks = max(1, round(period * sixteenths / _LOOKS))
    done = 0
    while (is_open := ~is_kept & (rungs < lost[:, None])).any() and done < longest:
        chosen = np.flatnonzero(is_open)
        z[:, chosen] = now = turn.run(z[:, chosen], between_looks, first_turn=done).particles
        done += between_looks
        is_lost = np.isnan(z[0]).reshape(sizes.shape) & is_open
        lost = np.where(is_lost.any(axis=1), is_lost.argmax(axis=1), lost)
        highest_kept = np.maximum(lowest, np.cumprod(is_kept, axis=1).sum(axis=1) - 1)
        levels = sizes[np.arange(rays), highest_kept].reshape(-1, 2)
        below, above = np.where(levels > 0, levels, np.inf).min(axis=0)
        amplitude = first_amplitudes[sizes <= np.tile((below, above), rays // 2)[:, None]].max(initial=0.0)
        change = (now[4] - core.delta) / _INSIDE
        is_inside = (
            (-below < change) & (change < above) & (core.amplitudes(now) < max(amplitude, _LEAST_AMPLITUDE))
        )
        looks_inside.flat[chosen] = (looks_inside.flat[chosen] + 1) * is_inside
        is_kept |= looks_inside >= _LOOKS
    if must_damp:
        lost = np.where(is_open.any(axis=1), is_open.argmax(axis=1), lost)
    return lost, done
