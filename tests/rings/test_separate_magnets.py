"""Cells of separate magnets, judged in the engines."""

import csv
import json
import math
import re
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, MatchError, PhysicsWarning, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.rings import magnet_list, ring_figures, separate_magnets, splice, upgrade
from mathieu_bridge.validation import validate
from support import LATTICES, command, madx_summary, pyat_tunes

pytestmark = pytest.mark.filterwarnings("ignore:The momentum compaction is near zero")
TEMPLATE = LATTICES / "sls2_limit.toml"


def pole_tips(ring):
    """The plain and the weighted field [T] at 10 mm, from pyAT's own coefficients, by brute force."""
    phi, highest = np.linspace(0, np.pi, 2001), np.zeros(2)
    for e in ring:
        if e.Length and hasattr(e, "PolynomB"):
            b = np.append(e.PolynomB, 0)[:3] + np.array([getattr(e, "BendingAngle", 0) / e.Length, 0, 0])
            waves = ring.BRho * b * 0.01 ** np.arange(3) * np.sin(np.outer(phi, [1, 2, 3]))
            highest = np.maximum(highest, np.abs(waves @ [[1, 1], [1, 2], [1, 3]]).max(axis=0))
    return highest


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    path = tmp_path_factory.mktemp("magnets") / "four.toml"
    template = path.with_name("template.toml")
    text = TEMPLATE.read_text(encoding="utf-8").replace("[limits]", "[limits]\njx = [0.8, 2.5]")
    template.write_text(text.replace('name = "sls2_limit"', 'name = "four"'))
    command("magnets", template, "--count", 4, "--gap-m", 0.05, "-o", path)
    return path


def test_four_magnets_beat_their_template(four, tmp_path):
    assert four.with_suffix(".png").exists()
    result = command("run", four, "-o", tmp_path)
    assert "PASS" in result.stdout
    assert "its smooth template" in result.stdout
    template = load_design(TEMPLATE).cell
    ring = at.load_lattice(tmp_path / "four.json")
    assert (ring.circumference, sum(e.BendingAngle for e in ring[at.Dipole])) == approx(
        (template.length, template.angle)
    )
    assert [e.Length for e in ring[at.Drift]] == [0.05] * 4
    assert ring.radiation_parameters().emittances[0] < 20.5e-12
    assert pole_tips(ring).max() <= 2
    summary = madx_summary(tmp_path / "four.madx", "four")
    assert [summary[key] for key in ("q1", "q2", "dq1", "dq2")] == approx([0.45, 0.35, 0, 0], abs=1e-5)
    data = json.loads(command("optics", four, "--json").stdout)
    assert (data["emittance"], data["template"]["emittance"]) == approx((20.2e-12, 35.1e-12), rel=0.01, abs=0)


def test_validation_finds_a_wrong_magnet(four, tmp_path):
    command("export", four, "-o", tmp_path, "--format", "madx")
    path = tmp_path / "four.madx"
    path.write_text(path.read_text().replace("m1_k2 = -6", "m1_k2 = -7"))
    report = validate(load_design(four), path, tracking=False)
    assert any("four_m1" in problem for problem in report.problems)


@pytest.mark.long
def test_an_odd_count_with_plain_magnets():
    design = separate_magnets(load_design(LATTICES / "insert.toml"), 7, fields=["d", "q", "s", "qs"])
    ring = to_pyat(design)
    assert [type(e).__name__ for e in ring if e.Length != 0.05][:3] == ["Dipole", "Quadrupole", "Sextupole"]
    assert ring[0].K == 0
    assert pyat_tunes(ring) == approx((design.optics.tune_x, design.optics.tune_y), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"count": 12, "gap": 0.1}, InputError, "do not fit into a cell"),
        ({"fields": ["d", "q"]}, InputError, "needs 3 from its start"),
        ({"fields": ["d", "x", "q"]}, InputError, "give some of d"),
        pytest.param(
            {"fields": ["dq", "q", "q"]}, MatchError, "more magnets or fields", marks=pytest.mark.long
        ),
    ],
)
def test_what_cannot_be_made(options, error, words):
    with pytest.raises(error, match=words):
        separate_magnets(load_design(TEMPLATE), **options)


def test_a_lone_cell_keeps_the_name_that_its_file_gives(four, tmp_path):
    (tmp_path / "other.toml").write_text(four.read_text(encoding="utf-8"), encoding="utf-8")
    assert load_design(tmp_path / "other.toml").name == "four"


def test_magnets_do_not_outlive_their_cell(four):
    design = load_design(four)
    with pytest.raises(InputError, match="do not add up"):
        replace(design, cell=replace(design.cell, length=1.7))


def test_a_wrong_entry_is_named(four, tmp_path):
    (tmp_path / "a.toml").write_text(four.read_text().replace("k1_per_m2 = -", "k1 = -"))
    with pytest.raises(InputError, match=r"Magnet 2 of \[magnets\] half: k1"):
        load_design(tmp_path / "a.toml")


