"""OPA lattice files. Where OPA would silently misread a file, this reads what was meant, and warns."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...lattice.element import Element, Origin, with_origin
from ...lattice.expressions import Expression
from ...lattice.line import Item, Line, check_size
from ...lattice.losses import Dropped, Loss, summarise_losses
from ...lattice.model import Lattice
from ...support.errors import InputError
from ..lattice_file import LatticeFile
from ..line_size import LineItem, check_depth
from ..variables import with_read_formulas
from . import elements
from .conventions import CODE, FLAGS, OpaElement
from .source import OpaFile, Statement, parse

_ITEM = re.compile(r"(-?)(?:(\d{1,9})\*)?(-?)([^-*()=]+)")
_OTHER_END = {"t1": "t2", "t2": "t1", "k1in": "k1ex", "k1ex": "k1in", "k2in": "k2ex", "k2ex": "k2in"}


class _Segment(NamedTuple):
    """A checked segment. `size` counts its elements once expanded, and `depth` its levels of nesting."""

    entries: list[LineItem]
    periods: int
    size: int
    depth: int


_ELEMENT = _Segment([], 1, 1, 0)


class SegmentBuilder:
    """Checks segments without expanding them, then builds only the one that is wanted."""

    def __init__(self, source: OpaFile, energy: float | None = None) -> None:
        """`energy` [eV] is taken in place of the file's."""
        self.source = source
        self.kinds = {key: self._kind(found) for key, found in source.definitions.items()}
        self.cut_names = {key[:16]: key for key in source.definitions}
        self.segments: dict[str, _Segment] = {}
        self.built: dict[tuple[str, bool], Item] = {}
        self.losses: list[Dropped] = []
        self.energy = energy or source.setting("energy", 1.0) * 1e9
        self.has_energy = energy is not None or "energy" in source.settings
        if not self.energy > 0:
            raise source.error(source.settings["energy"].line, "the energy must be above 0")
        self.negate_roll = source.setting("rotinv", 0) == 1

    def _kind(self, found: Statement) -> str | None:
        """The kind of element that a definition makes, or None for a segment."""
        kind = elements.kind_of(found)
        words = [word.strip() for word in found.body.lower().split(",")]
        if kind and words[0] in self.source.definitions and words[0] != found.name.lower():
            items = [word for word in words[1:] if "=" not in word and word not in FLAGS]
            if words[0] != kind or items:
                self.source.differs(found.line, f"it takes the segment {found.name!r} for a {kind}")
                return None
        return kind

    def lattice(self, wanted: str | None) -> Lattice:
        """The wanted segment as a lattice; by default the last one in the file."""
        source = self.source
        names = [key for key, kind in self.kinds.items() if kind is None]
        if not names:
            raise InputError(f"{source.path}: no segment is defined, so there is no lattice.")
        key = names[-1] if wanted is None else wanted.lower()
        if key not in names:
            known = ", ".join(names[-50:])
            raise InputError(f"{source.path}: there is no segment {wanted!r}. It has: {known}.")
        periods = self._check(key, ()).periods
        line = self._build(key, False)
        assert isinstance(line, Line)
        losses = summarise_losses(self.losses, CODE)
        self._check_unused()
        if not self.has_energy:
            source.warn_once(f"{source.path}: no energy is given; as in OPA, it is 1 GeV.")
        if source.dropped:
            losses += (Loss(f"OPA settings are dropped: {', '.join(dict.fromkeys(source.dropped))}"),)
        with source.at(source.definitions[key].line):
            return Lattice(
                line,
                self.energy,
                periods,
                tuple(source.description),
                losses,
                hamiltonian="expanded",
                origin=Origin(CODE, None),
                declared=source.declared,
            )

    def _check_unused(self) -> None:
        """Faults in what the lattice does not use are only warnings."""
        source = self.source
        checks: list[Callable[[], object]]
        checks = [partial(source.variable, key, found.line) for key, found in source.variables.items()]
        for key, kind in self.kinds.items():
            if (key, False) not in self.built:
                of_element = partial(elements.parameters, source, source.definitions[key], kind or "")
                checks.append(of_element if kind else partial(self._check, key, ()))
        failures = 0
        for check in checks:
            try:
                check()
            except InputError as error:
                source.warn_once(f"{error} The lattice does not use it.")
                failures += 1
            if source.warning_limit_reached or failures > 1000:
                return

    def _check(self, key: str, inside: tuple[str, ...]) -> _Segment:
        """Check a segment and all that it holds. `inside` names the segments that enclose it."""
        if key not in self.segments:
            found = self.source.definitions[key]
            with self.source.at(found.line):
                if key in inside:
                    cycle = " -> ".join((*inside[inside.index(key) :], key))
                    raise InputError(f"the segment {found.name!r} contains itself ({cycle})")
                check_depth(len(inside), "segments")
                entries, periods = self._entries(found)
                size = depth = 0
                for entry in entries:
                    inner = _ELEMENT if self.kinds[entry.key] else self._check(entry.key, (*inside, key))
                    size += entry.copies * max(1, inner.size)
                    depth = max(depth, inner.depth)
                check_depth(depth, "segments")
                check_size(size, f"the segment {found.name!r}")
            self.segments[key] = _Segment(entries, periods, size, depth + 1)
        return self.segments[key]

    def _entries(self, found: Statement) -> tuple[list[LineItem], int]:
        """A segment's items, and its number of periods (nper)."""
        source = self.source
        entries = []
        periods = 1.0
        # In a segment only nper takes a value, so this was meant as an element.
        if re.search(r"(?<!nper)(?<!nper )=", re.sub(" +", " ", found.body.lower())):
            kind = found.body.partition(",")[0][:40]
            raise InputError(f"{kind!r} is no kind of element that OPA has")
        for token in found.body.lower().split(","):
            token = re.sub(r"(?<=[-*=]) +| (?=[*=])", "", re.sub(" +", " ", token.strip()))
            if token.startswith("nper="):
                text = token.removeprefix("nper=")
                periods = source.value(found.line, "nper", text)
                if not text.isdigit():
                    source.differs(found.line, "it takes only a plain whole number for nper")
                if periods < 1 or periods % 1:
                    raise InputError(f"nper = {periods:g} is not a whole number above 0")
            elif not token:
                source.differs(found.line, "a comma with no item behind it is an error in OPA")
            else:
                entries.append(self._entry(found, token))
        return entries, int(periods)

    def _entry(self, found: Statement, token: str) -> LineItem:
        source = self.source
        item = _ITEM.fullmatch(token)
        if item is None:
            raise InputError(f"{token[:40]!r} in {found.name!r} is not of the form [-][count*]name")
        minus_before, count, minus_after, name = item.groups()
        key = name if name in source.definitions else self.cut_names.get(name[:16])
        if key is None:
            others = [other for other in list(source.definitions)[:2000] if other != found.name.lower()]
            near = difflib.get_close_matches(name[:40], others, 1)
            hint = f" (did you mean {near[0]!r}?)" if near else ""
            raise InputError(f"{found.name!r} names {name[:40]!r}, which is not defined{hint}")
        if minus_after:
            source.differs(found.line, f"it makes one reversed copy of {token}; write -{count}*{name}")
        if len(token) > 16 or int(count or 1) > 255:
            source.differs(found.line, f"it takes at most 16 characters and a count of 255 in {token[:40]}")
        if self.kinds[key] and source.definitions[key].line > found.line:
            source.differs(found.line, f"it needs the element {name!r} to be defined before the segment")
        return LineItem(key, int(count or 1), reverse=minus_before != minus_after)

    def _build(self, key: str, reverse: bool) -> Item:
        if (key, reverse) not in self.built:
            found = self.source.definitions[key]
            kind = self.kinds[key]
            with self.source.at(found.line):
                made = self._element(found, kind, reverse) if kind else self._line(key, reverse)
            self.built[key, reverse] = made
        return self.built[key, reverse]

    def _line(self, key: str, reverse: bool) -> Line:
        items: list[Item] = []
        for entry in self.segments[key].entries:
            if entry.copies:
                items += [self._build(entry.key, reverse != entry.reverse)] * entry.copies
        if reverse:
            items.reverse()
        return Line(self.source.definitions[key].name, tuple(items))

    def _element(self, found: Statement, kind: str, reverse: bool) -> Item:
        if reverse and kind != "undulator":
            return self._reversed(self._build(found.name.lower(), False))
        given = elements.parameters(self.source, found, kind)
        if reverse and self.negate_roll:
            given["rot"] *= -1
        values = defaultdict(float, {key: float(value) for key, value in given.items()})
        definition = OpaElement(kind, dict(given))
        self.losses += [Dropped(found.name, *finding) for finding in elements.findings(kind, values)]
        if kind != "undulator":
            made = elements.with_opa_formulas(elements.element(found.name, kind, values), kind, given)
            return with_origin(made, CODE, definition)
        line = elements.undulator(found.name, values, self.energy, reverse)
        if reverse and not values["rot"] and any(e.kind == "wiggler" for e in line.elements):
            return self._build(found.name.lower(), False)  # it is its own mirror image
        foreign = {key: value for key, value in given.items() if isinstance(value, Expression)}
        if foreign:
            line = line.rebuilt(lambda e: [with_read_formulas(e, foreign, {})])
        definition = definition._replace(backwards=bool(reverse and values["half"]))
        return Line(line.name, line.items, origin=Origin(CODE, definition, energy=self.energy))

    def _reversed(self, ahead: Item) -> Element:
        assert isinstance(ahead, Element)
        assert ahead.origin is not None
        turned = ahead.reversed()
        kind, values, _ = ahead.origin.data
        values = {_OTHER_END.get(key, key): value for key, value in values.items()}
        if self.negate_roll and ahead.tilt:
            turned = replace(turned, tilt=-ahead.tilt)
            values["rot"] *= -1
        return ahead if turned is ahead else with_origin(turned, CODE, OpaElement(kind, values))


def read(file: LatticeFile) -> Lattice:
    return SegmentBuilder(parse(file.path), file.energy).lattice(file.segment)
