"""The radiation integrals and the chromatic terms, summed over the steps of a lattice.

`z` is [vector, coordinate, step], with the two modes and the dispersion as its vectors.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Complex, Real
from . import chromatic
from .maps import NODES, WEIGHTS, field_at
from .orbit import Orbit
from .steps import Steps, body_matrices

_CHUNK = 8192

Terms = Iterator[tuple[str, Real]]


def _radiation_terms(h: Real, z: Complex, field: Complex | Real, gradient: Complex) -> Terms:
    """The integrands of I2 to I5, where the orbit meets this (By + iBx)/Bρ and this K1 + iK1s."""
    d = z[2].real
    curvature = abs(field)
    yield "i2", curvature**2
    yield "i3", curvature**3
    for plane, v in zip("xy", z[:2], strict=True):
        amplitude, share = project(d, v)
        growth = field.conj() * gradient * (share[0] + 1j * share[2])
        yield f"i4_{plane}", curvature**2 * h * share[0] + 2 * growth.real
        yield f"i5_{plane}", curvature**3 * abs(amplitude) ** 2


def _wiggler_terms(t: chromatic.Table, z: Complex) -> Terms:
    """The integrands of I1 to I5 in a wiggler, as means over a period.

    The curvature h·cos(ks) adds −(h/k²)·cos(ks) to the ring's dispersion, and (h/k)·sin(ks) to its slope.
    """
    d = z[2].real
    h = abs(t["wiggle"])
    swing = t["swing"]
    mean_cube = 4 / (3 * math.pi) * h**3
    yield "i1", -(swing**2) / 2
    yield "i2", h**2 / 2
    yield "i3", mean_cube
    for plane, v in zip("xy", z[:2], strict=True):
        amplitude, _ = project(d, v)
        share_of_mode = (v[0].conj() * v[1]).imag
        beta = abs(v[0]) ** 2
        yield f"i4_{plane}", -((h * swing) ** 2) / 8 * share_of_mode
        yield f"i5_{plane}", mean_cube * (abs(amplitude) ** 2 + beta * swing**2 / 5)


def _body_terms(t: chromatic.Table, z: Complex, field: Complex | Real) -> Terms:
    """All integrands at one point of each body."""
    d = z[2].real
    yield "i1", t["h"] * d[0]
    yield from _radiation_terms(t["h"], z, field, t["k1"] + 1j * t["k1s"])
    if t["wiggle"].any():
        yield from _wiggler_terms(t, z)
    for plane, v in zip("xy", z[:2], strict=True):
        expanded, exact = chromatic.body(t, d, v)
        yield f"expanded_{plane}", expanded
        yield f"exact_{plane}", exact
        yield f"curvature_{plane}", exact - expanded
    yield from zip(("expanded_path", "exact_path"), chromatic.body_path(t, d), strict=True)
    yield from _sextupole_terms(t, z)


def _sextupole_terms(t: chromatic.Table, z: Complex) -> Terms:
    yield "sextupole_path", chromatic.sextupole_path(t, z[2].real)
    for plane, v in zip("xy", z[:2], strict=True):
        yield f"sextupole_{plane}", chromatic.sextupole(t, z[2].real, v)


def _face_terms(t: chromatic.Table, z: Complex, out: Complex) -> Terms:
    d = z[2].real
    yield "exact_path", chromatic.face_path(t, d, out[2].real)
    for plane, v, behind in zip("xy", z[:2], out[:2], strict=True):
        expanded, exact = chromatic.face(t, d, v, behind)
        yield f"expanded_{plane}", expanded
        yield f"fringe_{plane}", expanded
        yield f"exact_{plane}", exact


def project(d: Real | Complex, v: Complex) -> tuple[Complex, Real]:
    """The amplitude of the dispersion in one mode (its square is ℋ), and that mode's share of it."""
    amplitude = v[0].conj() * d[1] - v[1].conj() * d[0] + v[2].conj() * d[3] - v[3].conj() * d[2]
    return amplitude, (amplitude * v).imag


