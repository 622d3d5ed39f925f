"""The search for a wider aperture: CMA-ES on a quick score, with its best points tracked in full."""

import math
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..lattice.model import Lattice
from ..optimisation.linear_limits import LinearLimits
from ..studies.aperture_score import Scored
from ..support.arrays import Pair, Real
from ..support.progress import Progress
from ..support.workers import results_of
from ..tracking.program import Program
from .knobs import MultipoleKnobs, Subspace, TunableProgram

_USUAL_STEPS = 4000
"""The tracker's steps in one turn of a usual ring. A longer ring gets fewer turns."""
_FINALISTS = 4
POPULATION = 24
_OUT_OF_REACH = 50.0
"""A limit that lies so many first steps away is left out of the search's own copy of the limits."""


def _strategy(size: int, seed: int) -> Any:
    """CMA-ES from the origin. It has its own generator, so its result depends on the seed alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    randn = np.random.RandomState(seed).randn
    options = {"popsize": POPULATION, "seed": math.nan, "randn": randn, "verbose": -9, "verb_log": 0}
    return cma.CMAEvolutionStrategy(np.zeros(size), 0.5, options)


class TrialRing(NamedTuple):
    period: Program
    penalty: float
    """The cost of passing the limits, as a loss in the logarithm of the score."""
    is_allowed: bool


class Variation(Protocol):
    """A ring whose multipoles follow the variables. At zero it is the ring as it was."""

    @property
    def size(self) -> int: ...

    def trial(self, x: Real) -> TrialRing: ...


class Score(Protocol):
    """A measure of the aperture. Higher is better."""

    @property
    def periods(self) -> int: ...

    def quick(self, period: Program, typical: float, turns: int) -> float: ...

    def thorough(self, period: Program) -> Scored: ...

    def describe(self, first: float, now: float) -> str: ...


def _costs(
    ring: Variation, score: Score, typical: float, turns: int, points: Real
) -> list[tuple[float, bool]]:
    """For each point, what the search minimises, and whether it is within the limits."""
    trials = map(ring.trial, points)
    return [
        (each.penalty - math.log(score.quick(each.period, typical, turns)), each.is_allowed)
        for each in trials
    ]


def _thorough_score(ring: Variation, score: Score, x: Real) -> Scored | None:
    """The score of a point by full tracking; None if it is beyond the limits."""
    trial = ring.trial(x)
    return score.thorough(trial.period) if trial.is_allowed else None


@dataclass
class ApertureSearch:
    """A search in stages. After each, its best few points are tracked in full, and the very best is kept."""

    ring: Variation
    score: Score
    first: Scored
    turns: Pair = (40, 300)
    """The turns of the quick score, at the start of the search and at its end."""
    generations_a_stage: int = 16
    best: Real | None = None
    evaluations: int = 0
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.reached = self.first
        self._start = self.ring.trial(np.zeros(self.ring.size))

    @property
    def gain(self) -> str:
        return self.score.describe(self.first.score, self.reached.score)

    def _stage(self, strategy: Any, pool: Executor, generations: int, turns: int, tell: Progress) -> None:
        job = partial(_costs, self.ring, self.score, self.reached.typical, turns)
        allowed: list[tuple[float, Real]] = []
        for _ in range(generations):
            tell(self.gain)
            asked = strategy.ask()
            points = np.array(asked)
            parts = results_of(pool, job, np.array_split(points, POPULATION // 2))
            costs, are_allowed = zip(*(pair for part in parts for pair in part), strict=True)
            allowed += [(costs[index], points[index]) for index in np.flatnonzero(are_allowed)]
            strategy.tell(asked, list(costs))
            self.evaluations += POPULATION
        allowed.sort(key=lambda pair: pair[0])
        finalists = [np.array(strategy.mean), *(x for _, x in allowed[: _FINALISTS - 1])]
        scores = results_of(pool, partial(_thorough_score, self.ring, self.score), finalists)
        for x, found in zip(finalists, scores, strict=True):
            if found and (found > self.reached or (self.best is None and not self._start.is_allowed)):
                self.best = x
                self.reached = found

    def run(
        self, evaluations: int, seed: int, pool: Executor, progress: Progress, enough: float = math.inf
    ) -> None:
        """Track so many rings, or fewer if the thorough score reaches `enough`."""
        strategy = _strategy(self.ring.size, seed)
        generations = math.ceil(evaluations / POPULATION)
        shortening = min(1, _USUAL_STEPS / (len(self._start.period.order) * self.score.periods))

        def tell(gain: str) -> None:
            progress(f"{self.evaluations} of {generations * POPULATION} rings tracked; {gain}")

        fewest, most = self.turns
        for done in range(0, generations, self.generations_a_stage):
            if self.reached.score >= enough:
                return
            turns = max(16, round(shortening * fewest * (most / fewest) ** (done / generations)))
            self._stage(strategy, pool, min(self.generations_a_stage, generations - done), turns, tell)


@dataclass(frozen=True, eq=False)
class TunedRing:
    """A lattice with knobs. A point beyond the limits stands for the nearest one within them."""

    program: TunableProgram
    space: Subspace
    limits: LinearLimits
    """The limits on the search's variables."""

    @staticmethod
    def of(period: Lattice, knobs: MultipoleKnobs, space: Subspace) -> "TunedRing":
        rows, bound = knobs.limits.in_terms_of(*space)
        within_reach = bound < _OUT_OF_REACH * np.linalg.norm(rows, axis=1)
        limits = LinearLimits(rows[within_reach], bound[within_reach])
        return TunedRing(knobs.program(period.line.elements, period), space, limits)

    @property
    def size(self) -> int:
        return len(self.space.steps.T)

    def _allowed(self, x: Real) -> Real | None:
        return self.limits.nearest(x * min(1.0, _OUT_OF_REACH / (float(np.linalg.norm(x)) or 1.0)))

    def settings(self, x: Real) -> Real:
        """The settings of the knobs for a point whose trial was allowed."""
        allowed = self._allowed(x)
        assert allowed is not None
        return self.space.at(allowed)

    def trial(self, x: Real) -> TrialRing:
        allowed = self._allowed(x)
        if allowed is None:
            return TrialRing(self.program.at(self.space.at(x)), 1.0, False)
        return TrialRing(
            self.program.at(self.space.at(allowed)), 0.01 * float(np.sum((x - allowed) ** 2)), True
        )
