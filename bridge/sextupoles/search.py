"""Widen a ring's dynamic aperture at fixed linear optics and chromaticity: a design's, or any lattice's."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ..design.limits import Limits
from ..design.optimiser import checked_harmonics
from ..lattice.families import named_families, own_families
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optics.periodicity import shortest_period
from ..rings.design import Design, design_or_lattice
from ..studies.aperture_score import MeanAperture, Scored
from ..studies.pyat_tracking import check_is_whole_ring
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import BridgeWarning, InputError
from ..support.progress import Progress, silent
from ..support.text import some_of
from ..support.workers import executor
from ..tracking.program import Program
from ..tracking.tracker import Tracker, tracker_for
from .design_knobs import knobs_of
from .evolution_search import ApertureSearch, TunedRing, Variation
from .knobs import Subspace, TunableProgram, changes_of, family_knobs

Ring = TypeVar("Ring", Design, Lattice)

USUAL_EVALUATIONS = 6000
USUAL_SEXTUPOLE_ORDER = 6
_FIRST_MISS = 0.1
"""A first step moves a particle at the aperture by this part of its amplitude in one period."""
_FIRST_CHANGE = 0.2
"""But it changes no family by more than this part of its limit."""


@dataclass(frozen=True, eq=False)
class Widened(Generic[Ring]):
    ring: Ring
    changes: dict[str, float]
    """For a lattice, what was added to each family's K2 or K3."""
    search: ApertureSearch


Outcome = Callable[[Real], tuple[Any, dict[str, float]]]
"""From a point of the search to the ring, and to the changes of its families."""


def _score_of(period: Lattice) -> tuple[MeanAperture, Program, Scored]:
    """The score, one period in the tracker, and its score as it is."""
    curves = lattice_optics(period).curves
    score = MeanAperture(float(curves.beta_x[0]), float(curves.beta_y[0]), period.periods)
    program = tracker_for(replace(period, periods=1)).program
    return score, program, score.thorough(program)


def _for_design(design: Design, sextupole_order: int) -> tuple[Variation, MeanAperture, Scored, Outcome]:
    if not design.is_ring:
        raise InputError(
            f"{design.name!r} is a lone cell, which has no aperture. Give it [ring] or [achromat]."
        )
    as_it_is = knobs_of(design, sextupole_order, 1.0)
    score, _, first = _score_of(as_it_is.period_with(as_it_is.start))
    knobs = knobs_of(design, sextupole_order, 2 * first.typical / math.sqrt(score.beta_x))
    return knobs, score, first, lambda x: (knobs.design_with(knobs.strengths_at(x)), {})


def _with_even_steps(
    space: Subspace, program: TunableProgram, score: MeanAperture, typical: float
) -> Subspace:
    """The space with steps that each change the motion near the aperture equally, and independently."""
    rays = score.rays(program.program)
    starts = rays.particles(np.full((len(rays.momenta), 1), 0.7 * typical))[:, :, 0]
    particles = np.hstack(list(rays.engine.run(starts, 4, record=True).history))
    roots = np.sqrt([score.beta_x, score.beta_y])
    to_amplitudes = np.array([1 / roots[0], roots[0], 1 / roots[1], roots[1]])[:, None] * roots[0] / typical

    def leaving(x: Real) -> Real:
        found = Tracker(program.at(x), threads=1).run(particles, 1).particles
        return np.ravel(found[:4] * to_amplitudes / math.sqrt(particles.shape[1]))

    small = 1e-5
    as_it_is = leaving(0 * space.origin)
    effects = np.nan_to_num([(leaving(small * step) - as_it_is) / small for step in space.steps.T])
    stiffness = effects @ effects.T / _FIRST_MISS**2 + np.eye(len(effects)) / _FIRST_CHANGE**2
    return Subspace(space.origin, space.steps @ np.linalg.inv(np.linalg.cholesky(stiffness)).T)


