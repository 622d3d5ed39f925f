"""A program with slots for further fields in its magnets and correctors, which can change quickly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import Element, phase_of
from ..lattice.magnets import is_magnet
from ..support.arrays import Complex, Real
from . import linear_parts
from .operations import APERTURE, DRIFT, KICK, MULTIPOLE, RECORD, Instruction, Physics, operations_of
from .program import SLOT, Assembler, Program

_SHORT_PHASE = 0.15
"""Up to this focusing phase [rad], kicks at a magnet's two ends stand for a field all along it."""


class Kicks(NamedTuple):
    """Where the field that is added to an element acts. Each array has one entry for each kick."""

    slots: NDArray[np.intp]
    elements: NDArray[np.intp]
    weights: Real
    """The kick's fraction of the element's integrated field."""
    distances: Real
    """From the element's entrance [m]."""
    faces: Real
    """1 at an entrance face, 2 at an exit face, and else 0."""


class _Kick(NamedTuple):
    weight: float
    distance: float
    face: int = 0


def _with_kicks(e: Element, physics: Physics) -> list[Instruction | _Kick]:
    """An element's operations, and the places between them at which an added field acts."""
    if not (is_magnet(e) or e.kind == "corrector"):
        return list(operations_of(e, physics))
    if not e.length:
        return [_Kick(1.0, 0.0), *operations_of(e, physics)]
    is_short = phase_of(e) < _SHORT_PHASE and not any(e.kn[2:])
    if is_short or e.solenoid or e.tilt or e.misalignment:
        return [_Kick(0.5, 0.0, 1), *operations_of(e, physics), _Kick(0.5, e.length, 2)]
    row: list[Instruction | _Kick] = []
    distance = 0.0
    for part in operations_of(e, physics, all_kicks=True):  # which the added field joins
        row.append(part)
        if part.code == DRIFT:
            distance += part.values[linear_parts.DRIFT_X]
        elif part.span:
            row.append(_Kick(part.span / e.length, distance))
    return [_Kick(0.0, 0.0, 1), *row, _Kick(0.0, e.length, 2)] if e.e1 or e.e2 else row


class OpenProgram:
    """With `recording`, it can also note the particles at the entrance of any element, and at the end."""

    def __init__(self, elements: Sequence[Element], physics: Physics, recording: bool) -> None:
        assembler = Assembler()
        known: dict[int, list[tuple[int, int] | _Kick]] = {}
        kicks = []
        slot = -1
        has_moved = True  # all kicks at one point share a slot
        for place, e in enumerate(elements):
            if id(e) not in known:
                known[id(e)] = [
                    part if isinstance(part, _Kick) else (part.code, assembler.number_of(part))
                    for part in _with_kicks(e, physics)
                ]
            if recording:
                assembler.add(RECORD, place)
            for part in known[id(e)]:
                if not isinstance(part, _Kick):
                    assembler.add(*part)
                    has_moved |= part[0] not in (KICK, MULTIPOLE, APERTURE)
                    continue
                if has_moved:
                    slot += 1
                    assembler.add(SLOT, slot)
                    has_moved = False
                kicks.append((slot, place, *part))
        if recording:
            assembler.add(RECORD, len(elements))
        columns = np.array(kicks).T
        self.kicks = Kicks(columns[0].astype(np.intp), columns[1].astype(np.intp), *columns[2:])
        self.slot_count = slot + 1
        program = assembler.program()
        order = program.order
        self._own_multipoles = np.unique(order[order[:, 0] == MULTIPOLE, 1])
        order[order[:, 0] == SLOT] += np.array((MULTIPOLE - SLOT, len(program.values), 0), dtype=np.int32)
        self._program = program
        self._orders: dict[bytes, NDArray[np.int32]] = {}

    def filled(self, fields: Complex, nonlinear_fraction: float = 1.0) -> Program:
        """The program with integrated `fields` [slot, order], and this fraction of its nonlinear fields."""
        program = self._program
        values = np.zeros((len(program.values) + len(fields), program.values.shape[1]))
        own, slots = np.split(values, [len(program.values)])
        own[:] = program.values
        own[self._own_multipoles, 5:] *= nonlinear_fraction  # behind the highest order and two pairs
        slots[:, 0] = ((fields != 0) * np.arange(fields.shape[1])).max(axis=1)
        slots[:, 1 : 1 + 2 * fields.shape[1]] = fields.view(float)
        return program._replace(
            sextupoles=nonlinear_fraction * program.sextupoles,
            octupoles=nonlinear_fraction * program.octupoles,
            values=values,
        )

    def only_at(self, program: Program, places: NDArray[np.intp]) -> Program:
        """A `filled` program that records at these rising places."""
        key = places.tobytes()
        if key not in self._orders:
            order = self._program.order
            order = order[(order[:, 0] != RECORD) | np.isin(order[:, 1], places)]
            order[order[:, 0] == RECORD, 1] = np.arange(len(places))
            self._orders[key] = order
        return program._replace(order=self._orders[key])
