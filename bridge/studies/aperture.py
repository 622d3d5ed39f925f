"""Dynamic aperture and momentum acceptance: found with our tracker, and confirmed in pyAT."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..lattice import rf
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..optics.linear import lattice_optics
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError, UnstableError
from ..support.progress import Progress, silent
from ..tracking.boundary import fan
from ..tracking.momentum import local_acceptance
from ..tracking.orbits import closed_orbits
from ..tracking.tracker import Engine, tracker_for
from .aperture_maps import FEWEST_TURNS_FOR_TUNES, Mapper
from .aperture_results import Aperture, Confirmation, LocalAcceptance, search_limit_notes
from .pyat_tracking import PyatEngine, check_is_whole_ring, pyat_beside, pyat_ring, why_only_pyat
from .rays import Rays, confirmed, tried_outside

_ROW_IN_PYAT = 32


def _both_sides_in_pyat(rays: Rays, reach: Real, pyat: Engine, turns: int) -> tuple[Real, list[Confirmation]]:
    held, inside = confirmed(rays, reach, pyat, turns)
    return held, inside + tried_outside(rays, reach, pyat, turns)


def _all_rays(engine: Engine, lattice: Lattice, count: int) -> Rays:
    """A fan in x and y, then one ray in y, one to lower and one to higher momentum."""
    if np.isnan(closed_orbits(engine, np.zeros(1))).any():
        raise UnstableError(f"Lattice {lattice.name!r} has no closed orbit within its apertures.")
    return Rays(
        engine, np.column_stack((fan(count), np.eye(6)[2], -np.eye(6)[4], np.eye(6)[4])), np.zeros(count + 3)
    )


def _ends_of_rays(sizes: Real) -> tuple[list[float], list[float]]:
    x, y = np.round(fan(len(sizes))[[0, 2]] * sizes, 12) + 0.0
    return x.tolist(), y.tolist()


def _on_rays(lattice: Lattice, sizes: Real, clear: Real, turns: int) -> Aperture:
    """From the `_all_rays`: how far each is stable, and how far it is clear of the integers too."""
    optics = lattice_optics(lattice)
    x, y = _ends_of_rays(sizes[:-3])
    bucket = None
    if rf.main_voltage(lattice):
        with suppress(InputError):  # the RF holds no beam
            bucket = rf.momentum_acceptance(optics, rf.working_cavity(lattice, optics, None, None))
    return Aperture(
        turns=turns,
        beta_x=float(optics.curves.beta_x[0]),
        beta_y=float(optics.curves.beta_y[0]),
        x=x,
        y=y,
        momentum_low=-float(sizes[-2]),
        momentum_high=float(sizes[-1]),
        rf_bucket=bucket,
        clear_x=(-float(clear[-4]), float(clear[0])),
        clear_y=float(clear[-3]),
        clear_momentum=(-float(clear[-2]), float(clear[-1])),
        clear_rays=_ends_of_rays(clear[:-3]),
    )


def _mapped(found: Aperture, lattice: Lattice, maps: bool, progress: Progress) -> Aperture:
    """With the grid, and with `maps` all that lies within it."""
    optics = lattice_optics(lattice)
    width = max(map(abs, found.x))
    momenta = found.momentum_low, found.momentum_high
    if not width:
        return found
    progress("finding the whole boundary")
    mapper = Mapper(lattice, (optics.tune_x, optics.tune_y), found.turns)
    height = max(found.y) or width * math.sqrt(found.beta_y / found.beta_x)
    grid = mapper.grid(width, height)
    found = replace(found, grid=grid)
    if not maps:
        return found
    progress("the aperture off momentum")
    found = replace(found, off_momentum=mapper.off_momentum(momenta))
    if found.turns >= FEWEST_TURNS_FOR_TUNES:
        progress("the frequency map")
        tunes = mapper.tune_scans((found.x[-1], found.x[0]), height, momenta)
        found = replace(found, frequency_map=mapper.frequency_map(grid), tunes=tunes)
    progress("the local momentum acceptance")
    try:
        cavity = rf.working_cavity(lattice, optics, None, None)
        local = LocalAcceptance.of(local_acceptance(lattice, optics, cavity, found.turns))
    except InputError as error:
        return replace(found, notes=[f"There is no local momentum acceptance: {error}"])
    no_rf = "The ring has no RF. For 6D it got a cavity with three times its energy loss."
    return replace(found, local_acceptance=local, notes=[] if rf.main_voltage(lattice) else [no_rf])


def track_aperture(
    lattice: Lattice | HasLattice,
    turns: int = 1000,
    rays: int = 7,
    *,
    maps: bool = True,
    force: bool = False,
    progress: Progress = silent,
) -> Aperture:
    """Track a ring's dynamic aperture and momentum acceptance, and have pyAT confirm the boundary.

    The aperture is for 4D without radiation. A pyAT ring that our tracker cannot model is tracked in pyAT
    alone, on the rays only.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring.
    turns : int
        How long a particle must survive.
    rays : int
        The number of directions, from +x over +y to −x.
    maps : bool
        Also find the aperture against δ, the frequency map, the tune shifts, and the local momentum
        acceptance in 6D.
    force : bool
        Go on although pyAT would not get all of the lattice's file that bears on the aperture.
    progress : function, optional
        Is called with a line of text before each step.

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
    lattice = as_lattice(lattice)
    turns = bounds.whole_number("turns", turns)
    rays = bounds.whole_number("rays", rays)
    if not (1 <= turns <= bounds.TURNS and 2 <= rays <= bounds.RAYS):
        raise InputError(f"{turns} turns on {rays} rays: use 1 to {bounds.TURNS}, and 2 to {bounds.RAYS}.")
    check_is_whole_ring(lattice, force)
    lattice_optics(lattice)  # it names the plane of a ring that is unstable
    progress("tracking along the rays")
    obstacle = why_only_pyat(lattice)
    if obstacle:
        every = _all_rays(PyatEngine(pyat_ring(lattice)), lattice, rays)
        note = f"pyAT did all the tracking, so there is no grid and there are no maps: {obstacle}."
        sizes = every.reach(turns, _ROW_IN_PYAT)
        found = _on_rays(lattice, sizes, every.clear(sizes), turns)
        return replace(found, notes=[note, *search_limit_notes(found)])
    with ThreadPoolExecutor(1) as waiter, pyat_beside(lattice, turns) as pyat:
        every = _all_rays(tracker_for(lattice), lattice, rays)
        main = sorted({0, rays // 2, rays - 1})
        sizes = every.reach(turns)
        verdict = waiter.submit(_both_sides_in_pyat, every.chosen(main), sizes[main], pyat, turns)
        clear = every.clear(sizes)
        found = _mapped(_on_rays(lattice, sizes, clear, turns), lattice, maps, progress)
        progress("confirming the boundary in pyAT")
        sizes[main], points = verdict.result()
    if rays % 2:  # the fan has the ray in y
        sizes[-3] = sizes[rays // 2]
    confirmed_rays = vars(_on_rays(lattice, sizes, np.minimum(clear, sizes), turns))
    ends = {key: confirmed_rays[key] for key in ("x", "y", "clear_x", "clear_y", "clear_rays")}
    found = replace(found, confirmations=points, **ends)
    return replace(found, notes=[*found.notes, *search_limit_notes(found)])
