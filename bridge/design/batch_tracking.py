"""A few particles through many similar cells at once, so that a search can count a cell's nonlinear map."""

import numpy as np

from ..support.arrays import Real
from .batch_optics import Pieces, piece_matrices


def through_cell(half_cell: Pieces, particles: Real, deltas: Real) -> Real:
    """Track through the pieces and their mirror image, with the expanded Hamiltonian.

    `particles` holds x, px, y and py as [coordinate, momentum, particle], for the momenta `deltas`. The
    result is [coordinate, row, momentum, particle]. Sextupoles and octupoles act on the pieces' ends.
    """
    length, h, k1, mu, end_kicks, octupole = (np.moveaxis(values, 1, 0) for values in half_cell)
    momentum = 1 + deltas
    # On (position, slope, δ/(1 + δ)), indexed [x or y, piece, row, momentum].
    focusing = np.stack((k1 + h * h, -k1))[..., None] / momentum
    matrices = piece_matrices(length[..., None], focusing, np.stack((h, 0 * h))[..., None])[..., None]
    half_kicks = np.stack((mu, octupole)) * length / 2
    kicks = np.zeros((2, len(length) + 1, length.shape[1]))
    kicks[:, :-1] += half_kicks
    kicks[:, 1:] += half_kicks
    kicks[0, :-1] += end_kicks[..., 0]
    kicks[0, 1:] += end_kicks[..., 1]
    kicks[:, -1] *= 2  # both halves of the cell meet there
    sextupoles, octupoles = kicks[..., None, None] / momentum[:, None]

    offset = (deltas / momentum)[:, None]
    x = particles[0]
    y = particles[2]
    x_slope = particles[1] / momentum[:, None]
    y_slope = particles[3] / momentum[:, None]
    count = len(length)
    for place in range(2 * count + 1):
        boundary = min(place, 2 * count - place)
        xx = x * x
        yy = y * y
        x_slope = x_slope - sextupoles[boundary] * (xx - yy) - octupoles[boundary] * x * (xx - 3 * yy)
        y_slope = y_slope + y * (2 * sextupoles[boundary] * x + octupoles[boundary] * (3 * xx - yy))
        if place < 2 * count:
            in_x, in_y = np.moveaxis(matrices[:, min(place, 2 * count - 1 - place)], (-3, -2), (1, 2))
            x, x_slope = in_x[:2, 0] * x + in_x[:2, 1] * x_slope + in_x[:2, 2] * offset
            y, y_slope = in_y[:2, 0] * y + in_y[:2, 1] * y_slope
    return np.stack((x, x_slope * momentum[:, None], y, y_slope * momentum[:, None]))
