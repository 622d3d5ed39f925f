"""The fields in a row's iron, for limits and for pictures.

Each row of fields is (h, K1, K2/2, K3/6): the coefficients of By/Bρ in powers of x.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Complex, Real
from .element import Element
from .families import with_value
from .iron import irons_of, magnet_sites
from .iron_kinds import kinds_of_iron
from .rows import boundaries

_ORDERS = 4


def upright(fields: Complex) -> Real:
    """The rows of fields. Each order has the size of its normal and skew parts, as if rolled upright."""
    return np.asarray(np.copysign(np.abs(fields), fields.real)[:, :_ORDERS])


def fields_in_iron(row: Sequence[Element], holding: Sequence[Element] | None = None) -> tuple[Real, Complex]:
    """The `upright` fields on the ends of all slices, and the `Iron.fields` at their centres.

    Of all magnets, or of those that hold one of some elements.
    """
    sites = magnet_sites(row)
    if holding is not None:
        wanted = set(map(id, holding))
        sites = [site for site in sites if not wanted.isdisjoint(map(id, site.elements))]
    irons = dict.fromkeys(irons_of(sites))
    orders = max((iron.fields.shape[1] for iron in irons), default=_ORDERS)
    on_ends = [upright(iron.peaks) for iron in irons]
    at_centres = [np.pad(iron.fields, ((0, 0), (0, orders - iron.fields.shape[1]))) for iron in irons]
    return np.vstack([np.zeros(_ORDERS), *on_ends]), np.vstack([np.zeros(orders, complex), *at_centres])


def field_profile(row: Sequence[Element]) -> tuple[Real, Real]:
    """The edges [m] of the steps in which the fields change along a row that repeats, and their rows."""
    length = boundaries(row)[-1]
    placed = [
        (place.start, kind.iron.mirrored() if place.is_mirrored else kind.iron)
        for kind in kinds_of_iron(row)
        for place in kind.places
    ]
    slice_edges = [(start + np.append(0, iron.lengths.cumsum())) % length for start, iron in placed]
    edges = np.unique(np.concatenate([[0, length], *slice_edges]).round(9))
    centres = (edges[:-1] + edges[1:]) / 2
    fields = np.zeros((len(centres), _ORDERS))
    for start, iron in placed:
        slices = np.searchsorted(iron.lengths.cumsum(), (centres - start) % length)
        inside = slices < len(iron.lengths)
        own = upright(iron.fields)[slices[inside]]
        # The lengths that are assumed for thin magnets can overlap. The stronger field is shown there.
        fields[inside] = np.where(np.abs(own) > np.abs(fields[inside]), own, fields[inside])
    return edges, fields


class FieldResponse(NamedTuple):
    """At the points of the iron where a field may be strongest."""

    fields: Real
    """[point, order]"""
    by_strength: dict[int, Real]
    """For n = 2 and 3, [point, magnet]: what a unit of that magnet's `kn[n]` adds to Kn/n!."""


def field_response(
    row: Sequence[Element], magnets: Sequence[Element], varied: dict[int, set[Element]]
) -> FieldResponse:
    """In all iron that holds one of the `magnets`. Only those in `varied[n]` respond in the order n."""
    columns = {e: column for column, e in enumerate(magnets)}
    distinct = {
        (site.elements, round(site.assumed_length, 12)): site
        for site in magnet_sites(row)
        if not columns.keys().isdisjoint(site.elements)
    }
    fields = [np.zeros((0, _ORDERS))]
    responses = {order: [np.zeros((0, len(magnets)))] for order in varied}
    for site in distinct.values():
        peaks = site.iron().peaks[:, :_ORDERS]
        fields.append(upright(peaks))
        for order, response in responses.items():
            response.append(np.zeros((len(peaks), len(magnets))))
            for e in varied[order].intersection(site.elements):
                stronger = with_value(e, f"k{order}", e.normal(order) + 1.0)
                changed = site._replace(
                    elements=tuple(stronger if each == e else each for each in site.elements)
                )
                response[-1][:, columns[e]] = upright(changed.iron().peaks[:, :_ORDERS] - peaks)[:, order]
    return FieldResponse(np.vstack(fields), {order: np.vstack(parts) for order, parts in responses.items()})
