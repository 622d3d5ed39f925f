"""Written files in the real engines, compared with the analytic cell or with each other."""

from mathieu_bridge.validation.checking import validate
from mathieu_bridge.validation.conversion import Conversion, convert
from mathieu_bridge.validation.result import Report, Row

__all__ = ["Conversion", "Report", "Row", "convert", "validate"]
