"""elegant's conventions that its reader and its exporter share."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element
from ..lattice.matrix_optics import LatticeOptics, lattice_optics
from ..lattice.model import Lattice
from ..support.arrays import Pair, Real
from ..support.errors import InputError

CODE = "elegant"
SMALLEST_ANGLE = 1e-10
"""A bend of a smaller angle [rad] is a drift in elegant's matrices, whatever its gradient."""

SECTOR_BENDS = ("CSBEND", "CSRCSBEND", "SBEN", "RBEN")
"""elegant drops the faces between two neighbours of these types that have one name."""


class Definition(NamedTuple):
    """An element as its file defines it."""

    name: str
    type: str
    parameters: dict[str, float | str]
    """Under their full names. A value that is no number is the text of the file, with its quotes."""


class Placed(NamedTuple):
    """An element's `origin`: its definition, and how a line uses it."""

    definition: Definition
    strengths: Mapping[int, tuple[str, float]]
    """For each order n: the parameter that sets `kn[n]`, and the `kn[n]` that one unit of it gives."""
    backwards: bool = False
    """Whether it is met from its exit, and that makes a difference."""
    joined: tuple[bool, bool] = (False, False)
    """Whether the same bend stands before it, and behind it."""


class Settings(NamedTuple):
    """A lattice's `origin`: what new magnets need to be like those of the file."""

    first_order_faces: bool
    radiates: bool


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
    """None unless it was read from an elegant file."""
    return lattice.origin.data if lattice.origin and lattice.origin.code == CODE else None


def placed_of(e: Element) -> Placed | None:
    """None unless it was read from an elegant file, or cut from such an element."""
    return e.origin.data if e.origin and e.origin.code == CODE else None


def has_first_order_faces(lattice: Lattice) -> bool:
    """Whether it was read from an elegant file whose bends have EDGE_ORDER=1, which is CSBEND's default."""
    settings = settings_of(lattice)
    return settings is not None and settings.first_order_faces


def has_second_order_faces(bend: Definition) -> bool:
    given = {key: value for key, value in bend.parameters.items() if isinstance(value, float)}
    if bend.type not in ("CSBEND", "CSRCSBEND"):
        return bend.type == "CCBEND" or 1 not in (given.get("EDGE_ORDER"), given.get("ORDER"))
    models = given.get("EDGE1_EFFECTS", 1), given.get("EDGE2_EFFECTS", 1)
    return given.get("EDGE_ORDER", 1) != 1 or max(models) > 2


def with_first_order_faces(optics: LatticeOptics, expanded: Pair) -> Pair:
    """A chromaticity of the expanded Hamiltonian, as elegant has it with EDGE_ORDER=1.

    The body of each bend is then exact, and its faces are thin lenses.
    """
    x, y = optics._from_curvature
    return expanded[0] + x, expanded[1] + y


def _chromaticities(lattice: Lattice) -> tuple[Real, Real, Real] | None:
    """Expanded, with first-order faces, and exact. None if the lattice has no periodic solution."""
    try:
        optics = lattice_optics(lattice)
    except InputError:
        return None
    expanded = optics.natural["expanded"]
    return (
        np.array(expanded),
        np.array(with_first_order_faces(optics, expanded)),
        np.array(optics.natural["exact"]),
    )


def nearest_edge_order(lattice: Lattice) -> int:
    """The EDGE_ORDER with which elegant comes nearest to the chromaticity of the lattice's own code."""
    settings = settings_of(lattice)
    if settings is not None:
        return 1 if settings.first_order_faces else 2
    found = _chromaticities(lattice) if lattice.hamiltonian == "expanded" else None
    if found is None:
        return 2
    expanded, first_order, exact = found
    return 1 if np.linalg.norm(first_order - expanded) < np.linalg.norm(exact - expanded) else 2


def exact_is_nearer(lattice: Lattice) -> bool:
    """For a file with first-order faces: whether the exact chromaticity is nearer to it than the expanded."""
    found = _chromaticities(lattice) if has_first_order_faces(lattice) else None
    if found is None:
        return False
    expanded, first_order, exact = found
    return bool(np.linalg.norm(first_order - exact) < np.linalg.norm(first_order - expanded))
