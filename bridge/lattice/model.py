"""The neutral lattice: all that passes from slicing, rings and readers to the exporters."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Literal, get_args

from ..physics.constants import ELECTRON_MASS
from ..support import bounds
from ..support.arrays import Pair
from ..support.errors import InputError

Kind = Literal[
    "drift",
    "marker",
    "monitor",
    "bend",
    "quadrupole",
    "sextupole",
    "octupole",
    "multipole",
    "corrector",
    "solenoid",
    "rotation",
    "cavity",
]
_KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True, repr=False)
class Element:
    """One element, in SI units and with MAD-X's signs.

    `kn[n]` and `ks[n]` are the normal and skew strengths K_n, per metre in a thick magnet and
    integrated in a "multipole", which is always thin. Index 0 is unused: a dipole error is a kick.
    A bend is a sector of arc `length`, with face angles `e1` and `e2` and a full `gap`.
    `tilt` rolls an element about the beam axis; in a "rotation" it rolls the frame.
    A cavity gives `voltage`·sin(`phase`) to the reference particle; `harmonic` counts the whole ring.
    `aperture` holds the half axes of an ellipse.
    """

    name: str
    kind: Kind
    length: float = 0.0
    angle: float = 0.0
    kn: tuple[float, ...] = ()
    ks: tuple[float, ...] = ()
    e1: float = 0.0
    e2: float = 0.0
    gap: float = 0.0
    fint1: float = 0.0
    fint2: float = 0.0
    tilt: float = 0.0
    hkick: float = 0.0
    vkick: float = 0.0
    solenoid: float = 0.0
    voltage: float = 0.0
    harmonic: float = 0.0
    phase: float = 0.0
    aperture: Pair | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise InputError(
                f"Element {self.name!r}: {self.kind!r} is no kind. Use one of: {', '.join(_KINDS)}."
            )
        total = self.length + self.angle + sum(self.kn) + sum(self.ks) + self.e1 + self.e2 + self.tilt
        total += self.gap + self.fint1 + self.fint2 + self.hkick + self.vkick + self.solenoid
        if not math.isfinite(total + self.voltage + self.harmonic + self.phase):
            raise InputError(f"{self!r} holds a value that is not a finite number.")
        if self.angle and not self.length:
            raise InputError(f"Element {self.name!r} bends by {self.angle:g} rad in no length. Give it one.")

    def __repr__(self) -> str:
        given = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self)[2:] if getattr(self, f.name))
        return f"Element({', '.join((repr(self.name), repr(self.kind), *given))})"

    def normal(self, order: int) -> float:
        return self.kn[order] if order < len(self.kn) else 0.0

    def skew(self, order: int) -> float:
        return self.ks[order] if order < len(self.ks) else 0.0

    def reversed(self) -> "Element":
        """The element met from its other end."""
        if self.e1 == self.e2 and self.fint1 == self.fint2:
            return self
        return replace(self, e1=self.e2, e2=self.e1, fint1=self.fint2, fint2=self.fint1)


def single_order(order: int, strength: float) -> tuple[float, ...]:
    """A `kn` or `ks` with one entry."""
    return (0.0,) * order + (strength,)


@dataclass(frozen=True, eq=False, repr=False)
class Line:
    """A named row of elements and lines. An item that repeats is one shared object."""

    name: str
    items: tuple["Element | Line", ...]
    size: int = field(init=False)
    """The number of elements once expanded."""
    length: float = field(init=False)

    def __post_init__(self) -> None:
        size = sum(item.size if isinstance(item, Line) else 1 for item in self.items)
        check_size(size, f"Line {self.name!r}")
        object.__setattr__(self, "size", size)
        object.__setattr__(self, "length", math.fsum(item.length for item in self.items))

    def __repr__(self) -> str:
        return f"Line({self.name!r}, {self.size} elements, {self.length:.9g} m)"

    @cached_property
    def elements(self) -> tuple[Element, ...]:
        """The expanded row."""
        row: list[Element] = []
        for item in self.items:
            row += item.elements if isinstance(item, Line) else (item,)
        return tuple(row)

    def definitions(self) -> list["Element | Line"]:
        """Each distinct object once, every line after its items, this line last."""
        seen: dict[int, Element | Line] = {}

        def visit(line: Line) -> None:
            for item in line.items:
                if id(item) not in seen:
                    if isinstance(item, Line):
                        visit(item)
                    seen[id(item)] = item

        visit(self)
        return [*seen.values(), self]

    def rebuilt(self, change: Callable[[Element], Iterable["Element | Line"]]) -> "Line":
        """The same structure with each element replaced by what `change` returns for it."""
        new: dict[int, tuple[Element | Line, ...]] = {}
        for item in self.definitions():
            if isinstance(item, Line):
                line = Line(item.name, tuple(part for old in item.items for part in new[id(old)]))
                new[id(item)] = (line,)
            else:
                new[id(item)] = tuple(change(item))
        return line


Item = Element | Line


def check_size(size: float, what: str) -> None:
    if size > bounds.ELEMENTS:
        raise InputError(f"{what} expands to {size:.0f} elements, past the limit of {bounds.ELEMENTS}.")


def runs(items: Iterable[Item]) -> Iterator[tuple[Item, int]]:
    """Each item with the number of times that it stands in a row."""
    last, count = None, 0
    for item in items:
        if item is not last and last is not None:
            yield last, count
            count = 0
        last, count = item, count + 1
    if last is not None:
        yield last, count


@dataclass(frozen=True)
class Loss:
    """Something in a source that its copy does not hold."""

    text: str
    changes_optics: bool = False
    changes_beam: bool = False


def summarise_losses(found: Iterable[tuple[str, str, bool]]) -> tuple[Loss, ...]:
    """One `Loss` for each distinct text among (element name, text, changes optics)."""
    names: dict[tuple[str, bool], dict[str, None]] = {}
    for name, text, changes_optics in found:
        names.setdefault((text, changes_optics), {})[name] = None
    return tuple(Loss(f"{text}: {some_of(list(group))}", optics) for (text, optics), group in names.items())


def some_of(names: list[str], shown: int = 4) -> str:
    return ", ".join(names[:shown]) + (f" and {len(names) - shown} more" if len(names) > shown else "")


@dataclass(frozen=True, eq=False)
class Lattice:
    """`periods` copies of a line, for electrons of `energy` [eV].

    `notes` go into the header of every export. `losses` lists what reading left behind.
    """

    line: Line
    energy: float
    periods: int = 1
    notes: tuple[str, ...] = field(default=(), repr=False)
    losses: tuple[Loss, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if not ELECTRON_MASS < self.energy < 1e15:
            raise InputError(f"Lattice {self.name!r}: {self.energy:g} eV is no energy for an electron beam.")
        if self.periods < 1:
            raise InputError(f"Lattice {self.name!r}: {self.periods} periods; there must be at least 1.")
        if not self.line.length > 0:
            raise InputError(f"Lattice {self.name!r} has no length.")
        check_size(self.line.size * self.periods, f"Lattice {self.name!r}")

    @property
    def name(self) -> str:
        return self.line.name

    @property
    def length(self) -> float:
        """Of all periods [m]."""
        return self.periods * self.line.length

    @property
    def angle(self) -> float:
        """Horizontal bending of all periods [rad]."""
        return self.periods * math.fsum(e.angle * math.cos(e.tilt) for e in self.line.elements)

    def whole(self) -> "Lattice":
        """The same ring as a single period."""
        if self.periods == 1:
            return self
        period = Line(f"{self.name}_period", self.line.items)
        return replace(self, line=Line(self.name, (period,) * self.periods), periods=1)
