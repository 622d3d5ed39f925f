"""Bmad's element classes as neutral elements, with the attributes that each is known to have."""

import cmath
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...lattice.alignment import further_along
from ...lattice.element import Element, Kind, Misalignment, Planes, Rectangle, WallPlace, phase_of
from ...lattice.line import Line, check_size
from ...lattice.walls import wall_markers
from .. import reader_parts as parts
from ..integration import GAUSS
from ..reader_parts import Beam, Built, ElementClass, Finding
from .conventions import OFFSET_KEYS, PLANE_LABELS, BmadElement, about_entrance, fint_from_bmad, matrix_of
from .fields import APERTURE_KEYS, KICKERS, PASSIVE, WIGGLERS, integrated_fields, is_off, own_kick

_SLICE_PHASE = 0.01
"""Two thin lenses in a slice of this focusing phase [rad] miss its focusing by 2e-6."""


def _fields(d: BmadElement, beam: Beam, tilt: float, order: int = 0) -> dict[str, Any]:
    """A magnet's strengths and kicks, as an `Element` takes them. `kn` goes at least to `order`."""
    is_on = d.word("is_on") != "f"
    length = d.value("l") if "multipole" not in d.key or d.key == "thick_multipole" else 0.0
    dipole, *higher = integrated_fields(d) if is_on else [0j]
    dipole += (d.value("dg") if is_on else -d.value("g")) * length
    kick = own_kick(d, beam.charge) * is_on - dipole.conjugate() * cmath.exp(1j * tilt)
    kn = [0.0, *(field.real / (length or 1.0) for field in higher)]
    ks = [0.0, *(field.imag / (length or 1.0) for field in higher)]
    return {"kn": parts.strengths(kn, order), "ks": parts.strengths(ks), "tilt": tilt, **parts.kicks(kick)}


def _faces(d: BmadElement) -> tuple[dict[str, Any], list[Finding]]:
    model = d.word("fringe_type", "basic_bend")
    ends = (False, False) if model in ("none", "soft_edge_only") else d.fringe_ends
    half_gaps = d.value("hgap"), float(d.attributes.get("hgapx", d.value("hgap")))
    integrals = d.value("fint"), float(d.attributes.get("fintx", d.value("fint")))
    gap = 2 * max(half_gaps)
    faces = {"gap": gap}
    is_soft = model == "soft_edge_only" and any(integrals) and gap
    for side, has_face, half_gap, fint in zip("12", ends, half_gaps, integrals, strict=True):
        if not has_face:
            continue
        edge = faces[f"e{side}"] = d.value(f"e{side}")
        fint *= 2 * half_gap / gap if gap else 1.0
        if model == "basic_bend":
            faces[f"fint{side}"] = fint_from_bmad(d.value("g"), edge, gap, fint)
        elif model in ("full", "linear_edge"):
            faces[f"fint{side}"] = fint
        elif model == "sad_full" and fint * gap:
            is_soft = True
    return faces, [("SAD's soft edge is dropped", "optics")] if is_soft else []


def _bend(name: str, d: BmadElement, beam: Beam) -> Built:
    length = d.value("l")
    if not length:
        return _magnet(name, d, beam)
    faces, findings = _faces(d)
    fields = _fields(d, beam, d.value("ref_tilt"), 1)
    return Element(name, "bend", length, d.value("g") * length, **fields, **faces), findings


def _planes(d: BmadElement) -> Planes:
    """A monitor's or a kicker's planes. A separator, or an instrument with a kick, is no orbit corrector."""
    of_class: dict[str, Planes] = {"hkicker": "x", "vkicker": "y"}
    of_class |= dict.fromkeys(("kicker", "monitor", "detector"), "xy")
    labelled = (planes for planes, label in PLANE_LABELS.items() if label == d.word("descrip"))
    return parts.rolled_planes(next(labelled, of_class.get(d.key, "")), d.value("tilt"))


def _hard_edges(d: BmadElement) -> tuple[bool, bool]:
    has_them = d.key == "quadrupole" and d.word("fringe_type") in ("full", "hard_edge_only")
    return d.fringe_ends if has_them else (False, False)


