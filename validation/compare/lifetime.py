"""A ring's lifetime, with its scattering rates checked in the engines."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from mathieu_bridge.codes.table import ENGINES, scattering_engines_on_request
from mathieu_bridge.lattice.model import HasLattice, Lattice
from mathieu_bridge.physics.operation import SMALLEST_ACCEPTANCE, Operation, operation_of
from mathieu_bridge.studies.lifetime import stored_beam
from mathieu_bridge.studies.lifetime_results import Lifetime
from mathieu_bridge.studies.operated_ring import as_run
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.progress import Progress, silent

from ..drivers.interface import driver
from .scattering import madx_checks, pyat_check


def beam_lifetime(
    lattice: Lattice | HasLattice,
    current: float | None = None,
    *,
    operation: Operation | None = None,
    engines: Sequence[str] = (),
    force: bool = False,
    progress: Progress = silent,
    **settings: Any,
) -> Lifetime:
    """A ring's equilibrium beam with intrabeam scattering, and its lifetimes, checked in the engines.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring.
    current : float, optional
        Of all bunches together [A], in place of the operation's.
    operation, settings : optional
        An `Operation`, by default the design's, and values for its fields, as in `acceptance=0.03`.
    engines : sequence of str
        "xsuite" checks the growth rates there too.
    force : bool
        Go on although something in the lattice's file that bears on the result is not modelled.
    progress : callable
        Called with a line of text at each step.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> found = beam_lifetime(read_lattice("lattices/host.opa"), 0.2, acceptance=0.02)
    >>> found.emittance_x > found.against_current["emittance_x"][0]
    True
    """
    how = operation_of(lattice, operation, current=current, **settings)
    lattice = as_run(lattice, how)
    further = scattering_engines_on_request()
    if not all(key in ENGINES and ENGINES[key].checks_scattering for key in engines):
        raise InputError(f"engines = {list(engines)}: the further engines for scattering are {further}.")
    found, period, points, bunch, local = stored_beam(lattice, how, force, progress)

    progress("checking in the engines")
    notes = list(found.notes)
    typical = float(np.mean([*np.abs(found.acceptance.low), *found.acceptance.high])) or SMALLEST_ACCEPTANCE
    with ThreadPoolExecutor(1) as waiter:  # MAD-X works in a process of its own meanwhile
        in_madx = waiter.submit(madx_checks, period, points, bunch, typical, how.ibs)
        in_pyat = pyat_check(period, points, bunch, local)
        checks = [*in_madx.result(), in_pyat]
    if not any(check.engine == "MAD-X" and "lifetime" in check.label for check in checks):
        notes.append("MAD-X's TOUSCHEK does not run on a ring of thin bends.")
    for scattering in filter(None, (driver(key).scattering for key in further if key in engines)):
        of_engine, note = scattering(period, points, bunch)
        checks += of_engine
        notes.append(note)
    return replace(found, checks=checks, notes=notes)
