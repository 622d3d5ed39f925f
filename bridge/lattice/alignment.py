"""A rigid misalignment, as seen from other places and frames."""

import math

import numpy as np

from ..support.arrays import Real
from .element import Element, Misalignment


def _about(axis: int, angle: float) -> Real:
    """A right-handed rotation about x, y or s (0, 1 or 2)."""
    first = (axis + 1) % 3
    second = (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = math.cos(angle)
    matrix[second, first] = math.sin(angle)
    matrix[first, second] = -math.sin(angle)
    return matrix


def rotation_of(shift: Misalignment) -> Real:
    """The 3 × 3 matrix whose columns are the misaligned magnet's axes."""
    return _about(1, shift.dtheta) @ _about(0, -shift.dphi) @ _about(2, shift.dpsi)


def _seen_from(shift: Misalignment, position: Real, axes: Real) -> Misalignment:
    """The same rigid motion, described in a frame at this position and with these axes."""
    rotation = rotation_of(shift)
    dx, dy, ds = (axes.T @ (rotation @ position - position + (shift.dx, shift.dy, shift.ds))).tolist()
    local = axes.T @ rotation @ axes
    dtheta = math.atan2(local[0, 2], local[2, 2])
    dphi = math.asin(local[1, 2])
    return Misalignment(dx, dy, ds, dtheta, dphi, math.atan2(local[1, 0], local[1, 1]))


def in_tilted_frame(shift: Misalignment, tilt: float) -> Misalignment:
    return _seen_from(shift, np.zeros(3), _about(2, tilt)) if tilt else shift


def further_along(e: Element, shift: Misalignment, distance: float) -> Misalignment:
    """A magnet's misalignment as seen `distance` [m] further along its orbit."""
    if not distance:
        return shift
    angle = e.angle * distance / e.length
    chord = distance * np.sinc(angle / math.tau)
    roll = _about(2, e.tilt)
    position = roll @ _about(1, -angle / 2) @ np.array([0.0, 0.0, chord])
    return _seen_from(shift, position, roll @ _about(1, -angle) @ roll.T)
