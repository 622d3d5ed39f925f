"""elegant as an engine, and its elements on their way in and out. elegant judges, driven directly."""

import json
import math
import re
from dataclasses import replace

import pysdds
import pytest
from in_elegant import read_twiss, run, setup, twiss
from pytest import approx

from mathieu_bridge import Element, EngineError, InputError, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.support import bounds
from mathieu_bridge.validation import check_lattice, convert, optics_in_own_code, validate
from support import LATTICES, SLS2, command, fodo, needs, steerable

ENERGY = 2e9
RING = """d: drif, l=0.3
qf: kquad, l=0.3, k1=2.5, n_slices=20
qd: kquad, l=0.3, k1=-2.0, n_slices=20
sf: ksext, l=0.1, k2=6
sd: ksext, l=0.1, k2=-9
b: {bend}, l=1.1, angle=0.3141592653589793
x: {extra}
cell: line=(qf, sf, d, b, d, qd, sd, x, d, -b, d)
ring: line=(10*cell)
"""
BENDS = [
    "csbend, e1=0.15, e2=0.05, k1=-0.1",
    "csbend, e1=0.15, hgap=0.03, fint1=0.2, edge_order=2, k2=1",
    "sben, e2=0.2, k1=-0.1, hgap=0.02",
    "rben, edge_order=1",
    "csbend, use_bn=1, b1=-0.3, b2=2, k1=5",
    "csbend, xreference=0.01, f1=-0.003, f2=1e-4",
    "csbend, k1=-0.1, fse_quadrupole=0.1",
]
EXTRAS = [
    "kquad, l=0.1, bore=0.03, b=0.02, k1=7, fse=0.1",
    "ksext, l=0.1, bore=0.03, b=0.02",
    "kquse, l=0.1, k1=0.1, k2=3, fse1=0.2, fse2=-0.3",
    "mult, order=2, bore=0.02, btipl=1e-3, factor=2",
    "modrf, l=0.2, volt=1e5, phase=180, pmmag=1, pmfreq=1e3",
]
SAME_TUNES = [
    ("sben, order=1", "drif"),
    ("sben, e1=0.1, h1=0.5", "quad, l=0.1, k1=0.1, order=1"),
    ("ccbend, n_slices=40", "drif"),
    ("sben", "wiggler, l=0.4, b=1.8, poles=8"),
    ("sben", "wiggler, l=0.4, k=12, b=9, poles=8"),
    ("sben", "wiggler, l=0.4, radius=4, poles=9"),
    ("sben", "rfdf, l=0.1, frequency=1e9"),
]
NEAR_TUNES = [
    ("ccbend, k1=-0.05, n_slices=40, hgap=0.02, fint1=0.5", "drif"),
    ("ccbend, k1=-0.1, k2=0.5, n_slices=40, compensate_kn=1", "drif"),
]
PLAIN = [*((bend, "drif") for bend in BENDS), *(("sben", extra) for extra in EXTRAS)]


def ring(folder, bend="sben", extra="drif", name="a.lte"):
    (folder / name).write_text(RING.format(bend=bend, extra=extra))
    return folder / name


def figures(found):
    return [found[key] for key in ("tune_x", "tune_y", "chromaticity_x", "chromaticity_y")]


@pytest.mark.parametrize(("bend", "extra"), PLAIN)
def test_without_elegant_our_formula_gives_its_figures_and_says_so(bend, extra, tmp_path, request):
    path = ring(tmp_path, bend, extra)
    real = twiss(path)
    request.getfixturevalue("without_programs")
    found = optics_in_own_code(path, energy=ENERGY)
    assert "our formula" in found["code"]
    assert figures(found) == approx(real.tunes + real.chromaticity, abs=1e-6)


@pytest.mark.parametrize(("bend", "extra"), [*SAME_TUNES, *NEAR_TUNES])
def test_our_model_has_elegants_tunes(bend, extra, tmp_path):
    path = ring(tmp_path, bend, extra)
    optics = lattice_optics(read_lattice(path, energy=ENERGY))
    allowed = 1e-6 if (bend, extra) in SAME_TUNES else 1e-4
    assert [optics.tune_x, optics.tune_y] == approx(twiss(path).tunes, abs=allowed)


@pytest.mark.parametrize(
    ("bend", "extra"),
    [*PLAIN[:5], *SAME_TUNES[1:4], NEAR_TUNES[0], ("sben, fse=0.002", "drif")],
)
def test_a_copy_is_the_same_ring_and_passes(bend, extra, tmp_path):
    path = ring(tmp_path, bend, extra)
    before = twiss(path)
    report = convert(path, tmp_path / "b.lte", energy=ENERGY).report
    assert (report.passed, report.changes) == (True, ())
    after = twiss(tmp_path / "b.lte")
    assert after.tunes + after.chromaticity == approx(before.tunes + before.chromaticity, abs=1e-9)
    text = (tmp_path / "b.lte").read_text().lower()
    assert all(word in text for word in f"{bend}, {extra}".split(", ")[1:] if not re.search(r"\de", word))
    assert len(re.findall(r"^b\w*:", text, re.MULTILINE)) == 1


