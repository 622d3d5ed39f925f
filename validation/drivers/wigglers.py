"""By how much the figures of pyAT and elegant may differ from ours in a ring with wigglers.

We take the mean over a period. They track through the sine field, which ends abruptly at its peak, and their
radiation integrals leave terms out. Each difference is estimated here from the code's own optics.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from mathieu_bridge.codes.elegant.lines import LteRing
from mathieu_bridge.codes.elegant.process import SddsTable
from mathieu_bridge.codes.pyat.conventions import method_of
from mathieu_bridge.codes.pyat.elements import wiggler
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.rows import boundaries
from mathieu_bridge.support.arrays import Real

from .interface import ENVELOPE_KEYS, Values

_SAFETY = 1.5
ELEGANT_NOTE = (
    "elegant's wiggler has no I4, and a dispersion of its own that lies to one side; a CWIGGLER is "
    "tracked through each period. Its tolerances are wider by what these are computed to change."
)
PYAT_NOTE = (
    "pyAT's wiggler has hard ends, no I4 and only the larger of the two terms of I5. "
    "Its tolerances are wider by what these are computed to change."
)


def _tune_and_mismatch(wiggler: Element, beta: Real, alpha: Real) -> tuple[float, float]:
    """The largest shift of the tune, and of β before the ring's resonant factor, in the focused plane.

    `beta` [m] and `alpha` are those at both ends. Between the true motion and its mean, that plane is
    scaled by 1 + swing²/8 at each end, where the swing is the orbit's largest angle.
    """
    swing = abs(wiggler.curvature) * wiggler.period / math.tau
    focusing = wiggler.curvature**2 / 2 * beta.max() + ((1 + alpha**2) / beta).max()
    tune = swing**2 / 4 * focusing * wiggler.length / (4 * math.pi)
    return float(tune), float(swing**2 / 4 * np.hypot(1, alpha).sum())


def _integral_allowances(i4: float, i5: float, values: Values) -> Values:
    """The `absolute_allowances` of an engine whose I4 and I5 are off by so much [1/m]."""
    found = {"i4": i4, "i5": i5}
    if "jx" in values:
        found["jx"] = found["js"] = found["i4"] / values["i2"]
        of_jx = found["jx"] / values["jx"]
        of_js = found["js"] / values["js"]
        of_i5 = found["i5"] / values["i5"] if values["i5"] else 0.0
        found["emittance"] = (of_i5 + of_jx) * values["emittance"]
        found["energy_spread"] = of_js / 2 * values["energy_spread"]
        found["damping_time_x"] = of_jx * values["damping_time_x"]
        found["damping_time_s"] = of_js * values["damping_time_s"]
    return found


def is_wiggler(e: Any) -> bool:
    return method_of(e) == "GWigSymplectic"


def _pyat_differences(ring: Any, twiss: Any) -> dict[str, float]:
    """The differences, summed over one period's wigglers. `twiss` holds the optics at every element."""
    sums: dict[str, float] = defaultdict(float)
    for index, element in enumerate(ring):
        if not is_wiggler(element):
            continue
        e = wiggler(element, ring.energy)[0]
        h = abs(e.curvature)
        swing = h * e.period / math.tau
        beta = twiss.beta[index : index + 2]
        alpha = twiss.alpha[index : index + 2]
        gamma = (1 + alpha**2) / beta
        d, slope = twiss.dispersion[index, :2]

        planes = (0, 1) if hasattr(element, "R1") else (0,) if e.tilt else (1,)
        for i in planes:
            plane = "xy"[i]
            tune, mismatch = _tune_and_mismatch(e, beta[:, i], alpha[:, i])
            sums[f"tune_{plane}"] += tune
            sums[f"mismatch_{plane}"] += mismatch
            # An orbit that crosses the ends at an angle is focused by them, but not in pyAT.
            crossing = abs(twiss.dispersion[index, 3 - 2 * i])
            sums[f"chromaticity_{plane}"] += h * crossing * np.ptp(beta[:, i]) / (4 * math.pi)

        i3 = 4 / (3 * math.pi) * h**3 * e.length
        of_ring = i3 * (gamma[0, 0] * d**2 + 2 * alpha[0, 0] * d * slope + beta[0, 0] * slope**2)
        own = i3 * swing**2 / 5 * beta[:, 0].max()
        # pyAT's mean β has the wrong sign of α.
        sums["i5"] += min(of_ring, own) + i3 * swing**2 / 5 * 2 * abs(alpha[0, 0]) * e.length
        sums["i4"] += (h * swing) ** 2 * e.length / 8
    return sums


