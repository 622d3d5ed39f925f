"""The closed orbit and the matrices that Tao finds for a file, to which our reading of it is held."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...optics.steps import running_products
from ...support.arrays import Real
from ...support.errors import EngineError
from ..own_code import OwnOptics
from .conventions import COMPUTE, FOUR_DIMENSIONS, matrix_from_bmad
from .listing import Listing
from .process import Tao, listing

_OPTICS_ALONE = (*FOUR_DIMENSIONS, "set bmad_com aperture_limit_on = F", *COMPUTE)
_MATRICES = "pipe lat_list -index_order -track_only 1@0>>*|model ele.mat6"
"""Tao can print these, but their lines are too long for its files."""


class TaoOptics(NamedTuple):
    """Tao's closed orbit and matrix behind each element of the line."""

    orbit: Real
    """[element, (x, px, y, py)]"""
    matrices: Real
    """[element, 6, 6]: each element's own, on our coordinates."""


def tao_optics(
    tao: Tao, found: Listing, setup: Sequence[str] = (), queries: Sequence[str] = ()
) -> TaoOptics | None:
    """Tao's optics, or None if it fails or finds no periodic solution. The `queries` run with them."""
    orbit = listing("orbit", "orbit.vec.1,orbit.vec.2,orbit.vec.3,orbit.vec.4")
    try:
        tao.run([*setup, *_OPTICS_ALONE, orbit, _MATRICES, *queries])
    except EngineError:
        return None
    if tao.settings("done")["param.stable"] != "T":
        return None
    numbers = [place.number for place in found.row]
    printed = tao.output.partition(_MATRICES)[2].partition("Tao:")[0]
    matrices = np.loadtxt(printed.splitlines(), delimiter=";")[numbers]
    orbits = np.array(tao.rows("orbit"), dtype=float)[numbers]
    return TaoOptics(orbits, matrix_from_bmad(matrices.reshape(-1, 6, 6)))


def own_optics(found: Listing, optics: TaoOptics | None) -> OwnOptics:
    names = [place.name.partition("#")[0] for place in found.row]
    s = np.cumsum([place.length for place in found.row])
    own = OwnOptics("Bmad", names, s, np.array([found.angles.get(place.number, 0.0) for place in found.row]))
    if optics is None:
        return own
    return own._replace(orbit=optics.orbit, matrices=running_products(optics.matrices[:, :4, :4].copy()))
