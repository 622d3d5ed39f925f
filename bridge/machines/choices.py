"""Which numbers of cells, cell tunes and working points the search for a machine tries."""

from collections.abc import Container, Iterator, Sequence
from itertools import cycle

import numpy as np

from ..achromats.tunnel import Tunnel, cancelling_tunes, most_cells
from ..achromats.working_point import USUAL_FRACTIONS
from ..support.arrays import Pair
from .trials import Choice

_FEWEST_CELLS = 3
_RUNG = 0.86
"""From one number of cells to the next on the first ladder. It raises the emittance by about a half."""
_FIRST_FRACTIONS = (0.3, 0.18)
"""The tune x of such rings falls on both sides of δ = 0, by about 0.2 at 3 %, and needs room below it."""
_FRACTIONS = (
    _FIRST_FRACTIONS,
    USUAL_FRACTIONS,
    (0.38, 0.2),
    (0.14, 0.36),
    (0.28, 0.16),
    (0.62, 0.28),
    (0.7, 0.2),
)
"""Working points that stand clear of the resonances up to the third order."""
_HIGH_TUNE_X = 0.46
"""Of a cell. With 7 to 9 cells it puts an arc's tune near a quarter or three quarters. At 0.43, an arc of 8
comes near an integer, and keeps a third of the aperture or less."""
_TUNES_X_BETWEEN = (0.41, 0.42, 0.43, 0.44, 0.45, 0.47)
_TUNES_X = (0.3, 0.475)
_TUNES_Y = (0.065, 0.2)
_MOST_DRAWS = 200


def _has_working_point(tunnel: Tunnel) -> bool:
    return "tunes" in tunnel.plan or "fractional_tunes" in tunnel.plan


def ladder(tunnel: Tunnel) -> list[list[Choice]]:
    """From the most cells that fit the limits down to the fewest: the first choices for each number."""
    counts = [tunnel.plan.get("cells_per_arc") or most_cells(tunnel)]
    while "cells_per_arc" not in tunnel.plan and counts[-1] > _FEWEST_CELLS:
        counts.append(max(_FEWEST_CELLS, min(counts[-1] - 1, round(_RUNG * counts[-1]))))
    fractions = None if _has_working_point(tunnel) else _FIRST_FRACTIONS
    return [[Choice(cells, tunes, fractions) for tunes in _first_tunes(tunnel, cells)] for cells in counts]


def _first_tunes(tunnel: Tunnel, cells: int) -> list[Pair]:
    """Two starts: a high tune x, and that at which the cells' resonances cancel, but at least 0.4."""
    if tunnel.cell_tunes:
        return [tunnel.cell_tunes]
    x, y = cancelling_tunes(cells)[0]
    return [(_HIGH_TUNE_X, y), (max(x, 0.4), y)]


def with_more_cells(tunnel: Tunnel, parent: Choice) -> list[Choice]:
    """One more cell than the parent if their number is free, at tunes x between those of the first ladder.

    The aperture changes several times over with the tune of a whole arc, and so within that range.
    """
    cells = tunnel.plan.get("cells_per_arc") or parent.cells + 1
    _, y = cancelling_tunes(cells)[0]
    tunes = [tunnel.cell_tunes] if tunnel.cell_tunes else [(x, y) for x in _TUNES_X_BETWEEN]
    return [Choice(cells, each, parent.fractions) for each in tunes]


def _neighbour(tunnel: Tunnel, parent: Choice, shortfall: float, random: np.random.RandomState) -> Choice:
    """`shortfall` is the logarithm of the wanted aperture over the parent's."""
    cells, (x, y), fractions = parent
    if "cells_per_arc" not in tunnel.plan and random.uniform() < 0.25:
        cells = max(_FEWEST_CELLS, cells + (-1 if shortfall > 0 else 1))
    # A higher tune x lowers the emittance, and in the end the aperture too.
    x += random.uniform(-0.008, 0.008) - 0.03 * np.clip(shortfall, -0.3, 0.3)
    if random.uniform() < 0.6:
        y = random.uniform(*_TUNES_Y) if random.uniform() < 0.5 else random.randint(1, 3) / (2 * cells)
    if fractions and random.uniform() < 0.5:
        fractions = _FRACTIONS[random.randint(len(_FRACTIONS))]
    tunes = round(float(np.clip(x, *_TUNES_X)), 4), round(float(np.clip(y, *_TUNES_Y)), 4)
    return Choice(cells, tunnel.cell_tunes or tunes, fractions)


def neighbours(
    tunnel: Tunnel,
    parents: Sequence[tuple[Choice, float]],
    tried: Container[Choice],
    random: np.random.RandomState,
) -> Iterator[Choice]:
    """New choices near each parent in turn. A parent comes with its `shortfall` of aperture."""
    found: set[Choice] = set()
    for _, (parent, shortfall) in zip(range(_MOST_DRAWS), cycle(parents)):
        choice = _neighbour(tunnel, parent, shortfall, random)
        if choice not in tried and choice not in found:
            found.add(choice)
            yield choice
