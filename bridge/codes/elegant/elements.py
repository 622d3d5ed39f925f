"""elegant's element types as neutral elements, with the parameters that each is known to have."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...lattice.element import Element, Kind, Misalignment, Planes, Rectangle, WallPlace, single_order
from ...lattice.expressions import Expression
from ...lattice.line import Line
from ...optics.steps import matrix_with_path
from ...physics.constants import ELECTRON_MASS, SPEED_OF_LIGHT, lorentz_beta
from ...support import bounds
from ...support.errors import InputError
from .. import reader_parts as parts
from ..reader_parts import Beam, BuiltItem, ElementClass, Finding
from ..variables import with_read_formulas
from .bends import sector_bend, straight_bend
from .conventions import FLOOR_KEYS, SECTOR_BENDS, LteElement, Placed, matrix_of, matrix_parameters
from .parameters import EFFECT_OF_PARAMETER, EFFECT_OF_TYPE, INERT, Parameters

_MATRIX_KEY = re.compile(r"C[1-6]|R[1-6]{2}|T[1-6]{3}")
_PLANES: dict[str, Planes] = {
    **dict.fromkeys(("HKICK", "EHKICK", "HMON"), "x"),
    **dict.fromkeys(("VKICK", "EVKICK", "VMON"), "y"),
}


def _kick(p: Parameters) -> complex:
    """hkick + i·vkick in the element's own frame [rad]."""
    kick = complex(p["HKICK"] * p["HCALIBRATION"], p["VKICK"] * p["VCALIBRATION"])
    if p.type == "QUAD":  # elegant takes its calibrations, and does not apply them
        kick = complex(p["HKICK"], p["VKICK"])
    if p.type in ("HKICK", "EHKICK"):
        kick = complex(p["KICK"] * p["CALIBRATION"], 0)
    if p.type in ("VKICK", "EVKICK"):
        kick = complex(0, p["KICK"] * p["CALIBRATION"])
    return kick


def _straight(nominal: Kind, order: int) -> Callable[[Parameters], BuiltItem]:
    def build(p: Parameters) -> BuiltItem:
        if not p["L"]:
            return _corrector(p) if _kick(p) else _passive(p)
        normal = [0.0, p["K1"] * (1 + p["FSE"]), 0.0, 0.0]
        if p.type == "KQUSE":
            normal[1:3] = (p.strength(n, f"K{n}", 1 + p[f"FSE{n}"]) for n in (1, 2))
        elif p["BORE"]:
            normal[order] = p.strength(order, "B", (1 + p["FSE"]) * _per_tesla(p, order))
        else:
            normal[order] = p.strength(order, f"K{order}", 1 + p["FSE"])
        kn = parts.strengths(normal, order)
        ks = parts.strengths([0.0, -p["J1"] * (1 + p["FSE"])])
        values = {
            "kn": kn,
            "ks": ks if any(ks) else (),
            "tilt": p["TILT"],
            **parts.kicks(_kick(p), p["TILT"]),
        }
        return Element(p.name, parts.straight_kind(kn, ks, nominal), p["L"], **values), []

    return build


def _per_tesla(p: Parameters, order: int) -> float:
    """The K_n of a magnet that has 1 T at the radius BORE."""
    return math.factorial(order) / (p["BORE"] ** order * p.rigidity)


def _multipole(p: Parameters) -> BuiltItem:
    order = int(p.get("ORDER", 1))
    if not 0 <= order <= bounds.MULTIPOLE_ORDER:
        raise InputError(f"ORDER of {p.name!r} must be between 0 and {bounds.MULTIPOLE_ORDER}.")
    key, per_unit = ("BTIPL", _per_tesla(p, order)) if p["BORE"] else ("KNL", 1.0)
    if order == 0:
        return parts.corrector(p.name, p["L"], -p[key] * per_unit * p["FACTOR"], "", p["TILT"]), []
    kn = single_order(order, p.strength(order, key, per_unit * p["FACTOR"] / (p["L"] or 1.0)))
    kind = parts.straight_kind(kn, (), "octupole") if p["L"] else "multipole"
    return Element(p.name, kind, p["L"], kn=kn, tilt=p["TILT"]), []


