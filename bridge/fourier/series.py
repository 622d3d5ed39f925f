"""Even series in φ = 2u, held as the amplitudes a_p of Σ a_p cos pφ.

Such a series is a Chebyshev series in cos φ, which gives its roots and extremes exactly.
"""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ..support.arrays import Real


def amplitudes(constant: float, harmonics: ArrayLike, sign: int) -> Real:
    """The series constant + 2·sign·Σ harmonics[p − 1] cos pφ."""
    return np.concatenate(([constant], 2.0 * sign * np.asarray(harmonics, dtype=float)))


def evaluate(series: Real, phi: Real) -> Real:
    """The value of the series at each φ [rad]."""
    return np.cos(np.multiply.outer(phi, np.arange(len(series)))) @ series


def add(first: Real, second: Real) -> Real:
    total = np.zeros(max(len(first), len(second)))
    total[: len(first)] += first
    total[: len(second)] += second
    return total


def square(series: Real) -> Real:
    """The series of the square, which has twice as many harmonics."""
    two_sided = np.concatenate((series[:0:-1] / 2, series[:1], series[1:] / 2))
    product = np.convolve(two_sided, two_sided)[len(two_sided) - 1 :]
    return amplitudes(product[0], product[1:], 1)


def zeros(series: Real) -> Real:
    """The roots in 0 < φ < π, ascending."""
    kept = np.flatnonzero(np.abs(series) > 1e-14 * np.abs(series).max())
    trimmed = series[: kept.max(initial=0) + 1]
    roots = np.asarray(chebyshev.chebroots(trimmed), dtype=complex)
    real = roots.real[(np.abs(roots.imag) < 1e-9) & (np.abs(roots.real) < 1)]
    return np.sort(np.arccos(real))


def turning_points(series: Real) -> Real:
    """Every φ in [0, π] at which the series can have an extreme."""
    inner = zeros(np.asarray(chebyshev.chebder(series), dtype=float))
    return np.concatenate(([0.0], inner, [np.pi]))


def peak(series: Real) -> float:
    """The largest absolute value."""
    return float(np.abs(evaluate(series, turning_points(series))).max())


def signed_mean(samples: Real, sign_of: Real) -> float:
    """Mean of sign(sign_of)·f, from samples of a smooth even f on a uniform grid over one period.

    f is integrated term by term between the roots of `sign_of`, so the kinks there cost no accuracy.
    """
    spectrum = np.fft.rfft(samples).real[:-1] / len(samples)
    edges = np.concatenate(([0.0], zeros(sign_of), [np.pi]))
    p = np.arange(1, len(spectrum))
    primitive = spectrum[0] * edges + np.sin(np.outer(edges, p)) @ (2 * spectrum[1:] / p)
    signs = np.sign(evaluate(sign_of, (edges[:-1] + edges[1:]) / 2))
    return float(signs @ np.diff(primitive) / np.pi)
