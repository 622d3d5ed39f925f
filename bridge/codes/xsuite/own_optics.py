"""What Xsuite itself gives for a line, to which our reading of it is held."""

from typing import Any

import numpy as np

from ...lattice.line import Line
from ...lattice.model import Lattice
from ...optics.newton import close_orbits
from ...support.arrays import Real
from ..own_code import OwnOptics
from .conventions import in_four_dimensions, quiet

_COORDINATES = ("x", "px", "y", "py")
_STEP = 1e-7
"""[m] or [rad], for the central differences that give a matrix."""
_FEWEST_KICKS = 56


def _along(line: Any, start: Real) -> tuple[Real, Real]:
    """The path from this start, and the matrices about it, behind each element."""
    starts = start + _STEP * np.column_stack((np.zeros(4), np.eye(4), -np.eye(4)))
    particles = line.build_particles(**dict(zip(_COORDINATES, starts, strict=True)))
    line.track(particles, turn_by_turn_monitor="ONE_TURN_EBE")
    z = np.array([getattr(line.record_last_track, key)[:, 1:] for key in _COORDINATES]).transpose(2, 0, 1)
    if particles.state.min() < 1:
        z[:] = np.nan
    return z[:, :, 0], (z[:, :, 1:5] - z[:, :, 5:]) / (2 * _STEP)


def own_optics(line: Any, lattice: Lattice) -> OwnOptics:
    """Xsuite's optics, from tracking through a copy of the line from which the `lattice` was read."""
    as_one_kick = {item.name for item in lattice.line.items if isinstance(item, Line)}

    def one_turn(start: Real) -> tuple[Real, Real]:
        path, matrices = _along(line, start)
        return path[-1:].T, matrices[-1:]

    with quiet():
        line = in_four_dimensions(line.copy())
        for name, e in line.element_dict.items():
            if hasattr(e, "num_multipole_kicks") and name not in as_one_kick:
                e.num_multipole_kicks = max(_FEWEST_KICKS, e.num_multipole_kicks)
        start = close_orbits(one_turn, np.zeros((4, 1)))
        path, matrices = _along(line, np.nan_to_num(start))
        table = line.get_table(attr=True)
    angles = (table.angle * np.cos(table.rot_s_rad))[:-1]
    orbit = path if np.isfinite(start).all() else None
    return OwnOptics("Xsuite", line.element_names, table.s[1:], angles, orbit, matrices)
