"""How often a ring repeats itself or a stretch, judged by its fields and its optics and not by its names."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.repeats import FieldBlocks, Stretch
from ..lattice.rows import boundaries, exact_repeats, integrated, running_sum
from ..lattice.walls import apertures_of
from ..support.arrays import Real
from ..support.errors import UnstableError
from .linear import lattice_optics
from .steps import transfer_matrix

_MOST_PERIODS = 500
_SAME_MATRIX = 1e-4
_OPTICS_POINTS = 101
"""The optics are compared at so many points in each period."""


def periodicity(lattice: Lattice) -> int:
    """The number of periods with equal dipole, quadrupole and wiggler fields."""
    fields = _linear_fields(lattice.line.elements)
    return lattice.periods * next(_repeats_of_fields(lattice, fields, tolerance=2e-3, fraction=1.0), 1)


def rough_periodicity(lattice: Lattice) -> int:
    """The number of nearly equal periods, overlooking a few insertions and small differences between magnets.

    The sextupoles, the octupoles and the optics must nearly repeat too.
    """
    elements = lattice.line.elements
    fields = [*_linear_fields(elements), *(_field(elements, order) for order in (2, 3))]
    counts = _repeats_of_fields(lattice, fields, tolerance=0.05, fraction=0.7)
    return lattice.periods * _first_with_equal_optics(lattice, counts, tolerance=0.1, fraction=0.7)


def tracking_periodicity(lattice: Lattice) -> int:
    """The number of periods that a particle cannot tell apart: all fields, errors and the optics repeat.

    Walls and cavities do not count. A particle meets them on every turn, wherever it starts.
    """
    elements = lattice.line.elements
    fields = [*_linear_fields(elements), *_other_fields(elements)]
    counts = _repeats_of_fields(lattice, fields, tolerance=2e-3, fraction=1.0)
    return lattice.periods * _first_with_equal_optics(lattice, counts, tolerance=0.02, fraction=1.0)


class _Field(NamedTuple):
    parts: Sequence[float]
    """Each element's integral."""
    scale: float
    """What a difference between periods is weighed against."""


def _against_largest(parts: Sequence[float]) -> _Field:
    return _Field(parts, max(map(abs, parts)))


def _field(elements: Sequence[Element], order: int) -> _Field:
    return _against_largest([integrated(e, order) for e in elements])


def _linear_fields(elements: Sequence[Element]) -> list[_Field]:
    gradients = _field(elements, 1)
    wigglers = [e.curvature**2 / 2 * e.length for e in elements]
    return [_field(elements, 0), gradients, _Field(wigglers, max(gradients.scale, *wigglers))]


def _other_fields(elements: Sequence[Element]) -> Iterator[_Field]:
    """The higher multipoles, the skew ones, and all that couples the planes or moves the orbit."""
    for order in range(2, max(len(e.kn) for e in elements)):
        yield _field(elements, order)
    for order in range(1, max(len(e.ks) for e in elements)):
        yield _against_largest([e.skew(order) * (e.length or 1.0) for e in elements])
    yield _against_largest([e.solenoid * e.length for e in elements])
    for key in ("hkick", "vkick", "tilt"):
        yield _against_largest([getattr(e, key) for e in elements])
    if any(e.misalignment for e in elements):
        for parts in zip(*(e.misalignment or (0.0,) * 6 for e in elements), strict=True):
            yield _against_largest(parts)


