"""Tune maps: at each tune, the b1 of lowest F, G and G with P = 2, in the paper's model."""

from collections.abc import Callable, Iterator

import numpy as np

from ..fourier.sextupoles import Sextupoles, first_order, second_order
from ..optimisation.golden_section import local_minima, refine
from ..physics.constants import TME_FACTOR
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .many_cells import ManyCells, cube_weights, many_cells

# F falls as Jx rises, so an optimum can press against Jx = 3, where the energy spread diverges.
HIGHEST_JX = 2.999

_OBJECTIVES = {"F": None, "G": first_order, "G2": second_order}
_STEP = 0.1
# With k1 > 0 the optimum has its peak dipole field where βx is small, so b1 < 0. The paper stops at −5 too.
_GRID = np.arange(-50, 4, dtype=np.float64) * _STEP
_STARTS = 2
_GOLDEN_STEPS = 20
_CHUNK = 2500
_STENCIL = np.arange(-3, 4)

SextupoleSolver = Callable[[Real, Real], Sextupoles]


def _polynomial(coefficients: Real, x: Real) -> Real:
    """Σ coefficients[n]·xⁿ, by Horner's rule."""
    value: Real = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _jx(cells: ManyCells, b1: Real) -> Real:
    return 1 - _polynomial(cells.i4, b1) / (np.pi * (1 + 2 * b1 * b1))


def _emittance_ratio(cells: ManyCells, b1: Real, excitation: Real, highest_jx: float) -> Real:
    """F from ⟨|b|³ℋ⟩; inf where Jx is not allowed."""
    jx = _jx(cells, b1)
    return np.where(
        (jx > 0) & (jx <= highest_jx), TME_FACTOR / np.pi**3 * excitation / ((1 + 2 * b1 * b1) * jx), np.inf
    )


def _sextupoles(cells: ManyCells, b1: Real, solver: SextupoleSolver) -> Sextupoles:
    """The smallest sextupoles that cancel the natural chromaticity."""
    return solver(_polynomial(cells.response, b1), -cells.chromaticity)


def _merit(cells: ManyCells, b1: Real, ratio: Real, solver: SextupoleSolver | None) -> Real:
    """F without a sextupole solver, and G = F·max|m|^(3/4) with one; inf where it is undefined."""
    if solver is None:
        return ratio
    root = np.sqrt(_sextupoles(cells, b1, solver).peak)
    return np.fmin(ratio * root * np.sqrt(root), np.inf)


def _descend(
    cells: ManyCells,
    excitation: Real,
    start: Real,
    value: Real,
    solver: SextupoleSolver | None,
    highest_jx: float,
) -> tuple[Real, Real]:
    """Each cell's best b1 near a point of the grid, and its merit there.

    I5 is interpolated between the grid's points, so `_optima` evaluates it again.

    Parameters
    ----------
    excitation : array
        ⟨|b|³ℋ⟩ in normalised units, as [b1 of the grid, cell].
    start, value : array
        For each cell, the index of that point and its merit.
    solver
        As for `_merit`.
    highest_jx : float
        A b1 that gives more is not allowed.
    """
    centre = np.clip(start.astype(int), 3, len(_GRID) - 4)
    nearby = np.take_along_axis(excitation, centre + _STENCIL[:, None], axis=0)
    local = np.linalg.inv(np.vander(_STENCIL * _STEP, increasing=True)) @ nearby
    origin = _GRID[centre]

    def objective(b1: Real) -> Real:
        ratio = _emittance_ratio(cells, b1, _polynomial(local, b1 - origin), highest_jx)
        return _merit(cells, b1, np.where(b1 < _GRID[0], np.inf, ratio), solver)

    return refine(objective, _GRID[start.astype(int)], value, _STEP, _GOLDEN_STEPS)


