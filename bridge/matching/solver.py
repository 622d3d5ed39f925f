"""The one solver for targets: Newton's method, which takes the smallest step within bounds and limits.

It is made for a costly function. Each step improves the slopes, as in Broyden's method, and they are measured
again only when they stop serving. From a start that is too far away, SciPy's trust region takes over.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..optimisation.linear_limits import LinearLimits
from ..support.arrays import Real
from ..support.errors import InputError, MatchError

Range = tuple[Real | float, Real | float]
"""The lowest and the highest value of each variable, or of each target. An equality has both the same."""
UNBOUNDED = (-math.inf, math.inf)

_ROUNDS_FOR_THE_REST = 12
_NEARLY_THERE = 1e-4
"""After so many rounds, or with this fraction of the first miss left, the steps only meet the targets."""
_FRACTIONS_OF_A_STEP = (1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03)
_SLOW = 0.5
"""The slopes are measured again after a step that leaves more of the miss."""
_MOST_CUTS = 40
_INSIDE = 1e-5
"""How far a step stays within a limit that binds, relative to that limit."""
_HUGE_MISS = 1e6


class Values(NamedTuple):
    """At one point. Their slopes have the same form, as [value, variable]."""

    targeted: Real
    disturbed: Real
    """Their squares are to stay small. Each variable must show in them."""


class Solution(NamedTuple):
    x: Real
    targeted: Real
    is_met: bool
    binding: tuple[str, ...]
    """The limits that stood in the way."""


def misses_of(values: Real, targets: Range) -> Real:
    return np.asarray(values - np.clip(values, *targets))


@dataclass(frozen=True, eq=False)
class Solver:
    """The variables are changes, so they start at zero. Where `values` raises `InputError`, it steps back."""

    values: Callable[[Real], Values]
    sizes: Real | None
    """The typical size of each variable. With None, the slopes are never measured, and must be given."""
    bounds: Range = UNBOUNDED
    usage: Callable[[Real], Mapping[str, float]] = lambda x: {}
    """Each limited quantity over its limit, as a convex function. One that starts above 1 cannot grow."""

    def slopes(self, x: Real, here: Values) -> Values:
        assert self.sizes is not None
        steps = 1e-7 * self.sizes * np.where(x + 1e-7 * self.sizes > self.bounds[1], -1, 1)
        beside = [self.values(x + step) for step in np.diag(steps)]
        return Values(
            *(
                (np.reshape([each[part] for each in beside], (len(x), len(own))) - own).T / steps
                for part, own in enumerate(here)
            )
        )

    def solve(
        self, targets: Range, tolerance: float, slopes: Values | None = None, rounds: int = 40
    ) -> Solution:
        """From the `slopes` at zero, if they are known. Short of the targets, it gives the nearest point."""
        x = np.zeros_like(self.sizes if slopes is None else slopes.targeted[0], dtype=float)
        here = self.values(x)
        miss = first_miss = float(np.linalg.norm(misses_of(here.targeted, targets)))
        cuts = _Cuts(self, dict(self.usage(x)), [], [], [])
        are_fresh = True
        for count in range(rounds):
            if miss <= tolerance:
                break
            slopes = slopes or self.slopes(x, here)
            minds_the_rest = count < _ROUNDS_FOR_THE_REST and miss > _NEARLY_THERE * first_miss
            step = cuts.step(x, here._replace(disturbed=here.disturbed * minds_the_rest), slopes, targets)
            better = None if step is None else self._nearer(x, step, targets, miss)
            if better is None and (are_fresh or self.sizes is None):
                break
            is_slow = better is None or better[2] > _SLOW * miss
            if better:
                step, rise = better[0] - x, better[1].targeted - here.targeted
                weighted = step / (1.0 if self.sizes is None else self.sizes) ** 2
                update = np.outer(rise - slopes.targeted @ step, weighted / (weighted @ step))
                slopes = slopes._replace(targeted=slopes.targeted + update)
                x, here, miss = better
            are_fresh = is_slow and self.sizes is not None
            slopes = None if are_fresh else slopes
        return Solution(x, here.targeted, miss <= tolerance, tuple(dict.fromkeys(cuts.names)))

    def _nearer(self, x: Real, step: Real, targets: Range, miss: float) -> tuple[Real, Values, float] | None:
        for fraction in _FRACTIONS_OF_A_STEP:
            with suppress(InputError):
                there = self.values(point := np.clip(x + fraction * step, *self.bounds))
                if (new_miss := float(np.linalg.norm(misses_of(there.targeted, targets)))) < miss:
                    return point, there, new_miss
        return None


@dataclass(frozen=True, eq=False)
class _Cuts:
    """Tangent planes to the limits, one for each time that a step went beyond them: `rows @ x <= room`."""

    problem: Solver
    first_usage: dict[str, float]
    rows: list[Real]
    room: list[float]
    names: list[str]

    def step(self, x: Real, here: Values, slopes: Values, targets: Range) -> Real | None:
        """The least disturbing step to the targets of the linear model; None if that has none."""
        lowest, highest, _ = np.broadcast_arrays(*targets, here.targeted)
        least, most, _ = np.broadcast_arrays(*self.problem.bounds, x)
        is_equality = lowest == highest
        origin, free = _linear_solutions(
            slopes._replace(targeted=slopes.targeted[is_equality]),
            least < most,
            Values((lowest - here.targeted)[is_equality], -here.disturbed),
        )
        ranged = np.vstack((slopes.targeted[~is_equality], np.eye(len(x))))
        offsets = np.append(here.targeted[~is_equality] - slopes.targeted[~is_equality] @ x, 0 * x)
        above, below = np.append(highest[~is_equality], most), np.append(lowest[~is_equality], least)
        for _ in range(_MOST_CUTS):
            rows = np.vstack((ranged, -ranged, *self.rows))
            room = np.concatenate((above - offsets, offsets - below, self.room))
            limits = LinearLimits(rows[room < math.inf], room[room < math.inf])
            nearest = limits.in_terms_of(x + origin, free).nearest(np.zeros(free.shape[1]))
            if nearest is None:
                return None
            if not self._cut_off(x + origin + free @ nearest):
                return np.asarray(origin + free @ nearest)
        return None

    def _cut_off(self, x: Real) -> bool:
        """Add a plane for each limit that x passes. Returns whether there was any."""
        usage = self.problem.usage(x)
        allowed = {name: max(1.0, first) for name, first in self.first_usage.items()}
        passed = [name for name in usage if usage[name] > allowed[name] + 1e-10]
        if not passed:
            return False
        assert self.problem.sizes is not None
        steps = 1e-8 * self.problem.sizes
        beside = [self.problem.usage(x + step) for step in np.diag(steps)]
        for name in passed:
            row = np.array([each[name] - usage[name] for each in beside]) / steps
            self.rows.append(row)
            self.room.append(allowed[name] - _INSIDE - usage[name] + row @ x)
            self.names.append(name)
        return True


def _linear_solutions(slopes: Values, movable: NDArray[np.bool], wanted: Values) -> tuple[Real, Real]:
    """The best step, and the directions [variable, direction] that keep the targets, each of unit cost."""
    norms = np.linalg.norm(slopes.disturbed[:, movable], axis=0)
    left, sizes, right = np.linalg.svd(slopes.disturbed[:, movable] / norms, full_matrices=False)
    independent = sizes > 1e-7 * sizes.max(initial=0.0)
    # In the variables z, with step = basis @ z, the cost is the squared distance from `best`.
    basis = np.zeros((len(movable), independent.sum()))
    basis[movable] = right[independent].T / sizes[independent] / norms[:, None]
    best = wanted.disturbed @ left[:, independent]
    response = slopes.targeted @ basis
    left, sizes, right = np.linalg.svd(response)
    rank = int((sizes > 1e-7 * sizes.max(initial=0.0)).sum())
    best += right[:rank].T @ ((wanted.targeted - response @ best) @ left[:, :rank] / sizes[:rank])
    return basis @ best, basis @ right[rank:].T


def descend(
    residuals: Callable[[Real], Real], start: Real, bounds: Range, rounds: int, precision: float
) -> Real:
    """The variables within `bounds` that minimise the squares of the residuals, by SciPy's trust region."""
    from scipy.optimize import least_squares

    size = len(residuals(start))

    def finite(x: Real) -> Real:
        try:
            values = residuals(x)
        except (InputError, OverflowError):
            return np.full(size, _HUGE_MISS)
        return np.where(np.isfinite(values), values, _HUGE_MISS)

    with np.errstate(all="ignore"):
        found = least_squares(
            finite, start, bounds=bounds, xtol=precision, ftol=precision, gtol=1e-14, max_nfev=rounds
        )
    return np.asarray(found.x, dtype=float)


