"""Magnets are whole pieces of iron, with figures that the engines and the textbook confirm."""

import csv
import json
import math
from dataclasses import replace

import ezdxf
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Lattice, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.design import magnetic_field
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.fourier import series
from mathieu_bridge.fourier.cell import physical_series
from mathieu_bridge.reports.handover import overview
from mathieu_bridge.rings import magnet_list, magnet_sheets
from mathieu_bridge.validation import write_sheets
from support import LATTICES, SLS2, cell_file, command, fodo

BRHO = 10.0069227  # of 3 GeV
GAP = Element("d", "drift", 0.4)
MARK = Element("m", "marker")


def kinds(*row, **settings):
    return magnet_sheets(Lattice(Line("row", row), 3e9), **settings).table.to_dict("records")


def thin(k2l):
    return Element("s", "multipole", kn=(0, 0, k2l))


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_uniform_bend_against_the_textbook():
    (bend,) = kinds(Element("b", "bend", 2.0, 0.2, kn=(0, -0.5, 8.0)), GAP, current=0.5, pole_radius=0.02)
    expected = {
        "chord_m": 20 * math.sin(0.1),
        "sagitta_m": 10 * (1 - math.cos(0.1)),
        "dipole_t": BRHO / 10,
        "gradient_t_per_m": -0.5 * BRHO,
        "sextupole_t_per_m2": 4 * BRHO,
        "integrated_gradient_t": -BRHO,
        "pole_field_t": BRHO * (0.1 + 0.5 * 0.02 + 4 * 0.02**2),
    }
    assert {key: bend[key] for key in expected} == approx(expected, rel=1e-7)
    assert bend["power_w"] == approx(88.46e3 * 3**4 / 10 * 0.5 * 0.2 / math.tau, rel=1e-4)


QUARTER = Element("b", "bend", 0.5, 0.05, kn=(0, -0.5))
EIGHTH = Element("b", "bend", 0.25, 0.025, kn=(0, -0.5))


@pytest.mark.parametrize(
    "row",
    [
        (QUARTER, MARK, QUARTER, thin(16), QUARTER, MARK, QUARTER, GAP),
        (*(EIGHTH, thin(4), EIGHTH) * 4, GAP),
        (thin(2), *(QUARTER, thin(4)) * 3, QUARTER, thin(2), GAP),
        (thin(8), QUARTER, QUARTER, GAP, QUARTER, QUARTER, thin(8)),
    ],
    ids=["markers", "kicks in the slices", "kicks between them", "across the start"],
)
def test_however_it_is_sliced_it_is_one_magnet(row):
    (whole,) = kinds(Element("b", "bend", 2.0, 0.2, kn=(0, -0.5, 8.0)), GAP)
    assert kinds(*row) == [approx(whole, nan_ok=True)]


def test_a_marker_that_cuts_a_slice_makes_no_new_kind():
    long, short = (replace(QUARTER, length=0.5 * share, angle=0.05 * share) for share in (0.9, 0.1))
    (kind,) = kinds(thin(2), QUARTER, thin(9), GAP, thin(2), long, MARK, short, thin(9), GAP)
    assert (kind["count"], kind["integrated_sextupole_t_per_m"]) == approx((2, 5.5 * BRHO))


def test_a_note_says_where_touching_devices_count_as_one():
    sextupole = Element("sd", "sextupole", 0.1, kn=(0, 0, 30.0))
    for row, is_noted in (((sextupole, QUARTER, GAP), True), ((sextupole, GAP, QUARTER, GAP), False)):
        notes = magnet_sheets(Lattice(Line("row", row), 3e9)).notes
        assert any("several kinds that touch" in note for note in notes) == is_noted


def test_the_page_says_that_an_energy_was_assumed(tmp_path):
    file = tmp_path / "ring.madx"
    file.write_text("b: sbend, l=1, angle=0.1; ring: sequence, l=2; b, at=1; endsequence;")
    for energy in (None, 1e9):
        page = write_sheets(magnet_sheets(read_lattice(file, energy=energy)), tmp_path)
        assert ("gives no beam energy" in page.read_text(encoding="utf-8")) == (energy is None)


def test_mirror_images_are_one_kind_and_another_strength_is_another():
    other = replace(QUARTER, name="c", angle=0.02)
    row = QUARTER, other, GAP, other, QUARTER, GAP, QUARTER, GAP, replace(QUARTER, angle=0.05001), GAP
    found = [(kind["name"], kind["count"], kind["mirrored"]) for kind in kinds(*row)]
    assert found == [("b..c", 2, 1), ("b", 1, 0), ("b (2)", 1, 0)]


