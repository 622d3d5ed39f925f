"""The fields of Bmad's elements in one form, and the cutting and adding of those that are superimposed."""

import cmath
import math
import re

from ...physics.constants import SPEED_OF_LIGHT
from .conventions import OFFSET_KEYS, OWN_ORDERS, BmadElement, fringe_at

PASSIVE = ("drift", "pipe", "instrument", "monitor", "marker", "rcollimator", "ecollimator", "detector")
KICKERS = ("kicker", "hkicker", "vkicker", "elseparator")
WIGGLERS = ("wiggler", "undulator")
MULTIPOLE = re.compile(r"([ab])(\d+)")
THIN_STRENGTH = re.compile(r"k(\d+)s?l")
APERTURE_KEYS = (
    "aperture_type",
    "aperture",
    *(f"{side}_limit" for side in ("x", "y", "x1", "x2", "y1", "y2")),
)
_ORDERS = 22
"""Bmad's multipoles go up to the order 21."""
_IN_TESLA = {
    "b_field": "g",
    "db_field": "dg",
    "b1_gradient": "k1",
    "b2_gradient": "k2",
    "b3_gradient": "k3",
    "bs_field": "ks",
    "bl_kick": "kick",
    "bl_hkick": "hkick",
    "bl_vkick": "vkick",
}
# For each class whose multipoles scale with its main field: that field, and its order.
_MAIN_FIELD = {
    "quadrupole": ("k1", 1),
    "sol_quad": ("k1", 1),
    "solenoid": ("ks", 1),
    "sextupole": ("k2", 2),
    "octupole": ("k3", 3),
}
_STRAIGHT = (*_MAIN_FIELD, "thick_multipole", *KICKERS, *PASSIVE)


def _main_field(d: BmadElement) -> tuple[float, int] | None:
    """The integrated strength to which a class's multipoles are relative by default, and its order."""
    if d.key in _MAIN_FIELD:
        name, order = _MAIN_FIELD[d.key]
        return d.value(name) * d.value("l"), order
    if d.key == "sbend":
        return (d.value("g") + d.value("dg")) * d.value("l"), 0
    if d.key in KICKERS:
        kicks = [d.value(name) for name in ("kick", "hkick", "vkick") if d.value(name)]
        return (kicks[0] if len(kicks) == 1 else math.hypot(*kicks)), 0
    return None


def normalised(d: BmadElement, momentum: float, charge: int) -> BmadElement:
    """The element with fields as strengths at this momentum [eV/c], and multipoles that do not scale."""
    per_tesla = charge * SPEED_OF_LIGHT / momentum
    attributes = dict(d.attributes)
    for name in ("delta_ref_time", "l_rectangle", "fiducial_pt"):  # they follow from the rest, or led to it
        attributes.pop(name, None)
    if math.isclose(d.value("p0c"), momentum, rel_tol=1e-12):  # that of an element in a multipass line
        del attributes["p0c"]
        attributes.pop("multipass_ref_energy", None)
    in_tesla = d.word("field_master") == "t"
    if d.key in WIGGLERS:
        if "b_max" in attributes:
            attributes["g_max"] = float(attributes.pop("b_max")) * abs(per_tesla)
        attributes.pop("field_master", None)
    elif d.key in ("sbend", "multipole", "ab_multipole", *_STRAIGHT) and d.key != "elseparator":
        attributes.pop("field_master", None)
        for name in d.attributes:
            if name in _IN_TESLA:
                attributes[_IN_TESLA[name]] = float(attributes.pop(name)) * per_tesla
            elif in_tesla and (MULTIPOLE.fullmatch(name) or THIN_STRENGTH.fullmatch(name)):
                attributes[name] = d.value(name) * per_tesla
    d = d._replace(attributes=attributes)
    main = _main_field(d)
    orders = {name: int(found[2]) for name in attributes if (found := MULTIPOLE.fullmatch(name))}
    if orders and main and d.word("scale_multipoles") != "f":
        strength, main_order = main
        radius = float(attributes.pop("r0_mag", 1.0))
        for name, order in orders.items():
            attributes[name] = d.value(name) * strength * radius ** (main_order - order)
        attributes["scale_multipoles"] = "F"
    return d


