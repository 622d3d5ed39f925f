"""Mirror-symmetric stretches that a ring repeats although its optics do not, such as an arc's centre."""

from collections.abc import Sequence

import numpy as np

from ..lattice.cutting import SAME_PLACE
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import LatticeOptics, periodic_modes
from ..optics.steps import transfer_matrix
from ..support.arrays import Complex, Real
from ..support.errors import InputError
from .equal_ranges import Profile, Stretch
from .unit_cells import (
    LEAST_ANGLE,
    LONGEST_DRIFT,
    UnitCell,
    as_copy,
    described_cell,
    free_middle,
    mirror_reach,
    optics_at,
    through,
    unit_cell_in,
)

_MOST_ADVANCE = 1.0
"""[turns], in either plane. Beyond that it is a whole arc."""
_LEAST_SHARE = 0.02
_SYMMETRIC = 1e-3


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
    host: Lattice, ring: LatticeOptics, profile: Profile, stretches: Sequence[Stretch]
) -> UnitCell:
    copies = [as_copy(host, profile, stretch) for stretch in stretches]
    start, end, _ = stretches[0]
    middle = (start + end) / 2
    at_middle, *entering = optics_at(host, [middle, *(stretch.start for stretch in stretches)])
    symmetric = through(copies[0], _symmetric_beam(as_copy(host, profile, Stretch(start, middle)), at_middle))
    in_ring = [through(copy, vectors) for copy, vectors in zip(copies, entering, strict=True)]
    return described_cell(host, ring, stretches, copies, in_ring, symmetric)


def _widest(profile: Profile, middle: int, reach: int, phases: Real) -> Stretch | None:
    """Whole magnets around this block. `phases` [plane, block] are at the blocks' starts, over 3 turns."""
    widest = None
    angle = 0.0
    for step in range(min(reach, (profile.size - 1) // 2) + 1):
        first = middle - step + profile.size
        after = middle + step + 1 + profile.size
        h, k1 = profile.fields[first % profile.size]
        length = profile.lengths[first % profile.size]
        is_magnet = bool(h or k1)
        advance = (phases[:, after] - phases[:, first]).max()
        is_outer_straight = step and length > LONGEST_DRIFT and not is_magnet
        if np.isnan(h) or advance >= _MOST_ADVANCE or is_outer_straight:
            break
        angle += h * (length or 1.0) * (2 if step else 1)
        is_whole_magnet = not profile.fields[[(first - 1) % profile.size, after % profile.size]].any()
        if is_magnet and is_whole_magnet and length and angle > LEAST_ANGLE:
            widest = profile.stretch(*profile.start_of(np.array([first, after])).tolist())
    return widest


def find_stretches(host: Lattice, ring: LatticeOptics, cells: Sequence[UnitCell]) -> list[UnitCell]:
    """The widest around each mirror point, outside the first of the unit `cells`.

    They come by falling share, and single magnets last. Of two that overlap, one without a straight is taken.
    """
    profile = Profile(host.line.elements)
    modes = periodic_modes(host)
    s = boundaries(profile.row)
    turns, within = np.divmod(profile.start_of(np.arange(3 * profile.size + 1)), profile.length)
    along = np.array(modes.phases())[:, [0, *modes.steps.ends]]
    phases = np.array([np.interp(within, s, phase) + turns * phase[-1] for phase in along])
    around = (_widest(profile, middle, reach, phases) for middle, reach in enumerate(mirror_reach(profile)))
    taken = list(cells[0]._stretches) if cells else []
    found = []

    def precedence(stretch: Stretch) -> tuple[bool, bool, int]:
        copy = as_copy(host, profile, stretch)
        is_one_magnet = Profile(copy.line.elements).size == 1
        return is_one_magnet, free_middle(copy) > LONGEST_DRIFT, -round(copy.length / SAME_PLACE / 10)

    for template in sorted(filter(None, around), key=precedence):
        if any(profile.overlap(template, other) for other in taken):
            continue
        free = [
            each
            for each in profile.with_copies(template)
            if not any(profile.overlap(each, other) for other in taken)
        ]
        if len(free) * host.periods > 1 and _asymmetry(as_copy(host, profile, template)) < _SYMMETRIC:
            found.append(_stretch_in(host, ring, profile, free))
            taken += free
    found = [each for each in found if each.share >= _LEAST_SHARE]
    return sorted(found, key=lambda each: (each._is_one_uniform_magnet, -each.share))


def part_in(host: Lattice, ring: LatticeOptics, stretches: Sequence[Stretch]) -> UnitCell:
    """The unit cell, or else the stretch, whose copies a user chose."""
    profile = Profile(host.line.elements)
    first = as_copy(host, profile, stretches[0])
    cause = None
    if not first.angle > 1e-6:
        cause = "it does not bend forwards"
    elif _asymmetry(first) > _SYMMETRIC:
        cause = "it is not flat and mirror-symmetric"
    else:
        part = _stretch_in(host, ring, profile, stretches)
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
        return unit_cell_in(host, ring, profile, stretches)
    return part
