"""Walls, planes, scaled fields and the radiation switch, read from pyAT and written for it."""

import math
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, read_lattice
from mathieu_bridge.codes.pyat.conventions import roll_matrix
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.lattice.walls import reach_of
from support import CASES, call, fodo, madx, pyat_tunes, without_origins

BOX = (-0.004, 0.01, -0.002, 0.003)
GRID = np.add.outer(np.linspace(-0.0121, 0.0123, 23), 1j * np.linspace(-0.0122, 0.0124, 23)).ravel()
SPACE = Element("d", "drift", 1.0)


def passing(ring):
    """Which of the grid's particles get through."""
    starts = np.zeros((6, len(GRID)), order="F")
    starts[[0, 2]] = GRID.real, GRID.imag
    return np.isfinite(ring.track(starts)[0][0, :, 0, 0]).tolist()


def inside(e):
    """The same by the neutral element's walls, which enclose the axis."""
    return (np.abs(GRID) < reach_of(e, GRID / np.abs(GRID))).tolist()


def through_file(elements, folder, **attributes):
    at.Lattice(elements, energy=2e9, **attributes).save(folder / "source.json")
    return read_lattice(folder / "source.json")


@pytest.mark.parametrize(
    "e",
    [
        Element("m", "marker", rectangle=BOX, wall_place=(0.002, -0.001, 0.4)),
        Element("m", "marker", aperture=(0.01, 0.003), wall_place=(0.002, -0.001, 0.4)),
        Element("m", "monitor", rectangle=BOX, tilt=0.4),
        Element("d", "drift", 0.2, rectangle=BOX, tilt=0.4),
        Element("q", "quadrupole", 0.2, rectangle=BOX, tilt=0.4, misalignment=(0.002, 0.001, 0, 0, 0, 0)),
        Element("q", "quadrupole", 0.2, rectangle=BOX, tilt=0.4, wall_place=(0, 0, 0, True)),
        Element("r", "rotation", rectangle=BOX, tilt=0.4),
        Element("c", "cavity", voltage=1e3, harmonic=2, rectangle=BOX),
        Element("u", "energy_loss", energy_loss=10, rectangle=BOX),
    ],
    ids=lambda e: e.kind,
)
def test_written_walls_stand_where_the_lattice_has_them(e):
    ring = to_pyat(Lattice(Line("line", (e, SPACE)), 2e9))
    assert passing(ring) == inside(e)
    assert passing(ring.enable_6d(copy=True)) == inside(e)


@pytest.mark.parametrize(
    "make",
    [at.Marker, at.Monitor, lambda name: at.Drift(name, 0.2), lambda name: at.Corrector(name, 0, [0, 0])],
)
@pytest.mark.parametrize("move", [{"tilt": 0.4}, {"dx": 0.002, "dy": -0.001, "tilt": 0.4}, {}])
def test_read_walls_stand_where_pyat_has_them(make, move, tmp_path):
    element = make("e")
    element.RApertures = BOX
    if move:
        element.transform(**move)
    elif not isinstance(element, at.Corrector):  # a rotation of the frame
        element.R1 = roll_matrix(0.4)
    lattice = through_file([element, at.Drift("d", 1)], tmp_path)
    assert inside(lattice.line.elements[0]) == passing(at.Lattice([element], energy=2e9))


@pytest.mark.parametrize("suffix", [".json", ".mat", ".m", ".repr"])
def test_planes_and_the_floor_are_kept_as_attributes(suffix, tmp_path):
    devices = [
        Element("e", kind, planes=planes) for kind in ("corrector", "monitor") for planes in ("x", "y", "")
    ]
    lattice = replace(fodo(*devices), floor=(10.0, 0.0, 1.5, 0.3, 0.0, 0.0))
    written = write_lattice(lattice, tmp_path / f"ring{suffix}")
    assert [e.Planes for e in at.load_lattice(written.path)[:6]] == ["x", "y", "none"] * 2
    back = read_lattice(written.path)
    assert (list(back.line.elements[:6]), back.floor) == (devices, lattice.floor)
    assert written.losses == back.losses == ()


