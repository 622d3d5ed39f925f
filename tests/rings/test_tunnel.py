"""Rings from their tunnels. What the search claims is measured in pyAT and MAD-X."""

import json
import math
import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, MatchError, PhysicsWarning, load_design, save_design
from mathieu_bridge.achromats import building
from mathieu_bridge.achromats.arc_search import ArcSearch
from mathieu_bridge.achromats.tunnel import _with_rf, cancelling_tunes
from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.rings import magnet_list, optimise_ring, ring_figures, separate_magnets
from mathieu_bridge.rings.design import arc_of
from support import CASES, LATTICES, command

pytestmark = pytest.mark.filterwarnings("ignore:To meet the ring's targets")
LIMITS = {"sextupole_per_m3": 650, "weighted_pole_tip_t": 2.0}


def tunnel(energy, arcs, circumference, straight, beta, **more):
    table = {"arcs": arcs, "circumference_m": circumference, "straight_m": straight, "beta_m": beta}
    return {"beam": {"energy_gev": energy}, "limits": LIMITS, "achromat": table | more}


def check_in_madx(design, circumference, straight, beta, fractions, highest_jx=2.4):
    with to_madx(design) as engine:
        survey = engine.survey()
        assert (survey.x[-1], survey.z[-1], survey.s[-1]) == approx((0, 0, circumference), abs=1e-6)
        twiss = engine.twiss()
        summary = twiss.summary
        assert (summary.q1 % 1, summary.q2 % 1) == approx(fractions, abs=1e-6)
        assert (summary.dq1, summary.dq2) == approx((1, 1), abs=1e-3)
        assert (twiss.betx[0], twiss.bety[0]) == approx(beta, rel=0.1)
        assert abs(twiss.dx[0]) < 1e-7
        assert 2 * twiss.s[np.flatnonzero(twiss.k1l)[0] - 1] == approx(straight)
    magnets = magnet_list(design)
    assert max(family.weighted_pole_tip_t for family in magnets) <= 2
    assert max(abs(family.sextupole_per_m3) for family in magnets) <= 650
    figures = ring_figures(design)
    assert 0.9 <= figures["jx"] <= highest_jx
    assert min(-figures["rf_acceptance_low"], figures["rf_acceptance_high"]) >= 0.04


def test_a_voltage_that_is_left_out_holds_four_per_cent_in_pyat():
    """At this harmonic number, three times the energy loss would not."""
    design = load_design(CASES / "unequal_straights.toml")
    arc = arc_of(replace(design, ring=replace(design.ring, voltage=None, harmonic=5000)))
    ring = to_pyat(replace(design, ring=_with_rf(arc).plan)).disable_6d(copy=True)
    beam = ring.radiation_parameters()
    q = ring.rf_voltage / beam.U0
    shape = math.sqrt(q**2 - 1) - math.acos(1 / q)
    height = math.sqrt(
        2 * beam.U0 * shape / (math.pi * abs(beam.alphac) * ring.harmonic_number * ring.energy)
    )
    assert q > 3.3
    assert 0.04 <= height < 0.05


@pytest.mark.long
def test_the_shipped_tunnel():
    check_in_madx(load_design(LATTICES / "tunnel-528m.toml"), 528, 4.6, (9, 2), (0.2, 0.28))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_any_sensible_tunnel(seed):
    random = np.random.default_rng(seed)
    energy = round(random.uniform(1, 6), 1)
    circumference = round(np.clip(70 * energy**1.4 * random.uniform(1, 1.5), 80, 1400))
    arcs = max(4, round(circumference / random.uniform(20, 32)))
    straight = round(circumference / arcs * random.uniform(0.15, 0.25), 1)
    beta = np.round(random.uniform((3, 2), (12, 5)), 1).tolist()
    fractions = np.round(random.uniform(0.05, 0.45, 2) + random.choice([0, 0.5], 2), 3).tolist()
    design = load_design(tunnel(energy, arcs, circumference, straight, beta, fractional_tunes=fractions))
    check_in_madx(design, circumference, straight, beta, fractions)


@pytest.mark.parametrize("cells", [5, 7, 8, 9, 11])
def test_the_cell_tunes_cancel_the_third_order_resonances(cells):
    (x, y), _ = cancelling_tunes(cells)
    for a, b in ((1, 0), (3, 0), (1, 2), (1, -2)):
        assert abs(np.exp(2j * np.pi * (a * x + b * y) * np.arange(cells)).sum()) < 1e-12


@pytest.mark.long
def test_tunes_near_the_free_ones_say_what_gave_way():
    with pytest.warns(PhysicsWarning, match="the cell tunes are shifted by"):
        design = load_design(CASES / "rings/near_tunes.toml")
    assert to_pyat(design).get_tune() == approx((0.72, 0.62), abs=1e-5)


