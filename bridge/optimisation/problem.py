"""A search problem with named variables and constraints, and the descent to its optimum.

SciPy's SLSQP descends on a quick model, with all derivatives from one batch of neighbouring points. `tighten`
then leads from the model's optimum to the true targets and limits.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..support.arrays import Real
from ..support.errors import InputError, MatchError

Result = TypeVar("Result")

Point = Mapping[str, Real]
"""The values of each named group of variables."""
Batch = Mapping[str, Real]
"""Several points, as [row, value] for each name. Rows after the first are tiny steps away from it."""
Constraints = Mapping[str, Real]
"""For each name, [row] or [row, value]."""
_STEP = 1e-6
_HOPELESS = 1e3
_MET = 1e-5
_PASSES = 8
_EXACT = 1e-9
_RESERVE = 5e-3
"""The last steps onto the true targets may use so much of a margin, which the model must keep in reserve."""


class Vary(NamedTuple):
    """One group of variables, such as the gradient harmonics."""

    start: Real
    scale: Real
    """A modest step in each. SLSQP's first step is as long as the gradient in these units."""
    lowest: Real
    highest: Real

    def held(self, which: Any = True) -> "Vary":
        """The group with the variables that `which` marks fixed at their start."""
        return self._replace(
            lowest=np.where(which, self.start, self.lowest), highest=np.where(which, self.start, self.highest)
        )


def vary(start: Any, scale: Any, lowest: Any = -math.inf, highest: Any = math.inf) -> Vary:
    """The last three may each be one number for all."""
    start, scale, lowest, highest = np.broadcast_arrays(np.ravel(start).astype(float), scale, lowest, highest)
    return Vary(np.clip(start, lowest, highest), scale, lowest, highest)


class Evaluation(NamedTuple):
    """The merit and the constraints at each point of a batch."""

    merit: Real
    """Lower is better."""
    misses: Constraints
    """The equalities, which must become zero."""
    margins: Constraints
    """The inequalities, which must not be negative."""


def merged(*groups: Constraints) -> dict[str, Real]:
    """All the constraints. Those of one name become one."""
    names = dict.fromkeys(name for group in groups for name in group)
    return {name: np.column_stack([group[name] for group in groups if name in group]) for name in names}


def as_batch(point: Point) -> Batch:
    return {name: values[None] for name, values in point.items()}


