"""Elements as rows of short steps, each with its matrix on (x, px, y, py, δ).

A step is a piece of a body, a thin multipole, a pole face or a roll about the beam axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from .element import Element, phase_of

# A piece advances the phase so little that four Gauss points integrate it to 1e-11.
_PIECE_PHASE = 0.25
_PIECE_LENGTH = 0.3  # [m] only so that β in a long drift is drawn as a curve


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


_ROW = np.dtype([(name, float) for name in Step._fields])


@dataclass(frozen=True, eq=False)
class Steps:
    """The distinct steps of a row of elements, and the order in which the beam meets them."""

    table: NDArray[np.void]
    order: NDArray[np.intp]
    matrices: Real
    ends: NDArray[np.intp]
    """For each element, the place in `order` of its last step."""


def _own_steps(e: Element) -> Iterator[Step]:
    k1, k1s, k2, k2s = e.normal(1), e.skew(1), e.normal(2), e.skew(2)
    if e.kind == "multipole":
        yield Step(k1=k1, k1s=k1s, k2=k2, k2s=k2s, thin=1.0)
    if not e.length:
        return
    h = e.angle / e.length
    pieces = phase_of(e) / _PIECE_PHASE
    if not pieces < 1000:
        raise InputError(f"{e!r} is far too strong for its length: check its units.")
    count = max(1, math.ceil(pieces), int(min(16, e.length / _PIECE_LENGTH)))
    faces = [
        Step(
            h=h,
            k1=k1,
            face=side,
            edge=edge,
            fringe=h * e.gap * fint * (1 + math.sin(edge) ** 2) / math.cos(edge),
        )
        for side, edge, fint in ((1.0, e.e1, e.fint1), (-1.0, e.e2, e.fint2))
        if h
    ]
    yield from faces[:1]
    yield from [Step(e.length / count, h, k1, k1s, k2, k2s, e.solenoid)] * count
    yield from faces[1:]


def _steps(element: Element) -> list[Step]:
    if element.kind == "rotation":
        return [Step(roll=element.tilt)]
    if not element.tilt:
        return list(_own_steps(element))
    into, back = Step(roll=element.tilt, rolled=1.0), Step(roll=-element.tilt)
    return [step for own in _own_steps(element) for step in (into, own._replace(rolled=1.0), back)]


def steps_of(elements: Sequence[Element]) -> Steps:
    rows: dict[Step, int] = {Step(): 0}
    known: dict[int, list[int]] = {}
    order, ends = [0], []
    for element in elements:
        if id(element) not in known:
            known[id(element)] = [rows.setdefault(step, len(rows)) for step in _steps(element)]
        order += known[id(element)]
        ends.append(len(order) - 1)
        if len(order) > 8 * bounds.ELEMENTS:
            raise InputError("The magnets are far too strong for their lengths: check their units.")
    table = np.array(list(rows), dtype=float).view(_ROW)[:, 0]
    matrices = _thin_matrices(table) @ body_matrices(table, 1.0)
    return Steps(table, np.array(order), matrices, np.array(ends, dtype=np.intp))


def _trajectories(focusing: Real, length: Real) -> tuple[Real, Real, Real]:
    """C, S and (1 − C)/K for x″ + K x = 0, without cancellation as K → 0."""
    phase = np.sqrt(focusing.astype(complex)) * length
    sine = length * np.sinc(phase / np.pi).real
    return np.cos(phase).real, sine, length**2 / 2 * (np.sinc(phase / (2 * np.pi)) ** 2).real


def body_matrices(table: NDArray[np.void], fraction: float) -> Real:
    """Matrices over the first `fraction` of each step's length; the identity for thin steps."""
    length, h, k1 = table["length"] * fraction, table["h"], table["k1"]
    m = np.tile(np.eye(5), (len(table), 1, 1))
    for i, focusing, source in ((0, k1 + h * h, h), (2, -k1, 0 * h)):
        cosine, sine, versine = _trajectories(focusing, length)
        m[:, i, i] = m[:, i + 1, i + 1] = cosine
        m[:, i, i + 1], m[:, i + 1, i] = sine, -focusing * sine
        m[:, i, 4], m[:, i + 1, 4] = source * versine, source * sine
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
    cosine, sine = np.cos(table["roll"]), np.sin(table["roll"])
    for i in (0, 1):
        m[:, i, i] = m[:, i + 2, i + 2] = cosine
        m[:, i, i + 2], m[:, i + 2, i] = sine, -sine
    k1 = table["thin"] * table["k1"]
    m[:, 1, 0] = table["h"] * np.tan(table["edge"]) - k1
    m[:, 3, 2] = k1 - table["h"] * np.tan(table["edge"] - table["fringe"])
    m[:, 1, 2] = m[:, 3, 0] = table["thin"] * table["k1s"]
    return m


def accumulate(steps: Steps) -> Real:
    """The matrix from the start to the end of each step."""
    total = steps.matrices[steps.order]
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
