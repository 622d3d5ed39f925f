"""The fields of a lattice's magnets as limits and searches count them.

A thin multipole is spread over half of each neighbour here. `iron.py` spreads it over the iron that holds it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .element import Element


class Fields(NamedTuple):
    """The coefficients of By/Bρ in powers of x."""

    h: float
    """[1/m]"""
    k1: float
    """[1/m²]"""
    mu: float
    """K2/2 [1/m³]"""
    octupole: float
    """K3/6 [1/m⁴]"""


class WholeMagnet(NamedTuple):
    name: str
    length: float
    """[m]"""
    peak: Fields
    """The strongest of each order anywhere in it, with its sign."""
    centre: Fields
    """At its centre. They differ from the peak only where thin multipoles stand on its ends."""


def _with_face_kicks_inside(row: Sequence[Element]) -> list[Element]:
    """The row with equal thin multipoles on both faces of a quadrupole taken as that magnet's own fields."""
    merged: list[Element] = []
    for e in row:
        if e.kind == "multipole" and len(merged) > 1 and merged[-1].kind == "quadrupole" and merged[-2] == e:
            quadrupole = merged.pop()
            orders = range(max(len(e.kn), len(quadrupole.kn)))
            kn = tuple(quadrupole.normal(n) + 2 * e.normal(n) / quadrupole.length for n in orders)
            merged[-1] = replace(quadrupole, kn=kn)
        else:
            merged.append(e)
    return merged


def _has_field(e: Element) -> bool:
    return bool(e.angle or any(e.kn) or any(e.ks))


def _spread(thin: Sequence[Element], before: Element, behind: Element) -> tuple[float, Fields]:
    """The length [m] that thin multipoles between two thick elements stand for, and their fields in it."""
    length = (before.length + behind.length) / 2
    mu = sum(e.normal(2) for e in thin) / 2 / length
    octupole = sum(e.normal(3) for e in thin) / 6 / length
    return length, Fields(0.0, 0.0, mu, octupole)


def _own_fields(e: Element) -> Fields:
    gradient = math.copysign(math.hypot(e.normal(1), e.skew(1)), e.normal(1))
    return Fields(e.angle / e.length, gradient, e.normal(2) / 2, e.normal(3) / 6)


def _with_ends(e: Element, entrance: Fields, exit: Fields) -> WholeMagnet:
    orders = list(zip(_own_fields(e), entrance, exit, strict=True))
    peak = Fields(*(max(field + first, field + last, key=abs) for field, first, last in orders))
    centre = Fields(*(field + (first + last) / 2 for field, first, last in orders))
    return WholeMagnet(e.name, e.length, peak, centre)


def _same_fields(first: WholeMagnet, second: WholeMagnet) -> bool:
    pairs = zip((*first.peak, *first.centre), (*second.peak, *second.centre), strict=True)
    return all(math.isclose(one, other, rel_tol=1e-9) for one, other in pairs)


def _joined(pieces: Sequence[WholeMagnet]) -> list[WholeMagnet]:
    """Neighbours of equal fields as one, also across the start of the row."""
    joined = [pieces[0]]
    for piece in pieces[1:]:
        if _same_fields(joined[-1], piece):
            joined[-1] = joined[-1]._replace(length=joined[-1].length + piece.length)
        else:
            joined.append(piece)
    if len(joined) > 1 and _same_fields(joined[0], joined[-1]):
        joined[0] = joined[0]._replace(length=joined[0].length + joined.pop().length)
    return joined


def _thick_and_thin(row: Sequence[Element]) -> tuple[list[Element], list[list[Element]]]:
    """The elements that have a length, and the thin multipoles in front of each."""
    thick: list[Element] = []
    thin_in_front: list[list[Element]] = [[]]
    for e in row:
        if e.length > 0:
            thick.append(e)
            thin_in_front.append([])
        elif e.kind == "multipole":
            thin_in_front[-1].append(e)
    thin_in_front[0] += thin_in_front.pop()  # the end of the row joins its start
    return thick, thin_in_front


class Site(NamedTuple):
    """A place where the K2 or K3 of some elements make a field."""

    magnets: tuple[Element, ...]
    span: float
    """The length [m] over which thin magnets are spread; 1 for a thick one."""
    fields: Fields


def multipole_sites(row: Sequence[Element]) -> Iterator[Site]:
    """Each thick element, and each group of thin multipoles with its neighbours' gradient and dipole."""
    thick, thin_in_front = _thick_and_thin(row)
    for index, (e, thin) in enumerate(zip(thick, thin_in_front, strict=True)):
        yield Site((e,), 1.0, _own_fields(e))
        if thin:
            span, fields = _spread(thin, thick[index - 1], e)
            for own in map(_own_fields, (thick[index - 1], e)):
                yield Site(tuple(thin), span, fields._replace(h=own.h, k1=own.k1))


def _pieces(row: Sequence[Element]) -> Iterator[tuple[WholeMagnet | None, WholeMagnet]]:
    """Each thick element, behind the magnet that thin multipoles make if they stand between two drifts."""
    thick, thin_in_front = _thick_and_thin(_with_face_kicks_inside(row))
    spread = [_spread(thin, thick[index - 1], thick[index]) for index, thin in enumerate(thin_in_front)]
    nothing = Fields(0.0, 0.0, 0.0, 0.0)
    for index, e in enumerate(thick):
        length, entrance = spread[index]
        if _has_field(e):
            yield None, _with_ends(e, entrance, spread[(index + 1) % len(thick)][1])
        else:
            is_alone = any(entrance) and not _has_field(thick[index - 1])
            thin = WholeMagnet(thin_in_front[index][0].name, length, entrance, entrance) if is_alone else None
            yield thin, WholeMagnet(e.name, e.length, nothing, nothing)


def thick_fields(row: Sequence[Element]) -> list[Fields]:
    """At the centre of each thick element, with the thin multipoles on its ends spread over it."""
    return [thick.centre for _, thick in _pieces(row)]


def whole_magnets(row: Sequence[Element]) -> list[WholeMagnet]:
    """The magnets of a row that repeats. Pieces of equal field that touch are one.

    A thin sextupole or octupole is spread over half of each neighbour. Between two drifts it is a magnet of
    its own.
    """
    pieces = [piece for pair in _pieces(row) for piece in pair if piece]
    return [magnet for magnet in _joined(pieces) if any(magnet.peak)]
