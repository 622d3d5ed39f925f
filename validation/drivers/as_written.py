"""What a file gives in its own code as it stands: with its kicks, misalignments and integration steps."""

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.table import ENGINES
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice.element import Element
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
    return _with_narrowest_walls(found, lattice)


def _with_narrowest_walls(found: AsWritten, lattice: Lattice) -> AsWritten:
    """Add the least distances [m] from the design orbit to a wall, in x and in y."""
    walled = [e for e in lattice.line.definitions() if isinstance(e, Element) and e.has_walls]
    reaches = [
        reach_of(e, np.array([1, -1, 1j, -1j]), distance) for e in walled for distance in (0.0, e.length)
    ]
    least = np.min(reaches, axis=0, initial=np.inf).reshape(2, 2).min(axis=1) if walled else (np.inf, np.inf)
    found.values = {key: value for key, value in found.values.items() if not key.startswith("aperture")}
    found.values |= {
        f"aperture_{plane}": float(size) for plane, size in zip("xy", least, strict=True) if size < 1e3
    }
    return found
