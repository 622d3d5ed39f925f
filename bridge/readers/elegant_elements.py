"""elegant's element types as neutral elements, with the parameters that each is known to have."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ..engines.elegant import SMALLEST_ANGLE, matrix_of, matrix_parameters
from ..lattice.element import Element, Kind, Misalignment, Rectangle, single_order
from ..physics.constants import SPEED_OF_LIGHT, lorentz_beta
from ..support import bounds
from ..support.errors import InputError
from .common import (
    Finding,
    empty_space,
    harmonic_number,
    matrix_element,
    misaligned,
    rolled_kick,
    straight_kind,
    strengths,
)
from .elegant_parameters import EFFECT_OF_PARAMETER, EFFECT_OF_TYPE, INERT, Parameters
from .elegant_source import Definition

Built = tuple[Element, list[Finding]]
_BENDS = ("CSBEND", "CSRCSBEND", "SBEN", "RBEN")
_MATRIX_KEY = re.compile(r"C[1-6]|R[1-6]{2}|T[1-6]{3}")
_UNLIMITED = 1.0
"""The half size [m] given to an aperture in a plane that it leaves open."""


def _arc(p: Parameters) -> float:
    """The length along the orbit [m]. That of an RBEN is given as its chord."""
    if p.type == "RBEN" and p["ANGLE"]:
        return p["L"] * (p["ANGLE"] / 2) / math.sin(p["ANGLE"] / 2)
    return p["L"]


def _bend(p: Parameters) -> Built:
    kn = strengths([p[f"K{order}"] for order in range(9)], 1)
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
        if not model and _has_second_order_faces(p):
            text = "a face that is switched off gets the second-order terms of a square one"
            findings.append((text, "tracking"))
    if p["TILT"] and (p["DX"] or p["DY"] or p["DZ"]):
        text = "a bend that is both tilted and displaced gets another closed orbit than in elegant"
        findings.append((text, "approximate"))
    if p.type == "CSRCSBEND":
        findings.append(("coherent radiation is dropped", "tracking"))
    bend = Element(p.name, "bend", _arc(p), p["ANGLE"], kn, gap=2 * p["HGAP"], tilt=p["TILT"])
    return replace(bend, **faces), findings  # type: ignore[arg-type]


def _kick(p: Parameters) -> complex:
    """hkick + i·vkick in the lattice's frame [rad]."""
    kick = complex(p["HKICK"] * p["HCALIBRATION"], p["VKICK"] * p["VCALIBRATION"])
    if p.type in ("HKICK", "EHKICK"):
        kick = complex(p["KICK"] * p["CALIBRATION"], 0)
    if p.type in ("VKICK", "EVKICK"):
        kick = complex(0, p["KICK"] * p["CALIBRATION"])
    return rolled_kick(kick, p["TILT"])


def _straight(nominal: Kind, order: int) -> Callable[[Parameters], Built]:
    def build(p: Parameters) -> Built:
        if not p["L"]:
            return _corrector(p) if _kick(p) else _passive(p)
        normal = [0.0, p["K1"] * (1 + p["FSE1"]), p["K2"] * (1 + p["FSE2"]), p["K3"]]
        normal[order] *= 1 + p["FSE"]
        kn = strengths(normal, order)
        kick = _kick(p)
        kind = straight_kind(kn, (), nominal)
        return Element(p.name, kind, p["L"], kn=kn, tilt=p["TILT"], hkick=kick.real, vkick=kick.imag), []

    return build


def _multipole(p: Parameters) -> Built:
    order = int(p.get("ORDER", 1))
    strength = p["KNL"] * p["FACTOR"]
    if not 0 <= order <= bounds.MULTIPOLE_ORDER:
        raise InputError(f"ORDER of {p.name!r} must be between 0 and {bounds.MULTIPOLE_ORDER}.")
    if order == 0:
        kick = rolled_kick(-strength, p["TILT"])
        return Element(p.name, "corrector", p["L"], hkick=kick.real, vkick=kick.imag), []
    if not p["L"]:
        return Element(p.name, "multipole", kn=single_order(order, strength), tilt=p["TILT"]), []
    kn = single_order(order, strength / p["L"])
    return Element(p.name, straight_kind(kn, (), "octupole"), p["L"], kn=kn, tilt=p["TILT"]), []


def _corrector(p: Parameters) -> Built:
    kick = _kick(p)
    return Element(p.name, "corrector", p["L"], hkick=kick.real, vkick=kick.imag), []


