"""Knobs on the sextupoles and octupoles of any lattice, within linear limits and at a given chromaticity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits, lattice_peaks
from ..lattice.element import Element
from ..lattice.families import Knob, with_knobs
from ..lattice.line import Line
from ..lattice.magnet_fields import field_response
from ..lattice.magnets import strongest_magnets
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
"""Knobs that give less at their full strength stand where there is no dispersion."""
_COMPONENTS = np.cos(
    np.linspace(0, np.pi, 25)[:, None, None] * (_ORDERS - 1) - (np.arange(24) * np.pi / 24)[:, None]
).reshape(-1, len(_ORDERS))
"""[place on the pole radius and direction, order]: the field's components. A bound on all is one on |B|."""
_VARIED_ORDERS = (2, 3)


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
    bound = [np.zeros(0)]
    for number, (limit, weights) in enumerate(limited):
        if limit:
            both_signs = np.vstack((weights, -weights)) / limit
            # A pole tip that the strongest allowed multipoles cannot take to its limit needs no row.
            most = np.abs(both_signs[:, 2:]) @ [limits.sextupole or 1e30, limits.octupole or 1e30]
            place, which = np.nonzero((fields[:, :2] @ both_signs[:, :2].T + most > 1) | (number < 2))
            rows.append(both_signs[which, 2:3] * mu[place] + both_signs[which, 3:4] * octupole[place])
            bound.append(1 - (both_signs[which] * fields[place]).sum(axis=1))
    movable = np.vstack(rows).any(axis=1)
    return LinearLimits(np.vstack(rows)[movable], np.concatenate(bound)[movable])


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
        """The elements as a 4D program, with the Hamiltonian of the `ring` that they belong to."""
        program, spans = program_and_spans(elements, Physics.of(ring), self.magnets)
        return TunableProgram(program, spans @ self.k2 / 2, spans @ self.k3 / 6)

    def chromatic_response(self, lattice: Lattice) -> Real:
        """[x or y, knob]: the chromaticity that a unit of each knob adds."""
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
    bound = np.concatenate((first.limits.bound, second.limits.bound))
    return MultipoleKnobs(first.magnets + second.magnets, k2, k3, LinearLimits(rows, bound))


def family_knobs(ring: Lattice, families: Sequence[Knob], given: Limits) -> tuple[MultipoleKnobs, list[Knob]]:
    """The knobs, and the families that have one.

    Where no limit is given for an order, no magnet passes the ring's own peak field, nor the strength of
    its strongest magnet. A family that has no strength to go by gets no knob.
    """
    elements = list(dict.fromkeys(ring.line.elements))
    own = lattice_peaks(ring, given)
    is_given = {2: bool(given.sextupole), 3: bool(given.octupole)}
    limits = replace(
        given, sextupole=given.sextupole or own.sextupole, octupole=given.octupole or own.octupole
    )
    peak = {2: limits.sextupole or 0.0, 3: limits.octupole or 0.0}
    families = [family for family in families if peak[family.order]]
    magnets = tuple(dict.fromkeys(e for family in families for e in family.magnets))
    rows = {e: row for row, e in enumerate(magnets)}
    varied: dict[int, set[Element]] = {order: set() for order in _VARIED_ORDERS}
    for family in families:
        varied[family.order].update(family.magnets)
    fields, by_strength = field_response(ring.line.elements, magnets, varied)

    steps = {order: np.zeros((len(magnets), len(families))) for order in _VARIED_ORDERS}
    for knob, family in enumerate(families):
        step = steps[family.order][:, knob]
        step[[rows[e] for e in family.magnets]] = 1.0
        step *= peak[family.order] / np.abs(by_strength[family.order] @ step).max()
    by_field = field_limits(fields, by_strength[2] @ steps[2], by_strength[3] @ steps[3], ring.energy, limits)
    parts = [by_field]
    for order in _VARIED_ORDERS:
        thin_and_thick = strongest_magnets(elements, order)
        for e, step in zip(magnets, steps[order], strict=True):
            strongest = 0.0 if is_given[order] else thin_and_thick[bool(e.length)]
            if strongest and step.any():
                signs = np.array([1.0, -1.0])
                parts.append(
                    LinearLimits(np.outer(signs, step) / strongest, 1 - signs * e.normal(order) / strongest)
                )
    table = np.unique(np.vstack([np.column_stack(part) for part in parts]), axis=0)
    return MultipoleKnobs(magnets, steps[2], steps[3], LinearLimits(table[:, :-1], table[:, -1])), families


def changes_of(knobs: MultipoleKnobs, families: Sequence[Knob], x: np.ndarray) -> dict[str, float]:
    """What the settings add to each family's K2 or K3, under names such as "sf k2"."""
    steps = (knobs.k2 + knobs.k3).max(axis=0, initial=0.0) * np.round(x, 12)
    changes: dict[str, float] = {}
    for family, step in zip(families, steps.tolist(), strict=True):
        name = f"{family.name} k{family.order}"
        changes[name if name not in changes else f"{name} ({len(changes) + 1})"] = step
    return {name: step for name, step in changes.items() if step}
