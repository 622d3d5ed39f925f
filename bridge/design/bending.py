"""The dipole harmonic b1: its scan at one tune, and its best value."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..fourier.cell import Cell
from ..fourier.solution import CellOptics, solve
from ..fourier.targets import Targets, with_chromaticity
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from .maps import HIGHEST_JX
from .search import local_minima, refine

Objective = Literal["F", "G"]

B1_RANGE = 5.0


@dataclass(frozen=True, eq=False)
class B1Scan:
    """Figures of merit against b1, NaN where undefined. `i1` is normalised; "2" marks P = 2."""

    tunes: Pair
    b1: Real
    F: Real
    G: Real
    G2: Real
    jx: Real
    i1: Real
    max_m: Real
    max_m2: Real


def normalised_i1(optics: CellOptics) -> float:
    """∫ b η du, the paper's I1."""
    return optics.i1 * math.pi**3 / (optics.length * optics.cell.angle**2)


def unit_cell(b1: float = 0.0) -> Cell:
    """A cell in the paper's model, whose normalised results depend on neither energy, length nor angle."""
    return Cell(energy=1e9, length=math.pi, angle=math.pi, b=(b1,), k=(0.0, 0.0), model="paper")


def scan_b1(tunes: Pair, b1: ArrayLike) -> B1Scan:
    """The paper's model at fixed tunes and zero chromaticity, for each b1."""
    values, tuned = np.atleast_1d(np.asarray(b1, dtype=float)), Targets(tunes, None).met_by(unit_cell())
    rows = []
    for value in values:
        one, two = (solve(with_chromaticity(replace(tuned, b=(value,)), (0, 0), order)) for order in (1, 2))
        rows.append((one.F, one.G, two.G, one.jx, normalised_i1(one), one.max_m, two.max_m))
    return B1Scan(tunes, values, *np.array(rows, dtype=float).reshape(-1, 7).T)


def best_b1(
    cell: Cell,
    targets: Targets,
    objective: Objective,
    min_abs_compaction: float = 0.0,
    reach: float = B1_RANGE,
) -> float:
    """The b1 within ±reach of lowest F or G, among cells that damp and have enough momentum compaction."""
    held = targets if objective == "G" else replace(targets, chromaticity=None)

    def merit(b1: float) -> float:
        try:
            optics = solve(held.met_by(replace(cell, b=(b1,))))
        except InputError:
            return math.inf
        allowed = 0 < optics.jx <= HIGHEST_JX and abs(optics.momentum_compaction) >= min_abs_compaction
        return float(getattr(optics, objective)) if allowed and abs(b1) <= reach else math.inf

    def merits(b1: Real) -> Real:
        return np.array([merit(value) for value in b1])

    grid = np.linspace(-reach, reach, 101)
    minima = local_minima(merits(grid))
    starts = np.argsort(minima)[: min(3, np.isfinite(minima).sum())]
    if not len(starts):
        floor = f" and min_abs_compaction = {min_abs_compaction:g}" if min_abs_compaction else ""
        raise InputError(
            f'b = "min-{objective}": no b1 within ±{reach:.3g} gives a stable cell with 0 < Jx < 3{floor}. '
            "Change the tunes, or relax the limits."
        )
    b1, values = refine(merits, grid[starts], minima[starts], grid[1] - grid[0], 32)
    return float(b1[np.argmin(values)])


def b1_limit(characteristic_field: float, dipole_field: float) -> float:
    """The largest |b1| under a dipole field [T], given the cell's mean field [T]."""
    if dipole_field <= characteristic_field:
        raise InputError(
            f"dipole_t = {dipole_field:g}: the cell's mean field is already {characteristic_field:.4g} T. "
            "Raise the limit, or bend less."
        )
    return (dipole_field / characteristic_field - 1) / 2
