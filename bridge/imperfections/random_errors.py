"""The one place that draws errors: a ring as it might be built, for a seed."""

import cmath
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element, Misalignment
from ..lattice.magnets import is_magnet
from ..lattice.periodicity import boundaries
from ..support.arrays import Real
from .errors import Errors
from .girders import Supports


class AsBuilt(NamedTuple):
    elements: list[Element]
    monitor_zeros: Real
    """[plane, monitor]: where the beam is when each reads zero [m]."""


def _truncated_gaussians(seed: int, cutoff: float) -> Callable[..., Real]:
    """A function that draws the seed's next numbers, in the shape that it is given."""
    from scipy.special import ndtr, ndtri

    random = np.random.RandomState(seed)  # this generator's stream never changes with NumPy

    def draw(*shape: int) -> Real:
        return np.asarray(ndtri(random.uniform(ndtr(-cutoff), ndtr(cutoff), shape)), dtype=float)

    return draw


def gradient_errors(count: int, size: float, seed: int = 0) -> Real:
    """K1·l [1/m] of so many thin errors, whose sum is zero and whose norm is `size`."""
    errors = _truncated_gaussians(seed, Errors.cutoff)(count)
    errors -= errors.mean()
    return errors * size / (float(np.linalg.norm(errors)) or 1.0)


def _with_field_errors(e: Element, dipole: float, gradient: float, sextupole: float) -> Element:
    """A dipole that is too strong kicks inwards; the design orbit stays."""
    factors = [1.0, 1 + gradient, *[1 + sextupole] * max(len(e.kn), len(e.ks))]
    kn, ks = (tuple(k * factor for k, factor in zip(row, factors, strict=False)) for row in (e.kn, e.ks))
    kick = -dipole * e.angle * cmath.exp(1j * e.tilt)
    return replace(e, kn=kn, ks=ks, hkick=e.hkick + kick.real, vkick=e.vkick + kick.imag)


def with_errors(row: Sequence[Element], supports: Supports, errors: Errors, seed: int) -> AsBuilt:
    """A seed draws the same numbers whatever the errors' sizes, so those can be varied one by one."""
    draw = _truncated_gaussians(seed, errors.cutoff)
    s = boundaries(row)
    shifts = {name: np.zeros(len(row)) for name in Misalignment._fields}
    girder_ends = []
    end_offsets = []
    for girder in supports.girders:
        start, end = s[[girder.start, girder.stop]]
        at_start, at_end = errors.girder_offset * draw(2, 2)
        slope = (at_end - at_start) / max(end - start, 0.1)
        shifts["dx"][girder], shifts["dy"][girder] = (at_start + np.outer(s[girder] - start, slope)).T
        shifts["dtheta"][girder], shifts["dphi"][girder] = slope
        shifts["dpsi"][girder] = errors.girder_roll * draw(1)[0]
        girder_ends += [start, end]
        end_offsets += [at_start, at_start + slope * (end - start)]
    elements = list(row)
    sizes = {"dx": errors.magnet_offset, "dy": errors.magnet_offset, "dpsi": errors.magnet_roll}
    for magnet in supports.magnets:
        for name, size in sizes.items():
            shifts[name][magnet] += size * draw(1)[0]
        fields = (draw(3) * (errors.dipole, errors.gradient, errors.sextupole)).tolist()
        for index in magnet:
            if is_magnet(row[index]):
                shift = np.array([values[index] for values in shifts.values()]) + (
                    row[index].misalignment or 0.0
                )
                moved = replace(
                    row[index], misalignment=Misalignment(*shift.tolist()) if shift.any() else None
                )
                elements[index] = _with_field_errors(moved, *fields)
    # A monitor between two girders follows the line from one to the other.
    monitors = [index for index, e in enumerate(row) if e.kind == "monitor"]
    on_girders = np.array([np.interp(s[monitors], girder_ends, plane) for plane in np.transpose(end_offsets)])
    return AsBuilt(elements, on_girders + errors.monitor_offset * draw(2, len(monitors)))
