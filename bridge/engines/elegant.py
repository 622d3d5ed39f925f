"""elegant's conventions that its reader and its exporter share."""

import numpy as np

from ..lattice.model import Lattice
from ..support.arrays import Real

CODE = "elegant"
SMALLEST_ANGLE = 1e-10
"""A bend of a smaller angle [rad] is a drift in elegant's matrices, whatever its gradient."""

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


def has_first_order_faces(lattice: Lattice) -> bool:
    """Whether it was read from an elegant file whose bends have EDGE_ORDER=1, which is CSBEND's default."""
    return bool(lattice.origin and lattice.origin.code == CODE and lattice.hamiltonian == "expanded")
