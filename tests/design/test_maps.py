import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import solve
from mathieu_bridge.design import scan_b1, stable_bands, tune_line, tune_maps
from mathieu_bridge.design.scans import best_b1, unit_cell
from mathieu_bridge.fourier.targets import Targets
from support import PAPER_K, tuned

EXAMPLE = 69, 89


@pytest.fixture(scope="module")
def maps():
    return tune_maps()


def test_the_optima_of_the_papers_program(maps):
    assert maps["tune"][list(EXAMPLE)] == approx((0.35, 0.45))
    assert [maps[key][EXAMPLE] for key in ("F", "G", "G2")] == approx([0.66165, 0.96692, 0.71267], abs=1e-4)
    assert maps["F_b1"][EXAMPLE] == approx(-1.109, abs=1e-3)
    assert all(np.isfinite(array).all() for array in maps.values())


def test_the_papers_claims(maps):
    tune_x = np.broadcast_to(maps["tune"], maps["F"].shape)
    lowest = np.where(maps["F"] < 1, tune_x, 1).min(axis=1)
    assert (lowest.min(), lowest.max()) == approx((0.37, 0.41))  # "above about 0.4"
    assert maps["F"].min() < 0.7
    assert maps["G2"][maps["G2_jx"] < 3].min() < 0.7
    assert maps["G_jx"][69, 29] > 3
    assert (maps["G2"] <= maps["G"] * (1 + 1e-6)).all()
    assert maps["chromaticity_y"] == approx(maps["chromaticity_x"].T)


OTHER_POINTS = (0, 0), (98, 98), (0, 98), (98, 0), (40, 40), (10, 70)


@pytest.mark.parametrize(
    "at", [EXAMPLE, (80, 25), *(pytest.param(point, marks=pytest.mark.long) for point in OTHER_POINTS)]
)
def test_maps_agree_with_the_single_cell_solver(maps, at):
    tunes = tuple(maps["tune"][[at[1], at[0]]])
    for name, order in (("F", 1), ("G", 1), ("G2", 2)):
        b1 = maps[f"{name}_b1"][at]
        optics, scan = solve(tuned(tunes, b=(b1,), model="paper", sextupole_order=order)), scan_b1(tunes, b1)
        expected = [getattr(scan, name)[0], optics.jx, scan.i1[0], optics.F]
        assert [maps[name + part][at] for part in ("", "_jx", "_i1", "_F")] == approx(expected, rel=1e-6)
        assert [maps[f"{name}_m{p}"][at] for p in range(order + 1)] == approx(optics.cell.m, rel=1e-5)
        others = getattr(scan_b1(tunes, [*np.linspace(-5, 2, 36), max(-5, b1 - 1e-3), b1 + 1e-3]), name)
        assert maps[name][at] <= np.nanmin(others) * (1 + 1e-6)
    found = [maps[key][at] for key in ("k0", "k1", "chromaticity_x", "chromaticity_y")]
    assert found == approx([*optics.cell.k, *optics.natural["paper"]], rel=1e-7, abs=1e-10)


@pytest.mark.long
def test_damped_maps_match_the_cell_files_choice():
    maps = tune_maps(9, damped=True)
    assert np.nanmax(maps["G_jx"]) < 3
    for ix, iy in ((2, 6), (4, 6), (8, 6)):
        tunes = tuple(maps["tune"][[ix, iy]])
        b1 = best_b1(unit_cell(), Targets(tunes), "G")
        assert scan_b1(tunes, b1).G[0] == approx(maps["G"][iy, ix], rel=1e-4)
        assert 0 < scan_b1(tunes, b1).jx[0] < 3


def test_stability_against_mathieus_characteristic_values():
    from scipy.special import mathieu_a, mathieu_b

    k1 = np.array([0.3, 0.9, 5.0])
    low, high = stable_bands(k1, 4)
    assert low == approx(np.array([mathieu_a(n, k1) for n in range(4)]))
    assert high == approx(np.array([mathieu_b(n + 1, k1) for n in range(4)]))
    assert [tune_line(0.45, PAPER_K[1])[0], -tune_line(0.35, PAPER_K[1])[0]] == approx([PAPER_K[0]] * 2)
