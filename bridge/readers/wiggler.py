"""A planar wiggler as a row of hard-edged bends, which every code can hold."""

import math
from typing import NamedTuple

from ..lattice.element import Element
from ..lattice.model import Line, check_size
from ..support.errors import InputError

SINE_MEANS = (2 / math.pi, 0.5, 4 / (3 * math.pi))
"""The means of |B|, B² and |B|³ of a sine, relative to its peak."""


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


def sine_wiggler(name: str, length: float, period: float, peak_curvature: float) -> Line:
    """Whole periods of a cosine field [m, m, 1/m], with its focusing and its radiation integrals."""
    periods = max(1, round(length / period))
    check_size(16 * periods, f"Wiggler {name!r}")
    pitch = length / (2 * periods)
    shoulder, top, _ = pole_profile(*SINE_MEANS)
    gap = Element(f"{name}_d", "drift", pitch * (1 - top.share - 2 * shoulder.share))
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
            angle = sign * step.level * peak_curvature * pitch * step.share
            # The faces stand square to the wiggler's axis, which the orbit crosses at `slope`.
            row.append(
                Element(
                    f"{name}_{len(row) + 1}", "bend", pitch * step.share, angle, e1=-slope, e2=slope + angle
                )
            )
            slope += angle
    return Line(name, (Line(f"{name}_p", tuple(row)),) * periods)
