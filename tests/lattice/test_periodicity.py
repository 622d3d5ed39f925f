"""A period counts only if the optics and the nonlinear fields repeat with it."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics
from mathieu_bridge.lattice.rf import working_cavity
from mathieu_bridge.optics.periodicity import (
    periodicity,
    rough_periodicity,
    shortest_period,
    tracking_periodicity,
    with_shared_elements,
)
from mathieu_bridge.tracking.momentum import local_acceptance
from support import fodo, steerable


def changed(index, *new):
    ring = steerable()
    row = list(ring.line.elements)
    row[index : index + 1] = new
    return replace(ring, line=Line("changed", tuple(row)))


def scanned(ring, turns):
    optics = lattice_optics(ring)
    return local_acceptance(ring, optics, [working_cavity(ring, optics, None, None)], turns)


def with_poles():
    """The first drift holds a very weak wiggler, whose poles are half of all elements."""
    poles = [Element("pole", "bend", 0.15 / 200, angle * 1e-6) for angle in (1, -1, -1, 1)]
    return changed(1, *poles * 50)


def test_the_poles_of_a_wiggler_are_no_periods():
    ring = with_poles()
    assert (rough_periodicity(ring), tracking_periodicity(ring)) == (10, 10)
    local = scanned(ring, 10)
    assert local.period == approx(ring.length / 10)
    assert np.ptp(local.s) > 0.9 * local.period


def test_a_drift_is_not_one_more_cell():
    drift = Element("d", "drift", 0.55)
    bend = Element("b", "bend", 1.5, np.pi / 16)
    qf, qd = (Element("q", "quadrupole", 0.3, kn=(0, k1)) for k1 in (1.6, -1.45))
    row = (*(qf, drift, bend, drift, qd, drift, bend, drift) * 16, Element("gap", "drift", 2.0))
    assert rough_periodicity(Lattice(Line("ring", row), 1.5e9)) == 1


def test_a_small_insertion_leaves_nearly_equal_periods():
    ring = changed(0, replace(steerable().line.elements[0], kn=(0, 2.57)))
    assert (rough_periodicity(ring), tracking_periodicity(ring)) == (10, 1)


@pytest.mark.parametrize(
    "change",
    [
        {"kn": (0, 0, 12.0)},
        {"kn": (0, 0, 11.0, 50.0)},
        {"ks": (0, 0, 1.0)},
        {"misalignment": (1e-5, 0, 0, 0, 0, 0)},
    ],
)
def test_one_sextupole_breaks_the_period(change):
    ring = changed(4, replace(steerable().line.elements[4], **change))
    assert (periodicity(ring), tracking_periodicity(ring)) == (10, 1)


def test_equal_integrals_with_other_optics_are_no_period():
    """Near the half integer, a gradient error too small to be seen in the fields makes β beat."""
    ring = fodo()
    row = list(ring.line.elements)
    for factor in np.linspace(1, 1.3, 300):
        row[:] = [replace(e, kn=(0, 1.8 * factor)) if e.name == "qf" else e for e in row]
        if 0.003 < -2 * lattice_optics(Lattice(Line("near", tuple(row)), 1.5e9)).tune_x % 1 < 0.01:
            break
    row[0] = replace(row[0], kn=(0, 1.8 * factor * 0.999))
    ring = Lattice(Line("beating", tuple(row)), 1.5e9)
    assert periodicity(ring) == 10
    assert tracking_periodicity(ring) < 10


def test_a_long_period_with_an_uneven_acceptance_gets_more_places():
    ring = changed(
        2, Element("wall", "monitor", aperture=(0.004, 0.004)), Element("kick", "corrector", hkick=1e-6)
    )
    ring = replace(ring, line=Line("long", (Element("gap", "drift", 0.3), *ring.line.items)))
    local = scanned(ring, 30)
    assert local.period == approx(ring.length)
    assert len(local.s) > 60


def test_names_markers_and_rounding_do_not_hide_a_period():
    row = [
        replace(e, name=f"e{index}", length=e.length + 1e-15 * index)
        for index, e in enumerate(fodo().line.elements)
    ]
    wall = Element("wall", "marker", aperture=(0.01, 0.01))
    ring = Lattice(Line("named", (Element("m", "marker"), wall, *row[:40], wall, *row[40:])), 1.5e9)
    assert shortest_period(with_shared_elements(ring)).periods == 2
