"""Lattices in the real engines: compared with the analytic cell or with each other, and tracked."""

from typing import TYPE_CHECKING

from mathieu_bridge.support.lazy import lazy_names

if TYPE_CHECKING:
    from mathieu_bridge.studies.aperture import track_aperture
    from mathieu_bridge.studies.aperture_results import Aperture
    from mathieu_bridge.studies.error_results import ErrorStudy
    from mathieu_bridge.studies.lifetime_results import Lifetime

    from .compare.against_model import check_lattice
    from .compare.checking import validate
    from .compare.convergence import Convergence, converge
    from .compare.conversion import Conversion, convert
    from .compare.lifetime import beam_lifetime
    from .compare.own_optics import optics_in_own_code
    from .compare.result import Report, Row
    from .compare.retuning import write_retuned
    from .report.comparison_page import write_comparison
    from .report.errors_job import study_errors
    from .report.machine_job import BestMachine, optimise_machine
    from .report.main_job import Run, run
    from .report.sheets_job import write_sheets
    from .report.upgrade_job import write_upgrade
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            ".report.comparison_page": "write_comparison",
            ".compare.checking": "validate",
            ".compare.conversion": "Conversion convert",
            ".compare.against_model": "check_lattice",
            ".compare.own_optics": "optics_in_own_code",
            ".compare.result": "Report Row",
            ".report.machine_job": "BestMachine optimise_machine",
            ".compare.retuning": "write_retuned",
            ".report.main_job": "Run run",
            ".report.sheets_job": "write_sheets",
            ".report.upgrade_job": "write_upgrade",
            "mathieu_bridge.studies.aperture": "track_aperture",
            "mathieu_bridge.studies.aperture_results": "Aperture",
            ".compare.lifetime": "beam_lifetime",
            "mathieu_bridge.studies.lifetime_results": "Lifetime",
            ".report.errors_job": "study_errors",
            "mathieu_bridge.studies.error_results": "ErrorStudy",
            ".compare.convergence": "Convergence converge",
        },
    )

__all__ = [
    "Aperture",
    "BestMachine",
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
    "optimise_machine",
    "run",
    "study_errors",
    "track_aperture",
    "validate",
    "write_comparison",
    "write_retuned",
    "write_sheets",
    "write_upgrade",
]
