"""The aperture over a patch of working points."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Generic

import numpy as np

from ..lattice import rf
from ..lattice.model import as_lattice
from ..studies.aperture_figures import aperture_figures
from ..studies.aperture_score import score_with_errors
from ..studies.pyat_tracking import check_is_whole_ring
from ..support import bounds
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError, PhysicsWarning
from ..support.progress import Progress, silent
from ..support.tables import Shown
from ..support.workers import executor, results_of
from .new_currents import Retuned, Ring, check_has_integer_parts, retuned_with, retuner_for
from .retuner import Retuner, Tolerances, checked_pair, is_on_sum_resonance

USUAL_SPAN = 0.1
USUAL_POINTS = 7
MAP_TURNS = 80
FINAL_TURNS = 500
_FINALISTS = 3
_FOR_TRACKING = Tolerances(tune=1e-5, chromaticity=1e-3)
_LINES = ((1, -1), (3, 0), (0, 3), (1, 2), (1, -2), (2, 1), (2, -1))
"""(a, b) of the coupling resonance and those of third order, a Qx + b Qy = p."""
_MOST_POINTS = 101


@dataclass(frozen=True, eq=False)
class TuneScan(Shown, Generic[Ring]):
    """The aperture over a patch of working points, and the ring at the best of them.

    The score is a mean aperture on and off momentum, as x at the start of the ring [m]. It is tracked with
    small gradient errors, and the shortest rays weigh most.

    Attributes
    ----------
    tunes_x, tunes_y : array
    scores : array
        [x, y], over 80 turns. NaN on an integer, half-integer or sum resonance, and out of reach.
    present, best : (float, float)
        The ring's tunes before, and those with the highest score over 500 turns. A point within 0.005 of a
        resonance up to the third order is passed over. `best` is `present` if the ring is best as it is.
    finalists : dict
        That score for the best few points of the map, and for the present tunes.
    retuned : Retuned
        The ring at `best`.
    aperture_before, aperture_after : dict
        The apertures [m] without errors of the given ring and of the new one, as pyAT confirms them.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> scan_tunes(read_lattice("lattices/host.opa"), span=0.04, points=3, workers=1).scores.shape
    (3, 3)
    """

    tunes_x: Real = field(repr=False)
    tunes_y: Real = field(repr=False)
    scores: Real = field(repr=False)
    present: Pair
    best: Pair
    finalists: dict[Pair, float] = field(repr=False)
    retuned: Retuned[Ring] = field(repr=False)
    aperture_before: dict[str, float] = field(repr=False)
    aperture_after: dict[str, float] = field(repr=False)


def _is_resonant(tunes: Pair) -> bool:
    return min(map(rf.resonance_distance, tunes)) < rf.RESONANCE_MARGIN or is_on_sum_resonance(tunes)


def _leaders(scores: dict[Pair, float]) -> list[Pair]:
    """The best few points that are clear of the `_LINES`, which errors of other kinds would drive."""

    def is_clear(tunes: Pair) -> bool:
        distances = (abs(math.remainder(np.dot(line, tunes), 1)) / math.hypot(*line) for line in _LINES)
        return min(distances) >= rf.RESONANCE_MARGIN

    candidates = list(filter(is_clear, scores)) or list(scores)
    return sorted(candidates, key=lambda point: -scores[point])[:_FINALISTS]


def _score(retuner: Retuner, chromaticity: Pair | None, turns: int, tunes: Pair | None) -> float | MatchError:
    """The score [m] at these tunes, or why they are out of reach. None stands for the ring as it is."""
    try:
        currents = retuner.currents(tunes, chromaticity, _FOR_TRACKING) if tunes else retuner.unchanged
    except MatchError as error:
        return error
    return score_with_errors(retuner.supplies.period(*currents), turns)


def _checked_grid(span: float, points: int) -> Real:
    """The offsets from the centre."""
    points = bounds.whole_number("points", points)
    if not (3 <= points <= _MOST_POINTS and points % 2):
        raise InputError(
            f"points = {points}: give an odd number from 3 to {_MOST_POINTS}, so that the centre is one."
        )
    if not 0 < span <= 1:
        raise InputError(f"span = {span!r}: give the distance in tune to each side, above 0 and up to 1.")
    return np.linspace(-span, span, points)


def scan_tunes(
    ring: Ring,
    tunes: Sequence[float] | None = None,
    chromaticity: Sequence[float] | None = None,
    *,
    span: float = USUAL_SPAN,
    points: int = USUAL_POINTS,
    tune_families: Sequence[str] = (),
    chromatic_families: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> TuneScan[Ring]:
    """`retune` a ring to each point of a patch of tunes, track its aperture there, and find the best.

    Parameters
    ----------
    ring : Design or Lattice
    tunes : (float, float), optional
        The centre of the patch; by default the ring's own tunes.
    chromaticity : (float, float), optional
        At every point; by default the ring's own.
    span : float
        How far the patch reaches to each side, in both tunes.
    points : int
        Along each side; an odd number.
    tune_families, chromatic_families, force
        As for `retune`.
    workers : int, optional
        Local processes; by default one for each core. The result does not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used in their place.
    progress : callable
        Called with a line of text at each stage.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> scan = scan_tunes(read_lattice("lattices/host.opa"), (15.2, 6.65), span=0.02, points=3, workers=1)
    >>> scan.tunes_x.tolist()
    [15.18, 15.2, 15.22]
    """
    offsets = _checked_grid(span, points)
    centre = None if tunes is None else checked_pair("tunes", tunes)
    wanted = None if chromaticity is None else checked_pair("chromaticity", chromaticity)
    with executor(workers, scheduler) as pool:
        progress("measuring the response to each family")
        retuner = retuner_for(ring, True, bool(wanted), tune_families, chromatic_families, force)
        check_is_whole_ring(as_lattice(ring), force)
        centre = centre or retuner.tunes
        check_has_integer_parts(centre, retuner.tunes)
        tunes_x, tunes_y = (np.round(tune + offsets, 4) for tune in centre)
        grid = list(product(tunes_x.tolist(), tunes_y.tolist()))
        allowed = [point for point in grid if not _is_resonant(point)]
        if not allowed:
            raise InputError("Every point of the patch is on a resonance. Move it, or give a wider span.")

        jobs = [pool.submit(_score, retuner, wanted, MAP_TURNS, point) for point in allowed]
        found: dict[Pair, float | MatchError] = {}
        for point, job in zip(allowed, jobs, strict=True):
            progress(f"{len(found)} of {len(allowed)} working points tracked")
            found[point] = job.result()
        reached = _reached(found)
        progress("tracking the best points for longer")
        leaders: list[Pair] = _leaders(reached)
        job_of_finalist = partial(_score, retuner, wanted, FINAL_TURNS)
        final: list[float | MatchError] = results_of(pool, job_of_finalist, [*leaders, None])
    finalists = _reached(dict(zip([*leaders, retuner.tunes], final, strict=True)))
    may_stay = tunes is None and wanted is None
    best = max([retuner.tunes, *leaders] if may_stay else leaders, key=finalists.__getitem__)
    retuned: Retuned[Ring] = retuned_with(retuner, retuner.currents(best, wanted))
    progress("confirming the apertures in pyAT")
    before = aperture_figures(as_lattice(ring), in_pyat=True)
    after = aperture_figures(as_lattice(retuned.ring), in_pyat=True) if retuned.changes else before
    return TuneScan(
        tunes_x=tunes_x,
        tunes_y=tunes_y,
        scores=np.reshape([reached.get(point, math.nan) for point in grid], (len(tunes_x), len(tunes_y))),
        present=retuner.tunes,
        best=best,
        finalists=finalists,
        retuned=retuned,
        aperture_before=before,
        aperture_after=after,
    )


def _reached(found: dict[Pair, float | MatchError]) -> dict[Pair, float]:
    """The points that have a score. The first cause stands for all that have none."""
    scores = {point: score for point, score in found.items() if isinstance(score, float)}
    causes = [cause for cause in found.values() if isinstance(cause, MatchError)]
    if not scores:
        raise MatchError(f"No point of the patch is within reach. {causes[0]}")
    if causes:
        message = f"{len(causes)} of the working points are out of reach. {causes[0]}"
        warnings.warn(message, PhysicsWarning, stacklevel=3)
    return scores
