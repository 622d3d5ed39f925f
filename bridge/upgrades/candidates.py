"""One candidate for an upgrade: its linear fields, and multipoles that are fitted to the host's map."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.limits import Limits, PeakFields, usage
from ..lattice.families import Knob, own_families
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optimisation.linear_limits import LinearLimits
from ..optimisation.problem import InfeasibleError
from ..sextupoles.evolution_search import ApertureSearch
from ..sextupoles.family_knobs import changes_of, family_knobs
from ..sextupoles.knobs import MultipoleKnobs, Subspace, together
from ..sextupoles.tuned_ring import TunedRing
from ..studies.aperture_score import Scored
from ..studies.kept_aperture import KeptShare
from ..support.arrays import Pair, Real
from ..support.progress import Progress
from .cell_search import CellSearch
from .copies import Kinds, NewCopies
from .host_motion import HostMotion
from .map_fit import fit_cells, fit_turn
from .new_cell import CELL_NAME, NewCell

_LINEAR_RESERVE = 0.99
_FIT_RESERVE = 0.995
"""The linear search and the fit use so much of the limits that multipoles bear on. The fit sees the fields
on a grid, and must start inside."""
_POLISH_EVALUATIONS = 960


def _with_reserve(limits: Limits, share: float) -> Limits:
    names = ("sextupole", "octupole", "pole_tip", "weighted_pole_tip", "pole_field")
    return replace(limits, **{name: share * getattr(limits, name) for name in names if getattr(limits, name)})


def for_linear_search(limits: Limits) -> Limits:
    return _with_reserve(limits, _LINEAR_RESERVE)


def _on_pieces(knobs: MultipoleKnobs, ring: Lattice, host: Lattice) -> MultipoleKnobs:
    """The knobs on the cells' elements as they stand in the ring: with walls, and cut at markers."""
    rows = {magnet.name: row for row, magnet in enumerate(knobs.magnets)}
    of_host = set(host.line.elements)
    found = {}
    for e in dict.fromkeys(ring.line.elements):
        name = e.name if e.name in rows else e.name.rpartition("_")[0]
        if name in rows and e not in of_host:
            found[e] = rows[name]
    chosen = list(found.values())
    return MultipoleKnobs(tuple(found), knobs.k2[chosen], knobs.k3[chosen], knobs.limits)


@dataclass(frozen=True, eq=False)
class HostToKeep:
    """What every candidate is measured against."""

    search: CellSearch
    """With the true limits."""
    kinds: Kinds
    motion: HostMotion
    score: KeptShare


