"""What a search for a wider aperture may vary in a design, at fixed optics and chromaticity."""

from dataclasses import dataclass, replace

import numpy as np

from ..achromats.arc import Arc
from ..achromats.strengths import (
    arc_response,
    chromatic_response,
    with_arc_sextupoles,
)
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import lattice_optics
from ..plans.plans import Achromat, Multipoles
from ..rings.design import Design, arc_of, as_built, period_of, sextupoles_of, usage_of, with_sextupoles
from ..support.arrays import Real
from ..support.errors import InputError
from ..tracking.tracker import tracker_for
from .evolution_search import TrialRing

_PENALTY = 10.0
"""A field 1 % above its limit costs as much as 10 % of the aperture."""
_FIRST_KICK = 0.1
"""A multipole's first steps kick a particle at the aperture by this part of its own slope."""
_FIRST_CHANGE = 0.1
"""The cells' sextupoles first change by this part of the strongest."""
_FIRST_FACTOR_CHANGE = 0.01
"""Unequal cells undo the cancellation of an arc's resonances. With 0.1, a search gains half as much."""


@dataclass(frozen=True, eq=False)
class DesignKnobs:
    """A design whose multipole strengths are `start + steps @ x`.

    They are the cells' sextupoles and then, in an achromat, the matching sections' K2, their K3, and the
    pairs of cell factors.
    """

    design: Design
    """The design with all that the building of its ring has searched for."""
    start: Real
    steps: Real

    def design_with(self, strengths: Real) -> Design:
        plan = self.design.ring
        if not (isinstance(plan, Achromat) and plan.layout):
            return with_sextupoles(self.design, strengths)
        count = len(plan.layout.gradients)
        in_cells = len(strengths) - 2 * count - _cell_factors(plan).size
        cells, k2, k3, factors = np.split(strengths, np.cumsum([in_cells, count, count]))
        multipoles = Multipoles(
            sextupoles=tuple(k2), octupoles=tuple(k3), cell_factors=tuple(factors.reshape(-1, 2))
        )
        return with_sextupoles(replace(self.design, ring=replace(plan, multipoles=multipoles)), cells)

    def period_with(self, strengths: Real) -> Lattice:
        return period_of(self.design_with(strengths))

    def strengths_at(self, x: Real) -> Real:
        return self.start + self.steps @ x

    @property
    def size(self) -> int:
        return len(self.steps.T)

    def trial(self, x: Real) -> TrialRing:
        design = self.design_with(self.strengths_at(x))
        period = period_of(design)
        excess = max([0.0, *(ratio - 1 - 1e-9 for ratio in usage_of(design, period).values())])
        return TrialRing(tracker_for(replace(period, periods=1)).program, _PENALTY * excess, not excess)


def _matching_steps(arc: Arc, amplitude: float) -> Real:
    """The first steps in K2 and in K3 of each matching quadrupole, for an aperture of `amplitude` [√m]."""
    period = arc.period()
    length = arc.plan.quadrupole_length
    curves = lattice_optics(period).curves
    s = boundaries(period.line.elements)
    names = [e.name for e in period.line.elements]
    places = [s[names.index(name)] for name in arc.quadrupole_names()]
    beta = np.interp(places, curves.s, np.maximum(curves.beta_x, curves.beta_y))
    size = amplitude * np.sqrt(beta)
    steps: Real = _FIRST_KICK / np.concatenate((size / 2 * beta * length, size**2 / 6 * beta * length))
    return steps


def _cell_factors(plan: Achromat) -> Real:
    """[place, sign]: the plan's, or ones. Empty where all unit cells stand at the same place."""
    if plan.multipoles and plan.multipoles.cell_factors:
        return np.array(plan.multipoles.cell_factors)
    places = max(plan.cell_places) + 1
    return np.ones((places if places > 1 else 0, 2))


def _factor_steps(plan: Achromat, size: float) -> Real:
    """Steps of the cell factors that keep each sign's mean over the arc, and so the chromaticity."""
    from scipy.linalg import null_space

    if not _cell_factors(plan).size:
        return np.zeros((0, 0))
    cells_at_place = np.bincount(plan.cell_places)
    return np.asarray(size * np.kron(null_space([cells_at_place]), np.eye(2)))


def knobs_of(
    design: Design, sextupole_order: int, amplitude: float, factor_change: float = _FIRST_FACTOR_CHANGE
) -> DesignKnobs:
    """The design's multipoles as knobs that keep its chromaticity.

    `amplitude` is the aperture that is hoped for, as x/√βx [√m]. `factor_change` is the first
    step of the cell factors.
    """
    from scipy.linalg import block_diag, null_space

    design = as_built(design)
    cells = sextupoles_of(design)
    if not design.magnets:
        cells = np.pad(cells, (0, max(0, min(sextupole_order, design.slices // 2) + 1 - len(cells))))
    if isinstance(design.ring, Achromat):
        arc = arc_of(design)
        given = arc.plan.multipoles
        matching_steps = _matching_steps(arc, amplitude)
        matching = np.array([*given.sextupoles, *given.octupoles]) if given else 0 * matching_steps
        start = np.concatenate((cells, matching, _cell_factors(arc.plan).ravel()))
        other_steps = [np.diag(matching_steps), _factor_steps(arc.plan, factor_change)]
        response = arc_response(with_arc_sextupoles(arc, cells))
    else:
        start = cells
        other_steps = []
        response = chromatic_response(lambda unit: period_of(with_sextupoles(design, unit)), len(cells))
    steps = block_diag(_FIRST_CHANGE * np.abs(cells).max(initial=0) * null_space(response), *other_steps)
    steps = steps[:, steps.any(axis=0)]
    if steps.shape[1] < 2:
        raise InputError(
            f"The chromaticity leaves {design.name!r} too few sextupoles to vary. Give a higher sextupole "
            "order, or more magnets."
        )
    return DesignKnobs(design, start, np.asarray(steps, dtype=float))
