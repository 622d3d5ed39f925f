"""Small elegant files whose right values were measured in elegant, and what optics do not show."""

import math
from dataclasses import replace

import numpy as np
import pytest
from in_elegant import floor, tracked
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, ReadWarning, lattice_optics, read_lattice
from mathieu_bridge.codes.elegant import elements
from mathieu_bridge.codes.reading import lattice_file, read_file
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.lattice.walls import reach_of
from mathieu_bridge.rings import survey
from mathieu_bridge.validation import convert, optics_in_own_code
from support import CASES, fodo, needs

FOLDER = CASES / "elegant"
GRID = np.array([[x, 0, y, 0] for x in np.arange(-11.3, 12, 1.1) for y in np.arange(-7.3, 8, 1.1)]) / 1e3


def written(folder, text):
    (folder / "a.lte").write_text(text)
    return folder / "a.lte"


def stopped(lattice):
    """Which particles of the grid meet a wall, in a row without fields."""
    points = GRID[:, 0] + 1j * GRID[:, 2]
    return np.any([reach_of(e, points / abs(points)) < abs(points) for e in lattice.line.elements], axis=0)


def test_the_fse_of_a_bend_is_a_field_error():
    """The tunes are from elegant's tracking about the closed orbit."""
    lattice = read_lattice(FOLDER / "fse_all_bends.lte", energy=1.2e9)
    optics = lattice_optics(lattice)
    assert texts_of(lattice.losses, "optics", "approximate") == []
    assert (optics.tune_x, optics.tune_y) == approx((15.106303, 6.612733), abs=2e-6)


def test_so_is_that_of_a_ccbend():
    optics = lattice_optics(read_lattice(FOLDER / "ccbend_fse.lte", energy=1.7e9))
    assert (optics.tune_x, optics.largest_orbit[0]) == approx((3.816215, 8.034e-3), abs=1e-5)
    # The faces of elegant's CCBEND do not see the orbit's slope, which adds h·Δθ·β/4π = 2e-4 in ours.
    assert optics.tune_y == approx(2.674250 + 2e-4, abs=3e-5)


def test_the_end_poles_of_an_odd_wiggler_are_weak():
    optics = lattice_optics(read_lattice(FOLDER / "three_pole.lte", energy=1.7e9))
    assert (optics.tune_y, optics.i2, optics.i3) == approx((2.740938, 0.983987, 0.156428), abs=1e-6)
    assert optics.emittance == approx(161.07e-9, rel=2e-3)
    assert optics.i1 == approx(5.26481, abs=5e-5)


def test_a_value_that_begins_as_a_number_is_that_number():
    with pytest.warns(ReadWarning, match="as in elegant, (FREQ|VOLT)=.* is 0.01000000"):
        optics = lattice_optics(read_lattice(FOLDER / "unquoted_rpn.lte", energy=2e9))
    assert (optics.tune_x, optics.tune_y) == approx((2.702804, 1.714390), abs=1e-6)


def test_a_maxamp_lasts_up_to_the_next_and_into_the_next_turn(tmp_path):
    text = """d: drif, l=1
    wide: maxamp, x_max=0.01, y_max=0.002
    high: maxamp, x_max=0.003, y_max=0.007, elliptical=1
    part: line=(wide, d, high, d)
    ring: line=(d, -part, d)"""
    path = written(tmp_path, text)
    lattice = read_lattice(path, energy=2e9)
    assert [bool(e.aperture) for e in lattice.line.elements if e.length] == [False, False, True, False]
    assert all(e.has_walls for e in lattice.line.elements)
    assert texts_of(lattice.losses, "aperture") == []
    assert (np.isnan(tracked(path, GRID)[:, 0]) == stopped(lattice)).all()


@pytest.mark.parametrize(
    "shape", [{"aperture": (0.009, 0.004)}, {"rectangle": (-0.008, 0.005, -0.003, 0.004)}]
)
def test_the_walls_of_a_rolled_and_shifted_magnet_stop_the_same_particles(shape, tmp_path):
    magnet = Element("q", "quadrupole", 0.1, tilt=0.5, misalignment=(1e-3, -5e-4, 0, 0, 0, 0), **shape)
    lattice = Lattice(Line("ring", (magnet,)), 2e9)
    path = write_lattice(lattice, tmp_path / "a.lte").path
    assert (np.isnan(tracked(path, GRID)[:, 0]) == stopped(lattice)).all()
    assert (stopped(read_lattice(path)) == stopped(lattice)).all()


