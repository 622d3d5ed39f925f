"""elegant. A lattice file holds no beam energy and no periodicity, and we write no angular misalignments."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mathieu_bridge.codes.elegant import conventions as elegant
from mathieu_bridge.codes.elegant.conventions import (
    CODE,
    SMALLEST_ANGLE,
    matrix_parameters,
    placed_of,
    settings_of,
)
from mathieu_bridge.codes.elegant.rpn import is_calculator_word
from mathieu_bridge.codes.integration import integration_steps
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind, Origin, WallPlace, kept_origin, phase_of
from mathieu_bridge.lattice.expressions import Expression
from mathieu_bridge.lattice.line import Line, runs
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.wiggler import period_count, with_whole_periods
from mathieu_bridge.physics.constants import lorentz_beta, rigidity

from .elegant_lines import BACKWARDS, arrange
from .target import (
    ONE_ORDER_EACH,
    Definition,
    NameRule,
    Writer,
    assignments,
    changed_orders,
    field_error,
    header,
    number,
    wrapped,
)
from .variables import in_writing, note_written, postfix

_WORDS = frozenset(
    """line use return title drif drift mark moni monitor mult multipole rfca csbend sben sbend rben rbend
    quad kquad kquse sext ksext octu koct kicker hkick vkick hmon vmon sole solenoid rotate quadrupole
    sextupole octupole ecol rcol ematrix floor""".split()  # noqa: SIM905
)


def _slices(e: Element) -> str:
    """Between its kicks the orbit leaves a bend's axis, where a sextupole field would deflect it."""
    return f"N_SLICES={integration_steps(phase_of(e), 10 if e.normal(2) else 4)}"


def _bend(e: Element) -> Definition:
    # elegant's fringe integral is 0.5 unless it is given.
    fringe = f"FINT={number(e.fint1)}"
    if e.fint1 != e.fint2:
        fringe += f", FINT1={number(e.fint1)}, FINT2={number(e.fint2)}"
    values = {"K1": e.normal(1), "K2": e.normal(2), "E1": e.e1, "E2": e.e2, "HGAP": e.gap / 2}
    values["FSE_DIPOLE"] = float(field_error(e))
    return f"CSBEND, ANGLE={_text(e.angle)}, {fringe}, {_slices(e)}", values


def _quadrupole(e: Element) -> Definition:
    keyword = "KQUSE" if e.normal(2) else "KQUAD"
    return f"{keyword}, {_slices(e)}", {"K1": e.normal(1), "K2": e.normal(2)}


def _marker(e: Element) -> Definition:
    """Each aperture has a marker of its own by now, and stands upright."""
    dx, dy, *_ = e.wall_place or WallPlace()
    if e.aperture:
        return "ECOL", {"X_MAX": e.aperture[0], "Y_MAX": e.aperture[1], "DX": dx, "DY": dy}
    if e.rectangle:
        left, right, bottom, top = e.rectangle
        half_sides = {"X_MAX": (right - left) / 2, "Y_MAX": (top - bottom) / 2}
        return "RCOL", {**half_sides, "DX": dx + (left + right) / 2, "DY": dy + (bottom + top) / 2}
    return "MARK", {}


def _corrector(e: Element) -> Definition:
    if e.planes in ("x", "y"):
        return ("HKICK", {"KICK": e.hkick}) if e.planes == "x" else ("VKICK", {"KICK": e.vkick})
    return "KICKER" if e.planes else "KICKER, STEERING=0", {"HKICK": e.hkick, "VKICK": e.vkick}


_MONITORS = {"xy": "MONI", "x": "HMON", "y": "VMON", "": "MONI, WEIGHT=0"}


DEFINITIONS: dict[Kind, Callable[[Element], Definition]] = {
    "drift": lambda e: ("DRIF", {}),
    "marker": _marker,
    "monitor": lambda e: (_MONITORS[e.planes], {}),
    "bend": _bend,
    "quadrupole": _quadrupole,
    "sextupole": lambda e: ("KSEXT, N_SLICES=10", {"K2": e.normal(2)}),
    "octupole": lambda e: ("KOCT, N_SLICES=10", {"K3": e.normal(3)}),
    "multipole": lambda e: (f"MULT, ORDER={len(e.kn) - 1}", {"KNL": e.kn[-1]}),
    "corrector": _corrector,
    "solenoid": lambda e: ("SOLE", {"KS": e.solenoid}),
    "rotation": lambda e: ("ROTATE", {}),
    "cavity": lambda e: ("RFCA", {"VOLT": e.voltage, "PHASE": math.degrees(e.phase)}),
    "matrix": lambda e: ("EMATRIX, ORDER=2", matrix_parameters(np.reshape(e.matrix, (6, 6)), e.length)),
}
# A roll does nothing to the other kinds, and elegant stops at a parameter that a type does not have.
_WITH_TILT = ("bend", "quadrupole", "sextupole", "octupole", "multipole", "rotation", "wiggler")
_RADIATING = ("bend", "quadrupole", "sextupole", "octupole", "wiggler")
_PLAIN_FILE_NAME = re.compile(r"[\w+.,=@ -]+")
"""A run file would take brackets, quotes and the like in a name for commands."""


class _Style(NamedTuple):
    """How the new magnets of a lattice are written."""

    edge_order: int
    radiating: bool


def _style(lattice: Lattice) -> _Style:
    """Magnets radiate if the lattice does, or if it is not from elegant and its RF is phased for that."""
    cavities = [e for e in lattice.line.elements if e.kind == "cavity"]
    gain = sum(e.voltage * math.sin(e.phase) for e in cavities)
    is_phased = gain > 1e-9 * sum(abs(e.voltage) for e in cavities)
    radiating = lattice.radiates or (is_phased and settings_of(lattice) is None)
    return _Style(elegant.nearest_edge_order(lattice), radiating)


