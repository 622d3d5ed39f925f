"""The repeated, mirror-symmetric parts of a ring, found from its fields and its optics.

The optics repeat through a unit cell. Through another stretch, such as an arc's centre, they do not.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, highest, lattice_peaks
from ..lattice.cutting import SAME_PLACE, boundaries_at, cut_at
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.repeats import FieldBlocks, Stretch, mirror_reach
from ..lattice.rows import boundaries
from ..lattice.spaces import LONGEST_IN_A_CELL, LONGEST_IN_A_STRETCH, free_middle
from ..optics.linear import LatticeOptics, lattice_optics, modes_from, optics_along, periodic_modes
from ..optics.periodicity import with_copies
from ..optics.steps import transfer_matrix
from ..support.arrays import Complex, Pair, Real
from ..support.errors import InputError, UnstableError

_MOST_BEAT = 0.25
"""The ring's β at the ends of a unit cell may differ by this much from the cell's own periodic β."""
_LEAST_ANGLE = 3e-3
"""[rad] Below this, it is a piece of a wiggler."""
_MOST_ADVANCE = 1.0
"""[turns], in either plane. Beyond that it is a whole arc."""
_LEAST_OF_I5 = 0.02
_SYMMETRIC = 1e-3


class CopyOptics(NamedTuple):
    """The optics through one copy."""

    entering: Complex
    leaving: Complex
    """The two modes and the dispersion on its ends, as [coordinate, vector]."""
    figures: LatticeOptics
    """What it adds to the ring's."""


def twiss_of(vectors: Complex, backwards: bool = False) -> tuple[float, ...]:
    """βx, βy, αx, αy, D and D′ from the modes and the dispersion, for a beam that goes either way."""
    position = vectors[[0, 2], [0, 1]]
    slope = vectors[[1, 3], [0, 1]]
    sign = -1 if backwards else 1
    alpha = -sign * (position.conj() * slope).real
    return *np.abs(position) ** 2, *alpha, vectors[0, 2].real, sign * vectors[1, 2].real


def through(copy: Lattice, entering: Complex) -> CopyOptics:
    modes = modes_from(copy.line.elements, entering)
    return CopyOptics(entering, modes.vectors[-1], optics_along(copy, modes))


@dataclass(frozen=True, eq=False)
class UnitCell:
    """A mirror-symmetric part of a ring: a cell through which its optics repeat, or another stretch.

    Attributes
    ----------
    starts : tuple of float
        Where each copy begins, within one period of the lattice [m].
    count : int
        The number of copies in the whole ring.
    length : float
        [m]
    angle : float
        [rad]
    begins_at : str
        The element at which, or in which, the first copy begins.
    optics : LatticeOptics or None
        Of the first copy, repeated without end. None for a stretch through which the optics do not repeat.
    share : float
        The part of the ring's quantum excitation, I5, that all copies give.
    peak_fields : PeakFields
        The highest in any copy, with a pole radius of 10 mm.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> rings.inspect_ring(read_lattice("lattices/host.opa")).unit_cells[0].length
    2.2
    """

    starts: tuple[float, ...] = field(repr=False)
    count: int
    length: float
    angle: float
    begins_at: str
    optics: LatticeOptics | None = field(repr=False)
    share: float
    peak_fields: PeakFields = field(repr=False)
    _stretches: tuple[Stretch, ...] = field(repr=False)
    _copies: tuple[Lattice, ...] = field(repr=False)
    _in_ring: tuple[CopyOptics, ...] = field(repr=False)
    _symmetric: CopyOptics = field(repr=False)
    """A beam that passes symmetrically. With its phase advances, it fixes the whole transfer matrix."""

    @cached_property
    def _straight(self) -> float:
        """The length [m] of the straight section in the middle of a stretch, which stays; or else 0."""
        free = min(map(free_middle, self._copies))
        return free if self.optics is None and free > LONGEST_IN_A_STRETCH else 0.0

    @property
    def _is_one_uniform_magnet(self) -> bool:
        return FieldBlocks(self._copies[0].line.elements).size == 1

    def as_dict(self) -> dict[str, Any]:
        """Its entry in `inspect --json`."""
        own = {
            key: getattr(self, key) for key in ("starts", "count", "length", "angle", "begins_at", "share")
        }
        optics = {key: getattr(self.optics, key, None) for key in ("tune_x", "tune_y", "emittance", "jx")}
        return own | optics | {"peak_fields": asdict(self.peak_fields)}


