"""The trims that bring a measured orbit response and dispersion back to the ideal ring's.

It is the fit of LOCO (J. Safranek, Nucl. Instrum. Methods A 388, 27, 1997), with the trims and each
monitor's gain and roll as its parameters. A trim turns the orbit at its place into a kick, so it changes the
response by a product of two vectors. The normal equations follow from those vectors without the Jacobian.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..optics.linear import LatticeOptics
from ..optimisation.linear_limits import BoundedStep
from ..support.arrays import Real
from .response import Matrices, Places
from .trims import Trims, Windings

_MOST_KICKS = 300
_ORBIT_OF_A_KICK = 2e-4
"""The rms orbit change [m] with which each corrector's response is measured."""
MOMENTUM_STEP = 0.01
"""The span of δ over which the dispersion is measured."""
_DISPERSION_WEIGHTS = (0.1, 0.3)
"""In x and y. At 1, a dispersion error that doubles ℋ counts as much as a response that is wholly wrong."""
_WEAKEST_TRIMS = 3e-3
"""A pattern of trims whose effect is less than this part of the strongest one's is held back."""
_LOOSE_MONITORS = 0.01
"""How much a monitor's gain or roll counts against it, beside its row of the response."""


class MeasuredResponse(NamedTuple):
    response: Real
    """[plane of the reading, monitor, plane of the kick, corrector] [m/rad]"""
    dispersion: Real
    """[plane, monitor] [m]"""


class _Block(NamedTuple):
    """The readings in one plane for the kicks in one plane, all weighted."""

    plane: int
    kick_plane: int
    onwards: Real
    """[monitor, trimmed element]: the reading for a unit orbit there and a unit of its trim."""
    arriving: Real
    """[trimmed element, column]: the orbit there."""
    of_monitors: Real
    """[monitor, column]: what a monitor's gain, or its roll, adds to its row."""
    explained: Real
    """[monitor, trimmed element]: the part of each trim's effect that the monitor's error could explain."""


