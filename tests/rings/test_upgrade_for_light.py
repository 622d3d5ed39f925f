"""An upgrade's merit is the undulator's brightness, and it accounts for the sources in the bends."""

import json
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, read_lattice
from mathieu_bridge.design.batch_optics import BatchIntegrals
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.physics.constants import rigidity
from mathieu_bridge.physics.undulator import Electrons, brightest_light, tuning_range
from mathieu_bridge.rings import (
    NoUpgradeError,
    Operation,
    Undulator,
    compare_rings,
    inspect_ring,
    survey,
    upgrade,
)
from mathieu_bridge.studies.light import Beamline
from mathieu_bridge.upgrades.unit_cells import twiss_of
from support import LATTICES, command

HOST = LATTICES / "host.opa"
LINEAR = {"harmonics": 4, "gaps": 0, "aperture_share": 0}
SHARP = {"undulator": Undulator(period=0.01, length=2.0, k=3.0), "photon_energies": [2750.0]}
"""An eleventh harmonic of 200 periods, which the energy spread widens much."""


@pytest.fixture(scope="module")
def host():
    return read_lattice(HOST)


@pytest.fixture(scope="module")
def for_light(host):
    return upgrade(host, **LINEAR, **SHARP)


@pytest.fixture(scope="module")
def for_emittance(host):
    return upgrade(host, goal="emittance", **LINEAR, **SHARP)


def test_each_goal_wins_by_its_own_figure(for_light, for_emittance):
    assert for_light.light["after"] > for_emittance.light["after"]
    light, emittance = (
        to_pyat(done.lattice).disable_6d(copy=True).radiation_parameters()
        for done in (for_light, for_emittance)
    )
    assert emittance.emittances[0] < light.emittances[0]
    assert light.sigma_e < 0.97 * emittance.sigma_e


@pytest.mark.parametrize(
    "operation",
    [
        Operation(),
        Operation(current=0.1, emittance_y=30e-12, harmonic_cavity=3),
        Operation(undulators=[{"straights": [2, 4], "period": 0.05, "length": 2.0, "k": 5.0, "gap": 0.01}]),
    ],
    ids=["no current", "scattering", "damping undulators"],
)
def test_the_brightness_and_its_quick_form_are_those_of_compare(host, for_emittance, operation):
    ring = for_emittance.lattice
    beamline = Beamline(host, operation, Undulator(), [2e3])
    found = compare_rings([host, ring], operation=operation, photon_energy=2e3)
    before, after = (each.light["brightness"] for each in found.rings)
    assert beamline.of_host.brightness == approx([before], rel=1e-3)
    assert beamline.brightness(ring) == approx([after], rel=1e-3)
    integrals = np.transpose([attrgetter(*BatchIntegrals._fields)(lattice_optics(r)) for r in (host, ring)])
    assert after > 1.04 * before
    assert beamline.estimate(BatchIntegrals(*integrals))[0] == approx([before, after], rel=0.02)


def test_the_usual_photon_energies_grow_with_the_square_of_the_energy(host):
    beamline = Beamline(replace(host, energy=5.4e9), Operation(), Undulator())
    assert beamline.photon_energies == approx([23.2e3, 40e3])


def test_no_ring_is_given_that_gains_no_light(host):
    """At 60 MeV the emittance is far below the diffraction limit, so there is no light to gain."""
    with pytest.raises(NoUpgradeError, match="times the brightness"):
        upgrade(replace(host, energy=0.06e9), **LINEAR)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"photon_energies": [10.0]}, "No harmonic of the undulator reaches"),
        ({"photon_energies": [0.0]}, "No harmonic of the undulator reaches"),
        ({"goal": "flux"}, "give 'light' or 'emittance'"),
        ({"keep_sources": ["bend_999"]}, "only bend_1 to bend_48"),
        ({"keep_sources": [f"bend_{n}" for n in range(1, 49)]}, "none can be replaced"),
    ],
)
def test_what_is_refused(host, options, message):
    with pytest.raises(InputError, match=message):
        upgrade(host, **LINEAR, **options)


def field_at(ring, s):
    """In pyAT [T]."""
    ring = to_pyat(ring.whole())
    e = ring[int(np.searchsorted(ring.get_s_pos(range(len(ring))), s % ring.circumference, "right")) - 1]
    return rigidity(ring.energy) * e.BendingAngle / e.Length


def test_each_source_moves_to_a_peak_of_the_new_field(host, for_light):
    points = survey(host).sources
    assert [source.name for source in for_light.sources] == list(points.NAME[points.KIND == "bend"])
    assert any(source.moved for source in for_light.sources)
    for _, s, moved, before, after in for_light.sources[:6]:
        assert abs(moved) < 0.4  # also within a row of cells that has no gap
        assert field_at(host, s) == approx(before)
        assert field_at(for_light.lattice, s + moved) == approx(after)


def test_a_named_source_stays(host, for_light):
    done = upgrade(host, keep_sources=["bend_3", "BEND_10"], **LINEAR)
    assert done.replaced.count == for_light.replaced.count - 4
    for source in (done.sources[2], done.sources[9]):
        assert (source.moved, source.field_after) == approx((0, source.field_before), abs=1e-9)
        for offset in (-0.25, 0.25):
            assert field_at(done.lattice, source.s + offset) == approx(source.field_before)
    assert lattice_optics(done.lattice).tune_x == approx(done.before.tune_x, abs=1e-6)


@pytest.mark.long
def test_the_page_opens_with_the_light(tmp_path):
    options = "--gaps", 0, "--aperture-share", 0, "--harmonics", 4, "--photon-kev", 2, "--photon-kev", 3
    run = command("upgrade", HOST, "-o", tmp_path, *options, "--emittance-y-pm", 20, "--json")
    light = json.loads(run.stdout)["upgrade"]["light"]
    assert (light["photon_energies"], light["emittance_y"]) == ([2e3, 3e3], approx(20e-12, abs=1e-18))
    page = (tmp_path / "host_upgraded.report.html").read_text(encoding="utf-8")
    assert f"<h1>The brightness goes from {light['before'][0] / 1e12:.2e}" in page
    assert "sources in bends" in page


def test_a_tuning_curve_shows_the_step_at_each_harmonic():
    undulator = Undulator()
    beam = Electrons(2.7e9, 0.4, 1e-3, (2e-5, 4e-6), (8e-6, 3e-6))
    light = brightest_light(undulator, beam, tuning_range(undulator, beam.energy))
    step = np.flatnonzero(light.harmonic == 3)[0]
    assert light.photon_energy[step - 1] == approx(light.photon_energy[step], rel=1e-5)
    assert light.k[step] == approx(undulator.k)


def test_a_stretch_is_passed_symmetrically_with_the_rings_beta_at_its_middle(host):
    (stretch,) = inspect_ring(host).stretches
    row = to_pyat(stretch._copies[0])
    beta_x, beta_y, alpha_x, alpha_y, *_ = twiss_of(stretch._symmetric.entering)
    start = {"beta": np.array([beta_x, beta_y]), "alpha": np.array([alpha_x, alpha_y])}
    end = row.get_optics(refpts=len(row), twiss_in=start)[2][0]
    assert (*end.beta, *end.alpha) == approx((beta_x, beta_y, -alpha_x, -alpha_y), rel=1e-5)
    assert twiss_of(stretch._in_ring[0].entering)[:2] == approx((beta_x, beta_y), rel=1e-6)
