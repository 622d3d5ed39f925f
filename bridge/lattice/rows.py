"""Positions and integrated fields along a row of elements, and the row's exact repeats."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ..support.arrays import Real
from .element import Element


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
