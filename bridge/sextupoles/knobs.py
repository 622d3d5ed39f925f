"""Knobs on the sextupoles and octupoles of any lattice, within linear limits and at a given chromaticity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits
from ..lattice.element import Element
from ..lattice.families import Knob, with_knobs
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..optics.linear import sextupole_response
from ..optimisation.linear_limits import LinearLimits
from ..physics.constants import rigidity
from ..support.arrays import Pair, Real
from ..tracking.operations import Physics
from ..tracking.program import Program, program_and_spans

_ORDERS = np.arange(1.0, 5.0)
_AROUND = np.sin(np.outer(np.linspace(0, np.pi, 66)[1:-1], _ORDERS))
"""[angle, order]: the radial field of each order around the pole radius."""

_NO_CHROMATICITY = 1e-3
"""MultipoleKnobs that give less at their full strength stand where there is no dispersion."""
_COMPONENTS = np.cos(
    np.linspace(0, np.pi, 25)[:, None, None] * (_ORDERS - 1) - (np.arange(24) * np.pi / 24)[:, None]
).reshape(-1, len(_ORDERS))
"""[place on the pole radius and direction, order]: the field's components. A bound on all is one on |B|."""


def field_limits(fields: Real, mu: Real, octupole: Real, energy: float, limits: Limits) -> LinearLimits:
    """The limits on x at some places in the magnets.

    Parameters
    ----------
    fields : array
        [place, order]: h, K1, K2/2 and K3/6 at x = 0.
    mu, octupole : array
        [place, knob]: what a unit of each knob adds to K2/2 and K3/6.
    energy : float
        [eV]
    limits : Limits
    """
    on_pole = rigidity(energy) * limits.pole_radius ** (_ORDERS - 1) * _AROUND
    limited = (
        (limits.sextupole, np.eye(4)[[2]]),
        (limits.octupole, np.eye(4)[[3]]),
        (limits.pole_tip, on_pole),
        (limits.weighted_pole_tip, on_pole * _ORDERS),
        (limits.pole_field, rigidity(energy) * limits.pole_radius ** (_ORDERS - 1) * _COMPONENTS),
    )
    rows = [np.zeros((0, mu.shape[1]))]
    room = [np.zeros(0)]
    for number, (limit, weights) in enumerate(limited):
        if limit:
            both_signs = np.vstack((weights, -weights)) / limit
            # A pole tip that the strongest allowed multipoles cannot take to its limit needs no row.
            most = np.abs(both_signs[:, 2:]) @ [limits.sextupole or 1e30, limits.octupole or 1e30]
            place, which = np.nonzero((fields[:, :2] @ both_signs[:, :2].T + most > 1) | (number < 2))
            rows.append(both_signs[which, 2:3] * mu[place] + both_signs[which, 3:4] * octupole[place])
            room.append(1 - (both_signs[which] * fields[place]).sum(axis=1))
    movable = np.vstack(rows).any(axis=1)
    return LinearLimits(np.vstack(rows)[movable], np.concatenate(room)[movable])


class TunableProgram(NamedTuple):
    """A row of elements for the tracker, whose multipoles follow the knobs without a new program."""

    program: Program
    sextupoles: Real
    octupoles: Real
    """[step, knob]"""

    def at(self, x: Real) -> Program:
        return self.program._replace(
            sextupoles=self.program.sextupoles + self.sextupoles @ x,
            octupoles=self.program.octupoles + self.octupoles @ x,
        )


@dataclass(frozen=True, eq=False)
class MultipoleKnobs:
    """Settings x add `k2 @ x` to the magnets' `kn[2]`, and `k3 @ x` to their `kn[3]`.

    Equal elements are one magnet. A unit of a knob is about as much as the limits allow.
    """

    magnets: tuple[Element, ...]
    k2: Real
    k3: Real
    """[magnet, knob]"""
    limits: LinearLimits

    @property
    def size(self) -> int:
        return len(self.k2.T)

    def applied_to(self, line: Line, x: Real) -> Line:
        knobs = [Knob(e.name, attribute, [e]) for attribute in ("k2", "k3") for e in self.magnets]
        return with_knobs(line, knobs, np.concatenate((self.k2 @ x, self.k3 @ x)))

    def program(self, elements: Sequence[Element], ring: Lattice) -> TunableProgram:
        """In 4D, with the Hamiltonian of the `ring` that the elements belong to."""
        program, spans = program_and_spans(elements, Physics.of(ring), self.magnets)
        return TunableProgram(program, spans @ self.k2 / 2, spans @ self.k3 / 6)

    def chromatic_response(self, lattice: Lattice) -> Real:
        """[x or y, knob]"""
        rows = {magnet: row for row, magnet in enumerate(self.magnets)}
        of_magnets = np.zeros((2, len(self.magnets)))
        for e, response in zip(lattice.line.elements, sextupole_response(lattice).T, strict=True):
            if e in rows:
                of_magnets[:, rows[e]] += response
        return of_magnets @ self.k2

    def at_chromaticity(self, lattice: Lattice, change: Pair = (0.0, 0.0)) -> "Subspace":
        """All settings that change the lattice's chromaticity by so much."""
        planes, sizes, directions = np.linalg.svd(self.chromatic_response(lattice))
        rank = int((sizes > _NO_CHROMATICITY).sum())
        origin = directions[:rank].T @ (np.array(change) @ planes[:, :rank] / sizes[:rank])
        return Subspace(origin, directions[rank:].T)


class Subspace(NamedTuple):
    """The settings `origin + steps @ z`."""

    origin: Real
    steps: Real

    def at(self, z: Real) -> Real:
        return self.origin + self.steps @ z


def together(first: MultipoleKnobs, second: MultipoleKnobs) -> MultipoleKnobs:
    """Both sets, which must be on different magnets."""
    from scipy.linalg import block_diag

    k2, k3, rows = (
        np.asarray(block_diag(one, other), dtype=float)
        for one, other in (
            (first.k2, second.k2),
            (first.k3, second.k3),
            (first.limits.rows, second.limits.rows),
        )
    )
    room = np.concatenate((first.limits.room, second.limits.room))
    return MultipoleKnobs(first.magnets + second.magnets, k2, k3, LinearLimits(rows, room))
