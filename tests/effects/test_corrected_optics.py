"""The correction of optics and coupling. The written ring is loaded in pyAT, which judges it."""

import json
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Line, load_design, save_design
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.imperfections.random_errors import ElementArrays, drawn_errors
from mathieu_bridge.imperfections.trims import Hardware
from mathieu_bridge.lattice.girders import supports_of
from mathieu_bridge.rings import Errors, Operation
from mathieu_bridge.studies.lifetime import stored_beam
from mathieu_bridge.studies.seed_figures import apertures
from mathieu_bridge.studies.seed_setup import setup_of
from mathieu_bridge.studies.seeds import QuickSeeds, run_seed
from mathieu_bridge.support.files import locked
from mathieu_bridge.tracking import momentum
from mathieu_bridge.validation import beam_lifetime, study_errors
from support import (
    LATTICES,
    NO_ERRORS,
    cell_file,
    command,
    converged_pyat,
    pyat_track,
    steerable,
    with_errors,
)

TURNS = 50
ERRORS = Errors(gradient=2e-2, magnet_roll=4e-3, dipole=2e-3, sextupole=0.05)
"""Large enough for the small ring to need each step."""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return study_errors(steerable(), tmp_path_factory.mktemp("optics"), 1, ERRORS, turns=TURNS, workers=1)


@pytest.fixture
def written(study):
    return at.load_lattice(study.page.parent / "seed_1.json").disable_6d(copy=True)


def quick(errors=ERRORS, lattice=None, **hardware):
    setup = setup_of(lattice or steerable(), errors, TURNS, smooth_cells=False)
    return QuickSeeds(replace(setup, hardware=Hardware(**hardware)))


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def test_beat_coupling_tunes_and_chromaticity_are_restored(study, written):
    seed = study.seeds[0]
    before = seed.steps["orbit and tunes"]
    figures = seed.figures
    _, ideal, wanted = converged_pyat(steerable(), 1).get_optics(at.Monitor, get_chrom=True)
    _, ring, found = written.get_optics(at.Monitor, dp=figures["energy_offset"], get_chrom=True)
    beat = rms(found.beta / wanted.beta - 1)
    assert beat == approx([figures["beta_beat_x"], figures["beta_beat_y"]], rel=1e-2)
    assert beat.max() < 0.01 < 0.03 < min(before["beta_beat_x"], before["beta_beat_y"])
    assert ring.tune == approx(ideal.tune, abs=2e-4)
    assert ring.chromaticity == approx(ideal.chromaticity, abs=0.015)
    assert abs(before["chromaticity_x"] - ideal.chromaticity[0]) > 0.03
    assert rms(found.dispersion[:, 2]) < 0.1 * before["dispersion_error_y"]
    assert figures["emittance_y"] < 0.02 * before["emittance_y"]
    assert study.passed


def test_the_rf_of_the_written_ring_gives_the_beam_its_energy(study, written):
    figures = study.seeds[0].figures
    assert abs(figures["energy_offset"]) > 1e-4
    (cavity,) = written[at.RFCavity]
    cavity.TimeLag = 0.0  # with no radiation, there is no energy to make up
    orbit = written.enable_6d(at.RFCavity, copy=True).find_orbit6()[0]
    assert orbit[4] == approx(figures["energy_offset"], rel=1e-3)
    design_frequency = cavity.HarmNumber * at.constants.clight / written.circumference
    assert figures["rf_shift"] == approx(cavity.Frequency / design_frequency - 1, rel=1e-3)
    assert figures["corrector_rms_x"] < study.seeds[0].steps["orbit and tunes"]["corrector_rms_x"]


def test_the_trims_in_the_report_are_those_of_the_written_ring(study, written):
    figures = study.seeds[0].figures
    skew = [e.PolynomA[1] * (e.Length or 1) for e in (*written["*_trim"], *written[at.Quadrupole])]
    assert (rms(skew), np.abs(skew).max()) == approx((figures["skew_trim_rms"], figures["skew_trim_max"]))
    page = study.page.read_text()
    assert page.index("Through the steps") < page.rindex("strongest skew trim")


def test_madx_would_notice_another_beta_or_dispersion(study):
    seed = study.seeds[0]
    assert 0 < seed.figures["madx_beta_gap"] < 1e-3
    assert 0 < seed.figures["madx_dispersion_gap"] < 1e-4
    for key, name in (("madx_beta_gap", "beta"), ("madx_dispersion_gap", "dispersion")):
        wrong = replace(study, seeds=[replace(seed, figures=seed.figures | {key: 5e-3})])
        assert (wrong.passed, f"differ in the {name} of" in wrong.summary) == (False, True)