def _magnet(name: str, d: BmadElement, beam: Beam) -> Built:
    """A straight element with kicks or multipoles. Any solenoid field is left to `with_solenoid`."""
    length = d.value("l")
    orders: dict[str, int] = {"quadrupole": 1, "sextupole": 2, "octupole": 3}
    fields = _fields(d, beam, d.value("tilt"), orders.get(d.key, 0))
    if d.key not in orders and not (fields["kn"] or fields["ks"]):
        if d.key in KICKERS or fields["hkick"] or fields["vkick"]:
            kick = complex(fields["hkick"], fields["vkick"])
            return parts.corrector(name, length, kick, _planes(d)), []
        if d.key in ("monitor", "detector"):
            return Element(name, "monitor", length, planes=_planes(d)), []
        return Element(name, "drift", length) if d.key == "drift" else parts.empty_space(name, length), []
    if not length:
        return Element(name, "multipole", **fields), []
    nominal: Any = d.key if d.key in orders else "quadrupole"
    kind: Kind = nominal if d.key in orders else parts.straight_kind(fields["kn"], fields["ks"], nominal)
    return Element(name, kind, length, **fields, hard_edges=_hard_edges(d)), []


def _multipole(name: str, d: BmadElement, beam: Beam) -> Built:
    findings: list[Finding] = []
    if d.value("l"):
        findings.append(("the length of a thin multipole, which Bmad does not track, is dropped", "optics"))
    # With skew strengths, Bmad ignores its tilt.
    has_skew_strengths = any(re.fullmatch(r"k\d+sl", key) for key in d.attributes)
    fields = _fields(d, beam, 0.0 if has_skew_strengths else d.value("tilt"), 2)
    kick = complex(fields["hkick"], fields["vkick"])
    if not (kick and d.key == "multipole"):
        return Element(name, "multipole", **fields), findings
    if d.word("k0l_status") != "bends_reference":  # Bmad tracks it as a bend, but its matrix is a kick's
        findings.append(("a k0l with a straight reference orbit becomes a thin bend", "optics"))
    if (any(fields["kn"]) or any(fields["ks"])) and (d.value("t0") or d.value("k0sl")):
        findings.append(("the tilt of a thin dipole against its other fields is dropped", "optics"))
    angle = d.value("k0l") or -d.value("k0sl")
    fields |= {"hkick": 0.0, "vkick": 0.0, "tilt": math.remainder(cmath.phase(-kick / angle), math.tau)}
    return Element(name, "thin_bend", angle=math.copysign(abs(kick), angle), **fields), findings


def _cavity(name: str, d: BmadElement, beam: Beam) -> Built:
    voltage = 0.0 if d.word("is_on") == "f" else d.value("voltage") or d.value("gradient") * d.value("l")
    phase = math.pi - math.tau * (d.value("phi0") + d.value("phi0_multipass"))
    return parts.cavity(name, d.value("l"), voltage, phase, d.value("rf_frequency"), beam, d.value("harmon"))


def _wiggler(name: str, d: BmadElement, beam: Beam) -> Built:
    length = d.value("l")
    period = d.value("l_period") or length / (d.value("n_period") or math.inf)
    curvature = d.value("g_max") * (d.word("is_on") != "f")
    method = d.word("mat6_calc_method", d.word("tracking_method"))
    if method.startswith("symp_lie") or method == "taylor":  # Bmad's other methods ignore the polarity
        curvature *= abs(float(d.attributes.get("polarity", 1.0)))
    model = d.word("field_calc", "planar_model")
    findings: list[Finding] = []
    if curvature and model == "planar_model" and method not in ("", "auto", "bmad_standard"):
        findings.append(("a wiggler that Bmad tracks pole by pole gets its mean focusing", "approximate"))
    if not (length > 0 and period > 0):
        if curvature:
            findings.append((f"a Bmad {d.key} with no period becomes a drift", "optics"))
        return parts.empty_space(name, length), findings
    if model != "planar_model" and curvature:
        findings.append((f"the {model} field of a Bmad {d.key} becomes a flat sine field", "optics"))
    made = Element(name, "wiggler", length, tilt=d.value("tilt"), period=period, curvature=curvature)
    return made, findings


def _patch(name: str, d: BmadElement, beam: Beam) -> Built:
    findings: list[Finding] = []
    moves = [key for key in OFFSET_KEYS if d.value(key) and key != "z_offset"]
    if moves or (d.value("tilt") and d.value("z_offset")):
        findings.append(("a patch that shifts or turns the axis becomes a drift", "optics"))
    if d.value("tilt") and not d.value("z_offset"):
        return Element(name, "rotation", tilt=d.value("tilt")), findings
    return parts.empty_space(name, d.value("l")), findings


def _taylor(name: str, d: BmadElement, beam: Beam) -> Built:
    if d.word("is_on") == "f":
        return parts.matrix_element(name, d.value("l"), matrix_of(()))
    made, findings = parts.matrix_element(name, d.value("l"), matrix_of(d.terms))
    if any(term.coefficient and not term.inputs for term in d.terms):
        findings.append(("the constant terms of a Taylor map are dropped", "optics"))
    if any(term.coefficient and len(term.inputs) > 1 for term in d.terms):
        findings.append(("the nonlinear terms of a Taylor map are dropped", "tracking"))
    return made, findings


