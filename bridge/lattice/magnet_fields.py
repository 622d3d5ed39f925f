"""A lattice's magnets as they are built, however its file slices them: their fields, and their kinds.

An upright row of fields is (h, K1, K2/2, K3/6): the coefficients of By/Bρ in powers of x.
"""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Complex, Real
from .element import Element
from .families import with_value
from .magnets import magnet_runs, name_parts
from .rows import boundaries

_MANY_SLICES = 8
_SHORTEST_THIN = 1e-3
"""[m]"""
_STRAIGHT_MAGNETS = ("quadrupole", "sextupole", "octupole")
_TOKEN_LENGTH = 1e-5
"""[m]. AT files give a thin multipole such a length or less, and a strength to match."""
_ORDERS = 4


@dataclass(frozen=True, eq=False)
class WholeMagnet:
    """One magnet. Its fields are the coefficients of (By + iBx)/Bρ in powers of x + iy, in its own frame."""

    name: str
    lengths: Real
    """The lengths of its slices [m]. Neighbours of equal fields are one slice."""
    fields: Complex
    """[slice, order]: the means over each slice [1/m^(order + 1)], with thin multipoles spread out."""
    peaks: Complex
    """[point, order]: the fields on both ends of each element, where one of them may be strongest."""
    solenoid: Real
    """Bs/Bρ of each slice [1/m]."""
    roll: float
    """The roll of its frame about the beam axis [rad]."""
    faces: tuple[float, float]
    """The angles of its entrance and exit [rad]."""
    is_thin: bool
    """Whether the lattice gives it no length, so that `lengths` is an assumption."""

    @property
    def length(self) -> float:
        """The length along the orbit [m]."""
        return math.fsum(self.lengths)

    @property
    def angle(self) -> float:
        """[rad]"""
        return math.fsum(self.lengths * self.fields[:, 0].real)

    @property
    def centres(self) -> Real:
        """The centres of its slices, from its entrance [m]."""
        return np.cumsum(self.lengths) - self.lengths / 2

    def mirrored(self) -> "WholeMagnet":
        """The magnet met from its other end."""
        along = {key: getattr(self, key)[::-1] for key in ("lengths", "fields", "solenoid", "faces")}
        return replace(self, **along)


def strongest(values: Real) -> Real:
    """The largest absolute value of each column, with its sign."""
    return np.asarray(np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], axis=0)[0] + 0.0)


def _coefficients(elements: Sequence[Element], roll: float) -> Complex:
    """[element, order] in a frame of this roll [rad]. Those of a thin element are integrated."""
    orders = max(4, *(len(strengths) for e in elements for strengths in (e.kn, e.ks)))
    table = np.array([[complex(e.normal(n), e.skew(n)) for n in range(orders)] for e in elements])
    table[:, 0] = [e.angle / (e.length or 1.0) for e in elements]
    turned = np.outer([e.tilt - roll for e in elements], np.arange(1, orders + 1))
    return np.asarray(table / [math.factorial(n) for n in range(orders)] * np.exp(-1j * turned))


