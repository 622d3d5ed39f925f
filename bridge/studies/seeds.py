"""One seed of errors, corrected and measured: in pyAT for a study, or in our own tracker for a search."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mathieu_bridge.exporters.pipeline import rendered_bytes

from ..codes.elegant import conventions as elegant
from ..codes.madx.process import started_madx
from ..codes.table import FORMATS
from ..imperfections.correction import STEPS, correct
from ..imperfections.machine import CorrectionError, TrueOptics
from ..imperfections.model import Model
from ..imperfections.pyat_machine import PyatMachine
from ..imperfections.quick_machine import QuickMachine, QuickRing
from ..imperfections.random_errors import Drawn, drawn_errors
from ..lattice import rf
from ..lattice.model import Lattice
from ..optics.linear import LatticeOptics, optics_along, periodic_modes
from ..support.arrays import Real
from ..support.errors import InputError, UnstableError
from ..tracking.momentum import local_acceptance
from ..tracking.tracker import Tracker, tracker_for
from .aperture_figures import RAYS, standard_rays
from .aperture_results import LocalAcceptance
from .error_results import METHOD, Seed
from .lifetime import WithErrors
from .pyat_tracking import PyatEngine
from .rays import confirmed
from .seed_figures import apertures, by_plane, check_tunes, figures_of, lifetime_figures
from .seed_setup import Setup

_PYAT_IN_USE = threading.Lock()
_RINGS: "dict[str, QuickSeeds]" = {}
"""The ring of the last study that this process worked on, by its fingerprint."""


@contextmanager
def _using_pyat() -> Iterator[None]:
    """pyAT keeps its lattice between calls, so the threads of one worker take turns."""
    with _PYAT_IN_USE, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class QuickSeed(NamedTuple):
    figures: dict[str, float]
    """As in a study, but without apertures, and with the emittances from the radiation integrals."""
    tracker: Tracker
    """For the corrected ring. Its beam is centred on the figure "energy_offset"."""


class QuickSeeds:
    """The seeds of a study, corrected in our own tracker, with no pyAT and no files."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.model = Model(setup.lattice, setup.supports, setup.hardware)

    @cached_property
    def ring(self) -> QuickRing:
        return QuickRing(self.model)

    def errors(self, seed: int) -> Drawn:
        return drawn_errors(self.model.row, self.setup.supports, self.setup.errors_that_act, seed)

    def machine(self, seed: int, kind: str | None = None) -> QuickMachine:
        """The seed after this `kind` of correction, by default the setup's. May raise `CorrectionError`."""
        machine = QuickMachine(self.ring, self.errors(seed))
        correct(machine, STEPS[kind or self.setup.kind])
        return machine

    def corrected(self, seed: int) -> QuickSeed:
        """Raises `CorrectionError` if the seed cannot be brought into operation."""
        machine = self.machine(seed)
        figures = figures_of(machine, TrueOptics(machine))
        check_tunes(machine, figures)
        return QuickSeed(figures, machine.tracker())


class Finished(NamedTuple):
    seed: Seed
    files: dict[str, bytes]
    """The corrected ring, by the suffix of its file."""


def _quick_seeds(setup: Setup) -> QuickSeeds:
    if setup.fingerprint not in _RINGS:
        _RINGS.clear()
        _RINGS[setup.fingerprint] = QuickSeeds(setup)
    return _RINGS[setup.fingerprint]


def _emittances(lattice: Lattice, delta: float) -> dict[str, float]:
    """The emittances [m] from the radiation integrals. pyAT's envelope would lack the pole faces."""
    try:
        optics = optics_along(lattice, periodic_modes(lattice, delta))
    except UnstableError:
        raise CorrectionError("the motion about the closed orbit is unstable") from None
    if optics.emittance is None or optics.emittance_y is None:
        raise CorrectionError("the beam does not damp")
    return by_plane("emittance", np.array([optics.emittance, optics.emittance_y]))


def _acceptance(
    setup: Setup, lattice: Lattice, optics: LatticeOptics, delta: float, threads: int
) -> LocalAcceptance:
    cavities = rf.working_rf(setup.lattice, optics, setup.operation)
    try:
        return LocalAcceptance.of(
            local_acceptance(lattice, optics, cavities, setup.operation.turns, delta=delta, threads=threads)
        )
    except UnstableError:
        raise CorrectionError("the tracker finds no closed orbit") from None


