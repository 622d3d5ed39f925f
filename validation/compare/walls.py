"""A few particles that a ring's walls must let pass, and a few that they must stop, in any code."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.line import Item
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.walls import wall_markers, without_walls
from mathieu_bridge.lattice.wiggler import poles_of
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.tracking.tracker import tracker_for

from ..drivers.interface import AsWritten

_DIRECTIONS = np.exp(2j * np.pi * np.arange(8) / 8)
_AMPLITUDES = np.geomspace(1e-4, 0.3, 200)
"""[m], each 4 % above the last."""
_MARGIN = 2
"""So many amplitudes lie between a particle and the edge: the codes' bends differ at a large amplitude."""


class WallProbes(NamedTuple):
    particles: Real
    """[(x, px, y, py), particle] at the start."""
    survive: NDArray[np.bool]
    """Whether each makes one turn."""


def _linear(e: Element) -> list[Item]:
    return [poles_of(e)] if e.curvature else [replace(e, kn=e.kn[:2], ks=e.ks[:2])]


def _survivors(lattice: Lattice, particles: Real, walls_at: float | None) -> NDArray[np.bool]:
    """[model, direction, amplitude] after one turn, with walls only at entrances (0), exits (1) or nowhere.

    The codes differ in the nonlinear terms, by less than the second model does, which has none.
    """

    def placed(e: Element) -> list[Element]:
        if walls_at is None or not e.has_walls:
            return [without_walls(e)]
        walls = list(wall_markers(e, walls_at * e.length))
        return [without_walls(e), *walls] if walls_at else [*walls, without_walls(e)]

    whole = replace(lattice, line=lattice.line.rebuilt(placed))
    models = whole, replace(whole, line=whole.line.rebuilt(_linear), hamiltonian="expanded")
    turns = [tracker_for(model).run(particles, 1).survived for model in models]
    return np.asarray(np.reshape(turns, (2, len(_DIRECTIONS), -1)) == 1)


def wall_probes(lattice: Lattice) -> WallProbes | None:
    """In eight directions, the particles on both sides of the first wall. None if no wall stops any.

    MAD-X tests a wall at an element's entrance, Bmad by default at its exit, and pyAT at both. So the
    particle that passes clears both ends, and the one that is stopped is stopped by either rule.
    """
    if not any(e.has_walls for e in lattice.line.elements):
        return None
    starts = np.outer(_DIRECTIONS, _AMPLITUDES)
    particles = np.zeros((6, starts.size))
    particles[[0, 2]] = starts.real.ravel(), starts.imag.ravel()
    try:
        free, entrance, exit_ = (_survivors(lattice, particles, end) for end in (None, 0.0, 1.0))
    except InputError:  # the tracker cannot take the lattice
        return None
    chosen: dict[complex, bool] = {}
    for ray, start in enumerate(starts):
        # Near where the magnets alone lose a particle, the codes part by far more than the margin.
        tame = int(np.argmin(np.append(free[0, ray], False))) - 4 * _MARGIN
        edge = int(np.argmin(np.append((entrance & exit_)[:, ray].all(axis=0), False)))
        is_stopped = ~(entrance | exit_)[:, ray].max(axis=0)
        stopped = [
            at for at in range(edge + _MARGIN, tame) if is_stopped[at - _MARGIN : at + _MARGIN + 1].all()
        ]
        if stopped and edge > _MARGIN:
            chosen |= {start[edge - 1 - _MARGIN]: True, start[stopped[0]]: False}
    if not chosen:
        return None
    points = np.array(list(chosen))
    zeros = np.zeros(len(points))
    return WallProbes(np.array([points.real, zeros, points.imag, zeros]), np.array(list(chosen.values())))


def wall_fault(probes: WallProbes, found: AsWritten) -> str:
    """What a code did to the first particle that it treats otherwise than our walls do; else nothing."""
    wrong = np.flatnonzero(probes.survive != (probes.survive if found.survived is None else found.survived))
    if not len(wrong):
        return ""
    x, _, y, _ = 1e3 * probes.particles[:, wrong[0]]
    fate = (
        "is lost, where it should pass" if probes.survive[wrong[0]] else "passes, where a wall should stop it"
    )
    return (
        f"{len(wrong)} of {len(probes.survive)} particles near the walls fare otherwise in {found.code}: "
        f"one from x = {x:.3g} mm, y = {y:.3g} mm {fate}"
    )
