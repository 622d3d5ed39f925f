"""A lattice's magnets as they are built: each is a piece of iron between two gaps, however it is sliced."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Complex, Real
from .cutting import SAME_PLACE
from .element import Element
from .magnets import is_magnet
from .periodicity import boundaries, exact_repeats
from .wiggler_places import in_wigglers

_THIN_SLICE = re.compile(r"(?P<magnet>.+?)(\.\.(?P<number>\d+)|_(?P<face>den|dex))?(:\d+)?", re.DOTALL)
"""How MAD-X's MAKETHIN names a magnet's slices and its faces. Xsuite numbers repeats behind a colon."""
_MANY_SLICES = 8
_SHORTEST_THIN = 1e-3
"""[m]"""


@dataclass(frozen=True, eq=False)
class Iron:
    """One magnet. Its fields are the coefficients of (By + iBx)/Bρ in powers of x + iy, in its own frame."""

    name: str
    lengths: Real
    """Of its slices [m]. Neighbours of equal fields are one slice."""
    fields: Complex
    """[slice, order]: the means over each slice [1/m^(order + 1)], with thin multipoles spread out."""
    peaks: Complex
    """[point, order]: the fields wherever one of them may be strongest."""
    solenoid: Real
    """Bs/Bρ of each slice [1/m]."""
    roll: float
    """Of its frame about the beam axis [rad]."""
    faces: tuple[float, float]
    """The angles of its entrance and exit [rad]."""
    is_thin: bool
    """Whether the lattice gives it no length, so that `lengths` is an assumption."""

    @property
    def length(self) -> float:
        """Along the orbit [m]."""
        return math.fsum(self.lengths)

    @property
    def angle(self) -> float:
        """[rad]"""
        return math.fsum(self.lengths * self.fields[:, 0].real)

    @property
    def centres(self) -> Real:
        """Of its slices, from its entrance [m]."""
        return np.cumsum(self.lengths) - self.lengths / 2

    def mirrored(self) -> "Iron":
        """The magnet met from its other end."""
        along = {key: getattr(self, key)[::-1] for key in ("lengths", "fields", "solenoid", "faces")}
        return replace(self, **along)


class Place(NamedTuple):
    """Where one magnet stands in a row that repeats."""

    name: str
    indices: list[int]
    """Of its elements. They start again from 0 if it lies across the row's end."""
    start: float
    """Of its entrance [m]."""
    is_mirrored: bool


class IronKind(NamedTuple):
    """Equal magnets, and their mirror images."""

    name: str
    iron: Iron
    places: list[Place]


def strongest(values: Real) -> Real:
    """The largest absolute value of each column, with its sign."""
    return np.asarray(np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], axis=0)[0] + 0.0)


def _name_parts(e: Element) -> tuple[str, int, str]:
    """Of a thin slice: its magnet's name, its number or 0, and "den" or "dex" if it is a pole face."""
    match = None if e.length else _THIN_SLICE.fullmatch(e.name)
    if match is None:
        return e.name, 0, ""
    return match["magnet"], int(match["number"] or 0), match["face"] or ""


def _are_one(first: Element, second: Element, gap: float) -> bool:
    """Whether two neighbours with this gap [m] touch, or are thin slices of one magnet."""
    if gap <= SAME_PLACE:
        return True
    magnet, number, face = _name_parts(first)
    next_magnet, next_number, next_face = _name_parts(second)
    if magnet != next_magnet or face == "dex" or next_face == "den":
        return False
    if number and next_number:
        return number < next_number
    return bool(face or next_face or number or next_number > 1)


def _only_holds_a_place(row: Sequence[Element], index: int) -> bool:
    """Whether it is a bend without any field, also of thin multipoles on its ends."""
    e = row[index]
    if e.kind != "bend" or e.angle:
        return False
    thin = [other for other in (row[index - 1], row[(index + 1) % len(row)]) if not other.length]
    return not any(any(each.kn) or any(each.ks) for each in (e, *thin))


def _runs(row: Sequence[Element], s: Real) -> tuple[list[list[int]], bool]:
    """The indices of each magnet's elements, and whether the row has no gap at all.

    Without a gap, each of the row's periods counts as a magnet.
    """
    runs: list[list[int]] = []
    poles = in_wigglers(row)
    for index, e in enumerate(row):
        if not is_magnet(e) or index in poles or _only_holds_a_place(row, index):
            continue
        if runs and _are_one(row[runs[-1][-1]], e, s[index] - s[runs[-1][-1] + 1]):
            runs[-1].append(index)
        else:
            runs.append([index])
    if not runs:
        return [], False
    first = runs[0][0]
    last = runs[-1][-1]
    if not _are_one(row[last], row[first], s[first] + s[-1] - s[last + 1]):
        return runs, False
    if len(runs) > 1:
        return [runs[-1] + runs[0], *runs[1:-1]], False
    (run,) = runs
    size = len(run) // exact_repeats([(row[i].length, row[i].angle, row[i].kn, row[i].ks) for i in run])
    return [run[start : start + size] for start in range(0, len(run), size)], True


