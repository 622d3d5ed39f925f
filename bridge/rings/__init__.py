"""Whole rings: equal cells with RF, achromats, and cells spliced into a host."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from ..comparison.compare import compare_rings as compare_rings
    from ..comparison.results import Comparison as Comparison
    from ..handover.floor_survey import Survey as Survey, survey as survey
    from ..handover.sheets import MagnetSheets as MagnetSheets, magnet_sheets as magnet_sheets
    from ..imperfections.errors import Errors as Errors
    from ..lattice.separate_magnets import Magnet as Magnet, Magnets as Magnets, Profile as Profile
    from ..physics.operation import Operation as Operation, Undulators as Undulators
    from ..physics.undulator import Undulator as Undulator
    from ..plans.plans import (
        Achromat as Achromat,
        Layout as Layout,
        Multipoles as Multipoles,
        Ring as Ring,
        Straight as Straight,
    )
    from ..retuning.new_currents import Retuned as Retuned, retune as retune
    from ..retuning.tune_scan import TuneScan as TuneScan, scan_tunes as scan_tunes
    from ..sextupoles.search import optimise_aperture as optimise_aperture
    from ..upgrades.inspection import Inspection as Inspection, inspect_ring as inspect_ring
    from ..upgrades.splice import Spliced as Spliced, splice as splice
    from ..upgrades.unit_cells import UnitCell as UnitCell
    from ..upgrades.upgrade import upgrade as upgrade
    from ..upgrades.upgraded import NoUpgradeError as NoUpgradeError, Upgraded as Upgraded
    from .emittance_search import (
        optimise_design as optimise_design,
        optimise_ring as optimise_ring,
        separate_magnets as separate_magnets,
    )
    from .magnet_table import magnet_list as magnet_list
    from .summary import ring_figures as ring_figures
else:
    __getattr__, __dir__, __all__ = lazy_names(__name__)
