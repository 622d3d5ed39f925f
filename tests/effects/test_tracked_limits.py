"""What the tracker loses and radiates, in lattices so plain that the answer is a formula."""

import math
from dataclasses import replace

import numpy as np
from pytest import approx

from mathieu_bridge import Element, Lattice, Line
from mathieu_bridge.studies.aperture_figures import aperture_figures
from mathieu_bridge.studies.rays import Rays
from mathieu_bridge.studies.seed_figures import apertures
from mathieu_bridge.tracking import track
from mathieu_bridge.tracking.boundary import fan
from mathieu_bridge.tracking.tracker import tracker_for
from mathieu_bridge.validation import track_aperture
from support import converged_pyat, fodo


def test_a_thin_bend_radiates_as_the_magnet_that_it_stands_for():
    """U [keV] = 88.46 E⁴ [GeV] / ρ [m] in a whole turn."""
    bend = Element("b", "thin_bend", angle=0.05, radiation_length=0.5)
    lattice = Lattice(Line("one", (Element("d", "drift", 1.0), bend)), 2e9)
    loss = 88.46e3 * 2**4 / 10 * 0.05 / math.tau
    assert track(lattice, np.zeros(6), damping=True)[4] == approx(-loss / 2e9, rel=1e-4)


def test_the_momentum_aperture_ends_where_the_dispersion_orbit_meets_the_wall():
    inner = -0.001
    outer = 0.003
    ring = fodo(Element("wall", "marker", rectangle=(inner, outer, -0.01, 0.01)))
    dispersion = converged_pyat(ring, 1).get_optics()[0].dispersion[0]
    found = track_aperture(ring, 10, 2, maps=False)
    assert (found.momentum_low, found.momentum_high) == approx(
        (inner / dispersion, outer / dispersion), rel=0.02
    )


def test_survivors_beyond_the_first_loss_are_no_aperture():
    """Behind a sextupole and a drift, x becomes x − x²/a. That passes the wall, and then comes back."""
    a = 0.01
    wall = 0.24 * a
    sextupole = Element("s", "multipole", kn=(0, 0, 2 / a))
    end = Element("wall", "marker", rectangle=(-wall, wall, -1, 1))
    lattice = replace(fodo(), line=Line("one", (sextupole, Element("d", "drift", 1.0), end)))
    assert Rays(tracker_for(lattice), fan(1), np.zeros(1)).reach(1) == approx([0.4 * a], rel=0.02)


def test_rings_are_compared_at_3_percent_off_momentum():
    """From the closed orbit, with no slope, x reaches its start times √(1 + α²). The nearer wall counts."""
    inner = -0.05
    outer = 0.056
    lattice = fodo(Element("wall", "marker", rectangle=(inner, outer, -0.01, 0.01)), cells=21)
    figures = apertures(tracker_for(lattice), 1000)
    for key, delta in (("x_high_below", -0.03), ("x_high_above", 0.03)):
        optics = converged_pyat(fodo(cells=21), 1).get_optics(dp=delta)[0]
        room = min(optics.closed_orbit[0] - inner, outer - optics.closed_orbit[0])
        assert figures[f"aperture_{key}"] == approx(room / math.hypot(1, optics.alpha[0]), rel=0.03)
    compared = aperture_figures(lattice, in_pyat=False)  # at +3 %, Qy has fallen from 5.11 to 4.94
    assert (compared["x_high_below"], compared["x_high_above"]) == (figures["aperture_x_high_below"], 0)