_KICKS = "hkick vkick kick"
_FACES = "e1 e2 fint fintx hgap hgapx fringe_type fringe_at"
CLASSES = {
    "sbend": ElementClass(_bend, f"g dg k1 k2 ref_tilt roll {_FACES} {_KICKS}"),
    **dict.fromkeys(
        ("quadrupole", "sextupole", "octupole", "thick_multipole", "solenoid", "sol_quad"),
        ElementClass(_magnet, f"k1 k2 k3 ks {_KICKS}"),
    ),
    **dict.fromkeys((*KICKERS, *PASSIVE, "fiducial", "fork", "photon_fork"), ElementClass(_magnet, _KICKS)),
    **dict.fromkeys(("multipole", "ab_multipole"), ElementClass(_multipole, "k0l_status")),
    **dict.fromkeys(WIGGLERS, ElementClass(_wiggler, "g_max l_period n_period field_calc polarity")),
    "rfcavity": ElementClass(
        _cavity, "voltage gradient rf_frequency harmon harmon_master phi0 phi0_multipass"
    ),
    "patch": ElementClass(_patch),
    "taylor": ElementClass(_taylor),
}
_UNDERSTOOD_EVERYWHERE = {"l", "tilt", "is_on", "field_master", "scale_multipoles", "multipoles_on", "r0_mag"}
_UNDERSTOOD_EVERYWHERE |= {*OFFSET_KEYS, *APERTURE_KEYS, "aperture_at", "offset_moves_aperture"}
# How Bmad integrates. Each other code chooses its own steps.
_NUMERICS = frozenset(
    """ds_step num_steps integrator_order tracking_method mat6_calc_method ptc_integration_type symplectify
    taylor_map_includes_offsets autoscale_amplitude autoscale_phase""".split()  # noqa: SIM905
)
# Book-keeping, and what only spin, collective effects or the readings of monitors feel.
_LABELS = re.compile(
    r"type|alias|descrip|gap|spin_\w+|csr_\w+|space_charge_method|[sl]r_wake\w*|lr_\w+|sr_\w+|noise|crunch\w*"
    r"|\w+_(err|calib)|n_sample|osc_amplitude|de_eta_meas|to_line|to_element|direction|new_branch|origin_\w+"
    r"|d\w+_origin|ix_to_\w+|is_mosaic|wrap_superimpose|create_jumbo_slave|longitudinal_mode"
)
_BEYOND_LINEAR_OPTICS = re.compile(
    r"h[12]|fringe_type|fringe_at|exact_multipoles|ptc_\w+|cavity_type|n_cell|n_rf_steps|[ab]([2-9]|\d\d)(_elec)?"
)
_LINEAR_METHODS = ("linear", "mad")


def _other_attributes(d: BmadElement) -> Iterator[Finding]:
    known = CLASSES[d.key]
    others = set(d.attributes) - _UNDERSTOOD_EVERYWHERE - _NUMERICS - set(known.understood.split())
    if known.build in (_bend, _magnet, _multipole):
        others = {name for name in others if not re.fullmatch(r"[abt]\d+|k\d+s?l", name)}
    if d.word("descrip") in PLANE_LABELS.values():
        others.remove("descrip")
    if any(_hard_edges(d)):
        others -= {"fringe_type", "fringe_at"}
    labels = others - {"wall"} if is_off(d) else set(filter(_LABELS.fullmatch, others))
    beyond = filter(_BEYOND_LINEAR_OPTICS.fullmatch, others)
    what = f"a Bmad {d.key}"
    yield from parts.dropped_attributes(what, others, note=labels, tracking=beyond, aperture=["wall"])
    if d.word("tracking_method") in _LINEAR_METHODS:
        yield f"an element with tracking_method = {d.word('tracking_method')} gets its whole map", "tracking"


_NO_LIMIT = 1e3
"""Where Bmad loses a particle in any case [m]."""


def _place(e: Element, d: BmadElement, centre: complex) -> WallPlace:
    """Limits stay on the design orbit, unless `offset_moves_aperture` is set, a collimator's default.

    Then they follow the element's offsets, but only those of a bend or a collimator follow its roll.
    """
    is_collimator = d.key.endswith("collimator")
    if d.word("offset_moves_aperture", "t" if is_collimator else "f") == "f":
        is_moved = any(map(d.value, ("tilt", "ref_tilt", "roll", *OFFSET_KEYS)))
        return WallPlace(centre.real, centre.imag, fixed=is_moved)
    roll = 0.0 if d.key == "sbend" else d.value("tilt") * is_collimator - e.tilt
    centre *= cmath.exp(1j * roll)
    return WallPlace(centre.real, centre.imag, roll)


