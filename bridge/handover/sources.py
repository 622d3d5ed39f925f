"""Where a ring gives light: the centres of straights and wigglers, and the strongest field of each bend."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..lattice.magnet_fields import WholeMagnet, magnet_kinds
from ..lattice.magnets import wiggler_places
from ..lattice.model import Lattice
from ..lattice.spaces import SHORTEST_STRAIGHT, free_spaces, straights_among
from ..physics.constants import rigidity
from ..support.arrays import Pair


class SourcePoint(NamedTuple):
    kind: str
    """One of "straight", "wiggler" and "bend"."""
    s: float
    """[m]"""
    length: float
    """Of the free space or of the magnet [m]."""
    field: float = 0.0
    """Of a bend [T]."""


def _wigglers(ring: Lattice) -> list[SourcePoint]:
    places = wiggler_places(ring.line.elements)
    return [SourcePoint("wiggler", place.start + place.length / 2, place.length) for place in places]


def _peaks(magnet: WholeMagnet) -> list[Pair]:
    """The place [m] and curvature of each peak of the field: the strongest first, then the most central."""
    field = np.abs(magnet.fields[:, 0])
    heights = (field / field.max()).round(9)
    steps = np.diff(heights, prepend=0, append=0)
    changes = np.flatnonzero(steps)
    edges = np.concatenate(([0], np.cumsum(magnet.lengths)))
    peaks = [
        (float(edges[first] + edges[after]) / 2, first)
        for first, after in pairwise(changes)
        if steps[first] > 0 > steps[after] and heights[first] > 0.5
    ]
    peaks.sort(key=lambda peak: (-heights[peak[1]], round(abs(peak[0] - magnet.length / 2), 9)))
    return [(s, float(field[first])) for s, first in peaks]


def _bends(ring: Lattice, every_peak: bool) -> Iterator[SourcePoint]:
    """The place of strongest field in each forward bend, or each of its peaks."""
    for _, magnet, places in magnet_kinds(ring.line.elements):
        is_reverse = magnet.angle * math.cos(magnet.roll) * ring.angle < -1e-9
        if abs(magnet.angle) < 1e-9 or is_reverse:
            continue
        for (within, curvature), place in product(_peaks(magnet)[: None if every_peak else 1], places):
            s = place.start + (magnet.length - within if place.is_mirrored else within)
            yield SourcePoint("bend", s, magnet.length, rigidity(ring.energy) * curvature)


def source_points(lattice: Lattice, shortest: float = SHORTEST_STRAIGHT) -> list[SourcePoint]:
    """The ring's source points by rising s. A straight is at least `shortest` [m] without a magnet."""
    period = lattice.line.length
    sources = [SourcePoint("straight", *space) for space in straights_among(free_spaces(lattice), shortest)]
    for source in (*_wigglers(lattice), *_bends(lattice, every_peak=False)):
        # A centre that rounding puts just before the ring's start belongs to the start.
        within = max(0.0, (source.s + 1e-7) % period - 1e-7)
        sources += [source._replace(s=within + turn * period) for turn in range(lattice.periods)]
    return sorted(sources, key=lambda source: source.s)


def bend_sources(lattice: Lattice) -> dict[str, SourcePoint]:
    """By the names that `survey` gives them."""
    bends = (point for point in source_points(lattice) if point.kind == "bend")
    return {f"bend_{number}": point for number, point in enumerate(bends, 1)}


class SourceMove(NamedTuple):
    name: str
    s: float
    moved: float
    """Along the beam [m]."""
    field_before: float
    field_after: float


def source_moves(host: Lattice, ring: Lattice) -> tuple[SourceMove, ...]:
    """For each source in the host's bends, the nearest peak of the field in a ring of the same start."""
    new = list(_bends(ring, every_peak=True))
    moves = []
    for name, old in bend_sources(host).items():
        ways = ((math.remainder(each.s - old.s, ring.line.length), each.field) for each in new)
        moved, field = min(ways, key=lambda way: abs(way[0]))
        moves.append(SourceMove(name, old.s, round(moved, 9), old.field, field))
    return tuple(moves)
