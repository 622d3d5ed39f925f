"""An OPA undulator as a row of rectangular poles."""

import math
from typing import NamedTuple

from ...lattice.element import Element
from ...lattice.model import Line, check_size
from ...physics.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from .elements import Values, element


class _Step(NamedTuple):
    """A piece of a pole: its length as a share of a half period, and its field over the peak field."""

    share: float
    level: float


class _Pole(NamedTuple):
    """The orbit's angle to the axis at the entrance, and the bending, in quarters of a full pole's angle."""

    entrance: int
    bending: int


def _profile(f1: float, f2: float, f3: float) -> list[_Step]:
    """The steps of one pole.

    OPA weights one hard-edged pole by the means f1, f2, f3 of |B|, B² and |B|³. No other code can,
    so the pole gets a full-field top and two shoulders that have those three means themselves.
    """
    if not 0 < f3 <= f2 <= f1 <= 1:
        raise InputError(f"f1, f2, f3 = {f1:g}, {f2:g}, {f3:g} are not the means of |B|, B² and |B|³")
    if f1 > f2 > f3:
        low = (f2 - f3) / (f1 - f2)
        if low < 1:
            shoulders = (f1 - f2) / (low * (1 - low))
            top = f1 - shoulders * low
            if top > 0 and top + shoulders <= 1:
                return [_Step(shoulders / 2, low), _Step(top, 1.0), _Step(shoulders / 2, low)]
    # No such shape exists; one step still has the right f1 and f2.
    return [_Step(min(1.0, f1**2 / f2), max(f1, f2 / f1))]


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


def undulator(name: str, p: Values, energy: float, reverse: bool) -> Line:
    """The line of poles for OPA's parameters `p`, at `energy` [eV].

    Reversed, the field changes sign as in OPA, so that a `half` and its mirror image join up.
    """
    if not p["lamb"] > 0 or not p["l"] > 0:
        raise InputError("an undulator needs a length l and a period lamb")
    check_size(4 * 2 * p["l"] / p["lamb"], f"Undulator {name!r}")
    poles = _poles(round(2 * p["l"] / p["lamb"]), bool(p["half"]), reverse)

    aperture = element(name, "drift", p).aperture
    pitch = p["l"] / len(poles)
    peak_curvature = p["bmax"] * SPEED_OF_LIGHT / energy
    profile = _profile(p.get("f1", 2 / math.pi), p.get("f2", 0.5), p.get("f3", 4 / (3 * math.pi)))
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
            bend = Element(
                f"{prefix}{number}{letter}",
                "bend",
                pitch * step.share,
                angle,
                e1=-slope,
                e2=slope + angle,
                tilt=math.radians(p["rot"]),
                aperture=aperture,
            )
            bends.append(bend)
            slope += angle
        lines[pole] = Line(f"{prefix}{number}", (gap, *bends, gap))
    return Line(name, tuple(lines[pole] for pole in poles))
