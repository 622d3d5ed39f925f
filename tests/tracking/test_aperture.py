"""Apertures, tunes and acceptances from the tracker, judged by pyAT."""

import json
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.rows import boundaries
from mathieu_bridge.studies.aperture_figures import aperture_figures
from mathieu_bridge.studies.pyat_tracking import PyatEngine, pyat_ring
from mathieu_bridge.studies.rays import Rays, confirmed
from mathieu_bridge.tracking.boundary import fan, flood_fill, survived_turns
from mathieu_bridge.tracking.orbits import NormalModes, frequencies, tracked_tunes
from mathieu_bridge.tracking.tracker import tracker_for
from mathieu_bridge.validation import study_errors, track_aperture
from support import LATTICES, cell_file, command, pyat_track, steerable

TURNS = 128


@pytest.fixture(scope="module")
def found():
    return track_aperture(steerable(), TURNS)


def starts(x, y, delta=0.0):
    particles = np.zeros((6, np.size(x)))
    particles[0], particles[2], particles[4] = np.ravel(x) + 1e-6, np.ravel(y) + 1e-6, delta
    return particles


def test_the_flood_finds_the_area_without_tracking_its_inside(found):
    from scipy import ndimage

    x, y = np.meshgrid(found.grid.x, found.grid.y)
    assert x.shape == (26, 51)
    assert y.max() == approx(1.25 * max(found.y), rel=0.06)
    particles, tracker = starts(x, y).reshape(6, *x.shape), tracker_for(steerable())
    flooded = flood_fill(tracker, particles, (0, 25), TURNS)
    assert (flooded.inside != found.grid.inside).sum() < 0.01 * x.size  # the edge is chaotic
    assert flooded.tracked < x.size - 0.7 * flooded.inside.sum()
    areas = ndimage.label(survived_turns(tracker, particles, TURNS) == TURNS)[0]
    around_the_orbit = areas == areas[0, 25]
    assert (flooded.inside >= around_the_orbit).all()
    assert flooded.inside.sum() < 1.03 * around_the_orbit.sum()


def test_pyat_has_the_same_aperture_to_a_grid_step(found):
    pyat = PyatEngine(pyat_ring(steerable()))
    theirs = Rays(pyat, fan(3), np.zeros(3)).reach(TURNS)
    assert theirs == approx([found.x[0], found.y[3], -found.x[-1]], rel=0.05)
    inside = [point for point in found.confirmations if point.tracker_turns == TURNS]
    assert [point.pyat_turns for point in inside] == [TURNS] * 3
    assert len(found.confirmations) == 6


def test_the_boundary_yields_to_a_judge_that_holds_less():
    lattice = steerable()
    wall = Element("wall", "marker", aperture=(0.02, 0.02))
    judge = PyatEngine(pyat_ring(replace(lattice, line=Line("walled", (lattice.line, wall)))))
    held, _ = confirmed(Rays(tracker_for(lattice), fan(2), np.zeros(2)), np.full(2, 0.025), judge, 50)
    assert (held > 0.007).all()
    assert (held < 0.02).all()


def test_frequencies_to_eight_digits():
    tunes, turns = np.array([0.0731, 0.38197, 0.6123, 0.93]), np.arange(512)[:, None]
    signals = 0.3 + np.exp(2j * np.pi * tunes * turns) + 0.1 * np.exp(-4j * np.pi * tunes * turns)
    assert frequencies(signals) == approx(tunes, abs=1e-7)


@pytest.mark.parametrize(("free", "expected"), [(0.4, 0.61), (0.0, 0.54)])
def test_a_line_that_y_forces_on_x_is_no_tune(free, expected):
    def line(tune):
        return np.exp(2j * np.pi * tune * np.arange(256))

    x, y = free * line(0.61) + line(2 * 0.27) + 0.5 * line(-2 * 0.27) + 0.3, line(0.27)
    history = np.stack([x.real, x.imag, y.real, y.imag], axis=1)[:, :, None]
    modes = NormalModes(np.zeros(2), np.kron(np.eye(2), [1, 1j]))
    assert tracked_tunes(history, modes)[:, 0] == approx([expected, 0.27], abs=1e-6)


def test_the_tunes_are_pyats(found):
    import at

    ring, optics = pyat_ring(steerable()), lattice_optics(steerable())
    scan = found.tunes["delta"]
    assert scan.at[20] == 0
    assert (scan.tune_x[20], scan.tune_y[20]) == approx((optics.tune_x, optics.tune_y), abs=1e-7)
    assert np.mod((scan.tune_x[24], scan.tune_y[24]), 1) == approx(ring.get_tune(dp=scan.at[24]), abs=1e-6)

    points = found.frequency_map
    index = int(
        np.argmin(np.hypot(np.array(points.x) - 0.4 * found.x[0], np.array(points.y) - 0.3 * found.y[3]))
    )
    history = ring.track(starts(points.x[index], points.y[index]), 512)[0][[0, 2], 0, 0]
    theirs = at.get_tunes_harmonic(history, method="interp_fft", fmin=0.01, fmax=0.5)
    ours = np.abs(np.remainder([points.tune_x[index] + 0.5, points.tune_y[index] + 0.5], 1) - 0.5)
    assert ours == approx(theirs, abs=2e-5)
    assert abs(points.tune_x[index] - optics.tune_x) > 3e-4


