"""Whole rings: equal cells with RF, achromats, and cells spliced into a host."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from ..lattice.separate_magnets import Magnet, Magnets
    from .aperture_search import optimise_aperture
    from .imperfections import Errors
    from .improving import optimise_ring, separate_magnets
    from .inspection import Inspection, inspect_ring
    from .parts_list import magnet_list
    from .plans import Achromat, Layout, Multipoles, Ring
    from .splicing import Spliced, splice
    from .summary import ring_figures
    from .unit_cells import UnitCell
    from .upgrade_search import NoUpgradeError
    from .upgrading import Upgraded, upgrade
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "..lattice.separate_magnets": "Magnet Magnets",
            ".improving": "optimise_ring separate_magnets",
            ".parts_list": "magnet_list",
            ".inspection": "Inspection inspect_ring",
            ".unit_cells": "UnitCell",
            ".upgrading": "Upgraded upgrade",
            ".upgrade_search": "NoUpgradeError",
            ".plans": "Achromat Layout Multipoles Ring",
            ".aperture_search": "optimise_aperture",
            ".imperfections": "Errors",
            ".splicing": "Spliced splice",
            ".summary": "ring_figures",
        },
    )

__all__ = [
    "Achromat",
    "Errors",
    "Inspection",
    "Layout",
    "Magnet",
    "Magnets",
    "Multipoles",
    "NoUpgradeError",
    "Ring",
    "Spliced",
    "UnitCell",
    "Upgraded",
    "inspect_ring",
    "magnet_list",
    "optimise_aperture",
    "optimise_ring",
    "ring_figures",
    "separate_magnets",
    "splice",
    "upgrade",
]
