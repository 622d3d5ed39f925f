"""The one evaluation of a candidate cell in its ring, which every search for a low emittance uses."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..fourier.solution import CellOptics
from ..optimisation.problem import Batch, Constraints, Evaluation, Problem, Vary, merged, vary
from ..physics.constants import ELECTRON_MASS
from ..support.arrays import Pair, Real
from .batch_optics import BatchIntegrals, BatchOptics, BoundaryOptics, Pieces, Size, passage
from .limits import Limits
from .shapes import Shape

USUAL_JX = (0.9, 2.4)
"""Where no limit is given. A higher Jx lowers the emittance, and raises the energy spread."""
_BUCKET = 0.1
"""|α/α2| must reach this. The bucket can then reach 5 % on one side, and 10 % on the other."""


@dataclass(frozen=True, kw_only=True)
class Demands:
    """What a cell and its ring must do."""

    energy: float
    """[eV]"""
    limits: Limits
    chromaticity: Pair
    """The chromaticity of the whole ring."""
    cell_tunes: Pair | None
    tune_freedom: float = 0.0
    """By how much each cell tune may differ."""
    jx_reserve: float = 5e-3
    """Jx stays so far inside its range, since that of slices is not quite the smooth cell's."""
    compaction_sign: Literal[-1, 1] = 1
    needs_bucket: bool = False
    """Whether the compaction must outweigh its second order."""
    most_i2: float = math.inf
    """What the ring's RF allows [1/m]."""
    sextupole_weight: float = 1.0
    """The weight of a small cost that keeps the sextupoles no stronger than they need be."""
    merit: Callable[[BatchIntegrals], Real] | None = None
    """What to lower, in place of the logarithm of the emittance."""


class CellFigures(NamedTuple):
    """A batch of cells."""

    size: Size
    pieces: Pieces
    half: BatchOptics
    """The optics from the start of the cell to its middle."""
    field_margins: Constraints


class RingFigures(NamedTuple):
    """The ring that each cell of a batch makes."""

    cells: int
    length: Real | float
    """[m]"""
    integrals: BatchIntegrals
    chromaticity: Real
    """[x or y, row]"""
    second_order_path: Real
    """α2 times the length [m]."""


def boundary_variables(beta: Pair, dispersion: float, length: float, angle: float) -> dict[str, Vary]:
    """β and D [m] at the start of a cell of this size. As variables, they keep every trial cell stable."""
    return {
        "log beta": vary(np.log(np.array(beta) / length), 0.3, -9, 6),
        "dispersion": vary(dispersion / (length * angle), 0.02),
    }


def boundary_optics(batch: Batch, size: Size) -> BoundaryOptics:
    """The optics at the cell's start, from the variables of `boundary_variables`."""
    beta = size.length * np.exp(batch["log beta"].T)
    return BoundaryOptics(beta, batch["dispersion"][:, 0] * size.length * size.angle)


def cell_figures(
    shape: Shape,
    batch: Batch,
    size: Size,
    start: BoundaryOptics,
    demands: Demands,
    weak_focusing: bool = True,
) -> CellFigures:
    pieces = shape.half_cell(batch, size)
    margins = shape.margins(batch, size, demands.energy, demands.limits)
    return CellFigures(size, pieces, passage(pieces, start, weak_focusing), margins)


def ring_of(cells: int, length: Real | float, *parts: tuple[float, BatchOptics]) -> RingFigures:
    """The ring of so many copies of each part."""

    def total(key: str) -> Real:
        return np.asarray(sum(copies * np.asarray(getattr(part, key)) for copies, part in parts))

    integrals = BatchIntegrals(*total("integrals"))
    return RingFigures(cells, length, integrals, total("chromaticity"), total("second_order_path"))


def alone(cell: CellFigures) -> RingFigures:
    """The figures of a cell that is in no ring."""
    return ring_of(1, cell.size.length, (2, cell.half))


