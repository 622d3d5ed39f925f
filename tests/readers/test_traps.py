"""What other converters get wrong, each with its right value from the target's own engine."""

import math

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, EngineError, FormatError, InputError, lattice_optics, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.validation import convert
from support import call, fodo, madx, madx_summary, pyat_tunes

BEAM = "beam, particle=electron, energy=2;"


def written(path, text):
    path.write_text(text)
    return path


def through(source, *suffixes):
    """Pass a file through each format in turn, and return the last file."""
    for step, suffix in enumerate(suffixes):
        source = write_lattice(read_lattice(source), source.with_name(f"step{step}{suffix}")).path
    return source


def madx_matrix(path, sequence):
    with madx(f"{call(path)} use, sequence={sequence}; twiss, betx=1, bety=1, rmatrix;") as engine:
        return np.array([[engine.table.twiss[f"re{i}{j}"][-1] for j in "1234"] for i in "1234"])


def pyat_matrix(path):
    return at.find_m44(at.load_lattice(path), orbit=np.zeros(6))[0]


def test_a_reverse_rectangular_bend(tmp_path):
    source = written(tmp_path / "a.madx", f"{BEAM} b: rbend, l=1, angle=-0.1; s: line=(b);")
    (bend,) = at.load_lattice(through(source, ".opa", ".json"))
    assert (bend.Length, bend.EntranceAngle, bend.ExitAngle) == approx(
        (0.05 / math.sin(0.05), -0.05, -0.05), rel=1e-12
    )
    assert pyat_matrix(through(source, ".json")) == approx(madx_matrix(source, "s"), abs=1e-9)


def face(h, edge, gap, fint):
    return np.array(
        [[1, 0], [-h * math.tan(edge - h * gap * fint * (1 + math.sin(edge) ** 2) / math.cos(edge)), 1]]
    )


@pytest.mark.parametrize(
    ("fringe", "first", "second"),
    [("", 0, 0), (", k1in = 0.7, k1ex = 0.2", 0.2, 0.7), (", k1ex = 0.6", 0.6, 0)],
)
def test_fringes_of_a_reversed_bend(tmp_path, fringe, first, second):
    source = written(
        tmp_path / "a.opa", f"energy = 2; b : bending, l = 1, t = 20, t1 = 12, gap = 40{fringe}; s : -b;"
    )
    h = math.radians(20)
    r43 = (face(h, math.radians(12), 0.04, second) @ [[1, 1], [0, 1]] @ face(h, 0, 0.04, first))[1, 0]
    assert madx_matrix(through(source, ".madx"), "s")[3, 2] == approx(r43, abs=1e-12)
    assert pyat_matrix(through(source, ".madx", ".json"))[3, 2] == approx(r43, abs=1e-9)
    assert madx_matrix(through(source, ".m", ".opa", ".madx"), "s")[3, 2] == approx(r43, abs=1e-12)


def test_periodicity_against_copies(tmp_path):
    period = write_lattice(fodo(periods=4, cells=2), tmp_path / "period.json").path
    copies = at.load_lattice(period).repeat(4)
    for path in (through(period, ".opa", ".json"), period, through(period, ".madx", ".mat")):
        ring = at.load_lattice(path)
        assert pyat_tunes(ring) == approx(pyat_tunes(copies), abs=1e-8)
        assert ring.energy_loss == approx(copies.energy_loss)
        assert lattice_optics(read_lattice(path)).natural["expanded"] == approx(copies.get_chrom(), abs=1e-5)
    assert madx_summary(through(period, ".madx"), "ring")["q1"] == approx(pyat_tunes(copies)[0], abs=1e-6)


def test_rf_and_energy_in_each_direction(tmp_path):
    cavity = Element("rf", "cavity", 0.5, voltage=1.3e6, harmonic=28, phase=0.45 * math.tau)
    start = write_lattice(fodo(cavity), tmp_path / "a.madx").path
    ring = at.load_lattice(through(start, ".json")).enable_6d(at.RFCavity, copy=True)
    assert (ring.energy, ring.harmonic_number, ring.rf_voltage) == (1.5e9, 28, approx(1.3e6))
    gain = ring[:1].track(np.zeros(6))[0][4, 0, 0, 0] * ring.energy
    assert gain == approx(1.3e6 * math.sin(0.45 * math.tau))
    assert (
        ring[:1].track(np.array([0, 0, 0, 0, 0, 1e-3]))[0][4, 0, 0, 0] * ring.energy < gain
    )  # late gets less
    with madx(call(through(start, ".m", ".mat", ".madx"))) as engine:
        back = engine.elements.rf
        assert (back.volt, back.harmon, back.lag, engine.beams["ring"].energy) == approx((1.3, 28, 0.45, 1.5))
    assert "no RF cavity" in write_lattice(read_lattice(start), tmp_path / "a.opa").losses[0].text


@pytest.mark.parametrize("definition", ["sextupole, l=0.2", "multipole, knl={0, 0, 0}"])
@pytest.mark.parametrize("suffix", [".json", ".mat", ".m"])
def test_a_sextupole_at_zero_can_be_switched_on(tmp_path, definition, suffix):
    source = written(tmp_path / "a.madx", f"{BEAM} x: {definition}; d: drift, l=1; s: line=(x, d);")
    ring = at.load_lattice(through(source, suffix))
    ring[0].PolynomB[2] = 10
    assert ring.track(np.array([1e-3, 0, 0, 0, 0, 0]))[0][1, 0, 0, 0] == approx(
        -1e-5 * (ring[0].Length or 1), rel=1e-3
    )


