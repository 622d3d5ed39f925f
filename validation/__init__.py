"""Lattices in the real engines: compared with the analytic cell or with each other, and tracked."""

from typing import TYPE_CHECKING

from mathieu_bridge.support.lazy import lazy_names

if TYPE_CHECKING:
    from mathieu_bridge.rings.acceptance import Aperture
    from mathieu_bridge.rings.error_results import ErrorStudy
    from mathieu_bridge.rings.stored_beam import Lifetime

    from .compare.against_model import check_lattice
    from .compare.checking import validate
    from .compare.conversion import Conversion, convert
    from .compare.result import Report, Row
    from .report.main_job import Run, run
    from .report.upgrade_job import write_upgrade
    from .studies.aperture import track_aperture
    from .studies.convergence import Convergence, converge
    from .studies.errors import study_errors
    from .studies.lifetime import beam_lifetime
    from .studies.own_optics import optics_in_own_code
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".compare.checking": "validate",
            ".compare.conversion": "Conversion convert",
            ".compare.against_model": "check_lattice",
            ".studies.own_optics": "optics_in_own_code",
            ".compare.result": "Report Row",
            ".report.main_job": "Run run",
            ".report.upgrade_job": "write_upgrade",
            ".studies.aperture": "track_aperture",
            "mathieu_bridge.rings.acceptance": "Aperture",
            ".studies.lifetime": "beam_lifetime",
            "mathieu_bridge.rings.stored_beam": "Lifetime",
            ".studies.errors": "study_errors",
            "mathieu_bridge.rings.error_results": "ErrorStudy",
            ".studies.convergence": "Convergence converge",
        },
    )

__all__ = [
    "Aperture",
    "Convergence",
    "Conversion",
    "ErrorStudy",
    "Lifetime",
    "Report",
    "Row",
    "Run",
    "beam_lifetime",
    "check_lattice",
    "converge",
    "convert",
    "optics_in_own_code",
    "run",
    "study_errors",
    "track_aperture",
    "validate",
    "write_upgrade",
]
