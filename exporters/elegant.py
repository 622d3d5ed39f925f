"""elegant. A lattice file holds no beam energy and no periodicity, and apertures are not written."""

import math
from collections.abc import Callable

from mathieu_bridge.engines.integration import integration_steps
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind, phase_of
from mathieu_bridge.lattice.model import Lattice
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

_WORDS = {
    "line",
    "use",
    "return",
    "title",
    "drif",
    "drift",
    "mark",
    "moni",
    "monitor",
    "mult",
    "multipole",
    "rfca",
}
_WORDS |= {
    "csbend",
    "sben",
    "sbend",
    "rben",
    "rbend",
    "quad",
    "kquad",
    "sext",
    "ksext",
    "octu",
    "koct",
    "kicker",
}
_WORDS |= {
    "hkick",
    "vkick",
    "hmon",
    "vmon",
    "sole",
    "solenoid",
    "rotate",
    "quadrupole",
    "sextupole",
    "octupole",
}


def _slices(e: Element) -> str:
    return f"N_SLICES={integration_steps(phase_of(e))}"


def _bend(e: Element) -> Definition:
    # elegant's fringe integral is 0.5 unless it is given.
    fringe = f"FINT={number(e.fint1)}"
    if e.fint1 != e.fint2:
        fringe += f", FINT1={number(e.fint1)}, FINT2={number(e.fint2)}"
    values = {"K1": e.normal(1), "K2": e.normal(2), "E1": e.e1, "E2": e.e2, "HGAP": e.gap / 2}
    return f"CSBEND, ANGLE={number(e.angle)}, {fringe}, {_slices(e)}", values


DEFINITIONS: dict[Kind, Callable[[Element], Definition]] = {
    "drift": lambda e: ("DRIF", {}),
    "marker": lambda e: ("MARK", {}),
    "monitor": lambda e: ("MONI", {}),
    "bend": _bend,
    "quadrupole": lambda e: (f"KQUAD, {_slices(e)}", {"K1": e.normal(1)}),
    "sextupole": lambda e: ("KSEXT, N_SLICES=10", {"K2": e.normal(2)}),
    "octupole": lambda e: ("KOCT, N_SLICES=10", {"K3": e.normal(3)}),
    "multipole": lambda e: (f"MULT, ORDER={len(e.kn) - 1}", {"KNL": e.kn[-1]}),
    "corrector": lambda e: ("KICKER", {"HKICK": e.hkick, "VKICK": e.vkick}),
    "solenoid": lambda e: ("SOLENOID", {"KS": e.solenoid}),
    "rotation": lambda e: ("ROTATE", {}),
    "cavity": lambda e: ("RFCA", {"VOLT": e.voltage, "PHASE": math.degrees(e.phase)}),
}


def _render(lattice: Lattice, suffix: str) -> bytes:
    beta = lorentz_beta(lattice.energy)
    text = [f"! {line}" for line in header(lattice)]
    text += [
        f"! In run_setup: use_beamline = {lattice.name}, p_central_mev = {beta * lattice.energy / 1e6!r}",
        "",
    ]
    for item in lattice.line.definitions():
        if isinstance(item, Element):
            keyword, values = DEFINITIONS[item.kind](item)
            values = {"L": item.length, **values, "TILT": item.tilt}
            values["FREQ"] = rf.frequency(item, lattice.length, lattice.energy)
            text.append(f"{item.name}: {', '.join([keyword, *assignments(values)])}")
        else:
            text.append(wrapped(f"{item.name}: LINE=(", counted(item), " )", " &"))
    return "\n".join([*text, ""]).encode()


TARGET = Target(
    _render,
    NameRule(r"[^A-Za-z0-9_.]", 60, lambda name: name.lower() in _WORDS),
    expand_for_sequences,
    orders=ONE_ORDER_EACH,
    skew=False,
    mixed_multipoles=False,
    apertures="none",
    misalignments=(),
    thin_bends=False,
    matrices=False,
    energy=False,
)
