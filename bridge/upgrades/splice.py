"""Mathieu cells in place of a range of a host ring."""

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, highest, lattice_peaks, peak_fields, warn_of_excess
from ..design.magnet_search import magnets_for
from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.line import Line, check_size
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.names import plain_name
from ..lattice.survey import floor_plan
from ..optics.linear import LatticeOptics, lattice_optics
from ..physics.beam_parameters import warn_about
from ..rings.design import Design, fit_the_cell, one_cell, shaping
from ..support.bounds import whole_number
from ..support.errors import InputError, PhysicsWarning, UnstableError
from ..support.tables import Shown
from . import retuning
from .selection import Between, Selection
from .splice_optics import STRONG, UnsoundRingWarning, fitted, mismatch, problems_of, pushed_magnets
from .substitution import CutHost, cut_for_ranges, thin_magnets_on_ends

_MATCHED = 1e-3


@dataclass(frozen=True, eq=False)
class Spliced(Shown):
    """A host ring with new cells in it.

    Attributes
    ----------
    lattice : Lattice
        The new ring.
    cell : Cell
        The cell that went in; for separate magnets, their template.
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
        The wigglers, and the elements other than magnets, that went with the part.
    limits : Limits
    peak_fields : PeakFields
        The highest in the new cell and in any magnet that was retuned.
    problems : tuple of str
        Why the ring would not work: no damping, a large β beat, or a magnet pushed too far.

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
    range_offset: float
    survey_offset: float
    changes: dict[str, float] = field(default_factory=dict)
    removed: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits, repr=False)
    peak_fields: PeakFields | None = field(default=None, repr=False, kw_only=True)
    problems: tuple[str, ...] = field(default=(), kw_only=True)

    def as_dict(self) -> dict[str, Any]:
        """The `splice` entry of `splice --json`."""
        plain = (
            "ranges",
            "cells",
            "beta_beat",
            "range_offset",
            "survey_offset",
            "changes",
            "removed",
            "problems",
        )
        cell = solve(self.cell).as_dict() | {"peak_fields": asdict(peak_fields(self.cell, self.limits))}
        sides = {"cell": cell, "before": self.before.as_dict(), "after": self.after.as_dict()}
        peaks = asdict(self.peak_fields) if self.peak_fields else cell["peak_fields"]
        return {key: getattr(self, key) for key in plain} | sides | {"peak_fields": peaks}


class _Families(NamedTuple):
    """The host's families that are varied to rematch it, and to restore its tunes and chromaticity."""

    match: Sequence[str]
    tunes: Sequence[str]
    chromaticity: Sequence[str]


def _retuned(
    lattice: Lattice, families: _Families, cell: Line, host: LatticeOptics, ours: Collection[int]
) -> tuple[Lattice, dict[str, float]]:
    """The ring with the families adjusted, and what was added to each."""

    def optics_mismatch(trial: Lattice) -> dict[str, float]:
        return mismatch(trial, cell, ours)

    def moved(quantity: str, trial: Lattice) -> dict[str, float]:
        optics = lattice_optics(trial)
        keys = (f"{quantity}_x", f"{quantity}_y")
        return {key.replace("_", " "): getattr(optics, key) - getattr(host, key) for key in keys}

    def mismatch_and_tunes(trial: Lattice) -> dict[str, float]:
        return optics_mismatch(trial) | moved("tune", trial)

    both = [*families.tunes, *families.match] if families.tunes and families.match else []
    changes: dict[str, float] = {}
    for names, order, misses, tolerance, what in (
        (families.match, 1, optics_mismatch, _MATCHED, "Rematching"),
        (both, 1, mismatch_and_tunes, _MATCHED, "Restoring the tunes"),
        (families.tunes, 1, partial(moved, "tune"), 1e-7, "Restoring the tunes"),
        (families.chromaticity, 2, partial(moved, "chromaticity"), 1e-6, "Restoring the chromaticity"),
    ):
        if names:
            lattice, steps = retuning.adjust(lattice, names, order, misses, tolerance, what, ours)
            for name, step in steps.items():
                changes[f"{name} k{order}"] = changes.get(f"{name} k{order}", 0.0) + step
    return lattice, changes


