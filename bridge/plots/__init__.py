"""Plots. Each returns its matplotlib `Figure`, and draws into your own axes if you pass `ax`.

They are drawn without pyplot, so that no global state or back end is touched.
"""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .aperture import plot_aperture
    from .cell import plot_convergence, plot_fields
    from .comparison import plot_brightness, plot_comparison
    from .errors import plot_errors
    from .handover import plot_magnet, plot_survey
    from .hosts import plot_unit_cells
    from .lifetime import plot_lifetime
    from .magnets import plot_field_map, plot_pole_tip
    from .maps import plot_scan, plot_stability, plot_tune_maps
    from .optics import plot_optics
    from .paper import paper_figures
    from .ring import plot_floor, plot_working_point
    from .tune_scan import plot_tune_scan
    from .upgrades import plot_upgrade
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".comparison": "plot_brightness plot_comparison",
            ".cell": "plot_convergence plot_fields",
            ".errors": "plot_errors",
            ".handover": "plot_magnet plot_survey",
            ".hosts": "plot_unit_cells",
            ".tune_scan": "plot_tune_scan",
            ".upgrades": "plot_upgrade",
            ".lifetime": "plot_lifetime",
            ".magnets": "plot_field_map plot_pole_tip",
            ".maps": "plot_scan plot_stability plot_tune_maps",
            ".optics": "plot_optics",
            ".paper": "paper_figures",
            ".aperture": "plot_aperture",
            ".ring": "plot_floor plot_working_point",
        },
    )

__all__ = [
    "paper_figures",
    "plot_aperture",
    "plot_brightness",
    "plot_comparison",
    "plot_convergence",
    "plot_errors",
    "plot_field_map",
    "plot_fields",
    "plot_floor",
    "plot_lifetime",
    "plot_magnet",
    "plot_optics",
    "plot_pole_tip",
    "plot_scan",
    "plot_stability",
    "plot_survey",
    "plot_tune_maps",
    "plot_tune_scan",
    "plot_unit_cells",
    "plot_upgrade",
    "plot_working_point",
]
