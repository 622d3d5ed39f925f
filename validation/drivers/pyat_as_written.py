"""What a ring gives in pyAT as it stands: with its kicks, misalignments and integration steps."""

from typing import Any

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.pyat.conventions import import_at, quiet_and_precise, radiates
from mathieu_bridge.codes.pyat.loading import ring_to_run
from mathieu_bridge.support.errors import EngineError

from .interface import AsWritten, mean_along
from .pyat_optics import chromaticity, tunes_of


def as_written(file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    measure_ring(ring_to_run(file), found, six_d)


def measure_ring(ring: Any, found: AsWritten, six_d: bool) -> None:
    """Add to `found` what an `at.Lattice` gives as it stands."""
    at = import_at()
    periods = max(1, ring.periodicity)
    with quiet_and_precise(ring):
        flat = ring.disable_6d(copy=True)
        if found.particles is not None:
            starts = np.asfortranarray(np.pad(found.particles, ((0, 2), (0, 0))))
            found.survived = np.isfinite(flat.track(starts, periods)[0][0, :, 0, -1])
        for index in flat.get_uint32_index(at.RFCavity):  # pyAT fails on one with no frequency
            flat[index] = at.Drift(flat[index].FamName, flat[index].Length)
        twiss = flat.get_optics(at.All, dp=0.0)[2]
        tunes = periods * tunes_of(flat, twiss)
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
    found.note_equilibrium(mean_along(ring.get_s_pos(at.All), along[:, 4]), emittances, loss)
