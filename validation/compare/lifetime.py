"""A ring's lifetime, with its scattering rates checked in the engines."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from mathieu_bridge.codes.table import ENGINES, scattering_engines_on_request
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.studies.lifetime import SMALLEST_ACCEPTANCE, Operation, stored_beam
from mathieu_bridge.studies.lifetime_results import Lifetime
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.progress import Progress, silent

from ..drivers.interface import driver
from .scattering import madx_checks, pyat_check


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
    how = Operation(
        current=current,
        fill=fill,
        coupling=coupling,
        lengthening=lengthening,
        acceptance=acceptance,
        ibs=ibs,
        voltage=voltage,
        harmonic=harmonic,
        turns=turns,
    )
    further = scattering_engines_on_request()
    if not all(key in ENGINES and ENGINES[key].checks_scattering for key in engines):
        raise InputError(f"engines = {list(engines)}: the further engines for scattering are {further}.")
    found, period, points, bunch, local = stored_beam(lattice, how, force, progress)

    progress("checking in the engines")
    notes = list(found.notes)
    typical = float(np.mean([*np.abs(found.acceptance.low), *found.acceptance.high])) or SMALLEST_ACCEPTANCE
    with ThreadPoolExecutor(1) as waiter:  # MAD-X works in a process of its own meanwhile
        in_madx = waiter.submit(madx_checks, period, points, bunch, typical, ibs)
        in_pyat = pyat_check(period, points, bunch, local)
        checks = [*in_madx.result(), in_pyat]
    if not any(check.engine == "MAD-X" and "lifetime" in check.label for check in checks):
        notes.append("MAD-X's TOUSCHEK does not run on a ring of thin bends.")
    for scattering in filter(None, (driver(key).scattering for key in further if key in engines)):
        of_engine, note = scattering(period, points, bunch)
        checks += of_engine
        notes.append(note)
    return replace(found, checks=checks, notes=notes)
