"""One element as the operations that the tracker knows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..codes.pyat.conventions import misalignment_attributes, roll_matrix
from ..lattice.element import THIN_MAGNETS, Element, WallPlace, focusing_phase, own_field, phase_of
from ..lattice.model import Lattice
from ..lattice.walls import apertures_of
from ..optics.maps import face_terms
from ..optics.steps import fringe_angle, whole_pieces
from ..physics.constants import C_GAMMA, lorentz_beta
from ..support.arrays import Complex, Real
from ..support.errors import InputError
from . import linear_parts
from .linear_parts import BENDING, CUBIC_X, CUBIC_Y, FOCUS_X, FOCUS_Y, FORCE, OCTUPOLE, SEXTUPOLE

STEP, MULTIPOLE, APERTURE, AFFINE, CURVE, FACE, QUADRUPOLE_END = range(7)
SOLENOID, WIGGLER, MATRIX, CAVITY, RADIATION, ENERGY_LOSS, QUADRATIC, RECORD = range(7, 15)
KICK, DRIFT = range(15, 17)
"""The codes of the operations. Kicks and drifts are merged into steps before any particle meets them.

No element has a RECORD, which notes where the particles are.
"""

# ABA(8, 6, 4) of Blanes et al. (Appl. Numer. Math. 68, 58, 2013), for exact linear motion with a weaker kick.
# Its error is of eighth order in the step for the kick, of sixth for its square, and of fourth for its cube.
_GAPS = (0.071133426498223118, 0.241153427956640099, 0.521411761772814789, -0.333698616227678006)
_WEIGHTS = (0.183083687472197222, 0.310782859898574870, -0.026564618511958801, 0.065396142282373418)
_SPLITTING = ((*_GAPS, *_GAPS[::-1]), (*_WEIGHTS, *_WEIGHTS[2::-1]))
_GAUSS = (3 - math.sqrt(3)) / 6
_OUTER = 1 / (24 * (sum(_GAPS[:3]) - 0.5) ** 2)
# For terms so small that only their first order counts: the gaps between the points, and each point's weight.
_AT_THREE_OF_SEVEN = (_SPLITTING[0], (0, 0, _OUTER, 1 - 2 * _OUTER, _OUTER, 0, 0))
_AT_GAUSS_POINTS = ((_GAUSS, 1 - 2 * _GAUSS, _GAUSS), (0.5, 0.5))
_SMALL_ANGLE = 0.04
"""Up to this angle [rad], a piece of an exact bend has its cubic terms at one point."""
_WEAK_KICK = 2e-5
"""[rad] at `_AMPLITUDE`, of the fields that count as so small. A magnet's errors do."""

_SKEW_PHASE = 0.08
"""The phase [rad] of a skew gradient in one step of the splitting."""
_NONLINEAR_PHASE = 0.4
"""The phase [rad] in one step of the gradient that the higher multipoles have at `_AMPLITUDE`."""
_AMPLITUDE = 0.003
"""[m]"""
_WIGGLER_PHASE = 0.15
"""The phase [rad] of a wiggler's focusing in one step of the splitting."""


class Instruction(NamedTuple):
    code: int
    values: Real
    span: float = 0.0
    """For a kick of a magnet's multipoles: the length [m] that it stands for, or 1 in a thin magnet."""


@dataclass(frozen=True)
class Physics:
    """What acts on the particles besides the magnets."""

    energy: float
    """[eV]"""
    circumference: float
    """[m]"""
    rf: bool = False
    """Cavities and lumped energy losses."""
    damping: bool = False
    """The mean radiation of each bend, quadrupole and wiggler."""
    exact: bool = False
    """Whether the bends have the cubic terms of the exact Hamiltonian."""
    linear_faces: bool = True

    @staticmethod
    def of(lattice: Lattice, rf: bool = False, damping: bool = False) -> "Physics":
        """With the Hamiltonian of the lattice's own code. One from no code has the expanded one."""
        exact = lattice.hamiltonian == "exact"
        return Physics(
            lattice.energy, lattice.length, rf or damping, damping, exact, lattice.linear_faces or not exact
        )


def _packed(field: Complex) -> list[float]:
    """The highest order, then each order's normal and skew part."""
    top = int(np.flatnonzero(field).max(initial=0))
    return [top, *field[: top + 1].view(float)]


