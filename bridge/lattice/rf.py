"""The RF system of a ring: stable phase, synchrotron tune and momentum acceptance."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..physics.beam_parameters import Integrals, Optics
from ..physics.constants import ELECTRON_MASS, SPEED_OF_LIGHT, lorentz_beta
from ..physics.operation import Operation
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from .element import Element
from .line import Line
from .model import Lattice
from .walls import apertures_of

USUAL_FREQUENCY = 500e6
USUAL_OVERVOLTAGE = 3.0
RESONANCE_MARGIN = 0.005
_POINTS_IN_A_WAVE = 2**13


def slip_factor(optics: Integrals) -> float:
    """η = α − 1/γ². pyAT tracks at β = 1, where it is α alone."""
    return optics.momentum_compaction - (ELECTRON_MASS / optics.energy) ** 2


def at_transition(optics: Integrals) -> bool:
    """Whether α and η differ in sign, so that no one phase is stable in every engine."""
    return optics.momentum_compaction * slip_factor(optics) <= 0


def frequency(cavity: Element, circumference: float, energy: float) -> float:
    """[Hz], for the beam's true speed."""
    return cavity.harmonic * lorentz_beta(energy) * SPEED_OF_LIGHT / circumference


def usual_harmonic(circumference: float) -> int:
    return max(1, round(USUAL_FREQUENCY * circumference / SPEED_OF_LIGHT))


def stable_cavity(name: str, ring: Integrals, voltage: float | None, harmonic: int | None) -> Element:
    """A cavity that makes up the ring's energy loss on the stable side, for either sign of α."""
    loss = ring.energy_loss
    if voltage is None:
        voltage = USUAL_OVERVOLTAGE * loss
    if voltage <= loss:
        raise InputError(
            f"rf_voltage_mv = {voltage / 1e6:g}: the ring loses {loss / 1e6:.4g} MeV a turn, so there is no "
            f"synchronous phase. Raise it; about {USUAL_OVERVOLTAGE * loss / 1e6:.2g} is usual."
        )
    if at_transition(ring):
        raise InputError(
            f"The momentum compaction {ring.momentum_compaction:.3g} lies between 0 and 1/γ² = "
            f"{(ELECTRON_MASS / ring.energy) ** 2:.3g}: the ring is at transition. Change b1."
        )
    rising = math.asin(loss / voltage)
    phase = rising if ring.momentum_compaction < 0 else math.pi - rising
    harmonic = harmonic or usual_harmonic(ring.length)
    cavity = Element(name, "cavity", voltage=voltage, harmonic=harmonic, phase=phase)
    strength = _focusing(ring, cavity, slip_factor(ring))
    if strength >= 4:
        raise InputError(
            f"rf_voltage_mv = {voltage / 1e6:g} at harmonic_number = {harmonic} over-focuses the beam in "
            f"phase (cos μs = {1 - strength / 2:.3g}). Lower one of them."
        )
    return cavity


def _focusing(ring: Integrals, cavity: Element, slip: float) -> float:
    """The longitudinal focusing of one turn, 2 − 2 cos μs."""
    slope = cavity.voltage * math.cos(cavity.phase) / (lorentz_beta(ring.energy) ** 2 * ring.energy)
    return math.tau * cavity.harmonic * abs(slip * slope)


def synchrotron_tune(ring: Integrals, cavity: Element, slip: float, damped: bool = False) -> float:
    """For one thin cavity. Damping lowers the frequency, which shows when α is tiny."""
    undamped = math.acos(max(-1.0, 1 - _focusing(ring, cavity, slip) / 2))
    decrement = 0.0
    if damped:
        decrement = ring.js * ring.energy_loss / (2 * ring.energy)
    return math.sqrt(max(0.0, undamped**2 - decrement**2)) / math.tau


def bunch_length(ring: Integrals, cavity: Element) -> float:
    """The rms length [m] at no current; 0 for a ring that has no equilibrium."""
    slip = slip_factor(ring)
    tune = synchrotron_tune(ring, cavity, slip)
    return abs(slip) * ring.length * (ring.energy_spread or 0.0) / (math.tau * tune or math.inf)


class Well(NamedTuple):
    """The RF potential in the bucket. A particle keeps δ²/2 plus the `height` at its lag `z` [m]."""

    z: Real
    height: Real

    def lengths(self, energy_spread: float) -> Pair:
        """The bunch's rms length, and that of the Gaussian bunch with the same mean density [m]."""
        density = np.exp(-self.height / energy_spread**2)
        density /= density.sum()
        rms = math.sqrt(density @ (self.z - density @ self.z) ** 2)
        return rms, float(np.diff(self.z).min() / (2 * math.sqrt(math.pi) * density @ density))


