"""Tune maps: at each tune, the b1 of lowest F, G and G with P = 2, in the paper's model.

With one harmonic the Floquet matrix is tridiagonal, so continued fractions solve it at many tunes at once.
The dispersion is linear in b1, so every integral is a polynomial of low degree in b1, except I5 with |b|³.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..fourier.targets import Sextupoles, first_order, second_order
from ..physics.constants import TME_FACTOR
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError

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
_ORDER = 5  # the highest Floquet harmonic, and so also the index of q = 0
_Q = np.arange(-_ORDER, _ORDER + 1)
_PHI = (np.arange(12) + 0.5) * np.pi / 12  # the grid in φ = 2u, over half a cell
_ACTION_HARMONICS = 9  # of the dispersion action ℋ
_GOLDEN = (3 - 5**0.5) / 2


def golden_section(
    objective: Callable[[Real], Real], x: Real, value: Real, reach: float, steps: int
) -> tuple[Real, Real]:
    """Descend from each x to a minimum within ±reach. Kinks are fine, and so is inf for "not allowed"."""
    low = x - reach
    high = x + reach
    for _ in range(steps):
        right = high - x > x - low
        probe = x + _GOLDEN * (np.where(right, high, low) - x)
        found = objective(probe)
        better = found < value
        # The worse of the two points becomes the end of the bracket on its side.
        worse = np.where(better, x, probe)
        worse_is_left = right == better
        low = np.where(worse_is_left, worse, low)
        high = np.where(worse_is_left, high, worse)
        x = np.where(better, probe, x)
        value = np.where(better, found, value)
    return x, value


def local_minima(values: Real) -> Real:
    """`values` along axis 0, with inf wherever a neighbour is lower."""
    lowest = np.ones(values.shape, dtype=bool)
    lowest[1:] &= values[1:] <= values[:-1]
    lowest[:-1] &= values[:-1] < values[1:]
    return np.where(lowest, values, np.inf)


def _rayleigh_step(tune: Real, eigenvalue: Real, k1: Real) -> tuple[Real, Real, Real]:
    """One Rayleigh step from an estimate of the eigenvalue: f, a better eigenvalue, and its slope in k1."""
    diagonal = 4 * (_Q[:, None] + tune) ** 2 - eigenvalue
    f = np.ones_like(diagonal)
    upwards = slice(_ORDER + 1, None)  # from q = 0
    downwards = slice(_ORDER - 1, None, -1)
    _fill_decaying(f[upwards], diagonal[upwards], k1)
    _fill_decaying(f[downwards], diagonal[downwards], k1)
    norm = (f * f).sum(axis=0)
    residual = diagonal[_ORDER] + k1 * (f[_ORDER + 1] + f[_ORDER - 1])
    return f, eigenvalue + residual / norm, 2 * (f[1:] * f[:-1]).sum(axis=0) / norm


def _fill_decaying(out: Real, diagonal: Real, k1: Real) -> None:
    """Fill `out` with the decaying f of diagonal[q]·f[q] + k1·(f[q − 1] + f[q + 1]) = 0, with f[−1] = 1."""
    ratio = np.zeros_like(k1)
    for q in reversed(range(len(out))):
        out[q] = ratio = -k1 / (diagonal[q] + k1 * ratio)
    for q in range(1, len(out)):
        out[q] *= out[q - 1]


def _gradients(tune_x: Real, tune_y: Real) -> tuple[Real, Real, Real, Real]:
    """k0, k1 and both Floquet vectors, by Newton's method on λ(νx, k1) + λ(νy, k1) = 0."""
    # The start is the smooth approximation, with fitted corrections for high tunes.
    focusing = 4 * (tune_x**2 + tune_y**2)
    k1 = np.sqrt(focusing) / (1 + 0.28 * focusing)
    k0 = 2 * (tune_x**2 - tune_y**2) * (1 - 0.3 * focusing)
    for _ in range(30):
        f, better_x, slope_x = _rayleigh_step(tune_x, k0, k1)
        g, better_y, slope_y = _rayleigh_step(tune_y, -k0, k1)
        step = -(better_x + better_y) / (slope_x + slope_y)
        previous_k0 = k0
        k0 = better_x + slope_x * step
        k1 = k1 + step
        if max(np.abs(step).max(), np.abs(k0 - previous_k0).max()) < 1e-11:
            break
    # The vertical plane sees −k1, which changes the sign of the odd harmonics.
    return k0, k1, f, g * (-1.0) ** _Q[:, None]


