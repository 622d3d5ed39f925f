"""What the monitors make of the beam's true positions."""

import numpy as np

from ..support.arrays import Real


class Monitors:
    """Each array is [plane, monitor], but for `rolls`, which has one angle [rad] for each monitor.

    `zeros` is where the beam is when each reads zero [m]. `noise` is the rms error of one reading [m].
    """

    def __init__(self, zeros: Real, gains: Real, rolls: Real, noise: float, seed: int) -> None:
        self.zeros = zeros
        cosine = np.cos(rolls)
        sine = np.sin(rolls)
        self._mixing = gains[:, None] * np.array([[cosine, sine], [-sine, cosine]])
        self._noise = noise
        self._random = np.random.RandomState([seed, 1])

    def without_noise(self, change: Real) -> Real:
        """What they show of a change of the orbit [plane, monitor, ...]."""
        return np.asarray(np.einsum("pqm,qm...->pm...", self._mixing, change))

    def read(self, positions: Real) -> Real:
        """[plane, monitor] [m]"""
        noise = self._noise * self._random.standard_normal(positions.shape)
        return self.without_noise(positions - self.zeros) + noise

    def read_change(self, change: Real) -> Real:
        """The difference of two readings, between which the orbit has changed by so much [m]."""
        noise = self._noise * np.sqrt(2) * self._random.standard_normal(change.shape)
        return np.asarray(self.without_noise(change) + noise)