def _inside_thin_bends(centre: Complex, h: Real, length: Real, node: float) -> Complex:
    """The vectors in the magnets that thin bends stand for, from -1 at their entrance to 1 at their exit.

    `centre` is [bend, coordinate, vector], the mean of both sides of each kick. The dispersion's kink there
    becomes a parabola of the curvature `h` [1/m] over the `length` [m].
    """
    s = node * length / 2
    inside = centre.copy()
    inside[:, [0, 2]] += s[:, None, None] * centre[:, [1, 3]]
    inside[:, 0, 2] += h * (s**2 / 2 + length**2 / 8)
    inside[:, 1, 2] += h * s
    return inside


def _with_feed_down(t: chromatic.Table, orbit: Orbit, places: NDArray[np.intp], z: Real) -> Complex:
    """Give `t` the gradients and sextupoles at the points `z` of these steps, and return the dipole field."""
    fields = orbit.step_maps.fields[:, places]
    for order in (1, 2):
        local = field_at(fields, z, order)
        t[f"k{order}"], t[f"k{order}s"] = local.real, local.imag
    return field_at(fields, z)


def integrate(steps: Steps, vectors: Complex, orbit: Orbit | None) -> dict[str, float]:
    """Sum every term over the steps; `vectors` is [step, coordinate, vector] at each step's end.

    On a closed `orbit`, the fields are those that it meets. The chromatic terms then hold only to its first
    order, and I1 lacks the slope of that orbit.
    """
    sums: dict[str, float] = defaultdict(float)

    def gather(terms: Terms, weight: Real | float = 1.0) -> None:
        for key, values in terms:
            sums[key] += float((weight * values).sum())

    def in_bodies(places: NDArray[np.intp]) -> None:
        rows = steps.order[places]
        t = steps.table[rows]
        for node, weight in enumerate(WEIGHTS):
            field, matrices = t["h"], to_nodes[node][rows]
            if orbit:
                added = _with_feed_down(t, orbit, places, orbit.passage.inside[:, node, places])
                field = field + added * orbit.step_maps.radiates[places]
                matrices = orbit.passage.to_inside[node, places]
            gather(_body_terms(t, (matrices @ vectors[places - 1]).T, field), t["length"] * weight / 2)

    def in_thin_magnets(places: NDArray[np.intp]) -> None:
        t = steps.table[steps.order[places]]
        added = _with_feed_down(t, orbit, places, orbit.passage.entering[:, places]) if orbit else 0 * t["h"]
        gather(_sextupole_terms(t, vectors[places].T))
        sums["i1"] += float(t["angle"] @ vectors[places, 0, 2].real)
        radiating = t["h"] != 0
        t, places = t[radiating], places[radiating]
        centre = (vectors[places - 1] + vectors[places]) / 2
        length = t["angle"] / t["h"]
        field = t["h"] + added[radiating] / length
        for node, weight in zip(NODES, WEIGHTS, strict=True) if len(t) else ():
            inside = _inside_thin_bends(centre, t["h"], length, node).T
            terms = _radiation_terms(t["h"], inside, field, (t["k1"] + 1j * t["k1s"]) / length)
            gather(terms, length * weight / 2)

    def at_faces(places: NDArray[np.intp]) -> None:
        t = steps.table[steps.order[places]]
        z = vectors[places - 1].T
        thick = t["face"] != 0
        gather(_face_terms(t[thick], z[:, :, thick], vectors[places[thick]].T))
        damping = t["face_damping"]
        if orbit:
            added = _with_feed_down(t, orbit, places, orbit.passage.entering[:, places])
            damping[thick] *= abs(1 + added[thick] / t["h"][thick]) ** 2
        for plane, v in zip("xy", z[:2], strict=True):
            sums[f"i4_{plane}"] -= float(damping @ project(z[2].real, v)[1][0])

    def in_matrices(places: NDArray[np.intp]) -> None:
        paths = steps.given[steps.table["matrix"][steps.order[places]].astype(int) - 1, 5, :5]
        sums["i1"] += float((paths * vectors[places - 1, :, 2].real).sum())

    table = steps.table
    to_nodes = [body_matrices(table, (1 + node) / 2) for node in NODES]
    for add, is_chosen in (
        (in_bodies, table["length"] != 0),
        (in_thin_magnets, table["thin"] != 0),
        (at_faces, (table["face"] != 0) | (table["face_damping"] != 0)),
        (in_matrices, table["matrix"] != 0),
    ):
        places = np.flatnonzero(is_chosen[steps.order])
        for first in range(0, len(places), _CHUNK):
            add(places[first : first + _CHUNK])
    return sums
