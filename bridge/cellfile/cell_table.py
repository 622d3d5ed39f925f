"""From the table [cell] to a cell, and to what it keeps."""

import math

from ..design.limits import Limits
from ..design.shaping import Kept, Shaping, shortest_cell
from ..fourier.cell import Cell
from ..fourier.targets import Targets
from ..plans.plans import Achromat, Ring
from ..rings.design import CLOSED
from ..support.arrays import Pair
from ..support.errors import InputError
from . import schema


def kept_from(table: schema.CellTable) -> tuple[Kept, ...]:
    """What the file gives as a target is kept, and so is what it lists."""
    kept = list(table.keep)
    if table.tunes is not None:
        kept.append("tunes")
    if table.m is None:
        kept.append("chromaticity")
    if isinstance(table.b, str):
        kept.append(table.b)
    return tuple(kept)


def shaping_from(table: schema.CellTable, limits: Limits) -> Shaping:
    tunes = chromaticity = None
    if table.tunes is not None:
        tunes = table.tunes[0], table.tunes[1]
    if table.m is None:
        chromaticity = table.chromaticity[0], table.chromaticity[1]
    targets = Targets(tunes, chromaticity, table.sextupole_order)
    if table.b == "min-F":
        return Shaping(targets, limits, "F")
    if table.b == "min-G":
        return Shaping(targets, limits, "G")
    return Shaping(targets, limits)


def cell_from(file: schema.CellFile, limits: Limits, plan: Ring | Achromat | None) -> Cell:
    table = file.cell
    energy = file.beam.energy
    length, angle = _geometry(table, plan)
    start = Cell(
        energy=energy,
        length=length,
        angle=angle,
        b=tuple(table.b) if isinstance(table.b, list) else (0.0,),
        k=tuple(table.k or (0.0, 0.0, *table.k_higher)),
        m=tuple(table.m or (0.0,)),
        model=table.model,
    )
    shaping = shaping_from(table, limits)
    cell = shaping.applied_to(start)
    if table.length_m or plan:
        return cell
    return shortest_cell(cell, limits, shaping.applied_to)


def _geometry(table: schema.CellTable, plan: Ring | Achromat | None) -> Pair:
    """Length [m] and angle [rad]. Where the limits fix the length, these are only a start."""
    length = table.length_m
    radius = table.mean_radius_m
    angle = table.angle
    if isinstance(plan, Ring):
        angle = _closing_angle(table, plan)
    if isinstance(plan, Achromat):
        angle = angle or plan.mean_cell_angle
    if radius and angle:
        return length or angle * radius, angle
    if radius:
        length = length or radius / 20
        return length, length / radius
    if angle is None:
        raise InputError("[cell] angle_deg is missing; add it, or mean_radius_m, or a [ring].")
    if length is None:
        raise InputError(
            "[cell] length_m is missing; add it, or give mean_radius_m and [limits] to have it found."
        )
    return length, angle


def _closing_angle(table: schema.CellTable, ring: Ring) -> float:
    closing = math.tau / ring.cells
    given = table.angle
    if table.length_m and table.mean_radius_m:
        given = table.length_m / table.mean_radius_m
    if given is None:
        return closing
    if math.isclose(given * ring.cells, math.tau, rel_tol=CLOSED):
        return given
    if math.isclose(given, closing, rel_tol=1e-6):  # it was rounded
        return closing
    key = "mean_radius_m" if table.mean_radius_m else "angle_deg"
    raise InputError(
        f"[cell] angle_deg = {math.degrees(given):.8g} does not close a ring of cells = {ring.cells}, "
        f"which needs {math.degrees(closing):.8g}. Leave {key} out."
    )
