"""The quadrupoles between the end of an arc and the centre of a straight."""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits
from ..optimisation import least_squares
from ..physics.constants import rigidity
from ..plans.monitors import equipped_gaps, pair_length
from ..plans.plans import Achromat, Straight
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from .arc import Arc

SHORTEST_GAP = 0.08
_STARTS = 24
_TOLERANCE = 1e-9
_NEAR_MISS = 1e-4


class _Transport(NamedTuple):
    """One plane at the centre of the straight: β [m], α and the phase advance [turns]."""

    beta: float
    alpha: float
    advance: float
    quadrupole_betas: list[float]
    """The geometric mean of β on the two faces of each quadrupole [m]."""


@dataclass(frozen=True, eq=False)
class Section:
    """From the arc outwards: a gap and a quadrupole, `count` times over `length`, then half the straight.

    The variables are the strengths, then the logarithms of each gap's share of the free length.
    """

    arriving: tuple[Pair, Pair]
    """(β, α) in x and y at the end of the arc."""
    length: float
    shortest: float
    """The length [m] with the `shortest_gaps` [m]."""
    shortest_gaps: Real
    half_straight: float
    count: int
    magnet_length: float
    strongest: float
    beta: Pair
    advance: Pair | None
    """Wanted over the section [turns]."""
    sections: int
    """How many there are in the ring."""

    def layout(self, x: Real) -> list[Pair]:
        """(gap [m], K1 [1/m²]) for each quadrupole."""
        strengths, log_shares = np.split(x, [self.count])
        shares = np.exp(np.append(log_shares, 0.0))
        gaps = self.shortest_gaps + (self.length - self.shortest) * shares / shares.sum()
        return list(zip(gaps.tolist(), strengths.tolist(), strict=True))

    def _transport(self, layout: list[Pair], plane: int) -> _Transport:
        """Follow the complex ray z = √β exp(iμ) through the section; plane 0 is x and 1 is y."""
        beta, alpha = self.arriving[plane]
        sign = 1 if plane == 0 else -1
        z = complex(math.sqrt(beta))
        slope = complex(-alpha, 1) / math.sqrt(beta)
        phase = 0.0
        betas = []
        for gap, strength in layout:
            root = cmath.sqrt(sign * strength or 1e-300)  # imaginary where it defocuses, and never 0
            cosine = cmath.cos(root * self.magnet_length).real
            sine = (cmath.sin(root * self.magnet_length) / root).real
            entering = z + gap * slope
            leaving = cosine * entering + sine * slope
            slope = cosine * slope - (root * root).real * sine * entering
            phase += cmath.phase(entering / z) + cmath.phase(leaving / entering)
            betas.append(abs(entering * leaving))
            z = leaving
        end = z + self.half_straight * slope
        phase += cmath.phase(end / z)
        return _Transport(abs(end) ** 2, -(end.conjugate() * slope).real, phase / math.tau, betas)

    def misses(self, x: Real) -> dict[str, float]:
        layout = self.layout(x)
        found = {}
        for plane, name in enumerate("xy"):
            beta, alpha, advance, _ = self._transport(layout, plane)
            found[f"beta {name} in the straight (relative)"] = math.log(beta / self.beta[plane])
            found[f"alpha {name} in the straight"] = math.asinh(alpha)
            if self.advance:
                found[f"the ring's tune {name}"] = self.sections * (advance - self.advance[plane])
        return found

    def total_kick(self, x: Real) -> float:
        return float(np.abs(self.chromatic_kicks(x)).sum())

    def chromatic_kicks(self, x: Real) -> Real:
        """β·K1·l of each quadrupole in x and y: the chromaticity that the sextupoles will have to undo."""
        strengths = x[: self.count]
        layout = self.layout(x)
        return np.ravel(
            [
                self._transport(layout, plane).quadrupole_betas * strengths * self.magnet_length
                for plane in (0, 1)
            ]
        )


