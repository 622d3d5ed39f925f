"""Positions and integrated fields along a row of elements, and the row's exact repeats."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..support.arrays import Real
from .element import Element
from .model import Lattice, Line
from .walls import apertures_of


def boundaries(elements: Sequence[Element]) -> Real:
    """s [m] at the start, and behind each element."""
    return np.concatenate(([0.0], np.cumsum([e.length for e in elements])))


def integrated(e: Element, order: int) -> float:
    """The angle for order 0; otherwise K_n·l."""
    if order == 0:
        return e.angle
    return e.normal(order) * (e.length or 1.0)


def running_integral(elements: Sequence[Element], order: int) -> Callable[[Real], Real]:
    """The integral of a field from the start to any s [m], round and round the ring."""
    return running_sum(elements, [integrated(e, order) for e in elements])


def running_sum(elements: Sequence[Element], parts: Sequence[float]) -> Callable[[Real], Real]:
    """The same for any quantity, of which each element holds one of these parts."""
    s = np.maximum.accumulate(boundaries(elements))
    totals = np.concatenate(([0.0], np.cumsum(parts)))

    def integral(position: Real) -> Real:
        turns, within = np.divmod(position, s[-1])
        values: Real = turns * totals[-1] + np.interp(within, s, totals)
        return values

    return integral


def exact_repeats(row: Sequence[Hashable]) -> int:
    """How many times the row's shortest period stands in it."""
    size = len(row)
    periods = (n for n in range(1, size // 2 + 1) if size % n == 0 and row[n] == row[0])
    return next((size // n for n in periods if row[n:] == row[:-n]), 1)


def _as_free_space(e: Element) -> Hashable:
    """What counts of a drift, or of a cavity that is off. Any other element stands for itself."""
    return (e.length, e.aperture, e.rectangle, e.wall_place) if e.kind in ("drift", "cavity") else e


def shortest_period(lattice: Lattice) -> Lattice:
    """The ring without its RF, as copies of the shortest row that repeats exactly."""
    row = [e for e in lattice.line.elements if e.length or e.kind != "cavity"]
    if any(e.kind == "cavity" for e in row):  # it stands where other periods have a drift
        count = exact_repeats([_as_free_space(e) for e in row])
    else:
        count = exact_repeats(row)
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
