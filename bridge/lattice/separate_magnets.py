"""A cell of a few separate magnets with gaps between them."""

import math
from dataclasses import MISSING, dataclass, replace
from itertools import zip_longest

import numpy as np

from ..support import bounds
from ..support.arrays import Real
from ..support.bounds import whole_number
from ..support.errors import InputError
from ..support.keys import ABOVE_ZERO, GAP, LENGTH, STRENGTH, key
from .element import Element
from .expressions import Expression, variable
from .line import Line

MOST_MAGNETS = 24
USUAL_GAP = 0.05
"""[m], between the magnets of a cell."""
FIELD_LETTERS = "dqs"
"""Dipole, quadrupole and sextupole."""


@dataclass(frozen=True, kw_only=True)
class Profile:
    """How the fields of a smooth magnet vary about their means: each adds Σ c_j cos(jπt) for j = 1, 2, …

    t runs from 0 to 1 along the part of the magnet that lies in the first half of its cell. The second half
    is the mirror image.

    Parameters
    ----------
    slices : int
        Into how many that part is cut; more than any series has terms.
    h, k1, k2, k3 : tuple of float
        The c_j of the curvature [1/m], and of K1, K2 and K3 [1/m², 1/m³, 1/m⁴].

    Examples
    --------
    >>> Profile(slices=8, k1=[2.5]).k1
    (2.5,)
    """

    slices: int = key("slices", MISSING, (1, bounds.MAX_SLICES))
    h: tuple[float, ...] = key("h_per_m", (), STRENGTH)
    k1: tuple[float, ...] = key("k1_per_m2", (), STRENGTH)
    k2: tuple[float, ...] = key("k2_per_m3", (), STRENGTH)
    k3: tuple[float, ...] = key("k3_per_m4", (), STRENGTH)

    def __post_init__(self) -> None:
        object.__setattr__(self, "slices", whole_number("slices", self.slices))
        for name in ("h", "k1", "k2", "k3"):
            terms = tuple(map(float, getattr(self, name)))
            object.__setattr__(self, name, terms)
            if not (len(terms) < self.slices <= bounds.MAX_SLICES and math.isfinite(sum(terms))):
                raise InputError(
                    f"A profile with {len(terms)} terms of {name} in {self.slices} slices: it needs finite "
                    f"terms, and more slices than terms, up to {bounds.MAX_SLICES}."
                )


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
    k3 : float
        The octupole strength [1/m⁴].
    profile : Profile, optional
        Makes it a smooth magnet, of which the other values are the means.

    Examples
    --------
    >>> Magnet(0.1, k2=800.0, fields="s").angle
    0.0
    """

    length: float = key("length_m", MISSING, (ABOVE_ZERO, 1e5))
    angle: float = key("angle_deg", 0.0, (-1e6, 1e6), "angle_rad")
    k1: float = key("k1_per_m2", 0.0)
    k2: float = key("k2_per_m3", 0.0)
    fields: str = key("fields", FIELD_LETTERS)
    k3: float = key("k3_per_m4", 0.0, STRENGTH, kw_only=True, repr=False)
    profile: Profile | None = key("profile", None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not (self.length > 0 and math.isfinite(self.length + self.angle + self.k1 + self.k2 + self.k3)):
            raise InputError(f"{self!r} needs a length above 0, and finite strengths.")
        if not self.fields or set(self.fields) - set(FIELD_LETTERS):
            raise InputError(
                f"fields = {self.fields!r}: give some of d (dipole), q (quadrupole) and s (sextupole)."
            )
        for letter, name in zip(FIELD_LETTERS, ("angle", "k1", "k2"), strict=True):
            if getattr(self, name) and letter not in self.fields:
                raise InputError(
                    f"A magnet with fields = {self.fields!r} cannot have {name} = {getattr(self, name):g}."
                )

    @property
    def series(self) -> Real:
        """[term, order]: the cosine series of h, K1, K2 and K3, with the means first."""
        means = self.angle / self.length, self.k1, self.k2, self.k3
        profile = self.profile or Profile(slices=1)
        rows = [
            (mean, *terms)
            for mean, terms in zip(means, (profile.h, profile.k1, profile.k2, profile.k3), strict=True)
        ]
        return np.array(list(zip_longest(*rows, fillvalue=0.0)))


@dataclass(frozen=True)
class Magnets:
    """A mirror-symmetric cell of separate magnets. It begins and ends at the centre of the first.

    Parameters
    ----------
    count : int
        How many magnets a cell has. If it is even, one is centred on the cell's middle; if odd, a gap is.
    gap : float or tuple of float
        Between neighbours [m]. Uniform magnets may have one for each of the `(count + 1) // 2` gaps from the
        cell's start to its middle.
    half : tuple of Magnet
        The `count // 2 + 1` magnets from the start to the middle, each with its whole length and angle.
    shortest : float
        The shortest magnet that a search may make [m].
    straight : float
        What the gap in the middle of an odd number of smooth magnets has more than the others [m].

    Examples
    --------
    >>> Magnets(2, 0.05, (Magnet(0.5, 0.1, -2.0), Magnet(0.3, k1=4.0))).length
    0.9
    """

    count: int = key("count", MISSING, (1, MOST_MAGNETS))
    gap: float | tuple[float, ...] = key("gap_m", MISSING, GAP)
    half: tuple[Magnet, ...] = key("half")
    shortest: float = key("shortest_m", 0.1, LENGTH)
    straight: float = key("straight_m", 0.0, GAP, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "half", tuple(self.half))
        object.__setattr__(self, "count", whole_number("count", self.count))
        if self.count < 1 or len(self.half) != self.count // 2 + 1:
            raise InputError(
                f"A cell of {self.count} magnets needs {max(1, self.count // 2 + 1)} from its start to its "
                f"middle, and {len(self.half)} are given."
            )
        if len({magnet.profile is None for magnet in self.half}) > 1:
            raise InputError("Either all magnets of a cell have a profile, or none has.")
        if np.ndim(self.gap):
            object.__setattr__(self, "gap", tuple(np.asarray(self.gap, dtype=float).tolist()))
            if self.is_smooth:
                raise InputError("Smooth magnets take one size for all their gaps.")
            if len(self.gaps) != (self.count + 1) // 2:
                raise InputError(
                    f"A cell of {self.count} magnets has {(self.count + 1) // 2} gaps from its start to its "
                    f"middle, and {len(self.gaps)} are given. The second half is the mirror image."
                )
        if not (all(0 <= gap < math.inf for gap in self.gaps) and 0 < self.shortest < math.inf):
            raise InputError(
                f"gap = {self.gap} and shortest = {self.shortest}: both must be lengths in metres."
            )
        if self.straight and not (0 < self.straight < math.inf and self.is_smooth and self.count % 2):
            raise InputError(
                f"A straight of {self.straight} m needs an odd number of smooth magnets around it."
            )

    @property
    def gaps(self) -> tuple[float, ...]:
        """From the cell's start to its middle [m], without the `straight`."""
        return self.gap if isinstance(self.gap, tuple) else (self.gap,) * ((self.count + 1) // 2)

    @property
    def gaps_along(self) -> tuple[float, ...]:
        """The same from its start to its end."""
        return tuple(self.gaps[index] for index in order_along(self.count - 1))

    @property
    def free_length(self) -> float:
        """Of all gaps together [m]."""
        return math.fsum(self.gaps_along) + self.straight

    @property
    def is_smooth(self) -> bool:
        """Whether the fields vary along the magnets."""
        return self.half[0].profile is not None

    @property
    def row(self) -> tuple[Magnet, ...]:
        """All along the cell, with half of the first magnet at each end."""
        first, *others = (self.half[index] for index in order_along(self.count))
        half = replace(first, length=first.length / 2, angle=first.angle / 2)
        return half, *others[:-1], half

    @property
    def length(self) -> float:
        """Of the cell [m]."""
        return math.fsum([*(magnet.length for magnet in self.row), self.free_length])

    @property
    def angle(self) -> float:
        """Of the cell [rad]."""
        return math.fsum(magnet.angle for magnet in self.row)


def order_along(count: int) -> list[int]:
    """Which of the half cell's magnets stands at each place of the whole cell, from its start to its end.

    With one less than the `count` of magnets, it gives the order of the gaps.
    """
    return [min(place, count - place) for place in range(count + 1)]


def gaps_text(magnets: Magnets, per_metre: float = 1.0) -> str:
    """The one size of the gaps, or the size of each, for a message."""
    sizes = magnets.gap if isinstance(magnets.gap, tuple) else [magnets.gap]
    return ", ".join(f"{per_metre * size:g}" for size in sizes)


def as_element(magnet: Magnet, name: str) -> Element:
    """A magnet of uniform fields, with a variable such as NAME_k1 for each that it has."""
    strengths = enumerate((magnet.k1, magnet.k2, magnet.k3), 1)
    kn = (0.0, *(variable(f"{name}_k{order}", k) if k else 0.0 for order, k in strengths))
    while len(kn) > 2 and not kn[-1]:
        kn = kn[:-1]
    if magnet.angle:
        return Element(name, "bend", magnet.length, magnet.angle, kn)
    return Element(name, "sextupole" if magnet.k2 and not magnet.k1 else "quadrupole", magnet.length, kn=kn)


def shares_in_half_cell(count: int) -> Real:
    """Which part of each of the half cell's magnets lies in it: a half of those on the mirror points."""
    return np.bincount(order_along(count)[:-1]) / 2


def cosines(t: Real, terms: int) -> Real:
    """[point, term]: cos(jπt) for j from 0."""
    return np.cos(np.pi * np.outer(t, np.arange(terms)))


def _sliced(magnet: Magnet, length: float, name: str) -> list[Element]:
    """So many metres of a smooth magnet as bends, with a thin multipole on every boundary."""
    assert magnet.profile is not None
    count = magnet.profile.slices
    series = magnet.series
    step = length / count
    in_slices = cosines((np.arange(count) + 0.5) / count, len(series)) @ series
    spans = np.convolve(np.full(count, step), [0.5, 0.5])
    on_boundaries = spans[:, None] * cosines(np.arange(count + 1) / count, len(series)) @ series
    digits = len(str(count))
    means = [variable(f"{name}_k{order}", mean) for order, mean in enumerate(series[0].tolist())]

    def about_mean(value: float, order: int, span: float = 1.0) -> float:
        """The mean of each field is a variable, as a current would set it."""
        rest = value - span * float(means[order])
        return value and Expression(value, "+", (means[order], rest), (span, 1.0))

    row = []
    for n, (_, _, k2l, k3l) in enumerate(on_boundaries.tolist()):
        if n:
            h, k1, _, _ = in_slices[n - 1].tolist()
            row.append(Element(f"{name}b{n:0{digits}}", "bend", step, h * step, (0.0, about_mean(k1, 1))))
        k2l, k3l = about_mean(k2l, 2, float(spans[n])), about_mean(k3l, 3, float(spans[n]))
        kn = (0.0, 0.0, k2l, k3l) if k3l else (0.0, 0.0, k2l)
        row.append(Element(f"{name}s{n:0{digits}}", "multipole", kn=kn))
    return row


def _smooth_row(magnets: Magnets, name: str) -> tuple[Element, ...]:
    size = magnets.gaps[0]
    gap = [Element(f"{name}_gap", "drift", size)] if size else []
    half: list[Element] = []
    for n, (magnet, share) in enumerate(
        zip(magnets.half, shares_in_half_cell(magnets.count).tolist(), strict=True), 1
    ):
        half += [*(gap if half else []), *_sliced(magnet, share * magnet.length, f"{name}_m{n}")]
    if magnets.straight:
        gap = [Element(f"{name}_straight", "drift", size + magnets.straight)]
    return *half, *(gap if magnets.count % 2 else []), *half[::-1]


def magnets_line(magnets: Magnets, name: str) -> Line:
    """NAME_m1 is half of the first magnet, NAME_m2 the second, and so on.

    The slices of a smooth magnet add b and their number to that, and its thin multipoles s and theirs.
    """
    if magnets.is_smooth:
        return Line(name, _smooth_row(magnets, name))
    distinct = [as_element(magnet, f"{name}_m{n}") for n, magnet in enumerate(magnets.row, 1)]
    if isinstance(magnets.gap, tuple):
        gaps = [Element(f"{name}_gap{n}", "drift", size) for n, size in enumerate(magnets.gap, 1)]
    else:
        gaps = [Element(f"{name}_gap", "drift", magnets.gap)] * len(magnets.gaps)
    row = [distinct[0]]
    for gap, magnet in zip(order_along(magnets.count - 1), order_along(magnets.count)[1:], strict=True):
        row += [gaps[gap], distinct[magnet]]
    return Line(name, tuple(e for e in row if e.length))


def describe_magnets(magnets: Magnets) -> tuple[str, ...]:
    """A header line for a lattice file."""
    kind = "smooth" if magnets.is_smooth else "separate"
    return (f"cell of {magnets.count} {kind} magnets with gaps of {magnets.gap!r} m",)
