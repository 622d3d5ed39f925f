"""From a tunnel to a ring: choose what a cell file leaves out, and search for the rest."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

from ..design.binding_limit import naming_the_binding_limit
from ..design.limits import Limits, peak_fields, usage
from ..design.magnet_search import best_magnets, rough_magnets
from ..design.shaping import check_fixes_length
from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..fourier.targets import with_chromaticity, with_tunes
from ..lattice import rf
from ..lattice.separate_magnets import Magnets
from ..lattice.slicing import Method
from ..optics.linear import lattice_optics
from ..optimisation.problem import InfeasibleError, first_feasible
from ..plans.assembly import check_equipment_fits
from ..plans.plans import Achromat
from ..support.arrays import Pair
from ..support.errors import InputError, PhysicsWarning
from ..support.progress import Progress, silent
from .arc import Arc
from .arc_search import NOT_FOUND, ArcSearch, Freedom, Goal
from .matching_section import shortest_section, strongest_quadrupole
from .working_point import (
    at_working_point,
    check_working_point,
    first_guesses,
    with_free_tunes,
    with_reached_betas,
)

USUAL_SLICES = 32
_MOST_CELLS = 30
_STRAIGHT_FRACTION = 0.2
"""The straight's fraction of a period, where its length is not given."""
_ATTEMPTS = 5
_TRIAL_ROUNDS = 25
"""After so many rounds, a search's emittance is usually within 15 % of where it ends."""
_CLEAR_GAIN = 0.15
"""By so much a trial must lower the logarithm of the emittance, to count as better."""


@dataclass(frozen=True, kw_only=True)
class Tunnel:
    """What a cell file gives of an achromat. None stands for what is to be found."""

    name: str
    energy: float
    limits: Limits
    plan: Mapping[str, Any]
    """Those arguments of `Achromat` that are given. It may have both the circumference and the straight."""
    length: float | None = None
    cell_tunes: Pair | None = None
    b: tuple[float, ...] | None = None
    k: tuple[float, ...] | None = None
    """With `cell_tunes`, only its harmonics above the first count."""
    sextupole_order: int | None = None
    magnets: Magnets | None = None
    slices: int = USUAL_SLICES
    method: Method = "compensated"
    error_weight: float = 0.0
    """See `Goal`."""
    progress: Progress = field(default=silent, compare=False, repr=False)


def _resonances(a: int, twice_b: int, cells: int) -> int:
    """How badly the tunes a/n and b/n fail to cancel over n cells. Third-order terms count most."""
    b = twice_b / 2
    third = sum(phase % cells == 0 for phase in (a, 3 * a, a + 2 * b, a - 2 * b))
    fourth = sum(phase % cells == 0 for phase in (2 * a, 2 * b, 4 * a, 4 * b, 2 * a + 2 * b, 2 * a - 2 * b))
    return 8 * third + fourth


def cancelling_tunes(cells: int) -> tuple[Pair, int]:
    """Cell tunes at which the sextupoles' resonances cancel over an arc, and how far they fail to.

    A high tune x gives a low emittance, and a low tune y weak sextupoles.
    """
    xs = [a for a in range(1, cells) if 0.24 < a / cells < 0.456]
    ys = [twice_b for twice_b in range(1, cells) if 0.07 < twice_b / (2 * cells) < 0.3]

    def cost(pair: tuple[int, int]) -> float:
        a, twice_b = pair
        return (
            _resonances(a, twice_b, cells)
            - 40 * a / cells
            + 5 * abs(twice_b / (2 * cells) - 0.12)
            + twice_b % 2 / 4
        )

    a, twice_b = min(product(xs, ys), key=cost)
    return (a / cells, twice_b / (2 * cells)), _resonances(a, twice_b, cells)


class _Guess(NamedTuple):
    arc: Arc
    cell_tunes: Pair
    load: float
    """The unit cell's highest field over its limit."""
    merit: float
    """Its emittance, raised where resonances do not cancel."""


