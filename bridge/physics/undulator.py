"""The light of a planar undulator, with electrons and photons taken as Gaussian beams.

The photon beam's size and divergence, and their growth with the energy spread, are those of T. Tanaka and
H. Kitamura, J. Synchrotron Rad. 16, 380 (2009).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erf, jv

from ..support.arrays import Real
from ..support.errors import InputError
from .constants import ELECTRON_MASS, ELEMENTARY_CHARGE, FINE_STRUCTURE, HBAR_C

HARMONICS = (1, 3, 5, 7, 9, 11)
_LEAST_SHARE_OF_K = 0.15
"""The gap opens until K is this part of its largest value."""
_BANDWIDTH = 1e-3
USUAL_UNIT = 1e12
"""One photon/s/mm²/mrad² in photons/s/m²/rad²."""


@dataclass(frozen=True)
class Undulator:
    """A planar undulator without field errors. The default is a usual one in vacuum.

    Parameters
    ----------
    period, length : float
        [m]
    k : float
        The deflection parameter at the smallest gap. The photon energy is tuned by lowering it.

    Examples
    --------
    >>> Undulator(period=0.016, length=3.0, k=1.8).periods
    187
    """

    period: float = 0.02
    length: float = 2.0
    k: float = 2.0

    def __post_init__(self) -> None:
        if not 1e-3 <= self.period <= 1:
            raise InputError(f"An undulator's period of {1e3 * self.period:g} mm: give 1 to 1000 mm.")
        if not (0 < self.length <= 100 and self.periods >= 10):
            raise InputError(
                f"An undulator of {self.length:g} m: give at least ten periods "
                f"({10 * self.period:g} m), and at most 100 m."
            )
        if not 0.1 <= self.k <= 20:
            raise InputError(f"An undulator's K of {self.k:g}: give 0.1 to 20.")

    @property
    def periods(self) -> int:
        return math.floor(self.length / self.period + 1e-9)


class Electrons(NamedTuple):
    """The beam at the undulator's centre."""

    energy: float
    """[eV]"""
    current: float
    """[A]"""
    energy_spread: float
    sizes: tuple[float, float]
    """rms in x and y [m]"""
    divergences: tuple[float, float]
    """rms in x and y [rad]"""


class Light(NamedTuple):
    """One entry for each photon energy. Where no harmonic reaches it, all but that energy are 0."""

    photon_energy: Real
    """[eV]"""
    harmonic: Real
    k: Real
    flux: Real
    """In the central cone [photons/s in 0.1 % bandwidth]. A little below the resonance it is twice this."""
    brightness: Real
    """[photons/s/m²/rad² in 0.1 % bandwidth]"""
    coherent_fraction: Real
    """The brightness over that of electrons without emittance and energy spread."""


def first_harmonic(undulator: Undulator, energy: float, k: float) -> float:
    """The photon energy on the axis [eV], for electrons of this energy [eV]."""
    gamma = energy / ELECTRON_MASS
    return 2 * gamma**2 * math.tau * HBAR_C / (undulator.period * (1 + k**2 / 2))


def _widening(spread: Real | float) -> Real:
    """Q_a: the growth of the divergence with the normalised energy spread 2π n N σ_δ."""
    x = np.maximum(spread, 1e-4)  # below, it is 1 to within 1e-8
    denominator = np.expm1(-2 * x**2) + math.sqrt(math.tau) * x * erf(math.sqrt(2) * x)
    return np.asarray(np.sqrt(2 * x**2 / denominator))


def harmonic_light(undulator: Undulator, beam: Electrons, n: int, k: Real) -> Light:
    """At the resonant energy of the odd harmonic n, for each K."""
    photon_energy = n * first_harmonic(undulator, beam.energy, 0.0) / (1 + k**2 / 2)
    wavelength = math.tau * HBAR_C / photon_energy
    length = undulator.periods * undulator.period

    xi = n * k**2 / (4 + 2 * k**2)
    q_n = 4 * xi * (jv((n - 1) / 2, xi) - jv((n + 1) / 2, xi)) ** 2
    electrons_a_second = beam.current / ELEMENTARY_CHARGE
    flux = math.pi / 2 * FINE_STRUCTURE * undulator.periods * q_n * _BANDWIDTH * electrons_a_second

    spread = math.tau * n * undulator.periods * beam.energy_spread
    photon_divergence = np.sqrt(wavelength / (2 * length)) * _widening(spread)
    photon_size = np.sqrt(2 * wavelength * length) / math.tau * _widening(spread / 4) ** (2 / 3)
    x, y = (
        np.hypot(size, photon_size) * np.hypot(divergence, photon_divergence)
        for size, divergence in zip(beam.sizes, beam.divergences, strict=True)
    )
    brightness = flux / (math.tau**2 * x * y)
    coherent_fraction = (wavelength / math.tau) ** 2 / (x * y)
    return Light(photon_energy, np.full(len(k), float(n)), k, flux, brightness, coherent_fraction)


def brightest_light(undulator: Undulator, beam: Electrons, photon_energy: Real) -> Light:
    """At each photon energy [eV], that of the brightest harmonic which can be tuned to it."""
    best = Light(photon_energy, *np.zeros((5, len(photon_energy))))
    for n in HARMONICS:
        k_squared = 2 * (n * first_harmonic(undulator, beam.energy, 0.0) / photon_energy - 1)
        k = np.sqrt(np.maximum(k_squared, 0))
        light = harmonic_light(undulator, beam, n, k)
        is_reached = (k >= _LEAST_SHARE_OF_K * undulator.k) & (k <= undulator.k * (1 + 1e-9))
        is_better = is_reached & (light.brightness > best.brightness)
        best = Light(photon_energy, *np.where(is_better, light[1:], best[1:]))
    return best


def tuning_range(undulator: Undulator, energy: float) -> Real:
    """Photon energies [eV] over all harmonics, with one on either side of each harmonic's start."""
    starts = first_harmonic(undulator, energy, undulator.k) * np.array(HARMONICS)
    end = min(2 * starts[-1], HARMONICS[-1] * first_harmonic(undulator, energy, undulator.k / 2))
    return np.unique([*np.geomspace(starts[0], end, 240), *starts, *(1 - 1e-6) * starts[1:]])
