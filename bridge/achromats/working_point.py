"""The steps from a first guess at an achromat to a ring at its working point.

A search that finds no ring raises an `InfeasibleError`.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, product

import numpy as np

from ..design.limits import Limits
from ..lattice import rf
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optimisation.problem import InfeasibleError, first_feasible
from ..plans.plans import Layout
from ..support.arrays import Pair, Real
from ..support.errors import MatchError, PhysicsWarning
from .arc import Arc
from .arc_search import BETA_FREEDOM, ArcSearch, Freedom, Goal
from .matching_section import MatchingSection, fitted_sections
from .strengths import arc_sextupoles, with_arc_sextupoles

USUAL_FRACTIONS = (0.2, 0.28)
"""The working point of a ring for which none is asked."""


def cell_tunes_of(arc: Arc) -> Pair:
    optics = lattice_optics(Lattice(arc.unit_line(), arc.cell.energy))
    return optics.tune_x, optics.tune_y


def ring_tunes_of(ring: Lattice) -> Pair:
    optics = lattice_optics(ring)
    return optics.tune_x, optics.tune_y


def first_guesses(arc: Arc, limits: Limits, starts: int = 8) -> Iterator[Arc]:
    """End cells that are copies of the unit cell, with the best few matching sections for that."""
    curves = lattice_optics(Lattice(arc.unit_line(), arc.cell.energy)).curves
    arriving = (curves.beta_x[0], 0.0), (curves.beta_y[0], 0.0)
    ranked = []
    for kind in arc.kinds:
        found = fitted_sections(MatchingSection(arc.plan, kind, arriving), limits, arc.cell.energy, starts)
        distinct = {(max(each.miss, 1e-3), round(each.chromaticity, 1)): each.layout for each in found}
        ranked.append([distinct[key] for key in sorted(distinct)[:2]])
    for sections in product(*ranked) if len(ranked) <= 2 else zip(*ranked, strict=False):
        gaps, gradients = zip(*chain(*sections), strict=True)
        yield replace(arc, plan=replace(arc.plan, layout=Layout(gaps=gaps, gradients=gradients)))


def _relaxed(freedom: Freedom, arc: Arc) -> Freedom:
    """Enough freedom for the cells alone to move the ring's tunes by more than a half."""
    shift = max(0.004, 0.6 / (arc.plan.arcs * (arc.plan.cells_per_arc - 1)))
    return replace(freedom, cell_tunes=shift, beta=BETA_FREEDOM)


def with_free_tunes(arc: Arc, limits: Limits, goal: Goal, freedom: Freedom) -> Arc:
    """The best ring at whatever tunes suit it, in the search's own model."""
    guesses = [arc] if arc.plan.layout else list(first_guesses(arc, limits))
    attempts = product((freedom, _relaxed(freedom, arc)), guesses)
    return first_feasible(ArcSearch(guess, limits, goal, allowed).rough for allowed, guess in attempts)


def at_tunes(arc: Arc, limits: Limits, goal: Goal, freedom: Freedom, tunes: Pair) -> Arc:
    """The exact ring at these tunes. The cell tunes and β in the straight give way only if they must."""
    plain = ArcSearch(arc, limits, replace(goal, ring_tunes=tunes), freedom)
    relaxed = replace(plain, freedom=_relaxed(freedom, arc))
    try:
        found = plain.solved(80)
    except InfeasibleError:
        found = relaxed.solved()
    else:
        before, after = (lattice_optics(each.period()).emittance or math.inf for each in (arc, found))
        if after > 1.1 * before:
            with suppress(InfeasibleError):
                found = relaxed.solved()
    return replace(found, plan=replace(found.plan, tunes=tunes, fractional_tunes=None))


def _with_fractions(fractions: Pair, near: Pair) -> list[Pair]:
    """The four working points with these fractional parts around `near`, the nearest first."""
    below = np.floor(np.subtract(near, fractions))
    points = [np.round(below + step + fractions, 10) for step in product((0, 1), repeat=2)]
    return [
        (float(x), float(y))
        for x, y in sorted(points, key=lambda point: math.dist(point, near))
        if min(x, y) > 0
    ]


def _nearest_reachable(arc: Arc, limits: Limits, goal: Goal, freedom: Freedom, tunes: Pair) -> Pair | None:
    """The nearest tunes with the same fractional parts that a cell file could ask for and get."""
    own = ring_tunes_of(arc.period())
    reaching = ArcSearch(arc, limits, replace(goal, ring_tunes=tunes, nearest=True), _relaxed(freedom, arc))
    furthest = own
    with suppress(InfeasibleError):
        furthest = ring_tunes_of(reaching.rough().period())
    tried = {tunes}
    for fraction in (1.0, 0.8, 0.5, 0.0):
        x, y = np.add(own, fraction * np.subtract(furthest, own)).tolist()
        point = min(
            _with_fractions((tunes[0] % 1, tunes[1] % 1), (x, y)), key=lambda point: math.dist(point, own)
        )
        if point not in tried:
            with suppress(InfeasibleError):
                at_tunes(arc, limits, goal, freedom, point)
                return point
        tried.add(point)
    return None


