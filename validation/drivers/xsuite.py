"""Xsuite, with the exact Hamiltonian: Twiss and tracking."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from operator import setitem
from typing import Any

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.xsuite.conventions import (
    has_exact_chromaticity,
    import_xtrack,
    in_four_dimensions,
    load_line,
    quiet,
)
from mathieu_bridge.physics.beam_parameters import Curves

from . import turns
from .interface import AsWritten, Driver, Job, Measurement, linear_keys, tracked_keys
from .scattering import xsuite_checks
from .turns import converged_slope, tune_slope

_DELTA_STEPS = [1e-3 / 4**n for n in range(10)]
SMALL_DELTA = 1e-7
"""The step for the chromaticity that Xsuite always takes. At its own a very chromatic ring is unstable."""
_MOST_DOUBLINGS = 6
_CONVERGED_TUNE = 3e-8


def _tunes(line: Any, delta: float) -> Any:
    try:
        twiss = line.twiss(method="4d", delta0=delta, compute_chromatic_properties=False)
    except Exception as error:  # each way of failing has its own class
        raise ValueError(str(error) or type(error).__name__) from None
    return np.array([twiss.qx, twiss.qy])


def chromaticity(line: Any) -> Any:
    """The line's chromaticity, converged in the momentum step."""
    return converged_slope(
        lambda step: tune_slope(_tunes(line, -step), _tunes(line, step), step), _DELTA_STEPS
    )


class XsuiteSession:
    def __init__(self, line: Any, job: Job) -> None:
        self.line = line
        self.found = Measurement(version=f"xtrack {import_xtrack().__version__}")
        line.build_tracker()
        in_line = [line.get(name) for name in dict.fromkeys(line.element_names)]
        parents = {e.parent_name: line.get(e.parent_name) for e in in_line if hasattr(e, "parent_name")}
        self.elements = [*(e for e in in_line if not hasattr(e, "parent_name")), *parents.values()]
        for e in self.elements:
            if hasattr(e, "voltage"):
                e.voltage = 0
        self.foreign = job.foreign
        if job.foreign and not all(map(has_exact_chromaticity, [*in_line, *parents.values()])):
            self.found.skip_chromaticity(f"Xsuite has its own model of the bends in {job.file.path.name}")

    def _tidy(self) -> None:
        """Switch the kicks off, and take more integration steps until the tunes converge."""
        for e in self.elements:
            if hasattr(e, "knl") and hasattr(e, "ksl"):
                e.knl[0] = 0.0 if e.isthick else getattr(e, "hxl", 0.0)
                e.ksl[0] = 0.0
            if hasattr(e, "knl_rel"):
                e.knl_rel[0] = e.ksl_rel[0] = 0.0
            if hasattr(e, "k0_from_h") and not e.k0_from_h:
                e.k0 = e.h
        magnets = [e for e in self.elements if hasattr(e, "num_multipole_kicks") and e.isthick and e.length]
        tunes = _tunes(self.line, 0.0)
        for _ in range(_MOST_DOUBLINGS):
            kicks = [e.num_multipole_kicks for e in magnets]
            for e, count in zip(magnets, kicks, strict=True):
                e.num_multipole_kicks = 2 * max(28, count)
            try:
                tunes, before = _tunes(self.line, 0.0), tunes
            except ValueError:  # with too many steps, rounding defeats Xsuite's search for the orbit
                before = tunes
            if np.abs(tunes - before).max() < _CONVERGED_TUNE:
                for e, count in zip(magnets, kicks, strict=True):
                    e.num_multipole_kicks = count
                break

    @contextlib.contextmanager
    def _without_sextupoles(self) -> Iterator[None]:
        strengths: list[tuple[Callable[[float], None], float]] = []
        for e in self.elements:
            for key in filter(partial(hasattr, e), ("k2", "k2s")):
                strengths.append((partial(setattr, e, key), float(getattr(e, key))))
            arrays: list[Any] = [getattr(e, key, ()) for key in ("knl", "ksl", "knl_rel", "ksl_rel")]
            strengths += [(partial(setitem, array, 2), float(array[2])) for array in arrays if len(array) > 2]
        for set_to, _ in strengths:
            set_to(0.0)
        yield
        for set_to, value in strengths:
            set_to(value)

    def optics(self) -> None:
        if self.foreign:
            self._tidy()
        with self._without_sextupoles():
            natural = chromaticity(self.line)
        twiss = self.line.twiss(method="4d", delta_chrom=SMALL_DELTA)
        corrected = chromaticity(self.line)
        self.found.curves = Curves(twiss.s, twiss.betx, twiss.bety, twiss.dx)
        self.found.note_path(self.line.get_length(), twiss.momentum_compaction_factor)
        self.found.note_optics("exact", (twiss.qx, twiss.qy), natural, corrected)

    def tracking(self) -> None:
        x, y, delta = np.transpose(turns.starts(self.found))
        particles = self.line.build_particles(x=x, y=y, delta=delta)
        self.line.track(particles, num_turns=turns.turns_for(len(self.line)), turn_by_turn_monitor=True)
        record = self.line.record_last_track
        data = np.stack([record.x, record.px, record.y, record.py], axis=1)
        turns.note_tunes(self.found, data, "exact")


@contextlib.contextmanager
def _open(job: Job) -> Iterator[XsuiteSession]:
    with quiet():
        yield XsuiteSession(load_line(job.file), job)


def _as_written(file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    line = load_line(file)
    with quiet():
        if found.particles is not None:
            tracked = in_four_dimensions(line.copy())
            particles = tracked.build_particles(
                **dict(zip(("x", "px", "y", "py"), found.particles, strict=True))
            )
            tracked.track(particles)
            found.survived = particles.state[np.argsort(particles.particle_id)] > 0
        line.build_tracker()
        line.configure_radiation(model=None)
        twiss = line.twiss(method="4d", delta_chrom=SMALL_DELTA)
        slopes = chromaticity(line)
        found.note_optics((twiss.qx, twiss.qy), slopes, line.get_length(), twiss.momentum_compaction_factor)
        found.orbit = np.array([twiss.s, twiss.x, twiss.y])
        if six_d:
            line.configure_radiation(model="mean")
            twiss = line.twiss(method="6d", radiation_analysis=True, delta_chrom=SMALL_DELTA)
            emittances = twiss.eq_gemitt_x, twiss.eq_gemitt_y
            found.note_equilibrium(twiss.s, twiss.delta, emittances, twiss.energy_loss)


DRIVER = Driver(
    _open, {"optics": linear_keys("exact"), "tracking": tracked_keys("exact")}, _as_written, xsuite_checks
)
