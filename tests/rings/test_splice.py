import json
import math
import shutil
import warnings
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, load_design, read_lattice, rings, slice_cell
from mathieu_bridge.exporters import write_lattice
from support import CASES, LATTICES, call, cell_file, command, madx, outside_rings, pyat_tunes, tuned

HOST, CELL = LATTICES / "host.opa", LATTICES / "insert.toml"


def splice(folder, *options, host=HOST, cell=CELL):
    report = json.loads(command("splice", host, cell, "-o", folder, "--json", *options).stdout)
    assert report["passed"]
    return report["splice"]


def betas_at(path, sequence, marker):
    with madx(f"{call(path)} use, sequence={sequence}; twiss;") as engine:
        twiss = engine.table.twiss
        chosen = np.char.startswith(twiss.name, marker)
        return np.array([twiss.betx[chosen], twiss.bety[chosen]])


@pytest.mark.long
def test_the_unit_cells_of_sls2(tmp_path):
    host = outside_rings() / "sls2_dc12c.opa"
    done = splice(
        tmp_path,
        "--replace",
        "ncellr",
        "--fit",
        host=host,
        cell=cell_file(tmp_path, ("1.6", "2.48"), ("= 32", "= 64")),
    )
    assert (done["ranges"], done["cells"]) == (48, 1)
    assert (*done["cell"]["k"], *done["cell"]["b"]) == approx((0.18281, 0.67104, -1.41435), abs=2e-5)
    assert done["cell"]["emittance"] == approx(195e-12, rel=0.005, abs=0)
    assert done["after"]["emittance"] > done["before"]["emittance"]
    assert max(done["beta_beat"]) < 0.01
    before = betas_at(write_lattice(read_lattice(host), tmp_path / "host.madx").path, "ring", "qm")
    assert betas_at(tmp_path / "sls2_dc12c_spliced.madx", "sls2_dc12c_spliced", "qm") == approx(
        before, rel=0.01
    )


@pytest.mark.long
def test_a_fit_leaves_the_rest_of_the_host_alone(tmp_path):
    original, host = HOST.read_bytes(), read_lattice(HOST)
    done = splice(tmp_path, "--replace", "unit", "--fit")
    result = read_lattice(tmp_path / "host_spliced.opa")
    assert HOST.read_bytes() == original
    assert max(done["beta_beat"]) < 1e-4
    assert (result.length, result.angle) == approx((host.length, host.angle), rel=1e-14)
    kept = [e for e in result.line.elements if not e.name.startswith("insert")]
    gone = {e.name for e in read_lattice(HOST, "unit").line.elements} - {e.name for e in kept}
    assert gone
    assert set(kept) == {e for e in host.line.elements if e.name not in gone}
    ends = []
    for name, path in (
        ("ring", write_lattice(host, tmp_path / "host.madx").path),
        ("host_spliced", tmp_path / "host_spliced.madx"),
    ):
        with madx(f"{call(path)} use, sequence={name}; survey;") as engine:
            survey = engine.table.survey
            ends.append((survey.z + 1j * survey.x)[np.char.startswith(survey.name, "q1:")])
    assert np.abs(ends[1] - ends[0]).max() == approx(done["survey_offset"], rel=0.02)


@pytest.mark.parametrize("suffix", [".madx", ".json"])
@pytest.mark.long
def test_a_range_between_elements_in_other_formats(suffix, tmp_path):
    host = write_lattice(read_lattice(HOST), tmp_path / f"host{suffix}").path
    done = splice(tmp_path, "--between", "first", "last", "--fit", "--format", "json", host=host)
    assert (done["ranges"], done["cells"]) == (8, 3)
    assert max(done["beta_beat"]) < 1e-4


def test_tunes_and_chromaticity_are_restored(tmp_path):
    options = "--replace", "unit", "--fit", "--restore-tunes", "q1,q2,q3", "--restore-chromaticity", "sfe,sde"
    done = splice(tmp_path, *options)
    before, ring = done["before"], at.load_lattice(tmp_path / "host_spliced.json")
    assert pyat_tunes(ring) == approx((before["tune_x"], before["tune_y"]), abs=1e-6)
    assert (done["after"]["chromaticity_x"], done["after"]["chromaticity_y"]) == approx(
        (before["chromaticity_x"], before["chromaticity_y"]), abs=1e-6
    )
    assert set(done["changes"]) == {"q1 k1", "q2 k1", "q3 k1", "sfe k2", "sde k2"}


