"""Meet a few targets exactly while many other values move as little as they can.

It is for a function that is costly and nearly linear: its slopes are measured again only when they stop
serving, and one set of slopes can serve many targets.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..optimisation.linear_limits import LinearLimits
from ..support.arrays import Real
from ..support.errors import InputError

_ROUNDS = 40
_ROUNDS_FOR_THE_REST = 12
_NEARLY_THERE = 1e-4
"""After so many rounds, or with this part of the first miss left, the steps only meet the targets."""
_SHARES_OF_A_STEP = (1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03)
_SLOW = 0.5
"""The slopes are measured again after a step that leaves more of the miss."""
_MOST_CUTS = 40
_INSIDE = 1e-5
"""How far a step stays within a limit that binds, relative to that limit."""
_NO_EFFECT = 1e-3


class Values(NamedTuple):
    targeted: Real
    disturbed: Real
    """Their squares are to stay small. Each variable must show in them."""


class Slopes(NamedTuple):
    """Of the `Values`, each as [value, variable]."""

    targeted: Real
    disturbed: Real

    def useful(self) -> NDArray[np.bool]:
        """Which variables move the targets, for what they disturb."""
        effects = np.linalg.norm(self.targeted, axis=0) / (np.linalg.norm(self.disturbed, axis=0) + 1e-300)
        return np.asarray(effects > _NO_EFFECT * effects.max(initial=0.0))

    def reach_all_targets(self) -> bool:
        """Whether the variables move the targets independently."""
        columns = self.targeted[:, self.useful()]
        directions = columns / np.linalg.norm(columns, axis=0)
        return bool(columns.size and np.linalg.matrix_rank(directions, tol=1e-4) == len(columns))


class Outcome(NamedTuple):
    x: Real
    targeted: Real
    binding: tuple[str, ...]
    """The limits that stood in the way."""


@dataclass(frozen=True, eq=False)
class LeastChange:
    """The variables are changes, so they start at zero.

    `values` may raise `InputError`, and the step is then shortened. `usage` gives each limited quantity over
    its limit, and must be convex. What is beyond its limit at the start may stay so, but not grow.
    """

    values: Callable[[Real], Values]
    usage: Callable[[Real], Mapping[str, float]]
    sizes: Real
    """The typical size of each variable."""

    def slopes(self, x: Real) -> Slopes:
        here = self.values(x)
        targeted = np.zeros((len(here.targeted), len(x)))
        disturbed = np.zeros((len(here.disturbed), len(x)))
        for index, step in enumerate(np.diag(1e-7 * self.sizes)):
            there = self.values(x + step)
            targeted[:, index] = (there.targeted - here.targeted) / step[index]
            disturbed[:, index] = (there.disturbed - here.disturbed) / step[index]
        return Slopes(targeted, disturbed)

    def solve(self, targets: Real, tolerance: float, slopes: Slopes) -> Outcome:
        """From the `slopes` at zero. Where the targets are out of reach, it gives the nearest point found."""
        x = np.zeros(len(self.sizes))
        cuts = _Cuts(self, dict(self.usage(x)), [], [], [])
        useful = slopes.useful()
        here = self.values(x)
        first_miss = np.abs(targets - here.targeted).max()
        are_fresh = True
        for count in range(_ROUNDS):
            miss = float(np.abs(targets - here.targeted).max())
            if miss <= tolerance:
                break
            minds_the_rest = count < _ROUNDS_FOR_THE_REST and miss > _NEARLY_THERE * first_miss
            wanted = Values(targets - here.targeted, -here.disturbed * minds_the_rest)
            step = cuts.step_within_limits(x, slopes, useful, wanted)
            better = None if step is None else self._nearer(x, step, targets, miss)
            if better:
                x, here = better
            elif are_fresh:
                break
            are_fresh = not better or np.abs(targets - here.targeted).max() > _SLOW * miss
            if are_fresh:
                slopes = self.slopes(x)
        return Outcome(x, here.targeted, tuple(dict.fromkeys(cuts.names)))

    def _nearer(self, x: Real, step: Real, targets: Real, miss: float) -> tuple[Real, Values] | None:
        for share in _SHARES_OF_A_STEP:
            with suppress(InputError):
                there = self.values(x + share * step)
                if np.abs(targets - there.targeted).max() < miss:
                    return x + share * step, there
        return None


@dataclass(frozen=True, eq=False)
class _Cuts:
    """Tangent planes to the limits, one for each time that a step went beyond them: `rows @ x <= room`."""

    problem: LeastChange
    first_usage: dict[str, float]
    rows: list[Real]
    room: list[float]
    names: list[str]

    def step_within_limits(
        self, x: Real, slopes: Slopes, useful: NDArray[np.bool], wanted: Values
    ) -> Real | None:
        origin, free = _linear_solutions(slopes, useful, wanted)
        for _ in range(_MOST_CUTS):
            step = origin
            if self.rows:
                limits = LinearLimits(np.array(self.rows), np.array(self.room)).in_terms_of(x + origin, free)
                nearest = limits.nearest(np.zeros(free.shape[1]))
                if nearest is None:
                    return None
                step = origin + free @ nearest
            if not self._cut_off(x + step):
                return step
        return None

    def _cut_off(self, x: Real) -> bool:
        """Add a plane for each limit that x passes. Returns whether there was any."""
        usage = self.problem.usage(x)
        allowed = {name: max(1.0, first) for name, first in self.first_usage.items()}
        passed = [name for name in usage if usage[name] > allowed[name] + 1e-10]
        if not passed:
            return False
        steps = 1e-8 * self.problem.sizes
        beside = [self.problem.usage(x + step) for step in np.diag(steps)]
        for name in passed:
            row = np.array([each[name] - usage[name] for each in beside]) / steps
            self.rows.append(row)
            self.room.append(allowed[name] - _INSIDE - usage[name] + row @ x)
            self.names.append(name)
        return True


def _linear_solutions(slopes: Slopes, useful: NDArray[np.bool], wanted: Values) -> tuple[Real, Real]:
    """The best step, and the directions [variable, direction] that keep the targets, each of unit cost."""
    norms = np.linalg.norm(slopes.disturbed[:, useful], axis=0)
    left, sizes, right = np.linalg.svd(slopes.disturbed[:, useful] / norms, full_matrices=False)
    independent = sizes > 1e-7 * sizes[0]
    # In the variables z, with step = basis @ z, the cost is the squared distance from `best`.
    basis = np.zeros((len(useful), independent.sum()))
    basis[useful] = right[independent].T / sizes[independent] / norms[:, None]
    best = wanted.disturbed @ left[:, independent]
    response = slopes.targeted @ basis
    best += np.linalg.lstsq(response, wanted.targeted - response @ best)[0]
    keeping_targets = np.linalg.svd(response)[2][len(response) :]
    return basis @ best, basis @ keeping_targets.T
