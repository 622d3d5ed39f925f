"""Lower a design's emittance where it stands: higher harmonics in the same ring, or separate magnets."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..achromats.arc import Arc
from ..achromats.arc_search import ArcSearch, Freedom, Goal
from ..achromats.building import tunnel_of
from ..achromats.tunnel import Tunnel, fill, first_ring, most_cells
from ..achromats.working_point import at_tunes, cell_tunes_of, ring_tunes_of, with_reached_betas
from ..design.binding_limit import naming_the_binding_limit
from ..design.limits import Limits
from ..design.magnet_search import blank_magnets, magnets_for
from ..design.optimiser import checked_harmonics, optimise_cell, reshaped
from ..fourier.cell import Cell
from ..lattice.separate_magnets import USUAL_GAP
from ..optics.convergence import SlicingError, automatic_slices
from ..optics.linear import lattice_optics
from ..optimisation.problem import InfeasibleError
from ..plans.plans import Achromat
from ..support.arrays import Pair
from ..support.errors import InputError, PhysicsWarning
from ..support.progress import Progress, silent
from .design import Design, built_achromat, design_of


def _with_harmonics(cell: Cell, harmonics: int, order: int) -> Cell:
    """The cell with zeros for the harmonics that it lacks."""

    def padded(values: tuple[float, ...], size: int) -> tuple[float, ...]:
        return values + (0.0,) * (size - len(values))

    return replace(
        cell, b=padded(cell.b, harmonics), k=padded(cell.k, harmonics + 1), m=padded(cell.m, order + 1)
    )


def _optimised_achromat(
    design: Design, harmonics: int, order: int, progress: Progress, limits: Limits
) -> Arc:
    arc = built_achromat(design).arc
    ring = design.ring_optics
    assert ring is not None
    tunes = arc.plan.tunes or (round(ring.tune_x, 6), round(ring.tune_y, 6))
    layout = replace(arc.layout, end_scales=None)
    arc = replace(arc, plan=replace(arc.plan, layout=layout, tunes=tunes, multipoles=None))
    if not arc.magnets:
        arc = replace(arc, slices=max(arc.slices, 8 * harmonics, 3 * order))
    goal = Goal(cell_tunes_of(arc), tunes, compaction_sign=-1 if ring.momentum_compaction < 0 else 1)
    freedom = Freedom(bending=True, focusing=True, length=arc.plan.circumference is not None)
    counts = [] if arc.magnets else range(min(max(2, len(arc.cell.b)), harmonics), harmonics + 1)
    for count in counts:
        progress(f"{count} harmonics in b and k")
        cell = _with_harmonics(arc.cell, count, math.ceil(order * count / harmonics))
        arc = replace(arc, cell=cell)
        with suppress(InfeasibleError):  # more harmonics may still do
            arc = ArcSearch(arc, limits, goal, freedom).rough()
    progress("meeting the ring's targets exactly")
    return with_reached_betas(at_tunes(arc, limits, goal, freedom, tunes), goal.cell_tunes)


def optimise_ring(
    design: Design, harmonics: int = 3, sextupole_order: int = 6, *, progress: Progress = silent
) -> Design:
    """The ring of locally lowest emittance in the same tunnel, within the design's limits.

    The circumference, the straights, the number of cells, the tunes and the chromaticity stay.

    Parameters
    ----------
    design : Design
        A ring. In one of separate magnets, those are varied in place of harmonics.
    harmonics : int
        The highest harmonic of b and k, up to 12.
    sextupole_order : int
        The highest harmonic of m, up to 24.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Design
        It holds all that was found, so it is saved and built again without a search. If nothing better is
        found, it is `design` itself.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/achromat-288m.toml")
    >>> optimise_ring(design, 2, 3).ring_optics.emittance < design.ring_optics.emittance
    True
    """
    harmonics, sextupole_order = checked_harmonics(harmonics, sextupole_order)
    if design.ring_optics is None:
        raise InputError(f"{design.name!r} is a lone cell: use optimise_cell, or give it a ring.")
    if isinstance(design.ring, Achromat):
        search = partial(_optimised_achromat, design, harmonics, sextupole_order, progress)
        arc = naming_the_binding_limit(search, design.limits, "Use fewer harmonics.", progress)
        better = replace(design_of(arc, design.limits), errors=design.errors, operation=design.operation)
    else:
        floor = max(design.limits.min_abs_compaction, abs(design.ring_optics.momentum_compaction) / 2)
        limits = replace(design.limits, min_abs_compaction=floor)
        if design.magnets:
            better = replace(
                design, magnets=magnets_for(design.cell, design.magnets, limits, progress=progress)
            )
        else:
            slices = max(design.slices, 16 * harmonics, 3 * sextupole_order)
            cell = reshaped(design.cell, limits, harmonics, sextupole_order, slices, progress)
            better = replace(design, cell=cell, slices=slices)
    before, after = (lattice_optics(each).emittance or math.inf for each in (design, better))
    return better if after < before else design


def optimise_design(
    design: Design,
    harmonics: int = 3,
    sextupole_order: int = 6,
    *,
    tunes: Pair | None = None,
    jx: Pair | None = None,
    progress: Progress = silent,
) -> Design:
    """The design of locally lowest emittance within its limits, as `optimise` writes it.

    For a ring this is `optimise_ring`. A lone cell goes through `design.optimise_cell` at its own
    chromaticity, and then gets the slices that it needs, and new separate magnets if it had any.

    Parameters
    ----------
    design : Design
    harmonics, sextupole_order : int
        The highest harmonic of b and k, and that of m.
    tunes : (float, float), optional
        The range for both tunes of a lone cell. A ring keeps its own.
    jx : (float, float), optional
        The range for Jx.
    progress : callable
        Called with a line of text at each step.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/sls2_limit.toml")
    >>> optimise_design(design, 2, 2).optics.emittance < design.optics.emittance
    True
    """
    if design.is_ring:
        if tunes is not None:
            raise InputError(
                f"{design.name!r} is a ring, which keeps its tunes: `tunes=` is for a lone cell, and "
                "`retune` moves a ring's tunes."
            )
        held = design if jx is None else replace(design, limits=replace(design.limits, jx=jx))
        return optimise_ring(held, harmonics, sextupole_order, progress=progress)
    ranges = {name: given for name, given in (("tunes", tunes), ("jx", jx)) if given is not None}
    chromaticity = round(design.optics.chromaticity_x, 9), round(design.optics.chromaticity_y, 9)
    cell = optimise_cell(
        design.cell,
        design.limits,
        harmonics,
        sextupole_order,
        chromaticity=chromaticity,
        progress=progress,
        **ranges,
    )
    slices = max(design.slices, automatic_slices(cell, "compensated", SlicingError()))
    magnets = design.magnets and magnets_for(cell, design.magnets, design.limits, progress=progress)
    return replace(design, cell=cell, slices=slices, method="compensated", keep=(), magnets=magnets)


def _ring_of_magnets(tunnel: Tunnel) -> Arc:
    """The ring of magnets from the template's cells; or, if these are too short, from the bare tunnel.

    By shaping its bends, a smooth ring can hold more cells than the first guess for its limits allows.
    """
    cells = tunnel.plan["cells_per_arc"]
    plan = {key: value for key, value in tunnel.plan.items() if key != "cells_per_arc"}
    bare = replace(tunnel, plan=plan, cell_tunes=None, b=None, k=None, sextupole_order=None)
    try:
        is_crowded = tunnel.length is None and most_cells(bare) < cells
    except InputError:  # no limit fixes the number of cells
        is_crowded = False
    if not is_crowded:
        return fill(tunnel)
    with suppress(InfeasibleError):
        return first_ring(tunnel)
    found = fill(bare)
    message = (
        f"No magnets within the limits were found for the template's {cells} cells in an arc. The ring is "
        f"designed anew for its tunnel, with {found.plan.cells_per_arc}."
    )
    warnings.warn(message, PhysicsWarning, stacklevel=3)
    return found


def separate_magnets(
    design: Design,
    count: int = 4,
    gap: float | Sequence[float] = USUAL_GAP,
    shortest: float = 0.1,
    fields: Sequence[str] | None = None,
    *,
    progress: Progress = silent,
) -> Design:
    """Turn a design's smooth cell into a few combined-function magnets with gaps.

    They have the cell's length, angle, tunes and chromaticity, and the lowest emittance within the limits. An
    achromat keeps its tunnel and its fractional tunes; its cells and matching sections share the length anew.
    A warning says if the integer part of a given tune moves, or if the magnets need fewer cells.

    Parameters
    ----------
    design : Design
    count : int
        Magnets in a cell. One is centred on its ends.
    gap : float or sequence of float
        Between neighbours [m]; or each gap from the cell's start to its middle.
    shortest : float
        The shortest magnet [m].
    fields : sequence of str, optional
        For each of the `count // 2 + 1` magnets from the cell's start to its middle, the fields that it may
        have: some of "d" (dipole), "q" (quadrupole) and "s" (sextupole). By default all.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Design
        Its `cell` is the template, and its lattice is made of its `magnets`.

    Raises
    ------
    MatchError
        If no such magnets are found.

    Examples
    --------
    >>> from mathieu_bridge import lattice_optics, load_design
    >>> built = separate_magnets(load_design("lattices/sls2_limit.toml"))
    >>> print(f"{lattice_optics(built).emittance * 1e12:.1f} pm")
    20.8 pm
    """
    kinds = blank_magnets(count, gap, shortest, fields)
    if not isinstance(design.ring, Achromat):
        progress("searching for the magnets")
        return replace(design, magnets=magnets_for(design.cell, kinds, design.limits, progress=progress))
    arc = built_achromat(design).arc
    tunnel = tunnel_of(arc, design.limits)
    x, y = ring_tunes_of(design.lattice)
    plan = {key: value for key, value in tunnel.plan.items() if key != "tunes"}
    plan["fractional_tunes"] = round(x % 1, 6), round(y % 1, 6)
    if arc.plan.circumference:
        del plan["matching_length"]
        if not arc.plan.straights:
            plan["straight"] = arc.straight
        tunnel = replace(tunnel, length=None)
    tunnel = replace(tunnel, plan=plan, cell_tunes=cell_tunes_of(arc), magnets=kinds, progress=progress)
    found = _ring_of_magnets(tunnel)
    given = arc.plan.tunes
    if given and found.plan.tunes and math.dist(given, found.plan.tunes) > 0.5:
        message = (
            f"The ring's tunes move from {list(given)} to {list(found.plan.tunes)}, the nearest to the "
            "magnets' own with the same fractional parts. To ask for others, change tunes in the new design."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=2)
    return replace(design_of(found, design.limits), errors=design.errors, operation=design.operation)
