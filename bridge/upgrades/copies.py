"""The copies of a host's cell: which differ in their multipoles, and the knobs that give each its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, fields_along, peaks_of
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.rows import boundaries, integrated
from ..lattice.separate_magnets import Magnet, Magnets, cosines, magnets_line, shares_in_half_cell
from ..optimisation.linear_limits import LinearLimits
from ..sextupoles.knobs import MultipoleKnobs, field_limits
from ..support.arrays import Real
from .substitution import CutHost

_MOST_KINDS = 12
"""Where the copies differ in more ways, the rarer ones are taken as the nearest of the others."""
_OWN_TERMS = {2: 8, 3: 4}
"""How many terms sin(jπs/L) each kind of copy may add to K2, and to K3."""
_POINTS_IN_A_SLICE = 4


class CopyPlace(NamedTuple):
    """One copy of the cell in the ring."""

    kind: int
    backwards: bool


class Kinds(NamedTuple):
    """The copies, sorted by their sextupoles and octupoles."""

    places: list[CopyPlace]
    """The copy in each span of the cut host."""
    rows: list[list[Element]]
    """The host's elements in the first copy of each kind."""
    is_symmetric: list[bool]


def _old_rows(cut_host: CutHost) -> list[list[Element]]:
    """The host's elements in each copy. Two copies that touch each get half of a thin magnet between them."""
    rows = [list(row) for row in cut_host.ranges]
    for index, (start, _) in enumerate(cut_host.spans):
        if (cut_host.spans[index - 1][1] - start) % cut_host.line.size == 0:
            count = next(count for count, e in enumerate(rows[index]) if e.length)
            halves = [replace(e, kn=tuple(k / 2 for k in e.kn)) for e in rows[index][:count]]
            rows[index][:count] = halves
            rows[index - 1] += halves
    return rows


def _multipole_moments(row: Sequence[Element]) -> Real:
    """[order, j]: Σ K_n·l·cos(jπs/L) of the sextupoles and octupoles. Reversal turns the odd j's signs."""
    s = boundaries(row)
    waves = cosines((s[1:] + s[:-1]) / 2 / s[-1], 12)
    return np.array([[integrated(e, order) for e in row] @ waves for order in (2, 3)])


def kinds_of(cut_host: CutHost) -> Kinds:
    rows = _old_rows(cut_host)
    moments = np.array([_multipole_moments(row) for row in rows])
    moments /= np.abs(moments).max(axis=(0, 2), keepdims=True) + 1e-300
    mirror = (-1.0) ** np.arange(moments.shape[2])
    for tolerance in np.geomspace(1e-3, 4, 13):
        firsts: list[int] = []
        places = []
        for index, own in enumerate(moments):
            options = [
                CopyPlace(kind, backwards) for kind in range(len(firsts)) for backwards in (False, True)
            ]
            equal = (
                place
                for place in options
                if np.abs(own - moments[firsts[place.kind]] * mirror**place.backwards).max() < tolerance
            )
            places.append(next(equal, CopyPlace(len(firsts), False)))
            if places[-1].kind == len(firsts):
                firsts.append(index)
        if len(firsts) <= _MOST_KINDS:
            break
    is_symmetric = [bool(np.abs(moments[first] * (1 - mirror)).max() < tolerance) for first in firsts]
    return Kinds(places, [rows[first] for first in firsts], is_symmetric)


class _Term(NamedTuple):
    """One knob. It is common to all copies and a term of one magnet, or else sin(jπs/L) in one kind."""

    order: int
    j: int
    magnet: int | None = None
    kind: int | None = None


def _with_term(magnet: Magnet, order: int, j: int, step: float) -> Magnet:
    key = f"k{order}"
    if j == 0:
        return replace(magnet, **{key: getattr(magnet, key) + step})
    assert magnet.profile is not None
    terms = list(getattr(magnet.profile, key))
    terms[j - 1] += step
    return replace(magnet, profile=replace(magnet.profile, **{key: terms}))  # type: ignore[arg-type]


class _Points(NamedTuple):
    """Points in the magnets of a whole cell."""

    magnet: Real
    """Which of the half cell's magnets each is in."""
    t: Real
    """Its place in that magnet's profile."""
    along: Real
    """s/L. In a uniform magnet, that of its centre."""


