"""What a cell keeps when it is given another length or angle."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..fourier.targets import Targets
from .bending import B1_RANGE, Objective, b1_limit, best_b1
from .limits import Limits
from .shortest import mean_field

Kept = Literal["tunes", "chromaticity", "min-F", "min-G"]
KEPT: tuple[Kept, ...] = ("tunes", "chromaticity", "min-F", "min-G")

_DIGITS = 12  # the solver's rounding errors lie beyond these


@dataclass(frozen=True)
class Shaping:
    """The rules that fix b1, k and m of a cell whose length and angle are given."""

    targets: Targets
    limits: Limits
    objective: Objective | None = None
    """What b1 minimises. With None, b stays as it is."""

    def applied_to(self, cell: Cell) -> Cell:
        if self.objective is None:
            return self.targets.met_by(cell)
        reach = B1_RANGE
        if self.limits.dipole:
            reach = min(reach, b1_limit(mean_field(cell), self.limits.dipole))
        b1 = best_b1(cell, self.targets, self.objective, self.limits.min_abs_compaction, reach)
        return self.targets.met_by(replace(cell, b=(b1,)))


def _as_given(tune: float) -> float:
    """The tune without the solver's rounding errors: a simple fraction such as 4/9, or a short decimal.

    An achromat's matching section is one of a family of solutions, and the last digit can move the choice.
    """
    fraction = float(Fraction(tune).limit_denominator(1000))
    return fraction if abs(fraction - tune) < 1e-13 else round(tune, _DIGITS)


def shaping_of(cell: Cell, keep: tuple[Kept, ...], limits: Limits) -> Shaping:
    """The rules under which another cell has the `keep` properties of this one."""
    optics = solve(cell)
    tunes = chromaticity = None
    if "tunes" in keep:
        tunes = _as_given(optics.tune_x), _as_given(optics.tune_y)
    if "chromaticity" in keep:
        chromaticity = round(optics.chromaticity_x, _DIGITS), round(optics.chromaticity_y, _DIGITS)
    objective: Objective | None = None
    if "min-F" in keep:
        objective = "F"
    if "min-G" in keep:
        objective = "G"
    return Shaping(Targets(tunes, chromaticity, max(1, len(cell.m) - 1)), limits, objective)
