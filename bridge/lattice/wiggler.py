"""A planar wiggler in whole periods, and as a row of hard-edged bends, which every code can hold."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..support.errors import InputError
from .element import Element
from .line import Line, check_size
from .walls import apertures_of

SINE_MEANS = (2 / math.pi, 0.5, 4 / (3 * math.pi))
"""The means of |B|, B² and |B|³ of a sine, relative to its peak."""
AS_POLES = "a wiggler becomes a row of bends with its focusing and radiation"
WHOLE_PERIODS = "a wiggler's period is changed so that a whole number of them fills its length"


class PoleStep(NamedTuple):
    """A piece of a pole: its length as a share of a half period, and its field over the peak field."""

    share: float
    level: float


def pole_profile(f1: float, f2: float, f3: float) -> list[PoleStep]:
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
                return [PoleStep(shoulders / 2, low), PoleStep(top, 1.0), PoleStep(shoulders / 2, low)]
    # No such shape exists; one step still has the right f1 and f2.
    return [PoleStep(min(1.0, f1**2 / f2), max(f1, f2 / f1))]


def period_count(e: Element) -> int:
    """The whole number of periods, at least one, that comes nearest to a wiggler's length."""
    return max(1, round(e.length / e.period))


def with_whole_periods(e: Element) -> tuple[Element, str]:
    """The wiggler with a period that divides its length, and what that loses. Any other element stays.

    The focusing, I2 and I3 do not depend on the period.
    """
    if e.kind != "wiggler" or math.isclose(e.length, period_count(e) * e.period, rel_tol=1e-10):
        return e, ""
    return replace(e, period=e.length / period_count(e)), WHOLE_PERIODS


def poles_of(e: Element) -> Line:
    """A wiggler as whole periods of a cosine field, with its focusing and its radiation integrals.

    Its apertures go on markers at the two ends.
    """
    periods = period_count(e)
    check_size(16 * periods, f"Wiggler {e.name!r}")
    pitch = e.length / (2 * periods)
    shoulder, top, _ = pole_profile(*SINE_MEANS)
    gap = Element(f"{e.name}_d", "drift", pitch * (1 - top.share - 2 * shoulder.share))
    half_top = top._replace(share=top.share / 2)
    row: list[Element] = []
    slope = 0.0
    for sign, steps in (
        (1, [half_top, shoulder]),
        (-1, [shoulder, top, shoulder]),
        (1, [shoulder, half_top]),
    ):
        if row:
            row.append(gap)
        for step in steps:
            length = pitch * step.share
            angle = sign * step.level * e.curvature * length
            name = f"{e.name}_{len(row) + 1}"
            # The faces stand square to the wiggler's axis, which the orbit crosses at `slope`.
            row.append(Element(name, "bend", length, angle, e1=-slope, e2=slope + angle, tilt=e.tilt))
            slope += angle
    ends = [Element(f"{e.name}_a", "marker", **apertures_of(e))] if e.has_walls else []
    return Line(e.name, (*ends, *[Line(f"{e.name}_p", tuple(row))] * periods, *ends))
