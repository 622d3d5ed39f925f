"""The search for the lowest emittance that keeps an aperture with errors.

Many rings get a short search for their multipoles and a rating on three seeds. New rings are tried near the
best of those. The few that are left get a long search and more seeds, and pyAT judges them on new seeds.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ..achromats.tunnel import fill
from ..physics.operation import Operation
from ..rings.design import Design, design_of
from ..studies.operated_ring import as_run
from ..studies.seeds import apertures_in_pyat
from ..studies.store import JobStore, run_jobs
from ..support.errors import MatchError
from ..support.progress import Progress
from .choices import ladder, neighbours, with_more_cells
from .rating import LOST, Apertures, median_of, of_one_seed, setup_for
from .trials import FINE, ROUGH, Choice, Effort, RatedRing, Task, run_trial

JUDGING_SEEDS = 10
_FIRST_RUNGS = 3
_ROUNDS = 2
_A_ROUND = 6
_PARENTS = 3
_FINALISTS = 4
_MOST_JUDGED = 2
_RESERVE = 1.03
"""A ring is chosen among many, so on new seeds it has a little less than it was rated."""
_GAIN_OF_FINE_SEARCH = 1.05
_MUCH_TO_SPARE = 0.5
"""In the logarithm of the aperture. It is about what one more cell in an arc costs."""
_PENALTY_FOR_SHORTFALL = 3.5
_REWARD_FOR_SURPLUS = 0.3
"""In the ranking, 1 % too little aperture costs 3.5 % of emittance, and 1 % to spare saves 0.3 %."""


class Found(NamedTuple):
    best: RatedRing
    seeds: list[Apertures]
    """Of the best ring, in pyAT."""
    trials: list[RatedRing]
    """The latest of each choice."""

    @property
    def median(self) -> Apertures:
        return median_of(self.seeds)

    @property
    def least(self) -> Apertures:
        return Apertures(*np.min(self.seeds, axis=0).tolist())


def front_of(trials: Sequence[RatedRing]) -> list[RatedRing]:
    """The Pareto front, by rising emittance: the trials that no other beats in emittance and aperture."""
    front: list[RatedRing] = []
    for trial in sorted(trials, key=lambda each: each.emittance):
        if trial.apertures.held > (front[-1].apertures.held if front else 0):
            front.append(trial)
    return front


def best_of(results: Sequence[Found], wanted: float) -> Found:
    """The result with the widest aperture among those that reach `wanted` [m], or else among all."""
    return max(results, key=lambda found: (found.median.are_enough_for(wanted), found.median.held))


def _seed_in_pyat(design: Design, seed: int) -> Apertures:
    found = apertures_in_pyat(setup_for(design), seed)
    return LOST if found is None else of_one_seed(found)


@dataclass
class MachineSearch:
    """Its result depends on the task alone, and not on the number of workers."""

    task: Task
    pool: Executor
    store: JobStore[Any]
    progress: Progress
    found_earlier: Callable[[str], Design | None] = lambda key: None
    """The ring that an earlier release found in a job. It is rated anew, in place of that job's search."""
    trials: dict[Choice, RatedRing | None] = field(default_factory=dict)

    def _done(self, stage: str, jobs: Mapping[str, Callable[[], Any]]) -> list[Any]:
        def count_done(count: int) -> None:
            self.progress(f"{stage}: {count} of {len(jobs)} done{self._best_so_far()}")

        return run_jobs(self.pool, self.store, jobs, count_done)

    def _run_trials(self, stage: str, effort: Effort, starts: Mapping[Choice, Design | None]) -> None:
        jobs = {}
        for choice, start in starts.items():
            key = f"{'fine' if effort is FINE else 'rough'} {choice}"
            found = None if key in self.store else self.found_earlier(key)
            jobs[key] = partial(run_trial, self.task, choice, effort, found or start, search=not found)
        self.trials.update(zip(starts, self._done(stage, jobs), strict=True))

    def _best_so_far(self) -> str:
        """The lowest emittance that has the aperture, or else the widest aperture."""
        front = front_of(list(filter(None, self.trials.values())))
        enough = [trial for trial in front if trial.apertures.held >= self.task.aperture]
        return "".join(
            f"; best so far {1e12 * best.emittance:.3g} pm with ±{1e3 * best.apertures.held:.2f} mm"
            for best in enough[:1] or front[-1:]
        )

    def _shortfall(self, trial: RatedRing) -> float:
        """The logarithm of the aperture that is needed over that which the ring is expected to reach."""
        expected = trial.apertures.held * (1 if trial.is_fine else _GAIN_OF_FINE_SEARCH)
        return math.log(_RESERVE * self.task.aperture / max(expected, 1e-6))

    def _ranked(self) -> list[RatedRing]:
        """The trials, sorted by the emittance that each would have at the wanted aperture."""

        def cost(trial: RatedRing) -> float:
            shortfall = self._shortfall(trial)
            return (
                math.log(trial.emittance)
                + (_PENALTY_FOR_SHORTFALL if shortfall > 0 else _REWARD_FOR_SURPLUS) * shortfall
            )

        return sorted(filter(None, self.trials.values()), key=cost)

    def _try(self, stage: str, choices: Sequence[Choice]) -> None:
        self._run_trials(stage, ROUGH, dict.fromkeys(choices))

    def _climb_down(self) -> None:
        """Try fewer and fewer cells, until a ring has the aperture."""
        rungs = ladder(self.task.tunnel)
        self._try("numbers of cells", list(chain(*rungs[:_FIRST_RUNGS])))
        for rung in rungs[_FIRST_RUNGS:]:
            if any(self._shortfall(trial) <= 0 for trial in self._ranked()):
                break
            self._try("fewer cells", rung)
        if not self._ranked():
            arc = fill(self.task.tunnel)  # it names the limit that binds
            as_run(
                design_of(arc, self.task.tunnel.limits), self.task.operation or Operation()
            )  # or the setting
            raise MatchError("No ring of this tunnel has enough multipoles to vary. Give it more magnets.")

    def _explore(self, stage: str, random: np.random.RandomState) -> None:
        parents = [(trial.choice, self._shortfall(trial)) for trial in self._ranked()[:_PARENTS]]
        self._try(stage, list(islice(neighbours(self.task.tunnel, parents, self.trials, random), _A_ROUND)))

    def _refine(self) -> None:
        """Give the best few trials a longer search, among them the best that has the aperture already."""
        rough = [trial for trial in self._ranked() if not trial.is_fine]
        safe = [trial for trial in rough if self._shortfall(trial) <= 0][:1] or sorted(
            rough, key=self._shortfall
        )[:1]
        chosen = [*safe, *(trial for trial in rough if trial not in safe)][:_FINALISTS]
        self._run_trials("longer searches", FINE, {trial.choice: trial.design for trial in chosen})

    def _finalists(self) -> list[RatedRing]:
        """The fine trials that have the aperture, by emittance; then the other fine ones, by aperture."""
        fine = [trial for trial in self._ranked() if trial.is_fine]
        return sorted(fine, key=lambda trial: (max(0.0, self._shortfall(trial)), trial.emittance))

    def _tracked_in_pyat(self, trial: RatedRing) -> Found:
        seeds = range(1, JUDGING_SEEDS + 1)
        jobs = {f"seed {n} of {trial.choice}": partial(_seed_in_pyat, trial.design, n) for n in seeds}
        return Found(trial, self._done("new seeds in pyAT", jobs), self._ranked())

    def run(self) -> Found:
        random = np.random.RandomState(self.task.seed)
        self._climb_down()
        for number in range(1, _ROUNDS + 1):
            self._explore(f"cell tunes and working points, round {number} of {_ROUNDS}", random)
        self._refine()
        leader = self._finalists()[0]
        if self._shortfall(leader) > 0:
            self._explore("one more round, as no ring has the aperture yet", random)
            self._refine()
        elif self._shortfall(leader) < -_MUCH_TO_SPARE:
            untried = [
                each for each in with_more_cells(self.task.tunnel, leader.choice) if each not in self.trials
            ]
            self._try("more cells, as the best ring has aperture to spare", untried)
            self._refine()
        results = []
        for trial in self._finalists()[:_MOST_JUDGED]:
            results.append(self._tracked_in_pyat(trial))
            if results[-1].median.held >= self.task.aperture or self._shortfall(trial) > 0.1:
                break
        return best_of(results, self.task.aperture)