def _spread(sites: Real, kicks: Complex, lengths: Real, is_endless: bool) -> tuple[Complex, Complex]:
    """Thin kicks among slices of these lengths [m], each spread over the length that is nearest to it.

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
    names = list(dict.fromkeys(name_parts(e).magnet for e in thick))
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
    """The elements with each cut slice whole again, so that thin kicks spread as in its uncut copies."""
    row = [elements[0]]
    for e in elements[1:]:
        last = row[-1]
        if _are_parts_of_one_slice(last, e):
            row[-1] = replace(last, length=last.length + e.length, angle=last.angle + e.angle, e2=e.e2)
        else:
            row.append(e)
    return row


def _slice_fields(elements: Sequence[Element], roll: float, is_endless: bool) -> tuple[Complex, Complex]:
    """[slice, order]: the mean fields of each thick element; and [point, order]: those on their ends."""
    is_thick = np.array([e.length != 0 for e in elements])
    table = _coefficients(elements, roll)
    lengths = np.array([e.length for e in elements if e.length])
    in_front = np.cumsum(is_thick, dtype=float)
    fields = table[is_thick]
    peaks = np.array([fields, fields])
    highest = np.array([max(len(e.kn), len(e.ks), 1) - 1 for e in elements])
    for order in np.flatnonzero(table[~is_thick].any(axis=0)):
        sites = ~is_thick & (highest >= order if order else table[:, 0] != 0)
        mean, on_ends = _spread(in_front[sites], table[sites, order], lengths, is_endless)
        fields[:, order] += mean
        peaks[:, :, order] += on_ends
    return fields, np.concatenate(peaks)


def _thick_magnet(slices: Sequence[Element], is_endless: bool) -> WholeMagnet:
    elements = _rejoined(slices)
    thick = [e for e in elements if e.length]
    roll = max(thick, key=lambda e: abs(e.angle)).tilt
    lengths = np.array([e.length for e in thick])
    # The peaks are of the elements as given, so that their number does not depend on the strengths.
    fields, peaks = _slice_fields(slices, roll, is_endless)
    if len(elements) < len(slices):
        fields, _ = _slice_fields(elements, roll, is_endless)
    solenoid = np.array([e.solenoid for e in thick])
    values = np.column_stack((fields, solenoid))
    differs = np.abs(np.diff(values, axis=0)) > 1e-8 * np.abs(values).max(axis=0)
    firsts = np.flatnonzero([True, *differs.any(axis=1)])
    return WholeMagnet(
        name=_name(slices),
        lengths=np.add.reduceat(lengths, firsts),
        fields=fields[firsts],
        peaks=peaks,
        solenoid=solenoid[firsts],
        roll=roll,
        faces=(thick[0].e1, thick[-1].e2),
        is_thin=False,
    )


def _thickened(elements: Sequence[Element]) -> list[Element]:
    """Each thin bend with the length that it stands for, and the outer pole faces as angles again."""
    row = []
    for e in elements:
        magnet, _, face = name_parts(e)
        if e.radiation_length > 0:
            kn = tuple(k / e.radiation_length for k in e.kn)
            ks = tuple(k / e.radiation_length for k in e.ks)
            row.append(Element(magnet, "bend", e.radiation_length, e.angle, kn, ks, tilt=e.tilt))
        elif not face:
            row.append(e)
    for end, face, key in ((0, "entrance", "e1"), (-1, "exit", "e2")):
        bend = row[end]
        if name_parts(elements[end]).face == face and bend.length and bend.angle:
            angle: Any = math.atan(-elements[end].normal(1) * bend.length / bend.angle)
            row[end] = replace(bend, **{key: angle})
    return row


class MagnetSite(NamedTuple):
    """The elements of one magnet, with what its fields depend on in their surroundings."""

    indices: list[int]
    elements: tuple[Element, ...]
    start: float
    """Where its first element begins [m]."""
    span: float
    """From there to the end of its last one [m]."""
    assumed_length: float
    """The length [m] that it is given if none of its elements has one."""
    is_endless: bool
    """Whether copies of it touch it on both sides."""

    def magnet(self) -> WholeMagnet:
        elements = [_without_token_length(e) for e in self.elements]
        if any(e.length for e in elements):
            return _thick_magnet(elements, self.is_endless)
        if any(e.radiation_length > 0 for e in elements):
            return _thick_magnet(_thickened(elements), is_endless=False)
        roll = elements[0].tilt
        fields = _coefficients(elements, roll).sum(axis=0, keepdims=True) / self.assumed_length
        lengths = np.array([self.assumed_length])
        return WholeMagnet(_name(elements), lengths, fields, fields, np.zeros(1), roll, (0.0, 0.0), True)


def _has_true_length(e: Element) -> bool:
    return bool(e.length) and not (e.kind in _STRAIGHT_MAGNETS and e.length <= _TOKEN_LENGTH)


def _without_token_length(e: Element) -> Element:
    if not e.length or _has_true_length(e):
        return e
    kn, ks = (tuple(k * e.length for k in strengths) for strengths in (e.kn, e.ks))
    return Element(e.name, "multipole", kn=kn, ks=ks, tilt=e.tilt)


def _assumed_length(row: Sequence[Element], run: Sequence[int], span: float) -> float:
    """The length [m] that MAKETHIN's TEAPOT spreads over this span, or else half of each neighbour."""
    if span > len(run) * _TOKEN_LENGTH:
        return span * (len(run) + 1) / len(run)
    neighbours = 0.0
    for index, step in ((run[0], -1), (run[-1], 1)):
        outwards = (row[(index + step * count) % len(row)] for count in range(len(row)))
        neighbours += next((e.length for e in outwards if _has_true_length(e)), 0.0)
    return max(neighbours / 2, _SHORTEST_THIN)


