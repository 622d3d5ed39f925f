"""Keeps the tunes of a machine away from the integers, for every momentum up to ±3 %.

Errors open a wide stop band there, and a particle off momentum passes all smaller δ in each synchrotron
period. Tracking at a fixed δ sees neither, if the tune has already crossed.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...studies.aperture_figures import OFF_MOMENTUM
from ...studies.aperture_score import MeanAperture, Scored
from ...tracking.orbits import closed_orbits, normal_modes, one_turn
from ...tracking.program import Program
from ...tracking.tracker import Tracker

_DELTAS = OFF_MOMENTUM * np.array([0, -1, -0.5, 0.5, 1])
_WANTED_ROOM = 0.08
"""In tune."""
_LACK_PER_E_FOLD = 0.2
"""So much too little room, in tune, lowers the score by a factor e."""
_WORST_LACK = 1.0


def lack_of_room(period: Program, periods: int) -> float:
    """By how much a tune of the ring comes too near an integer off momentum, or passes it; 0 if none does.

    A working point that is itself nearer than is wanted must only keep its distance.
    """
    tracker = Tracker(period, threads=1)
    _, matrices = one_turn(tracker, closed_orbits(tracker, _DELTAS))
    of_period = np.array([normal_modes(matrix).tunes for matrix in matrices])
    if np.isnan(of_period).any():
        return _WORST_LACK
    shifts = (of_period - of_period[0] + 0.5) % 1 - 0.5
    fractions = periods * of_period[0] % 1 + periods * shifts
    room = np.minimum(fractions, 1 - fractions)
    wanted = np.minimum(_WANTED_ROOM, room[0])
    return min(_WORST_LACK, float((wanted - room).max(initial=0.0)))


@dataclass(frozen=True, eq=False)
class ApertureClearOfIntegers(MeanAperture):
    """The mean aperture, lowered for a ring that lacks that room."""

    def _share(self, period: Program) -> float:
        return math.exp(-lack_of_room(period, self.periods) / _LACK_PER_E_FOLD)

    def quick(self, period: Program, typical: float, turns: int) -> float:
        return self._share(period) * super().quick(period, typical, turns)

    def thorough(self, period: Program) -> Scored:
        found = super().thorough(period)
        return found._replace(score=self._share(period) * found.score)
