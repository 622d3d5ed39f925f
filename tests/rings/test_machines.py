"""The search for the lowest emittance that keeps an aperture with errors."""

import copy
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from mathieu_bridge import InputError, load_design
from mathieu_bridge.cellfile.loading import load_tunnel
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.jobs.machine import search_in
from mathieu_bridge.machines.choices import ladder, neighbours, with_more_cells
from mathieu_bridge.machines.rating import LOST, Apertures, median_of, quick_apertures
from mathieu_bridge.machines.search import Found, MachineSearch, best_of, front_of
from mathieu_bridge.machines.trials import ROUGH, Choice, RatedRing, Task, run_trial
from mathieu_bridge.rings import retune, ring_figures
from mathieu_bridge.studies import aperture_score
from mathieu_bridge.studies.aperture_score import MeanAperture, integer_shortfall
from mathieu_bridge.tracking.tracker import tracker_for
from mathieu_bridge.validation import BestMachine, optimise_machine, study_errors
from support import fodo

SMALL = {
    "beam": {"energy_gev": 1.5},
    "limits": {"sextupole_per_m3": 650, "pole_tip_t": 2.0},
    "cell": {"tunes": [0.4, 0.125]},
    "achromat": {
        "arcs": 6,
        "circumference_m": 96,
        "straight_m": 3.5,
        "beta_m": [6, 3],
        "cells_per_arc": 4,
        "fractional_tunes": [0.2, 0.28],
    },
    "magnets": {"count": 4, "gap_m": 0.1},
}


def small_without(*keys):
    tables = copy.deepcopy(SMALL)
    del tables["cell"]
    for key in keys:
        del tables["achromat"][key]
    return load_tunnel(tables)[0]


def test_the_plane_or_momentum_that_falls_shortest_decides():
    assert Apertures(4, 3.5, 3.5, 3).held == 4
    assert Apertures(4, 2.1, 3.5, 3).held == pytest.approx(3)
    assert Apertures(4, 3.5, 1.4, 3).held == pytest.approx(2)
    assert Apertures(4, 3.5, 3.5, 0.3).held == pytest.approx(1)
    assert median_of(Apertures(x, 1, 2, 3) for x in (0, 5, 4)) == (4, 1, 2, 3)


def test_the_front_leaves_out_a_ring_that_another_beats_in_both():
    rings = [(50, 5), (30, 2), (45, 3), (40, 4), (20, 0)]
    trials = [RatedRing(None, None, emittance, Apertures(*[x] * 4), False) for emittance, x in rings]
    assert [trial.emittance for trial in front_of(trials)] == [30, 40, 50]


def test_what_the_file_gives_is_never_varied():
    tunnel, *_ = load_tunnel(SMALL)
    ((only,),) = ladder(tunnel)
    assert only == Choice(4, (0.4, 0.125), None)
    assert with_more_cells(tunnel, only) == [only]
    assert list(neighbours(tunnel, [(only, 0.2)], {only}, np.random.RandomState(1))) == []


@pytest.mark.long
def test_what_the_file_leaves_out_is_varied():
    tunnel = small_without("cells_per_arc", "fractional_tunes")
    counts = [rung[0].cells for rung in ladder(tunnel)]
    assert counts == sorted(set(counts), reverse=True)
    assert counts[0] > 5 > counts[-1] == 3
    parent = Choice(5, (0.4, 0.1), (0.2, 0.28))
    parents = [(parent, 0.1), (parent, -0.1)]
    near = list(islice(neighbours(tunnel, parents, {parent}, np.random.RandomState(1)), 40))
    assert len(set(near)) == 40
    assert {choice.cells for choice in near} == {4, 5, 6}
    assert len({choice.fractions for choice in near}) > 3


def test_a_ring_that_lacks_aperture_is_tried_with_a_lower_tune():
    tunnel, parent = small_without(), Choice(4, (0.4, 0.1), None)
    for lack, sign in ((0.3, -1), (-0.3, 1)):
        near = islice(neighbours(tunnel, [(parent, lack)], {parent}, np.random.RandomState(1)), 10)
        assert {np.sign(choice.cell_tunes[0] - 0.4) for choice in near} == {sign}


