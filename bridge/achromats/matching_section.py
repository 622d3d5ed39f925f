"""The quadrupoles between the end of an arc and the centre of a straight."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits
from ..matching.solver import descend
from ..physics.constants import rigidity
from ..plans.assembly import equipped_gaps, pair_length
from ..plans.plans import Achromat, Straight
from ..support.arrays import Pair, Real
from ..support.errors import InputError

SHORTEST_GAP = 0.08


@dataclass(frozen=True, eq=False)
class MatchingSection:
    """From the arc outwards: a gap and a quadrupole, as often as the plan says, then half the straight.

    The variables are the strengths, then the logarithms of each gap's fraction of the spare length.
    """

    plan: Achromat
    straight: Straight
    arriving: tuple[Pair, Pair]
    """β [m] and α at the end of the arc, in x and in y."""
    advance: Pair | None = None
    """The phase advance that is wanted over the section [turns]."""

    @cached_property
    def _shortest(self) -> tuple[Real, float]:
        return shortest_gaps(self.plan), shortest_section(self.plan)

    def layout(self, x: Real) -> list[Pair]:
        """(gap [m], K1 [1/m²]) for each quadrupole."""
        strengths, logarithms = np.split(x, [self.plan.quadrupoles])
        fractions = np.exp(np.append(logarithms, 0.0))
        gaps, length = self._shortest
        gaps = gaps + (self.plan.matching_length - length) * fractions / fractions.sum()
        return list(zip(gaps.tolist(), strengths.tolist(), strict=True))

    def figures(self, x: Real) -> tuple[Real, Real]:
        """The misses of β, α and the ring's tunes, and β·K1·l of each quadrupole in x and y.

        The sextupoles will have to undo the latter's chromaticity. Each plane follows the ray √β exp(iμ).
        """
        length = self.plan.quadrupole_length
        layout = self.layout(x)
        misses, kicks = [], []
        for plane, (beta, alpha) in enumerate(self.arriving):
            z, slope = complex(math.sqrt(beta)), complex(-alpha, 1) / math.sqrt(beta)
            ray = [z]
            for gap, strength in layout:
                root = cmath.sqrt(
                    (1 - 2 * plane) * strength or 1e-300
                )  # imaginary where it defocuses, and never 0
                cosine = cmath.cos(root * length).real
                sine = (cmath.sin(root * length) / root).real
                entering = z + gap * slope
                z, slope = (
                    cosine * entering + sine * slope,
                    cosine * slope - (root * root).real * sine * entering,
                )
                kicks.append(abs(entering * z) * strength * length)
                ray += [entering, z]
            z += self.straight.length / 2 * slope
            misses += [
                math.log(abs(z) ** 2 / self.straight.beta[plane]),
                math.asinh(-(z.conjugate() * slope).real),
            ]
            if self.advance:
                phase = sum(cmath.phase(later / point) for point, later in pairwise([*ray, z]))
                misses.append(2 * self.plan.arcs * (phase / math.tau - self.advance[plane]))
        return np.array(misses), np.array(kicks)


def strongest_quadrupole(plan: Achromat, limits: Limits, energy: float) -> float:
    """The highest |K1| [1/m²] that the plan and the limits allow."""
    pole_tip = min(
        limits.pole_tip or math.inf, limits.pole_field or math.inf, (limits.weighted_pole_tip or math.inf) / 2
    )
    brho = rigidity(energy)
    by_pole_tip = pole_tip / (brho * limits.pole_radius)
    return min(plan.strongest_quadrupole, by_pole_tip, (limits.gradient or math.inf) / brho)


def shortest_gaps(plan: Achromat) -> Real:
    """The least length [m] of each gap of a matching section, with its monitor and corrector if any."""
    gaps = np.full(plan.quadrupoles, SHORTEST_GAP)
    if plan.orbit_correction:
        gaps[equipped_gaps(plan.quadrupoles)] = max(SHORTEST_GAP, pair_length(plan))
    return gaps


def shortest_section(plan: Achromat) -> float:
    """The least length of a matching section [m]."""
    wider = float((shortest_gaps(plan) - SHORTEST_GAP).sum())
    return plan.quadrupoles * (plan.quadrupole_length + SHORTEST_GAP) + wider


class Fitted(NamedTuple):
    miss: float
    chromaticity: float
    """The sum of |β·K1·l|."""
    layout: list[Pair]


def fitted_sections(section: MatchingSection, limits: Limits, energy: float, starts: int) -> list[Fitted]:
    """The section from each of a fixed set of starts, fitted for a low chromaticity and then its targets."""
    plan = section.plan
    count = plan.quadrupoles
    if plan.matching_length <= shortest_section(plan):
        raise InputError(
            f"[achromat] matching_m = {plan.matching_length:g}: {count} quadrupoles need more than "
            f"{shortest_section(plan):g} m."
        )
    highest = np.array([strongest_quadrupole(plan, limits, energy)] * count + [6.0] * (count - 1))
    start_range = np.minimum(highest, [6.0] * count + [1.0] * (count - 1))

    def with_chromaticity(x: Real) -> Real:
        misses, kicks = section.figures(x)
        return np.concatenate((misses, 3e-3 * kicks))

    random = np.random.RandomState(0)  # this generator's stream never changes with NumPy
    found = []
    for _ in range(starts):
        x = random.uniform(-1, 1, len(highest)) * start_range
        x = descend(with_chromaticity, x, (-highest, highest), 60, 1e-6)
        x = descend(lambda x: section.figures(x)[0], x, (-highest, highest), 40, 1e-14)
        misses, kicks = section.figures(x)
        found.append(Fitted(np.abs(misses).max(), np.abs(kicks).sum(), section.layout(x)))
    return found
