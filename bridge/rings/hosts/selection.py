"""From the options with which a user names a part of a ring, to that part."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ...lattice.matrix_optics import LatticeOptics
from ...lattice.model import Lattice
from ...lattice.periodicity import boundaries
from ...support.bounds import whole_number
from ...support.errors import InputError
from . import ranges
from .equal_ranges import Stretch
from .ranges import Span
from .unit_cells import UnitCell, find_unit_cells, unit_cell_at

Between = tuple[str, str] | Sequence[tuple[str, str]]


def named_spans(host: Lattice, segment: str | Lattice | None, between: Between | None) -> list[Span]:
    """The places of a segment, or of one or several ranges from a first to a last element."""
    if between and not segment:
        pairs: Any = [between] if isinstance(between[0], str) else between
        spans = sorted({span for first, last in pairs for span in ranges.range_spans(host.line, first, last)})
    elif isinstance(segment, Lattice) and not between:
        spans = ranges.occurrences(host.line, segment.line.elements)
    elif isinstance(segment, str) and not between:
        spans = ranges.segment_spans(host.line, segment)
    else:
        raise InputError(
            "Say what to replace: either --replace SEGMENT or --between FIRST LAST, or --unit-cell N."
        )
    if not spans:
        raise InputError(
            f"The range holds no magnets, or its elements stand nowhere in {host.name!r} in a row."
        )
    if any(end > start for (_, end), (start, _) in pairwise(spans)):
        raise InputError("The ranges overlap. Give each part of the ring once.")
    return spans


def as_stretches(host: Lattice, spans: Sequence[Span]) -> list[Stretch]:
    s = boundaries(host.line.elements).tolist()
    return [Stretch(s[first], s[last]) for first, last in spans]


def chosen_unit_cell(
    host: Lattice,
    ring: LatticeOptics,
    number: int | None,
    segment: str | Lattice | None,
    between: Between | None,
) -> UnitCell | None:
    """The cell of this number or in this range; by default the first. None if the ring has no unit cell."""
    if segment or between:
        if number is not None:
            raise InputError("Choose the cell either by --unit-cell or by its range, not both.")
        return unit_cell_at(host, ring, as_stretches(host, named_spans(host, segment, between))[0])
    cells = find_unit_cells(host, ring)
    if number is None:
        return cells[0] if cells else None
    number = whole_number("unit_cell", number)
    if not 1 <= number <= len(cells):
        raise InputError(
            f"--unit-cell {number}: {host.name!r} has {len(cells)} unit cells. `inspect` lists them."
        )
    return cells[number - 1]
