"""Design tools: stability, tune maps, the choice of b1, magnet limits, the 3D field and the optimiser."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .field import (
        field_map as field_map,
        fringe_factor as fringe_factor,
        harmonic_growth as harmonic_growth,
        magnetic_field as magnetic_field,
    )
    from .limits import Limits as Limits, peak_fields as peak_fields
    from .maps import tune_maps as tune_maps
    from .optimiser import optimise_cell as optimise_cell
    from .published import published_numbers as published_numbers
    from .scans import (
        b1_limit as b1_limit,
        scan_b1 as scan_b1,
        stable_bands as stable_bands,
        tune_line as tune_line,
    )
    from .shaping import allowed_by as allowed_by, shortest_length as shortest_length
else:
    __getattr__, __dir__, __all__ = lazy_names(__name__)
