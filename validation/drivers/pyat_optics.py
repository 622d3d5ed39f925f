"""Tunes and chromaticity from pyAT, with the steps that its finite differences need."""

import math
from typing import Any

import numpy as np

from mathieu_bridge.codes.pyat.conventions import import_at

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
