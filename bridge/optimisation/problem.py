"""A search problem: variables with names, a merit, and constraints with names."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..support.arrays import Real
from ..support.errors import MatchError

Result = TypeVar("Result")

Point = Mapping[str, Real]
"""The values of each named group of variables."""
Batch = Mapping[str, Real]
"""Several points, as [row, value] for each name. Rows after the first are tiny steps away from it."""
Constraints = Mapping[str, Real]
"""For each name, [row] or [row, value]."""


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