def _kick(field: Complex, span: float) -> Iterator[Instruction]:
    """The field over the length `span`. Its normal orders up to the octupole merge with the next kicks."""
    rest = span * field
    dipole, gradient, sextupole, octupole = rest[:4].real.tolist()
    rest[:4] -= rest[:4].real
    entries = {
        FORCE: -dipole,
        FOCUS_X: gradient,
        FOCUS_Y: -gradient,
        SEXTUPOLE: sextupole,
        OCTUPOLE: octupole,
    }
    yield Instruction(KICK, linear_parts.part(entries), span)
    if rest.any():
        yield Instruction(MULTIPOLE, np.array(_packed(rest)))


def _linear_body(length: float, h: float, k1: float) -> list[Instruction]:
    kick, drift = linear_parts.body(length, h, k1)
    if not (h or k1):
        return [Instruction(DRIFT, drift)]
    return [Instruction(KICK, kick), Instruction(DRIFT, drift), Instruction(KICK, kick)]


class _Fields(NamedTuple):
    """The fields of a thick magnet. `strong` and `weak` are as from `own_field`, or None."""

    h: float
    k1: float
    strong: Complex | None
    weak: Complex | None
    dipole_error: float


def _fields_of(e: Element, all_kicks: bool) -> _Fields:
    """Its sextupole and octupole, and all its other fields, are each either strong or weak."""
    others = own_field(e)
    others[1] -= e.normal(1)
    main = np.zeros_like(others)
    main[2:4] = others[2:4].real
    kicks = abs(e.length) * _AMPLITUDE ** np.arange(len(others))
    rest = np.abs(others - main) * kicks
    if rest[0] / 10 + rest[1:].sum() > _WEAK_KICK:  # a dipole field varies least along the orbit
        main = others
    has_strong = all_kicks or np.abs(main) @ kicks > _WEAK_KICK / 10
    weak = others - main * has_strong
    return _Fields(
        e.angle / e.length,
        e.normal(1),
        main if has_strong else None,
        weak if weak.any() else None,
        others[0].real,
    )


def _small_terms(
    fields: _Fields, span: float, physics: Physics, squared_phase: float = 0.0
) -> Iterator[Instruction]:
    """The weak fields over the length `span`, and the cubic terms of an exact bend: see `optics.maps`.

    With `squared_phase` = K1·l², they are their means over a body, for the middle of that body's drift.
    """
    if span and fields.weak is not None:
        yield Instruction(MULTIPOLE, np.array(_packed(span * fields.weak)))
    if angle := physics.exact * fields.h * span:
        of_px, of_py, of_x, of_y = angle * (1 + squared_phase * np.array([-1 / 4, 1 / 3, 3 / 8, -1 / 6]))
        yield Instruction(CURVE, np.array([of_px, of_py]))
        if fields.k1 or fields.dipole_error:
            cubics = {CUBIC_X: of_x * fields.k1, CUBIC_Y: of_y * fields.k1 / 2}
            yield Instruction(KICK, linear_parts.part({FOCUS_X: angle * fields.dipole_error} | cubics))


def _piece(length: float, fields: _Fields, physics: Physics) -> list[Instruction]:
    """A short piece of a magnet: exact if it is linear, else with the other terms as kicks inside it."""
    h, k1, strong, weak, _ = fields
    if strong is None and weak is None:
        if not (physics.exact and h):
            return _linear_body(length, h, k1)
        if abs(h * length) < _SMALL_ANGLE:
            kick, drift = linear_parts.body(length, h, k1)
            half = [Instruction(KICK, kick), Instruction(DRIFT, drift / 2)]
            return [*half, *_small_terms(fields, length, physics, k1 * length**2), *half[::-1]]
    gaps, small_weights = _AT_GAUSS_POINTS if strong is None else _AT_THREE_OF_SEVEN
    row = _linear_body(gaps[0] * length, h, k1)
    for gap, weight, small_weight in zip(gaps[1:], _SPLITTING[1], small_weights, strict=False):
        row += [] if strong is None else _kick(strong, weight * length)
        row += [*_small_terms(fields, small_weight * length, physics), *_linear_body(gap * length, h, k1)]
    return row


