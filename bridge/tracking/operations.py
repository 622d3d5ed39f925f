"""One element as the operations that the tracker knows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engines.pyat import misalignment_attributes, roll_matrix
from ..lattice.element import THIN_MAGNETS, Element, WallPlace, focusing_phase, own_field, phase_of
from ..lattice.walls import apertures_of
from ..optics.steps import fringe_angle
from ..physics.constants import C_GAMMA, lorentz_beta
from ..support.arrays import Complex, Real
from ..support.errors import InputError
from . import linear_parts

STEP, MULTIPOLE, APERTURE, AFFINE, SOLENOID, CAVITY, RADIATION, ENERGY_LOSS, WIGGLER, QUADRATIC = range(10)
KICK, DRIFT = range(10, 12)
"""The codes of the operations. Kicks and drifts are merged into steps before any particle meets them."""
RECORD = -1
"""No element has this one. It notes where the particles are."""

# ABA(8, 6, 4) of Blanes et al. (Appl. Numer. Math. 68, 58, 2013), for exact linear motion with a weaker kick.
# Its error is of eighth order in the step for the kick, of sixth for its square, and of fourth for its cube.
_GAPS = (0.071133426498223118, 0.241153427956640099, 0.521411761772814789, -0.333698616227678006)
_WEIGHTS = (0.183083687472197222, 0.310782859898574870, -0.026564618511958801, 0.065396142282373418)
_SPLITTING = ((*_GAPS, *_GAPS[::-1]), (*_WEIGHTS, *_WEIGHTS[2::-1]))
_GAUSS = (3 - math.sqrt(3)) / 6
_SKEW_PHASE = 0.08
"""The phase [rad] of a skew gradient in one step of the splitting."""
_NONLINEAR_PHASE = 0.4
"""The same for the gradient that the higher multipoles have at `_AMPLITUDE`."""
_AMPLITUDE = 0.003
"""[m]"""
_WIGGLER_PHASE = 0.15
"""The phase [rad] of a wiggler's focusing in one step of the splitting."""
_MOST_PIECES = 1000
_LARGEST_FRINGE = 0.2


class Operation(NamedTuple):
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


def _packed(field: Complex) -> list[float]:
    """The highest order, then each order's normal and skew part."""
    top = int(np.flatnonzero(field).max(initial=0))
    return [top, *field[: top + 1].view(float)]


def _kick(field: Complex, span: float) -> Iterator[Operation]:
    """The field over the length `span`. Its normal orders up to the octupole merge with the next kicks."""
    rest = span * field
    merging = rest[1:4].real.copy()
    if merging.any():
        yield Operation(KICK, linear_parts.thin_magnet(*(merging * (1, 2, 6))), span)
    rest[1:4] -= merging
    if rest[0].real:
        yield Operation(KICK, linear_parts.steering(-rest[0].real))
        rest[0] -= rest[0].real
    if rest.any():
        yield Operation(MULTIPOLE, np.array(_packed(rest)))


def _linear_body(length: float, h: float, k1: float) -> list[Operation]:
    kick, drift = linear_parts.body(length, h, k1)
    if not (h or k1):
        return [Operation(DRIFT, drift)]
    return [Operation(KICK, kick), Operation(DRIFT, drift), Operation(KICK, kick)]


def _piece(length: float, h: float, k1: float, others: Complex) -> list[Operation]:
    """A short piece of a magnet: exact if it is linear, else with the other fields as kicks inside it."""
    if not others.any():
        return _linear_body(length, h, k1)
    gaps, weights = _SPLITTING
    row = _linear_body(gaps[0] * length, h, k1)
    for weight, gap in zip(weights, gaps[1:], strict=True):
        row += [*_kick(others, weight * length), *_linear_body(gap * length, h, k1)]
    return row


def _radiation(physics: Physics, length: float, h: float, field: Complex) -> Operation:
    strength = C_GAMMA * physics.energy**3 / math.tau * length
    return Operation(RADIATION, np.array([strength, h, *_packed(field)]))


def _count_of_pieces(e: Element, others: Complex) -> int:
    phase = focusing_phase(e.length, e.angle, e.normal(1))
    needs = [1.0, phase / linear_parts.LONGEST_PHASE]
    if others.any():
        orders = np.arange(2, len(others))
        gradient = float(orders * np.abs(others[2:]) @ _AMPLITUDE ** (orders - 1))
        needs += [
            abs(e.length) * math.sqrt(abs(others[1])) / _SKEW_PHASE,
            abs(e.length) * math.sqrt(gradient) / _NONLINEAR_PHASE,
        ]
    if not max(needs) < _MOST_PIECES:
        raise InputError(f"{e!r} is far too strong for its length: check its units.")
    return math.ceil(max(needs))


def _face(e: Element, edge: float, fint: float) -> Iterator[Operation]:
    h = e.angle / e.length
    fringe = fringe_angle(h, edge, e.gap * fint)
    if abs(fringe) > _LARGEST_FRINGE:
        raise InputError(f"The tracker cannot take the fringe field of {e.name!r}, of {fringe:.2g} rad.")
    if h and (edge or fringe):
        yield Operation(KICK, linear_parts.face(h, edge, fringe))


def _thick(e: Element, physics: Physics) -> Iterator[Operation]:
    h = e.angle / e.length
    k1 = e.normal(1)
    field = own_field(e)
    others = field.copy()
    others[1] -= k1
    count = _count_of_pieces(e, others)
    length = e.length / count
    if physics.damping and (h or k1):
        outer, inner = (_piece(share * length, h, k1, others) for share in (_GAUSS, 1 - 2 * _GAUSS))
        radiation = _radiation(physics, length / 2, h, field)
        piece = [*outer, radiation, *inner, radiation, *outer]
    else:
        piece = _piece(length, h, k1, others)
    yield from _face(e, e.e1, e.fint1)
    yield from piece * count
    yield from _face(e, e.e2, e.fint2)


