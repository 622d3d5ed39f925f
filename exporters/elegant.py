"""elegant. A lattice file holds no beam energy and no periodicity, and we write no angular misalignments."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mathieu_bridge.engines.elegant import SMALLEST_ANGLE, has_first_order_faces, matrix_parameters
from mathieu_bridge.engines.integration import integration_steps
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind, phase_of
from mathieu_bridge.lattice.model import Item, Lattice, Line
from mathieu_bridge.physics.constants import lorentz_beta

from .target import (
    ONE_ORDER_EACH,
    Definition,
    NameRule,
    Target,
    assignments,
    counted,
    expand_for_sequences,
    header,
    number,
    wrapped,
)

_WORDS = frozenset(
    """line use return title drif drift mark moni monitor mult multipole rfca csbend sben sbend rben rbend
    quad kquad kquse sext ksext octu koct kicker hkick vkick hmon vmon sole solenoid rotate quadrupole
    sextupole octupole ecol rcol ematrix""".split()  # noqa: SIM905
)


def _slices(e: Element) -> str:
    return f"N_SLICES={integration_steps(phase_of(e))}"


def _bend(e: Element) -> Definition:
    # elegant's fringe integral is 0.5 unless it is given.
    fringe = f"FINT={number(e.fint1)}"
    if e.fint1 != e.fint2:
        fringe += f", FINT1={number(e.fint1)}, FINT2={number(e.fint2)}"
    values = {"K1": e.normal(1), "K2": e.normal(2), "E1": e.e1, "E2": e.e2, "HGAP": e.gap / 2}
    return f"CSBEND, ANGLE={number(e.angle)}, {fringe}, {_slices(e)}", values


def _quadrupole(e: Element) -> Definition:
    keyword = "KQUSE" if e.normal(2) else "KQUAD"
    return f"{keyword}, {_slices(e)}", {"K1": e.normal(1), "K2": e.normal(2)}


def _marker(e: Element) -> Definition:
    """Fitting has moved each aperture to a marker of its own."""
    if e.aperture:
        return "ECOL", {"X_MAX": e.aperture[0], "Y_MAX": e.aperture[1]}
    if e.rectangle:
        left, right, bottom, top = e.rectangle
        half_sides = {"X_MAX": (right - left) / 2, "Y_MAX": (top - bottom) / 2}
        return "RCOL", {**half_sides, "DX": (left + right) / 2, "DY": (bottom + top) / 2}
    return "MARK", {}


DEFINITIONS: dict[Kind, Callable[[Element], Definition]] = {
    "drift": lambda e: ("DRIF", {}),
    "marker": _marker,
    "monitor": lambda e: ("MONI", {}),
    "bend": _bend,
    "quadrupole": _quadrupole,
    "sextupole": lambda e: ("KSEXT, N_SLICES=10", {"K2": e.normal(2)}),
    "octupole": lambda e: ("KOCT, N_SLICES=10", {"K3": e.normal(3)}),
    "multipole": lambda e: (f"MULT, ORDER={len(e.kn) - 1}", {"KNL": e.kn[-1]}),
    "corrector": lambda e: ("KICKER", {"HKICK": e.hkick, "VKICK": e.vkick}),
    "solenoid": lambda e: ("SOLENOID", {"KS": e.solenoid}),
    "rotation": lambda e: ("ROTATE", {}),
    "cavity": lambda e: ("RFCA", {"VOLT": e.voltage, "PHASE": math.degrees(e.phase)}),
    "matrix": lambda e: ("EMATRIX, ORDER=2", matrix_parameters(np.reshape(e.matrix, (6, 6)), e.length)),
}
# A roll does nothing to the other kinds, and elegant stops at a parameter that a type does not have.
_WITH_TILT = ("bend", "quadrupole", "sextupole", "octupole", "multipole", "rotation", "monitor")
_SEPARATOR = Element("between_bends", "drift")


def _definition(e: Element, lattice: Lattice) -> str:
    keyword, values = DEFINITIONS[e.kind](e)
    values = {"L": e.length, **values, "FREQ": rf.frequency(e, lattice.length, lattice.energy)}
    if e.kind == "bend":
        # Only second-order faces give the exact chromaticity. A ring that came with others keeps them.
        keyword += f", EDGE_ORDER={1 if has_first_order_faces(lattice) else 2}"
    if e.kind in _WITH_TILT:
        values["TILT"] = e.tilt
    if e.misalignment:
        values |= {"DX": e.misalignment.dx, "DY": e.misalignment.dy, "DZ": e.misalignment.ds}
    words = [keyword, *assignments(values)]
    if e.kind == "matrix":
        return wrapped(f"{e.name}:", words, "", " &")
    return f"{e.name}: {', '.join(words)}"


def _safe_bend(e: Element) -> tuple[Element, str]:
    """A bend that elegant would take for a drift becomes a straight magnet. Also returns what is lost."""
    if e.kind != "bend":
        return e, ""
    if abs(e.angle) >= SMALLEST_ANGLE:
        if e.tilt and e.misalignment:
            return e, "elegant gives a bend that is both tilted and displaced another closed orbit"
        return e, ""
    return Element(e.name, "quadrupole", e.length, kn=e.kn, tilt=e.tilt, misalignment=e.misalignment), ""


def _would_lose_faces(first: Element | None, second: Element | None) -> bool:
    """Whether these are one bend twice, with faces that act. Square, hard faces cancel each other."""
    if first is None or first.kind != "bend" or first != second:
        return False
    return any((first.e1, first.e2, first.gap * first.fint1, first.gap * first.fint2))


def _arrange(lattice: Lattice) -> Lattice:
    """Put a drift of no length between twin bends.

    elegant drops the faces between two bends of one name, even if markers stand between them. A line that
    begins and ends with the same bend gets the drift at its end, so that it can be repeated.
    """
    lattice = expand_for_sequences(lattice)
    new: dict[int, Item] = {}
    ends: dict[int, tuple[Element, Element]] = {}  # the first and last element that is no marker
    for old in lattice.line.definitions():
        if isinstance(old, Element):
            new[id(old)] = old
            if old.kind != "marker":
                ends[id(old)] = old, old
            continue
        items: list[Item] = []
        first = last = None
        for item in old.items:
            if id(item) in ends:
                entrance, exit_ = ends[id(item)]
                if _would_lose_faces(last, entrance):
                    items.append(_SEPARATOR)
                first = first or entrance
                last = exit_
            items.append(new[id(item)])
        if _would_lose_faces(last, first):
            items.append(_SEPARATOR)
            last = _SEPARATOR
        if first and last:
            ends[id(old)] = first, last
        new[id(old)] = line = Line(old.name, tuple(items))
    return replace(lattice, line=line)


def _render(lattice: Lattice, suffix: str) -> bytes:
    beta = lorentz_beta(lattice.energy)
    text = [f"! {line}" for line in header(lattice)]
    text += [
        f"! In run_setup: use_beamline = {lattice.name}, p_central_mev = {beta * lattice.energy / 1e6!r}",
        "",
    ]
    for item in lattice.line.definitions():
        if isinstance(item, Element):
            text.append(_definition(item, lattice))
        else:
            text.append(wrapped(f"{item.name}: LINE=(", counted(item), " )", " &"))
    return "\n".join([*text, ""]).encode()


TARGET = Target(
    _render,
    NameRule(r"[^A-Za-z0-9_.]", 60, lambda name: name.lower() in _WORDS),
    _arrange,
    orders=ONE_ORDER_EACH,
    skew=False,
    mixed_multipoles=False,
    apertures="on markers",
    misalignments=("dx", "dy", "ds"),
    thin_bends=False,
    energy=False,
    work_around=_safe_bend,
)
