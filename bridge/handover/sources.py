"""Where a ring gives light: the centres of straights and wigglers, and the strongest field of each bend."""

import math
from typing import NamedTuple

import numpy as np

from ..lattice.magnet_fields import MagnetKind, magnet_kinds
from ..lattice.magnets import wiggler_places
from ..lattice.model import Lattice
from ..lattice.spaces import SHORTEST_STRAIGHT, free_spaces, straights_among


class SourcePoint(NamedTuple):
    kind: str
    """One of "straight", "wiggler" and "bend"."""
    s: float
    """[m]"""
    length: float
    """Of the free space or of the magnet [m]."""


def _wigglers(ring: Lattice) -> list[SourcePoint]:
    places = wiggler_places(ring.line.elements)
    return [SourcePoint("wiggler", place.start + place.length / 2, place.length) for place in places]


def _bends(ring: Lattice, kinds: list[MagnetKind]) -> list[SourcePoint]:
    """Each forward bend's place of strongest field; of equal ones, that nearest to its middle."""
    sources = []
    for _, magnet, places in kinds:
        is_reverse = magnet.angle * math.cos(magnet.roll) * ring.angle < -1e-9
        if abs(magnet.angle) < 1e-9 or is_reverse:
            continue
        field = np.abs(magnet.fields[:, 0])
        is_peak = np.concatenate(([False], field >= field.max() * (1 - 1e-9), [False]))
        edges = np.concatenate(([0], np.cumsum(magnet.lengths)))
        peaks = edges[np.flatnonzero(np.diff(is_peak))].reshape(-1, 2).mean(axis=1)
        within = float(peaks[np.abs(peaks - magnet.length / 2).round(9).argmin()])
        for place in places:
            s = place.start + (magnet.length - within if place.is_mirrored else within)
            sources.append(SourcePoint("bend", s, magnet.length))
    return sources


def source_points(lattice: Lattice, shortest: float = SHORTEST_STRAIGHT) -> list[SourcePoint]:
    """The ring's source points by rising s. A straight is at least `shortest` [m] without a magnet."""
    period = lattice.line.length
    kinds = magnet_kinds(lattice.line.elements)
    sources = [SourcePoint("straight", *space) for space in straights_among(free_spaces(lattice), shortest)]
    for source in (*_wigglers(lattice), *_bends(lattice, kinds)):
        # A centre that rounding puts just before the ring's start belongs to the start.
        within = max(0.0, (source.s + 1e-7) % period - 1e-7)
        sources += [source._replace(s=within + turn * period) for turn in range(lattice.periods)]
    return sorted(sources, key=lambda source: source.s)