def _template(tunnel: Tunnel, plan: Achromat, length: float, b1: float) -> tuple[Cell, Pair]:
    """A unit cell with about the sextupoles that the ring needs, and its tunes."""
    b = tunnel.b or (b1, 0.0)
    k = tunnel.k or (0.0, 0.0, *[0.0] * (tunnel.b is None))
    cell = Cell(energy=tunnel.energy, length=length, angle=plan.mean_cell_angle, b=b, k=k)
    if tunnel.cell_tunes or tunnel.k is None or not any(tunnel.k[:2]):
        tunes = tunnel.cell_tunes or cancelling_tunes(plan.cells_per_arc)[0]
        cell = with_tunes(cell, tunes)
    else:
        tunes = solve(cell).tune_x, solve(cell).tune_y
    # Each arc also corrects its two matching sections.
    x, y = (
        (own + ring / plan.arcs) / plan.cells_per_arc
        for own, ring in zip((1.2, 0.7), plan.chromaticity, strict=True)
    )
    order = tunnel.sextupole_order or max(2, math.ceil(1.5 * max(len(cell.b), len(cell.k) - 1)))
    return with_chromaticity(cell, (x, y), min(order, tunnel.slices - 1)), tunes


def _hardware(tunnel: Tunnel, cells: int) -> Achromat:
    """The plan, with matching quadrupoles that suit the energy and the tunnel where they are not given."""
    given = {"cells_per_arc": cells, **tunnel.plan}
    if "circumference" in given:
        given.pop("straight", None)
    plan = Achromat(**given)
    period = (plan.circumference or math.inf) / plan.arcs
    if "quadrupole_length" not in given:
        weakness = plan.strongest_quadrupole / strongest_quadrupole(plan, tunnel.limits, tunnel.energy)
        plan = replace(plan, quadrupole_length=round(0.2 * weakness**0.6 * min(1, period / 18), 2))
    if "matching_length" not in given:
        shortest = shortest_section(plan)
        plan = replace(plan, matching_length=shortest + min(max(1.0, 0.03 * min(period, 60)), 0.04 * period))
    return plan


def _lengths(tunnel: Tunnel, plan: Achromat) -> Iterator[tuple[Achromat, float]]:
    """The cell lengths to try, each with its plan."""
    straight = (
        fmean(each.length for each in plan.straights) if plan.straights else tunnel.plan.get("straight")
    )
    cells = plan.cells_per_arc
    if plan.circumference is None:
        yield from (
            (plan, length)
            for length in ([tunnel.length] if tunnel.length else [0.3 * 1.05**n for n in range(80)])
        )
        return
    period = plan.circumference / plan.arcs
    if tunnel.length and straight:
        matching = (period - straight - cells * tunnel.length) / 2
        is_allowed = "matching_length" not in tunnel.plan or math.isclose(
            matching, plan.matching_length, abs_tol=1e-6
        )
        is_sensible = "cells_per_arc" in tunnel.plan or matching < 2 * plan.matching_length
        if is_allowed and is_sensible and matching > shortest_section(plan):
            yield replace(plan, matching_length=matching), tunnel.length
    elif tunnel.length:
        left = period - cells * tunnel.length - 2 * plan.matching_length
        if left > (0 if "cells_per_arc" in tunnel.plan else _STRAIGHT_FRACTION / 2 * period):
            yield plan, tunnel.length
    else:
        length = (period - (straight or _STRAIGHT_FRACTION * period) - 2 * plan.matching_length) / cells
        if length > 0.2:
            yield plan, length


def _penalty(tunnel: Tunnel, cells: int) -> float:
    """The factor on the emittance for the resonances that do not cancel over so many cells."""
    return 1 if tunnel.cell_tunes else 1 + cancelling_tunes(cells)[1] / 8


