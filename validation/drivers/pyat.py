"""pyAT, with a file's own pass methods: optics, tracking, Ohmi's envelope and tracked damping."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from mathieu_bridge.codes.pyat.conventions import (
    difference_step,
    hamiltonian_of,
    import_at,
    quiet_and_precise,
    radiates,
    refine_steps,
    switch_off_kicks,
)
from mathieu_bridge.codes.pyat.loading import ring_to_run
from mathieu_bridge.codes.reading import read_file
from mathieu_bridge.exporters.live import to_pyat
from mathieu_bridge.exporters.pyat import cavity
from mathieu_bridge.physics.beam_parameters import Curves
from mathieu_bridge.physics.constants import SPEED_OF_LIGHT
from mathieu_bridge.physics.nonlinear import SHIFT_KEYS, is_resonant, momentum_reach
from mathieu_bridge.support.errors import EngineError

from . import pyat_nonlinear, turns, wigglers
from .interface import (
    DAMPING_TIMES,
    ENVELOPE_KEYS,
    GEOMETRIC_KEYS,
    INTEGRAL_KEYS,
    NONLINEAR_KEYS,
    TRACKED_SHIFT_KEYS,
    AsWritten,
    Driver,
    Job,
    Measurement,
    both_planes,
    linear_keys,
    tracked_keys,
)
from .turns import converged_slope, tune_slope

_TUNE_STEPS = [2e-4 / 4**n for n in range(10)]
_TUNE_STEP = 2e-7
_MOST_DOUBLINGS = 5
_CONVERGED_TUNE = 2e-7
"""The change at a doubling of the steps. A fifteenth of it is left."""
_PATH_STEP = 1e-5
_MATRIX_STEP = 1e-9
_DECAY = 0.02


def _without_cavities(ring: Any) -> None:
    """Put a drift in place of each cavity. They are idle in 4D, and pyAT fails on one with no frequency."""
    at = import_at()
    for index in ring.get_uint32_index(at.RFCavity):
        ring[index] = at.Drift(ring[index].FamName, ring[index].Length)


def _off_momentum(ring: Any, step: float) -> list[Any]:
    """The closed orbits at δ = ±step."""
    return [ring.find_orbit4(delta, convergence=1e-17, max_iterations=8)[0] for delta in (-step, step)]


def _period_chromaticity(ring: Any, step: float) -> Any:
    """(ξx, ξy) of one period, from its tunes at δ = ±step."""
    at = import_at()
    matrices = [at.find_m44(ring, orbit=orbit)[0] for orbit in _off_momentum(ring, step)]
    try:
        below, above = (at.get_tunes_damp(matrix).tunes for matrix in matrices)
    except at.AtError as error:
        raise ValueError(str(error)) from None
    return tune_slope(below, above, step)


def _tunes_of(ring: Any, twiss: Any) -> Any:
    """The tunes of one period with their integer parts, from the optics at every element.

    pyAT counts a small step back in phase, as at a negative drift or a rotation, as nearly a whole turn.
    """
    steps = np.diff(twiss.mu[:, :2], axis=0)
    cannot_turn = np.array([e.Length <= 0 for e in ring])[:, None]
    return twiss.mu[-1, :2] / math.tau - (cannot_turn & (steps > math.pi)).sum(axis=0)


def chromaticity(ring: Any) -> Any:
    """The chromaticity of all periods of a 4D ring, converged in the momentum step."""
    return max(1, ring.periodicity) * converged_slope(partial(_period_chromaticity, ring), _TUNE_STEPS)


class PyatSession:
    def __init__(self, ring: Any, job: Job) -> None:

        self.at = import_at()
        self.job = job
        self.ring = ring
        self.found = Measurement(version=self.at.__version__)
        self.periods = max(1, ring.periodicity)
        self.closing = []
        self.closing_periods = 0
        size, extra = divmod(len(ring), job.repeats)
        has_cavity = any(isinstance(e, self.at.RFCavity) and e.Length for e in ring[-size:])
        ends_in_its_cavity = has_cavity and not extra
        if job.repeats > 1 and self.periods == 1 and (extra == 1 or ends_in_its_cavity):
            self.periods = job.repeats
            self.closing_periods = int(ends_in_its_cavity)
            self.closing = list(ring[-size:]) if ends_in_its_cavity else [ring[-1]]
            self.ring = ring = self.at.Lattice(list(ring[:size]), energy=ring.energy, periodicity=job.repeats)
        ring.disable_6d()
        self.has_wigglers = any(map(wigglers.is_wiggler, ring))
        self.hamiltonian = hamiltonian_of(ring) or "expanded"
        self.found.keep_chromaticity_of(self.hamiltonian)
        if job.foreign and hamiltonian_of(ring) is None:
            self.found.skip_chromaticity(
                f"{job.file.path.name} has pass methods or fringe models of their own"
            )

    def _tidy(self) -> None:
        """Switch the kicks off, and take more integration steps until the tunes converge."""
        _without_cavities(self.ring)
        for e in self.ring:
            switch_off_kicks(e)
            refine_steps(e)
        magnets = [e for e in self.ring if e.Length and hasattr(e, "NumIntSteps") and hasattr(e, "PolynomB")]
        tunes = self._rough_tunes()
        for _ in range(_MOST_DOUBLINGS):
            for e in magnets:
                e.NumIntSteps *= 2
            tunes, before = self._rough_tunes(), tunes
            if not np.abs(tunes - before).max() > _CONVERGED_TUNE:
                break

    def _rough_tunes(self) -> Any:
        matrix = self.at.find_m44(self.ring, 0.0)[0]
        return np.arccos(np.array([np.trace(matrix[:2, :2]), np.trace(matrix[2:, 2:])]) / 2) / math.tau

    def _chromaticity(self, ring: Any) -> Any:
        if self.job.foreign:
            return chromaticity(ring)
        return self.periods * _period_chromaticity(ring, _TUNE_STEP)

    def _compaction(self, ring: Any, step: float) -> tuple[float, float]:
        """α and α2, from the path length of the closed orbits."""
        below, above = (ring.track(orbit)[0][5, 0, 0, 0] for orbit in _off_momentum(ring, step))
        # The path through a wiggler is longer than the element, even on momentum.
        centre = ring.track(np.zeros(6))[0][5, 0, 0, 0] if self.has_wigglers else 0.0
        scale = 2 * step * ring.cell_length
        return (above - below) / scale, (above + below - 2 * centre) / (scale * step)

    def optics(self) -> None:
        if self.job.foreign:
            self._tidy()
        ring = self.ring
        values = self.found.values
        coupled = np.abs(self.at.find_m44(ring, 0.0)[0][:2, 2:]).max() > 1e-10
        method = self.at.linopt6 if coupled else self.at.linopt2
        twiss = ring.get_optics(self.at.All, dp=0.0, method=method)[2]
        if not np.isfinite(twiss.beta).all():
            raise EngineError("pyAT found no periodic solution")
        self.found.curves = Curves(twiss.s_pos, twiss.beta[:, 0], twiss.beta[:, 1], twiss.dispersion[:, 0])
        corrected = self._chromaticity(ring)
        natural = self._chromaticity(self._without_sextupoles())
        alpha, alpha2 = self._compaction(ring, _PATH_STEP)
        if self.job.foreign:  # strong sextupoles make the third order show, so it is extrapolated away
            alpha += (alpha - self._compaction(ring, 2 * _PATH_STEP)[0]) / 3
        self.found.note_optics(self.hamiltonian, self.periods * _tunes_of(ring, twiss), natural, corrected)
        values.update(length=ring.circumference, momentum_compaction=alpha, second_order_compaction=alpha2)
        integrals = self.periods * np.array(ring.get_radiation_integrals(twiss=twiss))
        values.update({f"i{n}": value for n, value in enumerate(integrals, 1)})
        if integrals[1] > 0 and -2 < integrals[3] / integrals[1] < 1:  # else pyAT has no equilibrium to give
            beam = ring.radiation_parameters(dp=0.0, method=method)
            values.update(
                jx=beam.J[0], js=beam.J[2], emittance=beam.emittances[0], energy_spread=beam.sigma_e
            )
            values.update(zip(DAMPING_TIMES, beam.Tau, strict=True))
        values["energy_loss"] = self.at.constants.Cgamma / math.tau * ring.energy**4 * integrals[1]
        if self.has_wigglers:
            self.found.absolute_allowances |= wigglers.pyat_allowances(ring, twiss, values)
            self.found.notes.append(wigglers.PYAT_NOTE)

    def _without_sextupoles(self) -> Any:
        bare = self.ring.copy()
        for index, e in enumerate(bare):
            if len(getattr(e, "PolynomB", ())) > 2:
                bare[index] = e = e.deepcopy()
                e.PolynomB[2] = e.PolynomA[2] = 0
        return bare

    def tracking(self) -> None:
        particles = [[x, 0, y, 0, delta, 0] for x, y, delta in turns.starts(self.found)]
        data = self.ring.track(np.asfortranarray(np.transpose(particles)), turns.turns_for(len(self.ring)))[0]
        tracked = data[:4, :, 0].transpose(1, 0, 2)
        turns.note_tunes(self.found, tracked, self.hamiltonian, self.periods)

    def _period_tunes(self) -> tuple[float, float]:
        return self.found.values["tune_x"] / self.periods, self.found.values["tune_y"] / self.periods

    def nonlinear(self) -> None:
        if self.hamiltonian != "expanded":
            why = "The nonlinear checks are for the expanded Hamiltonian, so pyAT's exact bends are left out."
            self.found.skip((*NONLINEAR_KEYS, *TRACKED_SHIFT_KEYS), why)
            return
        ring = self.ring
        tunes = self._period_tunes()
        values = self.found.values
        natural, corrected = (
            np.array([values[key] for key in both_planes(f"{stage}_expanded")]) / self.periods
            for stage in ("natural", "corrected")
        )
        found = pyat_nonlinear.chromatic_values(
            ring, momentum_reach(tunes, np.array([natural, corrected - natural]))
        )
        if is_resonant(tunes):
            why = "The tunes are on a third-order resonance, where tune shifts and driving terms diverge."
            self.found.skip((*GEOMETRIC_KEYS, *TRACKED_SHIFT_KEYS), why)
        else:
            found |= pyat_nonlinear.driving_terms(ring)
            if obstacle := pyat_nonlinear.why_no_formula(ring):
                self.found.skip(SHIFT_KEYS, f"{obstacle}, so its tune shifts come from tracking alone.")
            else:
                found |= pyat_nonlinear.tune_shifts(ring)
        self.found.note_nonlinear(found, self.periods)

    def tracked_shifts(self) -> None:
        if self.found.inapplicable.issuperset(TRACKED_SHIFT_KEYS):
            return
        count = pyat_nonlinear.turns_for_shifts(self._period_tunes(), len(self.ring))
        if count is None:
            why = "The tune shifts are not tracked: a resonance is so near that its beat would take too long."
            self.found.skip(TRACKED_SHIFT_KEYS, why)
        else:
            self.found.note_nonlinear(pyat_nonlinear.tracked_shifts(self.ring, count), self.periods)

    def _radiating(self) -> tuple[Any, Any, int]:
        """The ring in 6D, its closed orbit, and how many of the file's lattices it holds."""
        plan = self.job.probe_ring
        closing = self.closing
        energy = self.ring.energy
        cells = plan.cells if plan else 1
        if plan:
            closing = [cavity(self.at, plan.cavity, cells * self.ring.circumference, energy)]
        once = list(
            self.at.Lattice([*self.ring, *closing], energy=energy, periodicity=1).enable_6d(copy=True)
        )
        row = once[: len(self.ring)] * (self.periods * cells - self.closing_periods) + once[len(self.ring) :]
        ring = self.at.Lattice(row, energy=energy, periodicity=1)
        # The radiating orbit at a mean δ of 0 is a little longer or shorter than the design orbit. With a
        # tiny α that would shift the energy, so the RF frequency is trimmed to fit it.
        orbit = np.array([0, 0, 0, 0, ring.energy_loss / (2 * ring.energy), 0])
        to_close = np.eye(4) - np.linalg.matrix_power(
            self.at.find_m44(self.ring, 0.0)[0], cells * self.periods
        )
        for attempt in range(3):
            after = ring.track(orbit, keep_lattice=attempt > 0)[0][:, 0, 0, 0]
            orbit[:4] += np.linalg.solve(to_close, after[:4] - orbit[:4])
        stretch = after[5] / ring.circumference
        self.found.energy_offset = -stretch / self.found.values["momentum_compaction"]
        for e in {id(e): e for e in once if isinstance(e, self.at.RFCavity)}.values():
            e.Frequency /= 1 + stretch
        # Without a guess pyAT starts from the fixed point for positive compaction, whatever the file says.
        orbit = ring.find_orbit6(guess=orbit)[0]
        if not np.isfinite(orbit).all():
            raise EngineError("pyAT found no 6D closed orbit: check the RF voltage and phase")
        return ring, orbit, cells

    def radiation(self) -> None:
        ring, orbit, cells = self._radiating()
        # At the default step, the sextupoles can spoil a matrix by as much as one cell damps.
        with difference_step(self.at.DConstant, _MATRIX_STEP):
            start, modes, _ = ring.ohmi_envelope(orbit=orbit)
        # On the closed orbit, the cavities give what the magnets take.
        places = np.array([index for index, e in enumerate(ring) if isinstance(e, self.at.RFCavity)])
        ends = np.unique([places, places + 1])
        delta = dict(zip(ends, ring.track(orbit, refpts=ends)[0][4, 0, :, 0], strict=True))
        loss = ring.energy * sum(delta[place + 1] - delta[place] for place in places) / cells
        spread = math.sqrt(start.r66[4, 4])
        turn = ring.circumference / SPEED_OF_LIGHT
        self.found.note_envelope(modes.mode_emittances[0], spread, loss, modes.damping_rates, turn)
        if self.has_wigglers:
            self.found.allowances |= wigglers.pyat_envelope_allowances(ring, self.found.values)
        self.found.values["synchrotron_tune_fast"] = abs(math.remainder(modes.tunes[2], 1))

    def damping(self) -> None:
        """Start one particle in each mode, track with radiation, and fit the decay of its amplitude."""
        ring, orbit, _ = self._radiating()
        matrix = ring.find_m66(orbit=orbit)[0]
        basis = self.at.a_matrix(matrix)[0]
        decrement = ring.energy_loss / (2 * ring.energy)
        count = max(200, round(_DECAY / decrement))
        # Tiny amplitudes, or second-order compaction would show; a fourth particle marks the orbit.
        kicks = [
            1e-8 * basis[:, 2 * i] / np.abs(basis[row, 2 * i : 2 * i + 2]).max()
            for i, row in enumerate((0, 2, 4))
        ]
        particles = np.asfortranarray(np.transpose(orbit + np.array([*kicks, np.zeros(6)])))
        rows = []
        for done in range(0, count, 1000):  # in pieces, so that Ctrl-C is heard
            tracked, *_ = ring.track(particles, min(1000, count), in_place=True, keep_lattice=done > 0)
            rows.append(tracked)
        data = np.concatenate(rows, axis=-1)[:, :, 0]
        for i, plane in enumerate("xys"):
            normal = np.linalg.solve(basis, data[:, i] - data[:, 3])
            amplitude = np.hypot(normal[2 * i], normal[2 * i + 1])
            slope = np.polyfit(np.arange(len(amplitude)), np.log(amplitude), 1)[0]
            self.found.values[f"tracked_damping_time_{plane}"] = -ring.circumference / SPEED_OF_LIGHT / slope


