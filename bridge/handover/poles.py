"""Ideal pole contours: the equipotentials of a magnet's two-dimensional field that touch its pole radius.

With By + iBx = Σ b_n zⁿ and z = x + iy, the field is the gradient of V = Im Σ b_n zⁿ⁺¹/(n + 1).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..support.arrays import Complex

REACH = 5.0
"""The contours end where |x| or |y| is so many pole radii."""
_GRID = np.linspace(-REACH, REACH, 160)
_AROUND = np.exp(1j * np.linspace(0, math.tau, 1440, endpoint=False))
_SAG = 1e-5
"""How far the line between two points may leave the contour near the pole tip, in pole radii."""


class Pole(NamedTuple):
    potential: float
    """V on its face [T m]. The field points towards the higher one."""
    points: Complex
    """x + iy along its face [m]."""


def _in_pole_radii(field: Complex, radius: float) -> Polynomial:
    """By + iBx [T] as a polynomial of z/R."""
    return Polynomial(field * radius ** np.arange(len(field)))


def _tips(potential: Polynomial) -> Complex:
    """The points of the unit circle at which Im `potential` is highest."""
    heights = potential(_AROUND).imag
    is_peak = (heights >= np.roll(heights, 1)) & (heights > np.roll(heights, -1))
    z = _AROUND[is_peak & (heights > 0.99 * heights.max())]
    for _ in range(4):  # Newton's method in the angle
        first = z * potential.deriv()(z)
        second = first + z * z * potential.deriv(2)(z)
        z = z * np.exp(1j * np.clip(first.real / np.maximum(second.imag, 1e-12 * heights.max()), -0.01, 0.01))
    heights = potential(z).imag
    return np.asarray(z[heights >= heights.max() * (1 - 1e-10)])


def _projected(z: Complex, potential: Polynomial, level: float) -> Complex:
    """The nearby points at which Im `potential` is `level`, by Newton's method."""
    slope = potential.deriv()
    for _ in range(6):
        step = 1j * (level - potential(z).imag) / slope(z)
        z = z + step / np.maximum(1, np.abs(step) / 0.05)
    return z


def _refined(z: Complex, potential: Polynomial, level: float) -> Complex:
    """A coarse line, moved onto the contour and given more points where it curves."""
    z = _projected(z, potential, level)
    z = z[np.abs(np.diff(z, prepend=np.inf)) > 1e-3]
    for _ in range(6):
        middles = (z[1:] + z[:-1]) / 2
        on_contour = _projected(middles, potential, level)
        coarse = np.flatnonzero(np.abs(on_contour - middles) > _SAG * np.abs(middles) ** 4)
        if not len(coarse):
            break
        z = np.insert(z, coarse + 1, on_contour[coarse])
    return z


def _with_tip(z: Complex, tip: complex) -> Complex:
    """The line with this point in it, if it passes there."""
    detours = np.abs(z[1:] - tip) + np.abs(z[:-1] - tip) - np.abs(np.diff(z))
    if len(z) < 2 or detours.min() > 1e-3 or np.abs(z - tip).min() < 1e-9:
        return z
    return np.insert(z, detours.argmin() + 1, tip)


def pole_contours(field: Complex, radius: float) -> list[Pole]:
    """The poles that make the field b_n [T/mⁿ], and leave a circle of this radius [m] free.

    All north poles have one potential, and all south poles another. The nearest of each touches the circle.
    """
    from contourpy import contour_generator

    poles = []
    for sign in (1, -1) if field.any() else ():
        potential = sign * _in_pole_radii(field, radius).integ()
        tips = _tips(potential)
        level = float(potential(tips[0]).imag)
        heights = potential(_GRID + 1j * _GRID[:, None]).imag
        for line in contour_generator(_GRID, _GRID, heights, line_type="Separate").lines(level):
            z = _refined(np.asarray(line) @ np.array([1, 1j]), potential, level)
            for tip in tips:
                z = _with_tip(z, tip)
            if len(z) > 1:
                poles.append(Pole(sign * level * radius, z * radius))
    return poles