def _guess(tunnel: Tunnel, plan: Achromat, length: float) -> _Guess | None:
    """A first guess at the arc, with the strongest reverse bend that the dipole limit allows."""
    best = None
    for b1 in (-0.9,) if tunnel.b else (-0.9, -0.6, -0.3):
        try:
            cell, tunes = _template(tunnel, plan, length, b1)
        except InputError:
            if tunnel.b and tunnel.length and "cells_per_arc" in tunnel.plan:
                raise
            continue
        optics = solve(cell)
        load = max(usage(peak_fields(cell, tunnel.limits), tunnel.limits).values(), default=0.0)
        merit = _penalty(tunnel, plan.cells_per_arc) * optics.i5 / optics.i2
        arc = Arc(plan, cell, None, tunnel.slices, tunnel.method, tunnel.name)
        if best is None or load < 0.9 * best.load:
            best = _Guess(arc, tunes, load, merit)
        if load <= 1:
            break
    return best


def _guesses(tunnel: Tunnel) -> list[_Guess]:
    """The most promising first. The search can lower a guess's fields by about a tenth."""
    given = tunnel.plan.get("cells_per_arc")
    if not (tunnel.length or (given and "circumference" in tunnel.plan)):
        check_fixes_length(tunnel.limits)
    if not (given or "circumference" in tunnel.plan):
        raise InputError("[achromat] needs circumference_m or cells_per_arc, to fix the size of the ring.")
    found = []
    for cells in [given] if given else range(3, _MOST_CELLS + 1):
        for plan, length in _lengths(tunnel, _hardware(tunnel, cells)):
            guess = _guess(tunnel, plan, length)
            found += [guess] if guess else []
        if found and found[-1].load > 3 and found[-1].load > found[0].load:
            break
    if not found:
        raise InputError(
            "[achromat]: the cells, the two matching sections and the straight do not fit into one period of "
            f"{tunnel.plan.get('circumference', math.nan) / tunnel.plan['arcs']:.4g} m. Use fewer arcs or a "
            "shorter straight, and leave length_m, cells_per_arc and matching_m out to have them found."
        )
    possible = sorted(
        (guess for guess in found if guess.load < 1.12), key=lambda g: (round(math.log(g.merit), 2), -g.load)
    )
    return (possible or [min(found, key=lambda guess: guess.load)])[:_ATTEMPTS]


def _with_rf(arc: Arc) -> Arc:
    """A voltage, if none is given, that holds ±4 % in momentum where the compaction allows it."""
    if arc.plan.voltage:
        return arc
    optics = lattice_optics(arc.period())
    voltage = rf.USUAL_OVERVOLTAGE * optics.energy_loss
    wanted = min(0.04, 0.95 * min(map(abs, rf.momentum_acceptance(optics, None))))
    for _ in range(60):
        voltage = float(f"{voltage:.2g}")
        cavity = rf.stable_cavity("rf", optics, voltage, arc.plan.harmonic)
        if min(map(abs, rf.momentum_acceptance(optics, cavity))) >= wanted:
            break
        voltage *= 1.12
    return replace(arc, plan=replace(arc.plan, voltage=voltage))


def _promise(tunnel: Tunnel, guess: _Guess, freedom: Freedom) -> float:
    """About the logarithm of the emittance that the search will reach, by short trials from two starts."""
    cells = guess.arc.plan.cells_per_arc
    tunnel.progress(f"a short trial with {cells} cells in an arc")
    arc = guess.arc
    try:
        if tunnel.magnets:
            arc = replace(arc, magnets=rough_magnets(arc.cell, tunnel.magnets, tunnel.limits, _TRIAL_ROUNDS))
        merits = [
            ArcSearch(start, tunnel.limits, Goal(guess.cell_tunes), freedom).promise(_TRIAL_ROUNDS)
            for start in first_guesses(arc, tunnel.limits, starts=3)
        ]
    except InputError:  # the magnets do not fit into so short a cell, or leave it unstable
        return math.inf
    return min(merits) + math.log(_penalty(tunnel, cells))


