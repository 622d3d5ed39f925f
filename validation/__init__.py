"""Lattices in the real engines: compared with the analytic cell or with each other, and tracked."""

from typing import TYPE_CHECKING

from mathieu_bridge.support.lazy import lazy_names

if TYPE_CHECKING:
    from mathieu_bridge.rings.acceptance import Aperture

    from .compare.checking import validate
    from .compare.conversion import Conversion, check_lattice, convert
    from .compare.result import Report, Row
    from .report.main_job import Run, run
    from .studies.aperture import track_aperture
    from .studies.convergence import Convergence, converge
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".compare.checking": "validate",
            ".compare.conversion": "Conversion check_lattice convert",
            ".compare.result": "Report Row",
            ".report.main_job": "Run run",
            ".studies.aperture": "track_aperture",
            "mathieu_bridge.rings.acceptance": "Aperture",
            ".studies.convergence": "Convergence converge",
        },
    )

__all__ = [
    "Aperture",
    "Convergence",
    "Conversion",
    "Report",
    "Row",
    "Run",
    "check_lattice",
    "converge",
    "convert",
    "run",
    "track_aperture",
    "validate",
]
