"""elegant's bends: sector magnets, and the CCBEND, whose poles are straight."""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from ...engines.elegant import SMALLEST_ANGLE, Definition, has_second_order_faces
from ...lattice.element import Element
from ...lattice.model import Line
from ...support.errors import InputError
from ..common import Finding, empty_space, rolled_kick, strengths
from .parameters import Built, Parameters

_ORDERS = range(1, 9)
_STRAIGHT_SLICES = 12
_MOST_ROUNDS = 200


def arc_length(p: Parameters) -> float:
    """The length along the orbit [m]. That of an RBEN is given as its chord."""
    if p.type == "RBEN" and p["ANGLE"]:
        return p["L"] * (p["ANGLE"] / 2) / math.sin(p["ANGLE"] / 2)
    return p["L"]


def _field_scale(p: Parameters, order: int) -> float:
    """1 plus the fractional strength errors that act on this order."""
    own = {0: p["FSE_DIPOLE"], 1: p["FSE_QUADRUPOLE"]}
    return 1 + p["FSE"] + own.get(order, 0.0)


def _sector_strengths(p: Parameters) -> tuple[float, ...]:
    """With USE_BN, K_n = B_n·h. An F_n is the field at x = XREFERENCE over that on the orbit."""
    h = p["ANGLE"] / arc_length(p) if p["L"] else 0.0
    row = [0.0]
    for n in _ORDERS:
        scale = _field_scale(p, n)
        row.append(p.strength(n, f"B{n}", scale * h) if p["USE_BN"] else p.strength(n, f"K{n}", scale))
        if p["XREFERENCE"] > 0:
            row[n] += scale * math.factorial(n) * p[f"F{n}"] * h / p["XREFERENCE"] ** n
    if p.type in ("SBEN", "RBEN"):
        p.strengths = {n: p.strengths[n] for n in (1, 2) if n in p.strengths}
    return strengths(row, 1)


def sector_bend(p: Parameters) -> Built:
    kn = _sector_strengths(p)
    findings: list[Finding] = []
    if abs(p["ANGLE"]) < SMALLEST_ANGLE:
        if any(kn):
            text = "a bend of no angle loses its fields, as in elegant's matrices (a CSBEND tracks with them)"
            findings.append((text, "optics" if kn[1] else "tracking"))
        return empty_space(p.name, p["L"]), findings
    faces = {}
    for side in "12":
        model = p.get(f"EDGE{side}_EFFECTS", 1)
        if model:
            faces[f"e{side}"] = p[f"E{side}"] + (p["ANGLE"] / 2 if p.type == "RBEN" else 0.0)
            fint = p[f"FINT{side}"] if p[f"FINT{side}"] >= 0 else p["FINT"]
            faces[f"fint{side}"] = fint if p["HGAP"] else 0.0
        if model > 1:
            findings.append(("a face with EDGE_EFFECTS above 1 becomes an ordinary one", "tracking"))
        if not model and has_second_order_faces(Definition(p.name, p.type, p.given)):
            text = "a face that is switched off gets the second-order terms of a square one"
            findings.append((text, "tracking"))
    if p["TILT"] and (p["DX"] or p["DY"] or p["DZ"]):
        text = "a bend that is both tilted and displaced gets another closed orbit than in elegant"
        findings.append((text, "approximate"))
    if p.type == "CSRCSBEND":
        findings.append(("coherent radiation is dropped", "tracking"))
    if _field_scale(p, 0) != 1:
        text = "a bend with FSE becomes one of its true angle, without the closed orbit that it causes"
        findings.append((text, "approximate"))
    kick = rolled_kick(complex(p["XKICK"], p["YKICK"]), p["TILT"])
    bend = Element(p.name, "bend", arc_length(p), p["ANGLE"] * _field_scale(p, 0), kn, gap=2 * p["HGAP"])
    bend = replace(bend, tilt=p["TILT"], hkick=kick.real, vkick=kick.imag)
    return replace(bend, **faces), findings  # type: ignore[arg-type]


def straight_bend(p: Parameters) -> Built:
    """A CCBEND as sector slices along its orbit, which crosses the field of its straight poles."""
    angle = p["ANGLE"]
    if not (angle and p["L"] > 0):
        raise InputError(f"the CCBEND {p.name!r} needs an ANGLE and a length.")
    fints = p.get("FINT1", 0.0), p.get("FINT2", 0.0)
    whole = Element(p.name, "bend", p["L"], angle, e1=angle / 2, e2=angle / 2, tilt=p["TILT"])
    if p["HGAP"]:
        whole = replace(whole, gap=2 * p["HGAP"], fint1=fints[0], fint2=fints[1])
    terms = [p[f"K{n}"] / math.factorial(n) for n in _ORDERS]
    if not any(terms):
        return whole, []
    terms[0] *= 1 + p["FSE_QUADRUPOLE"]
    field, x, slopes = _orbit(p, Polynomial([0.0, *terms]).trim())
    length = p["L"] / _STRAIGHT_SLICES
    row = []
    for index, (middle, slope) in enumerate(zip(_means_of_slices(x), slopes[1::2], strict=True)):
        kn = [field.deriv(n)(middle) * math.cos(slope) ** n for n in range(field.degree() + 1)]
        row.append(Element(f"{p.name}_{index + 1}", "bend", length, kn[0] * length, strengths(kn, 1)))
    # A face focuses with the field at its own place, and not with the mean field of its slice.
    share = field(x[0]) * length / row[0].angle
    edge = math.atan(share * math.tan(angle / 2))
    row[0] = replace(row[0], e1=edge, gap=whole.gap, fint1=whole.fint1)
    row[-1] = replace(row[-1], e2=edge, gap=whole.gap, fint2=whole.fint2)
    slices = Line(p.name, tuple(replace(e, tilt=p["TILT"]) for e in row))
    return slices, [("a CCBEND with gradients becomes sector slices along its orbit", "approximate")]


def _means_of_slices(x: np.ndarray) -> np.ndarray:
    """From the values at the ends and the middles of the slices."""
    return np.asarray((x[:-1:2] + 4 * x[1::2] + x[2::2]) / 6)


def _orbit(p: Parameters, gradients: Polynomial) -> tuple[Polynomial, np.ndarray, np.ndarray]:
    """The field B(x)/Bρ [1/m], and the orbit's x [m] and slope at the ends and the middles of the slices.

    As elegant does, it scales the field to give the angle, and centres the magnet on the orbit's sagitta.
    """
    angle = p["ANGLE"]
    h = angle / p["L"]
    step = p["L"] / (2 * _STRAIGHT_SLICES)
    x = np.zeros(2 * _STRAIGHT_SLICES + 1)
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
