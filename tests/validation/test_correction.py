"""A correction is a list of steps, and the corrected ring carries all that they set."""

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import read_lattice
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.imperfections.correction import CorrectionStep, correct
from mathieu_bridge.imperfections.errors import Errors
from mathieu_bridge.imperfections.machine import CorrectionError
from mathieu_bridge.imperfections.model import Model
from mathieu_bridge.imperfections.pyat_machine import PyatMachine
from mathieu_bridge.imperfections.random_errors import drawn_errors
from mathieu_bridge.imperfections.trims import Hardware
from mathieu_bridge.jobs.errors import with_windings
from mathieu_bridge.lattice.girders import supports_of
from support import CASES, pyat_track, steerable


@pytest.fixture
def machine():
    ideal = steerable()
    model = Model(ideal, supports_of(ideal.line.elements), Hardware())
    return PyatMachine(model, drawn_errors(model.row, model.supports, Errors(), 1))


def test_the_ring_carries_every_setting_that_a_step_changes(machine):
    def change_everything(machine):
        ring = machine.ring
        ring[at.Corrector][0].KickAngle += (1e-4, -2e-4)
        quadrupole = ring[at.Quadrupole][1]
        quadrupole.PolynomA[:2] += (3e-4, 0.01)
        quadrupole.PolynomB[:2] += (2e-4, 0.02)
        ring[at.Sextupole][2].PolynomB[2] *= 1.5
        (cavity,) = ring[at.RFCavity]
        cavity.Voltage *= 1.1
        cavity.TimeLag += 0.02

    def after_three_turns(ring):
        return pyat_track(ring.enable_6d(at.RFCavity, copy=True), [[2e-3], [0], [1e-3], [0], [1e-3], [0]], 3)

    before = after_three_turns(machine.ring)
    correct(machine, [CorrectionStep("everything", change_everything)])
    live = after_three_turns(machine.ring)
    assert np.abs(live - before).min() > 1e-5
    assert after_three_turns(to_pyat(machine.lattice)) == approx(live, abs=1e-8)


def test_the_ring_carries_the_rf_frequency(machine):
    (cavity,) = machine.ring[at.RFCavity]
    cavity.Frequency += 500.0
    (written,) = (e for e in machine.lattice.line.elements if e.kind == "cavity")
    assert written.harmonic == approx(60 * cavity.Frequency / (cavity.Frequency - 500.0), rel=1e-12)


def test_a_failure_names_its_step(machine):
    def kick_hard(machine):
        machine.steer(np.full_like(machine.kicks, 0.5))
        machine.readings()

    with pytest.raises(CorrectionError, match='no closed orbit, in the step "a hard kick"'):
        correct(machine, [CorrectionStep("a hard kick", kick_hard)])


def test_correctors_are_chosen_by_a_madx_class():
    ring = read_lattice(CASES / "madx" / "unique_names.madx")
    wound = [e.name for e in with_windings(ring, ["qv"]).line.elements if e.kind == "corrector"]
    of_class = [f"{e.name}_cor" for e in ring.line.elements if e.origin and e.origin.family == "qv"]
    assert (wound, len(wound) > 1) == (of_class, True)
