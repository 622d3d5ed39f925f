"""A converted file against its source, each as it stands in its own code."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.support.tables import Table
from mathieu_bridge.support.text import with_unit

from ..drivers.as_written import AsWritten


class _Quantity(NamedTuple):
    """A designer would notice a difference above `absolute` plus `relative` times the value."""

    label: str
    unit: str
    absolute: float
    relative: float = 0.0


_QUANTITIES = {
    "length": _Quantity("length", "m", 1e-6, 1e-8),
    "tune_x": _Quantity("tune x", "", 1e-4),
    "tune_y": _Quantity("tune y", "", 1e-4),
    "chromaticity_x": _Quantity("chromaticity x", "", 1e-2, 1e-4),
    "chromaticity_y": _Quantity("chromaticity y", "", 1e-2, 1e-4),
    "momentum_compaction": _Quantity("momentum compaction", "", 1e-8, 1e-2),
    "orbit_x": _Quantity("largest orbit x", "m", 1e-6, 2e-2),
    "orbit_y": _Quantity("largest orbit y", "m", 1e-6, 2e-2),
    "emittance": _Quantity("emittance", "m", 0.0, 1e-2),
    "energy_loss": _Quantity("energy loss", "eV", 0.0, 1e-3),
    "orbit_delta": _Quantity("mean delta of 6D orbit", "", 1e-4),
    "envelope_emittance": _Quantity("6D emittance", "m", 0.0, 2e-2),
    "envelope_emittance_y": _Quantity("6D emittance y", "m", 1e-14, 5e-2),
    "envelope_energy_loss": _Quantity("6D energy loss", "eV", 0.0, 5e-3),
    "aperture_x": _Quantity("narrowest aperture x", "m", 1e-6),
    "aperture_y": _Quantity("narrowest aperture y", "m", 1e-6),
}


@dataclass(frozen=True)
class Comparison:
    """One quantity of the source and of the result. None where a file does not have it."""

    key: str
    label: str
    unit: str
    source: float | None
    result: float | None
    changed: bool
    """Whether they differ by as much as a designer would notice."""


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


def compare(source: AsWritten, result: AsWritten) -> tuple[Comparison, ...]:
    if source.failure or result.failure:
        return ()
    orbits = _orbits(source, result)
    rows = []
    for key, quantity in _QUANTITIES.items():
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
        changed = bool(difference > quantity.absolute + quantity.relative * abs(first or 0.0))
        rows.append(Comparison(key, quantity.label, quantity.unit, first, second, changed))
    return tuple(rows)


def _text(row: Comparison, value: float | None, digits: int = 7) -> str:
    if value is None:
        return "none"
    return "0" if abs(value) < 1e-3 * _QUANTITIES[row.key].absolute else f"{value:.{digits}g}"


def as_table(rows: tuple[Comparison, ...], codes: tuple[str, str]) -> Table:
    lines = []
    for row in rows:
        verdict = "CHANGED" if row.changed else "same"
        lines.append(
            (with_unit(row.label, row.unit), _text(row, row.source), _text(row, row.result), verdict)
        )
    changed = [index for index, row in enumerate(rows) if row.changed]
    return Table(("as they stand", f"source: {codes[0]}", f"result: {codes[1]}", ""), lines, changed)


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
    if key.startswith("chromaticity") and "Bmad" in codes:
        return (
            "The codes model a bend differently, and Bmad's default method takes few steps in a sextupole. "
            "To restore it, name two sextupole families with `retune_chromaticity=`."
        )
    if key.startswith("chromaticity"):
        return (
            f"The two codes model a bend differently{_ELEGANTS_BENDS if 'elegant' in codes else ''}. "
            "To restore it, name two sextupole families with `retune_chromaticity=`."
        )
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


def describe_changes(rows: tuple[Comparison, ...], lattice: Lattice, codes: tuple[str, str]) -> list[str]:
    """One sentence for each cause, with both values of what it changes."""
    by_cause: dict[str, list[str]] = {}
    for row in rows:
        if row.changed:
            values = f"from {_text(row, row.source, 6)} to {_text(row, row.result, 6)} {row.unit}".rstrip()
            by_cause.setdefault(_cause(row.key, lattice, " ".join(codes)), []).append(
                f"{row.label} goes {values}"
            )
    return [f"{'; '.join(changes)}. {cause}".rstrip() for cause, changes in by_cause.items()]
