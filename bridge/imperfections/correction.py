"""The steps that bring a ring with errors into operation. They know only what a control room knows."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..matching.solver import Solver, Values
from ..optimisation.linear_limits import BoundedStep
from ..support.arrays import Real
from .machine import CorrectionError, Machine, TrueOptics
from .model import WEAKEST_PATTERN, TwoKnobs

_FARTHEST_READING = 0.005
"""[m]: in the first turn, a beam that is farther off counts as lost."""
_TUNE_DRIFT = 0.02
"""While the sextupoles come on, the tunes are corrected if they are off by more."""
TUNE_MISS = 1e-3
_CHROMATICITY_MISS = 0.01
_MOST_TURNS_OF_A_KNOB = 8
_OPTICS_ROUNDS = 4


class CorrectionStep(NamedTuple):
    name: str
    run: Callable[[Machine], None]
    """Changes the machine's settings. Raises `CorrectionError` if the beam is lost."""
    is_shown: bool = False
    """Whether a report gives the ring's figures after it."""


def thread_first_turn(machine: Machine) -> None:
    """With the sextupoles off, correct the trajectory as far as the beam gets, until it gets round."""
    machine.set_sextupoles(0.0)
    count = len(machine.model.monitors)
    reached = 0
    for _ in range(count + 3):
        readings = machine.first_turn_readings()
        seen = int(np.cumprod((np.abs(readings) < _FARTHEST_READING).all(axis=0)).sum())
        if seen <= reached:
            break
        kicks = [
            np.linalg.lstsq(response[:seen], reading[:seen], rcond=10 * WEAKEST_PATTERN)[0]
            for response, reading in zip(machine.model.first_turn_response, readings, strict=True)
        ]
        limit = machine.model.hardware.corrector_limit
        machine.steer(np.clip(machine.kicks - kicks, -limit, limit) - machine.kicks)
        reached = seen
    if reached < count:
        raise CorrectionError(f"the first turn gets no further than monitor {reached} of {count}")


def _kicks_against(machine: Machine, readings: Real) -> Real:
    """[plane, corrector]. Where one would pass its limit, the others take over."""
    model = machine.model
    limit = model.hardware.corrector_limit
    kicks = np.zeros_like(machine.kicks)
    for plane, (reading, now) in enumerate(zip(readings, machine.kicks, strict=True)):
        kicks[plane] = -model.orbit_correction[plane] @ reading
        if np.abs(now + kicks[plane]).max() > limit:
            response = model.orbit_response[plane]
            solver = BoundedStep(response.T @ response, model.weakest_response[plane] ** 2)
            kicks[plane] = solver.step(response.T @ reading, now, limit)
    return kicks


def correct_orbit(machine: Machine, rounds: int = 2) -> None:
    """A change that makes the orbit worse, or loses it, is halved."""
    readings = machine.readings()
    gain = 1.0
    for _ in range(rounds):
        kicks = gain * _kicks_against(machine, readings)
        machine.steer(kicks)
        with contextlib.suppress(CorrectionError):
            after = machine.readings()
            if np.linalg.norm(after) < np.linalg.norm(readings):
                readings = after
                continue
        machine.steer(-kicks)
        gain /= 2


def _turn_knobs(
    machine: Machine, knobs: TwoKnobs, order: int, misses: Callable[[], Real], allowed: float, aim: float
) -> None:
    """Correct the tunes or the chromaticity. The knobs' response is learnt on the way.

    Parameters
    ----------
    order : int
        1 if the knobs change K1, for the tunes; 2 if they change K2, for the chromaticity.
    misses : function
        Measures the machine's values in x and y, less the model's.
    allowed, aim : float
        Nothing is done unless a miss is larger than `allowed`. Then both are brought below `aim`.
    """
    if np.abs(misses()).max() <= allowed:
        return
    setting = np.zeros(2)

    def turned_to(x: Real) -> Values:
        if (x != setting).any():
            machine.turn_knobs(knobs, order, x - setting)
            setting[:] = x
        return Values(misses(), 0 * x)

    slopes = Values(knobs.response, np.eye(2))
    turned_to(Solver(turned_to, None).solve((0.0, 0.0), aim, slopes, _MOST_TURNS_OF_A_KNOB).x)


def correct_tunes(machine: Machine, allowed: float) -> None:
    """Correct the tunes, if they are off by more than `allowed`."""
    knobs = machine.model.tune_knobs
    machine.tune_misses()  # it raises if the motion is unstable
    if knobs is not None:
        try:
            _turn_knobs(machine, knobs, 1, machine.tune_misses, allowed, TUNE_MISS / 30)
        except CorrectionError:
            raise CorrectionError("the beam is lost while the tunes are corrected") from None


def correct_chromaticity(machine: Machine) -> None:
    knobs = machine.model.chromaticity_knobs
    wanted = machine.model.optics.corrected("expanded")
    if knobs is not None:
        allowed = _CHROMATICITY_MISS
        _turn_knobs(machine, knobs, 2, lambda: machine.chromaticity() - wanted, allowed, allowed)


