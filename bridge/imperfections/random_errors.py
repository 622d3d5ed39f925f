"""One ring as it might be built: its elements with a seeded set of errors."""

import cmath
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element, Misalignment
from ..lattice.periodicity import boundaries
from ..support.arrays import Real
from .errors import Errors
from .girders import Supports, is_magnet


class AsBuilt(NamedTuple):
    elements: list[Element]
    monitor_zeros: Real
    """[plane, monitor]: where the beam is when each reads zero [m]."""


def truncated_gaussian(random: np.random.RandomState, cutoff: float, *shape: int) -> Real:
    from scipy.special import ndtr, ndtri

    return np.asarray(ndtri(random.uniform(ndtr(-cutoff), ndtr(cutoff), shape)), dtype=float)


def _with_field_errors(e: Element, dipole: float, gradient: float, sextupole: float) -> Element:
    """A dipole that is too strong kicks inwards; the design orbit stays."""
    factors = [1.0, 1 + gradient, *[1 + sextupole] * max(len(e.kn), len(e.ks))]
    kn, ks = (tuple(k * factor for k, factor in zip(row, factors, strict=False)) for row in (e.kn, e.ks))
    kick = -dipole * e.angle * cmath.exp(1j * e.tilt)
    return replace(e, kn=kn, ks=ks, hkick=e.hkick + kick.real, vkick=e.vkick + kick.imag)


def with_errors(row: Sequence[Element], supports: Supports, errors: Errors, seed: int) -> AsBuilt:
    """A seed draws the same numbers whatever the errors' sizes, so those can be varied one by one."""
    random = np.random.RandomState(seed)  # this generator's stream never changes with NumPy
    s, monitors = boundaries(row), [index for index, e in enumerate(row) if e.kind == "monitor"]

    def draw(*shape: int) -> Real:
        return truncated_gaussian(random, errors.cutoff, *shape)

    shifts = np.zeros((len(row), len(Misalignment._fields)))
    all_ends, all_offsets = [], []
    for girder in supports.girders:
        ends, offsets = s[[girder.start, girder.stop]], errors.girder_offset * draw(2, 2)
        slope = (offsets[1] - offsets[0]) / max(ends[1] - ends[0], 0.1)
        shifts[girder, :2] = offsets[0] + np.outer(s[girder] - ends[0], slope)
        shifts[girder, 3:] = *slope, errors.girder_roll * draw(1)[0]
        all_ends += [*ends]
        all_offsets += [offsets[0], offsets[0] + slope * (ends[1] - ends[0])]
    elements = list(row)
    for magnet in supports.magnets:
        shifts[np.ix_(magnet, [0, 1, 5])] += draw(3) * (
            errors.magnet_offset,
            errors.magnet_offset,
            errors.magnet_roll,
        )
        fields = (draw(3) * (errors.dipole, errors.gradient, errors.sextupole)).tolist()
        for index in magnet:
            if is_magnet(row[index]):
                shift = shifts[index] + (row[index].misalignment or 0.0)
                moved = replace(
                    row[index], misalignment=Misalignment(*shift.tolist()) if shift.any() else None
                )
                elements[index] = _with_field_errors(moved, *fields)
    # A monitor between two girders follows the line from one to the other.
    on_girders = np.array([np.interp(s[monitors], all_ends, plane) for plane in np.transpose(all_offsets)])
    return AsBuilt(elements, on_girders + errors.monitor_offset * draw(2, len(monitors)))