def _with_best_neighbour(tunnel: Tunnel, guesses: list[_Guess], freedom: Freedom) -> list[_Guess]:
    """The guesses, led by one with fewer or more cells than the first if that does clearly better.

    A guess's fields say little about what the search can make of it once it shapes the bends.
    """
    best = guesses[0]
    lowest = _promise(tunnel, best, freedom)
    if lowest == math.inf:
        return guesses
    for step in (1, -1):
        while 3 <= (cells := best.arc.plan.cells_per_arc + step) <= _MOST_CELLS:
            sized = next(_lengths(tunnel, _hardware(tunnel, cells)), None)
            neighbour = _guess(tunnel, *sized) if sized else None
            merit = _promise(tunnel, neighbour, freedom) if neighbour else math.inf
            if neighbour is None or merit > lowest - _CLEAR_GAIN:
                break
            best = neighbour
            lowest = merit
        if best is not guesses[0]:
            break
    chosen = best.arc.plan.cells_per_arc
    return [best, *(guess for guess in guesses if guess.arc.plan.cells_per_arc != chosen)]


def _attempts(tunnel: Tunnel) -> Iterator[tuple[_Guess, Freedom]]:
    free_length = (
        tunnel.length is None and "matching_length" not in tunnel.plan and "circumference" in tunnel.plan
    )
    freedom = Freedom(
        bending=tunnel.b is None, focusing=tunnel.b is None and tunnel.k is None, length=free_length
    )
    guesses = _guesses(tunnel)
    # The integer parts of the tunes, or the cells' length, leave no choice of their number.
    if freedom.bending and not (tunnel.length or tunnel.plan.keys() & {"cells_per_arc", "tunes"}):
        guesses = _with_best_neighbour(tunnel, guesses, freedom)
    for guess in guesses:
        # An optimised cell uses up its limits, so it must change to take on the ring's chromaticity too.
        is_saturated = tunnel.b is not None and len(tunnel.b) > 1 and guess.load > 0.99
        if is_saturated and not tunnel.magnets:
            message = (
                "The cell's harmonics are changed, to keep the ring's stronger sextupoles within the limits."
            )
            warnings.warn(message, PhysicsWarning, stacklevel=2)
        yield guess, replace(freedom, bending=True, focusing=True) if is_saturated else freedom


def _ring_from(tunnel: Tunnel, guess: _Guess, freedom: Freedom) -> Arc:
    arc = guess.arc
    check_working_point(arc)
    check_equipment_fits(arc.plan, tunnel.magnets)
    tunnel.progress(f"trying {arc.plan.cells_per_arc} cells of {arc.cell.length:.3g} m in an arc")
    is_negative = tunnel.b is not None and not tunnel.magnets and solve(arc.cell).momentum_compaction < 0
    goal = Goal(guess.cell_tunes, compaction_sign=-1 if is_negative else 1, error_weight=tunnel.error_weight)
    if tunnel.magnets:
        try:
            arc = replace(arc, magnets=best_magnets(arc.cell, tunnel.magnets, tunnel.limits))
        except InfeasibleError as error:
            raise InfeasibleError(NOT_FOUND, error.unmet) from None
    free = with_free_tunes(arc, tunnel.limits, goal, freedom)
    found = at_working_point(free, tunnel.limits, goal, freedom)
    return _with_rf(with_reached_betas(found, guess.cell_tunes))


def most_cells(tunnel: Tunnel) -> int:
    """The most cells in an arc whose fields about fit the limits."""
    return max(guess.arc.plan.cells_per_arc for guess in _guesses(tunnel))


def first_ring(tunnel: Tunnel) -> Arc:
    """The ring from the most promising guess that gives one. Raises `InfeasibleError` without."""
    return first_feasible(partial(_ring_from, tunnel, *attempt) for attempt in _attempts(tunnel))


def fill(tunnel: Tunnel) -> Arc:
    """The ring of lowest emittance that the search finds for the tunnel. Raises `MatchError` without one."""
    given = [key for key, value in (("b", tunnel.b), ("length_m", tunnel.length)) if value]
    given += [key for key in ("cells_per_arc",) if key in tunnel.plan and "circumference" in tunnel.plan]
    return naming_the_binding_limit(
        lambda limits: first_ring(replace(tunnel, limits=limits)),
        tunnel.limits,
        "Use fewer arcs or shorter straights, which leave more room for the cells.",
        tunnel.progress,
        other_way=f"Leave {' and '.join(given)} out to have them found." if given else "",
    )