def _repeats_of_fields(
    lattice: Lattice, fields: Sequence[_Field], tolerance: float, fraction: float
) -> Iterator[int]:
    """Each count of periods in the lattice's line with which the fields repeat, the largest first.

    Any stretch of one period's length then holds the same integrals, wherever it begins. That must hold for
    `fraction` of the beginnings, to `tolerance` times each field's scale.
    """
    elements = lattice.line.elements
    s = boundaries(elements)
    # Off the centre of each element, where another period may have a thin one and its integral jumps.
    starts = (s[:-1] + 0.382 * np.diff(s))[np.diff(s) > 1e-4]
    integrals = [(running_sum(elements, parts), tolerance * scale) for parts, scale in fields if any(parts)]

    def repeats(count: int, points: Real, fraction: float) -> bool:
        for integral, allowed in integrals:
            over_a_period = integral(points + s[-1] / count) - integral(points)
            if np.quantile(np.abs(over_a_period - np.median(over_a_period)), fraction) > allowed:
                return False
        return True

    few = starts[:: max(1, len(starts) // 37)]
    for count in range(min(_MOST_PERIODS, len(starts) // 2), 1, -1):
        if repeats(count, few, fraction / 2) and repeats(count, starts, fraction):
            yield count


def _first_with_equal_optics(
    lattice: Lattice, counts: Iterator[int], tolerance: float, fraction: float
) -> int:
    """The first of these counts of periods with which the optics repeat. It is 1 if the ring is unstable.

    At `fraction` of all places, β is within `tolerance` of its median over the periods, and so is the
    dispersion, relative to its peak.
    """
    candidates = list(counts)
    if not candidates:
        return 1
    try:
        curves = lattice_optics(lattice).curves
    except UnstableError:
        return 1
    peak = np.abs(curves.dispersion).max() or 1.0
    functions = (np.log(curves.beta_x), np.log(curves.beta_y), curves.dispersion / peak)
    for count in candidates:
        s = np.linspace(0, curves.s[-1], count * _OPTICS_POINTS, endpoint=False).reshape(count, -1)
        values = np.array([np.interp(s, curves.s, function) for function in functions])
        differences = np.abs(values - np.median(values, axis=1, keepdims=True)).max(axis=0)
        if np.quantile(differences, fraction) <= tolerance:
            return count
    return 1


def _what_counts(e: Element) -> Hashable:
    """A cavity that is off equals a drift, and the names of monitors and correctors do not count."""
    if e.kind in ("drift", "cavity", "monitor", "corrector"):
        kind = "drift" if e.kind == "cavity" else e.kind
        return kind, e.length, e.aperture, e.rectangle, e.wall_place, e.hkick, e.vkick, e.planes
    return e


def shortest_period(lattice: Lattice) -> Lattice:
    """The ring without its RF, as copies of the shortest row that repeats exactly."""
    row = [e for e in lattice.line.elements if e.length or e.kind != "cavity"]
    count = exact_repeats([_what_counts(e) for e in row])
    period = (
        Element(e.name, "drift", e.length, **apertures_of(e)) if e.kind == "cavity" else e
        for e in row[: len(row) // count]
    )
    return replace(lattice, line=Line(lattice.name, tuple(period)), periods=count * lattice.periods)


def with_shared_elements(lattice: Lattice) -> Lattice:
    """The lattice without markers, and with one object for all elements that differ only in name.

    Lengths count to a nanometre. A finely sliced ring then shows its periods, and is quickly tracked and
    written. The elements forget their definitions in the file.
    """
    shared: dict[Element, Element] = {}
    row = []
    for e in lattice.line.elements:
        if e.kind == "marker" and not e.has_walls:
            continue
        nameless = replace(e, name="nameless", length=round(e.length, 9) or e.length, origin=None)
        if nameless not in shared:
            shared[nameless] = replace(e, origin=None)
        row.append(shared[nameless])
    return replace(lattice, line=Line(lattice.name, tuple(row)))


def with_copies(blocks: FieldBlocks, *given: Stretch) -> list[Stretch]:
    """The given stretches, and all with the first one's fields and transfer matrix, either way round."""
    found = list(given)
    forwards = blocks.elements_in(given[0])
    for backwards in (False, True):
        wanted = transfer_matrix([e.reversed() for e in forwards[::-1]] if backwards else forwards)
        for copy in blocks.with_equal_fields(given[0], backwards):
            if not any(blocks.overlap(copy, other) for other in found):
                matrix = transfer_matrix(blocks.elements_in(copy))
                if np.allclose(matrix, wanted, rtol=_SAME_MATRIX, atol=_SAME_MATRIX):
                    found.append(copy)
    return sorted(found)
