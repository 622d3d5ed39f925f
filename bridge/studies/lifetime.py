"""A ring with current in it: the equilibrium with intrabeam scattering, and the Touschek lifetime."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import Lattice
from ..optics.linear import LatticeOptics, lattice_optics
from ..optics.periodicity import shortest_period, with_shared_elements
from ..optics.sampling import sampled_optics
from ..physics import scattering
from ..physics.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT, lorentz_beta
from ..physics.scattering import Bunch, Sampling
from ..support.arrays import Pair, Real
from ..support.errors import InputError
from ..support.progress import Progress, silent
from ..tracking.momentum import local_acceptance, synchrotron_period
from ..tracking.tracker import check_turns
from .aperture_results import LocalAcceptance
from .lifetime_results import Lifetime
from .pyat_tracking import check_is_whole_ring, is_from_pyat, notes_on_forcing

Acceptance = Callable[[Real], tuple[Real, Real]]
"""From s [m] to the largest |δ| below and above."""

_SHARES_OF_CURRENT = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
_MANY_ELEMENTS = 10_000
_LEAST_SHARE_OF_SLOPE = 0.04
SMALLEST_ACCEPTANCE = 1e-4
"""Stands in where no tracked particle survives."""


def _check_range(name: str, value: float, lowest: float, highest: float, meaning: str) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{name} = {value:g}: give {meaning}, from {lowest:g} to {highest:g}.")


def _check_is_electron_ring(lattice: Lattice, force: bool) -> None:
    for loss in lattice.losses:
        if loss.changes_beam and not force:
            raise InputError(
                f"The equilibrium and the lifetime are known only for electrons, and here {loss.text}. "
                "Pass `force=True` for the figures of those electrons."
            )


def _natural_bunch(
    optics: LatticeOptics, cavity: Element | None, coupling: float, lengthening: float
) -> Bunch:
    """Without any electrons yet."""
    if optics.emittance is None or optics.energy_spread is None:
        raise InputError(f"The ring does not damp (Jx = {optics.jx:.3g}), so its beam has no equilibrium.")
    length = lengthening * rf.bunch_length(optics, cavity) if cavity else 0.0
    return Bunch(
        optics.energy, 0.0, optics.emittance, coupling * optics.emittance, optics.energy_spread, length
    )


def _lengthening(lattice: Lattice, how: "Operation") -> tuple[float, list[str]]:
    """The given factor, or else that of the ring's harmonic cavities, with a note."""
    share = rf.share_of_slope(lattice)
    if how.lengthening != 1 or how.voltage or how.harmonic or math.isclose(share, 1):
        return how.lengthening, []
    if share < _LEAST_SHARE_OF_SLOPE:
        raise InputError(
            f"The ring's harmonic cavities leave {share:.0%} of the RF's slope, which then no longer sets "
            "the bunch length. Give their factor on it with `lengthening=`."
        )
    factor = share**-0.5
    return factor, [
        f"The ring's harmonic cavities leave {share:.0%} of the RF's slope. In linear theory the bunch is "
        f"then {factor:.3g} times as long. The bucket and the tracking have the main RF alone."
    ]


def _interpolated(local: LocalAcceptance) -> Acceptance:
    def at(s: Real) -> tuple[Real, Real]:
        below, above = (
            np.interp(s, local.s, np.maximum(np.abs(side), SMALLEST_ACCEPTANCE), period=local.period)
            for side in (local.low, local.high)
        )
        return below, above

    return at


def _tracked(
    lattice: Lattice, optics: LatticeOptics, cavity: Element, turns: int | None, force: bool
) -> tuple[LocalAcceptance, list[str]]:
    notes = notes_on_forcing(lattice, force, " Or give `acceptance=`.")
    found = local_acceptance(lattice, optics, cavity, turns)
    how_long = f"for {found.turns} turns"
    if found.is_damped:
        how_long = f"until each particle was lost or had damped, for up to {found.turns} turns"
    elif found.turns < (period := synchrotron_period(optics, cavity)):
        notes.insert(
            0, f"That is less than the synchrotron period of {period:.0f} turns, so it may be too large."
        )
    else:
        notes.insert(0, "Not all particles had damped by then, so it may be too large.")
    return LocalAcceptance.of(found), [f"It was tracked in 6D at {len(found.s)} places, {how_long}.", *notes]


def _figures(bunch: Bunch, lifetime: float | None) -> dict[str, float | None]:
    return {
        "emittance_x": bunch.emittance_x,
        "emittance_y": bunch.emittance_y,
        "energy_spread": bunch.energy_spread,
        "bunch_length": bunch.length,
        "touschek_lifetime": lifetime,
    }


def lifetime_with(optics: Sampling, bunch: Bunch, acceptance: Acceptance) -> float:
    """[s]. Each collision sends one electron to lower momentum and one to higher."""
    return 2 / sum(scattering.touschek_rate(optics, bunch, side) for side in acceptance(optics.s))


