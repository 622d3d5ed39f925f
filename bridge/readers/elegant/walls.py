"""elegant's collimators and tapers, and the MAXAMP, which limits the beam up to the next one."""

from dataclasses import replace

from ...lattice.element import Element, Rectangle, WallPlace
from ...lattice.model import Line
from ...lattice.walls import apertures_of, is_moved
from ..common import Finding, empty_space
from .parameters import Built, Parameters

_UNLIMITED = 1.0
"""The half size [m] given to an aperture in a plane that it leaves open."""


def _walled(e: Element, p: Parameters, width: float, height: float) -> Element:
    """The element inside walls of these half sizes [m]. One that is not positive leaves its plane open."""
    if min(width, height) > 0 and (p.type in ("ECOL", "TAPERAPE") or p["ELLIPTICAL"]):
        e = replace(e, aperture=(width, height))
    elif max(width, height) > 0:
        width, height = (size if size > 0 else _UNLIMITED for size in (width, height))
        e = replace(e, rectangle=Rectangle(-width, width, -height, height))
    return replace(e, **apertures_of(replace(e, wall_place=WallPlace(p["DX"], p["DY"], p["TILT"]))))


def collimator(p: Parameters) -> Built:
    made = empty_space(p.name, p["L"])
    if p["INVERT"]:
        return made, [("an inverted collimator is dropped", "aperture")]
    findings: list[Finding] = []
    if (p["X_MAX"] > 0) != (p["Y_MAX"] > 0):
        findings.append((f"an aperture ends at {_UNLIMITED:g} m in the plane that it leaves open", "note"))
    return _walled(made, p, p["X_MAX"], p["Y_MAX"]), findings


def taper(p: Parameters) -> Built:
    """A particle flies straight through it, so the walls at its two ends are all that count."""
    x, y = "AB" if p.type == "TAPERAPE" else "XY"
    start, end = ((p[x + side], p[y + side]) for side in ("START", "END"))
    if start == end or not p["L"]:
        return _walled(empty_space(p.name, p["L"]), p, *start), []
    entrance = _walled(Element(f"{p.name}_in", "marker"), p, *start)
    exit_ = _walled(Element(f"{p.name}_out", "marker"), p, *end)
    return Line(p.name, (entrance, Element(f"{p.name}_d", "drift", p["L"]), exit_)), []


def within(e: Element, maxamp: Element) -> Element:
    """The element with the walls of the MAXAMP that is in force there, unless it has its own or no length."""
    if e.has_walls or not e.length:
        return e
    place = WallPlace(fixed=is_moved(e))
    return replace(e, aperture=maxamp.aperture, rectangle=maxamp.rectangle, wall_place=place)
