"""The drift spaces of a ring, and which of them count as straights."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .cutting import SAME_PLACE
from .element import Element
from .magnets import focuses, in_wigglers
from .model import Lattice
from .rows import boundaries

SHORTEST_STRAIGHT = 2.0
"""A drift space of this length [m] counts as a straight, unless the user gives another."""
_FRACTION_OF_LONGEST = 0.4
"""Where a ring needs straights, a shorter space counts too if it is this fraction of the longest."""
LONGEST_IN_A_STRETCH = 1.5
"""A longer drift space [m] in a replaced stretch is left to what it was made for, such as an undulator."""
LONGEST_IN_A_CELL = 3.0
"""No unit cell has a longer space [m] without a dipole or quadrupole field."""
_THICK_MAGNETS = ("quadrupole", "sextupole", "octupole", "solenoid")


class Space(NamedTuple):
    """A stretch between two magnets. Correctors, cavities and insertion devices may stand in it."""

    s: float
    """The position of its centre [m]."""
    length: float


def _ends_a_space(e: Element) -> bool:
    """Whether it is a magnet. A bend without any field is none: files hold open undulators in that way."""
    return e.kind in _THICK_MAGNETS or bool(e.angle) or focuses(e)


def straights_among(spaces: Iterable[Space], shortest: float) -> list[Space]:
    """The spaces of at least this length [m], to the rounding of a file's numbers."""
    return [space for space in spaces if space.length >= shortest - 1e-6]


def free_spaces(lattice: Lattice) -> list[Space]:
    """The drift spaces around the ring, by rising s. One that runs across its start is counted once."""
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


def longest_spaces(period: Lattice) -> list[Space]:
    """The straights of one period, or else its longest spaces. Without any space, its start stands in."""
    spaces = free_spaces(replace(period, periods=1))
    longest = max((space.length for space in spaces), default=0.0)
    return straights_among(spaces, min(SHORTEST_STRAIGHT, _FRACTION_OF_LONGEST * longest)) or [
        Space(0.0, 0.0)
    ]


def free_middle(copy: Lattice) -> float:
    """The length [m] without any field that is centred on the middle."""
    row = copy.line.elements
    s = boundaries(row) - copy.length / 2
    magnets = [n for n, e in enumerate(row) if e.angle or e.curvature or any(e.kn) or any(e.ks)]
    distances = [max(s[n], -s[n + 1], 0.0) for n in magnets]
    return round(2 * float(min(distances)), 9)