@dataclass(frozen=True, eq=False)
class NewCopies:
    """The new cell for each kind of copy. All have the `magnets`, and each kind adds multipoles of its own.

    Those vanish on the ends of the cell, so the fields stay smooth where two copies meet.
    """

    magnets: Magnets
    kinds: Kinds
    energy: float
    limits: Limits
    name: str

    @cached_property
    def _terms(self) -> list[_Term]:
        terms = [
            _Term(order, j, magnet=index)
            for order in (2, 3)
            for index, magnet in enumerate(self.magnets.half)
            if "s" in magnet.fields
            for j in range(len(magnet.series))
        ]
        if self._are_all_alike:
            return terms
        for kind, is_symmetric in enumerate(self.kinds.is_symmetric):
            for order, count in _OWN_TERMS.items():
                most = count if self.magnets.is_smooth else min(count, self.magnets.count - 1)
                terms += [_Term(order, j, kind=kind) for j in range(1, most + 1, 2 if is_symmetric else 1)]
        return terms

    @property
    def _are_all_alike(self) -> bool:
        return self.kinds.is_symmetric == [True]

    def _unit(self, order: int) -> float:
        """The K2 or K3 of one unit of a knob."""
        assert self.limits.sextupole is not None
        assert self.limits.octupole is not None
        return 2 * self.limits.sextupole if order == 2 else 6 * self.limits.octupole

    def _places(self, t_of_magnets: Sequence[Real]) -> _Points:
        """The points at these t in each magnet of the half cell, and then their mirror images."""
        magnets = self.magnets
        lengths = shares_in_half_cell(magnets.count) * [magnet.length for magnet in magnets.half]
        starts = np.cumsum([0.0, *(lengths[:-1] + magnets.gaps[: len(lengths) - 1])])
        index = np.concatenate([np.full(len(t), number) for number, t in enumerate(t_of_magnets)])
        t = np.concatenate(t_of_magnets)
        if not magnets.is_smooth:
            t = np.where(index == 0, 0.0, np.where(2 * index == magnets.count, 1.0, 0.5))
        along = (starts[index] + t * lengths[index]) / magnets.length
        return _Points(
            np.append(index, index[::-1]), np.append(t, t[::-1]), np.append(along, 1 - along[::-1])
        )

    def _evenly(self, points_in_a_slice: int) -> _Points:
        counts = [
            each.profile.slices * points_in_a_slice + 1 if each.profile else 1 for each in self.magnets.half
        ]
        return self._places([np.linspace(0, 1, count) for count in counts])

    def _responses(self, places: _Points, kind: int, order: int) -> Real:
        """[place, knob]: what a unit of each knob adds to K2, or to K3, in this kind of copy."""
        may_have_one = np.array(["s" in magnet.fields for magnet in self.magnets.half])[
            places.magnet.astype(int)
        ]
        columns = np.zeros((len(places.t), len(self._terms)))
        for column, term in enumerate(self._terms):
            if term.order == order and term.magnet is not None:
                columns[:, column] = (places.magnet == term.magnet) * np.cos(math.pi * term.j * places.t)
            elif term.order == order and term.kind == kind:
                columns[:, column] = may_have_one * np.sin(math.pi * term.j * places.along).round(14)
        return self._unit(order) * columns

    def _fields(self, places: _Points) -> Real:
        """[place, (h, K1, K2/2, K3/6)] with the knobs at zero."""
        fields = np.zeros((len(places.t), 4))
        for index, magnet in enumerate(self.magnets.half):
            fields[places.magnet == index] = fields_along(magnet, places.t[places.magnet == index])
        return fields

    @cached_property
    def _carriers(self) -> tuple[list[int], _Points, Real]:
        """The elements that hold multipoles: their indices, places, and the length that each stands for."""
        row = magnets_line(self.magnets, self.name).elements
        places = self._evenly(1)
        if self.magnets.is_smooth:
            uniform = [
                replace(each, k2=1.0, profile=each.profile and replace(each.profile, k2=()))
                for each in self.magnets.half
            ]
            spans = magnets_line(replace(self.magnets, half=tuple(uniform)), self.name).elements
            indices = [index for index, e in enumerate(row) if e.kind == "multipole"]
            return indices, places, np.array([spans[index].normal(2) for index in indices])
        if self.magnets.count % 2 == 0:  # the middle magnet is one element, and not two halves
            places = _Points(*(np.delete(values, len(self.magnets.half)) for values in places))
        indices = [index for index, e in enumerate(row) if e.kind != "drift"]
        return indices, places, np.ones(len(indices))

    @cached_property
    def lines(self) -> list[Line]:
        """The line of each kind of copy, with the knobs at zero."""
        line = magnets_line(self.magnets, self.name)
        if self._are_all_alike:
            return [line]
        lines = []
        for kind, is_symmetric in enumerate(self.kinds.is_symmetric):
            row = list(line.elements)
            own: dict[str, Element] = {}
            for index in self._carriers[0]:
                side = "r" if 2 * index >= len(row) and not is_symmetric else ""
                name = f"{self.name}{kind + 1}{side}{row[index].name.removeprefix(self.name)}"
                row[index] = own.setdefault(name, replace(row[index], name=name))
            lines.append(Line(f"{self.name}{kind + 1}", tuple(row)))
        return lines

    @cached_property
    def in_ring(self) -> list[Line]:
        """The line for each place."""
        backwards = [Line(f"{line.name}r", line.items[::-1]) for line in self.lines]
        return [(backwards if place.backwards else self.lines)[place.kind] for place in self.kinds.places]

    def knobs(self, limits: Limits) -> MultipoleKnobs:
        """The knobs on the elements of `lines`, within these limits."""
        indices, carriers, spans = self._carriers
        places = self._evenly(_POINTS_IN_A_SLICE)
        rows: dict[Element, tuple[Real, Real]] = {}
        parts = []
        for kind, line in enumerate(self.lines):
            k2, k3 = (spans[:, None] * self._responses(carriers, kind, order) for order in (2, 3))
            rows |= {
                line.elements[index]: pair
                for index, pair in zip(indices, zip(k2, k3, strict=True), strict=True)
            }
            mu = self._responses(places, kind, 2) / 2
            octupole = self._responses(places, kind, 3) / 6
            parts.append(field_limits(self._fields(places), mu, octupole, self.energy, limits))
        k2, k3 = np.moveaxis(np.array(list(rows.values())), 1, 0)
        within = LinearLimits(
            np.vstack([part.rows for part in parts]), np.concatenate([part.bound for part in parts])
        )
        return MultipoleKnobs(tuple(rows), k2, k3, within)

    def peaks_at(self, x: Real) -> PeakFields:
        """The highest fields in any copy, also between the slices."""
        places = self._evenly(4 * _POINTS_IN_A_SLICE)
        fields = np.array([self._fields(places)] * len(self.lines))
        for kind in range(len(self.lines)):
            for order in (2, 3):
                fields[kind, :, order] += self._responses(places, kind, order) @ x / math.factorial(order)
        of_all_kinds = fields.reshape(-1, 4)
        return peaks_of(of_all_kinds, of_all_kinds, self.energy, self.limits)

    def magnets_at(self, x: Real) -> Magnets:
        """The magnets with the multipoles that all copies have in common."""
        half = list(self.magnets.half)
        for term, value in zip(self._terms, x.tolist(), strict=True):
            if term.magnet is not None:
                half[term.magnet] = _with_term(
                    half[term.magnet], term.order, term.j, value * self._unit(term.order)
                )
        return replace(self.magnets, half=tuple(half))

    def own_terms_at(self, x: Real) -> list[dict[str, list[float]]]:
        """For each kind, the c_j of Σ c_j sin(jπs/L), j from 1, that it adds to "k2" and to "k3"."""
        found = [{f"k{order}": [0.0] * count for order, count in _OWN_TERMS.items()} for _ in self.lines]
        for term, value in zip(self._terms, x.tolist(), strict=True):
            if term.kind is not None:
                found[term.kind][f"k{term.order}"][term.j - 1] = value * self._unit(term.order)
        return found
