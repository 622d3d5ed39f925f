import math

import pytest
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, slice_cell, solve
from mathieu_bridge.optics.convergence import SlicingError, automatic_slices, slicing_error
from support import paper_cell, tuned


@pytest.mark.parametrize("method", ["compensated", "midpoint"])
@pytest.mark.parametrize("slices", [5, 16, 127])
def test_length_angle_and_symmetry_are_exact(slices, method):
    cell = tuned(b=(-1.0, 0.3, 0.1), sextupole_order=2)
    lattice = slice_cell(cell, slices, method)
    row = lattice.line.elements
    assert sum(e.kind == "bend" for e in row) == slices
    assert (lattice.length, lattice.angle) == approx((cell.length, cell.angle), rel=1e-15, abs=0)
    assert row == row[::-1]
    mean_mu = math.fsum(e.normal(2) for e in row) / 2 / cell.length
    assert mean_mu == approx(cell.m[0] * (math.pi / cell.length) ** 4 * cell.length / cell.angle)


@pytest.mark.parametrize(
    ("slices", "method", "tune", "emittance"),
    [
        (16, "midpoint", -1.0e-2, 3.6e-2),
        (32, "midpoint", -2.8e-3, 5.1e-3),
        (128, "midpoint", -1.8e-4, 2.0e-4),
        (16, "compensated", 4.3e-5, 3.5e-2),
        (32, "compensated", 6.7e-6, 8.8e-3),
        (128, "compensated", 3.5e-7, 5.4e-4),
    ],
)
def test_known_slicing_errors(slices, method, tune, emittance):
    smooth, sliced = solve(paper_cell("full")), lattice_optics(slice_cell(paper_cell("full"), slices, method))
    assert sliced.tune_x - smooth.tune_x == approx(tune, rel=0.03)
    assert sliced.emittance / smooth.emittance - 1 == approx(emittance, rel=0.03)


def test_many_slices_give_the_smooth_cell():
    cell = tuned(b=(-1.0, -0.2), k_higher=(0.05,), sextupole_order=3)
    sliced, smooth = lattice_optics(slice_cell(cell, 8192)).as_dict(), solve(cell).as_dict()
    assert sliced.pop("emittance_y") == 0
    assert sliced == approx({key: smooth[key] for key in sliced}, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("method", ["compensated", "midpoint"])
def test_auto_is_the_smallest_number_that_suffices(method):
    cell, allowed = tuned(), SlicingError(tune=1e-4, chromaticity=1e-2, emittance=3e-3)
    slices = automatic_slices(cell, method, allowed)

    def suffices(count):
        error = slicing_error(solve(cell), count, method)
        return error.tune <= 1e-4 and error.chromaticity <= 1e-2 and error.emittance <= 3e-3

    assert suffices(slices)
    assert not any(map(suffices, range(2, slices)))


def test_limits():
    with pytest.raises(InputError, match="8192"):
        slice_cell(tuned(), 8193)
    with pytest.raises(InputError, match="highest harmonic"):
        slice_cell(tuned(b=(-1, 0, 0, 0.1)), 4)
    with pytest.raises(InputError, match="even 8192 slices miss tune"):
        automatic_slices(tuned(), "midpoint", SlicingError(tune=1e-12))
