"""The optics of a splice: the cell's fit to the host, their mismatch, and why the ring would not work."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from ..fourier.cell import Cell
from ..fourier.targets import with_tunes
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.magnets import strongest_magnets
from ..lattice.model import Lattice
from ..lattice.slicing import cell_line
from ..matching.solver import meet_by_name
from ..optics.linear import LatticeOptics, periodic_vectors, transported
from ..optics.steps import transfer_matrix
from ..optimisation.problem import first_feasible
from ..rings.design import Design
from ..support.arrays import Pair, Real
from ..support.errors import InputError, PhysicsWarning, UnstableError
from .unit_cells import twiss_of

_SYMMETRIC = 0.02  # the largest |α| that still counts as a symmetry point
_MOST_BEAT = 1.0
# Relative to the host's strongest magnet of the same order.
STRONG = 2.0
_TOO_STRONG = 10.0
_REMEDIES = {
    1: "Name more quadrupole families, or use `fit=True`.",
    2: (
        "Name sextupoles that stand at larger dispersion, or give the cell file the chromaticity that is "
        "missing."
    ),
}


def _periodic_twiss(row: Sequence[Element]) -> tuple[float, ...]:
    """βx, βy, αx, αy, D and D′ at the start of a row that repeats."""
    return twiss_of(periodic_vectors(transfer_matrix(row), False))


def _shifted_by_half(cell: Cell) -> Cell:
    """The same cell, begun at its middle: the odd harmonics of b and k change sign."""
    b = tuple(value * (-1) ** p for p, value in enumerate(cell.b, 1))
    k = tuple(value * (-1) ** p for p, value in enumerate(cell.k))
    return replace(cell, b=b, k=k)


def fitted(design: Design, cell: Cell, old: Sequence[Element]) -> Cell:
    """The cell whose k0, k1 and b1 give the βx, βy and D that the host's own cell has at its ends."""
    try:
        beta_x, beta_y, alpha_x, alpha_y, dispersion, _ = _periodic_twiss(old)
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
        line = cell_line(trial(x), design.slices, design.method, design.name)
        new_x, new_y, _, _, new_dispersion, _ = _periodic_twiss(line.elements)
        return {
            "beta x (relative)": math.log(new_x / beta_x),
            "beta y (relative)": math.log(new_y / beta_y),
            "D (over length x angle)": (new_dispersion - dispersion) / (cell.length * cell.angle),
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
    own_x, own_y, _, _, own_dispersion, _ = _periodic_twiss(cell.elements)
    angle = abs(sum(e.angle for e in cell.elements))
    gaps = _gaps_between_cells(lattice, ours)
    misses: dict[str, float] = {}
    for number, gap in enumerate(gaps, 1):
        matrix = transfer_matrix(gap)
        where = f" behind gap {number}" if len(gaps) > 1 else ""
        for plane, block, own_beta in (("x", matrix[:2, :2], own_x), ("y", matrix[2:4, 2:4], own_y)):
            beta, alpha = transported(block, own_beta, 0.0)
            misses[f"beta {plane} (relative){where}"] = math.log(beta / own_beta)
            misses[f"alpha {plane}{where}"] = math.asinh(alpha)
        dispersion, slope = matrix[:2] @ [own_dispersion, 0, 0, 0, 1]
        misses[f"D (over length x angle){where}"] = (dispersion - own_dispersion) / (cell.length * angle)
        misses[f"D' (over angle){where}"] = slope / angle
    return misses or {"nothing": 0.0}


class UnsoundRingWarning(PhysicsWarning):
    """A spliced ring is not damped, has a large β beat, or has a magnet that is pushed too far."""


def pushed_magnets(host: Sequence[Element], changed: Sequence[Element], factor: float) -> Iterator[str]:
    """A message for each order in which a changed magnet is `factor` times the host's strongest."""
    for order, remedy in _REMEDIES.items():
        strongest = strongest_magnets(host, order)
        ratios = {e: abs(e.normal(order)) / most for e in changed if (most := strongest[bool(e.length)])}
        e = max(ratios, key=ratios.__getitem__, default=None)
        if e is not None and ratios[e] > factor:
            yield (
                f"The magnet {e.name!r} is pushed to K{order} = {e.normal(order):.5g}, {ratios[e]:.3g} "
                f"times the host's strongest. {remedy}"
            )


def problems_of(
    after: LatticeOptics, beta_beat: Pair, host: Sequence[Element], changed: Sequence[Element]
) -> Iterator[str]:
    """Why the spliced ring would not work. `changed` are the host's magnets that were retuned."""
    if not after.damped:
        yield (
            f"The ring is not damped: Jx = {after.jx:.3g}, and must lie between 0 and 3. Choose a range "
            "from the centre of one bend to the next, or another b1; `upgrade` keeps Jx in range."
        )
    if max(beta_beat) > _MOST_BEAT:
        yield (
            f"β outside the new cells changes by {100 * max(beta_beat):.0f} %. Use `fit=True` on a periodic "
            "range, or a cell whose tunes are nearer to the host's; `inspect` lists such ranges."
        )
    yield from pushed_magnets(host, changed, _TOO_STRONG)