def _mode(tune: Real, f: Real) -> tuple[Real, Real, Real, Real]:
    """Re X, Im X, Re X′ and Im X′ on the grid, without the common factor exp(2iνu), at unit Wronskian."""
    rate = 2 * (_Q[:, None] + tune)
    f = f / np.sqrt((rate * f * f).sum(axis=0))
    cosine = np.cos(np.outer(_PHI, _Q))
    sine = np.sin(np.outer(_PHI, _Q))
    return cosine @ f, sine @ f, -sine @ (rate * f), cosine @ (rate * f)


def _dispersions(k0: Real, k1: Real) -> tuple[Real, Real]:
    """η and η′ on the grid, [part, φ, cell]: for b = 1, and for b = −2 cos 2u."""
    q = np.arange(_ORDER + 1)
    tail = np.ones((_ORDER, len(k0)))
    _fill_decaying(tail[1:], 4 * q[2:, None] ** 2 - k0, k1)
    corner = k0 - 4 - k1 * tail[1]
    determinant = k0 * corner - 2 * k1**2
    of_constant = np.vstack((corner, 2 * k1 * tail))
    of_harmonic = np.vstack((-2 * k1, -2 * k0 * tail))
    v = np.array([of_constant, of_harmonic]) / determinant
    return np.cos(np.outer(_PHI, q)) @ v, (-2 * q * np.sin(np.outer(_PHI, q))) @ v


def _cube_weights(b1: Real) -> Real:
    """⟨|b|³ cos nφ⟩ for each harmonic n of ℋ, in closed form."""
    kink: Real = np.arccos(np.clip(1 / np.where(b1 == 0, 1e-300, 2 * b1), -1, 1))
    n = np.arange(1, _ACTION_HARMONICS + 3)[:, None]
    # ⟨sign(b) cos nφ⟩; b is negative before the kink if b1 > 0, and behind it otherwise.
    signs = np.where(b1 < 0, -1, 1) * np.vstack((1 - 2 * kink / np.pi, -2 / np.pi * np.sin(n * kink) / n))
    for _ in range(3):  # times b = 1 − 2 b1 cos φ
        signs = signs[:-1] - b1 * (signs[1:] + np.vstack((signs[1:2], signs[:-2])))
    return signs


@dataclass(frozen=True, eq=False)
class _ManyCells:
    """The last axis counts cells; the first axis of a polynomial counts powers of b1."""

    k0: Real
    k1: Real
    chromaticity: Real
    i1: Real
    i4: Real
    action: Real
    """[power, harmonic of ℋ, cell]"""
    response: Real
    """[power, plane, harmonic of m, cell]"""


