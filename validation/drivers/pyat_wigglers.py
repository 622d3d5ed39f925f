"""By how much pyAT's figures may differ from ours in a ring with wigglers.

We take the mean over a period. pyAT tracks through the sine field, which ends abruptly at its peak, and its
radiation integrals leave terms out. Each difference is estimated here from pyAT's own optics.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from mathieu_bridge.codes.pyat.conventions import method_of
from mathieu_bridge.codes.pyat.wigglers import wiggler

from .interface import Values, integral_allowances
from .wiggler_swing import tune_and_mismatch

_SAFETY = 1.5
NOTE = (
    "pyAT's wiggler has hard ends, no I4 and only the larger of the two terms of I5. "
    "Its tolerances are wider by what these are computed to change."
)


def is_wiggler(e: Any) -> bool:
    return method_of(e) == "GWigSymplectic"


def _differences(ring: Any, twiss: Any) -> dict[str, float]:
    """Summed over the wigglers of one period. `twiss` holds the optics at every element."""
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
            tune, mismatch = tune_and_mismatch(e, beta[:, i], alpha[:, i])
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


def allowances(ring: Any, twiss: Any, values: Values) -> Values:
    """As `Measurement.absolute_allowances`, for the `values` that pyAT found for the whole ring."""
    sums = _differences(ring, twiss)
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
    found |= integral_allowances(periods * sums["i4"], periods * sums["i5"], values)
    return {key: _SAFETY * float(value) for key, value in found.items()}
