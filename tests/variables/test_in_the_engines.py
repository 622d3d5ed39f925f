"""A variable that is changed in a written file's own code does there what it does in our lattice."""

import json
import re
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import (
    InputError,
    Target,
    lattice_optics,
    load_design,
    match,
    read_lattice,
    rings,
    solve,
)
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.validation import optics_in_own_code
from support import LATTICES, SLS2, call, madx, needs, pyat_tunes, tuned

LINE = """beam, particle=electron, energy=1.5;
kq = 1.8; ratio = -1.2; kd := kq * ratio - trim; trim = 0; theta := 2 * pi / 20 + extra; extra = 0;
ld = 0.4; skew = 0; sext = 0; steer = 0; spare := sqrt(kq)^3 / (1 + ld); gap = 0.01;
quad: quadrupole, l=0.3;
qf: quad, k1:=kq, k1s:=skew; qd: quad, k1:=kd;
b: sbend, l=1, angle:=theta, e1:=theta / 4, hgap:=gap, fint=0.5; d: drift, l:=ld;
m: multipole, knl:={0, -(trim + 0.001 * qf->k1), sext}; c: hkicker, kick:=steer;
cell: line=(qf, d, b, d, qd, m, c, d, b, d); ring: line=(10*cell);
"""
CHANGES = {"kq": 1.83, "trim": 0.01, "extra": 0.001, "ld": 0.39, "sext": 0.5, "steer": 1e-5}


def figures(ring):
    optics = lattice_optics(ring)
    return optics.tune_x, optics.tune_y, optics.chromaticity_x, optics.largest_orbit[0]


def in_madx(path, sequence, changes):
    settings = "".join(f"{name} = {value};" for name, value in changes.items())
    with madx(f"{call(path)} {settings} use, sequence={sequence};") as engine:
        table = engine.twiss()
        return table.summary.q1, table.summary.q2, table.summary.dq1, np.abs(table.x).max()


def edited(path, changes):
    """The numbers in the file's definitions of these variables are replaced, as in an editor."""
    text = path.read_text()
    for name, value in changes.items():
        pattern = rf"(?<=% )\S+(?= sto {name}\n)|(?:(?<=\n{name} = )|(?<= {name} = ))[-+.\de]+"
        text, count = re.subn(pattern, repr(value), text)
        assert count == 1, name
    path.write_text(text)
    return path


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source.madx").write_text(LINE)
    return tmp_path / "source.madx"


def test_a_madx_files_variables_act_as_in_madx(source):
    ring = read_lattice(source)
    assert (ring.variables["kd"], ring.variables["spare"]) == approx((-2.16, 1.8**1.5 / 1.4))
    assert figures(ring.with_values(CHANGES)) == approx(in_madx(source, "ring", CHANGES), rel=1e-4)
    assert ring.with_values(CHANGES).variables["kd"] == approx(-1.2 * 1.83 - 0.01)
    assert ring.with_values({"KD": -2.0, "kq": 1.9})["qd"].k1 == -2.0


def test_they_all_survive_from_madx_to_madx(source, tmp_path):
    written = write_lattice(read_lattice(source), tmp_path / "copy.madx")
    changes = CHANGES | {"gap": 0.03, "skew": 0.002}
    assert in_madx(written.path, "ring", changes) == approx(in_madx(source, "ring", changes), rel=1e-9)
    assert (written.losses, "qf: quad," in written.data.decode()) == ((), True)


def test_what_we_cannot_follow_is_refused_and_listed(source, tmp_path):
    ring = read_lattice(source)
    with pytest.raises(InputError, match="gap cannot be changed so: the hgap of 'b' follows it"):
        ring.with_values({"gap": 0.02})
    listed = [
        loss.text for loss in write_lattice(ring, tmp_path / "copy.opa").losses if "numbers" in loss.text
    ]
    assert {text.rpartition(": ")[2] for text in listed} == {"spare", "b", "qf"}


def test_a_length_in_a_sequence_is_refused(tmp_path):
    text = "beam, energy=1; lq = 0.3; q: quadrupole, l:=lq; s: sequence, l=2; q, at=1; endsequence;"
    (tmp_path / "s.madx").write_text(text)
    with pytest.raises(InputError, match="lq cannot be changed"):
        read_lattice(tmp_path / "s.madx").with_values({"lq": 0.4})


@pytest.mark.parametrize(("suffix", "engine"), [(".lte", "elegant"), (".bmad", "bmad")])
def test_towards_elegant_and_bmad(source, tmp_path, suffix, engine):
    needs(engine)
    ring = read_lattice(source)
    changes = {name: value for name, value in CHANGES.items() if name != "steer"}
    written = write_lattice(ring, tmp_path / f"copy{suffix}")
    names = dict(written.renamed)
    path = edited(written.path, {names.get(name, name): value for name, value in changes.items()})
    theirs = optics_in_own_code(path, energy=1.5e9)
    assert (theirs["tune_x"], theirs["tune_y"]) == approx(figures(ring.with_values(changes))[:2], abs=2e-5)


