"""Linear least squares that prefers small settings, and keeps each within a limit."""

import numpy as np

from ..support.arrays import Real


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
        """`slope` is Jᵀr. Settings that would pass ±`limit` stay there, and the others take over."""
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
