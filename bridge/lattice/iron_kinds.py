"""A ring's magnets sorted into kinds: equal pieces of iron, and their mirror images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .element import Element
from .iron import Iron, irons_of, magnet_sites
from .rows import boundaries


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

    A thin multipole without any field is no magnet.
    """
    length = float(boundaries(row)[-1])
    sites = magnet_sites(row)
    kinds: dict[bytes, IronKind] = {}
    for site, iron in zip(sites, irons_of(sites), strict=True):
        if not iron.fields.any() and not any(e.length and e.kind != "bend" for e in site.elements):
            continue
        start = site.start + ((site.span - iron.length) / 2 if site.assumed_length else 0.0)
        signature = _signature(iron)
        is_mirrored = signature not in kinds and _signature(iron.mirrored()) in kinds
        if is_mirrored:
            signature = _signature(iron.mirrored())
        kind = kinds.setdefault(signature, IronKind(iron.name, iron, []))
        kind.places.append(Place(iron.name, site.indices, start % length, is_mirrored))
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
