"""OPA's element kinds as neutral elements."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ...lattice.element import Element, Kind, WallPlace, single_order
from ...lattice.expressions import NUMBER
from ...lattice.line import Line, check_size
from ...lattice.wiggler import SINE_MEANS, pole_profile
from ...physics.constants import SPEED_OF_LIGHT
from ...support import bounds
from ...support.arrays import Pair
from ...support.errors import InputError
from ..reader_parts import Finding, between_drifts, corrector
from ..variables import with_read_formulas
from .conventions import FLAGS, KICKS, KIND_NAMES, full_poles
from .source import OpaFile, Statement

Values = defaultdict[str, float]
DEFAULT_APERTURE_MM = 50.0


def _plain(kind: Kind) -> Callable[[str, Values], Element]:
    return lambda name, p: Element(name, kind, p["l"] if kind == "drift" else 0.0)


def _quadrupole(name: str, p: Values) -> Element:
    return (
        Element(name, "quadrupole", p["l"], kn=single_order(1, p["k"])) if p["l"] else Element(name, "marker")
    )


def _bend(name: str, p: Values) -> Element:
    kn = (0.0, p["k"], 2 * p["m"]) if p["m"] else single_order(1, p["k"])
    if not p["t"]:
        return Element(name, "quadrupole", p["l"], kn=kn) if p["l"] else Element(name, "marker")
    angle, e1, e2 = (math.radians(p[key]) for key in ("t", "t1", "t2"))
    return Element(name, "bend", p["l"], angle, kn, (), e1, e2, p["gap"] / 1e3, p["k1in"], p["k1ex"])


def _sextupole(name: str, p: Values) -> Element:
    return Element(name, "sextupole" if p["l"] else "multipole", p["l"], kn=single_order(2, 2 * p["k"]))


def _multipole(name: str, p: Values, poles: int | None = None) -> Element:
    order = (poles or round(p["n"])) - 1
    if order > bounds.MULTIPOLE_ORDER:
        raise InputError(f"n = {order + 1} is past the limit of {bounds.MULTIPOLE_ORDER + 1}")
    if order < 0:
        return Element(name, "marker")
    if order == 0:
        return Element(name, "corrector", hkick=-p["k"], planes="")
    return Element(name, "multipole", kn=single_order(order, math.factorial(order) * p["k"]))


def _solenoid(name: str, p: Values) -> Element:
    return Element(name, "solenoid", p["l"], solenoid=-2 * p["k"]) if p["l"] else Element(name, "marker")


class _Kind(NamedTuple):
    build: Callable[[str, Values], Element]
    parameters: str
    loss: str = ""


_BEND = "l t t1 t2 k gap k1 k1in k1ex k2 k2in k2ex"
_STORED = "betax alphax betay alphay etax etaxp etay etayp orbitx orbitxp orbity orbityp dpp orbitdpp"
KINDS = {
    "drift": _Kind(_plain("drift"), "l block"),
    "quadrupole": _Kind(_quadrupole, "l k"),
    "bending": _Kind(_bend, _BEND),
    "combined": _Kind(_bend, f"{_BEND} m n"),
    "sextupole": _Kind(_sextupole, "l k n"),
    "multipole": _Kind(_multipole, "n k lmag"),
    "octupole": _Kind(lambda name, p: _multipole(name, p, 4), "k n lmag"),
    "decapole": _Kind(lambda name, p: _multipole(name, p, 5), "k n lmag"),
    "solenoid": _Kind(_solenoid, "l k"),
    "rotation": _Kind(_plain("rotation"), ""),
    "h-corrector": _Kind(lambda name, p: Element(name, "corrector", hkick=p["dxp"] / 1e3, planes="x"), "dxp"),
    "v-corrector": _Kind(lambda name, p: Element(name, "corrector", vkick=p["dyp"] / 1e3, planes="y"), "dyp"),
    "undulator": _Kind(
        _plain("drift"), "l lamb bmax gap f1 f2 f3 half", "undulators become wigglers or rows of poles"
    ),
    "kicker": _Kind(_plain("drift"), "l n k x t delay nk", "pulsed kickers become drifts"),
    "septum": _Kind(_plain("drift"), "l angle dist thick", "septa become drifts"),
    "marker": _Kind(_plain("marker"), ""),
    "monitor": _Kind(_plain("monitor"), ""),
    "opticsmarker": _Kind(_plain("marker"), f"{_STORED} c11 c12 c21 c22", "stored optics are dropped"),
    "photonbeam": _Kind(_plain("marker"), "xl style snap", "photon beam lines become markers"),
    "girder": _Kind(_plain("marker"), "typ shift", "girder ends become markers"),
}


def kind_of(statement: Statement) -> str | None:
    """The kind whose name begins the definition, as OPA decides it."""
    body = statement.body.lower()
    return next((kind for kind in KIND_NAMES if body.startswith(kind)), None)


def parameters(source: OpaFile, statement: Statement, kind: str) -> Values:
    line = statement.line
    known = {*KINDS[kind].parameters.split(), "ax", "ay", "rot"}
    text = re.sub(" +", " ", statement.body.lower())
    for lost in re.findall(r"[\w.)] ([a-z]\w*) ?=", text):
        if lost != "nk":  # OPA itself writes kickers without this comma
            source.differs(line, f"it loses {lost}, which has no comma before it")
    values: Values = defaultdict(float)
    for token in re.split(r",|(?<=[\w.)]) (?=[a-z]\w* ?=)", text)[1:]:
        key, assigned, expression = (part.strip() for part in token.partition("="))
        if not assigned and NUMBER.match(key):
            raise source.error(line, f"{statement.name!r} has a stray {key[:30]!r}: write a decimal point")
        if key in known and (assigned or key in FLAGS):
            value = 1.0 if key in FLAGS else source.value(line, key, expression)
            values.update(dict.fromkeys(("k1in", "k1ex") if key == "k1" else (key,), value))
        elif key and not re.fullmatch(r"0*\.?0*", expression if assigned else key):
            source.warn(line, f"a {kind} has no {key[:30]!r}; as in OPA, it is ignored")
    return values


def element(name: str, kind: str, p: Values) -> Element:
    made = KINDS[kind].build(name, p)
    tilt = math.radians(p["rot"])
    ax, ay = (p.get(key, DEFAULT_APERTURE_MM) for key in ("ax", "ay"))
    aperture = None if ax == ay == DEFAULT_APERTURE_MM or min(ax, ay) <= 0 else (ax / 1e3, ay / 1e3)
    if made.kind == "corrector":
        made = corrector(name, 0.0, complex(made.hkick, made.vkick), made.planes, tilt)
    if made.kind in ("corrector", "drift", "marker", "monitor"):
        return replace(made, aperture=aperture)
    # OPA compares the beam with ax and ay in the lattice's frame.
    return replace(made, tilt=tilt, aperture=aperture, wall_place=WallPlace(fixed=bool(tilt)))


def findings(kind: str, p: Values) -> Iterator[Finding]:
    """What the neutral element does not hold of an OPA element."""
    if KINDS[kind].loss:
        yield KINDS[kind].loss, "note"
    if ((kind == "sextupole" and p.get("l")) or p.get("m")) and p.get("n", 1) < KICKS:
        yield "sextupole fields become thick, where OPA takes a few thin kicks", "tracking"


def with_opa_formulas(e: Element, kind: str, p: Values) -> Element:
    """The element with the expressions among its parameters."""
    order = max(1, len(e.kn) - 1) if kind not in ("bending", "combined") else 1
    factors = {"l": ("length", 1.0), "k": (f"k{order}", math.factorial(order)), "m": ("k2", 2.0)}
    factors |= {key: (name, math.pi / 180) for key, name in (("t", "angle"), ("t1", "e1"), ("t2", "e2"))}
    if not p.get("rot"):
        factors |= {"dxp": ("hkick", 1e-3), "dyp": ("vkick", 1e-3)}
    if kind == "solenoid":
        factors["k"] = "solenoid", -2.0
    fields = {name: (factor * p[key], {key}) for key, (name, factor) in factors.items() if key in p}
    return with_read_formulas(e, p, fields)


class _Pole(NamedTuple):
    """The orbit's angle to the axis at the entrance, and the bending, in quarters of a full pole's angle."""

    entrance: int
    bending: int


def _poles(count: int, half: bool, reverse: bool) -> list[_Pole]:
    """Alternating poles. The end poles bend by 1/4 and 3/4; a `half` has them only at its entrance."""
    if count < (2 if half else 4):
        raise InputError(f"{count} poles are too few: each end needs two")
    poles = []
    entrance = 0
    for i in range(count):
        from_end = i if half else min(i, count - 1 - i)
        bending = (-1) ** (i + 1) * min(4, 2 * from_end + 1)
        poles.append(_Pole(entrance, bending))
        entrance += bending
    if reverse:
        return [_Pole(pole.entrance + pole.bending, -pole.bending) for pole in reversed(poles)]
    return poles


def _as_wiggler(
    name: str, p: Values, count: int, peak_curvature: float, aperture: Pair | None
) -> Line | None:
    """The sine field with the I2, and so the focusing, and the I3 of `count` poles with both their ends.

    None if that field would be longer than the undulator, or much shorter.
    """
    pitch = p["l"] / count
    _, f2, f3 = map(p.get, ("f1", "f2", "f3"), SINE_MEANS)
    _, sine_f2, sine_f3 = SINE_MEANS
    poles_for_i2 = full_poles(count, 2) * f2 / sine_f2
    poles_for_i3 = full_poles(count, 3) * f3 / sine_f3
    level = poles_for_i3 / poles_for_i2
    length = pitch * poles_for_i2 / level**2
    if math.isclose(length, p["l"], rel_tol=1e-12):
        length = p["l"]
    if not p["l"] - 3 * pitch < length <= p["l"]:
        return None
    period = length / max(1, round(length / (2 * pitch)))
    wiggler = Element(f"{name}_w", "wiggler", length, period=period, curvature=level * peak_curvature)
    return between_drifts(name, replace(wiggler, tilt=math.radians(p["rot"]), aperture=aperture), p["l"])


def undulator(name: str, p: Values, energy: float, reverse: bool) -> Line:
    """The line for OPA's parameters `p`, at `energy` [eV].

    Reversed, the field changes sign as in OPA, so that a `half` and its mirror image join up.
    """
    if not p["lamb"] > 0 or not p["l"] > 0:
        raise InputError("an undulator needs a length l and a period lamb")
    check_size(4 * 2 * p["l"] / p["lamb"], f"Undulator {name!r}")
    poles = _poles(round(2 * p["l"] / p["lamb"]), bool(p["half"]), reverse)

    aperture = element(name, "drift", p).aperture
    pitch = p["l"] / len(poles)
    peak_curvature = p["bmax"] * SPEED_OF_LIGHT / energy
    profile = pole_profile(*map(p.get, ("f1", "f2", "f3"), SINE_MEANS))
    if not p["half"] and (line := _as_wiggler(name, p, len(poles), peak_curvature, aperture)):
        return line
    quarter_angle = pitch * peak_curvature / 4 * sum(step.share * step.level for step in profile)
    filled = sum(step.share for step in profile)
    gap = Element(f"{name}_d", "drift", pitch * (1 - filled) / 2, aperture=aperture)

    prefix = f"{name}_r" if reverse else f"{name}_p"
    lines: dict[_Pole, Line] = {}
    for number, pole in enumerate(dict.fromkeys(poles), 1):
        slope = pole.entrance * quarter_angle
        bends = []
        for letter, step in zip("abc", profile, strict=False):
            angle = pitch * step.share * step.level * peak_curvature * pole.bending / 4
            bend = Element(f"{prefix}{number}{letter}", "bend", pitch * step.share, angle, aperture=aperture)
            bends.append(replace(bend, e1=-slope, e2=slope + angle, tilt=math.radians(p["rot"])))
            slope += angle
        lines[pole] = Line(f"{prefix}{number}", (gap, *bends, gap))
    return Line(name, tuple(lines[pole] for pole in poles))
