"""How often a ring repeats itself, judged by its fields and not by its names."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..support.arrays import Real
from .element import Element
from .model import Lattice, Line

_MOST_PERIODS = 500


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
    return _running_sum(elements, [integrated(e, order) for e in elements])


def _running_sum(elements: Sequence[Element], parts: Sequence[float]) -> Callable[[Real], Real]:
    s = np.maximum.accumulate(boundaries(elements))
    totals = np.concatenate(([0.0], np.cumsum(parts)))

    def integral(position: Real) -> Real:
        turns, within = np.divmod(position, s[-1])
        values: Real = turns * totals[-1] + np.interp(within, s, totals)
        return values

    return integral


def periodicity(lattice: Lattice) -> int:
    """The number of periods with equal dipole, quadrupole and wiggler fields."""
    return _most_periods(lattice, tolerance=2e-3, share=1.0)


def rough_periodicity(lattice: Lattice) -> int:
    """The same, overlooking a few insertions and small differences between magnets."""
    return _most_periods(lattice, tolerance=0.05, share=0.7)


def _most_periods(lattice: Lattice, tolerance: float, share: float) -> int:
    """Any stretch of one period's length holds the same field integrals, wherever it begins.

    That must hold for `share` of the beginnings, to `tolerance` times the strongest element's integral.
    """
    elements = lattice.line.elements
    s = boundaries(elements)
    # Off the centre of each element, where another period may have a thin one and its integral jumps.
    starts = (s[:-1] + 0.382 * np.diff(s))[np.diff(s) > 1e-4]
    fields = []
    for order in (0, 1):
        largest = max(abs(integrated(e, order)) for e in elements)
        fields.append((running_integral(elements, order), tolerance * largest))
    focusing = [e.curvature**2 / 2 * e.length for e in elements]
    if any(focusing):  # of wigglers, which is weighed against that of the quadrupoles
        fields.append((_running_sum(elements, focusing), tolerance * max(largest, *focusing)))

    def repeats(count: int, points: Real, share: float) -> bool:
        for integral, allowed in fields:
            over_a_period = integral(points + s[-1] / count) - integral(points)
            if np.quantile(np.abs(over_a_period - np.median(over_a_period)), share) > allowed:
                return False
        return True

    few = starts[:: max(1, len(starts) // 37)]
    for count in range(min(_MOST_PERIODS, len(starts) // 2), 1, -1):
        if repeats(count, few, share / 2) and repeats(count, starts, share):
            return count * lattice.periods
    return lattice.periods


def exact_repeats(row: Sequence[Hashable]) -> int:
    """How many times the row's shortest period stands in it."""
    size = len(row)
    periods = (n for n in range(1, size // 2 + 1) if size % n == 0 and row[n] == row[0])
    return next((size // n for n in periods if row[n:] == row[:-n]), 1)


def shortest_period(lattice: Lattice) -> Lattice:
    """The ring without its RF, as copies of the shortest row that repeats exactly."""
    row = [e for e in lattice.line.elements if e.length or e.kind != "cavity"]
    count = exact_repeats(row)
    period = (
        Element(e.name, "drift", e.length) if e.kind == "cavity" else e for e in row[: len(row) // count]
    )
    return replace(lattice, line=Line(lattice.name, tuple(period)), periods=count * lattice.periods)
