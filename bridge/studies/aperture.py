"""Dynamic aperture and momentum acceptance: found with our tracker, and confirmed in pyAT."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..lattice import rf
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..optics.linear import LatticeOptics, lattice_optics
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError, UnstableError
from ..support.progress import Progress, silent
from ..tracking.boundary import fan
from ..tracking.momentum import local_acceptance, resolved_acceptance
from ..tracking.orbits import closed_orbits
from ..tracking.tracker import Engine, tracker_for
from .aperture_maps import FEWEST_TURNS_FOR_TUNES, Mapper
from .aperture_results import Aperture, Confirmation, LocalAcceptance, search_limit_notes
from .pyat_tracking import PyatEngine, check_is_whole_ring, pyat_beside, pyat_ring, why_only_pyat
from .rays import Rays, confirmed, tried_outside


def _both_sides_in_pyat(rays: Rays, reach: Real, pyat: Engine, turns: int) -> tuple[Real, list[Confirmation]]:
    held, inside = confirmed(rays, reach, pyat, turns)
    return held, inside + tried_outside(rays, reach, pyat, turns)


def tracked_acceptance(
    lattice: Lattice,
    optics: LatticeOptics,
    turns: int,
    voltage: float | None = None,
    harmonic: int | None = None,
) -> LocalAcceptance:
    """In 6D, with one cavity that stands for the ring's own, and the energy loss in front of it."""
    cavity = rf.working_cavity(lattice, optics, voltage, harmonic)
    ring = rf.with_working_rf(lattice, cavity)
    bucket = rf.momentum_acceptance(optics, cavity)
    found = resolved_acceptance(lambda places: local_acceptance(ring, bucket, turns, places))
    return LocalAcceptance(found.s.tolist(), found.low.tolist(), found.high.tolist(), found.period)


def hamiltonian_notes(lattice: Lattice, optics: LatticeOptics) -> list[str]:
    """Where the lattice's own code has another chromaticity than the tracking."""
    x, y = optics.corrected("expanded")
    own_x, own_y = optics.corrected("exact")
    if lattice.nominal_hamiltonian == "expanded" or max(abs(x - own_x), abs(y - own_y)) < 0.3:
        return []
    return [
        f"Tracking has the expanded Hamiltonian, whose chromaticity here is {x:.2f} and {y:.2f}, where "
        f"MAD-X's TWISS has {own_x:.2f} and {own_y:.2f}."
    ]


def _all_rays(engine: Engine, lattice: Lattice, count: int) -> Rays:
    """A fan in x and y, then one ray to lower and one to higher momentum."""
    if np.isnan(closed_orbits(engine, np.zeros(1))).any():
        raise UnstableError(f"Lattice {lattice.name!r} has no closed orbit within its apertures.")
    return Rays(engine, np.column_stack((fan(count), -np.eye(6)[4], np.eye(6)[4])), np.zeros(count + 2))


def _ends_of_rays(sizes: Real) -> tuple[list[float], list[float]]:
    x, y = np.round(fan(len(sizes))[[0, 2]] * sizes, 12) + 0.0
    return x.tolist(), y.tolist()


def _on_rays(lattice: Lattice, sizes: Real, turns: int) -> Aperture:
    optics = lattice_optics(lattice)
    x, y = _ends_of_rays(sizes[:-2])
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
    )


def _mapped(found: Aperture, lattice: Lattice, maps: bool, progress: Progress) -> Aperture:
    """With the grid, and with `maps` all that lies within it."""
    optics = lattice_optics(lattice)
    width = max(map(abs, found.x))
    notes = hamiltonian_notes(lattice, optics)
    momenta = found.momentum_low, found.momentum_high
    if not width:
        return replace(found, notes=notes)
    progress("finding the whole boundary")
    mapper = Mapper(lattice, (optics.tune_x, optics.tune_y), found.turns)
    height = max(found.y) or width * math.sqrt(found.beta_y / found.beta_x)
    grid = mapper.grid(width, height)
    found = replace(found, grid=grid, notes=notes)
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
        local = tracked_acceptance(lattice, optics, found.turns)
    except InputError as error:
        return replace(found, notes=[*notes, f"There is no local momentum acceptance: {error}"])
    if not rf.main_voltage(lattice):
        notes = [*notes, "The ring has no RF. For 6D it got a cavity with three times its energy loss."]
    return replace(found, local_acceptance=local, notes=notes)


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
        found = _on_rays(lattice, every.reach(turns), turns)
        return replace(found, notes=[note, *search_limit_notes(found)])
    with ThreadPoolExecutor(1) as waiter, pyat_beside(lattice, turns) as pyat:
        every = _all_rays(tracker_for(lattice), lattice, rays)
        main = sorted({0, rays // 2, rays - 1})
        sizes = every.reach(turns)
        verdict = waiter.submit(_both_sides_in_pyat, every.chosen(main), sizes[main], pyat, turns)
        found = _mapped(_on_rays(lattice, sizes, turns), lattice, maps, progress)
        progress("confirming the boundary in pyAT")
        sizes[main], points = verdict.result()
    x, y = _ends_of_rays(sizes[:rays])
    found = replace(found, x=x, y=y, confirmations=points)
    return replace(found, notes=[*found.notes, *search_limit_notes(found)])
