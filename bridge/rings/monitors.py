"""Where a ring of ours has its monitors and correctors."""

from collections.abc import Callable, Iterable

from ..lattice.cutting import Known, with_thin_elements
from ..lattice.element import Element
from ..lattice.model import Line
from ..lattice.periodicity import boundaries


def _gap_centres(line: Line) -> list[float]:
    s = boundaries(line.elements)
    return [float(s[i] + e.length / 2) for i, e in enumerate(line.elements) if e.kind == "drift"]


def in_cell(line: Line) -> list[float]:
    """One place [m] where βx is large and one where βy is. With separate magnets they are in gaps."""
    places = _gap_centres(line) or boundaries(line.elements)[1:-1].tolist()
    first = min(places, key=lambda s: abs(s - 0.45 * line.length))
    return [first, min((s for s in places if s != first), key=lambda s: abs(s - 0.9 * line.length))]


def in_matching_section(line: Line) -> list[float]:
    """Three places [m]: in its first gap, in its middle one, and at the start of the straight."""
    *gaps, _ = _gap_centres(line)
    straight = line.elements[-1].length
    return [gaps[0], gaps[len(gaps) // 2], line.length - straight + min(0.05, straight / 2)]


def with_monitors(name: str, lines: Iterable[tuple[Line, Callable[[Line], list[float]]]]) -> list[Line]:
    """Each line with a monitor and a corrector at the places that its rule gives."""
    pair = Element(f"{name}_bpm", "monitor"), Element(f"{name}_cor", "corrector")
    pieces: Known = {}
    equipped = []
    for line, rule in lines:
        placed = [(s, e) for s in sorted(rule(line)) for e in pair]
        equipped.append(Line(line.name, with_thin_elements(line.elements, placed, pieces)))
    return equipped
