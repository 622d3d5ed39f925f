"""The Fourier solution against a Runge-Kutta integration that shares no code with it."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from mathieu_bridge import UnstableError, solve
from support import paper_cell, tuned


def integrate(cell):
    length, weak = cell.length, cell.model == "full"

    def fields(s):
        def harmonics(values, shape=math.cos, power=0):
            waves = (2 * math.pi * p / length for p in range(1, len(values) + 1))
            return 2 * sum(value * w**power * shape(w * s) for value, w in zip(values, waves, strict=True))

        mean, wave = cell.angle / length, math.pi / length
        return (
            mean * (1 - harmonics(cell.b)),
            mean * harmonics(cell.b, math.sin, 1),
            wave**2 * (cell.k[0] - harmonics(cell.k[1:])),
            wave**4 / mean * (cell.m[0] + harmonics(cell.m[1:])),
        )

    def motion(s, z):
        h, _, k, _ = fields(s)
        rates = np.empty(10)
        rates[::2] = z[1:10:2]
        rates[1::2] = z[:10:2] * np.array([-k - weak * h * h] * 2 + [k] * 2 + [-k - weak * h * h]) + (
            0,
            0,
            0,
            0,
            h,
        )
        return rates

    def run(rates, start, first=0.0, last=length):
        return solve_ivp(rates, (first, last), start, method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]

    end = run(motion, [1, 0, 0, 1, 1, 0, 0, 1, 0, 0])
    mx, my = end[:4].reshape(2, 2).T, end[4:8].reshape(2, 2).T
    bx0, by0 = (math.sqrt(-m[0, 1] / m[1, 0]) for m in (mx, my))
    d0 = np.linalg.solve(np.eye(2) - mx, end[8:])[0]

    def with_integrals(s, z):
        h, h_slope, k, mu = fields(s)
        (bx, ax, gx), (by, _, gy) = (
            (z[i] ** 2 + z[i + 2] ** 2, -z[i] * z[i + 1] - z[i + 2] * z[i + 3], z[i + 1] ** 2 + z[i + 3] ** 2)
            for i in (0, 4)
        )
        d, dp = z[8:10]
        exact_x = -gx + weak * (gx * h * d - 2 * ax * h * dp + 2 * bx * h * k * d)
        exact_y = -gy + weak * (gy * h * d - by * h * k * d + by * h_slope * dp)
        action = gx * d * d + 2 * ax * d * dp + bx * dp * dp
        radiation = (h * d, h * h, abs(h) ** 3, h * d * (weak * h * h + 2 * k), abs(h) ** 3 * action * 1e6)
        chromatic = (-bx * k, by * k, -gx, -gy, exact_x, exact_y, 2 * bx * mu * d, -2 * by * mu * d)
        return [*motion(s, z), 1 / bx, 1 / by, *radiation, *chromatic]

    grid = np.linspace(0, length, 257)
    kinks = [
        brentq(lambda s: fields(s)[0], a, b)
        for a, b in itertools.pairwise(grid)
        if fields(a)[0] * fields(b)[0] < 0
    ]
    z = [bx0**0.5, 0, 0, bx0**-0.5, by0**0.5, 0, 0, by0**-0.5, d0, 0, *[0] * 15]
    probe = 0.3 * length
    edges = sorted([0, probe, *kinks, length])
    for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        z = run(with_integrals, z, first, last)
        if last == probe:
            inside = [
                z[0] ** 2 + z[2] ** 2,
                -z[0] * z[1] - z[2] * z[3],
                z[1] ** 2 + z[3] ** 2,
                z[4] ** 2 + z[6] ** 2,
                *z[8:10],
            ]
    return z[10:12] / (2 * np.pi), z[12:17] * (1, 1, 1, 1, 1e-6), z[17:] / (4 * np.pi), inside


def check(cell):
    tunes, integrals, chromatic, inside = integrate(cell)
    optics = solve(cell)
    f = optics.functions(0.3 * cell.length)
    close = {"rel": 1e-7, "abs": 1e-10}
    assert (optics.tune_x, optics.tune_y) == pytest.approx(tunes, abs=1e-9)
    assert [f.beta_x, f.alpha_x, f.gamma_x, f.beta_y, f.dispersion, f.dispersion_slope] == pytest.approx(
        inside, **close
    )
    assert [optics.i1, optics.i4] == pytest.approx(integrals[[0, 3]], **close)
    assert [optics.i2, optics.i3, optics.i5] == pytest.approx(integrals[[1, 2, 4]], rel=1e-7, abs=0)
    ours = [
        *optics.natural["paper"],
        *optics.natural["expanded"],
        *optics.natural["exact"],
        *optics.from_sextupoles,
    ]
    assert ours == pytest.approx(chromatic, **close)


def some(limit, most):
    return st.lists(st.floats(-limit, limit), max_size=most)


@settings(max_examples=25)
@given(
    tunes=st.tuples(st.floats(0.03, 0.49), st.floats(0.03, 0.49)),
    b=some(1.5, 4),
    k_higher=some(0.15, 3),
    m=some(1, 4),
    degrees=st.floats(0.5, 20),
    length=st.floats(0.5, 5),
    model=st.sampled_from(["paper", "full"]),
)
def test_random_cells(tunes, b, k_higher, m, degrees, length, model):
    try:
        cell = tuned(tunes, b=b, k_higher=k_higher, angle=math.radians(degrees), length=length, model=model)
    except UnstableError:
        assume(False)
    assert (solve(cell).tune_x, solve(cell).tune_y) == pytest.approx(tunes, abs=1e-12)
    check(replace(cell, m=(0.3, *m)))


@pytest.mark.parametrize(
    ("tunes", "changes"),
    [
        ((0.3, 0.3), {"model": "paper"}),
        ((0.1, 0.45), {}),
        ((0.4, 0.2), {"b": (0.0,)}),
        ((0.002, 0.003), {"model": "paper"}),
        ((0.499, 0.499), {}),
        ((0.499, 0.002), {}),
        ((0.45, 0.35), {"angle": math.radians(20)}),
        ((0.45, 0.35), {"b": (-0.5,)}),
    ],
    ids=["k0 = 0", "k0 < 0", "b1 = 0", "near 0", "near 0.5", "corner", "20 degrees", "b touches 0"],
)
def test_the_edges_of_the_island(tunes, changes):
    check(tuned(tunes, **changes))


def test_an_island_beyond_the_neck_tie():
    cell = replace(paper_cell("full"), k=(0.0, 7.546), angle=0.05)
    assert solve(cell).tune_x > 0.5
    check(cell)