def _corrector(p: Parameters) -> BuiltItem:
    planes = _PLANES.get(p.type, "xy") if p["STEERING"] else ""
    return parts.corrector(p.name, p["L"], _kick(p), planes, p["TILT"]), []


def _solenoid(p: Parameters) -> BuiltItem:
    if not p["L"]:
        return _passive(p)
    return Element(p.name, "solenoid", p["L"], solenoid=p["KS"] or -p["B"] / p.rigidity), []


def _cavity(p: Parameters) -> BuiltItem:
    beam = Beam(lorentz_beta(p.energy), p.revolution)
    return parts.cavity(p.name, p["L"], p["VOLT"], math.radians(p["PHASE"]), p["FREQ"], beam)


def _matrix(p: Parameters) -> BuiltItem:
    given = {key: p[key] for key in p.given if _MATRIX_KEY.fullmatch(key)}
    matrix = matrix_of(given)
    made, findings = parts.matrix_element(p.name, p["L"], matrix)
    if any(p[key] for key in ("C1", "C2", "C3", "C4", "C6")):
        findings.append(("the constant terms of an EMATRIX are dropped", "optics"))
    implied = matrix_parameters(matrix, p["L"])
    for key in {*given, *implied}:
        value = 0.0 if p["ORDER"] == 1 else p[key]
        if key.startswith("T") and not math.isclose(value, implied.get(key, 0.0), abs_tol=1e-12):
            text = "an EMATRIX becomes linear in the momenta, whatever its second-order terms"
            return made, [*findings, (text, "tracking")]
    return made, findings


def _displacement(p: Parameters) -> BuiltItem:
    """A MALIGN moves the beam. Most are zero in the lattice, and are set from the run file."""
    if not any(p[key] for key in ("DX", "DY", "DZ", "DXP", "DYP", "DT", "DP", "DE")):
        return Element(p.name, "marker"), [("a MALIGN that moves nothing becomes a marker", "note")]
    on_one_pass = p["ON_PASS"] >= 0 and not p["FORCE_MODIFY_MATRIX"]
    return Element(p.name, "marker"), [("a MALIGN is dropped", "tracking" if on_one_pass else "optics")]


def _passive(p: Parameters) -> BuiltItem:
    is_marker = p.type in ("MARK", "FLOOR")
    return Element(p.name, "marker") if is_marker else Element(p.name, "drift", p["L"]), []


def _monitor(p: Parameters) -> BuiltItem:
    findings: list[Finding] = []
    if p["DX"] or p["DY"] or p["TILT"]:
        findings.append(("the errors of monitors' readings are dropped", "note"))
    planes = parts.rolled_planes(_PLANES.get(p.type, "xy"), p["TILT"]) if p["WEIGHT"] else ""
    return Element(p.name, "monitor", p["L"], planes=planes), findings


def _wiggler(p: Parameters, period: float, curvature: float, tilt: float) -> BuiltItem:
    if not (p["L"] > 0 and curvature):
        return parts.empty_space(p.name, p["L"]), []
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


def _matrix_wiggler(p: Parameters) -> BuiltItem:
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


def _tracked_wiggler(p: Parameters) -> BuiltItem:
    """B_MAX, where it is given, stands for the fields of both planes."""
    field = p["B_MAX"] or p["BX_MAX" if p["VERTICAL"] else "BY_MAX"]
    if not p["SINUSOIDAL"] or p["HELICAL"] or int(p["PERIODS"]) < 1:
        text = "a CWIGGLER whose field is not one flat sine becomes empty space"
        return parts.empty_space(p.name, p["L"]), [(text, "optics")]
    tilt = p["TILT"] + (math.pi / 2 if p["VERTICAL"] else 0.0)
    return _wiggler(p, p["L"] / int(p["PERIODS"]), field / p.rigidity, tilt)


_UNLIMITED = 1.0
"""The half size [m] given to an aperture in a plane that it leaves open."""