def _with_walls(e: Element, d: BmadElement) -> Built:
    """The element, not yet misaligned, with the limits of its definition."""
    left, right, bottom, top = (
        d.value(f"{plane}{side}_limit") or d.value(f"{plane}_limit") or d.value("aperture") or _NO_LIMIT
        for plane in "xy"
        for side in "12"
    )
    if min(left, right, bottom, top) >= _NO_LIMIT or d.word("aperture_at") == "no_aperture":
        return e, []
    shape = d.word("aperture_type", "elliptical" if d.key == "ecollimator" else "rectangular")
    if shape == "rectangular":
        return replace(e, rectangle=Rectangle(-left, right, -bottom, top), wall_place=_place(e, d, 0j)), []
    if shape == "elliptical":
        place = _place(e, d, complex(right - left, top - bottom) / 2)
        return replace(e, aperture=((left + right) / 2, (bottom + top) / 2), wall_place=place), []
    return e, [(f"an aperture of type {shape} is dropped", "aperture")]


def misalignment_of(d: BmadElement, e: Element) -> Misalignment:
    """The definition's misalignment, about the entrance of the element `e` that was made of it."""
    if d.key == "patch":
        return Misalignment()
    return about_entrance(e, Misalignment(*(d.value(key) for key in (*OFFSET_KEYS, "roll"))))


def element(name: str, d: BmadElement, beam: Beam) -> Built:
    """The neutral element, and all that it does not hold. See `with_solenoid` for a solenoid's field."""
    if d.key in CLASSES:
        made, findings = CLASSES[d.key].build(name, d, beam)
        findings += _other_attributes(d)
    else:
        made = parts.empty_space(name, d.value("l"))
        findings = [(f"a Bmad {d.key} becomes a drift", "note" if is_off(d) else "optics")]
    if d.key == "taylor" and d.value("tilt"):
        findings.append(("the tilt of a Taylor map is dropped", "optics"))
    if _solenoid_of(d) and made.kind == "drift":
        made = Element(name, "solenoid", made.length, solenoid=_solenoid_of(d), tilt=d.value("tilt"))
    elif _solenoid_of(d) and made.kind == "corrector":  # only a magnet can be misaligned
        made = replace(made, kind="quadrupole", planes="xy")
    made, of_walls = _with_walls(made, d) if beam.meets_walls else (made, [])
    made, of_alignment = parts.misaligned(made, misalignment_of(d, made))
    return made, findings + of_walls + of_alignment * (not is_off(d))


def _solenoid_of(d: BmadElement) -> float:
    is_on = d.key in ("solenoid", "sol_quad") and d.word("is_on") != "f" and d.value("l")
    return d.value("ks") if is_on else 0.0


def with_solenoid(e: Element, d: BmadElement) -> Line | None:
    """A magnet that lies in a solenoid's field, as slices of that solenoid with thin lenses between them.

    None for any other element, which needs no slices.
    """
    solenoid = _solenoid_of(d)
    if not solenoid or e.kind == "solenoid":
        return None
    count = max(2, math.ceil(phase_of(replace(e, kind="quadrupole")) / _SLICE_PHASE))
    count = max(count, math.ceil(abs(solenoid) * e.length / _SLICE_PHASE / 10))
    check_size(5 * count, f"Element {e.name!r}")
    step = e.length / count
    lens = Element(
        f"{e.name}_k",
        "multipole",
        kn=tuple(k * step / 2 for k in e.kn),
        ks=tuple(k * step / 2 for k in e.ks),
        tilt=e.tilt,
        hkick=e.hkick / (2 * count),
        vkick=e.vkick / (2 * count),
    )
    end, middle, between = (
        Element(f"{e.name}_{number}", "solenoid", share * step, solenoid=solenoid)
        for number, share in enumerate((GAUSS, 1 - 2 * GAUSS, 2 * GAUSS), 1)
    )
    row = [end, *[lens, middle, lens, between] * count]
    row[-1] = end
    if e.misalignment:
        distance = 0.0
        for index, part in enumerate(row):
            row[index] = replace(part, misalignment=further_along(e, e.misalignment, distance))
            distance += part.length
    return Line(e.name, (*wall_markers(e), *row, *wall_markers(e, e.length)))