def _coefficients(elements: Sequence[Element], roll: float) -> Complex:
    """[element, order] in a frame of this roll [rad]. Those of a thin element are integrated."""
    orders = max(4, *(len(strengths) for e in elements for strengths in (e.kn, e.ks)))
    table = np.array([[complex(e.normal(n), e.skew(n)) for n in range(orders)] for e in elements])
    table[:, 0] = [e.angle / (e.length or 1.0) for e in elements]
    turned = np.outer([e.tilt - roll for e in elements], np.arange(1, orders + 1))
    return np.asarray(table / [math.factorial(n) for n in range(orders)] * np.exp(-1j * turned))


def _spread(sites: Real, kicks: Complex, lengths: Real, is_endless: bool) -> tuple[Complex, Complex]:
    """Thin kicks among slices of these lengths [m], each spread over the iron that is nearest to it.

    `sites` counts the slices in front of each kick. Returns their mean field in each slice, and
    [end, slice], their field at its two ends.
    """
    edges = np.append(0, np.cumsum(lengths))
    margin = 0.0
    if is_endless:  # it has copies of itself on both sides
        sites = np.concatenate([sites + copy * len(lengths) for copy in range(3)])
        kicks = np.tile(kicks, 3)
        lengths = np.tile(lengths, 3)
        margin = edges[-1]
    sites, firsts = np.unique(sites, return_index=True)
    kicks = np.add.reduceat(kicks, firsts)
    between = np.array([part.sum() for part in np.split(lengths, sites.astype(int))])
    between[1:-1] /= 2
    spans = between[:-1] + between[1:]
    limits = np.append(0, np.cumsum(spans)) - margin
    running = np.interp(edges, limits, np.append(0, np.cumsum(kicks)))
    fields = kicks.real / spans + 1j * (kicks.imag / spans)
    inset = 1e-6 * np.diff(edges)
    entering = fields[np.searchsorted(limits, edges[:-1] + inset) - 1]
    leaving = fields[np.searchsorted(limits, edges[1:] - inset) - 1]
    return np.asarray(np.diff(running) / np.diff(edges), dtype=complex), np.array([entering, leaving])


def _name(elements: Sequence[Element]) -> str:
    """The name that its slices share, or how their names begin, or else the first and the last."""
    thick = [e for e in elements if e.length] or elements
    names = list(dict.fromkeys(_name_parts(e)[0] for e in thick))
    if len(names) == 1:
        return names[0]
    for group in ([e.name for e in elements], names):
        start = os.path.commonprefix(group)  # noqa: RUF071 (these are names, not paths)
        endings = [name[len(start) :] for name in group]
        if all(ending[:1].isdigit() for ending in endings):
            start = start.rstrip("0123456789")
        are_numbered = all(re.fullmatch(r"_?[a-zA-Z]?\d*(_[a-z])?", ending) for ending in endings)
        start = start.rstrip("_.- ")
        if len(start) > 1 and (are_numbered or len(names) > _MANY_SLICES):
            return start
    return f"{names[0]}..{names[-1]}"


def _are_parts_of_one_slice(first: Element, second: Element) -> bool:
    """Whether both have a length and the same fields, as where a marker cuts a slice."""
    if not (first.length and second.length):
        return False
    same_dipole = math.isclose(first.angle / first.length, second.angle / second.length, rel_tol=1e-9)
    others = ("kind", "kn", "ks", "tilt", "solenoid")
    return same_dipole and all(getattr(first, key) == getattr(second, key) for key in others)


def _rejoined(elements: Sequence[Element]) -> list[Element]:
    """With each cut slice whole again, so that thin kicks are spread over it as over its uncut copies."""
    row = [elements[0]]
    for e in elements[1:]:
        last = row[-1]
        if _are_parts_of_one_slice(last, e):
            row[-1] = replace(last, length=last.length + e.length, angle=last.angle + e.angle, e2=e.e2)
        else:
            row.append(e)
    return row


def _thick_iron(slices: Sequence[Element], is_endless: bool) -> Iron:
    elements = _rejoined(slices)
    thick = [e for e in elements if e.length]
    is_thick = np.array([e.length != 0 for e in elements])
    roll = max(thick, key=lambda e: abs(e.angle)).tilt
    table = _coefficients(elements, roll)
    lengths = np.array([e.length for e in thick])
    in_front = np.cumsum(is_thick, dtype=float)
    fields = table[is_thick]
    peaks = np.array([fields, fields])
    highest = np.array([max(len(e.kn), len(e.ks), 1) - 1 for e in elements])
    for order in np.flatnonzero(table[~is_thick].any(axis=0)):
        sites = ~is_thick & (highest >= order if order else table[:, 0] != 0)
        mean, on_ends = _spread(in_front[sites], table[sites, order], lengths, is_endless)
        fields[:, order] += mean
        peaks[:, :, order] += on_ends
    solenoid = np.array([e.solenoid for e in thick])
    values = np.column_stack((fields, solenoid))
    differs = np.abs(np.diff(values, axis=0)) > 1e-8 * np.abs(values).max(axis=0)
    firsts = np.flatnonzero([True, *differs.any(axis=1)])
    return Iron(
        name=_name(slices),
        lengths=np.add.reduceat(lengths, firsts),
        fields=fields[firsts],
        peaks=np.concatenate(peaks),
        solenoid=solenoid[firsts],
        roll=roll,
        faces=(thick[0].e1, thick[-1].e2),
        is_thin=False,
    )


