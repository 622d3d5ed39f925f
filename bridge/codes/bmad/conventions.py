"""Bmad's conventions that its reader and its exporter share."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from ...lattice.alignment import further_along
from ...lattice.element import Element, Misalignment, Planes
from ...optics.steps import fringe_angle
from ...support.arrays import Real

CODE = "bmad"
OFFSET_KEYS = ("x_offset", "y_offset", "z_offset", "x_pitch", "y_pitch")
OWN_ORDERS = {"sbend": (1, 2), "quadrupole": (1,), "sol_quad": (1,), "sextupole": (2,), "octupole": (3,)}
"""The orders that each class holds as k1, k2 or k3. Any other is a multipole a_n or b_n."""
FLOOR_KEYS = tuple(f"{name}_position" for name in ("x", "y", "z", "theta", "phi", "psi"))
DAMPING = "bmad_com[radiation_damping_on]"
PLANE_LABELS: dict[Planes, str] = {"x": '"planes: x"', "y": '"planes: y"', "": '"planes: none"'}
"""The `descrip` of a monitor or a kicker whose planes no class of Bmad has."""
SMALL_STEPS = "bmad_com[d_orb] = (1e-6, 1e-6, 1e-6, 1e-6, 1e-5, 1e-5)"
"""The steps for matrices that Bmad takes from tracking. Its default of 1e-5 feels a bend's sextupoles."""
COMPUTE = ("set branch 0 live_branch = T", "set global lattice_calc_on = T")
FOUR_DIMENSIONS = (
    "set global rf_on = F",
    "set bmad_com radiation_damping_on = F",
    "set particle_start pz = 0",
)
"""Commands for Tao. Without RF, it would take the optics at the momentum of the file's `particle_start`."""

# Bmad's coordinates are (x, px, y, py, z, pz). Its z is minus our extra path, and its pz is our δ.
_TO_BMAD = np.eye(6)
_TO_BMAD[4:, 4:] = [[0, -1], [1, 0]]


class Term(NamedTuple):
    """One term of a Taylor map. The coordinates are numbered from 1."""

    output: int
    coefficient: float
    inputs: str
    """A digit for each factor: "126" stands for x·px·pz."""


class BmadElement(NamedTuple):
    """An element as Bmad holds it, with normalised strengths and with multipoles that are not scaled."""

    key: str
    attributes: dict[str, float | str]
    """The attributes that differ from the class's defaults, under their names in lower case."""
    terms: tuple[Term, ...] = ()

    def value(self, name: str) -> float:
        """A number, which is zero if it is not given."""
        return float(self.attributes.get(name, 0.0))

    def word(self, name: str, default: str = "") -> str:
        """A switch in lower case. A flag is "t" or "f"."""
        return str(self.attributes.get(name, default)).lower()

    @property
    def fringe_ends(self) -> tuple[bool, bool]:
        """Whether the element has its fringe field at the entrance, and at the exit."""
        ends = self.word("fringe_at", "both_ends")
        return ends in ("both_ends", "entrance_end"), ends in ("both_ends", "exit_end")


def fringe_at(has_entrance: bool, has_exit: bool) -> str:
    """The `fringe_at` of an element with these `fringe_ends`."""
    return ("no_end", "entrance_end", "exit_end", "both_ends")[has_entrance + 2 * has_exit]


def charge_of(particle: str) -> int:
    """The sign of the charge of a species with this Bmad name."""
    name = particle.lower()
    is_negative = name in ("electron", "muon") or name.startswith("anti_") or name == "antiproton"
    return -1 if is_negative or name.rstrip("0123456789").endswith("-") else 1


def taylor_terms(matrix: tuple[float, ...]) -> tuple[Term, ...]:
    """The terms in which the `matrix` of an element differs from the identity, with which Bmad starts."""
    theirs = _TO_BMAD @ np.reshape(matrix, (6, 6)) @ _TO_BMAD.T
    changed = np.argwhere(theirs != np.eye(6)).tolist()
    return tuple(Term(row + 1, float(theirs[row, column]), str(column + 1)) for row, column in changed)


def matrix_of(terms: tuple[Term, ...]) -> Real:
    """The linear part of a Taylor map, on our coordinates."""
    theirs = np.eye(6)
    for term in terms:
        if len(term.inputs) == 1:
            theirs[term.output - 1, int(term.inputs) - 1] = term.coefficient
    return matrix_from_bmad(theirs)


def matrix_from_bmad(theirs: Real) -> Real:
    """A 6 × 6 matrix of Bmad on our coordinates."""
    return _TO_BMAD.T @ theirs @ _TO_BMAD


def fint_for_bmad(h: float, edge: float, gap: float, fint: float) -> float:
    """The fringe integral with which Bmad's default face focuses as ours does with `fint`.

    A fringe angle ψ gives us the vertical focusing h·tan(e − ψ), and Bmad only its first order in ψ.
    `h` is the curvature [1/m], `edge` the face's angle e [rad] and `gap` the full gap [m].
    """
    psi = fringe_angle(h, edge, gap * fint)
    if not psi:
        return fint
    return fint * math.sin(psi) / psi * math.cos(edge) / math.cos(edge - psi)


def fint_from_bmad(h: float, edge: float, gap: float, fint: float) -> float:
    """The inverse of `fint_for_bmad`."""
    linear = fringe_angle(h, edge, gap * fint)
    if not linear:
        return fint
    return fint * math.atan2(linear, 1 - linear * math.tan(edge)) / linear


def _lift_by_roll(e: Element, roll: float) -> complex:
    """How far [m], as x + iy, the middle of a bend moves when it rolls about its chord."""
    if not e.angle:
        return 0j
    sagitta = 2 * e.length / e.angle * math.sin(e.angle / 4) ** 2
    return sagitta * cmath.exp(1j * e.tilt) * (cmath.exp(1j * roll) - 1)


def about_centre(e: Element) -> Misalignment:
    """A magnet's misalignment as Bmad gives it: the `OFFSET_KEYS` at its middle, and a roll."""
    shift = further_along(e, e.misalignment or Misalignment(), e.length / 2)
    lift = _lift_by_roll(e, shift.dpsi)
    return shift._replace(dx=shift.dx - lift.real, dy=shift.dy - lift.imag)


def about_entrance(e: Element, shift: Misalignment) -> Misalignment:
    """The inverse of `about_centre`."""
    if not any(shift):
        return shift
    lift = _lift_by_roll(e, shift.dpsi)
    return further_along(e, shift._replace(dx=shift.dx + lift.real, dy=shift.dy + lift.imag), -e.length / 2)
