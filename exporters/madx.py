"""MAD-X. It has no periodicity, so the whole ring is written; a thick magnet holds only its own orders.

The file defines elements, sequences and a beam for its own sequence, and sets nothing else.
"""

import math
import re
from collections.abc import Callable, Iterator
from fractions import Fraction

from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind
from mathieu_bridge.lattice.model import Lattice, Line
from mathieu_bridge.lattice.names import madx_reserves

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


def _bend(e: Element) -> Definition:
    faces = {"e1": e.e1, "e2": e.e2, "hgap": e.gap / 2, "fint": e.fint1}
    # Left out, fintx copies fint; so it is written even when it is zero.
    keyword = "sbend" if e.fint1 == e.fint2 else f"sbend, fintx={number(e.fint2)}"
    return keyword, {"angle": e.angle, "k1": e.normal(1), "k2": e.normal(2), **faces, "tilt": e.tilt}


def _straight(order: int) -> Callable[[Element], Definition]:
    return lambda e: (e.kind, {f"k{order}": e.normal(order), f"k{order}s": e.skew(order), "tilt": e.tilt})


def _multipole(e: Element) -> Definition:
    rows = [f"{key}={{{', '.join(map(number, row))}}}" for key, row in (("knl", e.kn), ("ksl", e.ks)) if row]
    return ", ".join(["multipole", *rows]), {"tilt": e.tilt}


def _cavity(e: Element) -> Definition:
    whole = e.harmonic > 0 and not e.harmonic % 1
    keyword = f"rfcavity, harmon={e.harmonic:.0f}" if whole else "rfcavity"
    return keyword, {"volt": e.voltage / 1e6, "lag": e.phase / math.tau}


DEFINITIONS: dict[Kind, Callable[[Element], Definition]] = {
    "drift": lambda e: ("drift", {}),
    "marker": lambda e: ("marker", {}),
    "monitor": lambda e: ("monitor", {}),
    "bend": _bend,
    "quadrupole": _straight(1),
    "sextupole": _straight(2),
    "octupole": _straight(3),
    "multipole": _multipole,
    "corrector": lambda e: ("kicker", {"hkick": e.hkick, "vkick": e.vkick}),
    "solenoid": lambda e: ("solenoid", {"ks": e.solenoid}),
    "rotation": lambda e: ("srotation", {"angle": e.tilt}),
    "cavity": _cavity,
}


def definition(e: Element, lattice_length: float, energy: float) -> str:
    keyword, values = DEFINITIONS[e.kind](e)
    if e.kind == "cavity":
        values["freq"] = rf.frequency(e, lattice_length, energy) / 1e6
    parts = [keyword, *assignments({"l": e.length, **values})]
    if e.aperture:
        if e.kind == "drift":  # a MAD-X drift takes no aperture
            parts[0] = "collimator"
        parts.append(f"apertype=ellipse, aperture={{{number(e.aperture[0])}, {number(e.aperture[1])}}}")
    return f"{e.name}: {', '.join(parts)};"


def _position(s: Fraction) -> str:
    """SAVE rounds a number to ten digits, which far along a ring leaves overlaps; it keeps a sum as text."""
    whole = math.floor(s)
    return number(float(s)) if whole < 10 else f"{whole} + {float(s - whole):.17f}"


def sequence(line: Line) -> Iterator[str]:
    nodes, s = [], Fraction(0)
    for item in line.items:
        nodes.append(f"  {item.name}, at={_position(s)};")
        s += Fraction(item.length)
    yield f"{line.name}: sequence, refer=entry, l={_position(s)};"
    yield from nodes
    yield "endsequence;"


def _render(lattice: Lattice, suffix: str) -> bytes:
    items = lattice.line.definitions()
    elements = [item for item in items if isinstance(item, Element)]
    lines = [item for item in items if isinstance(item, Line)]
    text = [f"! {line}" for line in header(lattice)]
    text += ["", *(definition(e, lattice.length, lattice.energy) for e in elements)]
    # A host's sequence takes only sequences and a host's line only lines, but one name can be both.
    # So a piece of a ring is written both ways. A sequence cannot hold a negative drift.
    backwards = any(e.length < 0 for e in elements)
    if not backwards:
        text += [row for line in lines for row in ("", *sequence(line))]
    if backwards or (abs(lattice.angle) < 0.99 * math.tau and lattice.length < 100):
        text += ["", *(wrapped(f"{line.name}: line = (", counted(line), " );") for line in lines)]
    text += [
        "",
        f"beam, sequence={lattice.name}, particle=electron, energy={number(lattice.energy / 1e9)};",
        "",
    ]
    return "\n".join(text).encode()


TARGET = Target(
    _render,
    NameRule(
        r"[^A-Za-z0-9_.]", 40, lambda name: madx_reserves(name) or bool(re.fullmatch(r"(?i)drift_\d+", name))
    ),
    expand_for_sequences,
    orders=ONE_ORDER_EACH,
)
