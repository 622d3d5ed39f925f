import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, PhysicsWarning, load_design, solve
from mathieu_bridge.design import (
    Limits,
    b1_limit,
    fringe_factor,
    harmonic_growth,
    magnetic_field,
    optimise_cell,
    peak_fields,
    shortest_length,
)
from support import LATTICES, cell_file, tuned

RIGIDITY = math.sqrt(2.4e9**2 - 510998.95**2) / 299792458
RICH = tuned(b=(-1.0, -0.3, 0.1), k_higher=(0.05,), sextupole_order=4, length=0.5)


def test_the_papers_lengths():
    one, two = (tuned(model="paper", sextupole_order=order) for order in (1, 2))
    assert shortest_length(one, Limits(sextupole=650)) == approx(1.592, abs=5e-4)
    assert shortest_length(two, Limits(sextupole=650)) == approx(1.433, abs=5e-4)
    assert peak_fields(two).weighted_pole_tip == approx(2.058, abs=5e-4)
    assert shortest_length(two, Limits(weighted_pole_tip=2)) == approx(1.644, abs=5e-4)
    assert b1_limit(0.3225, 2) == approx(2.6, abs=0.01)


@pytest.mark.parametrize("growth", [False, True])
def test_peaks_are_the_true_maxima(growth):
    phi, s = np.linspace(0, np.pi, 1500)[:, None], np.linspace(0, RICH.length / 2, 700)
    if growth:
        bx, by, _ = magnetic_field(RICH, 0.02 * np.cos(phi), 0.02 * np.sin(phi), s)
        radial = bx * np.cos(phi) + by * np.sin(phi)
    else:
        radial = RIGIDITY * sum(
            field * 0.02**n * np.sin((n + 1) * phi) for n, field in enumerate(RICH.fields(s))
        )
    peak = peak_fields(RICH, Limits(pole_radius=0.02, bessel_growth=growth)).pole_tip
    assert np.abs(radial).max() <= peak * (1 + 1e-9)
    assert np.abs(radial).max() == approx(peak, rel=2e-5)


def test_the_field_has_no_divergence_and_no_curl():
    points, step = np.random.default_rng(1).uniform(-0.05, 0.05, (3, 50)), 1e-6
    shifts = step * np.eye(3)[:, :, None]
    jacobian = np.array(
        [
            np.subtract(magnetic_field(RICH, *(points + d)), magnetic_field(RICH, *(points - d)))
            for d in shifts
        ]
    )
    noise = 1e-8 * np.abs(jacobian).max()
    assert np.abs(np.trace(jacobian)).max() < noise
    assert np.abs(jacobian - jacobian.transpose(1, 0, 2)).max() < noise


def on_axis(cell, s, corrected):
    x = np.linspace(-2e-3, 2e-3, 9)
    return np.polynomial.polynomial.polyfit(
        x, magnetic_field(cell, x[:, None], 0, s, corrected)[1] / RIGIDITY, 6
    )[:3]


def test_the_multipoles_on_the_axis_are_the_cells():
    s = np.linspace(0, RICH.length, 7)
    assert on_axis(RICH, s, True) == approx(np.array(RICH.fields(s)), rel=1e-8)


def test_the_fringe_factor_is_what_uncorrected_poles_add():
    cell = tuned(angle=0.3)
    s, (m0, m1) = np.linspace(0, cell.length, 7), cell.m
    assert abs(fringe_factor(cell)) > 1e-3
    assert on_axis(cell, s, False)[2] == approx(
        replace(cell, m=(m0, m1 * (1 + fringe_factor(cell)))).fields(s)[2], rel=1e-7
    )


@pytest.mark.parametrize("n", [1, 2, 3])
def test_growth_is_the_bessel_functions(n):
    from scipy.special import ivp

    x = 2 * np.pi * 3 / 1.5 * np.array([0.01, 0.2])
    assert harmonic_growth(n, 3, [0.01, 0.2], 1.5) == approx(
        math.factorial(n - 1) * 2**n * x ** (1 - n) * ivp(n, x)
    )


@pytest.mark.parametrize(
    ("key", "field", "limit"),
    [
        ("sextupole_per_m3", "sextupole", 500),
        ("pole_tip_t", "pole_tip", 1.5),
        ("weighted_pole_tip_t", "weighted_pole_tip", 2),
    ],
)
@pytest.mark.long
def test_the_length_follows_from_a_limit(key, field, limit, tmp_path):
    edits = ("length_m = 1.6\nangle_deg = 3.75", "mean_radius_m = 24.81"), ("[-0.95]", '"min-G"')
    design = load_design(cell_file(tmp_path, *edits, extra=f"[limits]\n{key} = {limit}"))
    assert getattr(peak_fields(design.cell), field) == approx(limit, rel=1e-7)
    assert design.cell.length / design.cell.angle == approx(24.81)
    assert design.optics.tune_x == approx(0.44, abs=1e-12)


def test_limits_that_cannot_be_met_or_are_exceeded(tmp_path):
    with pytest.raises(InputError, match="No length"):
        shortest_length(tuned(), Limits(pole_tip=0.5))
    with pytest.warns(PhysicsWarning, match="above its limit of 100"):
        load_design(cell_file(tmp_path, extra="[limits]\nsextupole_per_m3 = 100"))


def test_the_best_b1_keeps_to_the_floor_and_the_dipole_limit(tmp_path):
    free, floored, weak = (
        load_design(cell_file(tmp_path, ("[-0.95]", f'"min-F"\n{key}'), extra=extra))
        for key, extra in (("", ""), ("min_abs_compaction = 5e-5", ""), ("", "[limits]\ndipole_t = 0.8"))
    )
    assert abs(free.optics.momentum_compaction) < 2e-5
    assert abs(floored.optics.momentum_compaction) == approx(5e-5, rel=1e-5)
    assert peak_fields(weak.cell).dipole == approx(0.8, rel=1e-6)
    assert free.optics.F < floored.optics.F < weak.optics.F


def within_the_brief(cell):
    optics = solve(cell)
    assert 1.998 < peak_fields(cell, Limits(bessel_growth=True)).weighted_pole_tip < 2 + 1e-7
    assert peak_fields(cell, Limits(bessel_growth=True)).pole_tip <= 2
    assert (cell.length / cell.angle, cell.energy) == approx((24.81, 2.4e9))
    assert optics.corrected() == approx((0, 0), abs=1e-9)
    assert 0.5 < optics.jx < 2.8
    assert all(0.1 - 1e-9 <= tune <= 0.45 + 1e-9 for tune in (optics.tune_x, optics.tune_y))
    return optics.emittance


def test_the_optimiser_beats_the_papers_cell():
    start = load_design(LATTICES / "sls2_limit.toml")
    assert within_the_brief(start.cell) == approx(35e-12, rel=0.01, abs=0)
    assert within_the_brief(optimise_cell(start.cell, start.limits, 3, 6)) < 14.2e-12


def test_the_shipped_optimum():
    assert within_the_brief(load_design(LATTICES / "low_emittance.toml").cell) < 10e-12
