"""pyAT's wiggler. A row of By or Bx is a harmonic: its number, amplitude, kx, ky, kz and phase."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...lattice.element import Element
from ...physics.constants import rigidity
from ..reader_parts import Built, Finding, empty_space
from .alignment import position_of
from .conventions import number_of

UNTRACKABLE = "which pyAT cannot track"


def _harmonics(e: Any, field: str, count: str) -> list[list[float]]:
    """The harmonics that the pass method reads, and that have an amplitude."""
    rows = np.reshape(getattr(e, field), (6, -1)).T[: int(number_of(e, count))]
    return [row for row in rows.tolist() if row[1]]


def wiggler(e: Any, energy: float) -> Built:
    """An element with GWigSymplecticPass in a ring of this energy [eV], before its R1 and R2."""
    name = str(e.FamName)
    length = float(e.Length)
    horizontal = _harmonics(e, "By", "NHharm")
    vertical = _harmonics(e, "Bx", "NVharm")
    if not (e.Bmax and length and (horizontal or vertical)):
        return empty_space(name, length), [("a wiggler that is switched off becomes a drift", "note")]
    (_, amplitude, kx, ky, kz, phase), *others = horizontal + vertical
    along_poles, across_gap = (ky, kx) if vertical else (kx, ky)
    if others or along_poles or across_gap != kz:
        text = "a wiggler with more than one flat sine field becomes a drift"
        return empty_space(name, length), [(text, "optics")]
    findings: list[Finding] = []
    if number_of(e, "Nmeth", 4) not in (2, 4):
        findings.append((f"a wiggler has an Nmeth other than 2 or 4, {UNTRACKABLE}", "tracking"))
    if np.size(e.By) < 6 * number_of(e, "NHharm") or np.size(e.Bx) < 6 * number_of(e, "NVharm"):
        findings.append((f"a wiggler counts more harmonics than it has, {UNTRACKABLE}", "tracking"))
    if abs(math.remainder(length / float(e.Lw), 1)) > 1e-6:
        findings.append(("a wiggler fills its length, where pyAT tracks only whole periods", "approximate"))
    if abs(math.sin(phase)) > 1e-9:
        findings.append(("the orbit of a wiggler that does not begin at a peak is dropped", "approximate"))
    tilt = math.pi / 2 if vertical else 0.0
    peak = amplitude * float(e.Bmax) / rigidity(energy)
    return Element(name, "wiggler", length, tilt=tilt, period=float(e.Lw) / kz, curvature=peak), findings


def rolled_wiggler(e: Any, made: Element) -> Built:
    """The wiggler with the roll that its R1 and R2 give. It can hold no other misalignment."""
    position = position_of(e)
    if position.misfit > 1e-9 or any(position.shift._replace(dpsi=0.0)):
        return made, [("the misalignment of a wiggler is dropped", "optics")]
    return replace(made, tilt=made.tilt + position.shift.dpsi), []
