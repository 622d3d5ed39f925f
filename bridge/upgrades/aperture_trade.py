"""The trade between emittance and aperture: the lowest emittance that keeps the host's aperture."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ..optimisation.problem import InfeasibleError
from ..support.progress import Progress
from ..support.workers import results_of
from .candidates import Candidate, HostToKeep, candidate_from
from .new_cell import NewCell

_MAP_WEIGHTS = (1e2, 2e3, 3e4, 3e5)
_LAST_WEIGHTS = (1e6, 1e7)
"""These are tried if none of the others keeps the aperture."""
_MARGIN = 0.03
"""The search asks for so much more than the share, since a chaotic edge differs from one scan to the next."""
_WORTH_A_POLISH = 0.02
"""A candidate that falls short is polished if its emittance is so much below the best that does not."""
_HOPELESS = 0.6
"""Of the share."""


class TradePoint(NamedTuple):
    emittance: float
    """[m]"""
    share: float
    """Of the host's aperture, on the worst ray."""


@dataclass(eq=False)
class Trade:
    target: HostToKeep
    start: NewCell
    share: float
    highest_emittance: float
    """[m]: a candidate above it is no gain."""
    is_kept_in_pyat: Callable[[Candidate], bool]
    pool: Executor
    progress: Progress
    seen: list[Candidate] = field(default_factory=list)

    @property
    def points(self) -> list[TradePoint]:
        return [TradePoint(each.emittance, each.share) for each in self.seen]

    @property
    def _goal(self) -> float:
        return self.share + _MARGIN

    def _add_candidates(self, weights: tuple[float, ...]) -> list[InfeasibleError]:
        self.progress(f"fitting {len(weights)} cells to the host's nonlinear map")
        found = results_of(self.pool, partial(candidate_from, self.target, self.start), weights)
        self.seen += [each for each in found if isinstance(each, Candidate)]
        return [each for each in found if isinstance(each, InfeasibleError)]

    def _gainers(self) -> list[Candidate]:
        """Those that lower the emittance, the lowest first."""
        return sorted(
            (each for each in self.seen if each.emittance <= self.highest_emittance),
            key=lambda each: each.emittance,
        )

    def _rescue(self, candidate: Candidate) -> None:
        """Call on the host's own families, and then on tracking."""
        self.progress("fitting again, with the host's own sextupoles and octupoles")
        helped = candidate.fitted_with_families()
        self.seen.append(helped)
        if helped.share < self._goal:
            better = max(candidate, helped, key=lambda each: each.share)
            self.seen.append(better.polished(self._goal, self.pool, self.progress))

    def _rescue_one_below_the_best(self) -> None:
        gainers = self._gainers()
        best = min((each.emittance for each in gainers if each.share >= self._goal), default=None)
        if best is not None:
            lower = [each for each in gainers if each.emittance < (1 - _WORTH_A_POLISH) * best]
            nearest = max(lower, key=lambda each: each.share, default=None)
            if nearest and nearest.share > _HOPELESS * self.share:
                self._rescue(nearest)

    def best(self) -> Candidate:
        """If none keeps the aperture, the one that keeps most. Raises `InfeasibleError` without any."""
        errors = self._add_candidates(_MAP_WEIGHTS)
        if not self.seen:
            raise errors[0]
        if not self._gainers():
            return min(self.seen, key=lambda each: each.emittance)
        tracked: list[Candidate] = []

        def first_that_pyat_holds(least_share: float) -> Candidate | None:
            for each in self._gainers():
                if each.share >= least_share and each not in tracked and len(tracked) < 3:
                    tracked.append(each)
                    if self.is_kept_in_pyat(each):
                        return each
            return None

        self._rescue_one_below_the_best()
        found = first_that_pyat_holds(self._goal)
        if found is None:
            self._add_candidates(_LAST_WEIGHTS)
            widest = max(self._gainers(), key=lambda each: each.share)
            if widest.share < self._goal:
                self._rescue(widest)
            found = first_that_pyat_holds(self._goal) or first_that_pyat_holds(self.share)
        return found or max(self._gainers(), key=lambda each: each.share)
