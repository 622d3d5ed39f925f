"""MAD-X. It has no periodicity, so the whole ring is written; a thick magnet holds only its own orders.

The file defines variables, elements, sequences and a beam for its own sequence, and sets nothing else.
"""

import cmath
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from mathieu_bridge.codes.madx.conventions import CODE, PLANES, coordinates
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind, Origin, PoleFace, WallPlace, kept_origin, own_field
from mathieu_bridge.lattice.expressions import Expression
from mathieu_bridge.lattice.line import Line
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.names import madx_reserves
from mathieu_bridge.optics.steps import matrix_with_path
from mathieu_bridge.physics.constants import lorentz_beta

from .target import (
    ONE_ORDER_EACH,
    Definition,
    NameRule,
    Writer,
    assignments,
    counted,
    expand_for_sequences,
    formula_text,
    header,
    number,
    wrapped,
)
from .variables import in_writing, keeps_its_variables


def _bend(e: Element) -> Definition:
    faces = {"e1": e.e1, "e2": e.e2, "hgap": e.gap / 2, "fint": e.fint1}
    # Left out, fintx copies fint; so it is written even when it is zero.
    keyword = "sbend" if e.fint1 == e.fint2 else f"sbend, fintx={number(e.fint2)}"
    error = own_field(e)[0].real
    faces["k0"] = float(error) and e.angle / e.length + error
    return keyword, {"angle": e.angle, "k1": e.normal(1), "k2": e.normal(2), **faces, "tilt": e.tilt}


def _straight(order: int) -> Callable[[Element], Definition]:
    return lambda e: (e.kind, {f"k{order}": e.normal(order), f"k{order}s": e.skew(order), "tilt": e.tilt})


def _array(values: Iterable[float]) -> str:
    return "{" + ", ".join(map(formula_text, values)) + "}"


def assigned(key: str, value: Any) -> str:
    """An expression is deferred, so that the element follows its variables."""
    parts = value if isinstance(value, list | tuple) else [value]
    return f"{key}{':=' if Expression in map(type, parts) else '='}{_value_text(value)}"


def _multipole(e: Element) -> Definition:
    normal = (e.angle, *e.kn[1:]) if e.angle else e.kn
    arrays = [assigned(key, list(row)) for key, row in (("knl", normal), ("ksl", e.ks)) if row]
    return ", ".join(["multipole", *arrays]), {"lrad": e.radiation_length, "tilt": e.tilt}


def _matrix(e: Element, energy: float) -> Definition:
    """MAD-X starts from the identity, so a zero on the diagonal must be written too."""
    to_madx = coordinates(lorentz_beta(energy))
    matrix = to_madx @ np.reshape(e.matrix, (6, 6)) @ np.linalg.inv(to_madx)
    changed = np.argwhere(matrix != np.eye(6)).tolist()
    return ", ".join(["matrix", *(f"rm{i + 1}{j + 1}={number(matrix[i, j])}" for i, j in changed)]), {}


def _cavity(e: Element) -> Definition:
    whole = e.harmonic > 0 and not e.harmonic % 1
    keyword = f"rfcavity, harmon={e.harmonic:.0f}" if whole else "rfcavity"
    return keyword, {"volt": e.voltage / 1e6, "lag": e.phase / math.tau}


def _class_for_planes(e: Element, usual: str) -> str:
    return next((name for name, planes in PLANES.items() if planes == e.planes and usual in name), usual)


def _corrector(e: Element) -> Definition:
    kicks = {"kick": e.hkick + e.vkick} if e.planes in ("x", "y") else {"hkick": e.hkick, "vkick": e.vkick}
    return _class_for_planes(e, "kicker"), kicks


def _pole_face(face: PoleFace) -> Definition:
    values = {"h": face.curvature, "e1": face.edge, "hgap": face.gap_times_fint, "tilt": face.tilt}
    return "dipedge", values | {"fint": 0.5 * bool(face.gap_times_fint)}


DEFINITIONS: dict[Kind, Callable[[Element], Definition]] = {
    "drift": lambda e: ("drift", {}),
    "marker": lambda e: ("marker", {}),
    "monitor": lambda e: (_class_for_planes(e, "monitor"), {}),
    "bend": _bend,
    "quadrupole": _straight(1),
    "sextupole": _straight(2),
    "octupole": _straight(3),
    "multipole": _multipole,
    "thin_bend": _multipole,
    "corrector": _corrector,
    "solenoid": lambda e: ("solenoid", {"ks": e.solenoid}),
    "rotation": lambda e: ("srotation", {"angle": e.tilt}),
    "cavity": _cavity,
}


