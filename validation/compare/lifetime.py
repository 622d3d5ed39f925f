"""A ring with current in it: the equilibrium with intrabeam scattering, and the Touschek lifetime."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.matrix_optics import LatticeOptics, lattice_optics
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.lattice.periodicity import shortest_period
from mathieu_bridge.lattice.sampling import sampled_optics
from mathieu_bridge.physics import scattering
from mathieu_bridge.physics.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT, lorentz_beta
from mathieu_bridge.physics.scattering import Bunch
from mathieu_bridge.studies.aperture import hamiltonian_notes, tracked_acceptance
from mathieu_bridge.studies.aperture_results import LocalAcceptance
from mathieu_bridge.studies.lifetime_results import Lifetime
from mathieu_bridge.studies.pyat_tracking import check_is_whole_ring, notes_on_forcing
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.progress import Progress, silent
from mathieu_bridge.tracking.tracker import check_turns

from .scattering import Acceptance, lifetime_with, madx_checks, pyat_check, xsuite_checks

_SHARES_OF_CURRENT = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
_USUAL_TURNS = 1000
_MOST_USUAL_TURNS = 5000
_SMALLEST_ACCEPTANCE = 1e-4
"""Stands in where no tracked particle survives."""


def _check_range(name: str, value: float, lowest: float, highest: float, meaning: str) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{name} = {value:g}: give {meaning}, from {lowest:g} to {highest:g}.")


def _natural_bunch(optics: LatticeOptics, cavity: Element, coupling: float, lengthening: float) -> Bunch:
    """Without any electrons yet."""
    if optics.emittance is None or optics.energy_spread is None:
        raise InputError(f"The ring does not damp (Jx = {optics.jx:.3g}), so its beam has no equilibrium.")
    length = lengthening * rf.bunch_length(optics, cavity)
    return Bunch(
        optics.energy, 0.0, optics.emittance, coupling * optics.emittance, optics.energy_spread, length
    )


def _interpolated(local: LocalAcceptance) -> Acceptance:
    def at(s: Real) -> tuple[Real, Real]:
        below, above = (
            np.interp(s, local.s, np.maximum(np.abs(side), _SMALLEST_ACCEPTANCE), period=local.period)
            for side in (local.low, local.high)
        )
        return below, above

    return at


def _tracked(
    lattice: Lattice, optics: LatticeOptics, cavity: Element, turns: int | None, force: bool
) -> tuple[LocalAcceptance, list[str]]:
    """By default for more than one synchrotron period, so that each particle meets both signs of δ."""
    notes = hamiltonian_notes(lattice, optics) + notes_on_forcing(lattice, force, " Or give --acceptance.")
    period = 1 / rf.synchrotron_tune(optics, cavity, rf.slip_factor(optics))
    if turns is None:
        turns = min(_MOST_USUAL_TURNS, max(_USUAL_TURNS, math.ceil(1.1 * period)))
    check_turns(turns)
    if turns < period:
        notes.insert(
            0, f"That is less than the synchrotron period of {period:.0f} turns, so it may be too large."
        )
    local = tracked_acceptance(lattice, optics, turns, cavity.voltage, round(cavity.harmonic))
    return local, [f"It was tracked in 6D for {turns} turns, at {len(local.s)} places.", *notes]


def _figures(bunch: Bunch, lifetime: float | None) -> dict[str, float | None]:
    return {
        "emittance_x": bunch.emittance_x,
        "emittance_y": bunch.emittance_y,
        "energy_spread": bunch.energy_spread,
        "bunch_length": bunch.length,
        "touschek_lifetime": lifetime,
    }


def beam_lifetime(
    lattice: Lattice | HasLattice,
    current: float,
    *,
    fill: float = 1.0,
    coupling: float = 0.1,
    lengthening: float = 1.0,
    acceptance: float | None = None,
    ibs: bool = True,
    voltage: float | None = None,
    harmonic: int | None = None,
    turns: int | None = None,
    engines: Sequence[str] = (),
    force: bool = False,
    progress: Progress = silent,
) -> Lifetime:
    """A ring's equilibrium beam with intrabeam scattering, and its Touschek lifetime, checked in the engines.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring.
    current : float
        Of all bunches together [A].
    fill : float
        The share of the buckets that hold a bunch.
    coupling : float
        εy/εx, at every current. At no current εx is the ring's natural emittance.
    lengthening : float
        The factor by which a harmonic cavity lengthens the bunches.
    acceptance : float, optional
        Take ± this δ everywhere, in place of tracking the local momentum acceptance.
    ibs : bool
        Whether intrabeam scattering acts.
    voltage, harmonic : optional
        The RF voltage [V] and the harmonic number, in place of the ring's. A ring without RF gets three
        times its energy loss at 500 MHz.
    turns : int, optional
        Of the tracking; by default 1000, or a little more than one synchrotron period.
    engines : sequence of str
        "xsuite" checks the growth rates there too.
    force : bool
        Go on although something in the lattice's file that bears on the result is not modelled.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Lifetime

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> found = beam_lifetime(read_lattice("lattices/host.opa"), 0.2, acceptance=0.02)
    >>> found.emittance_x > found.against_current["emittance_x"][0]
    True
    """
    lattice = as_lattice(lattice)
    if not 1e-9 <= current <= 100:
        raise InputError(f"A current of {1e3 * current:g} mA: it must be above 0, and at most 100 000 mA.")
    _check_range("fill", fill, 1e-6, 1, "the share of the buckets that are filled")
    _check_range("coupling", coupling, 1e-6, 1, "the ratio of the emittances")
    _check_range("lengthening", lengthening, 0.1, 100, "a factor on the bunch length")
    if acceptance is not None:
        _check_range("acceptance", acceptance, _SMALLEST_ACCEPTANCE, 0.5, "Δp/p, such as 0.03 for 3 %")
    if set(engines) - {"madx", "pyat", "xsuite"}:
        raise InputError(f"engines = {list(engines)}: the only further engine for scattering is 'xsuite'.")
    check_is_whole_ring(lattice, force)
    optics, period = lattice_optics(lattice), shortest_period(lattice)
    cavity = rf.working_cavity(lattice, optics, voltage, harmonic)
    natural, bucket = (
        _natural_bunch(optics, cavity, coupling, lengthening),
        rf.momentum_acceptance(optics, cavity),
    )
    notes: list[str] = []
    if acceptance is None:
        progress("tracking the local momentum acceptance")
        local, notes = _tracked(lattice, optics, cavity, turns, force)
    else:
        local = LocalAcceptance([0.0], [-acceptance], [acceptance], lattice.length)
        if acceptance > min(-bucket[0], bucket[1]):
            notes.append("The given acceptance is larger than the RF bucket, so the ring would not reach it.")
    if not (voltage or rf.main_voltage(lattice)):
        notes.append("The ring has no RF voltage, so it got three times its energy loss.")

    progress("finding the equilibrium")
    points, limits = sampled_optics(period), _interpolated(local)
    bunches = max(1, round(fill * cavity.harmonic))
    electrons = (
        current
        * lattice.length
        / (lorentz_beta(lattice.energy) * SPEED_OF_LIGHT * ELEMENTARY_CHARGE * bunches)
    )
    rows = [{"current": 0.0} | _figures(natural, None)]
    for share in _SHARES_OF_CURRENT:
        bunch = replace(natural, electrons=share * electrons)
        if ibs:
            assert optics.damping_time_x is not None
            assert optics.damping_time_s is not None
            bunch = scattering.equilibrium(points, bunch, optics.damping_time_x, optics.damping_time_s)
        lifetime = lifetime_with(points, bunch, limits)
        rows.append({"current": share * current} | _figures(bunch, lifetime))

    progress("checking in the engines")
    logarithm = scattering.coulomb_logarithm(points, bunch)
    typical = float(np.mean([*np.abs(local.low), *local.high])) or _SMALLEST_ACCEPTANCE
    checks = [*madx_checks(period, points, bunch, typical, ibs), pyat_check(period, points, bunch, limits)]
    if not any(check.engine == "MAD-X" and "lifetime" in check.label for check in checks):
        notes.append("MAD-X's TOUSCHEK does not run on a ring of thin bends.")
    if "xsuite" in engines:
        of_xsuite, theirs = xsuite_checks(period, points, bunch)
        checks += of_xsuite
        notes.append(
            f"Xsuite's Coulomb logarithm is {theirs:.2f}, where ours and MAD-X's is {logarithm:.2f}. Our "
            "rates at its points are taken with its own."
        )
    return Lifetime(
        current=current,
        bunches=bunches,
        emittance_x=bunch.emittance_x,
        emittance_y=bunch.emittance_y,
        energy_spread=bunch.energy_spread,
        bunch_length=bunch.length,
        touschek_lifetime=lifetime,
        against_current={key: [row[key] for row in rows] for key in rows[0]},
        growth_rates=dict(zip("xys", scattering.growth_rates(points, bunch).tolist(), strict=True)),
        coulomb_logarithm=logarithm,
        rf_voltage=cavity.voltage,
        harmonic_number=round(cavity.harmonic),
        rf_bucket=bucket,
        acceptance=local,
        checks=checks,
        notes=notes,
    )
