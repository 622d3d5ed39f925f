"""The neutral lattice: all that passes from slicing, rings and readers to the exporters."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Protocol, cast, overload

from ..physics.constants import ELECTRON_MASS
from ..support import bounds
from ..support.errors import InputError, PhysicsWarning
from ..support.lazy import later
from ..support.tables import Shown
from ..support.text import some_of
from . import editing
from .element import Element, Origin
from .expressions import Expression, Identity, variable
from .families import Family, knob_named, members, places_named, with_knobs
from .formulas import with_formulas
from .line import Item, Line, check_size
from .losses import Loss
from .variables import WithVariables, variable_named


@dataclass(frozen=True, eq=False)
class Lattice(Sequence[Element], Shown):
    """A ring, or a piece of one: copies of a line, and the energy of its electrons.

    It is an immutable sequence of the elements of one period. A name gives a family, and a slice gives that
    piece once. `+` joins lattices, or adds elements to each period; `*` repeats; `[::-1]` mirrors.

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
    declared : optional
        Set by the readers: the file's variables.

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
    declared: tuple[Expression, ...] = field(default=(), repr=False, kw_only=True)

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

    def __len__(self) -> int:
        return self.line.size

    def __iter__(self) -> Iterator[Element]:
        return iter(self.line.elements)

    def __contains__(self, wanted: object) -> bool:
        return (
            bool(members(self.line.distinct, wanted))
            if isinstance(wanted, str)
            else wanted in self.line.elements
        )

    @overload
    def __getitem__(self, key: int) -> Element: ...
    @overload
    def __getitem__(self, key: slice) -> "Lattice": ...
    @overload
    def __getitem__(self, key: str) -> Family: ...
    def __getitem__(self, key: int | slice | str) -> Element | Sequence[Element]:
        row = self.line.elements
        if isinstance(key, str):
            return Family(row[index] for index in places_named(row, key))
        if not isinstance(key, slice):
            return row[key]
        if key == slice(None, None, -1):
            return self.reversed()
        piece = Line(self.name, row[key])
        if not piece.length > 0:  # no lattice, but it can be added to one
            return list(piece.elements)
        is_backwards = (key.step or 1) < 0
        return self._of(editing.mirrored(Line(self.name, row[key][::-1])) if is_backwards else piece, 1)

    def _of(self, line: Line, periods: int | None = None) -> "Lattice":
        """With another line, whose start is no longer where the file put it on the floor."""
        return replace(self, line=line, periods=periods or self.periods, floor=None)

    def __add__(self, other: "Lattice | Item | Iterable[Item]") -> "Lattice":
        if type(other).__module__.partition(".")[0] in ("at", "cpymad", "xtrack"):
            other = as_lattice(cast(Lattice, other))
        if not isinstance(other, Lattice):
            return replace(self, line=Line(self.name, (*self.line.items, *_items_of(other))))
        if not math.isclose(self.energy, other.energy, rel_tol=1e-9):
            raise InputError(
                f"Lattices of {self.energy / 1e9:g} and {other.energy / 1e9:g} GeV cannot be joined. "
                "Give one the other's energy with dataclasses.replace."
            )
        if self.periods != other.periods:
            return self.whole() + other.whole()
        losses = tuple(dict.fromkeys(self.losses + other.losses))
        return replace(self + other.line.items, losses=losses, declared=self.declared + other.declared)

    def __radd__(self, other: "Item | Iterable[Item]") -> "Lattice":
        return self._of(Line(self.name, (*_items_of(other), *self.line.items)))

    def __mul__(self, count: int) -> "Lattice":
        count = bounds.whole_number("count", count)
        check_size(count * len(self), f"{count} times {self.name!r}")
        return replace(self, line=Line(self.name, (Line(f"{self.name}_part", self.line.items),) * count))

    __rmul__ = __mul__

    def reversed(self) -> "Lattice":
        """The mirror image: the beam meets each element from its other end, and in the opposite order."""
        return self._of(editing.mirrored(self.line))

    def starting_at(self, place: str | float) -> "Lattice":
        """The same ring, begun at a position [m] in its period, or in front of an element such as "qf#2"."""
        return self._of(editing.started_at(self.line, place))

    def inserted(self, new: Item, at: str | float) -> "Lattice":
        """The lattice with one more element or line in each period, at a position [m] or an element's name.

        Its length stays. A thin one cuts the element that it falls in, or stands in front of the named one.
        A thick one is centred there, and takes its room from drifts.
        """
        (new,) = _items_of([new])
        return replace(self, line=editing.inserted(self.line, new, at))

    @cached_property
    def _settled(self) -> WithVariables:
        return WithVariables(self.line, self.declared).settled()

    @cached_property
    def _variables(self) -> dict[str, Expression]:
        return self._settled.by_name()

    @cached_property
    def _followed(self) -> set[Identity]:
        formulas = (formula for e in self._settled.line.distinct for _, formula in e.formulas)
        return set().union(*(formula.variables for formula in formulas))

    @property
    def variables(self) -> dict[str, float]:
        """The value of each variable, from its file or its design."""
        return {name: float(each) for name, each in self._variables.items()}

    def with_values(self, values: Mapping[str, float]) -> "Lattice":
        """A new lattice with these variables, or each FAMILY.ATTRIBUTE, as in `{"kqd": -1.2, "qf.k1": 2.25}`.

        A variable that was an expression of others becomes a plain number. A family that has a variable of
        its own changes through that.
        """
        numbers = {label: bounds.finite_number(label, value) for label, value in values.items()}
        new = {}
        for label in values:
            if (own := variable_named(self._variables, label)) is not None:
                new[own.identity] = variable(own.name, numbers.pop(label))
        if idle := [own.name for old, own in new.items() if own != old[1] and old not in self._followed]:
            message = (
                f"No element follows {some_of(idle)}. What a file has set from a variable at once, as with "
                "MAD-X's = or in its BEAM, keeps its value."
            )
            warnings.warn(message, PhysicsWarning, stacklevel=2)
        line, declared = self._settled.redefined(new) if new else self._settled
        knobs = [knob_named(line.distinct, label) for label in numbers]
        line = with_knobs(line, knobs, numbers.values(), added=False) if knobs else line
        return replace(self, line=line, declared=declared)

    def as_numbers(self) -> "Lattice":
        """The same lattice without its variables, so that its files hold plain numbers."""
        line = self.line.rebuilt(lambda e: [with_formulas(e, {}) if e.formulas else e])
        return replace(self, line=line, declared=())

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


