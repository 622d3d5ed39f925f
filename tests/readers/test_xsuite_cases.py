"""What optics do not show of an Xsuite line, judged by Xsuite."""

import math
from dataclasses import replace

import numpy as np
import pytest
from in_engines import survivors, xsuite_line
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, read_lattice
from mathieu_bridge.codes.elegant.conventions import chromaticity
from mathieu_bridge.codes.reader_parts import pole_face
from mathieu_bridge.codes.reading import lattice_file, read_file
from mathieu_bridge.codes.xsuite import elements as xsuite_elements
from mathieu_bridge.codes.xsuite.reader import to_neutral
from mathieu_bridge.exporters import to_xsuite, write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.lattice.walls import reach_of
from support import CASES, fodo

xt = pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_the_walls_of_a_rolled_and_shifted_magnet_stop_the_same_particles(tmp_path):
    walls = {"aperture": (0.009, 0.004), "rectangle": (-0.008, 0.005, -0.003, 0.004)}
    magnet = Element("q", "quadrupole", 0.1, tilt=0.5, misalignment=(1e-3, -5e-4, 0, 0, 0, 0), **walls)
    path = write_lattice(Lattice(Line("ring", (magnet,)), 2e9), tmp_path / "a.xsuite.json").path
    grid = np.array([[x, 0, y, 0] for x in np.arange(-11.3, 12, 1.1) for y in np.arange(-7.3, 8, 1.1)]) / 1e3
    points = grid[:, 0] + 1j * grid[:, 2]
    for row in ([magnet], read_lattice(path).line.elements):
        inside = np.all([reach_of(e, points / abs(points)) > abs(points) for e in row], axis=0)
        assert survivors(path, grid) == inside.tolist()


def test_correctors_and_monitors_are_in_the_lists_for_steering_and_come_back(tmp_path):
    devices = [
        Element(f"{kind}_{planes}", kind, planes=planes)
        for kind in ("corrector", "monitor")
        for planes in ("x", "y", "xy", "")
    ]
    path = write_lattice(fodo(*devices), tmp_path / "a.xsuite.json").path
    line = xsuite_line(path)
    assert line.steering_correctors_x == ["corrector_x", "corrector_xy"]
    assert line.steering_monitors_y == ["monitor_y", "monitor_xy"]
    found = read_lattice(path)
    assert (list(found.line.elements[:8]), found.losses) == (devices, ())


def test_a_quadrupole_that_steers_stays_in_its_list():
    line = to_xsuite(fodo())
    line.steering_correctors_x = ["qf"]
    assert to_xsuite(to_neutral(line, "ring")).steering_correctors_x == ["qf"]


def test_a_lattice_that_radiates_loses_its_energy_in_xsuite(tmp_path):
    for radiates in (False, True):
        path = write_lattice(replace(fodo(), radiates=radiates), tmp_path / "a.xsuite.json").path
        assert read_lattice(path).radiates == radiates
        line = xsuite_line(path)
        particle = line.build_particles(x=0)
        line.track(particle)
        lost = radiates * lattice_optics(fodo()).energy_loss
        assert -particle.delta[0] * 1.5e9 == approx(lost, rel=1e-3, abs=1e-3)


def test_linear_edges_are_read_and_written_as_such():
    line = to_xsuite(fodo())
    full = line.twiss(method="4d").dqy
    line.configure_bend_model(edge="linear")
    linear = line.twiss(method="4d")
    lattice = to_neutral(line, "ring")
    assert (lattice.linear_faces, lattice.losses) == (True, ())
    assert chromaticity(lattice_optics(lattice), 1) == approx((linear.dqx, linear.dqy), abs=1e-4)
    assert to_xsuite(replace(fodo(), linear_faces=True)).twiss(method="4d").dqy == approx(
        linear.dqy, abs=1e-4
    )
    assert abs(full - linear.dqy) > 0.1


def test_a_field_error_and_a_lone_pole_face_have_our_tunes(tmp_path):
    bend = Element(
        "own", "bend", 0.5, 0.1, e1=0.1, hkick=-2e-4 * math.cos(0.1), vkick=-2e-4 * math.sin(0.1), tilt=0.1
    )
    lattice = replace(fodo(bend, pole_face("face", 0.3, 0.1, 0.02, tilt=0.4)), hamiltonian="exact")
    line = xsuite_line(write_lattice(lattice, tmp_path / "a.xsuite.json").path)
    assert (type(line.get("face")), line["own"].k0) == (xt.DipoleEdge, approx(0.2004))
    found, optics = line.twiss(method="4d"), lattice_optics(lattice)
    assert (found.qx, found.qy) == approx((optics.tune_x, optics.tune_y), abs=2e-6)


def test_the_thin_slices_of_a_bend_with_a_fringe_field_are_read():
    line = to_xsuite(fodo())
    line["b"].edge_entry_hgap, line["b"].edge_entry_fint = 0.02, 0.5
    line.configure_bend_model(edge="linear")
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(4), name="b")], with_progress=False)
    found, optics = line.twiss(method="4d"), lattice_optics(to_neutral(line, "ring"))
    assert (found.qx, found.qy) == approx((optics.tune_x, optics.tune_y), abs=1e-6)


def test_a_misreading_is_found_and_placed(monkeypatch):
    file = replace(lattice_file(CASES / "xsuite" / "rbend.xsuite.json", None, None, None, ()), compared=True)
    assert texts_of(read_file(file).losses, "optics") == []
    classes = xsuite_elements.CLASSES
    monkeypatch.setitem(classes, "RBend", classes["RBend"]._replace(build=classes["Drift"].build))
    (text,) = texts_of(read_file(file).losses, "optics")
    assert "differs from Xsuite's" in text


def test_a_magnet_holds_fields_of_every_order_along_its_length():
    quadrupole = Element("mixed", "quadrupole", 0.3, kn=(0, 0.2, 3), ks=(0, 0.05))
    lattice = fodo(quadrupole, Element("s", "sextupole", 0.3, kn=(0, 0.2, 3)), cells=9)
    line = to_xsuite(lattice)
    found, optics = line.twiss(method="4d"), lattice_optics(lattice)
    assert len(line) == lattice.line.size
    assert (found.qx, found.qy) == approx((optics.tune_x, optics.tune_y), abs=2e-8)
