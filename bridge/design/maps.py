"""Tune maps: at each tune, the b1 of lowest F, G and G with P = 2, in the paper's model."""

from collections.abc import Callable, Iterator

import numpy as np

from ..fourier.sextupoles import first_order, second_order
from ..physics.constants import TME_FACTOR
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .many_cells import ManyCells, cube_weights, many_cells
from .search import local_minima, refine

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

Sextupoles = Callable[[Real, Real], tuple[Real, Real]]


def _polynomial(coefficients: Real, x: Real) -> Real:
    value: Real = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _jx(cells: ManyCells, b1: Real) -> Real:
    return 1 - _polynomial(cells.i4, b1) / (np.pi * (1 + 2 * b1 * b1))


def _ratio(cells: ManyCells, b1: Real, cubed: Real, highest_jx: float) -> Real:
    """F from ⟨|b|³ℋ⟩; inf where Jx is not allowed."""
    jx = _jx(cells, b1)
    return np.where(
        (jx > 0) & (jx <= highest_jx), TME_FACTOR / np.pi**3 * cubed / ((1 + 2 * b1 * b1) * jx), np.inf
    )


def _sextupoles(cells: ManyCells, b1: Real, solver: Sextupoles) -> tuple[Real, Real]:
    return solver(_polynomial(cells.response, b1), -cells.chromaticity)


def _merit(cells: ManyCells, b1: Real, ratio: Real, solver: Sextupoles | None) -> Real:
    if solver is None:
        return ratio
    root = np.sqrt(_sextupoles(cells, b1, solver)[1])
    return np.fmin(ratio * root * np.sqrt(root), np.inf)


def _descend(
    cells: ManyCells, cubed: Real, start: Real, value: Real, solver: Sextupoles | None, highest_jx: float
) -> tuple[Real, Real]:
    """Refine from the grid index `start`. I5 is interpolated here, which can only move the optimum."""
    centre = np.clip(start.astype(int), 3, len(_GRID) - 4)
    nearby = np.take_along_axis(cubed, centre + _STENCIL[:, None], axis=0)
    local = np.linalg.inv(np.vander(_STENCIL * _STEP, increasing=True)) @ nearby
    origin = _GRID[centre]

    def objective(b1: Real) -> Real:
        ratio = _ratio(cells, b1, _polynomial(local, b1 - origin), highest_jx)
        return _merit(cells, b1, np.where(b1 < _GRID[0], np.inf, ratio), solver)

    return refine(objective, _GRID[start.astype(int)], value, _STEP, _GOLDEN_STEPS)


def _optima(cells: ManyCells, highest_jx: float) -> Iterator[tuple[str, Real]]:
    powers = _GRID ** np.arange(3)[:, None]
    cubed = (powers[:, None] * cube_weights(_GRID)).reshape(-1, len(_GRID)).T @ cells.action.reshape(
        -1, len(cells.k0)
    )
    ratios = _ratio(cells, _GRID[:, None], cubed, highest_jx)
    for name, solver in _OBJECTIVES.items():
        minima = local_minima(
            np.array([_merit(cells, b, row, solver) for b, row in zip(_GRID, ratios, strict=True)])
        )
        b1, best = np.full_like(cells.k0, np.nan), np.full_like(cells.k0, np.inf)
        for _ in range(_STARTS):
            start = minima.argmin(axis=0)
            found, value = _descend(cells, cubed, start, minima.min(axis=0), solver, highest_jx)
            b1, best = np.where(value < best, found, b1), np.fmin(value, best)
            minima[start, np.arange(len(start))] = np.inf
        ratio = _ratio(cells, b1, (_polynomial(cells.action, b1) * cube_weights(b1)).sum(axis=0), np.inf)
        ratio[np.isnan(b1)] = np.nan
        m, peak = _sextupoles(cells, b1, solver or first_order)
        yield name, ratio * peak**0.75 if solver else ratio
        columns = {"b1": b1, "F": ratio, "jx": _jx(cells, b1), "i1": _polynomial(cells.i1, b1), "max_m": peak}
        columns |= {f"m{p}": row for p, row in enumerate(m)}
        yield from ((f"{name}_{key}", column) for key, column in columns.items())


def tune_maps(points: int = 99, damped: bool = False) -> dict[str, Real]:
    """Arrays [iy, ix] over ν = 0.5·i/(points + 1), i = 1 … points, which `tune` holds.

    The optima are under Jx > 0 alone, as in the paper; `damped` also keeps Jx below 3.
    """
    if not 2 <= points <= bounds.MAP_POINTS:
        raise InputError(f"points = {points}: must lie between 2 and {bounds.MAP_POINTS}.")
    tune = 0.5 * np.arange(1, points + 1) / (points + 1)
    tune_x, tune_y = (axis.ravel() for axis in np.meshgrid(tune, tune))
    maps: dict[str, Real] = {}
    with np.errstate(all="ignore"):
        for first in range(0, points**2, _CHUNK):
            part = slice(first, first + _CHUNK)
            cells = many_cells(tune_x[part], tune_y[part])
            plain = {
                "k0": cells.k0,
                "k1": cells.k1,
                **dict(zip(("chromaticity_x", "chromaticity_y"), cells.chromaticity, strict=True)),
            }
            for name, values in (*plain.items(), *_optima(cells, HIGHEST_JX if damped else np.inf)):
                maps.setdefault(name, np.empty((points, points))).reshape(-1)[part] = values
    return {"tune": tune, **maps}
