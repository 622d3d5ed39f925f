import json
import math
import re

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Design, InputError, load_design
from mathieu_bridge.exporters import export
from mathieu_bridge.validation import validate
from support import LATTICES, SLS2, call, cell_file, command, madx, tuned


def failures(report):
    return [*report.problems, *((row.key, row.verdict) for row in report.rows if row.verdict != "pass")]


def rows_of(report):
    return {row.key: row for row in report.rows}


def test_the_example_meets_its_tolerances(sls2_run):
    report = json.loads((sls2_run[0] / "sls2.report.json").read_text())
    rows = {row["key"]: row for row in report["rows"]}
    assert report["passed"]
    assert list(report["engines"]) == ["MAD-X", "pyAT", "OPA>MAD-X", "OPA>pyAT"]
    assert any("OPA itself did not run" in note for note in report["notes"])
    limits = {
        "tune": 2e-6,
        "tracked_tune": 2e-6,
        "natural": 1e-4,
        "corrected": 1e-3,
        "emittance": 33.191e-15,
        "envelope_emittance": 33.191e-15,
    }
    for prefix, limit in limits.items():
        chosen = [row for key, row in rows.items() if key.startswith(prefix)]
        assert chosen
        assert all(abs(row["difference"]) <= row["tolerance"] <= limit for row in chosen), prefix
    assert all(abs(rows[f"tracked_tune_{plane}"]["engine_error"]) < 1e-8 for plane in "xy")
    assert rows["natural_exact_x"]["engines"]["MAD-X"] - rows["natural_expanded_x"]["engines"][
        "pyAT"
    ] == approx(-1.85e-3, rel=0.01)


@pytest.mark.parametrize("name", ["table1", "second_harmonic", "low_emittance"])
@pytest.mark.long
def test_shipped_cells(name):
    assert failures(validate(load_design(LATTICES / f"{name}.toml"))) == []


@pytest.mark.parametrize(
    ("tunes", "changes"),
    [
        ((0.3, 0.3), {"b": (-0.9,)}),
        ((0.495, 0.495), {}),
        ((0.02, 0.01), {"b": (), "angle": 0.01}),
        ((0.45, 0.35), {"angle": math.radians(20), "energy": 1e9}),
        ((0.45, 0.35), {"b": (-1.1075,)}),
        ((0.45, 0.35), {"b": (-0.8,), "angle": 0.3, "energy": 5e7}),
    ],
    ids=["diagonal", "near 0.5", "near 0", "20 degrees", "isochronous", "50 MeV"],
)
@pytest.mark.long
def test_extreme_cells(tunes, changes, tmp_path):
    design = Design("c", tuned(tunes, **changes))
    files = export(design.lattice, tmp_path, ["madx", "json"])
    assert failures(validate(design, [file.path for file in files])) == []


def test_an_undamped_cell_shows_no_emittance(tmp_path):
    path = cell_file(tmp_path, ("0.44", "0.15"))
    for arguments in (("optics", path), ("run", path, "-o", tmp_path)):
        assert not re.search(r"^(6D )?emittance", command(*arguments).stdout, re.MULTILINE)
    assert json.loads(command("optics", path, "--json").stdout)["emittance"] is None


@pytest.mark.parametrize(("slices", "method"), [(3, "compensated"), (16, "compensated"), (40, "midpoint")])
@pytest.mark.long
def test_too_few_slices_fail_and_name_enough(slices, method, tmp_path):
    def check(count):
        design = Design("c", tuned(), count, method)
        return validate(design, [file.path for file in export(design.lattice, tmp_path, ["json", "madx"])])

    coarse = check(slices)
    enough = int(re.search(r"slices = (\d+) would pass", coarse.problems[0])[1])
    assert not coarse.passed
    assert failures(check(enough)) == []
    assert not check(enough - 1).passed


@pytest.mark.long
def test_ptc():
    rows = rows_of(report := validate(load_design(SLS2), engines=["ptc"]))
    assert failures(report) == []
    assert rows["natural_exact_y"].engines["PTC"] == approx(-0.6727454, abs=1e-6)
    assert rows["tracked_exact_y"].engines["PTC"] == approx(0, abs=1e-5)


def test_xsuite_gives_the_exact_chromaticity():
    pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    rows = rows_of(report := validate(load_design(SLS2), engines=["xsuite"]))
    assert failures(report) == []
    assert rows["natural_exact_y"].engines["Xsuite"] == approx(-0.6727454, abs=1e-6)


