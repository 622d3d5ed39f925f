"""Unequal straights, and room for the cavity, monitors and correctors. MAD-X and pyAT measure them."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, load_design, save_design
from mathieu_bridge.achromats.arc_search import ArcSearch
from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.optics.periodicity import shortest_period
from mathieu_bridge.rings import Multipoles, Ring, optimise_ring, ring_figures, separate_magnets
from mathieu_bridge.sextupoles.search import knobs_of
from support import CASES, LATTICES, command

pytestmark = pytest.mark.filterwarnings("ignore:To meet the ring's targets")
SAVED = CASES / "unequal_straights.toml"
STRAIGHTS = [(8, (12, 4)), (4, (3, 2)), (4, (3, 2))]
THIN = {"cavity_length": 0.0, "monitor_length": 0.0, "corrector_length": 0.0}


@pytest.fixture(scope="module")
def design():
    return load_design(SAVED)


def edited(path=SAVED, **changes):
    """The file's tables with other keys in [achromat]. None removes one."""
    tables = tomllib.loads(path.read_text())
    tables["achromat"] = {
        key: value for key, value in (tables["achromat"] | changes).items() if value is not None
    }
    return tables


def check_in_madx(design, straights, circumference):
    with to_madx(design) as engine:
        survey = engine.survey()
        assert (survey.x[-1], survey.z[-1], survey.s[-1]) == approx((0, 0, circumference), abs=1e-6)
        twiss = engine.twiss()
        assert (twiss.summary.q1 % 1, twiss.summary.q2 % 1) == approx((0.2, 0.28), abs=1e-6)
        assert (twiss.summary.dq1, twiss.summary.dq2) == approx((1, 1), abs=1e-3)
        centres = [row for row, name in enumerate(twiss.name) if "_mid" in name]
        ends = twiss.s[twiss.k1l != 0]
        starts = ends - twiss.l[twiss.k1l != 0]
        assert len(centres) == 12
        assert twiss.s[centres[0]] == 0
        for number, row in enumerate(centres):
            length, beta = straights[number % len(straights)]
            ahead = ((starts - twiss.s[row]) % circumference).min()
            behind = ((twiss.s[row] - ends) % circumference).min()
            assert (ahead, behind) == approx((length / 2, length / 2))
            assert (twiss.betx[row], twiss.bety[row]) == approx(beta, rel=0.1)
            assert (twiss.alfx[row], twiss.alfy[row], twiss.dx[row], twiss.dpx[row]) == approx(
                [0] * 4, abs=1e-6
            )


def test_madx_finds_each_straight(design):
    check_in_madx(design, STRAIGHTS, 300)
    assert [each["length"] for each in ring_figures(design)["straights"]] == [8, 4, 4]


def test_a_saved_design_builds_the_same_ring_without_a_search(design, tmp_path, monkeypatch):
    monkeypatch.delattr(ArcSearch, "rough")
    save_design(replace(design, name="copy"), tmp_path / "copy.toml")
    assert replace(load_design(tmp_path / "copy.toml"), name=design.name) == design


def test_each_kind_has_its_own_multipoles(design):
    multipoles = Multipoles(sextupoles=[0] * 6 + [50] + [0] * 3, octupoles=[0] * 10)
    row = replace(design, ring=replace(design.ring, multipoles=multipoles)).lattice.line.elements
    holders = [row[i + 1].name for i, e in enumerate(row[:-2]) if e.kind == "multipole" and row[i + 2] is e]
    assert holders == ["unequal_q2s2"] * 16
    knobs = knobs_of(design, 4, 1e-3)
    varied = knobs.design_with(knobs.strengths_at(np.ones(knobs.size))).ring.multipoles
    assert np.count_nonzero(varied.octupoles) == 10


def test_lengths_come_out_of_the_gaps(design):
    ring = to_pyat(design)
    for name, count, length in (("rf", 1, 1.5), ("bpm", 240, 0.04), ("cor", 240, 0.08)):
        assert [e.Length for e in ring if e.FamName == f"unequal_{name}"] == [length] * count
    assert ring.circumference == approx(300, abs=1e-9)
    thin = replace(design, ring=replace(design.ring, **THIN)).ring_optics
    assert ring.disable_6d(copy=True).get_tune()[:2] == approx((thin.tune_x % 1, thin.tune_y % 1), abs=1e-4)
    assert shortest_period(design.lattice).periods == 4


