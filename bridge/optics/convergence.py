"""Slicing error against the number of slices."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ..fourier.cell import Cell
from ..fourier.solution import CellOptics, solve
from ..lattice.model import Lattice
from ..lattice.slicing import METHODS, Method, cell_line, check_slices, fewest_slices
from ..support import bounds
from ..support.errors import InputError, UnstableError
from .linear import LatticeOptics, lattice_optics


@dataclass(frozen=True)
class SlicingError:
    """|sliced − smooth| per cell in the worse plane; for the emittance, relative.

    The defaults are what `slices = "auto"` allows.
    """

    tune: float = 2e-6
    chromaticity: float = 1e-4
    emittance: float = 1e-3

    def as_dict(self) -> dict[str, float | None]:
        """None where the slices are unstable."""
        return {key: value if math.isfinite(value) else None for key, value in vars(self).items()}


def full_optics(cell: Cell) -> CellOptics:
    """The smooth cell that slices tend to: a lattice file always has weak focusing."""
    try:
        return solve(replace(cell, model="full"))
    except UnstableError as error:
        message = str(error)
        if cell.model == "paper":
            message += ' A lattice has the weak focusing that the paper leaves out: set model = "full".'
        raise UnstableError(message) from None


def sliced_optics(cell: Cell, slices: int, method: Method) -> LatticeOptics | None:
    """None where the slices are so coarse that they are unstable."""
    try:
        return lattice_optics(Lattice(cell_line(cell, slices, method, "cell"), cell.energy))
    except UnstableError:
        return None


def slicing_error(smooth: CellOptics, slices: int, method: Method) -> SlicingError:
    sliced = sliced_optics(smooth.cell, slices, method)
    if sliced is None:
        return SlicingError(math.inf, math.inf, math.inf)
    of_slices, of_cell = ((*each.natural["exact"], *each.corrected()) for each in (sliced, smooth))
    # Without an equilibrium, I5/I2 stands in for the emittance.
    ratio = sliced.i5 / sliced.i2 / (smooth.i5 / smooth.i2)
    if smooth.damped:
        ratio *= smooth.jx / sliced.jx
    return SlicingError(
        tune=max(abs(sliced.tune_x - smooth.tune_x), abs(sliced.tune_y - smooth.tune_y)),
        chromaticity=max(abs(a - b) for a, b in zip(of_slices, of_cell, strict=True)),
        emittance=abs(ratio - 1),
    )


@dataclass(frozen=True, eq=False)
class SlicingConvergence:
    """For each method, the error at each number of slices."""

    slices: list[int]
    errors: dict[str, list[SlicingError]]
    nonlinear: dict[str, list[dict[str, float | None]]] = field(default_factory=dict, kw_only=True)


def slicing_errors(smooth: CellOptics, counts: Sequence[int]) -> dict[str, list[SlicingError]]:
    """The error at each number of slices, for each method."""
    for slices in counts:
        check_slices(smooth.cell, slices)
    return {method: [slicing_error(smooth, slices, method) for slices in counts] for method in METHODS}


def fewest_that(suffice: Callable[[int], bool], fewest: int) -> int | None:
    """The smallest N from `fewest` on that suffices, by doubling and bisection; None past the limit."""
    low = fewest - 1
    high = fewest
    while not suffice(high):
        if high >= bounds.MAX_SLICES:
            return None
        low = high
        high = min(2 * high, bounds.MAX_SLICES)
    return high - bisect_left(range(high - 1, low, -1), True, key=lambda count: not suffice(count))


def automatic_slices(cell: Cell, method: Method, allowed: SlicingError) -> int:
    """The fewest slices whose error is within `allowed`."""
    smooth = full_optics(cell)

    def missed(slices: int) -> list[str]:
        error = vars(slicing_error(smooth, slices, method))
        return [
            f"{key} = {limit:g} (it is {error[key]:.2g})"
            for key, limit in vars(allowed).items()
            if error[key] > limit
        ]

    slices = fewest_that(lambda count: not missed(count), fewest_slices(cell))
    if slices is None:
        raise InputError(
            f'slices = "auto": even {bounds.MAX_SLICES} slices miss '
            f"{' and '.join(missed(bounds.MAX_SLICES))}. "
            "Loosen [slicing.tolerances]."
        )
    return slices
