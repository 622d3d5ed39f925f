"""An injected beam, tracked until each particle is captured, trapped or lost."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..lattice import rf
from ..lattice.model import HasLattice, Lattice
from ..optics.linear import lattice_optics, periodic_modes
from ..physics.constants import SPEED_OF_LIGHT
from ..physics.operation import USUAL_COUPLING, Operation, operation_of
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from ..support.progress import Progress, silent
from ..support.tables import Shown
from ..tracking.damping import Core
from ..tracking.momentum import RadiatingRing
from ..tracking.particles import Tracking, excitation_of, in_stages
from .aperture_figures import transverse_acceptances
from .operated_ring import as_run
from .pyat_tracking import check_is_whole_ring, notes_on_forcing

_CORE = 0.25
"""The core's size, as a fraction of the clear aperture and of the RF bucket. It is at least 6σ."""
_SPARE_DAMPING_TIMES = 2.0
"""A particle is trapped if it is outside the core so long after free damping would have brought it in."""
_NEAR_THE_EDGE = 0.7
"""A plane in which the beam starts within this fraction of the core needs no time to damp."""


@dataclass(frozen=True, repr=False)
class Injection(Shown):
    """What becomes of an injected beam.

    Attributes
    ----------
    captured, trapped, lost : float
        The shares that damp into the core, that stay outside it in islands, and that are lost.
    turns : int
        Of the longest-tracked particle.
    fates, last_turns, lost_s : list
        For each particle: one of those three words, when that was known, and where it was lost [m] or None.
    phase_space : dict
        [coordinate][particle] after some turns. A captured particle stays where it was; a lost one has None.
    notes : list of str

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.validation import inject
    >>> inject(read_lattice("lattices/host.opa"), 0.1, 1e-9).lost
    1.0
    """

    captured: float
    trapped: float
    lost: float
    turns: int
    fates: list[str]
    last_turns: list[int]
    lost_s: list[float | None]
    phase_space: dict[int, list[list[float | None]]]
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        """The data of `inject --json`."""
        return asdict(self)


class _Capture:
    """A ring with its radiation, and the core of its stored beam: an amplitude [√m] and a height in δ."""

    def __init__(self, lattice: Lattice, how: Operation) -> None:
        self.optics = optics = lattice_optics(lattice)
        if optics.emittance is None or optics.energy_spread is None:
            raise InputError(f"The ring does not damp (Jx = {optics.jx:.3g}), so it captures no beam.")
        self.cavities = rf.working_rf(lattice, optics, how)
        self.radiating = RadiatingRing(lattice, self.cavities, 0.0, None)
        bucket = min(map(abs, rf.momentum_acceptance(optics, *self.cavities)))
        self._core = Core(self.radiating.at_fixed_momentum, 0.0, bucket)
        self._amplitude = math.sqrt(
            max(_CORE**2 * min(transverse_acceptances(lattice)), 36 * optics.emittance)
        )
        self._height = max(_CORE * bucket, 6 * optics.energy_spread)
        self._length_per_spread = rf.bunch_length(optics, self.cavities[0]) / optics.energy_spread

    def matched(self, offset: float, emittance: float, spread: float, normal: Real) -> tuple[Real, int]:
        """A matched beam from (6, n) Gaussian numbers, and the turns that it is given to reach the core."""
        rms = np.array([math.sqrt(emittance), math.sqrt(USUAL_COUPLING * emittance), spread])
        x, y, dispersion = (periodic_modes(self.radiating.ring).vectors[0] * rms).T
        beam = np.column_stack((x.real, x.imag, y.real, y.imag, dispersion.real)) @ normal[:5]
        beam = np.vstack((beam, normal[5] * self._length_per_spread * spread))
        beam += np.vstack(([offset], self.radiating.orbit[1:]))
        largest = rms * np.hypot(normal[::2], normal[1::2]).max(axis=1)
        largest[0] = max(self._core.amplitudes(beam).max(), self._amplitude)
        sizes = largest / (self._amplitude, self._amplitude, self._height)
        times = np.array([self.optics.damping_time_x, self.optics.damping_time_y, self.optics.damping_time_s])
        waits = times * (np.log(np.maximum(sizes, 1)) + _SPARE_DAMPING_TIMES * (sizes > _NEAR_THE_EDGE))
        return beam, math.ceil(waits.max() * SPEED_OF_LIGHT / self.optics.length)

    def holds(self, history: Real) -> NDArray[np.bool]:
        """Whether each particle stays in the core throughout a history [turn, coordinate, particle]."""
        amplitudes = self._core.amplitudes(np.hstack(list(history))).reshape(len(history), -1)
        return np.asarray(((amplitudes < self._amplitude) & (abs(history[:, 4]) < self._height)).all(axis=0))


