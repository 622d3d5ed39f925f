"""Bmad. It has no periodicity and no lumped energy loss, and its thin bends do not focus.

The file is a whole lattice: it sets the beam and a closed geometry, and puts its line in use.
"""

import cmath
import math
import re
from collections.abc import Callable, Iterator

from mathieu_bridge.codes.bmad.conventions import (
    CODE,
    DAMPING,
    FLOOR_KEYS,
    OFFSET_KEYS,
    OWN_ORDERS,
    PLANE_LABELS,
    SMALL_STEPS,
    BmadElement,
    about_centre,
    fint_for_bmad,
    fringe_at,
    taylor_terms,
)
from mathieu_bridge.lattice.element import Element, Kind, kept_origin, phase_of
from mathieu_bridge.lattice.expressions import OPERATORS, Expression, Identity
from mathieu_bridge.lattice.line import Line
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.physics.constants import rigidity

from .target import (
    NameRule,
    Writer,
    as_read,
    changed_orders,
    counted,
    header,
    number,
    original_settings,
    wrapped,
)
from .variables import in_writing, infix, note_written

Attributes = dict[str, float | str]

_CONTROLLED = re.compile(r"l|g|e[12]|k\d+l?|[ab]\d+|[hv]?kick|ks|voltage")
_METHOD = "fixed_step_runge_kutta"
_STEP_PHASE = 0.05
"""The focusing phase [rad] of one Runge-Kutta step, which then keeps the tunes to 1e-8 of their value."""


def _integration(e: Element) -> Attributes:
    """Bmad's default method takes small angles in a bend with a gradient, and few steps through other fields.

    Its adaptive steps are too long for the small amplitudes from which it takes a matrix.
    With radiation on, that matrix is damped, and Tao would damp it again unless it is made symplectic.
    """
    is_nonlinear = any(e.kn[2:]) or any(e.ks[2:]) or e.kind in ("sextupole", "octupole")
    steps = max(4 if is_nonlinear else 1, math.ceil(phase_of(e) / _STEP_PHASE))
    return {"tracking_method": _METHOD, "num_steps": steps, "symplectify": "T"}


def _multipoles(e: Element, held: tuple[int, ...] = ()) -> Attributes:
    """The a_n and b_n of all strengths but the normal ones of the `held` orders."""
    found: Attributes = {}
    for order in range(1, max(len(e.kn), len(e.ks))):
        scale = (e.length or 1.0) / math.factorial(order)
        found[f"b{order}"] = 0.0 if order in held else e.normal(order) * scale
        found[f"a{order}"] = e.skew(order) * scale
    return {name: value for name, value in found.items() if value}


def _magnet(e: Element, key: str) -> Attributes:
    """The fields of a thick magnet of this class."""
    held = OWN_ORDERS[key]
    attributes: Attributes = {f"k{order}": e.normal(order) for order in held}
    kick = complex(e.hkick, e.vkick)
    if e.misalignment and key != "sbend":  # Bmad's kicks do not turn with a straight magnet
        kick *= cmath.exp(1j * e.misalignment.dpsi)
    if key == "sbend":  # a field error acts at the pole faces too, which Bmad's hkick does not
        error = (kick * cmath.exp(-1j * e.tilt)).real
        attributes["dg"] = -error / float(e.length)
        kick -= error * cmath.exp(1j * e.tilt)
    attributes |= {"hkick": kick.real, "vkick": kick.imag}
    multipoles = _multipoles(e, held)
    if multipoles:
        attributes |= {"scale_multipoles": "F", **multipoles}
    is_exact = key == "quadrupole" or (key == "sbend" and not any(e.kn))
    return attributes if is_exact and not (multipoles or kick) else attributes | _integration(e)


