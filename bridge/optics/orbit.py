"""The closed orbit of a ring with kicks or misalignments, or off momentum, and the matrices about it.

All steps are mapped at once, each from the orbit that the last round of the search left at its entrance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.alignment import further_along, rotation_of
from ..lattice.element import Element, own_field
from ..lattice.model import Lattice
from ..support.arrays import Complex, Real
from ..support.errors import UnstableError
from . import maps
from .newton import close_orbits
from .steps import Steps, body_matrices, running_products

_STEP = 1e-6
"""[m] or [rad], for the central differences that give a matrix."""
_OFFSETS = _STEP * np.column_stack((np.zeros(6), np.eye(6, 5), -np.eye(6, 5)))
_ROUNDS_IN_A_MAGNET = 6
_CHUNK = 256
"""So many bodies at a time stay in the processor's cache."""

Places = NDArray[np.intp]


class Passage(NamedTuple):
    """One pass through all steps, each from its own given start. A step's index comes last in an orbit."""

    entering: Real
    leaving: Real
    """(x, px, y, py, δ), and the extra path [m] in each step."""
    matrices: Real
    """[step, 5, 5]"""
    inside: Real
    """[coordinate, Gauss point, step], in bodies."""
    to_inside: Real
    """[Gauss point, step, 5, 5]"""


def _differences(z: Real) -> Real:
    """[..., step, 5, 5] from where the `_OFFSETS` end, which is [coordinate, ..., particle, step]."""
    return np.moveaxis((z[:5, ..., 1:6, :] - z[:5, ..., 6:, :]) / (2 * _STEP), (0, -2), (-2, -1))


def _frame(e: Element, is_entrance: bool) -> Real:
    """For `maps.change_of_frame`: into a misaligned magnet, or out of it."""
    assert e.misalignment is not None
    shift = e.misalignment if is_entrance else further_along(e, e.misalignment, e.length)
    axes = rotation_of(shift)
    return np.column_stack((axes.T, -axes.T @ shift[:3]) if is_entrance else (axes, shift[:3]))


class StepMaps:
    """The steps of a lattice with all their fields, under the Hamiltonian of its own code."""

    def __init__(self, lattice: Lattice, steps: Steps) -> None:
        row = lattice.line.elements
        self.table = t = steps.table[steps.order]
        self.design = steps.matrices[steps.order]
        self.exact = lattice.hamiltonian != "expanded"
        self.linear_faces = lattice.linear_faces or not self.exact
        owners = np.searchsorted(steps.ends, np.arange(len(t)))
        of_elements = {id(e): own_field(e) for e in lattice.line.distinct}
        fields = np.zeros((len(row), max(map(len, of_elements.values()))), dtype=complex)
        for index, e in enumerate(row):
            fields[index, : len(of_elements[id(e)])] = of_elements[id(e)]
        top = max(2, np.flatnonzero(fields.any(axis=0)).max(initial=0))
        self.fields: Complex = fields[owners, : top + 1].T
        """[order, step]"""
        self.radiates = np.array([e.kind != "corrector" and e.length > 1e-3 for e in row])[owners]
        """The kicks of correctors, and of magnets with a token length, stand for no known field."""
        self._to_nodes = np.array([body_matrices(steps.table, (1 + node) / 2) for node in maps.NODES])
        self._rows = steps.order
        self._given = np.flatnonzero(t["matrix"])
        self._given_paths = steps.given[t["matrix"][self._given].astype(int) - 1, 5, :5]
        is_empty = ~self.fields.any(axis=0) & (t["h"] == 0) & (t["solenoid"] == 0) & (t["wiggle"] == 0)
        self._bodies = [
            (places[first : first + _CHUNK], rounds)
            for chosen, rounds in ((is_empty, 1), (~is_empty, _ROUNDS_IN_A_MAGNET))
            for places in [np.flatnonzero(chosen & (t["length"] != 0))]
            for first in range(0, len(places), _CHUNK)
        ]
        thin, faces, shifts = (np.flatnonzero(t[key]) for key in ("thin", "face", "shift"))
        frames = np.reshape([_frame(row[owners[at]], t["shift"][at] > 0) for at in shifts], (-1, 3, 4))
        face = partial(maps.face, exact=self.exact, linear=self.linear_faces)
        self._others: list[tuple[Places, Callable[[Real], Real]]] = [
            (thin, partial(maps.thin, t[thin], self.fields[:, thin])),
            (faces, partial(face, t[faces], self.fields[:, faces])),
            (shifts, partial(maps.change_of_frame, frames.transpose(1, 2, 0))),
        ]

    def passage(self, entering: Real) -> Passage:
        """From (x, px, y, py, δ) at the entrance of each step."""
        count = entering.shape[1]
        starts = np.vstack((entering, np.zeros(count)))[:, None] + _OFFSETS[:, :, None]
        leaving = np.vstack((np.einsum("sij,js->is", self.design, entering), np.zeros(count)))
        leaving[5, self._given] = np.einsum("sj,js->s", self._given_paths, entering[:, self._given])
        found = Passage(
            entering, leaving, self.design.copy(), np.zeros((5, 4, count)), np.zeros((4, count, 5, 5))
        )
        for places, rounds in self._bodies:
            z = starts[:, :, places]
            guess = np.zeros((6, 4, *z.shape[1:]))
            guess[:5] = (self._to_nodes[:, self._rows[places]] @ z[:5].transpose(2, 0, 1)).transpose(
                2, 0, 3, 1
            )
            z, inside = maps.body(self.table[places], self.fields[:, places], z, guess, self.exact, rounds)
            leaving[:, places], found.matrices[places] = z[:, 0], _differences(z)
            found.inside[:, :, places], found.to_inside[:, places] = inside[:5, :, 0], _differences(inside)
        for places, step_map in self._others:
            z = step_map(starts[:, :, places])
            leaving[:, places], found.matrices[places] = z[:, 0], _differences(z)
        return found


def _to_each_step(passage: Passage) -> Real:
    """[step, 6, 6] on (x, px, y, py, δ, 1): from the start to each step's end, linear about the passage."""
    affine = np.tile(np.eye(6), (len(passage.matrices), 1, 1))
    affine[:, :5, :5] = passage.matrices
    affine[:, :5, 5] = passage.leaving[:5].T - np.einsum("sij,js->si", passage.matrices, passage.entering)
    return running_products(affine)


class Orbit(NamedTuple):
    """The closed orbit at one momentum. Momenta are in units of the design momentum."""

    step_maps: StepMaps
    passage: Passage
    delta: float


def closed_orbit(lattice: Lattice, steps: Steps, delta: float) -> Orbit:
    """Raises `UnstableError` if there is none."""
    step_maps = StepMaps(lattice, steps)
    to_steps = np.tile(np.diag([0.0, 0, 0, 0, 1, 1]), (len(steps.order), 1, 1))
    passage = None

    def one_turn(start: Real) -> tuple[Real, Real]:
        nonlocal passage, to_steps
        point = np.append(start, 1)
        passage = step_maps.passage(np.vstack((point, to_steps[:-1] @ point))[:, :5].T)
        to_steps = _to_each_step(passage)
        return (to_steps[-1] @ point)[:, None], to_steps[-1:, :4, :4]

    with np.errstate(all="ignore"):
        guess = delta * np.eye(5)[:, 4:]
        one_turn(guess)  # else a bump that closes at once would end the search with every step on the axis
        start = close_orbits(one_turn, guess)
    if passage is None or not np.isfinite(start).all():
        raise UnstableError("it has no closed orbit" + (f" at δ = {delta:g}" if delta else ""))
    return Orbit(step_maps, passage, delta)
