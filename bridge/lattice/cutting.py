"""Cut elements, and rows of elements, at given positions."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from string import ascii_lowercase

from ..support.errors import InputError
from .alignment import further_along
from .element import Element
from .formulas import traced
from .rows import boundaries

SAME_PLACE = 1e-5
"""A cut this close [m] to the end of an element falls on that end. Files round their positions."""

Known = dict[int, dict[tuple[float, ...], list[Element]]]
"""The pieces that were made so far: by the element's identity, and by where it was cut."""


def pieces_of(e: Element, shares: Sequence[float]) -> Iterator[Element]:
    """An element as pieces with these shares of its length. Only the outer ones keep their pole faces."""
    distance = 0.0
    for index, share in enumerate(shares):
        parts = {
            key: getattr(traced(e), key) * share for key in ("length", "angle", "hkick", "vkick", "voltage")
        }
        piece = replace(e, **parts, origin=None)
        if index > 0:
            piece = replace(traced(piece), e1=0.0, fint1=0.0, hard_edges=(False, piece.hard_edges[1]))
        if index < len(shares) - 1:
            piece = replace(traced(piece), e2=0.0, fint2=0.0, hard_edges=(piece.hard_edges[0], False))
        if e.misalignment:
            piece = replace(piece, misalignment=further_along(e, e.misalignment, distance))
        yield piece
        distance += piece.length


def cuts_of(
    row: Sequence[Element], positions: Sequence[float], known: Known | None = None
) -> dict[int, list[Element]]:
    """The pieces of each element that has one of these positions [m] inside it, by its index.

    They are named NAME_a, NAME_b and so on. An element that is cut alike in two places gives the same pieces.
    """
    s = boundaries(row).tolist()
    distances: dict[int, list[float]] = {}
    for position in sorted(positions):
        index = bisect.bisect(s, position) - 1
        if 0 <= index < len(row):
            distance = position - s[index]
            earlier = distances.get(index, [0.0])[-1]
            if min(distance - earlier, row[index].length - distance) > SAME_PLACE:
                distances.setdefault(index, []).append(distance)
    known = {} if known is None else known
    cuts = {}
    for index, within in distances.items():
        e = row[index]
        if e.kind == "matrix":
            raise InputError(f"The matrix {e.name!r} would have to be cut. Choose another range.")
        ways = known.setdefault(id(e), {})
        key = tuple(round(distance, 8) for distance in within)
        if key not in ways:
            shares = [(end - start) / e.length for start, end in pairwise([0.0, *within, e.length])]
            ways[key] = [
                replace(piece, name=f"{e.name}_{ascii_lowercase[number % 26]}", origin=e.origin)
                for number, piece in enumerate(pieces_of(e, shares), sum(map(len, ways.values())))
            ]
        cuts[index] = ways[key]
    return cuts


def cut_at(row: Sequence[Element], positions: Sequence[float], known: Known | None = None) -> list[Element]:
    """The row with an element boundary at each position [m]."""
    cuts = cuts_of(row, positions, known)
    return [piece for index, e in enumerate(row) for piece in cuts.get(index, (e,))]


def boundaries_at(s: Sequence[float], position: float) -> tuple[int, int]:
    """The first and the last index at which the boundaries `s` [m] lie at this position."""
    reach = 1.001 * SAME_PLACE
    return bisect.bisect_left(s, position - reach), bisect.bisect_right(s, position + reach) - 1


def with_thin_elements(
    row: Sequence[Element], placed: Sequence[tuple[float, Element]], known: Known | None = None
) -> tuple[Element, ...]:
    """The row with each element at its position [m], cut where need be. The positions must not fall."""
    merged = cut_at(row, [position for position, _ in placed], known)
    s = boundaries(merged).tolist()
    size = len(merged)
    for position, e in reversed(placed):
        merged.insert(min(boundaries_at(s, position)[0], size), e)
    return tuple(merged)
