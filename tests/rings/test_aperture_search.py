"""Multipoles in a cell file, and the search for a wider aperture."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import BridgeWarning, InputError, PhysicsWarning, lattice_optics, load_design, save_design
from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.rings import magnet_list, optimise_aperture, ring_figures
from mathieu_bridge.sextupoles.search import knobs_of
from mathieu_bridge.studies.aperture_figures import aperture_figures
from support import LATTICES, ROOT, SLS2, cell_file, command

SHIPPED = LATTICES / "achromat-288m.toml"
PLAIN = ROOT / "tests/released/cell_files/achromat-288m.toml"


def tables(**achromat):
    found = tomllib.loads(SHIPPED.read_text(encoding="utf-8"))
    found["achromat"] |= achromat
    return found


def test_the_multipoles_are_in_the_ring_and_within_the_limits():
    design, given = load_design(SHIPPED), tables()
    assert design.cell.m == tuple(given["cell"]["m"])
    ring = to_pyat(design)
    for n, (k2, k3) in enumerate(zip(*given["achromat"]["multipoles"].values(), strict=True), 1):
        faces = ring[f"*_n{n}"]
        assert len(faces) == 48
        assert 2 * faces[0].PolynomB[2:] == approx([0.2 * k2 / 2, 0.2 * k3 / 6])
        b = np.array([0, ring[f"*_q{n}"][0].K, k2 / 2, k3 / 6]) * ring.BRho * 0.01 ** np.arange(4)
        weighted = np.abs(
            np.sin(np.outer(np.linspace(0, np.pi, 999), [1, 2, 3, 4])) @ (b * [1, 2, 3, 4])
        ).max()
        (family,) = (family for family in magnet_list(design) if family.family.endswith(f"_q{n}"))
        assert family.weighted_pole_tip_t == approx(weighted, rel=1e-4)
        assert weighted <= ring_figures(design)["peak_fields"]["weighted_pole_tip"] * (1 + 1e-6) < 2.0001


@pytest.mark.long
def test_they_outlive_other_slices_and_a_new_chromaticity(tmp_path):
    shipped, edited = load_design(SHIPPED), load_design(tables(chromaticity=[2, 3]), 24)
    assert edited.ring.multipoles == shipped.ring.multipoles
    assert edited.cell.m == approx(shipped.cell.m, abs=0.02)
    with to_madx(edited) as engine:
        summary = engine.twiss().summary
        assert (summary.dq1, summary.dq2) == approx((2, 3), abs=1e-3)
    save_design(edited, tmp_path / "a.toml")
    assert load_design(tmp_path / "a.toml") == edited


def test_multipoles_that_do_not_fit():
    with pytest.warns(PhysicsWarning, match="weighted pole tip"):
        load_design(tables(multipoles={"k3_per_m4": [0, 0, 1e6, 0, 0]}))
    with pytest.raises(InputError, match="each of the 5 matching quadrupoles, and 2 and 5"):
        load_design(tables(multipoles={"k2_per_m3": [1, 2]}))


@pytest.mark.parametrize("name", ["achromat-288m", "magnets-288m"])
def test_every_knob_keeps_the_optics_and_the_chromaticity(name):
    design = load_design(LATTICES / f"{name}.toml")
    knobs = knobs_of(design, 6, 2e-3)
    assert knobs.steps.shape[1] == 21
    strengths = knobs.strengths_at(np.random.default_rng(0).normal(size=21))
    after, before = lattice_optics(knobs.period_with(strengths)), design.ring_optics
    assert (after.tune_x, after.emittance * 1e12, *after.corrected()) == approx(
        (before.tune_x, before.emittance * 1e12, *before.corrected()), abs=1e-7
    )


@pytest.fixture
def equal_cells(tmp_path):
    ring = "[ring]\ncells = 96\n[limits]\nsextupole_per_m3 = 650\n"
    return cell_file(tmp_path, ("angle_deg = 3.75\n", ""), ("= 32", "= 16"), extra=ring)


def test_a_short_search_gains(equal_cells):
    design = load_design(equal_cells)
    wider = optimise_aperture(design, 4, evaluations=120, workers=1)
    assert ring_figures(wider)["peak_fields"]["sextupole"] <= 650
    assert wider.ring_optics.corrected() == approx(design.ring_optics.corrected(), abs=1e-8)
    before, after = (aperture_figures(each.lattice, in_pyat=False) for each in (design, wider))
    assert np.prod(list(after.values())) > 2 * np.prod(list(before.values()))


@pytest.mark.long
def test_the_result_does_not_depend_on_the_workers(equal_cells):
    one, two = (optimise_aperture(load_design(equal_cells), 4, evaluations=120, workers=n) for n in (1, 2))
    assert one == two


@pytest.mark.long
def test_an_interrupt_keeps_the_best_so_far(equal_cells):
    def interrupt(message):
        if message.startswith("384 of"):
            raise KeyboardInterrupt

    design = load_design(equal_cells)
    with pytest.warns(BridgeWarning, match="interrupted after 384 rings"):
        wider = optimise_aperture(design, 3, progress=interrupt)
    assert (len(wider.cell.m), replace(wider, cell=design.cell)) == (4, design)


def test_what_cannot_be_searched(tmp_path, equal_cells):
    def refusal(*words):
        return command("optimise", *words, "-o", tmp_path / "a.toml", status=2).stderr

    assert "lone cell" in refusal(SLS2, "--for", "aperture")
    assert "too few sextupoles" in refusal(equal_cells, "--for", "aperture", "--sextupole-order", 1)
    assert "--seed does not apply: it is for --for aperture" in refusal(SLS2, "--seed", 3)
    assert "--tunes is for a lone cell" in refusal(equal_cells, "--tunes", 0.3, 0.4)
    assert "--tunes does not apply" in refusal(LATTICES / "achromat-288m.toml", "--tunes", 0.3, 0.4)
    assert "--harmonics does not apply" in refusal(LATTICES / "magnets-288m.toml", "--harmonics", 2)
    assert not (tmp_path / "a.toml").exists()


@pytest.mark.long
def test_the_command_doubles_the_aperture_of_a_plain_achromat(tmp_path):
    result = command("optimise", PLAIN, "-o", tmp_path / "a.toml", "--for", "aperture", "--evaluations", 1152)
    row = next(row for row in result.stdout.splitlines() if row.startswith("x, inwards  "))
    before, after = map(float, row.split()[-2:])
    assert after > 2 * before
    assert load_design(tmp_path / "a.toml").ring_optics.emittance == approx(
        load_design(PLAIN).ring_optics.emittance
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it needs process groups")
@pytest.mark.long
def test_ctrl_c_writes_the_best_so_far_and_ends(equal_cells, tmp_path):
    code = "from mathieu_bridge.cli import main, terminal; terminal.PROGRESS_INTERVAL = 0.1; main()"
    words = "optimise", equal_cells, "-o", tmp_path / "a.toml", "--for", "aperture", "--evaluations", "99999"
    with subprocess.Popen(
        [sys.executable, "-c", code, *words],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as child:
        try:
            next(line for line in child.stderr if re.search(r"] \d{3,} of", line))
            os.killpg(child.pid, signal.SIGINT)
            rest = child.communicate(timeout=120)[1]
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == 130
    assert "Traceback" not in rest, rest
    assert load_design(tmp_path / "a.toml").is_ring
