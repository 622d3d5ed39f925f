"""Chromatic terms: the cubic part of the Hamiltonian, taken about the dispersive orbit.

`v` is a mode's eigenvector [coordinate, step] and `d` the dispersion [coordinate, step].
A tune shifts by 1/4π times the quadratic form of the perturbation on v, and the path length by
−3 times the cubic term on d. "Expanded" keeps only the terms without curvature.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Complex, Real

Table = NDArray[np.void]


class Terms(NamedTuple):
    expanded: Real
    exact: Real


def sextupole(t: Table, d: Real, v: Complex) -> Real:
    field = (t["k2"] + 1j * t["k2s"]) * (d[0] + 1j * d[2])
    form: Real = field.real * (abs(v[0]) ** 2 - abs(v[2]) ** 2) - 2 * field.imag * (v[0].conj() * v[2]).real
    return form


def sextupole_path(t: Table, d: Real) -> Real:
    path: Real = -((t["k2"] + 1j * t["k2s"]) * (d[0] + 1j * d[2]) ** 3).real / 2
    return path


def body(t: Table, d: Real, v: Complex) -> Terms:
    """Natural chromaticity per metre, times 4π."""
    x, y, g = v[0], v[2], t["solenoid"] / 2
    px, py = v[1] + g * y, v[3] - g * x
    slopes = abs(px) ** 2 + abs(py) ** 2
    curved = d[0] * slopes + 2 * (x.conj() * (d[1] * px + d[3] * py)).real
    curved += t["k1"] * (d[0] * (2 * abs(x) ** 2 - abs(y) ** 2) - 2 * d[2] * (x.conj() * y).real)
    return Terms(-slopes, t["h"] * curved - slopes)


def body_path(t: Table, d: Real) -> Terms:
    """Second-order path length per metre, without the sextupoles."""
    slopes = 1.5 * (d[1] ** 2 + d[3] ** 2)
    return Terms(slopes, slopes - t["h"] * d[0] * (slopes + t["k1"] * (d[0] ** 2 - 1.5 * d[2] ** 2)))


def _face_form(t: Table, d: Real, v: Complex, out: Complex) -> Real:
    """The second-order map of a hard pole face (K. L. Brown, SLAC-75), as a form on v."""
    h, entrance = t["h"], t["face"] > 0
    tan, sec2 = np.tan(t["edge"]), 1 / np.cos(t["edge"]) ** 2
    a, b, c = t["face"] * h * tan**2, t["face"] * h * sec2, 2 * t["k1"] * tan
    t211 = c - np.where(entrance, 0, h * h * tan**3)
    t233 = a * h * tan - c + np.where(entrance, h * h * sec2 * tan, 0)
    t413 = np.where(entrance, 0, h * h * sec2 * tan) - c

    def both(i: int, j: int) -> Complex:
        product: Complex = d[i] * v[j] + d[j] * v[i]
        return product

    dx = (b * both(2, 2) - a * both(0, 0)) / 2
    dpx = (t211 * both(0, 0) + t233 * both(2, 2)) / 2 + a * (both(0, 1) - both(2, 3))
    dy = a * both(0, 2)
    dpy = t413 * both(0, 2) - a * both(0, 3) - b * both(1, 2)
    form: Real = (dx * out[1].conj() - dpx * out[0].conj() + dy * out[3].conj() - dpy * out[2].conj()).real
    return form


def face(t: Table, d: Real, v: Complex, out: Complex) -> Terms:
    """Natural chromaticity of pole faces, times 4π; `out` is v behind the face."""
    fringe = t["h"] * t["fringe"] / np.cos(t["edge"] - t["fringe"]) ** 2
    return Terms(fringe * abs(v[2]) ** 2, _face_form(t, d, v, out))


def face_path(t: Table, d: Real, out: Real) -> Real:
    """Second-order path length of pole faces, which only the exact Hamiltonian has."""
    return -_face_form(t, d, d.astype(complex), out.astype(complex)) / 2
