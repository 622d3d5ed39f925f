"""A lattice's higher-order chromaticity, tune shifts and driving terms, from the tracker's tables.

They are summed in NumPy, so nothing is compiled. The lattice must be flat, upright and without kicks.
A wiggler counts with its focusing, but not with the growth of its field towards the poles.
"""

import math
from typing import NamedTuple

import numpy as np

from ..lattice.model import Lattice
from ..optics.linear import lattice_optics, uncoupled_mode
from ..optics.newton import close_orbits
from ..physics import nonlinear
from ..support.arrays import Complex, Real
from . import linear_parts
from .operations import STEP, Physics
from .program import Program, program_of


class _Kicks(NamedTuple):
    """[kick, momentum]: each kick is followed by its drift. The last two have K2·l/2 and K3·l/6."""

    force: Real
    focus_x: Real
    focus_y: Real
    drift_x: Real
    drift_y: Real
    sextupole: Real
    octupole: Real


def _kicks(program: Program, deltas: Real) -> _Kicks:
    codes, rows, _ = program.order.T
    steps = codes == STEP
    table = np.zeros((len(codes), len(_Kicks._fields), len(deltas)))
    table[steps, :5] = linear_parts.at_momenta(program.steps, deltas).transpose(1, 0, 2)[rows[steps]]
    table[steps, 5] = program.sextupoles[rows[steps], None]
    table[steps, 6] = program.octupoles[rows[steps], None]
    return _Kicks(*table.transpose(1, 0, 2))


def _matrices(focus: Real, drift: Real) -> Real:
    """[kick, momentum, 2, 2] from the start to behind each drift, by doubling the span of the products."""
    total = np.stack((1 - drift * focus, drift, -focus, np.ones_like(focus)), axis=-1).reshape(
        *focus.shape, 2, 2
    )
    span = 1
    while span < len(total):
        total[span:] = total[span:] @ total[:-span]
        span *= 2
    return total


def _at_kicks(matrices: Real) -> Real:
    """The matrices from the start up to each kick."""
    return np.concatenate((np.broadcast_to(np.eye(2), matrices[:1].shape), matrices[:-1]))


def _orbit_at_kicks(k: _Kicks) -> Real:
    """[kick, momentum]: x of the closed orbit. Each round takes the kicks as linear about the last one's."""
    from_start = np.zeros((*k.force.shape, 2))
    from_forces = np.zeros_like(k.force)

    def at_kicks(start: Real) -> Real:
        return np.asarray((from_start * start.T).sum(axis=-1) + from_forces)

    def one_turn(start: Real) -> tuple[Real, Real]:
        nonlocal from_start, from_forces
        x = at_kicks(start)
        matrices = _matrices(k.focus_x + 2 * k.sextupole * x + 3 * k.octupole * x**2, k.drift_x)
        force = k.force + k.sextupole * x**2 + 2 * k.octupole * x**3
        from_start = _at_kicks(matrices)[..., 0, :]
        carried_back = np.cumsum(from_start[..., ::-1] * (-1, 1) * force[..., None], axis=0)
        from_forces = (from_start * carried_back).sum(axis=-1)
        return np.einsum("mij,mj->im", matrices[-1], start.T + carried_back[-1]), matrices[-1]

    return at_kicks(close_orbits(one_turn, np.zeros((2, k.force.shape[1]))))


def _tunes(k: _Kicks) -> Real:
    """[plane, momentum]: the fractional tunes about the closed orbit."""
    x = _orbit_at_kicks(k)
    feed_down = 2 * k.sextupole * x + 3 * k.octupole * x**2
    turns = np.array(
        [_matrices(k.focus_x + feed_down, k.drift_x)[-1], _matrices(k.focus_y - feed_down, k.drift_y)[-1]]
    )
    tunes: Real = np.sign(turns[..., 0, 1]) * np.arccos(np.trace(turns, axis1=-2, axis2=-1) / 2) / math.tau
    return tunes


def _mode(focus: Real, drift: Real, plane: str) -> Complex:
    """√β exp(iμ) at each kick."""
    matrices = _matrices(focus, drift)
    mode: Complex = _at_kicks(matrices)[:, 0, 0] @ uncoupled_mode(matrices[-1, 0], plane)
    return mode


def _geometric(k: _Kicks, tunes: tuple[float, float]) -> nonlinear.Nonlinear:
    x = _mode(k.focus_x, k.drift_x, "horizontal")
    y = _mode(k.focus_y, k.drift_y, "vertical")
    driven = {
        key: k.sextupole[:, 0] * function for key, function in nonlinear.driving_functions(x, y).items()
    }

    def pair_sum(a: str, b: str) -> float:
        """Each kick with all those before it, and with half of itself."""
        half_turn = math.pi * nonlinear.RESONANCES[a].tune(tunes)
        total = 0j
        for later, earlier in ((driven[a], driven[b]), (driven[b], driven[a])):
            total += complex(np.vdot(np.cumsum(earlier) - earlier / 2, later))
        return float((total * np.exp(-1j * half_turn)).real) / math.sin(half_turn)

    sums = {key: (complex(terms.sum()), float(np.abs(terms).sum())) for key, terms in driven.items()}
    beta_x = np.abs(x) ** 2
    beta_y = np.abs(y) ** 2
    octupoles = np.array([beta_x**2, beta_x * beta_y, beta_y**2]) @ k.octupole[:, 0]
    return nonlinear.geometric_terms(tunes, sums, pair_sum, octupoles)


def lattice_nonlinear(period: Lattice) -> nonlinear.Nonlinear:
    """The nonlinear terms of all periods. On a period's third-order resonance, only the chromatic ones."""
    optics = lattice_optics(Lattice(period.line, period.energy))
    tunes = optics.tune_x, optics.tune_y
    program = program_of(period.line.elements, Physics(period.energy, period.length))
    reach = nonlinear.momentum_reach(tunes, np.array([optics.natural["expanded"], optics.from_sextupoles]))
    found = nonlinear.chromatic_terms(lambda deltas: _tunes(_kicks(program, deltas)), reach)
    if program.sextupoles.any() and not nonlinear.is_resonant(tunes):
        found = nonlinear.joined(found, _geometric(_kicks(program, np.zeros(1)), tunes))
    for side in found:
        side.update(
            {key: period.periods * value for key, value in side.items() if key not in nonlinear.RESONANCES}
        )
    return found
