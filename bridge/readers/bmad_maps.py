"""Match elements and wigglers with field maps, read from the matrix that Tao works out for each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engines.bmad import COMPUTE, FOUR_DIMENSIONS, Definition, matrix_from_bmad
from ..engines.tao import Tao, listing
from ..lattice.element import Element
from ..lattice.model import Item, Line
from ..lattice.walls import apertures_of, wall_markers
from ..lattice.wiggler import SINE_MEANS
from ..optics.steps import transfer_matrix
from ..physics.constants import ELECTRON_MASS
from ..support.arrays import Real
from .bmad_fields import WIGGLERS, is_off
from .common import Finding, matrix_element


class Measured(NamedTuple):
    """One element as Tao has it on the closed orbit."""

    matrix: Real
    """On our coordinates."""
    path: float
    """Its own share of I1 [m]."""
    i2: float
    i3: float


def needs_tao(d: Definition) -> bool:
    """Whether it is a match element that leaves the orbit alone, or a flat wiggler that is no plain sine."""
    if d.key == "match":
        return not (
            is_off(d) or any(map(d.value, ("x1", "px1", "y1", "py1", "x0", "px0", "y0", "py0", "pz1", "pz0")))
        )
    has_other_field = d.word("field_calc") == "fieldmap" or bool(d.value("kx"))
    return d.key in WIGGLERS and has_other_field and not is_off(d)


def measure(tao: Tao, numbers: Sequence[int]) -> dict[int, Measured]:
    """The elements with these indices. A ring without periodic optics gives none."""
    commands = [*FOUR_DIMENSIONS, *COMPUTE]
    for n in numbers:
        commands.append(listing(f"matrix{n}", "ele.l,ele.e_tot,ele.mat6", str(n)))
        commands.append(f"pipe -write light{n}.out evaluate [lat::rad_int1.i2[{n}], lat::rad_int1.i3[{n}]]")
    tao.run(commands)
    found = {}
    for n in numbers if tao.settings("done")["param.stable"] == "T" else ():
        length, energy, *terms = map(float, tao.rows(f"matrix{n}")[0])
        matrix = matrix_from_bmad(np.reshape(terms, (6, 6)))
        path = matrix[5, 4] + length * (ELECTRON_MASS / energy) ** 2
        found[n] = Measured(matrix, path, *(float(row[1]) for row in tao.rows(f"light{n}")))
    return found


def _sine_field(e: Element, measured: Measured) -> list[Element]:
    """The wiggler that has the measured I1, I2 and I3, between drifts that fill the length of `e`."""
    if not measured.i3 > 0:
        return [Element(e.name, "drift", e.length)]
    _, mean_square, mean_cube = SINE_MEANS
    peak = measured.i3 / measured.i2 * mean_square / mean_cube
    length = min(e.length, measured.i2 / (mean_square * peak**2))
    period = math.tau * math.sqrt(abs(measured.path) / measured.i2)
    wiggler = Element(
        e.name,
        "wiggler",
        length,
        tilt=e.tilt,
        period=length / max(1, round(length / period)),
        curvature=math.sqrt(measured.i2 / (mean_square * length)),
    )
    ends = [Element(f"{e.name}_d", "drift", (e.length - length) / 2)] * (length < e.length)
    return [*ends, wiggler, *ends]


def from_measurement(e: Element, d: Definition, measured: Measured) -> tuple[Item, list[Finding]]:
    """What acts as the measured element does. `e` gives the name, the length, the roll and the walls."""
    if d.key == "match":
        made, findings = matrix_element(e.name, e.length, measured.matrix)
        return replace(made, **apertures_of(e)), findings
    row = _sine_field(e, measured)
    rest = np.eye(6)
    rest[:4, :4] = measured.matrix[:4, :4] @ np.linalg.inv(transfer_matrix(row)[:4, :4])
    row.append(matrix_element(f"{e.name}_m", 0.0, rest)[0])
    text = (
        "a wiggler's field becomes a sine with the same I2 and I3, and a matrix for the rest of its focusing"
    )
    return Line(e.name, (*wall_markers(e), *row, *wall_markers(e, e.length))), [(text, "approximate")]
