"""Cells that meet given tunes and chromaticity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..support import bounds
from ..support.arrays import Pair
from ..support.errors import InputError
from . import floquet, sextupoles
from .cell import Cell, Model, weak_focusing
from .solution import sextupole_response, solve


def with_tunes(cell: Cell, tunes: Pair) -> Cell:
    """The cell with k0 and k1 set for the tunes. Higher harmonics of k, and m, stay."""
    if len(tunes) != 2 or not all(0 < tune < 0.5 for tune in tunes):
        raise InputError(f"tunes = {list(tunes)}: give two cell tunes, each between 0 and 0.5.")
    return replace(cell, k=floquet.gradients_for(tunes, cell.k[2:], weak_focusing(cell)))


def with_chromaticity(cell: Cell, chromaticity: Pair = (0.0, 0.0), sextupole_order: int = 1) -> Cell:
    """The cell with the sextupoles, up to harmonic P, of smallest max|m| for the chromaticity per cell."""
    sextupole_order = bounds.whole_number("sextupole_order", sextupole_order)
    if not 1 <= sextupole_order <= bounds.HARMONICS:
        raise InputError(f"sextupole_order = {sextupole_order}: must lie between 1 and {bounds.HARMONICS}.")
    optics = solve(cell)
    wanted = np.subtract(chromaticity, optics.natural["exact"])
    return replace(cell, m=sextupoles.smallest(sextupole_response(optics, sextupole_order), wanted))


@dataclass(frozen=True)
class Targets:
    """What is held while other parameters change. None keeps the cell's own k, or m."""

    tunes: Pair | None
    chromaticity: Pair | None = (0.0, 0.0)
    sextupole_order: int = 1

    def met_by(self, cell: Cell) -> Cell:
        """The cell with k0 and k1 set for the tunes, and then m for the chromaticity."""
        if self.tunes is not None:
            cell = with_tunes(cell, self.tunes)
        if self.chromaticity is not None:
            cell = with_chromaticity(cell, self.chromaticity, self.sextupole_order)
        return cell


def cell_from_tunes(
    tunes: Pair,
    *,
    energy: float,
    length: float,
    angle: float,
    b: Sequence[float],
    k_higher: Sequence[float] = (),
    chromaticity: Pair = (0.0, 0.0),
    sextupole_order: int = 1,
    model: Model = "full",
) -> Cell:
    """The cell that has these tunes and this chromaticity.

    Parameters
    ----------
    tunes : (float, float)
        νx and νy per cell, each between 0 and 0.5. They fix k0 and k1.
    energy : float
        [eV]
    length : float
        [m]
    angle : float
        The net bending angle [rad].
    b : sequence of float
        The dipole harmonics (b1, b2, …), as in `Cell`.
    k_higher : sequence of float
        The gradient harmonics (k2, k3, …).
    chromaticity : (float, float)
        Per cell, in x and y. It fixes m.
    sextupole_order : int
        The highest harmonic P of m. Above 1, the freedom is used to minimise max|m|.
    model : {"full", "paper"}
        The "paper" model leaves out the weak focusing of the bends.

    Returns
    -------
    Cell

    Raises
    ------
    UnstableError
        If no (k0, k1) gives the tunes.
    InputError
        If a value is out of range, or the sextupoles cannot give the chromaticity.

    Examples
    --------
    >>> cell = cell_from_tunes((0.45, 0.35), energy=2.4e9, length=1.614, angle=0.065, b=[-1.11])
    >>> [round(k, 2) for k in cell.k]
    [0.05, 0.86]
    """
    cell = Cell(
        energy=energy,
        length=length,
        angle=angle,
        b=cast(tuple[float, ...], b),
        k=(0.0, 0.0, *k_higher),
        model=model,
    )
    return Targets(tunes, chromaticity, bounds.whole_number("sextupole_order", sextupole_order)).met_by(cell)
