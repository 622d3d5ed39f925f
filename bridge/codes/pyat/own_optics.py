"""What pyAT itself gives for a ring, to which our reading of it is held."""

import copy
from typing import Any

import numpy as np

from ..own_code import OwnOptics
from .conventions import import_at, quiet_and_precise, refine_steps


def own_optics(ring: Any, angles: list[float]) -> OwnOptics:
    """pyAT's optics in 4D and without walls. It has no design orbit to tell the elements' `angles` [rad]."""
    at = import_at()
    names = [str(e.FamName) for e in ring]
    found = OwnOptics("pyAT", names, np.cumsum([e.Length for e in ring]), np.array(angles))
    row = [copy.copy(e) for e in ring]
    for e in row:
        refine_steps(e)
        vars(e).pop("EApertures", None)
        vars(e).pop("RApertures", None)
        if e.PassMethod.endswith(("AperturePass", "CavityPass")):
            e.disable()
    ends = np.arange(1, len(row) + 1)
    try:
        with quiet_and_precise(row):
            flat = at.Lattice(row, energy=ring.energy)
            flat.disable_6d()
            start, orbit = flat.find_orbit4(0.0, ends)
            # Without focusing in a plane, any orbit closes.
            is_closed = abs(np.linalg.det(flat.find_m44(orbit=start)[0] - np.eye(4))) > 1e-9
            matrices = flat.find_m44(orbit=start if is_closed else np.zeros(6), refpts=ends)[1]
    except (at.AtError, AttributeError, RuntimeError, TypeError, ValueError):  # it cannot track an element
        return found
    return found._replace(orbit=orbit[:, :4] if is_closed else None, matrices=matrices)
