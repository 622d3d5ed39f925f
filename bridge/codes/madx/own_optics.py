"""What MAD-X itself gives for a file, to which our reading of it is held."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ...support.errors import EngineError
from ..own_code import OwnOptics
from .process import MadxProcess

_COORDINATES = ("x", "px", "y", "py")


def _horizontal_angle(e: dict[str, Any]) -> float:
    """An element's horizontal bending in TWISS [rad]. SURVEY lacks that of a multipole with only a KSL."""
    tilt = e.get("tilt", 0.0)
    if e["base"] == "multipole":
        normal, skew = (e.get(key, [0.0])[0] for key in ("knl", "ksl"))
        return float(e.get("angle", normal) * math.cos(tilt) + skew * math.sin(tilt))
    is_bend = e["base"] in ("sbend", "rbend") and e["arc"]
    return float(e.get("angle", 0.0) * math.cos(tilt)) if is_bend else 0.0


def own_optics(process: MadxProcess, nodes: list[str], elements: dict[str, dict[str, Any]]) -> OwnOptics:
    """TWISS without RF and radiation, which stay off afterwards."""
    row = [elements[node] for node in nodes]
    names = [node.partition("[")[0] for node in nodes]
    s = np.cumsum([e["arc"] for e in row])
    found = OwnOptics("MAD-X", names, s, np.array([_horizontal_angle(e) for e in row]))
    cavities = {name for name, e in zip(names, row, strict=True) if e["base"] == "rfcavity"}
    process.set_beam("radiate=false")
    process.run("select, flag=interpolate, clear;", *(f"{name}, volt=0;" for name in cavities))
    start: list[float] = []
    with suppress(EngineError):
        process.run("twiss;")
        if "summ" in process.madx.table and process.madx.table.summ.q1[0]:
            start = [float(process.madx.table.twiss[key][-1]) for key in _COORDINATES]
    with suppress(EngineError):
        # Only from given start values does RMATRIX give the matrices from the start.
        given = "".join(f", {key}={value!r}" for key, value in zip(_COORDINATES, start, strict=False))
        process.run(f"twiss, rmatrix, betx=1, bety=1{given};")
        table = process.madx.table.get("twiss")
        if table is not None and len(table.s) == len(row):
            matrices = np.array([[table[f"re{i}{j}"] for j in "1234"] for i in "1234"]).transpose(2, 0, 1)
            orbit = np.column_stack([table[key] for key in _COORDINATES]) if start else None
            return found._replace(s=table.s, orbit=orbit, matrices=matrices)
    return found
