"""Tunes and chromaticity from pyAT, with the steps that its finite differences need."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mathieu_bridge.engines.pyat import import_at

from .differences import converged_slope, tune_slope

_TUNE_STEPS = [2e-4 / 4**n for n in range(10)]


def off_momentum(ring: Any, step: float) -> list[Any]:
    """The closed orbits at δ = ±step."""
    return [ring.find_orbit4(delta, convergence=1e-17, max_iterations=8)[0] for delta in (-step, step)]


def period_chromaticity(ring: Any, step: float) -> Any:
    """(ξx, ξy) of one period, from its tunes at δ = ±step."""
    at = import_at()
    matrices = [at.find_m44(ring, orbit=orbit)[0] for orbit in off_momentum(ring, step)]
    try:
        below, above = (at.get_tunes_damp(matrix).tunes for matrix in matrices)
    except at.AtError as error:
        raise ValueError(str(error)) from None
    return tune_slope(below, above, step)


def tunes_of(ring: Any, twiss: Any) -> Any:
    """The tunes of one period with their integer parts, from the optics at every element.

    pyAT counts a small step back in phase, as at a negative drift or a rotation, as nearly a whole turn.
    """
    steps = np.diff(twiss.mu[:, :2], axis=0)
    cannot_turn = np.array([e.Length <= 0 for e in ring])[:, None]
    return twiss.mu[-1, :2] / math.tau - (cannot_turn & (steps > math.pi)).sum(axis=0)


def chromaticity(ring: Any) -> Any:
    """Of all periods of a 4D ring, converged in the momentum step."""
    return max(1, ring.periodicity) * converged_slope(
        lambda step: period_chromaticity(ring, step), _TUNE_STEPS
    )


@contextmanager
def difference_step(constants: Any, step: float) -> Iterator[None]:
    """pyAT takes its matrices by finite differences; for a while, with this step [m]."""
    before = constants.XYStep, constants.DPStep
    constants.XYStep, constants.DPStep = step, min(100 * step, constants.DPStep)
    try:
        yield
    finally:
        constants.XYStep, constants.DPStep = before


@contextmanager
def quiet_and_precise(ring: Any) -> Iterator[None]:
    """No warnings, and a step for pyAT's matrices that suits the ring."""
    constants = import_at().DConstant
    # The exact bends subtract lengths of the size of their radius, which drowns the default step.
    step = 1e-6 if any(e.PassMethod.startswith("Exact") for e in ring) else constants.XYStep
    with warnings.catch_warnings(), np.errstate(all="ignore"), difference_step(constants, step):
        warnings.simplefilter("ignore")
        yield
