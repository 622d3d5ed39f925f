"""A ring with errors, as its control room sees and sets it."""

from abc import ABC, abstractmethod

import numpy as np

from ..optics.linear import optics_along, periodic_vectors
from ..optics.newton import CLOSED, close_orbits
from ..support.arrays import Complex, Real
from ..support.errors import UnstableError
from ..tracking.orbits import normal_modes
from .model import Model, TwoKnobs
from .optics_fit import MOMENTUM_STEP, MeasuredResponse
from .random_errors import Monitors
from .response import Matrices, Places

_OFFSETS = 1e-9 * np.eye(6, 6, 1)
"""[coordinate, particle]: the orbit itself, and five particles beside it that give the matrices."""
_MOST_ROUNDS = 40
_CHROMATIC_STEP = 1e-5


class CorrectionError(Exception):
    """A seed cannot be brought into operation. The message says at which step."""


class TrueBeam(ABC):
    """The true state of the beam in a ring with errors. A correction never looks at it."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.orbit = np.zeros(6)
        """The last closed orbit that was found, at the start of the ring. The RF frequency sets its δ."""
        self._turn = model.matrices.turn
        self._end = model.everywhere[-1:]
        self._positions: Real | None = None
        self._tunes: Real | None = None
        self._has_changed = True

    @abstractmethod
    def _track(self, particles: Real, places: Places, same_ring: bool) -> Real:
        """[place, coordinate, particle] in one turn. `same_ring`: nothing has changed since the last call."""

    def _changed(self) -> None:
        self._positions = None
        self._tunes = None
        self._has_changed = True

    def _tracked(self, particles: Real, places: Places) -> Real:
        found = self._track(particles, places, not self._has_changed)
        self._has_changed = False
        return found

    def _matrices_about(self, orbit: Real, places: Places) -> Real:
        found = self._tracked(orbit[:, None] + _OFFSETS, places)[:, :5]
        return np.asarray((found[:, :, 1:] - found[:, :, :1]) / _OFFSETS[0, 1])

    def _closed(self, guess: Real) -> tuple[Real, Real]:
        """The closed orbit at the start and at the monitors. The last matrix serves while it converges."""
        places = np.append(self.model.monitors, self._end)
        turn = self._turn
        last = np.inf
        found = np.zeros(0)

        def one_turn(start: Real) -> tuple[Real, Real]:
            nonlocal turn, last, found
            found = self._tracked(start, places)[:, :4]
            miss = np.abs(found[-1] - start[:4]).max()
            if miss > max(CLOSED, 0.05 * last):
                turn = self._matrices_about(start[:, 0], self._end)[0]
            last = miss
            return found[-1], turn[None, :4, :4]

        orbit = close_orbits(one_turn, guess[:, None], _MOST_ROUNDS)[:, 0]
        if not np.isfinite(orbit).all():
            raise CorrectionError("there is no closed orbit")
        self._turn = turn
        return orbit, found[:-1, [0, 2], 0].T

    def positions(self) -> Real:
        """[plane, monitor]: the closed orbit [m]."""
        if self._positions is None:
            self.orbit, self._positions = self._closed(self.orbit)
        return self._positions

    def matrices(self, places: Places) -> Matrices:
        """About the closed orbit. Raises `CorrectionError` if that motion is unstable."""
        self.positions()
        places = np.union1d(places, self._end)
        found = Matrices(places, self._matrices_about(self.orbit, places))
        self._tunes = _fractional_tunes(found.turn)
        self._turn = found.turn
        return found

    def tunes(self) -> Real:
        """The fractional tunes."""
        if self._tunes is None:
            self.matrices(self._end)
        assert self._tunes is not None
        return self._tunes

    def path_excess(self) -> float:
        """By how much the closed orbit is longer than the design orbit [m]."""
        self.positions()
        return float(self._tracked(self.orbit[:, None], self._end)[0, 5, 0])


def _fractional_tunes(turn: Real) -> Real:
    tunes = normal_modes(turn[:4, :4]).tunes
    if not np.isfinite(tunes).all():
        raise CorrectionError("the motion about the closed orbit is unstable")
    return tunes


class Machine(TrueBeam):
    """What a control room can measure and set. `TrueBeam` has the truth, which is for the report alone."""

    def __init__(self, model: Model, monitors: Monitors) -> None:
        super().__init__(model)
        self.monitors = monitors
        correctors = [model.row.elements[index] for index in model.correctors]
        self.kicks = np.array([(e.hkick, e.vkick) for e in correctors], dtype=float).T
        """[plane, corrector] [rad]"""
        self.trims = [np.zeros(windings.size) for windings in model.trims]
        """The K1·l [1/m] of the normal trims, and of the skew ones."""

    @abstractmethod
    def _add_kicks(self, kicks: Real) -> None: ...

    @abstractmethod
    def _add_fields(self, indices: Places, order: int, integrated: Complex) -> None:
        """To these elements, as in `ElementArrays.fields`."""

    @abstractmethod
    def _set_sextupoles(self, fraction: float) -> None: ...

    def steer(self, kicks: Real) -> None:
        """Add kicks [plane, corrector] [rad]."""
        kicks = kicks * self.model.steers
        self.kicks = self.kicks + kicks
        self._add_kicks(kicks)
        self._changed()

    def trim(self, steps: list[Real]) -> None:
        """Add to the normal and to the skew trims."""
        self.trims = [now + step for now, step in zip(self.trims, steps, strict=True)]
        for windings, step, unit in zip(self.model.trims, steps, (1 + 0j, 1j), strict=True):
            self._add_fields(windings.elements, 1, unit * windings.shares * step[windings.trim_of])
        self._changed()

    def turn_knobs(self, knobs: TwoKnobs, order: int, steps: Real) -> None:
        self._add_fields(knobs.elements, order, (knobs.patterns @ steps).astype(complex))
        self._changed()

    def set_sextupoles(self, fraction: float) -> None:
        """Set all fields above the quadrupole's to this part of their first strength."""
        self._set_sextupoles(fraction)
        self._changed()

    def change_rf(self, delta: float) -> None:
        """Change the RF frequency by as much as changes the momentum by `delta`."""
        self.orbit = self.orbit + delta * np.eye(6)[4]
        self._changed()

    def _read(self, positions: Real) -> Real:
        """Zero in a plane that a monitor does not read."""
        return np.asarray(self.monitors.read(positions) * self.model.reads)

    def first_turn_readings(self) -> Real:
        """[plane, monitor] [m], of a beam that starts on the axis."""
        return self._read(self._tracked(np.zeros((6, 1)), self.model.monitors)[:, [0, 2], 0].T)

    def readings(self) -> Real:
        """[plane, monitor]: the closed orbit as the monitors read it [m]."""
        return self._read(self.positions())

    def tune_misses(self) -> Real:
        """How far the fractional tunes are above the model's."""
        return _wrapped(self.tunes() - self.model.tunes)

    def chromaticity(self) -> Real:
        """From the tunes at two RF frequencies."""
        before = self.tunes()
        beside, _ = self._closed(self.orbit + _CHROMATIC_STEP * np.eye(6)[4])
        after = _fractional_tunes(self._matrices_about(beside, self._end)[0])
        return _wrapped(after - before) / _CHROMATIC_STEP

    def measure_response(self) -> MeasuredResponse:
        """The orbit response and the dispersion as the monitors show them. The orbit's change is linear."""
        model = self.model
        fit = model.optics_fit
        matrices = self.matrices(np.union1d(model.monitors, fit.correctors))
        response = matrices.orbit_response(model.monitors, fit.correctors)
        dispersion = matrices.dispersion(model.monitors)
        return MeasuredResponse(
            self.monitors.read_change(response * fit.kicks) / fit.kicks,
            self.monitors.read_change(dispersion * MOMENTUM_STEP) / MOMENTUM_STEP,
        )


