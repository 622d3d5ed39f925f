"""The limits of a Bmad element as walls."""

import cmath
from dataclasses import replace

from ...lattice.element import Element, Rectangle, WallPlace
from ..reader_parts import Built
from .conventions import OFFSET_KEYS, BmadElement

_NO_LIMIT = 1e3
"""Where Bmad loses a particle in any case [m]."""


def _place(e: Element, d: BmadElement, centre: complex) -> WallPlace:
    """Limits stay on the design orbit, unless `offset_moves_aperture` is set, a collimator's default.

    Then they follow the element's offsets, but only those of a bend or a collimator follow its roll.
    """
    is_collimator = d.key.endswith("collimator")
    if d.word("offset_moves_aperture", "t" if is_collimator else "f") == "f":
        is_moved = any(map(d.value, ("tilt", "ref_tilt", "roll", *OFFSET_KEYS)))
        return WallPlace(centre.real, centre.imag, fixed=is_moved)
    roll = 0.0 if d.key == "sbend" else d.value("tilt") * is_collimator - e.tilt
    centre *= cmath.exp(1j * roll)
    return WallPlace(centre.real, centre.imag, roll)


def with_walls(e: Element, d: BmadElement) -> Built:
    """The element, not yet misaligned, with the limits of its definition."""
    left, right, bottom, top = (
        d.value(f"{plane}{side}_limit") or d.value(f"{plane}_limit") or d.value("aperture") or _NO_LIMIT
        for plane in "xy"
        for side in "12"
    )
    if min(left, right, bottom, top) >= _NO_LIMIT or d.word("aperture_at") == "no_aperture":
        return e, []
    shape = d.word("aperture_type", "elliptical" if d.key == "ecollimator" else "rectangular")
    if shape == "rectangular":
        return replace(e, rectangle=Rectangle(-left, right, -bottom, top), wall_place=_place(e, d, 0j)), []
    if shape == "elliptical":
        place = _place(e, d, complex(right - left, top - bottom) / 2)
        return replace(e, aperture=((left + right) / 2, (bottom + top) / 2), wall_place=place), []
    return e, [(f"an aperture of type {shape} is dropped", "aperture")]
