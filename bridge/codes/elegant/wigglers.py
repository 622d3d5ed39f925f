"""elegant's wigglers: the WIGGLER, which is a matrix, and the CWIGGLER, which it tracks through."""

import math
from dataclasses import replace

import numpy as np

from ...lattice.element import Element
from ...lattice.line import Line
from ...optics.steps import matrix_with_path
from ...physics.constants import ELECTRON_MASS, SPEED_OF_LIGHT
from ...support.errors import InputError
from ..reader_parts import BuiltItem, empty_space
from .parameters import Parameters


def _wiggler(p: Parameters, period: float, curvature: float, tilt: float) -> BuiltItem:
    if not (p["L"] > 0 and curvature):
        return empty_space(p.name, p["L"]), []
    return Element(p.name, "wiggler", p["L"], tilt=tilt, period=period, curvature=curvature), []


def _with_weak_ends(e: Element, poles: int) -> Line:
    """A wiggler of an odd number of poles, whose outer two have half the field.

    elegant lets those focus as whole poles do, so a thin matrix beside each adds what they lack.
    """
    whole_pole = replace(e, name=f"{e.name}_end", length=e.length / poles)
    weak_pole = replace(whole_pole, curvature=e.curvature / 2)
    whole, undone = matrix_with_path(whole_pole), np.linalg.inv(matrix_with_path(weak_pole))
    # An end pole has half the momentum compaction of a whole one, where a sine of its field has a quarter.
    whole[5, 4] = -((e.curvature * e.period / math.tau) ** 2) * whole_pole.length / 8
    before = Element(f"{e.name}_in", "matrix", matrix=tuple((whole @ undone).ravel().tolist()))
    behind = Element(f"{e.name}_out", "matrix", matrix=tuple((undone @ whole).ravel().tolist()))
    inner = replace(e, name=f"{e.name}_body", length=e.length - 2 * whole_pole.length)
    return Line(e.name, (weak_pole, before, inner, behind, weak_pole))


def matrix_wiggler(p: Parameters) -> BuiltItem:
    """A WIGGLER, whose strength is K, or else B, or else RADIUS."""
    if p["L"] and int(p["POLES"]) < 2:
        raise InputError(f"the WIGGLER {p.name!r} needs at least two POLES.")
    period = 2 * p["L"] / max(1, int(p["POLES"]))
    curvature = 1 / p["RADIUS"] if p["RADIUS"] else 0.0
    if p["K"] > 0 and period:
        curvature = math.tau * p["K"] * ELECTRON_MASS / (period * p.rigidity * SPEED_OF_LIGHT)
    elif p["B"] > 0:
        curvature = p["B"] / p.rigidity
    made, findings = _wiggler(p, period, curvature, p["TILT"])
    if isinstance(made, Element) and made.curvature and int(p["POLES"]) % 2:
        made = _with_weak_ends(made, int(p["POLES"]))
    if curvature and not p["FOCUSING"]:
        findings.append(("a WIGGLER with FOCUSING=0 gets the focusing of a real one", "optics"))
    elif curvature:
        findings.append(("a WIGGLER gets the chromaticity that its matrix in elegant lacks", "tracking"))
    return made, findings


def tracked_wiggler(p: Parameters) -> BuiltItem:
    """B_MAX, where it is given, stands for the fields of both planes."""
    field = p["B_MAX"] or p["BX_MAX" if p["VERTICAL"] else "BY_MAX"]
    if not p["SINUSOIDAL"] or p["HELICAL"] or int(p["PERIODS"]) < 1:
        text = "a CWIGGLER whose field is not one flat sine becomes empty space"
        return empty_space(p.name, p["L"]), [(text, "optics")]
    tilt = p["TILT"] + (math.pi / 2 if p["VERTICAL"] else 0.0)
    return _wiggler(p, p["L"] / int(p["PERIODS"]), field / p.rigidity, tilt)