def _listed(values: Real) -> list[Any]:
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


def inject(
    lattice: Lattice | HasLattice,
    offset: float,
    emittance: float,
    energy_spread: float = 1e-3,
    *,
    particles: int = 64,
    seed: int = 0,
    operation: Operation | None = None,
    force: bool = False,
    progress: Progress = silent,
    **settings: Any,
) -> Injection:
    """Track an injected beam with damping and quantum excitation, until each particle's fate is known.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring, with or without errors.
    offset, emittance, energy_spread : float
        The beam's x at the ring's start [m], its εx [m] and its rms δ. Its εy is a tenth of εx.
    particles, seed : int
        How many are tracked, and the seed of the random numbers.
    operation, force, progress, settings
        As for `beam_lifetime`. `turns` limits the tracking.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> inject(read_lattice("lattices/host.opa"), 0.0005, 1e-9).captured
    1.0
    """
    if not (abs(offset) < 1 and 0 <= emittance <= 1e-4 and 0 <= energy_spread <= 0.1):
        raise InputError(
            f"A beam at {1e3 * offset:g} mm, of {1e9 * emittance:g} nm and with an energy spread of "
            f"{energy_spread:g}: give less than ±1000 mm, 0 to 100 000 nm, and 0 to 0.1."
        )
    count, seed = bounds.whole_number("particles", particles), bounds.whole_number("seed", seed)
    if not 1 <= count <= 10_000 or seed < 0:
        raise InputError(f"{count} particles and the seed {seed}: give 1 to 10 000, and at least 0.")
    how = operation_of(lattice, operation, **settings)
    lattice = as_run(lattice, how)
    check_is_whole_ring(lattice, force)
    notes = notes_on_forcing(lattice, force)
    progress("finding the core")
    capture = _Capture(lattice, how)
    random = np.random.default_rng(seed)
    beam, needed = capture.matched(offset, emittance, energy_spread, random.standard_normal((6, count)))
    longest = how.turns or min(needed, 3 * bounds.TURNS)
    found, seen = Tracking.starting_with(beam.copy()), {0: _listed(beam)}
    fates, last_turns = np.full(count, "trapped", dtype=object), np.zeros(count, dtype=int)
    stage = int(np.clip(rf.synchrotron_period(capture.optics, *capture.cavities), 100, 2000))
    ring, turn = capture.radiating.ring, capture.radiating.turn
    for done, history in in_stages(found, ring, turn, longest, stage, excitation_of(ring), random):
        is_open = fates == "trapped"
        is_lost = is_open & (found.lost_turn >= 0)
        beam[:, is_open] = found.particles[:, is_open]
        last_turns[is_open], last_turns[is_lost] = done, found.lost_turn[is_lost]
        fates[is_lost], fates[capture.holds(history)] = "lost", "captured"
        found.particles[:, fates == "captured"] = np.nan  # they are tracked no further
        left = int(np.sum(fates == "trapped"))
        if done >= 3 * max(seen) or done == longest or not left:
            seen[done] = _listed(beam)
        progress(f"turn {done} of {longest}: {left} of {count} particles are undecided")
        if not left:
            break
    if left and longest < needed:
        notes.append(f"Damping takes {needed} turns, so some that count as trapped may be on their way in.")
    captured, trapped, lost = (float(np.mean(fates == fate)) for fate in ("captured", "trapped", "lost"))
    lost_s = _listed(np.where(fates == "lost", found.lost_s, np.nan))
    return Injection(captured, trapped, lost, done, fates.tolist(), last_turns.tolist(), lost_s, seen, notes)
