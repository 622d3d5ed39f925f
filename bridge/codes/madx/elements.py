"""MAD-X's element classes as neutral elements, with the attributes that each is known to have."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ...lattice.element import Element, Kind, Misalignment, Rectangle, WallPlace, single_order
from ...lattice.walls import apertures_of
from .. import reader_parts as parts
from ..reader_parts import Beam, Built, ElementClass, Finding
from .conventions import ALIGNMENT_KEYS, PLANES, coordinates, faces_of


class Attributes(dict[str, Any]):
    """An element's attributes; those left out are zero. The beam's `beta` and `revolution` are among them."""

    def __missing__(self, key: str) -> float:
        return 0.0


def _bend(name: str, a: Attributes) -> Built:
    if not a["arc"]:
        return Element(name, "marker"), []
    faces: dict[str, Any] = {"gap": 2 * a["hgap"]}
    findings: list[Finding] = []
    for side, face in enumerate(faces_of(a), 1):
        faces[f"e{side}"], faces[f"fint{side}"] = face or (0.0, 0.0)
        findings += [] if face else [(parts.SQUARE_FACE, "tracking")]
    field_angle = a["k0"] * a["arc"] or a["angle"]
    is_rounded = math.isclose(field_angle, a["angle"], rel_tol=1e-8)
    faces |= parts.kicks(0.0 if is_rounded else a["angle"] - field_angle, a["tilt"])
    kn = parts.strengths((0, a["k1"], a["k2"]), 1)
    return Element(name, "bend", a["arc"], a["angle"], kn, tilt=a["tilt"], **faces), findings


def _straight(kind: Kind, order: int) -> Callable[[str, Attributes], Built]:
    def build(name: str, a: Attributes) -> Built:
        if not a["arc"]:
            return Element(name, "marker"), []
        kn = single_order(order, a[f"k{order}"])
        ks = parts.strengths(single_order(order, a[f"k{order}s"]))
        return Element(name, kind, a["arc"], kn=kn, ks=ks, tilt=a["tilt"]), []

    return build


def _multipole(name: str, a: Attributes) -> Built:
    """As in TWISS, the dipole terms of KNL and KSL bend the design orbit. What ANGLE leaves kicks."""
    normal = a.get("knl", [0.0])
    skew = a.get("ksl", [0.0])
    angle = a["angle"] or normal[0]
    kick = angle - normal[0]
    values = {"tilt": a["tilt"], **parts.kicks(kick, a["tilt"])}
    angle *= abs(angle) > 1e-19
    if not (angle or skew[0]):
        kn, ks = parts.strengths(normal, 2), parts.strengths(skew)
        return Element(name, "multipole", kn=kn, ks=ks, **values), []
    findings: list[Finding] = []
    if not math.isclose(angle, normal[0], rel_tol=0.01, abs_tol=1e-12):
        findings.append(("a multipole gets the dispersion of its ANGLE, and not of its KNL", "approximate"))
    turn = 0.0
    if skew[0]:
        findings.append(("a multipole's KSL bends the design orbit, as in TWISS and unlike SURVEY", "note"))
        turn = math.atan(-skew[0] / angle) if angle else math.pi / 2
        angle = -skew[0] / math.sin(turn)
    pairs = enumerate(zip_longest(normal, skew, fillvalue=0.0), 1)
    fields = [parts.rolled_kick(complex(*pair), poles * turn) for poles, pair in pairs]
    values["tilt"] += turn
    if a["lrad"] and abs(math.sin(2 * values["tilt"])) > 1e-9:
        findings.append(("a slanted thin dipole focuses in its own plane, where MAD-X splits that", "optics"))
    if a["lrad"] and kick:
        findings.append(("a thin dipole's weak focusing is that of its angle, not of its field", "optics"))
    kn, ks = parts.strengths([k.real for k in fields], 2), parts.strengths([k.imag for k in fields])
    return Element(name, "thin_bend", 0.0, angle, kn, ks, radiation_length=a["lrad"], **values), findings


def _corrector(name: str, a: Attributes) -> Built:
    correction = a.get("correction", (0.0, 0.0))
    planes = PLANES.get(a["base"], "xy")
    horizontal = ((a["kick"] if planes == "x" else 0.0) or a["hkick"]) + correction[0]
    vertical = ((a["kick"] if planes == "y" else 0.0) or a["vkick"]) + correction[1]
    kick = complex(horizontal * (planes != "y"), vertical * (planes != "x"))
    return parts.corrector(name, a["arc"], kick, planes, a["tilt"]), []


def _cavity(name: str, a: Attributes) -> Built:
    beam, phase = Beam(a["beta"], a["revolution"]), math.tau * a["lag"]
    return parts.cavity(name, a["arc"], a["volt"] * 1e6, phase, a["freq"] * 1e6, beam, a["harmon"])


def _solenoid(name: str, a: Attributes) -> Built:
    if a["ksi"] and not a["arc"]:
        return Element(name, "marker"), [("a thin solenoid becomes a marker", "optics")]
    return parts.solenoid(name, a["arc"], a["ks"])


def _dipedge(name: str, a: Attributes) -> Built:
    return parts.pole_face(name, a["h"], a["e1"], 2 * a["hgap"] * a["fint"], a["tilt"]), []


_MATRIX_KEYS = [f"rm{row}{column}" for row in range(1, 7) for column in range(1, 7)]


def _matrix(name: str, a: Attributes) -> Built:
    theirs = np.reshape([a[key] for key in _MATRIX_KEYS], (6, 6))
    to_madx = coordinates(a["beta"])
    return parts.matrix_element(name, a["arc"], np.linalg.solve(to_madx, theirs @ to_madx))


def _passive(name: str, a: Attributes) -> Built:
    if a["base"] in _MONITORS:
        planes = parts.rolled_planes(PLANES.get(a["base"], "xy"), a["tilt"])
        return Element(name, "monitor", a["arc"], planes=planes), []
    return Element(name, "drift", a["arc"]) if a["base"] == "drift" else parts.empty_space(name, a["arc"]), []


_MONITORS = ("monitor", "hmonitor", "vmonitor")
_KICKERS = ("hkicker", "vkicker", "kicker", "tkicker")
_BEND = ElementClass(_bend, "angle k0 k1 k2 e1 e2 hgap fint fintx kill_ent_fringe kill_exi_fringe")
CLASSES = {
    "sbend": _BEND,
    "rbend": _BEND,
    "quadrupole": ElementClass(_straight("quadrupole", 1), "k1 k1s"),
    "sextupole": ElementClass(_straight("sextupole", 2), "k2 k2s"),
    "octupole": ElementClass(_straight("octupole", 3), "k3 k3s"),
    "multipole": ElementClass(_multipole, "knl ksl angle lrad"),
    "dipedge": ElementClass(_dipedge, "h e1 hgap fint entrance"),
    "matrix": ElementClass(_matrix, " ".join(_MATRIX_KEYS)),
    "rfcavity": ElementClass(_cavity, "volt lag freq harmon"),
    "solenoid": ElementClass(_solenoid, "ks ksi"),
    "srotation": ElementClass(lambda name, a: (Element(name, "rotation", tilt=a["angle"]), []), "angle"),
    **dict.fromkeys(_KICKERS, ElementClass(_corrector, "kick hkick vkick chkick cvkick")),
    **dict.fromkeys(("drift", "marker", "instrument", "placeholder", "collimator"), ElementClass(_passive)),
    **dict.fromkeys(("slmonitor", "blmonitor", "imonitor", "sixmarker", *_MONITORS), ElementClass(_passive)),
    **dict.fromkeys(("rcollimator", "ecollimator"), ElementClass(_passive, "xsize ysize")),
}
# We have no model of these devices. With all of the listed attributes at zero they are drifts.
POWERED_BY = {
    "elseparator": "ex ey ex_l ey_l",
    "beambeam": "charge",
    **dict.fromkeys(("crabcavity", "twcavity", "hacdipole", "vacdipole"), "volt"),
    "rfmultipole": "volt knl ksl",
    "nllens": "knll",
    "wire": "current",
    "thinwire": "ilnorm",
    "xrotation": "angle",
    "yrotation": "angle",
    "translation": "dx dy ds",
    "changeref": "patch_ang patch_trans",
}
# Given a length, these take up the space, but TWISS does not carry the beam through it.
_ALWAYS_THIN = frozenset(
    "xrotation yrotation translation changeref thinwire hacdipole vacdipole rfmultipole sixmarker".split()  # noqa: SIM905
)
_UNDERSTOOD_EVERYWHERE = {"l", "tilt", "at", "from", "apertype", "aperture", "aper_offset", *ALIGNMENT_KEYS}
# Book-keeping, and hints for MAKETHIN and APERTURE.
_LABELS = frozenset(
    """type comments slot_id assembly_id calib polarity kmax kmin mech_sep v_pos magnet aper_tol slice thick
    slice_straight lrad rbend_length chflag cvflag betrf pg shunt tfill""".split()  # noqa: SIM905
)
# TWISS ignores these, or has them only in second order. PTC or TRACK acts on them.
_BEYOND_LINEAR_OPTICS = frozenset(
    """knl ksl k0 k0s k1s k2s k3 k3s e1 e2 f1 f2 h1 h2 fint fintx hgap frngmax exact method model nst
    kill_ent_fringe kill_exi_fringe true_rbend n_bessel no_cavity_totalpath""".split()  # noqa: SIM905
)


def _apertures(a: Attributes) -> tuple[dict[str, Any], list[Finding]]:
    """The ellipse and the rectangle that the aperture attributes give."""
    first, second, third, fourth = [*a.get("aperture", ()), 0.0, 0.0, 0.0, 0.0][:4]
    shape = a.get("apertype", "circle")
    if not first and a["xsize"]:
        shape = "rectangle" if a["base"] == "rcollimator" else "ellipse"
        first = a["xsize"]
        second = a["ysize"]
    shapes = {
        "circle": ((first, first), None),
        "ellipse": ((first, second), None),
        "rectangle": (None, (first, second)),
        "rectcircle": ((third, third), (first, second)),
        "lhcscreen": ((third, third), (first, second)),
        "rectellipse": ((third, fourth), (first, second)),
    }
    if shape not in shapes:
        return {}, [(f"an aperture of type {shape} is dropped", "aperture")]
    if not first:
        return {}, []
    half_axes, half_sides = shapes[shape]
    x, y = [*a.get("aper_offset", ()), 0.0, 0.0][:2]
    found: dict[str, Any] = {}
    if half_axes and min(half_axes) > 0:
        found |= {"aperture": half_axes, "wall_place": WallPlace(x, y)}
        x = y = 0.0
    if half_sides and min(half_sides) > 0:
        width, height = half_sides
        found["rectangle"] = Rectangle(x - width, x + width, y - height, y + height)
    return found, [] if found else [("an aperture with a size of zero is dropped", "aperture")]


def _other_attributes(a: Attributes) -> Iterator[Finding]:
    known = CLASSES[a["base"]]
    others = set(a["given"]) - _UNDERSTOOD_EVERYWHERE - set(known.understood.split())
    others -= {key for key in _BEYOND_LINEAR_OPTICS if not a[key] or known.build is _passive}
    what, of_walls = f"a MAD-X {a['base']}", [key for key in others if key.startswith("aper")]
    beyond = _BEYOND_LINEAR_OPTICS
    return parts.dropped_attributes(what, others, note=_LABELS, tracking=beyond, aperture=of_walls)


ACTING = {
    **dict.fromkeys(("sbend", "rbend"), ("k0", "k1", "k2")),
    "quadrupole": ("k1", "k1s"),
    "sextupole": ("k2", "k2s"),
    "octupole": ("k3", "k3s"),
}
"""The field errors that TWISS takes in each class of thick magnet."""


def _sum(first: list[float], second: list[float]) -> list[float]:
    return [a + b for a, b in zip_longest(first, second, fillvalue=0.0)]


def with_errors(a: Attributes) -> tuple[Attributes, list[Finding]]:
    """The attributes with the errors of EFCOMP, and with AREX and AREY, and those that none can hold."""
    changed: dict[str, Any] = {}
    of_walls = [a.get("alignment_errors", {}).get(key, 0.0) for key in ("arex", "arey")]
    if any(of_walls):
        changed["aper_offset"] = _sum(a.get("aper_offset", []), of_walls)
    normal, skew = a.get("field_errors", ([], []))
    errors = {f"k{n}{kind}": k for kind, row in (("", normal), ("s", skew)) for n, k in enumerate(row) if k}
    if errors and a["base"] == "multipole":
        knl = a.get("knl", [0.0])
        if errors.get("k0"):  # an ANGLE of zero would count as none, and the error would bend the axis
            changed["angle"] = a["angle"] or knl[0] or 1e-20
        changed |= {"knl": _sum(knl, normal), "ksl": _sum(a.get("ksl", []), [0.0, *skew[1:]])}
        errors = {key: k for key, k in errors.items() if key == "k0s"}
    for key in [key for key in ACTING.get(a["base"], ()) if key in errors and a["arc"]]:
        nominal = a[key] or (a["angle"] / a["arc"] if key == "k0" else 0.0)
        changed[key] = nominal + errors.pop(key) / a["arc"]
    findings: list[Finding] = []
    if errors:
        is_linear = any(key.rstrip("s") in ("k0", "k1") for key in errors)
        text = f"field errors that a {a['base']} has no attribute for are dropped"
        findings.append((text, "optics" if is_linear else "tracking"))
    return Attributes(a | changed | {"given": a["given"] | changed}), findings


def misalignment(a: Attributes) -> Misalignment:
    """MAD-X adds the errors of a node to the misalignment of its element."""
    errors = a.get("alignment_errors", {})
    return Misalignment(*(a[key] + errors.get(key, 0.0) for key in ALIGNMENT_KEYS))


def element(name: str, a: Attributes) -> Built:
    """The neutral element, and all that it does not hold."""
    base = a["base"]
    if base in CLASSES:
        made, findings = CLASSES[base].build(name, a)
        findings += _other_attributes(a)
    else:
        is_off = base in POWERED_BY and not any(a[key] for key in POWERED_BY[base].split())
        made, findings = parts.without_model(name, a["arc"], "a MAD-X", base, is_off)
    if base in _ALWAYS_THIN and a["arc"]:
        findings.append((f"the length of a {base}, which MAD-X does not track through, is a drift", "optics"))
    apertures, of_apertures = _apertures(a)
    if apertures:
        made = replace(made, **apertures)
        if a["tilt"] != made.tilt and made.kind != "rotation":  # they roll with TILT, whatever the class
            rolled = Element(name, "marker", tilt=a["tilt"] - made.tilt, **apertures)
            made = replace(made, **apertures_of(rolled))
    made, of_alignment = parts.misaligned(made, misalignment(a))
    return made, findings + of_apertures + of_alignment