def _name(name: str) -> str:
    return f'"{name.upper()}"' if ":" in name else name


def _text(value: float) -> str:
    if not isinstance(value, Expression):
        return number(value)
    note_written(value)
    return f'"{postfix(value)}"'


def _wiggler(e: Element, energy: float, style: _Style) -> Definition:
    """Only a CWIGGLER radiates in tracking. But elegant needs seconds for its matrix."""
    field = abs(e.curvature) * rigidity(energy)
    if style.radiating:
        return f"CWIGGLER, SINUSOIDAL=1, PERIODS={period_count(e)}, STEPS_PER_PERIOD=16", {"B_MAX": field}
    return f"WIGGLER, POLES={2 * period_count(e)}", {"B": field}


def _new_words(e: Element, lattice: Lattice, style: _Style) -> list[str]:
    keyword, values = _wiggler(e, lattice.energy, style) if e.kind == "wiggler" else DEFINITIONS[e.kind](e)
    values = {"L": e.length, **values, "FREQ": rf.frequency(e, lattice.length, lattice.energy)}
    if e.kind == "bend":
        placed = placed_of(e)
        order = 1 + elegant.has_second_order_faces(placed.definition) if placed else style.edge_order
        keyword += f", EDGE_ORDER={order}"
    if style.radiating and e.kind in _RADIATING:
        keyword += ", SYNCH_RAD=1"
    if e.kind in _WITH_TILT:
        values["TILT"] = e.tilt
    if e.misalignment:
        values |= {"DX": e.misalignment.dx, "DY": e.misalignment.dy, "DZ": e.misalignment.ds}
    return [keyword, *assignments(values, text=_text)]


def _definition(e: Element, lattice: Lattice, style: _Style) -> str:
    origin = kept_origin(e, CODE)
    words = [origin.data.definition.type] if origin else _new_words(in_writing(e), lattice, style)
    for key, value in origin.data.definition.parameters.items() if origin else ():
        words.append(f"{key}={value if isinstance(value, str) else _text(value).removesuffix('.0')}")
    if len(words) > 12:
        return wrapped(f"{_name(e.name)}:", words, "", " &")
    return f"{_name(e.name)}: {', '.join(words)}"


def _can_keep(e: Element, origin: Origin) -> bool:
    """Whether its definition has a parameter for each strength that has changed."""
    return set(changed_orders(e)) <= set(origin.data.strengths)


def _safe(e: Element) -> tuple[Element, str]:
    """A bend that elegant would take for a drift becomes a straight magnet. Also returns what is lost."""
    if e.kind != "bend":
        return with_whole_periods(e)
    if abs(e.angle) >= SMALLEST_ANGLE:
        if e.tilt and e.misalignment:
            return e, "elegant gives a bend that is both tilted and displaced another closed orbit"
        return e, ""
    return Element(e.name, "quadrupole", e.length, kn=e.kn, tilt=e.tilt, misalignment=e.misalignment), ""


def _items(line: Line) -> list[str]:
    words = []
    for item, count in runs(line.items):
        sign = ""
        if isinstance(item, Line) and item.origin is BACKWARDS:
            sign = "-"
            item = item.items[0]
        words.append(sign + (f"{count}*" if count > 1 else "") + _name(item.name))
    return words


def _momentum(lattice: Lattice) -> str:
    return f"p_central_mev = {lorentz_beta(lattice.energy) * lattice.energy / 1e6!r}"


def _render(lattice: Lattice, suffix: str) -> bytes:
    style = _style(lattice)
    text = [f"! {line}" for line in header(lattice)]
    text += [f"! In run_setup: use_beamline = {_name(lattice.name)}, {_momentum(lattice)}", ""]
    text += [f"% {postfix(own.operands[0])} sto {name}" for name, own in lattice._variables.items()]
    for item in lattice.line.definitions():
        if isinstance(item, Element):
            text.append(_definition(item, lattice, style))
        elif item.origin is not BACKWARDS:
            text.append(wrapped(f"{_name(item.name)}: LINE=(", _items(item), " )", " &"))
    return "\n".join([*text, ""]).encode()


def _run_file(lattice: Lattice, file_name: str) -> dict[str, bytes]:
    """The commands that give the optics and the radiation integrals. The ring is the file's last line."""
    if not _PLAIN_FILE_NAME.fullmatch(file_name):
        return {}
    text = f"""! {header(lattice)[0]}
! elegant needs the variable RPN_DEFNS to name a file. An empty one will do for this lattice.

&run_setup
    lattice = "{file_name}",
    {_momentum(lattice)},
    default_order = 2
&end

&twiss_output
    filename = "%s.twi",
    radiation_integrals = 1
&end
"""
    return {".ele": text.encode()}


WRITER = Writer(
    _render,
    NameRule(r"[^A-Za-z0-9_.:$]", 60, lambda name: name.lower() in _WORDS),
    arrange,
    orders=ONE_ORDER_EACH,
    skew=False,
    mixed_multipoles=False,
    apertures="on markers",
    planes=dict.fromkeys(("corrector", "monitor"), ("x", "y", "")),
    radiation_switch=True,
    field_errors=True,
    misalignments=("dx", "dy", "ds"),
    thin_bends=False,
    wigglers=True,
    wiggler_fits=lambda e: bool(e.curvature),
    energy=False,
    work_around=_safe,
    code=CODE,
    can_keep=_can_keep,
    companions=_run_file,
    variables=NameRule(r"[^A-Za-z0-9_.]", 60, is_calculator_word),
    operators=frozenset(["*", "/", "^", "sqrt", "exp", "log", "sin", "cos", "asin", "acos", "atan"]),
)
