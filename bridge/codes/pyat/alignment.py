"""What the matrices R1, R2 and the vectors T1, T2 of a pyAT element say about its position."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...lattice.element import Misalignment
from ...support.arrays import Real
from .conventions import import_at, number_of, place, roll_matrix

_EXACT = 1e-9
_ROUNDING = 1e-13


class Transforms(NamedTuple):
    r1: Real
    t1: Real
    r2: Real
    t2: Real


class Position(NamedTuple):
    tilt: float
    shift: Misalignment
    misfit: float
    """How far the element's own transforms are from those of this rigid position."""
    exit_error: tuple[float, ...] = ()
    """The part of that in x, px, y and py at the exit."""


def transforms_of(e: Any) -> Transforms:
    r1, r2 = (np.asarray(getattr(e, key, np.eye(6)), dtype=float) for key in ("R1", "R2"))
    t1, t2 = (np.ravel(getattr(e, key, np.zeros(6))).astype(float) for key in ("T1", "T2"))
    return Transforms(r1, t1, r2, t2)


def _entrance(found: Transforms) -> Real:
    """The misalignment that the entrance shows, to first order. Its roll includes any tilt."""
    roll = math.atan2(found.r1[0, 2], found.r1[0, 0])
    along = (roll_matrix(-roll) @ found.r1)[0, 1]
    x, px, y, py = -found.t1[:4]
    return np.array([x, y, along, px, py, roll])


def _fitted(e: Any, found: Transforms, tilt: float) -> Position:
    """The misalignment with which a magnet of this tilt has the same entrance."""
    at = import_at()
    wanted = _entrance(found)
    guess = wanted - (0, 0, 0, 0, 0, tilt)
    for _ in range(3):
        shift = Misalignment(*np.where(np.abs(guess) < 1e-15, 0.0, guess).tolist())
        model = at.Element("model", Length=float(e.Length), BendingAngle=number_of(e, "BendingAngle"))
        place(model, shift, tilt)
        ours = transforms_of(model)
        guess = guess + wanted - _entrance(ours)
        if np.abs(wanted - _entrance(ours)).max() < _ROUNDING:
            break
    # The terms of the path length and of a shift along s hardly act, and AT has had several rules for them.
    acting = np.ix_((0, 1, 2, 3), (0, 2))
    differences = [(found.r1 - ours.r1)[acting], (found.r2 - ours.r2)[acting], (found.t2 - ours.t2)[:4]]
    differences += [np.diag(found.r1 - ours.r1), np.diag(found.r2 - ours.r2), found.t1[4], found.t2[4]]
    small_terms = max(np.abs(found.r1 - ours.r1).max(), np.abs(found.r2 - ours.r2).max())
    misfit = max(float(np.abs(difference).max()) for difference in differences)
    if small_terms > _EXACT + 2 * np.abs(wanted[:5]).max():
        misfit = max(misfit, small_terms)
    return Position(tilt, shift, misfit, tuple((found.t2 - ours.t2)[:4].tolist()))


def _tilt_from_exit(e: Any, found: Transforms, roll: float) -> float:
    """The part of a bend's roll that is a tilt. The rest moves its exit, in proportion."""
    tilt = roll
    step = 1e-6
    for _ in range(2):
        here, there = (np.array(_fitted(e, found, each).exit_error) for each in (tilt, tilt + step))
        slope = (there - here) / step
        tilt -= float(slope @ here / (slope @ slope)) if slope.any() else 0.0
    return tilt


def position_of(e: Any) -> Position:
    """The rigid position that comes nearest to the element's transforms."""

    found = transforms_of(e)
    roll = math.atan2(found.r1[0, 2], found.r1[0, 0])
    is_roll = max(np.abs(found.r1 - roll_matrix(roll)).max(), np.abs(found.r2 - found.r1.T).max()) < _EXACT
    is_bend = bool(number_of(e, "BendingAngle"))
    if is_roll and not (found.t1.any() or found.t2.any()):
        return Position(roll, Misalignment(), 0.0) if is_bend else Position(0.0, Misalignment(dpsi=roll), 0.0)
    if not is_bend:
        return _fitted(e, found, 0.0)
    # A bend's roll is a tilt of its orbit, or an error that kicks the beam, or a little of that on a tilt.
    quarter_turns = round(roll / (math.pi / 2)) * math.pi / 2
    tilts = dict.fromkeys((roll, number_of(e, "_tilt_frame"), quarter_turns))
    best = min((_fitted(e, found, tilt) for tilt in tilts), key=lambda position: position.misfit)
    if best.misfit < _ROUNDING:
        return best
    return min(best, _fitted(e, found, _tilt_from_exit(e, found, roll)), key=lambda position: position.misfit)
