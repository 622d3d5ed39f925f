"""From the options with which a user names a part of a ring, to that part."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ..handover.sources import bend_sources
from ..lattice.cutting import SAME_PLACE
from ..lattice.editing import Span
from ..lattice.element import Element
from ..lattice.families import family_names, places_named
from ..lattice.line import Line
from ..lattice.model import Lattice, as_lattice
from ..lattice.repeats import FieldBlocks, Stretch, occurrences, segment_spans, signature
from ..lattice.rows import boundaries
from ..optics.linear import LatticeOptics
from ..optics.periodicity import with_copies
from ..support.bounds import whole_number
from ..support.errors import InputError
from .unit_cells import UnitCell, find_stretches, find_unit_cells, part_in

Between = tuple[str, str] | Sequence[tuple[str, str]]


def _describe(row: Sequence[Element], span: Span) -> str:
    """Such as "2.5 m from qf#3"."""
    start, end = span
    name = row[start].name
    length = sum(e.length for e in row[start:end])
    return f"{length:.6g} m from {name}#{places_named(row, name).index(start) + 1}"


def range_spans(host: Line, first: str, last: str) -> list[Span]:
    """The range from `first` to the next `last`, both included, and all with the same elements."""
    row = host.elements
    starts = places_named(row, first)
    ends = places_named(row, last)
    variants: dict[tuple[object, ...], Span] = {}
    for start, following in zip(starts, [*starts[1:], len(row)], strict=True):
        end = bisect.bisect_right(ends, start)
        if end < len(ends) and ends[end] <= following:
            variant = tuple(signature(row[start : ends[end] + 1]))
            if variant[::-1] not in variants:
                variants.setdefault(variant, (start, ends[end] + 1))
    if not variants:
        raise InputError(f"In the host, no {last!r} follows {first!r}. Swap them, or choose others.")
    if len(variants) > 1:
        examples = [_describe(row, span) for span in list(variants.values())[:4]]
        raise InputError(
            f"The range from {first!r} to {last!r} is ambiguous: it is {len(variants)} different things "
            f"({'; '.join(examples)}). Choose one with NAME#n, the n-th occurrence."
        )
    ((start, end),) = variants.values()
    return occurrences(host, row[start:end])


@dataclass(frozen=True)
class Selection:
    """The arguments of `splice` and `upgrade` that say what to replace."""

    unit_cell: int | None = None
    segment: str | Lattice | None = None
    between: Between | None = None
    only_named: bool = False
    copy: int | None = None
    keep_sources: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.segment, str | None):
            object.__setattr__(self, "segment", as_lattice(self.segment))
        if self.is_by_name and self.unit_cell is not None:
            raise InputError("Choose the cell either by `unit_cell=` or by its range, not both.")

    @property
    def is_by_name(self) -> bool:
        return bool(self.segment or self.between)

    def host_from(self, lattice: Lattice) -> Lattice:
        """The lattice to work on: the whole ring, if some copies are to change alone."""
        return lattice if self.copy is None and not self.keep_sources else lattice.whole()

    def named_spans(self, host: Lattice) -> list[Span]:
        """The places of a segment, or of one or several ranges from a first to a last element."""
        if self.between and not self.segment:
            pairs: Any = [self.between] if isinstance(self.between[0], str) else self.between
            spans = sorted({span for first, last in pairs for span in range_spans(host.line, first, last)})
        elif isinstance(self.segment, Lattice) and not self.between:
            spans = occurrences(host.line, self.segment.line.elements)
        elif isinstance(self.segment, str) and not self.between:
            spans = segment_spans(host.line, self.segment)
        else:
            raise InputError("Say what to replace: either `segment=NAME` or `between=`, or `unit_cell=N`.")
        if not spans:
            raise InputError(
                f"The range holds no magnets, or its elements stand nowhere in {host.name!r} in a row."
            )
        if any(end > start for (_, end), (start, _) in pairwise(spans)):
            raise InputError("The ranges overlap. Give each part of the ring once.")
        return spans

    def _without_kept_sources(self, host: Lattice, stretches: Sequence[Stretch]) -> list[Stretch]:
        sources = bend_sources(host) if self.keep_sources else {}
        free = sorted(stretches)
        for name in family_names(self.keep_sources):
            if name.lower() not in sources:
                raise InputError(f"The ring has no source {name!r}, only bend_1 to bend_{len(sources)}.")
            s = sources[name.lower()].s + SAME_PLACE
            free = [
                each
                for each in free
                if (s - each.start) % host.length > each.end - each.start + 2 * SAME_PLACE
            ]
        if not free:
            raise InputError("Every copy of the cell holds a source that must stay, so none can be replaced.")
        return free

    def _chosen_copies(self, host: Lattice, stretches: Sequence[Stretch]) -> list[Stretch]:
        if self.copy is None:
            return self._without_kept_sources(host, stretches)
        number = whole_number("copy", self.copy)
        if not 1 <= number <= len(stretches):
            raise InputError(
                f"`copy={number}`: the ring has that part {len(stretches)} times, counted from 1."
            )
        return self._without_kept_sources(host, [sorted(stretches)[number - 1]])

    def named_stretches(self, host: Lattice) -> list[Stretch]:
        """The named ranges and all that equal them, or those of them that are chosen."""
        s = boundaries(host.line.elements).tolist()
        named = [Stretch(s[first], s[last]) for first, last in self.named_spans(host)]
        return self._chosen_copies(
            host, named if self.only_named else with_copies(FieldBlocks(host.line.elements), *named)
        )

    def part(self, host: Lattice, ring: LatticeOptics) -> UnitCell | None:
        """The chosen part: by default the first unit cell, or else the first stretch; None without either."""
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
        chosen = self._chosen_copies(host, found._stretches)
        return found if len(chosen) == len(found._stretches) else part_in(host, ring, chosen)