def integrated_fields(d: BmadElement) -> list[complex]:
    """(K_n + i·K_n,skew)·l for each order n from 0, in the element's own frame and without its kicks."""
    fields = [0j] * _ORDERS
    for order in OWN_ORDERS.get(d.key, ()):
        fields[order] += d.value(f"k{order}") * d.value("l")
    for name in d.attributes if d.word("multipoles_on") != "f" and d.key != "pipe" else ():
        if found := MULTIPOLE.fullmatch(name):
            order = int(found[2])
            fields[order] += d.value(name) * math.factorial(order) * (1j if found[1] == "a" else 1)
        elif found := THIN_STRENGTH.fullmatch(name):
            order = int(found[1])
            turn = cmath.exp(-1j * (order + 1) * d.value(f"t{order}"))
            fields[order] += d.value(name) * turn * (1j if name.endswith("sl") else 1)
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return fields


def own_kick(d: BmadElement, charge: int) -> complex:
    """hkick + i·vkick [rad] in the lattice's frame. Only a kicker's kick turns with its tilt."""
    if d.key == "pipe":  # it takes kicks and multipoles, and Bmad tracks neither
        return 0j
    kick = complex(d.value("hkick"), d.value("vkick")) + d.value("kick") * (1j if d.key == "vkicker" else 1)
    if d.key == "elseparator":  # its kick is that of a positive particle
        kick *= charge
    return kick * cmath.exp(1j * d.value("tilt")) if d.key in KICKERS else kick


def is_off(d: BmadElement) -> bool:
    """Whether it has no field. Bmad tracks a patch even if it is switched off."""
    if d.key == "crab_cavity" and not (d.value("voltage") or d.value("gradient")):
        return True
    if d.key == "beambeam" and d.attributes.get("charge") == 0:
        return True
    return d.word("is_on") == "f" and d.key not in ("patch", "lcavity")


def piece_of(d: BmadElement, length: float, is_first: bool, is_last: bool) -> BmadElement:
    """A piece of this length [m], without the element's misalignment. Only the outer ones keep their ends."""
    share = length / d.value("l")
    attributes = {name: value for name, value in d.attributes.items() if name not in (*OFFSET_KEYS, "roll")}
    for name in d.attributes:
        if name in ("kick", "hkick", "vkick", "voltage", "n_period") or MULTIPOLE.fullmatch(name):
            attributes[name] = d.value(name) * share
    attributes["l"] = length
    if d.key == "sbend":
        attributes["fintx"] = d.attributes.get("fintx", d.value("fint")) if is_last else 0.0
        attributes.setdefault("hgapx", d.value("hgap"))
        for name in ("e1", "fint", "h1") * (not is_first) + ("e2", "h2") * (not is_last):
            attributes.pop(name, None)
    if d.key == "sbend" or "fringe_type" in attributes:
        attributes["fringe_at"] = fringe_at(is_first and d.fringe_ends[0], is_last and d.fringe_ends[1])
    return d._replace(attributes=attributes)


def can_be_added(d: BmadElement) -> bool:
    """Whether it is straight, and all its fields are multipoles or a solenoid's."""
    return d.key in _STRAIGHT and d.word("field_calc", "bmad_standard") == "bmad_standard"


def sum_of(pieces: list[BmadElement], charge: int) -> BmadElement:
    """One element with the fields of all these pieces, which lie on the same stretch."""
    length = pieces[0].value("l")
    pieces = [d for d in pieces if not is_off(d)]
    tilt = next((d.value("tilt") for d in pieces if d.value("k1")), 0.0)
    solenoid = sum(d.value("ks") for d in pieces)
    kick = sum((own_kick(d, charge) for d in pieces), 0j)
    fields = [0j] * _ORDERS
    for d in pieces:
        for order, field in enumerate(integrated_fields(d)):
            fields[order] += field * cmath.exp(-1j * (order + 1) * (d.value("tilt") - tilt))
    values = {"l": length, "ks": solenoid, "tilt": tilt, "hkick": kick.real, "vkick": kick.imag}
    values["k1"] = fields[1].real / length
    fields[1] -= fields[1].real
    for order, field in enumerate(fields):
        values[f"b{order}"] = field.real / math.factorial(order)
        values[f"a{order}"] = field.imag / math.factorial(order)
    attributes: dict[str, float | str] = {name: value for name, value in values.items() if value}
    return BmadElement("sol_quad" if solenoid else "quadrupole", attributes | {"scale_multipoles": "F"})