def _wiggler(e: Element, physics: Physics) -> Iterator[Operation]:
    """The mean over a period: exact linear motion, with kicks for the field's growth towards the poles."""
    pieces = phase_of(e) / _WIGGLER_PHASE
    if not pieces < _MOST_PIECES:
        raise InputError(f"{e!r} is far too strong for its length: check its units.")
    count = max(1, math.ceil(pieces))
    length = e.length / count
    wave_number = math.tau / e.period
    swing = e.curvature / wave_number
    rms_field = np.array([e.curvature / math.sqrt(2)], dtype=complex)

    def linear(share: float) -> list[Operation]:
        kick, drift = linear_parts.wiggler_body(share * length, e.curvature, swing)
        return [Operation(KICK, kick), Operation(DRIFT, drift), Operation(KICK, kick)]

    gaps, weights = _SPLITTING
    piece = linear(gaps[0])
    for weight, gap in zip(weights, gaps[1:], strict=True):
        piece.append(Operation(WIGGLER, np.array([weight * length * swing**2 / 8, 2 * wave_number])))
        if physics.damping:
            piece.append(_radiation(physics, weight * length, 0.0, rms_field))
        piece += linear(gap)
    yield from piece * count


def _thin(e: Element, physics: Physics) -> Iterator[Operation]:
    field = own_field(e)
    h = e.angle / e.radiation_length if e.radiation_length else 0.0
    halves = 2 if physics.damping and h else 1
    for half in range(halves):
        if half:
            yield _radiation(physics, e.radiation_length, h, field / e.radiation_length)
        if e.angle:
            yield Operation(KICK, linear_parts.thin_magnet(angle=e.angle / halves, h=h))
        yield from _kick(field, 1 / halves)


def _cavity(e: Element, physics: Physics) -> Iterator[Operation]:
    """As in pyAT: the particles move at c, and a cavity off the harmonic slips in phase each turn."""
    cycles = e.harmonic * (lorentz_beta(physics.energy) if e.harmonic % 1 else 1.0)
    wave_number = math.tau * cycles / physics.circumference
    half = _linear_body(e.length / 2, 0.0, 0.0) if e.length else []
    yield from half
    yield Operation(CAVITY, np.array([e.voltage / physics.energy, e.phase, wave_number, cycles % 1]))
    yield from half


def affine(matrix: Real, shift: Real | None = None) -> Operation:
    """z → matrix·z + shift."""
    return Operation(AFFINE, np.column_stack((matrix, np.zeros(6) if shift is None else shift)))


def _interior(e: Element, physics: Physics) -> Iterator[Operation]:
    """All between the element's apertures, in its own frame."""
    if e.kind == "cavity" and physics.rf and e.voltage and e.harmonic > 0:
        yield from _cavity(e, physics)
    elif e.kind == "energy_loss" and physics.rf:
        yield Operation(ENERGY_LOSS, np.array([e.energy_loss / physics.energy]))
    elif e.kind == "matrix":
        matrix = np.reshape(e.matrix, (6, 6))
        if not physics.rf and not np.array_equal(matrix[4], np.eye(6)[4]):
            raise InputError(f"The matrix {e.name!r} changes the momentum, so it cannot be tracked in 4D.")
        yield affine(matrix)
    elif e.kind == "rotation":
        yield affine(roll_matrix(e.tilt))
    elif e.solenoid:
        yield Operation(SOLENOID, np.array([e.length, e.solenoid]))
    elif e.curvature:
        yield from _wiggler(e, physics)
    elif e.length:
        yield from _thick(e, physics)
    elif e.kind in (*THIN_MAGNETS, "corrector"):
        yield from _thin(e, physics)


def _frames(e: Element) -> tuple[list[Operation], list[Operation]]:
    """Into the frame of a rolled or misaligned magnet, and back."""
    if e.misalignment:
        placed = misalignment_attributes(e.length, e.angle if e.length else 0.0, e.misalignment, e.tilt)
        return [affine(placed["R1"], placed["R1"] @ placed["T1"])], [affine(placed["R2"], placed["T2"])]
    if e.tilt and (e.angle or e.kn or e.ks or e.hkick or e.vkick or e.curvature):
        return [affine(roll_matrix(e.tilt))], [affine(roll_matrix(-e.tilt))]
    return [], []


def _walls(e: Element, distance: float) -> list[Operation]:
    """The test of an element's apertures, `distance` [m] behind its entrance, in the lattice's frame."""
    if not e.has_walls:
        return []
    walls = apertures_of(e, distance)
    edges = walls["rectangle"] or (-math.inf, math.inf, -math.inf, math.inf)
    curvatures = [1 / axis**2 for axis in walls["aperture"] or (math.inf, math.inf)]
    dx, dy, roll, _ = walls["wall_place"] or WallPlace()
    return [Operation(APERTURE, np.array([*edges, *curvatures, dx, dy, math.cos(roll), math.sin(roll)]))]


def operations_of(e: Element, physics: Physics) -> list[Operation]:
    """Apertures are tested at both ends of an element, as in pyAT."""
    into, back = _frames(e)
    return [*_walls(e, 0.0), *into, *_interior(e, physics), *back, *(_walls(e, e.length) if e.length else ())]