@pytest.mark.long
def test_the_advice_for_tunes_out_of_reach_works():
    tables = tunnel(2.4, 12, 288, 5, [6, 3], cells_per_arc=7, tunes=[20.2, 16.3])
    with pytest.raises(MatchError, match="The nearest that it reaches") as error:
        load_design(tables)
    nearest = json.loads(re.findall(r"tunes = (\[.*?\])", str(error.value))[-1])
    tables["achromat"]["tunes"] = nearest
    optics = load_design(tables).ring_optics
    assert [optics.tune_x, optics.tune_y] == approx(nearest)
    assert np.mod(nearest, 1) == approx((0.2, 0.3))


@pytest.mark.long
def test_the_advice_for_cells_that_are_too_short_works():
    tables = tunnel(2.4, 12, 288, 5, [6, 3], cells_per_arc=20)
    with pytest.raises(MatchError, match="Leave cells_per_arc out"):
        load_design(tables)
    del tables["achromat"]["cells_per_arc"]
    assert load_design(tables).lattice.length == approx(288)


def test_a_tunnel_without_room_or_limits():
    with pytest.raises(InputError, match="do not fit into one period of 6 m"):
        load_design(tunnel(2.4, 12, 72, 5, [6, 3]))
    with pytest.raises(InputError, match="No limit fixes the length"):
        load_design(tunnel(2.4, 12, 288, 5, [6, 3]) | {"limits": {}})


@pytest.mark.long
def test_a_short_straight_is_shown_and_warned_of(tmp_path):
    result = command("export", CASES / "rings/short_straight.toml", "-o", tmp_path, "--format", "madx")
    assert "straights of 0.2 m" in result.stdout
    assert "straights are only 0.2 m long" in result.stderr


@pytest.mark.long
def test_a_cell_without_a_length():
    design = load_design(CASES / "rings/no_length.toml")
    assert (design.lattice.length, design.cell.b, design.ring.cells_per_arc) == (approx(528), (-0.9,), 9)


@pytest.mark.long
def test_the_floor_on_the_compaction_is_the_rings():
    assert to_pyat(load_design(CASES / "rings/compaction_floor.toml")).get_mcf() >= 5e-5


@pytest.mark.long
def test_an_optimised_ring_is_built_again_without_a_search(tmp_path, monkeypatch):
    source, output = LATTICES / "achromat-288m.toml", tmp_path / "better.toml"
    command("optimise", source, "-o", output, "--harmonics", 2, "--sextupole-order", 3)
    assert "layout" in tomllib.loads(output.read_text())["achromat"]
    building.build_achromat.cache_clear()
    with monkeypatch.context() as patch:
        patch.delattr(ArcSearch, "_evaluation")
        design = load_design(output)
        save_design(design, tmp_path / "again.toml")
        assert load_design(tmp_path / "again.toml") == design
    check_in_madx(design, 288, 5.05, (6, 3), (0.61, 0.27))
    assert to_pyat(design).radiation_parameters().emittances[0] < 25e-12

    changed = replace(design, ring=replace(design.ring, tunes=(55.7, 17.2), beta=(6.2, 3.0)))
    check_in_madx(changed, 288, 5.05, (6.2, 3), (0.7, 0.2), highest_jx=2.9)  # its bends are no longer free


def test_a_ring_of_equal_cells_keeps_its_size_and_its_tunes():
    cell = {"length_m": 1.7, "tunes": [0.442, 0.153], "b": [-1.0]}
    design = load_design(
        {"beam": {"energy_gev": 2.4}, "cell": cell, "limits": LIMITS, "ring": {"cells": 100}}, 32
    )
    better = optimise_ring(design, 2, 3)
    assert (better.lattice.length, better.lattice.angle) == approx((170, math.tau))
    assert (better.optics.tune_x, better.optics.tune_y) == approx((0.442, 0.153))
    assert better.ring_optics.emittance < 0.8 * design.ring_optics.emittance


@pytest.mark.long
def test_a_neighbouring_number_of_cells_wins_where_the_first_guess_is_poor():
    """The guess has 4 cells, which give 138 pm."""
    design = load_design(tunnel(2.5, 20, 320, 6, [8, 2.5]))
    check_in_madx(design, 320, 6, (8, 2.5), (0.2, 0.28))
    assert design.ring_optics.emittance < 55e-12


@pytest.mark.long
def test_magnets_get_fewer_cells_where_the_smooth_ring_is_too_crowded_for_them():
    smooth = load_design(tunnel(2.5, 20, 320, 6, [8, 2.5]))
    with pytest.warns(PhysicsWarning, match="template's 5 cells in an arc.*with 4"):
        design = separate_magnets(smooth)
    check_in_madx(design, 320, 6, (8, 2.5), (0.2, 0.28))


@pytest.mark.long
def test_magnets_keep_the_name_and_warn_of_a_tune_that_moves(tmp_path):
    source = tmp_path / "source.toml"
    source.write_text('name = "mine"\n' + (LATTICES / "achromat-288m.toml").read_text())
    said = command("magnets", source, "-o", tmp_path / "m.toml").stderr
    design = load_design(tmp_path / "m.toml")
    assert design.name == "mine"
    assert ("tunes move from [55.61, 17.27]" in " ".join(said.split())) == (
        design.ring.tunes != (55.61, 17.27)
    )
