"""The currents for a working point: first the gradients for the tunes, then the sextupoles."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice import rf
from ..lattice.model import Lattice
from ..lattice.rows import integrated
from ..matching.solver import Solver, Values, aim_beside
from ..optics.linear import LatticeOptics, lattice_optics, periodic_modes, ring_tunes
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError, PhysicsWarning
from ..support.text import some_of
from .straights import KeptOptics
from .supplies import Supplies, Supply


class Tolerances(NamedTuple):
    tune: float = 1e-9
    chromaticity: float = 1e-9


_EXACT = Tolerances()
_ON_AN_ORBIT = Tolerances(1e-7, 1e-6)
"""Off the design orbit the chromaticity is a difference of two tunes, and has fewer digits."""
_ROUNDS_ON_AN_ORBIT = 20
_NO_EFFECT = 1e-3


class Currents(NamedTuple):
    """What is added to each supply's strength."""

    gradients: Real
    sextupoles: Real


def checked_pair(name: str, values: Sequence[float]) -> Pair:
    try:
        x, y = map(float, values)
    except (TypeError, ValueError):
        x = y = math.nan
    if isinstance(values, str) or not math.isfinite(x + y):
        raise InputError(f"{name} = {values!r}: give two finite numbers, for x and y.")
    return x, y


def is_on_sum_resonance(tunes: Pair) -> bool:
    return abs(math.remainder(sum(tunes), 1)) < rf.RESONANCE_MARGIN


def check_working_point(tunes: Pair) -> None:
    rf.check_off_resonance(tunes, "Choose other tunes.")
    if is_on_sum_resonance(tunes):
        raise InputError(
            f"The tunes {tunes[0]:g} and {tunes[1]:g} are on the resonance Qx + Qy = {round(sum(tunes))} "
            f"(closer than {rf.RESONANCE_MARGIN}), where any coupling makes the beam grow. "
            "Choose other tunes."
        )


def _sizes(supplies: Sequence[Supply]) -> Real:
    return np.full(len(supplies), max([1.0, *(abs(each.strength) for each in supplies)]))


def _names(supplies: Sequence[Supply]) -> str:
    return some_of([each.name for each in supplies], 8) or "none"


def _useful(slopes: Values) -> NDArray[np.bool]:
    """Which supplies move the targets, for what they disturb."""
    effects = np.linalg.norm(slopes.targeted, axis=0) / (np.linalg.norm(slopes.disturbed, axis=0) + 1e-300)
    return np.asarray(effects > _NO_EFFECT * effects.max(initial=0.0))


def _measured_slopes(problem: Solver, start: Real) -> Values | None:
    """None unless the supplies move both planes independently."""
    slopes = problem.slopes(start, problem.values(start))
    columns = slopes.targeted[:, _useful(slopes)]
    directions = columns / np.linalg.norm(columns, axis=0)
    return slopes if columns.size and np.linalg.matrix_rank(directions, tol=1e-4) == 2 else None


def _solved(
    problem: Solver, slopes: Values, targets: Pair, tolerance: float, what: str, supplies: Sequence[Supply]
) -> Real:
    """The changes that meet the `targets`, which are the ring's `what`.

    Otherwise a `MatchError` says how far the supplies reach, and by how much a limit would have to rise.
    """
    reach = np.where(_useful(slopes), np.inf, 0.0)
    problem = replace(problem, bounds=(-reach, reach))
    wanted = np.array(targets), np.array(targets)
    found = problem.solve(wanted, tolerance, slopes)
    if found.is_met:
        return found.x
    missed = f"The {what} {targets[0]:g} and {targets[1]:g} cannot be reached with {_names(supplies)}"
    if found.binding:
        found = replace(problem, usage=lambda _: {}).solve(wanted, tolerance, slopes)
    if not found.is_met:
        raise MatchError(
            f"{missed}: no stable ring was found beyond {found.targeted[0]:.4f} and {found.targeted[1]:.4f}. "
            "Name more families, or move less far."
        )
    needed = {key: math.ceil(100 * ratio) / 100 for key, ratio in problem.usage(found.x).items() if ratio > 1}
    raised = " and ".join(f"{key} {factor:g} times as high" for key, factor in needed.items())
    raise MatchError(
        f"{missed} within the design's {' and '.join(needed)}. With {raised} they are. Or move less far."
    )


