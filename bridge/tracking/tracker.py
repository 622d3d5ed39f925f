"""Many particles through many turns: blocks of them on all cores, without those that are lost."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..lattice.losses import require_whole
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .operations import RECORD, Physics
from .program import Program, program_of

_LONGEST_STAGE = 4_000_000
"""Operations on one block between two looks at the losses, and at Ctrl-C."""
_WORTH_A_THREAD = 100_000
"""Operations on all blocks."""


class Tracked(NamedTuple):
    particles: Real
    """[coordinate, particle] after the last turn; NaN if lost."""
    survived: NDArray[np.int64]
    """The whole turns that each particle made."""
    history: Real
    """[turn, coordinate, particle] after each turn, if it was asked for."""


class Engine(Protocol):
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
    """The package's own `Engine`."""

    program: Program
    with_path: bool = False
    """In 6D. Otherwise δ and the path length stay as they are."""
    threads: int | None = None

    def run(self, particles: Real, turns: int, record: bool = False) -> Tracked:
        """The turns are made in stages that grow longer, and after each the survivors are packed anew."""
        count = particles.shape[1]
        found = Tracked(
            np.array(particles, dtype=float),
            np.zeros(count, dtype=np.int64),
            np.full((turns if record else 0, 6, count), np.nan),
        )
        longest = max(1, _LONGEST_STAGE // max(1, len(self.program.order)))
        done = 0
        alive = np.arange(count)
        with ThreadPoolExecutor(self.threads or usable_cores()) as pool:
            while done < turns and len(alive):
                stage = min(turns - done, longest, max(4, done // 2))
                self._stage(found, alive, range(done, done + stage), pool)
                done += stage
                alive = alive[found.survived[alive] == done]
        return found

    def recorded(self, particles: Real, count: int, turn: int = 0) -> Real:
        """[record, coordinate, particle] in one turn, at the program's `count` records."""
        from .kernel import LANES, run_block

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

    def _stage(self, found: Tracked, alive: NDArray[np.intp], turns: range, pool: ThreadPoolExecutor) -> None:
        from .kernel import LANES

        blocks = np.split(alive, range(LANES, len(alive), LANES))
        work = len(blocks) * len(turns) * len(self.program.order)
        threaded = self.threads != 1 and len(blocks) > 1 and work > _WORTH_A_THREAD
        run_block = partial(self._block, found, turns)
        list(pool.map(run_block, blocks) if threaded else map(run_block, blocks))

    def _block(self, found: Tracked, turns: range, chosen: NDArray[np.intp]) -> None:
        from .kernel import LANES, run_block

        block = _block_of(found.particles[:, chosen], LANES)
        survived = np.zeros(LANES, dtype=np.int64)
        history = np.full((len(turns) if len(found.history) else 0, 6, LANES), np.nan)
        run_block(
            tuple(self.program),
            self.with_path,
            block,
            turns.start,
            survived,
            len(turns),
            history[:0],
            history,
        )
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


def track(
    lattice: Lattice | HasLattice,
    particles: ArrayLike,
    turns: int = 1,
    *,
    rf: bool = False,
    damping: bool = False,
    threads: int | None = None,
    force: bool = False,
) -> Real:
    """Track particles through a lattice, with the expanded Hamiltonian of pyAT's default pass methods.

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
        second order about the closed orbit. There is no quantum excitation.
    threads : int, optional
        By default one for each core. The result does not depend on it.
    force : bool
        Go on although the lattice's file holds something that bears on tracking and was not read.

    Returns
    -------
    array
        The particles after the last turn, in the same shape; NaN for those that were lost.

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
    try:
        start = np.array(particles, dtype=float)
    except (TypeError, ValueError):
        raise InputError("particles must be an array of numbers, of the shape (6, n).") from None
    if start.ndim not in (1, 2) or len(start) != 6:
        raise InputError(f"particles has the shape {start.shape}; it needs (6, n), with a column a particle.")
    try:
        require_whole(lattice.losses, force, "optics", "tracking", "aperture")
    except InputError as error:
        raise InputError(f"{error} A pyAT file keeps all of it in `exporters.to_pyat`.") from None
    tracked = tracker_for(lattice, rf, damping, threads).run(start.reshape(6, -1), int(turns))
    return tracked.particles.reshape(start.shape)
