"""|B| on the pole radius, beside the radial field."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import load_design
from mathieu_bridge.design import Limits, magnetic_field, peak_fields, shortest_length
from mathieu_bridge.design.limits import magnets_peaks, pole_field
from mathieu_bridge.design.shaping import in_same_arc
from mathieu_bridge.physics.constants import rigidity
from mathieu_bridge.rings import magnet_list, separate_magnets
from mathieu_bridge.sextupoles.knobs import field_limits
from support import LATTICES

AROUND = 0.01 * np.exp(1j * np.linspace(0, 2 * np.pi, 2001))


@pytest.mark.parametrize("orders", [3, 4])
def test_it_is_the_largest_modulus_of_the_multipoles(orders):
    for row in np.random.default_rng(0).normal(size=(20, 4)) * [0.1, 10, 1e3, 1e5 * (orders - 3)]:
        expected = rigidity(3e9) * np.abs(np.polyval(row[::-1], AROUND)).max()
        assert pole_field(row[None], 3e9, 0.01) == approx(expected, rel=1e-5)


def test_a_smooth_cell_against_its_three_dimensional_field():
    cell = replace(load_design(LATTICES / "sls2.toml").cell, m=(0.0,))
    s = np.linspace(0, cell.length, 101)[:, None]
    field = magnetic_field(cell, AROUND.real[::10], AROUND.imag[::10], s)
    peaks = peak_fields(cell)
    assert peaks.pole_field == approx(np.linalg.norm(field, axis=0).max(), rel=2e-3)
    assert peaks.pole_field > 1.05 * peaks.pole_tip
    length = shortest_length(cell, Limits(pole_field=1.5))
    assert peak_fields(in_same_arc(cell, length)).pole_field == approx(1.5)


def test_a_search_for_magnets_presses_against_the_limit():
    design = replace(load_design(LATTICES / "sls2.toml"), limits=Limits(pole_field=1.3))
    found = separate_magnets(design)
    assert 1.28 < magnets_peaks(found.magnets, design.cell.energy, found.limits).pole_field <= 1.3
    assert 1.28 < max(family.pole_field_t for family in magnet_list(found)) <= 1.3


def test_the_linear_limits_of_the_aperture_search_bound_it():
    fields = np.array([[0.1, 5.0, 0.0, 0.0]])
    rows, room = field_limits(fields, np.ones((1, 1)), np.zeros((1, 1)), 2.4e9, Limits(pole_field=2.0))
    for sign in (1, -1):
        rising = sign * rows[:, 0] > 0
        most = sign * (room[rising] / np.abs(rows[rising, 0])).min()
        assert pole_field(np.array([[0.1, 5.0, most, 0.0]]), 2.4e9, 0.01) == approx(2.0, rel=5e-3)


def test_the_aperture_search_counts_a_sextupole_three_times_in_the_weighted_field():
    """Alone, it has 3 Bρ μ r² on the pole radius."""
    limits = Limits(weighted_pole_tip=2.0)
    rows, room = field_limits(np.zeros((1, 4)), np.ones((1, 1)), np.zeros((1, 1)), 2.4e9, limits)
    assert (room / np.abs(rows[:, 0])).min() == approx(2.0 / (3 * 8.00554 * 0.01**2), rel=2e-3)