def test_the_planes_of_correctors_and_monitors(tmp_path):
    text = f"""a: hkick\nb: evkick\nc: hkick, tilt={math.pi / 2}\nd: kicker, l=1\ne: kicker, steering=0
    f: hmon\ng: vmon\nh: moni\ni: moni, weight=0
    ring: line=(a, b, c, d, e, f, g, h, i)"""
    lattice = read_lattice(written(tmp_path, text), energy=2e9)
    assert [e.planes for e in lattice.line.elements] == ["x", "y", "y", "xy", "", "x", "y", "xy", ""]
    anew = Lattice(lattice.line.rebuilt(lambda e: [replace(e, origin=None)]), 2e9)
    text = write_lattice(anew, tmp_path / "b.lte").data.decode()
    for definition in ("a: HKICK", "c: VKICK", "e: KICKER, STEERING=0", "f: HMON", "i: MONI, WEIGHT=0"):
        assert definition in text


def test_the_kick_of_a_quad_has_no_calibration_and_that_of_a_mult_bends_inwards(tmp_path):
    text = "q: quad, l=0.1, hkick=1e-4, hcalibration=2\nm: mult, order=0, knl=3e-4\nring: line=(q, m)"
    path = written(tmp_path, text)
    kicks = [e.hkick for e in read_lattice(path, energy=2e9).line.elements]
    assert sum(kicks) == approx(tracked(path, np.zeros((1, 4)))[0, 1], rel=1e-4)


def test_a_lattice_that_radiates_loses_energy_in_elegant(tmp_path):
    for radiates in (False, True):
        path = write_lattice(replace(fodo(), radiates=radiates), tmp_path / "a.lte").path
        assert read_lattice(path).radiates == radiates
        assert (abs(tracked(path, np.zeros((1, 4)), 1.5e9)[0, 0]) > 1e-6) == radiates


def test_a_place_on_the_floor_is_written_and_read(tmp_path):
    lattice = replace(fodo(periods=2), periods=1, floor=(10.0, 1.0, -2.0, 0.3, 0.02, 0.1))
    path = write_lattice(lattice, tmp_path / "a.lte").path
    assert read_lattice(path).floor == lattice.floor
    end = (
        survey(lattice, origin=lattice.floor[:3], direction=lattice.floor[3:]).table[["X", "Y", "Z"]].iloc[-1]
    )
    assert floor(path)[:3] == approx(end.tolist(), abs=1e-9)


def test_a_misreading_is_found_and_placed(monkeypatch):
    needs("elegant")
    file = replace(
        lattice_file(FOLDER / "fse_all_bends.lte", None, None, None, ()), energy=1.2e9, compared=True
    )
    assert texts_of(read_file(file).losses, "optics") == []
    monkeypatch.setitem(elements.TYPES, "MULT", elements.TYPES["MULT"]._replace(build=elements._passive))
    (text,) = texts_of(read_file(file).losses, "optics")
    assert "differs from elegant's" in text
    assert text.endswith("sd")


@pytest.mark.parametrize(("pitch", "effect"), [(1e-9, "approximate"), (2e-3, "optics")])
def test_a_loss_counts_by_its_size_in_elegant(pitch, effect, tmp_path):
    needs("elegant")
    text = (FOLDER / "three_pole.lte").read_text()
    text = text.replace(
        "WIGGLER, L=0.5, B=3, POLES=3", f"KQUAD, L=0.5, K1=0.3, PITCH={pitch}, MALIGN_METHOD=1"
    )
    lattice = read_lattice(written(tmp_path, text), energy=1.7e9)
    assert "PITCH" in texts_of(lattice.losses, effect)[0]


def test_the_tunes_of_a_coupled_ring_are_elegants_eigentunes(tmp_path):
    needs("elegant")
    lattice = fodo(Element("skew", "quadrupole", 0.2, ks=(0, 0.3)))
    report = convert(write_lattice(lattice, tmp_path / "a.madx").path, tmp_path / "b.lte").report
    tunes = [row for row in report.against_source if row.key.startswith("tune")]
    assert [row.result for row in tunes] == approx([row.source for row in tunes], abs=1e-6)
    assert len(tunes) == 2


def test_a_displaced_sextupole_alone_focuses(tmp_path):
    text = (FOLDER / "three_pole.lte").read_text()
    path = written(tmp_path, text.replace("WIGGLER, L=0.5, B=3, POLES=3", "MULT, ORDER=2, KNL=5, DX=1e-3"))
    needs("elegant")
    own = optics_in_own_code(path, energy=1.7e9)
    optics = lattice_optics(read_lattice(path, energy=1.7e9))
    assert (optics.tune_x, optics.tune_y) == approx((own["tune_x"], own["tune_y"]), abs=1e-6)
