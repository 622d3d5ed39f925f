"""A ring with current in it: the equilibrium with intrabeam scattering, and the lifetimes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import Lattice
from ..optics.linear import LatticeOptics, lattice_optics
from ..optics.periodicity import shortest_period, with_shared_elements
from ..optics.sampling import sampled_optics
from ..physics import gas, scattering
from ..physics.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT, lorentz_beta
from ..physics.operation import SMALLEST_ACCEPTANCE, Operation
from ..physics.scattering import Bunch, Sampling
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from ..support.progress import Progress, silent
from ..tracking.momentum import local_acceptance
from .aperture_figures import transverse_acceptances
from .aperture_results import LocalAcceptance
from .lifetime_results import Lifetime
from .pyat_tracking import check_is_whole_ring, is_from_pyat, notes_on_forcing

Acceptance = Callable[[Real], tuple[Real, Real]]
"""From s [m] to the largest |δ| below and above."""

_SHARES_OF_CURRENT = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
_MANY_ELEMENTS = 10_000


def _check_is_electron_ring(lattice: Lattice, force: bool) -> None:
    for loss in lattice.losses:
        if loss.changes_beam and not force:
            raise InputError(
                f"The equilibrium and the lifetime are known only for electrons, and here {loss.text}. "
                "Pass `force=True` for the figures of those electrons."
            )


class Bunches:
    """The bunches of a ring as it is run. Without a current they have no RF, and no length."""

    def __init__(self, lattice: Lattice, how: Operation, force: bool) -> None:
        _check_is_electron_ring(lattice, force)
        self.how = how
        self._lattice = lattice
        self.optics = optics = lattice_optics(lattice)
        if optics.emittance is None or optics.energy_spread is None:
            raise InputError(
                f"The ring does not damp (Jx = {optics.jx:.3g}), so its beam has no equilibrium."
            )
        self.cavities = rf.working_rf(lattice, optics, how) if how.current else []
        self._well = rf.potential_well(optics, self.cavities) if self.cavities[1:] else None
        length = how.lengthening * rf.bunch_length(optics, self.cavities[0]) if how.current else 0.0
        emittances = optics.emittance, how.vertical_emittance(optics.emittance)
        self.natural = self._in_well(Bunch(optics.energy, 0.0, *emittances, optics.energy_spread, length))

    @property
    def count(self) -> int:
        return max(1, round(self.how.fill * self.cavities[0].harmonic))

    def _in_well(self, bunch: Bunch) -> Bunch:
        """The bunch with the profile that its energy spread has in the well of a harmonic cavity."""
        if self._well is None:
            return bunch
        rms, length = self._well.lengths(bunch.energy_spread)
        return replace(bunch, length=length, form_factor=rms / length)

    def _held(self, grown: Bunch) -> Bunch:
        emittance_y = self.natural.emittance_y if self.how.emittance_y else grown.emittance_y
        return self._in_well(replace(grown, emittance_y=emittance_y))

    def at(self, current: float, points: Sampling) -> Bunch:
        """The bunch in equilibrium at this current [A], with the optics sampled at the `points`."""
        revolution_time = self.optics.length / (lorentz_beta(self.optics.energy) * SPEED_OF_LIGHT)
        bunch = replace(self.natural, electrons=current * revolution_time / (ELEMENTARY_CHARGE * self.count))
        times = self.optics.damping_time_x or math.inf, self.optics.damping_time_s or math.inf
        return scattering.equilibrium(points, bunch, *times, self._held) if self.how.ibs else bunch

    def stored(self) -> Bunch:
        """The bunch at the operation's current, or the natural one if it has none."""
        current = self.how.current
        return self.at(current, sampled_optics(shortest_period(self._lattice))) if current else self.natural

    def microwave_limit(self, bunch: Bunch) -> float:
        """Boussard's largest |Z/n| [Ω], with the peak current of a Gaussian bunch of the same rms length."""
        peak = bunch.electrons * ELEMENTARY_CHARGE * SPEED_OF_LIGHT / (math.sqrt(math.tau) * bunch.rms_length)
        return math.tau * abs(rf.slip_factor(self.optics)) * bunch.energy * bunch.energy_spread**2 / peak


def _interpolated(local: LocalAcceptance) -> Acceptance:
    def at(s: Real) -> tuple[Real, Real]:
        below, above = (
            np.interp(s, local.s, np.maximum(np.abs(side), SMALLEST_ACCEPTANCE), period=local.period)
            for side in (local.low, local.high)
        )
        return below, above

    return at


def _tracked(
    lattice: Lattice, optics: LatticeOptics, cavities: Sequence[Element], turns: int | None, force: bool
) -> tuple[LocalAcceptance, list[str]]:
    notes = notes_on_forcing(lattice, force, " Or give `acceptance=`.")
    found = local_acceptance(lattice, optics, cavities, turns)
    how_long = f"for {found.turns} turns"
    if found.is_damped:
        how_long = f"until each particle was lost or had damped, for up to {found.turns} turns"
    elif found.turns < (period := rf.synchrotron_period(optics, *cavities)):
        notes.insert(
            0, f"That is less than the synchrotron period of {period:.0f} turns, so it may be too large."
        )
    else:
        notes.insert(0, "Not all particles had damped by then, so it may be too large.")
    return LocalAcceptance.of(found), [f"It was tracked in 6D at {len(found.s)} places, {how_long}.", *notes]