def _bend(e: Element, linear_faces: bool = False) -> BmadElement:
    h = float(e.angle / e.length)
    fint = e.fint1 if linear_faces else fint_for_bmad(h, e.e1, e.gap, e.fint1)
    fintx = e.fint2 if linear_faces else fint_for_bmad(h, e.e2, e.gap, e.fint2)
    faces: Attributes = {"e1": e.e1, "e2": e.e2, "hgap": e.gap / 2, "fint": fint}
    if linear_faces:
        faces["fringe_type"] = "linear_edge"
    if fintx != fint:
        faces["fintx"] = number(fintx)  # left out, it copies fint; so it is written even when it is zero
    return BmadElement("sbend", {"angle": e.angle, "ref_tilt": e.tilt, **faces, **_magnet(e, "sbend")})


def _straight(e: Element) -> BmadElement:
    fringes: Attributes = {}
    if any(e.hard_edges):
        fringes = {"fringe_type": "hard_edge_only", "fringe_at": fringe_at(*e.hard_edges)}
    return BmadElement(e.kind, {"tilt": e.tilt, **fringes, **_magnet(e, e.kind)})


def _thin(e: Element) -> BmadElement:
    if e.misalignment and (e.misalignment.dtheta or e.misalignment.dphi):  # the thin classes have no pitch
        return BmadElement("thick_multipole", {"tilt": e.tilt, **_multipoles(e)})
    if any(e.ks):
        return BmadElement("ab_multipole", {"tilt": e.tilt, **_multipoles(e)})
    return BmadElement("multipole", {"tilt": e.tilt, **{f"k{n}l": k for n, k in enumerate(e.kn)}})


def _corrector(e: Element) -> BmadElement:
    if e.planes in ("x", "y"):
        return BmadElement("hkicker" if e.planes == "x" else "vkicker", {"kick": e.hkick + e.vkick})
    label = PLANE_LABELS.get(e.planes, "")
    return BmadElement("kicker", {"hkick": e.hkick, "vkick": e.vkick, "descrip": label})


def _marker(e: Element) -> BmadElement:
    """Only a collimator's limits follow its offsets and its tilt."""
    if place := e.wall_place:
        moves: Attributes = {"x_offset": place.dx, "y_offset": place.dy, "tilt": place.roll}
        return BmadElement("ecollimator" if e.aperture else "rcollimator", moves)
    return BmadElement("marker", {})


def _phi0(e: Element) -> float:
    """Bmad's RF phase [turns]. At 0 a ring above transition is stable."""
    return 0.5 - e.phase / math.tau


def _wiggler(e: Element) -> BmadElement:
    return BmadElement("wiggler", {"g_max": abs(e.curvature), "l_period": e.period, "tilt": e.tilt})


DEFINITIONS: dict[Kind, Callable[[Element], BmadElement]] = {
    "drift": lambda e: BmadElement("pipe" if e.aperture or e.rectangle else "drift", {}),
    "marker": _marker,
    "monitor": lambda e: BmadElement("monitor", {"descrip": PLANE_LABELS.get(e.planes, "")}),
    "bend": _bend,
    "quadrupole": _straight,
    "sextupole": _straight,
    "octupole": _straight,
    "multipole": _thin,
    "corrector": _corrector,
    "solenoid": lambda e: BmadElement("solenoid", {"ks": e.solenoid, "tilt": e.tilt}),
    "rotation": lambda e: BmadElement("patch", {"tilt": e.tilt}),
    "cavity": lambda e: BmadElement(
        "rfcavity", {"voltage": e.voltage, "harmon": e.harmonic, "phi0": _phi0(e)}
    ),
    "matrix": lambda e: BmadElement("taylor", {}, taylor_terms(e.matrix)),
    "wiggler": _wiggler,
}


def _aperture(e: Element) -> Attributes:
    where: Attributes = {"aperture_at": "both_ends"} if e.length else {}
    if e.aperture:
        return {"x_limit": e.aperture[0], "y_limit": e.aperture[1], "aperture_type": "elliptical", **where}
    box = e.rectangle
    if box is None:
        return {}
    limits = {"x1_limit": -box.x_min, "x2_limit": box.x_max, "y1_limit": -box.y_min, "y2_limit": box.y_max}
    return {name: limit or 1e-12 for name, limit in limits.items()} | where  # a limit of 0 is none in Bmad


