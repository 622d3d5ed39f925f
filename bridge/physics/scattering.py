"""Electrons that scatter off each other in a Gaussian bunch: intrabeam scattering and Touschek losses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..support.arrays import Real
from ..support.errors import InputError, MatchError
from .constants import ELECTRON_MASS, ELECTRON_RADIUS, HBAR_C, SPEED_OF_LIGHT, lorentz_beta

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_POINTS_AT_ONCE = 512
_LARGEST_NEGATIVE_SHARE = 0.01
"""Of the Touschek integral. Piwinski's small-angle cross section is negative just above the acceptance."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """The optics at points around a ring. The last four are [plane, point]."""

    s: Real
    lengths: Real
    """The length [m] that each point stands for."""
    beta: Real
    alpha: Real
    dispersion: Real
    slope: Real

    def mean(self, values: Real) -> Real:
        """Around the ring, along the last axis."""
        return np.asarray(values @ self.lengths / self.lengths.sum(), dtype=float)


@dataclass(frozen=True)
class Bunch:
    """In eV and m. The spread is an rms value."""

    energy: float
    electrons: float
    emittance_x: float
    emittance_y: float
    energy_spread: float
    length: float
    """Of the Gaussian bunch that scatters as this one does: 1/(2√π ∫ρ² dz) for the line density ρ."""
    form_factor: float = 1.0
    """The rms length over that."""

    @property
    def rms_length(self) -> float:
        return self.form_factor * self.length

    @property
    def gamma(self) -> float:
        return self.energy / ELECTRON_MASS

    @property
    def emittances(self) -> Real:
        """As a column, to go with a `Sampling`."""
        return np.array([[self.emittance_x], [self.emittance_y]])


def coulomb_logarithm(optics: Sampling, bunch: Bunch) -> float:
    """One value for the ring, as MAD-X and Xsuite take it. Rare hard collisions are not cut off.

    The largest distance is the beam's width or its Debye length; the smallest is the classical or the
    quantum limit at the beam's horizontal temperature.
    """
    beta = optics.mean(optics.beta)
    dispersion = optics.mean(optics.dispersion)
    width, height = np.sqrt(bunch.emittances[:, 0] * beta + (dispersion * bunch.energy_spread) ** 2)
    density = bunch.electrons / (8 * math.pi**1.5 * width * height * bunch.length)
    temperature = ELECTRON_MASS * (bunch.gamma**2 - 1) * bunch.emittance_x / beta[0]
    charge_squared = ELECTRON_RADIUS * ELECTRON_MASS
    debye = math.sqrt(temperature / (4 * math.pi * density * charge_squared))
    closest = max(charge_squared / temperature, HBAR_C / (2 * math.sqrt(temperature * ELECTRON_MASS)))
    return math.log(min(width, debye) / closest)


def growth_rates(optics: Sampling, bunch: Bunch) -> Real:
    """The rates [1/s] at which the amplitudes in x, y and δ grow. Emittances grow twice as fast."""
    return optics.mean(local_growth_rates(optics, bunch))


def local_growth_rates(optics: Sampling, bunch: Bunch) -> Real:
    """[plane, point]: the same at each point.

    This is the theory of Bjorken and Mtingwa (Part. Accel. 13, 115, 1983). Along the principal axes of the
    momentum distribution, its integral is Carlson's R_D (Nagaitsev, PRST-AB 8, 064403, 2005).
    """
    from scipy.special import elliprd

    gamma = bunch.gamma
    count = len(optics.s)
    modes = np.zeros((3, count, 3, 3))  # each mode's invariant, as a form on (x′, y′, δ/γ)
    for plane, (emittance,) in enumerate(bunch.emittances):
        beta = optics.beta[plane]
        dispersion = optics.dispersion[plane]
        tilt = gamma * (optics.slope[plane] + optics.alpha[plane] * dispersion / beta)
        modes[plane, :, plane, plane] = beta / emittance
        modes[plane, :, plane, 2] = modes[plane, :, 2, plane] = -tilt * beta / emittance
        modes[plane, :, 2, 2] = (beta * tilt**2 + (gamma * dispersion) ** 2 / beta) / emittance
    modes[2, :, 2, 2] = (gamma / bunch.energy_spread) ** 2
    stiffness, axes = np.linalg.eigh(modes.sum(axis=0))
    variances = 1 / stiffness
    carlson = elliprd(np.roll(variances, 1, axis=1), np.roll(variances, 2, axis=1), variances)
    integrals = 2 / 3 * variances * np.sqrt(variances.prod(axis=1, keepdims=True)) * carlson
    along_axes = integrals.sum(axis=1, keepdims=True) - 3 * integrals
    diffusion = (axes * along_axes[:, None, :]) @ axes.transpose(0, 2, 1)
    local = np.einsum("mpij,pij->mp", modes, diffusion)
    volume = bunch.emittance_x * bunch.emittance_y * bunch.energy_spread * bunch.length
    strength = ELECTRON_RADIUS**2 * SPEED_OF_LIGHT * bunch.electrons * coulomb_logarithm(optics, bunch)
    rates: Real = strength / (16 * math.pi * lorentz_beta(bunch.energy) ** 3 * gamma**4 * volume) * local
    return rates


