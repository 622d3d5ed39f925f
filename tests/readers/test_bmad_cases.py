"""Ordinary Bmad files that are easily misread, against the values that Tao gives for them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from in_engines import tao, tao_figures
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, read_lattice, twiss
from mathieu_bridge.codes.bmad import elements as bmad_elements
from mathieu_bridge.codes.reading import lattice_file
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.lattice.walls import reach_of
from mathieu_bridge.rings import survey
from mathieu_bridge.validation import convert
from mathieu_bridge.validation.drivers.as_written import measure
from support import CASES, LATTICES, command, needs, without_origins

BMAD = CASES / "bmad"
long = pytest.mark.long


@pytest.fixture(autouse=True)
def with_tao():
    needs("bmad")


def ring_with(folder, definition):
    """A FODO ring whose last half metre is the element `x`."""
    path = folder / "ring.bmad"
    path.write_text(
        (BMAD / "crab_off.bmad").read_text().replace(", cc)", ", x)").replace("cc:", f"{definition}\ncc:")
    )
    return path


@pytest.mark.parametrize(
    ("name", "tunes"),
    [
        ("overlap_negative_drift", (3.762224, 2.210767)),
        ("rbend_fiducial", (3.382129, 2.565826)),
        ("crab_off", (3.721104, 2.231504)),
        pytest.param("marker_in_bend", (3.721104, 2.231504), marks=long),
        pytest.param("pipe_kick", (3.825097, 2.682524), marks=long),
    ],
)
def test_a_ring_has_taos_tunes_and_loses_nothing(name, tunes):
    lattice = read_lattice(BMAD / f"{name}.bmad")
    optics = lattice_optics(lattice)
    assert (optics.tune_x, optics.tune_y) == approx(tunes, abs=1e-6)
    assert max(optics.largest_orbit) == 0
    assert math.degrees(lattice.angle) == approx(360)
    assert {loss.effect for loss in lattice.losses} <= {"note"}


def test_a_magnet_keeps_its_offset_where_a_kicker_overlaps_it(tmp_path):
    text = "x: quadrupole, l = 0.5, k1 = 0.2, y_offset = 1e-3\n"
    text += "v: vkicker, l = 0.2, kick = 1e-5, superimpose, ref = x"
    path = ring_with(tmp_path, text)
    lattice = read_lattice(path)
    assert not texts_of(lattice.losses, "optics")
    (in_tao,) = tao(path, "pipe lat_list 1@0>>END|model orbit.vec.3")
    assert twiss(lattice).Y.iloc[-1] == approx(float(in_tao), rel=1e-3)


@long
def test_bmads_small_angles_are_not_taken_for_a_misreading(tmp_path):
    path = ring_with(
        tmp_path,
        "x: quadrupole, l = 0.5, y_pitch = 1e-4, k1 = 0.1\nv: vkicker, l = 0.2, superimpose, ref = x",
    )
    path.write_text(path.read_text() + "b[k1] = 0.02\nb[dg] = 3e-4\n")
    lattice = read_lattice(path)
    assert not texts_of(lattice.losses, "optics")
    assert abs(lattice_optics(lattice).tune_x - tao_figures(path)["Q_a"]) > 2e-4


def test_a_misreading_is_found_by_tao_and_placed(monkeypatch):
    def too_strong(name, d, beam, element=bmad_elements.element):
        made, findings = element(name, d, beam)
        return replace(made, kn=(0, 0.4)) if name == "qx" else made, findings

    monkeypatch.setattr(bmad_elements, "element", too_strong)
    (text,) = texts_of(read_lattice(BMAD / "aperture_tilted.bmad").losses, "optics")
    assert text.startswith("our reading differs from Bmad's")
    assert text.endswith("part at qx")


@long
@pytest.mark.parametrize(
    ("name", "suffix", "key", "value"),
    [
        ("start_pz", ".madx", "tune_x", 3.721104),
        ("bend_across_start", ".bmad", "tune_x", 3.734088),
        ("linear_edge", ".json", "chromaticity_y", 2.0681),
    ],
)
def test_a_conversion_does_not_fail(name, suffix, key, value, tmp_path):
    report = convert(BMAD / f"{name}.bmad", tmp_path / f"result{suffix}").report
    assert not report.failed, report.problems
    assert next(row.source for row in report.against_source if row.key == key) == approx(value, rel=3e-5)


@long
def test_linear_faces_are_written_as_such(tmp_path):
    lattice = read_lattice(BMAD / "linear_edge.bmad")
    figures = tao_figures(write_lattice(without_origins(lattice), tmp_path / "anew.bmad").path)
    assert (figures["chrom_a"], figures["chrom_b"]) == approx((2.9176, 2.0681), abs=0.01)


@long
def test_the_polarity_counts_only_with_the_methods_that_heed_it(tmp_path):
    assert lattice_optics(read_lattice(BMAD / "wiggler_polarity.bmad")).tune_y == approx(2.232482, abs=1e-5)
    path = ring_with(tmp_path, "x: wiggler, l = 0.5, b_max = 1.8, n_period = 5, polarity = 0.5")
    assert lattice_optics(read_lattice(path)).tune_y == approx(2.235375, abs=1e-6)


@pytest.mark.parametrize(
    "definition",
    [
        """x: wiggler, l = 0.5, field_calc = fieldmap, tracking_method = symp_lie_bmad, num_steps = 100,
            cartesian_map = {term = {1.5, 20, sqrt(20^2 + (twopi*10)^2), twopi*10, 0, 0, 0, y},
                term = {0.3, 0, twopi*30, twopi*30, 0, 0, 0, y}, term = {0.002, 0, 3, 3, 0, 0, 0, y}}""",
        pytest.param("x: wiggler, l = 0.5, b_max = 1.8, n_period = 5, kx = 30", marks=long),
        pytest.param("x: match, l = 0.5, matrix = phase_trombone, dphi_a = 0.2, dphi_b = -0.1", marks=long),
    ],
    ids=["field map", "kx", "match"],
)
def test_what_only_tao_can_work_out_has_its_tunes_and_integrals(definition, tmp_path):
    path = ring_with(tmp_path, definition)
    lattice = read_lattice(path)
    assert not texts_of(lattice.losses, "optics")
    optics, figures = lattice_optics(lattice), tao_figures(path)
    assert (optics.tune_x, optics.tune_y) == approx((figures["Q_a"], figures["Q_b"]), abs=1e-5)
    assert (optics.i2, optics.i3) == approx((figures["I2"], figures["I3"]), rel=1e-3)


def test_the_floor_is_the_files_and_goes_into_an_export(tmp_path):
    lattice = read_lattice(BMAD / "floor.bmad")
    assert survey(lattice).table[["X", "THETA"]].iloc[0].tolist() == approx([10 + 0.3 * math.sin(0.3), 0.3])
    lattice = replace(lattice, floor=(1, 2, 3, 0.3, 0.2, 0.1))
    path = write_lattice(lattice, tmp_path / "ring.bmad").path
    (in_tao,) = tao(path, "pipe lat_list 1@0>>qd##5|model ele.x_position,ele.y_position,ele.z_position")
    table = survey(lattice).table
    ours = table[table.NAME.str.lower() == "qd"][["X", "Y", "Z"]].iloc[4].tolist()
    assert ours == approx([float(text) for text in in_tao.split(";")], abs=1e-9)


LIMITS = (
    "x1_limit = 0.008, x2_limit = 0.014, y_limit = 0.005, x_offset = 0.002, y_offset = -0.001, tilt = 0.6"
)


@pytest.mark.parametrize(
    "definition",
    [
        f"ecollimator, {LIMITS}",
        pytest.param(f"quadrupole, l = 0.01, k1 = 1e-3, {LIMITS}", marks=long),
        pytest.param(
            f"sextupole, l = 0.01, offset_moves_aperture = T, aperture_type = elliptical, {LIMITS}",
            marks=long,
        ),
    ],
)
def test_walls_stand_where_tao_loses_particles(definition, tmp_path):
    path = tmp_path / "line.bmad"
    path.write_text(
        f"parameter[e_tot] = 2e9\nx: {definition}\nd: drift, l = 1\nring: line = (x, d)\nuse, ring\n"
    )
    lattice = read_lattice(path)
    points = np.outer(
        [0.004, 0.007, 0.011], np.exp(1j * np.linspace(0, math.tau, 12, endpoint=False))
    ).ravel()
    inside = reach_of(lattice.line.elements[0], points / abs(points)) > abs(points)
    assert 10 < inside.sum() < 26
    particles = np.array([points.real, 0 * points.real, points.imag, 0 * points.real])
    for file in (path, write_lattice(without_origins(lattice), tmp_path / "anew.bmad").path):
        assert measure(lattice_file(file), lattice, particles=particles).survived.tolist() == inside.tolist()


@long
def test_limits_that_are_switched_off_are_no_walls():
    assert not any(e.has_walls for e in read_lattice(BMAD / "aperture_switched_off.bmad").line.elements)


def test_correctors_and_monitors_keep_their_planes(tmp_path):
    devices = [(kind, planes) for kind in ("corrector", "monitor") for planes in ("xy", "x", "y", "")]
    row = tuple(Element(f"e{n}", kind, 0.1, planes=planes) for n, (kind, planes) in enumerate(devices))
    path = write_lattice(Lattice(Line("ring", row), 2e9), tmp_path / "ring.bmad").path
    assert tao(path.with_name("ring.bmad"), "pipe lat_list 1@0>>1:3|model ele.key")[0].split() == [
        "Kicker",
        "HKicker",
        "VKicker",
    ]
    back = read_lattice(path)
    assert [(e.kind, e.planes) for e in back.line.elements] == devices
    assert not back.losses


@long
def test_a_file_with_damping_on_has_our_emittance_in_tao_as_it_stands(tmp_path):
    options = "--between first last --match q1,q2,q3,qfe,qde --format bmad --slices 16".split()  # noqa: SIM905
    command("splice", BMAD / "damped_host.bmad", LATTICES / "insert.toml", *options, "-o", tmp_path)
    (path,) = tmp_path.glob("*.bmad")
    assert "radiation_damping_on] = T" in path.read_text()
    assert tao_figures(path)["emit_a"] == approx(698e-12, rel=2e-3)
