"""MAD-X's conventions that its reader and its exporter share."""

from typing import Any, NamedTuple

import numpy as np

from ...lattice.element import Planes
from ...support.arrays import Real

CODE = "madx"
ALIGNMENT_KEYS = ("dx", "dy", "ds", "dtheta", "dphi", "dpsi")
PLANES: dict[str, Planes] = {"hkicker": "x", "vkicker": "y", "tkicker": "", "hmonitor": "x", "vmonitor": "y"}
"""The classes that do not serve both planes. CORRECT leaves a TKICKER alone."""


class MadxElement(NamedTuple):
    """An element as MAD-X holds it."""

    base: str
    attributes: dict[str, Any]
    """Those that differ from the base class's."""


def coordinates(beta: float) -> Real:
    """The matrix from our (x, px, y, py, δ, extra path) to MAD-X's (x, px, y, py, t, pt)."""
    matrix = np.eye(6)
    matrix[4:, 4:] = [[0, -1 / beta], [beta, 0]]
    return matrix
