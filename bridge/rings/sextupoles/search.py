"""Widen a ring's dynamic aperture with CMA-ES, at fixed linear optics and chromaticity."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...design.optimiser import checked_harmonics
from ...lattice.matrix_optics import lattice_optics
from ...optimisation.evolution import POPULATION, Evolution
from ...studies.aperture_score import Score, Scored
from ...support import bounds
from ...support.arrays import Real
from ...support.errors import BridgeWarning, InputError
from ...support.progress import Progress, silent
from ...support.workers import executor, results_of
from ...tracking.tracker import tracker_for
from ..design import Design, as_design
from .knobs import Knobs, knobs_of

USUAL_EVALUATIONS = 6000
_GENERATIONS_A_STAGE = 16
_TURNS = (40, 300)
"""At the start of the search and at its end, for a ring of up to `_USUAL_STEPS`. A longer one gets fewer."""
_USUAL_STEPS = 4000
_THOROUGH_TURNS = 1000
_FINALISTS = 4
_PENALTY = 10.0
"""A field 1 % above its limit costs as much as 10 % of the aperture."""


def _costs(knobs: Knobs, score: Score, typical: float, turns: int, points: Real) -> list[tuple[float, float]]:
    """For each point, what the search minimises, and its excess over the limits."""
    found = []
    for x in points:
        strengths = knobs.strengths_at(x)
        ring = knobs.period_with(strengths)
        excess = knobs.excess(strengths, ring)
        found.append((_PENALTY * excess - math.log(score.quick(ring, typical, turns)), excess))
    return found


def _thorough_score(knobs: Knobs, score: Score, x: Real) -> Scored | None:
    """None for a point beyond the limits."""
    strengths = knobs.strengths_at(x)
    ring = knobs.period_with(strengths)
    return None if knobs.excess(strengths, ring) else score.thorough(ring, _THOROUGH_TURNS)


@dataclass
class ApertureSearch:
    """Runs in stages. After each, its best few points are tracked in full, and the very best is kept."""

    knobs: Knobs
    score: Score
    first: Scored
    reached: Scored
    """The best thorough score so far."""
    best: Real | None = None
    evaluations: int = 0
    interrupted: bool = False

    @property
    def design(self) -> Design:
        if self.best is None:
            return self.knobs.design
        return self.knobs.design_with(self.knobs.strengths_at(self.best))

    @property
    def gain(self) -> str:
        first = 1e3 * self.first.score
        now = 1e3 * self.reached.score
        return f"the score, a mean aperture on and off momentum, has gone from {first:.2f} to {now:.2f} mm"

    def _stage(
        self, strategy: Evolution, pool: Executor, generations: int, turns: int, tell: Callable[[], None]
    ) -> None:
        job = partial(_costs, self.knobs, self.score, self.reached.typical, turns)
        allowed: list[tuple[float, Real]] = []

        def costs_of(points: Real) -> list[float]:
            parts = results_of(pool, job, np.array_split(points, POPULATION // 2))
            costs, excesses = zip(*(pair for part in parts for pair in part), strict=True)
            allowed.extend(
                (cost, x) for cost, x, over in zip(costs, points, excesses, strict=True) if not over
            )
            return list(costs)

        for _ in range(generations):
            tell()
            strategy.generation(costs_of)
            self.evaluations += POPULATION
        allowed.sort(key=lambda pair: pair[0])
        finalists = [strategy.mean, *(x for _, x in allowed[: _FINALISTS - 1])]
        scores = results_of(pool, partial(_thorough_score, self.knobs, self.score), finalists)
        for x, found in zip(finalists, scores, strict=True):
            if found and (found > self.reached or (self.best is None and self._starts_beyond_limits())):
                self.best = x
                self.reached = found

    def _starts_beyond_limits(self) -> bool:
        return self.knobs.excess(self.knobs.start, self.knobs.period_with(self.knobs.start)) > 0

    def run(self, evaluations: int, seed: int, pool: Executor, progress: Progress) -> None:
        strategy = Evolution(self.knobs.steps.shape[1], seed)
        steps = len(tracker_for(self.knobs.period_with(self.knobs.start)).program.order)
        generations = math.ceil(evaluations / POPULATION)

        def tell() -> None:
            progress(f"{self.evaluations} of {generations * POPULATION} rings tracked; {self.gain}")

        for done in range(0, generations, _GENERATIONS_A_STAGE):
            turns = _TURNS[0] * (_TURNS[1] / _TURNS[0]) ** (done / generations) * min(1, _USUAL_STEPS / steps)
            self._stage(
                strategy, pool, min(_GENERATIONS_A_STAGE, generations - done), max(16, round(turns)), tell
            )


def search_aperture(
    design: Design,
    sextupole_order: int,
    evaluations: int,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> ApertureSearch:
    _, sextupole_order = checked_harmonics(1, sextupole_order)
    evaluations = bounds.whole_number("evaluations", evaluations)
    seed = bounds.whole_number("seed", seed)
    if not design.is_ring:
        raise InputError(
            f"{design.name!r} is a lone cell, which has no aperture. Give it [ring] or [achromat]."
        )
    if not (1 <= evaluations <= bounds.EVALUATIONS and 0 <= seed < 2**32):
        raise InputError(
            f"{evaluations} evaluations with the seed {seed}: use 1 to {bounds.EVALUATIONS}, "
            f"and 0 to {2**32 - 1}."
        )
    with executor(workers, scheduler) as pool:
        progress("tracking the ring as it is")
        curves = lattice_optics(design).curves
        score = Score(float(curves.beta_x[0]), float(curves.beta_y[0]))
        as_it_is = knobs_of(design, sextupole_order, 1.0)
        reached = score.thorough(as_it_is.period_with(as_it_is.start), _THOROUGH_TURNS)
        knobs = knobs_of(design, sextupole_order, 2 * reached.typical / math.sqrt(score.beta_x))
        search = ApertureSearch(knobs, score, reached, reached)
        try:
            search.run(evaluations, seed, pool, progress)
        except KeyboardInterrupt:
            search.interrupted = True
    return search


def optimise_aperture(
    design: Design,
    sextupole_order: int = 6,
    *,
    evaluations: int = USUAL_EVALUATIONS,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Design:
    """Widen a ring's dynamic aperture on and off momentum, within the design's limits.

    It varies the harmonics of m, or the magnets' sextupoles, and the `Multipoles` of an achromat's matching
    sections. The linear optics and the chromaticity stay. After Ctrl-C it returns the best ring so far.

    Parameters
    ----------
    design : Design
        A ring.
    sextupole_order : int
        The highest harmonic of m.
    evaluations : int
        How many rings to track, rounded up to a multiple of 24. The default takes some minutes.
    seed : int
        The result depends on it, and not on the number of workers.
    workers : int, optional
        Local processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used in their place.
    progress : callable
        Called with a line of text at each stage.

    Returns
    -------
    Design
        With explicit strengths. If nothing better is found, it is `design` itself.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/ring96.toml", slices=16)
    >>> wider = optimise_aperture(design, 4, evaluations=24, workers=1)
    >>> round(wider.ring_optics.chromaticity_x - design.ring_optics.chromaticity_x, 6) == 0
    True
    """
    search = search_aperture(
        as_design(design), sextupole_order, evaluations, seed, workers, scheduler, progress
    )
    if search.interrupted:
        message = f"The search was interrupted after {search.evaluations} rings. This is the best so far."
        warnings.warn(message, BridgeWarning, stacklevel=2)
    return search.design
