"""The commands keep a user's variables, and have each code check them."""

import json
import re

import pytest
from pytest import approx

from mathieu_bridge import load_design, read_lattice
from mathieu_bridge.exporters import madx as madx_writer, write_lattice
from mathieu_bridge.validation import convert, validate
from support import LATTICES, SLS2, call, command, madx

RING = """beam, particle=electron, energy=1.5;
kf = 2.55; base = -2.4; kd := base - 0.1; ks = 11;
qf: quadrupole, l=0.3, k1:=kf; qd: quadrupole, l=0.3, k1:=kd;
sf: sextupole, l=0.1, k2:=ks; sd: multipole, knl={0, 0, -1.8};
b: sbend, l=1, angle=pi/10; d: drift, l=0.15;
cell: line=(qf, d, sf, d, b, d, qd, d, sd, d, b, d); ring: line=(10*cell);
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "ring.madx").write_text(RING)
    return tmp_path / "ring.madx"


def test_a_file_of_strengths_retunes_the_users_own_file_through_its_variables(source):
    strengths = source.with_name("new.str")
    command("retune", source, "--tunes", 2.83, 2.41, "--chromaticity", 1, 2, "-o", strengths)
    with madx(f"{call(source)} {call(strengths)} use, sequence=ring;") as engine:
        summary = engine.twiss().summary
        assert (summary.q1, summary.q2, summary.dq1, summary.dq2) == approx((2.83, 2.41, 1, 2), abs=1e-3)
    statements = [line for line in strengths.read_text().splitlines() if line and line[0] != "!"]
    assert [re.match(r"\w+( :?=|,)", line)[0] for line in statements] == ["kf =", "kd :=", "ks =", "sd,"]


def test_a_retuned_file_keeps_the_variables_unless_numbers_are_asked_for(source):
    words = "retune", source, "--tunes", 2.83, 2.41, "-o"
    command(*words, source.with_name("kept.madx"))
    command(*words, source.with_name("plain.madx"), "--numbers")
    kept, plain = (read_lattice(source.with_name(name)) for name in ("kept.madx", "plain.madx"))
    assert (list(kept.variables), plain.variables) == (["kf", "base", "kd", "ks"], {})
    assert kept.variables["kf"] == kept["qf"].k1 == approx(plain["qf"].k1)
    assert (
        "no MAD-X file"
        in command(
            "retune", LATTICES / "host.opa", "--tunes", 15.2, 6.7, "-o", source.with_name("a.str"), status=2
        ).stderr
    )


def test_convert_changes_variables_in_both_codes(source):
    notes = json.loads(command("convert", source, source.with_name("copy.madx"), "--json").stdout)["notes"]
    assert [note.split(", the tunes")[0] for note in notes if "changed in" in note] == [
        f"With kf, base changed in {name}" for name in ("ring.madx", "copy.madx")
    ]


def test_convert_fails_if_an_expression_is_written_wrongly(source, monkeypatch):
    right = madx_writer.formula_text
    monkeypatch.setattr(
        madx_writer, "formula_text", lambda value: re.sub("^kf$", "2*kf - 2.55", right(value))
    )
    (problem,) = convert(source, source.with_name("copy.madx")).report.problems[-1:]
    assert problem.endswith("So its expressions are not ours.")


def test_validate_finds_a_slice_that_no_longer_follows_the_harmonics(tmp_path):
    design = load_design(SLS2)
    path = write_lattice(design, tmp_path / "cell.madx").path
    assert any("sls2_cell_k0" in note for note in validate(design, path, tracking=False).notes)
    path.write_text(re.sub(r"(sls2_b[34]\d: .*k1):=", r"\1=", path.read_text()))
    assert "expressions are not ours" in validate(design, path, tracking=False).problems[0]
