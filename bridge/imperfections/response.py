"""How the orbit responds to kicks and to the momentum, from the matrices around a ring."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Real

Places = NDArray[np.intp]
"""Rising indices into a ring's row of elements. Each stands for that element's entrance."""
_POSITIONS = [0, 2]
_MOMENTA = [1, 3]


class Matrices(NamedTuple):
    """The linear motion about a closed orbit, on (x, px, y, py, δ)."""

    places: Places
    """The last is the end of the ring."""
    from_start: Real
    """[place, 5, 5]"""

    @property
    def turn(self) -> Real:
        return np.asarray(self.from_start[-1])

    def at(self, places: Places) -> Real:
        return self.from_start[np.searchsorted(self.places, places)]

    def dispersion(self, places: Places) -> Real:
        """[plane, place] [m]"""
        start = np.append(np.linalg.solve(np.eye(4) - self.turn[:4, :4], self.turn[:4, 4]), 1)
        return np.asarray((self.at(places) @ start)[:, _POSITIONS].T)

    def _carried(self, monitors: Places, kicks: Places, at_start: Real) -> Real:
        """Each kick is taken back to the start, multiplied by `at_start`, and carried to each monitor."""
        out = self.at(monitors)[:, _POSITIONS, :4].transpose(1, 0, 2).reshape(-1, 4)
        back = np.linalg.inv(self.at(kicks)[:, :4, :4])[:, :, _MOMENTA].transpose(1, 2, 0).reshape(4, -1)
        return np.asarray((out @ at_start @ back).reshape(2, len(monitors), 2, len(kicks)))

    def first_turn_response(self, monitors: Places, kicks: Places) -> Real:
        """[plane of the reading, monitor, plane of the kick, kick] [m/rad]"""
        is_behind = monitors[:, None] > kicks
        return np.asarray(self._carried(monitors, kicks, np.eye(4)) * is_behind[:, None, :])

    def orbit_response(self, monitors: Places, kicks: Places) -> Real:
        """The closed orbit's response at a fixed momentum, indexed as `first_turn_response` [m/rad]."""
        turn = self.turn[:4, :4]
        later_turns = self._carried(
            monitors, kicks, np.asarray(np.linalg.solve(np.eye(4) - turn, turn), dtype=float)
        )
        return later_turns + self.first_turn_response(monitors, kicks)
