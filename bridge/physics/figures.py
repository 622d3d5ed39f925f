"""The names and units of a cell's or a ring's figures, and those figures as a table."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

from ..support.tables import Table
from ..support.text import with_unit

UNITS = {
    "energy": "eV",
    "length": "m",
    "tune_x": "",
    "tune_y": "",
    "natural_chromaticity_x": "",
    "natural_chromaticity_y": "",
    "chromaticity_x": "",
    "chromaticity_y": "",
    "momentum_compaction": "",
    "second_order_compaction": "",
    "i1": "m",
    "i2": "1/m",
    "i3": "1/m^2",
    "i4": "1/m",
    "i5": "1/m",
    "jx": "",
    "jy": "",
    "js": "",
    "emittance": "m",
    "energy_spread": "",
    "energy_loss": "eV",
    "damping_time_x": "s",
    "damping_time_y": "s",
    "damping_time_s": "s",
}
PEAK_UNITS = {
    "dipole": "T",
    "gradient": "T/m",
    "sextupole": "1/m^3",
    "pole_tip": "T",
    "weighted_pole_tip": "T",
    "pole_field": "T",
    "octupole": "1/m^4",
}
_OTHER_UNITS = {
    "emittance_y": "m",
    "angle": "rad",
    "beta_x": "m",
    "beta_y": "m",
    "dispersion": "m",
    "rf_voltage": "V",
    "rf_frequency": "Hz",
    "bunch_length": "m",
    "straight": "m",
    "largest_orbit_x": "m",
    "largest_orbit_y": "m",
}

# These are often zero by design. Below this size they are only rounding errors.
_MAY_BE_ZERO = ("chromaticity", "dispersion")
_ROUNDING = 1e-10


def coefficients_text(values: list[float]) -> str:
    """A series such as b, k or m, with rounding errors shown as 0."""
    # Adding 0.0 turns −0.0 into 0.0.
    return "[" + ", ".join(f"{round(value, 13) + 0.0:.10g}" for value in values) + "]"


def _text(key: str, value: Any, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    if (key.startswith(_MAY_BE_ZERO) and abs(value) < _ROUNDING) or (key == "emittance_y" and value < 1e-24):
        return "0"
    return f"{value:.{digits}g}"


def _labelled_texts(figures: Mapping[str, Any], digits: int) -> dict[str, str]:
    """Each scalar figure and peak field as text, under a label with its unit."""
    units = UNITS | _OTHER_UNITS
    texts = {}
    for key, value in figures.items():
        if value is not None and not isinstance(value, dict | list):
            label = key.replace("_", " ")
            if "chromaticity" in key and "code" not in figures and not key.endswith("expanded"):
                label += ", exact"
            texts[with_unit(label.replace(" expanded", ", expanded"), units.get(key, ""))] = _text(
                key, value, digits
            )
    for key, value in figures.get("peak_fields", {}).items():
        texts[with_unit(f"peak {key.replace('_', ' ')}", PEAK_UNITS[key])] = f"{value:.5g}"
    return texts


def figures_table(columns: Mapping[str, Mapping[str, Any]], digits: int = 10) -> Table:
    """One column for each set of figures. A figure that exists in none of them is left out."""
    texts = [_labelled_texts(figures, digits) for figures in columns.values()]
    rows = []
    for label in dict.fromkeys(chain.from_iterable(texts)):
        values = [column.get(label, "") for column in texts]
        rows.append((label, *values))
    return Table(("", *columns), rows)


class Figures(dict[str, Any]):
    """Figures by name, which Jupyter shows as a table."""

    def _repr_html_(self) -> str:
        return figures_table({"value": self}).as_html()


# Each figure that a design review asks for: its label, its size in the label's unit, and its digits.
_FOR_DESIGNERS = {
    "energy": ("energy [GeV]", 1e-9, 6),
    "length": ("circumference [m]", 1, 8),
    "straight": ("straight [m]", 1, 4),
    "cells_per_arc": ("cells in an arc", 1, 3),
    "emittance": ("emittance [pm]", 1e12, 5),
    "tune_x": ("tune x", 1, 8),
    "tune_y": ("tune y", 1, 8),
    "natural_chromaticity_x": ("natural chromaticity x, exact", 1, 5),
    "natural_chromaticity_y": ("natural chromaticity y, exact", 1, 5),
    "chromaticity_x": ("chromaticity x, exact", 1, 4),
    "chromaticity_y": ("chromaticity y, exact", 1, 4),
    "chromaticity_x_expanded": ("chromaticity x, expanded", 1, 4),
    "chromaticity_y_expanded": ("chromaticity y, expanded", 1, 4),
    "momentum_compaction": ("momentum compaction", 1, 4),
    "energy_spread": ("energy spread [%]", 100, 4),
    "energy_loss": ("energy loss [keV]", 1e-3, 5),
    "jx": ("Jx", 1, 4),
    **{f"damping_time_{mode}": (f"damping time {mode} [ms]", 1e3, 4) for mode in "xys"},
    "beta_x": ("beta x at the start [m]", 1, 4),
    "beta_y": ("beta y at the start [m]", 1, 4),
    "rf_frequency": ("RF frequency [MHz]", 1e-6, 7),
    "harmonic_number": ("harmonic number", 1, 8),
    "rf_voltage": ("RF voltage [MV]", 1e-6, 4),
    "rf_acceptance_low": ("RF bucket from [%]", 100, 3),
    "rf_acceptance_high": ("RF bucket to [%]", 100, 3),
    "synchrotron_tune": ("synchrotron tune", 1, 4),
    "bunch_length": ("bunch length at no current [mm]", 1e3, 3),
}


def designers_table(columns: Mapping[str, Mapping[str, Any]], hamiltonian: str = "exact") -> Table:
    """The main figures of rings in the field's own units, with the chromaticity of one Hamiltonian."""
    rows = []
    for key, (label, size, digits) in _FOR_DESIGNERS.items():
        values = [column.get(key) for column in columns.values()]
        is_wanted = not key.startswith("chromaticity") or label.endswith(hamiltonian)
        if is_wanted and any(value is not None for value in values):
            rows.append(
                (
                    label,
                    *("" if value is None else _text(key, float(value * size), digits) for value in values),
                )
            )
    for key, unit in PEAK_UNITS.items():
        label = with_unit(f"peak {key.replace('_', ' ')}", unit)
        rows.append((label, *(f"{column['peak_fields'][key]:.4g}" for column in columns.values())))
    return Table(("", *columns), rows)
