"""The one place that draws errors: a ring as it might be built, for a seed."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element, Misalignment
from ..lattice.girders import Supports
from ..lattice.magnets import is_magnet
from ..lattice.rows import boundaries
from ..support.arrays import Complex, Real
from .errors import MAIN_FIELDS, Errors, Harmonic


class Monitors:
    """What the monitors make of the beam's true positions.

    Each array is [plane, monitor], but for `rolls`, which has one angle [rad] for each monitor.

    `zeros` is where the beam is when each reads zero [m]. `noise` is the rms error of one reading [m].
    """

    def __init__(self, zeros: Real, gains: Real, rolls: Real, noise: float, seed: int) -> None:
        self.zeros = zeros
        cosine = np.cos(rolls)
        sine = np.sin(rolls)
        self._mixing = gains[:, None] * np.array([[cosine, sine], [-sine, cosine]])
        self._noise = noise
        self._random = np.random.RandomState([seed, 1])

    def without_noise(self, change: Real) -> Real:
        """What they show of a change of the orbit [plane, monitor, ...]."""
        return np.asarray(np.einsum("pqm,qm...->pm...", self._mixing, change))

    def read(self, positions: Real) -> Real:
        """[plane, monitor] [m]"""
        noise = self._noise * self._random.standard_normal(positions.shape)
        return self.without_noise(positions - self.zeros) + noise

    def read_change(self, change: Real) -> Real:
        """The difference of two readings, between which the orbit has changed by so much [m]."""
        noise = self._noise * np.sqrt(2) * self._random.standard_normal(change.shape)
        return np.asarray(self.without_noise(change) + noise)


class Drawn(NamedTuple):
    """A seed's errors. Those of the magnets are given for each element of the row."""

    shifts: Real
    """[field of `Misalignment`, element]"""
    field_errors: Real
    """[dipole, gradient or higher orders; element], relative."""
    multipoles: Complex
    """[element, order]: what the multipole errors add to `ElementArrays.fields`."""
    monitors: Monitors


class ElementArrays:
    """A row of elements as arrays, for what is done to all of them at once."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        self.s = boundaries(elements)
        self.lengths = np.array([e.length for e in elements])
        self.is_magnet = np.array([is_magnet(e) for e in elements])
        self.monitors = np.flatnonzero([e.kind == "monitor" for e in elements])
        distinct = {id(e): e for e in elements}
        orders = range(max(4, *(len(row) for e in distinct.values() for row in (e.kn, e.ks))))
        known = {key: _integrated_field(e, orders) for key, e in distinct.items()}
        self.fields: Complex = np.array([known[id(e)] for e in elements])
        """[element, order]: ∫(By + iBx)/Bρ ds in powers of x + iy, in the magnet's own frame."""


def _integrated_field(e: Element, orders: range) -> list[complex]:
    span = e.length or 1.0
    return [e.angle, *(span * complex(e.normal(n), e.skew(n)) / math.factorial(n) for n in orders[1:])]


def _truncated_gaussians(seed: int | Sequence[int], cutoff: float) -> Callable[..., Real]:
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


def _girder_shifts(
    row: ElementArrays, girders: list[range], errors: Errors, numbers: Real
) -> tuple[Real, Real]:
    """The misalignment of each element, and the offset [plane, monitor] of the girder under each monitor."""
    shifts = np.zeros((len(Misalignment._fields), len(row.elements)))
    dx, dy, _, dtheta, dphi, dpsi = shifts
    girder_ends = []
    end_offsets = []
    for girder, own in zip(girders, numbers, strict=True):
        on_it = slice(girder.start, girder.stop)
        start, end = row.s[[girder.start, girder.stop]]
        at_start, at_end = errors.girder_offset * own[:4].reshape(2, 2)
        slope = (at_end - at_start) / max(end - start, 0.1)
        dx[on_it], dy[on_it] = (at_start + np.outer(row.s[on_it] - start, slope)).T
        dtheta[on_it], dphi[on_it] = slope
        dpsi[on_it] = errors.girder_roll * own[4]
        girder_ends += [start, end]
        end_offsets += [at_start, at_start + slope * (end - start)]
    # A monitor between two girders follows the line from one to the other.
    planes = np.transpose(end_offsets)
    return shifts, np.array([np.interp(row.s[row.monitors], girder_ends, plane) for plane in planes])


