"""The aperture that is clear of the integers, and the end of a ray at a narrow band."""

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, lattice_optics, load_design, read_lattice, twiss
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.tracking.integers import MARGIN
from mathieu_bridge.validation import track_aperture
from support import CASES, LATTICES, fodo, pyat_track


def tune_in_pyat(period, x):
    """The mean turning of a particle in the normalised plane, taken period by period."""
    twiss = period.get_optics()[0]
    orbit = period.track(np.array([x, 0, 1e-6, 0, 0, 0.0]), 600)[0][:, 0, 0]
    turning = orbit[0] - 1j * (twiss.beta[0] * orbit[1] + twiss.alpha[0] * orbit[0])
    return (np.angle(turning[1:] / turning[:-1]) / (2 * np.pi) % 1).mean() * period.periodicity


@pytest.mark.long
def test_the_clear_aperture_ends_where_pyats_tune_meets_the_integer():
    ring = load_design(LATTICES / "machine-288m.toml").lattice
    found = track_aperture(ring, turns=100, rays=3, maps=False)
    assert found.clear_x[1] < 0.6 * found.x[0]
    whole = to_pyat(ring.whole()).disable_6d(copy=True)
    count = 12
    period = at.Lattice([e for e in whole if not isinstance(e, at.RFCavity)], energy=whole.energy)
    period = at.Lattice(period[: len(period) // count], energy=whole.energy, periodicity=count)
    integer = np.floor(tune_in_pyat(period, 1e-5))
    for end in found.clear_x:
        assert tune_in_pyat(period, end) - integer == approx(MARGIN, abs=0.02)
    off_momentum = whole.get_tune(dp=found.clear_momentum[1])
    # Tunes from 32 turns are good to half of 1/32.
    assert np.minimum(off_momentum, 1 - off_momentum).min() == approx(MARGIN, abs=1 / 64)


def test_a_ray_ends_at_a_narrow_band_of_losses():
    path = CASES / "studies/holes.json"
    found = track_aperture(read_lattice(path), rays=3, maps=False)
    assert 0.010 < found.y[1] < 0.0141
    shares = 0.9 * np.arange(1, 51) / 50
    particles = np.full((6, 150), 1e-6) * np.array([[1, 0, 1, 0, 0, 0]]).T
    particles[0] += np.outer(found.x, shares).ravel()
    particles[2] += np.outer(found.y, shares).ravel()
    assert np.isfinite(pyat_track(at.load_lattice(path).disable_6d(copy=True), particles, 1000)).all()


def test_a_ray_is_clear_up_to_the_amplitude_at_which_an_octupole_moves_the_tune_to_the_integer():
    """The first order gives ΔQx = K3·l βx (1 + αx²) x²/32π, for a start at x in the octupole."""
    plain = fodo(periods=10, cells=1)
    start, fraction = twiss(plain).iloc[0], lattice_optics(plain).tune_x % 1
    k3l = -2000.0
    ring = fodo(Element("o", "multipole", kn=(0, 0, 0, k3l / 10)), periods=10, cells=1)
    found = track_aperture(ring, turns=50, rays=3, maps=False)
    expected = np.sqrt((fraction - MARGIN) * 32 * np.pi / (-k3l * start.BETX * (1 + start.ALFX**2)))
    assert found.clear_x == approx((-expected, expected), rel=0.05)
    assert found.x[0] > 1.3 * expected
