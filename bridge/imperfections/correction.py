"""Bring a ring with errors into operation in pyAT: the first turn, the closed orbit, and the tunes."""

import contextlib
import io
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engines.pyat import import_at
from ..support.arrays import Real

_WEAKEST_PATTERN = 2e-3
"""Singular values below this part of the largest are left out: they ask for large kicks and gain little."""
_FARTHEST_READING = 0.005
"""[m]: in the first turn, a beam that is farther off counts as lost."""
_RAMP = (0.0, 0.25, 0.5, 0.75, 1.0)
"""The sextupoles are switched on in these steps."""
_TUNE_DRIFT = 0.02
"""During the ramp the tunes are corrected if they are off by more."""
_TUNE_MISS = 1e-3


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


def _optics(ring: Any, places: Any) -> tuple[Real, Any]:
    """The tunes with their integer parts, and the optics at these places."""
    twiss = ring.get_optics(import_at().All)[2]
    steps = (np.diff(twiss.mu[:, :2], axis=0) + np.pi / 2) % (2 * np.pi) - np.pi / 2  # a step back is no turn
    return steps.sum(axis=0) / (2 * np.pi), twiss[places]


def model_of(ring: Any, monitors: list[int], correctors: list[int]) -> Model:
    at, places = import_at(), [ring.get_uint32_index(each) for each in (monitors, correctors)]
    trajectories, corrections = [], []
    start = ring.get_optics()[0]
    for plane in "hv":
        trajectory = at.TrajectoryResponseMatrix(ring, plane, *places)
        trajectories.append(trajectory.build_analytical(twiss_in={"beta": start.beta, "alpha": start.alpha}))
        orbit = at.OrbitResponseMatrix(ring, plane, *places)
        orbit.build_analytical()
        orbit.solve()
        values = orbit.singular_values
        corrections.append(orbit.correction_matrix(int((values > _WEAKEST_PATTERN * values[0]).sum())))
    tunes, twiss = _optics(ring, places[0])
    return Model(places[0], places[1], _tune_knobs(ring), tunes, twiss.beta, trajectories, corrections)


@dataclass(eq=False)
class Machine:
    """A ring with errors, which is changed in place. No two of its places may share an element."""

    ring: Any
    model: Model
    monitor_zeros: Real
    orbit: Real = field(default_factory=lambda: np.zeros(6))

    def _steer(self, kicks: Real) -> None:
        for index, kick in zip(self.model.correctors, kicks.T, strict=True):
            self.ring[index].KickAngle += kick

    def _thread_first_turn(self) -> None:
        """Correct the trajectory as far as the beam gets, until it gets round."""
        reached = 0
        for _ in range(len(self.model.monitors) + 3):
            track = self.ring.track(np.zeros(6), refpts=self.model.monitors)[0]
            readings = track[[0, 2], 0, :, 0] - self.monitor_zeros
            seen = int(np.cumprod((np.abs(readings) < _FARTHEST_READING).all(axis=0)).sum())
            if seen <= reached:
                break
            kicks = [
                np.linalg.lstsq(response[:seen], reading[:seen], rcond=10 * _WEAKEST_PATTERN)[0]
                for response, reading in zip(self.model.trajectory_response, readings, strict=True)
            ]
            self._steer(-np.array(kicks))
            reached = seen
        if reached < len(self.model.monitors):
            raise CorrectionError(
                f"the first turn gets no further than monitor {reached} of {len(self.model.monitors)}"
            )

    def positions(self, when: str = "") -> Real:
        """[plane, monitor]: the closed orbit [m]."""
        orbit, at_monitors = self.ring.find_orbit4(0.0, self.model.monitors, guess=self.orbit.copy())
        if not np.isfinite(at_monitors).all():
            raise CorrectionError(f"there is no closed orbit{when}")
        self.orbit = orbit
        return np.asarray(at_monitors[:, [0, 2]].T, dtype=float)

    def _correct_orbit(self, when: str, rounds: int) -> None:
        """A step that makes the orbit worse, or loses it, is halved."""
        readings, gain = self.positions(when) - self.monitor_zeros, 1.0
        for _ in range(rounds):
            kicks = -gain * np.array(
                [m @ row for m, row in zip(self.model.orbit_correction, readings, strict=True)]
            )
            self._steer(kicks)
            with contextlib.suppress(CorrectionError):
                after = self.positions() - self.monitor_zeros
                if np.linalg.norm(after) < np.linalg.norm(readings):
                    readings = after
                    continue
            self._steer(-kicks)
            gain /= 2

    def _tune_miss(self, when: str) -> float:
        at = import_at()
        self.positions(when)
        try:
            tunes = self.ring.get_tune(orbit=self.orbit)[:2]
        except (at.AtError, ValueError, np.linalg.LinAlgError):
            tunes = np.nan
        if not np.isfinite(tunes).all():
            raise CorrectionError(f"the motion about the closed orbit is unstable{when}")
        return float(np.abs((tunes - self.model.tunes + 0.5) % 1 - 0.5).max())

    def _correct_tunes(self, when: str, allowed: float) -> None:
        if self._tune_miss(when) > allowed and all(self.model.quadrupoles):
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    import_at().fit_tune(self.ring, *self.model.quadrupoles, self.model.tunes % 1, tol=1e-9)
            except (import_at().AtError, ValueError, np.linalg.LinAlgError):
                raise CorrectionError(f"the beam is lost while the tunes are corrected{when}") from None

    def commission(self) -> None:
        """The first turn is found without sextupoles. Raises `CorrectionError`."""
        nonlinear = [
            (strengths, strengths[2:].copy())
            for e in self.ring
            if len(getattr(e, "PolynomB", ())) > 2
            for strengths in (e.PolynomA, e.PolynomB)
        ]
        for share in _RAMP:
            for strengths, full in nonlinear:
                strengths[2:] = share * full
            if not share:
                self._thread_first_turn()
            when = f" with the sextupoles at {share:.0%}"
            self._correct_orbit(when, 2 if share else 4)
            self._correct_tunes(when, _TUNE_DRIFT)
        for _ in range(3):
            self._correct_orbit(when, 2)
            self._correct_tunes(when, _TUNE_MISS / 10)

    def optics(self) -> tuple[Real, Any]:
        """The tunes, and the optics at the monitors. Raises `CorrectionError` if the tunes were missed."""
        self._tune_miss("")
        tunes, twiss = _optics(self.ring, self.model.monitors)
        if not np.abs(tunes - self.model.tunes).max() < _TUNE_MISS:
            raise CorrectionError(f"the tunes end at {tunes[0]:.3f} and {tunes[1]:.3f}")
        return tunes, twiss