def test_a_bend_that_loses_its_twin_keeps_its_square_face(tmp_path):
    path = ring(tmp_path, "csbend, e1=0.2, e2=0.1, hgap=0.02, edge_order=2")
    path.write_text(
        path.read_text()
        .replace("d, b, d, qd, sd, x, d, -b", "d, b, x, -b, d, qd, sd")
        .replace("x: drif", "x: mark")
    )
    lattice = read_lattice(path, energy=ENERGY)
    line = lattice.line.rebuilt(lambda e: [Element("x", "monitor") if e.name == "x" else e])
    after = twiss(write_lattice(replace(lattice, line=line), tmp_path / "b.lte").path)
    before = twiss(path)
    assert after.tunes + after.chromaticity == approx(before.tunes + before.chromaticity, abs=1e-9)


def test_changed_strengths_and_a_new_energy_reach_the_parameters_that_set_them(tmp_path):
    lattice = read_lattice(ring(tmp_path, BENDS[4], EXTRAS[0]), energy=ENERGY)
    changes = {"x": (0, 0.2), "b": (0, -0.05, 1), "qf": (0, 2.5, 3)}
    line = lattice.line.rebuilt(lambda e: [replace(e, kn=changes.get(e.name, e.kn))])
    new = replace(lattice, line=line, energy=3e9)
    found = twiss(write_lattice(new, tmp_path / "b.lte").path, 3e9)
    optics = lattice_optics(new)
    assert found.tunes == approx([optics.tune_x, optics.tune_y], abs=1e-6)
    assert found.chromaticity[1] != approx(twiss(tmp_path / "a.lte").chromaticity[1], abs=0.1)


def test_the_cell_passes_in_elegant():
    needs("elegant")
    report = validate(load_design(SLS2), LATTICES / "exported/sls2.madx", tracking=False)
    assert "elegant" not in report.columns
    report = validate(load_design(SLS2, 32), engines=["elegant"], tracking=False)
    checked = {row.key for row in report.rows if row.engines.get("elegant") is not None}
    assert report.passed
    assert checked >= {
        "tune_x",
        "natural_exact_y",
        "momentum_compaction",
        "i5",
        "emittance",
        "damping_time_s",
    }


@pytest.mark.parametrize(("tilt", "phase"), [(0, 0), (0, 3), (math.pi / 2, 0)])
def test_a_wiggler_is_written_as_one(tilt, phase, tmp_path):
    wiggler = Element("w", "wiggler", 0.4, period=0.2, curvature=-0.2, tilt=tilt)
    lattice = fodo(wiggler, Element("rf", "cavity", voltage=1e6, harmonic=30, phase=phase))
    written = write_lattice(lattice, tmp_path / "a.lte")
    assert (b"CWIGGLER" in written.data) == bool(phase)
    found = twiss(written.path, lattice.energy)
    optics = lattice_optics(lattice)
    without = lattice_optics(fodo(Element("w", "drift", 0.4)))
    assert math.dist(found.tunes, (without.tune_x, without.tune_y)) > 5e-4
    assert (found["U0"] * 1e6, found["I3"]) == approx((optics.energy_loss, optics.i3), rel=1e-6)
    assert found.tunes == approx([optics.tune_x, optics.tune_y], abs=1e-5)
    assert check_lattice(lattice, ["elegant"]).passed


def test_a_vertical_cwiggler(tmp_path):
    path = ring(tmp_path, extra="drif, l=0.1")
    wiggler = "w: cwiggler, l=0.2, b_max=1.8, periods=1, sinusoidal=1, vertical=1"
    path.write_text(path.read_text().replace("ring: line=(", f"{wiggler}\nring: line=(w, "))
    optics = lattice_optics(read_lattice(path, energy=ENERGY))
    assert [optics.tune_x, optics.tune_y] == approx(twiss(path).tunes, abs=1e-4)


def test_from_pyat_the_nearer_faces_are_chosen_and_the_rest_is_said(tmp_path):
    source = to_pyat(read_lattice(ring(tmp_path, BENDS[0]), energy=ENERGY))
    source.save(tmp_path / "a.json")
    needs("elegant")
    done = convert(tmp_path / "a.json", tmp_path / "b.lte")
    assert "EDGE_ORDER=1" in done.report.changes[0]
    (tmp_path / "c.lte").write_bytes(done.written.data.replace(b"EDGE_ORDER=1", b"EDGE_ORDER=2"))
    misses = [
        sum((twiss(tmp_path / name).chromaticity - source.get_chrom()) ** 2) for name in ("b.lte", "c.lte")
    ]
    assert misses[0] < misses[1]
    convert(tmp_path / "a.json", tmp_path / "b.lte", retune_chromaticity=["sf", "sd"])
    assert twiss(tmp_path / "b.lte").chromaticity == approx(source.get_chrom(), abs=1e-3)


