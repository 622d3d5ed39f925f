"""The radiation of many magnets, lumped at the ends of a few sections.

Each change of δ makes the kernel sum its coefficients again, and keeps steps from merging. So a section is
tracked without radiation, at its mean energy: half of its loss is taken in front of it, and half behind it.
What that misses is found by tracking probes both ways, and is added as a polynomial of second order about the
closed orbit. It holds the damping of each mode, the effects of the energy's sawtooth, and the radiation in
the quadrupoles.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from ..lattice.element import Element
from ..support.arrays import Real
from .operations import APERTURE, ENERGY_LOSS, QUADRATIC, RADIATION, Instruction, Physics
from .orbits import closed_orbits
from .program import Program, program_of
from .tracker import Tracker

_LARGEST_LOSS = 5e-4
"""The loss in one section, as a fraction of the energy."""
_PROBE_SIZE = 1e-6
"""[m], [rad] or δ. Ten times more lets cubic terms into the damping; ten times less lets rounding in."""
_FIRST, _SECOND = np.triu_indices(6)
"""The two factors of each term, among x, px, y, py, δ and 1."""

Row = list[Element | Instruction]


def _probes() -> Real:
    """(6, 31): no offset, then both signs of each of x, px, y, py and δ, and of each pair of them."""
    axes = np.eye(6, 5)
    first, second = np.triu_indices(5, 1)
    offsets = _PROBE_SIZE * np.hstack((axes, axes[:, first] + axes[:, second]))
    return np.hstack((np.zeros((6, 1)), offsets, -offsets))


def _without_walls(program: Program, with_path: bool = True) -> Tracker:
    return Tracker(program._replace(order=program.order[program.order[:, 0] != APERTURE]), with_path, 1)


def _remainder(lumped: Real, distributed: Real) -> Instruction:
    """The polynomial that takes the probes behind a lumped section to those behind the real one."""
    centre = lumped[:5, :1]
    factors = np.vstack(((lumped[:5] - centre) / _PROBE_SIZE, np.ones(lumped.shape[1])))
    terms = factors[_FIRST] * factors[_SECOND]
    coefficients = np.linalg.lstsq(terms.T, (distributed - lumped).T)[0]
    units = np.append(np.full(5, _PROBE_SIZE), 1.0)
    coefficients /= (units[_FIRST] * units[_SECOND])[:, None]
    return Instruction(QUADRATIC, np.append(centre, coefficients))


def _lumped(section: Sequence[Element], physics: Physics, orbit: Real) -> Row | None:
    """A section without cavities, which the `orbit` (6, 1) enters. None if the probes do not get through."""
    program = program_of(section, physics)
    if RADIATION not in program.order[:, 0]:
        return list(section)
    probes = orbit + _probes()
    distributed = _without_walls(program).run(probes, 1).particles
    if np.isnan(distributed).any():
        return None
    loss = probes[4, 0] - distributed[4, 0]
    quiet = replace(physics, damping=False)
    count = min(len(section), math.ceil(loss / _LARGEST_LOSS))
    if count > 1:
        ends = np.linspace(0, len(section), count + 1).astype(int)
        return _lumped_in_turn([section[a:b] for a, b in pairwise(ends)], physics, orbit)
    half = Instruction(ENERGY_LOSS, np.array([loss / 2]))
    row: Row = [half, *section, half]
    lumped = _without_walls(program_of(row, quiet)).run(probes, 1).particles
    if np.isnan(lumped).any():
        return None
    return [*row, _remainder(lumped, distributed)]


def _lumped_in_turn(sections: Sequence[Sequence[Element]], physics: Physics, orbit: Real) -> Row | None:
    """Each section about the orbit that the ones before it hand on, at fixed δ."""
    row: Row = []
    for index, section in enumerate(sections):
        if index:
            orbit = _at_fixed_momentum(sections[index - 1], physics).run(orbit, 1).particles
        lumped = section if _changes_energy(section[0]) else _lumped(section, physics, orbit)
        if lumped is None:
            return None
        row += lumped
    return row


def _changes_energy(e: Element) -> bool:
    """Whether an element may change the energy, or depend on the time of arrival. Sections end at these."""
    return e.kind in ("cavity", "energy_loss", "matrix")


def _at_fixed_momentum(elements: Sequence[Element], physics: Physics) -> Tracker:
    """In 4D, where the kernel leaves δ alone in a matrix. Cavities are drifts."""
    passive = [
        Element(e.name, "drift", e.length) if e.kind in ("cavity", "energy_loss") else e for e in elements
    ]
    return _without_walls(program_of(passive, replace(physics, damping=False)), with_path=False)


def lumped_program(elements: Sequence[Element], physics: Physics) -> Program:
    """One period with its radiation. A line without a closed orbit is expanded about its axis.

    Where even the probes are lost, each magnet keeps its own radiation.
    """
    orbit = np.nan_to_num(closed_orbits(_at_fixed_momentum(elements, physics), np.zeros(1)))
    sections = [list(group) for _, group in groupby(elements, _changes_energy)]
    row = _lumped_in_turn(sections, physics, orbit)
    if row is None:
        return program_of(elements, physics)
    return program_of(row, replace(physics, damping=False))
