"""What a design is worth with errors: the median of its corrected seeds' apertures."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..imperfections.errors import Errors
from ..imperfections.machine import CorrectionError
from ..rings.design import Design
from ..studies.aperture_figures import TURNS
from ..studies.seed_figures import apertures
from ..studies.seed_setup import Setup, setup_of
from ..studies.seeds import QuickSeeds

OFF_MOMENTUM_SHARE = 0.7
"""The fraction of the aperture in x that is wanted at δ = ±3 %."""
VERTICAL_SHARE = 0.3
"""The fraction of it that is wanted in y, so that the search does not give up one plane for the other."""
_ROW = 32
"""Points that look for narrow bands of loss on each ray. The final judgement takes the usual number."""


class Apertures(NamedTuple):
    """[m]. Clear of the integers. In x, each is the mean of both sides."""

    x: float
    x_below: float
    x_above: float
    y: float

    @property
    def held(self) -> float:
        """The largest A for which it has ±A in x, and the shares of that off momentum and in y."""
        return min(self.x, min(self.x_below, self.x_above) / OFF_MOMENTUM_SHARE, self.y / VERTICAL_SHARE)

    def are_enough_for(self, wanted: float) -> bool:
        """Whether it has ±`wanted` [m] in x, and the share of that off momentum: what a user asks for."""
        return self.x >= wanted and min(self.x_below, self.x_above) >= OFF_MOMENTUM_SHARE * wanted


LOST = Apertures(0.0, 0.0, 0.0, 0.0)


def of_one_seed(figures: dict[str, float]) -> Apertures:
    """From the figures of `seed_figures.apertures`."""
    on, below, above = (
        (figures[f"clear_x_high{where}"] + figures[f"clear_x_low{where}"]) / 2
        for where in ("", "_below", "_above")
    )
    return Apertures(on, below, above, figures["clear_y"])


def median_of(seeds: Iterable[Apertures]) -> Apertures:
    return Apertures(*np.median(list(seeds), axis=0).tolist())


def setup_for(design: Design) -> Setup:
    return setup_of(design.lattice, design.errors or Errors(), TURNS, not design.magnets, design.operation)


def quick_apertures(design: Design, seeds: Iterable[int], turns: int) -> Apertures:
    """The median apertures of these seeds in our own tracker. A seed that cannot be corrected has none."""
    ring = QuickSeeds(setup_for(design))
    found = []
    for seed in seeds:
        try:
            figures, tracker = ring.corrected(seed)
        except CorrectionError:
            found.append(LOST)
        else:
            found.append(of_one_seed(apertures(tracker, turns, figures["energy_offset"], row=_ROW)))
    return median_of(found)
