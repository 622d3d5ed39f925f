"""`match`: vary a lattice's strengths, lengths and angles until it meets its targets."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element
from ..lattice.families import Knob, family_names, knob_named, value_of, with_knobs
from ..lattice.losses import warn_of_omissions
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.variables import slope_of, variable_named
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError
from ..support.tables import Shown
from .solver import meet, misses_of
from .targets import Observed, Target, entering_vectors, scale_of

_TOLERANCE = 1e-6
_SHORTEST_MAGNET = 1e-3
"""[m]"""


class Reached(NamedTuple):
    """One target. Where it has several places, the values are those of the worst."""

    target: Target
    before: float
    after: float
    is_met: bool


class Varied(NamedTuple):
    name: str
    before: float
    after: float
    bounds: Pair

    @property
    def bound(self) -> str:
        """ "lower" or "upper" if it has ended on that bound."""
        reach = 1e-6 * max(abs(self.before), abs(self.after), 1e-3)
        sides = zip(("lower", "upper"), self.bounds, strict=True)
        return next((side for side, end in sides if abs(self.after - end) <= reach), "")


@dataclass(frozen=True, eq=False, repr=False)
class Matched(Shown):
    """What `match` has found. It shows as a table of its targets and of what it varied.

    Attributes
    ----------
    lattice : Lattice
    values : dict
        Of all that was varied, as `Lattice.with_values` takes them. A family whose members differ has an
        entry for each name.
    targets : tuple
        For each: the `target`, its value `before` and `after`, and whether it `is_met`.
    varied : tuple
        For each: its `name`, its value `before` and `after`, its `bounds`, and the `bound` that it ended on.
    passed : bool
        Whether all targets are met.
    problems : list of str
        A sentence for each target that is missed, and for each bound that is in the way.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> match(read_lattice("lattices/host.opa"), ["q1.k1"], [Target("tune_y", 6.66)]).passed
    True
    """

    lattice: Lattice
    targets: tuple[Reached, ...]
    varied: tuple[Varied, ...] = field(repr=False)

    @property
    def values(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, _, after, _ in self.varied:
            knob = _knob(self.lattice, name)
            own = {f"{e.name}.{knob.attribute}": value_of(e, knob.attribute) for e in knob.magnets}
            found |= own if len(set(own.values())) > 1 else {name: after}
        return found

    @property
    def passed(self) -> bool:
        return all(each.is_met for each in self.targets)

    @property
    def problems(self) -> list[str]:
        said = [
            f"{target.label} is {after:.8g}, and misses {np.clip(after, *target.range):.8g}."
            for target, _, after, is_met in self.targets
            if not is_met
        ]
        held = [
            f"{each.name} is at its {each.bound} bound of {each.after:.6g}."
            for each in self.varied
            if each.bound
        ]
        return said and said + (held or ["No bound is in the way: vary more, or ask for less."])


def knob_sizes(knobs: Sequence[Knob]) -> Real:
    """What each one's change is weighed against: its own value, or for a weak one a tenth of its peers'."""
    values = np.abs([knob.value for knob in knobs])
    peers = [values[[other.attribute == knob.attribute for other in knobs]].max() for knob in knobs]
    sizes = np.maximum(values, 0.1 * np.array(peers))
    return np.where(sizes > 0, sizes, [1e-3 if "kick" in knob.attribute else 1.0 for knob in knobs])


class _Variable(Knob):
    """A variable as a knob. Its `attribute` is its name, so that it has no peers."""

    value = 0.0


def _knob(ring: Lattice, label: str) -> Knob:
    if (own := variable_named(ring._variables, label)) is None:
        return knob_named(ring._settled.line.distinct, label)
    knob = _Variable(label, f"variable {label}", [])
    knob.value = float(own)
    return knob


def _lengths(ring: Lattice, knob: Knob) -> Iterator[tuple[Element, float]]:
    """The elements whose length follows the knob, each with its slope."""
    if knob.magnets:
        yield from ((e, 1.0) for e in knob.magnets if knob.attribute == "length")
    elif (own := variable_named(ring._variables, knob.name)) is not None:
        for e in ring._settled.line.distinct:
            if slope := slope_of(dict(e.formulas).get("length", 0.0), own, 1e-6 * (abs(own) or 1.0)):
                yield e, slope


def _bounds_of(ring: Lattice, knob: Knob, given: Sequence[float | None] | None) -> Pair:
    """No length becomes negative, and no magnet loses all of its length."""
    try:
        lowest, highest = (
            end if limit is None else float(limit)
            for limit, end in zip(given or (None, None), (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        lowest = highest = math.nan
    for e, slope in _lengths(ring, knob):
        end = knob.value - max(e.length - _SHORTEST_MAGNET * (e.kind != "drift"), 0.0) / slope
        lowest, highest = (max(lowest, end), highest) if slope > 0 else (lowest, min(highest, end))
    if not lowest <= highest:
        raise InputError(f"The bounds of {knob.name} are {given!r}: give (lowest, highest).")
    return lowest, highest


def match(
    lattice: Lattice | HasLattice,
    vary: Sequence[str],
    targets: Sequence[Target],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    start: Mapping[str, float] | None = None,
    check: bool = False,
) -> Matched:
    """Meet the targets with the least relative change of what may vary.

    Parameters
    ----------
    lattice : Lattice or Design
    vary : sequence of str
        Variables, or FAMILY.ATTRIBUTE: "qf.k1", "sd*.k2", "d1.length" or "b1.angle". A family's members all
        change by the same amount. Where they differ, its value is that of the strongest.
    targets : sequence of Target
    bounds : dict, optional
        (lowest, highest) for some of `vary`. None leaves an end open.
    start : dict, optional
        For a line: its `beta_x` and `beta_y` at the entrance, and any α or dispersion that is not 0. Without
        it, the optics are periodic.
    check : bool
        Raise a `MatchError` if a target is missed. Otherwise the result is the nearest, and has not `passed`.

    Examples
    --------
    >>> from mathieu_bridge import lattice_optics, read_lattice
    >>> wanted = [Target("tune_x", 15.19), Target("tune_y", 6.66), Target("beta_x", 3.3, at=0.0)]
    >>> found = match(read_lattice("lattices/host.opa"), ["q1.k1", "q2.k1", "q3.k1"], wanted)
    >>> round(lattice_optics(found.lattice).tune_x, 6)
    15.19
    """
    ring = as_lattice(lattice)
    warn_of_omissions(ring.losses)
    labels = list(dict.fromkeys(family_names(vary)))
    targets = [targets] if isinstance(targets, Target) else list(targets)
    if not (labels and targets and all(isinstance(each, Target) for each in targets)):
        raise InputError("match needs something to vary, such as 'qf.k1', and a list of Targets.")
    if stray := sorted({*(bounds or ())} - {*labels}):
        raise InputError(f"There are bounds for {stray[0]!r}, which is not varied.")
    knobs = [_knob(ring, label) for label in labels]
    ranges = [
        _bounds_of(ring, knob, (bounds or {}).get(label)) for label, knob in zip(labels, knobs, strict=True)
    ]
    before = np.array([knob.value for knob in knobs])
    first = np.clip(before, *np.transpose(ranges))
    entering = None if start is None else entering_vectors(start)

    def changed(x: Real) -> Lattice:
        moved = ring.with_values(
            {knob.name: value for knob, value in zip(knobs, first + x, strict=True) if not knob.magnets}
        )
        families = [
            _knob(moved, label) if moved.line is not ring._settled.line and knob.magnets else knob
            for label, knob in zip(labels, knobs, strict=True)
        ]
        return replace(moved, line=with_knobs(moved.line, families, first - before + x))

    @lru_cache(maxsize=4)
    def observed(*x: float) -> list[Real]:
        optics = Observed(changed(np.array(x)), targets, entering)
        return [optics.values(target) for target in targets]

    old = observed(*before - first)
    scales = np.array([scale_of(target, now) for target, now in zip(targets, old, strict=True)])
    tolerances = np.array(
        [target.tolerance or _TOLERANCE * scale for target, scale in zip(targets, scales, strict=True)]
    )
    counts = list(map(len, old))
    units = np.repeat(tolerances / _TOLERANCE, counts)
    lowest, highest = np.repeat([target.range for target in targets], counts, axis=0).T / units
    least, most = np.transpose(ranges) - first
    x = meet(
        lambda x: np.concatenate(observed(*x)) / units,
        knob_sizes(knobs),
        _TOLERANCE / 100,
        (lowest, highest),
        (least, most),
    )
    reached = []
    for target, was, now, tolerance in zip(targets, old, observed(*x), tolerances, strict=True):
        worst = np.maximum(target.range[0] - now, now - target.range[1]).argmax()
        is_met = abs(misses_of(now, target.range)[worst]) <= tolerance
        reached.append(Reached(target, float(was[worst]), float(now[worst]), bool(is_met)))
    result = changed(x)
    after = [_knob(result, label).value for label in labels]  # a family may also follow a varied variable
    found = Matched(result, tuple(reached), tuple(map(Varied, labels, before.tolist(), after, ranges)))
    if check and not found.passed:
        raise MatchError(" ".join(found.problems))
    return found