def _aperture(e: Element) -> list[str]:
    """The offset counts in the frame of the element's tilt. Only a marker has a `wall_place` here."""
    dx, dy, roll, _ = e.wall_place or WallPlace()
    centre = complex(dx, dy) * cmath.exp(-1j * roll)
    shape = "ellipse"
    sizes: tuple[float, ...] = e.aperture or ()
    if box := e.rectangle:
        centre += complex(box.x_max + box.x_min, box.y_max + box.y_min) / 2
        shape = "rectellipse" if e.aperture else "rectangle"
        sizes = ((box.x_max - box.x_min) / 2, (box.y_max - box.y_min) / 2, *sizes)
    offset = [f"aper_offset={_array((centre.real, centre.imag))}"] if centre else []
    return (
        [f"apertype={shape}, aperture={_array(sizes)}", *offset, *assignments({"tilt": roll})]
        if sizes
        else []
    )


def definition(e: Element, lattice_length: float, energy: float) -> str:
    """The statement that defines a new element, in a ring of this length [m] and energy [eV]."""
    keyword, values = _matrix(e, energy) if e.kind == "matrix" else DEFINITIONS[e.kind](e)
    if e.face:
        keyword, values = _pole_face(e.face)
    if e.kind == "cavity":
        values["freq"] = rf.frequency(e, lattice_length, energy) / 1e6
    if e.misalignment:
        values |= e.misalignment._asdict()
    aperture = _aperture(e)
    if aperture and e.wall_place:  # a marker takes no tilt
        keyword = "collimator"
    texts = [
        assigned(key, value if isinstance(value, float) else float(value))
        for key, value in {"l": e.length, **values}.items()
        if value
    ]
    return f"{e.name}: {', '.join([keyword, *texts, *aperture])};"


def _value_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):  # it stays text, whatever it holds
        return '"' + re.sub(r"[^A-Za-z0-9 _.:+/()-]", "_", value) + '"'
    if isinstance(value, list):
        return _array(value)
    return str(value) if isinstance(value, int) else formula_text(value)


def changed_attributes(e: Element, origin: Origin) -> dict[str, Any]:
    """The strengths and the phase of an element of a MAD-X file that are no longer as the file gave them."""
    before = origin.as_read
    assert before is not None
    own = in_writing(e)
    changed: dict[str, Any] = {"lag": e.phase / math.tau} if e.phase != before.phase else {}
    knl = list(origin.data.attributes.get("knl", ()))
    for n in range(1, max(len(own.kn), len(before.kn))):
        strength = own.normal(n)
        if origin.data.base != "multipole" and (
            isinstance(strength, Expression) or strength != before.normal(n)
        ):
            changed[f"k{n}"] = strength
        elif isinstance(strength, Expression) or strength != before.normal(n):
            knl += [0.0] * (n + 1 - len(knl))
            knl[n] = (
                strength
                if isinstance(strength, Expression)
                else float(knl[n]) + (strength - before.normal(n))
            )
            changed["knl"] = knl
    return changed


def _original_definition(e: Element, origin: Origin, parent: str, in_line: bool) -> str:
    """The element as its file had it, with any strengths and phase that were changed since."""
    changed = changed_attributes(e, origin)
    if changed and origin.data.base == "dipedge":
        return definition(e, 1.0, 1e9)
    attributes = origin.data.attributes if keeps_its_variables(e) else _as_numbers(origin.data.attributes)
    if not in_line and "l" in attributes:
        attributes = attributes | {"l": float(attributes["l"])}
    return f"{e.name}: {', '.join([parent, *itertools.starmap(assigned, (attributes | changed).items())])};"


def variable_statement(name: str, own: Expression) -> str:
    definition = own.operands[0]
    return f"{name} {':=' if isinstance(definition, Expression) else '='} {formula_text(definition)};"


def _as_numbers(attributes: dict[str, Any]) -> dict[str, Any]:
    """An expression that gives zero is left out, if that is the default."""
    plain: dict[str, Any] = {}
    for key, value in attributes.items():
        if not isinstance(value, Expression):
            plain[key] = list(map(float, value)) if isinstance(value, list) else value
        elif float(value) or key == "fintx":
            plain[key] = float(value)
    return plain


