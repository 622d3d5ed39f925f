"""Scans of the paper's cell: its figures against b1, the best b1, and stability in the (k0, k1) plane."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..fourier.cell import Cell
from ..fourier.floquet import constant_terms
from ..fourier.solution import CellOptics, solve
from ..fourier.targets import Targets, with_chromaticity
from ..support.arrays import Pair, Real
from ..support.bounds import whole_number
from ..support.errors import InputError
from .maps import HIGHEST_JX, golden_section, local_minima

Objective = Literal["F", "G"]

B1_RANGE = 5.0


@dataclass(frozen=True, eq=False)
class B1Scan:
    """Figures of merit against b1, from `scan_b1`. Each array is NaN where its figure is undefined.

    Attributes
    ----------
    tunes : (float, float)
        Of the cell.
    b1 : array
    F : array
        The emittance over that of the theoretical-minimum-emittance cell.
    G, G2 : array
        F·max|m|^(3/4), with sextupole harmonics up to P = 1 and P = 2.
    jx : array
        The horizontal damping partition number.
    i1 : array
        The normalised first radiation integral, ∫ b η du.
    max_m, max_m2 : array
        The peak normalised sextupole, for P = 1 and P = 2.

    Examples
    --------
    >>> scan = scan_b1((0.45, 0.35), [-1.11])
    >>> scan.G.round(2).tolist(), scan.G2.round(2).tolist()
    ([1.0], [0.73])
    """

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
    """The figures of merit against b1, at fixed tunes and zero chromaticity, in the paper's model.

    Parameters
    ----------
    tunes : (float, float)
        νx and νy per cell, each between 0 and 0.5.
    b1 : float or array
        The values of the dipole harmonic.

    Raises
    ------
    InputError
        If a tune is out of range, or the sextupoles cannot correct the chromaticity.

    Examples
    --------
    >>> scan_b1((0.45, 0.35), [-1.11]).F.round(4).tolist()
    [0.6617]
    """
    values = np.atleast_1d(np.asarray(b1, dtype=float))
    tuned = Targets(tunes, chromaticity=None).met_by(unit_cell())
    rows = []
    for value in values:
        cell = replace(tuned, b=(value,))
        one = solve(with_chromaticity(cell, sextupole_order=1))
        two = solve(with_chromaticity(cell, sextupole_order=2))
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
    if objective == "F":  # F does not depend on the sextupoles
        targets = replace(targets, chromaticity=None)

    def merit(b1: float) -> float:
        try:
            optics = solve(targets.met_by(replace(cell, b=(b1,))))
        except InputError:
            return math.inf
        allowed = 0 < optics.jx <= HIGHEST_JX and abs(optics.momentum_compaction) >= min_abs_compaction
        if allowed and abs(b1) <= reach:
            return float(getattr(optics, objective))
        return math.inf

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
    b1, values = golden_section(merits, grid[starts], minima[starts], grid[1] - grid[0], 32)
    return float(b1[np.argmin(values)])


def b1_limit(characteristic_field: float, dipole_field: float) -> float:
    """The largest |b1| that keeps the peak dipole field, B_c (1 + 2|b1|), within a limit.

    Parameters
    ----------
    characteristic_field : float
        The cell's mean field B_c [T].
    dipole_field : float
        The limit [T].

    Raises
    ------
    InputError
        If the mean field already reaches the limit.

    Examples
    --------
    >>> b1_limit(0.5, 2.0)
    1.5
    """
    if dipole_field <= characteristic_field:
        raise InputError(
            f"dipole_t = {dipole_field:g}: the cell's mean field is already {characteristic_field:.4g} T. "
            "Raise the limit, or bend less."
        )
    return (dipole_field / characteristic_field - 1) / 2


def _k0_for_tune(tune: float, k1: ArrayLike, count: int) -> Real:
    """The lowest `count` values of k0 [band, k1] that give this reduced tune."""
    values = np.atleast_1d(np.asarray(k1, dtype=float))
    if not (np.abs(values) <= 100).all() or not 1 <= count <= 12:
        raise InputError("Stability is computed for |k1| up to 100, and for 1 to 12 bands.")
    return np.array([constant_terms(np.array([0.0, -2 * value]), tune, count) for value in values]).T


def stable_bands(k1: ArrayLike, bands: int = 4) -> tuple[Real, Real]:
    """The ranges of k0 in which the horizontal motion is stable, in the paper's model.

    Parameters
    ----------
    k1 : float or array
        The normalised gradient harmonic, at most 100 in size.
    bands : int
        How many bands, up to 12. Band n has n/2 < νx < (n + 1)/2.

    Returns
    -------
    low, high : array
        The edges in k0, indexed [band, k1]. The vertical plane is stable from −high to −low.

    Raises
    ------
    InputError
        If `k1` or `bands` is out of range.

    Examples
    --------
    >>> low, high = stable_bands(0.0, bands=2)
    >>> high.round(6).tolist()
    [[1.0], [4.0]]
    """
    bands = whole_number("bands", bands)
    low, high = np.sort([_k0_for_tune(0.0, k1, bands), _k0_for_tune(0.5, k1, bands)], axis=0)
    return low, high


def tune_line(tune: float, k1: ArrayLike) -> Real:
    """The k0 that gives a horizontal tune, in the paper's model. Minus that k0 gives the same vertical tune.

    Parameters
    ----------
    tune : float
        Per cell, from 0 to 0.5.
    k1 : float or array
        The normalised gradient harmonic, at most 100 in size.

    Returns
    -------
    array
        k0 for each k1.

    Raises
    ------
    InputError
        If `tune` or `k1` is out of range.

    Examples
    --------
    >>> tune_line(0.25, [0.0, 0.5]).round(4).tolist()
    [0.25, 0.0923]
    """
    if not 0 <= tune <= 0.5:
        raise InputError(f"tune = {tune:g}: must lie between 0 and 0.5.")
    line: Real = _k0_for_tune(tune, k1, 1)[0]
    return line