def highest_fields(copies: tuple[Lattice, ...], limits: Limits) -> PeakFields:
    """The peak fields over all copies of a cell. `limits` gives the pole radius."""
    return highest(lattice_peaks(copy, limits) for copy in copies)


def _candidates(blocks: FieldBlocks, reach: list[int]) -> Iterator[tuple[int, int]]:
    """The middle block and one end block of each symmetric stretch that ends in a mirror point."""
    mirrors = (np.array(reach) > 0) & (blocks.lengths > 0)
    angles = np.nan_to_num(blocks.fields[:, 0]) * np.where(blocks.lengths > 0, blocks.lengths, 1)
    for middle, furthest in enumerate(reach):
        steps = np.arange(1, min(furthest + 1, blocks.size // 2) + 1)
        first = (middle - steps) % blocks.size
        last = (middle + steps) % blocks.size
        angle = angles[middle] + 2 * np.cumsum(angles[first]) - angles[first]
        possible = blocks.same_fields(first, last) & (mirrors[first] | mirrors[last]) & (angle > _LEAST_ANGLE)
        for step in steps[possible].tolist():
            yield middle, (middle - step if mirrors[first[step - 1]] else middle + step)


def _optics_at(host: Lattice, positions: Sequence[float]) -> list[Complex]:
    """The ring's two modes and its dispersion at each of these positions [m]."""
    within = [position % host.line.length for position in positions]
    row = cut_at(host.line.elements, within)
    modes = periodic_modes(replace(host, line=Line(host.name, tuple(row))))
    s = boundaries(row).tolist()
    at_boundaries = modes.vectors[[0, *modes.steps.ends]]
    return [at_boundaries[boundaries_at(s, position)[0]] for position in within]


def _own_optics(cell: Lattice) -> LatticeOptics:
    """The cell's periodic optics. An `InputError` says why it cannot be a unit cell."""
    if not cell.angle > 1e-6:
        raise InputError("it does not bend forwards")
    try:
        optics = lattice_optics(cell)
    except UnstableError:
        raise InputError("it has no periodic optics of its own") from None
    if max(optics.tune_x, optics.tune_y) >= 1:
        raise InputError(f"its tunes are {optics.tune_x:.3g} and {optics.tune_y:.3g}, so it is a whole arc")
    return optics


def _own_betas(cell: Lattice) -> Pair:
    """The periodic βx and βy [m] at the cell's start; inf if it cannot be a unit cell."""
    blocks = FieldBlocks(cell.line.elements)
    if not (blocks.lengths[~blocks.fields.any(axis=1)] > LONGEST_IN_A_CELL).any():
        with suppress(InputError):
            curves = _own_optics(cell).curves
            return curves.beta_x[0], curves.beta_y[0]
    return math.inf, math.inf


def _as_copy(host: Lattice, blocks: FieldBlocks, stretch: Stretch) -> Lattice:
    return Lattice(Line("cell", tuple(blocks.elements_in(stretch))), host.energy)


def _described_cell(
    host: Lattice,
    ring: LatticeOptics,
    stretches: Sequence[Stretch],
    copies: Sequence[Lattice],
    in_ring: Sequence[CopyOptics],
    symmetric: CopyOptics,
) -> UnitCell:
    """A part without periodic optics, from the places, elements and optics of its copies in one period."""
    row = host.line.elements
    first_element = int(np.searchsorted(boundaries(row), stretches[0].start + 2 * SAME_PLACE)) - 1
    return UnitCell(
        starts=tuple(max(0.0, stretch.start) for stretch in stretches),
        count=len(copies) * host.periods,
        length=round(math.fsum(copy.length for copy in copies) / len(copies), 13),
        angle=math.fsum(copy.angle for copy in copies) / len(copies),
        begins_at=row[first_element].name,
        optics=None,
        share=host.periods * math.fsum(each.figures.i5 for each in in_ring) / ring.i5,
        peak_fields=highest_fields(tuple(copies), Limits()),
        _stretches=tuple(stretches),
        _copies=tuple(copies),
        _in_ring=tuple(in_ring),
        _symmetric=symmetric,
    )


def _unit_cell_in(
    host: Lattice, ring: LatticeOptics, blocks: FieldBlocks, stretches: Sequence[Stretch]
) -> UnitCell:
    """The cell whose copies are these. Raises an `InputError` if it has no periodic optics of a cell."""
    copies = [_as_copy(host, blocks, stretch) for stretch in stretches]
    optics = _own_optics(copies[0])
    vectors = periodic_modes(copies[0]).vectors
    periodic = CopyOptics(vectors[0], vectors[-1], optics)
    return replace(
        _described_cell(host, ring, stretches, copies, [periodic] * len(copies), periodic), optics=optics
    )


def find_unit_cells(host: Lattice, ring: LatticeOptics) -> list[UnitCell]:
    """The ring's unit cells. Those that give most of the emittance come first.

    A row of cells has two mirror points in each, so it is usually found twice, cut in two ways.
    """
    blocks = FieldBlocks(host.line.elements)
    candidates = list(_candidates(blocks, mirror_reach(blocks)))
    ends = sorted({end % blocks.size for _, end in candidates})
    at_centres = dict(
        zip(ends, _optics_at(host, blocks.centre_of(np.array(ends, dtype=int)).tolist()), strict=True)
    )
    found: list[UnitCell] = []
    settled_middles: set[int] = set()
    refused: set[tuple[float, ...]] = set()
    for middle, end in candidates:
        ring_betas, alphas, _ = np.reshape(twiss_of(at_centres[end % blocks.size]), (3, 2))
        if middle in settled_middles or not np.abs(alphas).max() < _MOST_BEAT:  # it is no mirror point
            continue
        centre, outer = blocks.centre_of(np.array([middle, end])).tolist()
        half = abs(outer - centre)
        likeness = (round(half, 4), *np.round([*blocks.fields[middle], *ring_betas], 3).tolist())
        spare = blocks.lengths[(2 * middle - end) % blocks.size] - blocks.lengths[end % blocks.size] / 2
        if likeness in refused or spare < -SAME_PLACE:
            continue
        template = blocks.stretch(centre - half, centre + half)
        if np.abs(ring_betas / _own_betas(_as_copy(host, blocks, template)) - 1).max() > _MOST_BEAT:
            refused.add(likeness)
            continue
        found.append(_unit_cell_in(host, ring, blocks, with_copies(blocks, template)))
        settled_middles |= {blocks.block_at((a + b) / 2) % blocks.size for a, b, _ in found[-1]._stretches}
        settled_middles.add(middle)
    repeated = [cell for cell in found if cell.count > 1]
    # Of two cuts with equal shares, that in the stronger bend comes first: it leaves the search more freedom.
    return sorted(repeated, key=lambda cell: (-round(cell.share, 4), abs(cell._symmetric.entering[0, 0])))


def _asymmetry(copy: Lattice) -> float:
    """How far the transfer matrix is from that of the mirror image, and from that of flat magnets."""
    row = copy.line.elements
    matrix = transfer_matrix(row)
    mirrored = transfer_matrix([e.reversed() for e in row[::-1]])
    units = np.array([copy.length, 1, copy.length, 1, 1 / copy.angle])
    gap = np.abs(matrix - mirrored)
    gap[2:4, [0, 1, 4]] += np.abs(matrix[2:4, [0, 1, 4]])
    return float((gap * units / units[:, None]).max())


def _symmetric_beam(first_half: Lattice, at_middle: Complex) -> Complex:
    """The entering modes and dispersion that have the ring's β and D at the middle, and no slopes there."""
    upright = np.zeros((5, 3), dtype=complex)
    for mode in (0, 1):
        root = abs(at_middle[2 * mode, mode])
        upright[2 * mode : 2 * mode + 2, mode] = root, 1j / root
    upright[[0, 4], 2] = at_middle[0, 2].real, 1
    return np.asarray(np.linalg.solve(transfer_matrix(first_half.line.elements), upright))


def _stretch_in(
    host: Lattice, ring: LatticeOptics, blocks: FieldBlocks, stretches: Sequence[Stretch]
) -> UnitCell:
    copies = [_as_copy(host, blocks, stretch) for stretch in stretches]
    start, end, _ = stretches[0]
    middle = (start + end) / 2
    at_middle, *entering = _optics_at(host, [middle, *(stretch.start for stretch in stretches)])
    symmetric = through(copies[0], _symmetric_beam(_as_copy(host, blocks, Stretch(start, middle)), at_middle))
    in_ring = [through(copy, vectors) for copy, vectors in zip(copies, entering, strict=True)]
    return _described_cell(host, ring, stretches, copies, in_ring, symmetric)


def _widest(blocks: FieldBlocks, middle: int, reach: int, phases: Real) -> Stretch | None:
    """Whole magnets around this block. `phases` [plane, block] are at the blocks' starts, over 3 turns."""
    widest = None
    angle = 0.0
    for step in range(min(reach, (blocks.size - 1) // 2) + 1):
        first = middle - step + blocks.size
        after = middle + step + 1 + blocks.size
        h, k1 = blocks.fields[first % blocks.size]
        length = blocks.lengths[first % blocks.size]
        is_magnet = bool(h or k1)
        advance = (phases[:, after] - phases[:, first]).max()
        is_outer_straight = step and length > LONGEST_IN_A_STRETCH and not is_magnet
        if np.isnan(h) or advance >= _MOST_ADVANCE or is_outer_straight:
            break
        angle += h * (length or 1.0) * (2 if step else 1)
        is_whole_magnet = not blocks.fields[[(first - 1) % blocks.size, after % blocks.size]].any()
        if is_magnet and is_whole_magnet and length and angle > _LEAST_ANGLE:
            widest = blocks.stretch(*blocks.start_of(np.array([first, after])).tolist())
    return widest


def find_stretches(host: Lattice, ring: LatticeOptics, cells: Sequence[UnitCell]) -> list[UnitCell]:
    """The widest around each mirror point, outside the first of the unit `cells`.

    They come by falling share, and single magnets last. Of two that overlap, one without a straight is taken.
    """
    blocks = FieldBlocks(host.line.elements)
    modes = periodic_modes(host)
    s = boundaries(blocks.row)
    turns, within = np.divmod(blocks.start_of(np.arange(3 * blocks.size + 1)), blocks.length)
    along = np.array(modes.phases())[:, [0, *modes.steps.ends]]
    phases = np.array([np.interp(within, s, phase) + turns * phase[-1] for phase in along])
    around = (_widest(blocks, middle, reach, phases) for middle, reach in enumerate(mirror_reach(blocks)))
    taken = list(cells[0]._stretches) if cells else []
    found = []

    def precedence(stretch: Stretch) -> tuple[bool, bool, int]:
        copy = _as_copy(host, blocks, stretch)
        is_one_magnet = FieldBlocks(copy.line.elements).size == 1
        return is_one_magnet, free_middle(copy) > LONGEST_IN_A_STRETCH, -round(copy.length / SAME_PLACE / 10)

    for template in sorted(filter(None, around), key=precedence):
        if any(blocks.overlap(template, other) for other in taken):
            continue
        free = [
            each
            for each in with_copies(blocks, template)
            if not any(blocks.overlap(each, other) for other in taken)
        ]
        if len(free) * host.periods > 1 and _asymmetry(_as_copy(host, blocks, template)) < _SYMMETRIC:
            found.append(_stretch_in(host, ring, blocks, free))
            taken += free
    found = [each for each in found if each.share >= _LEAST_OF_I5]
    return sorted(found, key=lambda each: (each._is_one_uniform_magnet, -each.share))


def part_in(host: Lattice, ring: LatticeOptics, stretches: Sequence[Stretch]) -> UnitCell:
    """The unit cell, or else the stretch, whose copies a user chose."""
    blocks = FieldBlocks(host.line.elements)
    first = _as_copy(host, blocks, stretches[0])
    cause = None
    if not first.angle > 1e-6:
        cause = "it does not bend forwards"
    elif _asymmetry(first) > _SYMMETRIC:
        cause = "it is not flat and mirror-symmetric"
    else:
        part = _stretch_in(host, ring, blocks, stretches)
        advance = part._symmetric.figures
        if max(advance.tune_x, advance.tune_y) >= _MOST_ADVANCE:
            cause = f"its tunes are {advance.tune_x:.3g} and {advance.tune_y:.3g}, so it is a whole arc"
    if cause:
        raise InputError(f"The range is no unit cell: {cause}. `inspect` lists those that the ring has.")
    ends = np.abs([[each.entering, each.leaving] for each in part._in_ring])
    if (
        np.allclose(ends, ends[0, 0], rtol=0.05, atol=1e-6)
        and np.abs(ends[0, 0, 1, 0] * ends[0, 0, 0, 0] - 1) < 1e-3
    ):
        return _unit_cell_in(host, ring, blocks, stretches)
    return part
