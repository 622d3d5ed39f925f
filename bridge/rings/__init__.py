"""Whole rings: equal cells with RF, achromats, and cells spliced into a host."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .inspection import Inspection, inspect_ring
    from .plans import Achromat, Ring
    from .splicing import Spliced, splice
    from .summary import ring_figures
    from .unit_cells import UnitCell
    from .upgrading import NoUpgradeError, Upgraded, upgrade
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".inspection": "Inspection inspect_ring",
            ".unit_cells": "UnitCell",
            ".upgrading": "NoUpgradeError Upgraded upgrade",
            ".plans": "Achromat Ring",
            ".splicing": "Spliced splice",
            ".summary": "ring_figures",
        },
    )

__all__ = [
    "Achromat",
    "Inspection",
    "NoUpgradeError",
    "Ring",
    "Spliced",
    "UnitCell",
    "Upgraded",
    "inspect_ring",
    "ring_figures",
    "splice",
    "upgrade",
]
