"""Where a ring of ours has its cavity."""

from ..lattice.element import Element
from ..lattice.line import Item, Line
from ..support.errors import InputError
from .monitors import ROUNDING


def longest_gap(line: Line) -> int:
    """The index of the last of the longest drifts; without a drift, that of the last element."""
    lengths = [round(e.length, 9) if e.kind == "drift" else 0.0 for e in line.elements]
    return len(lengths) - 1 - lengths[::-1].index(max(lengths))


def _replaced(line: Line, index: int, parts: list[Element], suffix: str) -> Line:
    """With `parts` in place of the element at this index. Each line that holds it gets the suffix."""
    items: list[Item] = []
    for item in line.items:
        size = item.size if isinstance(item, Line) else 1
        if not 0 <= index < size:
            items.append(item)
        elif isinstance(item, Line):
            items.append(_replaced(item, index, parts, suffix))
        else:
            items += parts
        index -= size
    return Line(f"{line.name}{suffix}", tuple(items))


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
    empty = _replaced(period, gap_index, [*rest, Element(f"{name}_norf", "drift", cavity.length)], "_norf")
    return Line(name, (*[empty] * (count - 1), _replaced(period, gap_index, [*rest, cavity], "_rf")))