def _new_definition(e: Element, linear_faces: bool) -> BmadElement:
    d = _bend(e, linear_faces) if e.kind == "bend" else DEFINITIONS[e.kind](e)
    attributes: Attributes = {"l": e.length, **d.attributes, **_aperture(e)}
    if e.misalignment:
        *offsets, roll = about_centre(e)
        attributes.update(zip(OFFSET_KEYS, offsets, strict=True))
        attributes |= {"roll": roll} if d.key == "sbend" else {"tilt": e.tilt + roll}
    return d._replace(attributes={name: value for name, value in attributes.items() if value})


def _original_definition(e: Element, d: BmadElement, linear_faces: bool) -> BmadElement:
    """The element as its file had it, with any strengths and phase that were changed since."""

    before = as_read(e)
    if e.kn != before.kn and (d.word("is_on") == "f" or d.word("multipoles_on") == "f" or not e.length):
        return _new_definition(e, linear_faces)
    attributes = dict(d.attributes)
    for order, change in changed_orders(e).items():
        if order in OWN_ORDERS.get(d.key, ()):
            attributes[f"k{order}"] = d.value(f"k{order}") + change
        else:
            attributes[f"b{order}"] = d.value(f"b{order}") + change * e.length / math.factorial(order)
            attributes["scale_multipoles"] = "F"
    if e.phase != before.phase:
        attributes["phi0"] = _phi0(e) - d.value("phi0_multipass")
    if d.word("harmon_master") == "t" and e.harmonic:
        attributes.pop("rf_frequency", None)
        attributes["harmon"] = e.harmonic
    if d.key == "patch" and d.word("user_sets_length") != "t":
        attributes.pop("l", None)
    return d._replace(attributes=attributes)


def _value_text(value: float | str) -> str:
    if isinstance(value, str):  # a label stays text, whatever it holds
        return '"' + re.sub(r"[^A-Za-z0-9 _.:+/()-]", "_", value[1:-1]) + '"' if value[0] == '"' else value
    return f"{value:.0f}" if not value % 1 and abs(value) < 1e6 else number(value)


def _overlays(elements: list[Element], linear_faces: bool) -> Iterator[str]:
    """One overlay for each group of variables that act together. It is named after the first."""
    from scipy.cluster.hierarchy import DisjointSet

    slaves: dict[str, Expression] = {}
    for e in (in_writing(e) for e in elements if e.formulas and not kept_origin(e, CODE)):
        attributes = _new_definition(e, linear_faces).attributes
        if "angle" in attributes:  # an overlay sets the curvature
            attributes["g"] = e.angle / e.length
        slaves |= {
            f"{e.name}[{name}]": value
            for name, value in attributes.items()
            if isinstance(value, Expression) and _CONTROLLED.fullmatch(name)
        }
    inputs = {slave: list(_independent(formula)) for slave, formula in slaves.items()}
    groups = DisjointSet(each for own in inputs.values() for each in own)
    overlays: dict[Identity, list[str]] = {}
    for own in inputs.values():
        for other in own:
            groups.merge(own[0], other)
    for slave, formula in slaves.items():
        note_written(formula)
        overlays.setdefault(groups[inputs[slave][0]], []).append(f"{slave}: {infix(formula, inline=True)}")
    for first, terms in overlays.items():
        group = sorted(groups.subset(first))
        opening = f"{group[0][0]}_knob: overlay = {{" + ",\n    ".join(terms) + "},\n    var = {"
        values = ", ".join(f"{name} = {number(value)}" for name, value in group)
        yield wrapped(opening, [name for name, _ in group], " },\n") + wrapped("   ", values.split(", "), "")


def _independent(formula: Expression) -> Iterator[Identity]:
    for term in (term for term in formula.terms() if term.operator == "="):
        definition = term.operands[0]
        yield from _independent(definition) if isinstance(definition, Expression) else [term.identity]