def held_within(name: str, deviation: Real, allowed: float) -> tuple[Constraints, Constraints]:
    """The misses and the margins that hold a deviation within ±`allowed`, which may be 0."""
    if allowed:
        return {}, {name: np.column_stack((1 - deviation / allowed, 1 + deviation / allowed))}
    return {name: np.arcsinh(deviation)}, {}


def _beam_margins(ring: RingFigures, angle: Real, demands: Demands) -> Constraints:
    """The ring damps, its RF makes up its loss, and its compaction is large enough."""
    jx = ring.integrals.jx
    lowest, highest = demands.limits.jx or USUAL_JX
    margins = {"jx": np.column_stack((jx - lowest, highest - jx)) - demands.jx_reserve}
    if demands.most_i2 < math.inf:
        margins["energy loss"] = 0.999 - ring.integrals.i2 / demands.most_i2
    floors: dict[str, Real | float] = {}
    if demands.limits.min_abs_compaction:
        floors["min_abs_compaction"] = 1.002 * demands.limits.min_abs_compaction
    if demands.needs_bucket:
        transition = (ELECTRON_MASS / demands.energy) ** 2
        floors["RF bucket"] = _BUCKET * np.abs(ring.second_order_path) / ring.length + 3 * transition
    compaction = demands.compaction_sign * ring.integrals.i1 / ring.length
    return margins | {name: 30 * (compaction - floor) / angle**2 for name, floor in floors.items()}


def _sextupole_cost(cell: CellFigures) -> Real:
    """A cost in proportion to the mean of m²."""
    pieces = cell.pieces
    length, angle = cell.size
    mu = pieces.mu + pieces.end_kicks.sum(axis=-1) / (pieces.length + 1e-30)
    mean_square = (mu**2 * pieces.length).sum(axis=-1) * 2 / length
    return np.asarray(2e-3 * mean_square * (angle * length**3 / math.pi**4) ** 2)


def evaluate(cell: CellFigures, ring: RingFigures, demands: Demands) -> Evaluation:
    half = cell.half
    misses = {
        "symmetry of β": np.arcsinh(half.alpha.T),
        "symmetry of the dispersion": half.dispersion_slope / cell.size.angle,
        "chromaticity": (ring.chromaticity.T - demands.chromaticity) / ring.cells,
    }
    margins = merged(cell.field_margins, _beam_margins(ring, cell.size.angle, demands))
    if demands.cell_tunes:
        deviation = 2 * half.advance.T - demands.cell_tunes
        tune_misses, tune_margins = held_within("cell tunes", deviation, demands.tune_freedom)
        misses |= tune_misses
        margins |= tune_margins
    merit = demands.merit(ring.integrals) if demands.merit else ring.integrals.log_emittance
    return Evaluation(merit + demands.sextupole_weight * _sextupole_cost(cell), misses, margins)


def boundary_variables_of(optics: CellOptics) -> dict[str, Vary]:
    ends = optics.functions(np.zeros(1))
    beta = ends.beta_x.item(), ends.beta_y.item()
    return boundary_variables(beta, ends.dispersion.item(), optics.length, optics.cell.angle)


def equivalent_cell(
    template: CellOptics, shape: Shape, variables: dict[str, Vary], limits: Limits, same_ends: bool = False
) -> Problem:
    """The cell has the template's size, chromaticity and tunes.

    With `same_ends` it has the template's β and dispersion at its ends, in place of its tunes.
    """
    demands = Demands(
        energy=template.energy,
        limits=limits,
        chromaticity=template.corrected(),
        cell_tunes=None if same_ends else (template.tune_x, template.tune_y),
        jx_reserve=1e-3,
        compaction_sign=-1 if template.momentum_compaction < 0 else 1,
        sextupole_weight=0.1,
    )

    def evaluation(batch: Batch) -> Evaluation:
        size = Size.of_each_row(batch, template.length, template.cell.angle)
        cell = cell_figures(shape, batch, size, boundary_optics(batch, size), demands)
        return evaluate(cell, alone(cell), demands)

    at_start = {name: group.held(same_ends) for name, group in boundary_variables_of(template).items()}
    return Problem(at_start | variables, evaluation)
