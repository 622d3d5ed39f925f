"""The repeated, mirror-symmetric unit cells of a ring, found from its fields and its optics."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ...design.limits import Limits, PeakFields, highest, lattice_peaks
from ...lattice.cutting import SAME_PLACE, boundaries_at, cut_at
from ...lattice.matrix_optics import LatticeOptics, lattice_optics, periodic_modes
from ...lattice.model import Lattice, Line
from ...lattice.periodicity import boundaries
from ...support.arrays import Complex, Pair
from ...support.errors import InputError, UnstableError
from .equal_ranges import Profile, Stretch

_MOST_BLOCKS = 300
"""In half a cell."""
_MOST_BEAT = 0.25
"""The ring's β at the ends of a unit cell may differ by this much from the cell's own periodic β."""
_LEAST_ANGLE = 3e-3
"""[rad] Below this, it is a piece of a wiggler."""
_STRAIGHT = 3.0
"""An empty stretch this long [m] is a straight section, which no unit cell holds."""


@dataclass(frozen=True, eq=False)
class UnitCell:
    """A mirror-symmetric cell that a ring has more than once, and through which its optics repeat.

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
    optics : LatticeOptics
        Of the first copy, repeated without end.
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
    optics: LatticeOptics = field(repr=False)
    share: float
    peak_fields: PeakFields = field(repr=False)
    _stretches: tuple[Stretch, ...] = field(repr=False)
    _copies: tuple[Lattice, ...] = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Its entry in `inspect --json`."""
        own = {
            key: getattr(self, key) for key in ("starts", "count", "length", "angle", "begins_at", "share")
        }
        optics = {key: getattr(self.optics, key) for key in ("tune_x", "tune_y", "emittance", "jx")}
        return own | optics | {"peak_fields": asdict(self.peak_fields)}


def highest_fields(copies: tuple[Lattice, ...], limits: Limits) -> PeakFields:
    """Over all copies of a cell. `limits` gives the pole radius."""
    return highest(lattice_peaks(copy, limits) for copy in copies)


def _mirror_reach(profile: Profile) -> list[int]:
    """For each block, how many blocks on its two sides mirror each other."""
    reach = np.zeros(profile.size, dtype=int)
    mirrored = np.arange(profile.size)
    for step in range(1, min(_MOST_BLOCKS, profile.size // 2) + 1):
        mirrored = mirrored[profile.same_blocks(mirrored - step, mirrored + step)]
        reach[mirrored] = step
    return list(reach.tolist())


def _candidates(profile: Profile, reach: list[int]) -> Iterator[tuple[int, int]]:
    """The middle block and one end block of each symmetric stretch that ends in a mirror point."""
    mirrors = (np.array(reach) > 0) & (profile.lengths > 0)
    angles = np.nan_to_num(profile.fields[:, 0]) * np.where(profile.lengths > 0, profile.lengths, 1)
    for middle, furthest in enumerate(reach):
        steps = np.arange(1, min(furthest + 1, profile.size // 2) + 1)
        first = (middle - steps) % profile.size
        last = (middle + steps) % profile.size
        angle = angles[middle] + 2 * np.cumsum(angles[first]) - angles[first]
        possible = (
            profile.same_fields(first, last) & (mirrors[first] | mirrors[last]) & (angle > _LEAST_ANGLE)
        )
        for step in steps[possible].tolist():
            yield middle, (middle - step if mirrors[first[step - 1]] else middle + step)


def _optics_at_centres(host: Lattice, profile: Profile, blocks: list[int]) -> dict[int, Complex]:
    """The ring's two modes and its dispersion at the centre of each of these blocks."""
    centres = profile.centre_of(np.array(blocks, dtype=int)) % profile.length
    row = cut_at(profile.row, centres.tolist())
    modes = periodic_modes(replace(host, line=Line(host.name, tuple(row))))
    s = boundaries(row).tolist()
    at_boundaries = modes.vectors[[0, *modes.steps.ends]]
    return {block: at_boundaries[boundaries_at(s, at)[0]] for block, at in zip(blocks, centres, strict=True)}


def _is_upright(vectors: Complex) -> bool:
    """Whether α is small in both planes, as at a mirror point of the optics."""
    alphas = (vectors[[0, 2], [0, 1]].conj() * vectors[[1, 3], [0, 1]]).real
    return bool(np.abs(alphas).max() < _MOST_BEAT)