class Retuner:
    """It measures the ring's response to each supply once, and then serves many working points."""

    supplies: Supplies
    unchanged: Currents
    period: Lattice
    optics: LatticeOptics
    tunes: Pair
    chromaticity: Pair
    kept: KeptOptics

    def __init__(self, supplies: Supplies, moves_tunes: bool, sets_chromaticity: bool) -> None:
        self.supplies = supplies
        self.unchanged = Currents(
            np.zeros(len(supplies.gradient_supplies)), np.zeros(len(supplies.sextupole_supplies))
        )
        self.period = supplies.period(*self.unchanged)
        self.optics = lattice_optics(self.period)
        self.tunes = self.optics.tune_x, self.optics.tune_y
        self.chromaticity = chromaticity_of(self.period)
        self.kept = KeptOptics.of(self.period)
        self._sextupole_fields = _sextupole_fields(self.period)
        self._tune_slopes = self._measured_tune_slopes() if moves_tunes else None
        self._chromatic_slopes = self._measured_chromatic_slopes(sets_chromaticity)

    def _measured_tune_slopes(self) -> Values:
        slopes = _measured_slopes(self._tune_problem(), self.unchanged.gradients)
        if slopes is None:
            raise InputError(
                "The tunes need two quadrupole families that act differently on x and y, and there are: "
                f"{_names(self.supplies.gradient_supplies)}. Name others with `tune_families=`; they may be "
                "bends with a gradient."
            )
        return slopes

    def _measured_chromatic_slopes(self, is_needed: bool) -> Values | None:
        slopes = _measured_slopes(
            self._chromatic_problem(self.unchanged.gradients), self.unchanged.sextupoles
        )
        if slopes:
            return slopes
        lack = (
            "The chromaticity needs two sextupole families with dispersion that act differently on x and y, "
            f"and there are: {_names(self.supplies.sextupole_supplies)}."
        )
        if is_needed:
            raise InputError(f"{lack} Name others with `chromatic_families=`.")
        warnings.warn(f"{lack} So it moves with the tunes.", PhysicsWarning, stacklevel=4)
        return None

    @property
    def holds_chromaticity(self) -> bool:
        return self._chromatic_slopes is not None

    def _tune_values(self, gradients: Real) -> Values:
        period = self.supplies.period(gradients, self.unchanged.sextupoles)
        modes = periodic_modes(period)
        tunes = period.periods * modes.advance()
        return Values(tunes, self.kept.disturbance(period, modes))

    def _tune_problem(self) -> Solver:
        usage = partial(self.supplies.usage, sextupoles=self.unchanged.sextupoles)
        return Solver(self._tune_values, _sizes(self.supplies.gradient_supplies), usage=usage)

    def _chromatic_values(self, gradients: Real, sextupoles: Real) -> Values:
        period = self.supplies.period(gradients, sextupoles)
        return Values(np.array(chromaticity_of(period)), _sextupole_fields(period) - self._sextupole_fields)

    def _chromatic_problem(self, gradients: Real) -> Solver:
        values = partial(self._chromatic_values, gradients)
        usage = partial(self.supplies.usage, gradients)
        return Solver(values, _sizes(self.supplies.sextupole_supplies), usage=usage)

    def currents(
        self, tunes: Pair | None, chromaticity: Pair | None, within: Tolerances = _EXACT
    ) -> Currents:
        """None stands for the ring's own value. Raises `MatchError` with the cause."""
        if not self.period.has_orbit:
            return self._in_turn(tunes, chromaticity, within)
        within = Tolerances(*map(max, within, _ON_AN_ORBIT))
        if not tunes:
            return self._in_turn(None, chromaticity, within)
        currents = cache(lambda x, y: self._in_turn((x, y), chromaticity, within))

        def with_sextupoles(aim: Real) -> Real:
            """On an orbit the sextupoles move the tunes too."""
            return ring_tunes(self.supplies.period(*currents(*aim)))

        wanted = np.array(tunes)
        found = aim_beside(with_sextupoles, wanted, wanted, np.full(2, 10 * within.tune), _ROUNDS_ON_AN_ORBIT)
        if not found.is_met:
            raise MatchError(
                "On this closed orbit the sextupoles move the tunes too far. Correct the orbit first."
            )
        return currents(*found.x)

    def _in_turn(self, tunes: Pair | None, chromaticity: Pair | None, within: Tolerances) -> Currents:
        gradients, sextupoles = self.unchanged
        if tunes:
            assert self._tune_slopes is not None
            supplies = self.supplies.gradient_supplies
            gradients = _solved(
                self._tune_problem(), self._tune_slopes, tunes, within.tune, "tunes", supplies
            )
        if self._chromatic_slopes:
            wanted = chromaticity or self.chromaticity
            problem = self._chromatic_problem(gradients)
            supplies = self.supplies.sextupole_supplies
            sextupoles = _solved(
                problem, self._chromatic_slopes, wanted, within.chromaticity, "chromaticities", supplies
            )
        return Currents(gradients, sextupoles)


def chromaticity_of(lattice: Lattice) -> Pair:
    """With the Hamiltonian of the code that the lattice came from; for a design, the exact one."""
    return lattice_optics(lattice).corrected(lattice.nominal_hamiltonian)


def _sextupole_fields(period: Lattice) -> Real:
    """K2·l of each element [1/m²]."""
    return np.array([integrated(e, 2) for e in period.line.elements])
