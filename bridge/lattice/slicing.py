"""From a smooth cell to dipole-quadrupole slices with thin sextupoles."""

from typing import Literal

import numpy as np

from ..fourier import series
from ..fourier.cell import Cell, physical_series
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .element import Element, single_order
from .model import Lattice, Line
from .names import check_name

Method = Literal["compensated", "midpoint"]
METHODS: tuple[Method, ...] = ("compensated", "midpoint")
DEFAULT_SLICES = 128


def fewest_slices(cell: Cell) -> int:
    """More slices than the highest harmonic, which would otherwise alias into the mean field."""
    return max(bounds.MIN_SLICES, len(cell.b) + 1, len(cell.k), len(cell.m))


def check_slices(cell: Cell, slices: int) -> None:
    if slices not in range(fewest_slices(cell), bounds.MAX_SLICES + 1):
        raise InputError(
            f"slices = {slices}: this cell needs between {fewest_slices(cell)} (more than its highest "
            f"harmonic) and {bounds.MAX_SLICES}. {DEFAULT_SLICES} suits most cells."
        )


def cell_line(cell: Cell, slices: int, method: Method, name: str) -> Line:
    """Equal slices with a sextupole on every boundary; those on the two ends have half the strength.

    A staircase keeps only sinc(p/N) of harmonic p, which "compensated" divides out beforehand.
    The second half reuses the elements of the first, so the mirror symmetry is exact.
    """
    h, kappa, mu = physical_series(cell)
    length, half = cell.length / slices, (slices + 1) // 2

    def staircase(field: Real) -> Real:
        kept = np.sinc(np.arange(len(field)) / slices) if method == "compensated" else 1.0
        return series.evaluate(field / kept, 2 * np.pi * (np.arange(half) + 0.5) / slices)

    k2l = 2 * length * series.evaluate(mu, 2 * np.pi * np.arange(slices // 2 + 1) / slices)
    k2l[0] /= 2
    digits = len(str(half))
    bends = [
        Element(f"{name}_b{i + 1:0{digits}}", "bend", length, angle, single_order(1, k1))
        for i, (angle, k1) in enumerate(
            zip((staircase(h) * length).tolist(), staircase(kappa).tolist(), strict=True)
        )
    ]
    kicks = [
        Element(f"{name}_s{i:0{digits}}", "multipole", kn=single_order(2, k))
        for i, k in enumerate(k2l.tolist())
    ]
    row = [kicks[0]]
    for i in range(slices):
        row += bends[min(i, slices - 1 - i)], kicks[min(i + 1, slices - 1 - i)]
    return Line(name, tuple(row))


def describe(cell: Cell, slices: int, method: Method) -> tuple[str, ...]:
    """Header lines from which the cell can be made again."""
    return (
        f"Mathieu cell in {slices} slices ({method}), model = {cell.model}",
        f"energy = {cell.energy!r} eV, length = {cell.length!r} m, angle = {cell.angle!r} rad",
        f"b = {list(cell.b)}",
        f"k = {list(cell.k)}",
        f"m = {list(cell.m)}",
    )


def slice_cell(
    cell: Cell, slices: int = DEFAULT_SLICES, method: Method = "compensated", name: str = "cell"
) -> Lattice:
    """One cell as a neutral lattice. Every element's name begins with `name`."""
    check_slices(cell, slices)
    check_name(name)
    if method not in METHODS:
        raise InputError(f"method = {method!r}: use 'compensated' or 'midpoint'.")
    return Lattice(cell_line(cell, slices, method, name), cell.energy, notes=describe(cell, slices, method))
