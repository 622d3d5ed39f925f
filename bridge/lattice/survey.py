"""The floor plan of a lattice, and its place in three dimensions with MAD-X's conventions."""

import math
from collections.abc import Sequence

import numpy as np

from ..support.arrays import Complex, Real
from .alignment import rotation_of
from .element import Element, Misalignment


def floor_plan(elements: Sequence[Element]) -> Complex:
    """Z + iX [m] at the start and behind each element; as in MAD-X, a positive angle turns towards −X."""
    length = np.array([e.length for e in elements])
    angle = np.array([e.angle * np.cos(e.tilt) if e.tilt else e.angle for e in elements])
    # Each chord is length·sin(θ/2)/(θ/2) long, and points along the orbit at the element's middle.
    chords = length * np.sinc(angle / (2 * np.pi)) * np.exp(-1j * (np.cumsum(angle) - angle / 2))
    return np.concatenate(([0j], np.cumsum(chords)))


def placement(origin: Sequence[float], direction: Sequence[float]) -> Real:
    """The 4 × 4 matrix from the beam's (x, y, s) to the floor's (X, Y, Z).

    `origin` is X, Y, Z [m]. `direction` is MAD-X's azimuth θ, elevation φ and roll ψ [rad].
    """
    frame = np.eye(4)
    frame[:3, :3] = rotation_of(Misalignment(0, 0, 0, *direction))
    frame[:3, 3] = origin
    return frame


def advance(e: Element, fraction: float = 1.0) -> Real:
    """The `placement` at this fraction of an element's length, as seen from its entrance."""
    length = fraction * e.length
    angle = fraction * e.angle
    if e.kind == "rotation":
        return placement((0, 0, 0), (0, 0, e.tilt))
    if not angle:
        return placement((0, 0, length), (0, 0, 0))
    chord = length * math.sin(angle / 2) / (angle / 2)
    arc = placement((-chord * math.sin(angle / 2), 0, chord * math.cos(angle / 2)), (-angle, 0, 0))
    roll = placement((0, 0, 0), (0, 0, e.tilt))
    return np.asarray(roll @ arc @ roll.T)


def frames_along(elements: Sequence[Element], start: Real | None = None) -> Real:
    """[place, 4, 4]: the `placement` at the start and behind each element."""
    steps: dict[int, Real] = {}
    frames = np.empty((len(elements) + 1, 4, 4))
    frames[0] = np.eye(4) if start is None else start
    for index, e in enumerate(elements):
        if id(e) not in steps:
            steps[id(e)] = advance(e)
        frames[index + 1] = frames[index] @ steps[id(e)]
    return frames


def survey_angles(frames: Real, start: Sequence[float]) -> Real:
    """[place, (θ, φ, ψ)] [rad]. They count whole turns, from the angles `start`."""
    theta = np.arctan2(frames[:, 0, 2], frames[:, 2, 2])
    phi = np.arctan2(frames[:, 1, 2], np.hypot(frames[:, 1, 0], frames[:, 1, 1]))
    psi = np.arctan2(frames[:, 1, 0], frames[:, 1, 1])
    return np.unwrap(np.vstack((start, np.column_stack((theta, phi, psi)))), axis=0)[1:]
