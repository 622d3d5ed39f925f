"""What a cell of any shape must do to stand in for another."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..fourier.solution import CellOptics
from ..optimisation.descent import Variables, Verdict, together, variables
from ..support.arrays import Pair, Real
from .batch_optics import Pieces, asymmetry, damping_partition, log_emittance, passage, sextupole_cost
from .limits import Limits

_JX_MARGIN = 5e-3
USUAL_JX = (0.8, 2.5)


class Shape(Protocol):
    """How a row of variables becomes a mirror-symmetric cell. Lengths and angles are one for each row."""

    def half_cell(self, x: Real, length: Real, angle: Real) -> Pieces: ...

    def margins(self, x: Real, length: Real, angle: Real, energy: float, limits: Limits) -> list[Real]: ...


@dataclass(frozen=True)
class Socket:
    """A place in a ring for `count` equal cells, and what they must do there. All is in SI units and eV."""

    energy: float
    length: float
    angle: float
    beta: Pair
    """βx and βy at the ends. With the dispersion and the tunes they fix the transfer matrix."""
    dispersion: float
    tunes: Pair
    chromaticity: Pair
    count: int
    rest: Real
    """I1, I2, I4 and I5 of all else in the ring."""
    least_i1: float
    """The ring's I1 keeps this sign, and at least this size."""
    most_i2: float
    """What the ring's RF allows."""

    def judge(self, shape: Shape, limits: Limits, x: Real) -> Verdict:
        """The misses are αx, αy and D′ at the middle, then the tunes and the chromaticities."""
        each = np.ones(len(x))
        length, angle = self.length * each, self.angle * each
        pieces = shape.half_cell(x, length, angle)
        half = passage(pieces, np.outer(self.beta, each), self.dispersion * each)
        ring = self.rest[:, None] + 2 * self.count * half.integrals
        i1, i2, _, _ = ring
        jx, (lowest_jx, highest_jx) = damping_partition(ring), limits.jx or (0.05, 2.95)
        margins = [
            jx - lowest_jx - _JX_MARGIN,
            highest_jx - jx - _JX_MARGIN,
            0.999 - i2 / self.most_i2,
            *shape.margins(x, length, angle, self.energy, limits),
        ]
        if self.least_i1:
            margins.append((i1 - 1.001 * self.least_i1) / (np.sign(self.least_i1) * self._i1_scale))
        tune_misses, chromatic_misses = (
            2 * half.advance.T - self.tunes,
            2 * half.chromaticity.T - self.chromaticity,
        )
        return Verdict(
            log_emittance(ring) + sextupole_cost(pieces, length, angle),
            [*asymmetry(half, angle), tune_misses, chromatic_misses],
            margins,
        )

    @property
    def _i1_scale(self) -> float:
        return self.count * self.length * self.angle**2 / 12


def start_optics(optics: CellOptics) -> Variables:
    """log(βx/L), log(βy/L) and D/(Lθ) at the start of a cell. As variables they keep every trial stable."""
    cell, ends = optics.cell, optics.functions(np.zeros(1))
    return together(
        variables(np.log(np.array([ends.beta_x, ends.beta_y]) / cell.length), 0.3, -9, 6),
        variables(ends.dispersion / (cell.length * cell.angle), 0.02),
    )


def judge_like(shape: Shape, template: CellOptics, limits: Limits, same_tunes: bool, x: Real) -> Verdict:
    """For a cell of the template's size and chromaticity. The variables begin with `start_optics`."""
    length, angle = (np.full(len(x), value) for value in (template.length, template.cell.angle))
    pieces = shape.half_cell(x[:, 3:], length, angle)
    half = passage(pieces, length * np.exp(x[:, :2].T), x[:, 2] * length * angle)
    jx, (lowest, highest) = damping_partition(half.integrals), limits.jx or USUAL_JX
    margins = [
        jx - lowest - 1e-3,
        highest - jx - 1e-3,
        *shape.margins(x[:, 3:], length, angle, template.energy, limits),
    ]
    if limits.min_abs_compaction:
        compaction = 2 * half.integrals[0] / length * np.sign(template.momentum_compaction)
        margins.append((compaction - 1.001 * limits.min_abs_compaction) / angle**2)
    misses = asymmetry(half, angle)
    if same_tunes:
        misses.append(2 * half.advance.T - (template.tune_x, template.tune_y))
    misses.append(2 * half.chromaticity.T - template.corrected())
    return Verdict(
        log_emittance(half.integrals) + 0.1 * sextupole_cost(pieces, length, angle), misses, margins
    )
