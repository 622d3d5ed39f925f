"""The compiled maps. Each variable holds one coordinate of a whole block of particles: see `lanes`.

Importing this module imports Numba. A block is `z`: [coordinate, lane]. A lost particle has x = NaN.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Real
from .lanes import LANES, NARROW, Lanes, cos, exp, load, nan_where_above, sin, spread, store

# Numba's cache sees changes to this file only, so its constants stand here. A test holds them to
# `operations` and `linear_parts`.
STEP, MULTIPOLE, APERTURE, AFFINE, CURVE, FACE, QUADRUPOLE_END = range(7)
SOLENOID, WIGGLER, MATRIX, CAVITY, RADIATION, ENERGY_LOSS, QUADRATIC, RECORD = range(7, 15)
FORCE, FOCUS_X, FOCUS_Y, DRIFT_X, DRIFT_Y, BENDING, POTENTIAL = 0, 1, 4, 7, 11, 15, 18
CUBIC_X, CUBIC_Y = 21, 22
X, PX, Y, PY, DELTA, CT = range(6)

Function = TypeVar("Function", bound=Callable[..., Any])
Four = tuple[Lanes, Lanes, Lanes, Lanes]
Five = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
"""Products and sums may fuse, but nothing is reordered, and NaN keeps its meaning."""


def compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # there is no folder in which the cache can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For a function that takes or returns `Lanes`: it becomes a part of its caller."""
    return cast(
        Function,
        numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function),
    )


@inlined
def _transverse(z: Real) -> Four:
    return load(z, X), load(z, PX), load(z, Y), load(z, PY)


@inlined
def _store_transverse(z: Real, x: Lanes, px: Lanes, y: Lanes, py: Lanes) -> None:
    store(z, X, x)
    store(z, PX, px)
    store(z, Y, y)
    store(z, PY, py)


