"""Xsuite's element classes as neutral elements, with the attributes that each is known to have."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...lattice.alignment import further_along
from ...lattice.element import Element, Kind, Misalignment, Planes, Rectangle, WallPlace
from ...lattice.walls import apertures_of
from .. import reader_parts as parts
from ..madx.conventions import coordinates
from ..reader_parts import Beam, Built, ElementClass, Finding
from .conventions import ALIGNMENT_KEYS, KIND_KEY, has_exact_chromaticity, has_linear_edges

_STRAIGHTS: dict[str, tuple[Kind, int]] = {
    "Quadrupole": ("quadrupole", 1),
    "Sextupole": ("sextupole", 2),
    "Octupole": ("octupole", 3),
    "Multipole": ("octupole", 3),
}


def _tilt(e: Any) -> float:
    return float(getattr(e, "rot_s_rad", 0.0))


def _fields(e: Any, span: float, angle: float, order: int) -> dict[str, Any]:
    """The strengths over `span` [m], and as kicks whatever dipole field does not belong to the angle."""
    has_totals = hasattr(e, "get_total_knl_ksl")  # they hold the relative errors and the main field too
    normal, skew = e.get_total_knl_ksl() if has_totals else (np.array(e.knl, dtype=float), np.zeros(1))
    excess = 0.0 if math.isclose(normal[0], angle, rel_tol=1e-12) else normal[0] - angle

    kn = parts.strengths(normal / span, order)
    ks = parts.strengths(skew / span)
    if getattr(e, "isthick", False) and not (np.any(e.knl) or np.any(e.knl_rel)):  # spare them the rounding
        kn = parts.strengths([0.0, *(getattr(e, f"k{n}", 0.0) for n in (1, 2, 3))], order)
    return {"kn": kn, "ks": ks, "tilt": _tilt(e), **parts.kicks(complex(-excess, skew[0]), _tilt(e))}


def _straight(name: str, e: Any, beam: Beam) -> Built:
    kind, order = _STRAIGHTS[type(e).__name__]
    if not e.length:
        return Element(name, "multipole", **_fields(e, 1.0, 0.0, order)), []
    fields = _fields(e, float(e.length), 0.0, order)
    edges = bool(getattr(e, "edge_entry_active", 0)), bool(getattr(e, "edge_exit_active", 0))
    made = Element(name, kind, float(e.length), **fields, hard_edges=edges)
    if any(edges) and (any(made.kn[2:]) or any(made.ks)):
        return made, [("the fringe fields of all but the normal gradient are dropped", "tracking")]
    return made, []


def _multipole(name: str, e: Any, beam: Beam) -> Built:
    angle = float(getattr(e, "hxl", 0.0))
    if getattr(e, "isthick", False) and e.length:
        made, findings = _straight(name, e, beam)
        return made, findings + ([("the bending of a thick multipole is dropped", "optics")] if angle else [])
    fields = _fields(e, 1.0, angle, 0)
    if not angle:
        return Element(name, "multipole", **fields), []
    made = Element(name, "thin_bend", angle=angle, radiation_length=float(e.length), **fields)
    return made, _thin_field_error(made)


def _thin_field_error(made: Element) -> list[Finding]:
    if made.kind == "thin_bend" and (made.hkick or made.vkick):
        return [("a thin bend's field error becomes a kick, without weak focusing", "approximate")]
    return []


def _bend(name: str, e: Any, beam: Beam) -> Built:
    if not e.length:
        return Element(name, "marker"), [("a bend of no length is dropped", "optics")]
    angle = float(e.angle)
    rectangular = type(e).__name__ == "RBend"
    fields = _fields(e, float(e.length), angle, 1)
    gap = 2 * float(max(e.edge_entry_hgap, e.edge_exit_hgap))
    findings: list[Finding] = []
    for number, side, sign in ((1, "entry", -1), (2, "exit", 1)):
        edge, fint, hgap, model = (
            getattr(e, f"edge_{side}_{key}") for key in ("angle", "fint", "hgap", "model")
        )
        if rectangular:
            edge += (angle + sign * e.rbend_angle_diff) / 2
        if getattr(e, f"edge_{side}_active") and model != "suppressed":
            fields[f"e{number}"] = float(edge)
            fields[f"fint{number}"] = float(fint * 2 * hgap / gap if gap else fint)
    if rectangular and e.rbend_model == "straight-body" and (any(fields["kn"]) or any(fields["ks"])):
        findings.append(("the gradient of a straight bend follows the orbit, and not its axis", "optics"))
    if not (has_exact_chromaticity(e) or has_linear_edges(e)):
        findings.append(("Xsuite's model of a bend and its edges gives way to the target's", "tracking"))
    return Element(name, "bend", float(e.length), angle, gap=gap, **fields), findings


def _dipole_edge(name: str, e: Any, beam: Beam) -> Built:
    if e.model == "suppressed":
        return Element(name, "marker"), []
    made = parts.pole_face(name, float(e.k), float(e.e1), float(2 * e.hgap * e.fint), _tilt(e))
    return made, [] if e.model == "linear" else [("a full edge becomes a linear one", "tracking")]


def _cavity(name: str, e: Any, beam: Beam) -> Built:
    phase, frequency = float(e.phase + math.radians(e.lag)), e.frequency + e.harmonic * beam.revolution
    return parts.cavity(name, float(e.length), float(e.voltage), phase, frequency, beam)


def _solenoid(name: str, e: Any, beam: Beam) -> Built:
    return parts.solenoid(name, float(e.length), float(e.ks))


def _passive(name: str, e: Any, beam: Beam) -> Built:
    kind = type(e).__name__
    if "Limit" in kind:
        return Element(name, "marker"), [(f"an aperture of the class {kind} is dropped", "aperture")]
    return Element(name, "monitor" if kind in _MONITORS else "marker"), []


def _rotation(name: str, e: Any, beam: Beam) -> Built:
    return Element(name, "rotation", tilt=math.radians(e.angle) if hasattr(e, "angle") else _tilt(e)), []


def _matrix(name: str, e: Any, beam: Beam) -> Built:
    to_theirs = coordinates(beam.beta)
    return parts.matrix_element(name, float(e.length), np.linalg.solve(to_theirs, np.array(e.m1) @ to_theirs))


def _limit(name: str, e: Any, beam: Beam) -> Built:
    place = WallPlace(float(e.shift_x), float(e.shift_y), _tilt(e) + float(e.rot_s_rad_no_frame))
    found: dict[str, Any] = {"wall_place": place}
    if hasattr(e, "a_squ"):
        found["aperture"] = math.sqrt(e.a_squ), math.sqrt(e.b_squ)
    if hasattr(e, "max_x"):
        low_x = getattr(e, "min_x", -e.max_x)
        low_y = getattr(e, "min_y", -e.max_y)
        found["rectangle"] = Rectangle(low_x, e.max_x, low_y, e.max_y)
    findings: list[Finding] = []
    if e.shift_s or e.rot_x_rad or e.rot_y_rad:
        findings.append(("an aperture's shift along the beam, its pitch and its yaw are dropped", "aperture"))
    return Element(name, "marker", **apertures_of(Element(name, "marker", **found))), findings


_MAGNET = "knl ksl knl_rel ksl_rel main_is_skew main_order order inv_factorial_order"
_EDGES = " ".join(
    f"edge_{side}_{key}" for side in ("entry", "exit") for key in ("active", "model", "angle", "fint", "hgap")
)
_BEND = f"{_MAGNET} {_EDGES} k0 k1 k2 h angle k0_from_h"
_MONITORS = [
    f"{kind}Monitor" for kind in ("Particles", "LastTurns", "BeamPosition", "BeamSize", "BeamProfile")
]
_DRIFT = ElementClass(lambda name, e, beam: (Element(name, "drift", float(e.length)), []))

CLASSES = {
    **dict.fromkeys(("Drift", "DriftExact", "Device"), _DRIFT),
    **dict.fromkeys(("Marker", *_MONITORS), ElementClass(_passive)),
    "Bend": ElementClass(_bend, _BEND),
    "RBend": ElementClass(
        _bend, f"{_BEND} length_straight rbend_model rbend_angle_diff rbend_compensate_sagitta"
    ),
    "Quadrupole": ElementClass(_straight, f"{_MAGNET} {_EDGES} k1 k1s"),
    "Sextupole": ElementClass(_straight, f"{_MAGNET} {_EDGES} k2 k2s"),
    "Octupole": ElementClass(_straight, f"{_MAGNET} {_EDGES} k3 k3s"),
    "Multipole": ElementClass(_multipole, f"{_MAGNET} hxl isthick _isthick"),
    **dict.fromkeys(("SimpleThinQuadrupole", "SimpleThinBend"), ElementClass(_multipole, "knl hxl")),
    "DipoleEdge": ElementClass(_dipole_edge, "k e1 fint hgap model side r21 r43"),
    "Cavity": ElementClass(_cavity, "voltage frequency harmonic lag phase"),
    **dict.fromkeys(("UniformSolenoid", "Solenoid"), ElementClass(_solenoid, "ks order inv_factorial_order")),
    "Rotation": ElementClass(_rotation, "seq"),
    "SRotation": ElementClass(_rotation, "angle cos_z sin_z"),
    "FirstOrderTaylorMap": ElementClass(_matrix, "m1"),
    **dict.fromkeys(("LimitRect", "LimitEllipse", "LimitRectEllipse"), ElementClass(_limit)),
    **dict.fromkeys(("LimitRacetrack", "LimitPolygon", "LongitudinalLimitRect"), ElementClass(_passive)),
}
# We have no model of these devices. With all of the listed attributes at zero they are drifts.
POWERED_BY = {
    "CrabCavity": "crab_voltage",
    "RFMultipole": "voltage knl ksl",
    "ACDipole": "volt",
    "Exciter": "knl ksl",
    "Elens": "current residual_kick_x residual_kick_y",
    "Wire": "current post_subtract_px post_subtract_py",
    "NonLinearLens": "knll",
    "XYShift": "dx dy",
    "Translation": "shift_x shift_y shift_s",
    "XRotation": "angle",
    "YRotation": "angle",
    "ZetaShift": "dzeta",
    "TimeDelay": "shift_zeta",
    "ReferenceEnergyIncrease": "Delta_p0c",
}
_UNDERSTOOD_EVERYWHERE = frozenset(("__class__", "length", "rot_s_rad", "rot_shift_anchor", *ALIGNMENT_KEYS))
_NUMERICS = frozenset(("model", "integrator", "num_multipole_kicks", "num_kicks", "radiation_flag"))
_LABELS = frozenset(("extra", "prototype", "name_associated_aperture"))


def _other_attributes(e: Any, understood: str) -> Iterator[Finding]:
    """`to_dict` leaves out whatever has its default value."""
    given = {key for key, value in e.to_dict().items() if isinstance(value, str | dict) or np.any(value)}
    if type(e).__name__ == "UniformSolenoid" and not (e.edge_entry_active and e.edge_exit_active):
        given.add("edge_entry_active")
    if getattr(e, "extra", {}).keys() == {KIND_KEY}:
        given.remove("extra")
    others = given - _UNDERSTOOD_EVERYWHERE - _NUMERICS - set(understood.split())
    return parts.dropped_attributes(f"an Xsuite {type(e).__name__}", others, note=_LABELS)


def _placed(e: Any, made: Element) -> Built:
    shift = Misalignment(*(float(getattr(e, key, 0.0)) for key in ALIGNMENT_KEYS))
    findings: list[Finding] = []
    if made.kind == "rotation":
        if shift.dtheta or shift.dphi:
            findings.append(("a rotation about x or y is dropped", "optics"))
        return made, findings
    if made.kind == "matrix" and _tilt(e) and type(e).__name__ != "DipoleEdge":
        findings.append(("the tilt of a matrix is dropped", "optics"))
    anchor = float(getattr(e, "rot_shift_anchor", 0.0))
    if anchor and any(shift):
        stand_in = made if made.length else Element(made.name, "drift", 1.0)
        shift = further_along(stand_in, shift, -anchor)
    made, of_shift = parts.misaligned(made, shift)
    return made, findings + of_shift


def _slice(name: str, e: Any, parent: Element) -> Built:
    """A slice takes its share of the neutral element that its parent is."""
    kind = type(e).__name__
    weight = float(e.weight)
    body = replace(parent, name=name, e1=0.0, e2=0.0, gap=0.0, fint1=0.0, fint2=0.0)
    if parent.misalignment and parent.length:
        body = replace(body, misalignment=further_along(parent, parent.misalignment, float(e.slice_offset)))
    if kind.startswith("Drift"):
        return Element(name, "drift", parent.length * weight), []
    if kind.endswith(("Entry", "Exit")):
        if not parent.angle:
            return Element(name, "marker"), []
        edge, fint = (parent.e1, parent.fint1) if kind.endswith("Entry") else (parent.e2, parent.fint2)
        angle = parent.angle - parts.rolled_kick(complex(parent.hkick, parent.vkick), -parent.tilt).real
        face = parts.pole_face(name, angle / parent.length, edge, parent.gap * fint, parent.tilt)
        return parts.misaligned(face, body.misalignment or Misalignment())
    shares = {key: getattr(parent, key) * weight for key in ("length", "angle", "hkick", "vkick", "voltage")}
    if not kind.startswith("Thick"):
        length, shares["length"] = shares["length"], 0.0
        if parent.kind not in ("cavity", "drift"):
            shares |= {key: tuple(k * length for k in getattr(parent, key)) for key in ("kn", "ks")}
            shares["kind"] = "thin_bend" if parent.angle else "multipole"
        if parent.angle:
            shares["radiation_length"] = length
    return replace(body, **shares), []


def element(name: str, e: Any, parent: Any, beam: Beam) -> Built:
    """The neutral element, and all that it does not hold. `parent` is that of a slice, or None."""
    kind = type(e).__name__
    if parent is not None:
        whole, findings = element(name, parent, None, beam)
        made, of_slice = _slice(name, e, whole)
        if e.delta_taper:
            of_slice += parts.dropped_attributes("a slice", ["delta_taper"])
        if made.kind == "thin_bend" and made.misalignment:
            of_slice.append(("a displaced bend's thin slices get another closed orbit", "approximate"))
        return made, findings + of_slice + _thin_field_error(made)
    if kind not in CLASSES:
        length = float(e.length) if getattr(e, "isthick", False) else 0.0
        is_off = kind in POWERED_BY and not any(np.any(getattr(e, key)) for key in POWERED_BY[kind].split())
        return parts.without_model(name, length, "an Xsuite", kind, is_off)
    build, understood, _ = CLASSES[kind]
    made, findings = build(name, e, beam)
    if build in (_passive, _limit):  # none of their attributes acts on the optics
        return made, findings
    made, of_position = _placed(e, made)
    return made, [*findings, *_other_attributes(e, understood), *of_position]


def as_device(e: Any, made: Element, monitor: Planes, corrector: Planes) -> Element:
    """The element as a monitor or a corrector, given the planes in which its line lists it as either.

    One of no plane is in no list, so our exports name its kind in `extra`.
    """
    named = getattr(e, "extra", {}).get(KIND_KEY)
    if (monitor or named == "monitor") and made.kind in ("marker", "drift", "monitor"):
        return replace(made, kind="monitor", planes=monitor)
    has_fields = any((made.angle, made.solenoid, *made.kn, *made.ks))
    if (corrector or named == "corrector") and hasattr(e, "ksl") and not has_fields:
        planes = parts.rolled_planes(corrector, made.tilt)
        return Element(made.name, "corrector", made.length, hkick=made.hkick, vkick=made.vkick, planes=planes)
    return made


def as_tracked(e: Any, made: Element) -> tuple[Element, ...]:
    """A quadrupole with a gradient in its arrays, which by default Xsuite takes as one kick in its middle.

    For any other element this is empty.
    """
    if type(e).__name__ != "Quadrupole" or e.model != "adaptive" or e.num_multipole_kicks > 1:
        return ()
    extra = (made.normal(1) - float(e.k1)) * made.length
    if abs(extra) < 1e-12 or made.misalignment:
        return ()
    kn = (0.0, float(e.k1), *made.kn[2:])
    half = replace(made, length=made.length / 2, kn=kn, hkick=made.hkick / 2, vkick=made.vkick / 2)
    return half, Element(f"{made.name}_k", "multipole", kn=(0.0, extra), tilt=made.tilt), half
