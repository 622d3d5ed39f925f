"""Quantum excitation, and what `track` tells of each turn and each loss."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Line, lattice_optics
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice import rf
from mathieu_bridge.tracking import particles as tracked, track
from support import fodo, steerable

START = np.random.default_rng(0).normal(size=(6, 40)) * np.array([[2e-3, 5e-4, 1e-3, 5e-4, 2e-3, 0]]).T


def test_the_excitation_reaches_the_beam_of_pyats_envelope():
    """A skew quadrupole gives the ring a vertical emittance. At 5 GeV it damps in 300 turns."""
    skew = Element("skew", "multipole", ks=(0, 0.05))
    ring = replace(fodo(skew), energy=5e9)
    cavity = rf.stable_cavity("rf", lattice_optics(ring), 3e7, 10)
    ring = replace(ring, line=Line("ring", (*ring.line.items, cavity)))
    found = track(ring, np.zeros((6, 256)), 5000, excitation=True, history=True)
    beam = np.hstack(list(found.history[2000::50]))
    envelope = to_pyat(ring).enable_6d(copy=True).ohmi_envelope()[0].r66
    assert np.std(beam, axis=1) == approx(np.sqrt(np.diag(envelope)), rel=0.03)


def test_the_excitation_follows_its_seed_alone(monkeypatch):
    ring = steerable()
    first = track(ring, START, 30, excitation=True, seed=1)
    assert np.abs(first - track(ring, START, 30, excitation=True, seed=2)).max() > 1e-6
    monkeypatch.setattr(tracked, "_AT_ONCE", 7 * 40)
    assert np.array_equal(first, track(ring, START, 30, excitation=True, seed=1, threads=1))
    with pytest.raises(InputError, match="seed"):
        track(ring, START, excitation=True, seed=-1)


def test_each_turn_and_each_loss_is_pyats():
    walls = Element("a", "drift", 0.3, aperture=(7e-3, 1)), Element("b", "marker", aperture=(1, 2e-3))
    ring = fodo(*walls, periods=2, cells=5)
    found = track(ring, START, 20, history=True, losses=True)
    in_pyat = to_pyat(ring.whole())
    for e in in_pyat.select(lambda e: hasattr(e, "NumIntSteps")):
        e.NumIntSteps = 60
    turns, _, more = in_pyat.track(np.array(START, order="F"), 20, losses=True)
    theirs = turns[:4, :, 0] + 0 * turns[0, :, 0]  # pyAT marks a lost particle in x alone
    assert found.history[:, :4] == approx(theirs.transpose(2, 0, 1), abs=1e-8, nan_ok=True)
    losses = more["loss_map"]
    is_lost = losses["islost"]
    assert found.lost_turn.tolist() == np.where(is_lost, losses["turn"].astype(int), -1).tolist()
    names = np.array([e.FamName for e in in_pyat])
    assert found.lost_element == np.where(is_lost, names[losses["elem"]], "").tolist()
    assert {"", "a", "b"} == set(found.lost_element)
    assert len(set(found.lost_turn)) > 2
    entrances = in_pyat.get_s_pos(range(len(in_pyat)))[losses["elem"][is_lost]]
    assert set(np.round(found.lost_s[is_lost] - entrances, 9)) == {0, 0.3}
    assert np.isnan(found.lost_s[~is_lost]).all()
