"""Written files in the real engines, compared with the analytic cell or with each other."""

from .compare.checking import validate
from .compare.conversion import Conversion, convert
from .compare.result import Report, Row

__all__ = ["Conversion", "Report", "Row", "convert", "validate"]
