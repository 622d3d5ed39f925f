"""The search for a wider aperture: CMA-ES on a quick score, with its best points tracked in full."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..optimisation.evolution import POPULATION, Evolution
from ..studies.aperture_score import Scored
from ..support.arrays import Pair, Real
from ..support.progress import Progress
from ..support.workers import results_of
from ..tracking.program import Program

_USUAL_STEPS = 4000
"""Of the tracker in one turn. A longer ring gets fewer turns."""
_FINALISTS = 4


class Trial(NamedTuple):
    period: Program
    penalty: float
    """For passing the limits, as a loss in the logarithm of the score."""
    is_allowed: bool


class Variation(Protocol):
    """A ring whose multipoles follow the variables. At zero it is the ring as it was."""

    @property
    def size(self) -> int: ...

    def trial(self, x: Real) -> Trial: ...


class Score(Protocol):
    """Higher is better."""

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
    """None for a point beyond the limits."""
    trial = ring.trial(x)
    return score.thorough(trial.period) if trial.is_allowed else None


@dataclass
class ApertureSearch:
    """Runs in stages. After each, its best few points are tracked in full, and the very best is kept."""

    ring: Variation
    score: Score
    first: Scored
    turns: Pair = (40, 300)
    """Of the quick score, at the start of the search and at its end."""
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

    def _stage(
        self, strategy: Evolution, pool: Executor, generations: int, turns: int, tell: Progress
    ) -> None:
        job = partial(_costs, self.ring, self.score, self.reached.typical, turns)
        allowed: list[tuple[float, Real]] = []

        def costs_of(points: Real) -> list[float]:
            parts = results_of(pool, job, np.array_split(points, POPULATION // 2))
            costs, are_allowed = zip(*(pair for part in parts for pair in part), strict=True)
            allowed.extend((costs[index], points[index]) for index in np.flatnonzero(are_allowed))
            return list(costs)

        for _ in range(generations):
            tell(self.gain)
            strategy.generation(costs_of)
            self.evaluations += POPULATION
        allowed.sort(key=lambda pair: pair[0])
        finalists = [strategy.mean, *(x for _, x in allowed[: _FINALISTS - 1])]
        scores = results_of(pool, partial(_thorough_score, self.ring, self.score), finalists)
        for x, found in zip(finalists, scores, strict=True):
            if found and (found > self.reached or (self.best is None and not self._start.is_allowed)):
                self.best = x
                self.reached = found

    def run(
        self, evaluations: int, seed: int, pool: Executor, progress: Progress, enough: float = math.inf
    ) -> None:
        """It ends early once the thorough score is `enough`."""
        strategy = Evolution(self.ring.size, seed)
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
