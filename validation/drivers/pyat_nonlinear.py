"""Beyond linear optics in pyAT: tunes against δ, the one-turn map, `get_rdts`, and tracked tune shifts."""

import math
from typing import Any

import numpy as np

from mathieu_bridge.codes.pyat.conventions import import_at
from mathieu_bridge.physics import nonlinear
from mathieu_bridge.support.arrays import Complex, Pair, Real
from mathieu_bridge.tracking.orbits import NormalModes, normal_modes

from .interface import Values

MOST_SEXTUPOLES = 1200
"""`get_rdts` sums over all pairs of them."""
_SHORT = 1e-11
"""[m]"""
_ACTION = 1e-12
"""[m]: the shifts are far above rounding, and their next order is far below them."""
_MATRIX_STEP = 3e-7
"""[m]: with pyAT's usual step, the rounding about an orbit off momentum would show in ξ3."""
_PHASES = 8
_TURNS = (128, 1024)
_MOST_PASSAGES = 2_000_000
"""The limit of one particle's passages through elements."""
_BEATS = 8
"""The tracking lasts for so many periods of the slowest beat."""


def _modes(ring: Any, delta: float = 0.0) -> NormalModes:
    orbit = ring.find_orbit4(delta, convergence=1e-17, max_iterations=8)[0]
    return normal_modes(import_at().find_m44(ring, orbit=orbit, XYStep=_MATRIX_STEP)[0])


def chromatic_values(ring: Any, reach: float) -> Values:
    """The higher orders of the chromaticity. All figures of this module are for one period."""

    def tunes_at(deltas: Real) -> Real:
        return np.transpose([_modes(ring, delta).tunes for delta in deltas])

    return nonlinear.chromatic_terms(tunes_at, reach).values


def _tracked_amplitudes(ring: Any, modes: NormalModes, start: Complex, turns: int) -> Complex:
    """The complex amplitudes [mode, particle, turn], from those at the start [mode, particle]."""
    projection = modes.projection
    particles = np.zeros((6, start.shape[1]), order="F")
    particles[:4] = np.linalg.solve(
        np.vstack((projection.real, projection.imag)), np.vstack((start.real, start.imag))
    )
    return np.tensordot(projection, ring.track(particles, turns)[0][:4, :, 0], 1)


def driving_terms(ring: Any) -> Values:
    """The driving terms, as harmonics in the starting phase after one turn from a circle in each plane."""
    modes = _modes(ring)
    size = math.sqrt(2 * _ACTION)
    circle = size * np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    after = _tracked_amplitudes(ring, modes, np.kron(np.eye(2), circle).astype(complex), 1)[0, :, 0]
    from_x, from_y = np.abs(np.fft.fft(after.reshape(2, _PHASES))) / (2 * _PHASES * size**2)
    terms = {"f21000": from_x[2], "f30000": from_x[-2] / 3}
    terms |= {"f10110": from_y[0], "f10020": from_y[2], "f10200": from_y[-2]}
    tunes = float(modes.tunes[0]), float(modes.tunes[1])
    return {
        key: nonlinear.resonance_term(key, tunes, h / nonlinear.RESONANCES[key].factor)
        for key, h in terms.items()
    }


def why_no_formula(ring: Any) -> str | None:
    """Why `get_rdts` cannot give this ring's tune shifts."""
    magnets = [e for e in ring if np.any(getattr(e, "PolynomB", [])[2:])]
    if any(e.Length for e in magnets):
        return "pyAT's get_rdts takes a thick sextupole as one thin kick"
    if len(magnets) > MOST_SEXTUPOLES:
        return f"pyAT's get_rdts would take long for more than {MOST_SEXTUPOLES} sextupoles"
    return None


def tune_shifts(ring: Any) -> Values:
    """`get_rdts` multiplies each strength by a length, and so overlooks thin magnets. They get a tiny one."""
    at = import_at()
    row = []
    for e in ring:
        if not e.Length and np.any(getattr(e, "PolynomB", [])):
            e = at.Multipole(e.FamName, _SHORT, e.PolynomA / _SHORT, e.PolynomB / _SHORT, NumIntSteps=1)
        row.append(e)
    period = at.Lattice(row, energy=ring.energy, periodicity=1)
    found = period.get_rdts([0], at.RDTType.TUNESHIFT, second_order=True)[2]
    names = ("dnux_dJx", "dnux_dJy", "dnuy_dJy")
    return {key: float(found[name][0].real) for key, name in zip(nonlinear.SHIFT_KEYS, names, strict=True)}


def turns_for_shifts(tunes: Pair, elements: int) -> int | None:
    """The turns to track. None if a resonance up to the fourth order is too near for its beat to fit."""
    lines = ((1, 0), (2, 0), (3, 0), (4, 0), (0, 2), (0, 4), (1, 2), (1, -2), (2, 2), (2, -2))
    distance = min(abs(math.remainder(a * tunes[0] + b * tunes[1], 1)) for a, b in lines)
    if distance * min(_TURNS[1], _MOST_PASSAGES / elements) < _BEATS:
        return None
    return max(_TURNS[0], math.ceil(_BEATS / distance))


def tracked_shifts(ring: Any, turns: int) -> Values:
    """The mean phase advance a turn, under a smooth window. A pair at ±x cancels the terms of odd order."""
    modes = _modes(ring)
    large = math.sqrt(2 * _ACTION)
    small = 1e-4 * large
    start = np.array([[small, large, -large, small], [small, small, small, large]], dtype=complex)
    amplitudes = _tracked_amplitudes(ring, modes, start, turns)
    linear = np.exp(-2j * np.pi * modes.tunes)[:, None, None]
    advances = np.angle(amplitudes[..., 1:] * amplitudes[..., :-1].conj() * linear) / math.tau
    place = np.arange(1, turns) / turns
    window = np.exp(-1 / (place * (1 - place)))
    tunes = advances @ window / window.sum()
    shifts = (tunes - tunes[:, :1]) / _ACTION
    values = shifts[0, 1:3].mean(), shifts[1, 1:3].mean(), shifts[1, 3]
    return {f"tracked_{key}": float(value) for key, value in zip(nonlinear.SHIFT_KEYS, values, strict=True)}