@dataclass(frozen=True, kw_only=True)
class Operation:
    """How the ring is run. The fields are the arguments of `validation.beam_lifetime`, in SI units."""

    current: float
    fill: float = 1.0
    coupling: float = 0.1
    lengthening: float = 1.0
    acceptance: float | None = None
    ibs: bool = True
    voltage: float | None = None
    harmonic: int | None = None
    turns: int | None = None

    def __post_init__(self) -> None:
        if not 1e-9 <= self.current <= 100:
            raise InputError(
                f"A current of {1e3 * self.current:g} mA: it must be above 0, and at most 100 000 mA."
            )
        _check_range("fill", self.fill, 1e-6, 1, "the share of the buckets that are filled")
        _check_range("coupling", self.coupling, 1e-6, 1, "the ratio of the emittances")
        _check_range("lengthening", self.lengthening, 0.1, 100, "a factor on the bunch length")
        if self.turns is not None:
            check_turns(self.turns)
        if self.acceptance is not None:
            _check_range(
                "acceptance", self.acceptance, SMALLEST_ACCEPTANCE, 0.5, "Δp/p, such as 0.03 for 3 %"
            )


def _filling(lattice: Lattice, cavity: Element, how: Operation) -> tuple[int, float]:
    """The number of bunches, and of electrons in each."""
    bunches = max(1, round(how.fill * cavity.harmonic))
    revolution_time = lattice.length / (lorentz_beta(lattice.energy) * SPEED_OF_LIGHT)
    return bunches, how.current * revolution_time / (ELEMENTARY_CHARGE * bunches)


def _scattered(bunch: Bunch, points: Sampling, optics: LatticeOptics) -> Bunch:
    assert optics.damping_time_x is not None
    assert optics.damping_time_s is not None
    return scattering.equilibrium(points, bunch, optics.damping_time_x, optics.damping_time_s)


def equilibrium_bunch(lattice: Lattice, how: Operation, force: bool = False) -> Bunch:
    """The bunch of `stored_beam`, without tracking. Without IBS no RF is needed, and it has no length."""
    _check_is_electron_ring(lattice, force)
    optics = lattice_optics(lattice)
    if not how.ibs:
        return _natural_bunch(optics, None, how.coupling, how.lengthening)
    cavity = rf.working_cavity(lattice, optics, how.voltage, how.harmonic)
    natural = _natural_bunch(optics, cavity, how.coupling, _lengthening(lattice, how)[0])
    _, electrons = _filling(lattice, cavity, how)
    points = sampled_optics(shortest_period(lattice))
    return _scattered(replace(natural, electrons=electrons), points, optics)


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


def stored_beam(
    lattice: Lattice,
    how: Operation,
    force: bool = False,
    progress: Progress = silent,
    with_errors: WithErrors | None = None,
) -> StoredBeam:
    _check_is_electron_ring(lattice, force)
    check_is_whole_ring(lattice, force)
    if lattice.line.size > _MANY_ELEMENTS and not is_from_pyat(lattice):  # whose pass methods must stay
        lattice = with_shared_elements(lattice)
    optics = lattice_optics(lattice)
    cavity = rf.working_cavity(lattice, optics, how.voltage, how.harmonic)
    lengthening, of_cavities = _lengthening(lattice, how)
    natural = _natural_bunch(optics, cavity, how.coupling, lengthening)
    bucket = rf.momentum_acceptance(optics, cavity)
    notes: list[str] = []
    if with_errors:
        local, (x, y) = with_errors
        natural = replace(natural, emittance_x=x, emittance_y=max(y, how.coupling * x))
    elif how.acceptance is None:
        progress("tracking the local momentum acceptance")
        local, notes = _tracked(lattice, optics, cavity, how.turns, force)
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
    bunches, electrons = _filling(lattice, cavity, how)
    rows = [{"current": 0.0} | _figures(natural, None)]
    for share in _SHARES_OF_CURRENT:
        bunch = replace(natural, electrons=share * electrons)
        if how.ibs:
            bunch = _scattered(bunch, points, optics)
        lifetime = lifetime_with(points, bunch, acceptance)
        rows.append({"current": share * how.current} | _figures(bunch, lifetime))
    result = Lifetime(
        current=how.current,
        bunches=bunches,
        emittance_x=bunch.emittance_x,
        emittance_y=bunch.emittance_y,
        energy_spread=bunch.energy_spread,
        bunch_length=bunch.length,
        touschek_lifetime=lifetime,
        against_current={key: [row[key] for row in rows] for key in rows[0]},
        growth_rates=dict(zip("xys", scattering.growth_rates(points, bunch).tolist(), strict=True)),
        coulomb_logarithm=scattering.coulomb_logarithm(points, bunch),
        rf_voltage=cavity.voltage,
        harmonic_number=round(cavity.harmonic),
        rf_bucket=bucket,
        acceptance=local,
        checks=[],
        notes=[*notes, *of_cavities],
    )
    return StoredBeam(result, period, points, bunch, acceptance)
