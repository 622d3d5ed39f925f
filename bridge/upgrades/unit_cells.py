"""The repeated, mirror-symmetric unit cells of a ring, found from its fields and its optics."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.limits import Limits, PeakFields, highest, lattice_peaks
from ..lattice.cutting import SAME_PLACE, boundaries_at, cut_at
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import LatticeOptics, lattice_optics, modes_from, optics_along, periodic_modes
from ..support.arrays import Complex, Pair
from ..support.errors import InputError, UnstableError
from .equal_ranges import Profile, Stretch

_MOST_BLOCKS = 300
"""In half a cell."""
_MOST_BEAT = 0.25
"""The ring's β at the ends of a unit cell may differ by this much from the cell's own periodic β."""
LEAST_ANGLE = 3e-3
"""[rad] Below this, it is a piece of a wiggler."""
LONGEST_DRIFT = 1.5
"""[m]: in a stretch, a longer one is left to what it was made for, such as an undulator."""
_STRAIGHT = 3.0
"""An empty stretch this long [m] is a straight section, which no unit cell holds."""


class InRing(NamedTuple):
    """The optics through one copy."""

    entering: Complex
    leaving: Complex
    """The two modes and the dispersion on its ends, as [coordinate, vector]."""
    figures: LatticeOptics
    """What it adds to the ring's."""


def through(copy: Lattice, entering: Complex) -> InRing:
    modes = modes_from(copy.line.elements, entering)
    return InRing(entering, modes.vectors[-1], optics_along(copy, modes))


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
    _in_ring: tuple[InRing, ...] = field(repr=False)
    _symmetric: InRing = field(repr=False)
    """A beam that passes symmetrically. With its phase advances, it fixes the whole transfer matrix."""

    @cached_property
    def _straight(self) -> float:
        """The length [m] of the straight section in the middle of a stretch, which stays; or else 0."""
        free = min(map(free_middle, self._copies))
        return free if self.optics is None and free > LONGEST_DRIFT else 0.0

    @property
    def _is_one_uniform_magnet(self) -> bool:
        return Profile(self._copies[0].line.elements).size == 1

    def as_dict(self) -> dict[str, Any]:
        """Its entry in `inspect --json`."""
        own = {
            key: getattr(self, key) for key in ("starts", "count", "length", "angle", "begins_at", "share")
        }
        optics = {key: getattr(self.optics, key, None) for key in ("tune_x", "tune_y", "emittance", "jx")}
        return own | optics | {"peak_fields": asdict(self.peak_fields)}


def free_middle(copy: Lattice) -> float:
    """The length [m] without any field that is centred on the middle."""
    row = copy.line.elements
    s = boundaries(row) - copy.length / 2
    magnets = [n for n, e in enumerate(row) if e.angle or e.curvature or any(e.kn) or any(e.ks)]
    distances = [max(s[n], -s[n + 1], 0.0) for n in magnets]
    return round(2 * float(min(distances)), 9)


def highest_fields(copies: tuple[Lattice, ...], limits: Limits) -> PeakFields:
    """Over all copies of a cell. `limits` gives the pole radius."""
    return highest(lattice_peaks(copy, limits) for copy in copies)


def mirror_reach(profile: Profile) -> list[int]:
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
        possible = profile.same_fields(first, last) & (mirrors[first] | mirrors[last]) & (angle > LEAST_ANGLE)
        for step in steps[possible].tolist():
            yield middle, (middle - step if mirrors[first[step - 1]] else middle + step)


def optics_at(host: Lattice, positions: Sequence[float]) -> list[Complex]:
    """The ring's two modes and its dispersion at each of these positions [m]."""
    within = [position % host.line.length for position in positions]
    row = cut_at(host.line.elements, within)
    modes = periodic_modes(replace(host, line=Line(host.name, tuple(row))))
    s = boundaries(row).tolist()
    at_boundaries = modes.vectors[[0, *modes.steps.ends]]
    return [at_boundaries[boundaries_at(s, position)[0]] for position in within]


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


def as_copy(host: Lattice, profile: Profile, stretch: Stretch) -> Lattice:
    return Lattice(Line("cell", tuple(profile.elements_in(stretch))), host.energy)


def described_cell(
    host: Lattice,
    ring: LatticeOptics,
    stretches: Sequence[Stretch],
    copies: Sequence[Lattice],
    in_ring: Sequence[InRing],
    symmetric: InRing,
) -> UnitCell:
    """From the places of its copies in one period, their elements and their optics. It has no own optics."""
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


def unit_cell_in(
    host: Lattice, ring: LatticeOptics, profile: Profile, stretches: Sequence[Stretch]
) -> UnitCell:
    """The cell whose copies are these. Raises an `InputError` if it has no periodic optics of a cell."""
    copies = [as_copy(host, profile, stretch) for stretch in stretches]
    optics = _own_optics(copies[0])
    vectors = periodic_modes(copies[0]).vectors
    periodic = InRing(vectors[0], vectors[-1], optics)
    return replace(
        described_cell(host, ring, stretches, copies, [periodic] * len(copies), periodic), optics=optics
    )


def find_unit_cells(host: Lattice, ring: LatticeOptics) -> list[UnitCell]:
    """Those that give most of the emittance come first.

    A row of cells has two mirror points in each, so it is usually found twice, cut in two ways.
    """
    profile = Profile(host.line.elements)
    candidates = list(_candidates(profile, mirror_reach(profile)))
    ends = sorted({end % profile.size for _, end in candidates})
    at_centres = dict(
        zip(ends, optics_at(host, profile.centre_of(np.array(ends, dtype=int)).tolist()), strict=True)
    )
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
            cell = as_copy(host, profile, template)
            own_betas = (math.inf, math.inf) if _has_straight(cell) else start_betas(_own_optics(cell))
        except InputError:
            own_betas = (math.inf, math.inf)
        if np.abs(ring_betas / own_betas - 1).max() > _MOST_BEAT:
            refused.add(likeness)
            continue
        found.append(unit_cell_in(host, ring, profile, profile.with_copies(template)))
        settled_middles |= {profile.block_at((a + b) / 2) % profile.size for a, b, _ in found[-1]._stretches}
        settled_middles.add(middle)
    repeated = [cell for cell in found if cell.count > 1]
    # Of two cuts with equal shares, that in the stronger bend comes first: it leaves the search more freedom.
    return sorted(repeated, key=lambda cell: (-round(cell.share, 4), abs(cell._symmetric.entering[0, 0])))
