"""Fit the new cells' multipoles to the host's nonlinear map: cell by cell, and then over a whole turn."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..lattice.element import Element
from ..lattice.model import Lattice
from ..optimisation.linear_limits import fit_within
from ..sextupoles.knobs import MultipoleKnobs, Subspace
from ..support.arrays import Real
from ..tracking.tracker import Tracker
from .host_motion import HostMotion, Transit

_STIFFNESS = 3e-3
"""A unit of a knob costs as much as this rms miss, relative to the aperture."""
_ROUNDS = 8
_LOST = 1.0


def _as_residuals(misses: np.ndarray) -> Real:
    """Their norm is the rms miss. Large misses count less than their squares."""
    misses = np.nan_to_num(misses, nan=_LOST)
    softened = misses / (1 + np.abs(misses / 0.1) ** 2) ** 0.25 / math.sqrt(misses.shape[1])
    return np.concatenate((softened.real.ravel(), softened.imag.ravel()))


def _fitted(residuals: Callable[[Real], Real], knobs: MultipoleKnobs, space: Subspace) -> Subspace:
    """The best settings as the origin, with steps that each spoil the fit by about as much as it misses."""
    limits = knobs.limits.in_terms_of(*space)
    fit = fit_within(
        lambda z: residuals(space.at(z)), np.zeros(space.steps.shape[1]), limits, _STIFFNESS, _ROUNDS
    )
    return Subspace(space.at(fit.x), space.steps @ fit.unit_steps * fit.misfit)


def fit_cells(
    rows: Sequence[Sequence[Element]],
    ring: Lattice,
    transits: Sequence[Transit],
    knobs: MultipoleKnobs,
    space: Subspace,
) -> Subspace:
    """`rows` are the new cells of each kind, and `transits` the host's. `space` must start within limits."""
    programs = [knobs.program(row, ring) for row in rows]

    def residuals(x: Real) -> Real:
        misses = []
        for program, transit in zip(programs, transits, strict=True):
            misses.append(
                transit.misses(Tracker(program.at(x), threads=1).run(transit.entering, 1).particles)
            )
        return _as_residuals(np.hstack(misses))

    return _fitted(residuals, knobs, space)


def fit_turn(ring: Lattice, host: HostMotion, knobs: MultipoleKnobs, space: Subspace) -> Subspace:
    """The copies' misses may now cancel, and the host's families among the knobs may help."""
    program = knobs.program(ring.line.elements, ring)
    turn = host.turn

    def residuals(x: Real) -> Real:
        tracker = Tracker(program.at(x).repeated(ring.periods), threads=1)
        return _as_residuals(turn.misses(tracker.run(turn.entering, 1).particles))

    return _fitted(residuals, knobs, space)
