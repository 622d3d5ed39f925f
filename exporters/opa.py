"""OPA. It has no RF cavity, no thick octupole and no skew strengths, and its tables are of fixed size."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

from mathieu_bridge.codes.opa.conventions import CODE, FLAGS, KICKS, KIND_NAMES, full_poles
from mathieu_bridge.codes.opa.source import is_setting
from mathieu_bridge.lattice.element import Element, Kind, Origin, kept_origin
from mathieu_bridge.lattice.expressions import Expression, variable
from mathieu_bridge.lattice.formulas import traced, with_formulas
from mathieu_bridge.lattice.line import Line, runs
from mathieu_bridge.lattice.losses import Dropped, Loss, summarise_losses
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.wiggler import SINE_MEANS, period_count, with_whole_periods
from mathieu_bridge.physics.constants import SPEED_OF_LIGHT
from mathieu_bridge.support.errors import FormatError, PhysicsWarning

from .target import Definition, NameRule, Writer, assignments, header, number, wrapped
from .variables import VARIABLES_AS_NUMBERS, in_writing, infix, keeps_its_variables, note_written, terms_of

_LONGEST = 16
_MOST_COPIES = 255
_MOST_PERIODS = 65535
_MOST_DEFINITIONS = 6000
_MOST_SEGMENTS = 500
_MOST_ELEMENTS = 15000
_LONGEST_VALUE = 240
_DEGREES = 180 / math.pi
_KICKS = f"n = {KICKS}"
_NEARLY_VERTICAL = 89.999  # [deg] within a thousandth of a degree of ±90, OPA divides by nearly zero
_FEWEST_PERIODS = 4
"""In a shorter undulator the end poles are most of it, and no means of the field can make up for them."""


def _text(value: float) -> str:
    """OPA stops reading at a space, and cuts a long parameter."""
    if not isinstance(value, Expression) or len(text := infix(value).replace(" ", "")) > _LONGEST_VALUE:
        return number(value)
    note_written(value)
    return text


def _too_long(lattice: Lattice, suffix: str) -> tuple[Loss, ...]:
    return summarise_losses(
        Dropped(name, VARIABLES_AS_NUMBERS, "note")
        for name, own in lattice._variables.items()
        if isinstance(own.operands[0], Expression) and _text(own.operands[0]) == number(own)
    )


def _bend(e: Element) -> Definition:
    angles = {key: value * _DEGREES for key, value in (("t", e.angle), ("t1", e.e1), ("t2", e.e2))}
    fringe = {"gap": e.gap * 1e3, "k1in": e.fint1, "k1ex": e.fint2}
    keyword = f"combined, {_KICKS}" if e.normal(2) else "bending"
    return keyword, {**angles, "k": e.normal(1), "m": e.normal(2) / 2, **fringe}


def _multipole(e: Element) -> Definition:
    order = len(e.kn) - 1
    keyword = "sextupole" if order == 2 else f"multipole, n = {order + 1}"
    return keyword, {"k": e.kn[order] / math.factorial(order)}


def _undulator(e: Element, energy: float) -> Definition:
    """OPA weakens two poles at each end. Larger means f1, f2 and f3 keep the focusing, I2 and I3."""
    poles = 2 * period_count(e)
    values = {"lamb": e.period, "bmax": e.curvature * energy / SPEED_OF_LIGHT}
    for power, mean in enumerate(SINE_MEANS, 1):
        values[f"f{power}"] = mean * poles / full_poles(poles, power)
    return "undulator", values


DEFINITIONS: dict[Kind, Callable[[Element], Definition]] = {
    "drift": lambda e: ("drift", {}),
    "marker": lambda e: ("marker", {}),
    "monitor": lambda e: ("monitor", {}),
    "bend": _bend,
    "quadrupole": lambda e: ("quadrupole", {"k": e.normal(1)}),
    "sextupole": lambda e: (f"sextupole, {_KICKS}", {"k": e.normal(2) / 2}),
    "multipole": _multipole,
    "corrector": lambda e: (
        ("v-corrector", {"dyp": e.vkick * 1e3})
        if e.planes == "y"
        else ("h-corrector", {"dxp": e.hkick * 1e3})
    ),
    "solenoid": lambda e: ("solenoid", {"k": -e.solenoid / 2}),
    "rotation": lambda e: ("rotation", {}),
}


def _original_definition(e: Element, origin: Origin, energy: float) -> str:
    """The element as its file had it, with any strengths that were changed since."""
    kind, parameters, _ = origin.data
    before = origin.as_read
    assert before is not None
    parameters = {key: value if keeps_its_variables(e) else float(value) for key, value in parameters.items()}
    if "bmax" in parameters:
        parameters["bmax"] *= energy / origin.energy
    if _is_vertical(e) and e.kind in ("sextupole", "multipole"):
        e = _with_least_tilt(e)
        parameters["rot"] = math.degrees(e.tilt)
    elif _is_vertical(e) and kind in ("bending", "combined"):
        warnings.warn(
            f"The bend {e.name!r} keeps the roll of {parameters['rot']:g}° that its file gave it, at which "
            f"OPA fails. Change that by {90 - _NEARLY_VERTICAL:.3f}°.",
            PhysicsWarning,
            stacklevel=2,
        )
    e = in_writing(e)
    for order in range(1, max(len(e.kn), len(before.kn))):
        if e.normal(order) != before.normal(order) or isinstance(e.normal(order), Expression):
            key = "m" if order == 2 and kind == "combined" else "k"
            parameters[key] = e.normal(order) / math.factorial(order)
    words = [kind]
    for key, value in parameters.items():
        if key not in FLAGS:
            words.append(f"{key} = {_text(value).removesuffix('.0')}")
        elif value:
            words.append(key)
    return f"{e.name} : {', '.join(words)};"


def _definition(e: Element, energy: float) -> str:
    origin = kept_origin(e, CODE)
    if origin is not None and origin.as_read is not None and len(e.kn) == len(origin.as_read.kn):
        return _original_definition(e, origin, energy)
    e = in_writing(e)
    keyword, values = _undulator(e, energy) if e.kind == "wiggler" else DEFINITIONS[e.kind](e)
    values = {"l": e.length, **values, "rot": math.degrees(e.tilt)}
    if e.aperture:
        values |= {"ax": round(e.aperture[0] * 1e3, 12), "ay": round(e.aperture[1] * 1e3, 12)}
    return f"{e.name} : {', '.join([keyword, *assignments(values, ' ', _text)])};"


def _is_vertical(e: Element) -> bool:
    """Whether the element is rolled by ±90°, or so nearly that OPA fails."""
    off_level = abs(math.degrees(math.remainder(e.tilt, math.pi)))
    return off_level > _NEARLY_VERTICAL + 1e-9


def _with_least_tilt(e: Element) -> Element:
    """A straight magnet of one order n, rolled by 45° at most: a roll of 180°/(n + 1) changes its sign."""
    pole = math.pi / len(e.kn)
    poles = round(e.tilt / pole)
    return replace(e, tilt=e.tilt - poles * pole, kn=tuple(k * (-1) ** poles for k in traced(e).kn))


def _with_safe_tilt(e: Element) -> tuple[Element, str]:
    """OPA aborts on a bend or a multipole that is rolled by ±90°, and its chromaticity is wrong close by.

    Its undulator is a row of bends.
    For a bend, half a turn of roll is the same as the opposite sign of the angle, the faces and K2.
    Returns the element, and what was lost.
    """
    if e.kind in ("sextupole", "multipole") and e.kn and abs(e.tilt) > math.pi / 4:
        return _with_least_tilt(e), ""
    if e.kind not in ("bend", "wiggler") or abs(math.degrees(e.tilt)) <= _NEARLY_VERTICAL:
        return e, ""
    e = traced(e)
    half_turns = round(e.tilt / math.pi)
    sign = -1 if half_turns % 2 else 1
    kn = tuple(k * sign ** (order + 1) for order, k in enumerate(e.kn))
    tilt = e.tilt - half_turns * math.pi
    loss = ""
    if _is_vertical(e):
        tilt = math.copysign(math.radians(_NEARLY_VERTICAL), tilt)
        loss = f"OPA fails at a roll of ±90°, so that becomes ±{_NEARLY_VERTICAL}°"
    return replace(e, tilt=tilt, kn=kn, angle=sign * e.angle, e1=sign * e.e1, e2=sign * e.e2), loss


def _safe(e: Element) -> tuple[Element, str]:
    """The element as OPA can take it, and what was lost."""
    e, of_period = with_whole_periods(e)
    e, of_tilt = _with_safe_tilt(e)
    return e, ", and ".join(filter(None, (of_period, of_tilt)))


def _items(line: Line) -> Iterator[str]:
    for item, count in runs(line.items):
        most = min(_MOST_COPIES, max(1, 10 ** max(0, _LONGEST - len(item.name) - 1) - 1))
        origin = kept_origin(item, CODE) if isinstance(item, Element) else None
        sign = "-" if origin and origin.data.backwards else ""
        for start in range(0, count, most):
            copies = min(most, count - start)
            yield sign + (item.name if copies == 1 else f"{copies}*{item.name}")


def _with_short_formulas(lattice: Lattice) -> Lattice:
    """A sum that is too long for a parameter is added up in variables, a few terms at a time."""
    numbered = (f"sum_{number}" for number in itertools.count(1))
    names = (name for name in numbered if name not in map(str.lower, lattice._variables))

    def short(formula: Expression) -> Expression:
        if len(infix(formula)) < _LONGEST_VALUE - 30:
            return formula
        part = 0.0
        terms = [weight * term for weight, term in terms_of(formula)]
        for first in range(0, len(terms), 5):
            part = variable(next(names), sum(terms[first : first + 5], part))
        return cast(Expression, part)

    def changed(e: Element) -> list[Element]:
        if all(formula.operator == "=" for _, formula in e.formulas) or kept_origin(e, CODE):
            return [e]
        shorter = {name: short(formula) for name, formula in e.formulas}
        return [e if all(shorter[name] is old for name, old in e.formulas) else with_formulas(e, shorter)]

    return replace(lattice, line=lattice.line.rebuilt(changed))


def _arrange(lattice: Lattice) -> Lattice:
    """A ring of one repeated segment is that segment with `nper`; OPA then expands only one period."""
    line = _with_short_formulas(lattice).line
    periods = lattice.periods
    first = line.items[0]
    if isinstance(first, Line) and all(item is first for item in line.items):
        line, periods = Line(line.name, (first,)), periods * len(line.items)
    inner = [item for item in line.definitions() if isinstance(item, Line)]
    if len(inner) > _MOST_SEGMENTS or not all(item.items for item in inner):
        line = Line(line.name, line.elements)
    return replace(lattice, line=line, periods=periods)


def _render(lattice: Lattice, suffix: str) -> bytes:
    items = lattice.line.definitions()
    elements = [item for item in items if isinstance(item, Element)]
    for what, count, most in (
        ("element definitions", len(elements), _MOST_DEFINITIONS),
        ("elements in a period", lattice.line.size, _MOST_ELEMENTS),
        ("periods", lattice.periods, _MOST_PERIODS),
    ):
        if count > most:
            raise FormatError(
                f"OPA takes at most {most} {what}, and {lattice.name!r} has {count}. "
                "Use fewer slices or one period of the ring, or leave OPA out with `formats=`."
            )
    text = [f"{{ {line} }}" for line in header(lattice)]
    definitions = [_definition(e, lattice.energy) for e in elements]
    variables = [f"{name} = {_text(own.operands[0])};" for name, own in lattice._variables.items()]
    text += ["", f"energy = {number(lattice.energy / 1e9)};", *variables, "", *definitions, ""]
    for line in (item for item in items if isinstance(item, Line)):
        periods = [f"nper = {lattice.periods}"] if line is lattice.line and lattice.periods > 1 else []
        text.append(wrapped(f"{line.name} :", [*_items(line), *periods], ";"))
    return "\n".join([*text, ""]).encode()


WRITER = Writer(
    _render,
    # A segment whose first item begins with a kind's name would be read as an element.
    NameRule(r"[^A-Za-z0-9_.]", _LONGEST, lambda name: name.lower().startswith((*KIND_NAMES, "nper"))),
    _arrange,
    orders={"bend": (1, 2), "quadrupole": (1,), "sextupole": (2,)},
    thin=("monitor", "corrector"),
    skew=False,
    mixed_multipoles=False,
    cavities=False,
    planes={"corrector": ("x", "y")},
    two_plane_correctors=False,
    apertures="ellipses",
    misalignments=(),
    thin_bends=False,
    matrices=False,
    code=CODE,
    wigglers=True,
    wiggler_fits=lambda e: period_count(e) >= _FEWEST_PERIODS,
    work_around=_safe,
    lost_in_file=_too_long,
    variables=NameRule(r"[^A-Za-z0-9_]", 12, is_setting),
    operators=frozenset("*/"),
    names_each_device=False,
)
