"""By how much elegant's figures for a ring with wigglers can differ from ours."""

import math
from typing import NamedTuple

import numpy as np

from mathieu_bridge.codes.elegant.lines import Reading
from mathieu_bridge.codes.elegant.process import Table
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.rows import boundaries

from .interface import integral_allowances
from .wiggler_swing import tune_and_mismatch

NOTE = (
    "elegant's wiggler has no I4, and a dispersion of its own that lies to one side; a CWIGGLER is "
    "tracked through each period. Its tolerances are wider by what these are computed to change."
)
_SAFETY = 1.5


class _Placed(NamedTuple):
    wiggler: Element
    rows: list[int]
    """Of elegant's table, at its entrance and its exit."""


def _wigglers(lattice: Lattice, twiss: Table) -> list[_Placed]:
    s = twiss.column("s")
    elements = lattice.line.elements
    return [
        _Placed(e, [int(np.abs(s - place).argmin()) for place in (start, start + e.length)])
        for e, start in zip(elements, boundaries(elements).tolist(), strict=False)
        if e.curvature
    ]


def _integral_differences(wigglers: list[_Placed], twiss: Table) -> tuple[float, float]:
    """In I4 and I5 [1/m]. elegant's have no I4, and their own dispersion swings to one side of the axis."""
    optics = np.column_stack([twiss.column(name) for name in ("betax", "alphax", "etax", "etaxp")])
    i4 = i5 = 0.0
    for e, (entrance, _) in wigglers:
        beta, alpha, dispersion, slope = optics[entrance]
        h = abs(e.curvature)
        offset = h * (e.period / math.tau) ** 2
        gamma = (1 + alpha**2) / beta
        i3 = 4 / (3 * math.pi) * h**3 * e.length
        i4 += h**3 * offset * e.length / 8
        i5 += i3 * offset * (2 * abs(gamma * dispersion + alpha * slope) + 2 * gamma * offset)
    return i4, i5


def _tracking_allowances(wigglers: list[_Placed], twiss: Table) -> dict[str, float]:
    """elegant finds a CWIGGLER's matrix by tracking through its periods."""
    found = {"beta_residual": 0.0}
    for plane in "xy":
        beta = twiss.column(f"beta{plane}")
        alpha = twiss.column(f"alpha{plane}")
        tune = beat = 0.0
        for e, ends in wigglers:
            if e.tilt or plane == "y":
                shift, mismatch = tune_and_mismatch(e, beta[ends], alpha[ends])
                tune += _SAFETY * shift
                beat += _SAFETY * mismatch / abs(math.sin(math.tau * twiss[f"nu{plane}"]))
        found |= {f"tune_{plane}": tune, f"beta_{plane}": beat * beta[0]}
        found["beta_residual"] = max(found["beta_residual"], beat)
    return found


def allowances(reading: Reading, twiss: Table, values: dict[str, float]) -> dict[str, float]:
    """What is added to the tolerances of elegant's `values`, in their own units."""
    wigglers = _wigglers(reading.lattice, twiss)
    i4, i5 = _integral_differences(wigglers, twiss)
    found = integral_allowances(_SAFETY * i4, _SAFETY * i5, values)
    if any(each.type == "CWIGGLER" for each in reading.elements.values()):
        found |= _tracking_allowances(wigglers, twiss)
    return found