def _structure_resonance_distance(tunes: Pair, periods: int) -> float:
    """How far the ring's tunes are from the resonances that its equal periods drive together; 1 is enough."""
    x, y = tunes
    lines = ((2 * x, 2), (2 * y, 2), (3 * x, 1), (x + 2 * y, 1))
    return min(1.0, *(abs(math.remainder(phase, periods)) / needed for phase, needed in lines))


def at_working_point(arc: Arc, limits: Limits, goal: Goal, freedom: Freedom) -> Arc:
    """From a ring with free tunes, the one at its plan's tunes or fractional tunes."""
    plan = arc.plan
    if plan.tunes is None:
        points = _with_fractions(plan.fractional_tunes or USUAL_FRACTIONS, ring_tunes_of(arc.period()))
        if goal.error_weight:
            points = sorted(
                points, key=lambda point: -_structure_resonance_distance(point, arc.period().periods)
            )[:2]
        return first_feasible(partial(at_tunes, arc, limits, goal, freedom, point) for point in points)
    try:
        return at_tunes(arc, limits, goal, freedom, plan.tunes)
    except InfeasibleError:
        nearest = _nearest_reachable(arc, limits, goal, freedom, plan.tunes)
        if nearest is None:
            raise
    raise MatchError(
        f"The achromat cannot reach tunes = {list(plan.tunes)}. The nearest that it reaches with "
        f"the same fractional parts is tunes = {list(nearest)}."
    )


def with_betas(arc: Arc, betas: Real) -> Arc:
    """The arc with these β [kind of straight, x or y] in its plan."""
    changed = {kind: replace(kind, beta=(x, y)) for kind, (x, y) in zip(arc.kinds, betas, strict=True)}
    straights = tuple(changed[each] for each in arc.straights)
    if arc.plan.straights:
        return replace(arc, plan=replace(arc.plan, straights=straights))
    return replace(arc, plan=replace(arc.plan, beta=straights[0].beta))


def with_reached_betas(arc: Arc, wanted_cell_tunes: Pair) -> Arc:
    """The arc with the β that it has in its plan. A warning says what gave way."""
    used = []
    shifts = np.subtract(cell_tunes_of(arc), wanted_cell_tunes)
    if np.abs(shifts).max() > 1e-5:
        used.append(f"the cell tunes are shifted by {shifts[0]:+.2g} and {shifts[1]:+.2g}")
    betas = arc.in_straights(lattice_optics(arc.period()).curves)[:, :2]
    if not np.allclose(betas, [kind.beta for kind in arc.kinds], rtol=1e-8):
        where = "straights" if len(betas) > 1 else "straight"
        used.append(f"β in the {where} is " + ", then ".join(f"{x:.4g} and {y:.4g} m" for x, y in betas))
        arc = with_betas(arc, betas)
    if used:
        warnings.warn(f"To meet the ring's targets, {' and '.join(used)}.", PhysicsWarning, stacklevel=2)
    return arc


def _misses_of_layout(arc: Arc) -> dict[str, float]:
    plan = arc.plan
    period = arc.period()
    optics = lattice_optics(period)
    in_straights = arc.in_straights(optics.curves)
    found = {
        "angle": period.angle - math.tau,
        "length": (period.length - arc.circumference) / plan.arcs,
        "dispersion": np.abs(in_straights[:, 2]).max(),
        "chromaticity": math.dist(optics.corrected(), plan.chromaticity) / 100,
        "tunes": math.dist((optics.tune_x, optics.tune_y), plan.tunes) if plan.tunes else 0.0,
    }
    return found | {"beta": np.abs(in_straights[:, :2] / [kind.beta for kind in arc.kinds] - 1).max()}


def fits_as_it_is(arc: Arc, limits: Limits) -> bool:
    """Whether a stored layout still gives the ring that the rest of the design asks for.

    Its multipoles are set afterwards, and with them its sextupoles. So it must keep the limits
    with those or without them: a sextupole can also lower a pole-tip field.
    """
    try:
        misses = _misses_of_layout(arc)
    except ValueError:  # it is unstable
        return False
    arc_to_hold = replace(arc, plan=replace(arc.plan, multipoles=None))
    if arc.plan.multipoles:  # the given sextupoles then stay, so a new search would not lower them
        arc_to_hold = with_arc_sextupoles(arc_to_hold, 0 * arc_sextupoles(arc))
        if arc.plan.multipoles.cell_factors:
            del misses["chromaticity"]
    if arc.plan.fractional_tunes or not all(abs(miss) <= 1e-7 for miss in misses.values()):
        return False
    return not (arc_to_hold.excesses(limits) and arc.excesses(limits))


def check_working_point(arc: Arc) -> None:
    for key in ("tunes", "fractional_tunes"):
        tunes = getattr(arc.plan, key)
        if tunes:
            rf.check_off_resonance(tunes, f"Change [achromat] {key}.")
