"""Xsuite, through xtrack's writer. The line is flat and whole, and apertures are not written.

Bends get full edges: the default linear ones drop the h′ term of the exact vertical chromaticity.
"""

import json
import math
from collections.abc import Callable
from typing import Any

from mathieu_bridge.engines.integration import integration_steps
from mathieu_bridge.engines.xsuite import import_xtrack
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind, phase_of
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.physics.constants import ELECTRON_MASS

from .target import ONE_ORDER_EACH, NameRule, Target, header


def _bend(xt: Any, e: Element) -> Any:
    edges = {
        f"edge_{side}_{key}": value
        for side, angle, fint in (("entry", e.e1, e.fint1), ("exit", e.e2, e.fint2))
        for key, value in (("model", "full"), ("angle", angle), ("fint", fint), ("hgap", e.gap / 2))
    }
    return xt.Bend(
        length=e.length,
        angle=e.angle,
        k1=e.normal(1),
        k2=e.normal(2),
        rot_s_rad=e.tilt,
        model="rot-kick-rot",
        integrator="yoshida4",
        num_multipole_kicks=2 * integration_steps(phase_of(e), 3),
        **edges,
    )


def _straight(order: int) -> Callable[[Any, Element], Any]:
    def build(xt: Any, e: Element) -> Any:
        strengths = {f"k{order}": e.normal(order), f"k{order}s": e.skew(order)}
        kicks = {"integrator": "yoshida4", "num_multipole_kicks": 7} if order > 1 else {}
        return getattr(xt, e.kind.title())(length=e.length, rot_s_rad=e.tilt, **strengths, **kicks)

    return build


BUILDERS: dict[Kind, Callable[[Any, Element], Any]] = {
    "drift": lambda xt, e: xt.Drift(length=e.length),
    "marker": lambda xt, e: xt.Marker(),
    "monitor": lambda xt, e: xt.Marker(),
    "bend": _bend,
    "quadrupole": _straight(1),
    "sextupole": _straight(2),
    "octupole": _straight(3),
    "multipole": lambda xt, e: xt.Multipole(knl=list(e.kn or (0,)), ksl=list(e.ks or (0,)), rot_s_rad=e.tilt),
    "corrector": lambda xt, e: xt.Multipole(knl=[-e.hkick], ksl=[e.vkick]),
    "solenoid": lambda xt, e: xt.UniformSolenoid(length=e.length, ks=e.solenoid),
    "rotation": lambda xt, e: xt.Rotation(rot_s_rad=e.tilt),
    "cavity": lambda xt, e: xt.Cavity(
        length=e.length, voltage=e.voltage, phase=math.remainder(e.phase, math.tau)
    ),
}


def to_line(lattice: Lattice) -> Any:
    """The `xtrack.Line` of a fitted lattice with legal names."""
    xt, made = import_xtrack(), {}
    for e in lattice.line.definitions():
        if isinstance(e, Element):
            made[e.name] = BUILDERS[e.kind](xt, e)
            if e.kind == "cavity":
                made[e.name].frequency = rf.frequency(e, lattice.length, lattice.energy)
    line = xt.Line(elements=made, element_names=[e.name for e in lattice.line.elements])
    line.particle_ref = xt.Particles(mass0=ELECTRON_MASS, q0=-1, energy0=lattice.energy)
    line.metadata["description"] = header(lattice)
    return line


def _render(lattice: Lattice, suffix: str) -> bytes:
    text = json.dumps(
        to_line(lattice).to_dict(), default=lambda value: value.tolist(), indent=1, sort_keys=True
    )
    return f"{text}\n".encode()


TARGET = Target(
    _render,
    NameRule(r"[^A-Za-z0-9_.]", 200),
    orders=ONE_ORDER_EACH,
    thin=("monitor", "corrector"),
    skew=False,  # a thick magnet takes its skew strength as one kick
    apertures=False,
)
