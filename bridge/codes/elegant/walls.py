"""elegant's collimators, and the MAXAMP, which limits the beam up to the next one."""

from dataclasses import replace

from ...lattice.element import Element, Rectangle, WallPlace
from ...lattice.line import Item
from ...lattice.walls import apertures_of, is_moved
from ..reader_parts import BuiltItem, Finding, empty_space
from .conventions import placed_of
from .parameters import Parameters

_UNLIMITED = 1.0
"""The half size [m] given to an aperture in a plane that it leaves open."""


def collimator(p: Parameters) -> BuiltItem:
    """A half size that is not positive leaves its plane open."""
    made = empty_space(p.name, p["L"])
    width, height = p["X_MAX"], p["Y_MAX"]
    if p["INVERT"]:
        return made, [("an inverted collimator is dropped", "aperture")]
    if max(width, height) <= 0:
        return made, []
    if min(width, height) > 0 and (p.type == "ECOL" or p["ELLIPTICAL"]):
        return replace(made, aperture=(width, height), wall_place=WallPlace(p["DX"], p["DY"])), []
    findings: list[Finding] = []
    if min(width, height) <= 0:
        findings.append((f"an aperture ends at {_UNLIMITED:g} m in the plane that it leaves open", "note"))
        width, height = (size if size > 0 else _UNLIMITED for size in (width, height))
    x, y = p["DX"], p["DY"]
    return replace(made, rectangle=Rectangle(x - width, x + width, y - height, y + height)), findings


def with_rolled_walls(items: list[Item]) -> tuple[Item, ...]:
    """A thin collimator between two ROTATEs that undo each other becomes one rolled wall."""
    row: list[Item] = []
    for item in items:
        row.append(item)
        match row[-3:]:
            case [
                Element(kind="rotation") as roll,
                Element(kind="marker") as wall,
                Element(kind="rotation") as back,
            ]:
                if roll.tilt == -back.tilt and _is_plain_collimator(wall):
                    turned = replace(wall, tilt=roll.tilt)
                    row[-3:] = [Element(wall.name, "marker", **apertures_of(turned))]
    return tuple(row)


def _is_plain_collimator(e: Element) -> bool:
    placed = placed_of(e)
    if placed is None or placed.definition.type not in ("ECOL", "RCOL"):
        return False
    return placed.definition.parameters.keys() <= {"X_MAX", "Y_MAX", "DX", "DY"}


def within(e: Element, maxamp: Element) -> Element:
    """The element with the walls of the MAXAMP that is in force there, unless it has its own or no length."""
    if e.has_walls or not e.length:
        return e
    place = WallPlace(fixed=is_moved(e))
    return replace(e, aperture=maxamp.aperture, rectangle=maxamp.rectangle, wall_place=place)
