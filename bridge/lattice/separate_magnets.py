"""A cell of a few separate magnets with gaps between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..support.bounds import whole_number
from ..support.errors import InputError
from .element import Element
from .model import Line

FIELD_LETTERS = "dqs"
"""Dipole, quadrupole and sextupole."""


@dataclass(frozen=True)
class Magnet:
    """A combined-function sector magnet.

    Parameters
    ----------
    length : float
        [m]
    angle : float
        [rad]
    k1, k2 : float
        The gradient [1/m²] and the sextupole strength [1/m³], as in MAD-X.
    fields : str
        Those that a search may give it: some of "d" (dipole), "q" (quadrupole) and "s" (sextupole).

    Examples
    --------
    >>> Magnet(0.1, k2=800.0, fields="s").angle
    0.0
    """

    length: float
    angle: float = 0.0
    k1: float = 0.0
    k2: float = 0.0
    fields: str = FIELD_LETTERS

    def __post_init__(self) -> None:
        if not (self.length > 0 and math.isfinite(self.length + self.angle + self.k1 + self.k2)):
            raise InputError(f"{self!r} needs a length above 0, and finite strengths.")
        if not self.fields or set(self.fields) - set(FIELD_LETTERS):
            raise InputError(
                f"fields = {self.fields!r}: give some of d (dipole), q (quadrupole) and s (sextupole)."
            )
        for letter, key in zip(FIELD_LETTERS, ("angle", "k1", "k2"), strict=True):
            if getattr(self, key) and letter not in self.fields:
                raise InputError(
                    f"A magnet with fields = {self.fields!r} cannot have {key} = {getattr(self, key):g}."
                )


@dataclass(frozen=True)
class Magnets:
    """A mirror-symmetric cell of separate magnets. It begins and ends at the centre of the first.

    Parameters
    ----------
    count : int
        How many magnets a cell has. If it is even, one is centred on the cell's middle; if odd, a gap is.
    gap : float
        Between neighbours [m].
    half : tuple of Magnet
        The `count // 2 + 1` magnets from the start to the middle, each with its whole length and angle.
    shortest : float
        The shortest magnet that a search may make [m].

    Examples
    --------
    >>> Magnets(2, 0.05, (Magnet(0.5, 0.1, -2.0), Magnet(0.3, k1=4.0))).length
    0.9
    """

    count: int
    gap: float
    half: tuple[Magnet, ...]
    shortest: float = 0.1

    def __post_init__(self) -> None:
        object.__setattr__(self, "half", tuple(self.half))
        object.__setattr__(self, "count", whole_number("count", self.count))
        if self.count < 2 or len(self.half) != self.count // 2 + 1:
            raise InputError(
                f"A cell of {self.count} magnets needs {max(2, self.count // 2 + 1)} from its start to its "
                f"middle, and {len(self.half)} are given."
            )
        if not (0 <= self.gap < math.inf and 0 < self.shortest < math.inf):
            raise InputError(
                f"gap = {self.gap} and shortest = {self.shortest}: both must be lengths in metres."
            )

    @property
    def row(self) -> tuple[Magnet, ...]:
        """All along the cell, with half of the first magnet at each end."""
        first, *others = (self.half[index] for index in order_along(self.count))
        half = replace(first, length=first.length / 2, angle=first.angle / 2)
        return half, *others[:-1], half

    @property
    def length(self) -> float:
        """Of the cell [m]."""
        return math.fsum([*(magnet.length for magnet in self.row), self.count * self.gap])

    @property
    def angle(self) -> float:
        """Of the cell [rad]."""
        return math.fsum(magnet.angle for magnet in self.row)


def order_along(count: int) -> list[int]:
    """Which of the half cell's magnets stands at each place of the whole cell, from its start to its end."""
    return [min(place, count - place) for place in range(count + 1)]


def as_element(magnet: Magnet, name: str) -> Element:
    kn = (0.0, magnet.k1, magnet.k2) if magnet.k2 else (0.0, magnet.k1)
    if magnet.angle:
        return Element(name, "bend", magnet.length, magnet.angle, kn)
    return Element(name, "sextupole" if magnet.k2 and not magnet.k1 else "quadrupole", magnet.length, kn=kn)


def with_gaps(elements: Sequence[Element], gap: Element) -> tuple[Element, ...]:
    return tuple(e for magnet in elements for e in (gap, magnet) if e.length)[bool(gap.length) :]


def magnets_line(magnets: Magnets, name: str) -> Line:
    """NAME_m1 is half of the first magnet, NAME_m2 the second, and so on."""
    distinct = [as_element(magnet, f"{name}_m{n}") for n, magnet in enumerate(magnets.row, 1)]
    row = [distinct[index] for index in order_along(magnets.count)]
    return Line(name, with_gaps(row, Element(f"{name}_gap", "drift", magnets.gap)))


def describe_magnets(magnets: Magnets) -> tuple[str, ...]:
    """A header line for a lattice file."""
    return (f"cell of {magnets.count} separate magnets with gaps of {magnets.gap!r} m",)
