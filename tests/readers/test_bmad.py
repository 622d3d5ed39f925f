"""Bmad files as their authors write them. Tao tracks the file, and pyAT what we read of it."""

import json

import numpy as np
import pytest
from in_engines import end_points, tao_figures
from pytest import approx

from mathieu_bridge import EngineError, InputError, lattice_optics, read_lattice
from mathieu_bridge.codes.program import last_words
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.validation import convert
from support import command, needs, without_origins

BEAM = "parameter[particle] = electron\nparameter[e_tot] = 2e9\n"
FODO = f"""{BEAM}parameter[geometry] = closed
d: drift, l = 0.2
qf: quadrupole, l = 0.3
qd: quadrupole, l = 0.3, k1 = -2.1
sf: sextupole, l = 0.1
sd: sextupole, l = 0.1, k2 = -14
b: sbend, l = 1.2, angle = twopi/24, k1 = -0.02, e1 = twopi/48, e2 = twopi/48
rf: rfcavity, voltage = 1.5e6, harmon = 96
cell: line = (qf, d, sf, d, b, 2*d, qd, d, sd, d, b, 2*d)
ring: line = (12*cell, rf)
focus: overlay = {{qf[k1]: 2.6*scale, sf[k2]: 9*scale}}, var = {{scale}}, scale = 1
middle: marker, superimpose, ref = b
use, ring
"""
STARTS = np.vstack([np.zeros(4), 3e-5 * np.eye(4)])
LINES = {
    "fields": """
        q: quadrupole, l = 0.3, b1_gradient = 8, a1 = 0.02, b2 = 30, tilt = 0.1,
            bl_hkick = 1e-4, num_steps = 50
        s: sextupole, l = 0.2, k2 = 300, a1 = 2e-2, r0_mag = 0.02, tilt, num_steps = 50
        b: rbend, l = 1, angle = 0.15, e1 = 0.05, fint = 0.5, hgap = 0.03, fintx = 0, ref_tilt = 0.2
        n: sbend, l = 0.5, b_field = -1.3, e1 = 0.2, e2 = 0.3, fringe_at = exit_end,
            bl_vkick = 1e-4, num_steps = 50
        m: multipole, k1l = 0.05, t1 = 0.2, k2l = 40, k1sl = 0.01
        t: multipole, k0l = 1e-3, t0 = 0.4, k0l_status = bends_reference
        a: ab_multipole, b0 = 1e-5, a0 = 2e-5, a1 = 0.03, tilt = 0.3
        v: vkicker, l = 0.1, kick = 1e-5, tilt = 0.5
        e: elseparator, l = 0.4, hkick = 2e-5
        off: quadrupole, l = 0.2, k1 = 3, is_on = F
        sol: solenoid, l = 0.5, bs_field = 2, bl_hkick = 1e-5
        p: patch, tilt = 0.1
        map: taylor, {2: -0.1 | 1}
        ring: line = (q, s, b, n, m, t, a, v, e, off, sol, p, map)
        use, ring""",
    "superposition": """
        d: drift, l = 1
        b: sbend, l = 1, angle = 0.2, e1 = 0.1, e2 = 0.2, x_offset = 1e-5, y_pitch = 2e-5, roll = 1e-4
        mark: marker, superimpose, ref = b, offset = 0.2
        sol: solenoid, l = 0.8, ks = 0.5, superimpose, offset = 0.5
        q: quadrupole, l = 0.4, k1 = 1.5, tilt = 0.2, superimpose, offset = 0.8
        kick: hkicker, l = 0.2, kick = 1e-5, superimpose, offset = 2.5
        q2: quadrupole, l = 0.4, k1 = -1, superimpose, offset = 2.6
        across: quadrupole, l = 0.1, k1 = 2, superimpose, offset = 0.02
        ring: line = (d, b, d)
        parameter[geometry] = closed
        use, ring""",
    "controllers": """
        d: drift, l = 0.5
        q: quadrupole, l = 0.3, k1 = 1
        r: quadrupole, l = 0.3, k1 = -1
        g1: quadrupole, l = 0.3, k1 = 0.5, x_offset = 1e-5
        twice: line[multipass] = (r, d, r)
        ring: line = (q, d, twice, q, d, twice, g1, q, d, q)
        support: girder = {g1}, y_offset = 3e-5, x_pitch = 2e-5
        knob: group = {r[k1]: 2*a}, var = {a}, a = 0.1
        use, ring
        expand_lattice
        q##2[k1] = 0.7
        q##3[is_on] = F""",
}


@pytest.fixture(autouse=True)
def with_tao(request):
    if "without_programs" not in request.fixturenames:
        needs("bmad")


def saved(folder, text, name="ring.bmad"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text + "\n", encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    "name", ["fields", *(pytest.param(name, marks=pytest.mark.long) for name in list(LINES)[1:])]
)
def test_what_we_read_acts_as_the_file_does(name, tmp_path):
    path = saved(tmp_path, BEAM + LINES[name])
    lattice = read_lattice(path)
    assert not texts_of(lattice.losses, "optics")
    expected = end_points(path, STARTS)
    in_pyat = write_lattice(without_origins(lattice), tmp_path / "copy.json")
    assert end_points(in_pyat.path, STARTS) == approx(expected, abs=1e-8)
    if name != "controllers":
        assert end_points(write_lattice(lattice, tmp_path / "copy.bmad").path, STARTS) == approx(
            expected, abs=1e-9
        )


