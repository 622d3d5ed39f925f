"""Higher-order chromaticity, tune shifts and driving terms: our two methods against pyAT and PTC."""

import json
from dataclasses import replace

import pytest
from pytest import approx

from mathieu_bridge import Design, load_design
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.rings import Achromat, Multipoles
from mathieu_bridge.validation import converge, validate
from mathieu_bridge.validation.drivers.interface import NONLINEAR_KEYS, TRACKED_SHIFT_KEYS
from support import LATTICES, SLS2, command, tuned


def nonlinear_rows(report):
    return {row.key: row for row in report.rows if row.key in (*NONLINEAR_KEYS, *TRACKED_SHIFT_KEYS)}


def test_the_floquet_series_meets_both_engines():
    report = validate(load_design(SLS2), LATTICES / "exported/sls2.madx", engines=["ptc"], tracking=False)
    rows = nonlinear_rows(report)
    assert (report.passed, sorted(rows)) == (True, sorted(NONLINEAR_KEYS))
    for key, row in rows.items():
        assert row.engines["PTC"] == approx(row.sliced, rel=1e-4)
        assert row.engines["PTC"] == approx(row.analytic, rel=1e-3, abs=2e-3 if "xi" in key else 0)


def test_the_default_run_has_them(sls2_run):
    rows = {row["key"]: row for row in json.loads((sls2_run[0] / "sls2.report.json").read_bytes())["rows"]}
    assert [key for key in (*NONLINEAR_KEYS, *TRACKED_SHIFT_KEYS) if rows[key]["verdict"] != "pass"] == []
    # PTC's normal form gives this for the same slices.
    assert rows["tracked_shift_xy"]["engines"]["pyAT"] == approx(-28984.83, rel=1e-4)


@pytest.mark.parametrize("tunes", [(0.43, 0.13), (0.21, 0.39), (0.37, 0.27)])
@pytest.mark.parametrize("method", ["compensated", "midpoint"])
@pytest.mark.long
def test_other_cells(tunes, method, tmp_path):
    design = Design("a", tuned(tunes, b=(-0.6,), sextupole_order=3), 96, method)
    rows = nonlinear_rows(validate(design, write_lattice(design, tmp_path / "a.json").path))
    assert [row.verdict for row in rows.values()] == ["pass"] * 15


def test_sextupoles_with_the_right_chromaticity_in_the_wrong_places(tmp_path):
    path = write_lattice(Design("a", tuned(sextupole_order=2)), tmp_path / "a.json").path
    verdicts = {row.key: row.verdict for row in validate(Design("a", tuned()), path).rows}
    assert verdicts["corrected_expanded_x"] == "pass"
    assert {verdicts[key] for key in ("xi2_y", "shift_xx", "tracked_shift_yy", "f30000")} == {"FAIL (engine)"}


def test_on_a_resonance_only_the_chromaticities_are_left(tmp_path):
    design = Design("a", tuned((0.4, 0.2), b=(-0.6,)))
    report = validate(design, write_lattice(design, tmp_path / "a.json").path)
    assert (report.passed, sorted(nonlinear_rows(report))) == (True, ["xi2_x", "xi2_y", "xi3_x", "xi3_y"])
    assert any("third-order resonance" in note for note in report.notes)


@pytest.mark.long
def test_an_achromat_with_octupoles(tmp_path):
    design = load_design(LATTICES / "achromat-288m.toml")
    path = write_lattice(design, tmp_path / "a.json").path
    rows = nonlinear_rows(validate(design, path))
    assert [row.verdict for row in rows.values()] == ["pass"] * len(rows)
    assert isinstance(design.ring, Achromat)
    bare = replace(
        design.ring, multipoles=Multipoles(sextupoles=design.ring.multipoles.sextupoles, octupoles=[0] * 5)
    )
    wrong = nonlinear_rows(validate(replace(design, ring=bare), path, tracking=False))
    assert (wrong["f30000"].verdict, wrong["shift_xx"].verdict) == ("pass", "FAIL (engine)")


@pytest.mark.long
def test_thick_sextupoles_in_ptc():
    report = validate(load_design(LATTICES / "magnets-288m.toml"), engines=["ptc"])
    assert report.passed
    assert list(nonlinear_rows(report)["shift_xx"].engines) == ["PTC"]


def test_the_errors_fall_with_the_square_of_the_slices():
    coarse, fine = converge(load_design(SLS2), [64, 128]).nonlinear["compensated"]
    assert [coarse[kind] / fine[kind] for kind in fine] == approx([4] * 4, rel=0.15)
    assert "tune shifts" in command("converge", SLS2, "--slices", 16).stdout
