"""One number for a ring's aperture on and off momentum, quick enough to search with."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..imperfections.random_errors import gradient_errors
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..optics.linear import periodic_modes
from ..support.arrays import Real
from ..tracking.boundary import fan, survived_turns
from ..tracking.integers import tunes_against_momentum
from ..tracking.program import Program
from ..tracking.tracker import Tracker, TrackingCode, tracker_for
from .aperture_figures import OFF_MOMENTUM, TURNS
from .rays import Rays

_FANS = ((0.0, 7, 1.0), (OFF_MOMENTUM, 3, 0.45), (1.5 * OFF_MOMENTUM, 1, 0.25))
"""|δ|, the number of rays at each sign of it, and the aperture wanted there, relative to that on momentum."""
_VERTICAL = 0.75
"""The vertical aperture that is wanted, relative to the horizontal one at the same β."""
_TINY = 1e-6
"""[m]: it keeps a ring that holds nothing within the range of logarithms."""
_SPAN = (0.25, 1.35)
"""Of the points along each ray, relative to the typical stable length so far."""
_GRADIENT_ERRORS = 0.07
"""The root of the sum of (β K1 l)² over one thin error a period. It makes β beat by about 3 %. With three
times that, the search no longer finds its way past the nearest half-integer resonance."""

_FEWEST_PERIODS = 4
_PLACES_OF_ERRORS = 12
"""In a ring of fewer periods, which one error a period would hardly disturb."""


LIFETIME_MOMENTUM = 0.04
"""Up to this |δ| a ring's tunes should stay between the integers: scattered particles pass through it."""
_WANTED_CLEARANCE = 0.08
"""In tune. A working point that is itself nearer to an integer must only keep its distance."""
_SHORTFALL_PER_E_FOLD = 0.2
_ROW = 64


def integer_shortfall(engine: TrackingCode) -> float:
    """By how much a tune comes too near an integer off momentum, or passes it; at most 1."""
    _, tunes = tunes_against_momentum(engine, LIFETIME_MOMENTUM * np.array([-1, 1]))
    clearance = np.minimum(tunes, 1 - tunes)
    shortfalls = np.minimum(_WANTED_CLEARANCE, clearance[..., :1]) - clearance
    # Where the closed orbit ends, the shortfall grows with the part of the range that is missing.
    return min(1.0, float(np.nan_to_num(shortfalls).max(initial=0.0) + np.isnan(shortfalls).mean()))


def _integer_penalty(engine: TrackingCode) -> float:
    return math.exp(-integer_shortfall(engine) / _SHORTFALL_PER_E_FOLD)


class Scored(NamedTuple):
    score: float
    typical: float
    """The median of the rays' stable lengths, as x [m]."""


@dataclass(frozen=True, eq=False)
class MeanAperture:
    """The score is a mean of the rays' stable lengths, as x [m], in which the shortest weigh most.

    The ring is tracked with small gradient errors. A perfectly periodic one would hide most resonances, and
    the search would spread the tunes across them. A ray ends where a tune meets an integer, and the score
    falls if one comes near an integer at any momentum that the lifetime relies on.
    """

    beta_x: float
    beta_y: float
    """At the start of the ring [m]."""
    periods: int
    fans: tuple[tuple[float, int, float], ...] = _FANS
    vertical: float = _VERTICAL
    points: int = 12
    turns: int = TURNS
    """Of the thorough score."""

    def rays(self, period: Program) -> Rays:
        errors = gradient_errors(self.periods, _GRADIENT_ERRORS / max(self.beta_x, self.beta_y))
        tracker = Tracker(period.repeated_with_gradients(errors), threads=1)
        shape = np.array([1, 0, self.vertical * math.sqrt(self.beta_y / self.beta_x), 0, 0, 0])[:, None]
        momenta = []
        directions = []
        for delta, count, fraction in self.fans:
            for signed in sorted({-delta, delta}):
                momenta += [signed] * count
                directions.append(fraction * shape * fan(count))
        return Rays(tracker, np.hstack(directions), np.array(momenta))

    def quick(self, period: Program, typical: float, turns: int) -> float:
        """The score from a few points on each ray, around the `typical` length."""
        rays = self.rays(period)
        distances = typical * np.linspace(*_SPAN, self.points)
        lengths = lengths_by_lifetime(rays, np.tile(distances, (len(rays.momenta), 1)), turns)
        return _integer_penalty(rays.engine) * _mean(lengths)

    def thorough(self, period: Program) -> Scored:
        """The score from the first loss or integer on each ray."""
        rays = self.rays(period)
        sizes = rays.before_an_integer(np.outer(rays.reach(self.turns, _ROW), np.arange(1, 33) / 32))
        return Scored(_integer_penalty(rays.engine) * _mean(sizes), float(np.median(sizes)) + _TINY)

    def describe(self, first: float, now: float) -> str:
        return (
            "the score, a mean aperture on and off momentum, has gone "
            f"from {1e3 * first:.2f} to {1e3 * now:.2f} mm"
        )


def with_gradient_errors(ring: Lattice) -> Lattice:
    """The whole ring with thin errors behind magnets all round it. To first order they keep the tunes."""
    ring = ring.whole()
    row = list(ring.line.elements)
    modes = periodic_modes(ring)
    magnets = [index for index, e in enumerate(row) if e.angle or e.normal(1)]
    places = [magnets[n * len(magnets) // _PLACES_OF_ERRORS] for n in range(_PLACES_OF_ERRORS)]
    vectors = modes.vectors[modes.steps.ends[places]]
    betas = np.abs(np.column_stack((vectors[:, 0, 0], vectors[:, 2, 1]))) ** 2
    larger = betas.max(axis=1)
    tune_shifts = betas / larger[:, None]
    errors = gradient_errors(_PLACES_OF_ERRORS, 1.0)
    errors -= tune_shifts @ np.linalg.lstsq(tune_shifts, errors)[0]
    errors *= _GRADIENT_ERRORS / np.linalg.norm(errors) / larger
    for place, k1l in zip(places[::-1], errors[::-1].tolist(), strict=True):
        row.insert(place + 1, Element("error", "multipole", kn=(0.0, k1l)))
    return replace(ring, line=Line(ring.name, tuple(row)))


def score_with_errors(ring: Lattice, turns: int) -> float:
    """The `MeanAperture` [m] of a ring without a cavity. It has gradient errors even without periods."""
    start = periodic_modes(ring).vectors[0]
    if ring.periods < _FEWEST_PERIODS:
        ring = with_gradient_errors(ring)
    score = MeanAperture(abs(start[0, 0]) ** 2, abs(start[2, 1]) ** 2, ring.periods, turns=turns)
    return score.thorough(tracker_for(replace(ring, periods=1)).program).score


def lengths_by_lifetime(rays: Rays, distances: Real, turns: int) -> Real:
    """A stable length for each ray, from its points [ray, point]. Each counts by how long it lives.

    It ends where a tune meets an integer.
    """
    lives = survived_turns(rays.engine, rays.particles(distances), turns)
    fractions = np.minimum.accumulate(np.log1p(lives) / math.log1p(turns), axis=1) ** 2
    clear = np.minimum(distances, rays.before_an_integer(distances)[:, None])
    return np.asarray((fractions * np.diff(clear, prepend=0)).sum(axis=1))


def _mean(sizes: Real) -> float:
    """Each ray gets a part of the median, so that the others still matter if one of them holds nothing."""
    cushioned = 0.75 * sizes + 0.25 * np.median(sizes) + _TINY
    return float(np.mean(cushioned**-6.0) ** (-1 / 6))