def test_the_aperture_off_momentum_holds_in_pyat(found):
    ring, scan = pyat_ring(steerable()), found.off_momentum
    index = scan.delta.index(0.03)
    orbit = ring.find_orbit4(0.03)[0][:, None]
    x = np.outer([0.9, 1.6], [scan.x_low[index], scan.x_high[index]])
    assert np.isfinite(pyat_track(ring, orbit + starts(x, 0 * x), TURNS)[0]).tolist() == [
        True,
        True,
        False,
        False,
    ]


def test_the_local_acceptance_is_pyats_with_its_own_radiation():
    lattice = steerable()
    wall = Element("bpm", "monitor", aperture=(0.008, 0.008))
    lattice = replace(lattice, line=lattice.line.rebuilt(lambda e: [wall if e.name == "bpm" else e]))
    local = track_aperture(lattice, 200, 2).local_acceptance
    bucket = rf.momentum_acceptance(lattice_optics(lattice), lattice.line.elements[-1])
    assert max(local.high) < 0.8 * bucket[1]
    assert max(local.high) > 1.05 * min(local.high)
    ring, s = to_pyat(lattice).enable_6d(copy=True), boundaries(lattice.line.elements).tolist()
    for index in (int(np.argmin(local.high)), int(np.argmax(local.high))):
        rotated = ring.rotate(s.index(local.s[index]))
        deltas = np.outer([0.95, 1.1], [local.low[index], local.high[index]]).ravel()
        particles = rotated.find_orbit6()[0][:, None] + starts(np.zeros(4), np.zeros(4), deltas)
        assert np.isfinite(pyat_track(rotated, particles, 200)[0]).tolist() == [True, True, False, False]


def test_pyat_tracks_what_the_tracker_cannot(tmp_path, found):
    ring = to_pyat(steerable())
    ring.set_value_refpts(at.Quadrupole, "PassMethod", "ExactMultipolePass")
    ring.save(tmp_path / "exact.json")
    theirs = track_aperture(read_lattice(tmp_path / "exact.json"), 20, 2)
    assert "pyAT did all the tracking" in theirs.notes[0]
    assert (theirs.grid, theirs.confirmations) == (None, [])
    assert theirs.x[0] == approx(found.x[0], rel=0.5)


@pytest.mark.long
def test_the_command_and_the_report(tmp_path):
    cell = cell_file(tmp_path, ("angle_deg = 3.75\n", ""), ("= 32", "= 16"), extra="[ring]\ncells = 96\n")
    data = json.loads(command("aperture", cell, "--turns", 64, "--json", "--plot", tmp_path / "a.png").stdout)
    assert all(data[key] for key in ("grid", "off_momentum", "frequency_map", "tunes", "local_acceptance"))
    assert (tmp_path / "a.png").stat().st_size > 50_000
    brief = json.loads(command("aperture", cell, "--turns", 64, "--json", "--no-maps").stdout)
    assert (brief["x"], brief["frequency_map"]) == (data["x"], None)


@pytest.mark.long
def test_the_aperture_in_a_rings_report(tmp_path):
    command("run", LATTICES / "magnets-288m.toml", "-o", tmp_path, "--aperture", "--format", "json")
    assert "pyAT holds" in (tmp_path / "magnets_288m.report.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "magnets_288m.report.json").read_bytes())["aperture"]["turns"] == 1000


@pytest.mark.long
def test_the_shipped_achromat_can_be_injected_into():
    design = load_design(LATTICES / "achromat-288m.toml")
    ring = pyat_ring(design.lattice)
    assert design.ring_optics.emittance < 41e-12
    particles = [starts([8e-3, -8e-3, 0], [0, 0, 4e-3])]
    particles += [
        ring.find_orbit4(delta)[0][:, None] + starts([3e-3, -3e-3], [0, 0]) for delta in (-0.03, 0.03)
    ]
    assert np.isfinite(pyat_track(ring, np.hstack(particles), 1000)).all()


def test_every_study_finds_the_same_aperture(tmp_path):
    lattice = steerable()
    rays = track_aperture(lattice, 1000, 3, maps=False)
    on_rays = [rays.x[0], rays.y[1], -rays.x[2]]
    compared = aperture_figures(lattice, in_pyat=True)
    with_seeds = study_errors(lattice, tmp_path, 1, workers=1).ideal
    assert [compared[key] for key in ("x_high", "y", "x_low")] == approx(on_rays, abs=1e-11)
    assert [with_seeds[f"aperture_{key}"] for key in ("x_high", "y", "x_low")] == approx(on_rays, abs=1e-11)
