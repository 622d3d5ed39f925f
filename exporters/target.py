"""What a format's module declares, and the text helpers that the formats share."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mathieu_bridge._version import __version__
from mathieu_bridge.lattice.element import Element, Kind, Misalignment, Origin, Planes
from mathieu_bridge.lattice.expressions import OPERATORS, Expression
from mathieu_bridge.lattice.line import Item, Line, runs
from mathieu_bridge.lattice.losses import Loss
from mathieu_bridge.lattice.model import Lattice

from .variables import infix, note_written

MARK = "written by mathieu-bridge"

Definition = tuple[str, dict[str, float]]
"""An element's keyword with any fixed text, and the values that are written unless zero."""


@dataclass(frozen=True)
class NameRule:
    illegal: str
    """A pattern for the characters that become _."""
    longest: int
    reserved: Callable[[str], bool] = lambda name: False
    unique: bool = True
    """Whether different elements need different names, whatever their case."""
    spares_origins: bool = False
    """Whether an element that goes back to its own code keeps its name, whatever that is."""
    reserved_for_lattice: frozenset[str] = frozenset()
    """Further words, in lower case, that an element may be called but the whole lattice may not."""


@dataclass(frozen=True)
class Writer:
    render: Callable[[Lattice, str], bytes]
    """Makes the file from a fitted lattice with legal names, and the file's suffix."""
    names: NameRule
    arrange: Callable[[Lattice], Lattice] = Lattice.whole
    """Puts the periods and the nesting into the form that the format needs."""
    orders: Mapping[Kind, tuple[int, ...]] | None = None
    """The multipole orders that each thick kind holds; None for any."""
    thin: tuple[Kind, ...] = ()
    """Kinds that have no length in the format."""
    skew: bool = True
    """Whether straight magnets have skew strengths; without, they are rolled."""
    mixed_multipoles: bool = True
    cavities: bool = True
    apertures: Literal["any", "one shape", "either", "ellipses", "on markers"] = "any"
    """Which apertures an element can have. "One shape" allows both only if they share their centre,
    and "either" never."""
    without_apertures: tuple[Kind, ...] = ()
    """Kinds whose apertures go on markers at their ends in any case."""
    moving_walls: bool = False
    """Whether the apertures of a rolled or misaligned magnet move with it. Walls that stand otherwise than
    the format would have them go on markers, whose `wall_place` the writer must keep."""
    planes: Mapping[Kind, tuple[Planes, ...]] = field(default_factory=dict)
    """What a corrector and a monitor can have in place of both planes."""
    two_plane_correctors: bool = True
    """Whether a corrector can steer in both planes. If not, it becomes a horizontal and a vertical one."""
    pole_faces: bool = False
    """Whether it has an element for a pole face that stands alone."""
    radiation_switch: bool = False
    hard_edges: tuple[Kind, ...] = ()
    """Kinds whose gradient can end with its nonlinear fringe field."""
    kicks_in_magnets: bool = False
    field_errors: bool = False
    """Whether a bend can have another dipole field than that of its angle, in a format without such kicks."""
    misalignments: tuple[str, ...] = Misalignment._fields
    """The parts of a misalignment that the format holds."""
    thin_bends: bool = True
    matrices: bool = True
    energy_losses: bool = False
    wigglers: bool = False
    """Whether the format has a wiggler. If not, a wiggler becomes its poles."""
    wiggler_fits: Callable[[Element], bool] = lambda e: True
    """Whether the format's wiggler can stand for this one. If not, it becomes its poles too."""
    skew_bends: bool = False
    energy: bool = True
    work_around: Callable[[Element], tuple[Element, str]] = lambda e: (e, "")
    """Rewrites a fitted element on which the code would fail, and says what that loses."""
    code: str = ""
    """Elements that were read from a file of this code are written as they were."""
    can_keep: Callable[[Element, Origin], bool] = lambda e, origin: True
    """Whether such an element's definition can take the strengths that it has now."""
    companions: Callable[[Lattice, str], Mapping[str, bytes]] = lambda lattice, file_name: {}
    """The files that go beside the lattice file of this name, by their suffixes."""
    lost_in_file: Callable[[Lattice, str], tuple[Loss, ...]] = lambda lattice, suffix: ()
    """What `render` leaves out of such elements, for the same arguments."""
    variables: NameRule | None = None
    """The rule for the names of variables. None for a format that holds only numbers."""
    operators: frozenset[str] = frozenset(OPERATORS)
    """The operators that its expressions can have, besides sums."""
    names_each_device: bool = True
    """Whether each monitor and corrector of a design gets a name of its own."""


