"""An injected beam, tracked until each particle is captured, trapped or lost."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import HasLattice, Lattice
from ..optics.linear import LatticeOptics, lattice_optics, periodic_modes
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


@dataclass(frozen=True, kw_only=True, repr=False)
class Injection(Shown):
    """What becomes of an injected beam.

    Attributes
    ----------
    captured, trapped, lost : float
        The shares that damp into the core, that stay outside it in islands, and that are lost.
    particles, turns : int
        How many were tracked, and for how long at most.
    fates, last_turns, lost_s : list
        For each particle: one of those three words, when that was known, and where it was lost [m] or None.
    phase_space : dict
        The lists x [m] and px after some turns. A captured particle stays where it was; a lost one has None.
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
    particles: int
    turns: int
    fates: list[str]
    last_turns: list[int]
    lost_s: list[float | None]
    phase_space: dict[int, list[list[float | None]]]
    notes: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """The data of `inject --json`."""
        return asdict(self)


def matched_beam(
    ring: Lattice, optics: LatticeOptics, cavity: Element, emittance: float, spread: float, normal: Real
) -> Real:
    """(6, n): a beam about zero that is matched to the optics and the main RF, from Gaussian numbers."""
    x, y, dispersion = periodic_modes(ring).vectors[0].T
    x, y = math.sqrt(emittance) * x, math.sqrt(USUAL_COUPLING * emittance) * y
    beam = np.column_stack((x.real, x.imag, y.real, y.imag, spread * dispersion.real)) @ normal[:5]
    return np.vstack(
        (beam, normal[5] * rf.bunch_length(optics, cavity) * spread / (optics.energy_spread or 1))
    )


def _turns_to_damp(optics: LatticeOptics, sizes: Real) -> int:
    """How long to wait for a beam whose largest amplitudes in x, y and δ are `sizes` times the core's."""
    times = np.array([optics.damping_time_x, optics.damping_time_y, optics.damping_time_s])
    waits = times * (
        np.log(np.maximum(sizes, 1)) + _SPARE_DAMPING_TIMES * ((sizes > 0.7) | [True, False, False])
    )
    return math.ceil(float(waits.max()) * SPEED_OF_LIGHT / optics.length)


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
    operation : Operation, optional
        By default the design's. `settings` replace its fields; `turns` limits the tracking.
    force, progress
        As for `beam_lifetime`.

    Returns
    -------
    Injection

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
        raise InputError(
            f"{count} particles with the seed {seed}: give 1 to 10 000, and a seed of at least 0."
        )
    how = operation_of(lattice, operation, **settings)
    lattice = as_run(lattice, how)
    check_is_whole_ring(lattice, force)
    notes = notes_on_forcing(lattice, force)
    optics = lattice_optics(lattice)
    if optics.emittance is None or optics.energy_spread is None:
        raise InputError(f"The ring does not damp (Jx = {optics.jx:.3g}), so it captures no beam.")
    progress("finding the core")
    cavities = rf.working_rf(lattice, optics, how)
    ring = RadiatingRing(lattice, cavities, 0.0, None)
    bucket = min(map(abs, rf.momentum_acceptance(optics, *cavities)))
    core = Core(ring.at_fixed_momentum, 0.0, bucket)
    amplitude = max(_CORE * math.sqrt(min(transverse_acceptances(lattice))), 6 * math.sqrt(optics.emittance))
    height = max(_CORE * bucket, 6 * optics.energy_spread)

    random = np.random.default_rng(seed)
    normal = random.standard_normal((6, count))
    beam = matched_beam(ring.ring, optics, cavities[0], emittance, energy_spread, normal)
    beam += np.vstack(([offset], ring.orbit[1:]))
    vertical = math.sqrt(USUAL_COUPLING * emittance) * np.hypot(*normal[2:4]).max() / amplitude
    longitudinal = energy_spread * np.hypot(*normal[4:]).max() / height
    sizes = np.array([core.amplitudes(beam).max() / amplitude, vertical, longitudinal])
    needed = _turns_to_damp(optics, sizes)
    longest = how.turns or min(needed, 3 * bounds.TURNS)

    found, latest = Tracking.starting_with(beam.copy()), beam.copy()
    captured_at = np.zeros(count, dtype=int)
    seen = {0: _listed(beam[:2])}
    stage = int(np.clip(rf.synchrotron_period(optics, *cavities), 100, 2000))
    for done, history in in_stages(
        found, ring.ring, ring.turn, longest, stage, excitation_of(ring.ring), random
    ):
        is_open = captured_at == 0
        latest[:, is_open] = found.particles[:, is_open]
        amplitudes = core.amplitudes(history.transpose(1, 0, 2).reshape(6, -1)).reshape(-1, count)
        is_inside = ((amplitudes < amplitude) & (np.abs(history[:, 4]) < height)).all(axis=0)
        captured_at[is_inside] = done
        found.particles[:, is_inside] = np.nan  # they are tracked no further
        left = int(np.isfinite(found.particles[0]).sum())
        if done >= 3 * max(seen) or done == longest or not left:
            seen[done] = _listed(latest[:2])
        progress(f"turn {done} of {longest}: {left} of {count} particles are undecided")
        if not left:
            break
    fates = np.select([captured_at > 0, found.lost_turn >= 0], ["captured", "lost"], "trapped")
    if left and longest < needed:
        notes.append(f"Damping takes {needed} turns, so some that count as trapped may be on their way in.")
    return Injection(
        captured=float(np.mean(fates == "captured")),
        trapped=float(np.mean(fates == "trapped")),
        lost=float(np.mean(fates == "lost")),
        particles=count,
        turns=done,
        fates=fates.tolist(),
        last_turns=np.select(
            [fates == "captured", fates == "lost"], [captured_at, found.lost_turn], done
        ).tolist(),
        lost_s=_listed(np.where(fates == "lost", found.lost_s, np.nan)),
        phase_space=seen,
        notes=notes,
    )