def test_a_corrector_rolled_by_a_quarter_turn_changes_its_plane(tmp_path):
    corrector = at.Corrector("c", 0, [1e-4, 0], Planes="x")
    corrector.transform(tilt=math.pi / 2)
    found = through_file([corrector, at.Drift("d", 1)], tmp_path).line.elements[0]
    assert (found.planes, found.vkick) == ("y", approx(1e-4))


def test_a_radiating_lattice_is_written_in_6d(tmp_path):
    cavity = Element("rf", "cavity", voltage=1e6, harmonic=70, phase=math.pi)
    lattice = replace(fodo(cavity), radiates=True)
    written = write_lattice(lattice, tmp_path / "ring.json")
    emittances = at.load_lattice(written.path).ohmi_envelope()[1].mode_emittances
    switched_on = to_pyat(fodo(cavity)).enable_6d(copy=True)
    assert emittances[0] == approx(switched_on.ohmi_envelope()[1].mode_emittances[0], rel=1e-9)
    assert read_lattice(written.path).radiates
    assert not read_lattice(write_lattice(fodo(cavity), tmp_path / "off.json").path).radiates


def test_radiation_stays_off_without_rf(tmp_path):
    written = write_lattice(replace(fodo(), radiates=True), tmp_path / "ring.json")
    assert "radiation is off" in written.losses[0].text
    assert np.isfinite(at.load_lattice(written.path).get_tune()).all()


def test_a_tapered_ring():
    lattice = read_lattice(CASES / "at/tapered.json")
    optics = lattice_optics(lattice)
    # Under the expanded Hamiltonian, our bends keep the weak focusing of their unscaled field: 3e-6 in x.
    assert optics.tune_x == approx(3.689206, abs=5e-6)
    assert optics.tune_y == approx(2.488398, abs=2e-6)
    assert [loss for loss in lattice.losses if loss.effect != "note"] == []


@pytest.mark.parametrize(
    "element",
    [
        at.Quadrupole("q", 0.3, 1.2, KickAngle=[1e-4, 2e-4]),
        at.ThinMultipole("t", [1e-4, 0.1], [2e-4, 0.2, 3], KickAngle=[1e-4, 0]),
        at.Corrector("c", 0.2, [1e-4, 2e-4]),
        at.Dipole("b", 1, 0.2, -0.3, EntranceAngle=0.1, PassMethod="BndMPoleSymplectic4E2Pass"),
    ],
    ids=lambda e: e.FamName,
)
def test_scaled_fields_act_as_in_pyat(element, tmp_path):
    element = element.deepcopy()
    element.update(FieldScaling=1.02, NumIntSteps=100)
    row = [element, at.Drift("d", 1)]
    again = to_pyat(replace(without_origins(through_file(row, tmp_path)), losses=()))
    start = np.array([1e-3, 0, 2e-3, 0, 0, 0])
    assert again.track(start)[0] == approx(at.Lattice(row, energy=2e9).track(start)[0], abs=1e-9)


def test_a_bends_field_error_focuses_as_in_madx(tmp_path):
    def with_error(e):
        return [replace(e, hkick=-2e-3 * e.angle, e1=0.1, e2=0.1) if e.angle else e]

    lattice = replace(fodo(), line=fodo().line.rebuilt(with_error), hamiltonian="exact")
    ideal = replace(lattice, line=lattice.line.rebuilt(lambda e: [replace(e, hkick=0.0)]))
    path = write_lattice(ideal, tmp_path / "ring.madx").path
    with madx(f"{call(path)} b, k0={1.002 * math.pi / 10}; use, sequence=ring; twiss;") as engine:
        tunes = engine.table.summ.q1[0], engine.table.summ.q2[0]
    assert pyat_tunes(to_pyat(lattice)) == approx(tunes, abs=1e-4)