@pytest.mark.parametrize(("tunes", "lacks"), [((2.3, 2.4), False), ((2.11, 2.4), True), ((2.3, 2.82), True)])
def test_a_tune_that_nears_an_integer_off_momentum_lowers_the_score(tunes, lacks, monkeypatch):
    with pytest.warns(UserWarning, match="moves with the tunes"):
        ring = retune(fodo(periods=5, cells=2), tunes).ring
    in_pyat = to_pyat(ring.whole()).disable_6d(copy=True)
    fractions = np.array([in_pyat.get_tune(dp=delta) for delta in (-0.04, 0.04)])
    lack = max(0, 0.08 - np.minimum(fractions, 1 - fractions).min())
    assert (lack > 0.02) == lacks
    assert integer_shortfall(tracker_for(ring)) == pytest.approx(lack, abs=1e-3)
    period, score = tracker_for(replace(ring, periods=1)).program, MeanAperture(3, 3, 5, turns=8)
    lowered = np.array([score.quick(period, 0.01, 8), score.thorough(period).score])
    monkeypatch.setattr(aperture_score, "integer_shortfall", lambda engine: 0.0)
    plain = score.quick(period, 0.01, 8), score.thorough(period).score
    assert lowered / plain == pytest.approx(np.exp(-lack / 0.2), rel=0.03)


def test_aperture_to_spare_is_spent_on_one_more_cell():
    """All jobs are finished already: four cells have twice the aperture, and five have it at one tune."""

    class Results(dict):
        def __contains__(self, key):
            return True

        def __missing__(self, key):
            choice = eval(key[key.index("Choice") :])
            x = (
                8e-3
                if choice.cells <= 4
                else 5e-3
                if (choice.cells, choice.cell_tunes[0]) == (5, 0.44)
                else 1e-3
            )
            if key.startswith("seed"):
                return Apertures(x, x, x, x)
            return RatedRing(choice, None, choice.cells**-3, Apertures(x, x, x, x), key.startswith("fine"))

    task = Task(small_without("cells_per_arc"), None, 4e-3)
    best = MachineSearch(task, None, Results(), print).run().best
    assert (best.choice.cells, best.apertures.x) == (5, 5e-3)


def test_the_jobs_of_another_task_and_damaged_ones_are_done_again(tmp_path):
    tunnel, errors, _ = load_tunnel(SMALL)
    task = Task(tunnel, errors, 4e-3)
    search_in(tmp_path, task, None, print).store["job"] = Apertures(1, 2, 3, 4)
    assert search_in(tmp_path, task, None, print).store["job"] == (1, 2, 3, 4)
    assert "job" not in search_in(tmp_path, Task(tunnel, errors, 5e-3), None, print).store
    (file,) = (tmp_path / "finished").iterdir()
    file.write_bytes(file.read_bytes()[:20])
    assert "job" not in search_in(tmp_path, task, None, print).store


@pytest.mark.parametrize(
    ("found", "passed"), [((4, 2.8, 2.8, 1), True), ((3.9, 3, 3, 1), False), ((5, 2.7, 3, 1), False)]
)
def test_the_verdict_counts_the_aperture_off_momentum(found, passed):
    best = BestMachine(None, 4e-11, 4e-3, Apertures(*np.multiply(found, 1.000001e-3)), LOST, [])
    assert best.passed == passed
    assert best.summary.startswith("NOT REACHED") != passed


def test_a_ring_that_reaches_the_aperture_beats_one_that_is_only_higher():
    flat, high = (Found(None, [Apertures(*sizes)], []) for sizes in ((4.3, 3.2, 3.2, 1), (3.8, 3, 3, 2)))
    assert best_of([flat, high], 4) is flat
    assert best_of([flat, high], 5) is high


