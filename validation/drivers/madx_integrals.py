"""I4 and I5 from MAD-X's own optical functions inside the bends.

MAD-X's `synch_1`, `synch_4` and `synch_5` carry the dispersion through a bend with h² + 2·K1 in place
of h² + K1 (5.09, `calcsyncint`), so they are wrong wherever a bend has a gradient. TWISS is not.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mathieu_bridge.lattice.element import focusing_phase
from mathieu_bridge.support.arrays import Real

BENDS = ("sbend", "rbend")


class BendIntegrals(NamedTuple):
    i4: float
    i5: float
    i4_at_ends: float
    """From the mean of each bend's two ends, which is how EMIT damps."""
    i5_at_ends: float
    """EMIT adds the slopes at the ends here, so its error is of the order of this one's square."""
    i4_curvature: float
    """The mean of the ends of n pieces is above I4 by this over n², from D″ in the bends."""


def largest_phase(elements: Iterable[dict[str, Any]]) -> float:
    """The largest `focusing_phase` [rad] among MAD-X elements, each given by its attributes."""
    return max(focusing_phase(e["arc"], e.get("angle", 0), e.get("k1", 0)) for e in elements)


def gauss_points(bends: list[dict[str, Any]]) -> tuple[Real, Real]:
    """Fractions of a bend's length, and their weights: enough for the longest bend."""
    phase = largest_phase(bends)
    nodes, weights = np.polynomial.legendre.leggauss(min(16, 3 + int(3 * phase)))
    return (1 + nodes) / 2, weights / 2


def integrate(table: Any, bends: list[dict[str, Any]], weights: Real, beta: float) -> BendIntegrals:
    """`table` has a row at each Gauss point and at the exit of each of `bends`, in order."""
    rows = np.flatnonzero(np.isin(table.keyword, BENDS)).reshape(len(bends), len(weights) + 1)
    rows = np.column_stack((rows[:, 0] - 1, rows))
    length, angle, k1, e1, e2, tilt = (
        np.array([e.get(key, 0.0) for e in bends]) for key in ("arc", "angle", "k1", "e1", "e2", "tilt")
    )
    half_angle = np.where([e["base"] == "rbend" for e in bends], angle / 2, 0.0)
    e1 = np.where([bool(e.get("kill_ent_fringe")) for e in bends], 0.0, e1 + half_angle)
    e2 = np.where([bool(e.get("kill_exi_fringe")) for e in bends], 0.0, e2 + half_angle)
    h = angle / length
    d = beta * table.dx[rows]
    slope = beta * table.dpx[rows]
    b = table.betx[rows]
    a = table.alfx[rows]
    action = (d**2 + (a * d + b * slope) ** 2) / b
    d = d * np.cos(tilt)[:, None]
    edges = h**2 @ (d[:, 0] * np.tan(e1) + d[:, -1] * np.tan(e2))
    weight = h * (h**2 + 2 * k1) * length
    curvature = h * np.cos(tilt) ** 2 - (h**2 + k1) * (d[:, 1:-1] @ weights)
    return BendIntegrals(
        i4=float(weight @ (d[:, 1:-1] @ weights) - edges),
        i5=float((abs(h) ** 3 * length) @ (action[:, 1:-1] @ weights)),
        i4_at_ends=float(weight @ (d[:, 0] + d[:, -1]) / 2 - edges),
        i5_at_ends=float((abs(h) ** 3 * length) @ (action[:, 0] + action[:, -1]) / 2),
        i4_curvature=float(weight @ (curvature * length**2) / 12),
    )
