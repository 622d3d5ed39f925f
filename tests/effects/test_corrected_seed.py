"""One seed of a study of the orbit: every figure is measured again in pyAT, on its written ring."""

from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Line
from mathieu_bridge.lattice.girders import supports_of
from mathieu_bridge.rings import Errors
from mathieu_bridge.validation import study_errors
from support import converged_pyat, pyat_track, steerable, with_errors

TURNS = 100
ERRORS = Errors(monitor_offset=3e-4, magnet_roll=1e-3, gradient=8e-3, multipole_radius=0.1)
"""Large enough for each to show."""


def walled_ring():
    """A flat chamber gives the aperture a sharp edge, in x too once the planes are coupled."""
    lattice = steerable()
    wall = Element("wall", "marker", rectangle=(-0.1, 0.1, -0.002, 0.002))
    return replace(lattice, line=Line("small", (wall, *lattice.line.items)))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return study_errors(
        walled_ring(), tmp_path_factory.mktemp("seed"), 1, ERRORS, turns=TURNS, workers=1, correct="orbit"
    )


@pytest.fixture
def figures(study):
    return study.seeds[0].figures


@pytest.fixture
def corrected(study):
    return at.load_lattice(study.page.parent / "seed_1.json").disable_6d(copy=True)


@pytest.fixture(scope="module")
def as_built():
    row = walled_ring().line.elements
    return with_errors(row, supports_of(row), ERRORS, 1)


@pytest.fixture
def uncorrected(as_built):
    return converged_pyat(replace(walled_ring(), line=Line("small", tuple(as_built.elements))), 1)


@pytest.fixture
def ideal():
    return converged_pyat(walled_ring(), 1)


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def both_planes(figures, key):
    return [figures[f"{key}_x"], figures[f"{key}_y"]]


def orbit_at_monitors(ring):
    return ring.find_orbit4(0.0, at.Monitor)[1][:, [0, 2]]


def test_the_beam_is_steered_to_where_the_monitors_read_zero(corrected, as_built, figures):
    """There are as many correctors as monitors, so the orbit that is left is the monitors' offsets."""
    orbit = orbit_at_monitors(corrected)
    readings = orbit - as_built.monitor_zeros.T
    assert (rms(readings) < 0.01 * ERRORS.monitor_offset).all()
    assert rms(orbit) == approx([0.88 * ERRORS.monitor_offset] * 2, rel=0.35)  # of 20 random numbers
    assert both_planes(figures, "orbit") == approx(rms(orbit), rel=1e-6)
    assert both_planes(figures, "reading") == approx(rms(readings), abs=1e-9)


def test_the_corrector_strengths_are_those_of_the_written_ring(corrected, figures):
    kicks = np.array([e.KickAngle for e in corrected[at.Corrector]])
    assert both_planes(figures, "corrector_rms") == approx(rms(kicks))
    assert both_planes(figures, "corrector_max") == approx(np.abs(kicks).max(axis=0))


def test_the_tunes_are_brought_back(corrected, uncorrected, ideal, figures):
    assert np.abs(uncorrected.get_tune() - ideal.get_tune()).max() > 2e-3
    assert corrected.get_tune() == approx(ideal.get_tune(), abs=1e-4)
    assert np.mod(both_planes(figures, "tune"), 1) == approx(corrected.get_tune(), abs=1e-6)


def test_the_written_ring_keeps_its_errors(corrected, uncorrected):
    """With the correctors and the quadrupoles set back, it is the ring as it was built."""
    for written, built in zip(corrected, uncorrected, strict=True):
        if isinstance(written, at.Corrector):
            written.KickAngle[:] = 0
        if isinstance(written, at.Quadrupole):
            written.K = built.K
    particle = np.array([[2e-3, 0, 1e-4, 0, 0, 0]]).T
    for ring in (corrected, uncorrected):
        del ring[0]  # the wall
    assert pyat_track(corrected, particle, 1) == approx(pyat_track(uncorrected, particle, 1), abs=1e-10)


def test_the_beta_beat_is_pyats(corrected, ideal, figures):
    beat = corrected.get_optics(at.Monitor)[2].beta / ideal.get_optics(at.Monitor)[2].beta - 1
    assert both_planes(figures, "beta_beat") == approx(rms(beat), rel=1e-4)


def test_the_emittances_are_pyats_with_the_rf_trimmed_to_the_orbit(corrected, figures):
    longer = corrected.track(corrected.find_orbit4(0.0)[0])[0][5, 0, 0, 0]
    corrected.rf_frequency *= corrected.circumference / (corrected.circumference + longer)
    for e in corrected.select(lambda e: hasattr(e, "NumIntSteps")):
        e.NumIntSteps *= 30  # the error of pyAT's radiation falls only as its step
    corrected.rf_voltage /= 8  # the integrals know no synchro-betatron coupling
    corrected.enable_6d()
    corrected.set_cavity_phase()
    emittances = corrected.enable_6d(copy=True).envelope_parameters().emittances
    assert figures["emittance_x"] == approx(emittances[0], rel=1e-3)
    assert figures["emittance_y"] == approx(emittances[1], rel=0.02)  # pyAT's orbit has the energy's sawtooth


@pytest.mark.parametrize(
    ("key", "direction"), [("aperture_x_high", (1, 0)), ("aperture_x_low", (-1, 0)), ("aperture_y", (0, 1))]
)
def test_the_aperture_is_that_of_the_seeds_own_ring(key, direction, study, corrected, figures):
    amplitudes = figures[key] * np.array([0.5, 0.9, 0.97, 1.04])
    particles = np.tile(corrected.find_orbit4(0.0)[0][:, None], len(amplitudes))
    particles[[0, 2]] += np.outer(direction, amplitudes)
    assert np.isfinite(pyat_track(corrected, particles, TURNS)[0]).tolist() == [True, True, True, False]
    assert figures[key] < 0.92 * study.ideal[key]
