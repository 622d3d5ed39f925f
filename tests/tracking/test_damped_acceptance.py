"""A scattered particle is kept only once it has damped to where it is safe."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Line, lattice_optics, load_design
from mathieu_bridge.lattice.girders import supports_of
from mathieu_bridge.lattice.rf import working_cavity
from mathieu_bridge.rings import Errors
from mathieu_bridge.tracking import momentum
from support import LATTICES, steerable, with_errors


def scanned(ring, turns=None, **options):
    optics = lattice_optics(ring)
    return momentum.local_acceptance(
        ring, optics, [working_cavity(ring, optics, None, None)], turns, **options
    )


def rate_of_losses(found):
    return np.mean(np.abs([found.low, found.high]) ** -3.0)


def test_longer_tracking_and_more_places_change_little():
    """At 3 GeV the small ring damps in about 1000 turns."""
    ring = replace(steerable(), energy=3e9)
    row = [replace(e, voltage=6e7, harmonic=10) if e.voltage else e for e in ring.line.elements]
    errors = Errors(gradient=5e-3, multipole_radius=0.03)
    ring = replace(ring, line=Line("built", tuple(with_errors(row, supports_of(row), errors, 1).elements)))
    found = scanned(ring, places=12)
    assert found.is_damped
    assert rate_of_losses(scanned(ring, places=36)) == approx(rate_of_losses(found), rel=0.1)
    longer = scanned(ring, 3 * found.turns, places=12)
    assert rate_of_losses(longer) == approx(rate_of_losses(found), rel=0.1)


@pytest.mark.long
def test_a_particle_that_stays_in_an_island_is_not_kept():
    """Qx meets the integer at 3 mm, and 1000 turns are 3 % of a damping time."""
    ring = load_design(LATTICES / "machine-288m.toml").lattice
    early, damped = scanned(ring, 1000, places=9), scanned(ring, places=9)
    assert damped.low.mean() / early.low.mean() < 0.97
