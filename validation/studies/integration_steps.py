"""How pyAT's tunes depend on its number of integration steps."""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mathieu_bridge.engines.pyat import load_ring
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.matrix_optics import lattice_optics
from mathieu_bridge.lattice.model import Lattice


class Steps(NamedTuple):
    steps: int
    in_file: bool
    tune_error: float


def step_convergence(lattice: Lattice) -> list[Steps]:
    """pyAT's tune error on an exported file, with the steps that the file has, fewer, and more."""
    exact = lattice_optics(lattice)
    with tempfile.TemporaryDirectory() as folder:
        ring = load_ring(write_lattice(lattice, Path(folder) / "steps.json").path)
    written = [(e, e.NumIntSteps) for e in ring if e.Length]
    rows = []
    for factor in (0.25, 0.5, 1, 2, 4):
        for e, steps in written:
            e.NumIntSteps = math.ceil(factor * steps)
        error = np.remainder(ring.get_tune() - (exact.tune_x, exact.tune_y) + 0.5, 1) - 0.5
        rows.append(Steps(max(e.NumIntSteps for e, _ in written), factor == 1, float(np.abs(error).max())))
    return rows
