"""A lattice's optics at Gauss points, for averages around the ring."""

import numpy as np

from ..lattice.model import Lattice
from ..physics.scattering import Sampling
from .linear import periodic_modes
from .steps import body_matrices

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SHORT_DRIFT = 0.02
"""The length of a drift over β at its waist, below which its centre stands for all of it."""


def sampled_optics(lattice: Lattice) -> Sampling:
    """Over one period. In a coupled ring, x and y stand for the two normal modes."""
    modes = periodic_modes(lattice)
    table = modes.steps.table
    order = modes.steps.order
    places = np.flatnonzero(table["length"][order])
    lengths = table["length"][order[places]]
    ends = np.cumsum((table["length"] + table["span"])[order])[places]
    # A rolled magnet's own frame would swap the planes, so there the optics of its entrance are taken.
    upright = modes.upright[places, None, None]
    last_upright = np.maximum.accumulate(np.where(modes.upright, np.arange(len(order)), 0))[places]
    vectors = []
    for node in _NODES:
        inside = body_matrices(table, (1 + node) / 2)[order[places]] @ modes.vectors[places - 1]
        vectors.append(np.where(upright, inside, modes.vectors[last_upright]))
    weights = np.outer(_WEIGHTS / 2, lengths)
    is_drift = (vectors[0][:, (1, 3)] == vectors[2][:, (1, 3)]).all(axis=(1, 2)) & modes.upright[places]
    gamma = (np.abs(vectors[1][:, (1, 3), (0, 1)]) ** 2).max(axis=1)
    is_short = is_drift & (np.abs(lengths) * gamma < _SHORT_DRIFT)
    weights[:, is_short] = np.outer([0, 1, 0], lengths[is_short])
    kept = weights.ravel() != 0
    z = np.concatenate(vectors)[kept]
    position = z[:, (0, 2), (0, 1)].T
    momentum = z[:, (1, 3), (0, 1)].T
    return Sampling(
        s=(ends - np.outer(1 - _NODES, lengths) / 2).ravel()[kept],
        lengths=weights.ravel()[kept],
        beta=np.abs(position) ** 2,
        alpha=-(position.conj() * momentum).real,
        dispersion=z[:, (0, 2), 2].real.T,
        slope=z[:, (1, 3), 2].real.T,
    )
