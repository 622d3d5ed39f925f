"""Studies of errors on rings as their owners write them."""

import json
import subprocess
import sys
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Line, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.imperfections.correction import STEPS, correct
from mathieu_bridge.imperfections.machine import TrueOptics
from mathieu_bridge.imperfections.quick_machine import QuickMachine
from mathieu_bridge.imperfections.random_errors import drawn_errors
from mathieu_bridge.rings import Errors
from mathieu_bridge.studies.seed_figures import figures_of
from mathieu_bridge.studies.seed_setup import setup_of
from mathieu_bridge.studies.seeds import QuickSeeds
from mathieu_bridge.validation import beam_lifetime, study_errors
from support import CASES, LATTICES, NO_ERRORS, call, madx, needs, steerable

STUDIES = CASES / "studies"


def one_seed(lattice, folder, errors=None, **options):
    return study_errors(lattice, folder, 1, errors, **{"turns": 10, "workers": 1} | options)


def test_a_seeds_emittance_counts_the_pole_faces(tmp_path):
    path = STUDIES / "seeds_rbends.madx"
    study = one_seed(read_lattice(path), tmp_path, NO_ERRORS, correct="orbit")
    with madx(f"{call(path)} twiss, chrom;") as engine:
        i2, i4, i5 = (engine.table.summ[f"synch_{n}"][0] for n in (2, 4, 5))
    emittance = 3.8319e-13 * (1e9 / 510998.95) ** 2 * i5 / (i2 - i4)
    assert study.seeds[0].figures["emittance_x"] == approx(emittance, rel=1e-3)


def test_our_pyat_export_of_a_madx_ring_is_studied_like_its_source(tmp_path):
    source = read_lattice(STUDIES / "seeds_rbends.madx")
    write_lattice(source, tmp_path / "ring.json")
    rings = source, read_lattice(tmp_path / "ring.json")
    first, second = (one_seed(ring, tmp_path / str(n)).seeds[0].figures for n, ring in enumerate(rings))
    for key in ("chromaticity_x", "chromaticity_y", "aperture_x_high"):
        assert second[key] == approx(first[key], rel=0.03)
    assert first["chromaticity_x"] == approx(1, abs=0.02)
    first, second = (beam_lifetime(ring, 0.1, turns=50).touschek_lifetime for ring in rings)
    assert second == approx(first, rel=0.01)


def test_a_ring_that_cannot_be_steered_in_y_is_refused(tmp_path):
    with pytest.raises(InputError, match="vertical"):
        one_seed(read_lattice(STUDIES / "kickers.madx"), tmp_path)


def test_correctors_act_in_their_planes_and_injection_kickers_in_none(tmp_path):
    text = (STUDIES / "kickers.madx").read_text()
    text = text.replace("qd, mh, ch", "qd, mv, cv").replace("inj:", "cv: vkicker; mv: vmonitor; inj:")
    (tmp_path / "ring.madx").write_text(text)
    assert one_seed(read_lattice(tmp_path / "ring.madx"), tmp_path / "out").seeds[0].failure is None
    correctors = at.load_lattice(tmp_path / "out/seed_1.json")[at.Corrector]
    acts = {
        name: np.any([e.KickAngle for e in correctors if e.FamName.startswith(name)], axis=0).tolist()
        for name in ("ch", "cv", "inj")
    }
    assert acts == {"ch": [True, False], "cv": [False, True], "inj": [False, False]}


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_optics_correction_leaves_no_ring_worse_than_it_found_it(seed):
    needs("bmad")
    quick = QuickSeeds(setup_of(read_lattice(STUDIES / "many_trims.bmad"), Errors(), 10, False))
    machine = QuickMachine(quick.ring, drawn_errors(quick.model.row, quick.setup.supports, Errors(), seed))
    steps = []
    correct(machine, STEPS["optics"], lambda name: steps.append(figures_of(machine, TrueOptics(machine))))
    for key in ("emittance_y", "beta_beat_x", "beta_beat_y"):
        assert steps[-1][key] < steps[0][key]


def test_the_default_errors_have_the_multipoles_of_sirius_at_the_rings_own_scale(tmp_path):
    study = one_seed(steerable(), tmp_path, correct="orbit")
    radius = study.errors.multipole_radius
    ring = at.load_lattice(tmp_path / "seed_1.json")
    dispersion = ring.disable_6d(copy=True).get_optics(at.All)[2].dispersion[:, 0].max()
    assert radius == approx(0.05 * dispersion, rel=0.05)
    quadrupoles = np.array([e.PolynomB[:6] for e in ring.select(at.checkname("q*"))])
    shares = quadrupoles[:, 2:] * radius ** np.arange(1, 5) / quadrupoles[:, 1:2]
    assert np.std(shares) == approx(0.88 * 1.5e-4, rel=0.2)  # cut at two standard deviations
    assert "Sirius" in study.page.read_text()
    assert not any(Errors(random={}).multipoles[1:])


@pytest.mark.long
def test_a_study_goes_on_with_its_own_settings_in_a_later_version(tmp_path):
    errors = replace(Errors(), gradient=3e-3)
    write_lattice(steerable(), path := tmp_path / "ring.json")
    first = one_seed(read_lattice(path), tmp_path / "out", errors, correct="orbit")
    later = (
        "import sys, mathieu_bridge._version as v; v.__version__ = '9.9'; import mathieu_bridge as m;"
        "m.validation.study_errors(m.read_lattice(sys.argv[1]), sys.argv[2], 2, workers=1)"
    )
    subprocess.run([sys.executable, "-c", later, path, tmp_path / "out"], check=True)
    report = json.loads(first.page.with_suffix(".json").read_bytes())
    assert (report["errors"]["gradient"], report["correct"], len(report["seeds"])) == (3e-3, "orbit", 2)
    assert report["seeds"][0]["figures"] == first.seeds[0].figures
    with pytest.raises(InputError, match="differs in its errors"):
        one_seed(read_lattice(path), tmp_path / "out", Errors(), correct="orbit")


def test_the_lifetime_of_a_ring_with_an_orbit_is_that_of_madx():
    """TOUSCHEK takes its bucket from another compaction than the one that TWISS finds on the orbit."""
    ring = read_lattice(LATTICES / "host.opa").whole()
    kick = Element("kick", "corrector", hkick=3e-4, vkick=1e-4)
    found = beam_lifetime(replace(ring, line=Line("kicked", (kick, *ring.line.items))), 0.1, acceptance=0.01)
    assert [(check.engine, check.label) for check in found.checks if not check.passed] == []
