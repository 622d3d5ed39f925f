"""Bends in pieces, so that MAD-X's EMIT gives the equilibrium of the ring that TWISS describes.

EMIT applies half of a bend's damping at each of its ends (5.09, `emdamp`). That is the trapezoidal rule for
I4, which misses the curve of the dispersion inside a long bend with a gradient. In n pieces the error
falls as 1/n², and the optics stay as they are.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from .interface import Values
from .madx_integrals import BENDS, BendIntegrals

_WORTH_CUTTING = 1e-3
"""The relative error of a 6D figure from which the bends are cut."""
_MOST_PIECES = 32
_MOST_PIECES_IN_ALL = 40_000
_MARGIN = 1.5
_OF_THE_BODY = ("k0", "k1", "k1s", "k2", "tilt", "hgap")
_MISALIGNMENTS = ("dx", "dy", "ds", "dtheta", "dphi", "dpsi")


def emit_allowances(found: BendIntegrals, i2: float, pieces: int) -> Values:
    """What EMIT may be off by with each bend in so many pieces, relative to each 6D figure."""
    i4_error = found.i4_at_ends - found.i4 if pieces == 1 else found.i4_curvature / pieces**2
    shift = _MARGIN * abs(i4_error)
    jx = shift / (abs(i2 - found.i4) + 1e-300)
    js = shift / (abs(2 * i2 + found.i4) + 1e-300)
    excitation = ((found.i5_at_ends / found.i5 - 1) / pieces**2) ** 2
    errors = {
        "jx": jx,
        "damping_time_x": jx,
        "emittance": jx + excitation,
        "js": js,
        "damping_time_s": js,
        "energy_spread": js / 2,
    }
    return {f"envelope_{key}": error for key, error in errors.items()}


def pieces_needed(found: BendIntegrals, i2: float, row: Sequence[Mapping[str, Any]], copies: int) -> int:
    """For each bend of a ring of so many `copies` of this row. A misaligned bend cannot be cut."""
    bends = [e for e in row if e["base"] in BENDS]
    if any(e.get(key) for e in bends for key in _MISALIGNMENTS):
        return 1
    if max(emit_allowances(found, i2, 1).values()) < _WORTH_CUTTING:
        return 1
    return max(1, min(_MOST_PIECES, _MOST_PIECES_IN_ALL // (copies * len(bends))))


def bend_in_pieces(name: str, bend: Mapping[str, Any], pieces: int) -> str:
    """MAD-X's definition of a line `name` of at least two sector bends that make up this bend."""
    angle = bend.get("angle", 0.0)
    body = f"sbend, l={bend['arc'] / pieces!r}, angle={angle / pieces!r}"
    body += "".join(f", {key}={bend[key]!r}" for key in _OF_THE_BODY if bend.get(key))
    half_angle = angle / 2 if bend["base"] == "rbend" else 0.0
    fint = bend.get("fint", 0.0)
    fintx = bend.get("fintx", 0.0)  # MAD-X's default, −1, stands for FINT
    entrance = f"e1={bend.get('e1', 0.0) + half_angle!r}, h1={bend.get('h1', 0.0)!r}, fint={fint!r}, fintx=0"
    exit = f"e2={bend.get('e2', 0.0) + half_angle!r}, h2={bend.get('h2', 0.0)!r}"
    exit += f", fintx={fint if fintx < 0 else fintx!r}"
    if bend.get("kill_ent_fringe"):
        entrance = "kill_ent_fringe=true"
    if bend.get("kill_exi_fringe"):
        exit = "kill_exi_fringe=true"
    row = [f"{name}_in", *[f"{name}_body"] * (pieces - 2), f"{name}_out"]
    return (
        f"{name}_in: {body}, {entrance};\n{name}_body: {body};\n{name}_out: {body}, {exit};\n"
        f"{name}: line=({', '.join(row)});"
    )
