import math

import pytest
from pytest import approx

from mathieu_bridge import PhysicsWarning, lattice_optics, load_design
from support import CELL_TEXT, LATTICES, cell_file, command

BAD = {
    "misspelt key": (("length_m", "lenght_m"), ["lenght_m = 1.6", "did you mean length_m"]),
    "other unit": (("energy_gev", "energy_mev"), ["did you mean energy_gev"]),
    "misspelt table": (("[slicing]", "[slicng]"), ["[slicng]", "did you mean slicing"]),
    "wrong table": (("slices = 32", "model = 'full'"), ["belongs under [cell]"]),
    "missing": (("energy_gev = 2.4", ""), ["[beam] energy_gev is missing"]),
    "no angle": (("angle_deg = 3.75", ""), ["angle_deg is missing"]),
    "tunes and k": (("b = ", "k = [0.0, 0.8]\nb = "), ["tunes = [0.44, 0.34]", "k = [0.0, 0.8]", "keep one"]),
    "m and chromaticity": (("b = ", "m = [0]\nchromaticity = [1, 1]\nb = "), ["keep one"]),
    "unstable": (("tunes = [0.44, 0.34]", "k = [0.1, 0.3]"), ["unstable", "vertical"]),
    "tune too high": (("0.44", "0.6"), ["tunes = [0.6, 0.34]", "less than 0.5"]),
    "nan": (("1.6", "nan"), ["length_m = nan", "finite"]),
    "inf in a list": (("-0.95", "inf"), ["b = [inf]"]),
    "eV": (("2.4", "2.4e9"), ["energy_gev = 2400000000.0", "eV", "write 2.4"]),
    "MeV": (("2.4", "2400"), ["MeV", "write 2.4"]),
    "text for a number": (("1.6", '"1.6"'), ["length_m = '1.6'", "number"]),
    "true for a number": (("= 32", "= true"), ["slices = True"]),
    "path in the name": (('"demo"', '"../demo"'), ["name = '../demo'", "would do"]),
    "statement in the name": (('"demo"', '"a; system, x"'), ["name = 'a; system, x'"]),
    "line break in the name": (('"demo"', r'"a\nb"'), ["would do"]),
    "keyword as name": (('"demo"', '"twiss"'), ["MAD-X keyword", "cell_twiss"]),
    "too many slices": (("= 32", "= 1000000000"), ["slices = 1000000000", "8192"]),
    "decimal comma": (("1.6", "1,6"), ["line 5", "decimal point"]),
    "decimal comma in b": (("-0.95", "-1,11"), ["line 8", "one number or two"]),
    "decimal commas in tunes": (("0.44, 0.34", "0,44, 0,34"), ["decimal point"]),
    "repeated key": (("b = ", "length_m = 2\nb = "), ["line 8", "twice"]),
    "repeated in another case": (("b = ", "Length_m = 2\nb = "), ["line 8", "twice"]),
    "later format": (('name = "demo"', "format = 2"), ["format = 2", "upgrade"]),
    "open ring": (("[slicing]", "[ring]\ncells = 90\n[slicing]"), ["does not close", "needs 4"]),
    "huge ring": (
        ("angle_deg = 3.75", "", "[slicing]", "[ring]\ncells = 60000\n[slicing]"),
        ["limit of 500000"],
    ),
    "huge k": (("tunes = [0.44, 0.34]", "k = [1e6, 1e6]"), ["past the limit"]),
    "deep": (("-0.95", "[" * 5000 + "]" * 5000), ["nests too deeply"]),
    "huge file": (("[beam]", "#" * 70_000 + "\n[beam]"), ["past the limit"]),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_gets_one_message_and_touches_nothing(case, tmp_path):
    edit, words = BAD[case]
    path, kept = cell_file(tmp_path, *zip(edit[::2], edit[1::2], strict=True)), tmp_path / "out" / "demo.madx"
    kept.parent.mkdir()
    kept.write_text("! written by mathieu-bridge, earlier")
    result = command("export", path, "-o", kept.parent, status=2)
    errors = [line for line in result.stderr.splitlines() if not line.startswith("warning:")]
    assert len(errors) == 1
    assert [word for word in words if word not in errors[0]] == []
    assert list(kept.parent.iterdir()) == [kept]
    assert kept.read_text() == "! written by mathieu-bridge, earlier"


ACCENTED = CELL_TEXT + "# größe 3.75°\n"
SAVED = {
    "BOM": ACCENTED.encode("utf-8-sig"),
    "UTF-16": ACCENTED.encode("utf-16"),
    "UTF-16 without BOM": ACCENTED.encode("utf-16-be"),
    "cp1252": ACCENTED.encode("cp1252"),
    "CRLF": CELL_TEXT.replace("\n", "\r\n").encode(),
    "CR": CELL_TEXT.replace("\n", "\r").encode(),
    "case": CELL_TEXT.replace("energy_gev", "energy_GeV").replace("[cell]", "[Cell]").encode(),
    "float for a count": CELL_TEXT.replace("= 32", "= 32.0").encode(),
    "whole numbers": CELL_TEXT.replace("b = ", "chromaticity = [0,0]\nb = ").encode(),
    "from a PDF": CELL_TEXT.replace("-", "\u2212")
    .replace('"demo"', "\u201cdemo\u201d")
    .replace(" =", "\u00a0=")
    .encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(way, tmp_path):
    (tmp_path / "saved.toml").write_bytes(SAVED[way])
    found, clean = load_design(tmp_path / "saved.toml"), load_design(cell_file(tmp_path))
    assert (found.name, found.cell, found.slices) == ("demo", clean.cell, 32)
    assert found.cell.b == (-0.95,)


def test_the_default_name_is_made_legal(tmp_path):
    path = cell_file(tmp_path, ('name = "demo"', "")).rename(tmp_path / "ma cellule é-2.toml")
    assert load_design(path).name == "ma_cellule_e_2"


@pytest.mark.parametrize(
    ("edit", "text"),
    [
        (("-0.95", "0.0"), "horizontal motion is not damped"),
        (("0.44", "0.15"), "longitudinal"),
        (("-0.95", "-1.125"), "near zero"),
    ],
)
def test_warnings(edit, text, tmp_path):
    with pytest.warns(PhysicsWarning, match=text):
        load_design(cell_file(tmp_path, edit))


def test_sextupoles_off_and_given(tmp_path):
    off = load_design(cell_file(tmp_path, ("b = ", "m = [0]\nb = "))).optics
    assert off.corrected() == off.natural["exact"]
    assert load_design(cell_file(tmp_path, ("b = ", "m = [0.1, -0.2]\nb = "))).cell.m == (0.1, -0.2)


def test_auto_follows_the_tolerances(tmp_path):
    path = cell_file(tmp_path, ("= 32", '= "auto"'), extra="[slicing.tolerances]\nemittance = 1e-5")
    design = load_design(path)
    errors = [
        abs(lattice_optics(load_design(path, slices).lattice).emittance / design.optics.emittance - 1)
        for slices in (design.slices, design.slices - 1)
    ]
    assert errors[0] <= 1e-5 < errors[1]


def test_the_radius_gives_the_angle(tmp_path):
    cell = load_design(cell_file(tmp_path, ("angle_deg = 3.75", "mean_radius_m = 20"))).cell
    assert cell.angle == approx(0.08)


def test_a_ring_gives_the_angle():
    design = load_design(LATTICES / "ring96.toml")
    assert design.lattice.angle == approx(math.tau, rel=1e-15)
    assert design.optics.emittance == approx(33.810e-12, rel=2e-5, abs=0)
