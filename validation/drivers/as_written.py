"""What a file gives in its own code as it stands: with its kicks, misalignments and integration steps."""

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.table import ENGINES
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.walls import reach_of
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import InputError

from .interface import AsWritten, driver
from .pyat import measure_ring

__all__ = ["AsWritten", "measure"]


def measure(
    file: LatticeFile, lattice: Lattice, six_d: bool = True, particles: Real | None = None
) -> AsWritten:
    """Run a file in its own code. For a code that does not run here, pyAT runs the `lattice` read from it."""
    engine = file.entry.engine if file.entry.runs_here else None
    six_d = six_d and any(e.voltage and e.harmonic for e in lattice.line.elements)
    found = AsWritten(ENGINES[engine].title if engine else f"{file.entry.title}>pyAT", particles=particles)
    try:
        if engine:
            driver(engine).as_written(file, found, six_d)
        else:
            measure_ring(to_pyat(lattice, force=True), found, six_d)
    except InputError:
        raise
    except Exception as error:  # engines raise what they like on a lattice that they cannot solve
        cause = str(error).removeprefix(f"{file.path}: ").strip().rstrip(".") or type(error).__name__
        if "tune_x" in found.values:
            found.failure_6d = cause
        else:
            found.failure = cause
    walled = [e for e in lattice.line.distinct if e.has_walls]
    for plane, sides in zip("xy", np.array([[1, -1], [1j, -1j]]), strict=True):
        least = min((reach_of(e, sides, s).min() for e in walled for s in (0.0, e.length)), default=np.inf)
        if least < 1e3:
            found.values[f"aperture_{plane}"] = float(least)
    return found
