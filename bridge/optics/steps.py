"""Elements as rows of short steps, each with its matrix on (x, px, y, py, δ).

A step is a piece of a body, a thin magnet, a pole face, a roll about the beam axis, a change of frame at
a misaligned magnet, or a given matrix. The matrices are those about the design orbit.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import THIN_MAGNETS, Element, phase_of
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError

# A piece advances the phase so little that four Gauss points integrate it to 1e-11.
_PIECE_PHASE = 0.25
_PIECE_LENGTH = 0.3  # [m] only so that β in a long drift is drawn as a curve
_MOST_PIECES = 1000


class Step(NamedTuple):
    length: float = 0.0
    h: float = 0.0
    k1: float = 0.0
    k1s: float = 0.0
    k2: float = 0.0
    k2s: float = 0.0
    solenoid: float = 0.0
    thin: float = 0.0
    """1 where the strengths are integrated."""
    face: float = 0.0
    """+1 at an entrance, −1 at an exit."""
    edge: float = 0.0
    fringe: float = 0.0
    """The angle by which the fringe field lowers the edge in the vertical plane."""
    roll: float = 0.0
    rolled: float = 0.0
    """1 where the step ends in a magnet's rolled frame."""
    angle: float = 0.0
    """Of a thin bend. Its `h` is this over the length that it stands for."""
    matrix: float = 0.0
    """For a matrix element, its place in `Steps.given`, counted from 1."""
    span: float = 0.0
    """The length of a matrix element, which has no body."""
    wiggle: float = 0.0
    """A wiggler's peak curvature [1/m]. Its body is the mean over a period, with no `h`."""
    swing: float = 0.0
    """The largest angle [rad] of the orbit in a wiggler: its peak curvature over its wave number."""
    face_damping: float = 0.0
    """h²·tan(edge) [1/m²] of a pole face, which takes that times the dispersion from I4."""
    shift: float = 0.0
    """+1 into the frame of a misaligned magnet, and −1 out of it."""


_ROW = np.dtype([(name, float) for name in Step._fields])


@dataclass(frozen=True, eq=False)
class Steps:
    """The distinct steps of a row of elements, and the order in which the beam meets them."""

    table: NDArray[np.void]
    order: NDArray[np.intp]
    matrices: Real
    given: Real
    """The 6 × 6 matrices of the matrix elements."""
    ends: NDArray[np.intp]
    """For each element, the place in `order` of its last step."""


def whole_pieces(e: Element, needed: float) -> int:
    """The number of pieces that an element needs, rounded up."""
    if not needed < _MOST_PIECES:
        raise InputError(f"{e!r} is far too strong for its length: check its units.")
    return max(1, math.ceil(needed))


def _own_steps(e: Element) -> Iterator[Step]:
    """The steps of an element in its own, possibly rolled, frame."""
    k1 = e.normal(1)
    k1s = e.skew(1)
    k2 = e.normal(2)
    k2s = e.skew(2)
    if e.kind in THIN_MAGNETS or (e.moves_orbit and not e.length):
        h = e.angle / e.radiation_length if e.radiation_length else 0.0
        yield Step(h=h, k1=k1, k1s=k1s, k2=k2, k2s=k2s, thin=1.0, angle=e.angle)
    if not e.length:
        return
    h = e.angle / e.length
    count = max(whole_pieces(e, phase_of(e) / _PIECE_PHASE), int(min(16, e.length / _PIECE_LENGTH)))
    if h:
        yield _face(h, k1, 1.0, e.e1, e.gap * e.fint1)
    swing = e.curvature * e.period / math.tau
    body = Step(e.length / count, h, k1, k1s, k2, k2s, e.solenoid, wiggle=e.curvature, swing=swing)
    yield from [body] * count
    if h:
        yield _face(h, k1, -1.0, e.e2, e.gap * e.fint2)


def _face(h: float, k1: float, side: float, edge: float, gap_times_fint: float) -> Step:
    fringe = fringe_angle(h, edge, gap_times_fint)
    return Step(h=h, k1=k1, face=side, edge=edge, fringe=fringe, face_damping=h * h * math.tan(edge))


def fringe_angle(h: float, edge: float, gap_times_fint: float) -> float:
    """By how much [rad] the fringe field lowers a pole face's angle in the vertical plane."""
    return h * gap_times_fint * (1 + math.sin(edge) ** 2) / math.cos(edge)


def _rolled(steps: Iterable[Step], tilt: float) -> list[Step]:
    """Each step between two rolls, so that the optics can be seen in the lattice's frame behind it."""
    if not tilt:
        return list(steps)
    into = Step(roll=tilt, rolled=1.0)
    back = Step(roll=-tilt)
    return [step for own in steps for step in (into, own._replace(rolled=1.0), back)]


def _steps(e: Element, given: dict[tuple[float, ...], int]) -> list[Step]:
    """`given` numbers the distinct matrices."""
    if e.kind == "rotation":
        return [Step(roll=e.tilt)]
    if e.kind == "matrix":
        steps = [Step(matrix=given.setdefault(e.matrix, len(given) + 1), span=e.length)]
    else:
        steps = _rolled(_own_steps(e), e.tilt)
    if e.face:
        steps += _rolled([Step(face_damping=e.face.curvature**2 * math.tan(e.face.edge))], e.face.tilt)
    return [Step(shift=1.0), *steps, Step(shift=-1.0)] if e.misalignment else steps


