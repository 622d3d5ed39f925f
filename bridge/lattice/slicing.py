"""From a smooth cell to dipole-quadrupole slices with thin sextupoles."""

import math
from typing import Literal

import numpy as np

from ..fourier import series
from ..fourier.cell import Cell, physical_series
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .element import Element, single_order
from .expressions import Expression, variable
from .line import Line
from .model import Lattice
from .names import check_name

Method = Literal["compensated", "midpoint"]
METHODS: tuple[Method, ...] = ("compensated", "midpoint")
DEFAULT_SLICES = 128


def fewest_slices(cell: Cell) -> int:
    """More slices than the highest harmonic, which would otherwise alias into the mean field."""
    return max(bounds.MIN_SLICES, len(cell.b) + 1, len(cell.k), len(cell.m))


def check_slices(cell: Cell, slices: int) -> None:
    if isinstance(slices, str):
        raise InputError(f'slices = {slices!r}: give a number. Only a cell file or its dict takes "auto".')
    if bounds.whole_number("slices", slices) not in range(fewest_slices(cell), bounds.MAX_SLICES + 1):
        raise InputError(
            f"slices = {slices}: this cell needs between {fewest_slices(cell)} (more than its highest "
            f"harmonic) and {bounds.MAX_SLICES}. {DEFAULT_SLICES} suits most cells."
        )


def cell_line(cell: Cell, slices: int, method: Method, name: str) -> Line:
    """Equal slices with a sextupole on every boundary; those on the two ends have half the strength.

    A staircase keeps only sinc(p/N) of harmonic p, which "compensated" divides out beforehand.
    Their formulas have the cell's harmonics as the variables NAME_cell_b1, NAME_cell_k0 and so on.
    The second half reuses the elements of the first, so the mirror symmetry is exact.
    """
    h, kappa, mu = physical_series(cell)
    length = cell.length / slices
    half = (slices + 1) // 2

    curvature, wave = cell.angle / cell.length, math.pi / cell.length
    centres = 2 * np.pi * (np.arange(half) + 0.5) / slices
    edges = 2 * np.pi * np.arange(slices // 2 + 1) / slices

    def sampled(field: Real, letter: str, phases: Real, size: float | Real, unit: float) -> list[Expression]:
        """`size` times the field at each phase, as a sum over the cell's harmonics, which count in `unit`."""
        orders = np.arange(len(field))
        kept = np.sinc(orders / slices) if method == "compensated" and letter != "m" else 1.0
        values = series.evaluate(field / kept, phases) * size
        factors = np.where(orders, 2 if letter == "m" else -2, 1) * unit / kept
        weights = np.cos(np.outer(phases, orders)).round(15) * factors * np.reshape(size, (-1, 1))
        harmonics = getattr(cell, letter)
        terms: list[float] = [1.0] * (letter == "b")
        terms += [
            variable(f"{name}_cell_{letter}{p}", value) for p, value in enumerate(harmonics, len(terms))
        ]
        return [
            Expression(value, "+", terms, row)
            for value, row in zip(values.tolist(), weights.tolist(), strict=True)
        ]

    angles = sampled(h, "b", centres, length, curvature)
    gradients = sampled(kappa, "k", centres, 1.0, wave**2)
    k2l = sampled(mu, "m", edges, np.where(edges, 2, 1) * length, wave**4 / curvature)
    digits = len(str(half))
    bends = []
    kicks = []
    for i, (angle, k1) in enumerate(zip(angles, gradients, strict=True), 1):
        bends.append(Element(f"{name}_b{i:0{digits}}", "bend", length, angle, single_order(1, k1)))
    for i, strength in enumerate(k2l):
        kicks.append(Element(f"{name}_s{i:0{digits}}", "multipole", kn=single_order(2, strength)))
    row = [kicks[0]]
    for i in range(slices):
        mirrored = slices - 1 - i
        row.append(bends[min(i, mirrored)])
        row.append(kicks[min(i + 1, mirrored)])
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
    """One cell as equal combined-function bends, with a thin sextupole on every boundary.

    Parameters
    ----------
    cell : Cell
    slices : int
        The number of bends: more than the cell's highest harmonic, and at most 8192.
    method : {"compensated", "midpoint"}
        "midpoint" takes the fields at each slice's centre. "compensated" first raises each harmonic by the
        factor that the staircase loses.
    name : str
        The name of the lattice, with which every element's name begins.

    Raises
    ------
    InputError
        If the number of slices, the method or the name cannot be used.

    Examples
    --------
    >>> cell = Cell(energy=2.4e9, length=1.614, angle=0.065, b=[-1.11], k=[0.048, 0.855])
    >>> [e.name for e in slice_cell(cell, 4).line.elements[:4]]
    ['cell_s0', 'cell_b1', 'cell_s1', 'cell_b2']
    """
    check_slices(cell, slices)
    check_name(name)
    if method not in METHODS:
        raise InputError(f"method = {method!r}: use 'compensated' or 'midpoint'.")
    slices = int(slices)
    return Lattice(cell_line(cell, slices, method, name), cell.energy, notes=describe(cell, slices, method))
