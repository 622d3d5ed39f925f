"""How particles that fill the host's aperture move, and the fit of the new cells' multipoles to that map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..lattice.element import Element
from ..lattice.model import Lattice
from ..lattice.walls import without_walls
from ..optics.linear import periodic_modes
from ..optimisation.linear_limits import fit_within
from ..sextupoles.knobs import MultipoleKnobs, Subspace
from ..studies.aperture_figures import OFF_MOMENTUM
from ..support.arrays import Complex, Real
from ..tracking.operations import Physics
from ..tracking.orbits import closed_orbits
from ..tracking.program import program_of
from ..tracking.tracker import Tracker, tracker_for
from .copies import Kinds
from .substitution import CutHost

MOMENTA = np.array([-OFF_MOMENTUM, 0.0, OFF_MOMENTUM])
_COUNTS = (40, 80, 40)
"""Particles at each of those momenta."""
_FEW = 10
"""The linear search tracks so many particles at each momentum."""
_TURNS = 200
_SPARE = 4
"""So many times as many particles are started as are wanted, since some are lost."""
_STIFFNESS = 3e-3
"""A unit of a knob costs as much as this rms miss, relative to the aperture."""
_ROUNDS = 8
_LOST = 1.0


class Transit(NamedTuple):
    """Particles (6, n) in front of a part of the host, and behind it."""

    entering: Real
    leaving: Real
    projection: Complex
    """2 × 4: from (x, px, y, py) behind it to the amplitudes of both modes, over those of the aperture."""

    def misses(self, leaving: Real) -> Complex:
        """[mode, ...]: how far these exit coordinates [coordinate, ...] are from the host's."""
        return np.tensordot(self.projection, leaving[:4] - self.leaving[:4], axes=1)


@dataclass(frozen=True, eq=False)
class HostMotion:
    turn: Transit
    cells: list[Transit]
    """The transit through the first copy of each kind."""
    mean_cell: Transit
    """A few particles through the mean of all copies and mirror images, as [coordinate, momentum, n]."""


def _passed(row: Sequence[Element], physics: Physics, particles: Real) -> Real:
    open_row = [without_walls(e) for e in row]
    return Tracker(program_of(open_row, physics), threads=1).run(particles, 1).particles


def _filling(tracker: Tracker, aperture: dict[str, float]) -> Real:
    """Particles that the host holds, at all phases, and most of them near the edge of its aperture."""
    random = np.random.RandomState(0)  # this generator's stream never changes with NumPy
    groups = []
    for orbit, count, suffix in zip(
        closed_orbits(tracker, MOMENTA).T, _COUNTS, ("_below", "", "_above"), strict=True
    ):
        outwards = aperture[f"x_high{suffix}"]
        inwards = aperture[f"x_low{suffix}"]
        height = aperture["y"] * min(1.0, (outwards + inwards) / (aperture["x_high"] + aperture["x_low"]))
        size = random.uniform(0.05, 1, _SPARE * count) ** (1 / 3)
        angle = random.uniform(0, np.pi, _SPARE * count)
        starts = np.tile(orbit[:, None], _SPARE * count)
        starts[0] += size * np.cos(angle) * np.where(angle < np.pi / 2, outwards, inwards)
        starts[2] += size * np.sin(angle) * height * (0.5 if suffix else 1.0)
        tracked = tracker.run(starts, _TURNS, record=True)
        held = np.flatnonzero(tracked.survived == _TURNS)
        if len(held):
            chosen = np.resize(held, count)
            groups.append(tracked.history[random.randint(_TURNS, size=count), :, chosen].T)
        else:  # nothing to keep at this momentum: stand-ins on momentum, which the axis always holds
            groups.append(np.zeros((6, count)))
    return np.hstack(groups)


def _projection(vectors: Complex, sizes: Real) -> Complex:
    """`Transit.projection`, from the modes [coordinate, mode] and the aperture's amplitudes [√m]."""
    x, px, y, py = vectors[:4, :2].conj()
    return np.asarray(np.column_stack((-px, x, -py, y)) / sizes[:, None])


