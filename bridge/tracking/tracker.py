"""Many particles through many turns: blocks of them on all cores, without those that are lost."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..lattice.model import Lattice
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .operations import RECORD, Physics
from .program import Program, program_of

_LONGEST_STAGE = 4_000_000
"""Operations on one block between two looks at the losses, and at Ctrl-C."""
_WORTH_A_THREAD = 200_000
"""Operations on all blocks."""


class Tracked(NamedTuple):
    particles: Real
    """[coordinate, particle] after the last turn; NaN if lost."""
    survived: NDArray[np.int64]
    """The whole turns that each particle made."""
    history: Real
    """[turn, coordinate, particle] after each turn, if it was asked for."""


class TrackingCode(Protocol):
    """What the searches for an aperture need of a tracking code."""

    def run(self, particles: Real, turns: int, record: bool = False) -> Tracked: ...


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _block_of(values: Real, lanes: int) -> Real:
    """[..., particle], filled up with lost particles."""
    block = np.full((*values.shape[:-1], lanes), np.nan)
    block[..., : values.shape[-1]] = values
    return block


@dataclass(frozen=True, eq=False)
class Tracker:
    """The package's own `TrackingCode`."""

    program: Program
    with_path: bool = False
    """In 6D. Otherwise δ and the path length stay as they are."""
    threads: int | None = None

    def run(
        self,
        particles: Real,
        turns: int,
        record: bool = False,
        first_turn: int = 0,
        noise: Real | None = None,
    ) -> Tracked:
        """The turns are made in stages that grow longer, and after each the survivors are packed anew.

        A cavity off its harmonic needs the number of the `first_turn`. `noise` [turn, coordinate, particle]
        is added after each turn.
        """
        from .lanes import LANES

        count = particles.shape[1]
        found = Tracked(
            np.array(particles, dtype=float),
            np.zeros(count, dtype=np.int64),
            np.full((turns if record else 0, 6, count), np.nan),
        )
        found.particles[:, ~np.isfinite(found.particles).all(axis=0)] = np.nan
        longest = max(1, _LONGEST_STAGE // max(1, len(self.program.order)))
        done = 0
        alive = np.flatnonzero(np.isfinite(found.particles[0]))
        with ThreadPoolExecutor(self.threads or usable_cores()) as pool:
            while done < turns and len(alive):
                stage = range(done, done + min(turns - done, longest, max(8, done // 2)))
                blocks = np.split(alive, range(LANES, len(alive), LANES))
                work = len(blocks) * len(stage) * len(self.program.order)
                threaded = self.threads != 1 and len(blocks) > 1 and work > _WORTH_A_THREAD
                run_block = partial(self._block, found, stage, first_turn, noise)
                list(pool.map(run_block, blocks) if threaded else map(run_block, blocks))
                done = stage.stop
                alive = alive[found.survived[alive] == done]
        return found

    def recorded(self, particles: Real, count: int, turn: int = 0) -> Real:
        """[record, coordinate, particle] in one turn, at the program's `count` records."""
        from .kernel import run_block
        from .lanes import LANES

        records = []
        order = self.program.order.copy()
        order[order[:, 0] == RECORD, 1] += 1  # the kernel notes the end of the turn in the first row
        for first in range(0, particles.shape[1], LANES):
            block = _block_of(particles[:, first : first + LANES], LANES)
            history = np.full((1 + count, 6, LANES), np.nan)
            survived = np.zeros(LANES, dtype=np.int64)
            run_block(
                (order, *self.program[1:]), self.with_path, block, turn, survived, 1, history[:0], history
            )
            records.append(history[1:, :, : particles.shape[1] - first])
        return np.concatenate(records, axis=2)

    def _block(
        self, found: Tracked, turns: range, first_turn: int, noise: Real | None, chosen: NDArray[np.intp]
    ) -> None:
        from .kernel import run_block
        from .lanes import LANES

        block = _block_of(found.particles[:, chosen], LANES)
        survived = np.zeros(LANES, dtype=np.int64)
        history = np.full((len(turns) if len(found.history) else 0, 6, LANES), np.nan)
        added = history[:0] if noise is None else _block_of(noise[turns.start : turns.stop, :, chosen], LANES)
        first = first_turn + turns.start
        run_block(tuple(self.program), self.with_path, block, first, survived, len(turns), added, history)
        found.particles[:, chosen] = block[:, : len(chosen)]
        found.survived[chosen] += survived[: len(chosen)]
        found.history[turns.start : turns.stop, :, chosen] = history[:, :, : len(chosen)]


def tracker_for(
    lattice: Lattice, rf: bool = False, damping: bool = False, threads: int | None = None
) -> Tracker:
    """One turn is all periods of the lattice."""
    from .lumped_radiation import lumped_program  # which itself tracks

    physics = Physics.of(lattice, rf, damping)
    build = lumped_program if damping else program_of
    return Tracker(build(lattice.line.elements, physics).repeated(lattice.periods), physics.rf, threads)


def check_turns(turns: object, fewest: int = 1) -> None:
    if not (isinstance(turns, Integral) and fewest <= int(turns) <= bounds.TURNS):
        raise InputError(f"turns = {turns!r}: give a whole number from {fewest} to {bounds.TURNS}.")