def _cut_for_selection(host: Lattice, before: LatticeOptics, selection: Selection) -> CutHost:
    """The host with the chosen ranges ready to be replaced."""
    if selection.unit_cell is not None:
        chosen = selection.part(host, before)
        assert chosen is not None
        return cut_for_ranges(host.line, chosen._stretches, keeps=lambda e: False)
    first_range = host.line.elements[slice(*selection.named_spans(host)[0])]
    _check_replaceable(first_range)
    return cut_for_ranges(
        host.line, selection.named_stretches(host), lambda e: False, thin_magnets_on_ends(first_range)
    )


def _check_replaceable(old: Sequence[Element]) -> None:
    length = math.fsum(e.length for e in old)
    angle = math.fsum(e.angle for e in old)
    if angle < 1e-9:
        cause = "bends nothing" if angle > -1e-9 else f"bends backwards, by {math.degrees(angle):.4g}°"
        raise InputError(f"The range ({length:.6g} m) {cause}. Choose one with dipoles in it.")
    if any(e.angle and e.tilt for e in old):
        raise InputError("The range has a tilted bend, which flat cells cannot stand in for.")


def _common_size(cut_host: CutHost) -> tuple[float, float]:
    """The length [m] and the angle [rad] of the ranges, which may differ only by rounding."""
    sizes = np.array(
        [(math.fsum(e.length for e in old), math.fsum(e.angle for e in old)) for old in cut_host.ranges]
    )
    for size in sizes:
        if not np.allclose(size, sizes[0], rtol=1e-4, atol=0):
            raise InputError(
                f"The range is ambiguous: it is {sizes[0, 0]:.6g} m and {math.degrees(sizes[0, 1]):.6g}° in "
                f"one place, and {size[0]:.6g} m and {math.degrees(size[1]):.6g}° in another. Splice them "
                "one after the other."
            )
    length, angle = (sizes[0] + (sizes - sizes[0]).mean(axis=0)).tolist()
    return length, angle


