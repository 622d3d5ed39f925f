"""The cell that is spliced in: its fit to a host, and a host's mismatch to it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..design.magnets import Limits
from ..fourier.cell import Cell
from ..fourier.targets import Targets, with_tunes
from ..lattice.element import Element
from ..lattice.matrix_optics import uncoupled_mode
from ..lattice.model import Lattice, Line
from ..lattice.slicing import Method, cell_line
from ..lattice.steps import transfer_matrix
from ..support.arrays import Real
from ..support.errors import InputError, UnstableError
from . import matching

_SYMMETRIC = 0.02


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

    def line(self, cell: Cell) -> Line:
        return cell_line(cell, self.slices, self.method, self.name)


def _periodic(row: Sequence[Element]) -> Real:
    """βx, αx, βy, αy, D and D′ of a row that repeats."""
    matrix = transfer_matrix(row)
    modes = (
        uncoupled_mode(matrix[i : i + 2, i : i + 2], plane)
        for i, plane in ((0, "horizontal"), (2, "vertical"))
    )
    twiss = [value for z, slope in modes for value in (z.real**2, -(z * slope).real)]
    return np.array([*twiss, *np.linalg.solve(np.eye(2) - matrix[:2, :2], matrix[:2, 4])])


def _shifted(cell: Cell) -> Cell:
    """The same cell, begun at its middle."""
    b, k = (
        tuple(value * (-1) ** p for p, value in enumerate(row, first))
        for row, first in ((cell.b, 1), (cell.k, 0))
    )
    return replace(cell, b=b, k=k)


def fitted(insert: Insert, cell: Cell, old: Sequence[Element]) -> Cell:
    """The (k0, k1, b1) with the βx, βy and D that the host's own cell has at its ends."""
    try:
        beta_x, alpha_x, beta_y, alpha_y, dispersion, _ = _periodic(old)
    except UnstableError as error:
        raise InputError(
            f"The range is no periodic cell ({error}), so it cannot be fitted. Use --match."
        ) from None
    if max(abs(alpha_x), abs(alpha_y)) > _SYMMETRIC:
        raise InputError(
            f"The range does not end on symmetry points (αx = {alpha_x:.3g}, αy = "
            f"{alpha_y:.3g}), so it cannot "
            "be fitted. Choose one that does, or use --match."
        )

    def trial(x: Real) -> Cell:
        tuned = with_tunes(replace(cell, b=(x[2], *cell.b[1:]), model="full"), (x[0], x[1]))
        return _shifted(tuned) if beta_x > beta_y else tuned

    def misses(x: Real) -> dict[str, float]:
        found = _periodic(insert.line(trial(x)).elements)
        return {
            "beta x (relative)": math.log(found[0] / beta_x),
            "beta y (relative)": math.log(found[2] / beta_y),
            "D (over length x angle)": (found[4] - dispersion) / (cell.length * cell.angle),
        }

    limits = np.array([0.002, 0.002, -20]), np.array([0.498, 0.498, 20])
    tries = []
    for start in ((0.35, 0.2, -1.0), (0.2, 0.35, 0.0), (0.45, 0.45, -1.0)):
        tries.append(matching.descend(misses, np.array(start), limits, rounds=40))
        if matching.worst(misses(tries[-1])) < 1e-9:
            break
    best = matching.closest(misses, tries)
    matching.require(
        misses(best),
        1e-9,
        "The fit of (k0, k1, b1) to the host",
        "Try another range or number of --cells, or use --match.",
    )
    return trial(best)


def mismatch(lattice: Lattice, cell: Line) -> dict[str, float]:
    """Between each cell and the next, how far the optics are from the cell's own."""
    own, row, size = _periodic(cell.elements), lattice.line.elements, cell.size
    starts = [
        i for i, e in enumerate(row) if e is cell.elements[0] and row[i + 1 : i + 2] == cell.elements[1:2]
    ]
    gaps = (
        (row + row)[a + size : b] for a, b in zip(starts, [*starts[1:], starts[0] + len(row)], strict=True)
    )
    distinct = {tuple(map(id, gap)): gap for gap in gaps if any(e.length for e in gap)}
    misses: dict[str, float] = {}
    for number, gap in enumerate(distinct.values(), 1):
        matrix, where = transfer_matrix(gap), f" behind gap {number}" * (len(distinct) > 1)
        for i, plane in ((0, "x"), (2, "y")):
            beta, alpha = matching.carried(matrix[i : i + 2, i : i + 2], own[i], 0.0)
            misses |= {
                f"beta {plane} (relative){where}": math.log(beta / own[i]),
                f"alpha {plane}{where}": math.asinh(alpha),
            }
        d, slope = matrix[:2] @ [own[4], 0, 0, 0, 1]
        angle = abs(sum(e.angle for e in cell.elements))
        misses |= {
            f"D (over length x angle){where}": (d - own[4]) / (cell.length * angle),
            f"D' (over angle){where}": slope / angle,
        }
    return misses or {"nothing": 0.0}
