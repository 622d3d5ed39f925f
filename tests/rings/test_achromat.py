import json
import math

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import load_design
from mathieu_bridge.achromats import building
from mathieu_bridge.exporters import export
from support import LATTICES, ROOT, call, command, madx

ACHROMAT = ROOT / "tests/released/cell_files/achromat-288m.toml"


@pytest.mark.long
def test_the_shipped_ring_in_the_engines(tmp_path):
    assert "PASS" in command("run", ACHROMAT, "-o", tmp_path).stdout
    assert "The floor plan" in (tmp_path / "achromat_288m.report.html").read_text(encoding="utf-8")
    with madx(
        f"{call(tmp_path / 'achromat_288m.madx')} use, sequence=achromat_288m; survey; twiss;"
    ) as engine:
        survey, twiss, summary = engine.table.survey, engine.table.twiss, engine.table.summ[0]
        assert (survey.x[-1], survey.z[-1], survey.theta[-1], survey.s[-1]) == approx(
            (0, 0, -math.tau, 288), abs=1e-9
        )
        assert (summary.q1, summary.q2, summary.dq1, summary.dq2) == approx((55.61, 17.27, 1, 1), abs=1e-5)
        straights = np.char.startswith(twiss.name, "achromat_288m_str")
        assert (straights.sum(), 2 * twiss.l[straights].min()) == approx((24, 5.05))
        assert np.abs(twiss.dx[straights]).max() < 1e-6
        assert (twiss.betx[0], twiss.bety[0], twiss.alfx[0]) == approx((6, 3, 0), abs=1e-6)

    ring = at.load_lattice(tmp_path / "achromat_288m.json")
    assert ring.radiation_parameters().emittances[0] < 45e-12
    assert max(abs(e.PolynomB[2]) for e in ring if e.PassMethod == "ThinMPolePass") / (1.6 / 32) <= 650
    particles = np.zeros((6, 4), order="F")
    particles[0], particles[2] = (-1.5e-3, -1e-3, 1e-3, 1.5e-3), 1e-5
    assert np.isfinite(ring.track(particles, 1000)[0]).all()


@pytest.mark.long
def test_building_is_deterministic_and_shares_definitions(tmp_path):
    first = load_design(ACHROMAT).lattice
    building.build_achromat.cache_clear()
    second = load_design(ACHROMAT).lattice
    assert first is not second
    assert export(first, tmp_path, ["madx"])[0].data == export(second, tmp_path, ["madx"])[0].data
    assert first.line.size > 7000
    assert len(first.line.definitions()) < 100


def edited(folder, *edits):
    text = ACHROMAT.read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (folder / "a.toml").write_text(text)
    return folder / "a.toml"


@pytest.mark.long
def test_a_straight_length_free_tunes_and_no_reverse_bend(tmp_path):
    edits = ("circumference_m = 288.0", "straight_m = 4"), ("tunes = [55.61, 17.27]", ""), ("-0.98", "-0.45")
    ring = json.loads(command("optics", edited(tmp_path, *edits), "--json").stdout)["ring"]
    assert (ring["length"], ring["angle"], ring["dispersion"], ring["chromaticity_y"]) == approx(
        (12 * 22.95, math.tau, 0, 1), abs=1e-8
    )


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("= 650", "= 20"), "above its limit of 20"),
        (("288.0", "200.0"), "alone take 227.4 m"),
        (("17.27", "17.5"), "on the resonance"),
        (("length_m = 1.6", "length_m = 1.6\nangle_deg = 3"), "follows from [achromat]"),
    ],
)
@pytest.mark.long
def test_a_failure_names_its_target_and_writes_nothing(tmp_path, edit, message):
    assert message in command("export", edited(tmp_path, edit), "-o", tmp_path / "out", status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_aperture_is_the_edge_of_survival(tmp_path):
    host = LATTICES / "host.opa"
    found = json.loads(
        command("aperture", host, "--turns", 50, "--rays", 3, "--json", "--plot", tmp_path / "a.png").stdout
    )
    command("convert", host, tmp_path / "host.json")
    ring = at.load_lattice(tmp_path / "host.json")
    edge = np.array([[found["x"][0], 0, found["x"][2]], [0, found["y"][1], 0]])
    particles = np.zeros((6, 6), order="F")
    particles[[0, 2]] = np.hstack((0.8 * edge, 1.5 * edge)) + 1e-6
    assert (
        np.isfinite(ring.track(particles, 50 * ring.periodicity)[0][0, :, 0, -1]).tolist()
        == [True] * 3 + [False] * 3
    )
    assert found["momentum_low"] < -0.005 < 0.005 < found["momentum_high"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "no turns" in command("aperture", LATTICES / "sls2.toml", status=2).stderr


@pytest.mark.long
def test_many_slices_give_the_same_ring():
    """Here the matching section's first descents stop just short of their targets."""
    fine, usual = (load_design(ACHROMAT, slices).ring_optics for slices in (320, 32))
    assert (fine.tune_x, fine.tune_y) == approx((usual.tune_x, usual.tune_y), abs=1e-6)
    assert fine.emittance == approx(usual.emittance, rel=5e-3)