def _wrapped(turns: Real) -> Real:
    return np.asarray((turns + 0.5) % 1 - 0.5)


class TrueOptics:
    """The optics that a machine truly has, as it is set now."""

    def __init__(self, machine: Machine) -> None:
        model = machine.model
        matrices = machine.matrices(model.everywhere)
        try:
            vectors = matrices.from_start @ periodic_vectors(_symplectic_part(matrices.turn), coupled=True)
        except UnstableError:
            raise CorrectionError("the motion about the closed orbit is unstable") from None
        self.beta: Real = np.abs(vectors[model.monitors][:, (0, 2), (0, 1)].T) ** 2
        """[plane, monitor] [m]"""
        self.beat: Real = self.beta / model.beta[:, model.monitors] - 1
        """[plane, monitor]: relative to the ideal ring's β."""
        self.dispersion = matrices.dispersion(model.monitors)
        self.whole = optics_along(model.ideal, model.modes_with(vectors))
        """Its radiation integrals are those of the ideal bends, with the true optical functions."""


def _symplectic_part(turn: Real) -> Real:
    """Finite differences leave a matrix that grows or damps by about 1e-7 a turn. This one does not."""
    values, vectors = np.linalg.eig(turn[:4, :4])
    steady = turn.copy()
    steady[:4, :4] = (vectors * (values / np.abs(values)) @ np.linalg.inv(vectors)).real
    return steady
