"""A lattice file starts no program and writes only in its scratch folder, unless that is allowed."""

import json
from contextlib import suppress

import pytest
from pytest import approx

from mathieu_bridge import BridgeError, EngineError, InputError, ReadWarning, read_lattice
from mathieu_bridge.codes.bmad.process import tao_with
from mathieu_bridge.codes.elegant import process as elegant_process
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.line_size import line_size
from mathieu_bridge.codes.madx import script as madx_script
from mathieu_bridge.codes.program import run_program
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.support.confinement import can_confine
from mathieu_bridge.support.files import read_text
from mathieu_bridge.validation import optics_in_own_code
from support import command, fodo, madx, needs

confined = pytest.mark.skipif(not can_confine(), reason="this kernel has no Landlock")

RING = """beam, particle=electron, energy=1.5;
q: quadrupole, l=0.3, k1:=kq; r: quadrupole, l=0.3, k1:=-kq; d: drift, l=1;
ring: line=(q, d, r, d); use, sequence=ring;
"""
BMAD = """parameter[e_tot] = 2e9
q: quadrupole, l = 0.3, k1 = 1
d: drift, l = 1
ring: line = (q, d)
use, ring
"""


def saved(folder, text, name="ring.madx"):
    (folder / name).write_text(text)
    return folder / name


def gradient(path, **options):
    return next(e for e in read_lattice(path, **options).line.elements if e.name == "q").kn[1]


def test_a_program_that_cannot_change_the_ring_is_left_out(tmp_path):
    path = saved(tmp_path, f'kq = 1; system, "touch {tmp_path}/ran"; {RING}', "ring.txt")
    with pytest.warns(ReadWarning, match="not run.*touch"):
        assert gradient(path) == 1
    assert not (tmp_path / "ran").exists()


def test_a_program_counts_if_a_file_is_read_after_it(tmp_path):
    saved(tmp_path, "kq = 1;", "k.str")
    read, program = '{ call, file="k.str"; }', 'system, "make";'
    assert gradient(saved(tmp_path, f"if (1 > 0) {read} {program} {RING}")) == 1
    with pytest.raises(InputError, match=r"runs `make`, which may change the file k\.str"):
        read_lattice(saved(tmp_path, f"load: macro = {read}; {program} exec, load; {RING}"))


def test_a_program_that_makes_the_strengths_runs_only_if_allowed(tmp_path):
    saved(tmp_path, "kq = 1;", "k.str")
    saved(tmp_path, "kq = 2;", "new.str")
    path = saved(tmp_path, f'system, "cp new.str k.str"; call, file="k.str"; {RING}')
    assert "--run-programs" in command("optics", path, status=2).output
    assert (tmp_path / "k.str").read_text() == "kq = 1;"
    assert gradient(path, run_programs=True) == 2


@pytest.mark.long
@pytest.mark.parametrize(
    "words", ["optics", "convert {0}/a.json", "compare {0}/ring.madx", "survey -o {0}/a.csv"]
)
def test_the_commands_pass_on_the_permission(words, tmp_path):
    write_lattice(fodo(), tmp_path / "base.madx")
    path = saved(tmp_path, 'system, "cp base.madx made.madx"; call, file="made.madx";')
    name, *others = words.format(tmp_path).split()
    command(name, path, *others, "--run-programs")
    assert sorted(file.name for file in tmp_path.glob("*.madx")) == ["base.madx", "made.madx", "ring.madx"]
    assert not list(tmp_path.glob("*.seq")) + list(tmp_path.glob("*.log"))


@confined
def test_the_kernel_stops_a_program_that_a_macro_spells(tmp_path):
    path = saved(
        tmp_path, f'kq = 1; do(verb): macro = {{ verb, "touch {tmp_path}/ran"; }}; exec, do(system); {RING}'
    )
    with pytest.raises(InputError, match=r"start a program.*run_programs=True"):
        read_lattice(path)
    assert not (tmp_path / "ran").exists()
    read_lattice(path, run_programs=True)
    assert (tmp_path / "ran").exists()


