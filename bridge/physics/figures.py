"""Sets of figures, and the units of peak fields."""

from typing import Any

from ..support.tables import Shown

PEAK_UNITS = {
    "dipole": "T",
    "gradient": "T/m",
    "sextupole": "1/m^3",
    "pole_tip": "T",
    "weighted_pole_tip": "T",
    "pole_field": "T",
    "octupole": "1/m^4",
}


class Figures(dict[str, Any], Shown):
    """Figures by name, which Jupyter shows as a table."""