def magnet_sites(row: Sequence[Element]) -> list[MagnetSite]:
    """The site of each magnet of a row that repeats."""
    s = boundaries(row).tolist()
    runs, is_endless = magnet_runs(row)
    sites = []
    for run in runs:
        elements = tuple(row[index] for index in run)
        start = s[run[0]]
        span = s[run[-1] + 1] - start + (s[-1] if run[-1] < run[0] else 0.0)
        assumed = 0.0 if any(map(_has_true_length, elements)) else _assumed_length(row, run, span)
        sites.append(MagnetSite(run, elements, start, span, assumed, is_endless))
    return sites


def whole_magnets(sites: Sequence[MagnetSite]) -> list[WholeMagnet]:
    """The magnet at each site. Sites of the same elements share one."""
    known: dict[tuple[float, ...], WholeMagnet] = {}
    magnets = []
    for site in sites:
        key = (round(site.assumed_length, 12), *map(id, site.elements))
        if key not in known:
            known[key] = site.magnet()
        magnets.append(known[key])
    return magnets


class MagnetPlace(NamedTuple):
    """Where one magnet stands in a row that repeats."""

    name: str
    indices: list[int]
    """The places of its elements. They start again from 0 if it lies across the row's end."""
    start: float
    """Where its entrance is [m]."""
    is_mirrored: bool


class MagnetKind(NamedTuple):
    """Equal magnets, and their mirror images."""

    name: str
    magnet: WholeMagnet
    places: list[MagnetPlace]


def _signature(magnet: WholeMagnet) -> bytes:
    """Equal for magnets that agree to about seven digits."""
    fields = np.column_stack((magnet.fields.real, magnet.fields.imag, magnet.solenoid))
    sizes = np.abs(fields).max(axis=0)
    used = np.flatnonzero(sizes > 1e-12)
    scales = " ".join(f"{size:.6e}" for size in (*sizes[used], magnet.length))
    numbers = [used, (fields[:, used] / sizes[used]).ravel(), magnet.lengths / magnet.length, magnet.faces]
    rounded = np.round(np.concatenate([*numbers, [magnet.roll, magnet.is_thin]]), 6) + 0.0
    return scales.encode() + bytes(rounded.tobytes())


def magnet_kinds(row: Sequence[Element]) -> list[MagnetKind]:
    """The magnets of a row that repeats, in the order in which the beam first meets each kind.

    A thin multipole without any field is no magnet.
    """
    length = float(boundaries(row)[-1])
    sites = magnet_sites(row)
    kinds: dict[bytes, MagnetKind] = {}
    for site, magnet in zip(sites, whole_magnets(sites), strict=True):
        if not magnet.fields.any() and not any(e.length and e.kind != "bend" for e in site.elements):
            continue
        start = site.start + ((site.span - magnet.length) / 2 if site.assumed_length else 0.0)
        signature = _signature(magnet)
        is_mirrored = signature not in kinds and _signature(magnet.mirrored()) in kinds
        if is_mirrored:
            signature = _signature(magnet.mirrored())
        kind = kinds.setdefault(signature, MagnetKind(magnet.name, magnet, []))
        kind.places.append(MagnetPlace(magnet.name, site.indices, start % length, is_mirrored))
    return _with_distinct_names(list(kinds.values()))