def _solenoid(p: Parameters) -> Built:
    if not p["L"]:
        return _passive(p)
    rigidity = lorentz_beta(p.energy) * p.energy / SPEED_OF_LIGHT
    return Element(p.name, "solenoid", p["L"], solenoid=p["KS"] or -p["B"] / rigidity), []


def _cavity(p: Parameters) -> Built:
    harmonic, findings = harmonic_number(p["FREQ"], p.revolution, lorentz_beta(p.energy))
    phase = math.radians(p["PHASE"])
    return Element(p.name, "cavity", p["L"], voltage=p["VOLT"], harmonic=harmonic, phase=phase), findings


def _aperture(p: Parameters) -> Built:
    made = empty_space(p.name, p["L"])
    width = p["X_MAX"]
    height = p["Y_MAX"]
    findings: list[Finding] = []
    if p.type == "MAXAMP":
        findings.append(("a MAXAMP limits the beam only at its own place, not up to the next", "aperture"))
    if p["INVERT"]:
        return made, [("an inverted collimator is dropped", "aperture")]
    if width <= 0 and height <= 0:
        return made, findings
    if min(width, height) > 0 and (p.type == "ECOL" or p["ELLIPTICAL"]):
        if p["DX"] or p["DY"]:
            findings.append(("an elliptical aperture is centred", "aperture"))
        return replace(made, aperture=(width, height)), findings
    if min(width, height) <= 0:
        findings.append((f"an aperture ends at {_UNLIMITED:g} m in the plane that it leaves open", "note"))
        width, height = (size if size > 0 else _UNLIMITED for size in (width, height))
    x = p["DX"]
    y = p["DY"]
    return replace(made, rectangle=Rectangle(x - width, x + width, y - height, y + height)), findings


def _matrix(p: Parameters) -> Built:
    given = {key: p[key] for key in p.given if _MATRIX_KEY.fullmatch(key)}
    matrix = matrix_of(given)
    made, findings = matrix_element(p.name, p["L"], matrix)
    if any(p[key] for key in ("C1", "C2", "C3", "C4", "C6")):
        findings.append(("the constant terms of an EMATRIX are dropped", "optics"))
    implied = matrix_parameters(matrix, p["L"])
    for key in {*given, *implied}:
        value = 0.0 if p["ORDER"] == 1 else p[key]
        if key.startswith("T") and not math.isclose(value, implied.get(key, 0.0), abs_tol=1e-12):
            text = "an EMATRIX becomes linear in the momenta, whatever its second-order terms"
            return made, [*findings, (text, "tracking")]
    return made, findings


def _displacement(p: Parameters) -> Built:
    """A MALIGN moves the beam. Most are zero in the lattice, and are set from the run file."""
    if not any(p[key] for key in ("DX", "DY", "DZ", "DXP", "DYP", "DT", "DP", "DE")):
        return Element(p.name, "marker"), [("a MALIGN that moves nothing becomes a marker", "note")]
    on_one_pass = p["ON_PASS"] >= 0 and not p["FORCE_MODIFY_MATRIX"]
    return Element(p.name, "marker"), [("a MALIGN is dropped", "tracking" if on_one_pass else "optics")]


def _passive(p: Parameters) -> Built:
    return (Element(p.name, "marker") if p.type == "MARK" else Element(p.name, "drift", p["L"])), []


def _monitor(p: Parameters) -> Built:
    findings: list[Finding] = []
    if p["DX"] or p["DY"] or p["TILT"]:
        findings.append(("the errors of monitors' readings are dropped", "note"))
    return Element(p.name, "monitor", p["L"]), findings


def _rotation(p: Parameters) -> Built:
    return Element(p.name, "rotation", tilt=p["TILT"]), []


class _Type(NamedTuple):
    """A type that understands DZ can be displaced by DX, DY and DZ."""

    build: Callable[[Parameters], Built]
    understood: str = ""


