"""Stability in the (k0, k1) plane, in the paper's model. The vertical plane is the mirror image in k0."""

import numpy as np
from numpy.typing import ArrayLike

from ..fourier.floquet import constant_terms
from ..support.arrays import Real
from ..support.errors import InputError


def _levels(tune: float, k1: ArrayLike, count: int) -> Real:
    values = np.atleast_1d(np.asarray(k1, dtype=float))
    if not (np.abs(values) <= 100).all() or not 1 <= count <= 12:
        raise InputError("Stability is computed for |k1| up to 100, and for 1 to 12 bands.")
    return np.array([constant_terms(np.array([0.0, -2 * value]), tune, count) for value in values]).T


def stable_bands(k1: ArrayLike, bands: int = 4) -> tuple[Real, Real]:
    """The lowest and highest k0 [band, k1] of stable horizontal motion; band n has n/2 < νx < (n + 1)/2."""
    low, high = np.sort([_levels(0.0, k1, bands), _levels(0.5, k1, bands)], axis=0)
    return low, high


def tune_line(tune: float, k1: ArrayLike) -> Real:
    """The k0 at which νx is `tune`, between 0 and 0.5. At minus that k0, νy is."""
    if not 0 <= tune <= 0.5:
        raise InputError(f"tune = {tune:g}: must lie between 0 and 0.5.")
    line: Real = _levels(tune, k1, 1)[0]
    return line
