"""What lies within an aperture: its whole area, its tunes, and how it shrinks off momentum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..lattice.model import Lattice
from ..optics.periodicity import shortest_period
from ..support.arrays import Pair, Real
from ..tracking.boundary import OFF_PLANE, fan, flood_fill
from ..tracking.orbits import NormalModes, closed_orbits, normal_modes, one_turn, tracked_tunes
from ..tracking.tracker import TrackingCode, tracker_for
from .aperture_results import FrequencyMap, Grid, OffMomentum, TuneCurve
from .rays import Rays

GRID_STEPS = 25
"""From the closed orbit to the edge of the grid."""
_MARGIN = 1.25
_SCAN_POINTS = 20
_MOST_RECORDED_TURNS = 1024
FEWEST_TURNS_FOR_TUNES = 64
_PASSES = 64
_CHAOTIC = 2e-3
"""A change of the tunes between two half runs. Short runs are allowed a quarter of their line spacing."""
_JUMP = 0.02
"""Tunes so far from those of the neighbouring starts, beyond four times their scatter, are another line."""
_LARGE_JUMP = 0.15


def _nearest(fractions: Real, estimates: Real) -> Real:
    """The numbers with these fractional parts that lie nearest to the estimates."""
    nearest: Real = estimates + (fractions - estimates + 0.5) % 1 - 0.5
    return nearest


def regular_starts(starts: Real, tunes: Real, change: Real, turns: int) -> NDArray[np.bool]:
    """Which particles have tunes: they are not chaotic, and the line that was found is their own.

    `starts` is [coordinate, particle] in steps of the scan or grid, `tunes` is [plane, particle], and
    `change` is that of the tunes between two runs of so many `turns`. A true tune moves smoothly from start
    to start, whereas a sideband, the other mode's line or a wrong integer part jumps. So single jumps are
    dropped, and so are the groups of starts that a large one cuts off from the rest.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    regular = change < max(_CHAOTIC, 0.25 / turns)
    count = min(regular.sum(), 7 if len(starts) == 1 else 21)
    if count < 3:
        return regular
    points = starts[:, regular].T
    own = tunes[:, regular]
    neighbours = np.asarray(KDTree(points).query(points, count)[1])
    around = own[:, neighbours]
    usual = np.median(around, axis=-1)
    scatter = np.median(np.abs(around - usual[..., None]), axis=-1)
    is_smooth = (np.abs(own - usual) <= _JUMP + 4 * scatter).all(axis=0)
    start, which = np.nonzero((np.abs(around - own[..., None]) < _LARGE_JUMP).all(axis=0))
    links = coo_array((np.ones(len(start)), (start, neighbours[start, which])), shape=(len(points),) * 2)
    groups = connected_components(links, directed=False)[1]
    regular[regular] = is_smooth & (groups == np.bincount(groups).argmax())
    return regular