def potential_well(ring: Integrals, cavities: Sequence[Element]) -> Well:
    """The well of the main cavity, which comes first, and the harmonic ones."""
    z = np.linspace(-1, 1, 2 * _POINTS_IN_A_WAVE + 1) * ring.length / cavities[0].harmonic
    work = ring.energy_loss * z
    for e in cavities:
        wave_number = math.tau * e.harmonic / ring.length
        work += e.voltage / wave_number * np.cos(e.phase + wave_number * z)
    height = work / (ring.energy * slip_factor(ring) * ring.length)
    left, right = height[z < 0].argmax(), _POINTS_IN_A_WAVE + height[z >= 0].argmax()
    inside = left + np.flatnonzero(height[left : right + 1] <= min(height[left], height[right]))
    if len(inside) < 100:
        voltages = " and ".join(f"{e.voltage / 1e6:.4g}" for e in cavities)
        raise InputError(f"The cavities of {voltages} MV leave no bucket about the synchronous phase.")
    return Well(z[inside], height[inside] - height[inside].min())


def synchrotron_period(ring: Integrals, cavity: Element, *higher: Element) -> float:
    """The period [turns] at small amplitudes; with harmonic cavities, at half the bucket's height."""
    if not higher:
        return 1 / synchrotron_tune(ring, cavity, slip_factor(ring))
    z, height = potential_well(ring, (cavity, *higher))
    levels = height.max() * np.array([[0.2], [0.3]])
    areas = 2 * np.trapezoid(np.sqrt(2 * np.maximum(levels - height, 0)), z)
    return float(np.diff(areas)[0] / np.ptp(levels) / abs(slip_factor(ring) * ring.length))


def momentum_acceptance(ring: Optics, cavity: Element | None, *higher: Element) -> Pair:
    """The lowest and highest δ in the bucket, with second-order compaction.

    The bucket ends where |η| δ²/2 ± α2 δ³/3 reaches the RF potential's barrier, or that function's own
    barrier at δ = −η/α2 if it is lower. Without a cavity, this is the largest bucket at any voltage.
    """
    slip = slip_factor(ring)
    alpha2 = ring.second_order_compaction
    delta_barrier = -slip / alpha2
    depth = math.inf
    if cavity and higher:
        depth = potential_well(ring, (cavity, *higher)).height.max() / delta_barrier**2
    elif cavity:
        rising = math.asin(math.sin(cavity.phase))
        shape = 2 * math.cos(rising) - (math.pi - 2 * rising) * math.sin(rising)
        depth = (
            cavity.voltage * shape / (math.tau * cavity.harmonic * ring.energy * abs(slip) * delta_barrier**2)
        )
    # With z = δ/delta_barrier, the edges solve z²/2 − z³/3 = depth. The left side peaks at 1/6, at z = 1.
    if depth < 1 / 6:
        roots = np.sort(np.roots([-1 / 3, 1 / 2, 0, -depth]).real)
        edges = roots[:2]  # the third lies beyond the barrier
    else:
        edges = np.array([-0.5, 1.0])
    low, high = sorted(delta_barrier * edges)
    return float(low), float(high)


def resonance_distance(tune: float) -> float:
    """How far a tune is from the nearest integer or half integer."""
    return abs(tune - round(2 * tune) / 2)


def check_off_resonance(tunes: Pair, remedy: str) -> None:
    for tune, plane in zip(tunes, ("horizontal", "vertical"), strict=True):
        if resonance_distance(tune) < RESONANCE_MARGIN:
            raise InputError(
                f"The ring's {plane} tune {tune:.4f} is on the resonance {round(2 * tune) / 2:g} "
                f"(closer than {RESONANCE_MARGIN}). {remedy}"
            )


def _powered_cavities(lattice: Lattice) -> list[Element]:
    return [e for e in lattice.line.elements if e.voltage and e.harmonic > 0]


def _main_cavities(lattice: Lattice) -> list[Element]:
    """Those of the lowest frequency."""
    cavities = _powered_cavities(lattice)
    lowest = min((e.harmonic for e in cavities), default=0.0)
    return [e for e in cavities if e.harmonic < 1.01 * lowest]


def main_voltage(lattice: Lattice) -> float:
    """The voltage [V] of all cavities of the lowest frequency in the whole ring."""
    return lattice.periods * sum(abs(e.voltage) for e in _main_cavities(lattice))


def _harmonic_cavities(lattice: Lattice, main: Element) -> list[Element]:
    """One cavity for each of the lattice's higher frequencies, at its phase, to go with this `main` one.

    If the file has its own main cavities on the other slope, time runs the other way in it.
    """
    own = _main_cavities(lattice)
    is_mirrored = sum(e.voltage * math.cos(e.phase) for e in own) * math.cos(main.phase) < 0
    phasors: dict[int, complex] = {}
    for e in _powered_cavities(lattice):
        if e not in own:
            harmonic = round(e.harmonic / own[0].harmonic * main.harmonic)
            phasor = cmath.rect(lattice.periods * e.voltage, math.pi - e.phase if is_mirrored else e.phase)
            phasors[harmonic] = phasors.get(harmonic, 0) + phasor
    return [_cavity_of(harmonic, phasor) for harmonic, phasor in phasors.items()]


