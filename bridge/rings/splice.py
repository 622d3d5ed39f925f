"""Mathieu cells in place of a range of a host ring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mathieu_bridge.arrays import Real
from mathieu_bridge.errors import InputError, UnstableError
from mathieu_bridge.fourier.cell import Cell
from mathieu_bridge.fourier.targets import Targets, with_tunes
from mathieu_bridge.lattice.model import Element, Lattice, Line, check_size
from mathieu_bridge.lattice.optics import LatticeOptics, lattice_optics, uncoupled_mode
from mathieu_bridge.lattice.slicing import Method, cell_line, describe
from mathieu_bridge.lattice.steps import transfer_matrix
from mathieu_bridge.lattice.survey import floor_plan
from mathieu_bridge.rings import families, matching
from mathieu_bridge.rings.ranges import Span, replaced

_SYMMETRIC = 0.02
_MATCHED = 1e-3


@dataclass(frozen=True, kw_only=True)
class Insert:
    """The cell to put in. Its length and angle give way to those of the range."""

    cell: Cell
    targets: Targets
    slices: int
    method: Method
    name: str
    count: int | None = None
    fit: bool = False
    match: Sequence[str] = ()
    tune_families: Sequence[str] = ()
    chromatic_families: Sequence[str] = ()

    def line(self, cell: Cell) -> Line:
        return cell_line(cell, self.slices, self.method, self.name)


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


def _periodic(row: Sequence[Element]) -> Real:
    """βx, αx, βy, αy, D and D′ of a row that repeats."""
    matrix = transfer_matrix(row)
    modes = (
        uncoupled_mode(matrix[i : i + 2, i : i + 2], plane)
        for i, plane in ((0, "horizontal"), (2, "vertical"))
    )
    twiss = [value for z, slope in modes for value in (z.real**2, -(z * slope).real)]
    return np.array([*twiss, *np.linalg.solve(np.eye(2) - matrix[:2, :2], matrix[:2, 4])])


def _shifted(cell: Cell) -> Cell:
    """The same cell, begun at its middle."""
    b, k = (
        tuple(value * (-1) ** p for p, value in enumerate(row, first))
        for row, first in ((cell.b, 1), (cell.k, 0))
    )
    return replace(cell, b=b, k=k)


def _fitted(insert: Insert, cell: Cell, old: Sequence[Element]) -> Cell:
    """The (k0, k1, b1) with the βx, βy and D that the host's own cell has at its ends."""
    try:
        beta_x, alpha_x, beta_y, alpha_y, dispersion, _ = _periodic(old)
    except UnstableError as error:
        raise InputError(
            f"The range is no periodic cell ({error}), so it cannot be fitted. Use --match."
        ) from None
    if max(abs(alpha_x), abs(alpha_y)) > _SYMMETRIC:
        raise InputError(
            f"The range does not end on symmetry points (αx = {alpha_x:.3g}, αy = "
            f"{alpha_y:.3g}), so it cannot "
            "be fitted. Choose one that does, or use --match."
        )

    def trial(x: Real) -> Cell:
        tuned = with_tunes(replace(cell, b=(x[2], *cell.b[1:]), model="full"), (x[0], x[1]))
        return _shifted(tuned) if beta_x > beta_y else tuned

    def misses(x: Real) -> dict[str, float]:
        found = _periodic(insert.line(trial(x)).elements)
        return {
            "beta x (relative)": math.log(found[0] / beta_x),
            "beta y (relative)": math.log(found[2] / beta_y),
            "D (over length x angle)": (found[4] - dispersion) / (cell.length * cell.angle),
        }

    limits = np.array([0.002, 0.002, -20]), np.array([0.498, 0.498, 20])
    tries = []
    for start in ((0.35, 0.2, -1.0), (0.2, 0.35, 0.0), (0.45, 0.45, -1.0)):
        tries.append(matching.descend(misses, np.array(start), limits, rounds=40))
        if matching.worst(misses(tries[-1])) < 1e-9:
            break
    best = matching.closest(misses, tries)
    matching.require(
        misses(best), 1e-9, "The fit of (k0, k1, b1) to the host", "Try another number of --cells."
    )
    return trial(best)


def _mismatch(lattice: Lattice, cell: Line) -> dict[str, float]:
    """Between each cell and the next, how far the optics are from the cell's own."""
    own, row, size = _periodic(cell.elements), lattice.line.elements, cell.size
    starts = [
        i for i, e in enumerate(row) if e is cell.elements[0] and row[i + 1 : i + 2] == cell.elements[1:2]
    ]
    gaps = (
        (row + row)[a + size : b] for a, b in zip(starts, [*starts[1:], starts[0] + len(row)], strict=True)
    )
    distinct = {tuple(map(id, gap)): gap for gap in gaps if any(e.length for e in gap)}
    misses: dict[str, float] = {}
    for number, gap in enumerate(distinct.values(), 1):
        matrix, where = transfer_matrix(gap), f" behind gap {number}" * (len(distinct) > 1)
        for i, plane in ((0, "x"), (2, "y")):
            beta, alpha = matching.carried(matrix[i : i + 2, i : i + 2], own[i], 0.0)
            misses |= {
                f"beta {plane} (relative){where}": math.log(beta / own[i]),
                f"alpha {plane}{where}": math.asinh(alpha),
            }
        d, slope = matrix[:2] @ [own[4], 0, 0, 0, 1]
        angle = abs(sum(e.angle for e in cell.elements))
        misses |= {
            f"D (over length x angle){where}": (d - own[4]) / (cell.length * angle),
            f"D' (over angle){where}": slope / angle,
        }
    return misses or {"nothing": 0.0}


def _retuned(
    lattice: Lattice, insert: Insert, cell: Line, host: LatticeOptics
) -> tuple[Lattice, dict[str, float]]:
    changes: dict[str, float] = {}

    def apply(names: Sequence[str], order: int, tolerance: float, what: str, *parts: str) -> None:
        nonlocal lattice

        def misses(trial: Lattice) -> dict[str, float]:
            found = _mismatch(trial, cell) if "match" in parts else {}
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
        replace(insert.targets, tunes=None).met_by(_fitted(insert, cell, old))
        if insert.fit
        else insert.targets.met_by(cell)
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
