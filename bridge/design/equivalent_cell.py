"""The search for a cell of another shape that can stand in for a smooth one."""

import numpy as np

from ..fourier.solution import CellOptics
from ..optimisation.problem import Batch, Evaluation, Problem, Vary
from .batch_optics import Size
from .evaluation import Demands, Shape, alone, boundary_optics, boundary_variables, cell_figures, evaluate
from .limits import Limits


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