def _radiation(physics: Physics, length: float, h: float, field: Complex) -> Instruction:
    strength = C_GAMMA * physics.energy**3 / math.tau * length
    return Instruction(RADIATION, np.array([strength, h, *_packed(field)]))


def _count_of_pieces(e: Element, strong: Complex | None) -> int:
    phase = focusing_phase(e.length, e.angle, e.normal(1))
    needs = [1.0, phase / linear_parts.LONGEST_PHASE]
    if strong is not None:
        orders = np.arange(2, len(strong))
        gradient = float(orders * np.abs(strong[2:]) @ _AMPLITUDE ** (orders - 1))
        needs += [
            abs(e.length) * math.sqrt(abs(strong[1])) / _SKEW_PHASE,
            abs(e.length) * math.sqrt(gradient) / _NONLINEAR_PHASE,
        ]
    return whole_pieces(e, max(needs))


def _face(e: Element, fields: _Fields, side: int, physics: Physics) -> Iterator[Instruction]:
    """As in `optics.maps.face`. `side` is 1 at the entrance and −1 at the exit."""
    if not fields.h:
        return
    edge, fint = (e.e1, e.fint1) if side > 0 else (e.e2, e.fint2)
    h = fields.h + physics.exact * fields.dipole_error
    tan = math.tan(edge)
    kick = linear_parts.fringe_field(h, edge, fringe_angle(h, edge, e.gap * fint), physics.linear_faces)
    if not physics.linear_faces:
        shear, rate, of_x, of_y = face_terms(h, fields.k1, tan, float(side), 1.0)
        kick /= 2
        if kick.any():
            yield Instruction(KICK, kick)
        yield Instruction(FACE, np.array([shear, rate]))
        kick = kick + linear_parts.part({CUBIC_X: -of_x / 2, CUBIC_Y: of_y / 2})
    if edge or kick.any():
        yield Instruction(KICK, kick + linear_parts.part({FOCUS_X: -h * tan, FOCUS_Y: h * tan}))


def _thick(e: Element, physics: Physics, all_kicks: bool) -> Iterator[Instruction]:
    fields = _fields_of(e, all_kicks)
    count = _count_of_pieces(e, fields.strong)
    length = e.length / count
    if physics.damping and (fields.h or fields.k1):
        outer, inner = (_piece(fraction * length, fields, physics) for fraction in _AT_GAUSS_POINTS[0][:2])
        radiation = _radiation(physics, length / 2, fields.h, own_field(e))
        piece = [*outer, radiation, *inner, radiation, *outer]
    else:
        piece = _piece(length, fields, physics)
    yield from _face(e, fields, 1, physics)
    if e.hard_edges[0] and fields.k1:
        yield Instruction(QUADRUPOLE_END, np.array([fields.k1 / 12]))
    yield from piece * count
    if e.hard_edges[1] and fields.k1:
        yield Instruction(QUADRUPOLE_END, np.array([-fields.k1 / 12]))
    yield from _face(e, fields, -1, physics)


def _wiggler(e: Element, physics: Physics) -> Iterator[Instruction]:
    """The mean over a period: exact linear motion, with kicks for the field's growth towards the poles."""
    count = whole_pieces(e, phase_of(e) / _WIGGLER_PHASE)
    length = e.length / count
    wave_number = math.tau / e.period
    swing = e.curvature / wave_number
    rms_field = np.array([e.curvature / math.sqrt(2)], dtype=complex)

    def linear(fraction: float) -> list[Instruction]:
        kick, drift = linear_parts.wiggler_body(fraction * length, e.curvature, swing)
        return [Instruction(KICK, kick), Instruction(DRIFT, drift), Instruction(KICK, kick)]

    gaps, weights = _SPLITTING
    piece = linear(gaps[0])
    for weight, gap in zip(weights, gaps[1:], strict=True):
        piece.append(Instruction(WIGGLER, np.array([weight * length * swing**2 / 8, 2 * wave_number])))
        if physics.damping:
            piece.append(_radiation(physics, weight * length, 0.0, rms_field))
        piece += linear(gap)
    yield from piece * count


def _thin(e: Element, physics: Physics) -> Iterator[Instruction]:
    field = own_field(e)
    h = e.angle / e.radiation_length if e.radiation_length else 0.0
    halves = 2 if physics.damping and h else 1
    for half in range(halves):
        if half:
            yield _radiation(physics, e.radiation_length, h, field / e.radiation_length)
        if e.angle:
            yield Instruction(
                KICK, linear_parts.part({BENDING: e.angle / halves, FOCUS_X: h * e.angle / halves})
            )
        yield from _kick(field, 1 / halves)


