"""Whether a changed ring keeps the aperture of the ring that it was made from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support.arrays import Real
from ..tracking.boundary import is_search_limit
from ..tracking.integers import clear_momenta
from ..tracking.program import Program
from ..tracking.tracker import Tracker, TrackingCode
from .aperture_figures import RAYS, TURNS, millimetres, standard_rays
from .aperture_score import LIFETIME_MOMENTUM, Scored, lengths_by_lifetime
from .rays import Rays

OFF_MOMENTUM_SHARE = 8 / 9
"""Off momentum, so much of the share is asked for: 80 % where it is 90 % on momentum."""
_WEIGHTS = np.array([OFF_MOMENTUM_SHARE if ray.delta else 1.0 for ray in RAYS.values()])
_QUICK = np.linspace(0.6, 1.15, 12)
"""Points along each ray, relative to the host's aperture."""
_LEAST = 1e-5
"""[m]: a ray on which the host holds less is not counted."""


class ApertureChange(NamedTuple):
    """The `aperture_figures` [m] of two rings, and the share of the first that the second must keep."""

    before: Mapping[str, float]
    after: Mapping[str, float]
    share: float

    @property
    def _kept(self) -> dict[str, float]:
        """For each ray, as a share on momentum."""
        weighted = zip(RAYS, _WEIGHTS.tolist(), strict=True)
        return {
            key: self.after[key] / (weight * self.before[key])
            for key, weight in weighted
            if self.before[key] > _LEAST
        }

    @property
    def least_share(self) -> float:
        return min(self._kept.values(), default=1.0)

    @property
    def lost(self) -> list[str]:
        """The rays on which too little is kept, the worst first."""
        kept = self._kept
        return sorted((key for key in kept if kept[key] < self.share * (1 - 1e-9)), key=kept.__getitem__)

    @property
    def verdict(self) -> str:
        if self.lost:
            key = self.lost[0]
            wanted = self.share * (OFF_MOMENTUM_SHARE if RAYS[key].delta else 1)
            others = (
                f", and {len(self.lost) - 1} more of the {len(RAYS)} rays fall short" if self.lost[1:] else ""
            )
            return (
                f"The aperture is not kept: in {RAYS[key].label}, it falls from "
                f"{millimetres(self.before[key], '.3g')} to {millimetres(self.after[key], '.3g')} mm, "
                f"which is less than {wanted:.0%} of it{others}."
            )
        old, new = (min(side["x_high"], side["x_low"]) for side in (self.before, self.after))
        ends = (f"{'beyond ' if is_search_limit(x) else ''}±{1e3 * x:.3g}" for x in (old, new))
        return f"The dynamic aperture in x goes from {' to '.join(ends)} mm."


@dataclass(frozen=True, eq=False)
class KeptShare:
    """Scores a ring by the share of its host's aperture that it keeps on its worst ray."""

    host: Real
    """[m], on each of the standard rays."""
    momenta: Real
    """The range of δ, as far as the lifetime relies on it, in which the host's tunes clear the integers."""
    periods: int

    @staticmethod
    def of(host: TrackingCode, figures: Mapping[str, float], periods: int) -> "KeptShare":
        momenta = clear_momenta(host, -LIFETIME_MOMENTUM, LIFETIME_MOMENTUM)
        return KeptShare(np.array([figures[key] for key in RAYS]), momenta, periods)

    def _share_of_momenta(self, rays: Rays) -> float:
        """Infinite if it keeps all of that range."""
        share = float((clear_momenta(rays.engine, *self.momenta) / self.momenta).min())
        return share if share < 1 else math.inf

    def _rays(self, period: Program) -> Rays:
        return standard_rays(Tracker(period.repeated(self.periods), threads=1))

    def quick(self, period: Program, typical: float, turns: int) -> float:
        """From a few points on each ray. Each counts by how long it lives, and the worst rays weigh most."""
        wanted = _WEIGHTS * self.host
        rays = self._rays(period)
        lengths = lengths_by_lifetime(rays, np.outer(wanted, _QUICK), turns)
        shares = (lengths / np.maximum(wanted, _LEAST))[self.host > _LEAST]
        return min(self._share_of_momenta(rays) + 0.1, float(np.mean((shares + 0.1) ** -12.0) ** (-1 / 12)))

    def thorough(self, period: Program) -> Scored:
        rays = self._rays(period)
        counted = self.host > _LEAST
        shares = rays.clear(rays.reach(TURNS))[counted] / (_WEIGHTS * self.host)[counted]
        return Scored(float(shares.min(initial=self._share_of_momenta(rays))), 1.0)

    def describe(self, first: float, now: float) -> str:
        return f"the share of the aperture that is kept has gone from {first:.0%} to {now:.0%}"
