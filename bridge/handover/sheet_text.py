"""Magnet sheets as sentences and tables for people."""

import math
from collections.abc import Mapping
from typing import Any

from ..imperfections.errors import Errors
from ..lattice.model import energy_notes
from ..support.tables import Table
from ..support.text import counted_noun
from .sheets import MagnetSheets

_OVERVIEW = {
    "length_m": ("arc [mm]", 1e3),
    "angle_rad": ("angle [deg]", 180 / math.pi),
    "roll_rad": ("roll [deg]", 180 / math.pi),
    "dipole_t": ("B [T]", 1),
    "gradient_t_per_m": ("B' [T/m]", 1),
    "skew_gradient_t_per_m": ("skew B' [T/m]", 1),
    "sextupole_t_per_m2": ("B''/2 [T/m²]", 1),
    "skew_sextupole_t_per_m2": ("skew B''/2 [T/m²]", 1),
    "octupole_t_per_m3": ("B'''/6 [T/m³]", 1),
    "pole_field_t": ("pole [T]", 1),
    "power_w": ("power [kW]", 1e-3),
}
"""The heading of each column, and the factor from its SI value."""
_SHEET = {
    "length_m": ("arc length [mm]", 1e3),
    "chord_m": ("chord [mm]", 1e3),
    "angle_rad": ("angle [deg]", 180 / math.pi),
    "sagitta_m": ("sagitta [mm]", 1e3),
    "entrance_face_rad": ("entrance face [deg]", 180 / math.pi),
    "exit_face_rad": ("exit face [deg]", 180 / math.pi),
    "roll_rad": ("roll [deg]", 180 / math.pi),
    "dipole_t": ("dipole B [T]", 1),
    "gradient_t_per_m": ("gradient B' [T/m]", 1),
    "sextupole_t_per_m2": ("sextupole B''/2 [T/m²]", 1),
    "octupole_t_per_m3": ("octupole B'''/6 [T/m³]", 1),
    "skew_dipole_t": ("skew dipole [T]", 1),
    "skew_gradient_t_per_m": ("skew gradient [T/m]", 1),
    "skew_sextupole_t_per_m2": ("skew sextupole [T/m²]", 1),
    "skew_octupole_t_per_m3": ("skew octupole [T/m³]", 1),
    "solenoid_t": ("solenoid [T]", 1),
    "integrated_dipole_t_m": ("∫B ds [T m]", 1),
    "integrated_gradient_t": ("∫B' ds [T]", 1),
    "integrated_sextupole_t_per_m": ("∫B''/2 ds [T/m]", 1),
    "integrated_octupole_t_per_m2": ("∫B'''/6 ds [T/m²]", 1),
    "pole_field_t": ("|B| on the pole radius [T]", 1),
    "size_x_m": ("rms beam width [µm]", 1e6),
    "size_y_m": ("rms beam height [µm]", 1e6),
    "room_x_m": ("room in x [± mm]", 1e3),
    "room_y_m": ("room in y [± mm]", 1e3),
    "power_w": ("radiated power [W]", 1),
}
_ESTIMATES = ("pole_field_t", "size_x_m", "size_y_m", "room_x_m", "room_y_m")
"""They get three digits."""


def _number(value: float, digits: int) -> str:
    """Empty for zero and for NaN, and with no exponent for a large number."""
    if not abs(value) > 1e-9:
        return ""
    return f"{value:.0f}" if abs(value) >= 10**digits - 1 else f"{value:.{digits}g}"


def verdict(sheets: MagnetSheets) -> list[str]:
    """The sentences that open the page."""
    table = sheets.table
    return [
        f"{sheets.lattice.name} has {counted_noun(table['count'].sum(), 'magnet')} of "
        f"{counted_noun(len(table), 'kind')} at {sheets.lattice.energy / 1e9:.6g} GeV.",
        *energy_notes(sheets.lattice),
        f"The field on the pole radius of {1e3 * sheets.pole_radius:g} mm reaches "
        f"{table.pole_field_t.max():.3g} T.",
        f"At {1e3 * sheets.current:g} mA they radiate {table['count'] @ table.power_w / 1e3:.4g} kW.",
    ]


def summary(sheets: MagnetSheets) -> str:
    return " ".join(verdict(sheets))


def beam_text(sheets: MagnetSheets) -> str:
    """What the beam's size and room are for."""
    if sheets.aperture is None:
        return ""
    x, y = sheets.aperture
    return (
        f"The beam is that of zero current, with a coupling of {sheets.coupling:g}. The room lets "
        f"±{1e3 * x:.3g} by ±{1e3 * y:.3g} mm at the ring's start through, together with "
        f"Δp/p = ±{100 * sheets.acceptance:g} %. It includes no orbit error and no chamber."
    )


def overview(sheets: MagnetSheets) -> Table:
    """A row for each kind."""
    rows = []
    for kind in sheets.table.to_dict("records"):
        numbers = [_number(kind[key] * factor, 4) for key, (_, factor) in _OVERVIEW.items()]
        rows.append((kind["name"], str(kind["count"]), *numbers))
    headings = ("kind", "count", *(heading for heading, _ in _OVERVIEW.values()))
    return Table(headings, rows).without_empty_columns()


def one_sheet(kind: Mapping[str, Any]) -> Table:
    """The figures that one row of `MagnetSheets.table` has."""
    rows = []
    for key, (label, factor) in _SHEET.items():
        if text := _number(kind[key] * factor, 3 if key in _ESTIMATES else 6):
            rows.append((label, text))
    return Table(("uniform fields" if kind["uniform"] else "strongest fields", ""), rows)


def tolerances(errors: Errors) -> Table:
    rows = [
        ("magnet on its girder, in x and y [µm]", f"{1e6 * errors.magnet_offset:g}"),
        ("magnet's roll [µrad]", f"{1e6 * errors.magnet_roll:g}"),
        ("each end of a girder, in x and y [µm]", f"{1e6 * errors.girder_offset:g}"),
        ("girder's roll [µrad]", f"{1e6 * errors.girder_roll:g}"),
        ("dipole field [10⁻⁴]", f"{1e4 * errors.dipole:g}"),
        ("gradient [10⁻⁴]", f"{1e4 * errors.gradient:g}"),
        ("sextupole and higher orders [10⁻⁴]", f"{1e4 * errors.sextupole:g}"),
    ]
    radius, *tables = errors.multipoles
    for key, harmonics in zip(("systematic", "random"), tables, strict=True):
        for main, name, size in harmonics:
            label = f"{key} {name} of the {main} field, at {1e3 * radius:g} mm [10⁻⁴]"
            rows.append((label, f"{1e4 * size:g}"))
    return Table(("tolerance", f"rms, cut at {errors.cutoff:g} σ"), rows)