ONE_ORDER_EACH: Mapping[Kind, tuple[int, ...]] = {
    "bend": (1, 2),
    "quadrupole": (1,),
    "sextupole": (2,),
    "octupole": (3,),
}


def header(lattice: Lattice) -> list[str]:
    """The version and the lattice's notes, cut down to characters that end no comment in any format."""
    lines = (f"{MARK} {__version__}: {lattice.name}", *lattice.notes)
    plain = (re.sub(r"[^A-Za-z0-9 _.,:=+()\[\]-]", "?", line) for line in lines)
    return [part for line in plain for part in textwrap.wrap(line, 110, break_on_hyphens=False)]


def as_read(e: Element) -> Element:
    """The element as it was read, before any change."""
    return (e.origin and e.origin.as_read) or e


def changed_orders(e: Element) -> dict[int, float]:
    """By how much each `kn[n]` has changed since the element was read."""
    before = as_read(e)
    steps = {n: e.normal(n) - before.normal(n) for n in range(max(len(e.kn), len(before.kn)))}
    return {n: step for n, step in steps.items() if step}


def original_settings(lattice: Lattice, code: str) -> dict[str, Any]:
    """What the lattice's file set beyond its elements, if that was a file of this code."""
    return dict(lattice.origin.data) if lattice.origin and lattice.origin.code == code else {}


def field_error(e: Element) -> float:
    """A bend's kick in its own plane, as the fraction by which its dipole field is too strong."""
    return -(e.hkick * math.cos(e.tilt) + e.vkick * math.sin(e.tilt)) / e.angle


def number(value: float) -> str:
    """The shortest text that reads back as the same double."""
    return repr(float(value) + 0.0)


def formula_text(value: float) -> str:
    """The infix text of an expression, which then counts as written, or a plain `number`."""
    if not isinstance(value, Expression):
        return number(value)
    note_written(value)
    return infix(value)


def assignments(
    values: Mapping[str, float], gap: str = "", text: Callable[[float], str] = number
) -> list[str]:
    """`key=value` for each value that is not zero."""
    return [f"{key}{gap}={gap}{text(value)}" for key, value in values.items() if value]


def wrapped(opening: str, items: Iterable[str], closing: str, continued: str = "") -> str:
    """A comma-separated list, broken between items."""
    lines = [opening]
    for item in items:
        if len(lines[-1]) + len(item) > 100:
            lines[-1] += continued
            lines.append("   ")
        lines[-1] += f" {item},"
    return "\n".join(lines).removesuffix(",") + closing


def counted(line: Line) -> list[str]:
    """The items of a line, with `n*` before those that repeat."""
    return [item.name if count == 1 else f"{count}*{item.name}" for item, count in runs(line.items)]


def expand_for_sequences(lattice: Lattice) -> Lattice:
    """Write out the periods, and dissolve lines of no length: MAD-X has no such sequence."""
    new: dict[int, tuple[Item, ...]] = {}
    lattice = lattice.whole()
    for item in lattice.line.definitions():
        if isinstance(item, Line):
            line = Line(item.name, tuple(part for old in item.items for part in new.get(id(old), (old,))))
            new[id(item)] = (line,) if line.length else line.items
    return replace(lattice, line=line)