def steps_of(elements: Sequence[Element]) -> Steps:
    rows: dict[Step, int] = {Step(): 0}
    given: dict[tuple[float, ...], int] = {}
    known: dict[int, list[int]] = {}
    order = [0]
    ends = []
    for element in elements:
        if id(element) not in known:
            if "steps" not in element.memo or element.matrix:
                element.memo["steps"] = _steps(element, given)
            known[id(element)] = [rows.setdefault(step, len(rows)) for step in element.memo["steps"]]
        order += known[id(element)]
        ends.append(len(order) - 1)
        if len(order) > 8 * bounds.ELEMENTS:
            raise InputError("The magnets are far too strong for their lengths: check their units.")
    table = np.fromiter(chain.from_iterable(rows), float).view(_ROW)
    matrices = _thin_matrices(table) @ body_matrices(table, 1.0)
    given_matrices = np.array(list(given), dtype=float).reshape(-1, 6, 6)
    is_given = table["matrix"] > 0
    matrices[is_given] = given_matrices[table["matrix"][is_given].astype(int) - 1, :5, :5]
    return Steps(table, np.array(order), matrices, given_matrices, np.array(ends, dtype=np.intp))


def _trajectories(focusing: Real, length: Real) -> tuple[Real, Real, Real]:
    """C, S and (1 − C)/K for x″ + K x = 0, without cancellation as K → 0."""
    phase = np.sqrt(focusing.astype(complex)) * length
    sine = length * np.sinc(phase / np.pi).real
    return np.cos(phase).real, sine, length**2 / 2 * (np.sinc(phase / (2 * np.pi)) ** 2).real


def body_matrices(table: NDArray[np.void], fraction: float) -> Real:
    """Matrices over the first `fraction` of each step's length; the identity for thin steps."""
    length = table["length"] * fraction
    h = table["h"]
    k1 = table["k1"]
    m = np.tile(np.eye(5), (len(table), 1, 1))
    for i, focusing, source in ((0, k1 + h * h, h), (2, table["wiggle"] ** 2 / 2 - k1, 0 * h)):
        cosine, sine, versine = _trajectories(focusing, length)
        m[:, i, i] = m[:, i + 1, i + 1] = cosine
        m[:, i, i + 1] = sine
        m[:, i + 1, i] = -focusing * sine
        m[:, i, 4] = source * versine
        m[:, i + 1, 4] = source * sine
    for row in np.flatnonzero((length != 0) & ((table["k1s"] != 0) | (table["solenoid"] != 0))):
        m[row] = _coupled_body(Step(*table[row]), length[row])
    return m


def _coupled_body(step: Step, length: float) -> Real:
    from scipy.linalg import expm

    g = step.solenoid / 2
    generator = [
        [0, 1, g, 0, 0],
        [-step.k1 - step.h**2 - g * g, 0, step.k1s, g, step.h],
        [-g, 0, 0, 1, 0],
        [step.k1s, -g, step.k1 - g * g, 0, 0],
        [0, 0, 0, 0, 0],
    ]
    return np.asarray(expm(np.array(generator, dtype=float) * length), dtype=float)


def _thin_matrices(table: NDArray[np.void]) -> Real:
    m = np.tile(np.eye(5), (len(table), 1, 1))
    cosine = np.cos(table["roll"])
    sine = np.sin(table["roll"])
    for i in (0, 1):
        m[:, i, i] = m[:, i + 2, i + 2] = cosine
        m[:, i, i + 2] = sine
        m[:, i + 2, i] = -sine
    k1 = table["thin"] * table["k1"]
    m[:, 1, 0] = table["h"] * (np.tan(table["edge"]) - table["angle"]) - k1
    m[:, 1, 4] = table["angle"]
    m[:, 3, 2] = k1 - table["h"] * np.tan(table["edge"] - table["fringe"])
    m[:, 1, 2] = m[:, 3, 0] = table["thin"] * table["k1s"]
    return m


def accumulate(steps: Steps) -> Real:
    """The matrix from the start to the end of each step."""
    return running_products(steps.matrices[steps.order])


def running_products(total: Real) -> Real:
    """Replace each matrix of a row by its product with all before it."""
    # Products within blocks for all blocks at once, then across blocks: 2√n array operations.
    block = math.isqrt(len(total)) + 1
    with np.errstate(all="ignore"):
        for i in range(1, block):
            later = total[i::block]
            later[:] = later @ total[i - 1 :: block][: len(later)]
        for start in range(block, len(total), block):
            total[start : start + block] = total[start : start + block] @ total[start - 1]
    return total


def transfer_matrix(elements: Sequence[Element]) -> Real:
    """The 5 × 5 matrix of a row of elements."""
    matrix: Real = accumulate(steps_of(elements))[-1]
    return matrix


def matrix_with_path(e: Element) -> Real:
    """The 6 × 6 matrix of one upright magnet or drift, whose last row is the extra path length."""
    matrix = np.eye(6)
    matrix[:5, :5] = transfer_matrix([e])
    # The path's dependence on x and px follows from the dispersion, since the map is symplectic.
    matrix[5, :2] = matrix[0, :2] * matrix[1, 4] - matrix[1, :2] * matrix[0, 4]
    if e.kind == "bend" and e.angle:
        nodes, weights = np.polynomial.legendre.leggauss(8)
        h = e.angle / e.length
        versine = _trajectories(np.full(8, e.normal(1) + h * h), e.length * (1 + nodes) / 2)[2]
        matrix[5, 4] = h * h * e.length * float(weights @ versine) / 2
    return matrix
