"""The steps that bring a ring with errors into operation: the first turn, the closed orbit, and the tunes."""

import contextlib
import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engines.pyat import import_at
from .machine import WEAKEST_PATTERN, CorrectionError, Machine, tunes_and_optics

_FARTHEST_READING = 0.005
"""[m]: in the first turn, a beam that is farther off counts as lost."""
_TUNE_DRIFT = 0.02
"""While the sextupoles come on, the tunes are corrected if they are off by more."""
_TUNE_MISS = 1e-3


class Step(NamedTuple):
    name: str
    run: Callable[[Machine], None]
    """Changes the machine's settings. Raises `CorrectionError` if the beam is lost."""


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
            for response, reading in zip(machine.model.trajectory_response, readings, strict=True)
        ]
        machine.steer(-np.array(kicks))
        reached = seen
    if reached < count:
        raise CorrectionError(f"the first turn gets no further than monitor {reached} of {count}")


def correct_orbit(machine: Machine, rounds: int = 2) -> None:
    """A change that makes the orbit worse, or loses it, is halved."""
    readings = machine.readings()
    gain = 1.0
    for _ in range(rounds):
        planes = zip(machine.model.orbit_correction, readings, strict=True)
        kicks = -gain * np.array([inverse @ reading for inverse, reading in planes])
        machine.steer(kicks)
        with contextlib.suppress(CorrectionError):
            after = machine.readings()
            if np.linalg.norm(after) < np.linalg.norm(readings):
                readings = after
                continue
        machine.steer(-kicks)
        gain /= 2


def correct_tunes(machine: Machine, allowed: float) -> None:
    """If they are off by more than `allowed`."""
    model = machine.model
    if machine.tune_miss() > allowed and all(model.quadrupoles):
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                import_at().fit_tune(machine.ring, *model.quadrupoles, model.tunes % 1, tol=1e-9)
        except (import_at().AtError, ValueError, np.linalg.LinAlgError):
            raise CorrectionError("the beam is lost while the tunes are corrected") from None


def raise_sextupoles(machine: Machine, share: float) -> None:
    """To this part of their strength, with the orbit and the tunes kept in hand."""
    machine.set_sextupoles(share)
    correct_orbit(machine, 2 if share else 4)
    correct_tunes(machine, _TUNE_DRIFT)


def finish_orbit_and_tunes(machine: Machine) -> None:
    for _ in range(3):
        correct_orbit(machine)
        correct_tunes(machine, _TUNE_MISS / 10)
    machine.tune_miss()  # it raises if the last change has made the motion unstable
    tunes, _ = tunes_and_optics(machine.ring, machine.model.monitors)
    if not np.abs(tunes - machine.model.tunes).max() < _TUNE_MISS:
        raise CorrectionError(f"the tunes end at {tunes[0]:.3f} and {tunes[1]:.3f}")


ORBIT_AND_TUNES = (
    Step("first turn", thread_first_turn),
    *(
        Step(f"sextupoles at {share:.0%}", partial(raise_sextupoles, share=share))
        for share in (0, 0.25, 0.5, 0.75, 1)
    ),
    Step("orbit and tunes", finish_orbit_and_tunes),
)


def correct(machine: Machine, steps: Sequence[Step] = ORBIT_AND_TUNES) -> None:
    """Run the steps in turn. A `CorrectionError` names the one that failed."""
    for step in steps:
        try:
            step.run(machine)
        except CorrectionError as error:
            raise CorrectionError(f'{error}, in the step "{step.name}"') from None
