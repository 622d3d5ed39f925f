"""Widen a ring's dynamic aperture at fixed linear optics and chromaticity: a design's, or any lattice's."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ..achromats.arc import Arc
from ..achromats.strengths import arc_response, chromatic_response, with_arc_sextupoles
from ..design.limits import Limits
from ..design.optimiser import checked_harmonics
from ..lattice.families import named_families, own_families
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import lattice_optics
from ..optics.periodicity import shortest_period
from ..physics.operation import operation_of
from ..plans.plans import Achromat, Multipoles
from ..rings.design import (
    Design,
    arc_of,
    as_built,
    design_or_lattice,
    period_of,
    sextupoles_of,
    usage_of,
    with_sextupoles,
)
from ..studies.aperture_score import MeanAperture, Scored
from ..studies.operated_ring import with_chamber
from ..studies.pyat_tracking import check_is_whole_ring
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import BridgeWarning, InputError
from ..support.progress import Progress, silent
from ..support.text import some_of
from ..support.workers import executor
from ..tracking.tracker import Tracker, tracker_for
from .evolution_search import ApertureSearch, TrialRing, TunedRing
from .knobs import Subspace, TunableProgram, changes_of, family_knobs

Ring = TypeVar("Ring", Design, Lattice)

USUAL_EVALUATIONS = 6000
USUAL_SEXTUPOLE_ORDER = 6
_FIRST_MISS = 0.1
"""A first step moves a particle at the aperture by this part of its amplitude in one period."""
_FIRST_CHANGE = 0.2
"""But it changes no family by more than this part of its limit."""
_PENALTY = 10.0
"""A field 1 % above its limit costs as much as 10 % of the aperture."""
_FIRST_KICK = 0.1
"""A multipole's first steps kick a particle at the aperture by this part of its own slope."""
_FIRST_CELL_CHANGE = 0.1
"""The cells' sextupoles first change by this part of the strongest."""
_FIRST_FACTOR_CHANGE = 0.01
"""Unequal cells undo the cancellation of an arc's resonances. With 0.1, a search gains half as much."""


@dataclass(frozen=True, eq=False)
class DesignKnobs:
    """A design whose multipole strengths are `start + steps @ x`.

    They are the cells' sextupoles and then, in an achromat, the matching sections' K2, their K3, and the
    pairs of cell factors.
    """

    design: Design
    """The design with all that the building of its ring has searched for."""
    start: Real
    steps: Real

    def design_with(self, strengths: Real) -> Design:
        plan = self.design.ring
        if not (isinstance(plan, Achromat) and plan.layout):
            return with_sextupoles(self.design, strengths)
        count = len(plan.layout.gradients)
        in_cells = len(strengths) - 2 * count - _cell_factors(plan).size
        cells, k2, k3, factors = np.split(strengths, np.cumsum([in_cells, count, count]))
        multipoles = Multipoles(
            sextupoles=tuple(k2), octupoles=tuple(k3), cell_factors=tuple(factors.reshape(-1, 2))
        )
        return with_sextupoles(replace(self.design, ring=replace(plan, multipoles=multipoles)), cells)

    def period_with(self, strengths: Real) -> Lattice:
        return self._walled(period_of(self.design_with(strengths)))

    def _walled(self, period: Lattice) -> Lattice:
        return with_chamber(period, operation_of(self.design).chamber_radius)

    def strengths_at(self, x: Real) -> Real:
        return self.start + self.steps @ x

    @property
    def size(self) -> int:
        return len(self.steps.T)

    def trial(self, x: Real) -> TrialRing:
        design = self.design_with(self.strengths_at(x))
        period = self._walled(period_of(design))
        excess = max([0.0, *(ratio - 1 - 1e-9 for ratio in usage_of(design, period).values())])
        return TrialRing(tracker_for(replace(period, periods=1)).program, _PENALTY * excess, not excess)


def _matching_steps(arc: Arc, amplitude: float) -> Real:
    """The first steps in K2 and in K3 of each matching quadrupole, for an aperture of `amplitude` [√m]."""
    period = arc.period()
    length = arc.plan.quadrupole_length
    curves = lattice_optics(period).curves
    s = boundaries(period.line.elements)
    names = [e.name for e in period.line.elements]
    places = [s[names.index(name)] for name in arc.quadrupole_names()]
    beta = np.interp(places, curves.s, np.maximum(curves.beta_x, curves.beta_y))
    size = amplitude * np.sqrt(beta)
    steps: Real = _FIRST_KICK / np.concatenate((size / 2 * beta * length, size**2 / 6 * beta * length))
    return steps


