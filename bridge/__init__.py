"""Mathieu unit cells as lattices for MAD-X, pyAT and OPA.

The public API is what `__all__` names here and in the subpackages `design`, `rings`, `tracking`, `plots`,
`exporters` and `validation`.
"""

from typing import TYPE_CHECKING

from .support.lazy import lazy_names

if TYPE_CHECKING:
    from . import (
        design as design,
        exporters as exporters,
        plots as plots,
        rings as rings,
        tracking as tracking,
        validation as validation,
    )
    from ._version import __version__ as __version__
    from .cellfile.loading import load_design as load_design
    from .cellfile.saving import save_design as save_design
    from .codes.reading import read_lattice as read_lattice
    from .fourier.cell import Cell as Cell
    from .fourier.solution import CellOptics as CellOptics, solve as solve
    from .fourier.targets import cell_from_tunes as cell_from_tunes
    from .lattice.element import Element as Element
    from .lattice.line import Line as Line
    from .lattice.model import Lattice as Lattice
    from .lattice.slicing import slice_cell as slice_cell
    from .matching.match import Matched as Matched, match as match
    from .matching.targets import Target as Target
    from .optics.linear import LatticeOptics as LatticeOptics, lattice_optics as lattice_optics
    from .optics.twiss_table import twiss as twiss
    from .rings.design import Design as Design
    from .support.errors import (
        BridgeError as BridgeError,
        BridgeWarning as BridgeWarning,
        EngineError as EngineError,
        FormatError as FormatError,
        InputError as InputError,
        MatchError as MatchError,
        PhysicsWarning as PhysicsWarning,
        ReadWarning as ReadWarning,
        UnstableError as UnstableError,
    )
else:
    __getattr__, __dir__, __all__ = lazy_names(__name__)
