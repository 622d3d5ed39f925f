"""The nonlinear map of each kind of step, for many steps and particles at once.

`z` is [(x, px, y, py, δ, extra path), ..., step], `t` the steps' rows of the table, and `fields` their
coefficients [order, step] from `own_field`. Under the exact Hamiltonian, a dipole field in a bend is a field
error, with its weak focusing and its pole faces. Under the expanded one it only kicks, as in pyAT.
"""

from typing import TypeVar

import numpy as np
from numpy.polynomial import legendre, polynomial

from ..support.arrays import Complex, Real
from .chromatic import Table

Number = TypeVar("Number", float, Real)

NODES, WEIGHTS = legendre.leggauss(4)
"""The Gauss points of a piece of a body, from −1 to 1."""

_SHARES = (1 + NODES) / 2
_POWERS = np.arange(1, 5)
_COLLOCATION = _SHARES[:, None] ** _POWERS / _POWERS @ np.linalg.inv(np.vander(_SHARES, increasing=True))
"""From a rate at the Gauss points to its integrals up to each of them, for a length of 1."""


def field_at(fields: Complex, z: Real, derivative: int = 0) -> Complex:
    """(By + iBx)/Bρ without the design curvature, or its derivative by x: K1 + iK1s, K2 + iK2s and so on."""
    return np.asarray(polynomial.polyval(z[0] + 1j * z[2], polynomial.polyder(fields, derivative), False))


def _rates(t: Table, fields: Complex, z: Real, exact: bool) -> Real:
    """Hamilton's equations in a body: the derivatives of z by s."""
    x, px, y, py, delta = z[:5]
    h = t["h"]
    g = t["solenoid"] / 2
    px, py = px + g * y, py - g * x  # kinetic momenta
    momentum = 1 + delta
    squares = px * px + py * py
    field = field_at(fields, z)
    force_x = h * delta - h * h * x - field.real
    force_y = field.imag - t["wiggle"] ** 2 / 2 * y / momentum
    if exact:
        forward = np.sqrt(momentum * momentum - squares)
        per_momentum = (1 + h * x) / forward
        shortfall = squares / (forward + momentum)  # of the forward momentum
        force_x -= h * (shortfall + fields[0].real * x + t["k1"] * (x * x - y * y / 2))
        force_y += h * t["k1"] * x * y
        path = (h * x * momentum + shortfall) / forward
    else:
        per_momentum = 1 / momentum
        path = h * x + squares * per_momentum**2 / 2
    slope_x, slope_y = px * per_momentum, py * per_momentum
    path += (t["swing"] / momentum) ** 2 / 4
    return np.array([slope_x, force_x + g * slope_y, slope_y, force_y - g * slope_x, 0 * x, path])


def body(t: Table, fields: Complex, z: Real, inside: Real, exact: bool, rounds: int) -> tuple[Real, Real]:
    """The particles behind pieces of bodies, and [coordinate, Gauss point, ..., step] inside them.

    This is Gauss's collocation, which is symplectic and of eighth order. `inside` is a first guess, and each
    of the `rounds` gains more than a digit.
    """
    for _ in range(rounds):
        changes = t["length"] * _rates(t, fields, inside, exact)
        inside = z[:, None] + (_COLLOCATION @ changes.reshape(6, 4, -1)).reshape(changes.shape)
    return z + np.tensordot(WEIGHTS / 2, changes, (0, 1)), inside


def thin(t: Table, fields: Complex, z: Real) -> Real:
    """A thin magnet, bend or corrector."""
    x, px, y, py, delta, path = z
    field = field_at(fields, z)
    px = px + t["angle"] * (delta - t["h"] * x) - field.real
    return np.array([x, px, y, py + field.imag, delta, path + t["angle"] * x])


def face_terms(h: Number, k1: Number, tan: Number, side: Number, u: Number) -> tuple[Number, ...]:
    """The four numbers in a pole face's cubic Hamiltonian, with u = 1/(1 + δ) and `side` 1 at an entrance:

    H = shear·px·y²/2 + rate·x·(y py − x px/2) − of_x·x³/6 − of_y·x y²/2. It gives `chromatic._face_form`.
    """
    wedge = 2 * k1 * tan
    curved = h * h * u * tan
    of_x = wedge + curved * tan**2 * (3 * side - 1) / 2
    of_y = curved * (1 + (tan**2 - 1) * (1 + side) / 2) - wedge
    return side * h * u * (1 + tan**2), side * h * u * tan**2, of_x, of_y


def face(t: Table, fields: Complex, z: Real, exact: bool, linear: bool) -> Real:
    """A pole face: a thin lens, and unless it is `linear` the flow of each of the `face_terms` in turn."""
    x, px, y, py, delta, path = z
    h = t["h"] + exact * fields[0].real
    tan = np.tan(t["edge"])
    fringe = t["fringe"] * h / t["h"] / (1 + linear * delta)
    half_fringe = h * (tan - np.tan(t["edge"] - fringe)) / 2
    py = py + half_fringe * y
    if not linear:
        shear, rate, of_x, of_y = face_terms(h, t["k1"], tan, t["face"], 1 / (1 + delta))
        x, py = x + shear * y * y / 2, py - shear * px * y
        stretch = 1 + rate * x / 2
        x, px, y, py = x / stretch, (px * stretch - rate * y * py) * stretch, y * stretch**2, py / stretch**2
        px, py = px + (of_x * x * x + of_y * y * y) / 2, py + of_y * x * y
    return np.array([x, px + h * tan * x, y, py + (half_fringe - h * tan) * y, delta, path])


def change_of_frame(frames: Real, z: Real) -> Real:
    """Into a frame where a point r of this one is at A·r + b, and on to its plane s = 0.

    `frames` is [row, (the columns of A, then b), step].
    """
    x, px, y, py, delta, path = z
    forward = np.sqrt((1 + delta) ** 2 - px * px - py * py)
    position = [row[0] * x + row[1] * y + row[3] for row in frames]
    px, py, forward = (row[0] * px + row[1] * py + row[2] * forward for row in frames)
    flight = -position[2] / forward
    return np.array(
        [position[0] + flight * px, px, position[1] + flight * py, py, delta, path + flight * (1 + delta)]
    )
