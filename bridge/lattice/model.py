"""The neutral lattice: all that passes from slicing, rings and readers to the exporters."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Protocol

from ..physics.constants import ELECTRON_MASS
from ..support import bounds
from ..support.errors import InputError
from ..support.tables import Table
from .element import Element, Origin
from .losses import Loss


@dataclass(frozen=True, eq=False, repr=False)
class Line:
    """A named row of elements and lines. An item that repeats is one shared object.

    Parameters
    ----------
    name : str
    items : tuple of Element or Line
    origin : optional
        Set by a reader where the line stands for one element of its file, such as a wiggler.

    Attributes
    ----------
    size : int
        The number of elements once expanded.
    length : float
        [m]

    Examples
    --------
    >>> cell = Line("cell", (Element("q", "quadrupole", 0.5, kn=(0, 1.2)), Element("d", "drift", 1.0)))
    >>> Line("arc", (cell,) * 4)
    Line('arc', 8 elements, 6 m)
    """

    name: str
    items: tuple["Element | Line", ...]
    size: int = field(init=False)
    length: float = field(init=False)
    origin: Origin | None = field(default=None, kw_only=True)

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

    def rebuilt(
        self,
        change: Callable[[Element], Iterable["Element | Line"]],
        spare: Callable[["Line"], bool] = lambda line: False,
    ) -> "Line":
        """The same structure with each element replaced by what `change` returns for it.

        A line in which nothing changes stays the same object, and so does one that `spare` is true of.
        """
        done: dict[int, tuple[Element | Line, ...]] = {}

        def rebuild(line: Line) -> Line:
            items: list[Element | Line] = []
            for item in line.items:
                if id(item) not in done:
                    if isinstance(item, Element):
                        done[id(item)] = tuple(change(item))
                    else:
                        done[id(item)] = (item if spare(item) else rebuild(item),)
                items += done[id(item)]
            if len(items) == len(line.items) and all(map(operator.is_, items, line.items)):
                return line
            return Line(line.name, tuple(items))

        return rebuild(self)


Item = Element | Line


def check_size(size: float, what: str) -> None:
    if size > bounds.ELEMENTS:
        raise InputError(f"{what} expands to {size:.0f} elements, past the limit of {bounds.ELEMENTS}.")


def runs(items: Iterable[Item]) -> Iterator[tuple[Item, int]]:
    """Each item with the number of times that it stands in a row."""
    last = None
    count = 0
    for item in items:
        if item is not last and last is not None:
            yield last, count
            count = 0
        last = item
        count = count + 1
    if last is not None:
        yield last, count


@dataclass(frozen=True, eq=False)
class Lattice:
    """A ring, or a piece of one: copies of a line, and the energy of its electrons.

    Parameters
    ----------
    line : Line
        One period.
    energy : float
        Total energy [eV].
    periods : int
        How many copies of the line make the lattice.
    notes : tuple of str
        Text for the header of every export.
    losses : tuple of Loss
        What reading the lattice from a file left behind.
    hamiltonian : {"exact", "expanded"}, optional
        That of the code which the lattice came from. A pyAT export follows it.
    linear_faces : bool
        Whether that code takes the pole faces of exact bends as thin lenses, as elegant does by default.
    radiates : bool
        Whether its file has synchrotron radiation switched on. An export switches it on too.
    floor : six floats, optional
        Where its file puts the start: X, Y and Z [m], and the azimuth, elevation and roll [rad].
    origin : optional
        Set by the readers: the file's particle and other settings, for an export to the same code.

    Examples
    --------
    >>> Lattice(Line("period", (Element("d", "drift", 2.5),)), energy=3e9, periods=4).length
    10.0
    """

    line: Line
    energy: float
    periods: int = 1
    notes: tuple[str, ...] = field(default=(), repr=False)
    losses: tuple[Loss, ...] = field(default=(), repr=False)
    hamiltonian: Literal["exact", "expanded"] | None = field(default=None, repr=False, kw_only=True)
    linear_faces: bool = field(default=False, repr=False, kw_only=True)
    radiates: bool = field(default=False, repr=False, kw_only=True)
    floor: tuple[float, ...] | None = field(default=None, repr=False, kw_only=True)
    origin: Origin | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not ELECTRON_MASS < self.energy < 1e15:
            raise InputError(f"Lattice {self.name!r}: {self.energy:g} eV is no energy for an electron beam.")
        object.__setattr__(self, "periods", bounds.whole_number("periods", self.periods))
        if self.periods < 1:
            raise InputError(f"Lattice {self.name!r}: {self.periods} periods; there must be at least 1.")
        if self.hamiltonian not in (None, "exact", "expanded"):
            raise InputError(f"hamiltonian = {self.hamiltonian!r}: use 'exact' or 'expanded'.")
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

    @cached_property
    def angle(self) -> float:
        """Horizontal bending of all periods [rad]."""
        return self.periods * math.fsum(e.angle * math.cos(e.tilt) for e in self.line.elements)

    @cached_property
    def has_orbit(self) -> bool:
        """Whether a kick or a misalignment takes the beam off the design orbit."""
        return any(e.hkick or e.vkick or e.misalignment for e in self.line.elements)

    @property
    def nominal_hamiltonian(self) -> Literal["exact", "expanded"]:
        """The one whose chromaticity a search holds. Linear faces are those of the expanded one."""
        return "expanded" if self.linear_faces else self.hamiltonian or "exact"

    def whole(self) -> "Lattice":
        """The same ring as a single period."""
        if self.periods == 1:
            return self
        period = Line(f"{self.name}_period", self.line.items)
        return replace(self, line=Line(self.name, (period,) * self.periods), periods=1)

    def on_design_orbit(self) -> "Lattice":
        """The same lattice without its kicks and misalignments."""

        def centred(e: Element) -> list[Element]:
            return [replace(e, hkick=0.0, vkick=0.0, misalignment=None, origin=None) if e.moves_orbit else e]

        line = self.line.rebuilt(centred)
        return self if line is self.line else replace(self, line=line)

    def _repr_html_(self) -> str:
        counts = Counter(e.kind for e in self.line.elements)
        rows = [
            ("energy [GeV]", f"{self.energy / 1e9:.6g}"),
            ("length [m]", f"{self.length:.9g}"),
            ("angle [deg]", f"{math.degrees(self.angle):.9g}"),
            ("periods", str(self.periods)),
        ]
        rows += [(f"{kind} elements", str(count * self.periods)) for kind, count in counts.items()]
        return Table((f"lattice {self.name}", ""), rows).as_html()


class HasLattice(Protocol):
    """What holds a lattice, as a `Design` does."""

    @property
    def lattice(self) -> Lattice: ...


def as_lattice(source: Lattice | HasLattice) -> Lattice:
    """The lattice itself, or that of a `Design`."""
    if isinstance(source, Lattice):
        return source
    if hasattr(type(source), "lattice") or "lattice" in getattr(source, "__dict__", ()):
        return source.lattice
    raise InputError(
        f"A Lattice or a Design is needed here, not a {type(source).__name__}. "
        "Get one from load_design, read_lattice or slice_cell."
    )


def energy_notes(lattice: Lattice) -> list[str]:
    """For a page of figures: a sentence if the lattice has an energy that nobody gave it."""
    if not (lattice.origin and lattice.origin.assumed_energy == lattice.energy):
        return []
    return [
        f"The file of {lattice.name} gives no beam energy, so its figures are for "
        f"{lattice.energy / 1e9:.6g} GeV. Give the true one with --energy-gev."
    ]
