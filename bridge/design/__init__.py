"""Design tools: stability, tune maps, the choice of b1, magnet limits, the 3D field and the optimiser."""

from typing import TYPE_CHECKING

from mathieu_bridge._lazy import lazy_names

if TYPE_CHECKING:
    from mathieu_bridge.design.bending import b1_limit, scan_b1
    from mathieu_bridge.design.field import field_map, fringe_factor, harmonic_growth, magnetic_field
    from mathieu_bridge.design.magnets import Limits, peak_fields, shortest_length
    from mathieu_bridge.design.maps import tune_maps
    from mathieu_bridge.design.optimiser import optimise_cell
    from mathieu_bridge.design.stability import stable_bands, tune_line
else:
    __getattr__ = lazy_names(
        __name__,
        {
            "bending": "b1_limit scan_b1",
            "field": "field_map fringe_factor harmonic_growth magnetic_field",
            "magnets": "Limits peak_fields shortest_length",
            "maps": "tune_maps",
            "optimiser": "optimise_cell",
            "stability": "stable_bands tune_line",
        },
    )

__all__ = [
    "Limits",
    "b1_limit",
    "field_map",
    "fringe_factor",
    "harmonic_growth",
    "magnetic_field",
    "optimise_cell",
    "peak_fields",
    "scan_b1",
    "shortest_length",
    "stable_bands",
    "tune_line",
    "tune_maps",
]
