"""The tracker against pyAT, element by element and on whole rings."""

import subprocess
import sys
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Lattice, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice.element import FIELDS_OF_KIND
from mathieu_bridge.optics.steps import matrix_with_path
from mathieu_bridge.studies.pyat_tracking import PyatEngine
from mathieu_bridge.tracking import kernel, linear_parts, operations, track
from mathieu_bridge.tracking.orbits import normal_modes, one_turn
from mathieu_bridge.tracking.tracker import tracker_for
from support import LATTICES, converged_pyat, fodo, madx, outside_rings, pyat_track, steerable

SHIFT = (2e-4, -1e-4, 3e-4, 2e-4, -3e-4, 1e-3)
FACES = {"e1": 0.1, "e2": -0.04, "gap": 0.03, "fint1": 0.5, "fint2": 0.3}
MATRIX = tuple(matrix_with_path(Element("b", "bend", 0.5, 0.1, (0, 0.4))).ravel())
ELEMENTS = [
    Element("a", "drift", 1.3),
    Element("negative", "drift", -0.2),
    Element("a", "marker"),
    Element("a", "monitor", 0.2),
    Element("faces", "bend", 1.2, 0.3, (0, -0.6, 8), **FACES),
    Element("long", "bend", 3.0, 1.5),
    Element("vertical", "bend", 1.0, 0.1, (0, 0.3), tilt=1.2, hkick=1e-4, vkick=-2e-4),
    Element("misaligned", "bend", 1.0, 0.1, (0, 0.3, 5), misalignment=SHIFT),
    Element("both", "bend", 1.0, 0.1, (0, 0.3), tilt=0.4, misalignment=SHIFT),
    Element("skew", "quadrupole", 0.4, kn=(0, 6), ks=(0, 0.8)),
    Element("a", "sextupole", 0.2, kn=(0, 0, 900), ks=(0, 0, -100), hkick=2e-4, vkick=1e-4),
    Element("a", "octupole", 0.2, kn=(0, 0, 0, 3e5), tilt=0.2),
    Element("a", "multipole", kn=(0, 0.1, 30, 2e4, 1e7), ks=(0, 0.05, 8, -1e4), tilt=0.3, hkick=1e-4),
    Element("misaligned", "multipole", kn=(0, 0, 80), misalignment=SHIFT),
    Element("thick", "corrector", 0.3, hkick=3e-4, vkick=-1e-4),
    Element("thin", "corrector", hkick=3e-4, vkick=-1e-4),
    Element("a", "solenoid", 0.8, solenoid=0.9),
    Element("a", "rotation", tilt=0.5),
    Element("a", "cavity", 0.5, voltage=3e6, harmonic=7, phase=2.8),
    Element("off_harmonic", "cavity", voltage=3e6, harmonic=7.01, phase=0.3),
    Element("a", "matrix", 0.5, matrix=MATRIX),
    Element("a", "energy_loss", energy_loss=4e5),
]
THIN_BEND = Element("a", "thin_bend", angle=0.05, kn=(0, 0.1, 4), radiation_length=0.5)
WIGGLER = Element("a", "wiggler", 1.0, tilt=0.3, period=0.05, curvature=0.3)
PARTICLES = np.random.default_rng(0).normal(size=(6, 9)) * np.array([[2e-3, 5e-4, 1e-3, 5e-4, 0.02, 0.01]]).T


def alone(element):
    return Lattice(Line("one", (Element("d", "drift", 0.5), element, Element("d", "drift", 0.5))), 2e9)


def each(elements):
    return pytest.mark.parametrize("element", elements, ids=lambda e: f"{e.kind}-{e.name}")


def test_every_kind_has_a_case():
    assert {e.kind for e in (*ELEMENTS, THIN_BEND, WIGGLER)} == set(FIELDS_OF_KIND)


@each(ELEMENTS)
def test_each_element_is_pyats(element):
    ring, turns = converged_pyat(alone(element)), 2 if element.voltage else 1
    assert track(alone(element), PARTICLES, turns)[:5] == approx(
        pyat_track(ring, PARTICLES, turns)[:5], abs=2e-9, rel=0
    )
    ring.enable_6d(at.RFCavity, at.EnergyLoss)
    ours, theirs = track(alone(element), PARTICLES, turns, rf=True), pyat_track(ring, PARTICLES, turns)
    assert ours[:5] == approx(theirs[:5], abs=2e-9, rel=0)
    # pyAT leaves the path length of a fringe field out, which a symplectic map must have.
    assert ours[5] == approx(theirs[5], abs=2e-8 if element.gap else 2e-9, rel=0)


