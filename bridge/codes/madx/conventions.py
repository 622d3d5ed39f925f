"""MAD-X's conventions that its reader and its exporter share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...lattice.element import Planes
from ...support.arrays import Pair, Real

CODE = "madx"
ALIGNMENT_KEYS = ("dx", "dy", "ds", "dtheta", "dphi", "dpsi")
PLANES: dict[str, Planes] = {"hkicker": "x", "vkicker": "y", "tkicker": "", "hmonitor": "x", "vmonitor": "y"}
"""The classes that do not serve both planes. CORRECT leaves a TKICKER alone."""


class MadxElement(NamedTuple):
    """An element as MAD-X holds it."""

    base: str
    attributes: dict[str, Any]
    """The attributes that differ from the base class's."""


def faces_of(bend: Mapping[str, Any]) -> tuple[Pair | None, Pair | None]:
    """The angle [rad] and the fringe integral of each face of a bend; None where it is switched off."""
    half_angle = bend.get("angle", 0.0) / 2 if bend["base"] == "rbend" else 0.0
    fint, fintx = bend.get("fint", 0.0), bend.get("fintx", 0.0)  # MAD-X's default, −1, stands for FINT
    entrance = bend.get("e1", 0.0) + half_angle, fint
    exit_ = bend.get("e2", 0.0) + half_angle, fint if fintx < 0 else fintx
    return None if bend.get("kill_ent_fringe") else entrance, None if bend.get("kill_exi_fringe") else exit_


def coordinates(beta: float) -> Real:
    """The matrix from our (x, px, y, py, δ, extra path) to MAD-X's (x, px, y, py, t, pt)."""
    matrix = np.eye(6)
    matrix[4:, 4:] = [[0, -1 / beta], [beta, 0]]
    return matrix