def _optima(cells: ManyCells, highest_jx: float) -> Iterator[tuple[str, Real]]:
    """Each objective's map, and the maps of the other figures at its best b1, with their names."""
    # ⟨|b|³ℋ⟩ [b1, cell], as one matrix product over the powers of b1 and the harmonics of ℋ.
    powers = _GRID ** np.arange(3)[:, None]
    weights = (powers[:, None] * cube_weights(_GRID)).reshape(-1, len(_GRID))
    excitation = weights.T @ cells.action.reshape(-1, len(cells.k0))
    ratios = _emittance_ratio(cells, _GRID[:, None], excitation, highest_jx)
    for name, solver in _OBJECTIVES.items():
        minima = local_minima(
            np.array([_merit(cells, b, row, solver) for b, row in zip(_GRID, ratios, strict=True)])
        )
        b1 = np.full_like(cells.k0, np.nan)
        best = np.full_like(cells.k0, np.inf)
        for _ in range(_STARTS):
            start = minima.argmin(axis=0)
            found, value = _descend(cells, excitation, start, minima.min(axis=0), solver, highest_jx)
            b1 = np.where(value < best, found, b1)
            best = np.fmin(value, best)
            minima[start, np.arange(len(start))] = np.inf
        exact_excitation = (_polynomial(cells.action, b1) * cube_weights(b1)).sum(axis=0)
        ratio = _emittance_ratio(cells, b1, exact_excitation, np.inf)
        ratio[np.isnan(b1)] = np.nan
        m, peak = _sextupoles(cells, b1, solver or first_order)
        if solver is None:
            yield name, ratio
        else:
            yield name, ratio * peak**0.75
        yield f"{name}_b1", b1
        yield f"{name}_F", ratio
        yield f"{name}_jx", _jx(cells, b1)
        yield f"{name}_i1", _polynomial(cells.i1, b1)
        yield f"{name}_max_m", peak
        for p, harmonic in enumerate(m):
            yield f"{name}_m{p}", harmonic


def tune_maps(points: int = 99, damped: bool = False) -> dict[str, Real]:
    """The best b1 and its figures over all cell tunes, in the paper's model.

    Parameters
    ----------
    points : int
        The number of tunes on each axis: ν = 0.5·i/(points + 1) for i = 1 … points.
    damped : bool
        Also require Jx < 3. Otherwise only Jx > 0 is required, as in the paper.

    Returns
    -------
    dict of arrays
        "tune" is the axis; the others are dimensionless and indexed [iy, ix]. "k0", "k1", "chromaticity_x"
        and "chromaticity_y" (natural) do not depend on b1. "F", "G" and "G2" (G with P = 2) are the lowest
        values of each objective. With the suffix "_b1", "_F", "_jx", "_i1", "_max_m", "_m0" or "_m1", the
        name gives that figure at the objective's best b1. There is also "G2_m2".

    Raises
    ------
    InputError
        If `points` is not between 2 and 999.

    Examples
    --------
    >>> maps = tune_maps(9)
    >>> print(f"{maps['F_b1'][6, 8]:.1f}")  # at νx = 0.45, νy = 0.35
    -1.1
    """
    points = bounds.whole_number("points", points)
    if not 2 <= points <= bounds.MAP_POINTS:
        raise InputError(f"points = {points}: must lie between 2 and {bounds.MAP_POINTS}.")
    tune = 0.5 * np.arange(1, points + 1) / (points + 1)
    tune_x, tune_y = (axis.ravel() for axis in np.meshgrid(tune, tune))
    maps: dict[str, Real] = {}
    with np.errstate(all="ignore"):
        for first in range(0, points**2, _CHUNK):
            part = slice(first, first + _CHUNK)
            cells = many_cells(tune_x[part], tune_y[part])
            xi_x, xi_y = cells.chromaticity
            found = {"k0": cells.k0, "k1": cells.k1, "chromaticity_x": xi_x, "chromaticity_y": xi_y}
            found.update(_optima(cells, HIGHEST_JX if damped else np.inf))
            for name, values in found.items():
                if name not in maps:
                    maps[name] = np.empty((points, points))
                maps[name].reshape(-1)[part] = values
    return {"tune": tune, **maps}
