"""Rings with errors: what is drawn, what the correction leaves, and studies that stop and go on."""

import json
import time
import tomllib
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, load_design, save_design
from mathieu_bridge.cli import main
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.girders import starts_of_lines, supports_of
from mathieu_bridge.rings import Errors, optimise_aperture
from mathieu_bridge.support.keys import keys_of
from mathieu_bridge.support.workers import executor
from mathieu_bridge.validation import study_errors
from support import (
    LATTICES,
    NO_ERRORS,
    call,
    cell_file,
    command,
    converged_pyat,
    fodo,
    madx,
    steerable,
    with_errors,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return study_errors(
        steerable(), tmp_path_factory.mktemp("errors"), 2, turns=50, workers=1, correct="orbit"
    )


def rings_in(folder):
    return {path.name: path.read_bytes() for path in folder.glob("seed_*")}


def test_errors_have_their_size_and_their_cutoff():
    row = fodo(cells=400).line.elements
    built = with_errors(
        row, supports_of(row), replace(NO_ERRORS, magnet_offset=1e-4, gradient=1e-3), 1
    ).elements
    offsets = np.array([e.misalignment[:2] for e in built if e.misalignment])
    gradients = np.array([new.kn[1] / old.kn[1] - 1 for new, old in zip(built, row, strict=True) if old.kn])
    # A Gaussian that is cut off at two sigma keeps 0.88 of its width.
    assert (offsets.std() / 1e-4, gradients.std() / 1e-3) == approx((0.88, 0.88), rel=0.05)
    assert 1.9e-4 < np.abs(offsets).max() <= 2e-4
    assert not any(e.hkick for e in built)


def test_a_smooth_cell_moves_as_a_whole():
    line = load_design(LATTICES / "achromat-288m.toml").lattice.line
    supports = supports_of(line.elements, starts_of_lines(line))
    assert (len(supports.magnets), len(supports.girders) >= 12 * 11) == (12 * 19, True)
    built = with_errors(line.elements, supports, Errors(), 1).elements
    slices = [built[index] for index in supports.magnets[7] if built[index].angle]
    steps = np.diff([e.misalignment.dy for e in slices])
    assert (len(slices), steps) == (32, approx(slices[0].misalignment.dphi * 0.05))


def test_the_written_rings_are_corrected_and_agree(study):
    assert study.passed
    for seed in study.seeds:
        ring = at.load_lattice(study.page.parent / f"seed_{seed.seed}.json")
        ideal = converged_pyat(steerable(), 1)
        _, summary, twiss = ring.get_optics(at.Monitor)
        orbit = twiss.closed_orbit[:, [0, 2]].T
        assert orbit.std(axis=1) == approx([seed.figures["orbit_x"], seed.figures["orbit_y"]], rel=0.2)
        assert summary.tune == approx(ideal.get_tune(), abs=2e-4)
        beat = twiss.beta / ideal.get_optics(at.Monitor)[2].beta - 1
        assert np.sqrt(np.mean(beat[:, 1] ** 2)) == approx(seed.figures["beta_beat_y"], rel=1e-3)
        assert seed.figures["reading_y"] < 2e-6
        with madx(
            f"{call(study.page.parent / f'seed_{seed.seed}.madx')} rf, volt=0; use, sequence=small; twiss;"
        ) as engine:
            table = engine.table.twiss
            assert np.array([table.x, table.y])[:, table.keyword == "monitor"] == approx(orbit, abs=2e-7)
        for e in ring[at.Corrector]:
            e.KickAngle[:] = 0
        assert ring.find_orbit4(0.0, at.Monitor)[1][:, 2].std() > 1.5 * orbit[1].std()
    assert len(set(study.values("emittance_y"))) == 2
    assert study.values("emittance_x") == approx(study.ideal["emittance_x"], rel=0.05)


@pytest.mark.long
def test_without_errors_it_is_the_ideal_ring(tmp_path):
    study = study_errors(steerable(), tmp_path, 1, NO_ERRORS, turns=50)
    figures = study.seeds[0].figures
    assert {key: figures[key] for key in study.ideal} == approx(study.ideal, rel=0.02, abs=1e-15)
    assert (figures["corrector_max_x"], figures["beta_beat_x"]) == approx((0, 0), abs=2e-6)


@pytest.mark.long
def test_a_stopped_study_goes_on_with_other_workers(study, tmp_path):
    def stop(message):
        if message.startswith("1 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study_errors(steerable(), tmp_path, 4, turns=50, workers=1, progress=stop, correct="orbit")
    assert sorted(rings_in(tmp_path)) == ["seed_1.json", "seed_1.madx"]
    first = (tmp_path / "seed_1.json").stat().st_mtime_ns
    (tmp_path / "finished/2.json").write_text("{")
    assert study_errors(steerable(), tmp_path, 2, turns=50, workers=2).seeds == study.seeds
    assert (tmp_path / "seed_1.json").stat().st_mtime_ns == first
    assert rings_in(tmp_path) == rings_in(study.page.parent)


def test_other_inputs_are_not_mixed_in(study, tmp_path):
    folder, before = study.page.parent, rings_in(study.page.parent)
    for lattice, options in (
        (steerable(), {"errors": Errors(cutoff=3), "turns": 50}),
        (steerable(), {"turns": 51}),
        (steerable(), {"turns": 50, "correct": "optics"}),
        (steerable(), {"turns": 50, "corrector_limit": 1e-3}),
        (replace(steerable(), energy=1.4e9), {"turns": 50}),
    ):
        with pytest.raises(InputError, match="not mixed"):
            study_errors(lattice, folder, 5, **options)
    assert rings_in(folder) == before
    (tmp_path / "seed_1.json").write_text("mine")
    with pytest.raises(InputError, match="not from a study"):
        study_errors(steerable(), tmp_path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[error]\ngirder_offset_um = 1", "did you mean errors?"),
        ("girder_offset_um = 1\n[errors]", "belongs under [errors]"),
        ("[beam]\nenergy_gev = 1", "[errors] is missing"),
    ],
)
def test_nothing_in_a_file_of_errors_is_passed_over(text, words, tmp_path):
    (tmp_path / "e.toml").write_text(text)
    options = "--errors", tmp_path / "e.toml", "-o", tmp_path / "out"
    assert words in " ".join(command("errors", LATTICES / "host.opa", *options, status=2).stderr.split())


@pytest.mark.long
def test_seeds_that_fail_say_why(tmp_path):
    path = write_lattice(steerable(), tmp_path / "a.madx").path
    (tmp_path / "e.toml").write_text("[errors]\nmagnet_offset_um = 1\ngradient_error = 0.2\n")
    words = "--errors", tmp_path / "e.toml", "--magnet-offset-um", 30000, "--turns", 5
    result = command("errors", path, "--seeds", 2, "-o", tmp_path / "out", *words, status=1)
    assert "Seed 2 failed: the first turn gets no further than monitor" in result.stdout
    data = json.loads((tmp_path / "out/small.errors.json").read_bytes())
    assert (data["errors"]["magnet_offset"], data["errors"]["gradient"]) == (0.03, 0.2)
    assert "Seed 1 failed" in (tmp_path / "out/small.errors.html").read_text(encoding="utf-8")
    assert rings_in(tmp_path / "out") == {}


def test_a_ring_that_cannot_be_steered_is_told_the_key(tmp_path):
    edits = ("angle_deg = 3.75\n", ""), ("= 32", "= 16")
    cell = cell_file(
        tmp_path, *edits, extra="[errors]\ngirder_offset_um = 5\nmagnet_offset_um = 2\n[ring]\ncells = 96\n"
    )
    words = "errors", cell, "-o", tmp_path / "out", "--seeds", 1, "--turns", 5
    assert "Add orbit_correction = true to its [ring]" in command(*words, status=2).stderr
    assert (
        "no monitors and no correctors"
        in command("errors", LATTICES / "host.opa", "-o", tmp_path, status=2).stderr
    )
    cell.write_text(cell.read_text() + "orbit_correction = true\n")
    design = load_design(cell)
    assert sum(e.kind == "monitor" for e in design.lattice.line.elements) == 192
    assert design.errors == Errors(girder_offset=5e-6, magnet_offset=2e-6)
    save_design(design, tmp_path / "again.toml")
    assert load_design(tmp_path / "again.toml") == design
    assert set(tomllib.loads((tmp_path / "again.toml").read_text())["errors"]) == {
        key.name for key in keys_of(Errors).values()
    }


def test_the_options_state_the_true_defaults():
    helps = {option.name: option.help for option in main.commands["errors"].params if hasattr(option, "help")}
    stated = {
        name: key.to_si(float(helps[key.name].split("; ")[1].split()[0]))
        for name, key in keys_of(Errors).items()
    }
    assert stated == {name: getattr(Errors(), name) for name in stated}
    assert (
        "magnet_roll_urad"
        in command("errors", "a.madx", "-o", "a", "--magnet-roll-urad", -1, status=2).stderr
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_same(study, cluster, tmp_path):
    import psutil

    ended = []

    def end_a_worker(message):
        busy = [worker for worker in cluster.scheduler.workers.values() if worker.processing]
        if message.startswith("1 of") and busy:
            ended.append(busy[0].address)
            psutil.Process(busy[0].pid).kill()

    folder = tmp_path / "out"
    found = study_errors(
        steerable(),
        folder,
        8,
        turns=50,
        scheduler=cluster.scheduler_address,
        progress=end_a_worker,
        correct="orbit",
    )
    assert ended[0] not in cluster.scheduler.workers
    assert (len(found.seeds), found.seeds[:2]) == (8, study.seeds)
    assert rings_in(study.page.parent).items() < rings_in(folder).items()

    ring = "[ring]\ncells = 96\n[limits]\nsextupole_per_m3 = 650\n"
    design = load_design(cell_file(tmp_path, ("angle_deg = 3.75\n", ""), ("= 32", "= 16"), extra=ring))
    there = optimise_aperture(design, 4, evaluations=120, scheduler=cluster.scheduler_address)
    assert there == optimise_aperture(design, 4, evaluations=120, workers=1) != design


def test_workers_and_a_scheduler_exclude_each_other(tmp_path):
    with pytest.raises(InputError, match="and not both"):
        study_errors(steerable(), tmp_path, workers=2, scheduler="tcp://127.0.0.1:1")
    with pytest.raises(InputError, match="No Dask scheduler answers"):
        study_errors(steerable(), tmp_path, scheduler="nonsense://")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
def test_magnets_with_corrector_windings(tmp_path):
    lattice = steerable()
    bare = replace(lattice, line=lattice.line.rebuilt(lambda e: [] if e.kind == "corrector" else [e]))
    ring = converged_pyat(bare, 1)
    ring.save(tmp_path / "bare.mat")
    for e in ring[at.Sextupole]:
        e.KickAngle = np.zeros(2)
    ring.save(tmp_path / "wound.mat")
    words = "--seeds", 1, "--turns", 5, "--json", "-o"
    assert "--correctors" in command("errors", tmp_path / "bare.mat", *words, tmp_path / "a", status=2).stderr
    named = json.loads(
        command("errors", tmp_path / "bare.mat", "--correctors", "S*", *words, tmp_path / "b").stdout
    )
    found = json.loads(command("errors", tmp_path / "wound.mat", *words, tmp_path / "c").stdout)
    assert "20 correctors" in found["notes"][0]
    assert named["seeds"][0]["figures"] == approx(found["seeds"][0]["figures"], rel=1e-6, abs=1e-15)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_local_workers_end_quietly_with_jobs_waiting():
    with executor(1) as pool:
        pool.submit(time.sleep, 0).result()
        futures = [pool.submit(time.sleep, 0.001) for _ in range(5000)]
    assert all(future.done() for future in futures)
