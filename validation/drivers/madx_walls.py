"""Which particles the apertures of a MAD-X file let pass, in TRACK."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.codes.madx.process import MadxProcess
from mathieu_bridge.support.arrays import Real

_RUN = "run, turns=1, maxaper={1, 1, 1, 1, 1e3, 1};"
"""By default, TRACK also loses a particle at a slope of 10 mrad."""
_ONLY_THIN = ("sextupole", "octupole", "rfcavity", "collimator", "rcollimator", "ecollimator")
"""TRACK stops at these if they have a length, or leaves that length out."""
_SLICES = {"sextupole": 4, "octupole": 4, "sbend": 0, "rbend": 0}
"""A bend stays as it is, since MAKETHIN would change its faces or its field error."""


def survivors(
    process: MadxProcess, elements: dict[str, dict[str, Any]], particles: Real
) -> NDArray[np.bool] | None:
    """Which particles pass one turn of TRACK in 4D. None where MAKETHIN is needed, and would lose errors."""
    commands = []
    for node, e in elements.items():
        name = node.partition("[")[0]
        if e["base"] == "rfcavity":
            commands.append(f"{name}, volt=0;")
        if e.get("xsize") and "aperture" not in e:  # TRACK has long ignored MAD8's sizes of a collimator
            shape = "rectangle" if e["base"] == "rcollimator" else "ellipse"
            commands.append(f"{name}, apertype={shape}, aperture={{{e['xsize']!r}, {e.get('ysize', 0)!r}}};")
    process.run(*commands)
    if any(e["arc"] and e["base"] in _ONLY_THIN for e in elements.values()):
        if process.script.sets_errors or process.used_range:
            return None
        process.run("select, flag=makethin, clear;\nselect, flag=makethin, slice=1, thick=true;")
        process.run(*(f"select, flag=makethin, class={base}, slice={n};" for base, n in _SLICES.items()))
        process.run(f"makethin, sequence={process.sequence}, makedipedge=false;")
        process.use()
    starts = [f"start, x={x!r}, px={px!r}, y={y!r}, py={py!r};" for x, px, y, py in particles.T.tolist()]
    process.run("track, onepass, aperture, recloss;", *starts, _RUN, "endtrack;")
    return ~np.isin(np.arange(1, len(starts) + 1), process.madx.table.trackloss.number)