def _many_cells(tune_x: Real, tune_y: Real) -> _ManyCells:
    k0, k1, f, g = _gradients(tune_x, tune_y)
    real, imaginary, real_slope, imaginary_slope = _mode(tune_x, f)
    real_y, imaginary_y, _, _ = _mode(tune_y, g)
    beta = np.array([real**2 + imaginary**2, -(real_y**2) - imaginary_y**2])  # βx and −βy
    eta, slope = _dispersions(k0, k1)
    wave = -2 * np.cos(_PHI)[:, None]
    k = k0 + k1 * wave

    def times_b(part: Real) -> Real:
        """∫ b·part du as a polynomial, for a part that is linear in b1."""
        constant, linear = part
        means: Real = np.array([constant, linear + wave * constant, wave * linear]).mean(axis=1)
        return np.pi * means

    # ℋ = u² + v², where u and v are linear in b1.
    u = real_slope * eta - real * slope
    v = imaginary_slope * eta - imaginary * slope
    action = np.array([u[0] ** 2 + v[0] ** 2, 2 * (u[0] * u[1] + v[0] * v[1]), u[1] ** 2 + v[1] ** 2])
    n = np.arange(_ACTION_HARMONICS)
    to_harmonics = np.cos(np.outer(n, _PHI)) * np.where(n, 2, 1)[:, None] / len(_PHI)
    return _ManyCells(
        k0=k0,
        k1=k1,
        chromaticity=-(beta * k).mean(axis=1) / 4,
        i1=times_b(eta),
        i4=times_b(2 * k * eta),
        action=to_harmonics @ action,
        response=to_harmonics[:3] @ (eta[:, None] * beta) / 2,
    )


def _jx(cells: _ManyCells, b1: Real) -> Real:
    return 1 - polyval(b1, cells.i4, tensor=False) / (np.pi * (1 + 2 * b1 * b1))


def _emittance_ratio(cells: _ManyCells, b1: Real, excitation: Real, highest_jx: float) -> Real:
    """F from ⟨|b|³ℋ⟩; inf where Jx is not allowed."""
    jx = _jx(cells, b1)
    return np.where(
        (jx > 0) & (jx <= highest_jx), TME_FACTOR / np.pi**3 * excitation / ((1 + 2 * b1 * b1) * jx), np.inf
    )


def _sextupoles(cells: _ManyCells, b1: Real, solver: SextupoleSolver) -> Sextupoles:
    """The smallest sextupoles that cancel the natural chromaticity."""
    return solver(np.asarray(polyval(b1, cells.response, tensor=False)), -cells.chromaticity)


def _merit(cells: _ManyCells, b1: Real, ratio: Real, solver: SextupoleSolver | None) -> Real:
    """F without a sextupole solver, and G = F·max|m|^(3/4) with one; inf where it is undefined."""
    if solver is None:
        return ratio
    root = np.sqrt(_sextupoles(cells, b1, solver).peak)
    return np.fmin(ratio * root * np.sqrt(root), np.inf)


def _descend(
    cells: _ManyCells,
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
        ratio = _emittance_ratio(cells, b1, polyval(b1 - origin, local, tensor=False), highest_jx)
        return _merit(cells, b1, np.where(b1 < _GRID[0], np.inf, ratio), solver)

    return golden_section(objective, _GRID[start.astype(int)], value, _STEP, _GOLDEN_STEPS)


def _optima(cells: _ManyCells, highest_jx: float) -> Iterator[tuple[str, Real]]:
    """Each objective's map, and the maps of the other figures at its best b1, with their names."""
    # ⟨|b|³ℋ⟩ [b1, cell], as one matrix product over the powers of b1 and the harmonics of ℋ.
    powers = _GRID ** np.arange(3)[:, None]
    weights = (powers[:, None] * _cube_weights(_GRID)).reshape(-1, len(_GRID))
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
        exact_excitation = (polyval(b1, cells.action, tensor=False) * _cube_weights(b1)).sum(axis=0)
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
        yield f"{name}_i1", np.asarray(polyval(b1, cells.i1, tensor=False))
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
            cells = _many_cells(tune_x[part], tune_y[part])
            xi_x, xi_y = cells.chromaticity
            found = {"k0": cells.k0, "k1": cells.k1, "chromaticity_x": xi_x, "chromaticity_y": xi_y}
            found.update(_optima(cells, HIGHEST_JX if damped else np.inf))
            for name, values in found.items():
                if name not in maps:
                    maps[name] = np.empty((points, points))
                maps[name].reshape(-1)[part] = values
    return {"tune": tune, **maps}