def _with_distinct_names(kinds: Sequence[MagnetKind]) -> list[MagnetKind]:
    taken: dict[str, MagnetKind] = {}
    for kind in kinds:
        name = kind.name
        number = 1
        while name in taken:
            number += 1
            name = f"{kind.name} ({number})"
        taken[name] = kind._replace(name=name)
    return list(taken.values())


def upright(fields: Complex) -> Real:
    """The rows of fields. Each order has the size of its normal and skew parts, as if rolled upright."""
    return np.asarray(np.copysign(np.abs(fields), fields.real)[:, :_ORDERS])


def fields_in_magnets(
    row: Sequence[Element], holding: Sequence[Element] | None = None
) -> tuple[Real, Complex]:
    """The `upright` fields on the ends of all slices, and the `WholeMagnet.fields` at their centres.

    They are those of all magnets, or of the ones that hold one of some elements.
    """
    sites = magnet_sites(row)
    if holding is not None:
        wanted = set(map(id, holding))
        sites = [site for site in sites if not wanted.isdisjoint(map(id, site.elements))]
    magnets = dict.fromkeys(whole_magnets(sites))
    orders = max((magnet.fields.shape[1] for magnet in magnets), default=_ORDERS)
    on_ends = [upright(magnet.peaks) for magnet in magnets]
    at_centres = [np.pad(magnet.fields, ((0, 0), (0, orders - magnet.fields.shape[1]))) for magnet in magnets]
    return np.vstack([np.zeros(_ORDERS), *on_ends]), np.vstack([np.zeros(orders, complex), *at_centres])


def field_profile(row: Sequence[Element]) -> tuple[Real, Real]:
    """The edges [m] of the steps in which the fields change along a row that repeats, and their rows."""
    length = boundaries(row)[-1]
    placed = [
        (place.start, kind.magnet.mirrored() if place.is_mirrored else kind.magnet)
        for kind in magnet_kinds(row)
        for place in kind.places
    ]
    slice_edges = [(start + np.append(0, magnet.lengths.cumsum())) % length for start, magnet in placed]
    edges = np.unique(np.concatenate([[0, length], *slice_edges]).round(9))
    centres = (edges[:-1] + edges[1:]) / 2
    fields = np.zeros((len(centres), _ORDERS))
    for start, magnet in placed:
        slices = np.searchsorted(magnet.lengths.cumsum(), (centres - start) % length)
        inside = slices < len(magnet.lengths)
        own = upright(magnet.fields)[slices[inside]]
        # The lengths that are assumed for thin magnets can overlap. The stronger field is shown there.
        fields[inside] = np.where(np.abs(own) > np.abs(fields[inside]), own, fields[inside])
    return edges, fields


def field_response(
    row: Sequence[Element], magnets: Sequence[Element], varied: dict[int, set[Element]]
) -> tuple[Real, dict[int, Real]]:
    """The fields [point, order] where each magnet that holds one of these elements may be strongest.

    Then for each order n, [point, magnet]: what a unit of `kn[n]` adds to Kn/n!, for those in `varied[n]`.
    """
    columns = {e: column for column, e in enumerate(magnets)}
    distinct = {
        (site.elements, round(site.assumed_length, 12)): site
        for site in magnet_sites(row)
        if not columns.keys().isdisjoint(site.elements)
    }
    fields = [np.zeros((0, _ORDERS))]
    responses = {order: [np.zeros((0, len(magnets)))] for order in varied}
    for site in distinct.values():
        peaks = site.magnet().peaks[:, :_ORDERS]
        fields.append(upright(peaks))
        for order, response in responses.items():
            response.append(np.zeros((len(peaks), len(magnets))))
            for e in varied[order].intersection(site.elements):
                stronger = with_value(e, f"k{order}", e.normal(order) + 1.0)
                changed = site._replace(
                    elements=tuple(stronger if each == e else each for each in site.elements)
                )
                response[-1][:, columns[e]] = upright(changed.magnet().peaks[:, :_ORDERS] - peaks)[:, order]
    return np.vstack(fields), {order: np.vstack(parts) for order, parts in responses.items()}
