"""From the optimum of a quick model to a point that meets its targets and limits in truth."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..support.arrays import Real
from .descent import minimise, onto_targets
from .problem import Batch, Evaluation, InfeasibleError, Point, Problem, as_batch

_PASSES = 8
_EXACT = 1e-9
_RESERVE = 5e-3
"""The last steps onto the true targets may use so much of a margin, which the model must keep in reserve."""


def _corrected(problem: Problem, offsets: Mapping[str, Real], factors: Mapping[str, float]) -> Problem:
    """With an offset on some misses, and with the limits of some margins lowered by a factor."""

    def evaluate(batch: Batch) -> Evaluation:
        found = problem.evaluate(batch)
        misses = {name: found.misses[name] + offset for name, offset in offsets.items()}
        margins = {name: 1 - factor * (1 - found.margins[name]) for name, factor in factors.items()}
        return Evaluation(found.merit, {**found.misses, **misses}, {**found.margins, **margins})

    return replace(problem, evaluate=evaluate)


def _require_margins(problem: Problem, point: Point) -> None:
    margins = problem.evaluate(as_batch(point)).margins
    unmet = tuple(name for name, values in margins.items() if not values.min(initial=0.0) > -_RESERVE)
    if unmet:
        raise InfeasibleError("The search could not keep its limits.", unmet)


def tighten(
    problem: Problem,
    true_misses: Callable[[Point], Mapping[str, ArrayLike]],
    true_usage: Callable[[Point], Mapping[str, float]],
    rounds: int = 60,
) -> Point:
    """Descend again and again, each time with the model's errors taken out, until the truth is met.

    Parameters
    ----------
    problem : Problem
        The model, best started near its optimum.
    true_misses : function
        Those misses that the model only approximates, under the same names.
    true_usage : function
        The true value over its limit, for each margin that the model gives as 1 − value/limit.
    rounds : int
        Of each descent.

    Raises
    ------
    InfeasibleError
        With the names of the constraints that could not be met.
    """

    def model_misses(point: Point) -> dict[str, Real]:
        return {name: values[0] for name, values in problem.evaluate(as_batch(point)).misses.items()}

    def all_misses(point: Point) -> dict[str, Real]:
        return model_misses(point) | {name: np.asarray(miss) for name, miss in true_misses(point).items()}

    point = problem.start
    factors: dict[str, float] = {}
    for _ in range(_PASSES):
        modelled = model_misses(point)
        offsets = {name: miss - modelled[name] for name, miss in all_misses(point).items()}
        model = _corrected(problem, offsets, factors)
        point = minimise(model.starting_at(point), rounds).point
        point = onto_targets(model.starting_at(point), lambda at: np.hstack(list(all_misses(at).values())))
        missed = tuple(name for name, miss in all_misses(point).items() if not np.abs(miss).max() <= _EXACT)
        if missed:
            raise InfeasibleError("The search lost its targets.", missed)
        exceeded = {name: ratio for name, ratio in true_usage(point).items() if ratio > 1}
        if not exceeded:
            _require_margins(problem, point)
            return point
        for name, ratio in exceeded.items():
            # A little more than the excess, since the next optimum presses against the new limit too.
            factors[name] = factors.get(name, 1.0) * min(1.2 * ratio - 0.2 + 2e-4, 1.05)
    raise InfeasibleError("The search could not keep its limits.", tuple(exceeded))
