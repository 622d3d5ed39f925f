"""An OPA undulator as a row of rectangular poles."""

import math

from ...lattice.element import Element
from ...lattice.model import Line, check_size
from ...physics.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from .elements import Values, element


def _profile(f1: float, f2: float, f3: float) -> list[tuple[float, float]]:
    """(share of a half period, field over peak) for the steps of one pole.

    OPA weights one hard-edged pole by the means f1, f2, f3 of |B|, B² and |B|³. No other code can,
    so the pole gets a full-field top and two shoulders that have those three means themselves.
    """
    if not 0 < f3 <= f2 <= f1 <= 1:
        raise InputError(f"f1, f2, f3 = {f1:g}, {f2:g}, {f3:g} are not the means of |B|, B² and |B|³")
    if f1 > f2 > f3:
        low = (f2 - f3) / (f1 - f2)
        shoulders = (f1 - f2) / (low * (1 - low)) if low < 1 else math.inf
        top = f1 - shoulders * low
        if top > 0 and top + shoulders <= 1:
            return [(shoulders / 2, low), (top, 1.0), (shoulders / 2, low)]
    return [(min(1.0, f1**2 / f2), max(f1, f2 / f1))]


def undulator(name: str, p: Values, energy: float, reverse: bool) -> Line:
    """Reversed, the field changes sign as in OPA, so that a `half` and its mirror image join up."""
    if not p["lamb"] > 0 or not p["l"] > 0:
        raise InputError("an undulator needs a length l and a period lamb")
    check_size(4 * 2 * p["l"] / p["lamb"], f"Undulator {name!r}")
    count, ends = round(2 * p["l"] / p["lamb"]), 1 if p["half"] else 2
    if count < 2 * ends:
        raise InputError(f"{count} poles are too few: each end needs two")
    quarters = [
        (-1) ** (i + 1) * min(4, 2 * i + 1, 4 if p["half"] else 2 * (count - i) - 1) for i in range(count)
    ]
    # The orbit's angle to the axis at each pole's entrance, in quarters of a full pole's bending.
    entering = [0]
    for quarter in quarters:
        entering.append(entering[-1] + quarter)
    poles = list(zip(entering, quarters, strict=False))
    if reverse:
        poles = [(before + quarter, -quarter) for before, quarter in poles[::-1]]

    like = element(name, "drift", p)
    pitch, peak = p["l"] / count, p["bmax"] * SPEED_OF_LIGHT / energy
    profile = _profile(p.get("f1", 2 / math.pi), p.get("f2", 0.5), p.get("f3", 4 / (3 * math.pi)))
    unit = pitch * peak / 4 * sum(share * level for share, level in profile)
    gap = Element(
        f"{name}_d", "drift", pitch * (1 - sum(share for share, _ in profile)) / 2, aperture=like.aperture
    )
    made: dict[tuple[int, int], Line] = {}
    for before, quarter in dict.fromkeys(poles):
        label, slope, steps = f"{name}_{'r' if reverse else 'p'}{len(made) + 1}", before * unit, []
        for letter, (share, level) in zip("abc", profile, strict=False):
            angle = pitch * share * level * peak * quarter / 4
            steps.append(
                Element(
                    label + letter, "bend", pitch * share, angle, e1=-slope, e2=slope + angle,
                    tilt=math.radians(p["rot"]), aperture=like.aperture,
                )
            )  # fmt: skip
            slope += angle
        made[before, quarter] = Line(label, (gap, *steps, gap))
    return Line(name, tuple(made[pole] for pole in poles))