def _cavity(e: Element, physics: Physics) -> Iterator[Instruction]:
    """As in pyAT: the particles move at c, and a cavity off the harmonic slips in phase each turn."""
    cycles = e.harmonic * (lorentz_beta(physics.energy) if e.harmonic % 1 else 1.0)
    wave_number = math.tau * cycles / physics.circumference
    half = _linear_body(e.length / 2, 0.0, 0.0) if e.length else []
    yield from half
    yield Instruction(CAVITY, np.array([e.voltage / physics.energy, e.phase, wave_number, cycles % 1]))
    yield from half


def affine(matrix: Real, shift: Real | None = None) -> Instruction:
    """z → matrix·z + shift."""
    is_static = np.array_equal(matrix[4], np.eye(6)[4]) and np.array_equal(matrix[:, 5], np.eye(6)[5])
    code = AFFINE if is_static and (shift is None or not shift[4]) else MATRIX
    return Instruction(code, np.column_stack((matrix, np.zeros(6) if shift is None else shift)))


def _interior(e: Element, physics: Physics, all_kicks: bool) -> Iterator[Instruction]:
    """All between the element's apertures, in its own frame."""
    if e.kind == "cavity" and physics.rf and e.voltage and e.harmonic > 0:
        yield from _cavity(e, physics)
    elif e.kind == "energy_loss" and physics.rf:
        yield Instruction(ENERGY_LOSS, np.array([e.energy_loss / physics.energy]))
    elif e.kind == "matrix":
        matrix = np.reshape(e.matrix, (6, 6))
        if not physics.rf and not np.array_equal(matrix[4], np.eye(6)[4]):
            raise InputError(f"The matrix {e.name!r} changes the momentum, so it cannot be tracked in 4D.")
        yield affine(matrix)
    elif e.kind == "rotation":
        yield affine(roll_matrix(e.tilt))
    elif e.solenoid:
        yield Instruction(SOLENOID, np.array([e.length, e.solenoid]))
    elif e.curvature:
        yield from _wiggler(e, physics)
    elif e.length:
        yield from _thick(e, physics, all_kicks)
    elif e.kind in (*THIN_MAGNETS, "corrector"):
        yield from _thin(e, physics)


def _frames(e: Element) -> tuple[list[Instruction], list[Instruction]]:
    """Into the frame of a rolled or misaligned magnet, and back."""
    if e.misalignment:
        placed = misalignment_attributes(e.length, e.angle if e.length else 0.0, e.misalignment, e.tilt)
        return [affine(placed["R1"], placed["R1"] @ placed["T1"])], [affine(placed["R2"], placed["T2"])]
    if e.tilt and (e.angle or e.kn or e.ks or e.hkick or e.vkick or e.curvature):
        return [affine(roll_matrix(e.tilt))], [affine(roll_matrix(-e.tilt))]
    return [], []


def _walls(e: Element, distance: float) -> list[Instruction]:
    """The test of an element's apertures, `distance` [m] behind its entrance, in the lattice's frame."""
    if not e.has_walls:
        return []
    walls = apertures_of(e, distance)
    edges = walls["rectangle"] or (-math.inf, math.inf, -math.inf, math.inf)
    curvatures = [1 / axis**2 for axis in walls["aperture"] or (math.inf, math.inf)]
    dx, dy, roll, _ = walls["wall_place"] or WallPlace()
    return [Instruction(APERTURE, np.array([*edges, *curvatures, dx, dy, math.cos(roll), math.sin(roll)]))]


@lru_cache(maxsize=2**14)
def operations_of(e: Element, physics: Physics, all_kicks: bool = False) -> list[Instruction]:
    """Apertures are tested at both ends of an element, as in pyAT.

    With `all_kicks`, a thick magnet has the kicks of a strong sextupole, whose strength can be set later.
    """
    into, back = _frames(e)
    return [
        *_walls(e, 0.0),
        *into,
        *_interior(e, physics, all_kicks),
        *back,
        *(_walls(e, e.length) if e.length else ()),
    ]