def correct_rf(machine: Machine) -> None:
    """The RF frequency takes over that part of the horizontal kicks which only changes the beam's energy."""
    model = machine.model
    dispersion = model.matrices.dispersion(model.monitors)[0] * model.reads[0]
    kicks = -model.orbit_correction[0] @ dispersion  # they hold the orbit at the monitors against δ = 1
    unheld = dispersion + model.orbit_response[0] @ kicks
    weight = model.weakest_response[0] ** 2
    if dispersion @ dispersion < 1e-6 * len(dispersion):  # the monitors hardly see the energy
        return
    overlap = weight * machine.kicks[0] @ kicks + machine.readings()[0] @ unheld
    delta = -overlap / (weight * kicks @ kicks + unheld @ unheld)
    limit = model.hardware.corrector_limit
    machine.change_rf(delta)
    machine.steer(np.clip(machine.kicks + np.outer((delta, 0), kicks), -limit, limit) - machine.kicks)


def raise_sextupoles(machine: Machine, fraction: float) -> None:
    """Raise the sextupoles to this fraction of their strength, and correct the orbit and the tunes."""
    machine.set_sextupoles(fraction)
    correct_orbit(machine, 2 if fraction else 4)
    correct_tunes(machine, _TUNE_DRIFT)


def finish_orbit_and_tunes(machine: Machine) -> None:
    for _ in range(3):
        correct_orbit(machine)
        correct_tunes(machine, TUNE_MISS / 10)


def _faults(machine: Machine) -> Real:
    """What the normal trims are for, and the skew ones: the rms β beat, and the vertical emittance's I5.

    A control room has them from turn-by-turn data and from the beam's size.
    """
    optics = TrueOptics(machine)
    return np.array([np.sqrt(np.mean(optics.beat**2)), optics.whole.i5_y])


def correct_optics(machine: Machine) -> None:
    """Measure, set the trims, and restore tunes and orbit.

    With few monitors or small errors, the fit follows the monitors' own errors. So the step of each kind of
    trim is halved, and at last taken back, while it makes worse what these trims are for.
    """
    model = machine.model
    measured = model.optics_fit.scaled(machine.measure_response())
    steps = model.optics_fit.steps(measured, machine.trims, model.hardware.trim_limit)
    orbit, before = machine.orbit, _faults(machine)
    machine.trim(steps)
    for taken_back in (0.5, 0.5, 0.5, 1.0):
        is_worse = np.ones(2, dtype=bool)
        with contextlib.suppress(CorrectionError):
            correct_tunes(machine, TUNE_MISS)
            is_worse = _faults(machine) > before
        changes = [taken_back * step * worse for step, worse in zip(steps, is_worse, strict=True)]
        if not any(change.any() for change in changes):
            break
        machine.trim([-change for change in changes])
        steps = [step - change for step, change in zip(steps, changes, strict=True)]
        machine.orbit = orbit
    correct_orbit(machine, 1)
    correct_tunes(machine, TUNE_MISS)


def finish_all(machine: Machine) -> None:
    correct_chromaticity(machine)
    correct_orbit(machine, 1)
    correct_tunes(machine, TUNE_MISS / 10)


def _rf_and_chromaticity(machine: Machine) -> None:
    correct_rf(machine)
    finish_all(machine)


ORBIT_AND_TUNES = (
    CorrectionStep("first turn", thread_first_turn),
    *(
        CorrectionStep(f"sextupoles at {fraction:.0%}", partial(raise_sextupoles, fraction=fraction))
        for fraction in (0, 0.25, 0.5, 0.75, 1)
    ),
    CorrectionStep("orbit and tunes", finish_orbit_and_tunes, is_shown=True),
)
OPTICS_TOO = (
    *ORBIT_AND_TUNES,
    CorrectionStep("optics, round 1", correct_optics, is_shown=True),
    CorrectionStep("RF and chromaticity", _rf_and_chromaticity),
    *(
        CorrectionStep(f"optics, round {n}", correct_optics, is_shown=n == 2)
        for n in range(2, _OPTICS_ROUNDS + 1)
    ),
    CorrectionStep("orbit, tunes and chromaticity", finish_all, is_shown=True),
)
STEPS = {"orbit": ORBIT_AND_TUNES, "optics": OPTICS_TOO}
"""The steps of each kind of study."""


def correct(
    machine: Machine, steps: Sequence[CorrectionStep], look: Callable[[str], None] = lambda name: None
) -> None:
    """Run the steps in turn, and `look` after those that are shown. A `CorrectionError` names its step."""
    for step in steps:
        try:
            step.run(machine)
            if step.is_shown:
                look(step.name)
        except CorrectionError as error:
            raise CorrectionError(f'{error}, in the step "{step.name}"') from None
