"""A ring's aperture in a few figures, for a comparison of two rings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..lattice.model import Lattice
from ..support.errors import InputError
from ..support.tables import Table
from ..tracking.boundary import fan
from ..tracking.tracker import tracker_for
from .aperture_score import OFF_MOMENTUM
from .pyat_tracking import PyatEngine, pyat_ring
from .rays import Rays, confirmed

TURNS = 1000
_KEPT_SHARE = 0.8
"""An upgrade that keeps less of the aperture is warned of."""
_OFF = f"{100 * OFF_MOMENTUM:g} %"
_RAYS = {
    "x_high": ("x, outwards", 0, 0.0),
    "x_low": ("x, inwards", 2, 0.0),
    "y": ("y", 1, 0.0),
    "x_high_below": (f"x, outwards, at delta = -{_OFF}", 0, -OFF_MOMENTUM),
    "x_low_below": (f"x, inwards, at delta = -{_OFF}", 2, -OFF_MOMENTUM),
    "x_high_above": (f"x, outwards, at delta = +{_OFF}", 0, OFF_MOMENTUM),
    "x_low_above": (f"x, inwards, at delta = +{_OFF}", 2, OFF_MOMENTUM),
}
"""Each figure's label, its direction in a `fan` of three, and its δ."""


def aperture_figures(lattice: Lattice, in_pyat: bool) -> dict[str, float]:
    """The distance [m] from the closed orbit to the first loss. `in_pyat` has pyAT confirm it."""
    _, directions, momenta = zip(*_RAYS.values(), strict=True)
    rays = Rays(tracker_for(lattice), fan(3)[:, directions], np.array(momenta))
    sizes = rays.reach(TURNS)
    if in_pyat:
        sizes, _ = confirmed(rays, sizes, PyatEngine(pyat_ring(lattice)), TURNS)
    return dict(zip(_RAYS, sizes.tolist(), strict=True))


def aperture_table(sides: Mapping[str, Mapping[str, float]], heading: str) -> Table:
    rows = [
        (label, *(f"{1e3 * figures[key]:.2f}" for figures in sides.values()))
        for key, (label, *_) in _RAYS.items()
    ]
    return Table((f"{heading}, {TURNS} turns [mm]", *sides), rows)


def upgrade_apertures(host: Lattice, upgraded: Lattice) -> dict[str, Any]:
    """The "before" and "after" figures from our tracker, and a "verdict". Without them, only that."""
    try:
        before, after = (aperture_figures(ring, in_pyat=False) for ring in (host, upgraded))
    except InputError as error:
        return {"verdict": f"The aperture was not tracked: {error}"}
    old, new = (min(side["x_high"], side["x_low"]) for side in (before, after))
    verdict = f"The dynamic aperture in x goes from ±{1e3 * old:.3g} to ±{1e3 * new:.3g} mm."
    if new < _KEPT_SHARE * old:
        verdict += " That is no upgrade unless the ring can still be injected into: retune its sextupoles."
    return {"before": before, "after": after, "verdict": verdict}


def upgrade_aperture_table(found: Mapping[str, Any]) -> Table | None:
    if "before" not in found:
        return None
    return aperture_table({side: found[side] for side in ("before", "after")}, "aperture at the start")
