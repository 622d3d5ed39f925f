"""Where a ring of ours has its monitors, correctors and cavity; and a ring of equal cells with them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..lattice import rf
from ..lattice.cutting import Known, with_thin_elements
from ..lattice.editing import replaced
from ..lattice.element import Element
from ..lattice.line import Item, Line, check_size
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..lattice.separate_magnets import Magnets, gaps_text
from ..optics.linear import lattice_optics
from ..physics.beam_parameters import Optics
from ..support.errors import InputError
from .plans import Equipment, Ring

ROUNDING = 1e-12
"""By so much [m], an element may be longer than its gap."""
Rule = Callable[[Line, float], list[float]]
"""From a line, and the length [m] of a monitor with its corrector, to the centres [m] of such pairs."""
AnyOptics = TypeVar("AnyOptics", bound=Optics)


def pair_length(plan: Equipment) -> float:
    """The length of a monitor with its corrector [m]."""
    return plan.monitor_length + plan.corrector_length


def _gap_centres(line: Line, shortest: float = 0.0) -> list[float]:
    s = boundaries(line.elements)
    gaps = [(i, e) for i, e in enumerate(line.elements) if e.kind == "drift"]
    return [float(s[i] + e.length / 2) for i, e in gaps if e.length >= shortest - ROUNDING]


def in_cell(line: Line, length: float) -> list[float]:
    """One place where βx is large and one where βy is. With separate magnets, in long enough gaps."""
    places = _gap_centres(line, length)
    if len(places) < 2:
        places = boundaries(line.elements)[1:-1].tolist()
    first = min(places, key=lambda s: abs(s - 0.45 * line.length))
    return [first, min((s for s in places if s != first), key=lambda s: abs(s - 0.9 * line.length))]


def equipped_gaps(quadrupoles: int) -> list[int]:
    """Which gaps of a matching section have a monitor and a corrector: the first and the middle one."""
    return [0, quadrupoles // 2]


def in_matching_section(line: Line, length: float) -> list[float]:
    """Three places: in two of its gaps, and at the start of the straight."""
    *gaps, _ = _gap_centres(line)
    straight = line.elements[-1].length
    in_straight = line.length - straight + min(0.05 + length / 2, straight / 2)
    return [*(gaps[index] for index in equipped_gaps(len(gaps))), in_straight]


def _too_long(plan: Equipment) -> str:
    return (
        f"monitor_length_m = {plan.monitor_length:g} and corrector_length_m = {plan.corrector_length:g} "
        f"take {pair_length(plan):g} m side by side"
    )


def check_equipment_fits(plan: Equipment, magnets: Magnets | None) -> None:
    """A cell needs two gaps that each hold a monitor and a corrector, unless those are thin."""
    if not pair_length(plan):
        return
    if magnets is None:
        raise InputError(
            f"{_too_long(plan)}, and a smooth cell has no gaps. Add [magnets], or leave them thin."
        )
    if sum(gap >= pair_length(plan) - ROUNDING for gap in magnets.gaps_along) < 2:
        raise InputError(
            f"{_too_long(plan)}, in two gaps of each cell, but [magnets] has gaps of {gaps_text(magnets)} m. "
            "Shorten them, or widen gap_m."
        )


def _in_gaps(
    line: Line,
    places: list[float],
    pair: tuple[Element, ...],
    plan: Equipment,
    known: dict[str, Element],
) -> tuple[Element, ...]:
    """The row with the pair centred on each place [m]. What is left of a gap gets _a and _b to its name."""
    row = list(line.elements)
    s = boundaries(row)
    half = pair_length(plan) / 2
    for place in sorted(places, reverse=True):
        index = int(np.searchsorted(s, place)) - 1
        gap = row[index]
        before = float(place - half - s[index])
        behind = gap.length - before - 2 * half
        if min(before, behind) < -ROUNDING:
            raise InputError(
                f"{_too_long(plan)}, and the gap {gap.name} has {gap.length:.4g} m. Shorten them, or leave "
                "[achromat.layout] out to have a matching section found that has room."
            )
        rests = []
        for name, length in ((f"{gap.name}_a", before), (f"{gap.name}_b", behind)):
            rests.append(
                [known.setdefault(name, Element(name, "drift", length))] if length > ROUNDING else []
            )
        row[index : index + 1] = [*rests[0], *pair, *rests[1]]
    return tuple(row)


def with_monitors(name: str, lines: Iterable[tuple[Line, Rule]], plan: Equipment) -> list[Line]:
    """Each line, at its own length, with a monitor and a corrector at the places that its rule gives."""
    monitor = Element(f"{name}_bpm", "monitor", plan.monitor_length)
    corrector = Element(f"{name}_cor", "corrector", plan.corrector_length)
    pieces: Known = {}
    rests: dict[str, Element] = {}
    equipped = []
    for line, rule in lines:
        places = sorted(rule(line, pair_length(plan)))
        if pair_length(plan):
            row = _in_gaps(line, places, (monitor, corrector), plan, rests)
        else:
            row = with_thin_elements(
                line.elements, [(s, e) for s in places for e in (monitor, corrector)], pieces
            )
        equipped.append(Line(line.name, row))
    return equipped


def longest_gap(line: Line) -> int:
    """The index of the last of the longest drifts; without a drift, that of the last element."""
    lengths = [round(e.length, 9) if e.kind == "drift" else 0.0 for e in line.elements]
    return len(lengths) - 1 - lengths[::-1].index(max(lengths))


def ring_with_cavity(name: str, period: Line, count: int, cavity: Element, gap_index: int) -> Line:
    """`count` periods and the cavity.

    A thin cavity comes last, so that an engine without radiation meets every magnet on energy. One with a
    length takes the end of the last period's drift at `gap_index`. The other periods have a drift of that
    length there, so that the ring still repeats element for element.
    """
    if not cavity.length:
        return Line(name, (*[period] * count, cavity))
    gap = period.elements[gap_index]
    if gap.kind != "drift":
        raise InputError(
            f"cavity_length_m = {cavity.length:g}, and the cells have no gaps. Add [magnets], or leave "
            "it thin."
        )
    left = gap.length - cavity.length
    if left < -ROUNDING:
        raise InputError(
            f"cavity_length_m = {cavity.length:g} does not fit its gap {gap.name}, which has "
            f"{gap.length:.4g} m free. Shorten it, or lengthen that gap."
        )
    rest = [Element(f"{name}_rfd", "drift", left)] if left > ROUNDING else []
    unchanged = set(map(id, period.definitions()))

    def renamed(item: Item, suffix: str) -> Item:
        if isinstance(item, Element) or id(item) in unchanged:
            return item
        return Line(item.name + suffix, tuple(renamed(part, suffix) for part in item.items))

    empty, powered = (
        renamed(replaced(period, {(gap_index, gap_index + 1): [*rest, e]}), suffix)
        for e, suffix in ((Element(f"{name}_norf", "drift", cavity.length), "_norf"), (cavity, "_rf"))
    )
    return Line(name, (*[empty] * (count - 1), powered))


def repeated(optics: AnyOptics, count: int) -> AnyOptics:
    """The optics of `count` copies in a row."""
    summed = ("length", "tune_x", "tune_y", "i1", "i2", "i3", "i4", "i4_y", "i5")
    return replace(
        optics,
        natural={key: (count * x, count * y) for key, (x, y) in optics.natural.items()},
        from_sextupoles=(count * optics.from_sextupoles[0], count * optics.from_sextupoles[1]),
        **{key: count * getattr(optics, key) for key in summed},
    )


def regular_ring(cell: Lattice, plan: Ring) -> Lattice:
    """Copies of a sliced cell, and the cavity."""
    cells = plan.cells
    check_size(cells * cell.line.size + 1, f"A ring with cells = {cells}")
    optics = repeated(lattice_optics(cell), cells)
    remedy = f"It is {cells} times the cell's tune: move that by about {0.1 / cells:.2g}, or change cells."
    rf.check_off_resonance((optics.tune_x, optics.tune_y), remedy)
    cavity = rf.stable_cavity(f"{cell.name}_rf", optics, plan.voltage, plan.harmonic)
    period = Line(f"{cell.name}_cell", cell.line.items)
    if plan.orbit_correction:
        (period,) = with_monitors(cell.name, [(period, in_cell)], plan)
    cavity = replace(cavity, length=plan.cavity_length)
    line = ring_with_cavity(cell.name, period, cells, cavity, longest_gap(period))
    return Lattice(line, cell.energy, notes=(*cell.notes, f"ring of {cells} equal cells"))