def test_an_export_runs_as_it_is_and_holds_its_energy(tmp_path):
    lattice = steerable()
    write_lattice(lattice, tmp_path / "my ring.lte")
    run("my ring.ele", tmp_path)
    assert read_twiss(tmp_path / "my ring.twi")["ex0"] == approx(lattice_optics(lattice).emittance, rel=1e-5)
    commands = ', final="end.fin" &end\n&run_control &end\n&bunched_beam &end\n&track &end\n'
    (tmp_path / "one.ele").write_text(setup(tmp_path / "my ring.lte", lattice.energy) + commands)
    run("one.ele", tmp_path)
    gain = pysdds.read(str(tmp_path / "end.fin")).par("Cdelta").data[0]
    assert abs(gain) < 0.01 * lattice_optics(lattice).energy_loss / lattice.energy


def test_a_run_file_neither_replaces_the_users_nor_takes_a_name_for_a_command(tmp_path):
    (tmp_path / "a.ele").write_text("mine")
    with pytest.raises(InputError, match=r"a\.ele exists"):
        write_lattice(fodo(), tmp_path / "a.lte")
    write_lattice(fodo(), tmp_path / "{date}.lte")
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["a.ele", "{date}.lte"]


def test_elegant_judges_unasked_on_the_closed_orbit_and_leaves_nothing(tmp_path, monkeypatch):
    needs("elegant")
    monkeypatch.chdir(tmp_path)
    path = ring(tmp_path, "csbend, n_slices=20, edge_order=2", 'watch, filename="seen"', "{date} 'a'.lte")
    path.write_text(
        path.read_text().replace("(10*cell)", "(k, 10*cell)").replace("cell:", "k: hkick, kick=2e-4\ncell:")
    )
    found = json.loads(command("optics", path, "--energy-gev", 2, "--json").stdout)
    assert (found["own_code"]["code"], list(tmp_path.iterdir())) == ("elegant", [path])
    rows = {row.key: row for row in convert(path, "b.madx", energy=ENERGY).report.against_source}
    assert rows["orbit_x"].source == approx(rows["orbit_x"].result, rel=1e-3)
    assert abs(rows["orbit_x"].source) > 1e-4
    assert rows["tune_x"].source == approx(rows["tune_x"].result, abs=2e-6)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("quad, l=1, k1=9", "no periodic solution"),
        ("quad, l=0.1, colour=1", "unknown parameter COLOUR"),
        ('script, command="touch made"', "would run a command"),
        ('drif\ny: drif, l="\\"touch made\\" cshs 1"', "acts outside elegant"),
    ],
)
def test_failures_are_named(extra, message, tmp_path):
    needs("elegant")
    with pytest.raises(EngineError, match=message):
        optics_in_own_code(ring(tmp_path, extra=extra), energy=ENERGY)


def test_a_run_that_takes_too_long_is_stopped(tmp_path, monkeypatch):
    needs("elegant")
    monkeypatch.setattr(bounds, "PROGRAM_SECONDS", 0.3)
    with pytest.raises(EngineError, match="stopped after"):
        optics_in_own_code(ring(tmp_path, "ccbend, n_slices=30000000"), energy=ENERGY)


def test_the_users_rpn_definitions_are_used(tmp_path, monkeypatch):
    path = ring(tmp_path, extra='drif, l="0.4 third"')
    (tmp_path / "mine.rpn").write_text("udf\nthird\n3 /\n\n")
    monkeypatch.setenv("RPN_DEFNS", str(tmp_path / "mine.rpn"))
    assert figures(optics_in_own_code(path, energy=ENERGY))[:2] == approx(twiss(path).tunes, abs=1e-9)


@pytest.mark.usefixtures("without_programs")
def test_a_missing_elegant_is_named_and_its_files_still_convert(tmp_path):
    result = command("run", SLS2, "-o", tmp_path / "out", "--engine", "elegant", status=2)
    assert "micromamba install -c conda-forge elegant" in result.output
    assert not (tmp_path / "out").exists()
    report = convert(ring(tmp_path, extra=EXTRAS[2]), tmp_path / "b.lte", energy=ENERGY).report
    assert (report.passed, report.changes) == (True, ())
    assert any("elegant itself did not run" in note for note in report.notes)


@pytest.mark.long
def test_an_upgrade_keeps_elegants_tunes_and_chromaticity(tmp_path):
    needs("elegant")
    host = read_lattice(LATTICES / "host.opa")
    text = write_lattice(replace(host, hamiltonian="exact"), tmp_path / "first.lte").data.decode()
    (tmp_path / "a.lte").write_text(text.replace("EDGE_ORDER=2", "E2=0.02"))
    options = "--harmonics", 4, "--slices", 16, "--gaps", 0, "--aperture-share", 0, "--format", "elegant"
    limits = "--dipole-t", 1.5, "--pole-tip-t", 2, "--weighted-pole-tip-t", 2
    command("upgrade", tmp_path / "a.lte", "-o", tmp_path, *options, *limits)
    before, after = (twiss(tmp_path / name, host.energy) for name in ("a.lte", "a_upgraded.lte"))
    assert after.tunes == approx(before.tunes, abs=1e-6)
    assert after.chromaticity == approx(before.chromaticity, abs=1e-2)
    # With first-order faces the new cell keeps pyAT's chromaticity too, which costs most of the gain.
    assert after["ex0"] < 0.98 * before["ex0"]
