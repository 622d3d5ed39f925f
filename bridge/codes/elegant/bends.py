"""elegant's bends: sector magnets, and the CCBEND, whose poles are straight."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ...lattice.element import Element
from ...lattice.line import Line
from ...optics.steps import fringe_angle
from ...support.arrays import Pair, Real
from ...support.errors import InputError
from ..reader_parts import SQUARE_FACE, BuiltItem, Finding, empty_space, kicks, strengths
from .conventions import SMALLEST_ANGLE, LteElement, has_second_order_faces
from .parameters import Parameters

_ORDERS = range(1, 9)
_STRAIGHT_SLICES = 12
_NOMINAL_GAP = 0.05
"""[m]. Only its product with the fringe integral counts."""
_MOST_ROUNDS = 200


def arc_length(p: Parameters) -> float:
    """The length along the orbit [m]. That of an RBEN is given as its chord."""
    if p.type == "RBEN" and p["ANGLE"]:
        return p["L"] * (p["ANGLE"] / 2) / math.sin(p["ANGLE"] / 2)
    return p["L"]


def _sector_strengths(p: Parameters) -> tuple[float, ...]:
    """With USE_BN, K_n = B_n·h. An F_n is the field at x = XREFERENCE over that on the orbit."""
    h = p["ANGLE"] / arc_length(p) if p["L"] else 0.0
    row = [0.0]
    for n in _ORDERS:
        scale = 1 + p["FSE"] + (p["FSE_QUADRUPOLE"] if n == 1 else 0.0)
        row.append(p.strength(n, f"B{n}", scale * h) if p["USE_BN"] else p.strength(n, f"K{n}", scale))
        if p["XREFERENCE"] > 0:
            row[n] += scale * math.factorial(n) * p[f"F{n}"] * h / p["XREFERENCE"] ** n
    if p.type in ("SBEN", "RBEN"):
        p.strengths = {n: p.strengths[n] for n in (1, 2) if n in p.strengths}
    return strengths(row, 1)


def sector_bend(p: Parameters) -> BuiltItem:
    kn = _sector_strengths(p)
    findings: list[Finding] = []
    if abs(p["ANGLE"]) < SMALLEST_ANGLE:
        if any(kn):
            text = "a bend of no angle loses its fields, as in elegant's matrices (a CSBEND tracks with them)"
            findings.append((text, "optics" if kn[1] else "tracking"))
        return empty_space(p.name, p["L"]), findings
    error = p["FSE"] + p["FSE_DIPOLE"]
    faces: dict[str, Any] = {"gap": 2 * p["HGAP"], "tilt": p["TILT"]}
    for side in "12":
        model = p.get(f"EDGE{side}_EFFECTS", 1)
        if model:
            faces[f"e{side}"] = p[f"E{side}"] + (p["ANGLE"] / 2 if p.type == "RBEN" else 0.0)
            fint = p[f"FINT{side}"] if p[f"FINT{side}"] >= 0 else p["FINT"]
            faces[f"fint{side}"] = fint if p["HGAP"] else 0.0
        if model > 1:
            findings.append(("a face with EDGE_EFFECTS above 1 becomes an ordinary one", "tracking"))
        if not model and has_second_order_faces(LteElement(p.name, p.type, p.given)):
            findings.append((SQUARE_FACE, "tracking"))
    if p["TILT"] and (p["DX"] or p["DY"] or p["DZ"]):
        text = "a bend that is both tilted and displaced gets another closed orbit than in elegant"
        findings.append((text, "approximate"))
    if p.type == "CSRCSBEND":
        findings.append(("coherent radiation is dropped", "tracking"))
    if error and p.type in ("SBEN", "RBEN"):
        findings.append(("the FSE of a matrix bend gets the weak focusing of a tracked one", "approximate"))
    faces |= kicks(complex(p["XKICK"] - error * p["ANGLE"], p["YKICK"]), p["TILT"])
    return Element(p.name, "bend", arc_length(p), p["ANGLE"], kn, **faces), findings


def straight_bend(p: Parameters) -> BuiltItem:
    """A CCBEND as sector slices along its orbit, which crosses the field of its straight poles."""
    angle = p["ANGLE"]
    if not (angle and p["L"] > 0):
        raise InputError(f"the CCBEND {p.name!r} needs an ANGLE and a length.")
    terms = [p[f"K{n}"] / math.factorial(n) for n in _ORDERS]
    count = _STRAIGHT_SLICES if any(terms) else 1
    field, x, slopes = _orbit(p, Polynomial([0.0, *terms]).trim(), count)
    # elegant lays the orbit out first, and adds the errors of the field afterwards.
    dipole_error = (p["FSE_DIPOLE"] * angle - p["XKICK"] / np.sinc(angle / math.tau)) / p["L"]
    actual = field * (1 + p["FSE"]) + Polynomial([dipole_error, p["FSE_QUADRUPOLE"] * p["K1"]])
    length = p["L"] / count
    row = []
    for index, (middle, slope) in enumerate(zip(_means_of_slices(x), slopes[1::2], strict=True)):
        kn = [float(actual.deriv(n)(middle)) * math.cos(slope) ** n for n in range(field.degree() + 1)]
        values = {"tilt": p["TILT"], **kicks(float(field(middle) - actual(middle)) * length, p["TILT"])}
        turn = float(field(middle)) * length
        row.append(Element(f"{p.name}_{index + 1}", "bend", length, turn, strengths(kn, 1), **values))
    h = float(actual(_means_of_slices(x)[0]))
    edge, first = _straight_face(p, actual, x[0], h, p["HGAP"] * p.get("FINT1", 0.0))
    _, second = _straight_face(p, actual, x[0], h, p["HGAP"] * p.get("FINT2", 0.0))
    row[0] = replace(row[0], e1=edge, gap=_NOMINAL_GAP, fint1=first)
    row[-1] = replace(row[-1], e2=edge, gap=_NOMINAL_GAP, fint2=second)
    text = "a CCBEND becomes sector slices along its orbit, with faces that focus as its own do"
    return Line(p.name, tuple(row)), [(text, "approximate")]


def _straight_face(p: Parameters, field: Polynomial, x: float, h: float, softness: float) -> Pair:
    """The edge angle and the fringe integral that a slice of curvature `h` needs, to focus as elegant's face.

    The orbit crosses the face at `x` [m], and `softness` is HGAP·FINT [m]. In the vertical plane elegant
    has the sine times the cosine of the crossing angle where a sector bend has its tangent, and no error
    of the dipole field.
    """
    nominal = p["ANGLE"] / p["L"]
    crossing = p["ANGLE"] / 2
    edge = math.atan(field(x) * math.tan(crossing) / h)
    lowered = crossing - fringe_angle(nominal, crossing, 2 * softness)
    vertical = (nominal + field(x) - field(0.0)) * math.sin(lowered) * math.cos(crossing)
    return edge, (edge - math.atan(vertical / h)) / fringe_angle(h, edge, _NOMINAL_GAP)


def _means_of_slices(x: Real) -> Real:
    """Each slice's mean, from the values at the ends and the middles of the slices."""
    return np.asarray((x[:-1:2] + 4 * x[1::2] + x[2::2]) / 6)


def _orbit(p: Parameters, gradients: Polynomial, count: int) -> tuple[Polynomial, Real, Real]:
    """The field B(x)/Bρ [1/m], and the orbit's x [m] and slope at the ends and the middles of the slices.

    As elegant does, it scales the field to give the angle, and centres the magnet on the orbit's sagitta.
    """
    angle = p["ANGLE"]
    h = angle / p["L"]
    step = p["L"] / (2 * count)
    x = np.zeros(2 * count + 1)
    for _ in range(_MOST_ROUNDS):
        added = gradients(_means_of_slices(x)).mean()
        field = gradients + (h - added) if p["COMPENSATE_KN"] else (gradients + h) * (h / (h + added))
        turned = np.concatenate([[0.0], np.cumsum(field((x[:-1] + x[1:]) / 2)) * step])
        slopes = turned[-1] / 2 - turned
        new = np.concatenate([[0.0], np.cumsum(np.sin((slopes[:-1] + slopes[1:]) / 2)) * step])
        new -= (new.max() + new.min()) / 2
        if np.abs(new - x).max() < 1e-14:
            return field, x, slopes
        x = (x + new) / 2
    raise InputError(f"no orbit through the CCBEND {p.name!r} was found: check its gradient.")
