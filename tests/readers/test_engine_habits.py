"""Files as people write them for MAD-X and pyAT, against what those engines make of them."""

import at
import pytest
from pytest import approx

from mathieu_bridge import FormatError, ReadWarning, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.validation import convert
from support import fodo

ELEMENTS = """beam, particle=electron, energy=3; x: marker; d: drift, l=0.5;
qf: quadrupole, l=0.3, k1=1.9; qd: quadrupole, l=0.3, k1=-1.7; b: sbend, l=1.5, angle=twopi/24;
"""
LINES = "ring: line=(12*cell); cell: line=(qf, d, x, b, d, qd, d, b, d);"
USED = ELEMENTS + LINES + "use, sequence=ring;"

HARMLESS = {
    "outermost line first": ELEMENTS + LINES,
    "rbend": USED.replace("sbend", "rbend"),
    "k1s that TWISS ignores": USED.replace("sbend,", "sbend, k1s=0.01,"),
    "rounded k0": USED.replace("sbend,", "sbend, k0=0.174533,"),
    "vertical bend": USED.replace("x: marker", "x: sbend, l=0.1, angle=0.002, tilt=pi/2"),
    "cavity off harmonic": USED.replace("x: marker", "x: rfcavity, volt=0.1, freq=500"),
    "cavity with no frequency": USED.replace("x: marker", "x: rfcavity, l=0.1, volt=0.1"),
    "edited after use": USED
    + "y: marker; seqedit, sequence=ring; flatten; install, element=y, at=0; endedit;",
    "leftover selection": USED + "select, flag=interpolate, step=0.1;",
    "lines in a called file, and output": ELEMENTS + 'call, file="lines.seq"; assign, echo="mine.txt";',
}


@pytest.mark.parametrize("case", HARMLESS)
@pytest.mark.long
def test_madx_scripts_convert(case, tmp_path):
    for name, text in (("a.madx", HARMLESS[case]), ("lines.seq", LINES), ("mine.txt", "my results")):
        (tmp_path / name).write_text(text)
    report = convert(tmp_path / "a.madx", tmp_path / "a.json").report
    assert (report.name, report.passed) == ("ring", True), report.problems
    assert (tmp_path / "mine.txt").read_text() == "my results"


def test_what_madx_would_act_on_is_not_dropped_silently(tmp_path):
    (tmp_path / "a.madx").write_text(USED + "beam, bv=-1; use, sequence=ring;")
    with pytest.raises(FormatError, match="bv"):
        write_lattice(read_lattice(tmp_path / "a.madx"), tmp_path / "a.opa")


@pytest.mark.parametrize("fringe", [{"gK": 0.036}, {"FullGap": 0.06, "FringeInt1": 0.6, "FringeInt2": 0.6}])
@pytest.mark.long
def test_pyats_exact_bends_have_their_own_fringe(fringe, tmp_path):
    ring = at.load_lattice(write_lattice(fodo(cells=12), tmp_path / "a.json").path)
    for bend in ring.select(at.Dipole):
        bend.update(PassMethod="ExactSectorBendPass", EntranceAngle=0.13, ExitAngle=0.13, **fringe)
    ring.save(tmp_path / "a.mat")
    assert convert(tmp_path / "a.mat", tmp_path / "b.json").report.passed
    assert at.load_lattice(tmp_path / "b.json").get_tune() == approx(ring.get_tune(), abs=1e-5)


def test_curly_quotes_in_a_json_string_stay_text(tmp_path):
    path = write_lattice(fodo(), tmp_path / "a.json").path
    path.write_text(path.read_text().replace('"qf"', '"\u201cqf\u201d"'), encoding="utf-8-sig")
    assert read_lattice(path).line.elements[0].name == "\u201cqf\u201d"


def test_a_forgotten_strength_is_told(tmp_path):
    (tmp_path / "a.madx").write_text("zero = 0;" + USED.replace("k1=1.9", "k1:=kqf + zero"))
    with pytest.warns(ReadWarning, match=r"taken as 0 by MAD-X: kqf\.$"):
        read_lattice(tmp_path / "a.madx")