def test_through_opa_and_back_into_madx(source, tmp_path):
    there = write_lattice(read_lattice(source), tmp_path / "there.opa")
    assert "\nkd = kq*ratio-trim;" in there.data.decode()
    back = write_lattice(read_lattice(there.path), tmp_path / "back.madx")
    assert in_madx(back.path, "ring", CHANGES) == approx(in_madx(source, "ring", CHANGES), rel=1e-4)


def test_through_xsuite_and_back_into_madx(source, tmp_path):
    xt = pytest.importorskip("xtrack")
    there = write_lattice(read_lattice(source), tmp_path / "there.xsuite.json")
    line = xt.Line.from_dict(json.loads(there.data))
    line.vars.update(CHANGES)
    theirs, wanted = line.twiss4d(), in_madx(source, "ring", CHANGES)
    assert (theirs.qx, theirs.qy, theirs.dqx, np.abs(theirs.x).max()) == approx(wanted, rel=1e-3)
    assert read_lattice(line).variables["kq"] == 1.83
    back = write_lattice(read_lattice(there.path), tmp_path / "back.madx")
    assert in_madx(back.path, back.name, CHANGES) == approx(wanted, rel=1e-4)


def test_madx_matches_a_cell_by_its_harmonics_and_finds_the_analytic_ones(tmp_path):
    design = load_design(SLS2)
    path = write_lattice(design, tmp_path / "cell.madx").path
    script = f"""{call(path)} use, sequence=sls2; match, sequence=sls2;
    vary, name=sls2_cell_k0, step=1e-6; vary, name=sls2_cell_k1, step=1e-6;
    global, q1=0.43, q2=0.31; lmdif, calls=200, tolerance=1e-20; endmatch;"""
    with madx(script) as engine:
        found = engine.globals.sls2_cell_k0, engine.globals.sls2_cell_k1
    assert found == approx(
        tuned((0.43, 0.31), length=design.cell.length, angle=design.cell.angle).k, abs=1e-6
    )


@pytest.mark.parametrize("method", ["compensated", "midpoint"])
def test_each_harmonic_gives_the_slices_of_the_cell_that_has_it(tmp_path, method):
    design = replace(load_design(LATTICES / "second_harmonic.toml", 16), name="c", method=method)
    cell = replace(
        design.cell, **{key: tuple(1.01 * x + 1e-3 for x in getattr(design.cell, key)) for key in "bkm"}
    )
    changes = {f"c_cell_{key}{p}": x for key in "bkm" for p, x in enumerate(getattr(cell, key), key == "b")}
    path = write_lattice(design, tmp_path / "c.madx").path
    assert in_madx(path, "c", changes)[:3] == approx(
        figures(replace(design, cell=cell).lattice)[:3], rel=1e-6
    )
    assert solve(cell).tune_x != approx(design.optics.tune_x, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "variables"), [("achromat-288m", "q1_k1 cell_k0 cell_m1"), ("machine-288m", "q2_k1 m2_k1 m3_k2")]
)
def test_a_rings_families_follow_their_variables_and_its_monitors_have_their_own_names(
    tmp_path, name, variables
):
    design = load_design(LATTICES / f"{name}.toml")
    ring = design.lattice
    changes = {
        f"{design.name}_{each}": 1.0001 * ring.variables[f"{design.name}_{each}"]
        for each in variables.split()
    }
    written = write_lattice(design, tmp_path / "ring.madx")
    assert [loss.text for loss in written.losses if "numbers" in loss.text] == []
    theirs = in_madx(written.path, design.name, changes)
    assert theirs[:3] == approx(figures(ring.with_values(changes))[:3], abs=1e-5)
    assert theirs[0] != approx(figures(ring)[0], abs=1e-4)
    copy = read_lattice(written.path)
    devices = [e.name for e in copy if e.kind in ("monitor", "corrector")]
    assert len(set(devices)) == len(devices) == sum(e.kind in ("monitor", "corrector") for e in ring) > 200
    assert all(key.startswith(design.name) for key in copy.variables)


def test_the_madx_readers_of_pyat_and_xsuite_take_the_file(tmp_path):
    design = load_design(SLS2, 16)
    path = write_lattice(design, tmp_path / "cell.madx").path
    assert pyat_tunes(at.load_madx(path, use="sls2")) == approx(figures(design)[:2], abs=1e-6)
    line = pytest.importorskip("xtrack").load(path).lines["sls2"]
    line.vars["sls2_cell_k0"] = 0.05
    assert line["sls2_b3"].k1 == approx(design.lattice.with_values({"sls2_cell_k0": 0.05})["sls2_b3"].k1)


