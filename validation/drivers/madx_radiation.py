"""MAD-X's radiation in bends with a gradient: I4 and I5 from TWISS, and bends in pieces for EMIT.

MAD-X's `synch_1`, `synch_4` and `synch_5` carry the dispersion through a bend with h² + 2·K1 in place
of h² + K1 (5.09, `calcsyncint`), so they are wrong wherever a bend has a gradient. TWISS is not.

EMIT applies half of a bend's damping at each of its ends (5.09, `emdamp`). That is the trapezoidal rule for
I4, which misses the curve of the dispersion inside a long bend with a gradient. In n pieces the error
falls as 1/n², and the optics stay as they are.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mathieu_bridge.codes.madx.conventions import faces_of
from mathieu_bridge.lattice.element import Misalignment, focusing_phase
from mathieu_bridge.support.arrays import Real

from .interface import Values

BENDS = ("sbend", "rbend")
_WORTH_CUTTING = 1e-3
"""The relative error of a 6D figure from which the bends are cut."""
_MOST_PIECES = 32
_MOST_PIECES_IN_ALL = 40_000
_MARGIN = 1.5
_SHAPE = ("arc", "angle", "k1", "tilt")
_OF_THE_BODY = ("k0", "k1", "k1s", "k2", "tilt", "hgap")


class BendIntegrals(NamedTuple):
    i4: float
    i5: float
    i4_at_ends: float
    """I4 from the mean of each bend's two ends, which is how EMIT damps."""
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
    """The integrals from a TWISS `table` that has a row at each Gauss point and exit of the `bends`."""
    rows = np.flatnonzero(np.isin(table.keyword, BENDS)).reshape(len(bends), len(weights) + 1)
    rows = np.column_stack((rows[:, 0] - 1, rows))
    length, angle, k1, tilt = (np.array([e.get(k, 0.0) for e in bends]) for k in _SHAPE)
    e1, e2 = np.transpose([[face[0] if face else 0.0 for face in faces_of(e)] for e in bends])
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


def emit_allowances(found: BendIntegrals, i2: float, pieces: int) -> Values:
    """What EMIT may be off by with each bend in so many pieces, relative to each 6D figure."""
    i4_error = found.i4_at_ends - found.i4 if pieces == 1 else found.i4_curvature / pieces**2
    shift = _MARGIN * abs(i4_error)
    jx = shift / (abs(i2 - found.i4) + 1e-300)
    js = shift / (abs(2 * i2 + found.i4) + 1e-300)
    excitation = ((found.i5_at_ends / found.i5 - 1) / pieces**2) ** 2
    errors = {"jx": jx, "damping_time_x": jx, "emittance": jx + excitation}
    errors |= {"js": js, "damping_time_s": js, "energy_spread": js / 2}
    return {f"envelope_{key}": error for key, error in errors.items()}


def pieces_needed(found: BendIntegrals, i2: float, row: Sequence[Mapping[str, Any]], copies: int) -> int:
    """The pieces of each bend in a ring of so many `copies` of this row. A misaligned one cannot be cut."""
    bends = [e for e in row if e["base"] in BENDS]
    if any(e.get(key) for e in bends for key in Misalignment._fields):
        return 1
    if max(emit_allowances(found, i2, 1).values()) < _WORTH_CUTTING:
        return 1
    return max(1, min(_MOST_PIECES, _MOST_PIECES_IN_ALL // (copies * len(bends))))


def bend_in_pieces(name: str, bend: Mapping[str, Any], pieces: int) -> str:
    """MAD-X's definition of a line `name` of at least two sector bends that make up this bend."""
    angle = bend.get("angle", 0.0)
    body = f"sbend, l={bend['arc'] / pieces!r}, angle={angle / pieces!r}"
    body += "".join(f", {key}={bend[key]!r}" for key in _OF_THE_BODY if bend.get(key))
    first, last = faces_of(bend)
    entrance, exit = "kill_ent_fringe=true", "kill_exi_fringe=true"
    if first:
        entrance = f"e1={first[0]!r}, h1={bend.get('h1', 0.0)!r}, fint={first[1]!r}, fintx=0"
    if last:
        exit = f"e2={last[0]!r}, h2={bend.get('h2', 0.0)!r}, fintx={last[1]!r}"
    row = [f"{name}_in", *[f"{name}_body"] * (pieces - 2), f"{name}_out"]
    return (
        f"{name}_in: {body}, {entrance};\n{name}_body: {body};\n{name}_out: {body}, {exit};\n"
        f"{name}: line=({', '.join(row)});"
    )