def test_the_quick_seed_is_the_seed_of_the_study(study, written):
    full = study.seeds[0].figures
    seed = quick().corrected(1)
    assert seed.figures.pop("emittance_y") == approx(full["emittance_y"], abs=1e-4 * full["emittance_x"])
    assert seed.figures == approx({key: full[key] for key in seed.figures}, rel=0.15)
    # Not the skew trims: their last step is judged by a vertical emittance of 1e-6 of the horizontal one.
    for key in ("orbit_y", "corrector_rms_x", "trim_rms", "emittance_x"):
        assert seed.figures[key] == approx(full[key], rel=0.02)
    particle = np.array([[4e-3, 0, 2e-3, 0, 0.005, 0]]).T  # after three turns, to a part in 200 of that
    assert seed.tracker.run(particle, 3).particles[:4] == approx(
        pyat_track(written, particle, 3)[:4], abs=2e-5
    )


def test_the_quick_path_needs_no_pyat():
    program = (
        "import sys, mathieu_bridge as m\n"
        "from mathieu_bridge.studies.seeds import QuickSeeds\n"
        "from mathieu_bridge.studies.seed_setup import setup_of\n"
        f"ring = m.load_design({str(LATTICES / 'magnets-288m.toml')!r}).lattice\n"
        "found = QuickSeeds(setup_of(ring, m.rings.Errors(), 1, False)).corrected(1).figures\n"
        "print(found['beta_beat_x'] < 0.03, found['emittance_y'] < 1e-13, 'at' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "True True False\n", done.stderr


def test_the_correction_sees_only_what_the_monitors_read():
    def beat(**of_monitors):
        return quick(replace(ERRORS, **of_monitors)).corrected(1).figures["beta_beat_y"]

    perfect = beat(monitor_noise=0, monitor_gain=0, monitor_roll=0)
    assert beat(monitor_noise=2e-5) > 3 * perfect
    assert perfect != beat(monitor_noise=0, monitor_gain=0.1, monitor_roll=0.05) < perfect + 0.005


def test_monitors_have_their_gain_roll_and_noise():
    row = steerable(200).line.elements
    errors = Errors(monitor_gain=0.05, monitor_roll=0.02, monitor_noise=3e-6)
    monitors = drawn_errors(ElementArrays(row), supports_of(row), errors, 1).monitors
    x, y = monitors.read(monitors.zeros + np.array([[1.0], [0.0]]))
    assert (x.std(), y.std()) == approx((0.88 * 0.05, 0.88 * 0.02), rel=0.1)
    assert monitors.read(monitors.zeros).std() == approx(3e-6, rel=0.1)


def test_limits_hold_and_the_others_take_over():
    free = quick().corrected(1).figures
    limits = {"corrector_limit": 0.7 * free["corrector_max_x"], "trim_limit": 0.6 * free["trim_max"]}
    held = quick(**limits).corrected(1).figures
    assert (held["corrector_max_x"], held["trim_max"]) == approx(tuple(limits.values()))
    assert held["beta_beat_x"] < 0.015


@pytest.mark.long
def test_only_the_named_families_are_trimmed(tmp_path):
    options = "--trims", "sd", "--skew-trims", "s*", "--gradient-error", 0.005, "--seeds", 1, "--turns", 5
    source = write_lattice(steerable(), tmp_path / "a.madx").path
    assert "10 normal and 20 skew trims" in " ".join(
        command("errors", source, "-o", tmp_path, *options).stdout.split()
    )
    ring = at.load_lattice(tmp_path / "seed_1.json")
    magnets = [e for e in ring if hasattr(e, "PolynomB") and not e.FamName.startswith("q")]
    assert {e.FamName[:2] for e in magnets if e.PolynomB[1]} == {"sd"}
    assert {e.FamName[:2] for e in ring if hasattr(e, "PolynomA") and e.PolynomA[1]} == {"sf", "sd"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--trims", "none"], "no magnet family 'none'"),
        (["--correct", "orbit", "--trims", "qf"], "has no trims"),
        (["--correct", "orbit", "--monitor-noise-um", 2], "offsets only"),
        (["--trim-limit-per-m", 0], "above 0"),
        (["--current-ma", -1], "current_ma = -1: give"),
    ],
)
def test_what_does_not_apply_is_refused(words, message, tmp_path):
    source = write_lattice(steerable(), tmp_path / "a.opa").path
    assert message in " ".join(
        command("errors", source, "-o", tmp_path / "out", *words, status=2).stderr.split()
    )
    assert not (tmp_path / "out").exists()


def test_a_second_study_is_kept_out_of_a_running_one(tmp_path):
    with locked(tmp_path), pytest.raises(InputError, match="Another study is running"):
        study_errors(steerable(), tmp_path)
    assert not list(tmp_path.iterdir())


