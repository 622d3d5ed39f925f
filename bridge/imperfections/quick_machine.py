"""A ring with errors in our own tracker, quick enough for a search.

The ideal ring's steps stay as they are. What each magnet's errors add to its field acts as two thin kicks at
its ends, and so do the settings. That is right to first order in the errors and to second in a magnet's phase.
"""

import math
from functools import cached_property

import numpy as np

from ..lattice.element import THIN_MAGNETS
from ..support.arrays import Complex, Real
from ..tracking.operations import Physics
from ..tracking.program import OpenProgram
from ..tracking.tracker import Tracker
from .machine import Machine
from .model import Model
from .random_errors import Drawn
from .response import Places


class QuickRing:
    """What all seeds of one ring share."""

    def __init__(self, model: Model) -> None:
        self.model = model
        elements = model.row.elements
        moves = [e.length != 0 or e.kind in ("rotation", "matrix") for e in elements]
        # Between two elements that move the beam, all thin kicks act at one point.
        points = np.append(0, np.cumsum(moves))
        acting = np.flatnonzero(model.row.is_magnet | np.isin(model.everywhere[:-1], model.correctors))
        used = np.union1d(points[acting], points[acting + 1])
        self.slot_of = np.minimum(np.searchsorted(used, points), len(used) - 1)
        """For each place, the number of the slot for its kicks."""
        self.slots = np.searchsorted(points, used)
        self.tilts = np.array([e.tilt for e in elements])
        self.edges = np.zeros((2, len(elements)))
        """[end, element]: h·tan(edge) of each face [1/m]."""
        self.weak_focusing = np.zeros(len(elements))
        """h²·l [1/m]"""
        for index, e in enumerate(elements):
            if e.angle and e.kind not in THIN_MAGNETS:
                self.edges[:, index] = [e.angle / e.length * math.tan(edge) for edge in (e.e1, e.e2)]
                self.weak_focusing[index] = e.angle**2 / e.length

    def _program(self, recording: bool) -> OpenProgram:
        ideal = self.model.ideal
        return OpenProgram(ideal.line.elements, Physics(ideal.energy, ideal.length), self.slots, recording)

    @cached_property
    def recording(self) -> OpenProgram:
        return self._program(True)

    @cached_property
    def plain(self) -> OpenProgram:
        return self._program(False)

    def at_both_ends(self, entrance: Complex, exit_: Complex) -> Complex:
        """[slot, order], from the kicks [element, order] at the two ends of each element."""
        kicks = np.zeros((len(self.slots), entrance.shape[1]), dtype=complex)
        np.add.at(kicks, self.slot_of[:-1], entrance)
        np.add.at(kicks, self.slot_of[1:], exit_)
        return kicks


def _displaced(fields: Complex, offsets: Complex) -> Complex:
    """[element, order]: the coefficients of each polynomial F(z − offset)."""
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
    ideal, added = (np.pad(each, ((0, 0), (0, count - each.shape[1]))) for each in (row.fields, drawn.multipoles))
    orders = np.arange(count)
    dx, dy, _, dtheta, dphi, dpsi = drawn.shifts
    built = ideal * (1 + drawn.field_errors[np.minimum(orders, 2)].T) + added
    built = built * np.exp(-1j * np.outer(ring.tilts + dpsi, orders + 1))
    ideal = ideal * np.exp(-1j * np.outer(ring.tilts, orders + 1))
    offsets = dx + 1j * dy, dx + 1j * dy + (dtheta + 1j * dphi) * row.lengths
    linear, higher = (
        [(_displaced(built * chosen, offset) - ideal * chosen) / 2 for offset in offsets]
        for chosen in (orders < 2, orders >= 2)
    )
    roll = np.exp(-1j * ring.tilts)
    for kicks, offset, edge in zip(linear, offsets, ring.edges, strict=True):
        own = offset * roll
        kicks[:, 0] += roll * (edge * own - ring.weak_focusing / 2 * own.real)
    return ring.at_both_ends(*linear), ring.at_both_ends(*higher)


class QuickMachine(Machine):
    def __init__(self, ring: QuickRing, drawn: Drawn) -> None:
        super().__init__(ring.model, drawn.monitors)
        self._ring = ring
        self._linear, self._higher = _error_kicks(ring, drawn)
        self._share = 1.0

    def tracker(self) -> Tracker:
        """For the ring as it is set now, in 4D and on one thread."""
        return Tracker(self._ring.plain.filled(self._slot_fields(), self._share), threads=1)

    def _slot_fields(self) -> Complex:
        return self._linear + self._share * self._higher

    def _track(self, particles: Real, places: Places, same_ring: bool) -> Real:
        recording = self._ring.recording
        if not same_ring:
            self._program = recording.filled(self._slot_fields(), self._share)
        return Tracker(recording.only_at(self._program, places)).recorded(particles, len(places))

    def _add(self, fields: Complex, indices: Places, order: int, integrated: Complex) -> None:
        for places in (indices, indices + 1):
            np.add.at(fields[:, order], self._ring.slot_of[places], integrated / 2)

    def _add_kicks(self, kicks: Real) -> None:
        self._add(self._linear, self.model.correctors, 0, -kicks[0] + 1j * kicks[1])

    def _add_fields(self, indices: Places, order: int, integrated: Complex) -> None:
        rolled = integrated * np.exp(-1j * (order + 1) * self._ring.tilts[indices])
        self._add(self._linear if order < 2 else self._higher, indices, order, rolled)

    def _set_sextupoles(self, share: float) -> None:
        self._share = share
