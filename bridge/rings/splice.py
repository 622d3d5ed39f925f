"""Mathieu cells in place of a range of a host ring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..fourier.cell import Cell
from ..lattice.matrix_optics import LatticeOptics, lattice_optics
from ..lattice.model import Lattice, Line, check_size
from ..lattice.slicing import describe
from ..lattice.survey import floor_plan
from ..support.errors import InputError, UnstableError
from . import families
from .insert import Insert, fitted, mismatch
from .ranges import Span, replaced

_MATCHED = 1e-3


@dataclass(frozen=True, eq=False)
class Spliced:
    lattice: Lattice
    cell: Cell
    ranges: int
    cells: int
    before: LatticeOptics
    after: LatticeOptics
    beta_beat: tuple[float, float]
    """The largest relative change of β outside the new cells."""
    range_offset: float
    """How far the end of one range moves on the floor [m]."""
    survey_offset: float
    """The largest move of any kept element, with the start held fixed [m]."""
    changes: dict[str, float] = field(default_factory=dict)
    removed: tuple[str, ...] = ()


def _retuned(
    lattice: Lattice, insert: Insert, cell: Line, host: LatticeOptics
) -> tuple[Lattice, dict[str, float]]:
    changes: dict[str, float] = {}

    def apply(names: Sequence[str], order: int, tolerance: float, what: str, *parts: str) -> None:
        nonlocal lattice

        def misses(trial: Lattice) -> dict[str, float]:
            found = mismatch(trial, cell) if "match" in parts else {}
            if keys := [f"{part}_{plane}" for part in parts if part != "match" for plane in "xy"]:
                optics = lattice_optics(trial)
                found |= {key.replace("_", " "): getattr(optics, key) - getattr(host, key) for key in keys}
            return found

        lattice, steps = families.adjust(lattice, names, order, misses, tolerance, what)
        for name, step in steps.items():
            changes[f"{name} k{order}"] = changes.get(f"{name} k{order}", 0.0) + step

    if insert.match:
        apply(insert.match, 1, _MATCHED, "Rematching", "match")
    if insert.tune_families and insert.match:
        apply([*insert.tune_families, *insert.match], 1, _MATCHED, "Restoring the tunes", "tune", "match")
    if insert.tune_families:
        apply(insert.tune_families, 1, 1e-7, "Restoring the tunes", "tune")
    if insert.chromatic_families:
        apply(insert.chromatic_families, 2, 1e-6, "Restoring the chromaticity", "chromaticity")
    return lattice, changes


def _side_effects(
    host: Line, new: Line, spans: Sequence[Span], optics: Sequence[LatticeOptics], periods: int
) -> tuple[tuple[float, float], float]:
    """The β beat and the survey offset, at the ends of the elements that were kept."""
    kept = np.ones(host.size + 1, dtype=bool)
    for first, last in spans:
        kept[first + 1 : last] = False
    s = np.cumsum([0, *(e.length for e in host.elements)])[kept]
    x, y = (
        float(
            np.abs(
                np.divide(*(np.interp(s, o.curves.s, getattr(o.curves, key)) for o in optics[::-1])) - 1
            ).max()
        )
        for key in ("beta_x", "beta_y")
    )
    around = (s + host.length * np.arange(periods)[:, None]).ravel()
    plans = (
        np.interp(around, np.cumsum([0, *(e.length for e in row)]), floor_plan(row))
        for row in (host.elements * periods, new.elements * periods)
    )
    return (x, y), float(np.abs(np.subtract(*plans)).max())


def splice(host: Lattice, spans: Sequence[Span], insert: Insert, name: str) -> Spliced:
    """Put cells of the same total length and angle into each span of the host."""
    row = host.line.elements
    old = row[slice(*spans[0])]
    length, angle = math.fsum(e.length for e in old), math.fsum(e.angle for e in old)
    if angle < 1e-9:
        cause = "bends nothing" if angle > -1e-9 else f"bends backwards, by {math.degrees(angle):.4g}°"
        raise InputError(f"The range ({length:.6g} m) {cause}. Choose one with dipoles in it.")
    if any(e.angle and e.tilt for e in old):
        raise InputError("The range has a tilted bend, which flat cells cannot stand in for.")
    for first, last in spans:
        totals = [math.fsum(getattr(e, key) for e in row[first:last]) for key in ("length", "angle")]
        if not np.allclose(totals, (length, angle), rtol=1e-9, atol=1e-12):
            raise InputError(
                f"The range is ambiguous: it is {length:.6g} m in one place and {totals[0]:.6g} m in another."
            )
    try:
        before = lattice_optics(host)
    except UnstableError as error:
        raise UnstableError(f"The host has no optics to keep: {error}") from None

    count = insert.count or max(1, round(length / insert.cell.length))
    check_size(count * len(spans) * (2 * insert.slices + 1), "The spliced ring")
    cell = replace(insert.cell, energy=host.energy, length=length / count, angle=angle / count)
    cell = (
        replace(insert.targets, tunes=None).met_by(fitted(insert, cell, old))
        if insert.fit
        else insert.shape(cell)
    )
    line = insert.line(cell)
    notes = (
        *host.notes,
        f"{len(spans)} ranges of {host.name} replaced by {count} of:",
        *describe(cell, insert.slices, insert.method),
    )
    lattice = replace(host, line=Line(name, replaced(host.line, spans, [line] * count).items), notes=notes)
    try:
        lattice, changes = _retuned(lattice, insert, line, before)
        after = lattice_optics(lattice)
    except UnstableError as error:
        raise UnstableError(
            f"The splice leaves the ring unstable. {error} Use --fit, or --match with quadrupole families."
        ) from None
    beat, survey = _side_effects(host.line, lattice.line, spans, (before, after), host.periods)
    return Spliced(
        lattice=lattice,
        cell=cell,
        ranges=len(spans) * host.periods,
        cells=count,
        before=before,
        after=after,
        beta_beat=beat,
        range_offset=float(abs(floor_plan(line.elements * count)[-1] - floor_plan(old)[-1])),
        survey_offset=survey,
        changes=changes,
        removed=tuple(
            dict.fromkeys(e.name for e in old if e.kind in ("monitor", "corrector", "cavity", "marker"))
        ),
    )