@contextmanager
def _open(job: Job) -> Iterator[PyatSession]:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        is_elegant = job.file.entry.key == "elegant"  # pyAT's own reader of these would run them as Python
        ring = to_pyat(read_file(job.file), force=True) if is_elegant else ring_to_run(job.file)
    with quiet_and_precise(ring):
        yield PyatSession(ring, job)


def measure_ring(ring: Any, found: AsWritten, six_d: bool) -> None:
    """Add to `found` what an `at.Lattice` gives as it stands."""
    at = import_at()
    periods = max(1, ring.periodicity)
    with quiet_and_precise(ring):
        flat = ring.disable_6d(copy=True)
        if found.particles is not None:
            starts = np.asfortranarray(np.pad(found.particles, ((0, 2), (0, 0))))
            found.survived = np.isfinite(flat.track(starts, periods)[0][0, :, 0, -1])
        _without_cavities(flat)
        twiss = flat.get_optics(at.All, dp=0.0)[2]
        tunes = periods * _tunes_of(flat, twiss)
        found.note_optics(tunes, chromaticity(flat), ring.circumference, flat.get_mcf())
        found.orbit = np.array([twiss.s_pos, twiss.closed_orbit[:, 0], twiss.closed_orbit[:, 2]])
        if six_d:
            # A ring that radiates is run as it stands. In any other, a user would switch that on.
            _measure_equilibrium(at, ring if radiates(ring) else ring.enable_6d(copy=True), found)


