"""Design tools: stability, tune maps, the choice of b1, magnet limits, the 3D field and the optimiser."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .bending import b1_limit, scan_b1
    from .field import field_map, fringe_factor, harmonic_growth, magnetic_field
    from .limits import Limits, peak_fields
    from .maps import tune_maps
    from .optimiser import optimise_cell
    from .published import published_numbers
    from .shortest import allowed_by, shortest_length
    from .stability import stable_bands, tune_line
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".bending": "b1_limit scan_b1",
            ".field": "field_map fringe_factor harmonic_growth magnetic_field",
            ".limits": "Limits peak_fields",
            ".shortest": "allowed_by shortest_length",
            ".maps": "tune_maps",
            ".optimiser": "optimise_cell",
            ".published": "published_numbers",
            ".stability": "stable_bands tune_line",
        },
    )

__all__ = [
    "Limits",
    "allowed_by",
    "b1_limit",
    "field_map",
    "fringe_factor",
    "harmonic_growth",
    "magnetic_field",
    "optimise_cell",
    "peak_fields",
    "published_numbers",
    "scan_b1",
    "shortest_length",
    "stable_bands",
    "tune_line",
    "tune_maps",
]
