"""The optics of many similar beam lines at once, so that a search gets all its derivatives in one pass.

The first axis of every array counts the lines. The results steer a search; `lattice_optics` judges it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..optimisation.problem import Batch
from ..support.arrays import Real

# cos √z, sin √z/√z and (1 − cos √z)/z as power series. They hold for either sign, to 1e-13 if |z| < 2.
_SERIES = np.array([[(-1) ** n / math.factorial(2 * n + shift) for shift in range(3)] for n in range(9)])


class Size(NamedTuple):
    """The length and the angle of each cell of a batch."""

    length: Real
    """[m]"""
    angle: Real
    """[rad]"""

    @staticmethod
    def of_each_row(batch: Batch, length: float, angle: float) -> "Size":
        rows = len(next(iter(batch.values())))
        return Size(np.full(rows, length), np.full(rows, angle))


class BoundaryOptics(NamedTuple):
    """Where a line begins. Pairs are indexed [x or y, line]."""

    beta: Real
    """[m]"""
    dispersion: Real
    """[m]"""
    alpha: Real | float = 0.0
    dispersion_slope: Real | float = 0.0


class BatchIntegrals(NamedTuple):
    """The radiation integrals of each line, in SI units."""

    i1: Real
    i2: Real
    i3: Real
    i4: Real
    i5: Real

    @property
    def jx(self) -> Real:
        return np.asarray(1 - self.i4 / self.i2)

    @property
    def log_emittance(self) -> Real:
        """The logarithm of the emittance, up to a constant. It stays finite without damping."""
        return np.asarray(np.log(self.i5 / self.i2 / np.maximum(self.jx, 0.05)))


class Pieces(NamedTuple):
    """Short magnets of constant field, indexed [line, piece]."""

    length: Real
    h: Real
    """Curvature [1/m]."""
    k1: Real
    mu: Real
    """The sextupole field K2/2 in the piece [1/m³]."""
    end_kicks: Real
    """[line, piece, entrance or exit]: μ·l of thin sextupoles on its two ends [1/m²]."""
    octupole: Real
    """K3/6 [1/m⁴]"""


def thick_pieces(length: Real, h: Real, k1: Real, mu: Real, parts: int) -> Pieces:
    """Magnets without thin sextupoles, each cut into `parts`."""
    length, h, k1, mu = (np.repeat(values, parts, axis=1) for values in (length / parts, h, k1, mu))
    return Pieces(length, h, k1, mu, np.zeros((*length.shape, 2)), 0 * length)


def joined(*rows: Pieces) -> Pieces:
    return Pieces(*(np.concatenate(values, axis=1) for values in zip(*rows, strict=True)))


class BatchOptics(NamedTuple):
    """What a beam meets along each line. Pairs are indexed [x or y, line]."""

    beta: Real
    """This and the next three are at the end."""
    alpha: Real
    dispersion: Real
    dispersion_slope: Real
    advance: Real
    """The phase advance [turns]."""
    chromaticity: Real
    """The chromaticity for the exact Hamiltonian, with the sextupoles."""
    natural_chromaticity: Real
    from_curvature: Real
    """The part of it that the expanded Hamiltonian lacks inside the bends, without their faces."""
    integrals: BatchIntegrals
    peak_beta: Real
    second_order_path: Real
    """α2 times the length [m], for the expanded Hamiltonian."""
    sensitivity: Real
    """∫ μ² (βx² + βy²) ds [1/m³]. The β beat and the coupling from displaced sextupoles go with its root."""


def piece_matrices(length: Real, focusing: Real, h: Real) -> Real:
    """3 × 3 matrices on (position, slope, δ)."""
    cosine, sine, versine = polyval(focusing * length**2, _SERIES)
    matrices = np.zeros((*focusing.shape, 3, 3))
    matrices[..., 0, 0] = matrices[..., 1, 1] = cosine
    matrices[..., 0, 1] = length * sine
    matrices[..., 1, 0] = -focusing * length * sine
    matrices[..., 0, 2] = h * length**2 * versine
    matrices[..., 1, 2] = h * length * sine
    matrices[..., 2, 2] = 1
    return matrices


def _from_the_start(matrices: Real) -> Real:
    """The product of all matrices up to each piece's exit. The reach doubles in each round."""
    total = matrices.copy()
    reach = 1
    while reach < total.shape[2]:
        total[:, :, reach:] = total[:, :, reach:] @ total[:, :, :-reach]
        reach *= 2
    return total


