"""The size of the beam in each element, and the room that the ring's acceptance needs there."""

from typing import NamedTuple

import numpy as np

from ..lattice.model import Lattice
from ..optics.linear import Modes, optics_along, periodic_modes
from ..optics.steps import body_matrices
from ..support.arrays import Complex, Pair, Real

USUAL_ACCEPTANCE = (2.5e-6, 1e-6)
"""[m rad]: ±5 mm at βx = 10 m, and ±2 mm at βy = 4 m."""


class BeamRoom(NamedTuple):
    """The largest values within each element of one period, as [element, plane]."""

    size: Real
    """The rms size [m]; NaN without an equilibrium."""
    room: Real
    """The half width and half height [m]."""
    aperture: Pair
    """The half apertures at the ring's start [m] that `room` lets through."""


def _positions(modes: Modes) -> Complex:
    """[point, step, plane, (first mode, second mode, dispersion)] at five points along each step.

    Inside a rolled magnet they are zero: its pieces' ends, in the lattice's frame, stand for it.
    """
    steps = modes.steps
    entering = np.roll(modes.vectors, 1, axis=0)
    entering[0] = modes.vectors[0]
    entering[~np.roll(modes.upright, 1)] = 0
    points = [body_matrices(steps.table, share)[steps.order] @ entering for share in (0, 0.25, 0.5, 0.75)]
    return np.asarray(np.array([*points, modes.vectors])[:, :, (0, 2)] * modes.upright[:, None, None])


def beam_room(lattice: Lattice, coupling: float, aperture: Pair | None, acceptance: float) -> BeamRoom:
    """σ = √(εβ + (D σ_δ)²), and the room √(Aβ) + |D| δ. Raises `UnstableError`.

    Parameters
    ----------
    coupling : float
        The vertical emittance over the natural one, unless the lattice's own is larger.
    aperture : (float, float) or None
        The half apertures at the start [m], which give A. None takes `USUAL_ACCEPTANCE`.
    acceptance : float
        δ, the largest Δp/p.
    """
    modes = periodic_modes(lattice)
    optics = optics_along(lattice, modes)
    root_beta = np.abs(modes.vectors[0, (0, 2), (0, 1)])
    root_acceptance = np.sqrt(USUAL_ACCEPTANCE) if aperture is None else np.array(aperture) / root_beta
    positions = np.abs(_positions(modes))
    room = positions @ np.append(root_acceptance, acceptance)
    size = np.full_like(room, np.nan)
    if optics.emittance is not None and optics.energy_spread is not None:
        emittance_y = max(coupling * optics.emittance, optics.emittance_y or 0.0)
        size = np.sqrt(positions**2 @ [optics.emittance, emittance_y, optics.energy_spread**2])
    ends = modes.steps.ends
    firsts = np.minimum(np.append(0, ends[:-1]) + 1, ends)
    size, room = (np.maximum.reduceat(values.max(axis=0), firsts) for values in (size, room))
    x, y = (root_acceptance * root_beta).tolist()
    return BeamRoom(size, room, (x, y))