def _thickened(elements: Sequence[Element]) -> list[Element]:
    """Each thin bend with the length that it stands for, and the outer pole faces as angles again."""
    row = []
    for e in elements:
        magnet, _, face = _name_parts(e)
        if e.radiation_length > 0:
            kn = tuple(k / e.radiation_length for k in e.kn)
            ks = tuple(k / e.radiation_length for k in e.ks)
            row.append(Element(magnet, "bend", e.radiation_length, e.angle, kn, ks, tilt=e.tilt))
        elif not face:
            row.append(e)
    for end, face, key in ((0, "den", "e1"), (-1, "dex", "e2")):
        bend = row[end]
        if _name_parts(elements[end])[2] == face and bend.length and bend.angle:
            angle: Any = math.atan(-elements[end].normal(1) * bend.length / bend.angle)
            row[end] = replace(bend, **{key: angle})
    return row


def _thin_iron(row: Sequence[Element], run: Sequence[int], span: float) -> Iron:
    """Of the elements at the indices `run`, which have no length and lie within `span` [m]."""
    elements = [row[index] for index in run]
    if any(e.radiation_length > 0 for e in elements):
        return _thick_iron(_thickened(elements), is_endless=False)
    length = _assumed_length(row, run, span)
    roll = elements[0].tilt
    fields = _coefficients(elements, roll).sum(axis=0, keepdims=True) / length
    return Iron(_name(elements), np.array([length]), fields, fields, np.zeros(1), roll, (0.0, 0.0), True)


def _assumed_length(row: Sequence[Element], run: Sequence[int], span: float) -> float:
    """[m]: that which MAKETHIN's TEAPOT spreads over this span, or else half of each neighbour."""
    if span > SAME_PLACE:
        return span * (len(run) + 1) / len(run)
    neighbours = 0.0
    for index, step in ((run[0], -1), (run[-1], 1)):
        while not row[index % len(row)].length:
            index += step
        neighbours += row[index % len(row)].length
    return max(neighbours / 2, _SHORTEST_THIN)


def _signature(iron: Iron) -> bytes:
    """Equal for magnets that agree to about seven digits."""
    fields = np.column_stack((iron.fields.real, iron.fields.imag, iron.solenoid))
    sizes = np.abs(fields).max(axis=0)
    used = np.flatnonzero(sizes > 1e-12)
    scales = " ".join(f"{size:.6e}" for size in (*sizes[used], iron.length))
    numbers = [used, (fields[:, used] / sizes[used]).ravel(), iron.lengths / iron.length, iron.faces]
    rounded = np.round(np.concatenate([*numbers, [iron.roll, iron.is_thin]]), 6) + 0.0
    return scales.encode() + bytes(rounded.tobytes())


def kinds_of_iron(row: Sequence[Element]) -> list[IronKind]:
    """The magnets of a row that repeats, in the order in which the beam first meets each kind.

    What has no length does not part a magnet. A bend or a thin multipole without any field is no magnet:
    files use them to hold a place, such as an undulator's. Nor are the poles of a wiggler.
    """
    s = boundaries(row)
    runs, is_endless = _runs(row, s)
    known: dict[tuple[int, ...], Iron] = {}
    kinds: dict[bytes, IronKind] = {}
    for run in runs:
        elements = [row[index] for index in run]
        start = float(s[run[0]])
        if any(e.length for e in elements):
            key = tuple(map(id, elements))
            if key not in known:
                known[key] = _thick_iron(elements, is_endless)
            iron = known[key]
        else:
            span = float((s[run[-1]] - start) % s[-1])
            iron = _thin_iron(row, run, span)
            start += (span - iron.length) / 2
        if not iron.fields.any() and not any(e.length and e.kind != "bend" for e in elements):
            continue
        signature = _signature(iron)
        is_mirrored = signature not in kinds and _signature(iron.mirrored()) in kinds
        if is_mirrored:
            signature = _signature(iron.mirrored())
        kind = kinds.setdefault(signature, IronKind(iron.name, iron, []))
        kind.places.append(Place(iron.name, run, start % float(s[-1]), is_mirrored))
    return _with_distinct_names(list(kinds.values()))


def _with_distinct_names(kinds: Sequence[IronKind]) -> list[IronKind]:
    taken: dict[str, IronKind] = {}
    for kind in kinds:
        name = kind.name
        number = 1
        while name in taken:
            number += 1
            name = f"{kind.name} ({number})"
        taken[name] = kind._replace(name=name)
    return list(taken.values())
