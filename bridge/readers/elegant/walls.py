"""elegant's collimators, and the MAXAMP, which limits the beam up to the next one."""

from dataclasses import replace

from ...lattice.element import Element, Rectangle, WallPlace
from ...lattice.walls import is_moved
from ..common import Finding, empty_space
from .parameters import Built, Parameters

_UNLIMITED = 1.0
"""The half size [m] given to an aperture in a plane that it leaves open."""


def collimator(p: Parameters) -> Built:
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


def within(e: Element, maxamp: Element) -> Element:
    """The element with the walls of the MAXAMP that is in force there, unless it has its own or no length."""
    if e.has_walls or not e.length:
        return e
    place = WallPlace(fixed=is_moved(e))
    return replace(e, aperture=maxamp.aperture, rectangle=maxamp.rectangle, wall_place=place)
