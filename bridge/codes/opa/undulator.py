"""An OPA undulator as a wiggler between two drifts, or else as a row of rectangular poles."""

import math
from dataclasses import replace
from typing import NamedTuple

from ...lattice.element import Element
from ...lattice.line import Line, check_size
from ...lattice.wiggler import SINE_MEANS, pole_profile
from ...physics.constants import SPEED_OF_LIGHT
from ...support.arrays import Pair
from ...support.errors import InputError
from ..reader_parts import between_drifts
from .conventions import full_poles
from .elements import Values, element


class _Pole(NamedTuple):
    """The orbit's angle to the axis at the entrance, and the bending, in quarters of a full pole's angle."""

    entrance: int
    bending: int


def _poles(count: int, half: bool, reverse: bool) -> list[_Pole]:
    """Alternating poles. The end poles bend by 1/4 and 3/4; a `half` has them only at its entrance."""
    if count < (2 if half else 4):
        raise InputError(f"{count} poles are too few: each end needs two")
    poles = []
    entrance = 0
    for i in range(count):
        from_end = i if half else min(i, count - 1 - i)
        bending = (-1) ** (i + 1) * min(4, 2 * from_end + 1)
        poles.append(_Pole(entrance, bending))
        entrance += bending
    if reverse:
        return [_Pole(pole.entrance + pole.bending, -pole.bending) for pole in reversed(poles)]
    return poles


def _as_wiggler(
    name: str, p: Values, count: int, peak_curvature: float, aperture: Pair | None
) -> Line | None:
    """The sine field with the I2, and so the focusing, and the I3 of `count` poles with both their ends.

    None if that field would be longer than the undulator, or much shorter.
    """
    pitch = p["l"] / count
    _, f2, f3 = map(p.get, ("f1", "f2", "f3"), SINE_MEANS)
    _, sine_f2, sine_f3 = SINE_MEANS
    poles_for_i2 = full_poles(count, 2) * f2 / sine_f2
    poles_for_i3 = full_poles(count, 3) * f3 / sine_f3
    level = poles_for_i3 / poles_for_i2
    length = pitch * poles_for_i2 / level**2
    if math.isclose(length, p["l"], rel_tol=1e-12):
        length = p["l"]
    if not p["l"] - 3 * pitch < length <= p["l"]:
        return None
    period = length / max(1, round(length / (2 * pitch)))
    wiggler = Element(f"{name}_w", "wiggler", length, period=period, curvature=level * peak_curvature)
    return between_drifts(name, replace(wiggler, tilt=math.radians(p["rot"]), aperture=aperture), p["l"])


def undulator(name: str, p: Values, energy: float, reverse: bool) -> Line:
    """The line for OPA's parameters `p`, at `energy` [eV].

    Reversed, the field changes sign as in OPA, so that a `half` and its mirror image join up.
    """
    if not p["lamb"] > 0 or not p["l"] > 0:
        raise InputError("an undulator needs a length l and a period lamb")
    check_size(4 * 2 * p["l"] / p["lamb"], f"Undulator {name!r}")
    poles = _poles(round(2 * p["l"] / p["lamb"]), bool(p["half"]), reverse)

    aperture = element(name, "drift", p).aperture
    pitch = p["l"] / len(poles)
    peak_curvature = p["bmax"] * SPEED_OF_LIGHT / energy
    profile = pole_profile(*map(p.get, ("f1", "f2", "f3"), SINE_MEANS))
    if not p["half"] and (line := _as_wiggler(name, p, len(poles), peak_curvature, aperture)):
        return line
    quarter_angle = pitch * peak_curvature / 4 * sum(step.share * step.level for step in profile)
    filled = sum(step.share for step in profile)
    gap = Element(f"{name}_d", "drift", pitch * (1 - filled) / 2, aperture=aperture)

    prefix = f"{name}_r" if reverse else f"{name}_p"
    lines: dict[_Pole, Line] = {}
    for number, pole in enumerate(dict.fromkeys(poles), 1):
        slope = pole.entrance * quarter_angle
        bends = []
        for letter, step in zip("abc", profile, strict=False):
            angle = pitch * step.share * step.level * peak_curvature * pole.bending / 4
            bend = Element(f"{prefix}{number}{letter}", "bend", pitch * step.share, angle, aperture=aperture)
            bends.append(replace(bend, e1=-slope, e2=slope + angle, tilt=math.radians(p["rot"])))
            slope += angle
        lines[pole] = Line(f"{prefix}{number}", (gap, *bends, gap))
    return Line(name, tuple(lines[pole] for pole in poles))
