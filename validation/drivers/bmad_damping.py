"""What the damping in Tao's 6D figures is off by in a given ring.

Bmad's `rad1_damp_and_stoc_mats` (20260317) carries the radiation at each point of a bend back to its
entrance, but does not carry the particle forward to that point. So the whole bend, and its exit face too,
damps with the coordinates and the dispersion of the entrance. Tao's radiation integrals are right.
"""

import numpy as np

from mathieu_bridge.physics.beam_parameters import Integrals
from mathieu_bridge.support.arrays import Real

from .interface import Values

BEND_COLUMNS = "ele.ix_ele,ele.l,ele.g,ele.k1,ele.e1,ele.e2"
_MARGIN = 1.1
"""The margin for the terms of higher order in the error."""


def partitions_in_tao(bends: Real, dispersion: Real, i2: float) -> Real:
    """The Jx, Jy and Js that Tao's 6D method gives for a flat ring.

    `bends` has the `BEND_COLUMNS` in each row. `dispersion` [m] is that behind each element, by its index,
    and `i2` [1/m] is that of the whole ring.
    """
    index, length, h, k1, e1, e2 = bends.T[:, :, None]
    entrance = dispersion[index.astype(int) - 1]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    s = length * (1 + nodes) / 2
    ds = length * weights / 2
    phase_x = np.sqrt(k1 + h**2 + 0j) * s
    phase_y = np.sqrt(-k1 + 0j) * s
    own_dispersion = h * s**2 / 2 * (np.sinc(phase_x / (2 * np.pi)) ** 2).real
    gradient = h * (h**2 + 2 * k1)
    i4 = np.sum(entrance * (gradient * length - h**2 * (np.tan(e1) + np.tan(e2))))
    x = np.sum(ds * (h**2 * (np.cos(phase_x).real - 1) + gradient * own_dispersion)) - i4
    y = np.sum(ds * h**2 * (np.cos(phase_y).real - 1))
    return np.array([1 + x / i2, 1 + y / i2, 2 + i4 / i2])


def damping_allowances(partitions: Real, integrals: Integrals) -> Values:
    """The error of each 6D figure with these `partitions`, as a fraction of its true value."""
    rates = partitions / (integrals.jx, integrals.jy, integrals.js)
    errors = {"emittance": 1 / rates[0] - 1, "energy_spread": abs(rates[2]) ** -0.5 - 1}
    for plane, rate in zip("xys", rates, strict=True):
        errors[f"damping_time_{plane}"] = 1 / rate - 1
        errors[f"j{plane}"] = 4 * rate / partitions.sum() - 1
    return {f"envelope_{key}": _MARGIN * abs(float(error)) for key, error in errors.items()}