def test_a_ring_of_equal_cells_with_a_size_for_each_gap(tmp_path):
    cell = load_design(LATTICES / "ring96.toml", 16)
    thin = separate_magnets(cell, count=3, gap=[0.03, 0.2])
    plan = Ring(96, orbit_correction=True, cavity_length=0.15, monitor_length=0.01, corrector_length=0.02)
    with pytest.raises(InputError, match=r"cavity_length_m = 0\.15 does not fit its gap"):
        lattice_optics(replace(thin, ring=plan))
    thick = replace(thin, ring=replace(plan, cavity_length=0.08))
    gaps = [e.length for e in thin.lattice.line.elements if e.kind == "drift"]
    assert gaps[:4] == [0.03, 0.2, 0.03, 0.03]
    assert thick.lattice.length == approx(96 * cell.cell.length, abs=1e-9)
    assert thick.ring_optics.tune_x == approx(cell.optics.tune_x * 96, abs=1e-6)
    save_design(thick, tmp_path / "thick.toml")
    assert load_design(tmp_path / "thick.toml") == thick
    with pytest.raises(InputError, match="the cells have no gaps"):
        lattice_optics(replace(cell, ring=Ring(96, cavity_length=0.1)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arcs": 10}, "must divide arcs = 10"),
        ({"beta_m": [3, 2]}, "stands in place of beta_m"),
        ({"straights": None}, "beta_m is missing"),
        ({"straights": [{"length_m": 4}]}, "Straight 1 .*beta_m: it is missing"),
        ({"straights": [4]}, "Straight 1 of"),
        ({"circumference_m": 301}, "add up to 300 m. Leave it out, or give matching_m"),
        ({"cavity_length_m": 3.9}, "cavity_length_m = 3.9 does not fit .* 3.83 m free"),
        ({"corrector_length_m": 0.11}, "take 0.15 m side by side, in two gaps of each cell"),
        ({"orbit_correction": False}, "without orbit_correction there are none"),
    ],
)
def test_what_does_not_fit_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_design(edited(**changes))


def test_a_stored_gap_is_not_widened_for_a_monitor():
    tables = edited(LATTICES / "magnets-288m.toml", monitor_length_m=0.05)
    tables["achromat"]["layout"]["gaps_m"][0] = 0.04
    with pytest.raises(InputError, match=r"the gap cell_d1 has 0\.04 m"):
        load_design(tables)


def test_a_list_of_gaps_has_one_for_each_in_the_half_cell(design):
    with pytest.raises(InputError, match="has 2 gaps from its start to its middle, and 4 are given"):
        replace(design.magnets, gap=(0.06, 0.14, 0.14, 0.06))


def test_a_saved_design_takes_its_own_straight_and_no_other():
    path = LATTICES / "magnets-288m.toml"
    assert load_design(edited(path, straight_m=5.05)) == load_design(edited(path))
    with pytest.raises(InputError, match=r"straight_m = 5.2, but .* leave 5.05 m"):
        load_design(edited(path, straight_m=5.2))


@pytest.mark.long
def test_the_searches_keep_unequal_straights():
    straights = [{"length_m": length, "beta_m": beta} for length, beta in STRAIGHTS[:2]]
    plan = {"arcs": 12, "cells_per_arc": 7, "circumference_m": 300, "straights": straights}
    limits = {"sextupole_per_m3": 650, "weighted_pole_tip_t": 2.0}
    found = load_design({"beam": {"energy_gev": 2.4}, "limits": limits, "achromat": plan})
    better = optimise_ring(found, 3, 4)
    assert better.ring_optics.emittance < found.ring_optics.emittance
    for each in (found, better):
        check_in_madx(each, STRAIGHTS[:2], 300)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The momentum compaction is near zero")
def test_the_engines_confirm_a_ring_with_lengths(tmp_path):
    command("run", SAVED, "-o", tmp_path)
    magnets = separate_magnets(load_design(LATTICES / "ring96.toml", 16), 3, [0.05, 0.2])
    save_design(replace(magnets, ring=Ring(96, cavity_length=0.04)), tmp_path / "equal.toml")
    command("run", tmp_path / "equal.toml", "-o", tmp_path)
