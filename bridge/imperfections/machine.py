"""A ring with errors in pyAT, as its control room sees and sets it."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.exporters import to_pyat

from ..engines.pyat import import_at
from ..lattice.element import Element
from ..lattice.model import Lattice, Line
from ..physics.constants import SPEED_OF_LIGHT
from ..support.arrays import Real

WEAKEST_PATTERN = 2e-3
"""Singular values below this part of the largest are left out: they ask for large kicks and gain little."""
_SETTINGS = ("KickAngle", "PolynomA", "PolynomB", "Voltage", "Frequency", "TimeLag", "PhaseLag")
"""The attributes of a pyAT element that a step of the correction may change."""


class CorrectionError(Exception):
    """A seed cannot be brought into operation. The message says at which step."""


@dataclass(frozen=True, eq=False)
class Model:
    """What the control room knows: the ideal ring's places, optics and response matrices."""

    monitors: NDArray[np.uint32]
    correctors: NDArray[np.uint32]
    quadrupoles: tuple[list[int], list[int]]
    """The focusing and the defocusing ones, with which the tunes are set."""
    tunes: Real
    beta: Real
    """[monitor, plane]"""
    trajectory_response: list[Real]
    orbit_correction: list[Real]
    """For each plane, from the readings to the kicks that would cause them."""


def _in_pyat(lattice: Lattice) -> Any:
    """In 4D. Each element of the lattice must be one element in pyAT."""
    ring = to_pyat(lattice, force=True)
    ring.disable_6d()
    assert len(ring) == lattice.line.size
    return ring


def _tune_knobs(ring: Any) -> tuple[list[int], list[int]]:
    """The straight quadrupoles; where those are not of both signs, every magnet with a gradient."""
    gradients = {
        i: e.PolynomB[1] for i, e in enumerate(ring) if e.Length and len(getattr(e, "PolynomB", ())) > 1
    }
    straight = {i: k for i, k in gradients.items() if not getattr(ring[i], "BendingAngle", 0)}
    for chosen in (straight, gradients):
        knobs = [i for i, k in chosen.items() if k > 0], [i for i, k in chosen.items() if k < 0]
        if all(knobs):
            break
    return knobs


def tunes_and_optics(ring: Any, places: NDArray[np.uint32]) -> tuple[Real, Any]:
    """The tunes with their integer parts, and pyAT's optics at these places."""
    twiss = ring.get_optics(import_at().All)[2]
    steps = (np.diff(twiss.mu[:, :2], axis=0) + np.pi / 2) % (2 * np.pi) - np.pi / 2  # a step back is no turn
    return steps.sum(axis=0) / (2 * np.pi), twiss[places]


def places_of(lattice: Lattice, kind: str) -> list[int]:
    return [index for index, e in enumerate(lattice.line.elements) if e.kind == kind]


def model_of(ideal: Lattice) -> Model:
    at = import_at()
    ring = _in_pyat(ideal)
    monitors, correctors = (
        ring.get_uint32_index(places_of(ideal, kind)) for kind in ("monitor", "corrector")
    )
    trajectories = []
    corrections = []
    start = ring.get_optics()[0]
    for plane in "hv":
        trajectory = at.TrajectoryResponseMatrix(ring, plane, monitors, correctors)
        trajectories.append(trajectory.build_analytical(twiss_in={"beta": start.beta, "alpha": start.alpha}))
        orbit = at.OrbitResponseMatrix(ring, plane, monitors, correctors)
        orbit.build_analytical()
        orbit.solve()
        values = orbit.singular_values
        corrections.append(orbit.correction_matrix(int((values > WEAKEST_PATTERN * values[0]).sum())))
    tunes, twiss = tunes_and_optics(ring, monitors)
    return Model(monitors, correctors, _tune_knobs(ring), tunes, twiss.beta, trajectories, corrections)


def _settings_of(element: Any) -> dict[str, Any]:
    return {key: np.array(getattr(element, key), dtype=float) for key in _SETTINGS if hasattr(element, key)}


def _change(key: str, before: dict[str, Any], now: dict[str, Any], size: int) -> Real:
    """Of an array, which a step may have lengthened."""
    old, new = (np.pad(each.get(key, []), (0, size))[:size] for each in (before, now))
    return np.asarray(new - old)


def _plus(strengths: Sequence[float], polynomial: Real) -> tuple[float, ...]:
    """K_n of the orders from 1, with pyAT's coefficients K_n/n! added."""
    if not polynomial[1:].any():
        return tuple(strengths)
    total = np.pad(strengths, (0, max(0, len(polynomial) - len(strengths))))
    for order in range(1, len(polynomial)):
        total[order] += math.factorial(order) * polynomial[order]
    return tuple(np.trim_zeros(total, "b").tolist())