@dataclass(frozen=True, eq=False)
class Mapper:
    lattice: Lattice
    tunes: Pair
    """With their integer parts."""
    turns: int

    @cached_property
    def engine(self) -> TrackingCode:
        return tracker_for(self.lattice)

    @cached_property
    def orbit(self) -> Real:
        """(6, 1): the closed orbit on momentum."""
        return closed_orbits(self.engine, np.zeros(1))

    @cached_property
    def _modes(self) -> NormalModes:
        return normal_modes(one_turn(self.engine, self.orbit)[1][0])

    @cached_property
    def _period(self) -> tuple[TrackingCode, int]:
        """The tunes of one of several periods tell the ring's integer parts, however far those have moved."""
        period = shortest_period(self.lattice)
        return tracker_for(replace(period, periods=1)), period.periods

    def _of_the_ring(self, period_tunes: Real) -> Real:
        count = self._period[1]
        return count * _nearest(period_tunes, np.array(self.tunes)[:, None] / count)

    def _whole_tunes(self, x: Real, y: Real, history: Real) -> Real:
        """[plane, particle], from the history of the particles that start at x and y."""
        passes = self._period[0].run(self._starts(x, y), _PASSES, record=True).history
        return _nearest(
            tracked_tunes(history, self._modes), self._of_the_ring(tracked_tunes(passes, self._modes))
        )

    def _starts(self, x: Real, y: Real) -> Real:
        particles = np.zeros((6, *np.shape(x)))
        particles[0] = x
        particles[2] = y
        particles += (self.orbit + OFF_PLANE).reshape(6, *[1] * np.ndim(x))
        return particles

    def _history(self, x: Real, y: Real) -> Real:
        return self.engine.run(self._starts(x, y), min(self.turns, _MOST_RECORDED_TURNS), record=True).history

    def grid(self, width: float, height: float) -> Grid:
        """`width` and `height` [m] are the largest |x| and y that are known to be stable."""
        x = np.arange(-GRID_STEPS, GRID_STEPS + 1) * _MARGIN * width / GRID_STEPS
        y = np.arange(GRID_STEPS + 1) * _MARGIN * height / GRID_STEPS
        flooded = flood_fill(self.engine, self._starts(*np.meshgrid(x, y)), (0, GRID_STEPS), self.turns)
        return Grid(x.tolist(), y.tolist(), flooded.inside.tolist())

    def frequency_map(self, grid: Grid) -> FrequencyMap:
        """The starts lie half a step off the axes, so that both modes have an amplitude."""
        x, y = (each[np.array(grid.inside)] for each in np.meshgrid(grid.x, grid.y))
        x = np.where(x == 0, (grid.x[1] - grid.x[0]) / 2, x)
        y = np.maximum(y, grid.y[1] / 2)
        history = self._history(x, y)
        half = len(history) // 2
        change = self._change_of_tunes(history)
        tunes = self._whole_tunes(x, y, history[:half])
        kept = np.isfinite(change) & np.isfinite(tunes).all(axis=0)
        steps = np.array([x / (grid.x[1] - grid.x[0]), y / grid.y[1]], dtype=float)
        regular = regular_starts(steps[:, kept], tunes[:, kept], change[kept], half)
        diffusion = np.log10(change[kept] + 1e-16)
        return FrequencyMap(
            *(each.tolist() for each in (x[kept], y[kept], *tunes[:, kept], diffusion, regular))
        )

    def _change_of_tunes(self, history: Real) -> Real:
        """From the first half of the turns to the second; NaN for a particle that was lost."""
        half = len(history) // 2
        first = tracked_tunes(history[:half], self._modes)
        second = tracked_tunes(history[half:], self._modes)
        change: Real = np.hypot(*((second - first + 0.5) % 1 - 0.5))
        return change

    def _amplitude_scan(self, values: Real, x: Real, y: Real) -> TuneCurve:
        """The tunes of the regular ones among the starts at x and y [m]."""
        history = self._history(x, y)
        tunes = self._whole_tunes(x, y, history)
        change = self._change_of_tunes(history)
        kept = np.flatnonzero(np.isfinite(change) & np.isfinite(tunes).all(axis=0))
        joined = np.unwrap(tunes[:, kept], period=1) if self._period[1] == 1 else tunes[:, kept]
        kept = kept[regular_starts(kept[None].astype(float), joined, change[kept], len(history) // 2)]
        return self._scan(values[kept], tunes[:, kept])

    def _scan(self, values: Real, tunes: Real) -> TuneCurve:
        """In a ring of one period, the integer parts are continued outwards from the closed orbit."""
        kept = np.isfinite(tunes).all(axis=0)
        values = values[kept]
        tunes = tunes[:, kept]
        if self._period[1] == 1 and len(values):
            joined = np.unwrap(tunes, period=1)
            centre = [np.abs(values).argmin()]
            tunes = joined + (tunes[:, centre] - joined[:, centre])
        return TuneCurve(values.tolist(), *tunes.tolist())

    def tune_scans(self, x_range: Pair, height: float, momenta: Pair) -> dict[str, TuneCurve]:
        shares = np.arange(1, _SCAN_POINTS + 1) / _SCAN_POINTS
        x = np.concatenate((x_range[0] * shares[::-1], x_range[1] * shares))
        y = height * shares
        along_x = x, np.full_like(x, y[0] / 2)
        along_y = (np.full_like(y, x[_SCAN_POINTS] / 2), y)
        deltas = np.concatenate((momenta[0] * shares[::-1], [0.0], momenta[1] * shares))
        period = self._period[0]
        matrices = one_turn(period, closed_orbits(period, deltas))[1]
        return {
            "x": self._amplitude_scan(x, *along_x),
            "y": self._amplitude_scan(y, *along_y),
            "delta": self._scan(
                deltas, self._of_the_ring(np.transpose([normal_modes(m).tunes for m in matrices]))
            ),
        }

    def off_momentum(self, momenta: Pair) -> OffMomentum:
        """At each whole percent within the momentum acceptance, or at finer steps if that is small."""
        low = max(momenta[0], -0.08)
        high = min(momenta[1], 0.08)
        step = next((step for step in (0.01, 0.005) if high - low > 6 * step), 0.002)
        deltas = np.round(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1), 6) + 0.0
        sizes = Rays(self.engine, np.tile(fan(2), len(deltas)), np.repeat(deltas, 2)).reach(self.turns)
        return OffMomentum(deltas.tolist(), (-sizes[1::2]).tolist(), sizes[::2].tolist())
