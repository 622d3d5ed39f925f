"""`inject`, against the same particles in pyAT."""

import json

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice import rf
from mathieu_bridge.rings import Operation
from mathieu_bridge.studies.operated_ring import as_run
from mathieu_bridge.validation import inject
from support import LATTICES, command

HOST = LATTICES / "host.opa"


def in_pyat(ring, how):
    """With its radiation, and the cavities of the study."""
    ring = as_run(ring, how)
    cavities = rf.working_rf(ring, lattice_optics(ring), how)
    return to_pyat(rf.with_working_rf(ring, *cavities, lumped_loss=False)).enable_6d(copy=True)


def test_the_particles_are_lost_where_pyat_loses_them():
    host, how = read_lattice(HOST), Operation(chamber_radius=0.0057, turns=60)
    found = inject(host, 0.004, 5e-8, particles=32, operation=how)
    start = np.array(found.phase_space[0], order="F")
    ring = in_pyat(host, how)
    losses = ring.track(start, 60, losses=True)[2]["loss_map"]
    is_lost = np.array(found.fates) == "lost"
    assert 0.2 < found.lost == is_lost.mean() < 0.8
    assert losses["islost"].tolist() == is_lost.tolist()
    assert np.array(found.last_turns)[is_lost].tolist() == losses["turn"][is_lost].tolist()
    ends = ring.get_s_pos(range(len(ring) + 1))
    at = losses["elem"][is_lost]
    s = np.array(found.lost_s, dtype=float)[is_lost]
    assert ((ends[at] - 1e-9 <= s) & (s <= ends[at + 1] + 1e-9)).all()
    assert "on their way in" in found.notes[0]


def test_the_beam_has_the_given_size_and_damps_in_pyats_time():
    host = read_lattice(HOST, energy=2.5e9)
    beam = np.array(inject(host, 0.002, 2e-8, 0.002, particles=4000, turns=1).phase_space[0])
    assert (beam[0].mean(), beam[4].std()) == approx((0.002, 0.002), rel=0.03)
    emittances = [np.sqrt(np.linalg.det(np.cov(beam[plane : plane + 2]))) for plane in (0, 2)]
    assert emittances == approx([2e-8, 2e-9], rel=0.05)
    ring = to_pyat(host).disable_6d(copy=True)
    turns = ring.radiation_parameters().Tau[0] * ring.revolution_frequency
    near, far = (inject(host, offset, 0, 0, particles=32) for offset in (0.004, 0.008))
    assert (near.captured, far.captured) == (1, 1)
    assert np.mean(far.last_turns) - np.mean(near.last_turns) == approx(turns * np.log(2), rel=0.15)


def test_the_command_gives_the_shares_and_a_plot(tmp_path):
    words = (
        "inject",
        HOST,
        "--energy-gev",
        2.5,
        "--offset-mm",
        4,
        "--emittance-nm",
        50,
        "--chamber-radius-mm",
        5.7,
    )
    found = json.loads(command(*words, "--json", "--plot", tmp_path / "beam.svg").stdout)
    assert (found["captured"] + found["lost"], found["trapped"]) == (1, 0)
    assert 0.2 < found["lost"] < 0.8
    assert "lost particles" in (tmp_path / "beam.svg").read_text()
    assert f"{100 * found['captured']:.1f}" in command(*words).stdout


@pytest.mark.parametrize("given", [{"emittance": -1e-9}, {"offset": np.nan}, {"particles": 0}, {"seed": -1}])
def test_an_impossible_beam_is_refused(given):
    with pytest.raises(InputError, match="give"):
        inject(read_lattice(HOST), **{"offset": 0.001, "emittance": 1e-9} | given)


@pytest.mark.long
def test_pyat_keeps_a_trapped_particle_in_its_island_and_damps_a_captured_one():
    """The ring's tune meets a systematic resonance near 3 mm. Free damping takes 18 % off in 1500 turns."""
    design = load_design(LATTICES / "machine-288m.toml")
    found = inject(design, 0.004, 1e-8, particles=32)
    assert min(found.captured, found.trapped) > 0.1
    chosen = [found.fates.index(fate) for fate in ("trapped", "captured")]
    start = np.array(np.array(found.phase_space[found.turns], dtype=float)[:, chosen], order="F")
    x, px = in_pyat(design, Operation()).track(start, 1700)[0][:2, :, 0]
    amplitudes = np.hypot(x, 6.6 * px)
    before, after = amplitudes[:, :200].mean(axis=1), amplitudes[:, -200:].mean(axis=1)
    assert before[0] > 0.002 > 0.001 > before[1]
    assert after / before == approx([1, 0.82], abs=0.05)