def _collimator(p: Parameters) -> BuiltItem:
    """A half size that is not positive leaves its plane open."""
    made = parts.empty_space(p.name, p["L"])
    width, height = p["X_MAX"], p["Y_MAX"]
    if p["INVERT"]:
        return made, [("an inverted collimator is dropped", "aperture")]
    if max(width, height) <= 0:
        return made, []
    if min(width, height) > 0 and (p.type == "ECOL" or p["ELLIPTICAL"]):
        return replace(made, aperture=(width, height), wall_place=WallPlace(p["DX"], p["DY"])), []
    findings: list[Finding] = []
    if min(width, height) <= 0:
        findings.append((f"an aperture ends at {_UNLIMITED:g} m in the plane that it leaves open", "note"))
        width, height = (size if size > 0 else _UNLIMITED for size in (width, height))
    x, y = p["DX"], p["DY"]
    return replace(made, rectangle=Rectangle(x - width, x + width, y - height, y + height)), findings


_MAGNET = "TILT DX DY DZ"
_STRAIGHT = f"FSE BORE B {_MAGNET}"
_FIELDS = "ANGLE K1 K2 K3 K4 K5 K6 K7 K8 FSE FSE_DIPOLE FSE_QUADRUPOLE"
_RELATIVE = "USE_BN XREFERENCE " + " ".join(f"{letter}{order}" for letter in "BF" for order in range(1, 9))
_KICKS = "HKICK VKICK HCALIBRATION VCALIBRATION"
_FACES = "E1 E2 HGAP FINT FINT1 FINT2 EDGE_ORDER EDGE1_EFFECTS EDGE2_EFFECTS"
_SIZES = "X_MAX Y_MAX DX DY INVERT"
TYPES = {
    **dict.fromkeys(
        SECTOR_BENDS, ElementClass(sector_bend, f"{_FIELDS} {_FACES} {_RELATIVE} XKICK YKICK {_MAGNET}")
    ),
    "CCBEND": ElementClass(
        straight_bend, f"{_FIELDS} HGAP FINT1 FINT2 EDGE_ORDER COMPENSATE_KN XKICK {_MAGNET}"
    ),
    **dict.fromkeys(("KQUAD", "QUAD"), ElementClass(_straight("quadrupole", 1), f"K1 {_STRAIGHT} {_KICKS}")),
    **dict.fromkeys(
        ("KSEXT", "SEXT"), ElementClass(_straight("sextupole", 2), f"K1 J1 K2 {_STRAIGHT} {_KICKS}")
    ),
    **dict.fromkeys(("KOCT", "OCTU"), ElementClass(_straight("octupole", 3), f"K3 {_STRAIGHT}")),
    "WIGGLER": ElementClass(_matrix_wiggler, f"RADIUS K B POLES FOCUSING {_MAGNET}"),
    "CWIGGLER": ElementClass(
        _tracked_wiggler, f"B_MAX BX_MAX BY_MAX PERIODS SINUSOIDAL VERTICAL HELICAL {_MAGNET}"
    ),
    "KQUSE": ElementClass(_straight("quadrupole", 1), f"K1 K2 FSE1 FSE2 {_MAGNET}"),
    "MULT": ElementClass(_multipole, f"ORDER KNL FACTOR BORE BTIPL {_MAGNET}"),
    "SOLE": ElementClass(_solenoid, "KS B DX DY DZ"),
    **dict.fromkeys(
        ("HKICK", "VKICK", "EHKICK", "EVKICK"),
        ElementClass(_corrector, f"KICK CALIBRATION STEERING {_MAGNET}"),
    ),
    **dict.fromkeys(("KICKER", "EKICKER"), ElementClass(_corrector, f"{_KICKS} STEERING {_MAGNET}")),
    **dict.fromkeys(("RFCA", "MODRF", "RAMPRF", "RFCW"), ElementClass(_cavity, "VOLT PHASE FREQ DX DY")),
    "ROTATE": ElementClass(lambda p: (Element(p.name, "rotation", tilt=p["TILT"]), []), "TILT"),
    "EMATRIX": ElementClass(_matrix, "ORDER"),
    **dict.fromkeys(("ECOL", "RCOL"), ElementClass(_collimator, _SIZES)),
    "FLOOR": ElementClass(_passive, " ".join(FLOOR_KEYS)),
    "MAXAMP": ElementClass(_collimator, "X_MAX Y_MAX ELLIPTICAL"),
    "MALIGN": ElementClass(_displacement, "DX DY DZ DXP DYP DT DP DE ON_PASS FORCE_MODIFY_MATRIX"),
    **dict.fromkeys(("MONI", "HMON", "VMON"), ElementClass(_monitor, "DX DY TILT")),
    **dict.fromkeys(("DRIF", "EDRIFT", "MARK"), ElementClass(_passive, "DX DY")),
}


