"""The quadrupoles between the end of an arc and the centre of a straight."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Pair, Real
from ..support.errors import InputError
from . import matching

SHORTEST_GAP = 0.08
_STARTS = 24
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Section:
    """From the arc outwards: a gap and a quadrupole, `count` times over `length`, then half the straight.

    The variables are the strengths, then the logarithms of each gap's share of the free length.
    """

    arriving: tuple[Pair, Pair]
    """(β, α) in x and y at the end of the arc."""
    length: float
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
        """(gap, strength) for each quadrupole."""
        shares = np.exp(np.append(x[self.count :], 0.0))
        free = self.length - self.count * (self.magnet_length + SHORTEST_GAP)
        return list(
            zip((SHORTEST_GAP + free * shares / shares.sum()).tolist(), x[: self.count].tolist(), strict=True)
        )

    def _plane(self, layout: list[Pair], plane: int) -> tuple[float, float, float, list[float]]:
        """β, α and the phase advance at the centre of the straight, and β at each quadrupole."""
        beta, alpha = self.arriving[plane]
        z, slope, phase, betas = complex(math.sqrt(beta)), complex(-alpha, 1) / math.sqrt(beta), 0.0, []
        for gap, strength in layout:
            root = cmath.sqrt((1 - 2 * plane) * strength or 1e-300)
            cosine, sine = (
                cmath.cos(root * self.magnet_length).real,
                (cmath.sin(root * self.magnet_length) / root).real,
            )
            entering = z + gap * slope
            leaving, slope = (
                cosine * entering + sine * slope,
                cosine * slope - (root * root).real * sine * entering,
            )
            phase += cmath.phase(entering / z) + cmath.phase(leaving / entering)
            betas.append(abs(entering * leaving))
            z = leaving
        end = z + self.half_straight * slope
        return (
            abs(end) ** 2,
            -(end.conjugate() * slope).real,
            (phase + cmath.phase(end / z)) / math.tau,
            betas,
        )

    def misses(self, x: Real) -> dict[str, float]:
        layout, found = self.layout(x), {}
        for plane, name in enumerate("xy"):
            beta, alpha, advance, _ = self._plane(layout, plane)
            found[f"beta {name} in the straight (relative)"] = math.log(beta / self.beta[plane])
            found[f"alpha {name} in the straight"] = math.asinh(alpha)
            if self.advance:
                found[f"the ring's tune {name}"] = self.sections * (advance - self.advance[plane])
        return found

    def burden(self, x: Real) -> Real:
        """Each quadrupole's chromatic kick, which the sextupoles will have to undo."""
        layout = self.layout(x)
        return np.ravel(
            [self._plane(layout, plane)[3] * x[: self.count] * self.magnet_length for plane in (0, 1)]
        )


def match_section(section: Section) -> list[Pair]:
    """Of the layouts that meet the targets from a fixed set of starts, the least chromatic."""
    count, needed = section.count, section.count * (section.magnet_length + SHORTEST_GAP)
    if section.length <= needed:
        raise InputError(
            f"[achromat] matching_m = {section.length:g}: {count} quadrupoles need more than {needed:g} m."
        )
    highest = np.concatenate((np.full(count, section.strongest), np.full(count - 1, 6.0)))
    random, found = np.random.RandomState(0), []  # this generator's stream never changes with NumPy
    for _ in range(_STARTS):
        x = random.uniform(-1, 1, len(highest)) * np.minimum(highest, [6.0] * count + [1.0] * (count - 1))
        x = matching.descend(section.misses, x, (-highest, highest), lambda x: 3e-3 * section.burden(x), 60)
        found.append(matching.descend(section.misses, x, (-highest, highest), rounds=40))
    good = [x for x in found if matching.worst(section.misses(x)) < _TOLERANCE]
    if good:
        best = min(good, key=lambda x: float(np.abs(section.burden(x)).sum()))
    else:
        best = matching.descend(
            section.misses, matching.closest(section.misses, found), (-highest, highest), rounds=2000
        )
    remedy = (
        "Move those targets that way (leave tunes out to see where they fall), or "
        "allow more or stronger quadrupoles."
    )
    matching.require(section.misses(best), _TOLERANCE, "The achromat's matching section", remedy)
    return section.layout(best)