def test_a_family_changes_through_its_own_variable_and_else_keeps_it_with_a_step(source, tmp_path):
    ring = read_lattice(source)
    assert ring.with_values({"qd.k1": -2.1}).with_values({"kq": 1.9})["qd"].k1 == approx(-2.1 - 0.12)
    assert ring.with_values({"m.k2": 3.0}).variables["sext"] == 3
    shared = ring.with_values({"qf.k1": 1.85})
    assert (shared.variables["kq"], shared["qd"].k1) == (1.8, -2.16)
    path = write_lattice(shared, tmp_path / "shared.madx").path
    assert in_madx(path, "ring", {"kq": 1.7})[:2] == approx(figures(shared.with_values({"kq": 1.7}))[:2])


def test_match_varies_variables(source):
    found = match(
        read_lattice(source), ["kq", "trim"], [Target("tune_x", 2.3), Target("tune_y", 2.4)], check=True
    )
    assert in_madx(source, "ring", found.values)[:2] == approx((2.3, 2.4))


def test_a_splice_keeps_the_hosts_variables_beside_the_cells(tmp_path):
    host = write_lattice(read_lattice(LATTICES / "host.opa").as_numbers(), tmp_path / "host.opa").path
    text = re.sub(r"(?i)(q1 : quadrupole.*k = )([-.\d]+)", r"kq1 = \2;\n\1kq1", host.read_text())
    host.write_text(text)
    done = rings.splice(read_lattice(host), load_design(LATTICES / "insert.toml"), segment="unit", fit=True)
    written = write_lattice(done.lattice, tmp_path / "spliced.madx")
    changes = {key: 1.001 * done.lattice.variables[key] for key in ("kq1", "insert_cell_k1")}
    assert in_madx(written.path, written.name, changes)[:2] == approx(
        figures(done.lattice.with_values(changes))[:2]
    )


@pytest.mark.parametrize(
    "text", ["__import__('os').getcwd()", "(" * 500 + "1" + ")" * 500, "vars['k'] * " * 20000 + "1"]
)
def test_an_xsuite_expression_is_never_run_and_has_limits(source, tmp_path, text):
    pytest.importorskip("xtrack")
    path = write_lattice(read_lattice(source), tmp_path / "ring.xsuite.json").path
    content = json.loads(path.read_text())
    content["_var_manager"] = [["element_refs['qf'].k1", text]]
    path.write_text(json.dumps(content))
    assert read_lattice(path)["qf"].k1 == 1.8


def test_a_cell_of_many_harmonics_keeps_its_variables_within_opas_limits(tmp_path):
    design = load_design(LATTICES / "low_emittance.toml")
    written = write_lattice(design, tmp_path / "cell.opa")
    statements = re.split("[,;]", re.sub(r"{.*}", "", written.data.decode()))
    assert (written.losses, max(map(len, statements)) < 255) == ((), True)
    name = dict(written.renamed)[f"{design.name}_cell_k3"]
    changed = design.lattice.with_values({f"{design.name}_cell_k3": 0.01 + design.cell.k[3]})
    theirs = read_lattice(edited(written.path, {name: 0.01 + design.cell.k[3]}))
    assert (len(name), figures(theirs)[:2]) == (12, approx(figures(changed)[:2], abs=1e-10))


def test_they_survive_from_elegant_to_elegant_and_into_madx(tmp_path):
    needs("elegant")
    (tmp_path / "ring.lte").write_text(
        """% 1.8 sto kq
% kq -1.2 * sto kd
% 0.02 sto gap
qf: kquad, l=0.3, k1="kq"
qd: kquad, l=0.3, k1="kd 0.1 sqr -"
b: csbend, l=1, angle="pi 10 /", hgap="gap"
d: drif, l=0.4
cell: line=(qf, d, b, d, qd, d, b, d)
ring: line=(10*cell)
"""
    )
    ring = read_lattice(tmp_path / "ring.lte", energy=1.5e9)
    copy, other = (write_lattice(ring, tmp_path / name) for name in ("copy.lte", "copy.madx"))

    def tunes(path, changes):
        found = optics_in_own_code(edited(path, changes), energy=1.5e9)
        return found["tune_x"], found["tune_y"]

    assert in_madx(other.path, "ring", {"kq": 1.85})[:2] == approx(
        tunes(tmp_path / "ring.lte", {"kq": 1.85}), abs=1e-3
    )
    assert tunes(copy.path, {"kq": 1.85, "gap": 0.03}) == tunes(tmp_path / "ring.lte", {"gap": 0.03})