def _items_of(given: Item | Iterable[Item]) -> tuple[Item, ...]:
    items = tuple(given) if isinstance(given, Iterable) else (given,)
    for item in items:
        if not isinstance(item, Item):
            raise InputError(f"A lattice is made of Elements and Lines, and not of a {type(item).__name__}.")
    return items


class HasLattice(Protocol):
    """What holds a lattice, as a `Design` does."""

    @property
    def lattice(self) -> Lattice: ...


def as_lattice(source: Lattice | HasLattice) -> Lattice:
    """The lattice itself, that of a `Design`, or what an object of pyAT, cpymad or Xsuite holds."""
    if isinstance(source, Lattice):
        return source
    if hasattr(type(source), "lattice") or "lattice" in getattr(source, "__dict__", ()):
        return source.lattice
    return cast(Lattice, later("codes.reading", "read_object")(source))


def energy_notes(lattice: Lattice) -> list[str]:
    """For a page of figures: a sentence if the lattice has an energy that nobody gave it."""
    if not (lattice.origin and lattice.origin.assumed_energy == lattice.energy):
        return []
    return [
        f"The file of {lattice.name} gives no beam energy, so its figures are for "
        f"{lattice.energy / 1e9:.6g} GeV. Give the true one with `energy=`."
    ]