@inlined
def _field(values: Real, row: int, first: int, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """By and Bx over Bρ, by Horner's rule from the packed coefficients at `values[row, first:]`."""
    top = int(values[row, first])
    by = spread(values[row, first + 2 * top + 1], x)
    bx = spread(values[row, first + 2 * top + 2], x)
    for n in range(top - 1, -1, -1):
        normal, skew = values[row, first + 2 * n + 1], values[row, first + 2 * n + 2]
        by, bx = by * x + (normal - bx * y), bx * x + (skew + by * y)
    return by, bx


@inlined
def _quadratic_in(v: Lanes, steps: Real, row: int, first: int) -> Lanes:
    return steps[row, first] + v * (steps[row, first + 1] + v * steps[row, first + 2])


@inlined
def _coefficients(steps: Real, row: int, delta: Lanes, v: Lanes) -> Five:
    """A step's force, its focusing in x and y, and its drift lengths in x and y."""
    return (
        steps[row, FORCE] + delta * _quadratic_in(v, steps, row, BENDING),
        _quadratic_in(v, steps, row, FOCUS_X),
        _quadratic_in(v, steps, row, FOCUS_Y),
        steps[row, DRIFT_X] + v * _quadratic_in(v, steps, row, DRIFT_X + 1),
        steps[row, DRIFT_Y] + v * _quadratic_in(v, steps, row, DRIFT_Y + 1),
    )


@inlined
def _slope(v: Lanes, steps: Real, row: int, first: int) -> Lanes:
    """The derivative by v of a series of three terms."""
    return steps[row, first + 1] + v * (2 * steps[row, first + 2])


@inlined
def _slope_of_drift(v: Lanes, steps: Real, row: int, first: int) -> Lanes:
    return steps[row, first + 1] + v * (2 * steps[row, first + 2] + v * (3 * steps[row, first + 3]))


@inlined
def _within_walls(values: Real, row: int, x: Lanes, y: Lanes) -> Lanes:
    """x, or NaN outside. The row has four edges, two inverse squared half axes, a centre and a roll."""
    cosine, sine = values[row, 8], values[row, 9]
    across = cosine * (x - values[row, 6]) + sine * (y - values[row, 7])
    up = cosine * (y - values[row, 7]) - sine * (x - values[row, 6])
    x = nan_where_above(nan_where_above(x, values[row, 0], across), across, values[row, 1])
    x = nan_where_above(nan_where_above(x, values[row, 2], up), up, values[row, 3])
    return nan_where_above(x, values[row, 4] * across * across + values[row, 5] * up * up, 1.0)


@inlined
def _affine(values: Real, row: int, to: int, x: Lanes, px: Lanes, y: Lanes, py: Lanes, delta: Lanes) -> Lanes:
    """The coordinate `to` behind a 6 × 7 matrix, without its term in the path length."""
    at = 7 * to
    rest = values[row, at + 6] + values[row, at + DELTA] * delta
    return (
        rest
        + values[row, at] * x
        + values[row, at + PX] * px
        + values[row, at + Y] * y
        + values[row, at + PY] * py
    )


@inlined
def _curve(a: Lanes, b: Lanes, x: Lanes, px: Lanes, y: Lanes, py: Lanes) -> Five:
    """The flows of b·x·py²/2 and a·x·px²/2, which the exact bend has. Last comes the sum of the two."""
    vertical = b * x * py
    y = y + vertical
    px = px - 0.5 * b * py * py
    stretch = 1.0 + 0.5 * a * px
    return x * stretch * stretch, px / stretch, y, py, 0.5 * (vertical * py + a * x * px * px)


@inlined
def _face(shear: Lanes, rate: Lanes, x: Lanes, px: Lanes, y: Lanes, py: Lanes) -> Five:
    """The flows of shear·px·y²/2 and rate·x·(y py − x px/2) at a pole face, and last their sum."""
    first = 0.5 * shear * y * y
    x, py = x + first, py - shear * px * y
    stretch = 1.0 + 0.5 * rate * x
    shrink = 1.0 / stretch
    second = rate * x * (y * py - 0.5 * x * px)
    new_px = (px * stretch - rate * y * py) * stretch
    return x * shrink, new_px, y * stretch * stretch, py * shrink * shrink, first * px + second


@inlined
def _quadrupole_end(k: Lanes, x: Lanes, px: Lanes, y: Lanes, py: Lanes) -> Five:
    """The hard edge of Lee-Whiting: x += k (x³ + 3 x y²), y −= k (y³ + 3 x² y), and the momenta to match."""
    xx, yy = x * x, y * y
    along, mixed = 3.0 * k * (xx + yy), 6.0 * k * x * y
    scale = 1.0 / (1.0 - along * along + mixed * mixed)
    px, py = ((1.0 - along) * px + mixed * py) * scale, ((1.0 + along) * py - mixed * px) * scale
    dx, dy = k * x * (xx + 3.0 * yy), k * y * (yy + 3.0 * xx)
    return x + dx, px, y - dy, py, px * dx - py * dy


@compiled
def _sweep(program: Any, place: int, z: Real, shared: Real | None, with_path: bool | None) -> int:
    """All operations from `place` up to the first that is not done in registers, whose place is returned.

    `shared` holds each step's `_coefficients` if all particles have one momentum. Numba compiles a loop of
    its own for each argument that is None.
    """
    order, steps, sextupoles, octupoles, values = program
    x, px, y, py = _transverse(z)
    delta = load(z, DELTA)
    u = 1.0 / (1.0 + delta)
    v = u - 1.0
    # The path grows by −∂H/∂δ: by `path` itself, and by u²/2 times the sum of `squares`.
    path = squares = spread(0.0, x)
    potential = slope = bend = 0.0
    while place < len(order) and order[place, 0] <= QUADRUPOLE_END:
        code, row = order[place, 0], order[place, 1]
        place += 1
        if code == STEP:
            if shared is None:
                force, focus_x, focus_y, drift_x, drift_y = _coefficients(steps, row, delta, v)
            else:
                force, focus_x, focus_y = (
                    spread(shared[row, 0], x),
                    spread(shared[row, 1], x),
                    spread(shared[row, 2], x),
                )
                drift_x, drift_y = spread(shared[row, 3], x), spread(shared[row, 4], x)
            if with_path is not None:
                # δ·BENDING(v) is linear in δ and quadratic in v, because δ·v = −δ − v.
                b0, b1, b2 = steps[row, BENDING], steps[row, BENDING + 1], steps[row, BENDING + 2]
                path += (b0 - b1 + b2) * x
                squares += (_slope(v, steps, row, FOCUS_X) * x + (2 * (b1 - b2) + 4 * b2 * v)) * x
                squares += _slope(v, steps, row, FOCUS_Y) * y * y
                potential += steps[row, POTENTIAL]
                slope += steps[row, POTENTIAL + 1]
                bend += steps[row, POTENTIAL + 2]
            cubic_x, cubic_y = sextupoles[row] + steps[row, CUBIC_X], sextupoles[row] + steps[row, CUBIC_Y]
            if octupoles[row]:
                quartic = octupoles[row] * x
                px += force + (cubic_y + 3.0 * quartic) * y * y - (focus_x + (cubic_x + quartic) * x) * x
                py -= (focus_y - (2.0 * cubic_y + 3.0 * quartic) * x + octupoles[row] * y * y) * y
            else:
                px = px + (force + cubic_y * y * y) - (focus_x + cubic_x * x) * x
                py = py - (focus_y - 2.0 * cubic_y * x) * y
            if with_path is not None:
                squares += _slope_of_drift(v, steps, row, DRIFT_X) * px * px
                squares += _slope_of_drift(v, steps, row, DRIFT_Y) * py * py
            x, y = x + drift_x * px, y + drift_y * py
        elif code == MULTIPOLE:
            by, bx = _field(values, row, 0, x, y)
            px, py = px - by, py + bx
        elif code == AFFINE:
            if with_path is not None:
                path += _affine(values, row, CT, x, px, y, py, delta)
            x, px, y, py = (
                _affine(values, row, X, x, px, y, py, delta),
                _affine(values, row, PX, x, px, y, py, delta),
                _affine(values, row, Y, x, px, y, py, delta),
                _affine(values, row, PY, x, px, y, py, delta),
            )
        elif code == APERTURE:
            x = _within_walls(values, row, x, y)
        else:  # each of these has a Hamiltonian in proportion to u
            if code == CURVE:
                x, px, y, py, energy = _curve(values[row, 0] * u, values[row, 1] * u, x, px, y, py)
            elif code == FACE:
                x, px, y, py, energy = _face(values[row, 0] * u, values[row, 1] * u, x, px, y, py)
            else:
                x, px, y, py, energy = _quadrupole_end(values[row, 0] * u, x, px, y, py)
            if with_path is not None:
                path += u * energy
    _store_transverse(z, x, px, y, py)
    if with_path is not None:
        of_potential = v * v * (slope + v * (2 * bend)) - 2.0 * delta * (potential + v * (slope + v * bend))
        store(z, CT, load(z, CT) + path + 0.5 * u * u * squares + of_potential)
    return place


@compiled
def _solenoid(z: Real, length: float, strength: float, with_path: bool) -> None:
    """Focusing in both planes by g = Bs/2Bρ, and a rotation."""
    g = strength / 2
    x, px, y, py = _transverse(z)
    u = 1.0 / (1.0 + load(z, DELTA))
    if with_path:
        kinetic_x, kinetic_y = px + g * y, py - g * x
        store(z, CT, load(z, CT) + length / 2 * u * u * (kinetic_x * kinetic_x + kinetic_y * kinetic_y))
    c, s = cos(g * length * u), sin(g * length * u)
    x, px = c * x + s * px / g, c * px - s * g * x
    y, py = c * y + s * py / g, c * py - s * g * y
    _store_transverse(z, c * x + s * y, c * px + s * py, c * y - s * x, c * py - s * px)


@compiled
def _wiggler(z: Real, height: float, rate: float, with_path: bool) -> None:
    """The potential u·height·cosh(rate·y), without its constant and quadratic terms."""
    u = 1.0 / (1.0 + load(z, DELTA))
    phase = rate * load(z, Y)
    rising = 0.5 * exp(phase)
    falling = 0.25 / rising
    store(z, PY, load(z, PY) - height * rate * u * (rising - falling - phase))
    if with_path:
        store(z, CT, load(z, CT) + height * u * u * (rising + falling - 1.0 - 0.5 * phase * phase))


@compiled
def _matrix(z: Real, values: Real, row: int, with_path: bool) -> None:
    """A 6 × 7 matrix that changes δ or depends on the path. In 4D only the first four coordinates change."""
    x, px, y, py = _transverse(z)
    delta, path = load(z, DELTA), load(z, CT)
    for to in range(6 if with_path else 4):
        store(z, to, _affine(values, row, to, x, px, y, py, delta) + values[row, 7 * to + CT] * path)


@compiled
def _cavity(z: Real, values: Real, row: int, turn: int) -> None:
    """The row holds V/E, the phase, the wave number, and the slip in cycles a turn."""
    phase = values[row, 1] + math.tau * values[row, 3] * turn
    store(z, DELTA, load(z, DELTA) + values[row, 0] * sin(phase + values[row, 2] * load(z, CT)))


@inlined
def _lose_energy(z: Real, fraction: Lanes) -> None:
    """The loss is `fraction`·(1 + δ)², along the particle's direction."""
    momentum = 1.0 + load(z, DELTA)
    part = fraction * momentum
    store(z, DELTA, load(z, DELTA) - part * momentum)
    store(z, PX, load(z, PX) * (1.0 - part))
    store(z, PY, load(z, PY) * (1.0 - part))


@compiled
def _radiate(z: Real, values: Real, row: int) -> None:
    """In proportion to the path length and to the square of the field across the path."""
    strength, h = values[row, 0], values[row, 1]
    x, px, y, py = _transverse(z)
    by, bx = _field(values, row, 2, x, y)
    by += h
    u = 1.0 / (1.0 + load(z, DELTA))
    forward, slope_x, slope_y = 1.0 + h * x, u * px, u * py
    slopes = slope_x * slope_x + slope_y * slope_y
    along = bx * slope_y - by * slope_x
    across = ((bx * bx + by * by) * forward * forward + along * along) / (forward * forward + slopes)
    _lose_energy(z, strength * across * (forward + 0.5 * slopes))


@compiled
def _quadratic(z: Real, values: Real, row: int) -> None:
    """Add a polynomial of second order in x, px, y, py and δ.

    The row holds its centre, and then for each product of two of those five and 1 the six coefficients.
    """
    factors = np.ones((6, LANES))
    for j in range(CT):
        store(factors, j, load(z, j) - values[row, j])
    place = CT
    for first in range(6):
        for second in range(first, 6):
            product = load(factors, first) * load(factors, second)
            for j in range(6):
                store(z, j, load(z, j) + values[row, place] * product)
                place += 1


@compiled
def _shared_coefficients(steps: Real, z: Real) -> Real:
    """[step, coefficient] if all particles have one momentum, and else no rows."""
    delta = z[DELTA, 0]
    is_shared = not math.isnan(delta)
    for i in range(LANES):
        is_shared &= z[DELTA, i] == delta or math.isnan(z[DELTA, i])
    shared = np.zeros((len(steps) if is_shared else 0, 5))
    for row in range(len(shared)):
        for column, value in enumerate(_coefficients(steps, row, delta, 1.0 / (1.0 + delta) - 1.0)):
            shared[row, column] = value
    return shared


@compiled
def _turn(program: Any, z: Real, shared: Real, with_path: bool, turn: int, records: Real) -> None:
    order, _, _, _, values = program
    place = 0
    while True:
        if with_path:
            start = place
            for first in range(0, LANES, NARROW):
                place = _sweep(program, start, z[:, first : first + NARROW], None, True)
        elif len(shared):
            place = _sweep(program, place, z, shared, None)
        else:
            place = _sweep(program, place, z, None, None)
        if place == len(order):
            return
        code, row = order[place, 0], order[place, 1]
        place += 1
        if code == RECORD:
            for j in range(6):
                store(records[row], j, load(z, j))
        elif code == SOLENOID:
            _solenoid(z, values[row, 0], values[row, 1], with_path)
        elif code == WIGGLER:
            _wiggler(z, values[row, 0], values[row, 1], with_path)
        elif code == MATRIX:
            _matrix(z, values, row, with_path)
        elif code == CAVITY:
            _cavity(z, values, row, turn)
        elif code == RADIATION:
            _radiate(z, values, row)
        elif code == QUADRATIC:
            _quadratic(z, values, row)
        else:
            _lose_energy(z, spread(values[row, 0], load(z, X)))


@compiled
def run_block(
    program: Any,
    with_path: bool,
    z: Real,
    first_turn: int,
    survived: NDArray[np.int64],
    turns: int,
    noise: Real,
    history: Real,
) -> None:
    """Track one block in place, and count the turns. As in pyAT, a particle is also lost at a size of 1.

    `noise` and `history` are [turn, coordinate, lane] or empty. The one is added after each turn, and the
    other filled. In a single turn, each RECORD fills the row of `history` that it names.
    """
    shared = _shared_coefficients(program[1][: 0 if with_path else len(program[1])], z)
    for turn in range(turns):
        _turn(program, z, shared, with_path, first_turn + turn, history)
        count = 0
        for i in range(LANES):
            inside = True
            for j in range(CT):
                inside &= abs(z[j, i]) <= 1
            survived[i] += inside
            count += inside
            for j in range(6):
                z[j, i] = z[j, i] + (noise[turn, j, i] if len(noise) else 0.0) if inside else math.nan
                if len(history):
                    history[turn, j, i] = z[j, i]
        if not count:
            return