def _own_optics(cell: Lattice) -> LatticeOptics:
    """Raises an `InputError` that says why it cannot be a unit cell."""
    if not cell.angle > 1e-6:
        raise InputError("it does not bend forwards")
    try:
        optics = lattice_optics(cell)
    except UnstableError:
        raise InputError("it has no periodic optics of its own") from None
    if max(optics.tune_x, optics.tune_y) >= 1:
        raise InputError(f"its tunes are {optics.tune_x:.3g} and {optics.tune_y:.3g}, so it is a whole arc")
    return optics


def _has_straight(cell: Lattice) -> bool:
    profile = Profile(cell.line.elements)
    return bool((profile.lengths[~profile.fields.any(axis=1)] > _STRAIGHT).any())


def start_betas(optics: LatticeOptics) -> Pair:
    return float(optics.curves.beta_x[0]), float(optics.curves.beta_y[0])


def _as_lattice(host: Lattice, profile: Profile, stretch: Stretch) -> Lattice:
    return Lattice(Line("cell", tuple(profile.elements_in(stretch))), host.energy)


def _with_copies(host: Lattice, ring: LatticeOptics, profile: Profile, template: Stretch) -> UnitCell:
    stretches = tuple(sorted([template, *profile.copies([template])]))
    copies = tuple(_as_lattice(host, profile, stretch) for stretch in stretches)
    optics = _own_optics(copies[0])
    count = len(copies) * host.periods
    first_element = int(np.searchsorted(boundaries(profile.row), stretches[0].start + 2 * SAME_PLACE)) - 1
    return UnitCell(
        starts=tuple(max(0.0, stretch.start) for stretch in stretches),
        count=count,
        length=round(math.fsum(copy.length for copy in copies) / len(copies), 13),
        angle=math.fsum(copy.angle for copy in copies) / len(copies),
        begins_at=profile.row[first_element].name,
        optics=optics,
        share=count * optics.i5 / ring.i5,
        peak_fields=highest_fields(copies, Limits()),
        _stretches=stretches,
        _copies=copies,
    )


def find_unit_cells(host: Lattice, ring: LatticeOptics) -> list[UnitCell]:
    """Those that give most of the emittance come first.

    A row of cells has two mirror points in each, so it is usually found twice, cut in two ways.
    """
    profile = Profile(host.line.elements)
    candidates = list(_candidates(profile, _mirror_reach(profile)))
    at_centres = _optics_at_centres(host, profile, sorted({end % profile.size for _, end in candidates}))
    found: list[UnitCell] = []
    settled_middles: set[int] = set()
    refused: set[tuple[float, ...]] = set()
    for middle, end in candidates:
        vectors = at_centres[end % profile.size]
        if middle in settled_middles or not _is_upright(vectors):
            continue
        centre, outer = profile.centre_of(np.array([middle, end])).tolist()
        half = abs(outer - centre)
        ring_betas = np.abs(vectors[[0, 2], [0, 1]]) ** 2
        likeness = (round(half, 4), *np.round([*profile.fields[middle], *ring_betas], 3).tolist())
        room = profile.lengths[(2 * middle - end) % profile.size] - profile.lengths[end % profile.size] / 2
        if likeness in refused or room < -SAME_PLACE:
            continue
        template = profile.stretch(centre - half, centre + half)
        try:
            cell = _as_lattice(host, profile, template)
            own_betas = (math.inf, math.inf) if _has_straight(cell) else start_betas(_own_optics(cell))
        except InputError:
            own_betas = (math.inf, math.inf)
        if np.abs(ring_betas / own_betas - 1).max() > _MOST_BEAT:
            refused.add(likeness)
            continue
        found.append(_with_copies(host, ring, profile, template))
        settled_middles |= {profile.block_at((a + b) / 2) % profile.size for a, b, _ in found[-1]._stretches}
        settled_middles.add(middle)
    repeated = [cell for cell in found if cell.count > 1]
    # Of two cuts with equal shares, that in the stronger bend comes first: it leaves the search more freedom.
    return sorted(repeated, key=lambda cell: (-round(cell.share, 4), start_betas(cell.optics)[0]))


def unit_cell_at(host: Lattice, ring: LatticeOptics, stretch: Stretch) -> UnitCell:
    """The unit cell that a user chose, with its copies."""
    profile = Profile(host.line.elements)
    try:
        cell = _with_copies(host, ring, profile, stretch)
        vectors = periodic_modes(cell._copies[0]).vectors[0]
        alphas = (vectors[[0, 2], [0, 1]].conj() * vectors[[1, 3], [0, 1]]).real
        if cell.optics.coupled or max(*np.abs(alphas), abs(vectors[1, 2]) / cell.angle) > 1e-3:
            raise InputError("it is not flat and mirror-symmetric")
    except InputError as error:
        raise InputError(
            f"The range is no unit cell: {error}. `inspect` lists those that the ring has."
        ) from None
    return cell
