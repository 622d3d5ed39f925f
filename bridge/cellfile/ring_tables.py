"""From the tables [ring] and [achromat] to a plan."""

import math

from ..plans.plans import Achromat, Layout, Multipoles, Ring, Straight
from ..support.errors import InputError
from . import schema


def plan_from(file: schema.CellFile) -> Ring | Achromat | None:
    if file.ring:
        ring = file.ring
        lengths = {name: getattr(ring, key) for key, name in schema.LENGTH_KEYS.items()}
        return Ring(
            ring.cells, ring.voltage, ring.harmonic_number, orbit_correction=ring.orbit_correction, **lengths
        )
    if file.achromat:
        values = {name: getattr(file.achromat, key) for key, name in schema.ACHROMAT_KEYS.items()}
        layout = _layout(file.achromat.layout) if file.achromat.layout else None
        if file.achromat.circumference_m:
            values["straight"] = None
        plan = Achromat(
            **values,
            straights=straights_from(file.achromat),
            voltage=file.achromat.voltage,
            layout=layout,
            multipoles=_multipoles(file.achromat),
        )
        if file.achromat.straight_m and file.cell.length_m:
            _check_own_straight(file.achromat.straight_m, plan.straight_length(file.cell.length_m))
        return plan
    return None


def _check_own_straight(given: float, own: float) -> None:
    """A saved design may give its straight [m] beside the circumference, to the four printed digits."""
    if not math.isclose(given, own, rel_tol=5e-4):
        raise InputError(
            f"[achromat] straight_m = {given:g}, but circumference_m, the cells and matching_m leave "
            f"{own:.6g} m. Leave one of straight_m and circumference_m out."
        )


def straights_from(achromat: schema.AchromatTable) -> tuple[Straight, ...]:
    return tuple(Straight(each.length_m, (each.beta_m[0], each.beta_m[1])) for each in achromat.straights)


def _multipoles(achromat: schema.AchromatTable) -> Multipoles | None:
    table = achromat.multipoles
    zeros = [0.0] * achromat.quadrupoles * max(1, len(set(straights_from(achromat))))
    if table is None:
        return None
    return Multipoles(
        sextupoles=tuple(table.k2_per_m3 or zeros),
        octupoles=tuple(table.k3_per_m4 or zeros),
        cell_factors=tuple((positive, negative) for positive, negative in table.cell_factors),
    )


def _layout(table: schema.LayoutTable) -> Layout:
    return Layout(
        gaps=tuple(table.gaps_m),
        gradients=tuple(table.k1_per_m2),
        end_b=tuple(table.end_b),
        end_k=tuple(table.end_k),
        end_m=table.end_m,
        end_scales=(table.end_scales[0], table.end_scales[1]) if table.end_scales else None,
        end_magnets=tuple(entry.magnet for entry in table.end_magnets),
    )