def pyat_allowances(ring: Any, twiss: Any, values: Values) -> Values:
    """The `absolute_allowances` of the `values` that pyAT found for the whole ring."""
    sums = _pyat_differences(ring, twiss)
    periods = values["length"] / ring.cell_length
    found = {"beta_residual": 0.0}
    for i, plane in enumerate("xy"):
        tune = periods * sums[f"tune_{plane}"]
        found[f"tune_{plane}"] = found[f"tracked_tune_{plane}"] = tune
        beat = sums[f"mismatch_{plane}"] / abs(math.sin(twiss.mu[-1, i]))
        found[f"beta_{plane}"] = beat * twiss.beta[0, i]
        found["beta_residual"] = max(found["beta_residual"], beat)
        # That part of the tune falls as up to the fourth power of the momentum.
        chromaticity = periods * sums[f"chromaticity_{plane}"] + 4 * tune
        for stage in ("natural", "corrected", "tracked"):
            found[f"{stage}_exact_{plane}"] = found[f"{stage}_expanded_{plane}"] = chromaticity
    found |= _integral_allowances(periods * sums["i4"], periods * sums["i5"], values)
    return {key: _SAFETY * float(value) for key, value in found.items()}


def pyat_envelope_allowances(ring: Any, values: Values) -> Values:
    """The relative `allowances` in 6D. As rounding falls, pyAT's wiggler radiates over two steps too many."""
    extra = sum((e.Bmax / ring.BRho) ** 2 * e.Lw / e.Nstep for e in ring if is_wiggler(e))
    fraction = extra / (values["i2"] * ring.cell_length / values["length"])
    return dict.fromkeys(ENVELOPE_KEYS, fraction * max(2 / values["envelope_js"], 2 / values["envelope_jx"]))


def _elegant_differences(wigglers: list[tuple[Element, list[int]]], twiss: SddsTable) -> tuple[float, float]:
    """The differences in I4 and I5 [1/m]. elegant's wiggler has no I4, and its dispersion is one-sided."""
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


def _tracking_allowances(wigglers: list[tuple[Element, list[int]]], twiss: SddsTable) -> dict[str, float]:
    """elegant finds a CWIGGLER's matrix by tracking through its periods."""
    found = {"beta_residual": 0.0}
    for plane in "xy":
        beta = twiss.column(f"beta{plane}")
        alpha = twiss.column(f"alpha{plane}")
        tune = beat = 0.0
        for e, ends in wigglers:
            if e.tilt or plane == "y":
                shift, mismatch = _tune_and_mismatch(e, beta[ends], alpha[ends])
                tune += _SAFETY * shift
                beat += _SAFETY * mismatch / abs(math.sin(math.tau * twiss[f"nu{plane}"]))
        found |= {f"tune_{plane}": tune, f"beta_{plane}": beat * beta[0]}
        found["beta_residual"] = max(found["beta_residual"], beat)
    return found


def elegant_allowances(reading: LteRing, twiss: SddsTable, values: dict[str, float]) -> dict[str, float]:
    """What is added to the tolerances of elegant's `values`, in their own units."""
    s, row = twiss.column("s"), reading.lattice.line.elements
    wigglers = [  # each with the rows of elegant's table at its entrance and its exit
        (e, [int(np.abs(s - place).argmin()) for place in (start, start + e.length)])
        for e, start in zip(row, boundaries(row).tolist(), strict=False)
        if e.curvature
    ]
    i4, i5 = _elegant_differences(wigglers, twiss)
    found = _integral_allowances(_SAFETY * i4, _SAFETY * i5, values)
    if any(each.type == "CWIGGLER" for each in reading.elements.values()):
        found |= _tracking_allowances(wigglers, twiss)
    return found
