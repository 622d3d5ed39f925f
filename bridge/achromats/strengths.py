"""The sextupoles of a ring's cells as one vector. They leave its linear optics alone."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ..design.limits import Limits
from ..fourier.cell import Cell
from ..lattice.model import Lattice
from ..lattice.separate_magnets import Magnet, Magnets
from ..matching.solver import meet_by_name
from ..optics.linear import lattice_optics
from ..support.arrays import Real
from ..support.errors import PhysicsWarning
from .arc import Arc

_SAME_CHROMATICITY = 1e-6


def _k2_of(magnets: Sequence[Magnet]) -> list[float]:
    """Each magnet's K2, with the terms of its profile."""
    return [
        k2
        for each in magnets
        if "s" in each.fields
        for k2 in (each.k2, *(each.profile.k2 if each.profile else ()))
    ]


def _with_k2(magnets: Sequence[Magnet], values: Real) -> tuple[Magnet, ...]:
    k2 = iter(values.tolist())

    def changed(magnet: Magnet) -> Magnet:
        mean = next(k2)
        profile = magnet.profile and replace(magnet.profile, k2=tuple(islice(k2, len(magnet.profile.k2))))
        return replace(magnet, k2=mean, profile=profile)

    return tuple(changed(magnet) if "s" in magnet.fields else magnet for magnet in magnets)


def cell_sextupoles(cell: Cell, magnets: Magnets | None) -> Real:
    """The cell's m, or the K2 of each of its magnets that may have one."""
    return np.array(_k2_of(magnets.half) if magnets else cell.m)


def with_cell_sextupoles(cell: Cell, magnets: Magnets | None, values: Real) -> tuple[Cell, Magnets | None]:
    if magnets:
        return cell, replace(magnets, half=_with_k2(magnets.half, values))
    return replace(cell, m=tuple(values)), None


def arc_sextupoles(arc: Arc) -> Real:
    """The sextupoles of the unit cell, and then those of the end cell's own magnets."""
    ends = _k2_of(arc.plan.layout.end_magnets) if arc.plan.layout else []
    return np.concatenate((cell_sextupoles(arc.cell, arc.magnets), ends))


def with_arc_sextupoles(arc: Arc, values: Real) -> Arc:
    cell, magnets = with_cell_sextupoles(arc.cell, arc.magnets, values)
    plan = arc.plan
    if magnets:
        ends = _with_k2(arc.layout.end_magnets, values[len(_k2_of(magnets.half)) :])
        plan = replace(plan, layout=replace(arc.layout, end_magnets=ends))
    return replace(arc, plan=plan, cell=cell, magnets=magnets)


def chromatic_response(ring_with: Callable[[Real], Lattice], count: int) -> Real:
    """(2, count): the chromaticity that a unit of each of the sextupole strengths adds."""
    return np.transpose([lattice_optics(ring_with(unit)).from_sextupoles for unit in np.eye(count)])


def arc_response(arc: Arc) -> Real:
    """`chromatic_response` to `arc_sextupoles`. With cell factors it holds while no sign changes."""
    values = arc_sextupoles(arc)
    if not (arc.plan.multipoles and arc.plan.multipoles.cell_factors):
        return chromatic_response(lambda unit: with_arc_sextupoles(arc, unit).period(), len(values))
    step = 1e-5 * (np.abs(values).max() or 1.0)
    moved = chromatic_response(
        lambda unit: with_arc_sextupoles(arc, values + step * unit).period(), len(values)
    )
    here = np.reshape(lattice_optics(arc.period()).from_sextupoles, (2, 1))
    return np.asarray((moved - here) / step)


def _at_its_chromaticity(arc: Arc) -> Arc:
    """The arc at its plan's chromaticity, by the least change of the cells' sextupoles."""
    start = arc_sextupoles(arc)

    def misses(x: Real) -> dict[str, float]:
        found = lattice_optics(with_arc_sextupoles(arc, start + x).period()).corrected()
        return dict(zip(("in x", "in y"), np.subtract(found, arc.plan.chromaticity), strict=True))

    if math.hypot(*misses(0 * start).values()) <= _SAME_CHROMATICITY:
        return arc
    sizes = np.full(len(start), np.abs(start).max() or 1.0)
    what = f"With the cells' sextupoles, chromaticity = {list(arc.plan.chromaticity)}"
    remedy = "Change cell_factors, or leave [achromat.multipoles] out."
    return with_arc_sextupoles(arc, start + meet_by_name(misses, sizes, _SAME_CHROMATICITY, what, remedy))


def with_given_multipoles(built: Arc, given: Arc, limits: Limits) -> Arc:
    """The built ring with the given one's sextupoles and multipoles, at the chromaticity of its plan."""
    arc = replace(built, plan=replace(built.plan, multipoles=given.plan.multipoles))
    values = arc_sextupoles(given)
    if not values.any() or (arc.magnets and len(values) != len(arc_sextupoles(arc))):
        values = arc_sextupoles(arc)
    arc = _at_its_chromaticity(with_arc_sextupoles(arc, values))
    over = arc.excesses(limits)
    if over:
        message = f"With the given sextupoles, {over[0]}. `optimise_aperture` finds new ones."
        warnings.warn(message, PhysicsWarning, stacklevel=2)
    return arc
