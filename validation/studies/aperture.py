"""Dynamic aperture and momentum acceptance, tracked in pyAT on all cores."""

import math
import multiprocessing
import os
import signal
import tempfile
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mathieu_bridge.engines.pyat import load_ring
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.matrix_optics import lattice_optics
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.support import bounds
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.progress import Progress, silent

FARTHEST = 0.2
"""No search goes beyond this, in metres or in δ."""
_SEED = 1e-6  # keeps a particle off the invariant planes
_STEPS, _HALVINGS = 8, 3

Direction = tuple[float, float, float]


@dataclass(frozen=True)
class Aperture:
    """The last stable point [m] on each ray from +x over +y to −x, and the stable range of δ."""

    turns: int
    beta_x: float
    beta_y: float
    x: list[float]
    y: list[float]
    momentum_low: float
    momentum_high: float


@cache
def _ring(path: Path) -> Any:
    return load_ring(path).disable_6d(copy=True)


def _survives(ring: Any, direction: Direction, size: float, turns: int) -> bool:
    x, y, delta = size * np.array(direction)
    particle = ring.find_orbit4(delta)[0] + (x + _SEED, 0, y + _SEED, 0, 0, 0)
    ring.track(particle, turns, refpts=None, in_place=True)  # a lost particle becomes NaN
    return bool(np.isfinite(particle).all())


def _boundary(task: tuple[Path, Direction, int]) -> float:
    """Outwards in even steps to the first loss, so that a stable island beyond it does not count."""
    path, direction, turns = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ring, reach = _ring(path), 2e-5
        while reach < FARTHEST and _survives(ring, direction, reach, max(1, turns // 50)):
            reach = min(1.5 * reach, FARTHEST)
        good, step = 0.0, reach / _STEPS
        while good + step <= reach * (1 + 1e-9) and _survives(ring, direction, good + step, turns):
            good += step
        for _ in range(_HALVINGS * (good < FARTHEST * (1 - 1e-9))):
            step /= 2
            good += step * _survives(ring, direction, good + step, turns)
    return good


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def track_aperture(
    lattice: Lattice, turns: int = 1000, rays: int = 7, progress: Progress = silent
) -> Aperture:
    """In 4D at the start of the ring, without radiation or errors, from the lattice's exported pyAT file."""
    if not (1 <= turns <= bounds.TURNS and 2 <= rays <= bounds.RAYS):
        raise InputError(f"{turns} turns on {rays} rays: use 1 to {bounds.TURNS}, and 2 to {bounds.RAYS}.")
    if not math.isclose(abs(lattice.angle), math.tau, rel_tol=0.01):
        raise InputError(
            f"{lattice.name!r} bends by {math.degrees(lattice.angle):.5g}°, so it has no turns. "
            "Give a whole ring: a cell file needs [ring] or [achromat]."
        )
    curves = lattice_optics(lattice).curves
    angles = np.linspace(0, math.pi, rays)
    directions = [
        *((math.cos(angle), math.sin(angle), 0.0) for angle in angles),
        (0.0, 0.0, -1.0),
        (0.0, 0.0, 1.0),
    ]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    sizes: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        path = write_lattice(lattice.whole(), Path(folder) / "ring.json", force=True).path
        workers = min(cores, len(directions))
        progress(f"tracking on {workers} cores: 0 of {len(directions)} rays")
        with multiprocessing.get_context("spawn").Pool(workers, _leave_ctrl_c_to_parent) as pool:
            for size in pool.imap(_boundary, [(path, direction, turns) for direction in directions]):
                sizes.append(size)
                progress(f"tracking on {workers} cores: {len(sizes)} of {len(directions)} rays")
    x, y = (np.round(sizes[:rays] * part(angles), 12).tolist() for part in (np.cos, np.sin))
    return Aperture(turns, float(curves.beta_x[0]), float(curves.beta_y[0]), x, y, -sizes[-2], sizes[-1])
