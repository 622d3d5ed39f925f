"""The one search for a closed orbit, whatever carries the particles around the ring."""

from collections.abc import Callable

import numpy as np

from ..support.arrays import Real

CLOSED = 1e-11
"""[m] or [rad]: by so much an orbit may miss its start."""

OneTurn = Callable[[Real], tuple[Real, Real]]
"""From starts [coordinate, orbit] to their ends after a turn, and the matrices about them [orbit, n, n].

The first n coordinates are the ones that must close. The others, such as δ, stay as they are given.
"""


def close_orbits(one_turn: OneTurn, guesses: Real, rounds: int = 15) -> Real:
    """The closed orbit near each guess [coordinate, orbit], by Newton's method; NaN where there is none."""
    orbits = guesses.copy()
    is_open = np.isfinite(guesses).all(axis=0)
    for _ in range(rounds):
        if not is_open.any():
            break
        ends, matrices = one_turn(np.nan_to_num(orbits))
        size = matrices.shape[-1]
        misses = (ends[:size] - orbits[:size]).T
        is_lost = is_open & ~(np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(misses).all(axis=1))
        orbits[:, is_lost] = np.nan
        is_open &= ~is_lost
        steps = np.linalg.pinv(np.eye(size) - matrices[is_open]) @ misses[is_open, :, None]
        orbits[:size, is_open] += steps[:, :, 0].T
        is_open &= np.abs(misses).max(axis=1) > CLOSED
    orbits[:, is_open] = np.nan
    return orbits
