"""Whole rings: equal cells with RF, achromats, and cells spliced into a host."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from ..imperfections.errors import Errors
    from ..lattice.separate_magnets import Magnet, Magnets, Profile
    from ..physics.undulator import Undulator
    from .comparison.compare import compare_rings
    from .comparison.results import Comparison
    from .emittance_search import optimise_design, optimise_ring, separate_magnets
    from .handover.floor_survey import Survey, survey
    from .handover.sheets import MagnetSheets, magnet_sheets
    from .hosts.inspection import Inspection, inspect_ring
    from .hosts.splice import Spliced, splice
    from .hosts.unit_cells import UnitCell
    from .hosts.upgrade import upgrade
    from .hosts.upgraded import NoUpgradeError, Upgraded
    from .magnet_table import magnet_list
    from .plans import Achromat, Layout, Multipoles, Ring, Straight
    from .retuning.new_currents import Retuned, retune
    from .retuning.tune_scan import TuneScan, scan_tunes
    from .sextupoles.search import optimise_aperture
    from .summary import ring_figures
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".comparison.compare": "compare_rings",
            ".comparison.results": "Comparison",
            "..physics.undulator": "Undulator",
            "..lattice.separate_magnets": "Magnet Magnets Profile",
            ".emittance_search": "optimise_design optimise_ring separate_magnets",
            ".magnet_table": "magnet_list",
            ".handover.floor_survey": "Survey survey",
            ".handover.sheets": "MagnetSheets magnet_sheets",
            ".hosts.inspection": "Inspection inspect_ring",
            ".hosts.unit_cells": "UnitCell",
            ".hosts.upgrade": "upgrade",
            ".hosts.upgraded": "NoUpgradeError Upgraded",
            ".plans": "Achromat Layout Multipoles Ring Straight",
            ".retuning.new_currents": "Retuned retune",
            ".retuning.tune_scan": "TuneScan scan_tunes",
            ".sextupoles.search": "optimise_aperture",
            "..imperfections.errors": "Errors",
            ".hosts.splice": "Spliced splice",
            ".summary": "ring_figures",
        },
    )

__all__ = [
    "Achromat",
    "Comparison",
    "Errors",
    "Inspection",
    "Layout",
    "Magnet",
    "MagnetSheets",
    "Magnets",
    "Multipoles",
    "NoUpgradeError",
    "Profile",
    "Retuned",
    "Ring",
    "Spliced",
    "Straight",
    "Survey",
    "TuneScan",
    "Undulator",
    "UnitCell",
    "Upgraded",
    "compare_rings",
    "inspect_ring",
    "magnet_list",
    "magnet_sheets",
    "optimise_aperture",
    "optimise_design",
    "optimise_ring",
    "retune",
    "ring_figures",
    "scan_tunes",
    "separate_magnets",
    "splice",
    "survey",
    "upgrade",
]
