"""The closed orbit and the matrices that Tao finds for a file, to which our reading of it is held.

Match elements and wigglers with field maps are read from their matrices.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...lattice.element import Element
from ...lattice.line import Line
from ...lattice.walls import apertures_of, wall_markers
from ...lattice.wiggler import SINE_MEANS
from ...optics.steps import running_products, transfer_matrix
from ...physics.constants import ELECTRON_MASS
from ...support.arrays import Real
from ...support.errors import EngineError
from ..own_code import OwnOptics
from ..reader_parts import BuiltItem, between_drifts, corrector, matrix_element
from .conventions import COMPUTE, FOUR_DIMENSIONS, BmadElement, matrix_from_bmad
from .fields import WIGGLERS, is_off
from .listing import Listing
from .process import Tao, listing

_OPTICS_ALONE = (*FOUR_DIMENSIONS, "set bmad_com aperture_limit_on = F", *COMPUTE)
_MATRICES = "pipe lat_list -index_order -track_only 1@0>>*|model ele.mat6"
"""Tao can print these, but their lines are too long for its files."""


class TaoOptics(NamedTuple):
    """Tao's closed orbit and matrix behind each element of the line."""

    orbit: Real
    """[element, (x, px, y, py)]"""
    matrices: Real
    """[element, 6, 6]: each element's own, on our coordinates."""


def tao_optics(
    tao: Tao, found: Listing, setup: Sequence[str] = (), queries: Sequence[str] = ()
) -> TaoOptics | None:
    """Tao's optics, or None if it fails or finds no periodic solution. The `queries` run with them."""
    orbit = listing("orbit", "orbit.vec.1,orbit.vec.2,orbit.vec.3,orbit.vec.4")
    try:
        tao.run([*setup, *_OPTICS_ALONE, orbit, _MATRICES, *queries])
    except EngineError:
        return None
    if tao.settings("done")["param.stable"] != "T":
        return None
    numbers = [place.number for place in found.row]
    printed = tao.output.partition(_MATRICES)[2].partition("Tao:")[0]
    matrices = np.loadtxt(printed.splitlines(), delimiter=";")[numbers]
    orbits = np.array(tao.rows("orbit"), dtype=float)[numbers]
    return TaoOptics(orbits, matrix_from_bmad(matrices.reshape(-1, 6, 6)))


def own_optics(found: Listing, optics: TaoOptics | None) -> OwnOptics:
    names = [place.name.partition("#")[0] for place in found.row]
    s = np.cumsum([place.length for place in found.row])
    own = OwnOptics("Bmad", names, s, np.array([found.angles.get(place.number, 0.0) for place in found.row]))
    if optics is None:
        return own
    return own._replace(orbit=optics.orbit, matrices=running_products(optics.matrices[:, :4, :4].copy()))


_S = np.kron(np.eye(3), [[0, 1], [-1, 0]])


class Measured(NamedTuple):
    """One element as Tao has it on the closed orbit."""

    matrix: Real
    """On our coordinates."""
    offset: Real
    """The (x, px, y, py) that it adds to what this matrix makes of the closed orbit."""
    path: float
    """Its own share of I1 [m]."""
    i2: float = 0.0
    i3: float = 0.0


def needs_tao(d: BmadElement) -> bool:
    """Whether it is a match element that leaves the orbit alone, or a flat wiggler that is no plain sine."""
    if d.key == "match":
        return not (
            is_off(d) or any(map(d.value, ("x1", "px1", "y1", "py1", "x0", "px0", "y0", "py0", "pz1", "pz0")))
        )
    has_other_field = d.word("field_calc") == "fieldmap" or bool(d.value("kx"))
    return d.key in WIGGLERS and has_other_field and not is_off(d)


def measure(tao: Tao, found: Listing) -> tuple[TaoOptics | None, dict[int, Measured]]:
    """Tao's optics; and by their numbers, the places that hold an element which `needs_tao`."""
    holders = [(place.number, place) for place in found.row]
    holders += [(number, lord) for number, lords in found.lords.items() for lord, _ in lords]
    keys = {number: d.key for number, place in holders if (d := place.definition) and needs_tao(d)}
    wigglers = [number for number, key in keys.items() if key in WIGGLERS]
    integrals = "pipe -write light{0}.out evaluate [lat::rad_int1.i2[{0}], lat::rad_int1.i3[{0}]]"
    optics = tao_optics(tao, found, queries=[integrals.format(number) for number in wigglers])
    if optics is None:
        return None, {}
    measured = {}
    for number in keys:
        matrix = optics.matrices[number - 1]
        offset = optics.orbit[number - 1] - matrix[:4, :4] @ optics.orbit[number - 2]
        path = matrix[5, 4] + found.row[number - 1].length * (ELECTRON_MASS / found.energy) ** 2
        rows = tao.rows(f"light{number}") if number in wigglers else ()
        measured[number] = Measured(matrix, offset, path, *(float(row[1]) for row in rows))
    return optics, measured


def _sine_field(e: Element, measured: Measured) -> list[Element]:
    """The wiggler that has the measured I1, I2 and I3, between drifts that fill the length of `e`."""
    if not measured.i3 > 0:
        return [Element(e.name, "drift", e.length)]
    _, mean_square, mean_cube = SINE_MEANS
    peak = measured.i3 / measured.i2 * mean_square / mean_cube
    length = min(e.length, measured.i2 / (mean_square * peak**2))
    period = math.tau * math.sqrt(abs(measured.path) / measured.i2)
    period = length / max(1, round(length / period))
    curvature = math.sqrt(measured.i2 / (mean_square * length))
    wiggler = Element(e.name, "wiggler", length, tilt=e.tilt, period=period, curvature=curvature)
    return list(between_drifts(e.name, wiggler, e.length).elements)


def from_measurement(e: Element, d: BmadElement, measured: Measured) -> BuiltItem:
    """What acts as the measured element does. `e` gives the name, the length, the roll and the walls."""
    if d.key == "match":
        made, findings = matrix_element(e.name, e.length, measured.matrix)
        return replace(made, **apertures_of(e)), findings
    row = _sine_field(e, measured)
    rest = np.eye(6)
    rest[:4, :4] = measured.matrix[:4, :4] @ np.linalg.inv(transfer_matrix(row)[:4, :4])
    # A truncated Taylor map is not quite symplectic. One step of Newton's method makes it so.
    rest = rest @ (3 * np.eye(6) + _S @ rest.T @ _S @ rest) / 2
    row.append(matrix_element(f"{e.name}_m", 0.0, rest)[0])
    effects = np.column_stack((measured.matrix[:4, 1:4:2], np.eye(4)[:, 1::2]))
    kicks = np.linalg.solve(effects, measured.offset).reshape(2, 2).tolist()
    first, last = (corrector(f"{e.name}_c{n}", 0.0, complex(*kick), "") for n, kick in enumerate(kicks, 1))
    items = (*wall_markers(e), first, *row, last, *wall_markers(e, e.length))
    text = "a wiggler's field becomes a sine with the same I2 and I3; a matrix and two kicks make up the rest"
    return Line(e.name, items), [(text, "approximate")]
