"""Lattices in the real engines: compared with the analytic cell or with each other, and tracked."""

from typing import TYPE_CHECKING

from mathieu_bridge.support.lazy import lazy_names

if TYPE_CHECKING:
    from mathieu_bridge.jobs.errors import study_errors as study_errors
    from mathieu_bridge.jobs.machine import optimise_machine as optimise_machine
    from mathieu_bridge.jobs.run import Run as Run, run as run
    from mathieu_bridge.jobs.upgrade import write_upgrade as write_upgrade
    from mathieu_bridge.machines.best import BestMachine as BestMachine
    from mathieu_bridge.reports.comparison_page import write_comparison as write_comparison
    from mathieu_bridge.reports.sheets_page import write_sheets as write_sheets
    from mathieu_bridge.studies.aperture import track_aperture as track_aperture
    from mathieu_bridge.studies.aperture_results import Aperture as Aperture
    from mathieu_bridge.studies.error_results import ErrorStudy as ErrorStudy
    from mathieu_bridge.studies.injection import Injection as Injection, inject as inject
    from mathieu_bridge.studies.lifetime_results import Lifetime as Lifetime

    from .compare.against_model import check_lattice as check_lattice
    from .compare.checking import validate as validate
    from .compare.convergence import Convergence as Convergence, converge as converge
    from .compare.conversion import Conversion as Conversion, convert as convert
    from .compare.lifetime import beam_lifetime as beam_lifetime
    from .compare.own_optics import optics_in_own_code as optics_in_own_code
    from .compare.result import Report as Report, Row as Row
    from .compare.retuning import write_retuned as write_retuned
else:
    __getattr__, __dir__, __all__ = lazy_names(__name__)