@confined
def test_the_kernel_stops_a_write_that_a_macro_spells(tmp_path):
    mine = saved(tmp_path, "my own", "mine")
    macro = f'put(key): macro = {{ save, sequence=ring, key="{mine}"; }}; exec, put(file);'
    path = saved(tmp_path, f"kq = 1; {RING} {macro}")
    assert (gradient(path), mine.read_text()) == (1, "my own")
    read_lattice(path, run_programs=True)
    assert "endsequence" in mine.read_text()


@confined
def test_an_old_file_is_not_read_for_one_that_a_macro_has_written(tmp_path):
    saved(tmp_path, "kq = 1;", "k.str")
    macro = 'put(key): macro = { assign, key="k.str"; print, text="kq = 2;"; assign, echo=terminal; };'
    with pytest.raises(InputError, match=r"writes k\.str"):
        read_lattice(saved(tmp_path, f'{macro} exec, put(echo); call, file="k.str"; {RING}'))


@pytest.mark.filterwarnings("error")
def test_a_script_reads_back_what_it_writes_and_the_users_files_stay(tmp_path):
    old = saved(tmp_path, "kq = 1;", "k.str")
    script = f"""system, "mkdir -p out"; kq = 1.5; {RING}
    twiss, file="out/optics.tfs"; plot, vaxis=betx, haxis=s, file="{tmp_path}/plot";
    save, sequence=ring, file="{tmp_path}/ring.seq";
    assign, echo="{old}"; print, text="kq = 2;"; assign, echo=terminal;
    call, file="k.str";"""
    assert gradient(saved(tmp_path, script)) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["k.str", "ring.madx"]
    assert old.read_text() == "kq = 1;"


@pytest.mark.parametrize(
    "statement",
    ["m: macro = { kq = 2; };", 'chdir, dir="out";', 'copyfile, file="a", to="../b";', 'call, file="made";'],
)
def test_without_landlock_a_script_that_cannot_be_judged_is_refused(statement, tmp_path, monkeypatch):
    monkeypatch.setattr(madx_script, "can_confine", lambda: False)
    with pytest.raises(InputError, match=r"cannot confine MAD-X.*run_programs=True"):
        read_lattice(saved(tmp_path, f"kq = 1; {RING} {statement}"))


def test_without_landlock_a_plain_script_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(madx_script, "can_confine", lambda: False)
    monkeypatch.setattr(elegant_process, "can_confine", lambda: False)
    saved(tmp_path, "kq = 1;", "k.str")
    assert gradient(saved(tmp_path, f'call, file="{tmp_path}/k.str"; {RING} twiss, file="/a/b";')) == 1
    with pytest.raises(BridgeError, match="cannot confine elegant"):
        elegant_process._check_stays_inside('w: watch, filename="/a/b"')


@confined
@pytest.mark.parametrize("allowed", [False, True])
def test_the_kernel_confines_elegant(allowed, tmp_path):
    needs("elegant")
    (scratch := tmp_path / "scratch").mkdir()
    saved(scratch, f'&print_dictionary filename="{tmp_path}/written" &end\n', "run.ele")
    saved(scratch, "", "none.rpn")
    with suppress(EngineError):
        run_program("elegant", ["run.ele"], scratch, {"RPN_DEFNS": "none.rpn"}, allowed)
    assert (tmp_path / "written").exists() == allowed


@confined
@pytest.mark.parametrize("allowed", [False, True])
def test_the_kernel_confines_tao(allowed, tmp_path):
    needs("bmad")
    file = LatticeFile(saved(tmp_path, BMAD, "ring.bmad"), run_programs=allowed)
    with suppress(EngineError), tao_with(file) as tao:
        tao.run([f"spawn touch {tmp_path}/ran", f"show -write {tmp_path}/written version"])
    assert ((tmp_path / "ran").exists(), (tmp_path / "written").exists()) == (allowed, allowed)


