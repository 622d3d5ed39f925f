"""Plots. Each returns its matplotlib `Figure`, and draws into your own axes if you pass `ax`.

They are drawn without pyplot, so that no global state or back end is touched.
"""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .cell import plot_convergence, plot_fields
    from .hosts import plot_unit_cells, plot_upgrade
    from .magnets import plot_field_map, plot_pole_tip
    from .maps import plot_scan, plot_stability, plot_tune_maps
    from .optics import plot_optics
    from .paper import paper_figures
    from .ring import plot_aperture, plot_floor, plot_working_point
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".cell": "plot_convergence plot_fields",
            ".hosts": "plot_unit_cells plot_upgrade",
            ".magnets": "plot_field_map plot_pole_tip",
            ".maps": "plot_scan plot_stability plot_tune_maps",
            ".optics": "plot_optics",
            ".paper": "paper_figures",
            ".ring": "plot_aperture plot_floor plot_working_point",
        },
    )

__all__ = [
    "paper_figures",
    "plot_aperture",
    "plot_convergence",
    "plot_field_map",
    "plot_fields",
    "plot_floor",
    "plot_optics",
    "plot_pole_tip",
    "plot_scan",
    "plot_stability",
    "plot_tune_maps",
    "plot_unit_cells",
    "plot_upgrade",
    "plot_working_point",
]