def _figures(bunch: Bunch, lifetime: float | None) -> dict[str, Any]:
    return {
        "emittance_x": bunch.emittance_x,
        "emittance_y": bunch.emittance_y,
        "energy_spread": bunch.energy_spread,
        "bunch_length": bunch.rms_length,
        "touschek_lifetime": lifetime,
    }


def lifetime_with(optics: Sampling, bunch: Bunch, acceptance: Acceptance) -> float:
    """[s]. Each collision sends one electron to lower momentum and one to higher."""
    return 2 / sum(scattering.touschek_rate(optics, bunch, side) for side in acceptance(optics.s))


class StoredBeam(NamedTuple):
    """A result without checks, and what an engine needs to check it."""

    result: Lifetime
    period: Lattice
    optics: Sampling
    bunch: Bunch
    acceptance: Acceptance


class WithErrors(NamedTuple):
    """What a ring with errors has in place of the ideal ring's."""

    acceptance: LocalAcceptance
    emittances: Pair
    """At no current [m]."""
    clear: Real | None = None
    """The aperture outwards, inwards and in y [m]."""


def stored_beam(
    lattice: Lattice,
    how: Operation,
    force: bool = False,
    progress: Progress = silent,
    with_errors: WithErrors | None = None,
) -> StoredBeam:
    """The beam and its lifetimes in a lattice that has the operation's undulators and walls already."""
    if how.current is None:
        raise InputError("A lifetime needs a current: give `current=`, or current_ma in [operation].")
    _check_is_electron_ring(lattice, force)
    check_is_whole_ring(lattice, force)
    if lattice.line.size > _MANY_ELEMENTS and not is_from_pyat(lattice):  # whose pass methods must stay
        lattice = with_shared_elements(lattice)
    bunches = Bunches(lattice, how, force)
    optics, cavities = bunches.optics, bunches.cavities
    bucket = rf.momentum_acceptance(optics, *cavities)
    notes: list[str] = []
    clear = None
    if with_errors:
        local, (x, y), clear = with_errors
        y = max(y, how.vertical_emittance(x))
        bunches.natural = replace(bunches.natural, emittance_x=x, emittance_y=y)
    elif how.acceptance is None:
        progress("tracking the local momentum acceptance")
        local, notes = _tracked(lattice, optics, cavities, how.turns, force)
    else:
        local = LocalAcceptance([0.0], [-how.acceptance], [how.acceptance], lattice.length)
        if how.acceptance > min(-bucket[0], bucket[1]):
            notes.append("The given acceptance is larger than the RF bucket, so the ring would not reach it.")
    if not (how.voltage or rf.main_voltage(lattice)):
        notes.append("The ring has no RF voltage, so it got three times its energy loss.")

    progress("finding the equilibrium")
    period = lattice if with_errors else shortest_period(lattice)
    points = sampled_optics(period)
    acceptance = _interpolated(local)
    rows = [{"current": 0.0} | _figures(bunches.natural, None)]
    for share in _SHARES_OF_CURRENT:
        bunch = bunches.at(share * how.current, points)
        lifetime = lifetime_with(points, bunch, acceptance)
        rows.append({"current": share * how.current} | _figures(bunch, lifetime))
    on_gas = {}
    if how.pressure:
        transverse = transverse_acceptances(lattice, clear)
        on_gas["elastic"] = gas.elastic_rate(points, lattice.energy, how.pressure, transverse)
        on_gas["bremsstrahlung"] = gas.bremsstrahlung_rate(points, how.pressure, acceptance(points.s)[0])
    result = Lifetime(
        **rows[-1],
        bunches=bunches.count,
        gas_lifetime=1 / sum(on_gas.values()) if on_gas else None,
        lifetime=1 / (1 / lifetime + sum(on_gas.values())),
        microwave_limit=bunches.microwave_limit(bunch),
        gas_lifetimes={name: 1 / rate for name, rate in on_gas.items()},
        cavities=[{key: getattr(e, key) for key in ("harmonic", "voltage", "phase")} for e in cavities],
        against_current={key: [row[key] for row in rows] for key in rows[0]},
        growth_rates=dict(zip("xys", scattering.growth_rates(points, bunch).tolist(), strict=True)),
        coulomb_logarithm=scattering.coulomb_logarithm(points, bunch),
        rf_voltage=cavities[0].voltage,
        harmonic_number=round(cavities[0].harmonic),
        rf_bucket=bucket,
        acceptance=local,
        checks=[],
        notes=notes,
    )
    return StoredBeam(result, period, points, bunch, acceptance)
