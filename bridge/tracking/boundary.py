"""Where particles stop surviving: along rays, and on a grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Real
from .tracker import TrackingCode

FARTHEST = 0.2
"""No search goes beyond this, in metres or in δ."""
OFF_PLANE = np.array([1e-6, 0, 1e-6, 0, 0, 0])[:, None]
"""Added to each start, to keep it off the invariant planes [m]."""

Launch = Callable[[Real], Real]
"""From the distances [ray, point] along each ray to the particles [coordinate, ray, point]."""


def fan(count: int) -> Real:
    """(6, count): unit vectors from +x over +y to −x."""
    angles = np.linspace(0, np.pi, count)
    directions = np.zeros((6, count))
    directions[0] = np.cos(angles).round(15)
    directions[2] = np.sin(angles).round(15)
    return directions


def survived_turns(engine: TrackingCode, particles: Real, turns: int) -> NDArray[np.int64]:
    """For particles in an array of any shape, with the coordinates first."""
    return engine.run(particles.reshape(6, -1), turns).survived.reshape(particles.shape[1:])


def _leading_survivors(engine: TrackingCode, particles: Real, turns: int) -> NDArray[np.int64]:
    return np.asarray(np.cumprod(survived_turns(engine, particles, turns) == turns, axis=1).sum(axis=1))


def last_stable(
    engine: TrackingCode,
    launch: Launch,
    farthest: Real,
    turns: int,
    steps: tuple[int, int] = (16, 8),
    row: int = 0,
) -> Real:
    """How far out each ray is stable, up to its `farthest`.

    A short run finds the scale. Then it goes outwards in even steps to the first loss, so that a stable
    island beyond that does not count, and divides the last step once more. Last, a `row` of so many even
    points up to there looks for narrow bands of loss.
    """
    coarse, fine = steps
    rays = np.arange(len(farthest))
    scales = np.outer(farthest, 1.25 ** np.arange(-41, 1))
    passed = _leading_survivors(engine, launch(scales), max(1, turns // 50))
    step = scales[rays, np.minimum(passed, scales.shape[1] - 1)] / coarse
    stable = step * _leading_survivors(engine, launch(np.outer(step, np.arange(1, coarse + 1))), turns)
    within = stable[:, None] + np.outer(step / fine, np.arange(1, fine))
    particles = launch(within)
    particles[:, stable >= farthest] = np.nan  # these rays are at their end, and lost particles cost nothing
    found: Real = np.minimum(stable + step / fine * _leading_survivors(engine, particles, turns), farthest)
    if row:
        found = found * (
            _leading_survivors(engine, launch(np.outer(found, np.arange(1, row + 1) / row)), turns) / row
        )
    return found


def is_search_limit(distance: float) -> bool:
    """Whether a ray's length is only where the search ended, with nothing lost."""
    return bool(abs(distance) >= FARTHEST * (1 - 1e-9))


class Flooded(NamedTuple):
    inside: NDArray[np.bool]
    """[row, column]: the stable area around the closed orbit."""
    tracked: int
    """How many of the grid's points were tracked."""


def flood_fill(engine: TrackingCode, particles: Real, centre: tuple[int, int], turns: int) -> Flooded:
    """The stable area of a grid [coordinate, row, column] whose first row lies in the midplane.

    The loss spreads from the grid's outer edges to each neighbour of a lost point. So only lost particles,
    which cost little, and one layer of survivors are tracked (Riemann, Aiba, Kallestrup and Streun,
    arXiv:2406.14407). Stable islands that do not touch the `centre` do not count.
    """
    from scipy import ndimage

    lost = np.zeros(particles.shape[1:], dtype=bool)
    edges = lost.copy()
    edges[-1] = edges[:, 0] = edges[:, -1] = True
    # Each wave lasts as long as its survivors, so a flood of few turns makes most of them first.
    for length in (max(1, turns // 10), turns):
        tracked = lost.copy()
        while (front := (ndimage.binary_dilation(lost) | edges) & ~tracked).any():
            lost[front] = survived_turns(engine, particles[:, front], length) < length
            tracked |= front
    areas = np.asarray(ndimage.label(~lost)[0])
    return Flooded((areas == areas[centre]) & ~lost, int(tracked.sum()))