def is_passed_over(found: LteElement) -> bool:
    """Whether elegant looks past the element for a bend's twin."""
    return found.type in ("MARK", "WATCH") or (found.type == "LSCDRIFT" and not Parameters(found)["L"])


def _other_parameters(p: Parameters) -> list[Finding]:
    known = {"L", *TYPES[p.type].understood.split()} | INERT
    if p.type == "QUAD":  # these only switch on the fringe integrals, which are listed if they are given
        known |= {"EDGE1_EFFECTS", "EDGE2_EFFECTS"}
    known.update(key for key in ("ORDER", "MATRIX_ORDER") if p[key] > 1 or not p["L"])
    if p.type == "CSRCSBEND":  # its further parameters are for the coherent radiation, which is listed
        known |= p.given.keys() - {"ETILT", "H1", "H2"}
    if p["LEFFECTIVE"] <= 0:
        known.add("LEFFECTIVE")
    if p["MALIGN_METHOD"] in (1, 3) or not (p["DX"] or p["DY"] or p["DZ"]):
        known.add("MALIGN_METHOD")
    if p.type == "EMATRIX":
        known.update(filter(_MATRIX_KEY.fullmatch, p.given))
    others = [key for key in p.changed() if key not in known]
    return [(f"{k} of an elegant {p.type} is dropped", EFFECT_OF_PARAMETER.get(k, "optics")) for k in others]


def _followed(p: Parameters, made: Element) -> dict[str, str]:
    """Each parameter that gives one of our fields and changes nothing else, with our name for it."""
    if p.type == "RBEN" or p["USE_BN"] or p["XREFERENCE"]:
        return {}
    names = {"L": "length", "VOLT": "voltage"} | ({} if "B" in p.given else {"KS": "solenoid"})
    if p.type in ("CSBEND", "SBEN") and not made.moves_orbit:
        names |= {"ANGLE": "angle"} | {f"E{n}": f"e{n}" for n in "12" if p.get(f"EDGE{n}_EFFECTS", 1)}
    if "KICK" in p.type and not p["TILT"] and all(p[key] == 1 for key in p.given if "CALIB" in key):
        names |= {"HKICK": "hkick", "VKICK": "vkick", "KICK": "vkick" if "V" in p.type else "hkick"}
    return names


def element(found: LteElement, energy: float, revolution: float) -> tuple[BuiltItem, Placed]:
    """What an element becomes at a beam energy [eV] and revolution rate [Hz], and its `origin`."""
    p = Parameters(found, energy, revolution)
    placed = Placed(found, p.strengths)
    if p.type not in TYPES:
        text = f"an elegant {p.type} becomes empty space"
        return (parts.empty_space(p.name, p["L"]), [(text, EFFECT_OF_TYPE.get(p.type, "optics"))]), placed
    made, findings = TYPES[p.type].build(p)
    # A type that understands DZ can be displaced by DX, DY and DZ.
    shift = Misalignment(p["DX"], p["DY"], p["DZ"]) if "DZ" in TYPES[p.type].understood else Misalignment()
    if isinstance(made, Element):
        made, of_alignment = parts.misaligned(made, shift)
        findings += of_alignment
    elif any(shift):
        findings.append((f"the misalignment of a {p.type} is dropped", "optics"))
    given = {key: value for key, value in p.given.items() if isinstance(value, Expression)}
    if given and isinstance(made, Element):
        units = {name: (key, 1.0) for key, name in _followed(p, made).items() if key in given}
        units |= {f"k{n}": each for n, each in p.strengths.items()}
        fields = {name: (unit * given[key], {key}) for name, (key, unit) in units.items() if key in given}
        made = with_read_formulas(made, given, fields)
    elif given and isinstance(made, Line):
        made = made.rebuilt(lambda e: [with_read_formulas(e, given, {})])
    return (made, findings + _other_parameters(p)), placed
