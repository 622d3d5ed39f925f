"""A ring's straights, and how far new gradients disturb its optics there and elsewhere."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.model import Lattice
from ..lattice.rows import boundaries, integrated
from ..lattice.spaces import longest_spaces
from ..optics.linear import Modes, periodic_modes
from ..support.arrays import Complex, Real

# Weights, against a relative change of β in the straights. Dispersion counts relative to the ring's peak.
_DISPERSION_IN_STRAIGHTS = 30.0
_BETA_ELSEWHERE = 0.5
_DISPERSION_ELSEWHERE = 1.0
_GRADIENTS = 0.05
"""On β·ΔK1·l, so that no large opposite changes are made for a small gain."""
_RELATIVE_CHANGE = 1.0
"""On each strength's relative change: 1 % in one family costs as much as 1 % in β at every straight."""


class StraightOptics(NamedTuple):
    """The optics at the centre of a straight [m]."""

    s: float
    length: float
    beta_x: float
    beta_y: float
    dispersion: float


class Places(NamedTuple):
    """The centres of the straights in one period."""

    s: Real
    lengths: Real
    elements: NDArray[np.intp]
    """The element in front of each."""
    drifts: Real
    """From that element's exit to the centre [m]."""


def straights_in(period: Lattice) -> Places:
    centres, lengths = np.transpose(longest_spaces(period))
    s = boundaries(period.line.elements)
    behind = np.array([np.flatnonzero(s[:-1] <= centre)[-1] for centre in centres])
    return Places(centres, lengths, behind - 1, centres - s[behind])


def _at_centres(modes: Modes, places: Places) -> Complex:
    """[straight, coordinate, (first mode, second mode, dispersion)]"""
    vectors = modes.vectors[modes.steps.ends[places.elements]].copy()
    vectors[:, [0, 2]] += places.drifts[:, None, None] * vectors[:, [1, 3]]
    return vectors


def optics_in_straights(period: Lattice, places: Places) -> tuple[StraightOptics, ...]:
    vectors = _at_centres(periodic_modes(period), places)
    columns = places.s, places.lengths, *_betas(vectors), vectors[:, 0, 2].real
    return tuple(StraightOptics(*row) for row in np.transpose(columns).tolist())


def _betas(vectors: Complex) -> Real:
    """[plane, place]"""
    return np.abs([vectors[:, 0, 0], vectors[:, 2, 1]]) ** 2


def _alphas(vectors: Complex) -> Real:
    return -np.real([vectors[:, 0, 0].conj() * vectors[:, 1, 0], vectors[:, 2, 1].conj() * vectors[:, 3, 1]])


def _as_mean(values: Real) -> Real:
    """Flat, and scaled so that the sum of squares is a mean over the places."""
    return np.ravel(values) / math.sqrt(values.shape[-1])


@dataclass(frozen=True, eq=False)
class KeptOptics:
    """The optics before the change: at the centres of the straights, and behind each bend and quadrupole."""

    places: Places
    magnets: NDArray[np.intp]
    in_straights: Complex
    at_magnets: Complex
    gradients: Real
    """K1·l of the magnets [1/m]."""

    @cached_property
    def sizes(self) -> Real:
        """What each gradient's change is weighed against. A family's equal magnets share one weight."""
        sizes = np.maximum(np.abs(self.gradients), 0.1 * np.abs(self.gradients).max() or 1.0)
        _, family, counts = np.unique(np.round(self.gradients, 9), return_inverse=True, return_counts=True)
        return np.asarray(sizes * np.sqrt(counts[family]))

    @staticmethod
    def of(period: Lattice) -> "KeptOptics":
        row = period.line.elements
        places = straights_in(period)
        magnets = np.flatnonzero([bool(e.angle or e.normal(1) or e.kind == "quadrupole") for e in row])
        modes = periodic_modes(period)
        gradients = np.array([integrated(row[index], 1) for index in magnets])
        at_magnets = modes.vectors[modes.steps.ends[magnets]]
        return KeptOptics(places, magnets, _at_centres(modes, places), at_magnets, gradients)

    def disturbance(self, period: Lattice, modes: Modes) -> Real:
        """Weighted changes, whose squares a retuning keeps small."""
        row = period.line.elements
        in_straights = _at_centres(modes, self.places)
        at_magnets = modes.vectors[modes.steps.ends[self.magnets]]
        root_beta = np.sqrt(_betas(self.in_straights)[0])
        root_beta_at_magnets = np.sqrt(_betas(self.at_magnets)[0])
        peak = np.abs(self.at_magnets[:, 0, 2].real / root_beta_at_magnets).max() or 1.0
        dispersion, slope = (in_straights - self.in_straights)[:, :2, 2].real.T
        leaked = np.array([dispersion / root_beta, slope * root_beta]) / peak
        moved = (at_magnets - self.at_magnets)[:, 0, 2].real / root_beta_at_magnets / peak
        steps = np.array([integrated(row[index], 1) for index in self.magnets]) - self.gradients
        parts = (
            _as_mean(np.log(_betas(in_straights) / _betas(self.in_straights))),
            _as_mean(_alphas(in_straights) - _alphas(self.in_straights)),
            _DISPERSION_IN_STRAIGHTS * _as_mean(leaked),
            _BETA_ELSEWHERE * _as_mean(np.log(_betas(at_magnets) / _betas(self.at_magnets))),
            _DISPERSION_ELSEWHERE * _as_mean(moved),
            _RELATIVE_CHANGE * steps / self.sizes,
            _GRADIENTS * steps * _betas(self.at_magnets).max(axis=0) / math.sqrt(len(root_beta)),
        )
        return np.concatenate(parts)