def test_makethin_leaves_the_magnets_as_they_were(tmp_path):
    text = """beam, particle=electron, energy=3;
    qf: quadrupole, l=0.3, k1=1.2;
    b: sbend, l=1, angle=0.1, k1=-0.3, e1=0.03, e2=0.07;
    ring: sequence, l=8; qf, at=1; qf, at=2; b, at=4; b, at=6; endsequence;
    use, sequence=ring;
    """
    slicing = "select, flag=makethin, slice=4; makethin, sequence=ring; use, sequence=ring;"
    tables = []
    for content in (text, text + slicing):
        (tmp_path / "ring.madx").write_text(content)
        tables.append(magnet_sheets(read_lattice(tmp_path / "ring.madx")).table)
    thick, sliced = tables
    assert sliced[["name", "count", "thin"]].to_numpy().tolist() == [["qf", 2, True], ["b", 2, False]]
    keys = ["length_m", "dipole_t", "gradient_t_per_m", "entrance_face_rad", "exit_face_rad", "power_w"]
    assert sliced[keys].to_numpy() == approx(thick[keys].to_numpy())


def test_a_smooth_cell_is_one_magnet_with_the_cells_fields():
    design = load_design(SLS2)
    sheets = magnet_sheets(design)
    (listed,) = magnet_list(design)
    on_boundaries = series.evaluate(physical_series(design.cell)[2], math.tau * np.arange(128) / 128)
    assert (listed.length_m, abs(listed.sextupole_per_m3)) == approx(
        (design.cell.length, np.abs(on_boundaries).max())
    )
    assert sheets.table.pole_field_t.tolist() == approx([listed.pole_field_t], rel=1e-5)
    profile = sheets.profiles
    _, on_axis, _ = magnetic_field(design.cell, 0.0, 0.0, profile.s_m.to_numpy())
    assert profile.dipole_t.to_numpy() == approx(on_axis, abs=2e-4)
    assert sheets.table.power_w[0] == approx(0.4 * design.optics.energy_loss, rel=1e-3)


def test_a_ring_without_gaps_has_a_magnet_in_each_cell():
    assert [family.number for family in magnet_list(load_design(LATTICES / "ring96.toml", slices=16))] == [96]


def test_without_gaps_a_kick_between_two_periods_is_shared():
    other = replace(QUARTER, angle=0.02)
    (kind,) = kinds(*(thin(4), QUARTER, thin(4), other) * 3)
    assert (kind["count"], kind["sextupole_t_per_m2"]) == approx((3, 4 * BRHO))


def test_a_rolled_part_of_a_magnet_is_a_skew_field():
    """In MAD-X, a quadrupole with a tilt of −45° is one with K1S."""
    rolled = Element("q", "quadrupole", 0.2, kn=(0, 2.0), tilt=-math.pi / 4)
    (kind,) = kinds(QUARTER, rolled, GAP)
    assert kind["skew_gradient_t_per_m"] == approx(2 * BRHO)


def test_places_count_all_periods():
    places = magnet_sheets(fodo(periods=2, cells=5)).places
    assert places.centre_m[places.name == "qd"].tolist() == approx(2.25 + 4.2 * np.arange(10))


