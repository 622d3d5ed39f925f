"""The stretches of a ring that hold no magnet."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .cutting import SAME_PLACE
from .element import Element
from .model import Lattice
from .rows import boundaries
from .wiggler_places import in_wigglers

SHORTEST_STRAIGHT = 2.0
"""[m]"""
_THICK_MAGNETS = ("quadrupole", "sextupole", "octupole", "solenoid")


class Space(NamedTuple):
    """A stretch between two magnets. Correctors, cavities and insertion devices may stand in it."""

    s: float
    """Of its centre [m]."""
    length: float


def _ends_a_space(e: Element) -> bool:
    """A bend without any field does not: files hold undulators that are open in that way."""
    return e.kind in _THICK_MAGNETS or bool(e.angle) or any(e.kn[1:]) or any(e.ks[1:])


def straights_among(spaces: Iterable[Space], shortest: float) -> list[Space]:
    """Those of at least this length [m], to the rounding of a file's numbers."""
    return [space for space in spaces if space.length >= shortest - 1e-6]


def free_spaces(lattice: Lattice) -> list[Space]:
    """All around the ring, by rising s. One that runs across the ring's start is counted once."""
    row = lattice.line.elements * lattice.periods
    s = boundaries(row)
    poles = in_wigglers(row)
    magnets = np.flatnonzero([_ends_a_space(e) and index not in poles for index, e in enumerate(row)])
    if not len(magnets):
        return []
    starts = s[magnets + 1]
    lengths = np.append(s[magnets[1:]], s[magnets[0]] + s[-1]) - starts
    centres = (starts + lengths / 2) % s[-1]
    centres[np.minimum(centres, s[-1] - centres) < SAME_PLACE] = 0.0
    kept = np.abs(lengths) > 1e-9
    return sorted(map(Space, centres[kept].tolist(), lengths[kept].tolist()))