def meet(
    values: Callable[[Real], ArrayLike],
    sizes: Real,
    tolerance: float,
    targets: Range = (0.0, 0.0),
    bounds: Range = UNBOUNDED,
) -> Real:
    """The least changes, relative to their `sizes`, that meet the targets; or else that come nearest."""
    solver = Solver(lambda x: Values(np.asarray(values(x), dtype=float), x / sizes), sizes, bounds)
    found = solver.solve(targets, tolerance, rounds=20)
    least, most, _ = np.broadcast_arrays(*bounds, sizes)
    scales = np.eye(len(sizes))[:, least < most] * sizes[:, None]
    if found.is_met or not scales.size:
        return found.x

    def misses(z: Real) -> Real:
        return misses_of(np.asarray(values(scales @ z)), targets)

    start, lowest, highest = ((each / sizes)[least < most] for each in (found.x, least, most))
    ends = [descend(misses, z, (lowest, highest), 60, 1e-12) for z in np.unique([start, 0 * start], axis=0)]
    return np.asarray(np.clip(scales @ min(ends, key=lambda z: np.linalg.norm(misses(z))), *bounds))


def meet_by_name(
    misses: Callable[[Real], Mapping[str, float]],
    sizes: Real,
    tolerance: float,
    what: str,
    remedy: str,
    bounds: Range = UNBOUNDED,
) -> Real:
    """The changes at which the named misses vanish. Otherwise a `MatchError` lists the largest."""
    x = meet(lambda x: list(misses(x).values()), sizes, min(tolerance / 100, 1e-9), bounds=bounds)
    left = misses(x)
    if missed := [
        name for name in sorted(left, key=lambda name: -abs(left[name])) if not abs(left[name]) <= tolerance
    ]:
        listed = ", ".join(f"{name} by {left[name]:+.3g}" for name in missed[:6])
        raise MatchError(f"{what} misses {listed}. {remedy}")
    return x


def aim_beside(
    measured: Callable[[Real], Real], aims: Real, wanted: Real, tolerances: Real, rounds: int
) -> Solution:
    """The `aims` for a model at which the `measured` truth is as `wanted`, if the two differ by little.

    The solution's `x` holds those aims, and its `targeted` what is still missed.
    """
    solver = Solver(lambda x: Values((measured(aims + x * tolerances) - wanted) / tolerances, 0 * x), None)
    found = solver.solve((0.0, 0.0), 1.0, Values(np.eye(len(aims)), np.eye(len(aims))), rounds)
    return found._replace(x=aims + found.x * tolerances, targeted=found.targeted * tolerances)
