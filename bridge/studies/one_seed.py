"""One seed of a study of errors, as a job that any worker can run."""

import threading
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.exporters.pipeline import rendered_bytes

from ..engines.formats import FORMATS
from ..engines.madx_process import started_madx
from ..engines.pyat import import_at
from ..imperfections.correction import STEPS, correct
from ..imperfections.machine import CorrectionError
from ..imperfections.pyat_machine import PyatMachine
from ..imperfections.random_errors import drawn_errors
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import Lattice
from ..support.arrays import Real
from ..support.errors import InputError
from ..tracking.tracker import tracker_for
from .error_results import Seed
from .lifetime import WithErrors
from .quick_seeds import QuickSeeds
from .seed_figures import TrueOptics, apertures, by_plane, check_tunes, figures_of
from .seed_lifetime import lifetime_figures, seed_acceptance
from .seed_setup import Setup

PYAT_IN_USE = threading.Lock()
"""pyAT keeps its lattice between calls, so the threads of one worker take turns."""
_RINGS: dict[str, QuickSeeds] = {}
"""That of the last study which this process worked on, by its fingerprint."""


class Finished(NamedTuple):
    seed: Seed
    files: dict[str, bytes]
    """The corrected ring, by the suffix of its file."""


def _quick_seeds(setup: Setup) -> QuickSeeds:
    if setup.fingerprint not in _RINGS:
        _RINGS.clear()
        _RINGS[setup.fingerprint] = QuickSeeds(setup)
    return _RINGS[setup.fingerprint]


def _emittances(lattice: Lattice, cavity: Element, orbit: Real, stretch: float) -> dict[str, float]:
    """From pyAT's envelope, with the RF frequency for an orbit that is longer by the part `stretch`."""
    at = import_at()
    ring = to_pyat(rf.with_working_rf(lattice, cavity, lumped_loss=False), force=True)
    for e in ring[at.RFCavity]:
        e.Frequency /= 1 + stretch
    ring.enable_6d()
    try:
        closed = ring.find_orbit6(guess=orbit.copy())[0]
        x, y, _ = ring.ohmi_envelope(orbit=closed)[1].mode_emittances
    except (at.AtError, ValueError, np.linalg.LinAlgError):
        x = y = np.nan
    if not (x > 0 and np.isfinite(x + y)):
        raise CorrectionError("pyAT finds no damped beam in 6D")
    return by_plane("emittance", np.array([x, max(0.0, y)]))


def _table_of_madx(script: bytes, written: Lattice, delta: float) -> dict[str, Any]:
    """At the monitors' entrances in the written file, with its RF off."""
    rf_off = "".join(f"{e.name}, volt=0;\n" for e in written.line.elements if e.kind == "cavity")
    with started_madx(f"{script.decode()}{rf_off}use, sequence={written.name};") as madx:
        if not (
            madx.input(f"twiss, ripken, pt={delta!r};") and "summ" in madx.table and madx.table.summ.q1[0]
        ):
            raise CorrectionError("MAD-X finds no closed orbit in the corrected ring")
        table = madx.table.twiss
        rows = np.flatnonzero(np.char.endswith(table.keyword.astype(str), "monitor")) - 1
        return {key: table[key][rows] for key in ("x", "y", "beta11", "beta22", "dx", "dy")}


def _gaps_to_madx(
    script: bytes, written: Lattice, machine: PyatMachine, optics: TrueOptics
) -> dict[str, float]:
    table = _table_of_madx(script, written, float(machine.orbit[4]))

    def in_madx(x: str, y: str) -> Real:
        return np.array([table[x], table[y]])

    gaps = {"madx_orbit_gap": in_madx("x", "y") - machine.positions()}
    if machine.model.hardware.has_trims:
        gaps["madx_beta_gap"] = in_madx("beta11", "beta22") / optics.beta - 1
        gaps["madx_dispersion_gap"] = in_madx("dx", "dy") - machine.dispersion_with_exact_bends()
    found = {key: float(np.abs(values).max()) for key, values in gaps.items()}
    if machine.model.hardware.has_trims:
        # MAD-X's maps end at second order. What that does to the orbit changes with δ as the optics do.
        chromaticity = max(map(abs, machine.model.optics.natural["exact"]))
        found["madx_dispersion_gap_from_orbit"] = chromaticity * found["madx_orbit_gap"]
    return found


def _corrected(setup: Setup, seed: int) -> Finished:
    quick = _quick_seeds(setup)
    model = quick.model
    machine = PyatMachine(model, drawn_errors(model.row, setup.supports, setup.errors_that_act, seed))
    steps: dict[str, dict[str, float]] = {}
    optics = []

    def look(step: str) -> None:
        optics.append(TrueOptics(machine))
        steps[step] = figures_of(machine, optics[-1])

    correct(machine, STEPS[setup.kind], look)
    figures = {key: value for key, value in list(steps.values())[-1].items() if "emittance" not in key}
    check_tunes(machine, figures)
    lattice = machine.lattice
    delta = float(machine.orbit[4])
    stretch = machine.path_excess() / lattice.length
    if setup.cavity:
        figures |= _emittances(lattice, setup.cavity, machine.orbit, stretch)
    figures |= apertures(tracker_for(lattice, threads=1), setup.turns, delta, setup.kind == "optics")
    acceptance = {}
    if setup.operation and setup.cavity:
        local = seed_acceptance(quick, seed)
        with suppress(InputError):  # an acceptance outside the range of the formula gives no lifetime
            figures |= lifetime_figures(
                setup, WithErrors(local, (figures["emittance_x"], figures["emittance_y"]))
            )
        acceptance = {"s": local.s, "low": local.low, "high": local.high}
    if setup.kind == "optics":
        figures["rf_shift"] = -stretch
        first, *_, last = steps.values()
        first |= apertures(quick.machine(seed, "orbit").tracker(), setup.turns, off_momentum=False)
        last |= {key: figures[key] for key in first.keys() - last.keys()}
        lattice = rf.with_frequency_for(lattice, stretch)
        lattice = replace(lattice, notes=(*lattice.notes, f"In 4D its closed orbit has delta = {delta!r}"))
    pyat, _ = rendered_bytes(lattice, FORMATS["json"])
    madx, written = rendered_bytes(lattice, FORMATS["madx"])
    figures |= _gaps_to_madx(madx, written, machine, optics[-1])
    shown = steps if len(steps) > 1 else {}
    return Finished(Seed(seed, None, figures, shown, acceptance), {".json": pyat, ".madx": madx})


def run_seed(setup: Setup, seed: int) -> Finished:
    with PYAT_IN_USE, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return _corrected(setup, seed)
        except CorrectionError as error:
            return Finished(Seed(seed, str(error), {}), {})
