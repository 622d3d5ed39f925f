"""A smooth cell's higher-order chromaticity, tune shifts and driving terms, from its Floquet series."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from ..physics import nonlinear
from ..support.arrays import Complex, Pair, Real
from . import floquet, series
from .cell import Cell, normalised_series, weak_focusing
from .solution import CellOptics


def _product(first: Real, second: Real) -> Real:
    """The product of two cosine series, without the harmonics that are lost in rounding."""
    product = np.asarray(chebyshev.chebmul(first, second), dtype=float)
    return product[: np.flatnonzero(np.abs(product) >= 1e-15 * np.abs(product).max()).max() + 1]


def _tunes_off_momentum(cell: Cell, order: int, delta: float) -> Pair:
    """The tunes about the closed orbit X, which solves (1 + δ) X″ + k X + m X² = b δ when normalised."""
    b, k, m = normalised_series(cell)
    focusing = series.add(k, weak_focusing(cell))
    orbit = np.zeros(1)
    for _ in range(5):  # Newton's method
        feed_down = _product(m, orbit)
        source = series.add(delta * b, _product(feed_down, orbit))
        total = series.add(focusing, 2 * feed_down)
        orbit = floquet.dispersion(total / (1 + delta), source[:order] / (1 + delta), order)[: order + 1]
    feed_down = 2 * _product(m, orbit)
    x = floquet.mode(series.add(focusing, feed_down) / (1 + delta), "horizontal", order)
    y = floquet.mode(-series.add(k, feed_down) / (1 + delta), "vertical", order)
    return x.tune, y.tune


def _periodic_part(mode: floquet.Mode, length: float, points: int) -> Complex:
    """√β exp(iμ) [√m] without its factor exp(2πiνs/L), at evenly spaced points."""
    harmonics = np.arange(-mode.order, mode.order + 1)
    waves = np.exp(2j * np.pi * np.outer(np.arange(points) / points, harmonics))
    return np.asarray(math.sqrt(length / math.pi) * (waves @ mode.coefficients), dtype=complex)


def _geometric(optics: CellOptics) -> nonlinear.Nonlinear:
    """The geometric terms in closed form: each driving function is Σ c_p exp(2πi(p + ν)s/L)."""
    cell = optics.cell
    modes = optics._modes
    tunes = (optics.tune_x, optics.tune_y)
    points = 2 * (3 * max(modes.x.order, modes.y.order) + len(cell.m))
    mu = cell.fields(np.arange(points) * cell.length / points)[2]
    functions = nonlinear.driving_functions(
        *(_periodic_part(mode, cell.length, points) for mode in (modes.x, modes.y))
    )
    harmonics = np.fft.fftfreq(points, 1 / points)
    spectra = {}
    frequencies = {}
    sums = {}
    for key, function in functions.items():
        tune = nonlinear.RESONANCES[key].tune(tunes)
        spectra[key] = cell.length * np.fft.fft(mu * function) / points
        frequencies[key] = harmonics + tune
        total = complex(math.sin(math.pi * tune) / math.pi * np.sum(spectra[key] / frequencies[key]))
        sums[key] = total, cell.length * float(np.abs(mu * function).mean())

    def pair_sum(a: str, b: str) -> float:
        return float(np.sum((spectra[a] * spectra[b].conj()).real / frequencies[a])) / math.pi

    return nonlinear.geometric_terms(tunes, sums, pair_sum)


def smooth_nonlinear(optics: CellOptics) -> nonlinear.Nonlinear:
    """The nonlinear terms per cell. On a third-order resonance there are only the chromatic ones."""
    cell = optics.cell
    tunes = (optics.tune_x, optics.tune_y)
    order = max(optics._modes.x.order, optics._modes.y.order) + 2 * len(cell.m) + 4
    reach = nonlinear.momentum_reach(tunes, np.array([optics.natural["expanded"], optics.from_sextupoles]))

    def tunes_at(deltas: Real) -> Real:
        return np.transpose([_tunes_off_momentum(cell, order, delta) for delta in deltas])

    chromatic = nonlinear.chromatic_terms(tunes_at, reach)
    if nonlinear.is_resonant(tunes) or not any(cell.m):
        return chromatic
    return nonlinear.joined(chromatic, _geometric(optics))
