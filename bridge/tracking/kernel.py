"""The compiled loops. Each innermost one runs over the particles of a block, so that it vectorises.

Importing this module imports Numba. A block is `z`: [coordinate, lane]. A lost particle has x = NaN.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Real

LANES = 32

# Numba's cache sees changes to this file only, so its constants stand here. A test holds them to
# `operations` and `linear_parts`.
STEP, MULTIPOLE, APERTURE, AFFINE, SOLENOID, CAVITY, RADIATION, ENERGY_LOSS, WIGGLER, QUADRATIC = range(10)
RECORD = -1
FORCE, FOCUS_X, FOCUS_Y, DRIFT_X, DRIFT_Y = range(5)
SLOPES = 5
"""What to add to one of those for its derivative by δ."""
POTENTIAL_SLOPE = 10
POWER_COUNT = 13
X, PX, Y, PY, DELTA, CT = range(6)

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Products and sums may fuse, but nothing is reordered, and NaN keeps its meaning."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # there is no folder in which the cache can be written
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """For the body of a loop: it is compiled as a part of its caller."""
    return cast(Function, numba.njit(inline="always")(function))


@compiled
def _set_powers(z: Real, powers: Real) -> None:
    """u⁻², u⁻¹, … of each particle."""
    for i in range(LANES):
        momentum = 1 + z[DELTA, i]
        powers[0, i] = momentum * momentum
        powers[1, i] = momentum
        powers[2, i] = 1
        powers[3, i] = 1 / momentum
    for n in range(4, POWER_COUNT):
        for i in range(LANES):
            powers[n, i] = powers[n - 1, i] * powers[3, i]


@compiled
def _sum_series(series: Real, row: int, powers: Real, table: Real) -> None:
    """One step's coefficients for each particle."""
    for column in range(table.shape[1]):
        for i in range(LANES):
            total = 0.0
            for n in range(POWER_COUNT):
                total += series[row, column, n] * powers[n, i]
            table[row, column, i] = total


@compiled
def _evaluate_field(z: Real, values: Real, row: int, first: int, field: Real) -> None:
    """By and Bx over Bρ, by Horner's rule from the packed coefficients at `values[row, first:]`."""
    top = int(values[row, first])
    normal = values[row, first + 2 * top + 1]
    skew = values[row, first + 2 * top + 2]
    for i in range(LANES):
        field[0, i] = normal
        field[1, i] = skew
    for n in range(top - 1, -1, -1):
        normal = values[row, first + 2 * n + 1]
        skew = values[row, first + 2 * n + 2]
        for i in range(LANES):
            by = field[0, i]
            bx = field[1, i]
            field[0, i] = by * z[X, i] - bx * z[Y, i] + normal
            field[1, i] = bx * z[X, i] + by * z[Y, i] + skew


@compiled
def _multipole(z: Real, values: Real, row: int, field: Real) -> None:
    _evaluate_field(z, values, row, 0, field)
    for i in range(LANES):
        z[PX, i] -= field[0, i]
        z[PY, i] += field[1, i]


@compiled
def _aperture(z: Real, values: Real, row: int) -> None:
    left = values[row, 0]
    right = values[row, 1]
    bottom = values[row, 2]
    top = values[row, 3]
    curvature_x = values[row, 4]
    curvature_y = values[row, 5]
    centre_x = values[row, 6]
    centre_y = values[row, 7]
    cosine = values[row, 8]
    sine = values[row, 9]
    for i in range(LANES):
        x = cosine * (z[X, i] - centre_x) + sine * (z[Y, i] - centre_y)
        y = cosine * (z[Y, i] - centre_y) - sine * (z[X, i] - centre_x)
        outside = (x < left) | (x > right) | (y < bottom) | (y > top)
        outside |= curvature_x * x * x + curvature_y * y * y > 1
        z[X, i] = math.nan if outside else z[X, i]


@compiled
def _affine(z: Real, values: Real, row: int, with_path: bool, result: Real) -> None:
    """In 4D only the first four coordinates change."""
    count = 6 if with_path else 4
    for j in range(count):
        for i in range(LANES):
            total = values[row, 7 * j + 6]
            for k in range(6):
                total += values[row, 7 * j + k] * z[k, i]
            result[j, i] = total
    for j in range(count):
        for i in range(LANES):
            z[j, i] = result[j, i]


@compiled
def _solenoid(z: Real, length: float, strength: float, with_path: bool) -> None:
    """Focusing in both planes by g = Bs/2Bρ, and a rotation."""
    g = strength / 2
    for i in range(LANES):
        x = z[X, i]
        px = z[PX, i]
        y = z[Y, i]
        py = z[PY, i]
        u = 1 / (1 + z[DELTA, i])
        if with_path:
            z[CT, i] += length * u * u * ((px + g * y) ** 2 + (py - g * x) ** 2) / 2
        c = math.cos(g * u * length)
        s = math.sin(g * u * length)
        x, px = c * x + s * px / g, c * px - s * g * x
        y, py = c * y + s * py / g, c * py - s * g * y
        z[X, i] = c * x + s * y
        z[PX, i] = c * px + s * py
        z[Y, i] = c * y - s * x
        z[PY, i] = c * py - s * px