def test_the_verdict_shows_a_loss_that_the_median_hides():
    seeds = [(5, 4, 4, 3), (6, 3, 0, 3), (7, 5, 5, 2)]
    found = Found(None, [Apertures(*np.multiply(seed, 1e-3)) for seed in seeds], [])
    best = BestMachine(None, 4e-11, 4e-3, found.median, found.least, [])
    assert best.passed
    assert "has ±6.00 mm in x, ±4.00 and ±4.00 mm" in best.summary
    assert best.summary.endswith("is ±5.00, ±3.00, ±0.00 and 2.00 mm.")


@pytest.mark.parametrize(
    ("file", "aperture", "cause"),
    [
        ("lattices/sls2.toml", 4e-3, "achromat"),
        ("lattices/magnets-288m.toml", 4e-3, "needs a tunnel"),
        ("lattices/tunnel-288m.toml", float("nan"), "0.1 to 100 mm"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, file, aperture, cause):
    with pytest.raises(InputError, match=cause):
        optimise_machine(file, aperture, tmp_path / "best.toml")
    assert not list(tmp_path.iterdir())


def test_the_shipped_machine_in_pyat():
    design = load_design("lattices/machine-288m.toml")
    ring = to_pyat(design).disable_6d(copy=True)
    assert ring.circumference == pytest.approx(288)
    assert ring.radiation_parameters().emittances[0] < 30e-12
    assert ring.get_optics()[0].beta[0] < 6.6001
    # Its tune x falls on both sides of δ = 0, and errors open a stop band at the integer.
    assert all(0.05 < ring.get_tune(dp=delta)[0] < 0.3 for delta in (-0.03, 0.03))
    assert min(design.magnets.gaps) >= 0.1
    peaks = ring_figures(design)["peak_fields"]
    assert max(peaks["pole_tip"], peaks["weighted_pole_tip"]) <= 2.0


@pytest.mark.long
def test_the_shipped_machine_keeps_its_aperture_on_other_seeds():
    assert quick_apertures(load_design("lattices/machine-288m.toml"), range(501, 506), 1000).x >= 2.5e-3


class Stopped(Exception):
    pass


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::mathieu_bridge.PhysicsWarning")
def test_a_search_goes_on_after_a_stop_and_its_result_holds_in_a_study(tmp_path):
    def stop(line):
        raise Stopped

    output = tmp_path / "best.toml"
    with pytest.raises(Stopped):
        optimise_machine(SMALL, 3e-3, output, workers=1, progress=stop)
    assert not output.exists()

    lines = []
    found = optimise_machine(SMALL, 3e-3, output, workers=2, progress=lines.append)
    assert lines[0].startswith("longer searches")
    assert found.passed
    assert load_design(found.front[0].path) == load_design(output)
    study = study_errors(load_design(output), tmp_path / "study", 3)
    assert np.median(study.values("aperture_x_high")) == pytest.approx(found.apertures.x, rel=0.25)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::mathieu_bridge.PhysicsWarning")
def test_on_a_cluster_an_aperture_out_of_reach_gives_the_best_ring_and_says_so(tmp_path, cluster):
    found = optimise_machine(SMALL, 60e-3, tmp_path / "best.toml", scheduler=cluster.scheduler_address)
    assert found.summary.startswith("NOT REACHED")
    assert 3e-3 < found.apertures.x < 60e-3
    assert ring_figures(load_design(tmp_path / "best.toml"))["emittance"] == pytest.approx(found.emittance)


@pytest.mark.long
def test_a_trial_is_rated_and_stored_as_it_is_run(tmp_path):
    undulators = [{"straights": [2], "period_mm": 20, "length_m": 2, "k": 2, "gap_mm": 1}]
    tunnel, errors, how = load_tunnel(
        SMALL | {"operation": {"chamber_radius_mm": 1, "undulators": undulators}}
    )
    task = Task(tunnel, errors, 4e-3, operation=how)
    trial = run_trial(task, Choice(4, (0.4, 0.125), None), ROUGH, None, search=False)
    assert (0 < trial.apertures.x < 1e-3, 0 < trial.apertures.y < 5e-4) == (True, True)
    search_in(tmp_path, task, None, print).store["job"] = trial
    assert search_in(tmp_path, task, None, print).store["job"].design.operation == how
    assert "job" not in search_in(tmp_path, Task(tunnel, errors, 4e-3), None, print).store
