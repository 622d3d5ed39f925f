"""How far the optics of a copy may be from those of its source."""

import numpy as np

from ..lattice.model import Lattice
from ..support.errors import InputError
from .linear import lattice_optics

TUNE = 1e-4
"""A designer notices this difference in a tune."""
EMITTANCE = 2e-3
"""The same as a part of the emittance."""
LARGE = 10.0
"""So many times what is noticed is no approximation any more, but another ring."""


def orbit_tolerance(largest: float) -> float:
    """The same as `TUNE` for a closed orbit [m] that reaches `largest` [m]."""
    return 1e-6 + 0.02 * float(largest)


def change_of_optics(source: Lattice, copy: Lattice) -> tuple[float, str] | None:
    """The largest change from a ring to its copy, over what is noticed and in words. None for a line."""
    try:
        before = lattice_optics(source)
    except InputError:
        return None
    try:
        after = lattice_optics(copy)
    except InputError:
        return np.inf, "the ring becomes unstable"
    tune = max(
        abs((getattr(after, key) - getattr(before, key) + 0.5) % 1 - 0.5) for key in ("tune_x", "tune_y")
    )
    orbit = float(np.abs(np.subtract(after.largest_orbit, before.largest_orbit)).max())
    changes = [
        (tune / TUNE, f"a tune moves by {tune:.2g}"),
        (orbit / orbit_tolerance(max(before.largest_orbit)), f"the orbit moves by {1e3 * orbit:.2g} mm"),
    ]
    if before.emittance:
        for key in ("emittance", "emittance_y"):
            change = abs((getattr(after, key) or 0.0) - getattr(before, key)) / before.emittance
            changes.append((change / EMITTANCE, f"the emittance changes by {100 * change:.3g} %"))
    return max(changes)
