"""A ring's aperture in a few figures, for a comparison of two rings."""

from typing import NamedTuple

import numpy as np

from ..lattice.model import Lattice
from ..optics.linear import periodic_modes
from ..reports.labels import RAY_NAMES
from ..support.arrays import Pair, Real
from ..tracking.boundary import FARTHEST, OFF_PLANE, fan, is_search_limit
from ..tracking.tracker import TrackingCode, tracker_for
from .pyat_tracking import pyat_on_all_cores, why_only_pyat
from .rays import Rays, confirmed

TURNS = 1000
OFF_MOMENTUM = 0.03


class Ray(NamedTuple):
    label: str
    direction: int
    """Its place in a `fan` of three."""
    delta: float


_DIRECTIONS_AND_DELTAS = {
    "x_high": (0, 0.0),
    "x_low": (2, 0.0),
    "y": (1, 0.0),
    "x_high_below": (0, -OFF_MOMENTUM),
    "x_low_below": (2, -OFF_MOMENTUM),
    "x_high_above": (0, OFF_MOMENTUM),
    "x_low_above": (2, OFF_MOMENTUM),
}
RAYS = {key: Ray(RAY_NAMES[key], *start) for key, start in _DIRECTIONS_AND_DELTAS.items()}


def standard_rays(engine: TrackingCode) -> Rays:
    directions = fan(3)[:, [ray.direction for ray in RAYS.values()]]
    return Rays(engine, directions, np.array([ray.delta for ray in RAYS.values()]))


def aperture_figures(lattice: Lattice, in_pyat: bool) -> dict[str, float]:
    """The distance [m] from the closed orbit to the first loss or integer on each of the `RAYS`.

    `in_pyat` has pyAT confirm them. If the ring holds something that our tracker lacks, pyAT then finds
    them itself, near ours.
    """
    rays = standard_rays(tracker_for(lattice))
    reach = rays.reach(TURNS)
    clear = rays.clear(reach)
    if in_pyat:
        with pyat_on_all_cores(lattice) as pyat:
            if why_only_pyat(lattice):
                clear = standard_rays(pyat).reach_near(clear, TURNS, np.where(clear < reach, clear, FARTHEST))
            else:
                clear, _ = confirmed(rays, clear, pyat, TURNS)
    return dict(zip(RAYS, clear.tolist(), strict=True))


def transverse_acceptances(lattice: Lattice, clear: Real | None = None) -> Pair:
    """The largest 2Jx and 2Jy [m], from how far the first three `RAYS` are `clear`, or by tracking them."""
    if clear is None:
        rays = standard_rays(tracker_for(lattice)).chosen([0, 1, 2])
        clear = rays.clear(rays.reach(TURNS, row=32))
    gamma_x, gamma_y = np.abs(periodic_modes(lattice).vectors[0, (1, 3), (0, 1)]) ** 2
    x_high, x_low, y = np.maximum(clear, OFF_PLANE.max())
    return float(gamma_x * min(x_high, x_low) ** 2), float(gamma_y * y**2)


def millimetres(distance: float, form: str = ".2f") -> str:
    """A ray's length [m] as text. The end of the search, with nothing lost, is only a lower bound."""
    return f"{'beyond ' if is_search_limit(distance) else ''}{1e3 * distance:{form}}"
