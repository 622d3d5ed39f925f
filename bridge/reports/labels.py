"""The name, the unit and the digits with which each figure is shown, and tables of figures.

A new figure needs a line in `LABELS`. Values always come in SI units and eV.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

from ..physics.figures import PEAK_UNITS
from ..support.tables import Table
from ..support.text import with_unit

_UNITS = {
    "GeV": ("eV", 1e-9),
    "keV": ("eV", 1e-3),
    "mm": ("m", 1e3),
    "± mm": ("m", 1e3),
    "µm": ("m", 1e6),
    "pm": ("m", 1e12),
    "1/km": ("1/m", 1e3),
    "deg": ("rad", 180 / math.pi),
    "µrad": ("rad", 1e6),
    "%": ("", 100),
    "10⁻⁴": ("", 1e4),
    "ppm": ("", 1e6),
    "ms": ("s", 1e3),
    "h": ("s", 1 / 3600),
    "MHz": ("Hz", 1e-6),
    "MV": ("V", 1e-6),
    "kW": ("W", 1e-3),
    "mΩ": ("Ω", 1e3),
}
"""For each unit that is not SI: its SI unit, and the factor from that."""


class Label(NamedTuple):
    """How a figure is shown. `notation` is "g", "f" or "e". A value below `zero` is a rounding error."""

    name: str
    unit: str = ""
    digits: int = 4
    notation: str = "g"
    zero: float = 0.0

    @property
    def heading(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def scale(self) -> float:
        """The factor from the SI value to this unit."""
        return _UNITS[self.unit][1] if self.unit in _UNITS else 1

    def in_si(self) -> "Label":
        return self._replace(unit=_UNITS[self.unit][0]) if self.unit in _UNITS else self

    def text(self, value: Any, digits: int | None = None) -> str:
        """The value in this unit, with its usual digits or so many significant ones. Text stays as it is."""
        if isinstance(value, str) or (isinstance(value, Integral) and self.scale == 1):
            return str(value)
        form = f"z.{digits}g" if digits else f"z.{self.digits}{self.notation}"
        return format(0 if abs(value) < self.zero else self.scale * value, form)


def _planes(key: str, label: Label, planes: str = "xy") -> dict[str, Label]:
    """A label for each plane, whose letter replaces {} in the key and in the name."""
    return {key.format(plane): label._replace(name=label.name.format(plane)) for plane in planes}


_OF_A_RING = {
    "energy": Label("energy", "GeV", 6),
    "length": Label("length", "m", 8),
    "angle": Label("angle", "deg", 6),
    "straight": Label("straight", "m"),
    "cells_per_arc": Label("cells in an arc"),
    **_planes("tune_{}", Label("tune {}", "", 6, "f")),
    **_planes("natural_chromaticity_{}", Label("natural chromaticity {}", "", 5)),
    **_planes("chromaticity_{}", Label("chromaticity {}", "", 3, "f", zero=1e-10)),
    **_planes("chromaticity_{}_expanded", Label("chromaticity {}, expanded", "", 3, "f", zero=1e-10)),
    "momentum_compaction": Label("momentum compaction"),
    "second_order_compaction": Label("second-order compaction"),
    **{f"i{n}": Label(f"I{n}", unit) for n, unit in enumerate(("m", "1/m", "1/m^2", "1/m", "1/m"), 1)},
    **_planes("j{}", Label("J{}"), "xys"),
    "emittance": Label("emittance", "pm", 5),
    "energy_spread": Label("energy spread", "%"),
    "energy_loss": Label("energy loss", "keV", 5),
    **_planes("damping_time_{}", Label("damping time {}", "ms"), "xys"),
    **_planes("beta_{}", Label("beta {}", "m")),
    "dispersion": Label("dispersion", "mm", 2, "f", zero=1e-10),
    **_planes("largest_orbit_{}", Label("largest orbit {}", "m")),
    **_planes("narrowest_aperture_{}", Label("narrowest aperture {}", "m")),
    "rf_frequency": Label("RF frequency", "MHz", 7),
    "harmonic_number": Label("harmonic number", "", 8),
    "rf_voltage": Label("RF voltage", "MV"),
    "rf_acceptance_low": Label("RF bucket from", "%", 3),
    "rf_acceptance_high": Label("RF bucket to", "%", 3),
    "synchrotron_tune": Label("synchrotron tune"),
    "bunch_length": Label("bunch length", "mm"),
    "orbit_delta": Label("mean delta of 6D orbit"),
    "envelope_emittance": Label("6D emittance", "pm", 5),
    "envelope_emittance_y": Label("6D emittance y", "pm"),
    "envelope_energy_spread": Label("6D energy spread", "%"),
    "envelope_energy_loss": Label("6D energy loss", "keV", 5),
    **{f"peak_{key}": Label(f"peak {key.replace('_', ' ')}", unit) for key, unit in PEAK_UNITS.items()},
    "free_length": Label("free length between magnets", "m", 2, "f"),
    "length_of_straights": Label("of that, in straights", "m", 2, "f"),
    "longest_straight": Label("longest straight", "m", 2, "f"),
    "floor_shift": Label("shift on the floor", "mm", 2, "f"),
}
_OF_A_CELL = {
    "first_start": Label("first at s", "m", 6),
    "straight_in_cell": Label("straight in it", "m"),
    "free_length_in_cell": Label("free length in a cell", "m", 3),
}
_OF_THE_BEAM = {
    "emittance_x": Label("emittance x", "pm"),
    "emittance_y": Label("emittance y", "pm", zero=1e-24),
    "stored_emittance_x": Label("emittance x with current", "pm"),
    "touschek_lifetime": Label("Touschek lifetime", "h"),
    "gas_lifetime": Label("gas lifetime", "h"),
    "elastic": Label("on gas, elastic scattering alone", "h"),
    "bremsstrahlung": Label("on gas, bremsstrahlung alone", "h"),
    "lifetime": Label("total lifetime", "h"),
    "microwave_limit": Label("largest |Z/n|, Boussard's estimate", "mΩ", 3),
    "harmonic_voltage": Label("harmonic cavity's voltage", "MV"),
    "harmonic_phase": Label("harmonic cavity's phase", "deg"),
    **{key: Label(key, "%", 1, "f") for key in ("captured", "trapped", "lost")},
    **_planes("size_{}", Label("{}", "µm", 3)),
    **_planes("divergence_{}", Label("{}'", "µrad", 3)),
    "brightness": Label("brightness", "", 2, "e"),
    "coherent_fraction": Label("coherent fraction", "%", 3),
    "flux": Label("flux", "photons/s/0.1 %", 2, "e"),
    "harmonic": Label("harmonic", "", 0, "f"),
    "k": Label("K", "", 3, "f"),
}
RAY_NAMES = {"x_high": "x, outwards", "x_low": "x, inwards", "y": "y"}
RAY_NAMES |= {
    f"{key}_{side}": f"{RAY_NAMES[key]}, at delta = {sign}3 %"
    for side, sign in (("below", "-"), ("above", "+"))
    for key in ("x_high", "x_low")
}
"""The rays of `aperture_figures`."""
_OF_A_CORRECTION = {
    **_planes("orbit_{}", Label("rms orbit {}", "µm")),
    **_planes("reading_{}", Label("rms monitor reading {}", "µm")),
    **_planes("corrector_rms_{}", Label("rms corrector {}", "µrad")),
    **_planes("corrector_max_{}", Label("strongest corrector {}", "µrad")),
    "trim_rms": Label("rms trim K1·l", "1/km"),
    "trim_max": Label("strongest trim", "1/km"),
    "skew_trim_rms": Label("rms skew trim", "1/km"),
    "skew_trim_max": Label("strongest skew trim", "1/km"),
    "rf_shift": Label("change of the RF frequency", "ppm"),
    "energy_offset": Label("energy offset", "%"),
    **_planes("beta_beat_{}", Label("rms beta beat {}", "%")),
    **_planes("dispersion_error_{}", Label("rms dispersion error {}", "mm")),
}
_OF_TRACKING = {
    **{f"aperture_{key}": Label(f"aperture {name}", "mm") for key, name in RAY_NAMES.items()},
    **{f"clear_{key}": Label(f"clear of the integers, {name}", "mm") for key, name in RAY_NAMES.items()},
    "acceptance_low": Label("mean acceptance below", "%"),
    "acceptance_high": Label("mean acceptance above", "%"),
    "acceptance_least": Label("least acceptance", "%"),
}
_AGAINST_MADX = {
    "madx_orbit_gap": Label("largest orbit gap to MAD-X", "µm"),
    "madx_beta_gap": Label("largest beta gap to MAD-X", "%"),
    "madx_dispersion_gap": Label("largest dispersion gap to MAD-X", "mm"),
}
OF_A_MAGNET = {
    "length_m": Label("arc length", "mm", 6),
    "chord_m": Label("chord", "mm", 6),
    "angle_rad": Label("angle", "deg", 6),
    "sagitta_m": Label("sagitta", "mm", 6),
    "entrance_face_rad": Label("entrance face", "deg", 6),
    "exit_face_rad": Label("exit face", "deg", 6),
    "roll_rad": Label("roll", "deg", 6),
    "dipole_t": Label("dipole B", "T", 6),
    "gradient_t_per_m": Label("gradient B'", "T/m", 6),
    "sextupole_t_per_m2": Label("sextupole B''/2", "T/m²", 6),
    "octupole_t_per_m3": Label("octupole B'''/6", "T/m³", 6),
    "skew_dipole_t": Label("skew dipole", "T", 6),
    "skew_gradient_t_per_m": Label("skew gradient", "T/m", 6),
    "skew_sextupole_t_per_m2": Label("skew sextupole", "T/m²", 6),
    "skew_octupole_t_per_m3": Label("skew octupole", "T/m³", 6),
    "solenoid_t": Label("solenoid", "T", 6),
    "integrated_dipole_t_m": Label("∫B ds", "T m", 6),
    "integrated_gradient_t": Label("∫B' ds", "T", 6),
    "integrated_sextupole_t_per_m": Label("∫B''/2 ds", "T/m", 6),
    "integrated_octupole_t_per_m2": Label("∫B'''/6 ds", "T/m²", 6),
    "pole_field_t": Label("|B| on the pole radius", "T", 3),
    "size_x_m": Label("rms beam width", "µm", 3),
    "size_y_m": Label("rms beam height", "µm", 3),
    **_planes("room_{}_m", Label("room in {}", "± mm", 3)),
    "power_w": Label("radiated power", "W", 6),
}
TOLERANCES = {
    "magnet_offset": Label("magnet on its girder, in x and y", "µm", 6),
    "magnet_roll": Label("magnet's roll", "µrad", 6),
    "girder_offset": Label("each end of a girder, in x and y", "µm", 6),
    "girder_roll": Label("girder's roll", "µrad", 6),
    "dipole": Label("dipole field", "10⁻⁴", 6),
    "gradient": Label("gradient", "10⁻⁴", 6),
    "sextupole": Label("sextupole and higher orders", "10⁻⁴", 6),
}
"""By the fields of `Errors`."""
LABELS = _OF_A_RING | _OF_A_CELL | _OF_THE_BEAM | _OF_A_CORRECTION | _OF_TRACKING | _AGAINST_MADX

SEED_FIGURES = (
    *_OF_A_CORRECTION,
    *("chromaticity_x", "chromaticity_y", "emittance_x", "emittance_y"),
    *_OF_TRACKING,
    *("stored_emittance_x", "touschek_lifetime", "gas_lifetime", "lifetime"),
    *_AGAINST_MADX,
)
"""The figures of a study of errors, in the order of its tables."""
BEAM_FIGURES = ("emittance_x", "emittance_y", "energy_spread", "bunch_length", "touschek_lifetime")
"""The figures that change with the current."""


def label_of(key: str, name: str = "{}") -> Label:
    """A figure's label under another `name`, in which {} stands for its own. A key without one is spelled."""
    label = LABELS.get(key) or Label(key.replace("_", " "))
    return label._replace(name=name.format(label.name))


def table_of(
    columns: Mapping[str, Mapping[str, Any]],
    keys: Iterable[str | tuple[str, Label]],
    heading: str = "",
    *,
    digits: int | None = None,
    missing: str = "",
    title: str = "",
) -> Table:
    """A column for each set of figures, and a row for each key that any of them has.

    A key may come with a label for this table. `digits` overrides those of all labels, and `missing` stands
    where a column lacks a figure or has None.
    """
    rows = []
    for entry in keys:
        key, label = (entry, label_of(entry)) if isinstance(entry, str) else entry
        values = [column.get(key) for column in columns.values()]
        if any(value is not None for value in values):
            rows.append((label.heading, *(missing if v is None else label.text(v, digits) for v in values)))
    return Table((heading, *columns), rows, title=title)


def named(name: str, *keys: str) -> list[tuple[str, Label]]:
    """Keys for `table_of` under another name, such as "{} at 200 mA"."""
    return [(key, label_of(key, name)) for key in keys]
