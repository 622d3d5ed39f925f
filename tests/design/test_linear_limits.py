"""The nearest point within linear limits, against SciPy's general solver."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

from mathieu_bridge.optimisation.linear_limits import LinearLimits, fit_within


@pytest.mark.parametrize("seed", range(3))
def test_the_nearest_allowed_point(seed):
    random = np.random.default_rng(seed)
    limits = LinearLimits(random.normal(size=(400, 5)), random.uniform(0.5, 2, 400))
    outside = 3 * random.normal(size=5)
    within = {"type": "ineq", "fun": lambda x: limits.bound - limits.rows @ x, "jac": lambda x: -limits.rows}
    expected = minimize(lambda x: (x - outside) @ (x - outside), np.zeros(5), constraints=within, tol=1e-10).x
    assert limits.nearest(outside) == approx(expected, abs=1e-5)


def test_limits_that_contradict_each_other():
    assert LinearLimits(np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0])).nearest(np.zeros(1)) is None


def test_a_fit_ends_on_its_limit():
    below_one = LinearLimits(np.array([[1.0, 0.0]]), np.ones(1))
    fit = fit_within(
        lambda x: np.array([x[0] - 2, 10 * (x[1] - x[0] ** 2)]), np.zeros(2), below_one, 1e-3, 30
    )
    assert fit.x == approx([1, 1], abs=1e-2)