def host_motion(host: Lattice, cut_host: CutHost, kinds: Kinds, aperture: dict[str, float]) -> HostMotion:
    """How the host moves the particles that fill its aperture, given as its `aperture_figures`."""
    tracker = tracker_for(host)
    particles = _filling(tracker, aperture)
    row = cut_host.line.elements
    modes = periodic_modes(replace(host, line=cut_host.line))
    vectors = modes.vectors[[0, *modes.steps.ends]]
    widths = np.array([(aperture["x_high"] + aperture["x_low"]) / 2, aperture["y"] or aperture["x_high"]])
    sizes = widths / np.abs(vectors[0, [0, 2], [0, 1]])
    cells = []
    for kind, old in enumerate(kinds.rows):
        start, end = cut_host.spans[[place.kind for place in kinds.places].index(kind)]
        entering = _passed(row[:start], Physics.of(host), particles)
        projection = _projection(vectors[end % len(row)], sizes)
        cells.append(Transit(entering, _passed(old, Physics.of(host), entering), projection))

    firsts = np.cumsum([0, *_COUNTS[:-1]])
    few = cells[0].entering[:, (firsts[:, None] + np.arange(_FEW)).ravel()]
    few[4] = np.repeat(MOMENTA, _FEW)
    mean = np.zeros_like(few)
    expanded = Physics(host.energy, host.length)  # as the linear search tracks its cells
    for kind, old in enumerate(kinds.rows):
        fraction = np.mean([place.kind == kind for place in kinds.places])
        for each_way in (old, [e.reversed() for e in old[::-1]]):
            mean += fraction / 2 * _passed(each_way, expanded, few)
    return HostMotion(
        turn=Transit(particles, tracker.run(particles, 1).particles, _projection(vectors[0], sizes)),
        cells=cells,
        mean_cell=Transit(few.reshape(6, -1, _FEW), mean.reshape(6, 1, -1, _FEW), cells[0].projection),
    )


def _as_residuals(misses: np.ndarray) -> Real:
    """Residuals whose norm is the rms miss. Large misses count less than their squares."""
    misses = np.nan_to_num(misses, nan=_LOST)
    softened = misses / (1 + np.abs(misses / 0.1) ** 2) ** 0.25 / math.sqrt(misses.shape[1])
    return np.concatenate((softened.real.ravel(), softened.imag.ravel()))


def _fitted(residuals: Callable[[Real], Real], knobs: MultipoleKnobs, space: Subspace) -> Subspace:
    """The best settings as the origin, with steps that each spoil the fit by about as much as it misses."""
    limits = knobs.limits.in_terms_of(*space)
    fit = fit_within(
        lambda z: residuals(space.at(z)), np.zeros(space.steps.shape[1]), limits, _STIFFNESS, _ROUNDS
    )
    return Subspace(space.at(fit.x), space.steps @ fit.unit_steps * fit.misfit)


def fit_cells(
    rows: Sequence[Sequence[Element]],
    ring: Lattice,
    transits: Sequence[Transit],
    knobs: MultipoleKnobs,
    space: Subspace,
) -> Subspace:
    """Fit the new cell of each kind, in `rows`, to the host's transit. `space` must start within limits."""
    programs = [knobs.program(row, ring) for row in rows]

    def residuals(x: Real) -> Real:
        misses = []
        for program, transit in zip(programs, transits, strict=True):
            misses.append(
                transit.misses(Tracker(program.at(x), threads=1).run(transit.entering, 1).particles)
            )
        return _as_residuals(np.hstack(misses))

    return _fitted(residuals, knobs, space)


def fit_turn(ring: Lattice, host: HostMotion, knobs: MultipoleKnobs, space: Subspace) -> Subspace:
    """Fit a whole turn, in which the copies' misses may cancel and the host's families may help."""
    program = knobs.program(ring.line.elements, ring)
    turn = host.turn

    def residuals(x: Real) -> Real:
        tracker = Tracker(program.at(x).repeated(ring.periods), threads=1)
        return _as_residuals(turn.misses(tracker.run(turn.entering, 1).particles))

    return _fitted(residuals, knobs, space)