def _multipoles(row: ElementArrays, errors: Errors, of_each_magnet: Callable[[Harmonic], Real]) -> Complex:
    radius, systematic, random = errors.multipoles
    sizes = [(each, 1.0) for each in systematic] + [(each, of_each_magnet(each)) for each in random]
    added = np.zeros(
        (len(row.elements), 1 + max((each.order for each, _ in sizes), default=0)), dtype=complex
    )
    for each, number in sizes:
        main = MAIN_FIELDS.index(each.main)
        at_radius = row.fields[:, main] * radius ** (main - each.order)
        added[:, each.order] += each.size * number * at_radius * (1j if each.name[0] == "a" else 1)
    return added


def drawn_errors(row: ElementArrays, supports: Supports, errors: Errors, seed: int) -> Drawn:
    """A seed draws the same numbers whatever the errors' sizes, so those can be varied one by one."""
    draw = _truncated_gaussians(seed, errors.cutoff)
    count = len(supports.magnets)
    shifts, on_girders = _girder_shifts(row, supports.girders, errors, draw(len(supports.girders), 5))
    magnet_of = np.zeros(len(row.elements), dtype=int)
    for number, magnet in enumerate(supports.magnets):
        magnet_of[magnet.start : magnet.stop] = number
    for_alignment, for_fields = np.split(draw(count, 6)[magnet_of].T, 2)
    sizes = {"dx": errors.magnet_offset, "dy": errors.magnet_offset, "dpsi": errors.magnet_roll}
    for (name, size), numbers in zip(sizes.items(), for_alignment, strict=True):
        shifts[Misalignment._fields.index(name)] += size * numbers
    field_errors = for_fields * np.array([[errors.dipole], [errors.gradient], [errors.sextupole]])
    zeros = on_girders + errors.monitor_offset * draw(2, len(row.monitors))
    gains = 1 + errors.monitor_gain * draw(2, len(row.monitors))
    monitors = Monitors(
        zeros, gains, errors.monitor_roll * draw(len(row.monitors)), errors.monitor_noise, seed
    )

    def of_each_magnet(each: Harmonic) -> Real:
        stream = (seed, MAIN_FIELDS.index(each.main), each.order, each.name[0] == "a")
        return _truncated_gaussians(stream, errors.cutoff)(count)[magnet_of]

    multipoles = _multipoles(row, errors, of_each_magnet)
    return Drawn(shifts * row.is_magnet, field_errors * row.is_magnet, multipoles, monitors)


def _as_built(e: Element, shift: list[float], field_errors: list[float], multipoles: Complex) -> Element:
    """A dipole that is too strong kicks inwards; the design orbit stays."""
    dipole, gradient, sextupole = field_errors
    factors = [1.0, 1 + gradient, *[1 + sextupole] * max(len(e.kn), len(e.ks))]
    kn, ks = (tuple(k * factor for k, factor in zip(row, factors, strict=False)) for row in (e.kn, e.ks))
    if len(multipoles) > 1:
        per_metre = multipoles / (e.length or 1.0)
        kn = with_polynomial(kn, per_metre.real)
        ks = with_polynomial(ks, per_metre.imag)
    if e.misalignment:
        shift = [new + old for new, old in zip(shift, e.misalignment, strict=True)]
    kick = complex(e.hkick, e.vkick) - dipole * e.angle * cmath.exp(1j * e.tilt)
    moved = Misalignment(*shift) if any(shift) else None
    return replace(e, kn=kn, ks=ks, hkick=kick.real, vkick=kick.imag, misalignment=moved)


def with_polynomial(strengths: Sequence[float], polynomial: Real) -> tuple[float, ...]:
    """K_n of the orders from 1, with the coefficients K_n/n! added."""
    if not polynomial[1:].any():
        return tuple(strengths)
    total = np.pad(strengths, (0, max(0, len(polynomial) - len(strengths))))
    for order in range(1, len(polynomial)):
        total[order] += math.factorial(order) * polynomial[order]
    return tuple(np.trim_zeros(total, "b").tolist())


def elements_with(row: ElementArrays, drawn: Drawn) -> list[Element]:
    errors = zip(drawn.shifts.T.tolist(), drawn.field_errors.T.tolist(), drawn.multipoles, strict=True)
    return [_as_built(e, *own) if is_magnet(e) else e for e, own in zip(row.elements, errors, strict=True)]
