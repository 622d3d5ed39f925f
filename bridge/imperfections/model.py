"""What the control room knows: the ideal ring's places, optics and response matrices."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..lattice.girders import Supports
from ..lattice.model import Lattice
from ..optics.linear import Modes, optics_along, periodic_modes, sextupole_response
from ..optics.steps import accumulate
from ..support.arrays import Real
from .optics_fit import OpticsFit
from .random_errors import ElementArrays
from .response import Matrices, Places
from .trims import Hardware, is_straight_quadrupole, trims_of

WEAKEST_PATTERN = 2e-3
"""Singular values below this part of the largest are left out: they ask for large kicks and gain little."""


class TwoKnobs(NamedTuple):
    """Two groups of magnets that set a figure in both planes."""

    elements: Places
    patterns: Real
    """[element, knob]: the integrated field, as in `ElementArrays.fields`, that a unit of each knob adds."""
    response: Real
    """[plane, knob]"""


def places_of(lattice: Lattice, kind: str) -> Places:
    """A kicker that is no orbit corrector does not count."""
    return np.flatnonzero([e.kind == kind and e.planes != "" for e in lattice.line.elements])


class Model:
    """`ideal` is the whole ring without errors. All else is worked out when it is first needed."""

    def __init__(self, ideal: Lattice, supports: Supports, hardware: Hardware) -> None:
        self.ideal = ideal
        self.supports = supports
        self.hardware = hardware
        self.row = ElementArrays(ideal.line.elements)
        self.monitors = places_of(ideal, "monitor")
        self.correctors = places_of(ideal, "corrector")
        self.reads, self.steers = (
            np.array([[plane in ideal.line.elements[at].planes for at in places] for plane in "xy"])
            for places in (self.monitors, self.correctors)
        )
        """[plane, monitor] and [plane, corrector]: whether each acts in that plane."""
        self.trims = trims_of(ideal.line.elements, supports, hardware)
        self.modes = periodic_modes(ideal.on_design_orbit())  # to which the correction steers the beam
        self.optics = optics_along(ideal, self.modes)
        self.tunes = np.array([self.optics.tune_x, self.optics.tune_y])
        self.everywhere = np.arange(ideal.line.size + 1)
        self._entrances = np.append(0, self.modes.steps.ends)
        self._to_steps = accumulate(self.modes.steps)
        self.matrices = Matrices(self.everywhere, self._to_steps[self._entrances])
        self.beta: Real = np.abs(self.modes.vectors[self._entrances][:, (0, 2), (0, 1)].T) ** 2
        """[plane, place] [m]"""

    @cached_property
    def _within_elements(self) -> tuple[Places, Real]:
        """For each step of the optics: its element, and the matrix from that element's entrance."""
        elements = np.searchsorted(self.modes.steps.ends, np.arange(len(self._to_steps)))
        return elements, self._to_steps @ np.linalg.inv(self.matrices.from_start)[elements]

    def modes_with(self, vectors: np.ndarray) -> Modes:
        """The ideal elements with other optical functions, which are given for `everywhere`."""
        elements, matrices = self._within_elements
        return self.modes._replace(vectors=matrices @ vectors[elements], planes_mix=True)

    def _in_own_planes(self, response: Real) -> list[Real]:
        return [
            response[plane, :, plane] * np.outer(self.reads[plane], self.steers[plane]) for plane in (0, 1)
        ]

    @cached_property
    def first_turn_response(self) -> list[Real]:
        """For each plane, [monitor, corrector] [m/rad]."""
        return self._in_own_planes(self.matrices.first_turn_response(self.monitors, self.correctors))

    @cached_property
    def orbit_response(self) -> list[Real]:
        return self._in_own_planes(self.matrices.orbit_response(self.monitors, self.correctors))

    @cached_property
    def orbit_correction(self) -> list[Real]:
        """For each plane, from the readings to the kicks that would cause them."""
        return [
            np.linalg.pinv(response, rcond=WEAKEST_PATTERN).astype(float) for response in self.orbit_response
        ]

    @cached_property
    def weakest_response(self) -> list[float]:
        """For each plane, the singular value [m/rad] at which that correction ends."""
        return [WEAKEST_PATTERN * float(np.linalg.norm(response, 2)) for response in self.orbit_response]

    @cached_property
    def tune_knobs(self) -> TwoKnobs | None:
        """The focusing and the defocusing straight quadrupoles; without both, all magnets with a gradient."""
        row = self.row
        gradients = row.fields[:, 1].real * (row.lengths != 0)
        is_straight = np.array([is_straight_quadrupole(e) for e in row.elements])
        mean_beta = (self.beta[:, :-1] + self.beta[:, 1:]) / 2
        for chosen in (gradients * is_straight, gradients):
            if chosen.max() > 0 > chosen.min():
                elements = np.flatnonzero(chosen)
                patterns = (np.column_stack((chosen > 0, chosen < 0)) * row.lengths[:, None])[elements]
                response = mean_beta[:, elements] @ patterns * np.array([[1], [-1]]) / (4 * math.pi)
                return TwoKnobs(elements, patterns, response)
        return None

    @cached_property
    def chromaticity_knobs(self) -> TwoKnobs | None:
        """The positive and the negative sextupoles, each in proportion to its strength."""
        fields = self.row.fields[:, 2].real
        if not fields.max() > 0 > fields.min():
            return None
        elements = np.flatnonzero(fields)
        patterns = np.column_stack((np.maximum(fields, 0), np.minimum(fields, 0)))
        k2 = 2 * patterns / np.where(self.row.lengths, self.row.lengths, 1.0)[:, None]
        return TwoKnobs(elements, patterns[elements], sextupole_response(self.ideal.on_design_orbit()) @ k2)

    @cached_property
    def optics_fit(self) -> OpticsFit:
        return OpticsFit(
            self.matrices,
            self.beta,
            self.optics,
            (self.monitors, self.reads),
            (self.correctors, self.steers),
            self.trims,
        )