class InfeasibleError(MatchError):
    """A search ended with constraints unmet. `unmet` names them, the worst first."""

    def __init__(self, message: str, unmet: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.unmet = unmet


def first_feasible(attempts: Iterable[Callable[[], Result]]) -> Result:
    """The result of the first attempt that succeeds. If none does, the first one's error is raised."""
    errors = []
    for attempt in attempts:
        try:
            return attempt()
        except MatchError as error:
            errors.append(error)
    raise errors[0]


@dataclass(frozen=True, eq=False)
class Problem:
    variables: Mapping[str, Vary]
    evaluate: Callable[[Batch], Evaluation]

    @property
    def start(self) -> Point:
        return {name: group.start for name, group in self.variables.items()}

    def starting_at(self, point: Point) -> "Problem":
        moved = {name: group._replace(start=point[name]) for name, group in self.variables.items()}
        return replace(self, variables=moved)

    @property
    def flat(self) -> Vary:
        """All variables in one row, as a solver takes them."""
        return Vary(*map(np.concatenate, zip(*self.variables.values(), strict=True)))

    def named(self, values: Real) -> dict[str, Real]:
        """The point in one flat row, or the batch in several."""
        ends = np.cumsum([len(group.start) for group in self.variables.values()])
        return dict(zip(self.variables, np.split(values, ends[:-1], axis=-1), strict=True))

    def violations(self, point: Point) -> dict[str, float]:
        """By how much the point fails each constraint; inf where that is not a number."""
        with np.errstate(all="ignore"):
            found = self.evaluate(as_batch(point))
        sizes = {name: np.abs(values).max() for name, values in found.misses.items()}
        sizes |= {name: -values.min(initial=0.0) for name, values in found.margins.items()}
        return {name: float(size) if np.isfinite(size) else math.inf for name, size in sizes.items()}


class Outcome(NamedTuple):
    problem: Problem
    point: Point
    merit: float
    violation: float
    """The largest miss, or the most negative margin."""

    @property
    def feasible(self) -> bool:
        return self.violation < _MET

    def require_feasible(self, message: str) -> Point:
        """The point. Raises an `InfeasibleError` with this message if it fails a constraint."""
        if self.feasible:
            return self.point
        raise InfeasibleError(message, self.unmet(_MET))

    def unmet(self, tolerance: float) -> tuple[str, ...]:
        """The constraints that the point fails by this much or more, the worst first."""
        sizes = self.problem.violations(self.point)
        return tuple(
            sorted((name for name in sizes if sizes[name] >= tolerance), key=lambda name: -sizes[name])
        )

    @property
    def penalised(self) -> float:
        """The merit, with a penalty on the violation that exceeds what that could gain."""
        return self.merit + 100 * self.violation


def _as_columns(problem: Problem, rows: Real) -> tuple[Real, slice]:
    """The merit, the misses and the margins of each flat row side by side, and the columns of the misses."""
    with np.errstate(all="ignore"):
        found = problem.evaluate(problem.named(rows))
    misses = np.column_stack(list(found.misses.values()))
    columns = np.column_stack((found.merit, misses, *found.margins.values()))
    broken = ~np.isfinite(columns).all(axis=1)
    columns[broken] = -_HOPELESS
    columns[broken, 0] = _HOPELESS
    return columns, slice(1, 1 + misses.shape[1])


def minimise(problem: Problem, rounds: int = 250) -> Outcome:
    """The best point on the way down from the start; one that meets the constraints, if there is any."""
    from scipy.optimize import minimize

    free = problem.flat
    movable = free.lowest < free.highest
    size = int(movable.sum())
    _, misses = _as_columns(problem, free.start[None])
    margins = slice(misses.stop, None)
    visited: list[Outcome] = []

    def flat_rows(z: Real) -> Real:
        """SLSQP works on z = (x − start)/scale of the variables that can move."""
        rows = np.tile(free.start, (len(z), 1))
        rows[:, movable] += free.scale[movable] * z
        return rows

    # It asks for the merit, the misses and the margins in turn, hence the caches.
    @lru_cache(maxsize=1)
    def values(z: bytes) -> Real:
        x = flat_rows(np.frombuffer(z)[None])
        row: Real = _as_columns(problem, x)[0][0]
        violation = max(np.abs(row[misses]).max(), -row[margins].min(initial=0.0))
        visited.append(Outcome(problem, problem.named(x[0]), float(row[0]), float(violation)))
        return row

    @lru_cache(maxsize=1)
    def slopes(z: bytes) -> Real:
        steps = np.vstack((np.zeros(size), _STEP * np.eye(size)))
        rows = _as_columns(problem, flat_rows(np.frombuffer(z) + steps))[0]
        return np.asarray((rows[1:] - rows[0]).T / _STEP)

    def with_slopes(part: int | slice) -> dict[str, Callable[[Real], Real]]:
        return {"fun": lambda z: values(z.tobytes())[part], "jac": lambda z: slopes(z.tobytes())[part].copy()}

    minimize(  # type: ignore[call-overload]
        x0=np.zeros(size),
        **with_slopes(0),
        method="SLSQP",
        bounds=np.transpose((np.array([free.lowest, free.highest]) - free.start) / free.scale)[movable],
        constraints=[{"type": "eq", **with_slopes(misses)}, {"type": "ineq", **with_slopes(margins)}],
        options={"maxiter": rounds, "ftol": 1e-6},
    )
    # Its last point need not be its best.
    return min(visited, key=lambda each: each.penalised)


def onto_targets(problem: Problem, exact_misses: Callable[[Point], Real]) -> Point:
    """The point nearest to the start at which `exact_misses` vanish, by Newton's method.

    The problem's own misses must approximate them, in the same order: they give the derivatives. Where
    those are nearly singular, a step can land where there is no lattice. The best point so far is returned.
    """
    free = problem.flat
    steps = np.vstack((np.zeros(len(free.start)), _STEP * np.diag(free.scale)))
    rows, misses = _as_columns(problem, free.start + steps)
    slopes = (rows[1:] - rows[0]).T / _STEP
    # A variable on its bound stays there.
    movable = np.minimum(free.start - free.lowest, free.highest - free.start) > 1e-2 * free.scale
    inverse = np.linalg.pinv(slopes[misses] * movable)
    x = best = free.start
    smallest = math.inf
    setbacks = 0
    for _ in range(25):
        try:
            with np.errstate(all="ignore"):
                missed = exact_misses(problem.named(x))
        except InputError:
            break
        size = float(np.abs(missed).max())
        if size < smallest:
            best = x
            smallest = size
        else:
            setbacks += 1
        if size < 1e-11 or size > 1 or setbacks == 3:
            break
        x = x - movable * free.scale * (inverse @ missed)
    return problem.named(best)


def _corrected(problem: Problem, offsets: Mapping[str, Real], factors: Mapping[str, float]) -> Problem:
    """The problem with an offset on some misses, and the limits of some margins lowered by a factor."""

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