@pytest.mark.long
def test_in_a_ring_of_equal_cells(four, tmp_path):
    lines = [line for line in four.read_text().splitlines(True) if not line.startswith("angle_deg = 3.79")]
    (tmp_path / "a.toml").write_text("".join(lines) + "[ring]\ncells = 92\n")
    with pytest.warns(PhysicsWarning, match="New magnets are found"):
        design = load_design(tmp_path / "a.toml")
    assert design.lattice.angle == approx(math.tau)
    assert validate(design, tracking=False).passed


@pytest.mark.long
def test_in_a_host():
    host = read_lattice(LATTICES / "host.opa")
    spliced = splice(host, separate_magnets(load_design(LATTICES / "insert.toml")), segment="unit", fit=True)
    assert max(spliced.beta_beat) < 1e-4  # the fit is of the template's slices, so it has their error
    assert sum(e.name == "insert_gap" for e in spliced.lattice.line.elements) == 12

    done = upgrade(host, goal="emittance", harmonics=4, magnets=6, gap=0.05)
    ring = to_pyat(done.lattice)
    assert pyat_tunes(ring) == approx(pyat_tunes(to_pyat(host)), abs=1e-6)
    assert ring.radiation_parameters().emittances[0] < 0.9 * lattice_optics(host).emittance
    assert len(ring["mathieu_gap"]) == 18


@pytest.mark.long
def test_the_shipped_ring(tmp_path):
    assert "PASS" in command("run", LATTICES / "magnets-288m.toml", "-o", tmp_path).stdout
    ring = at.load_lattice(tmp_path / "magnets_288m.json")
    assert (ring.circumference, ring.energy) == approx((288, 2.4e9))
    assert ring.radiation_parameters().emittances[0] < 20e-12
    assert pole_tips(ring).max() <= 2
    assert max(abs(e.PolynomB[2]) for e in ring[at.Dipole]) <= 650

    s = ring.get_s_pos(at.All)
    magnets = np.array([i for i, e in enumerate(ring) if isinstance(e, at.Dipole | at.Quadrupole)])
    gaps = np.append(s[magnets[1:]] - s[magnets[:-1] + 1], s[magnets[0]] + 288 - s[magnets[-1] + 1])
    assert gaps[gaps > 1e-9].min() >= 0.05 - 1e-9
    assert (gaps >= 5).sum() == 12

    with (tmp_path / "magnets_288m.magnets.csv").open() as file:
        families = list(csv.DictReader(file))
    assert sum(int(row["count"]) for row in families) == (gaps > 1e-9).sum()
    assert sum(int(row["count"]) * float(row["angle_deg"]) for row in families) == approx(360)
    page = (tmp_path / "magnets_288m.report.html").read_text(encoding="utf-8")
    assert (
        page.index("bunch length at no current [mm]")
        < page.index("<h2>Magnets")
        < page.index("<h2>Comparison")
    )


def test_the_shipped_rings_orbit_can_be_corrected():
    ring = to_pyat(load_design(LATTICES / "magnets-288m.toml"))
    monitors, correctors = (ring.get_uint32_index(kind) for kind in (at.Monitor, at.Corrector))
    _, _, twiss = ring.get_optics(at.All)
    random = np.random.default_rng(1)
    for e in ring[at.Dipole]:
        at.shift_elem(e, *random.normal(0, 2e-6, 2))
    before = ring.find_orbit4(0.0, at.All)[1]
    for plane in (0, 1):
        beta, mu = twiss.beta[:, plane], twiss.mu[:, plane]
        phases = np.abs(mu[monitors, None] - mu[correctors]) - mu[-1] / 2
        response = (
            np.sqrt(np.outer(beta[monitors], beta[correctors])) * np.cos(phases) / (2 * np.sin(mu[-1] / 2))
        )
        kicks = np.linalg.lstsq(response, -before[monitors, 2 * plane], rcond=1e-3)[0]
        for index, kick in zip(correctors, kicks, strict=True):
            ring[index].KickAngle[plane] = kick
    after = ring.find_orbit4(0.0, at.All)[1]
    assert (after[:, [0, 2]].std(axis=0) < 0.1 * before[:, [0, 2]].std(axis=0)).all()


@pytest.mark.long
def test_a_ring_names_the_limit_that_binds(tmp_path):
    options = "--count", 8, "--fields", "d,dq,s,dq,s", "-o", tmp_path / "m.toml"
    said = command("magnets", LATTICES / "achromat-288m.toml", *options, status=2).stderr
    assert 650 < float(re.search(r"sextupole_per_m3 = 650 binds: with \S+ = (\S+)", said)[1]) <= 1300


def test_the_list_of_magnets_has_the_peak_fields():
    design = load_design(LATTICES / "achromat-288m.toml")
    thin = [e.PolynomB[2] for e in to_pyat(design)["*_s[0-9]*"]]
    listed = max(abs(family.sextupole_per_m3) for family in magnet_list(design))
    assert (
        listed == ring_figures(design)["peak_fields"]["sextupole"] == approx(np.abs(thin).max() / (1.6 / 32))
    )
