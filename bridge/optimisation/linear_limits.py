"""Linear limits on variables, and least squares within them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Real

_ROWS_AT_ONCE = 300
_STEP = 1e-5


class LinearLimits(NamedTuple):
    """x is allowed if `rows @ x <= bound`. Each row is scaled so that an excess of 1e-9 does not matter."""

    rows: Real
    bound: Real

    def in_terms_of(self, origin: Real, steps: Real) -> "LinearLimits":
        """The same limits on z, where x = origin + steps @ z."""
        return LinearLimits(self.rows @ steps, self.bound - self.rows @ origin)

    def nearest(self, x: Real) -> Real | None:
        """The allowed point that is nearest to x; None if there is none.

        This is Lawson and Hanson's least-distance programming, on a growing set of the most exceeded rows.
        """
        from scipy.optimize import nnls

        excess = self.rows @ x - self.bound
        chosen = np.zeros(0, dtype=int)
        step = np.zeros_like(x)
        for _ in range(60):
            left = excess + self.rows @ step
            worst = np.argsort(-left)[: min(_ROWS_AT_ONCE, int((left > 1e-9).sum()))]
            if not len(worst):
                return x + step
            chosen = np.union1d(chosen, worst)
            norms = np.linalg.norm(self.rows[chosen], axis=1) + 1e-300
            dual = np.vstack((-self.rows[chosen].T, excess[chosen])) / norms
            # The step's length is taken out, since the method loses digits on a long one.
            reach = np.abs(dual[-1]).max()
            dual[-1] /= reach
            target = np.eye(len(dual))[-1]
            weights = nnls(dual, target, maxiter=50 * sum(dual.shape))[0]
            residual = dual @ weights - target
            if residual[-1] > -1e-12:
                return None
            step = -reach * residual[:-1] / residual[-1]
            chosen = chosen[weights > 0]
        return None


class Fit(NamedTuple):
    x: Real
    misfit: float
    """The norm of the residuals."""
    unit_steps: Real
    """Columns: steps in x that each change the residuals by a norm of about 1, independently."""


def fit_within(
    residuals: Callable[[Real], Real], start: Real, limits: LinearLimits, stiffness: float, rounds: int
) -> Fit:
    """The allowed x of least |residuals|² + |stiffness·(x − start)|², by Levenberg and Marquardt.

    `start` must be allowed. The variables must be scaled so that 1 is a large step in each.
    """

    def cost(x: Real, values: Real) -> float:
        return float(values @ values + stiffness**2 * (x - start) @ (x - start))

    x = start
    values = residuals(x)
    damping = stiffness**2
    identity = np.eye(len(x))
    for _ in range(rounds):
        jacobian = np.column_stack([(residuals(x + _STEP * unit) - values) / _STEP for unit in identity])
        curvature = jacobian.T @ jacobian + stiffness**2 * identity
        gradient = jacobian.T @ values + stiffness**2 * (x - start)
        before = cost(x, values)
        for _ in range(8):
            # In terms of these steps, the quadratic model is the distance from its lowest point.
            steps = np.linalg.inv(np.linalg.cholesky(curvature + damping * identity)).T
            z = limits.in_terms_of(x, steps).nearest(-steps.T @ gradient)
            trial = x if z is None else x + steps @ z
            trial_values = residuals(trial)
            if cost(trial, trial_values) < before:
                x = trial
                values = trial_values
                damping /= 10
                break
            damping = 10 * max(damping, stiffness**2)
        if cost(x, values) > 0.98 * before:
            break
    return Fit(x, float(np.linalg.norm(values)), np.linalg.inv(np.linalg.cholesky(curvature)).T)


class BoundedStep:
    """Minimises |r + J·step|² + `penalty`·|now + step|², given `normal` = JᵀJ.

    SciPy's bounded solvers need J itself, and factorise it again at each call.
    """

    def __init__(self, normal: Real, penalty: float) -> None:
        from scipy.linalg import cho_factor

        self._penalty = penalty
        self._matrix = normal + penalty * np.eye(len(normal))
        self._factors = cho_factor(self._matrix)

    def step(self, slope: Real, now: Real, limit: float) -> Real:
        """The best step for `slope` = Jᵀr. Settings that would pass ±`limit` are held there."""
        from scipy.linalg import cho_solve, solve

        slope = slope + self._penalty * now
        step: Real = -cho_solve(self._factors, slope, check_finite=False)
        held = np.zeros(len(now), dtype=bool)
        while (beyond := (np.abs(now + step) > limit) & ~held).any():
            step[beyond] = np.clip(now + step, -limit, limit)[beyond] - now[beyond]
            held |= beyond
            free = ~held
            rest = slope[free] + self._matrix[np.ix_(free, held)] @ step[held]
            step[free] = -solve(self._matrix[np.ix_(free, free)], rest, assume_a="pos") if free.any() else 0
        return step