def _definitions(elements: list[Element], lattice: Lattice, taken: set[str], in_line: bool) -> Iterator[str]:
    """Each element, after the class that it was derived from. A class holds no more than a bend's length."""
    classes: dict[str, str] = {}
    for e in elements:
        origin = kept_origin(e, CODE)
        if origin is None:
            own = in_writing(e)
            if not in_line:
                vars(own)["length"] = e.length
            yield definition(own, lattice.length, lattice.energy)
            continue
        parent = base = origin.data.base
        if origin.family and origin.family not in taken:
            if origin.family not in classes:
                classes[origin.family] = base
                length = f", l={number(e.length)}" if e.kind == "bend" else ""
                yield f"{origin.family}: {base}{length};"
            if classes[origin.family] == base:
                parent = origin.family
        yield _original_definition(e, origin, parent, in_line)


def _beam(lattice: Lattice) -> str:
    particle = "particle=electron"
    if lattice.origin is not None and lattice.origin.code == CODE:
        beam = lattice.origin.data
        particle = f"particle={_value_text(beam['particle'])}"
        if beam["particle"] not in ("electron", "positron", "proton"):
            particle += f", mass={number(beam['mass'])}, charge={number(beam['charge'])}"
    radiate = ", radiate=true" if lattice.radiates else ""
    return f"beam, sequence={lattice.name}, {particle}, energy={number(lattice.energy / 1e9)}{radiate};"


def _with_safe_length(e: Element) -> tuple[Element, str]:
    if e.kind == "corrector" and 0 < e.length < 1e-9:
        # AT files give thin correctors a token length, by whose square EMIT would divide.
        return replace(e, length=0.0), ""
    if e.length < 0 and e.kind in ("drift", "monitor"):
        matrix = Element(e.name, "matrix", matrix=tuple(matrix_with_path(e).ravel().tolist()))
        return matrix, "a negative drift, which MAD-X refuses, becomes a thin matrix: the ring gets longer"
    return e, ""


def _position(key: str, s: Fraction) -> str:
    """SAVE rounds a number to ten digits, which far along a ring leaves overlaps. It keeps an expression."""
    whole = math.floor(s)
    if whole < 10:
        return f"{key}={number(float(s))}"
    return f"{key}:={whole} + {float(s - whole):.17f}"


def sequence(line: Line) -> Iterator[str]:
    nodes = []
    s = Fraction(0)
    for item in line.items:
        nodes.append(f"  {item.name}, {_position('at', s)};")
        s += Fraction(item.length)
    yield f"{line.name}: sequence, refer=entry, {_position('l', s)};"
    yield from nodes
    yield "endsequence;"


def _render(lattice: Lattice, suffix: str) -> bytes:
    items = lattice.line.definitions()
    elements = [item for item in items if isinstance(item, Element)]
    lines = [item for item in items if isinstance(item, Line)]
    text = [f"! {line}" for line in header(lattice)]
    variables = list(itertools.starmap(variable_statement, lattice._variables.items()))
    text += ["", *variables] if variables else []
    # Lengths can follow variables only in a line, but a line ignores misalignments.
    is_aligned = not any(e.misalignment for e in elements)
    in_line = is_aligned and any("length" in dict(e.formulas) for e in elements)
    text += ["", *_definitions(elements, lattice, {item.name.lower() for item in items}, in_line)]
    # A host's sequence takes only sequences and a host's line only lines, but one name can be both.
    # So a piece of a ring is written both ways.
    text += [] if in_line else [row for line in lines for row in ("", *sequence(line))]
    if in_line or (is_aligned and abs(lattice.angle) < 0.99 * math.tau and lattice.length < 100):
        text += ["", *(wrapped(f"{line.name}: line = (", counted(line), " );") for line in lines)]
    text += ["", _beam(lattice), ""]
    return "\n".join(text).encode()


# In BEAM and USE, MAD-X takes a sequence of such a name for that attribute.
_BEAM_AND_USE_WORDS = frozenset(
    """alfa arad bcurrent beta brho bunched bv charge circ deltap dtbyds energy et ex exn ey eyn freq0 gamma
    kbunch mass n1min npart particle pc pdamp period qs radiate range sige sigt survtest u0""".split()  # noqa: SIM905
)

WRITER = Writer(
    _render,
    NameRule(
        r"[^A-Za-z0-9_.]",
        40,
        lambda name: madx_reserves(name) or bool(re.fullmatch(r"(?i)drift_\d+", name)),
        reserved_for_lattice=_BEAM_AND_USE_WORDS,
    ),
    expand_for_sequences,
    orders=ONE_ORDER_EACH,
    apertures="one shape",
    moving_walls=True,
    without_apertures=("drift", "matrix", "rotation"),
    planes={"corrector": ("x", "y", ""), "monitor": ("x", "y")},
    pole_faces=True,
    field_errors=True,
    radiation_switch=True,
    work_around=_with_safe_length,
    code=CODE,
    variables=NameRule(r"[^A-Za-z0-9_.]", 45, madx_reserves),
)