def strongest_quadrupole(plan: Achromat, limits: Limits, energy: float) -> float:
    """The highest |K1| [1/m²] that the plan and the limits allow."""
    pole_tip = min(
        limits.pole_tip or math.inf, limits.pole_field or math.inf, (limits.weighted_pole_tip or math.inf) / 2
    )
    brho = rigidity(energy)
    by_pole_tip = pole_tip / (brho * limits.pole_radius)
    return min(plan.strongest_quadrupole, by_pole_tip, (limits.gradient or math.inf) / brho)


def shortest_gaps(plan: Achromat) -> Real:
    """For each gap of a matching section [m]. Those with a monitor and a corrector have room for them."""
    gaps = np.full(plan.quadrupoles, SHORTEST_GAP)
    if plan.orbit_correction:
        gaps[equipped_gaps(plan.quadrupoles)] = max(SHORTEST_GAP, pair_length(plan))
    return gaps


def shortest_section(plan: Achromat) -> float:
    """[m]"""
    wider = float((shortest_gaps(plan) - SHORTEST_GAP).sum())
    return plan.quadrupoles * (plan.quadrupole_length + SHORTEST_GAP) + wider


def section_of(arc: Arc, kind: Straight, limits: Limits, arriving: tuple[Pair, Pair]) -> Section:
    """The matching section for this kind of straight, with its phase advance left free."""
    plan = arc.plan
    return Section(
        arriving=arriving,
        length=plan.matching_length,
        shortest=shortest_section(plan),
        shortest_gaps=shortest_gaps(plan),
        half_straight=kind.length / 2,
        count=plan.quadrupoles,
        magnet_length=plan.quadrupole_length,
        strongest=strongest_quadrupole(plan, limits, arc.cell.energy),
        beta=kind.beta,
        advance=None,
        sections=2 * plan.arcs,
    )


def _descents(section: Section, starts: int) -> tuple[list[Real], tuple[Real, Real]]:
    """Where the search ends from each of a fixed set of starts, and the bounds of its variables."""
    count = section.count
    needed = section.shortest
    if section.length <= needed:
        raise InputError(
            f"[achromat] matching_m = {section.length:g}: {count} quadrupoles need more than {needed:g} m."
        )
    highest = np.concatenate((np.full(count, section.strongest), np.full(count - 1, 6.0)))
    limits = (-highest, highest)
    start_range = np.minimum(highest, [6.0] * count + [1.0] * (count - 1))

    def penalty(x: Real) -> Real:
        return 3e-3 * section.chromatic_kicks(x)

    random = np.random.RandomState(0)  # this generator's stream never changes with NumPy
    found = []
    for _ in range(starts):
        x = random.uniform(-1, 1, len(highest)) * start_range
        # First towards low chromaticity, then onto the targets alone.
        x = least_squares.descend(section.misses, x, limits, penalty, rounds=60)
        found.append(least_squares.descend(section.misses, x, limits, rounds=40))
    return found, limits


def best_layouts(section: Section, starts: int) -> list[list[Pair]]:
    """Those that meet the targets first, the least chromatic of them foremost; then the nearest others."""

    def rank(x: Real) -> tuple[float, float]:
        return max(least_squares.worst(section.misses(x)), 1e-3), round(section.total_kick(x), 1)

    distinct = {rank(x): x for x in _descents(section, starts)[0]}
    return [section.layout(distinct[key]) for key in sorted(distinct)]


def match_section(section: Section) -> list[Pair]:
    """Of the layouts that meet the targets from a fixed set of starts, the least chromatic."""
    found, limits = _descents(section, _STARTS)
    matched = [x for x in found if least_squares.worst(section.misses(x)) < _TOLERANCE]
    if matched:
        best = min(matched, key=section.total_kick)
    else:
        best = least_squares.descend(
            section.misses, least_squares.closest(section.misses, found), limits, rounds=2000
        )
        if _TOLERANCE < least_squares.worst(section.misses(best)) < _NEAR_MISS:
            # A descent crawls along the bound on a gap's share, which is no limit of the ring.
            strengths_only = np.where(np.arange(len(best)) < section.count, limits[1], np.inf)
            best = least_squares.descend(section.misses, best, (-strengths_only, strengths_only))
    least_squares.require(section.misses(best), _TOLERANCE, "The achromat's matching section", "")
    return section.layout(best)
