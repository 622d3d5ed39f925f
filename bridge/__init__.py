"""Mathieu unit cells as lattices for MAD-X, pyAT and OPA.

The public API is what `__all__` names here and in the subpackages `design`, `rings`, `tracking`, `plots`,
`exporters` and `validation`.
"""

from typing import TYPE_CHECKING

from ._version import __version__
from .support.errors import (
    BridgeError,
    BridgeWarning,
    EngineError,
    FormatError,
    InputError,
    MatchError,
    PhysicsWarning,
    ReadWarning,
    UnstableError,
)
from .support.lazy import lazy_names

if TYPE_CHECKING:
    from .cellfile.loading import load_design
    from .cellfile.saving import save_design
    from .fourier.cell import Cell
    from .fourier.solution import CellOptics, solve
    from .fourier.targets import cell_from_tunes
    from .lattice.element import Element
    from .lattice.model import Lattice, Line
    from .lattice.slicing import slice_cell
    from .optics.linear import LatticeOptics, lattice_optics
    from .optics.twiss_table import twiss
    from .readers import read_lattice
    from .rings.design import Design
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".cellfile.loading": "load_design",
            ".cellfile.saving": "save_design",
            ".fourier.cell": "Cell",
            ".fourier.solution": "CellOptics solve",
            ".fourier.targets": "cell_from_tunes",
            ".lattice.element": "Element",
            ".optics.linear": "LatticeOptics lattice_optics",
            ".lattice.model": "Lattice Line",
            ".lattice.slicing": "slice_cell",
            ".optics.twiss_table": "twiss",
            ".readers": "read_lattice",
            ".rings.design": "Design",
            ".design": "",
            ".exporters": "",
            ".plots": "",
            ".rings": "",
            ".tracking": "",
            ".validation": "",
        },
    )

__all__ = [
    "BridgeError",
    "BridgeWarning",
    "Cell",
    "CellOptics",
    "Design",
    "Element",
    "EngineError",
    "FormatError",
    "InputError",
    "Lattice",
    "LatticeOptics",
    "Line",
    "MatchError",
    "PhysicsWarning",
    "ReadWarning",
    "UnstableError",
    "__version__",
    "cell_from_tunes",
    "lattice_optics",
    "load_design",
    "read_lattice",
    "save_design",
    "slice_cell",
    "solve",
    "twiss",
]
