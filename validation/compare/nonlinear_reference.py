"""What the engines should find beyond linear optics: for a design, from our perturbation theory."""

from dataclasses import replace

from mathieu_bridge.fourier.nonlinear import smooth_nonlinear
from mathieu_bridge.fourier.solution import CellOptics
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.slicing import cell_line
from mathieu_bridge.physics.nonlinear import SHIFT_KEYS
from mathieu_bridge.plans.plans import Achromat
from mathieu_bridge.rings.design import Design, built_achromat, equal_cells, one_cell
from mathieu_bridge.support.errors import UnstableError
from mathieu_bridge.tracking.perturbation import lattice_nonlinear

from ..drivers.interface import Values
from .reference import Reference, set_slicing_tolerances


def _with_tracked(values: Values) -> Values:
    return values | {f"tracked_{key}": values[key] for key in SHIFT_KEYS if key in values}


def _with_more_slices(design: Design, factor: int) -> Values:
    line = cell_line(design.cell, factor * design.slices, design.method, design.name)
    try:
        return _with_tracked(lattice_nonlinear(Lattice(line, design.cell.energy)).values)
    except UnstableError:
        return {}


def with_nonlinear(reference: Reference, design: Design) -> Reference:
    if isinstance(design.ring, Achromat):
        period = built_achromat(design).arc.period()
    else:
        period = replace(one_cell(design), periods=equal_cells(design) // reference.cells)
    sliced, scales = map(_with_tracked, lattice_nonlinear(period))
    if not isinstance(reference.optics, CellOptics):
        return replace(reference, sliced=reference.sliced | sliced, scales=scales)
    analytic = _with_tracked(smooth_nonlinear(reference.optics).values)
    shared = {key: value for key, value in sliced.items() if key in analytic}
    reference = replace(
        reference, sliced=reference.sliced | shared, analytic=reference.analytic | analytic, scales=scales
    )
    set_slicing_tolerances(reference, shared, _with_more_slices(design, 2), _with_more_slices(design, 4))
    return reference
