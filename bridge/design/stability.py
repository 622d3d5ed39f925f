"""Stability in the (k0, k1) plane, in the paper's model. The vertical plane is the mirror image in k0."""

import numpy as np
from numpy.typing import ArrayLike

from ..fourier.floquet import constant_terms
from ..support.arrays import Real
from ..support.bounds import whole_number
from ..support.errors import InputError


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