def test_the_beam_and_its_room_against_pyat():
    ring = fodo()
    optics = lattice_optics(ring)
    table = magnet_sheets(ring, coupling=0.2, aperture=(0.01, 0.004), acceptance=0.02).table.set_index("name")
    sliced = to_pyat(ring).slice(size=0.01)
    twiss = sliced.get_optics(range(len(sliced) // 10))[2]
    for name in ("qf", "b", "qd"):
        inside = np.array([e.FamName == name for e in sliced[: len(twiss)]])
        inside |= np.roll(inside, 1)
        beta, dispersion = twiss.beta[inside], twiss.dispersion[inside][:, (0, 2)]
        size = np.sqrt(beta * optics.emittance * [1, 0.2] + (dispersion * optics.energy_spread) ** 2)
        room = np.sqrt(beta / twiss.beta[0]) * [0.01, 0.004] + 0.02 * np.abs(dispersion)
        ours = table.loc[name, ["size_x_m", "size_y_m", "room_x_m", "room_y_m"]].tolist()
        assert ours == approx([*size.max(axis=0), *room.max(axis=0)], rel=1e-3)


def test_the_wigglers_power_is_that_of_the_data_booklet():
    """P [kW] = 0.633 E² B² L I, in GeV, T, m and A."""
    wiggler = Element("w", "wiggler", 2.0, period=0.05, curvature=1.5 / BRHO)
    notes = magnet_sheets(Lattice(Line("row", (QUARTER, GAP, wiggler)), 3e9), current=0.5).notes
    (note,) = (note for note in notes if note.startswith("The wigglers radiate"))
    assert float(note.split()[3]) == approx(0.633 * 3**2 * 1.5**2 * 2.0 * 0.5, rel=1e-3)


def test_a_wiggler_of_bends_has_no_sheet_and_the_power_of_its_flat_poles():
    """P [kW] = 1.266 E² B² L I for a field that is flat, in GeV, T, m and A."""
    poles = [Element("p", "bend", 0.05, sign * 0.05 * 1.5 / BRHO) for sign in (1, -1) * 20]
    sheets = magnet_sheets(Lattice(Line("row", (QUARTER, GAP, *poles, GAP)), 3e9), current=0.5)
    assert sheets.table.name.tolist() == [QUARTER.name]
    assert "Not listed: 1 wiggler." in sheets.notes
    (note,) = (note for note in sheets.notes if note.startswith("The wigglers radiate"))
    assert float(note.split()[3]) == approx(1.266 * 3**2 * 1.5**2 * 2.0 * 0.5, rel=1e-3)


def test_new_sheets_remove_the_poles_of_those_before_and_nothing_else(tmp_path):
    def written(*names):
        row = [e for k1, name in enumerate(names, 1) for e in (replace(QUARTER, name=name, kn=(0, k1)), GAP)]
        write_sheets(magnet_sheets(Lattice(Line("row", tuple(row)), 3e9)), tmp_path)
        return sorted(path.name for path in tmp_path.glob("poles/*.dxf"))

    assert written("1E5", "b") == ["01_1E5.dxf", "02_b.dxf"]
    (tmp_path / "poles" / "03_mine.dxf").write_text("")
    assert written("b") == ["01_b.dxf", "03_mine.dxf"]


def test_the_overview_tells_a_rolled_and_a_skew_magnet_from_an_upright_one():
    rolled = Element("r", "quadrupole", 0.3, kn=(0, 2.0), tilt=math.pi / 2)
    skew = Element("s", "quadrupole", 0.3, ks=(0, 1.0))
    table = overview(magnet_sheets(Lattice(Line("row", (rolled, GAP, skew, GAP)), 3e9)))
    first, second = (dict(zip(table.headings, row, strict=True)) for row in table.rows)
    assert (first["roll [deg]"], second["skew B' [T/m]"]) == ("90", "10.01")


def test_a_pole_in_the_beams_way_is_noted():
    assert "more than the pole radius" in magnet_sheets(fodo(), aperture=(0.02, 0.001)).notes[0]
    assert not any("pole radius" in note for note in magnet_sheets(fodo(), pole_radius=0.1).notes)


def test_a_users_name_stays_text_in_every_file(tmp_path):
    name = '=1+1,"<b>$^$%%d\\P\n../x'
    row = Element(name, "quadrupole", 0.3, kn=(0, 2.0)), GAP, Element("1E5", "quadrupole", 0.1), GAP
    page = write_sheets(magnet_sheets(Lattice(Line("<i>ring", row), 3e9)), tmp_path)
    assert [kind["name"] for kind in rows_of(tmp_path / "magnets.csv")] == [f"'{name}", "'1E5"]
    assert {place["element"] for place in rows_of(tmp_path / "places.csv")} == {f"'{name}", "'1E5"}
    text = page.read_text(encoding="utf-8")
    assert ("<b>" in text, "<i>" in text, "&lt;b&gt;" in text) == (False, False, True)
    (drawing,) = (ezdxf.readfile(path) for path in tmp_path.glob("poles/*.dxf"))
    assert not drawing.audit().has_errors
    assert drawing.modelspace().query("TEXT")[0].dxf.text.startswith('=1+1,"<b>$^ $%%%%%%d\\U+005CP ../x')
    poles = drawing.modelspace().query("LWPOLYLINE")
    assert (len(poles), drawing.units) == (4, ezdxf.units.MM)
    for pole in poles:
        x, y = np.transpose(pole.get_points("xy"))
        assert np.abs(2 * x * y) == approx(100, rel=1e-9)  # the hyperbola 2xy = R²


def test_the_command_takes_the_designs_radius_and_tolerances(tmp_path):
    extra = "[limits]\npole_radius_mm = 12\n[errors]\nmagnet_offset_um = 17\n"
    said = command("sheets", cell_file(tmp_path, extra=extra), "-o", tmp_path / "out", "--json").stdout
    (kind,) = rows_of(tmp_path / "out" / "magnets.csv")
    assert (kind["name"], kind["count"], float(kind["length_m"])) == ("demo", "1", approx(1.6))
    assert json.loads(said)["magnets"][0]["sagitta_m"] == approx(float(kind["sagitta_m"]))
    points = rows_of(tmp_path / "out" / "poles" / "01_demo.csv")
    assert min(math.hypot(float(each["x_m"]), float(each["y_m"])) for each in points) == approx(0.012)
    assert len({each["s_m"] for each in points}) == 5
    assert "[µm]</th><td>17</td>" in (tmp_path / "out" / "magnets.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--pole-radius-mm", 0], "pole radius"),
        (["--current-ma", "nan"], "current"),
        (["--coupling", 10], "coupling"),
        (["--acceptance", 3], "acceptance"),
        (["--aperture-mm", -1, 2], "aperture"),
    ],
)
def test_bad_input_writes_nothing(words, cause, tmp_path):
    assert cause in command("sheets", LATTICES / "host.opa", "-o", tmp_path / "out", *words, status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_no_magnet_and_an_unknown_kind_are_refused():
    with pytest.raises(InputError, match="no magnet"):
        kinds(GAP)
    with pytest.raises(InputError, match="There are: q3"):
        magnet_sheets(read_lattice(LATTICES / "host.opa")).poles("nothing")
