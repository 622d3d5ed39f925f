"""A converted file against its source, each as it stands in its own code."""

from dataclasses import dataclass

import numpy as np

from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.reports.labels import Label, label_of

from ..drivers.as_written import AsWritten

_NOTICED = {
    "length": (1e-6, 1e-8),
    "tune_x": (1e-4, 0.0),
    "tune_y": (1e-4, 0.0),
    "chromaticity_x": (1e-2, 1e-4),
    "chromaticity_y": (1e-2, 1e-4),
    "momentum_compaction": (1e-8, 1e-2),
    "orbit_x": (1e-6, 2e-2),
    "orbit_y": (1e-6, 2e-2),
    "emittance": (0.0, 1e-2),
    "energy_loss": (0.0, 1e-3),
    "orbit_delta": (1e-4, 0.0),
    "envelope_emittance": (0.0, 2e-2),
    "envelope_emittance_y": (1e-14, 5e-2),
    "envelope_energy_loss": (0.0, 5e-3),
    "aperture_x": (1e-6, 0.0),
    "aperture_y": (1e-6, 0.0),
}
"""A designer would notice a difference above the first number plus the second times the value."""
_LABELLED_AS = {
    **{f"orbit_{plane}": f"largest_orbit_{plane}" for plane in "xy"},
    **{f"aperture_{plane}": f"narrowest_aperture_{plane}" for plane in "xy"},
}


@dataclass(frozen=True)
class ComparedFigure:
    """One quantity of the source and of the result. None where a file does not have it."""

    key: str
    label: str
    unit: str
    source: float | None
    result: float | None
    changed: bool
    """Whether they differ by as much as a designer would notice."""

    def texts(self, digits: int) -> list[str]:
        """The values in the source and in the result. One far below what would be noticed is shown as 0."""
        label = Label(self.label, zero=1e-3 * _NOTICED[self.key][0])
        return [
            "none" if value is None else label.text(value, digits) for value in (self.source, self.result)
        ]


def _orbits(source: AsWritten, result: AsWritten) -> dict[str, tuple[float, float, float]]:
    """For each plane: both orbits where that of the source is largest, and their largest difference."""
    ours, theirs = (side.orbit[:, np.argsort(side.orbit[0], kind="stable")] for side in (source, result))
    nearest = np.minimum(np.searchsorted(theirs[0], ours[0] - 1e-5), theirs.shape[1] - 1)
    shared = np.abs(theirs[0, nearest] - ours[0]) < 1e-5
    # Elements at one place can differ in their frame, so the first at each place stands for it.
    shared[1:] &= np.diff(ours[0]) > 1e-5
    found = {}
    for row, key in ((1, "orbit_x"), (2, "orbit_y")):
        first = ours[row, shared]
        second = theirs[row, nearest[shared]]
        peak = int(np.argmax(np.abs(first) + np.abs(second)))
        found[key] = float(first[peak]), float(second[peak]), float(np.abs(first - second).max())
    return found


def compare(source: AsWritten, result: AsWritten) -> tuple[ComparedFigure, ...]:
    if source.failure or result.failure:
        return ()
    orbits = _orbits(source, result)
    rows = []
    for key, (absolute, relative) in _NOTICED.items():
        first = source.values.get(key)
        second = result.values.get(key)
        difference = 0.0
        if key in orbits:
            first, second, difference = orbits[key]
        elif first is not None and second is not None:
            difference = abs(first - second)
        elif key.startswith("aperture") and first != second:
            difference = np.inf
        else:
            continue
        changed = bool(difference > absolute + relative * abs(first or 0.0))
        label = label_of(_LABELLED_AS.get(key, key)).in_si()
        rows.append(ComparedFigure(key, label.name, label.unit, first, second, changed))
    return tuple(rows)


_ELEGANTS_BENDS = (
    ": elegant's has the exact body and a chromatic fringe field, with thin lenses for faces at EDGE_ORDER=1 "
    "and exact ones at 2, so that neither is quite another code's"
)


def _cause(key: str, lattice: Lattice, codes: str) -> str:
    """Why two codes differ in a quantity although they hold the same elements."""
    elements = lattice.line.elements
    if key.startswith("tune"):
        if any(e.hkick or e.vkick or e.misalignment for e in elements):
            return "The codes differ on an orbit that is off the axis, or a file has few integration steps."
        return "A file has few integration steps, or elements that the other code can only approximate."
    if key.startswith("chromaticity"):
        more = _ELEGANTS_BENDS if "elegant" in codes else ""
        cause = f"The two codes model a bend differently{more}."
        if "Bmad" in codes:
            cause = (
                "The codes model a bend differently, and Bmad's default method takes few steps in a "
                "sextupole."
            )
        return f"{cause} To restore it, name two sextupole families with `retune_chromaticity=`."
    if key.startswith(("envelope", "emittance", "energy_loss")):
        causes = []
        if "pyAT" in codes and any(e.angle and (e.e1 or e.e2) for e in elements):
            causes.append("pyAT's tracking lacks the damping at slanted pole faces")
        if "pyAT" in codes and any(e.curvature for e in elements):
            causes.append("pyAT's wiggler radiates over two steps too many, and lacks a term of I5")
        if "MAD-X" in codes:
            causes.append("MAD-X's EMIT radiates only at the two ends of each magnet")
        if "Bmad" in codes:
            causes.append("Tao's 6D figures damp each bend with the dispersion at its entrance")
            if any(e.curvature for e in elements):
                causes.append("they take a wiggler's field at only a few points")
        return f"The methods differ: {', and '.join(causes)}." if causes else ""
    if key == "orbit_delta":
        return "The codes differ in how the RF frequency sets the energy."
    return ""


def describe_changes(rows: tuple[ComparedFigure, ...], lattice: Lattice, codes: tuple[str, str]) -> list[str]:
    """One sentence for each cause, with both values of what it changes."""
    by_cause: dict[str, list[str]] = {}
    for row in rows:
        if row.changed:
            values = f"from {' to '.join(row.texts(6))} {row.unit}".rstrip()
            cause = _cause(row.key, lattice, " ".join(codes))
            by_cause.setdefault(cause, []).append(f"{row.label} goes {values}")
    return [f"{'; '.join(changes)}. {cause}".rstrip() for cause, changes in by_cause.items()]