def _cell_factors(plan: Achromat) -> Real:
    """[place, sign]: the plan's, or ones. Empty where all unit cells stand at the same place."""
    if plan.multipoles and plan.multipoles.cell_factors:
        return np.array(plan.multipoles.cell_factors)
    places = max(plan.cell_places) + 1
    return np.ones((places if places > 1 else 0, 2))


def _factor_steps(plan: Achromat, size: float) -> Real:
    """Steps of the cell factors that keep each sign's mean over the arc, and so the chromaticity."""
    from scipy.linalg import null_space

    if not _cell_factors(plan).size:
        return np.zeros((0, 0))
    cells_at_place = np.bincount(plan.cell_places)
    return np.asarray(size * np.kron(null_space([cells_at_place]), np.eye(2)))


def knobs_of(
    design: Design, sextupole_order: int, amplitude: float, factor_change: float = _FIRST_FACTOR_CHANGE
) -> DesignKnobs:
    """The design's multipoles as knobs that keep its chromaticity.

    `amplitude` is the aperture that is hoped for, as x/√βx [√m]. `factor_change` is the first
    step of the cell factors.
    """
    from scipy.linalg import block_diag, null_space

    design = as_built(design)
    cells = sextupoles_of(design)
    if not design.magnets:
        cells = np.pad(cells, (0, max(0, min(sextupole_order, design.slices // 2) + 1 - len(cells))))
    if isinstance(design.ring, Achromat):
        arc = arc_of(design)
        given = arc.plan.multipoles
        matching_steps = _matching_steps(arc, amplitude)
        matching = np.array([*given.sextupoles, *given.octupoles]) if given else 0 * matching_steps
        start = np.concatenate((cells, matching, _cell_factors(arc.plan).ravel()))
        other_steps = [np.diag(matching_steps), _factor_steps(arc.plan, factor_change)]
        response = arc_response(with_arc_sextupoles(arc, cells))
    else:
        start = cells
        other_steps = []
        response = chromatic_response(lambda unit: period_of(with_sextupoles(design, unit)), len(cells))
    steps = block_diag(_FIRST_CELL_CHANGE * np.abs(cells).max(initial=0) * null_space(response), *other_steps)
    steps = steps[:, steps.any(axis=0)]
    if steps.shape[1] < 2:
        raise InputError(
            f"The chromaticity leaves {design.name!r} too few sextupoles to vary. Give a higher sextupole "
            "order, or more magnets."
        )
    return DesignKnobs(design, start, np.asarray(steps, dtype=float))


@dataclass(frozen=True, eq=False)
class Widened(Generic[Ring]):
    ring: Ring
    changes: dict[str, float]
    """For a lattice, what was added to each family's K2 or K3."""
    search: ApertureSearch


_RingAt = Callable[[Real], tuple[Any, dict[str, float]]]
"""From a point of the search to the ring, and to the changes of its families."""


def _score_of(period: Lattice) -> tuple[MeanAperture, Scored]:
    """The score, and its value for the ring as it is."""
    curves = lattice_optics(period).curves
    score = MeanAperture(float(curves.beta_x[0]), float(curves.beta_y[0]), period.periods)
    return score, score.thorough(tracker_for(replace(period, periods=1)).program)


def _for_design(design: Design, sextupole_order: int) -> tuple[ApertureSearch, _RingAt]:
    if not design.is_ring:
        raise InputError(
            f"{design.name!r} is a lone cell, which has no aperture. Give it [ring] or [achromat]."
        )
    as_it_is = knobs_of(design, sextupole_order, 1.0)
    score, first = _score_of(as_it_is.period_with(as_it_is.start))
    knobs = knobs_of(design, sextupole_order, 2 * first.typical / math.sqrt(score.beta_x))
    return ApertureSearch(knobs, score, first), lambda x: (knobs.design_with(knobs.strengths_at(x)), {})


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


def _for_lattice(ring: Lattice, names: Sequence[str], limits: Limits) -> tuple[ApertureSearch, _RingAt]:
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
    score, first = _score_of(period)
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
    return ApertureSearch(tuned, score, first), outcome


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
            search, outcome = _for_lattice(ring, families, limits or Limits())
        elif families or limits:
            raise InputError("Families and limits are for a lattice. A design has its own cell and [limits].")
        else:
            search, outcome = _for_design(ring, sextupole_order)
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