def test_touching_thirds_far_along_survive_a_save(tmp_path):
    source = written(
        tmp_path / "a.opa", "energy=2; d: drift, l=1000; q: quadrupole, l=1/3, k=1e-3; s: d, 30*q;"
    )
    saved = tmp_path / "saved.madx"
    with madx(f'{call(through(source, ".madx"))} save, sequence=s, file="{saved.as_posix()}";'):
        pass
    with madx(f"{call(saved)} beam; use, sequence=s; twiss, betx=1, bety=1;") as engine:
        assert engine.table.twiss.l.min() >= 0
        assert engine.table.twiss.s[-1] == approx(1010, abs=1e-7)
        assert list(engine.table.twiss.keyword).count("drift") == 1


def test_nested_sequences_and_one_element_used_many_times(tmp_path):
    inner = "cell: sequence, l=2; q, at=0.5; q, at=1.5; endsequence;"
    source = written(
        tmp_path / "a.madx",
        f"{BEAM} q: quadrupole, l=0.2, k1:=g; g=0.3; {inner} s: sequence, l=7; cell, at=1; "
        "q, at=3; cell, at=6; endsequence;",
    )
    lattice = read_lattice(source)
    assert lattice.line.items[0] is lattice.line.items[-1]
    assert through(source, ".opa").read_text().count("quadrupole") == 1
    assert madx_matrix(through(source, ".opa", ".madx"), "s") == approx(madx_matrix(source, "s"), abs=1e-12)


def test_awkward_names_become_legal_and_stay_apart(tmp_path):
    labels = ["SR:Q1", "sr:q1", "SR_Q1", "twiss", "1st", "x" * 60 + "a", "x" * 60 + "b", "drift_0", "a;stop;"]
    at.Lattice(
        [at.Quadrupole(name, 0.1, i + 1) for i, name in enumerate(labels)],
        energy=2e9,
        periodicity=1,
        name="s",
    ).save(tmp_path / "a.json")
    result = write_lattice(read_lattice(tmp_path / "a.json"), tmp_path / "a.madx")
    assert {old for old, _ in result.renamed} == set(labels) - {"SR_Q1"}
    for path in (result.path, through(tmp_path / "a.json", ".opa")):
        assert [e.normal(1) for e in read_lattice(path).line.elements] == list(range(1, 10))


@pytest.mark.parametrize(
    "definition",
    [
        "quadrupole, l=0.5, k1=1.2, tilt=0.3",
        "quadrupole, l=0.5, k1=1.2, k1s=-0.4",
        "multipole, knl={0, 0.2}, ksl={0, 0.1}",
        "sbend, l=0.5, angle=0, k1=1.2",
        "sbend, l=0.5, angle=0.1, k1=0.4, tilt=0.2, e1=0.05",
        "solenoid, l=0.5, ks=0.7",
        "srotation, angle=0.2",
    ],
)
@pytest.mark.long
def test_a_matrix_is_the_same_in_every_code(tmp_path, definition):
    source = written(tmp_path / "a.madx", f"{BEAM} x: {definition}; d: drift, l=1; s: line=(x, d);")
    expected = madx_matrix(source, "s")
    assert abs(expected - np.eye(4) - np.diag([1, 0, 1], 1)).max() > 0.05
    assert pyat_matrix(through(source, ".opa", ".json")) == approx(expected, abs=1e-8)
    assert madx_matrix(through(source, ".mat", ".madx"), "s") == approx(expected, abs=1e-12)


def test_what_changes_the_optics_is_refused_unless_forced(tmp_path):
    source = write_lattice(fodo(Element("x", "marker")), tmp_path / "a.madx").path
    source.write_text(source.read_text().replace("x: marker", "x: nllens, knll=0.025, cnll=1"))
    with pytest.raises(FormatError, match=r"nllens becomes a drift: x.*force=True"):
        convert(source, tmp_path / "b.json")
    assert not (tmp_path / "b.json").exists()
    report = convert(source, tmp_path / "b.json", force=True).report
    assert report.summary.startswith("CHANGED")
    assert "tune x goes from" in report.changes[0]


def test_a_script_with_calls_and_an_exit(tmp_path):
    folder = tmp_path / "it's \u00e9"
    folder.mkdir()
    written(folder / "parts.seq", "d: drift, l=1; a: line=(d); b: line=(2*d);")
    source = folder / "main.madx"
    source.write_text(f'call, file="parts.seq"; ! größe\n{BEAM} use, sequence=b;\nstop;', encoding="utf-16")
    assert (read_lattice(source).length, read_lattice(source).energy) == (2, 2e9)


def test_several_sequences_need_a_choice(tmp_path):
    source = written(
        tmp_path / "a.madx", f"{BEAM} a: sequence, l=1; endsequence; b: sequence, l=2; endsequence;"
    )
    with pytest.raises(InputError, match="`segment=` among: a, b"):
        read_lattice(source)
    assert read_lattice(source, "B").length == 2


def test_madx_dying_gives_its_last_words_and_leaves_nothing(tmp_path, monkeypatch):
    import subprocess
    import tempfile

    children, popen, scratch = [], subprocess.Popen, tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: children.append(popen(*a, **k)) or children[-1])
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(scratch)
    with pytest.raises(EngineError, match=r"last words.*unknown class type: nonsense"):
        read_lattice(written(tmp_path / "a.madx", "x: nonsense, l=1;"))
    assert [child.poll() is None for child in children] == [False]
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", "{"),
        ("a.json", "[]"),
        ("a.mat", "x"),
        ("a.m", "f\nr = {...\natnothing('a');...\n};"),
        ("a.madx", ""),
        ("a.txt", ""),
    ],
)
def test_broken_files_get_a_message(tmp_path, name, text):
    with pytest.raises(InputError, match=name):
        read_lattice(written(tmp_path / name, text))
