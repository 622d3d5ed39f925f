"""The beam in each of a ring's straights, and the brightness that an undulator gets from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.batch_optics import BatchIntegrals
from ..lattice.cutting import cut_at
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..lattice.spaces import Space, free_spaces, longest_spaces, straights_among
from ..optics.linear import lattice_optics, periodic_modes
from ..physics.constants import C_Q
from ..physics.operation import Operation
from ..physics.scattering import Bunch
from ..physics.undulator import Electrons, Light, Undulator, brightest_light, harmonic_light, tuning_range
from ..support.arrays import Complex, Real
from ..support.errors import InputError
from .lifetime import Bunches
from .operated_ring import as_run

NOMINAL_CURRENT = 0.1
"""[A] What the brightness is scaled to when no current is asked for."""
_USUAL_PHOTONS = (5.8e3, 10e3)
"""[eV], from electrons of 2.7 GeV. The default undulator's fifth and ninth harmonics begin near them."""


class SourceBeam(NamedTuple):
    """The electron beam at the centre of a straight: rms values with the energy spread, in m and rad."""

    s: float
    length: float
    size_x: float
    size_y: float
    divergence_x: float
    divergence_y: float
    beta_x: float
    beta_y: float
    dispersion: float


def current_text(current: float | None) -> str:
    return f"at {1e3 * current:g} mA with IBS" if current else f"for {1e3 * NOMINAL_CURRENT:g} mA without IBS"


def _modes_in(lattice: Lattice, straights: Sequence[Space]) -> Complex:
    """[straight, (x, px, y, py), (first mode, second mode, dispersion)] at each centre."""
    centres = [straight.s for straight in straights]
    row = cut_at(lattice.line.elements * lattice.periods, centres)
    places = np.abs(boundaries(row)[:, None] - centres).argmin(axis=0)
    modes = periodic_modes(Lattice(Line(lattice.name, tuple(row)), lattice.energy))
    return np.asarray(modes.vectors[np.append(0, modes.steps.ends)[places], :4])


def _electrons_in(modes: Complex, bunch: Bunch, current: float | None) -> Electrons:
    """The beam where the ring has these modes. In a coupled ring, both add to each plane."""
    emittances = np.broadcast_arrays(bunch.emittance_x, bunch.emittance_y, bunch.energy_spread**2)
    x, px, y, py = np.sqrt(np.abs(modes) ** 2 @ emittances)
    return Electrons(bunch.energy, current or NOMINAL_CURRENT, bunch.energy_spread, (x, y), (px, py))


def sources_in(lattice: Lattice, straights: Sequence[Space], bunch: Bunch) -> list[SourceBeam]:
    sources = []
    for straight, z in zip(straights, _modes_in(lattice, straights) if straights else (), strict=True):
        beam = _electrons_in(z, bunch, None)
        optics = abs(z[0, 0]) ** 2, abs(z[2, 1]) ** 2, z[0, 2].real
        sources.append(SourceBeam(*straight, *map(float, (*beam.sizes, *beam.divergences, *optics))))
    return sources


@dataclass(frozen=True, eq=False)
class Beamline:
    """An undulator in a host's brightest straight. Its light judges rings that keep the optics there."""

    host: Lattice
    operation: Operation
    undulator: Undulator
    given_energies: Sequence[float] = ()
    """Of the photons [eV]. The default ones grow with the square of the beam's energy."""

    @cached_property
    def photon_energies(self) -> Real:
        usual = np.array(_USUAL_PHOTONS) * (self.host.energy / 2.7e9) ** 2
        return np.array(self.given_energies, dtype=float) if len(self.given_energies) else usual

    @cached_property
    def _as_run(self) -> Lattice:
        return as_run(self.host, self.operation)

    @cached_property
    def bunch(self) -> Bunch:
        """The host's. Every other ring gets its vertical emittance."""
        return Bunches(self._as_run, self.operation, force=True).stored()

    def _light(self, modes: Complex, bunch: Bunch) -> Light:
        beam = _electrons_in(modes, bunch, self.operation.current)
        return brightest_light(self.undulator, beam, self.photon_energies)

    @cached_property
    def _source(self) -> tuple[Space, Complex]:
        """The brightest straight that holds the undulator, or else of the longest, and the modes there."""
        straights = straights_among(free_spaces(self.host), self.undulator.length) or longest_spaces(
            self.host
        )
        sources = zip(straights, _modes_in(self._as_run, straights), strict=True)
        return max(sources, key=lambda source: self._light(source[1], self.bunch).brightness.prod())

    @cached_property
    def of_host(self) -> Light:
        energies = self.photon_energies
        if (energies > 0).all() and (light := self._light(self._source[1], self.bunch)).harmonic.all():
            return light
        lowest, *_, highest = tuning_range(self.undulator, self.host.energy) / 1e3
        raise InputError(
            f"No harmonic of the undulator reaches one of the photon energies {(energies / 1e3).round(3)} "
            f"keV. It tunes from {lowest:.3g} to {highest:.3g} keV: give other `photon_energies=`."
        )

    def brightness(self, ring: Lattice) -> Real:
        """At each photon energy, as `compare` finds it [photons/s/m²/rad² in 0.1 % bandwidth]."""
        lattice = as_run(ring, replace(self.operation, emittance_y=None))
        bunch = Bunches(lattice, self.operation.but(emittance_y=self.bunch.emittance_y), force=True).stored()
        return self._light(_modes_in(lattice, [self._source[0]])[0], bunch).brightness

    @cached_property
    def _added(self) -> Real:
        """What the undulators and intrabeam scattering add to the host's radiation integrals, in effect."""
        bare, run = lattice_optics(self.host), lattice_optics(self._as_run)
        excitation = C_Q * self.bunch.gamma**2
        i3 = self.bunch.energy_spread**2 * (2 * run.i2 + run.i4) / excitation
        i5 = self.bunch.emittance_x * (run.i2 - run.i4) / excitation
        return np.array([0.0, run.i2 - bare.i2, i3 - bare.i3, run.i4 - bare.i4, i5 - bare.i5])

    def estimate(self, integrals: BatchIntegrals) -> Real:
        """[photon energy, ring]: `brightness`, if scattering heats each ring as fast as it does the host."""
        ring = BatchIntegrals(*np.array(integrals) + self._added[:, None])
        excitation = C_Q * self.bunch.gamma**2
        jx = np.clip(ring.jx, 0.05, 2.95)  # a search may try rings that do not damp
        bunches: Any = {
            "emittance_x": excitation * ring.i5 / (ring.i2 * jx),
            "energy_spread": np.sqrt(excitation * ring.i3 / (ring.i2 * (3 - jx))),
        }
        beam = _electrons_in(self._source[1], replace(self.bunch, **bunches), self.operation.current)
        settings = zip(self.of_host.harmonic.astype(int), self.of_host.k[:, None], strict=True)
        return np.array([harmonic_light(self.undulator, beam, n, k).brightness for n, k in settings])

    def merit(self, integrals: BatchIntegrals) -> Real:
        """For a search to lower. With the factor, it changes about as the emittance's logarithm does."""
        return np.asarray(-1.5 * np.log(self.estimate(integrals)).mean(axis=0))