def passage(pieces: Pieces, start: BoundaryOptics, weak_focusing: bool = True) -> BatchOptics:
    """Follow the optics from the start of each line to its end."""
    length, h, k1, mu, end_kicks, _ = pieces
    curved = h if weak_focusing else 0 * h
    focusing = np.stack((k1 + h * curved, -k1))
    bending = np.stack((h, 0 * h))
    half_steps = piece_matrices(length / 2, focusing, bending)
    exits = _from_the_start(half_steps @ half_steps)
    entrances = np.concatenate((np.broadcast_to(np.eye(3), exits[:, :, :1].shape), exits[:, :, :-1]), axis=2)
    # From here on, arrays are indexed [entrance, middle or exit; x or y; line; piece].
    m = np.stack((entrances, half_steps @ entrances, exits))
    root = np.sqrt(start.beta)[..., None]
    first_slope = (1j - np.asarray(start.alpha)[..., None]) / root
    ray, ray_slope = (m[..., row, 0] * root + m[..., row, 1] * first_slope for row in (0, 1))
    betas = np.abs(ray) ** 2
    gammas = np.abs(ray_slope) ** 2
    alphas = -(ray.conj() * ray_slope).real
    first_d = start.dispersion[:, None]
    first_d_slope = np.asarray(start.dispersion_slope)[..., None]
    d, slope = (
        m[:, 0, ..., row, 0] * first_d + m[:, 0, ..., row, 1] * first_d_slope + m[:, 0, ..., row, 2]
        for row in (0, 1)
    )
    (beta_x, beta_y), (alpha_x, alpha_y), (gamma_x, gamma_y) = (
        values.swapaxes(0, 1) for values in (betas, alphas, gammas)
    )

    def integral(values: Real) -> Real:
        """The integral along each line, by Simpson's rule."""
        total: Real = ((values[0] + 4 * values[1] + values[2]) * length).sum(axis=-1) / 6
        return total

    # The exact Hamiltonian's term βy h′ D′ is integrated by parts, so that it also holds at hard edges.
    d_curvature = h - focusing[0] * d
    natural_x = curved * (gamma_x * d - 2 * alpha_x * slope + 2 * beta_x * k1 * d) - gamma_x
    natural_y = curved * (d * (gamma_y - beta_y * k1) + 2 * alpha_y * slope - beta_y * d_curvature) - gamma_y
    natural = np.stack((integral(natural_x), integral(natural_y))) / (4 * math.pi)
    response = betas * d[:, None] * np.array([1.0, -1.0])[:, None, None] / math.tau
    thin = (response[0] * end_kicks[..., 0] + response[2] * end_kicks[..., 1]).sum(axis=-1)
    thin_path = (d[0] ** 3 * end_kicks[..., 0] + d[2] ** 3 * end_kicks[..., 1]).sum(axis=-1)
    spread_mu = mu + end_kicks.sum(axis=-1) / (length + 1e-30)
    curly_h = gamma_x * d**2 + 2 * alpha_x * d * slope + beta_x * slope**2
    integrals = BatchIntegrals(
        i1=integral(h * d),
        i2=(h * h * length).sum(axis=-1),
        i3=(np.abs(h) ** 3 * length).sum(axis=-1),
        i4=integral(h * d * (h * curved + 2 * k1)),
        i5=integral(np.abs(h) ** 3 * curly_h),
    )
    return BatchOptics(
        beta=betas[2, ..., -1],
        alpha=alphas[2, ..., -1],
        dispersion=d[2, :, -1],
        dispersion_slope=slope[2, :, -1],
        advance=np.angle(ray[1:] * ray[:-1].conj()).sum(axis=(0, -1)) / math.tau,
        chromaticity=natural + thin + integral(mu * response),
        natural_chromaticity=natural,
        from_curvature=np.stack(
            (integral(natural_x + gamma_x), integral(curved * d * (gamma_y - beta_y * k1)))
        )
        / (4 * math.pi),
        integrals=integrals,
        peak_beta=betas.max(axis=(0, -1)),
        second_order_path=integral(1.5 * slope**2 - mu * d**3) - thin_path,
        sensitivity=integral(spread_mu**2 * (beta_x**2 + beta_y**2)),
    )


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
