"""Positions and integrated fields along a row of elements, its runs of neighbours, and its exact repeats."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ..support.arrays import Real
from .element import Element

Part = TypeVar("Part")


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
    """The integral of any quantity from the start to any s [m]. Each element holds one of the `parts`."""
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


def grouped(
    parts: Iterable[Part], belong_together: Callable[[Part, Part], bool], around: bool = False
) -> list[list[Part]]:
    """The runs of neighbours that belong together. `around` a ring, the last run may join the first."""
    runs: list[list[Part]] = []
    for part in parts:
        if runs and belong_together(runs[-1][-1], part):
            runs[-1].append(part)
        else:
            runs.append([part])
    if around and len(runs) > 1 and belong_together(runs[-1][-1], runs[0][0]):
        runs[0] = runs.pop() + runs[0]
    return runs