def _in_own_code(setup: Setup, ideal: LatticeOptics) -> dict[str, float]:
    """What the bends of the lattice's own code add to the chromaticity of those used to correct it."""
    own = ideal.corrected(setup.hamiltonian or "expanded")
    if setup.linear_faces:
        own = elegant.chromaticity(ideal, 1)
    return by_plane("chromaticity", np.subtract(own, ideal.corrected("expanded")))


def _table_of_madx(script: bytes, written: Lattice, delta: float) -> dict[str, Any]:
    """MAD-X's orbit and optics at the monitors' entrances in the written file, with its RF off."""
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


def _corrected(setup: Setup, seed: int, threads: int) -> Finished:
    quick = _quick_seeds(setup)
    model = quick.model
    machine = PyatMachine(model, quick.errors(seed))
    steps: dict[str, dict[str, float]] = {}
    optics = []

    def look(step: str) -> None:
        optics.append(TrueOptics(machine))
        steps[step] = figures_of(machine, optics[-1])
        steps[step] |= {
            key: steps[step][key] + added for key, added in _in_own_code(setup, model.optics).items()
        }

    correct(machine, STEPS[setup.kind], look)
    figures = {key: value for key, value in list(steps.values())[-1].items() if "emittance" not in key}
    check_tunes(machine, figures)
    lattice = machine.lattice
    delta = float(machine.orbit[4])
    stretch = machine.path_excess() / lattice.length
    tracked = setup.as_tracked(lattice)
    if setup.cavity:
        figures |= _emittances(lattice, delta)
    figures |= apertures(tracker_for(tracked, threads=threads), setup.turns, delta, setup.kind == "optics")
    acceptance = {}
    if setup.operation.current and setup.cavity:
        local = _acceptance(setup, tracked, model.optics, delta, threads)
        clear = np.array([figures[f"clear_{key}"] for key in list(RAYS)[:3]])
        with suppress(InputError):  # an acceptance outside the range of the formula gives no lifetime
            figures |= lifetime_figures(
                setup, WithErrors(local, (figures["emittance_x"], figures["emittance_y"]), clear)
            )
        acceptance = {"s": local.s, "low": local.low, "high": local.high}
    if setup.kind == "optics":
        figures["rf_shift"] = -stretch
        first, *_, last = steps.values()
        first |= apertures(quick.machine(seed, "orbit").tracker(), setup.turns, off_momentum=False)
        last |= {key: figures[key] for key in first.keys() - last.keys()}
        lattice = rf.with_frequency_for(lattice, stretch)
        lattice = replace(lattice, notes=(*lattice.notes, f"In 4D its closed orbit has delta = {delta!r}"))
    pyat, _ = rendered_bytes(setup.as_tracked(lattice), FORMATS["json"])
    madx, written = rendered_bytes(lattice, FORMATS["madx"])
    figures |= _gaps_to_madx(madx, written, machine, optics[-1])
    shown = steps if len(steps) > 1 else {}
    return Finished(Seed(seed, None, figures, shown, acceptance, METHOD), {".json": pyat, ".madx": madx})


def run_seed(setup: Setup, seed: int, threads: int = 1) -> Finished:
    """One seed of a study, as a job that any worker can run."""
    with _using_pyat():
        try:
            return _corrected(setup, seed, threads)
        except CorrectionError as error:
            return Finished(Seed(seed, str(error), {}, method=METHOD), {})


def apertures_in_pyat(setup: Setup, seed: int) -> dict[str, float] | None:
    """The seed is corrected in pyAT, which then tracks a point just inside each of our tracker's apertures.

    Where it loses that point, the aperture ends further in. None if the seed cannot be corrected.
    """
    with _using_pyat():
        quick = _quick_seeds(setup)
        machine = PyatMachine(quick.model, quick.errors(seed))
        try:
            correct(machine, STEPS[setup.kind])
        except CorrectionError:
            return None
        delta = float(machine.orbit[4])
        tracker = tracker_for(machine.lattice, threads=1)
        found = apertures(tracker, setup.turns, delta)
        keys = [f"clear_{key}" for key in RAYS]
        rays = standard_rays(tracker)
        reach = np.array([found[key] for key in keys])
        held, _ = confirmed(
            replace(rays, momenta=rays.momenta + delta), reach, PyatEngine(machine.ring), setup.turns
        )
        return dict(zip(keys, held.tolist(), strict=True))
