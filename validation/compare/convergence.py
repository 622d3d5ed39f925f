"""How the results depend on the number of slices, and on pyAT's integration steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.fourier.nonlinear import smooth_nonlinear
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.slicing import METHODS, fewest_slices, slice_cell
from mathieu_bridge.optics.convergence import SlicingConvergence, full_optics, slicing_errors
from mathieu_bridge.optics.linear import lattice_optics
from mathieu_bridge.physics.nonlinear import CHROMATIC_KEYS, RESONANCES, SHIFT_KEYS
from mathieu_bridge.rings.design import Design, as_design
from mathieu_bridge.support.bounds import whole_number
from mathieu_bridge.support.errors import UnstableError
from mathieu_bridge.support.tables import Shown
from mathieu_bridge.tracking.perturbation import lattice_nonlinear

_KINDS = {
    "chromaticity_2": CHROMATIC_KEYS[:2],
    "chromaticity_3": CHROMATIC_KEYS[2:],
    "tune_shifts": SHIFT_KEYS,
    "driving_terms": tuple(RESONANCES),
}


class StepError(NamedTuple):
    steps: int
    in_file: bool
    tune_error: float


@dataclass(frozen=True, eq=False)
class Convergence(SlicingConvergence, Shown):
    """The errors that slicing and pyAT's integrator make on one cell.

    Attributes
    ----------
    slices : list of int
    errors : dict
        For each slicing method, a list with the `tune`, `chromaticity` and relative `emittance` errors.
    pyat_steps : list
        pyAT's `tune_error` for several numbers of `steps` a slice; `in_file` marks that of an export.
    nonlinear : dict
        For each method, a list with the relative errors that matter to tracking: `chromaticity_2`,
        `chromaticity_3`, `tune_shifts` and `driving_terms`. Each is the worst of its kind, over the largest.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> converge(load_design("lattices/sls2.toml"), [128]).errors["compensated"][0].tune < 1e-6
    True
    """

    pyat_steps: list[StepError]

    def as_dict(self) -> dict[str, object]:
        """The data of `converge --json`."""
        errors = {method: [error.as_dict() for error in row] for method, row in self.errors.items()}
        return {
            "slices": self.slices,
            **errors,
            "pyat_steps": [step._asdict() for step in self.pyat_steps],
            "nonlinear": self.nonlinear,
        }


def converge(design: Design, slices: Sequence[int] = ()) -> Convergence:
    """Compare the sliced cell with the smooth one, for several numbers of slices.

    Parameters
    ----------
    design : Design
    slices : sequence of int
        The numbers to try; by default 8, 16, … 1024.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> converge(load_design("lattices/sls2.toml"), [32, 16]).slices
    [16, 32]
    """
    design = as_design(design)
    cell = design.unit_cell
    counts = sorted({whole_number("slices", count) for count in slices}) or [
        2**n for n in range(3, 11) if 2**n >= fewest_slices(cell)
    ]
    errors = slicing_errors(full_optics(cell), counts)
    smooth = smooth_nonlinear(full_optics(cell)).values
    nonlinear: dict[str, list[dict[str, float | None]]] = {
        method: [_nonlinear_errors(slice_cell(cell, count, method), smooth) for count in counts]
        for method in METHODS
    }
    steps = _step_errors(slice_cell(cell, design.slices, design.method))
    return Convergence(counts, errors, steps, nonlinear=nonlinear)


def _nonlinear_errors(sliced: Lattice, smooth: dict[str, float]) -> dict[str, float | None]:
    """The relative errors by kind. None where the slices are unstable, or the cell has no such quantity."""
    try:
        found = lattice_nonlinear(sliced).values
    except UnstableError:
        found = {}
    errors: dict[str, float | None] = dict.fromkeys(_KINDS)
    for kind, keys in _KINDS.items():
        if all(key in found and key in smooth for key in keys):
            largest = max(abs(smooth[key]) for key in keys)
            errors[kind] = max(abs(found[key] - smooth[key]) for key in keys) / largest
    return errors


def _step_errors(lattice: Lattice) -> list[StepError]:
    """pyAT's tune error with the steps of an export, with fewer, and with more."""
    exact = lattice_optics(lattice)
    ring = to_pyat(lattice)
    exported = [(e, e.NumIntSteps) for e in ring if e.Length]
    rows = []
    for factor in (0.25, 0.5, 1, 2, 4):
        for e, steps in exported:
            e.NumIntSteps = math.ceil(factor * steps)
        error = np.remainder(ring.get_tune() - (exact.tune_x, exact.tune_y) + 0.5, 1) - 0.5
        rows.append(
            StepError(max(e.NumIntSteps for e, _ in exported), factor == 1, float(np.abs(error).max()))
        )
    return rows
