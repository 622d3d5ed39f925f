"""Plots. Each returns its matplotlib `Figure`, and draws into your own axes if you pass `ax`.

They are drawn without pyplot, so that no global state or back end is touched.
"""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .aperture import plot_aperture as plot_aperture
    from .cell import plot_convergence as plot_convergence, plot_fields as plot_fields
    from .comparison import plot_brightness as plot_brightness, plot_comparison as plot_comparison
    from .errors import plot_errors as plot_errors
    from .handover import plot_magnet as plot_magnet, plot_survey as plot_survey
    from .injection import plot_injection as plot_injection
    from .lifetime import plot_lifetime as plot_lifetime
    from .magnets import plot_field_map as plot_field_map, plot_pole_tip as plot_pole_tip
    from .maps import (
        plot_scan as plot_scan,
        plot_stability as plot_stability,
        plot_tune_maps as plot_tune_maps,
    )
    from .optics import plot_optics as plot_optics
    from .paper import paper_figures as paper_figures
    from .ring import plot_floor as plot_floor, plot_working_point as plot_working_point
    from .tune_scan import plot_tune_scan as plot_tune_scan
    from .upgrades import plot_unit_cells as plot_unit_cells, plot_upgrade as plot_upgrade
else:
    __getattr__, __dir__, __all__ = lazy_names(__name__)
