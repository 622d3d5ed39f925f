"""From a `Design` to a cell file, with every number at full precision."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..design.limits import LIMIT_KEYS, Limits
from ..lattice.separate_magnets import Magnet
from ..plans.plans import Achromat, Layout, Ring
from ..rings.design import Design, as_built
from ..support.errors import InputError
from ..support.files import PathLike, check_replaceable, write_files
from . import schema
from .messages import check

MARK = "`mathieu-bridge"
"""Stands in the opening comment of every cell file that the package writes."""


def save_design(design: Design, path: PathLike) -> None:
    """Write a cell file from which `load_design` gives an equal design, without a search.

    Parameters
    ----------
    design : Design
    path : path
        A file that is there already is replaced only if this package wrote it.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/sls2.toml")
    >>> save_design(design, "copy.toml")
    >>> load_design("copy.toml") == design
    True
    """
    path = Path(path)
    check_replaceable(path, MARK)
    write_files({path: cell_file_text(design).encode()}, named=[path])


def cell_file_text(design: Design, comment: str = "Saved by `mathieu-bridge`.", named: bool = True) -> str:
    """`comment` is the package's own text. Unless `named`, the design takes its name from the file's."""
    if not isinstance(design, Design):
        raise InputError(f"A Design is needed here, not a {type(design).__name__}.")
    tables = _tables(as_built(design))
    if not named:
        del tables["name"]
    try:
        check(tables)
    except InputError as error:
        raise InputError(f"A cell file cannot hold the design {design.name!r}: {error}") from None
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    return heading + tomli_w.dumps(tables)


def _exactly(
    value: float, rough: float, to_si: Callable[[float], float], key: str, si_key: str
) -> dict[str, float]:
    """The value under its usual key if a number in that unit reads back exactly, else under its SI key."""
    candidates = (float(f"{rough:.15g}"), rough, math.nextafter(rough, 0), math.nextafter(rough, math.inf))
    for candidate in candidates:
        if to_si(candidate) == value:
            return {key: candidate}
    return {si_key: value}


def _tables(design: Design) -> dict[str, Any]:
    cell = design.cell
    cell_table: dict[str, Any] = {
        "length_m": cell.length,
        **_exactly(cell.angle, math.degrees(cell.angle), math.radians, "angle_deg", "angle_rad"),
        "model": cell.model,
        "b": list(cell.b),
        "k": list(cell.k),
        "m": list(cell.m),
    }
    if design.keep:
        cell_table["keep"] = list(design.keep)
    tables: dict[str, Any] = {
        "format": schema.FORMAT_VERSION,
        "name": design.name,
        "beam": _exactly(cell.energy, cell.energy / 1e9, lambda gev: gev * 1e9, "energy_gev", "energy_ev"),
        "cell": cell_table,
        "limits": _limits_table(design.limits),
        "slicing": {"slices": int(design.slices), "method": design.method},
    }
    if isinstance(design.ring, Ring):
        given = {"cells": design.ring.cells, "harmonic_number": design.ring.harmonic}
        tables["ring"] = _without_none(given) | _voltage(design.ring.voltage) | _lengths(design.ring)
        if design.ring.orbit_correction:
            tables["ring"]["orbit_correction"] = True
    if isinstance(design.ring, Achromat):
        given = {
            key: getattr(design.ring, name)
            for key, name in schema.ACHROMAT_KEYS.items()
            if key not in schema.LENGTH_KEYS
        }
        tables["achromat"] = _without_none(given) | _voltage(design.ring.voltage) | _lengths(design.ring)
        if design.ring.straights:
            tables["achromat"]["straights"] = [
                {"length_m": each.length, "beta_m": list(each.beta)} for each in design.ring.straights
            ]
        if design.ring.layout:
            tables["achromat"]["layout"] = _layout_table(design.ring.layout)
        if multipoles := design.ring.multipoles:
            strengths = {
                "k2_per_m3": multipoles.sextupoles,
                "k3_per_m4": multipoles.octupoles,
                "cell_factors": multipoles.cell_factors or None,
            }
            tables["achromat"]["multipoles"] = _without_none(strengths)
    if design.errors:
        tables["errors"] = {
            key: float(f"{getattr(design.errors, name) * schema.units_per_si(key):.12g}")
            for key, name in schema.ERROR_KEYS.items()
        }
        stated = [key for key in ("systematic", "random") if getattr(design.errors, key) is not None]
        tables["errors"] |= {key: design.errors._as_dict()[key] for key in stated}
    if design.magnets:
        tables["magnets"] = {
            "count": int(design.magnets.count),
            "gap_m": np.asarray(design.magnets.gap, dtype=float).tolist(),
            "shortest_m": float(design.magnets.shortest),
            **({"straight_m": float(design.magnets.straight)} if design.magnets.straight else {}),
            "half": [_magnet_entry(magnet) for magnet in design.magnets.half],
        }
    return tables


def _magnet_entry(magnet: Magnet) -> dict[str, Any]:
    angle = _exactly(magnet.angle, math.degrees(magnet.angle), math.radians, "angle_deg", "angle_rad")
    values = {
        "length_m": magnet.length,
        **angle,
        "k1_per_m2": magnet.k1,
        "k2_per_m3": magnet.k2,
        "k3_per_m4": magnet.k3,
    }
    entry: dict[str, Any] = {key: float(value) for key, value in values.items() if value}
    entry["fields"] = magnet.fields
    if magnet.profile:
        terms = {key: list(getattr(magnet.profile, name)) for key, name in schema.PROFILE_KEYS.items()}
        entry["profile"] = {"slices": magnet.profile.slices, **terms}
    return entry


def _layout_table(layout: Layout) -> dict[str, Any]:
    table = {"gaps_m": list(layout.gaps), "k1_per_m2": list(layout.gradients)}
    if layout.end_scales:
        return table | {"end_scales": list(layout.end_scales)}
    if layout.end_magnets:
        return table | {"end_magnets": [_magnet_entry(magnet) for magnet in layout.end_magnets]}
    return table | {"end_b": list(layout.end_b), "end_k": list(layout.end_k), "end_m": float(layout.end_m)}


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    """The entries that are given, as the types that TOML has."""
    return {key: np.asarray(value).tolist() for key, value in table.items() if value is not None}


def _lengths(plan: Ring | Achromat) -> dict[str, float]:
    """Of the cavity, the monitors and the correctors, unless they are thin."""
    return {
        key: float(getattr(plan, name)) for key, name in schema.LENGTH_KEYS.items() if getattr(plan, name)
    }


def _voltage(voltage: float | None) -> dict[str, float]:
    if voltage is None:
        return {}
    voltage = float(voltage)
    return _exactly(voltage, voltage / 1e6, lambda mv: mv * 1e6, "rf_voltage_mv", "rf_voltage_v")


def _limits_table(limits: Limits) -> dict[str, Any]:
    table = _without_none({key: getattr(limits, name) for key, name in LIMIT_KEYS.items()})
    radius = float(limits.pole_radius)
    table |= _exactly(radius, radius * 1e3, lambda mm: mm / 1e3, "pole_radius_mm", "pole_radius_m")
    table["bessel_growth"] = bool(limits.bessel_growth)
    if limits.min_abs_compaction:
        table["min_abs_compaction"] = float(limits.min_abs_compaction)
    return table
