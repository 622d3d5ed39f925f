"""pyAT as the engine of a search for an aperture, and the rule for when it must be."""

import math
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mathieu_bridge.exporters.pipeline import HamiltonianChoice, prepared, with_hamiltonian
from mathieu_bridge.exporters.pyat import to_ring

from ..codes.elegant.conventions import nearest_hamiltonian
from ..codes.pyat.conventions import CODE, hamiltonian_of
from ..codes.table import FORMATS
from ..lattice.losses import require_whole, texts_of
from ..lattice.model import Lattice
from ..support.arrays import Real
from ..support.errors import InputError, PhysicsWarning
from ..support.workers import executor, results_of
from ..tracking.tracker import Tracked, TrackingCode, tracker_for, usable_cores

_WORTH_A_PROCESS = 20_000_000
"""Passages of one particle through one element."""
_BETWEEN_LOOKS = 2_000_000
"""Such passages between two checks for Ctrl-C."""


def _track(ring: Any, particles: Real, turns: int, record: bool) -> Tracked:
    final = np.array(particles, order="F")
    history = np.full((turns, *final.shape), np.nan)
    stage = max(1, _BETWEEN_LOOKS // (len(ring) * final.shape[1]))
    for done in range(0, turns, stage):
        count = min(stage, turns - done)
        history[done : done + count] = ring.track(final, count, in_place=True)[0][:, :, 0].transpose(2, 0, 1)
    alive = np.isfinite(history).all(axis=1)
    final[:, ~alive[-1]] = np.nan
    return Tracked(final, alive.sum(axis=0), history if record else history[:0])


@dataclass(frozen=True, eq=False)
class PyatEngine:
    """A whole ring in pyAT. Long runs are shared among the workers of the `pool`, if there is one."""

    ring: Any
    pool: Executor | None = None

    def run(self, particles: Real, turns: int, record: bool = False) -> Tracked:
        count = particles.shape[1]
        parts = min(count, usable_cores(), math.ceil(count * turns * len(self.ring) / _WORTH_A_PROCESS))
        if self.pool is None or parts <= 1:
            return _track(self.ring, particles, turns, record)
        shares = [np.arange(first, count, parts) for first in range(parts)]
        job = partial(_track, self.ring, turns=turns, record=record)
        found = results_of(self.pool, job, [particles[:, share] for share in shares])
        order = np.argsort(np.concatenate(shares))
        return Tracked(*(np.concatenate(arrays, axis=-1)[..., order] for arrays in zip(*found, strict=True)))


def is_from_pyat(lattice: Lattice) -> bool:
    return lattice.origin is not None and lattice.origin.code == CODE


def pyat_ring(lattice: Lattice) -> Any:
    """The whole ring in 4D. One from pyAT keeps its pass methods; others get those most like ours."""
    hamiltonian: HamiltonianChoice = None
    if not is_from_pyat(lattice):
        hamiltonian = nearest_hamiltonian(lattice) or lattice.hamiltonian or "expanded"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ready = prepared(with_hamiltonian(lattice.whole(), hamiltonian), FORMATS["json"], True, "Tracking")
        ring = to_ring(ready.lattice).disable_6d(copy=True)
    for e in ring:  # three plain steps in a period give a sine field's mean focusing, five times as quickly
        if e.PassMethod == "GWigSymplecticPass" and e.FamName.startswith("undulator_"):
            e.Nmeth, e.Nstep = 2, 3
    return ring


@contextmanager
def pyat_on_all_cores(lattice: Lattice) -> Iterator[TrackingCode]:
    """The ring in pyAT. Its workers start with the first run that is worth them."""
    with executor() as pool:
        yield PyatEngine(pyat_ring(lattice), pool)


def _track_lattice(lattice: Lattice, particles: Real, turns: int, record: bool) -> Tracked:
    return _track(pyat_ring(lattice), particles, turns, record)


@dataclass(frozen=True, eq=False)
class _PyatInWorker:
    lattice: Lattice
    pool: Executor

    def run(self, particles: Real, turns: int, record: bool = False) -> Tracked:
        return self.pool.submit(_track_lattice, self.lattice, particles, turns, record).result()


@contextmanager
def pyat_beside(lattice: Lattice, turns: int) -> Iterator[TrackingCode]:
    """pyAT for a few particles. If they take long, it gets a process of its own and leaves this one free."""
    if 10 * turns * lattice.line.size * lattice.periods < _WORTH_A_PROCESS:
        yield PyatEngine(pyat_ring(lattice))
        return
    with executor(workers=1) as pool:
        pool.submit(_track_lattice, lattice, np.zeros((6, 1)), 1, False)  # it loads pyAT in the meantime
        yield _PyatInWorker(lattice, pool)


def check_closes(lattice: Lattice) -> None:
    if not math.isclose(abs(lattice.angle), math.tau, rel_tol=0.01):
        raise InputError(
            f"{lattice.name!r} bends by {math.degrees(lattice.angle):.5g}°, so it has no turns. "
            "Give a whole ring: a cell file needs [ring] or [achromat]."
        )


def check_is_whole_ring(lattice: Lattice, force: bool) -> None:
    """Refuse what is no ring, or, unless forced, is not the ring that its file holds."""
    check_closes(lattice)
    losses = [loss for loss in lattice.losses if loss.kept_in != CODE]
    require_whole(losses, force, "optics", "aperture")
    for text in texts_of(losses, "optics", "tracking", "aperture"):
        warnings.warn(f"The tracked ring is not all of the file: {text}.", PhysicsWarning, stacklevel=3)
    for loss in lattice.losses:
        if loss.changes_beam:
            warnings.warn(f"The tracked beam is not the file's: {loss.text}.", PhysicsWarning, stacklevel=3)


def why_only_pyat(lattice: Lattice) -> str | None:
    """What our tracker lacks to follow this ring as pyAT does; None if nothing."""
    kept = texts_of(
        (loss for loss in lattice.losses if loss.kept_in == CODE), "optics", "tracking", "aperture"
    )
    if kept:
        return kept[0]
    if is_from_pyat(lattice) and hamiltonian_of(pyat_ring(lattice)) is None:
        return "the file has pass methods of another Hamiltonian, or of two"
    try:
        tracker_for(lattice)
    except InputError as error:
        return str(error).rstrip(".")
    return None


def notes_on_forcing(lattice: Lattice, force: bool, remedy: str = "") -> list[str]:
    """For a study that needs our own model: refuse a ring that it lacks something of, unless forced."""
    obstacle = why_only_pyat(lattice)
    if obstacle and not force:
        raise InputError(
            f"Our tracker cannot follow this ring as pyAT does: {obstacle}. Pass "
            f"`force=True` to go on without that.{remedy}"
        )
    return [f"This is for our model of the ring, although {obstacle}."] if obstacle else []
