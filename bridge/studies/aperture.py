"""Dynamic aperture and momentum acceptance: found with our tracker, and confirmed in pyAT."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..lattice import rf
from ..lattice.model import HasLattice, Lattice
from ..optics.linear import LatticeOptics, lattice_optics
from ..physics.operation import Operation, operation_of
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError, UnstableError
from ..support.progress import Progress, silent
from ..tracking.boundary import fan
from ..tracking.momentum import local_acceptance
from ..tracking.orbits import closed_orbits
from ..tracking.tracker import TrackingCode, tracker_for
from .aperture_maps import FEWEST_TURNS_FOR_TUNES, Mapper
from .aperture_results import Aperture, Confirmation, LocalAcceptance, search_limit_notes
from .operated_ring import as_run
from .pyat_tracking import check_is_whole_ring, pyat_beside, pyat_on_all_cores, why_only_pyat
from .rays import Rays, confirmed, tried_outside

_ROW_IN_PYAT = 32


def _both_sides_in_pyat(
    rays: Rays, reach: Real, pyat: TrackingCode, turns: int
) -> tuple[Real, list[Confirmation]]:
    held, inside = confirmed(rays, reach, pyat, turns)
    return held, inside + tried_outside(rays, reach, pyat, turns)


class _Distances(NamedTuple):
    """How far each of the `_all_rays` reaches, in metres or in δ."""

    fan: Real
    vertical: float
    below: float
    above: float

    @staticmethod
    def of(sizes: Real) -> "_Distances":
        *on_fan, vertical, below, above = sizes.tolist()
        return _Distances(np.array(on_fan), vertical, below, above)

    @property
    def ends(self) -> tuple[list[float], list[float]]:
        """x and y [m] at the end of each ray of the fan."""
        x, y = np.round(fan(len(self.fan))[[0, 2]] * self.fan, 12) + 0.0
        return x.tolist(), y.tolist()


def _all_rays(engine: TrackingCode, lattice: Lattice, count: int) -> Rays:
    """A fan in x and y, then one ray in y, one to lower and one to higher momentum."""
    if np.isnan(closed_orbits(engine, np.zeros(1))).any():
        raise UnstableError(f"Lattice {lattice.name!r} has no closed orbit within its apertures.")
    _, _, y, _, delta, _ = np.eye(6)
    directions = np.column_stack((fan(count), y, -delta, delta))
    return Rays(engine, directions, np.zeros(directions.shape[1]))


def _result(
    optics: LatticeOptics, turns: int, stable: _Distances, clear: _Distances, **rest: Any
) -> Aperture:
    """The aperture from how far the rays are `stable`, and how far they are `clear` of the integers too."""
    x, y = stable.ends
    clear = clear._replace(fan=np.minimum(clear.fan, stable.fan))
    found = Aperture(
        turns=turns,
        beta_x=float(optics.curves.beta_x[0]),
        beta_y=float(optics.curves.beta_y[0]),
        x=x,
        y=y,
        momentum_low=-stable.below,
        momentum_high=stable.above,
        clear_x=(-float(clear.fan[-1]), float(clear.fan[0])),
        clear_y=min(clear.vertical, stable.vertical),
        clear_momentum=(-clear.below, clear.above),
        clear_rays=clear.ends,
        **rest,
    )
    return replace(found, notes=[*found.notes, *search_limit_notes(found)])


def _within(
    lattice: Lattice, how: Operation, turns: int, stable: _Distances, maps: bool, progress: Progress
) -> dict[str, Any]:
    """The fields of `Aperture` for the grid and, with `maps`, for all that lies within it."""
    optics = lattice_optics(lattice)
    x, y = stable.ends
    width = max(map(abs, x))
    momenta = -stable.below, stable.above
    if not width:
        return {}
    progress("finding the whole boundary")
    mapper = Mapper(lattice, (optics.tune_x, optics.tune_y), turns)
    height = max(y) or width * math.sqrt(optics.curves.beta_y[0] / optics.curves.beta_x[0])
    found: dict[str, Any] = {"grid": mapper.grid(width, height)}
    if not maps:
        return found
    progress("the aperture off momentum")
    found["off_momentum"] = mapper.off_momentum(momenta)
    if turns >= FEWEST_TURNS_FOR_TUNES:
        progress("the frequency map")
        found["tunes"] = mapper.tune_scans((x[-1], x[0]), height, momenta)
        found["frequency_map"] = mapper.frequency_map(found["grid"])
    progress("the local momentum acceptance")
    try:
        cavities = rf.working_rf(lattice, optics, how)
        found["local_acceptance"] = LocalAcceptance.of(local_acceptance(lattice, optics, cavities, turns))
    except InputError as error:
        return found | {"notes": [f"There is no local momentum acceptance: {error}"]}
    if not (how.voltage or rf.main_voltage(lattice)):
        found["notes"] = ["The ring has no RF. For 6D it got a cavity with three times its energy loss."]
    return found


def track_aperture(
    lattice: Lattice | HasLattice,
    turns: int = 1000,
    rays: int = 7,
    *,
    maps: bool = True,
    force: bool = False,
    progress: Progress = silent,
    operation: Operation | None = None,
    **settings: Any,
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
    operation, settings : optional
        An `Operation`, by default the design's, and values for its fields, as in `chamber_radius=0.009`.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> found = track_aperture(read_lattice("lattices/host.opa"), turns=10, rays=3)
    >>> found.x[-1] < 0 < found.x[0]
    True
    """
    how = operation_of(lattice, operation, **settings)
    lattice = as_run(lattice, how)
    turns = bounds.whole_number("turns", turns)
    rays = bounds.whole_number("rays", rays)
    if not (1 <= turns <= bounds.TURNS and 2 <= rays <= bounds.RAYS):
        raise InputError(f"{turns} turns on {rays} rays: use 1 to {bounds.TURNS}, and 2 to {bounds.RAYS}.")
    check_is_whole_ring(lattice, force)
    optics = lattice_optics(lattice)  # it names the plane of a ring that is unstable
    bucket = None
    if how.voltage or rf.main_voltage(lattice):
        with suppress(InputError):  # the RF holds no beam
            bucket = rf.momentum_acceptance(optics, *rf.working_rf(lattice, optics, how))
    progress("tracking along the rays")
    if obstacle := why_only_pyat(lattice):
        with pyat_on_all_cores(lattice) as pyat:
            every = _all_rays(pyat, lattice, rays)
            sizes = every.reach(turns, _ROW_IN_PYAT)
            stable, clear = _Distances.of(sizes), _Distances.of(every.clear(sizes))
        note = f"pyAT did all the tracking, so there is no grid and there are no maps: {obstacle}."
        return _result(optics, turns, stable, clear, rf_bucket=bucket, notes=[note])
    with ThreadPoolExecutor(1) as waiter, pyat_beside(lattice, turns) as pyat:
        every = _all_rays(tracker_for(lattice), lattice, rays)
        main = sorted({0, rays // 2, rays - 1})
        sizes = every.reach(turns)
        verdict = waiter.submit(_both_sides_in_pyat, every.chosen(main), sizes[main], pyat, turns)
        stable, clear = _Distances.of(sizes), _Distances.of(every.clear(sizes))
        within = _within(lattice, how, turns, stable, maps, progress)
        progress("confirming the boundary in pyAT")
        stable.fan[main], points = verdict.result()
    if rays % 2:  # the fan has the ray in y
        stable = stable._replace(vertical=float(stable.fan[rays // 2]))
    return _result(optics, turns, stable, clear, rf_bucket=bucket, confirmations=points, **within)
