"""Where a ring of ours has its monitors and correctors."""

from collections.abc import Callable, Iterable

import numpy as np

from ..lattice.cutting import Known, with_thin_elements
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.rows import boundaries
from ..lattice.separate_magnets import Magnets, gaps_text
from ..support.errors import InputError
from .plans import Equipment

ROUNDING = 1e-12
"""By so much [m], an element may be longer than its gap."""
Rule = Callable[[Line, float], list[float]]
"""From a line, and the length [m] of a monitor with its corrector, to the centres [m] of such pairs."""


def pair_length(plan: Equipment) -> float:
    """Of a monitor with its corrector [m]."""
    return plan.monitor_length + plan.corrector_length


def _gap_centres(line: Line, shortest: float = 0.0) -> list[float]:
    s = boundaries(line.elements)
    gaps = [(i, e) for i, e in enumerate(line.elements) if e.kind == "drift"]
    return [float(s[i] + e.length / 2) for i, e in gaps if e.length >= shortest - ROUNDING]


def in_cell(line: Line, length: float) -> list[float]:
    """One place where βx is large and one where βy is. With separate magnets, in gaps that have room."""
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


def check_room_in_cell(plan: Equipment, magnets: Magnets | None) -> None:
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