def _measure_equilibrium(at: Any, ring: Any, found: AsWritten) -> None:
    # pyAT's own guess is for positive momentum compaction, whatever the file says.
    guess = np.zeros(6) if found.values["momentum_compaction"] < 0 else None
    start, along = ring.find_orbit6(at.All, guess=guess)
    if not np.isfinite(start).all():
        raise EngineError("it finds no 6D closed orbit")
    emittances = ring.ohmi_envelope(orbit=start)[1].mode_emittances
    if not np.isfinite(emittances[0]):
        raise EngineError("its 6D motion does not damp")
    loss = ring.get_energy_loss(method=at.ELossMethod.TRACKING)
    found.note_equilibrium(ring.get_s_pos(at.All), along[:, 4], emittances, loss)


DRIVER = Driver(
    _open,
    {
        "optics": (*linear_keys("expanded", "exact"), "second_order_compaction", *INTEGRAL_KEYS),
        "tracking": tracked_keys("expanded", "exact"),
        "nonlinear": NONLINEAR_KEYS,
        "tracked_shifts": TRACKED_SHIFT_KEYS,
        "radiation": (*ENVELOPE_KEYS, "synchrotron_tune_fast"),
        "damping": tuple(f"tracked_{key}" for key in DAMPING_TIMES),
    },
    lambda file, found, six_d: measure_ring(ring_to_run(file), found, six_d),
)
