"""The trade between merit and aperture: the best ring that keeps the host's aperture."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, usage
from ..lattice.families import Knob, own_families
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optimisation.linear_limits import LinearLimits
from ..optimisation.problem import InfeasibleError
from ..sextupoles.evolution_search import ApertureSearch, TunedRing
from ..sextupoles.knobs import MultipoleKnobs, Subspace, changes_of, family_knobs, together
from ..studies.aperture_score import Scored
from ..studies.kept_aperture import KeptShare
from ..support.arrays import Pair, Real
from ..support.progress import Progress
from ..support.workers import results_of
from .cell_search import CellSearch
from .copies import Kinds, NewCopies
from .map_fit import HostMotion, fit_cells, fit_turn
from .new_cell import CELL_NAME, NewCell

_MAP_WEIGHTS = (1e2, 2e3, 3e4, 3e5)
_LAST_WEIGHTS = (1e6, 1e7)
"""These weights are tried if none of the others keeps the aperture."""
_MARGIN = 0.03
"""The search asks for so much more than is wanted, since a chaotic edge differs from one scan to the next."""
_WORTH_A_POLISH = 0.02
"""A candidate that falls short is polished if its cost is so much below the best that does not."""
_HOPELESS = 0.6
"""A candidate with less than this fraction of the wanted aperture is not fitted again."""
_LINEAR_RESERVE = 0.99
_FIT_RESERVE = 0.995
"""The linear search and the fit use so much of the limits that multipoles bear on. The fit sees the fields
on a grid, and must start inside."""
_POLISH_EVALUATIONS = 960


def _with_reserve(limits: Limits, fraction: float) -> Limits:
    names = ("sextupole", "octupole", "pole_tip", "weighted_pole_tip", "pole_field")
    return replace(
        limits, **{name: fraction * getattr(limits, name) for name in names if getattr(limits, name)}
    )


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
    """The search with the true limits."""
    kinds: Kinds
    motion: HostMotion
    score: KeptShare

    def linear_search(self, limits: Limits, map_weight: float) -> CellSearch:
        """The search for linear fields. A higher `map_weight` gives up merit for the host's map."""
        limits = _with_reserve(limits, _LINEAR_RESERVE)
        return replace(self.search, limits=limits, host_map=self.motion.mean_cell, map_weight=map_weight)


@dataclass(frozen=True, eq=False)
class Candidate:
    """One new cell: its linear fields, and multipoles that are fitted to the host's map."""

    target: HostToKeep
    new: NewCell
    """The cell with the multipoles of the linear search."""
    settings: Subspace | None = None
    """The best settings as the origin, with the first steps for a search by tracking."""
    with_families: bool = False
    """Whether the knobs include the host's own families."""
    kept: float = 0.0
    """The fraction of the host's aperture that our tracker finds on its worst ray."""

    @cached_property
    def copies(self) -> NewCopies:
        search = self.target.search
        assert self.new.magnets is not None
        return NewCopies(self.new.magnets, self.target.kinds, search.host.energy, search.limits, CELL_NAME)

    @cached_property
    def _untuned(self) -> Lattice:
        return self.target.search.ring_with(self.new, self.copies.in_ring)

    @cached_property
    def cost(self) -> float:
        return self.target.search.cost(self._untuned)

    @cached_property
    def _cell_knobs(self) -> MultipoleKnobs:
        return self.copies.knobs(_with_reserve(self.target.search.limits, _FIT_RESERVE))

    @cached_property
    def _host_knobs(self) -> tuple[MultipoleKnobs, list[Knob]]:
        """Knobs on the host's families, each up to the strongest magnet that stays in the ring."""
        search = self.target.search
        outside = search.cut_host.outside * search.host.periods
        knobs, families = family_knobs(search.host, own_families(outside), Limits())
        rows, slack = knobs.limits
        return replace(knobs, limits=LinearLimits(rows, np.maximum(slack, 0))), families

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
        """What is added to each of the host's families."""
        return changes_of(*self._host_knobs, self._x[self._cell_knobs.size :]) if self.with_families else {}

    def _set_to(self, settings: Subspace) -> "Candidate":
        """The candidate at these settings, which are scaled down if a true peak passes its limit."""
        limits = self.target.search.limits
        for scale in (1.0, 0.99, 0.96, 0.9, 0.7, 0.0):
            x = scale * settings.origin
            if max(usage(self.copies.peaks_at(x[: self._cell_knobs.size]), limits).values()) <= 1:
                break
        period = self._knobs.program(self._untuned.line.elements, self._untuned).at(x)
        return replace(
            self, settings=Subspace(x, settings.steps), kept=self.target.score.thorough(period).score
        )

    def _fitted_over_a_turn(self, start: Real) -> "Candidate":
        ring = self._untuned
        space = Subspace(start, self._knobs.at_chromaticity(ring).steps)
        return self._set_to(fit_turn(ring, self.target.motion, self._knobs, space))

    def fitted(self) -> "Candidate":
        """The candidate with its cells' multipoles fitted to the host's map."""
        rows = [line.elements for line in self.copies.lines]
        space = self._knobs.at_chromaticity(self._untuned)
        if not space.steps.shape[1]:
            return self._set_to(space)
        each_cell = fit_cells(rows, self._untuned, self.target.motion.cells, self._cell_knobs, space)
        return self._fitted_over_a_turn(each_cell.origin)

    def fitted_with_families(self) -> "Candidate":
        """The candidate fitted again, with the host's own sextupoles and octupoles if it has any."""
        count = self._host_knobs[0].size
        if not count:
            return self
        return replace(self, with_families=True)._fitted_over_a_turn(np.pad(self.cell_settings, (0, count)))

    def polished(self, enough: float, pool: Executor, progress: Progress) -> "Candidate":
        """Vary the multipoles by tracking, until `enough` of the aperture is kept or the search ends."""
        assert self.settings is not None
        if self.settings.steps.shape[1] < 2:
            return self
        ring = TunedRing.of(self._untuned, self._knobs, self.settings)
        search = ApertureSearch(ring, self.target.score, Scored(self.kept, 1.0), (300, 600), 5)
        search.run(_POLISH_EVALUATIONS, 1, pool, progress, enough)
        return (
            self
            if search.best is None
            else self._set_to(Subspace(ring.settings(search.best), self.settings.steps))
        )

    def with_chromaticity_changed(self, change: Pair) -> "Candidate":
        """Change the chromaticity by the least change of the multipoles that keeps the limits."""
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
    """The candidate for one weight on the host's map, as a job for a worker."""
    search = target.linear_search(target.search.limits, map_weight)
    try:
        return Candidate(target, search.fitted_to_ring(start.at(search.descent(start, 300).point))).fitted()
    except InfeasibleError as error:
        return error


