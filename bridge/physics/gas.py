"""Losses by scattering on the residual gas, which is CO at 20 °C."""

import math

import numpy as np

from ..support.arrays import Pair, Real
from .constants import BOLTZMANN, ELECTRON_MASS, ELECTRON_RADIUS, FINE_STRUCTURE, SPEED_OF_LIGHT
from .scattering import Sampling

_Z = np.array([6.0, 8.0])
_TEMPERATURE = 293.15


def _molecules_met(pressure: float) -> float:
    """n·c [1/m²/s] at this pressure [Pa]."""
    return pressure / (BOLTZMANN * _TEMPERATURE) * SPEED_OF_LIGHT


def elastic_rate(optics: Sampling, energy: float, pressure: float, acceptances: Pair) -> float:
    """The rate [1/s] of Rutherford scattering out of the ellipse with these largest 2Jx and 2Jy [m]."""
    inverse_squared_angles = optics.mean(optics.beta) @ (1 / np.array(acceptances))
    section = math.tau * (ELECTRON_RADIUS * ELECTRON_MASS / energy) ** 2 * (_Z @ _Z) * inverse_squared_angles
    return _molecules_met(pressure) * float(section)


def bremsstrahlung_rate(optics: Sampling, pressure: float, acceptance: Real) -> float:
    """The rate [1/s] of photons that take more than the `acceptance`, the largest −δ at each point.

    The cross section is Tsai's for complete screening, on the nuclei and on their electrons.
    """
    logarithms = _Z**2 @ np.log(184.15 / _Z ** (1 / 3)) + _Z @ np.log(1194 / _Z ** (2 / 3))
    soft = -np.log(acceptance) - 1 + acceptance
    spectrum = (4 / 3 * soft + (1 - acceptance**2) / 2) * logarithms + soft * (_Z @ (_Z + 1)) / 9
    return _molecules_met(pressure) * 4 * FINE_STRUCTURE * ELECTRON_RADIUS**2 * float(optics.mean(spectrum))
