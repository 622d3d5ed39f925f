"""The result of the search for a machine."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..rings.design import Design
from ..support.tables import Shown
from .rating import OFF_MOMENTUM_SHARE, Apertures
from .search import JUDGING_SEEDS


class FrontPoint(NamedTuple):
    path: Path
    design: Design
    emittance: float
    apertures: Apertures


@dataclass(frozen=True)
class BestMachine(Shown):
    """The ring that `optimise_machine` found.

    Attributes
    ----------
    design : Design
    emittance : float
        Without errors [m].
    wanted : float
        The aperture that was asked for [m].
    apertures : tuple
        The medians `x`, `x_below`, `x_above` (at δ = ±3 %) and `y` [m], of ten new seeds in pyAT.
    least : tuple
        The smallest of each among those seeds. One near zero shows a resonance that the median hides.
    front : list
        The rings than which none had both a lower emittance and a wider aperture. Each has its `path`,
        `design`, `emittance`, and its `apertures` on the search's own seeds.
    passed : bool
        Whether it has the aperture.
    summary : str

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> found = Apertures(4.1e-3, 3e-3, 3e-3, 2e-3)
    >>> BestMachine(load_design("lattices/sls2.toml"), 4e-11, 4e-3, found, found, []).passed
    True
    """

    design: Design = field(repr=False)
    emittance: float
    wanted: float
    apertures: Apertures
    least: Apertures
    front: list[FrontPoint] = field(repr=False)

    @property
    def passed(self) -> bool:
        return self.apertures.are_enough_for(self.wanted)

    @property
    def summary(self) -> str:
        x, below, above, y = (1e3 * size for size in self.apertures)
        least = "±{:.2f}, ±{:.2f}, ±{:.2f} and {:.2f}".format(*(1e3 * size for size in self.least))
        asked = f"±{1e3 * self.wanted:g} mm, with {OFF_MOMENTUM_SHARE:g} of it at delta = ±3 %,"
        verdict = f"{asked} is reached" if self.passed else f"NOT REACHED: {asked} was not found. The best is"
        return (
            f"{verdict} at {1e12 * self.emittance:.3g} pm. In pyAT, the median of {JUDGING_SEEDS} new seeds "
            f"with corrected errors has ±{x:.2f} mm in x, ±{below:.2f} and ±{above:.2f} mm at -3 % and +3 %, "
            f"and {y:.2f} mm in y. The least that any of them has is {least} mm."
        )
