"""The one optimiser: SciPy's SLSQP, with all derivatives from one batch of neighbouring points."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Real

_STEP = 1e-6
_HOPELESS = 1e3


class Verdict(NamedTuple):
    """On each point of a batch. Every array begins with the batch's axis."""

    merit: Real
    """Lower is better."""
    misses: Sequence[Real]
    """These must become zero."""
    margins: Sequence[Real]
    """These must not be negative."""


Judge = Callable[[Real], Verdict]
"""Takes points as rows. The first is the point itself, and any others are tiny steps away from it."""


class Variables(NamedTuple):
    start: Real
    scale: Real
    """A modest step in each. SLSQP's first step is as long as the gradient in these units."""
    lowest: Real
    highest: Real


def variables(start: Any, scale: Any, lowest: Any = -math.inf, highest: Any = math.inf) -> Variables:
    """The last three may each be one number for all."""
    start, scale, lowest, highest = np.broadcast_arrays(np.ravel(start).astype(float), scale, lowest, highest)
    return Variables(np.clip(start, lowest, highest), scale, lowest, highest)


def held(free: Variables, which: Any = True) -> Variables:
    """The variables with those that `which` marks fixed at their start."""
    lowest, highest = (np.where(which, free.start, bound) for bound in (free.lowest, free.highest))
    return free._replace(lowest=lowest, highest=highest)


def together(*groups: Variables) -> Variables:
    return Variables(*map(np.concatenate, zip(*groups, strict=True)))


class Outcome(NamedTuple):
    x: Real
    merit: float
    violation: float
    """The largest miss, or the most negative margin."""

    @property
    def feasible(self) -> bool:
        return self.violation < 1e-5


def _as_columns(judge: Judge, points: Real) -> tuple[Real, int]:
    """The merit, the misses and the margins side by side, and the number of misses."""
    with np.errstate(all="ignore"):
        merit, misses, margins = judge(points)
    missed = np.column_stack(misses)
    columns = np.column_stack((merit, missed, *margins))
    broken = ~np.isfinite(columns).all(axis=1)
    columns[broken] = -_HOPELESS
    columns[broken, 0] = _HOPELESS
    return columns, missed.shape[1]


def minimise(judge: Judge, free: Variables, rounds: int = 250) -> Outcome:
    """The best point on the way down from the start; one that meets the constraints, if there is any."""
    movable = free.lowest < free.highest

    def in_full(points: Real) -> Real:
        full = np.tile(free.start, (len(points), 1))
        full[:, movable] = points
        return full

    best = _minimise(lambda x: judge(in_full(x)), Variables(*(part[movable] for part in free)), rounds)
    return best._replace(x=in_full(best.x[None])[0])


def _minimise(judge: Judge, free: Variables, rounds: int) -> Outcome:
    from scipy.optimize import minimize

    count = _as_columns(judge, free.start[None])[1]
    misses, margins = slice(1, 1 + count), slice(1 + count, None)
    visited: list[Outcome] = []

    # SLSQP works on z = (x − start)/scale. It asks for each part of the verdict in turn, hence the caches.
    @lru_cache(maxsize=1)
    def values(z: bytes) -> Real:
        x = free.start + free.scale * np.frombuffer(z)
        row: Real = _as_columns(judge, x[None])[0][0]
        violation = max(np.abs(row[misses]).max(), -row[margins].min(initial=0.0))
        visited.append(Outcome(x, float(row[0]), float(violation)))
        return row

    @lru_cache(maxsize=1)
    def slopes(z: bytes) -> Real:
        steps = np.vstack((np.zeros(len(free.start)), _STEP * np.eye(len(free.start))))
        rows = _as_columns(judge, free.start + free.scale * (np.frombuffer(z) + steps))[0]
        return np.asarray((rows[1:] - rows[0]).T / _STEP)

    def with_slopes(part: int | slice) -> dict[str, Callable[[Real], Real]]:
        return {"fun": lambda z: values(z.tobytes())[part], "jac": lambda z: slopes(z.tobytes())[part].copy()}

    minimize(  # type: ignore[call-overload]
        x0=np.zeros(len(free.start)),
        **with_slopes(0),
        method="SLSQP",
        bounds=np.transpose((np.array([free.lowest, free.highest]) - free.start) / free.scale),
        constraints=[{"type": "eq", **with_slopes(misses)}, {"type": "ineq", **with_slopes(margins)}],
        options={"maxiter": rounds, "ftol": 1e-6},
    )
    # Its last point need not be its best. A violation is priced above what it could gain.
    return min(visited, key=lambda point: point.merit + 100 * point.violation)


def settle(exact_misses: Callable[[Real], Real], judge: Judge, free: Variables) -> Real:
    """The nearest point at which `exact_misses` vanish; the judge's misses must approximate them."""
    steps = np.vstack((np.zeros(len(free.start)), _STEP * np.diag(free.scale)))
    rows, count = _as_columns(judge, free.start + steps)
    slopes = (rows[1:] - rows[0]).T / _STEP
    # A variable on its bound stays there.
    movable = np.minimum(free.start - free.lowest, free.highest - free.start) > 1e-2 * free.scale
    inverse = np.linalg.pinv(slopes[1 : 1 + count] * movable)
    x, best, smallest = free.start, free.start, math.inf
    setbacks = 0
    for _ in range(25):
        missed = exact_misses(x)
        size = float(np.abs(missed).max())
        if size < smallest:
            best, smallest = x, size
        else:
            setbacks += 1
        if size < 1e-11 or size > 1 or setbacks == 3:
            break
        x = x - movable * free.scale * (inverse @ missed)
    return best
