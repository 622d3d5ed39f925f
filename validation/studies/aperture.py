"""Dynamic aperture and momentum acceptance, tracked in pyAT on all cores."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from mathieu_bridge.engines.formats import FORMATS
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.exporters.pipeline import HamiltonianChoice, prepared
from mathieu_bridge.lattice.losses import require_whole, texts_of
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.rings.acceptance import Aperture
from mathieu_bridge.rings.summary import ring_figures
from mathieu_bridge.support import bounds
from mathieu_bridge.support.errors import InputError, PhysicsWarning
from mathieu_bridge.support.progress import Progress, silent

FARTHEST = 0.2
"""No search goes beyond this, in metres or in δ."""
_SEED = 1e-6  # keeps a particle off the invariant planes
_STEPS, _HALVINGS = 8, 3


class Direction(NamedTuple):
    x: float
    y: float
    delta: float


def _survives(ring: Any, direction: Direction, size: float, turns: int) -> bool:
    x, y, delta = size * np.array(direction)
    particle = ring.find_orbit4(delta)[0] + (x + _SEED, 0, y + _SEED, 0, 0, 0)
    ring.track(particle, turns, refpts=None, in_place=True)  # a lost particle becomes NaN
    return bool(np.isfinite(particle).all())


def _hamiltonian(lattice: Lattice) -> HamiltonianChoice:
    """A ring from pyAT keeps its pass methods. Others get the bends that are symplectic."""
    return None if lattice.origin is not None and lattice.origin.code == "pyat" else "expanded"


def _boundary(lattice: Lattice, direction: Direction, turns: int) -> float:
    """Outwards in even steps to the first loss, so that a stable island beyond it does not count."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ring = to_pyat(lattice, force=True, hamiltonian=_hamiltonian(lattice)).disable_6d(copy=True)
        reach = 2e-5
        while reach < FARTHEST and _survives(ring, direction, reach, max(1, turns // 50)):
            reach = min(1.5 * reach, FARTHEST)
        stable, step = 0.0, reach / _STEPS
        while stable + step <= reach * (1 + 1e-9) and _survives(ring, direction, stable + step, turns):
            stable += step
        if math.isclose(stable, FARTHEST):
            return stable
        for _ in range(_HALVINGS):
            step /= 2
            if _survives(ring, direction, stable + step, turns):
                stable += step
    return stable


def track_aperture(
    lattice: Lattice | HasLattice,
    turns: int = 1000,
    rays: int = 7,
    *,
    force: bool = False,
    progress: Progress = silent,
) -> Aperture:
    """Track a ring's dynamic aperture and momentum acceptance in pyAT, in 4D and without radiation.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring.
    turns : int
        How long a particle must survive.
    rays : int
        The number of directions, from +x over +y to −x.
    force : bool
        Go on although pyAT would not get all of the lattice's file that bears on the aperture.
    progress : function, optional
        Is called with a line of text after each ray.

    Returns
    -------
    Aperture

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> found = track_aperture(read_lattice("lattices/host.opa"), turns=10, rays=3)
    >>> found.x[-1] < 0 < found.x[0]
    True
    """
    from joblib import Parallel, delayed

    lattice = as_lattice(lattice)
    if not (1 <= turns <= bounds.TURNS and 2 <= rays <= bounds.RAYS):
        raise InputError(f"{turns} turns on {rays} rays: use 1 to {bounds.TURNS}, and 2 to {bounds.RAYS}.")
    if not math.isclose(abs(lattice.angle), math.tau, rel_tol=0.01):
        raise InputError(
            f"{lattice.name!r} bends by {math.degrees(lattice.angle):.5g}°, so it has no turns. "
            "Give a whole ring: a cell file needs [ring] or [achromat]."
        )
    losses = prepared(lattice, FORMATS["json"], True, "Tracking").losses
    require_whole(losses, force, "optics", "aperture")
    for text in texts_of(losses, "optics", "tracking", "aperture"):
        warnings.warn(f"The tracked ring is not all of the file: {text}.", PhysicsWarning, stacklevel=2)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", PhysicsWarning
        )  # they are about our optics, and pyAT does the tracking
        figures = ring_figures(lattice)
    angles = np.linspace(0, math.pi, rays)
    directions = [Direction(math.cos(angle), math.sin(angle), 0.0) for angle in angles]
    directions += [Direction(0.0, 0.0, -1.0), Direction(0.0, 0.0, 1.0)]
    tasks = [delayed(_boundary)(lattice.whole(), direction, turns) for direction in directions]
    sizes: list[float] = []
    progress(f"tracking: 0 of {len(tasks)} rays")
    for size in Parallel(n_jobs=-1, return_as="generator")(tasks):
        sizes.append(size)
        progress(f"tracking: {len(sizes)} of {len(tasks)} rays")
    *radii, below, above = sizes
    bucket = None
    if "rf_voltage" in figures:
        bucket = figures["rf_acceptance_low"], figures["rf_acceptance_high"]
    return Aperture(
        turns=turns,
        beta_x=figures["beta_x"],
        beta_y=figures["beta_y"],
        x=(np.round(radii * np.cos(angles), 12) + 0.0).tolist(),
        y=(np.round(radii * np.sin(angles), 12) + 0.0).tolist(),
        momentum_low=-below,
        momentum_high=above,
        rf_bucket=bucket,
    )
