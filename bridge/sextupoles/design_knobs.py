"""What a search for a wider aperture may vary in a design, at fixed optics and chromaticity."""

from dataclasses import dataclass, replace

import numpy as np

from ..achromats.arc import Arc
from ..achromats.strengths import (
    arc_response,
    arc_sextupoles,
    cell_sextupoles,
    chromatic_response,
    with_arc_sextupoles,
    with_cell_sextupoles,
)
from ..design.limits import lattice_peaks, magnets_peaks, peak_fields, usage
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..lattice.separate_magnets import magnets_line
from ..lattice.slicing import cell_line
from ..optics.linear import lattice_optics
from ..plans.plans import Achromat, Multipoles
from ..rings.design import Design, built_achromat, equal_cells
from ..support.arrays import Real
from ..support.errors import InputError
from ..tracking.tracker import tracker_for
from .evolution_search import Trial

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
    """Strengths are `start + steps @ x`.

    They are the cells' sextupoles and then, in an achromat, the matching sections' K2, their K3, and the
    pairs of cell factors.
    """

    design: Design
    arc: Arc | None
    start: Real
    steps: Real

    def _arc_with(self, strengths: Real) -> Arc:
        assert self.arc is not None
        count = len(self.arc.layout.gradients)
        in_cells = len(strengths) - 2 * count - _cell_factors(self.arc.plan).size
        cells, k2, k3, factors = np.split(strengths, np.cumsum([in_cells, count, count]))
        arc = with_arc_sextupoles(self.arc, cells)
        multipoles = Multipoles(
            sextupoles=tuple(k2), octupoles=tuple(k3), cell_factors=tuple(factors.reshape(-1, 2))
        )
        return replace(arc, plan=replace(arc.plan, multipoles=multipoles))

    def design_with(self, strengths: Real) -> Design:
        if self.arc:
            arc = self._arc_with(strengths)
            return replace(self.design, cell=arc.cell, magnets=arc.magnets, ring=arc.plan)
        cell, magnets = with_cell_sextupoles(self.design.cell, self.design.magnets, strengths)
        return replace(self.design, cell=cell, magnets=magnets)

    def period_with(self, strengths: Real) -> Lattice:
        """The ring as copies of one period, without its cavity."""
        if self.arc:
            return self._arc_with(strengths).period()
        design = self.design_with(strengths)
        if design.magnets:
            line = magnets_line(design.magnets, design.name)
        else:
            line = cell_line(design.cell, design.slices, design.method, design.name)
        return Lattice(line, design.cell.energy, equal_cells(design))

    def strengths_at(self, x: Real) -> Real:
        return self.start + self.steps @ x

    @property
    def size(self) -> int:
        return len(self.steps.T)

    def trial(self, x: Real) -> Trial:
        strengths = self.strengths_at(x)
        period = self.period_with(strengths)
        excess = self._excess(strengths, period)
        return Trial(tracker_for(replace(period, periods=1)).program, _PENALTY * excess, not excess)

    def _excess(self, strengths: Real, period: Lattice) -> float:
        """By which part the highest field passes its limit; 0 if none does."""
        design = self.design_with(strengths)
        peaks = [lattice_peaks(period, design.limits)]
        if not design.magnets:
            peaks.append(peak_fields(design.cell, design.limits))
        elif design.magnets.is_smooth:
            peaks.append(magnets_peaks(design.magnets, period.energy, design.limits))
        return max(
            [0.0, *(ratio - 1 - 1e-9 for each in peaks for ratio in usage(each, design.limits).values())]
        )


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
    """They keep each sign's mean over the arc, and so the chromaticity: unit cells have equal optics."""
    from scipy.linalg import null_space

    if not _cell_factors(plan).size:
        return np.zeros((0, 0))
    cells_at_place = np.bincount(plan.cell_places)
    return np.asarray(size * np.kron(null_space([cells_at_place]), np.eye(2)))


def knobs_of(
    design: Design, sextupole_order: int, amplitude: float, factor_change: float = _FIRST_FACTOR_CHANGE
) -> DesignKnobs:
    """`amplitude` is the aperture that is hoped for, as x/√βx [√m].

    `factor_change` is the first step of the cell factors.
    """
    arc = built_achromat(design).arc if isinstance(design.ring, Achromat) else None
    cells = arc_sextupoles(arc) if arc else cell_sextupoles(design.cell, design.magnets)
    if not design.magnets:
        cells = np.pad(cells, (0, max(0, min(sextupole_order, design.slices // 2) + 1 - len(cells))))
    from scipy.linalg import block_diag, null_space

    if arc:
        given = arc.plan.multipoles
        matching_steps = _matching_steps(arc, amplitude)
        matching = np.array([*given.sextupoles, *given.octupoles]) if given else 0 * matching_steps
        start = np.concatenate((cells, matching, _cell_factors(arc.plan).ravel()))
        other_steps = [np.diag(matching_steps), _factor_steps(arc.plan, factor_change)]
        response = arc_response(with_arc_sextupoles(arc, cells))
    else:
        start = cells
        other_steps = []
        response = chromatic_response(DesignKnobs(design, None, cells, np.zeros(0)).period_with, len(cells))
    steps = block_diag(_FIRST_CHANGE * np.abs(cells).max(initial=0) * null_space(response), *other_steps)
    steps = steps[:, steps.any(axis=0)]
    if steps.shape[1] < 2:
        raise InputError(
            f"The chromaticity leaves {design.name!r} too few sextupoles to vary. Give a higher sextupole "
            "order, or more magnets."
        )
    return DesignKnobs(design, arc, start, np.asarray(steps, dtype=float))