@compiled
def _wiggler(z: Real, height: float, rate: float, with_path: bool) -> None:
    """The potential u·height·cosh(rate·y), without its constant and quadratic terms."""
    for i in range(LANES):
        u = 1 / (1 + z[DELTA, i])
        phase = rate * z[Y, i]
        z[PY, i] -= u * height * rate * (math.sinh(phase) - phase)
        if with_path:
            z[CT, i] += u * u * height * (math.cosh(phase) - 1 - phase * phase / 2)


@compiled
def _cavity(z: Real, values: Real, row: int, turn: int) -> None:
    height = values[row, 0]
    wave_number = values[row, 2]
    phase = values[row, 1] + math.tau * values[row, 3] * turn
    for i in range(LANES):
        z[DELTA, i] += height * math.sin(phase + wave_number * z[CT, i])


@compiled
def _lose_energy(z: Real, fractions: Real) -> None:
    """The loss is `fractions[0]`·(1 + δ)², along the particle's direction."""
    for i in range(LANES):
        part = fractions[0, i] * (1 + z[DELTA, i])
        z[DELTA, i] -= part * (1 + z[DELTA, i])
        z[PX, i] -= part * z[PX, i]
        z[PY, i] -= part * z[PY, i]


@compiled
def _radiate(z: Real, values: Real, row: int, field: Real) -> None:
    """In proportion to the path length and to the square of the field across the path."""
    strength = values[row, 0]
    h = values[row, 1]
    _evaluate_field(z, values, row, 2, field)
    for i in range(LANES):
        u = 1 / (1 + z[DELTA, i])
        forward = 1 + h * z[X, i]
        slope_x = u * z[PX, i]
        slope_y = u * z[PY, i]
        by = field[0, i] + h
        bx = field[1, i]
        slopes = slope_x**2 + slope_y**2
        across = ((bx**2 + by**2) * forward**2 + (bx * slope_y - by * slope_x) ** 2) / (forward**2 + slopes)
        field[0, i] = strength * across * (forward + slopes / 2)
    _lose_energy(z, field)


@compiled
def _quadratic(z: Real, values: Real, row: int, factors: Real) -> None:
    """Add a polynomial of second order in x, px, y, py and δ.

    The row holds its centre, and then for each product of two of those five and 1 the six coefficients.
    """
    for j in range(CT):
        for i in range(LANES):
            factors[j, i] = z[j, i] - values[row, j]
    for i in range(LANES):
        factors[CT, i] = 1
    place = CT
    for first in range(6):
        for second in range(first, 6):
            for j in range(6):
                coefficient = values[row, place]
                place += 1
                for i in range(LANES):
                    z[j, i] += coefficient * factors[first, i] * factors[second, i]


@inlined
def _octupole(z: Real, strength: float, i: int) -> None:
    """One particle's kick by an octupole of K3·l/6 = `strength`."""
    x = z[X, i]
    y = z[Y, i]
    z[PX, i] -= strength * x * (x * x - 3 * y * y)
    z[PY, i] += strength * y * (3 * x * x - y * y)


@inlined
def _step(z: Real, table: Real, row: int, mu: float, i: int) -> None:
    """One particle's kick, with a sextupole of K2·l/2 = `mu`, and its drift."""
    x = z[X, i]
    y = z[Y, i]
    px = z[PX, i] + table[row, FORCE, i] + mu * y * y - (table[row, FOCUS_X, i] + mu * x) * x
    py = z[PY, i] - (table[row, FOCUS_Y, i] - 2 * mu * x) * y
    z[X, i] = x + table[row, DRIFT_X, i] * px
    z[PX, i] = px
    z[Y, i] = y + table[row, DRIFT_Y, i] * py
    z[PY, i] = py


@compiled
def _step_at_one_momentum(z: Real, shared: Real, row: int, mu: float) -> None:
    """`_step` for a whole block, with one set of coefficients."""
    force = shared[row, FORCE]
    focus_x = shared[row, FOCUS_X]
    focus_y = shared[row, FOCUS_Y]
    drift_x = shared[row, DRIFT_X]
    drift_y = shared[row, DRIFT_Y]
    for i in range(LANES):
        x = z[X, i]
        y = z[Y, i]
        px = z[PX, i] + force + mu * y * y - (focus_x + mu * x) * x
        py = z[PY, i] - (focus_y - 2 * mu * x) * y
        z[X, i] = x + drift_x * px
        z[PX, i] = px
        z[Y, i] = y + drift_y * py
        z[PY, i] = py


