"""`track`: a user's particles through a lattice, with quantum excitation, histories and losses."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Integral
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..lattice.losses import require_whole
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.rows import boundaries
from ..optics.linear import optics_along, periodic_modes
from ..physics.constants import C_Q, ELECTRON_MASS
from ..support.arrays import Real
from ..support.bounds import whole_number
from ..support.errors import InputError
from .operations import APERTURE, RECORD
from .tracker import Tracker, check_turns, tracker_for

_AT_ONCE = 1_000_000
"""Particles times turns, whose random numbers and coordinates are held at one time."""


@dataclass(frozen=True, eq=False)
class Tracking:
    """What `track` gives with `history` or `losses`.

    Attributes
    ----------
    particles : array
        (6, n) after the last turn; NaN for those that were lost.
    history : array or None
        (turns, 6, n) after each turn.
    lost_turn : array of int
        The turn in which each particle was lost, counted from 0; −1 if it was not.
    lost_s : array
        Where [m]: at the wall, or behind the element in which a coordinate passed 1. NaN if it was not lost.
    lost_element : list of str
        That element's name, or "". These two are filled only with `losses`.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> found = track(read_lattice("lattices/host.opa"), [0.5, 0, 0, 0, 0, 0], 10, losses=True)
    >>> found.lost_turn.tolist()
    [0]
    """

    particles: Real
    history: Real | None = field(repr=False)
    lost_turn: NDArray[np.int64]
    lost_s: Real
    lost_element: list[str] = field(repr=False)

    @staticmethod
    def starting_with(particles: Real, history: Real | None = None) -> "Tracking":
        """The record of these particles before their first turn."""
        count = particles.shape[1]
        return Tracking(particles, history, np.full(count, -1), np.full(count, np.nan), [""] * count)


def excitation_of(lattice: Lattice) -> Real:
    """6 × 5: what five Gaussian numbers add to a particle for the photons of one turn.

    Each betatron mode gains the emittance that its I5 gives. The step in δ, from I3, follows the dispersion.
    """
    modes = periodic_modes(lattice)
    optics = optics_along(lattice, modes)
    per_integral = (
        C_Q * (lattice.energy / ELECTRON_MASS) ** 2 * optics.energy_loss / lattice.energy / (optics.i2 or 1.0)
    )
    x, y, dispersion = (
        modes.vectors[0] * np.sqrt(per_integral * np.array([optics.i5, optics.i5_y, 2 * optics.i3]))
    ).T
    return np.vstack((np.column_stack((x.real, x.imag, y.real, y.imag, dispersion.real)), np.zeros(5)))


def _places_of_losses(tracker: Tracker, starts: Real, turn: int) -> tuple[NDArray[np.intp], NDArray[np.bool]]:
    """For particles that this turn loses: the index of the element, and whether it is at the entrance."""
    order = tracker.program.order
    codes, _, places = order.T
    looks = np.flatnonzero((codes == APERTURE) | (np.diff(places, append=-1) != 0))
    records = np.column_stack((np.full(len(looks), RECORD), np.arange(len(looks)), places[looks]))
    program = tracker.program._replace(order=np.insert(order, looks + 1, records, axis=0).astype(np.int32))
    seen = Tracker(program, tracker.with_path).recorded(starts, len(looks), turn)
    is_lost = np.asarray(~(np.abs(seen[:, :5]) <= 1).all(axis=1))
    is_lost[-1] = True
    at = looks[is_lost.argmax(axis=0)]
    walls = np.flatnonzero(codes == APERTURE)
    return places[at], np.isin(at, walls[np.unique(places[walls], return_index=True)[1]])


def _checked_particles(particles: ArrayLike) -> Real:
    try:
        start = np.array(particles, dtype=float)
    except (TypeError, ValueError):
        raise InputError("particles must be an array of numbers, of the shape (6, n).") from None
    if start.ndim not in (1, 2) or len(start) != 6:
        raise InputError(f"particles has the shape {start.shape}; it needs (6, n), with a column a particle.")
    return start


@overload
def track(
    lattice: Lattice | HasLattice,
    particles: ArrayLike,
    turns: int = 1,
    *,
    rf: bool = False,
    damping: bool = False,
    threads: int | None = None,
    force: bool = False,
    excitation: bool = False,
    seed: int = 0,
    history: Literal[False] = False,
    losses: Literal[False] = False,
) -> Real: ...


@overload
def track(
    lattice: Lattice | HasLattice,
    particles: ArrayLike,
    turns: int = 1,
    *,
    rf: bool = False,
    damping: bool = False,
    threads: int | None = None,
    force: bool = False,
    excitation: bool = False,
    seed: int = 0,
    history: bool = False,
    losses: bool = False,
) -> Tracking: ...


def track(
    lattice: Lattice | HasLattice,
    particles: ArrayLike,
    turns: int = 1,
    *,
    rf: bool = False,
    damping: bool = False,
    threads: int | None = None,
    force: bool = False,
    excitation: bool = False,
    seed: int = 0,
    history: bool = False,
    losses: bool = False,
) -> Real | Tracking:
    """Track particles through a lattice, with the bends of the code that it came from.

    Parameters
    ----------
    lattice : Lattice or Design
        One turn is all of its periods.
    particles : array
        (6, n) or (6,): x, px, y, py, δ and the extra path length, as in pyAT [m, rad]. It is not changed.
    turns : int
    rf : bool
        Track in 6D, with the cavities and any lumped energy loss. Otherwise δ and the path length stay.
    damping : bool
        In 6D, with the mean radiation of the bends, quadrupoles and wigglers too. It is lumped, and right to
        second order about the closed orbit.
    threads : int, optional
        By default one for each core. The result does not depend on it.
    force : bool
        Go on although the lattice's file holds something that bears on tracking and was not read.
    excitation : bool
        With the damping, and with the quantum excitation of a ring as one Gaussian step after each turn.
    seed : int
        Of the excitation's random numbers.
    history, losses : bool
        Also give every turn, and the place of each loss.

    Returns
    -------
    array or Tracking
        The particles after the last turn, in the same shape; NaN for those that were lost. With `history` or
        `losses`, a `Tracking`.

    Raises
    ------
    InputError
        If the lattice holds something that the tracker cannot model. Use pyAT for it.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> start = np.zeros((6, 2))
    >>> start[0] = 0.001, 0.5
    >>> np.isnan(track(read_lattice("lattices/host.opa"), start, 100)[0]).tolist()
    [False, True]
    """
    lattice = as_lattice(lattice)
    check_turns(turns, 0)
    if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
        raise InputError(f"threads = {threads!r}: give a whole number of at least 1.")
    if whole_number("seed", seed) < 0:
        raise InputError(f"seed = {seed!r}: give a whole number of at least 0.")
    start = _checked_particles(particles)
    try:
        require_whole(lattice.losses, force, "optics", "tracking", "aperture")
    except InputError as error:
        raise InputError(f"{error} A pyAT file keeps all of it in `exporters.to_pyat`.") from None
    lattice = lattice.whole() if losses else lattice
    tracker = tracker_for(lattice, rf, damping or excitation, threads)
    photons = excitation_of(lattice) if excitation else None
    random = np.random.default_rng(int(seed))
    now = start.reshape(6, -1)
    if not (excitation or history or losses):
        return tracker.run(now, turns).particles.reshape(start.shape)
    found = Tracking.starting_with(now, np.empty((turns, *now.shape)) if history else None)
    for done, seen in in_stages(found, lattice if losses else None, tracker, turns, turns, photons, random):
        if found.history is not None:
            found.history[done - len(seen) : done] = seen
    return found if history or losses else now.reshape(start.shape)


def in_stages(
    found: Tracking,
    ring: Lattice | None,
    tracker: Tracker,
    turns: int,
    stage: int,
    photons: Real | None,
    random: np.random.Generator,
) -> Iterator[tuple[int, Real]]:
    """Track `found` in place, in stages of up to `stage` turns. Each yields the turns done, and its history.

    With the tracker's whole `ring`, the place of each loss is noted too. `photons` is from `excitation_of`.
    """
    now = found.particles
    stage = max(1, min(stage, _AT_ONCE // max(1, now.shape[1])))
    for first in range(0, turns, stage):
        length = min(stage, turns - first)
        noise = None if photons is None else photons @ random.standard_normal((length, 5, now.shape[1]))
        tracked = tracker.run(now, length, True, first, noise)
        is_new = (tracked.survived < length) & (found.lost_turn < 0)
        found.lost_turn[is_new] = first + tracked.survived[is_new]
        if ring is not None:
            for turn in np.unique(tracked.survived[is_new]).tolist():
                chosen = np.flatnonzero(is_new & (tracked.survived == turn))
                before = tracked.history[turn - 1] if turn else now
                _note_losses(
                    found, ring, chosen, *_places_of_losses(tracker, before[:, chosen], first + turn)
                )
        now[:] = tracked.particles
        yield first + length, tracked.history


def _note_losses(
    found: Tracking,
    lattice: Lattice,
    chosen: NDArray[np.intp],
    places: NDArray[np.intp],
    at_entrance: NDArray[np.bool],
) -> None:
    row = lattice.line.elements
    places = np.minimum(places, len(row) - 1)
    found.lost_s[chosen] = boundaries(row)[places + ~at_entrance]
    for particle, place in zip(chosen.tolist(), places.tolist(), strict=True):
        found.lost_element[particle] = row[place].name
