"""elegant's conventions that its reader and its exporter share."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from ...lattice.element import Element
from ...lattice.model import Lattice
from ...optics.linear import LatticeOptics, lattice_optics
from ...support.arrays import Pair, Real
from ...support.errors import InputError

CODE = "elegant"
SMALLEST_ANGLE = 1e-10
"""A bend of a smaller angle [rad] is a drift in elegant's matrices, whatever its gradient."""

SECTOR_BENDS = ("CSBEND", "CSRCSBEND", "SBEN", "RBEN")
"""elegant drops the faces between two neighbours of these types that have one name."""
FLOOR_KEYS = ("X", "Y", "Z", "THETA", "PHI", "PSI")
"""The parameters of a FLOOR, in the order of `Lattice.floor`."""


class LteElement(NamedTuple):
    """An element as its file defines it."""

    name: str
    type: str
    parameters: dict[str, float | str]
    """Under their full names. A value that is no number is the text of the file, with its quotes."""


class Placed(NamedTuple):
    """An element's `origin`: its definition, and how a line uses it."""

    definition: LteElement
    strengths: Mapping[int, tuple[str, float]]
    """For each order n: the parameter that sets `kn[n]`, and the `kn[n]` that one unit of it gives."""
    backwards: bool = False
    """Whether it is met from its exit, and that makes a difference."""
    joined: tuple[bool, bool] = (False, False)
    """Whether the same bend stands before it, and behind it."""


class Settings(NamedTuple):
    """A lattice's `origin`: what the numbers in its file were meant for."""

    length: float
    """[m], which its RF frequency is for."""
    energy: float
    """[eV], which its fields in tesla are for."""


# elegant's coordinates are (x, x', y, y', path, δ), and ours (x, px, y, py, δ, path).
_SWAP = np.ix_((0, 1, 2, 3, 5, 4), (0, 1, 2, 3, 5, 4))
_IS_SLOPE = (0, 1, 0, 1, 0, 0)


def matrix_parameters(matrix: Real, length: float) -> dict[str, float]:
    """The C, R and T of the EMATRIX that acts as a 6 × 6 matrix on our coordinates.

    Since x' = px/(1 + δ), a map that is linear in the momenta has terms in δ on the slopes. They give a
    thin lens its chromaticity. C5 is the `length` [m], since elegant counts the whole path.
    """
    first_order = {"C5": length}
    second_order = {}
    for (row, column), value in np.ndenumerate(matrix[_SWAP]):
        first_order[f"R{row + 1}{column + 1}"] = float(value)
        second_order[f"T{row + 1}6{column + 1}"] = float(value) * (_IS_SLOPE[column] - _IS_SLOPE[row])
    return first_order | second_order


def matrix_of(parameters: dict[str, float]) -> Real:
    """The R of an EMATRIX on our coordinates. An entry that is not given is 0, also on the diagonal."""
    rows = [[parameters.get(f"R{row}{column}", 0.0) for column in range(1, 7)] for row in range(1, 7)]
    return np.array(rows)[_SWAP]


def settings_of(lattice: Lattice) -> Settings | None:
    """The settings of a lattice that was read from an elegant file; else None."""
    return lattice.origin.data if lattice.origin and lattice.origin.code == CODE else None


def placed_of(e: Element) -> Placed | None:
    """The origin of an element that was read from an elegant file, or cut from such a one; else None."""
    return e.origin.data if e.origin and e.origin.code == CODE else None


def has_second_order_faces(bend: LteElement) -> bool:
    given = {key: value for key, value in bend.parameters.items() if isinstance(value, float)}
    if bend.type not in ("CSBEND", "CSRCSBEND"):
        return bend.type == "CCBEND" or 1 not in (given.get("EDGE_ORDER"), given.get("ORDER"))
    models = given.get("EDGE1_EFFECTS", 1), given.get("EDGE2_EFFECTS", 1)
    return given.get("EDGE_ORDER", 1) != 1 or max(models) > 2


def chromaticity(optics: LatticeOptics, edge_order: int, sextupoles: bool = True) -> Pair:
    """The chromaticity as elegant has it. A bend's body is exact, and its fringe integrals count.

    With `edge_order` 1 the faces are thin lenses, and with 2 they have all their second-order terms.
    """
    if edge_order == 1:
        x, y = np.add(optics.natural["expanded"], optics._from_curvature)
    else:
        x, y = np.add(optics.natural["exact"], optics._from_fringes)
    added = optics.from_sextupoles if sextupoles else (0.0, 0.0)
    return float(x + added[0]), float(y + added[1])


def _optics_if_stable(lattice: Lattice) -> LatticeOptics | None:
    try:
        return lattice_optics(lattice)
    except InputError:
        return None


def nearest_edge_order(lattice: Lattice) -> int:
    """The EDGE_ORDER with which elegant comes nearest to the chromaticity of the lattice's own code."""
    if lattice.linear_faces:
        return 1
    optics = _optics_if_stable(lattice) if lattice.hamiltonian == "expanded" else None
    if optics is None:
        return 2
    return min((2, 1), key=lambda order: math.dist(chromaticity(optics, order), optics.corrected("expanded")))


def nearest_hamiltonian(lattice: Lattice) -> Literal["exact", "expanded"] | None:
    """The Hamiltonian whose chromaticity is nearest to that of an elegant file, or of any with linear faces.

    None for other lattices, whose code has one of the two.
    """
    optics = _optics_if_stable(lattice) if lattice.linear_faces or settings_of(lattice) else None
    if optics is None:
        return None
    own = chromaticity(optics, nearest_edge_order(lattice))
    is_exact = math.dist(own, optics.corrected("exact")) <= math.dist(own, optics.corrected("expanded"))
    return "exact" if is_exact else "expanded"