class OpticsFit:
    """`beta` is [plane, place], and `ideal` holds the matrices at every place."""

    def __init__(
        self,
        ideal: Matrices,
        beta: Real,
        optics: LatticeOptics,
        monitors_and_planes: tuple[Places, NDArray[np.bool]],
        correctors_and_planes: tuple[Places, NDArray[np.bool]],
        trims: Trims,
    ) -> None:
        monitors, reads = monitors_and_planes
        correctors, steers = correctors_and_planes
        self._reads = reads
        self._ideal = ideal
        self._monitors = monitors
        spread = np.linspace(0, len(correctors) - 1, min(len(correctors), _MOST_KICKS))
        chosen = np.union1d(spread.round().astype(int), steers.argmax(axis=1))
        self.correctors = correctors[chosen]
        """Those whose response is measured."""
        response = ideal.orbit_response(monitors, self.correctors)
        self._wanted = MeasuredResponse(response, ideal.dispersion(monitors))
        own_plane = response[(0, 1), :, (0, 1)]
        self.kicks: Real = _ORBIT_OF_A_KICK / np.sqrt(np.mean(own_plane**2, axis=1))
        """[plane, corrector]: with which it is measured [rad]."""
        # With these weights each entry of the ideal response is a cosine.
        sines = np.sqrt(2 * np.abs(np.sin(math.pi * np.array([[optics.tune_x], [optics.tune_y]]))))
        self._of_rows = reads * sines / np.sqrt(beta[:, monitors])
        self._of_kicks = steers[:, chosen] * sines / np.sqrt(beta[:, self.correctors])
        usual_invariant = optics.i5 / optics.i3
        weights = np.sqrt(np.array(_DISPERSION_WEIGHTS) * len(self.correctors) / usual_invariant)
        self._of_dispersion = weights / sines[:, 0]
        self._trims = trims
        self._blocks = (
            [self._block(trims.normal, 0, 0, -1.0), self._block(trims.normal, 1, 1, 1.0)],
            [self._block(trims.skew, 0, 1, 1.0), self._block(trims.skew, 1, 0, 1.0)],
        )
        self._solvers = [
            _solver(blocks, windings) for blocks, windings in zip(self._blocks, trims, strict=True)
        ]

    def _columns(self, measured: MeasuredResponse, of_plane: int, kick_plane: int, plane: int) -> Real:
        """[place, column]: the orbit in `of_plane` for each kick, as weighted for readings in `plane`.

        The momentum counts as one more horizontal kick.
        """
        columns = measured.response[of_plane, :, kick_plane] * self._of_kicks[kick_plane]
        if kick_plane == 1:
            return np.asarray(columns)
        return np.column_stack((columns, measured.dispersion[of_plane] * self._of_dispersion[plane]))

    def _block(self, windings: Windings, plane: int, kick_plane: int, sign: float) -> _Block:
        """A thick element acts with the mean of its two ends."""
        ideal = self._ideal
        ends = windings.elements, windings.elements + 1
        onwards = sum(ideal.orbit_response(self._monitors, end)[plane, :, plane] for end in ends) / 2
        there = [
            MeasuredResponse(ideal.orbit_response(end, self.correctors), ideal.dispersion(end))
            for end in ends
        ]
        arriving = sum(self._columns(each, kick_plane, kick_plane, plane) for each in there) / 2
        rows = self._of_rows[plane][:, None]
        of_monitors = rows * self._columns(self._wanted, kick_plane, kick_plane, plane)
        of_monitors /= np.linalg.norm(of_monitors, axis=1, keepdims=True).clip(1e-300) * math.sqrt(
            1 + _LOOSE_MONITORS
        )
        onwards = sign * rows * onwards
        explained = onwards * (of_monitors @ np.transpose(arriving))
        return _Block(plane, kick_plane, np.asarray(onwards), np.asarray(arriving), of_monitors, explained)

    def _misses(self, measured: MeasuredResponse, block: _Block) -> tuple[Real, Real]:
        """The weighted difference from the ideal ring, and the part of it that each monitor can explain."""
        found, wanted = (
            self._columns(each, block.plane, block.kick_plane, block.plane)
            for each in (measured, self._wanted)
        )
        miss = self._of_rows[block.plane][:, None] * (found - wanted)
        return miss, (miss * block.of_monitors).sum(axis=1)

    def scaled(self, measured: MeasuredResponse) -> MeasuredResponse:
        """A control room knows the RF step and not δ, so the dispersion is scaled to the ideal one."""
        wanted = self._wanted.dispersion[0] * self._reads[0]
        overlap = measured.dispersion[0] @ wanted
        if not wanted @ wanted > 1e-6 * len(wanted) or overlap <= 0:
            return measured
        return measured._replace(dispersion=measured.dispersion * (wanted @ wanted) / overlap)

    def steps(self, measured: MeasuredResponse, now: list[Real], limit: float) -> list[Real]:
        """The changes of the normal and of the skew trims' K1·l [1/m], from their strengths `now`."""
        found = []
        for blocks, windings, solver, strengths in zip(
            self._blocks, self._trims, self._solvers, now, strict=True
        ):
            slope = np.zeros(len(windings.elements))
            for block in blocks:
                miss, explained = self._misses(measured, block)
                slope += (block.onwards * (miss @ block.arriving.T)).sum(axis=0) - explained @ block.explained
            found.append(
                solver.step(
                    np.bincount(windings.trim_of, windings.shares * slope).astype(float), strengths, limit
                )
            )
        return found


def _solver(blocks: list[_Block], windings: Windings) -> BoundedStep:
    from scipy.sparse import csr_array

    of_elements = np.zeros((len(windings.elements),) * 2)
    for block in blocks:
        of_elements += (block.onwards.T @ block.onwards) * (block.arriving @ block.arriving.T)
        of_elements -= block.explained.T @ block.explained
    of_trims = csr_array((windings.shares, (windings.trim_of, np.arange(len(windings.elements)))))
    normal = np.asarray(of_trims @ (of_trims @ of_elements).T)
    largest = np.abs(normal).sum(axis=1).max()
    return BoundedStep(normal, _WEAKEST_TRIMS**2 * largest)
