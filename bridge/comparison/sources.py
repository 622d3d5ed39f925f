"""The beam in each of a ring's straights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..lattice.cutting import cut_at
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..lattice.spaces import Space
from ..optics.linear import periodic_modes
from ..physics.scattering import Bunch


class SourceBeam(NamedTuple):
    """The electron beam at the centre of a straight: rms values with the energy spread, in m and rad."""

    s: float
    length: float
    size_x: float
    size_y: float
    divergence_x: float
    divergence_y: float
    beta_x: float
    beta_y: float
    dispersion: float


def _cut_at_centres(lattice: Lattice, straights: Sequence[Space]) -> tuple[list[Element], list[int]]:
    """The whole ring with a boundary at each centre, and how many elements lie in front of each."""
    centres = [straight.s for straight in straights]
    row = cut_at(lattice.line.elements * lattice.periods, centres)
    s = boundaries(row)
    return row, [int(np.abs(s - centre).argmin()) for centre in centres]


def sources_in(lattice: Lattice, straights: Sequence[Space], bunch: Bunch) -> list[SourceBeam]:
    """In a coupled ring, both modes add to each plane."""
    if not straights:
        return []
    row, places = _cut_at_centres(lattice, straights)
    modes = periodic_modes(Lattice(Line(lattice.name, tuple(row)), lattice.energy))
    vectors = modes.vectors[np.append(0, modes.steps.ends)[places]]
    squares = np.abs(vectors[:, :4]) ** 2
    rms = np.sqrt(squares @ (bunch.emittance_x, bunch.emittance_y, bunch.energy_spread**2))
    sources = []
    for straight, (x, px, y, py), z in zip(straights, rms.tolist(), vectors.tolist(), strict=True):
        sources.append(
            SourceBeam(*straight, x, y, px, py, abs(z[0][0]) ** 2, abs(z[2][1]) ** 2, z[0][2].real)
        )
    return sources
