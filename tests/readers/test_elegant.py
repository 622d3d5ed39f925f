"""The reader of elegant's files. Stored figures are those of elegant 2025.1Beta1."""

import math

import pytest
from pytest import approx

from mathieu_bridge import InputError, ReadWarning, lattice_optics, read_lattice
from mathieu_bridge.exporters import write_lattice
from support import CASES, fodo


def read(folder, text, **options):
    (folder / "a.lte").write_text(text, encoding="utf-16")
    return read_lattice(folder / "a.lte", **{"energy": 1e9, **options})


def test_elegants_habits_give_elegants_optics():
    lattice = read_lattice(CASES / "elegant" / "habits.lte", energy=1e9)
    optics = lattice_optics(lattice)
    assert lattice.hamiltonian == "exact"
    assert [optics.tune_x, optics.tune_y] == approx([0.321238957, 0.244127802], abs=1e-7)


@pytest.mark.parametrize(
    ("definition", "effect"),
    [
        ("malign, dx=1e-3", "optics"),
        ("malign, on_pass=0", "note"),
        ("maxamp, x_max=0.01, y_max=0.01, elliptical=1, exponent=4", "aperture"),
        ("cwiggler, l=1", "optics"),
        ('watch, filename="%s.w1"', "note"),
        ("csbend, l=1, angle=0.1, etilt=1e-3", "optics"),
        ("csbend, l=1, angle=0.1, h1=1", "tracking"),
        ("csbend, l=1, angle=0.1, tilt=0.3, dx=1e-4", "approximate"),
        ("csbend, l=1, k1=1", "optics"),
        ("quad, l=1, k1=1, order=1", "tracking"),
        ("kquad, l=1, k1=1, pitch=1e-3", "optics"),
        ("kquad, l=1, k1=1, unheard_of=2", "optics"),
        ("rfdf, voltage=1e5", "tracking"),
        ("modrf, volt=1e5, freq=299792418.8589, pmmag=1", "tracking"),
    ],
)
def test_what_is_not_held_is_listed(definition, effect, tmp_path, without_programs):
    lattice = read(tmp_path, f"d: drif, l=1\nx: {definition}\nring: line=(d, x)")
    assert [(loss.effect, loss.elements) for loss in lattice.losses] == [(effect, ("x",))]


def test_rf_phase_and_collimators(tmp_path):
    text = "c: rfca, l=1, volt=1e6, phase=150\ne: ecol, x_max=0.02, y_max=0.01\nring: line=(c, e)"
    cavity, collimator = read(tmp_path, text).line.elements
    assert (cavity.phase, collimator.aperture) == (approx(math.radians(150)), (0.02, 0.01))


def test_the_line_is_the_chosen_the_used_or_the_outermost(tmp_path):
    text = "d: drif, l=1\na: line=(d)\nb: line=(2*a)\n"
    assert read(tmp_path, text).name == "b"
    assert read(tmp_path, text + "use, a").name == "a"
    assert read(tmp_path, text + "use, a", segment="B").name == "b"


def test_the_energy_comes_from_our_comment_or_is_asked_for(tmp_path):
    assert read_lattice(write_lattice(fodo(), tmp_path / "b.lte").path).energy == approx(1.5e9, rel=1e-14)
    with pytest.raises(InputError, match="energy="):
        read(tmp_path, "d: drif, l=1\na: line=(d)", energy=None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: line=(d, x)", "'X', which is not defined"),
        ("a: line=(d, a)", "contains itself"),
        ("a: line=(999999999*d)", "past the limit"),
        ("d: drif, l=2", "line 2: 'd' is defined twice"),
        ("q: quad, l=(1/2)\na: line=(q)", "L of 'q'"),
        ('q: quad, l="2 nothing *"\na: line=(q)', "'nothing' is no variable"),
        ('% "f" "f f" mudf f', "line 2: it does not end"),
        ("% 1 0 /", "'/' has no value"),
        ("% cle +", "lacks an argument"),
        ("q: r, l=1", "could be any of"),
        ("#include: none.lte", "neither in the working folder"),
        ("q: kquad, l=1, bore=1e-200, b=1e200\na: line=(q)", "not a finite number"),
        ("#include: a.lte", "defined twice"),
    ],
)
def test_faults_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"d: drif, l=1\n{text}")


def test_text_that_elegant_skips_is_skipped_with_a_warning(tmp_path):
    with pytest.warns(ReadWarning, match="line 2.*lack its &"):
        assert read(tmp_path, "q: quad, l=1,\n k1=2\na: line=(q)").line.elements[0].normal(1) == 0


def test_an_include_is_looked_for_from_the_working_folder_first(tmp_path, monkeypatch):
    for folder, length in ((tmp_path, 1), (tmp_path / "work", 2)):
        folder.mkdir(exist_ok=True)
        (folder / "d.lte").write_text(f"d: drif, l={length}")
    assert read(tmp_path, '#include: "d.lte"\na: line=(d)').length == 1
    monkeypatch.chdir(tmp_path / "work")
    assert read(tmp_path, '#include: "d.lte"\na: line=(d)').length == 2