def _rf_lag(settings: dict[str, Any]) -> float:
    """[rad]. The synchronous phase falls by as much as this rises."""
    wave_number = math.tau * settings["Frequency"] / SPEED_OF_LIGHT
    return float(wave_number * settings.get("TimeLag", 0.0) + settings.get("PhaseLag", 0.0))


def _with_changes(e: Element, before: dict[str, Any], now: dict[str, Any]) -> Element:
    """The element with all that was changed in its pyAT twin."""
    if all(np.array_equal(before.get(key, ()), values) for key, values in now.items()):
        return e
    if e.kind == "cavity":
        harmonic = e.harmonic * float(now["Frequency"] / before["Frequency"])
        phase = e.phase - (_rf_lag(now) - _rf_lag(before))
        return replace(
            e, voltage=e.voltage + float(now["Voltage"] - before["Voltage"]), harmonic=harmonic, phase=phase
        )
    size = max(1, len(now.get("PolynomB", ())), len(now.get("PolynomA", ())))
    normal, skew = (_change(key, before, now, size) for key in ("PolynomB", "PolynomA"))
    dipole_kick = complex(-normal[0], skew[0]) * (e.length or 1.0)
    kick = (complex(*_change("KickAngle", before, now, 2)) + dipole_kick) * cmath.exp(1j * e.tilt)
    return replace(
        e, kn=_plus(e.kn, normal), ks=_plus(e.ks, skew), hkick=e.hkick + kick.real, vkick=e.vkick + kick.imag
    )


class Machine:
    """The steps of a correction change `ring`, which is the lattice in pyAT, in place."""

    def __init__(self, lattice: Lattice, model: Model, monitor_zeros: Real) -> None:
        self.ring = _in_pyat(lattice)
        self.model = model
        self.orbit = np.zeros(6)
        """The last closed orbit that was found, at the start of the ring."""
        self._lattice = lattice
        self._monitor_zeros = monitor_zeros
        self._first_settings = [_settings_of(element) for element in self.ring]

    @property
    def lattice(self) -> Lattice:
        """The ring with its errors, and with every setting as it is now."""
        rows = zip(self._lattice.line.elements, self._first_settings, self.ring, strict=True)
        row = tuple(_with_changes(e, first, _settings_of(element)) for e, first, element in rows)
        return replace(self._lattice, line=Line(self._lattice.name, row))

    def steer(self, kicks: Real) -> None:
        """Add kicks [plane, corrector] [rad]."""
        for index, kick in zip(self.model.correctors, kicks.T, strict=True):
            self.ring[index].KickAngle += kick

    def set_sextupoles(self, share: float) -> None:
        """Set all fields above the quadrupole's to this part of their first strength."""
        for element, first in zip(self.ring, self._first_settings, strict=True):
            if len(first.get("PolynomB", ())) > 2:
                element.PolynomA[2:] = share * first["PolynomA"][2:]
                element.PolynomB[2:] = share * first["PolynomB"][2:]

    def first_turn_readings(self) -> Real:
        """[plane, monitor] [m], of a beam that starts on the axis."""
        track = self.ring.track(np.zeros(6), refpts=self.model.monitors)[0]
        return np.asarray(track[[0, 2], 0, :, 0] - self._monitor_zeros)

    def positions(self) -> Real:
        """[plane, monitor]: the true closed orbit [m]."""
        orbit, at_monitors = self.ring.find_orbit4(0.0, self.model.monitors, guess=self.orbit.copy())
        if not np.isfinite(at_monitors).all():
            raise CorrectionError("there is no closed orbit")
        self.orbit = orbit
        return np.asarray(at_monitors[:, [0, 2]].T, dtype=float)

    def readings(self) -> Real:
        """[plane, monitor]: the closed orbit as the monitors read it [m]."""
        return self.positions() - self._monitor_zeros

    def tune_miss(self) -> float:
        """How far the worse fractional tune is from the model's."""
        self.positions()
        try:
            tunes = self.ring.get_tune(orbit=self.orbit)[:2]
        except (import_at().AtError, ValueError, np.linalg.LinAlgError):
            tunes = np.nan
        if not np.isfinite(tunes).all():
            raise CorrectionError("the motion about the closed orbit is unstable")
        return float(np.abs((tunes - self.model.tunes + 0.5) % 1 - 0.5).max())
