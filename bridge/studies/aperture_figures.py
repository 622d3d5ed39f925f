"""A ring's aperture in a few figures, for a comparison of two rings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..lattice.model import Lattice
from ..support.tables import Table
from ..tracking.boundary import FARTHEST, fan, is_search_limit
from ..tracking.tracker import Engine, tracker_for
from .pyat_tracking import pyat_on_all_cores, why_only_pyat
from .rays import Rays, confirmed

TURNS = 1000
OFF_MOMENTUM = 0.03


class Ray(NamedTuple):
    label: str
    direction: int
    """Its place in a `fan` of three."""
    delta: float


_OFF = f"{100 * OFF_MOMENTUM:g} %"
RAYS = {
    "x_high": Ray("x, outwards", 0, 0.0),
    "x_low": Ray("x, inwards", 2, 0.0),
    "y": Ray("y", 1, 0.0),
    "x_high_below": Ray(f"x, outwards, at delta = -{_OFF}", 0, -OFF_MOMENTUM),
    "x_low_below": Ray(f"x, inwards, at delta = -{_OFF}", 2, -OFF_MOMENTUM),
    "x_high_above": Ray(f"x, outwards, at delta = +{_OFF}", 0, OFF_MOMENTUM),
    "x_low_above": Ray(f"x, inwards, at delta = +{_OFF}", 2, OFF_MOMENTUM),
}


def standard_rays(engine: Engine) -> Rays:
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


def millimetres(distance: float, form: str = ".2f") -> str:
    """A ray's length [m] as text. The end of the search, with nothing lost, is only a lower bound."""
    return f"{'beyond ' if is_search_limit(distance) else ''}{1e3 * distance:{form}}"


def aperture_table(sides: Mapping[str, Mapping[str, float]], heading: str) -> Table:
    rows = [
        (ray.label, *(millimetres(figures[key]) for figures in sides.values())) for key, ray in RAYS.items()
    ]
    return Table((f"{heading}, clear of the integers, {TURNS} turns [mm]", *sides), rows)
