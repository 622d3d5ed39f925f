"""Build an achromat: from its stored layout, by scaling its end cells, or by a search for the whole arc."""

import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from ...design.limits import Limits
from ...design.shaping import Shaping
from ...lattice import rf
from ...lattice.matrix_optics import lattice_optics
from ...lattice.model import Lattice, Line, check_size
from ...support.errors import InputError, MatchError, PhysicsWarning
from .arc import Arc
from .arc_search import Freedom, Goal
from .scaled_ends import with_scaled_ends
from .strengths import with_given_multipoles
from .tunnel import Tunnel, fill
from .working_point import (
    at_working_point,
    cell_tunes_of,
    check_working_point,
    finished,
    fits_as_it_is,
    with_free_tunes,
)


class Built(NamedTuple):
    arc: Arc
    """With the cell as it stands in the ring, and with the layout if a search made one."""
    lattice: Lattice


def _closed(arc: Arc, period: Lattice, notes: tuple[str, ...]) -> Built:
    cavity = rf.stable_cavity(f"{arc.name}_rf", lattice_optics(period), arc.plan.voltage, arc.plan.harmonic)
    line = Line(arc.name, (*[period.line] * arc.plan.arcs, cavity))
    return Built(arc, Lattice(line, period.energy, notes=notes))


def _from_layout(arc: Arc) -> Built:
    return _closed(arc, arc.period(), arc.notes())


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


def _refitted(arc: Arc, limits: Limits) -> Arc | None:
    """The ring from a layout that no longer fits, since another value was changed."""
    layout = arc.layout
    ends_fit = len(layout.end_magnets) == (arc.magnets.count if arc.magnets else 0)
    if len(layout.gaps) != arc.plan.quadrupoles or not ends_fit:
        return None
    try:
        tunes = cell_tunes_of(arc)
    except InputError:
        return None
    goal = Goal(tunes)
    free = with_free_tunes(arc, limits, goal, Freedom())
    found = free and at_working_point(free, limits, goal, Freedom())
    return found and finished(found, tunes)


def _by_scaling(arc: Arc, shaping: Shaping) -> Built:
    """Raises `MatchError` where the whole arc must be searched."""
    cell, period, notes, scaling = with_scaled_ends(
        arc.plan, arc.cell, shaping, arc.slices, arc.method, arc.name
    )
    compaction, floor = lattice_optics(period).momentum_compaction, shaping.limits.min_abs_compaction
    if abs(compaction) < floor:
        message = (
            f"The ring's momentum compaction of {compaction:.3g} is below min_abs_compaction = {floor:g}."
        )
        if shaping.objective:
            raise MatchError(message)
        warnings.warn(f"{message} Leave b out to have it found.", PhysicsWarning, stacklevel=2)
    return _closed(replace(arc, cell=cell, scaling=scaling), period, notes)


def _searched(arc: Arc, shaping: Shaping) -> Built:
    tunnel = replace(tunnel_of(arc, shaping.limits), cell_tunes=shaping.targets.tunes)
    if shaping.objective:
        tunnel = replace(tunnel, b=None)
    return _from_layout(fill(tunnel))


@lru_cache(maxsize=4)
def build_achromat(arc: Arc, shaping: Shaping) -> Built:
    plan, cell = arc.plan, arc.cell
    if plan.multipoles:
        linear = build_achromat(replace(arc, plan=replace(plan, multipoles=None)), shaping).arc
        return _from_layout(with_given_multipoles(linear, arc, shaping.limits))
    check_size(
        plan.arcs * plan.cells_per_arc * (2 * (arc.magnets.count if arc.magnets else arc.slices) + 1),
        "The achromat",
    )
    if not arc.magnets and (arc.slices < 6 or not cell.b):
        raise InputError("An achromat needs b1 and at least 6 slices, to shape its end cells.")
    check_working_point(arc)
    if plan.layout:
        found = arc if fits_as_it_is(arc, shaping.limits) else _refitted(arc, shaping.limits)
        return _from_layout(found) if found else _searched(arc, shaping)
    if arc.magnets or plan.fractional_tunes:
        return _searched(arc, shaping)
    try:
        return _by_scaling(arc, shaping)
    except MatchError as first_error:
        try:
            return _searched(arc, shaping)
        except MatchError as error:
            raise MatchError(f"{first_error} {error}") from None
