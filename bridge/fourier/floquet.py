"""Hill's equation x″ + K(u) x = 0 in Fourier space, for an even K of period π.

With x = Σ f_q exp(2i(q + ν)u) it becomes A(ν) f = 0, where A = diag 4(q + ν)² − Toeplitz(K) is real
and symmetric. Nothing is divided by k0, so k0 = 0 is an ordinary point.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Pair, Real
from ..support.errors import UnstableError
from . import series

_NEGLIGIBLE_COEFFICIENT = 1e-13
_STRONGEST = 400.0


class Mode(NamedTuple):
    """The Floquet solution of one plane."""

    tune: float
    coefficients: Real
    """f_q for q = −Q … Q, scaled to a Wronskian Im(X* X′) of 1."""

    @property
    def order(self) -> int:
        """The highest harmonic Q."""
        return len(self.coefficients) // 2


def _toeplitz(focusing: Real, order: int) -> Real:
    """The matrix that multiplies the coefficients f_q, |q| ≤ order, by a cosine series."""
    column = np.zeros(2 * order + 1)
    column[: len(focusing)] = focusing[: len(column)] / 2
    column[0] = focusing[0]
    q = np.arange(2 * order + 1)
    matrix: Real = column[np.abs(q[:, None] - q)]
    return matrix


def _hill_matrix(toeplitz: Real, tune: float) -> Real:
    """A(ν), from the Toeplitz matrix of K."""
    order = len(toeplitz) // 2
    matrix = -toeplitz
    matrix.flat[:: len(matrix) + 1] += 4 * (np.arange(-order, order + 1) + tune) ** 2
    return matrix


def _eigenpair(toeplitz: Real, tune: float, band: int = 0) -> tuple[float, Real]:
    """An eigenvalue of A(ν), counted from the lowest by `band`, and its unit eigenvector."""
    matrix = _hill_matrix(toeplitz, tune)
    f = np.linalg.eigh(matrix)[1][:, band]
    # The Rayleigh quotient is good to 1e-16; the solver's own value only to 1e-16 · |A|.
    return float(f @ matrix @ f), f


def truncation(focusing: Real) -> int:
    """The highest harmonic Q that the Floquet solution needs for about 13 digits."""
    strength = float(np.abs(focusing).sum())
    if not strength < _STRONGEST:
        raise UnstableError(
            f"The normalised focusing reaches {strength:.3g}, past the limit of {_STRONGEST:g}. "
            "Stable cells have |k| of order 1: check k, b and the angle."
        )
    order = 5 + 2 * len(focusing) + int(math.sqrt(strength))
    while True:
        f = _eigenpair(_toeplitz(focusing, order), 0.25)[1]
        if np.abs(f[: len(focusing)]).max() < _NEGLIGIBLE_COEFFICIENT or order > 12 * len(focusing) + 40:
            return order
        order += 2 + len(focusing)


def mode(focusing: Real, plane: str, order: int | None = None) -> Mode:
    """The Floquet solution for the cosine series K, up to this harmonic. `plane` names it in an error."""
    order = order or truncation(focusing)
    toeplitz = _toeplitz(focusing, order)
    at_zero, at_half = (np.linalg.eigvalsh(_hill_matrix(toeplitz, tune)) for tune in (0.0, 0.5))
    # A solution exists where an eigenvalue passes through zero between ν = 0 and ν = 1/2.
    crossing = np.flatnonzero((at_zero * at_half < 0) & (np.minimum(abs(at_zero), abs(at_half)) > 1e-12))
    if not crossing.size:
        cause = "is not focused" if at_zero[0] >= -1e-12 else "is over-focused, in a stop band"
        raise UnstableError(f"The cell is unstable: the {plane} plane {cause}.")
    band = int(crossing[0])
    q = np.arange(-order, order + 1)

    # Newton's method in w = sin²πν, in which the eigenvalue is smooth up to the band edges.
    low = 0.0
    high = 1.0
    # The start: Hill's determinants at ν = 0 and ν = 1/2 are in the ratio sin²πν : cos²πν.
    normalisation = np.sort((q + 0.5) ** 2) / np.sort(np.maximum(q**2, 1 / math.pi**2))
    tan_squared = abs(float(np.prod(at_zero / at_half * normalisation)))
    w = tan_squared / (1 + tan_squared)
    for _ in range(80):
        reduced = math.asin(math.sqrt(w)) / math.pi
        value, f = _eigenpair(toeplitz, reduced, band)
        wronskian = float(2 * (q + reduced) @ f**2)
        if value * at_zero[band] > 0:
            low = w
        else:
            high = w
        step = value * math.pi * math.sin(2 * math.pi * reduced) / (4 * wronskian)
        if abs(step) < 2e-15 or high - low < 2e-15:
            break
        w -= step
        if not low < w < high:  # Newton's step left the bracket, so bisect
            w = (low + high) / 2

    # Unfold the reduced tune into its band; the harmonics are renumbered to match.
    whole = (band + 1) // 2
    if band % 2:
        tune = whole - reduced
        f = f[::-1]
    else:
        tune = whole + reduced
    return Mode(tune, np.pad(f, (0, 2 * whole)) / math.sqrt(abs(wronskian)))


def constant_terms(focusing: Real, tune: float, count: int) -> Real:
    """The lowest `count` constants that, added to K, give a solution of this reduced tune."""
    toeplitz = _toeplitz(focusing, truncation(focusing) + count)
    return np.asarray(np.linalg.eigvalsh(_hill_matrix(toeplitz, tune))[:count], dtype=float)


def dispersion(focusing: Real, bending: Real, order: int) -> Real:
    """The cosine series of the periodic solution of η″ + K η = b; `order` is that of the mode."""
    order += len(bending)
    source = _toeplitz(bending, order)[order]
    v = np.linalg.solve(-_hill_matrix(_toeplitz(focusing, order), 0.0), source)
    return series.amplitudes(v[order], v[order + 1 :], 1)


def gradients_for(tunes: Pair, higher: Sequence[float], weak: Real) -> tuple[float, ...]:
    """(k0, k1, *higher) that give the tunes, with k1 > 0. `weak` focuses in x alone.

    With k0 left out of K, the lowest eigenvalue of A is the k0 that x needs, and minus the k0 that y needs.
    So the two must sum to zero. The sum is concave in k1, and Newton's method from above cannot overshoot
    its largest root.
    """
    k1 = 1.5 + 2 * float(np.abs(higher).sum())
    order = truncation(series.add(series.amplitudes(0.0, [k1, *higher], -1), weak))
    for _ in range(200):
        k = series.amplitudes(0.0, [k1, *higher], -1)
        k0_for_x, f = _eigenpair(_toeplitz(series.add(k, weak), order), tunes[0])
        minus_k0_for_y, g = _eigenpair(_toeplitz(-k, order), tunes[1])
        slope = 2 * float(f[1:] @ f[:-1] - g[1:] @ g[:-1])
        if slope >= 0:
            break
        step = (k0_for_x + minus_k0_for_y) / slope
        if step < 2e-15:
            return (k0_for_x, k1, *higher)
        k1 -= step
    raise UnstableError(
        f"No (k0, k1) gives the tunes {tunes[0]:g} and {tunes[1]:g}: the weak focusing and the higher "
        "harmonics alone focus more than that. Raise the tunes, or lower the angle, b or k_higher."
    )
