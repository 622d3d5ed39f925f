"""A ring with errors in our own tracker, quick enough for a search.

The ideal ring's steps stay as they are. What each magnet's errors add to its field acts as thin kicks in it,
and so do the settings. A displacement is taken as the field that it adds on the design orbit.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..lattice.element import Element
from ..support.arrays import Complex, Real
from ..tracking.open_program import OpenProgram
from ..tracking.operations import Physics
from ..tracking.program import Program
from ..tracking.tracker import Tracker
from .machine import Machine
from .model import Model
from .random_errors import Drawn
from .response import Places


class QuickRing:
    """What all seeds of one ring share."""

    def __init__(self, model: Model) -> None:
        from scipy.sparse import csr_array

        self.model = model
        elements = model.row.elements
        self.recording = self.program_of(elements, rf=False, recording=True)
        kicks = self.recording.kicks
        self.tilts = np.array([e.tilt for e in elements])
        curvatures = np.array([e.angle / e.length if e.length else 0.0 for e in elements])
        edges = np.array([(0.0, math.tan(e.e1), math.tan(e.e2)) for e in elements])
        self.edges = curvatures[kicks.elements] * edges[kicks.elements, kicks.faces.astype(int)]
        """For each kick: h·tan(edge) of its face [1/m]."""
        self.weak_focusing = (curvatures**2 * model.row.lengths)[kicks.elements] * kicks.weights
        """For each kick: its fraction of h²·l [1/m]."""
        count = len(kicks.slots)
        self.of_kicks = csr_array((np.ones(count), (kicks.slots, np.arange(count))))
        """[slot, kick]"""
        self.of_elements = csr_array(
            (kicks.weights, (kicks.slots, kicks.elements)), shape=(self.recording.slot_count, len(elements))
        )
        """[slot, element]: each slot's fraction of a field that is added to an element."""

    def program_of(self, elements: Sequence[Element], rf: bool, recording: bool) -> OpenProgram:
        ideal = self.model.ideal
        return OpenProgram(elements, Physics(ideal.energy, ideal.length, rf), recording)

    @cached_property
    def plain(self) -> OpenProgram:
        return self.program_of(self.model.row.elements, rf=False, recording=False)


def _displaced(fields: Complex, offsets: Complex) -> Complex:
    """[kick, order]: the coefficients of each polynomial F(z − offset)."""
    moved = fields.copy()
    top = fields.shape[1] - 1
    for first in range(top):
        for order in range(top - 1, first - 1, -1):
            moved[:, order] -= offsets * moved[:, order + 1]
    return moved


def _error_kicks(ring: QuickRing, drawn: Drawn) -> tuple[Complex, Complex]:
    """[slot, order]: what the errors add of the dipoles and gradients, and of all higher orders."""
    row = ring.model.row
    count = max(row.fields.shape[1], drawn.multipoles.shape[1])
    ideal, added = (
        np.pad(each, ((0, 0), (0, count - each.shape[1]))) for each in (row.fields, drawn.multipoles)
    )
    orders = np.arange(count)
    dx, dy, _, dtheta, dphi, dpsi = drawn.shifts
    built = ideal * (1 + drawn.field_errors[np.minimum(orders, 2)].T) + added
    built = built * np.exp(-1j * np.outer(ring.tilts + dpsi, orders + 1))
    ideal = ideal * np.exp(-1j * np.outer(ring.tilts, orders + 1))
    kicks = ring.recording.kicks
    at = kicks.elements
    offsets = (dx + 1j * dy)[at] + (dtheta + 1j * dphi)[at] * kicks.distances
    linear, higher = (
        (_displaced(built[at] * chosen, offsets) - ideal[at] * chosen) * kicks.weights[:, None]
        for chosen in (orders < 2, orders >= 2)
    )
    roll = np.exp(-1j * ring.tilts[at])
    own = offsets * roll
    linear[:, 0] += roll * (ring.edges * own - ring.weak_focusing * own.real)
    return ring.of_kicks @ linear, ring.of_kicks @ higher


class QuickMachine(Machine):
    def __init__(self, ring: QuickRing, drawn: Drawn) -> None:
        super().__init__(ring.model, drawn.monitors)
        self._ring = ring
        self._linear, self._higher = _error_kicks(ring, drawn)
        self._fraction = 1.0

    def program(self, open_program: OpenProgram) -> Program:
        """With the errors and the settings as they are now. `open_program` is from `QuickRing.program_of`."""
        return open_program.filled(self._linear + self._fraction * self._higher, self._fraction)

    def tracker(self) -> Tracker:
        """In 4D and on one thread."""
        return Tracker(self.program(self._ring.plain), threads=1)

    def _track(self, particles: Real, places: Places, same_ring: bool) -> Real:
        recording = self._ring.recording
        if not same_ring:
            self._program = self.program(recording)
        return Tracker(recording.only_at(self._program, places)).recorded(particles, len(places))

    def path_excess(self) -> float:
        self.positions()
        with_path = Tracker(self.program(self._ring.plain), with_path=True, threads=1)
        return float(with_path.run(self.orbit[:, None], 1).particles[5, 0])

    def _add(self, fields: Complex, indices: Places, order: int, integrated: Complex) -> None:
        of_elements = np.zeros(len(self._ring.tilts), dtype=complex)
        of_elements[indices] = integrated
        fields[:, order] += self._ring.of_elements @ of_elements

    def _add_kicks(self, kicks: Real) -> None:
        self._add(self._linear, self.model.correctors, 0, -kicks[0] + 1j * kicks[1])

    def _add_fields(self, indices: Places, order: int, integrated: Complex) -> None:
        rolled = integrated * np.exp(-1j * (order + 1) * self._ring.tilts[indices])
        self._add(self._linear if order < 2 else self._higher, indices, order, rolled)

    def _set_sextupoles(self, fraction: float) -> None:
        self._fraction = fraction