@pytest.mark.long
def test_rematching_keeps_the_cell(tmp_path):
    done = splice(tmp_path, "--replace", "unit", "--match", "q1,q2,q3,qfe,qde")
    assert (done["cell"]["tune_x"], done["cell"]["tune_y"]) == approx((0.3, 0.12))
    betas = betas_at(tmp_path / "host_spliced.madx", "host_spliced", "insert_s00")
    assert np.ptp(betas, axis=1) / betas.mean(axis=1) == approx([0, 0], abs=5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--replace", "nothing"], "no segment 'nothing'"),
        (["--between", "firsd", "last"], "Did you mean 'first'"),
        (["--between", "b", "d2"], "ambiguous"),
        (["--between", "q2#1", "q1#1"], "bends nothing"),
        (["--replace", "half", "--fit"], "cannot be fitted"),
        (["--between", "d1", "b"], "unstable"),
        (["--replace", "unit", "--match", "q1"], "Rematching with q1 misses"),
        (["--replace", "unit", "--match", "qx"], "no quadrupole family 'qx'"),
        ([], "--replace SEGMENT or --between"),
    ],
)
def test_errors_write_nothing(options, message, tmp_path):
    assert message in command("splice", HOST, CELL, "-o", tmp_path / "out", *options, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_a_source_is_never_overwritten(tmp_path):
    path = shutil.copy(HOST, tmp_path / "host.opa")
    assert "never overwritten" in command("convert", path, tmp_path / "." / "host.opa", status=2).stderr


def test_warnings_are_about_the_ring_that_results(tmp_path):
    ring = read_lattice(HOST)
    cavity = Element("rf", "cavity", voltage=100, harmonic=240, phase=3)
    host = write_lattice(replace(ring, line=Line("ring", (*ring.line.items, cavity))), tmp_path / "host.json")
    (tmp_path / "cell.toml").write_text(CELL.read_text().replace("9.0", "1.0") + "[limits]\ndipole_t = 0.5")
    options = "--between", "first", "last", "--fit", "--format", "json"
    said = command("splice", host.path, tmp_path / "cell.toml", "-o", tmp_path, *options).stderr
    assert "above its limit of 0.5" in said
    assert "more than its 0.8 kV of RF" in said


def test_a_fit_finds_a_known_cell_that_begins_at_its_middle(tmp_path):
    cell = tuned((0.31, 0.17), b=(-0.8,), angle=math.tau / 40)
    row = slice_cell(cell, 32, name="old").line.elements
    ring = Lattice(Line("ring", (Line("unit", row[33:] + row[:33]),)), cell.energy, 40)
    done = splice(
        tmp_path,
        "--replace",
        "unit",
        "--fit",
        "--cells",
        1,
        "--format",
        "json",
        host=write_lattice(ring, tmp_path / "host.opa").path,
    )
    assert (*done["cell"]["b"], *done["cell"]["k"]) == approx((0.8, cell.k[0], -cell.k[1]), abs=1e-8)


@pytest.mark.usefixtures("without_programs")
def test_a_file_that_cannot_be_checked_hides_no_other(tmp_path):
    options = "--replace", "unit", "--fit", "--format", "bmad", "json", "--json"
    report = json.loads(command("splice", HOST, CELL, "-o", tmp_path, *options).stdout)
    assert (report["passed"], list(report["engines"])) == (True, ["pyAT"])
    assert any(".bmad file was neither read back nor run" in note for note in report["notes"])


def spliced_case(host, cell, **how):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rings.splice(read_lattice(CASES / host), load_design(CASES / cell), fit=True, **how)


def test_equal_ranges_are_found_under_other_names():
    case = ("at/device_names.json", "at/cell.toml")
    assert spliced_case(*case, between=("bend#1", "bend#2")).ranges == 20
    one = spliced_case(*case, between=("bend#1", "bend#2"), only_named=True, restore_tunes="qf*,qd*")
    assert (one.ranges, set(one.changes)) == (1, {"qf* k1", "qd* k1"})
    assert (one.after.tune_x, one.after.tune_y) == approx((one.before.tune_x, one.before.tune_y), abs=1e-6)


def test_the_new_cells_take_the_hosts_apertures():
    done = spliced_case("at/family_names.json", "at/cell.toml", between=("bend#1", "bend#2"))
    old = {(e.aperture, e.rectangle) for e in read_lattice(CASES / "at/family_names.json").line.elements}
    new = {(e.aperture, e.rectangle) for e in done.lattice.line.elements if e.kind == "bend"}
    assert new == old - {(None, None)} != set()


@pytest.mark.long
def test_repeated_ranges_and_classes_as_families(tmp_path):
    host = CASES / "madx" / "unique_names.madx"
    ranges = ["--between", "c0_in", "c0_out", "--between", "c3_in", "c3_out", "--only-named", "--fit"]
    done = splice(tmp_path, *ranges, "--restore-tunes", "qv,rev", host=host, cell=host.with_suffix(".toml"))
    assert (done["ranges"], set(done["changes"])) == (2, {"qv k1", "rev k1"})
    assert done["peak_fields"]["gradient"] > done["cell"]["peak_fields"]["gradient"]
    wrong = command(
        "splice", host, host.with_suffix(".toml"), "-o", tmp_path, *ranges, "--match", "nonesuch", status=2
    )
    assert "qv" in wrong.stderr
    assert "_b0" not in wrong.stderr


def test_an_undamped_ring_is_said_first(tmp_path):
    host, cell = CASES / "at/family_names.json", CASES / "at/cell.toml"
    result = command("splice", host, cell, "-o", tmp_path, "--between", "bend#1", "bend#2", "--fit", status=1)
    verdict, problem, *_ = result.stdout.splitlines()
    assert verdict.startswith("FAIL")
    assert "not damped: Jx = 3.21" in problem


def test_a_pushed_magnet_and_a_large_beat_are_not_blamed_on_an_engine(tmp_path):
    host, cell = outside_rings() / "max4_octupoles.opa", CASES / "rings/huge_sextupole.toml"
    options = "--between qf#4 qf#5 --fit --restore-tunes qfend,qdend --restore-chromaticity sfi,sdend --json"
    report = json.loads(command("splice", host, cell, "-o", tmp_path, *options.split(), status=1).stdout)
    _, beat, pushed = report["problems"]
    assert "changes by 309 %" in beat
    assert "'sfi' is pushed" in pushed
    assert report["rows"] == []