def _for_lattice(
    ring: Lattice, names: Sequence[str], limits: Limits
) -> tuple[Variation, MeanAperture, Scored, Outcome]:
    period = shortest_period(ring)
    row = ring.whole().line.elements
    knobs, families = family_knobs(period, named_families(row, names) if names else own_families(row), limits)
    space = knobs.at_chromaticity(period)
    if space.steps.shape[1] < 2:
        listed = some_of([family.name for family in families], 8) or "none"
        raise InputError(
            f"The chromaticity leaves {ring.name!r} too few families to vary: it has {listed}, and at least "
            "two more are needed than the chromaticity takes."
        )
    score, _, first = _score_of(period)
    space = _with_even_steps(space, knobs.program(period.line.elements, period), score, first.typical)
    nearest = knobs.limits.in_terms_of(*space).nearest(np.zeros(space.steps.shape[1]))
    if nearest is None:
        raise InputError(
            "Within these limits the families cannot keep the chromaticity. "
            "Raise the limits, or name more families."
        )
    space = Subspace(space.at(nearest), space.steps)
    tuned = TunedRing.of(period, knobs, space)

    def outcome(x: Real) -> tuple[Lattice, dict[str, float]]:
        settings = tuned.settings(x)
        return replace(ring, line=knobs.applied_to(ring.line, settings)), changes_of(
            knobs, families, settings
        )

    if nearest.any():  # the ring passes the given limits, so the search starts from the nearest within them
        first = Scored(0.0, first.typical)
    return tuned, score, first, outcome


def widened(
    ring: Ring,
    sextupole_order: int = USUAL_SEXTUPOLE_ORDER,
    *,
    families: Sequence[str] = (),
    limits: Limits | None = None,
    evaluations: int = USUAL_EVALUATIONS,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Widened[Ring]:
    """`optimise_aperture`, with an account of the search."""
    _, sextupole_order = checked_harmonics(1, sextupole_order)
    evaluations = bounds.whole_number("evaluations", evaluations)
    seed = bounds.whole_number("seed", seed)
    if not (1 <= evaluations <= bounds.EVALUATIONS and 0 <= seed < 2**32):
        raise InputError(
            f"{evaluations} evaluations with the seed {seed}: use 1 to {bounds.EVALUATIONS}, "
            f"and 0 to {2**32 - 1}."
        )
    ring = cast(Ring, design_or_lattice(ring))
    with executor(workers, scheduler) as pool:
        progress("tracking the ring as it is")
        if isinstance(ring, Lattice):
            if sextupole_order != USUAL_SEXTUPOLE_ORDER:
                raise InputError("A sextupole order is for a design. A lattice has families.")
            check_is_whole_ring(ring, force)
            variation, score, first, outcome = _for_lattice(ring, families, limits or Limits())
        elif families or limits:
            raise InputError("Families and limits are for a lattice. A design has its own cell and [limits].")
        else:
            variation, score, first, outcome = _for_design(ring, sextupole_order)
        search = ApertureSearch(variation, score, first)
        try:
            search.run(evaluations, seed, pool, progress)
        except KeyboardInterrupt:
            search.interrupted = True
    return Widened(ring, {}, search) if search.best is None else Widened(*outcome(search.best), search)


def optimise_aperture(
    design: Ring,
    sextupole_order: int = USUAL_SEXTUPOLE_ORDER,
    *,
    evaluations: int = USUAL_EVALUATIONS,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    families: Sequence[str] = (),
    limits: Limits | None = None,
    force: bool = False,
) -> Ring:
    """Widen a ring's dynamic aperture on and off momentum. The linear optics and the chromaticity stay.

    In a design it varies the harmonics of m, or the magnets' sextupoles, and the `Multipoles` of an
    achromat's matching sections, within the design's limits. In a lattice it varies sextupole and octupole
    families. After Ctrl-C it returns the best ring so far.

    Parameters
    ----------
    design : Design or Lattice
        A ring.
    sextupole_order : int
        For a design, the highest harmonic of m.
    evaluations : int
        How many rings to track, rounded up to a multiple of 24. The default takes some minutes.
    seed : int
        The result depends on it, and not on the number of workers.
    workers : int, optional
        Local processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used in their place.
    progress : callable
        Called with a line of text at each stage.
    families : sequence of str
        For a lattice: names, MAD-X classes or patterns. By default all its straight sextupoles and octupoles.
    limits : Limits, optional
        For a lattice. Without a limit on sextupoles or on octupoles, its own strongest is the limit.
    force : bool
        For a lattice: go on although pyAT would not get all of its file that bears on the aperture.

    Returns
    -------
    Design or Lattice
        As was given, with explicit strengths. If nothing better is found, it is `design` itself.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/ring96.toml", slices=16)
    >>> wider = optimise_aperture(design, 4, evaluations=24, workers=1)
    >>> round(wider.ring_optics.chromaticity_x - design.ring_optics.chromaticity_x, 6) == 0
    True
    """
    found = widened(
        design,
        sextupole_order,
        families=families,
        limits=limits,
        evaluations=evaluations,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        force=force,
        progress=progress,
    )
    if found.search.interrupted:
        message = (
            f"The search was interrupted after {found.search.evaluations} rings. This is the best so far."
        )
        warnings.warn(message, BridgeWarning, stacklevel=2)
    return found.ring