def test_damping_times_from_tracking(tmp_path):
    design = load_design(cell_file(tmp_path))
    rows = rows_of(validate(design, [export(design.lattice, tmp_path, ["json"])[0].path], damping=True))
    for plane in "xys":
        assert rows[f"tracked_damping_time_{plane}"].verdict == "pass"
        assert rows[f"tracked_damping_time_{plane}"].engines["pyAT"] == approx(
            getattr(design.optics, f"damping_time_{plane}"), rel=0.01
        )


def ring_file(folder, b1, table="rf_voltage_mv = 1.5\nharmonic_number = 60"):
    edits = ("angle_deg = 3.75\n", ""), ("-0.95", b1), ("2.4", "1.5")
    return cell_file(folder, *edits, extra=f"[ring]\ncells = 24\n{table}")


@pytest.mark.parametrize(("b1", "sign"), [("-0.95", 1), ("-1.25", -1)])
@pytest.mark.long
def test_a_ring_is_on_its_stable_phase(b1, sign, tmp_path):
    design = load_design(ring_file(tmp_path, b1), 48)
    assert np.sign(design.optics.momentum_compaction) == sign
    paths = [file.path for file in export(design.lattice, tmp_path)]
    report = validate(design, paths)
    assert failures(report) == []
    assert set(rows_of(report)["envelope_emittance"].engines) == {"MAD-X", "pyAT"}
    ring = at.load_lattice(paths[1]).enable_6d(copy=True)
    assert ring.find_orbit6(guess=np.zeros(6))[0][5] == approx(0, abs=2e-5)
    assert ring.rf_frequency == approx(60 * 299792458 / (24 * 1.6), rel=1e-14)


def test_the_ring_of_96_cells(tmp_path):
    design = load_design(LATTICES / "ring96.toml")
    (file,) = export(design.lattice, tmp_path, ["madx"])
    with madx(f"{call(file.path)} beam, sequence=ring96, radiate; use, sequence=ring96; emit;") as engine:
        assert engine.table.emitsumm.ex[0] == approx(33.827e-12, rel=3e-5, abs=0)


def test_the_wrong_phase_is_no_pass(tmp_path):
    design = load_design(ring_file(tmp_path, "-1.25"))
    (file,) = export(design.lattice, tmp_path, ["madx"])
    file.path.write_text(re.sub(r"lag=([\d.]+)", r"lag=0.5-\1", file.path.read_text()))
    report = validate(design, [file.path])
    assert rows_of(report)["envelope_emittance"].verdict == "NOT RUN"
    assert any("RF phase of demo_rf" in problem for problem in report.problems)


def test_rings_that_cannot_work_give_their_numbers(tmp_path):
    with pytest.raises(InputError, match=r"rf_voltage_mv = 0\.01: the ring loses 0\.2\d+ MeV"):
        _ = load_design(ring_file(tmp_path, "-0.95", "rf_voltage_mv = 0.01")).lattice
    path = ring_file(tmp_path, "-0.95")
    path.write_text(path.read_text().replace("0.34", "0.3125"))
    with pytest.raises(InputError, match=r"vertical tune 7\.5000 is on the resonance 7\.5"):
        _ = load_design(path).lattice


def test_the_momentum_acceptance_is_where_tracked_particles_leave(tmp_path):
    path = ring_file(tmp_path, "-1.15", "rf_voltage_mv = 0.35\nharmonic_number = 600")
    summary = json.loads(command("optics", path, "--json").stdout)["ring"]
    low, high = summary["rf_acceptance_low"], summary["rf_acceptance_high"]
    assert abs(high / low) != approx(1, abs=0.05)
    # One turn as a map: the cavity, the loss, then the path length to second order.
    phase = math.asin(summary["energy_loss"] / 0.35e6)
    delta = np.array([0.97 * low, 0.97 * high, 1.03 * low, 1.03 * high])
    late, lost = np.zeros(4), np.zeros(4, dtype=bool)
    slip = summary["momentum_compaction"] - (0.511 / 1500) ** 2
    for _ in range(round(10 / summary["synchrotron_tune"])):
        late += math.tau * 600 * (slip * delta + summary["second_order_compaction"] * delta**2) * ~lost
        delta += (0.35e6 * np.sin(phase - np.sign(slip) * late) - summary["energy_loss"]) / 1.5e9
        lost |= np.abs(late) > math.tau
    assert lost.tolist() == [False, False, True, True]