def _cavity_of(harmonic: float, phasor: complex) -> Element:
    return Element(
        f"rf_{harmonic:g}", "cavity", voltage=abs(phasor), harmonic=harmonic, phase=cmath.phase(phasor)
    )


def with_synchronous_phase(lattice: Lattice, energy_loss: float) -> Lattice:
    """The ring with its RF shifted in time until it makes up this loss [eV] a turn, on the same slope.

    A ring whose RF cannot do that is returned as it is.
    """
    cavities = _powered_cavities(lattice)
    if main_voltage(lattice) <= energy_loss:
        return lattice
    voltage, harmonic, phase = np.array([(e.voltage, e.harmonic, e.phase) for e in cavities]).T
    voltage = lattice.periods * voltage
    delay = 0.0
    for _ in range(50):
        phases = phase + harmonic * delay
        missing = energy_loss - voltage @ np.sin(phases)
        slope = (voltage * harmonic) @ np.cos(phases)
        if abs(missing) < 1e-12 * energy_loss:
            break
        delay += float(np.clip(missing / (slope or 1e-300), -0.3 / harmonic.min(), 0.3 / harmonic.min()))
    else:
        return lattice
    shifted = {id(e): replace(e, phase=e.phase + e.harmonic * delay) for e in cavities}
    return replace(lattice, line=lattice.line.rebuilt(lambda e: [shifted.get(id(e), e)]))


def working_cavity(
    lattice: Lattice, optics: Integrals, voltage: float | None, harmonic: int | None
) -> Element:
    """One cavity on the stable phase, for all those of the lowest frequency.

    What is not given is the lattice's own. A lattice without RF gets the usual voltage and frequency.
    """
    own = [
        e.harmonic
        for e in lattice.line.elements
        if e.harmonic >= 1 and (e.voltage or not main_voltage(lattice))
    ]
    harmonic = harmonic or (round(min(own)) if own else None)
    return stable_cavity("working_rf", optics, voltage or main_voltage(lattice) or None, harmonic)


def working_rf(lattice: Lattice, optics: Integrals, how: Operation) -> list[Element]:
    """The main cavity and then the harmonic ones: the lattice's, or one that is set for a flat potential.

    The main one makes up what they take from the beam. A factor on the bunch length stands in their place.
    """
    main = working_cavity(lattice, optics, how.voltage, how.harmonic)
    higher = [] if how.lengthening != 1 else _harmonic_cavities(lattice, main)
    gain = optics.energy_loss - sum(e.voltage * math.sin(e.phase) for e in higher)
    if n := how.harmonic_cavity:
        gain = optics.energy_loss * n**2 / (n**2 - 1)
    if abs(gain) >= main.voltage:
        raise InputError(
            f"With the harmonic cavity the main RF must give {gain / 1e6:.4g} MeV a turn, and it has "
            f"{main.voltage / 1e6:.4g} MV. Raise it with `voltage=`."
        )
    slope = math.copysign(math.sqrt(main.voltage**2 - gain**2), math.cos(main.phase))
    if n:  # the first two derivatives of the sum vanish
        higher = [_cavity_of(n * main.harmonic, complex(-slope / n, -gain / n**2))]
    return [replace(main, phase=math.atan2(gain, slope)) if higher else main, *higher]


def with_working_rf(lattice: Lattice, *cavities: Element, lumped_loss: bool = True) -> Lattice:
    """The whole ring with these cavities in place of its own: at the first of those, or else at its end.

    With `lumped_loss`, the energy that they make up is lost just in front of them, and nowhere else.
    """
    row = list(lattice.whole().line.elements)
    places = [index for index, e in enumerate(row) if e.kind == "cavity"]
    for index, e in enumerate(row):
        if e.kind == "cavity" or (lumped_loss and e.kind == "energy_loss"):
            row[index] = Element(e.name, "drift", e.length, **apertures_of(e))
    loss = Element(
        "working_loss", "energy_loss", energy_loss=sum(e.voltage * math.sin(e.phase) for e in cavities)
    )
    place = places[0] if places else len(row)
    row[place:place] = [loss, *cavities] if lumped_loss else cavities
    return replace(lattice, line=Line(lattice.name, tuple(row)), periods=1)


def with_frequency_for(lattice: Lattice, stretch: float) -> Lattice:
    """With each cavity tuned to an orbit that is longer than the design's by the part `stretch`.

    The frequency is that for a beam at the speed of light, as pyAT and our tracker have it.
    """
    factor = 1 / ((1 + stretch) * lorentz_beta(lattice.energy))

    def tuned(e: Element) -> list[Element]:
        return [replace(e, harmonic=round(e.harmonic) * factor) if e.harmonic > 0 else e]

    return replace(lattice, line=lattice.line.rebuilt(tuned))
