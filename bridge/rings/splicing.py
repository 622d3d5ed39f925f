"""Mathieu cells in place of a range of a host ring."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..design.magnets import Limits, peak_fields, warn_of_excess
from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..lattice.matrix_optics import LatticeOptics, lattice_optics
from ..lattice.model import HasLattice, Lattice, Line, as_lattice, check_size
from ..lattice.names import plain_name
from ..lattice.slicing import describe
from ..lattice.survey import floor_plan
from ..physics.beam_parameters import warn_about
from ..physics.figures import figures_table
from ..support.errors import InputError, PhysicsWarning, UnstableError
from . import families, ranges
from .design import Design, shaping
from .insert import Insert, fitted, mismatch
from .ranges import Span, replaced

_MATCHED = 1e-3


@dataclass(frozen=True, eq=False)
class Spliced:
    """A host ring with new cells in it.

    Attributes
    ----------
    lattice : Lattice
        The new ring.
    cell : Cell
        The cell that went in.
    ranges, cells : int
        How many parts were replaced, and by how many cells each.
    before, after : LatticeOptics
    beta_beat : (float, float)
        The largest relative change of β outside the new cells.
    range_offset, survey_offset : float
        How far the end of one part, and at most any kept element, moves on the floor [m].
    changes : dict
        What was added to each family's strength.
    removed : tuple of str
        The elements other than magnets that went with the part.
    limits : Limits

    Examples
    --------
    >>> from mathieu_bridge import load_design, read_lattice
    >>> host, design = read_lattice("lattices/host.opa"), load_design("lattices/insert.toml")
    >>> max(splice(host, design, segment="unit", fit=True).beta_beat) < 1e-4
    True
    """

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
    limits: Limits = field(default_factory=Limits, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The `splice` entry of `splice --json`."""
        plain = ("ranges", "cells", "beta_beat", "range_offset", "survey_offset", "changes", "removed")
        cell = solve(self.cell).as_dict() | {"peak_fields": asdict(peak_fields(self.cell, self.limits))}
        sides = {"cell": cell, "before": self.before.as_dict(), "after": self.after.as_dict()}
        return {key: getattr(self, key) for key in plain} | sides

    def _repr_html_(self) -> str:
        return figures_table({"before": self.before.as_dict(), "after": self.after.as_dict()}, 6).as_html()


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


def _spans(host: Lattice, segment: str | Lattice | None, between: tuple[str, str] | None) -> list[Span]:
    if between and not segment:
        spans = ranges.range_spans(host.line, *between)
    elif isinstance(segment, Lattice) and not between:
        spans = ranges.occurrences(host.line, segment.line.elements)
    elif isinstance(segment, str) and not between:
        spans = ranges.segment_spans(host.line, segment)
    else:
        raise InputError("Say what to replace: either --replace SEGMENT or --between FIRST LAST.")
    if not spans:
        raise InputError(
            f"The range holds no magnets, or its elements stand nowhere in {host.name!r} in a row."
        )
    return spans


def splice(
    host: Lattice | HasLattice,
    design: Design,
    *,
    segment: str | Lattice | None = None,
    between: tuple[str, str] | None = None,
    cells: int | None = None,
    fit: bool = False,
    match: Sequence[str] = (),
    restore_tunes: Sequence[str] = (),
    restore_chromaticity: Sequence[str] = (),
    name: str | None = None,
) -> Spliced:
    """Put a design's cells in place of a part of a ring, wherever that part occurs.

    Parameters
    ----------
    host : Lattice or Design
    design : Design
        Its cell takes the length and angle of the part, and the host's energy.
    segment : str or Lattice, optional
        The part to replace: the name of a line of the host, or a lattice with the same elements.
    between : (str, str), optional
        Or its first and last element. "NAME#2" is the second NAME.
    cells : int, optional
        Cells in each part; by default the part's length over the cell's.
    fit : bool
        Fit k0, k1 and b1 to the host's optics at the ends of the part.
    match : sequence of str
        Quadrupole families with which to rematch the host to the cell.
    restore_tunes, restore_chromaticity : sequence of str
        Quadrupole and sextupole families with which to restore the host's values.
    name : str, optional
        Of the new lattice.

    Returns
    -------
    Spliced

    Examples
    --------
    >>> from mathieu_bridge import load_design, read_lattice
    >>> host, design = read_lattice("lattices/host.opa"), load_design("lattices/insert.toml")
    >>> splice(host, design, segment="unit", fit=True).ranges
    24
    """
    host, rules = as_lattice(host), shaping(design)
    insert = Insert(
        design.cell, rules.applied_to, rules.targets, design.slices, design.method, design.name,
        cells, fit, match, restore_tunes, restore_chromaticity, design.limits,
    )  # fmt: skip
    done = _splice(
        host, _spans(host, segment, between), insert, name or f"{plain_name(host.name)[:24]}_spliced"
    )
    warn_about(done.after)
    warn_of_excess(done.cell, design.limits)
    voltage = done.lattice.periods * sum(abs(e.voltage) for e in done.lattice.line.elements)
    if 0 < voltage <= done.after.energy_loss:
        loss, supply = done.after.energy_loss / 1e3, voltage / 1e3
        message = f"The ring now loses {loss:.4g} keV a turn, more than its {supply:.4g} kV of RF."
        warnings.warn(message, PhysicsWarning, stacklevel=2)
    return done


def _splice(host: Lattice, spans: Sequence[Span], insert: Insert, name: str) -> Spliced:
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
        limits=insert.limits,
        removed=tuple(
            dict.fromkeys(e.name for e in old if e.kind in ("monitor", "corrector", "cavity", "marker"))
        ),
    )