def equilibrium(
    optics: Sampling,
    natural: Bunch,
    damping_x: float,
    damping_s: float,
    held: Callable[[Bunch], Bunch] = replace,
) -> Bunch:
    """The bunch in which radiation damping, with these times [s], balances excitation and scattering.

    εy keeps its ratio to εx, and the length its ratio to the energy spread, unless `held` sets them anew.
    """
    from scipy.optimize import root

    def grown(logarithms: Real) -> Bunch:
        emittance, variance = np.exp(logarithms).tolist()
        scaled = replace(
            natural,
            emittance_x=emittance * natural.emittance_x,
            emittance_y=emittance * natural.emittance_y,
            energy_spread=math.sqrt(variance) * natural.energy_spread,
            length=math.sqrt(variance) * natural.length,
        )
        return held(scaled)

    rates_of = cache(partial(growth_rates, optics))  # the solver asks for some bunches several times

    def imbalance(logarithms: Real) -> Real:
        rates = rates_of(grown(logarithms))
        return np.asarray(np.exp(-logarithms) + rates[[0, 2]] * (damping_x, damping_s) - 1, dtype=float)

    found = root(imbalance, 0.4 * np.log1p(np.maximum(imbalance(np.zeros(2)), 0)), tol=1e-10)
    if not np.abs(found.fun).max() < 1e-8:
        raise MatchError(
            f"Intrabeam scattering has no equilibrium with {natural.electrons:.3g} electrons a bunch."
        )
    return grown(found.x)


def _piwinski_form(lowest: Real, b1: Real, b2: Real) -> Real:
    """[2, point]: Piwinski's F(τm, B1, B2) for τm = `lowest`, and the size of its negative contributions."""
    from scipy.special import i0e

    lowest = lowest[:, None]
    span = np.log1p(40 / ((b1 - b2)[:, None] * lowest))
    t = lowest * np.exp(span * (1 + _NODES) / 2)
    ratio = t / lowest / (1 + t)
    section = (
        (2 * t + 1) ** 2 * (ratio - 1) / t + t - np.sqrt(t * lowest * (1 + t)) - (2 + 0.5 / t) * np.log(ratio)
    )
    integrand = section * np.exp(-(b1 - b2)[:, None] * t) * i0e(b2[:, None] * t) * np.sqrt(t / (1 + t))
    both = np.array([integrand, np.maximum(-integrand, 0)])
    form: Real = np.sqrt(math.pi * (b1**2 - b2**2)) * (both * span / 2 @ _WEIGHTS)
    return form


def touschek_rate(optics: Sampling, bunch: Bunch, acceptance: Real) -> float:
    """The part of the bunch that is lost in a second, where `acceptance` is the largest |δ| at each point.

    This is equation 42 of A. Piwinski, DESY 98-179, for unpolarised beams.
    """
    speed = lorentz_beta(bunch.energy)
    spread = bunch.energy_spread
    sizes = bunch.emittances * optics.beta
    tilted = optics.alpha * optics.dispersion + optics.beta * optics.slope
    local_variance = 1 / (1 / spread**2 + ((optics.dispersion**2 + tilted**2) / sizes).sum(axis=0))
    scale = 2 * (speed * bunch.gamma) ** 2
    # Piwinski's B1 is the sum of a term for x and one for y.
    b1_terms = optics.beta**2 / sizes * (1 - local_variance * tilted**2 / sizes) / scale
    mixing = 2 * local_variance * (optics.beta * tilted / sizes).prod(axis=0) / scale
    b1 = b1_terms.sum(axis=0)
    b2 = np.hypot(b1_terms[0] - b1_terms[1], mixing)

    lowest = (speed * acceptance) ** 2
    parts = [slice(first, first + _POINTS_AT_ONCE) for first in range(0, len(b1), _POINTS_AT_ONCE)]
    form, negative = np.hstack([_piwinski_form(lowest[part], b1[part], b2[part]) for part in parts])

    from_spread = (spread * optics.dispersion) ** 2
    area = np.sqrt((sizes + from_spread).prod(axis=0) - from_spread.prod(axis=0))
    strength = (
        ELECTRON_RADIUS**2 * SPEED_OF_LIGHT * bunch.electrons / (8 * math.pi * bunch.gamma**2 * bunch.length)
    )
    whole, spurious = optics.mean(np.array([form, negative]) / area)
    if not spurious < _LARGEST_NEGATIVE_SHARE * whole:
        raise InputError(
            f"Piwinski's Touschek formula fails for an acceptance of {100 * np.mean(acceptance):.3g} % "
            f"at {bunch.energy / 1e9:.3g} GeV and an emittance of {1e12 * bunch.emittance_x:.3g} pm: hardly "
            "any pair of electrons has the transverse momentum to scatter that far. Check the acceptance and "
            "the energy."
        )
    return strength * float(whole)
