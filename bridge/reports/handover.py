"""Magnet sheets and a survey, as paragraphs and tables."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ..handover.floor_survey import Survey
from ..handover.sheets import MagnetSheets
from ..imperfections.errors import Errors
from ..lattice.model import energy_notes
from ..support.tables import Block, Table
from ..support.text import counted_noun
from . import account, labelled
from .labels import OF_A_MAGNET, TOLERANCES, Label, table_of

_OVERVIEW = {
    "length_m": "arc",
    "angle_rad": "angle",
    "roll_rad": "roll",
    "dipole_t": "B",
    "gradient_t_per_m": "B'",
    "skew_gradient_t_per_m": "skew B'",
    "sextupole_t_per_m2": "B''/2",
    "skew_sextupole_t_per_m2": "skew B''/2",
    "octupole_t_per_m3": "B'''/6",
    "pole_field_t": "pole",
}
"""The short name of each column."""


def _number(value: float, digits: int) -> str:
    """A number as text: empty for zero and for NaN, and with no exponent if it is large."""
    if not abs(value) > 1e-9:
        return ""
    return f"{value:.0f}" if abs(value) >= 10**digits - 1 else f"{value:.{digits}g}"


def sheets_verdict(sheets: MagnetSheets) -> list[str]:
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
    """A row for each kind of magnet."""
    labels = {key: OF_A_MAGNET[key]._replace(name=name) for key, name in _OVERVIEW.items()}
    labels["power_w"] = Label("power", "kW")
    rows = [
        (
            kind["name"],
            str(kind["count"]),
            *(_number(kind[key] * each.scale, 4) for key, each in labels.items()),
        )
        for kind in sheets.table.to_dict("records")
    ]
    return Table(("kind", "count", *(each.heading for each in labels.values())), rows).without_empty_columns()


def one_sheet(kind: Mapping[str, Any]) -> Table:
    """The figures that one row of `MagnetSheets.table` has."""
    texts = {key: _number(kind[key] * each.scale, each.digits) or None for key, each in OF_A_MAGNET.items()}
    return table_of(
        {"": texts}, OF_A_MAGNET.items(), "uniform fields" if kind["uniform"] else "strongest fields"
    )


def tolerances_table(errors: Errors) -> Table:
    sizes = {key: getattr(errors, key) for key in TOLERANCES}
    labels = dict(TOLERANCES)
    radius, *tables = errors.multipoles
    for kind, harmonics in zip(("systematic", "random"), tables, strict=True):
        for main, harmonic, size in harmonics:
            name = f"{kind} {harmonic} of the {main} field, at {1e3 * radius:g} mm"
            sizes[name], labels[name] = size, TOLERANCES["dipole"]._replace(name=name)
    return table_of({f"rms, cut at {errors.cutoff:g} σ": sizes}, labels.items(), "tolerance")


@account.register
def _sheets(sheets: MagnetSheets) -> list[Block]:
    return [" ".join(sheets_verdict(sheets)), overview(sheets), *labelled("note", sheets.notes)]


def _closure_text(found: Survey) -> str:
    lattice = found.lattice
    kinds = Counter(found.sources.KIND)
    points = ", ".join(f"{kinds[kind]} in {kind}s" for kind in ("straight", "wiggler", "bend") if kinds[kind])
    if abs(abs(lattice.angle) - math.tau) < 0.05:
        ends = f"It closes to {1e3 * found.closure:.3g} mm and {1e3 * found.closure_angle:.3g} mrad."
    else:
        ends = (
            f"It is no closed ring: it bends by {math.degrees(lattice.angle):.6g}°, and ends "
            f"{found.closure:.6g} m from its start."
        )
    return f"{lattice.name} is {lattice.length:.9g} m long. {ends} Source points: {points or 'none'}."


def _shifts_table(shifts: Any, straights: int) -> Table:
    keys = ["SHIFT", "ALONG", "ACROSS", "UP", "TURN", "SHIFT_FROM_START"]
    headings = ("straight", "shift", "along", "across", "up", "turn [mrad]", "shift, same start")
    rows = [(row["NAME"], *(f"{1e3 * row[key]:z.3f}" for key in keys)) for row in shifts.to_dict("records")]
    compared = sum(len(name.split("+")) for name in shifts.NAME)
    remark = ", with those in one line as one" if compared > len(shifts) else ""
    title = f"Against the other ring after the best rigid fit, in mm, for {compared} of {straights} straights"
    return Table(headings, rows, title=f"{title}{remark}:")


@account.register
def _survey(found: Survey) -> list[Block]:
    headings = ("straight", "s [m]", "free [m]", "X [m]", "Y [m]", "Z [m]", "theta [deg]")
    rows = [
        (p.NAME, *(f"{value:z.4f}" for value in (p.S, p.L, p.X, p.Y, p.Z, math.degrees(p.THETA))))
        for p in found.sources[found.sources.KIND == "straight"].itertuples()
    ]
    shifts = [] if found.shifts is None else [_shifts_table(found.shifts, len(rows))]
    return [_closure_text(found), Table(headings, rows, title="The centres of the straights:"), *shifts]
