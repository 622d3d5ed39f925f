"""Chromatic terms: the cubic part of the Hamiltonian, taken about the dispersive orbit.

`t` is the table of steps, with the fields of `steps.Step`. `v` is a mode's eigenvector and `d` the
dispersion, both indexed [(x, px, y, py), step].
A tune shifts by 1/4π times the quadratic form of the perturbation on v, and the path length by
−3 times the cubic term on d. "Expanded" keeps only the terms without curvature.
"""

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Complex, Real

Table = NDArray[np.void]
X, PX, Y, PY = range(4)
Terms = tuple[Real, Real]
"""One quantity under the expanded and under the exact Hamiltonian."""


def sextupole(t: Table, d: Real, v: Complex) -> Real:
    """Chromaticity of sextupoles per metre (of a thin one: in all), times 4π."""
    x, _, y, _ = v[:4]
    dx, _, dy, _ = d[:4]
    gradient = (t["k2"] + 1j * t["k2s"]) * (dx + 1j * dy)  # the feed-down, normal + i·skew
    form: Real = gradient.real * (abs(x) ** 2 - abs(y) ** 2) - 2 * gradient.imag * (x.conj() * y).real
    return form


def sextupole_path(t: Table, d: Real) -> Real:
    """Second-order path length of sextupoles per metre (of a thin one: in all)."""
    dx, _, dy, _ = d[:4]
    path: Real = -((t["k2"] + 1j * t["k2s"]) * (dx + 1j * dy) ** 3).real / 2
    return path


def body(t: Table, d: Real, v: Complex) -> Terms:
    """Natural chromaticity per metre, times 4π."""
    x, px, y, py = v[:4]
    dx, dpx, dy, dpy = d[:4]
    g = t["solenoid"] / 2
    px, py = px + g * y, py - g * x  # kinetic momenta
    slopes = abs(px) ** 2 + abs(py) ** 2
    curved = dx * slopes + 2 * (x.conj() * (dpx * px + dpy * py)).real
    curved += t["k1"] * (dx * (2 * abs(x) ** 2 - abs(y) ** 2) - 2 * dy * (x.conj() * y).real)
    # A wiggler's focusing falls as 1/(1 + δ)², by one power more than a quadrupole's.
    straight = -slopes - t["wiggle"] ** 2 / 2 * abs(y) ** 2
    return straight, straight + t["h"] * curved


def body_path(t: Table, d: Real) -> Terms:
    """Second-order path length per metre, without the sextupoles."""
    dx, dpx, dy, dpy = d[:4]
    slopes = 1.5 * (dpx**2 + dpy**2)
    straight = slopes + 0.75 * (t["swing"] ** 2 + (t["wiggle"] * dy) ** 2)
    return straight, straight - t["h"] * dx * (slopes + t["k1"] * (dx**2 - 1.5 * dy**2))


def _face_form(t: Table, d: Real, v: Complex, out: Complex) -> Real:
    """The second-order map of a hard pole face (K. L. Brown, SLAC-75), as a form on v."""
    h = t["h"]
    entrance = t["face"] > 0
    tan = np.tan(t["edge"])
    sec2 = 1 / np.cos(t["edge"]) ** 2
    a = t["face"] * h * tan**2  # −2 T111
    b = t["face"] * h * sec2  # 2 T133
    c = 2 * t["k1"] * tan
    t211 = c - np.where(entrance, 0, h * h * tan**3)
    t233 = a * h * tan - c + np.where(entrance, h * h * sec2 * tan, 0)
    t413 = np.where(entrance, 0, h * h * sec2 * tan) - c

    def both(i: int, j: int) -> Complex:
        """The part of the product of coordinates i and j that is linear in both δ and v."""
        product: Complex = d[i] * v[j] + d[j] * v[i]
        return product

    dx = (b * both(Y, Y) - a * both(X, X)) / 2
    dpx = (t211 * both(X, X) + t233 * both(Y, Y)) / 2 + a * (both(X, PX) - both(Y, PY))
    dy = a * both(X, Y)
    dpy = t413 * both(X, Y) - a * both(X, PY) - b * both(PX, Y)
    form: Real = (dx * out[PX].conj() - dpx * out[X].conj() + dy * out[PY].conj() - dpy * out[Y].conj()).real
    return form


def face(t: Table, d: Real, v: Complex, out: Complex) -> Terms:
    """Natural chromaticity of pole faces, times 4π; `out` is v behind the face."""
    fringe = t["h"] * t["fringe"] / np.cos(t["edge"] - t["fringe"]) ** 2
    return fringe * abs(v[Y]) ** 2, _face_form(t, d, v, out)


def face_path(t: Table, d: Real, out: Real) -> Real:
    """Second-order path length of pole faces, which only the exact Hamiltonian has."""
    return -_face_form(t, d, d.astype(complex), out.astype(complex)) / 2
