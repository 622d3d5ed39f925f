"""A reading is held to the file's own code, and each loss counts by its size."""

import json
from dataclasses import replace

import pytest
from pytest import approx

from mathieu_bridge import Element, FormatError, lattice_optics, read_lattice
from mathieu_bridge.codes.madx import elements as madx_elements
from mathieu_bridge.exporters import to_madx, write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.rings import survey
from support import CASES, command, fodo

RING = (CASES / "madx/survey_ksl.madx").read_text()


def ring_with(folder, definition):
    (folder / "a.madx").write_text(RING.replace("multipole, ksl={1e-3}", definition))
    return folder / "a.madx"


@pytest.mark.parametrize(
    ("definition", "slip", "said"),
    [
        ("quadrupole, l=0.1, k1=0.05", {"kn": (0, 0.0)}, "tunes are off"),
        ("quadrupole, l=0.1, k1s=0.02", {"ks": ()}, "coupling"),
        ("hkicker, kick=2e-5", {"hkick": 0.0}, "orbit is off"),
        ("sbend, l=0.1, angle=1e-3", {"angle": 0.0}, "bending is"),
        ("sextupole, l=0.1, k2=1", {"length": 0.11}, "length is"),
    ],
)
def test_a_misreading_stops_the_command_and_names_the_element(tmp_path, monkeypatch, definition, slip, said):
    path = ring_with(tmp_path, definition)
    command("twiss", path, "-o", tmp_path / "a.tfs")
    right = madx_elements.element

    def wrong(name, attributes):
        made, findings = right(name, attributes)
        return (replace(made, **slip) if name == "x" else made), findings

    monkeypatch.setattr(madx_elements, "element", wrong)
    error = " ".join(command("twiss", path, "-o", tmp_path / "b.tfs", status=2).stderr.split())
    assert said in error
    assert "differs from MAD-X's" in error
    assert "the two part at x." in error or "the two part at qd, x." in error


def test_a_small_loss_refuses_no_ring_and_a_large_one_says_its_size(tmp_path):
    small = json.loads(command("optics", ring_with(tmp_path, "elseparator, l=0.1, ex=1e-3"), "--json").stdout)
    assert small["left_out"] == ["a MAD-X elseparator becomes a drift: x"]
    assert "large amplitudes" in command("aperture", tmp_path / "a.madx", "--turns", 2, status=2).stderr
    error = command("optics", ring_with(tmp_path, "elseparator, l=0.1, ex=3"), status=2).stderr
    assert "becomes a drift: x (against MAD-X, the" in " ".join(error.split())
    assert "our reading differs" not in error


def test_the_losses_of_an_export_count_by_their_size(tmp_path):
    def displaced(offset):
        return fodo(Element("x", "quadrupole", 0.1, kn=(0, 0.5), misalignment=(offset, 0, 0, 0, 0, 0)))

    written = write_lattice(displaced(1e-6), tmp_path / "a.opa")
    assert [loss.effect for loss in written.losses] == ["approximate"]
    with pytest.raises(FormatError, match=r"misalignments .* \(the orbit moves by"):
        write_lattice(displaced(1e-3), tmp_path / "b.opa")
    with pytest.raises(FormatError, match=r"thin pole face .* \(the emittance changes by"):
        write_lattice(read_lattice(CASES / "madx/thin_faces.madx"), tmp_path / "a.json")


def test_thin_pole_faces_stay_pole_faces_in_madx(tmp_path):
    ring = read_lattice(CASES / "madx/thin_faces.madx")
    anew = replace(ring, line=ring.line.rebuilt(lambda e: [replace(e, origin=None)]))
    with to_madx(anew) as engine:
        faces = [e for e in engine.sequence.ring.expanded_elements if e.base_name == "dipedge"]
        assert [(e.h, e.e1) for e in faces] == [approx((0.5235988, 0.3926991))] * 16


def test_field_errors_are_read(tmp_path):
    path = ring_with(tmp_path, "marker")
    path.write_text(path.read_text() + "select, flag=error, range=qf[3]; efcomp, dkn={0, 0.02};")
    ring = read_lattice(path)
    assert not texts_of(ring.losses, "optics", "approximate")
    assert max(e.normal(1) for e in ring.line.elements) == approx(2.05 + 0.02 / 0.3)


def test_a_skew_dipole_bends_the_design_orbit_as_in_twiss():
    ring = read_lattice(CASES / "madx/survey_ksl.madx")
    assert "as in TWISS and unlike SURVEY" in texts_of(ring.losses, "note")[0]
    assert survey(ring).table.Y.max() == approx(1.89e-3, rel=0.01)
    assert lattice_optics(ring).largest_orbit == (0, 0)


def test_a_multipole_past_the_limit_is_refused():
    assert "past the limit of order 20" in command("optics", CASES / "madx/order21.madx", status=2).stderr