def test_a_thin_bend_is_that_of_madx(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # TRACK leaves a file behind
    x, px, y, py, delta, _ = PARTICLES[:, 0] * 0.1
    with madx(
        "a: multipole, knl={0.05, 0.1, 4}, lrad=0.5; beam, particle=electron, energy=2000; "
        "one: sequence, l=1; a, at=0.5; endsequence; use, sequence=one; track, onepass, onetable; "
        f"start, x={x}, px={px}, y={y}, py={py}, pt={delta}; run, turns=1; endtrack;"
    ) as engine:
        theirs = [engine.table.trackone[key][-1] for key in ("x", "px", "y", "py")]
    # MAD-X's drifts are exact, and it has the cubic terms of a gradient in a bend.
    assert track(alone(THIN_BEND), PARTICLES[:, 0] * 0.1)[:4] == approx(theirs, abs=1e-9, rel=0)


@each([e for e in (*ELEMENTS, THIN_BEND, WIGGLER) if e.kind != "energy_loss"])
def test_each_element_is_symplectic(element):
    steps = 2e-7 * np.hstack((np.eye(6), -np.eye(6)))
    after = track(alone(element), PARTICLES[:, :1] + steps, rf=True)
    jacobian = (after[:, :6] - after[:, 6:]) / 4e-7
    form = np.kron(np.eye(3), [[0, 1], [-1, 0]])
    assert jacobian.T @ form @ jacobian == approx(form, abs=1e-8)


def test_apertures_lose_the_same_particles():
    walls = (
        Element("a", "drift", 1.0, aperture=(3e-3, 2e-3)),
        Element("b", "marker", rectangle=(-1e-3, 4e-3, -1, 1e-3)),
    )
    particles = np.random.default_rng(1).normal(0, 1.5e-3, (6, 200))
    lattice = Lattice(Line("one", walls), 2e9)
    lost = np.isnan(track(lattice, particles))
    assert lost[0].tolist() == np.isnan(pyat_track(to_pyat(lattice), particles, 1)[0]).tolist()
    assert (lost == lost[0]).all()
    assert 20 < lost[0].sum() < 180


def test_damping_follows_pyats_radiation():
    lattice, particles = steerable(), PARTICLES[:, :3] * 0.2
    # pyAT's radiation has an error in proportion to its step, which is extrapolated away.
    coarse, fine = (
        pyat_track(converged_pyat(lattice, n).enable_6d(copy=True), particles, 50) for n in (2, 4)
    )
    ours, theirs = track(lattice, particles, 50, damping=True), 2 * fine - coarse
    assert ours == approx(theirs, abs=1e-7, rel=0)
    assert np.abs(ours - track(lattice, particles, 50, rf=True)).max() > 1e-4


def check_against_pyat(lattice, factor):
    ring, curves = converged_pyat(lattice, factor), lattice_optics(lattice).curves
    ours, theirs = (
        normal_modes(one_turn(engine, np.zeros((6, 1)))[1][0]).tunes
        for engine in (tracker_for(lattice), PyatEngine(ring))
    )
    assert ours == approx(theirs, abs=1e-7, rel=0)
    particles = np.zeros((6, 2))
    particles[0], particles[2] = (
        np.array([6e-4, -4e-4]) * curves.beta_x[0] ** 0.5,
        3e-4 * curves.beta_y[0] ** 0.5,
    )
    particles[4, 1] = 0.01
    after = track(lattice, particles, 50, force=True)
    assert np.isfinite(after).all()
    assert after[:4] == approx(pyat_track(ring, particles, 50)[:4], abs=1e-6, rel=0)


@pytest.mark.parametrize("name", ["achromat-288m", "magnets-288m"])
def test_the_shipped_rings(name):
    check_against_pyat(load_design(LATTICES / f"{name}.toml").lattice, 2)


@pytest.mark.parametrize("name", ["sls2_dc12c", "max4_octupoles", "bessy2_pg_bessyii", "tutorial_myring6c"])
def test_real_rings(name):
    check_against_pyat(read_lattice(outside_rings() / f"{name}.opa"), 3)


def test_a_particles_fate_depends_on_nothing_else():
    lattice, particles = steerable(), np.zeros((6, 150))
    particles[0], particles[2], particles[5] = np.linspace(0, 0.2, 150), 1e-3, 0.5
    before = particles.copy()
    together = track(lattice, particles, 300, threads=3)
    assert np.array_equal(particles, before)
    assert 10 < np.isnan(together[0]).sum() < 140
    assert np.array_equal(
        together, track(lattice, particles[:, ::-1], 300, threads=1)[:, ::-1], equal_nan=True
    )
    assert np.array_equal(together[:, 7], track(lattice, particles[:, 7], 300))
    assert together[4:, 7].tolist() == [0, 0.5]


def test_a_turn_is_all_periods():
    periodic = fodo(periods=4, cells=3)
    assert track(periodic, PARTICLES, 3) == approx(track(periodic.whole(), PARTICLES, 3), abs=1e-14)
    assert np.array_equal(track(periodic, PARTICLES, 0), PARTICLES)
    assert track(periodic, np.zeros((6, 0))).shape == (6, 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"particles": np.zeros((5, 6))}, r"shape \(5, 6\)"),
        ({"particles": "x"}, "array of numbers"),
        ({"turns": -1}, "whole number from 0"),
        ({"turns": 2.5}, "whole number"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(InputError, match=words):
        track(fodo(), **{"particles": PARTICLES} | arguments)


def test_what_it_cannot_model_is_refused(tmp_path):
    ring = to_pyat(steerable())
    ring[0].PassMethod = "ExactMultipolePass"
    ring.save(tmp_path / "a.mat")
    with pytest.raises(InputError, match=r"ExactMultipolePass.*to_pyat"):
        track(read_lattice(tmp_path / "a.mat"), PARTICLES)
    with pytest.raises(InputError, match="far too strong"):
        track(alone(replace(ELEMENTS[9], kn=(0, 1e9))), PARTICLES)


def test_the_kernel_has_the_same_constants():
    for module in (operations, linear_parts):
        shared = [name for name in vars(module) if name.isupper() and hasattr(kernel, name)]
        assert len(shared) >= 5
        assert [getattr(kernel, name) for name in shared] == [getattr(module, name) for name in shared]


@pytest.mark.long
def test_numba_is_imported_only_to_track():
    code = (
        "import sys, mathieu_bridge as m, mathieu_bridge.tracking;"
        f"m.validation.converge(m.load_design({str(LATTICES / 'sls2.toml')!r}), [8]).nonlinear;"
        "print('mathieu_bridge.tracking.kernel' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