@compiled
def _shared_coefficients(series: Real, z: Real, powers: Real, with_path: bool) -> Real:
    """[step, coefficient] if all particles keep one momentum, and else no rows.

    A ring with errors has so many different steps that a table for each particle would not fit the cache.
    """
    is_shared = not with_path and not math.isnan(z[DELTA, 0])
    for i in range(LANES):
        is_shared &= z[DELTA, i] == z[DELTA, 0] or math.isnan(z[DELTA, i])
    shared = np.zeros((len(series) if is_shared else 0, SLOPES))
    for row in range(len(shared)):
        for column in range(SLOPES):
            for n in range(POWER_COUNT):
                shared[row, column] += series[row, column, n] * powers[n, 0]
    return shared


@inlined
def _step_with_path(z: Real, table: Real, row: int, mu: float, i: int) -> None:
    """The path grows by −∂H/∂δ of the kick and of the drift."""
    x = z[X, i]
    y = z[Y, i]
    squares = table[row, SLOPES + FOCUS_X, i] * x * x + table[row, SLOPES + FOCUS_Y, i] * y * y
    linear = table[row, SLOPES + FORCE, i] * x - table[row, POTENTIAL_SLOPE, i]
    _step(z, table, row, mu, i)
    px = z[PX, i]
    py = z[PY, i]
    squares += table[row, SLOPES + DRIFT_X, i] * px * px + table[row, SLOPES + DRIFT_Y, i] * py * py
    z[CT, i] += linear - squares / 2


@compiled
def run_block(
    order: NDArray[np.int32],
    series: Real,
    sextupoles: Real,
    octupoles: Real,
    values: Real,
    with_path: bool,
    block: Real,
    first_turn: int,
    turns: int,
    survived: NDArray[np.int64],
    history: Real,
) -> None:
    """Track one block in place, and count the turns. `history` is [turn, coordinate, lane] or empty.

    In a single turn, each RECORD fills one more row of it.
    """
    z = np.empty((6, LANES))
    powers = np.empty((POWER_COUNT, LANES))
    scratch = np.empty((6, LANES))
    table = np.empty((len(series), series.shape[1] if with_path else SLOPES, LANES))
    # The coefficients of a step are summed again only if δ has changed since they last were.
    summed_at = np.full(len(series), -1)
    changes = 0
    for j in range(6):
        for i in range(LANES):
            z[j, i] = block[j, i]
    _set_powers(z, powers)
    shared = _shared_coefficients(series, z, powers, with_path)
    for turn in range(turns):
        for place in range(len(order)):
            code = order[place, 0]
            row = order[place, 1]
            if code == STEP:
                if not len(shared) and summed_at[row] != changes:
                    _sum_series(series, row, powers, table)
                    summed_at[row] = changes
                mu = sextupoles[row]
                octupole = octupoles[row]
                if octupole:
                    for i in range(LANES):
                        _octupole(z, octupole, i)
                if len(shared):
                    _step_at_one_momentum(z, shared, row, mu)
                elif with_path:
                    for i in range(LANES):
                        _step_with_path(z, table, row, mu, i)
                else:
                    for i in range(LANES):
                        _step(z, table, row, mu, i)
            elif code == MULTIPOLE:
                _multipole(z, values, row, scratch)
            elif code == RECORD:
                for j in range(6):
                    for i in range(LANES):
                        history[1 + row, j, i] = z[j, i]
            elif code == APERTURE:
                _aperture(z, values, row)
            elif code == SOLENOID:
                _solenoid(z, values[row, 0], values[row, 1], with_path)
            elif code == WIGGLER:
                _wiggler(z, values[row, 0], values[row, 1], with_path)
            elif code == AFFINE:
                _affine(z, values, row, with_path, scratch)
                if (
                    with_path
                    and abs(values[row, 7 * DELTA + CT]) + abs(values[row, 7 * DELTA + DELTA] - 1) > 0
                ):
                    _set_powers(z, powers)
                    changes += 1
            else:
                if code == CAVITY:
                    _cavity(z, values, row, first_turn + turn)
                elif code == RADIATION:
                    _radiate(z, values, row, scratch)
                elif code == QUADRATIC:
                    _quadratic(z, values, row, scratch)
                else:
                    for i in range(LANES):
                        scratch[0, i] = values[row, 0]
                    _lose_energy(z, scratch)
                _set_powers(z, powers)
                changes += 1
        if not _count_survivors(z, survived):
            break
        if len(history):
            for j in range(6):
                for i in range(LANES):
                    history[turn, j, i] = z[j, i]
    for j in range(6):
        for i in range(LANES):
            block[j, i] = z[j, i]


@compiled
def _count_survivors(z: Real, survived: NDArray[np.int64]) -> int:
    """As in pyAT, a particle is lost if any coordinate but the path length passes 1."""
    count = 0
    for i in range(LANES):
        inside = True
        for j in range(CT):
            inside &= abs(z[j, i]) <= 1
        if inside:
            survived[i] += 1
            count += 1
        else:
            for j in range(6):
                z[j, i] = math.nan
    return count