@dataclass(frozen=True, eq=False)
class Candidate:
    target: HostToKeep
    new: NewCell
    """With the multipoles of the linear search."""
    settings: Subspace | None = None
    """Of the knobs: the best as the origin, with the first steps for a search by tracking."""
    with_families: bool = False
    """Whether the knobs include the host's own families."""
    share: float = 0.0
    """Of the host's aperture that our tracker finds on its worst ray."""

    @cached_property
    def copies(self) -> NewCopies:
        search = self.target.search
        assert self.new.magnets is not None
        return NewCopies(self.new.magnets, self.target.kinds, search.host.energy, search.limits, CELL_NAME)

    @cached_property
    def _untuned(self) -> Lattice:
        return self.target.search.ring_with(self.new, self.copies.in_ring)

    @cached_property
    def emittance(self) -> float:
        return lattice_optics(self._untuned).emittance or math.inf

    @cached_property
    def _cell_knobs(self) -> MultipoleKnobs:
        return self.copies.knobs(_with_reserve(self.target.search.limits, _FIT_RESERVE))

    @cached_property
    def _host_knobs(self) -> tuple[MultipoleKnobs, list[Knob]]:
        """Each may become as strong as the strongest that stays in the ring."""
        search = self.target.search
        outside = search.cut_host.outside * search.host.periods
        knobs, families = family_knobs(search.host, own_families(outside), Limits())
        rows, room = knobs.limits
        return replace(knobs, limits=LinearLimits(rows, np.maximum(room, 0))), families

    @cached_property
    def _knobs(self) -> MultipoleKnobs:
        in_cells = _on_pieces(self._cell_knobs, self._untuned, self.target.search.host)
        return together(in_cells, self._host_knobs[0]) if self.with_families else in_cells

    @property
    def _x(self) -> Real:
        assert self.settings is not None
        return self.settings.origin

    @property
    def cell_settings(self) -> Real:
        return self._x[: self._cell_knobs.size]

    @property
    def ring(self) -> Lattice:
        return replace(self._untuned, line=self._knobs.applied_to(self._untuned.line, self._x))

    @property
    def peaks(self) -> PeakFields:
        return self.copies.peaks_at(self.cell_settings)

    @property
    def changes(self) -> dict[str, float]:
        """Of the host's families."""
        return changes_of(*self._host_knobs, self._x[self._cell_knobs.size :]) if self.with_families else {}

    def _set_to(self, settings: Subspace) -> "Candidate":
        """With these settings and their share. If a true peak passes its limit, they are scaled down."""
        limits = self.target.search.limits
        for kept in (1.0, 0.99, 0.96, 0.9, 0.7, 0.0):
            x = kept * settings.origin
            if max(usage(self.copies.peaks_at(x[: self._cell_knobs.size]), limits).values()) <= 1:
                break
        period = self._knobs.program(self._untuned.line.elements, self._untuned).at(x)
        return replace(
            self, settings=Subspace(x, settings.steps), share=self.target.score.thorough(period).score
        )

    def _fitted_over_a_turn(self, start: Real) -> "Candidate":
        ring = self._untuned
        space = Subspace(start, self._knobs.at_chromaticity(ring).steps)
        return self._set_to(fit_turn(ring, self.target.motion, self._knobs, space))

    def fitted(self) -> "Candidate":
        """With the cells' multipoles fitted to the host's map."""
        rows = [line.elements for line in self.copies.lines]
        space = self._knobs.at_chromaticity(self._untuned)
        if not space.steps.shape[1]:
            return self._set_to(space)
        each_cell = fit_cells(rows, self._untuned, self.target.motion.cells, self._cell_knobs, space)
        return self._fitted_over_a_turn(each_cell.origin)

    def fitted_with_families(self) -> "Candidate":
        """Fitted again with the help of the host's own sextupoles and octupoles, if it has any."""
        count = self._host_knobs[0].size
        if not count:
            return self
        return replace(self, with_families=True)._fitted_over_a_turn(np.pad(self.cell_settings, (0, count)))

    def polished(self, enough: float, pool: Executor, progress: Progress) -> "Candidate":
        """By tracking, until it keeps `enough` of the aperture or the search ends."""
        assert self.settings is not None
        if self.settings.steps.shape[1] < 2:
            return self
        ring = TunedRing.of(self._untuned, self._knobs, self.settings)
        search = ApertureSearch(ring, self.target.score, Scored(self.share, 1.0), (300, 600), 5)
        search.run(_POLISH_EVALUATIONS, 1, pool, progress, enough)
        return (
            self
            if search.best is None
            else self._set_to(Subspace(ring.settings(search.best), self.settings.steps))
        )

    def with_chromaticity_changed(self, change: Pair) -> "Candidate":
        """By the least change of the multipoles that keeps the limits."""
        assert self.settings is not None
        step = self._knobs.at_chromaticity(self._untuned, change)
        space = Subspace(self._x + step.origin, step.steps)
        nearest = self._knobs.limits.in_terms_of(*space).nearest(np.zeros(space.steps.shape[1]))
        return (
            self
            if nearest is None
            else replace(self, settings=Subspace(space.at(nearest), self.settings.steps))
        )


def candidate_from(target: HostToKeep, start: NewCell, map_weight: float) -> Candidate | InfeasibleError:
    """A job for a worker. A higher `map_weight` gives up more emittance to follow the host's map."""
    search = replace(
        target.search,
        limits=for_linear_search(target.search.limits),
        host_map=target.motion.mean_cell,
        map_weight=map_weight,
    )
    try:
        return Candidate(target, search.fitted_to_ring(start.at(search.descent(start, 300).point))).fitted()
    except InfeasibleError as error:
        return error