def definition(e: Element, energy: float, linear_faces: bool = False) -> str:
    """The statement that defines an element, for a beam of this energy [eV]."""
    origin = kept_origin(e, CODE)
    if origin:
        d = _original_definition(e, origin.data, linear_faces)
    else:
        d = _new_definition(in_writing(e), linear_faces)
    attributes = {name: each if isinstance(each, str) else float(each) for name, each in d.attributes.items()}
    if "g_max" in attributes:  # Bmad takes a wiggler's field in tesla
        attributes["b_max"] = float(attributes.pop("g_max")) * rigidity(energy)
    parts = [d.key, *(f"{name} = {_value_text(value)}" for name, value in attributes.items())]
    parts += [f"{{{term.output}: {number(term.coefficient)} | {term.inputs}}}" for term in d.terms]
    return wrapped(f"{e.name}:", parts, "")


def _settings(lattice: Lattice) -> Iterator[str]:
    settings = {"parameter[geometry]": "closed", "parameter[particle]": "electron"}
    settings |= original_settings(lattice, CODE)
    settings["parameter[e_tot]"] = number(lattice.energy)
    if lattice.radiates:
        settings[DAMPING] = "T"
    for key, value in zip(FLOOR_KEYS, lattice.floor or (), strict=False):
        settings[f"beginning[{key}]"] = number(value)
    return (f"{name} = {value}" for name, value in settings.items())


def _render(lattice: Lattice, suffix: str) -> bytes:
    lines = [item for item in lattice.line.definitions() if isinstance(item, Line)]
    text = [f"! {line}" for line in header(lattice)]
    elements = [definition(e, lattice.energy, lattice.linear_faces) for e in lattice.line.distinct]
    text += ["", *_settings(lattice)]
    if any(_METHOD in statement.lower() for statement in elements):
        text.append(SMALL_STEPS)
    text += ["", *elements, *_overlays(lattice.line.distinct, lattice.linear_faces), ""]
    text += [wrapped(f"{line.name}: line = (", counted(line), " )") for line in lines]
    text += ["", f"use, {lattice.name}", ""]
    return "\n".join(text).encode()


# Bmad's statements, its own elements and lists of settings, and its classes of elements.
_RESERVED = frozenset(
    """beam beginning end bmad_com ptc_com space_charge_com parameter particle_start beam_start root call use
    title print return end_file setenv superimpose no_superimpose no_digested write_digested expand_lattice
    parser_debug debug_marker use_local_lat_file redef calc_reference_orbit merge_elements slice_lattice
    combine_consecutive_elements remove_elements start_branch_at line list ab_multipole ac_kicker beambeam
    capillary converter crab_cavity crystal custom detector diffraction_plate drift e_gun ecollimator
    elseparator em_field feedback fiducial fixer floor_shift foil fork girder gkicker group hkicker hybrid
    instrument kicker lcavity lens marker mask match mirror monitor multilayer_mirror multipole null_ele
    octupole overlay patch photon_fork photon_init pickup pipe quadrupole ramper rbend rcollimator rf_bend
    rfcavity sad_mult sample sbend sextupole sol_quad solenoid taylor thick_multipole undulator vkicker
    wiggler beginning_ele""".split()  # noqa: SIM905
)

WRITER = Writer(
    _render,
    NameRule(r"[^A-Za-z0-9_.]", 32, lambda name: name.lower() in _RESERVED),
    apertures="either",
    without_apertures=("matrix", "rotation"),
    planes=dict.fromkeys(("corrector", "monitor"), ("x", "y", "")),
    radiation_switch=True,
    hard_edges=("quadrupole",),
    kicks_in_magnets=True,
    thin_bends=False,
    skew_bends=True,
    wigglers=True,
    code=CODE,
    variables=NameRule(
        r"[^A-Za-z0-9_]", 35, lambda name: name.lower() in {*_RESERVED, "pi", "twopi", "e", "degrees"}
    ),
    operators=frozenset(OPERATORS) - {"log10", "sinh", "cosh", "tanh"},
)