def test_multipole_errors_have_their_field_at_the_radius():
    """At 20 mm on the x axis, in pyAT."""
    none = Errors(magnet_offset=0, magnet_roll=0, girder_offset=0, girder_roll=0, gradient=0, dipole=0)
    errors = replace(none, multipole_radius=0.02, systematic={"quadrupole": {"b6": 3e-3, "a4": -1e-3}})
    row = (Element("q", "quadrupole", 0.01, kn=(0, 2.0)),)
    built = with_errors(row, supports_of(row), errors, 1).elements
    lattice = replace(steerable(), line=Line("q", tuple(built)))
    _, px, _, py, _, _ = pyat_track(converged_pyat(lattice), [[0.02], [0], [0], [0], [0], [0]], 1)[:, 0]
    assert (px / -4e-4 - 1, py / 4e-4) == approx((3e-3, -1e-3), rel=0.03)

    row = steerable(100).line.elements
    built = with_errors(row, supports_of(row), replace(none, random={"dipole": {"b3": 1e-3}}), 1).elements
    parts = [e.normal(2) / 2 * 0.01**2 / (e.angle / e.length) for e in built if e.angle]
    assert np.std(parts) == approx(0.88e-3, rel=0.15)
    assert not any(e.normal(2) for e in built if e.kind == "quadrupole")


def test_multipole_errors_shrink_the_aperture_and_are_saved(tmp_path):
    errors = Errors(systematic={"quadrupole": {"b6": 2e-3}}, random={"sextupole": {"a4": 1e-3}})
    sizes = [
        apertures(quick(each).corrected(1).tracker, TURNS)["aperture_x_high"] for each in (Errors(), errors)
    ]
    assert sizes[1] < 0.7 * sizes[0]
    table = "[errors.systematic]\nquadrupole = {b6 = 2e-3}\n[errors.random]\nsextupole.a4 = 1e-3\n"
    save_design(load_design(cell_file(tmp_path, extra=table)), tmp_path / "saved.toml")
    assert load_design(tmp_path / "saved.toml").errors == errors
    with pytest.raises(InputError, match="name one from b2"):
        load_design(cell_file(tmp_path, extra="[errors.random]\ndipole = {b1 = 1e-3}\n"))


def test_a_seed_without_errors_is_scanned_like_the_ideal_ring(monkeypatch):
    """The ring has one period of 44 m, and the first scan is not allowed to be good enough."""
    monkeypatch.setattr(momentum, "_SAMPLING_ERROR", 0.0)
    row = list(steerable(12).line.elements)
    row[0] = replace(row[0], name="other", kn=(0, 2.2))
    row[2] = replace(row[2], name="wall", aperture=(0.004, 0.004))
    lattice = replace(steerable(12), line=Line("small", tuple(row)))
    setup = replace(setup_of(lattice, NO_ERRORS, TURNS, False), operation=Operation(current=0.2, turns=TURNS))
    of_seed = SimpleNamespace(**run_seed(setup, 1).seed.acceptance)
    ideal = stored_beam(setup.lattice, setup.operation).result.acceptance
    assert len(ideal.s) > 60
    assert of_seed.s == approx(ideal.s)
    assert (of_seed.low, of_seed.high) == (approx(ideal.low, rel=0.05), approx(ideal.high, rel=0.05))


@pytest.mark.long
def test_the_acceptance_of_a_seed_holds_in_pyat_and_sets_its_lifetime(tmp_path):
    wall = Element("bpm", "monitor", aperture=(0.012, 0.012))
    lattice = steerable()
    lattice = replace(lattice, line=lattice.line.rebuilt(lambda e: [wall if e.name == "bpm" else e]))
    study = study_errors(lattice, tmp_path, 1, Errors(girder_offset=1e-3), turns=300, current=0.2, workers=1)
    seed = study.seeds[0]
    perfect = beam_lifetime(lattice, 0.2, turns=300).touschek_lifetime
    assert study.ideal["touschek_lifetime"] == approx(perfect, rel=0.02)
    assert 0.3 * perfect < seed.figures["touschek_lifetime"] < 0.95 * perfect
    ring = at.load_lattice(tmp_path / "seed_1.json").enable_6d(copy=True)
    s = ring.get_s_pos(at.All)
    for place, low, high in list(zip(*seed.acceptance.values(), strict=True))[::9]:
        turned = ring.rotate(int(np.abs(s - place).argmin()))
        particles = np.tile(turned.find_orbit6()[0][:, None], 4)
        particles[4] += np.array([0.9 * low, 0.9 * high, 1.15 * low, 1.15 * high])
        assert np.isfinite(pyat_track(turned, particles, 300)[0]).tolist() == [True, True, False, False]
    assert (
        "touschek_lifetime" in json.loads(study.page.with_suffix(".json").read_bytes())["seeds"][0]["figures"]
    )


@pytest.mark.long
@pytest.mark.parametrize(("name", "most"), [("magnets", 0.03), ("achromat", 0.02)])
def test_our_rings_are_commissioned(name, most, tmp_path):
    study = study_errors(load_design(LATTICES / f"{name}-288m.toml"), tmp_path, 1, turns=20, workers=1)
    figures = study.seeds[0].figures
    assert study.passed
    assert max(figures["beta_beat_x"], figures["beta_beat_y"]) < most
    assert figures["emittance_x"] == approx(study.ideal["emittance_x"], rel=0.1)
    assert figures["emittance_y"] < 1e-12
    assert figures["orbit_y"] < 1e-4