class TradePoint(NamedTuple):
    emittance: float
    """[m]"""
    share: float
    """The fraction of the host's aperture that is kept on the worst ray."""


@dataclass(eq=False)
class Trade:
    target: HostToKeep
    start: NewCell
    wanted: float
    """The fraction of the host's aperture to keep."""
    is_kept_in_pyat: Callable[[Candidate], bool]
    pool: Executor
    progress: Progress
    seen: list[Candidate] = field(default_factory=list)

    @property
    def points(self) -> list[TradePoint]:
        return [
            TradePoint(lattice_optics(each._untuned).emittance or math.inf, each.kept) for each in self.seen
        ]

    @property
    def _goal(self) -> float:
        return self.wanted + _MARGIN

    def _add_candidates(self, weights: tuple[float, ...]) -> list[InfeasibleError]:
        self.progress(f"fitting {len(weights)} cells to the host's nonlinear map")
        found = results_of(self.pool, partial(candidate_from, self.target, self.start), weights)
        self.seen += [each for each in found if isinstance(each, Candidate)]
        return [each for each in found if isinstance(each, InfeasibleError)]

    def _better_than_host(self) -> list[Candidate]:
        """The candidates that are a gain, the best first."""
        return sorted(
            (each for each in self.seen if each.cost <= self.target.search.highest_cost),
            key=lambda each: each.cost,
        )

    def _refit_with_host_families(self, candidate: Candidate) -> None:
        """Vary the host's families too, and then all multipoles by tracking, to reach the aperture."""
        self.progress("fitting again, with the host's own sextupoles and octupoles")
        helped = candidate.fitted_with_families()
        self.seen.append(helped)
        if helped.kept < self._goal:
            better = max(candidate, helped, key=lambda each: each.kept)
            self.seen.append(better.polished(self._goal, self.pool, self.progress))

    def _refit_next_better(self) -> None:
        better = self._better_than_host()
        best = min((each.cost for each in better if each.kept >= self._goal), default=None)
        if best is not None:
            lower = [each for each in better if each.cost < (1 - _WORTH_A_POLISH) * best]
            nearest = max(lower, key=lambda each: each.kept, default=None)
            if nearest and nearest.kept > _HOPELESS * self.wanted:
                self._refit_with_host_families(nearest)

    def best(self) -> Candidate:
        """The best candidate that keeps the aperture, or else the widest. Raises `InfeasibleError`."""
        errors = self._add_candidates(_MAP_WEIGHTS)
        if not self.seen:
            raise errors[0]
        if not self._better_than_host():
            return min(self.seen, key=lambda each: each.cost)
        tracked: list[Candidate] = []

        def first_that_pyat_holds(least_kept: float) -> Candidate | None:
            for each in self._better_than_host():
                if each.kept >= least_kept and each not in tracked and len(tracked) < 3:
                    tracked.append(each)
                    if self.is_kept_in_pyat(each):
                        return each
            return None

        self._refit_next_better()
        found = first_that_pyat_holds(self._goal)
        if found is None:
            self._add_candidates(_LAST_WEIGHTS)
            widest = max(self._better_than_host(), key=lambda each: each.kept)
            if widest.kept < self._goal:
                self._refit_with_host_families(widest)
            found = first_that_pyat_holds(self._goal) or first_that_pyat_holds(self.wanted)
        return found or max(self._better_than_host(), key=lambda each: each.kept)
