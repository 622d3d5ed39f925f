"""Closed orbits, one-turn matrices and tunes, from tracking in 4D."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..optics.newton import close_orbits
from ..support.arrays import Complex, Real
from .tracker import TrackingCode

_STEP = 1e-8
"""[m] or [rad], for the differences that give a matrix."""
_FORCED_HARMONICS = (-4, -2, 0, 2, 4)
"""Of the vertical tune."""
_SAME_LINE = 0.1
"""Of the spacing of a spectrum's lines."""
_LEAST_FREE_MOTION = 0.1
"""Of the whole horizontal motion. With less beside the forced lines, the tune is on that resonance."""


def one_turn(engine: TrackingCode, orbits: Real) -> tuple[Real, Real]:
    """Where each of the (6, n) particles is after a turn, and the 4 × 4 matrix about it, as [n, 4, 4]."""
    offsets = _STEP * np.column_stack((np.zeros(6), np.eye(6, 4), -np.eye(6, 4)))
    start = orbits[:, :, None] + offsets[:, None, :]
    end = engine.run(start.reshape(6, -1), 1).particles.reshape(start.shape)[:4]
    return end[:, :, 0], (end[:, :, 1:5] - end[:, :, 5:]).transpose(1, 0, 2) / (2 * _STEP)


def closed_orbits(engine: TrackingCode, deltas: Real) -> Real:
    """(6, n): the closed orbit at each δ, or NaN where there is none. The search starts on the dispersion."""
    turn = partial(one_turn, engine)
    small = 1e-5
    near = np.zeros((6, 2))
    near[4, 1] = small
    centre, beside = close_orbits(turn, near).T
    distinct, places = np.unique(deltas, return_inverse=True)
    return close_orbits(turn, centre[:, None] + np.outer((beside - centre) / small, distinct))[:, places]


class NormalModes(NamedTuple):
    tunes: Real
    """The fractional tunes of the modes that are nearest to x and to y; NaN if the motion is unstable."""
    projection: Complex
    """2 × 4: from (x, px, y, py) to two amplitudes that turn by exp(2πi·tune), with |a|² = 2J."""


def normal_modes(matrix: Real) -> NormalModes:
    unstable = NormalModes(np.full(2, np.nan), np.full((2, 4), np.nan, dtype=complex))
    if not np.isfinite(matrix).all():
        return unstable
    values, vectors = np.linalg.eig(matrix)
    horizontal, vertical = ((vectors[i].conj() * vectors[i + 1]).imag for i in (0, 2))
    norms = horizontal + vertical
    forward = np.flatnonzero(norms > 0)
    if len(forward) != 2 or np.abs(values).max() > 1 + 1e-5:
        return unstable
    forward = forward[np.argsort(-horizontal[forward] / norms[forward])]
    projection = 2 * np.sqrt(norms[forward, None]) * np.linalg.inv(vectors)[forward]
    return NormalModes(np.angle(values[forward]) / math.tau % 1, projection)


def frequencies(signals: Complex) -> Real:
    """The strongest frequency [turns] of each column, from 0 to 1; NaN for a particle that was lost.

    The peak of the spectrum under a Hann window is interpolated between its two highest lines. The error
    falls with the fourth power of the number of turns.
    """
    count = len(signals)
    window = np.sin(np.pi * np.arange(count) / count)[:, None] ** 2
    centred = signals - (window * signals).sum(axis=0) / window.sum()
    spectrum = np.abs(np.fft.fft(window * centred, axis=0))
    columns = np.arange(signals.shape[1])
    peak = np.nan_to_num(spectrum).argmax(axis=0)
    below, top, above = (spectrum[(peak + side) % count, columns] for side in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        found: Real = (peak + 2 * (above - below) / (below + 2 * top + above)) / count % 1
    return found


def tracked_tunes(history: Real, modes: NormalModes) -> Real:
    """[mode, particle]: the fractional tunes in a `Tracked.history`."""
    horizontal, vertical = (row @ history[:, :4] for row in modes.projection)
    tune_x = frequencies(horizontal)
    tune_y = frequencies(vertical)
    # Through the sextupoles, a large vertical motion forces lines on x that can outgrow x's own.
    forced = np.outer(_FORCED_HARMONICS, tune_y)
    is_forced = (np.abs((tune_x - forced + 0.5) % 1 - 0.5) < _SAME_LINE / len(history)).any(axis=0)
    for particle in np.flatnonzero(is_forced):
        signal = horizontal[:, particle]
        lines = np.exp(1j * math.tau * np.outer(np.arange(len(signal)), forced[:, particle]))
        rest = signal - lines @ np.linalg.lstsq(lines, signal)[0]
        if rest.std() > _LEAST_FREE_MOTION * signal.std():
            tune_x[particle] = frequencies(rest[:, None])[0]
    return np.array([tune_x, tune_y])
