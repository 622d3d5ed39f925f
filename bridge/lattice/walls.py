"""An element's apertures as the beam on the design orbit sees them, whatever rolls or shifts the element."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..support.arrays import Complex, Real
from .alignment import further_along
from .element import Element, Misalignment, Rectangle, WallPlace

_QUARTER = math.pi / 2


def is_moved(e: Element) -> bool:
    """Whether the element is rolled or misaligned. A rotation's walls stand in the frame before it."""
    return bool(e.misalignment or (e.tilt and e.kind != "rotation"))


def _centre_and_roll(e: Element, distance: float) -> tuple[complex, float]:
    """The walls' centre x + iy [m] and roll [rad] in the lattice's frame, `distance` [m] into `e`."""
    place = e.wall_place or WallPlace()
    centre = complex(place.dx, place.dy)
    if place.fixed or not is_moved(e):
        return centre, place.roll
    shift = further_along(e, e.misalignment, distance) if e.misalignment else Misalignment()
    roll = e.tilt + shift.dpsi
    return complex(shift.dx, shift.dy) + centre * cmath.exp(1j * roll), roll + place.roll


def apertures_of(e: Element, distance: float = 0.0) -> dict[str, Any]:
    """Keyword arguments that give an upright element the walls which `e` has `distance` [m] into it.

    They are as plain as can be: quarter turns, and the shift of a rectangle, go into the shapes themselves.
    """
    ellipse, box = e.aperture, e.rectangle
    if not (e.has_walls and (e.wall_place or is_moved(e))):
        return {"aperture": ellipse, "rectangle": box, "wall_place": None}
    centre, roll = _centre_and_roll(e, distance)
    quarters = round(roll / _QUARTER)
    roll -= quarters * _QUARTER
    for _ in range(quarters % 4):
        ellipse = ellipse and (ellipse[1], ellipse[0])
        box = box and Rectangle(-box.y_max, -box.y_min, box.x_min, box.x_max)
    if abs(roll) < 1e-12 or (ellipse and not box and ellipse[0] == ellipse[1]):
        roll = 0.0
    if box and not ellipse and not roll:
        box = Rectangle(*np.add(box, (centre.real, centre.real, centre.imag, centre.imag)).tolist())
        centre = 0j
    place = WallPlace(centre.real, centre.imag, roll)
    return {"aperture": ellipse, "rectangle": box, "wall_place": place if any(place) else None}


def without_walls(e: Element) -> Element:
    return replace(e, aperture=None, rectangle=None) if e.has_walls else e


def wall_markers(e: Element, distance: float = 0.0) -> Iterator[Element]:
    """One marker for each shape of the element's walls, `distance` [m] behind its entrance."""
    for suffix, one_shape in (("ar", replace(e, aperture=None)), ("ae", replace(e, rectangle=None))):
        if one_shape.has_walls:
            yield Element(f"{e.name}_{suffix}", "marker", **apertures_of(one_shape, distance))


def reach_of(e: Element, directions: Complex, distance: float = 0.0) -> Real:
    """How far [m] the walls are from the design orbit in each direction x + iy; 0 if they block it."""
    centre, roll = _centre_and_roll(e, distance)
    start = -centre * cmath.exp(-1j * roll)
    heading = directions * cmath.exp(-1j * roll)
    reaches = [np.full(heading.shape, np.inf)]
    if e.aperture:
        a, b = e.aperture
        point, step = complex(start.real / a, start.imag / b), heading.real / a + 1j * heading.imag / b
        along, inside = (point * step.conj()).real, max(0.0, 1 - abs(point) ** 2)
        reaches.append((np.sqrt(along**2 + inside * abs(step) ** 2) - along) / abs(step) ** 2 * bool(inside))
    if box := e.rectangle:
        for low, high, point_, part in (
            (*box[:2], start.real, heading.real),
            (*box[2:], start.imag, heading.imag),
        ):
            gap = np.where(part > 0, high - point_, point_ - low) * (low < point_ < high)
            reaches.append(gap / np.maximum(np.abs(part), 1e-12))
    return np.asarray(np.min(reaches, axis=0))
