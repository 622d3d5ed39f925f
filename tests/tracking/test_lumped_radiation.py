"""The lumped radiation against pyAT's, which is distributed over the magnets."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Line, lattice_optics, load_design
from mathieu_bridge.lattice import rf
from mathieu_bridge.tracking.operations import QUADRATIC, RADIATION, Physics
from mathieu_bridge.tracking.program import program_of
from mathieu_bridge.tracking.tracker import Tracker, tracker_for
from support import LATTICES, converged_pyat, steerable


def changed(change):
    ring = steerable()
    return replace(ring, line=Line("changed", tuple(change(list(ring.line.elements)))))


def with_rf(lattice, voltage=2e6):
    cavity = rf.working_cavity(lattice, lattice_optics(lattice), voltage, None)
    return rf.with_working_rf(lattice, cavity, lumped_loss=False)


def gradient_bends():
    return changed(lambda row: [replace(e, kn=(0, -0.1)) if e.angle else e for e in row])


def wiggler():
    device = Element("w", "wiggler", 0.15, period=0.05, curvature=0.8)
    return changed(lambda row: [row[0], device, *row[2:]])


def coupled():
    return changed(lambda row: [Element("skew", "multipole", ks=(0, 0.1)), *gradient_bends().line.elements])


def misaligned():
    shifts = np.random.default_rng(0).normal(0, 2e-4, (200, 6))
    return changed(
        lambda row: [
            replace(e, misalignment=tuple(s)) if e.kn else e for e, s in zip(row, shifts, strict=False)
        ]
    )


def large_loss():
    """It loses 0.4 % a turn, and has its cavity in the middle."""
    return replace(changed(lambda row: [*row[:40], row[-1], *row[40:-1]]), energy=5e9)


def orbit_and_decrements(tracker):
    """The 6D closed orbit, and the damping in one turn of the three modes, in rising order."""
    orbit = np.zeros((6, 1))
    offsets = 1e-6 * np.hstack((np.zeros((6, 1)), np.eye(6), -np.eye(6)))
    for _ in range(6):
        end = tracker.run(orbit + offsets, 1).particles
        matrix = (end[:, 1:7] - end[:, 7:]) / 2e-6
        orbit += np.linalg.solve(np.eye(6) - matrix, end[:, :1] - orbit)
    return orbit[:, 0], decrements(matrix)


def decrements(matrix):
    return np.sort(-np.log(np.abs(np.linalg.eigvals(matrix))))[::2]


def in_pyat(lattice):
    ring = converged_pyat(lattice, 8).enable_6d(copy=True)
    for e in ring:
        if hasattr(e, "Nstep"):  # a wiggler's loss has an error in proportion to its step
            e.Nstep *= 16
    orbit = ring.find_orbit6()[0]
    return orbit, decrements(ring.find_m66(orbit=orbit)[0])


def distributed(lattice):
    physics = Physics(lattice.energy, lattice.length, rf=True, damping=True)
    return Tracker(program_of(lattice.line.elements, physics), with_path=True)


@pytest.mark.parametrize("make", [gradient_bends, wiggler, coupled, misaligned, large_loss])
def test_the_damping_times_and_the_orbit_are_pyats(make):
    lattice = with_rf(make(), 60e6 if make is large_loss else 2e6)
    tracker = tracker_for(lattice, damping=True)
    assert RADIATION not in tracker.program.order[:, 0]
    orbit, ours = orbit_and_decrements(tracker)
    their_orbit, theirs = in_pyat(lattice)
    assert ours == approx(theirs, rel=0.01)
    # The time of arrival is where the cavity makes up the loss, so it holds that to 1e-3 too.
    scale = lattice_optics(lattice).energy_loss / lattice.energy
    wavelength = lattice.length / 60
    assert orbit[:5] == approx(their_orbit[:5], abs=0.01 * scale)
    assert orbit[5] == approx(their_orbit[5], abs=1e-3 * wavelength / math.tau * scale * lattice.energy / 2e6)


def test_a_large_loss_is_spread_over_sections():
    codes = tracker_for(with_rf(large_loss(), 60e6), damping=True).program.order[:, 0]
    assert (codes == QUADRATIC).sum() >= 8


def test_a_large_oscillation_damps_as_with_distributed_radiation():
    lattice = with_rf(gradient_bends())
    start = np.array([[4e-3, 0, 2e-3, 0, 5e-3, 0]]).T
    turns = round(lattice.energy / lattice_optics(lattice).energy_loss)
    lumped, exact = (
        tracker.run(start, turns, record=True).history[-2000:, :, 0].std(axis=0)
        for tracker in (tracker_for(lattice, damping=True), distributed(lattice))
    )
    assert lumped == approx(exact, rel=0.01)
    assert lumped[4] < 0.5 * start[4, 0]


def test_walls_do_not_stop_the_probes():
    wall = Element("wall", "marker", rectangle=(-1e-6, 1e-6, -1, 1))
    tracker = tracker_for(changed(lambda row: [*row[:9], wall, *row[9:]]), damping=True)
    assert RADIATION not in tracker.program.order[:, 0]
    assert tracker.run(1e-3 * np.eye(6, 1), 1).survived.tolist() == [0]


@pytest.mark.long
@pytest.mark.parametrize("name", ["achromat-288m", "magnets-288m"])
def test_the_shipped_rings_damp_as_in_pyat(name):
    lattice = load_design(LATTICES / f"{name}.toml").lattice
    assert orbit_and_decrements(tracker_for(lattice, damping=True))[1] == approx(
        in_pyat(lattice)[1], rel=0.01
    )
