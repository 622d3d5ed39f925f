"""How far from the closed orbit both tunes stay between the integers that enclose the working point.

A perfect ring lets a particle cross an integer. Errors open a wide stop band there, and what survives beyond
it stays in islands and does not damp to the core.
"""

import math

import numpy as np

from ..support.arrays import Real
from .boundary import OFF_PLANE
from .orbits import closed_orbits, normal_modes, one_turn
from .tracker import TrackingCode

MARGIN = 0.02
"""A tune so near an integer has reached it. A working point that is nearer gets half of its own distance."""
_TURNS = 32
_NEIGHBOURS = 1e-9 * np.column_stack((np.zeros(6), np.eye(6)[:, (0, 2)]))
"""[coordinate, particle]: the particle itself, and one beside it in x and in y [m]."""
_RAMP = 16
"""Steps in δ from the working point to another momentum."""


def tunes_along(engine: TrackingCode, starts: Real) -> Real:
    """[mode, path, point]: the tunes of the particles [coordinate, path, point], less the integers below the
    working point. NaN from the first point that has none.

    A tune is the mean turning of a neighbour about the particle, which no forced motion hides. Whole turns
    follow from the point before, so neighbouring points must differ by less than half an integer.
    """
    modes = normal_modes(one_turn(engine, closed_orbits(engine, np.zeros(1)))[1][0])
    particles = starts[:, None] + _NEIGHBOURS[:, :, None, None]
    history = engine.run(particles.reshape(6, -1), _TURNS, record=True).history.reshape(
        _TURNS, *particles.shape
    )
    apart = history[:, :4, 1:] - history[:, :4, :1]
    amplitudes = np.einsum("mc,tcmpq->tmpq", modes.projection, apart)
    advances = np.angle(amplitudes[1:] * amplitudes[:-1].conj()) / math.tau
    tunes = np.empty(advances.shape[1:])
    before = modes.tunes[:, None]
    for point in range(tunes.shape[-1]):
        before = tunes[..., point] = before + ((advances[..., point] - before + 0.5) % 1 - 0.5).mean(axis=0)
    return tunes


def tunes_against_momentum(engine: TrackingCode, momenta: Real) -> tuple[Real, Real]:
    """δ [path, point] from 0 to each of the `momenta`, and the `tunes_along` the closed orbits there."""
    deltas = np.outer(momenta, np.linspace(0, 1, _RAMP + 1))
    orbits = closed_orbits(engine, deltas.ravel()) + OFF_PLANE
    return deltas, tunes_along(engine, orbits.reshape(6, *deltas.shape))


def integer_clearance(tunes: Real) -> Real:
    """[path, point]: how far the tunes clear the integers and their margin; negative beyond, NaN if lost."""
    distances = np.minimum(tunes, 1 - tunes)
    margins = np.minimum(MARGIN, np.abs(distances[..., :1]) / 2)
    return np.asarray((distances - margins).min(axis=0))


def first_crossing(distances: Real, clearance: Real) -> Real:
    """For each path, the distance at which its clearance falls to zero, or else that of its last point."""
    paths = np.arange(len(clearance))
    beyond = (clearance < 0).argmax(axis=1)
    before = np.maximum(beyond - 1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        fraction = np.nan_to_num(
            clearance[paths, before] / (clearance[paths, before] - clearance[paths, beyond]),
            posinf=0,
            neginf=0,
        )
    crossing = distances[paths, before] + fraction * (distances[paths, beyond] - distances[paths, before])
    return np.asarray(np.where((clearance < 0).any(axis=1), crossing, distances[:, -1]))


def clear_momenta(engine: TrackingCode, low: float, high: float) -> Real:
    """The part of this range of δ in which the tunes on the closed orbit are clear of the integers."""
    deltas, tunes = tunes_against_momentum(engine, np.array([low, high]))
    return first_crossing(deltas, integer_clearance(tunes))