def splice(
    host: Lattice | HasLattice,
    design: Design,
    *,
    segment: str | Lattice | None = None,
    between: Between | None = None,
    unit_cell: int | None = None,
    only_named: bool = False,
    cells: int | None = None,
    fit: bool = False,
    match: Sequence[str] = (),
    restore_tunes: Sequence[str] = (),
    restore_chromaticity: Sequence[str] = (),
    name: str | None = None,
    copy: int | None = None,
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
        Or its first and last element. "NAME#2" is the second NAME. A list of such pairs names several parts.
    unit_cell : int, optional
        Or its number in `inspect_ring`, from 1.
    only_named : bool
        Leave the parts that have the same fields under other names.
    cells : int, optional
        Cells in each part; by default the part's length over the cell's.
    fit : bool
        Fit k0, k1 and b1 to the host's optics at the ends of the part.
    match : sequence of str
        Quadrupole families with which to rematch the host to the cell. A family is a name, a MAD-X class or a
        pattern such as "qf*".
    restore_tunes, restore_chromaticity : sequence of str
        Quadrupole and sextupole families with which to restore the host's values.
    name : str, optional
        Of the new lattice.
    copy : int, optional
        Replace the part in one place only: its first in the ring is 1.

    Examples
    --------
    >>> from mathieu_bridge import load_design, read_lattice
    >>> host, design = read_lattice("lattices/host.opa"), load_design("lattices/insert.toml")
    >>> splice(host, design, segment="unit", fit=True).ranges
    24
    """
    selection = Selection(unit_cell, segment, between, only_named, copy)
    host = selection.host_from(as_lattice(host))
    try:
        before = lattice_optics(host)
    except UnstableError as error:
        raise UnstableError(f"The host has no optics to keep: {error}") from None
    cut_host = _cut_for_selection(host, before, selection)
    named = cut_host if copy else _cut_for_selection(host, before, replace(selection, only_named=True))
    rests = cut_host.outside, named.outside
    families = _Families(
        retuning.still_there(match, 1, *rests),
        retuning.still_there(restore_tunes, 1, *rests),
        retuning.still_there(restore_chromaticity, 2, *rests),
    )
    count = None if cells is None else whole_number("cells", cells)
    new = _to_size(design, host.energy, cut_host, count, fit)
    name = name or f"{plain_name(host.name)[:24]}_spliced"
    done = _splice(host, before, cut_host, new, families, name)
    for problem in done.problems:
        warnings.warn(problem, UnsoundRingWarning, stacklevel=2)
    if done.after.damped:
        warn_about(done.after)
    if not design.magnets:
        warn_of_excess(done.cell, design.limits)
    voltage = done.lattice.periods * sum(abs(e.voltage) for e in done.lattice.line.elements)
    if 0 < voltage <= done.after.energy_loss:
        loss = done.after.energy_loss / 1e3
        supply = voltage / 1e3
        message = f"The ring now loses {loss:.4g} keV a turn, more than its {supply:.4g} kV of RF."
        warnings.warn(message, PhysicsWarning, stacklevel=2)
    return done


def _to_size(design: Design, energy: float, cut_host: CutHost, count: int | None, fit: bool) -> Design:
    """The design of one cell, of which `count` have the length and angle of a range."""
    length, angle = _common_size(cut_host)
    count = count or max(1, round(length / design.cell.length))
    check_size(count * len(cut_host.spans) * (2 * design.slices + 1), "The spliced ring")
    cell = replace(design.cell, energy=energy, length=length / count, angle=angle / count)
    if fit:
        cell = replace(shaping(design).targets, tunes=None).met_by(fitted(design, cell, cut_host.ranges[0]))
    else:
        cell = shaping(design).applied_to(cell)
    magnets = design.magnets
    # Smooth magnets come from an upgrade, with multipoles that a new search would not keep.
    if magnets and (fit or not (magnets.is_smooth and fit_the_cell(magnets, cell))):
        magnets = magnets_for(cell, magnets, design.limits, same_ends=fit)
    return replace(design, cell=cell, magnets=magnets, ring=None)


def _splice(
    host: Lattice, before: LatticeOptics, cut_host: CutHost, new: Design, families: _Families, name: str
) -> Spliced:
    """Fill each range of the host with cells of the new design."""
    old = cut_host.ranges[0]
    count = round(math.fsum(e.length for e in old) / new.cell.length)
    one = one_cell(new)
    line = one.line
    notes = (*host.notes, f"{len(cut_host.spans)} ranges of {host.name} replaced by {count} of:", *one.notes)
    filled = replace(host, line=Line(name, cut_host.filled(line, count).items), notes=notes)
    of_host = set(map(id, cut_host.line.elements))
    ours = set(map(id, filled.line.elements)) - of_host
    try:
        lattice, changes = _retuned(filled, families, line, before, ours)
        after = lattice_optics(lattice)
    except UnstableError as error:
        raise UnstableError(
            f"The splice leaves the ring unstable. {error} Use `fit=True`, or `match=` with quadrupoles."
        ) from None
    host_optics = lattice_optics(replace(host, line=cut_host.line))
    beat, survey = cut_host.side_effects(lattice.line, host_optics, after, host.periods)
    retuned = [e for e in lattice.line.elements if id(e) not in of_host and id(e) not in ours]
    peaks = [lattice_peaks(one, new.limits) if new.magnets else peak_fields(new.cell, new.limits)]
    if retuned:
        peaks.append(lattice_peaks(lattice, new.limits, holding=retuned))
    problems = tuple(problems_of(after, beat, host.line.elements, retuned))
    for message in () if problems else pushed_magnets(host.line.elements, retuned, STRONG):
        warnings.warn(message, PhysicsWarning, stacklevel=3)
    other_kinds = ("monitor", "corrector", "cavity", "marker", "wiggler")
    others = (e.name for e in cut_host.removed if e.kind in other_kinds)
    return Spliced(
        lattice=rf.with_synchronous_phase(lattice, after.energy_loss),
        cell=new.cell,
        ranges=len(cut_host.spans) * host.periods,
        cells=count,
        before=before,
        after=after,
        beta_beat=beat,
        range_offset=float(abs(floor_plan(line.elements * count)[-1] - floor_plan(old)[-1])),
        survey_offset=survey,
        changes=changes,
        limits=new.limits,
        removed=tuple(dict.fromkeys(others)),
        peak_fields=highest(peaks),
        problems=problems,
    )
