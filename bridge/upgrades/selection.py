"""From the options with which a user names a part of a ring, to that part."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ..lattice.editing import Span
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import LatticeOptics
from ..support.bounds import whole_number
from ..support.errors import InputError
from . import ranges
from .equal_ranges import Profile, Stretch
from .stretches import find_stretches, part_in
from .unit_cells import UnitCell, find_unit_cells

Between = tuple[str, str] | Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Selection:
    """The arguments of `splice` and `upgrade` that say what to replace."""

    unit_cell: int | None = None
    segment: str | Lattice | None = None
    between: Between | None = None
    only_named: bool = False
    copy: int | None = None

    def __post_init__(self) -> None:
        if self.is_by_name and self.unit_cell is not None:
            raise InputError("Choose the cell either by `unit_cell=` or by its range, not both.")

    @property
    def is_by_name(self) -> bool:
        return bool(self.segment or self.between)

    def host_from(self, lattice: Lattice) -> Lattice:
        """One place can change alone only in a lattice that is the whole ring."""
        return lattice if self.copy is None else lattice.whole()

    def named_spans(self, host: Lattice) -> list[Span]:
        """The places of a segment, or of one or several ranges from a first to a last element."""
        if self.between and not self.segment:
            pairs: Any = [self.between] if isinstance(self.between[0], str) else self.between
            spans = sorted(
                {span for first, last in pairs for span in ranges.range_spans(host.line, first, last)}
            )
        elif isinstance(self.segment, Lattice) and not self.between:
            spans = ranges.occurrences(host.line, self.segment.line.elements)
        elif isinstance(self.segment, str) and not self.between:
            spans = ranges.segment_spans(host.line, self.segment)
        else:
            raise InputError("Say what to replace: either `segment=NAME` or `between=`, or `unit_cell=N`.")
        if not spans:
            raise InputError(
                f"The range holds no magnets, or its elements stand nowhere in {host.name!r} in a row."
            )
        if any(end > start for (_, end), (start, _) in pairwise(spans)):
            raise InputError("The ranges overlap. Give each part of the ring once.")
        return spans

    def _chosen_copies(self, stretches: Sequence[Stretch]) -> list[Stretch]:
        if self.copy is None:
            return sorted(stretches)
        number = whole_number("copy", self.copy)
        if not 1 <= number <= len(stretches):
            raise InputError(
                f"`copy={number}`: the ring has that part {len(stretches)} times, counted from 1."
            )
        return [sorted(stretches)[number - 1]]

    def named_stretches(self, host: Lattice) -> list[Stretch]:
        """The named ranges and all that equal them, or those of them that are chosen."""
        s = boundaries(host.line.elements).tolist()
        named = [Stretch(s[first], s[last]) for first, last in self.named_spans(host)]
        return self._chosen_copies(
            named if self.only_named else named + Profile(host.line.elements).copies(named)
        )

    def part(self, host: Lattice, ring: LatticeOptics) -> UnitCell | None:
        """By default the first unit cell, or else the first stretch. None if the ring has neither."""
        if self.is_by_name:
            return part_in(host, ring, self.named_stretches(host))
        number = 1 if self.unit_cell is None else whole_number("unit_cell", self.unit_cell)
        parts = find_unit_cells(host, ring)
        if not 1 <= number <= len(parts):
            parts += find_stretches(host, ring, parts)
        if not parts and self.unit_cell is None:
            return None
        if not 1 <= number <= len(parts):
            raise InputError(
                f"`unit_cell={number}`: {host.name!r} has {len(parts)} unit cells and stretches. "
                "`inspect` lists them."
            )
        found = parts[number - 1]
        return found if self.copy is None else part_in(host, ring, self._chosen_copies(found._stretches))
