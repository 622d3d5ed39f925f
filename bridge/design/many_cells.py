"""The paper's three-parameter cell at many tunes at once, as a function of b1.

With one harmonic the Floquet matrix is tridiagonal, so continued fractions solve it. The dispersion is
linear in b1, so every integral is a polynomial of low degree in b1, except I5 with its |b|³.
"""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Real

_ORDER = 5  # the highest Floquet harmonic, and so also the index of q = 0
_Q = np.arange(-_ORDER, _ORDER + 1)
_PHI = (np.arange(12) + 0.5) * np.pi / 12  # the grid in φ = 2u, over half a cell
_ACTION_HARMONICS = 9  # of the dispersion action ℋ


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


def cube_weights(b1: Real) -> Real:
    """⟨|b|³ cos nφ⟩ for each harmonic n of ℋ, in closed form."""
    kink: Real = np.arccos(np.clip(1 / np.where(b1 == 0, 1e-300, 2 * b1), -1, 1))
    n = np.arange(1, _ACTION_HARMONICS + 3)[:, None]
    # ⟨sign(b) cos nφ⟩; b is negative before the kink if b1 > 0, and behind it otherwise.
    signs = np.where(b1 < 0, -1, 1) * np.vstack((1 - 2 * kink / np.pi, -2 / np.pi * np.sin(n * kink) / n))
    for _ in range(3):  # times b = 1 − 2 b1 cos φ
        signs = signs[:-1] - b1 * (signs[1:] + np.vstack((signs[1:2], signs[:-2])))
    return signs


@dataclass(frozen=True, eq=False)
class ManyCells:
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


def many_cells(tune_x: Real, tune_y: Real) -> ManyCells:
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
    return ManyCells(
        k0=k0,
        k1=k1,
        chromaticity=-(beta * k).mean(axis=1) / 4,
        i1=times_b(eta),
        i4=times_b(2 * k * eta),
        action=to_harmonics @ action,
        response=to_harmonics[:3] @ (eta[:, None] * beta) / 2,
    )
