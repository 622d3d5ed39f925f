"""Intrabeam scattering and the Touschek lifetime, held to MAD-X, pyAT and Xsuite."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Line, load_design
from mathieu_bridge.exporters import to_madx, to_pyat, write_lattice
from mathieu_bridge.physics import scattering
from mathieu_bridge.validation import beam_lifetime
from support import LATTICES, ROOT, SLS2, command, steerable

PLAIN = ROOT / "tests/released/cell_files/achromat-288m.toml"


def small(energy=0.4e9):
    """At a low energy, where scattering matters."""
    return replace(steerable(), energy=energy)


@pytest.mark.long
def test_madx_finds_the_equilibrium_balanced():
    design = load_design(PLAIN)
    found, optics = beam_lifetime(design, 0.4, acceptance=0.03), design.ring_optics
    assert (found.passed, [check.engine for check in found.checks]) == (True, ["MAD-X"] * 4 + ["pyAT"])
    assert [check.theirs for check in found.checks if "rate y" not in check.label] == approx(
        [check.ours for check in found.checks if "rate y" not in check.label], rel=0.015
    )
    with to_madx(design) as madx:
        electrons = 0.4 * 288 / 299792458 / 1.602176634e-19 / 480
        madx.input(
            f"beam, sequence=achromat_288m, npart={electrons}, ex={found.emittance_x}, "
            f"ey={found.emittance_y}, sige={found.energy_spread}, sigt={found.bunch_length}; "
            "use, sequence=achromat_288m; achromat_288m_rf, volt=0; twiss, centre; ibs;"
        )
        times = madx.globals["ibs.tx"], madx.globals["ibs.tl"]
    # MAD-X's times are those of emittances, and the damping times those of amplitudes.
    assert optics.emittance / found.emittance_x == approx(1 - optics.damping_time_x / 2 / times[0], rel=0.01)
    assert (optics.energy_spread / found.energy_spread) ** 2 == approx(
        1 - optics.damping_time_s / 2 / times[1], rel=0.01
    )


def test_without_scattering_the_beam_and_lifetime_are_pyats():
    found = beam_lifetime(steerable(), 0.1, acceptance=0.01, ibs=False, coupling=0.01)
    ring = to_pyat(steerable()).slice(size=0.02)
    beam = ring.enable_6d(copy=True).envelope_parameters()
    # Ours is the mean around the ring. At a lone cavity, where pyAT's is taken, the bunch is longest.
    longest = found.bunch_length / math.cos(math.pi * beam.tunes6[2])
    assert (found.emittance_x, found.energy_spread, longest) == approx(
        (beam.emittances[0], beam.sigma_e, beam.sigma_l), rel=5e-3
    )
    places = np.array(
        [index for index, e in enumerate(ring) if e.Length][: sum(e.Length > 0 for e in ring) // 10]
    )
    theirs, *_ = ring.get_lifetime(
        0.01 * beam.emittances[0], 0.1 / 60, refpts=places, momap=np.tile([0.01, -0.01], (len(places), 1))
    )
    assert found.touschek_lifetime == approx(theirs, rel=0.01)


def test_fill_and_lengthening_act_through_the_density():
    def lifetime(current, **options):
        return beam_lifetime(small(), current, acceptance=0.01, voltage=3e5, **options)

    full, half, longer = lifetime(0.2), lifetime(0.1, fill=0.5), lifetime(0.6, lengthening=3)
    assert full.emittance_x > 1.2 * full.against_current["emittance_x"][0]
    for other in (half, longer):
        assert (other.emittance_x, other.touschek_lifetime) == approx(
            (full.emittance_x, full.touschek_lifetime), rel=1e-7
        )
    assert (half.bunches, longer.bunch_length) == (30, approx(3 * full.bunch_length))


def test_vertical_dispersion():
    lattice = small()
    up, down = (Element("v", "bend", 0.05, angle, tilt=math.pi / 2) for angle in (0.02, -0.02))
    row = (up, Element("d", "drift", 0.1), down, down, Element("d", "drift", 0.1), up, *lattice.line.items)
    found = beam_lifetime(replace(lattice, line=Line("bumpy", row)), 0.1, acceptance=0.01, voltage=3e5)
    assert found.passed


def test_xsuite_has_the_same_rates_but_for_its_logarithm():
    pytest.importorskip("xfields", reason='needs the extra: pip install ".[xsuite]"')
    found = beam_lifetime(load_design(LATTICES / "ring96.toml", 64), 0.4, acceptance=0.01, engines=["xsuite"])
    x, _, s = (check for check in found.checks if check.engine == "Xsuite")
    logarithm = float(re.search(r"logarithm is ([\d.]+),", found.notes[-1])[1])
    assert found.passed
    assert (x.theirs / x.ours, s.theirs / s.ours) == approx(
        [logarithm / found.coulomb_logarithm] * 2, rel=5e-3
    )


@pytest.mark.long
def test_xsuites_mean_around_an_arc_is_followed():
    pytest.importorskip("xfields", reason='needs the extra: pip install ".[xsuite]"')
    ring = load_design(LATTICES / "achromat-288m.toml")
    checks = beam_lifetime(ring, 0.4, acceptance=0.03, engines=["xsuite"]).checks[-3:]
    assert [c.theirs for c in checks] == approx([c.ours_at_their_points for c in checks], rel=1e-5)


def test_a_wrong_formula_fails_the_command(tmp_path, monkeypatch):
    path = write_lattice(steerable(), tmp_path / "a.madx").path
    monkeypatch.setattr(scattering, "ELECTRON_RADIUS", 1.01 * scattering.ELECTRON_RADIUS)
    result = command("lifetime", path, "--current-ma", 100, "--acceptance", 0.01, status=1)
    assert result.stdout.count("FAIL") == 5


@pytest.mark.long
def test_the_command_tracks_the_acceptance(tmp_path):
    words = "lifetime", LATTICES / "host.opa", "--current-ma", 200, "--json"
    tracked = json.loads(command(*words, "--turns", 200, "--plot", tmp_path / "a.png").stdout)
    sides = np.abs([tracked["acceptance"]["low"], tracked["acceptance"]["high"]])
    low, high = (
        json.loads(command(*words, "--acceptance", size).stdout) for size in (sides.min(), sides.max())
    )
    assert low["touschek_lifetime"] < tracked["touschek_lifetime"] < high["touschek_lifetime"]
    assert tracked["emittance_y"] == approx(0.1 * tracked["emittance_x"])
    assert any("no RF" in note for note in tracked["notes"])
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"current": 0}, "current_ma = 0"),
        ({"current": math.nan}, "current_ma = nan"),
        ({"acceptance": 3}, "0.03 for 3 %"),
        ({"coupling": 0}, "coupling = 0"),
        ({"fill": 80}, "fill = 80"),
        ({"voltage": 1e3}, "no synchronous phase"),
        ({"harmonic": 0}, "harmonic_number = 0"),
        ({"engines": ["ptc"]}, "further engines for scattering are .'xsuite'"),
    ],
)
def test_bad_values(options, words):
    with pytest.raises(InputError, match=words):
        beam_lifetime(steerable(), **{"current": 0.1} | options)


def test_a_lone_cell_has_no_lifetime():
    assert "Give a whole ring" in command("lifetime", SLS2, "--current-ma", 1, status=2).stderr


def test_a_ring_of_thin_bends_converges_to_the_thick_one():
    lattice = steerable()

    def with_thin_bends(kicks):
        def thin(e):
            if not e.angle:
                return [e]
            half = Element("half", "drift", e.length / kicks / 2)
            kick = Element("b", "thin_bend", angle=e.angle / kicks, radiation_length=e.length / kicks)
            return [half, kick, half] * kicks

        return beam_lifetime(replace(lattice, line=lattice.line.rebuilt(thin)), 0.1, acceptance=0.01)

    thick = beam_lifetime(lattice, 0.1, acceptance=0.01).touschek_lifetime
    coarse, fine = with_thin_bends(4), with_thin_bends(8)
    assert (fine.passed, "TOUSCHEK does not run" in fine.notes[-1]) == (True, True)
    assert (coarse.touschek_lifetime - thick) / (fine.touschek_lifetime - thick) == approx(4, rel=0.01)