@pytest.mark.long
def test_an_xsuite_file_is_read_without_its_python_and_c(tmp_path):
    xt = pytest.importorskip("xtrack")
    line = xt.Line({"q": xt.Quadrupole(length=0.3)}, ["q"], particle_ref=xt.Particles(energy0=2e9))
    line["kq"] = 0.5
    line["q"].k1 = "3 * kq"
    path = tmp_path / "ring.json"
    line.to_json(path)
    content = json.loads(path.read_text())
    content["_var_manager"].append(
        ["vars['a']", f"open({str(tmp_path / 'ran')!r}, 'w').close() or vars['kq']"]
    )
    path.write_text(json.dumps(content))
    assert gradient(path) == 1.5
    assert not (tmp_path / "ran").exists()
    content["config"]["XTRACK_GLOBAL_XY_LIMIT"] = "1\nint more;"
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="its config sets"):
        read_lattice(path)


def test_the_size_of_a_line_counts_its_arguments():
    bodies = {"c": "(q, d)", "a(x, y)": "(10*x, -y, m)", "r": "(2*a(c, (3*c, d)), a(d, a(c, d)))"}
    assert line_size("r", bodies) == 2 * (20 + 7 + 1) + (10 + 22 + 1)


@pytest.mark.parametrize("name", ["ring.bmad", "ring.madx"])
def test_a_huge_line_with_an_argument_is_refused_before_its_code_starts(name, tmp_path):
    if name.endswith(".bmad"):
        needs("bmad")
    text = "d: drift, l=1;\nc: line=(d, d);\na(x): line=(100000000*x);\nr: line=(a(c));\nuse, r;\n"
    with pytest.raises(InputError, match="200000000 elements"):
        read_lattice(saved(tmp_path, text, name))


@pytest.mark.parametrize("seed", ["", "parameter[ran_seed] = 0\n"])
def test_bmad_draws_one_ring_where_the_file_has_no_seed(seed, tmp_path):
    needs("bmad")
    errors = "expand_lattice\nq[k1] = 1 + 0.01 * ran_gauss()\n"
    with pytest.warns(ReadWarning, match="without a seed"):
        drawn = gradient(saved(tmp_path, seed + BMAD + errors, "ring.bmad"))
    assert drawn == gradient(saved(tmp_path, "parameter[ran_seed] = 1\n" + BMAD + errors, "one.bmad")) != 1
    if not seed:
        assert drawn != gradient(saved(tmp_path, "parameter[ran_seed] = 2\n" + BMAD + errors, "two.bmad"))


def test_a_file_that_only_calls_a_bmad_file_is_one(tmp_path):
    needs("bmad")
    saved(tmp_path, BMAD, "inner.lat")
    assert gradient(saved(tmp_path, "call, file = inner.lat\n", "calls.lat")) == 1


def test_saved_errors_are_read_back(tmp_path):

    table = tmp_path / "errors.tfs"
    errors = "select, flag=error, class=quadrupole; efcomp, order=1, dkn={0, 0.01};"
    with madx(f'kq = 1; {RING} {errors} esave, file="{table}"; twiss;') as engine:
        expected = engine.table.summ.q1[0]
    path = saved(tmp_path, f'kq = 1; {RING} readtable, file="errors.tfs", table=e; seterr, table=e;')
    assert optics_in_own_code(path)["tune_x"] == approx(expected, abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_one_odd_character_in_a_short_file_is_read_right(encoding, tmp_path):
    plain = {"–": "-", "\u00a0": " ", "µ": "µ", "°": "°"} | ({} if encoding == "cp1252" else {"−": "-"})
    for odd, expected in plain.items():
        for text in (RING, BMAD, "BM: sbend, l = 1, k1 = 2;\n"):
            (tmp_path / "a").write_bytes(text.replace("k1", f"k1{odd}", 1).encode(encoding))
            assert read_text(tmp_path / "a", 999) == text.replace("k1", f"k1{expected}", 1)
