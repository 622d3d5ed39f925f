"""Build an achromat: from its layout, which is searched for if it has none that fits."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from ..design.limits import Limits
from ..design.shaping import Shaping
from ..lattice import rf
from ..lattice.line import check_size
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optimisation.problem import InfeasibleError
from ..plans.assembly import check_equipment_fits, ring_with_cavity
from ..support.errors import InputError, MatchError, PhysicsWarning, UnstableError
from .arc import Arc
from .arc_search import Freedom, Goal
from .matching_section import shortest_section
from .scaled_ends import with_scaled_ends
from .strengths import with_given_multipoles
from .tunnel import Tunnel, fill
from .working_point import (
    at_working_point,
    cell_tunes_of,
    check_working_point,
    fits_as_it_is,
    with_free_tunes,
    with_reached_betas,
)


class Built(NamedTuple):
    arc: Arc
    """The arc with its layout, and with the cell as it stands in the ring."""
    lattice: Lattice


def tunnel_of(arc: Arc, limits: Limits) -> Tunnel:
    """The arc as a tunnel in which all but the layout is given."""
    given: dict[str, Any] = {key: value for key, value in vars(arc.plan).items() if value is not None}
    for key in ("layout", "multipoles"):
        given.pop(key, None)
    return Tunnel(
        name=arc.name,
        energy=arc.cell.energy,
        limits=limits,
        plan=given,
        length=arc.cell.length,
        b=arc.cell.b,
        k=arc.cell.k,
        sextupole_order=len(arc.cell.m) - 1 or None,
        magnets=arc.magnets,
        slices=arc.slices,
        method=arc.method,
    )


def _refitted(arc: Arc, limits: Limits) -> Arc:
    """The arc searched anew from a layout that no longer fits, since another value was changed."""
    goal = Goal(cell_tunes_of(arc))
    free = with_free_tunes(arc, limits, goal, Freedom())
    return with_reached_betas(at_working_point(free, limits, goal, Freedom()), goal.cell_tunes)


def _scaled(arc: Arc, shaping: Shaping) -> Arc:
    """The arc with scaled end cells. Raises `MatchError` where the whole arc must be searched."""
    arc = with_scaled_ends(arc, shaping.targets, shaping.limits)
    compaction = lattice_optics(arc.period()).momentum_compaction
    floor = shaping.limits.min_abs_compaction
    if abs(compaction) < floor:
        message = (
            f"The ring's momentum compaction of {compaction:.3g} is below min_abs_compaction = {floor:g}."
        )
        if shaping.objective:
            raise MatchError(message)
        warnings.warn(f"{message} Leave b out to have it found.", PhysicsWarning, stacklevel=2)
    return arc


def _searched(arc: Arc, shaping: Shaping) -> Arc:
    tunnel = replace(tunnel_of(arc, shaping.limits), cell_tunes=shaping.targets.tunes)
    return fill(replace(tunnel, b=None) if shaping.objective else tunnel)


def has_the_parts_of_its_layout(arc: Arc) -> bool:
    end_magnets = arc.magnets.count if arc.magnets else 0
    quadrupoles = len(arc.kinds) * arc.plan.quadrupoles
    return len(arc.layout.gaps) == quadrupoles and len(arc.layout.end_magnets) == end_magnets


def _with_layout(given: Arc, shaping: Shaping) -> Arc:
    """The arc without multipoles: as it is if its layout fits, else by the plainest search that succeeds."""
    arc = replace(given, plan=replace(given.plan, multipoles=None))
    layout = arc.plan.layout
    if layout and has_the_parts_of_its_layout(arc):
        arc.period()  # refuses monitors that do not fit the stored gaps, which no search should move for them
        if fits_as_it_is(given, shaping.limits):
            return arc
        if not layout.end_scales:
            with suppress(InfeasibleError, UnstableError):
                return _refitted(arc, shaping.limits)
    if arc.magnets or arc.plan.straights or arc.plan.fractional_tunes or (layout and not layout.end_scales):
        return _searched(arc, shaping)
    try:
        return _scaled(arc, shaping)
    except MatchError as first_error:
        try:
            return _searched(arc, shaping)
        except MatchError as error:
            raise MatchError(f"{first_error} {error}") from None


def _check_circumference(arc: Arc) -> None:
    """Unequal straights have their lengths, so nothing takes up a difference."""
    given = arc.plan.circumference
    if arc.plan.straights and given and abs(given - arc.circumference) > 1e-6 * arc.plan.arcs:
        matching = arc.plan.matching_length + (given - arc.circumference) / (2 * arc.plan.arcs)
        remedy = f", or give matching_m = {matching:.9g}" if matching > shortest_section(arc.plan) else ""
        raise InputError(
            f"[achromat] circumference_m = {given:g}, but the cells, matching sections and straights add "
            f"up to {arc.circumference:.9g} m. Leave it out{remedy}."
        )


@lru_cache(maxsize=4)
def build_achromat(given: Arc, shaping: Shaping) -> Built:
    plan = given.plan
    in_a_cell = 2 * (given.magnets.count if given.magnets else given.slices) + 1
    check_size(plan.arcs * plan.cells_per_arc * in_a_cell, "The achromat")
    if not given.magnets and (given.slices < 6 or not given.cell.b):
        raise InputError("An achromat needs b1 and at least 6 slices, to shape its end cells.")
    check_working_point(given)
    _check_circumference(given)
    check_equipment_fits(plan, given.magnets)
    arc = _with_layout(given, shaping)
    if plan.multipoles:
        arc = with_given_multipoles(arc, given, shaping.limits)
    period = arc.period()
    cavity = rf.stable_cavity(f"{arc.name}_rf", lattice_optics(period), arc.plan.voltage, arc.plan.harmonic)
    cavity = replace(cavity, length=plan.cavity_length)
    line = ring_with_cavity(arc.name, period.line, period.periods, cavity, period.line.size - 1)
    return Built(arc, Lattice(line, period.energy, notes=arc.notes()))
