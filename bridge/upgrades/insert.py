"""The cell that is spliced in: its fit to a host, and a host's mismatch to it."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, lattice_peaks, peak_fields
from ..design.magnet_search import magnets_for
from ..fourier.cell import Cell
from ..fourier.targets import Targets, with_tunes
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.separate_magnets import Magnets, describe_magnets, magnets_line
from ..lattice.slicing import Method, cell_line, describe
from ..matching.solver import meet_by_name
from ..optics.linear import transported, uncoupled_mode
from ..optics.steps import transfer_matrix
from ..optimisation.problem import first_feasible
from ..rings.design import fit_the_cell
from ..support.arrays import Real
from ..support.errors import InputError, UnstableError

_SYMMETRIC = 0.02  # the largest |α| that still counts as a symmetry point


@dataclass(frozen=True)
class Insert:
    """The cell to put in. It takes the range's length, angle and energy, and `shape` then remakes it."""

    cell: Cell
    shape: Callable[[Cell], Cell]
    targets: Targets
    slices: int
    method: Method
    name: str
    count: int | None = None
    fit: bool = False
    match: Sequence[str] = ()
    tune_families: Sequence[str] = ()
    chromatic_families: Sequence[str] = ()
    limits: Limits = field(default_factory=Limits)
    magnets: Magnets | None = None

    def line(self, cell: Cell) -> Line:
        """The smooth cell's slices."""
        return cell_line(cell, self.slices, self.method, self.name)

    def as_built(self, cell: Cell) -> tuple[Line, tuple[str, ...], PeakFields]:
        """The elements of one cell, header lines that describe them, and their peak fields."""
        if self.magnets is None:
            return self.line(cell), describe(cell, self.slices, self.method), peak_fields(cell, self.limits)
        magnets = self.magnets
        # Smooth magnets come from an upgrade, with multipoles that a new search would not keep.
        if not (magnets.is_smooth and fit_the_cell(magnets, cell)) or self.fit:
            magnets = magnets_for(cell, magnets, self.limits, same_ends=self.fit)
        line = magnets_line(magnets, self.name)
        return line, describe_magnets(magnets), lattice_peaks(Lattice(line, cell.energy), self.limits)


class _Twiss(NamedTuple):
    """The optical functions at one point; β and the dispersion in m."""

    beta_x: float
    alpha_x: float
    beta_y: float
    alpha_y: float
    dispersion: float


def _periodic_twiss(row: Sequence[Element]) -> _Twiss:
    """At the start of a row that repeats."""
    matrix = transfer_matrix(row)
    x, x_slope = uncoupled_mode(matrix[:2, :2], "horizontal")
    y, y_slope = uncoupled_mode(matrix[2:4, 2:4], "vertical")
    dispersion, _ = np.linalg.solve(np.eye(2) - matrix[:2, :2], matrix[:2, 4])
    return _Twiss(x.real**2, -(x * x_slope).real, y.real**2, -(y * y_slope).real, dispersion)


def _shifted_by_half(cell: Cell) -> Cell:
    """The same cell, begun at its middle: the odd harmonics of b and k change sign."""
    b = tuple(value * (-1) ** p for p, value in enumerate(cell.b, 1))
    k = tuple(value * (-1) ** p for p, value in enumerate(cell.k))
    return replace(cell, b=b, k=k)


def fitted(insert: Insert, cell: Cell, old: Sequence[Element]) -> Cell:
    """The (k0, k1, b1) with the βx, βy and D that the host's own cell has at its ends."""
    try:
        beta_x, alpha_x, beta_y, alpha_y, dispersion = _periodic_twiss(old)
    except UnstableError as error:
        raise InputError(
            f"The range is no periodic cell ({error}), so it cannot be fitted. Use `match=`."
        ) from None
    if max(abs(alpha_x), abs(alpha_y)) > _SYMMETRIC:
        raise InputError(
            f"The range does not end on symmetry points (αx = {alpha_x:.3g}, αy = {alpha_y:.3g}), "
            "so it cannot be fitted. Choose one that does, or use `match=`."
        )

    def trial(x: Real) -> Cell:
        tune_x, tune_y, b1 = x
        tuned = with_tunes(replace(cell, b=(b1, *cell.b[1:]), model="full"), (tune_x, tune_y))
        # A Mathieu cell with k1 > 0 begins where βx is smallest.
        return _shifted_by_half(tuned) if beta_x > beta_y else tuned

    def misses(x: Real) -> dict[str, float]:
        found = _periodic_twiss(insert.line(trial(x)).elements)
        return {
            "beta x (relative)": math.log(found.beta_x / beta_x),
            "beta y (relative)": math.log(found.beta_y / beta_y),
            "D (over length x angle)": (found.dispersion - dispersion) / (cell.length * cell.angle),
        }

    def from_start(*start: float) -> Cell:
        bounds = np.subtract((0.002, 0.002, -20), start), np.subtract((0.498, 0.498, 20), start)
        what = "The fit of (k0, k1, b1) to the host"
        remedy = "Try another range or another `cells=`, or use `match=`."
        return trial(
            start + meet_by_name(lambda x: misses(start + x), np.ones(3), 1e-9, what, remedy, bounds)
        )

    starts = (0.35, 0.2, -1.0), (0.2, 0.35, 0.0), (0.45, 0.45, -1.0)
    return first_feasible(partial(from_start, *start) for start in starts)


def _gaps_between_cells(lattice: Lattice, ours: Collection[int]) -> list[Sequence[Element]]:
    """The distinct stretches of the ring that lead from one inserted cell to the next."""
    row = lattice.line.elements
    start = next(index for index, e in enumerate(row) if id(e) in ours)
    distinct: dict[tuple[int, ...], Sequence[Element]] = {}
    for is_ours, stretch in groupby(row[start:] + row[:start], lambda e: id(e) in ours):
        gap = tuple(stretch)
        if not is_ours and any(e.length for e in gap):
            distinct[tuple(map(id, gap))] = gap
    return list(distinct.values())


def mismatch(lattice: Lattice, cell: Line, ours: Collection[int]) -> dict[str, float]:
    """Between each cell and the next, how far the optics are from the cell's own.

    `ours` holds the identities of the inserted elements.
    """
    own = _periodic_twiss(cell.elements)
    angle = abs(sum(e.angle for e in cell.elements))
    gaps = _gaps_between_cells(lattice, ours)
    misses: dict[str, float] = {}
    for number, gap in enumerate(gaps, 1):
        matrix = transfer_matrix(gap)
        where = f" behind gap {number}" if len(gaps) > 1 else ""
        for plane, block, own_beta in (
            ("x", matrix[:2, :2], own.beta_x),
            ("y", matrix[2:4, 2:4], own.beta_y),
        ):
            beta, alpha = transported(block, own_beta, 0.0)
            misses[f"beta {plane} (relative){where}"] = math.log(beta / own_beta)
            misses[f"alpha {plane}{where}"] = math.asinh(alpha)
        dispersion, slope = matrix[:2] @ [own.dispersion, 0, 0, 0, 1]
        misses[f"D (over length x angle){where}"] = (dispersion - own.dispersion) / (cell.length * angle)
        misses[f"D' (over angle){where}"] = slope / angle
    return misses or {"nothing": 0.0}