_MAGNET = "TILT DX DY DZ"
_KICKS = "HKICK VKICK HCALIBRATION VCALIBRATION"
_FACES = "E1 E2 HGAP FINT FINT1 FINT2 EDGE_ORDER EDGE1_EFFECTS EDGE2_EFFECTS"
_SIZES = "X_MAX Y_MAX DX DY INVERT"
TYPES = {
    **dict.fromkeys(_BENDS, _Type(_bend, f"ANGLE K1 K2 K3 K4 K5 K6 K7 K8 {_FACES} {_MAGNET}")),
    **dict.fromkeys(("KQUAD", "QUAD"), _Type(_straight("quadrupole", 1), f"K1 FSE {_KICKS} {_MAGNET}")),
    **dict.fromkeys(("KSEXT", "SEXT"), _Type(_straight("sextupole", 2), f"K1 K2 FSE {_KICKS} {_MAGNET}")),
    **dict.fromkeys(("KOCT", "OCTU"), _Type(_straight("octupole", 3), f"K3 FSE {_MAGNET}")),
    "KQUSE": _Type(_straight("quadrupole", 1), f"K1 K2 FSE1 FSE2 {_MAGNET}"),
    "MULT": _Type(_multipole, f"KNL FACTOR {_MAGNET}"),
    "SOLE": _Type(_solenoid, "KS B DX DY DZ"),
    **dict.fromkeys(("HKICK", "VKICK", "EHKICK", "EVKICK"), _Type(_corrector, f"KICK CALIBRATION {_MAGNET}")),
    **dict.fromkeys(("KICKER", "EKICKER"), _Type(_corrector, f"{_KICKS} {_MAGNET}")),
    "RFCA": _Type(_cavity, "VOLT PHASE FREQ DX DY"),
    "ROTATE": _Type(_rotation, "TILT"),
    "EMATRIX": _Type(_matrix),
    **dict.fromkeys(("ECOL", "RCOL"), _Type(_aperture, _SIZES)),
    "MAXAMP": _Type(_aperture, "X_MAX Y_MAX ELLIPTICAL"),
    "MALIGN": _Type(_displacement, "DX DY DZ DXP DYP DT DP DE ON_PASS FORCE_MODIFY_MATRIX"),
    **dict.fromkeys(("MONI", "HMON", "VMON"), _Type(_monitor, "DX DY TILT")),
    **dict.fromkeys(("DRIF", "EDRIFT", "MARK"), _Type(_passive, "DX DY")),
}


@lru_cache(maxsize=256)
def _full_type(word: str) -> str:
    """elegant takes the beginning of a type's name, and ignores what follows a whole one."""
    matches = [name for name in (*TYPES, *EFFECT_OF_TYPE) if name.startswith(word) or word.startswith(name)]
    return matches[0] if len(matches) == 1 else word


def _has_second_order_faces(p: Parameters) -> bool:
    return p["EDGE_ORDER"] >= 2 or max(p["EDGE1_EFFECTS"], p["EDGE2_EFFECTS"]) > 2


def has_second_order_faces(found: Definition) -> bool:
    return _has_second_order_faces(Parameters(found, _full_type(found.type)))


def is_bend(found: Definition) -> bool:
    return _full_type(found.type) in _BENDS


def arc_length(found: Definition) -> float:
    """[m]"""
    return _arc(Parameters(found, _full_type(found.type)))


def is_passed_over(found: Definition) -> bool:
    """Whether elegant looks past the element for a bend's twin."""
    type_name = _full_type(found.type)
    return type_name in ("MARK", "WATCH") or (type_name == "LSCDRIFT" and not arc_length(found))


def _other_parameters(p: Parameters) -> list[Finding]:
    known = {"L", *TYPES[p.type].understood.split()} | INERT
    if p.type == "QUAD":  # these only switch on the fringe integrals, which are listed if they are given
        known |= {"EDGE1_EFFECTS", "EDGE2_EFFECTS"}
    if p["LEFFECTIVE"] <= 0:
        known.add("LEFFECTIVE")
    if not (p["DX"] or p["DY"] or p["DZ"]):
        known.add("MALIGN_METHOD")
    findings: list[Finding] = []
    for key in p.changed():
        if key not in known and not (p.type == "EMATRIX" and _MATRIX_KEY.fullmatch(key)):
            findings.append(
                (f"{key} of an elegant {p.type} is dropped", EFFECT_OF_PARAMETER.get(key, "optics"))
            )
    return findings


def element(found: Definition, energy: float, revolution: float) -> Built:
    """The neutral element and all that it does not hold, at a beam energy [eV] and revolution rate [Hz]."""
    p = Parameters(found, _full_type(found.type), energy, revolution)
    if p.type not in TYPES:
        text = f"an elegant {p.type} becomes empty space"
        return empty_space(p.name, p["L"]), [(text, EFFECT_OF_TYPE.get(p.type, "optics"))]
    made, findings = TYPES[p.type].build(p)
    if "DZ" in TYPES[p.type].understood:
        made, of_alignment = misaligned(made, Misalignment(p["DX"], p["DY"], p["DZ"]))
        findings += of_alignment
    return made, findings + _other_parameters(p)
