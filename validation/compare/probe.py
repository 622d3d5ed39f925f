"""The ring in which a lone cell is tested in 6D."""

import math

from mathieu_bridge.lattice import rf
from mathieu_bridge.physics.beam_parameters import Optics
from mathieu_bridge.plans.assembly import repeated

from ..drivers.interface import ProbeRing

_ENOUGH_CLEARANCE = 0.04  # in tune, from the nearest integer or half integer
_MOST_CELLS = 12


def probe_ring(cell: Optics) -> ProbeRing:
    """The fewest cells that are off resonance, and a cavity.

    Per cell, the equilibrium is that of a ring of any size, so these need not bend by 360°. The voltage
    puts the synchrotron oscillation well above the damping rate, and far below the betatron tunes.
    """

    def clearance(count: int) -> float:
        x = rf.resonance_distance(count * cell.tune_x)
        y = rf.resonance_distance(count * cell.tune_y)
        return min(_ENOUGH_CLEARANCE, x, y)

    cells = max(range(1, _MOST_CELLS + 1), key=clearance)
    ring = repeated(cell, cells)
    harmonic = rf.usual_harmonic(ring.length)
    loss = ring.energy_loss
    slip = min(abs(ring.momentum_compaction), abs(rf.slip_factor(ring)))
    advance = max(10 * loss / ring.energy, min(1e-4, 5 * slip))  # the synchrotron phase per turn [rad]
    voltage_for_advance = advance**2 * ring.energy / (math.tau * harmonic * slip)
    voltage = max(rf.USUAL_OVERVOLTAGE * loss, voltage_for_advance)
    return ProbeRing(cells, rf.stable_cavity("probe_rf", ring, voltage, harmonic))
