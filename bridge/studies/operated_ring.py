"""A lattice as it is run: with its undulators, its tunes restored, and its chamber."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..lattice import rf
from ..lattice.cutting import SAME_PLACE
from ..lattice.editing import Span, cut_line, replaced
from ..lattice.element import Element, Rectangle
from ..lattice.families import Knob, with_knobs
from ..lattice.line import Item
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.rows import boundaries
from ..lattice.spaces import SHORTEST_STRAIGHT, Space, free_spaces, straights_among
from ..matching.match import knob_sizes
from ..matching.solver import meet
from ..optics.linear import lattice_optics, ring_tunes
from ..physics.constants import ELECTRON_MASS
from ..physics.operation import Operation, Undulators
from ..support.arrays import Real
from ..support.errors import InputError, MatchError

_TUNE_TOLERANCE = 1e-7
_NO_WALL = 1.0
"""[m]. The trackers lose a particle there in any case."""


def _is_idle(e: Element) -> bool:
    """Whether it does nothing to the beam, as a monitor, a corrector at zero or an open undulator."""
    fields = (e.angle, *e.kn, *e.ks, e.hkick, e.vkick, e.voltage, e.curvature, e.solenoid, e.energy_loss)
    return e.kind not in ("matrix", "rotation") and not any(fields)


def _with_wiggler(ring: Lattice, wiggler: Element, start: float, end: float) -> Lattice:
    """The ring with this much of the wiggler [m], in place of the idle elements there."""
    line = cut_line(ring.line, [start, end])
    s = boundaries(line.elements)
    spaces: dict[Span, Sequence[Item]] = {}
    for index, e in enumerate(line.elements):
        if s[index + 1] > start + SAME_PLACE and s[index] < end - SAME_PLACE and _is_idle(e):
            spaces[index, index + 1] = [Element(e.name, "drift" if e.length else "marker", e.length)]
    cleared = replace(ring, line=replaced(line, spaces))
    return cleared.inserted(replace(wiggler, length=round(end - start, 12)), (start + end) / 2)


def _with_undulator(ring: Lattice, kind: Undulators, number: int, straight: Space, width: float) -> Lattice:
    """One that runs across the ring's start stands there in two pieces."""
    if kind.length > straight.length + 1e-6:
        raise InputError(
            f"An undulator of {kind.length:g} m is too long: straight {number} has {straight.length:.4g} m."
        )
    wiggler = Element(
        f"undulator_{number}",
        "wiggler",
        kind.length,
        period=kind.period,
        curvature=math.tau * kind.k * ELECTRON_MASS / (kind.period * ring.energy),
        rectangle=Rectangle(-width, width, -kind.gap / 2, kind.gap / 2),
    )
    for centre in straight.s + ring.length * np.array([-1, 0, 1]):
        start, end = np.clip([centre - kind.length / 2, centre + kind.length / 2], 0, ring.length).tolist()
        if end - start > SAME_PLACE:
            ring = _with_wiggler(ring, wiggler, start, end)
    return ring


def _with_tunes(ring: Lattice, tunes: Real, straights: Sequence[Space]) -> Lattice:
    """Restore the tunes with the two focusing and the two defocusing quadrupoles nearest to each straight."""
    row = ring.line.elements
    s = boundaries(row)
    apart = np.abs((s[:-1] + s[1:]) / 2 - np.array([[each.s] for each in straights]))
    apart = np.minimum(apart, ring.length - apart) + ring.length * np.array([bool(e.angle) for e in row])
    knobs = []
    for name, sign in (("focusing", 1), ("defocusing", -1)):
        able = np.flatnonzero([sign * e.k1 > 0 for e in row])
        if nearest := [row[index] for index in able[apart[:, able].argsort()[:, :2]].flat]:
            knobs.append(Knob(name, "k1", nearest))

    def changed(x: Real) -> Lattice:
        return replace(ring, line=with_knobs(ring.line, knobs, x))

    ring = changed(meet(lambda x: ring_tunes(changed(x)) - tunes, knob_sizes(knobs), _TUNE_TOLERANCE / 10))
    if not np.abs((found := ring_tunes(ring)) - tunes).max() < _TUNE_TOLERANCE:
        raise MatchError(f"With the undulators, the tunes end at {found.round(5)}, not {tunes.round(5)}.")
    return ring


def _with_undulators(lattice: Lattice, how: Operation) -> Lattice:
    ring = lattice.whole()
    tunes = ring_tunes(ring)
    straights = straights_among(free_spaces(ring), SHORTEST_STRAIGHT)
    taken: dict[int, Space] = {}
    for kind in how.undulators:
        for number in kind.straights:
            if number > len(straights) or number in taken:
                raise InputError(
                    f"Straight {number} is not free for an undulator: the ring has {len(straights)} "
                    f"of {SHORTEST_STRAIGHT:g} m or more, and each takes one."
                )
            taken[number] = straights[number - 1]
            ring = _with_undulator(ring, kind, number, taken[number], how.chamber_radius or _NO_WALL)
    ring = _with_tunes(ring, tunes, list(taken.values()))
    return rf.with_synchronous_phase(ring, lattice_optics(ring).energy_loss)


def with_chamber(lattice: Lattice, radius: float | None) -> Lattice:
    """The lattice with a round wall of this radius [m] in each thick element that has no walls."""

    def walled(e: Element) -> list[Element]:
        return [replace(e, aperture=(radius, radius)) if radius and e.length and not e.has_walls else e]

    return replace(lattice, line=lattice.line.rebuilt(walled)) if radius else lattice


def bare_lattice(ring: Lattice | HasLattice) -> Lattice:
    """A lattice itself, or that of a design without what its operation adds."""
    return as_lattice(getattr(ring, "_bare_lattice", ring))


def as_run(ring: Lattice | HasLattice, how: Operation) -> Lattice:
    """The lattice with the operation's undulators and chamber. Settings that it cannot have are refused."""
    lattice = bare_lattice(ring)
    if any(kind.straights for kind in how.undulators):
        lattice = _with_undulators(lattice, how)
    if how.voltage or how.harmonic_cavity or (how.undulators and rf.main_voltage(lattice)):
        rf.working_rf(lattice, lattice_optics(lattice), how)
    if how.emittance_y and how.emittance_y > (natural := lattice_optics(lattice).emittance or math.inf):
        raise InputError(
            f"A vertical emittance of {1e12 * how.emittance_y:g} pm is above the ring's natural emittance of "
            f"{1e12 * natural:.4g} pm. Lower it, or give `coupling=`."
        )
    return with_chamber(lattice, how.chamber_radius)
