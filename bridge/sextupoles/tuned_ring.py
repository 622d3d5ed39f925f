"""A lattice with knobs, as the search for an aperture varies it."""

from dataclasses import dataclass

import numpy as np

from ..lattice.model import Lattice
from ..optimisation.linear_limits import LinearLimits
from ..support.arrays import Real
from .evolution_search import Trial
from .knobs import MultipoleKnobs, Subspace, TunableProgram

_OUT_OF_REACH = 50.0
"""A limit that lies so many first steps away is left out of the search's own copy of the limits."""


@dataclass(frozen=True, eq=False)
class TunedRing:
    """A point beyond the limits stands for the nearest one within them."""

    program: TunableProgram
    space: Subspace
    limits: LinearLimits
    """On the search's variables."""

    @staticmethod
    def of(period: Lattice, knobs: MultipoleKnobs, space: Subspace) -> "TunedRing":
        rows, room = knobs.limits.in_terms_of(*space)
        within_reach = room < _OUT_OF_REACH * np.linalg.norm(rows, axis=1)
        limits = LinearLimits(rows[within_reach], room[within_reach])
        return TunedRing(knobs.program(period.line.elements, period), space, limits)

    @property
    def size(self) -> int:
        return len(self.space.steps.T)

    def _allowed(self, x: Real) -> Real | None:
        return self.limits.nearest(x * min(1.0, _OUT_OF_REACH / (float(np.linalg.norm(x)) or 1.0)))

    def settings(self, x: Real) -> Real:
        """Of the knobs, for a point whose trial was allowed."""
        allowed = self._allowed(x)
        assert allowed is not None
        return self.space.at(allowed)

    def trial(self, x: Real) -> Trial:
        allowed = self._allowed(x)
        if allowed is None:
            return Trial(self.program.at(self.space.at(x)), 1.0, False)
        return Trial(self.program.at(self.space.at(allowed)), 0.01 * float(np.sum((x - allowed) ** 2)), True)
