"""A row of elements as the tables that the tracker's kernel runs through."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import Element
from ..support import bounds
from ..support.arrays import Real
from .linear_parts import OCTUPOLE, PART_SIZE, SEXTUPOLE
from .operations import (
    AFFINE,
    APERTURE,
    DRIFT,
    FACE,
    KICK,
    MULTIPOLE,
    RECORD,
    STEP,
    Instruction,
    Physics,
    operations_of,
)

_WIDTH = 2 * bounds.MULTIPOLE_ORDER + 8
SLOT = -2
"""Stands for a MULTIPOLE whose fields are given later."""
_AT_A_POINT = (KICK, MULTIPOLE, APERTURE, SLOT)
"""These depend on the position alone and do not change it, so their order does not matter."""
_IDENTITY = np.eye(6, 7)


class Program(NamedTuple):
    """One turn. A step is a kick and then a drift; equal steps share a row of the tables."""

    order: NDArray[np.int32]
    """[operation, (code, row, the index of its element)], as the particles meet them."""
    steps: Real
    """[step, coefficient]: the sum of its `linear_parts`, without the last two."""
    sextupoles: Real
    """K2·l/2 of each step [1/m²]."""
    octupoles: Real
    """K3·l/6 of each step [1/m³]."""
    values: Real
    """A row of numbers for each operation that is no step."""

    def repeated(self, count: int) -> "Program":
        return self._replace(order=np.tile(self.order, (count, 1)))

    def repeated_with_gradients(self, k1l: Real) -> "Program":
        """One copy for each of these thin quadrupoles [1/m], followed by it."""
        quadrupoles = np.zeros((len(k1l), self.values.shape[1]))
        highest_order, _, _, normal_gradient = quadrupoles.T[:4]
        highest_order[:] = 1
        normal_gradient[:] = k1l
        order = np.tile(np.vstack((self.order, [MULTIPOLE, 0, -1])), (len(k1l), 1, 1)).astype(np.int32)
        order[:, -1, 1] = len(self.values) + np.arange(len(k1l))
        return self._replace(order=order.reshape(-1, 3), values=np.vstack((self.values, quadrupoles)))


class Assembler:
    """Merges kicks and drifts into steps, and one magnet's change of frame with the next one's."""

    def __init__(self) -> None:
        self.order: list[tuple[int, int, int]] = []
        self.place = 0
        """The index of the element whose operations are being added."""
        self.operations: list[Instruction] = []
        self._numbers: dict[tuple[int, bytes, object], int] = {}
        self.steps: dict[tuple[int, ...], int] = {}
        self._step: list[int] = []
        self._has_drifted = False

    def number_of(self, operation: Instruction, owner: object = None) -> int:
        """Equal operations share a number, unless they have different owners."""
        number = self._numbers.setdefault(
            (operation.code, operation.values.tobytes(), owner), len(self.operations)
        )
        if number == len(self.operations):
            self.operations.append(operation)
        return number

    def end_step(self) -> None:
        if self._step:
            self.order.append((STEP, self.steps.setdefault(tuple(self._step), len(self.steps)), self.place))
        self._step = []
        self._has_drifted = False

    def add(self, code: int, number: int) -> None:
        if code == DRIFT:
            self._has_drifted = True
        elif self._has_drifted or code not in _AT_A_POINT:
            self.end_step()
        if code in (KICK, DRIFT):
            self._step.append(number)
        elif code in (AFFINE, FACE) and self.order and self.order[-1][0] == code:
            self._join(code, self.operations[number].values)
        else:
            self.order.append((code, number, self.place))

    def _join(self, code: int, second: Real) -> None:
        """Two changes of frame become one, and so do two faces that touch."""
        first = self.operations[self.order.pop()[1]].values
        joined = first + second if code == FACE else second @ np.vstack((first, np.eye(7)[6]))
        if np.abs(joined - (0 if code == FACE else _IDENTITY)).max() > 1e-15:
            self.order.append((code, self.number_of(Instruction(code, joined)), self.place))

    def program(self) -> Program:
        self.end_step()
        parts = np.zeros((len(self.steps), PART_SIZE))
        for numbers, row in self.steps.items():
            for number in numbers:
                parts[row] += self.operations[number].values
        order = np.array(self.order, dtype=np.int32).reshape(-1, 3)
        others = ~np.isin(order[:, 0], (STEP, RECORD, SLOT))
        used, order[others, 1] = np.unique(order[others, 1], return_inverse=True)
        width = max([_WIDTH, *(self.operations[number].values.size for number in used)])
        values = np.zeros((len(used), width))
        for row, number in enumerate(used):
            given = self.operations[number].values.ravel()
            values[row, : len(given)] = given
        return Program(
            order, parts[:, :SEXTUPOLE].copy(), parts[:, SEXTUPOLE].copy(), parts[:, OCTUPOLE].copy(), values
        )


def program_and_spans(
    elements: Sequence[Element | Instruction], physics: Physics, tunable: Sequence[Element]
) -> tuple[Program, Real]:
    """The program, and [step, magnet]: the length [m] of each tunable magnet whose fields a step kicks with.

    So a magnet's K2 and K3 can be changed in the program alone. Equal elements are one magnet.
    An operation among the elements is taken as it is.
    """
    assembler = Assembler()
    columns = {e: column for column, e in enumerate(tunable)}
    owners: dict[int, int] = {}
    by_identity: dict[int, list[tuple[int, int]]] = {}
    for e in elements:
        if isinstance(e, Instruction):
            assembler.add(e.code, assembler.number_of(e))
            continue
        if id(e) not in by_identity:
            column = columns.get(e) if columns else None
            parts = operations_of(e, physics, column is not None)
            by_identity[id(e)] = []
            for part in parts:
                owner = (column, part.span) if column is not None and part.span else None
                number = assembler.number_of(part, owner)
                by_identity[id(e)].append((part.code, number))
                if owner:
                    owners[number] = owner[0]
        for code, number in by_identity[id(e)]:
            assembler.add(code, number)
        assembler.place += 1
    program = assembler.program()
    spans = np.zeros((len(assembler.steps), len(tunable)))
    for numbers, row in assembler.steps.items() if owners else ():
        for number in numbers:
            if number in owners:
                spans[row, owners[number]] += assembler.operations[number].span
    return program, spans


def program_of(elements: Sequence[Element | Instruction], physics: Physics) -> Program:
    return program_and_spans(elements, physics, ())[0]