def test_what_we_do_not_hold_is_listed(tmp_path):
    text = """
        q: quadrupole, l = 0.3, k1 = 1, a1_elec = 1e3, fq1 = 0.01, type = "spare"
        b: sbend, l = 1, angle = 0.1, h1 = 0.2
        w: wiggler, l = 1, b_max = 1, n_period = 10, kx = 3
        helix: undulator, l = 1, b_max = 1, n_period = 10, field_calc = helical_model
        p: patch, x_pitch = 0.01
        crab: crab_cavity, l = 0.1, voltage = 1e3, rf_frequency = 5e8
        ring: line = (q, b, w, helix, p, crab)
        use, ring"""
    losses = read_lattice(saved(tmp_path, BEAM + text)).losses
    grave = " ".join(texts_of(losses, "optics"))
    for word in ("a1_elec", "fq1", "kx", "helical_model", "patch", "crab_cavity"):
        assert word in grave
    assert "h1" in texts_of(losses, "tracking")[0]
    assert "type" in texts_of(losses, "note")[0]


def test_calls_and_odd_paths_leave_nothing_behind(tmp_path):
    folder = tmp_path / "my ring; $HOME @ 'é'"
    magnets, _, lines = FODO.partition("cell: line")
    saved(folder, magnets + 'call, file = "../the lines.bmad"', "parts/magnets.bmad")
    saved(folder, "cell: line" + lines, "the lines.bmad")
    main = saved(
        folder, "parameter[lattice] = odd\ncall, file = parts/magnets.bmad ! call, file = no", "m.lat"
    )
    before = sorted(folder.rglob("*"))
    found = json.loads(command("optics", main, "--json").stdout)
    assert sorted(folder.rglob("*")) == before
    figures = tao_figures(saved(tmp_path, FODO))
    assert found["own_code"]["code"] == "Bmad"
    assert found["own_code"]["chromaticity_y"] == approx(figures["chrom_b"], abs=1e-5)
    assert (found["tune_x"], found["tune_y"]) == approx((figures["Q_a"], figures["Q_b"]), abs=1e-9)


def test_segment_and_energy(tmp_path):
    path = saved(tmp_path, FODO.replace("k1 = -2.1", "b1_gradient = 14"))
    cell = read_lattice(path, "cell", 4e9)
    assert (cell.name, cell.energy, cell.length) == ("cell", 4e9, approx(4.8))
    assert next(e for e in cell.line.elements if e.name == "qd").normal(1) == approx(-14 * 0.299792458 / 4)
    with pytest.raises(InputError, match="among: cell, ring"):
        read_lattice(path, "arc")
    with pytest.raises(InputError, match="cannot be the name"):
        read_lattice(path, "cell\ncall, file = other")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("k1 = -2.1", "k7 = -2.1", r"(?i)K7.*ring\.bmad"),
        ("use, ring", "use, ring\ncall, file = ring.bmad", "calls itself"),
        ("use, ring", "call, file = gone.bmad", "gone.bmad, and there is no such file"),
        ("2*d, qd, d,", "2*d, qd d\n", r"NO DELIMITER BETWEEN NAMES: QD D.*ring\.bmad"),  # then Tao crashes
        ("12*cell", "1000000*cell", "past the limit"),
    ],
)
def test_bad_files_are_refused_with_their_cause(old, new, cause, tmp_path):
    with pytest.raises((InputError, EngineError), match=cause):
        read_lattice(saved(tmp_path, FODO.replace(old, new)))


def test_the_last_words_of_a_crash_are_not_its_backtrace():
    frames = "".join(f"#{n}  0x7f5cb137a04f in ???\n" for n in range(10))
    output = f"Program received signal SIGSEGV\n\nBacktrace for this error:\n{frames}"
    assert last_words(output) == "Program received signal SIGSEGV"


@pytest.mark.long
def test_an_unstable_ring_has_no_figures_in_tao(tmp_path):
    from mathieu_bridge.validation import optics_in_own_code

    with pytest.raises(EngineError, match="no periodic solution"):
        optics_in_own_code(saved(tmp_path, FODO.replace("k1 = -2.1", "k1 = 2.1")))


@pytest.mark.long
def test_a_ring_goes_to_madx_with_its_chromaticity_and_back(tmp_path):
    path = saved(tmp_path, FODO)
    figures = tao_figures(path)
    assert convert(path, tmp_path / "same.bmad").report.changes == ()
    assert convert(path, tmp_path / "plain.madx").report.passed
    done = convert(path, tmp_path / "ring.madx", retune_chromaticity=["sf", "sd"])
    assert lattice_optics(read_lattice(done.written.path)).chromaticity_x == approx(
        figures["chrom_a"], abs=1e-5
    )
    back = tao_figures(convert(done.written.path, tmp_path / "back.bmad").written.path)
    for key in ("Q_a", "Q_b", "chrom_a", "chrom_b"):
        assert back[key] == approx(figures[key], abs=1e-5)


def test_other_codes_are_named(without_programs, tmp_path):
    with pytest.raises(EngineError, match=r"is a Bmad file.*conda-forge bmad"):
        read_lattice(saved(tmp_path, FODO, "ring.lat"))
    tracy = "define lattice;\nb: Bending, L = 1, T = 15;\ncell: b, symmetry = 1;\nend;"
    with pytest.raises(InputError, match=r"is a Tracy file.*load_tracy"):
        read_lattice(saved(tmp_path, tracy, "tracy.lat"))
