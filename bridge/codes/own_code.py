"""Our reading of a file against what its own code makes of it.

A reader has that code run the file as it stands, in 4D and with converged numerics, and hands the result to
`held_to` as an `OwnOptics`. The lattice comes back with its losses graded by their size. A difference that
none of them explains becomes a loss of its own, which stops every command that needs the optics.

A code that reading does not start anyway is started if `LatticeFile.compared` is set, or if `needs_sizing`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lattice.losses import Loss, graded
from ..lattice.model import Lattice
from ..optics.linear import Modes, matrices_about_orbit, optics_along, periodic_vectors
from ..optics.orbit import Places
from ..optics.steps import accumulate, steps_of
from ..optics.tolerances import EMITTANCE, LARGE, TUNE, orbit_tolerance
from ..support.arrays import Complex, Real
from ..support.errors import UnstableError
from ..support.text import some_of

DIFFERS = "our reading differs from"
"""So begins the text of a loss that is a difference which nothing explains."""

_SAME_PLACE = 1e-6
"""[m], to which comes 1e-8 of the ring's length."""
_SAME_ANGLE = 1e-6
"""[rad]"""
_OF_FEED_DOWN = 0.02
"""Codes differ by this part of what an orbit does to the optics: MAD-X, for one, has only its first order."""
_BEAT_PER_TUNE = 30.0
"""The β beat or coupling that is noticed as much as a tune shift of 1."""


class OwnOptics(NamedTuple):
    """What a file's own code gives behind each of its elements, for one period or for the whole ring."""

    code: str
    names: Sequence[str]
    s: Real
    """The positions from the start [m]."""
    angles: Real
    """Each element's bending of the design orbit, times the cosine of its tilt [rad]."""
    orbit: Real | None = None
    """[element, (x, px, y, py)] of the closed orbit. None if the code finds none."""
    matrices: Real | None = None
    """[element, 4, 4] from the start: about that orbit, or else about a particle that starts on axis."""
    emittance: float | None = None
    """[m], only where the code's radiation integrals can be trusted. It serves to size a loss."""


class _Difference(NamedTuple):
    text: str
    size: float
    """The difference over what a designer would notice."""
    stretch: int | None
    """The first stretch at whose end the two have parted."""
    element: str = ""
    """The code's name for the element at which they part, where that is known."""


def _shared_places(ours: Real, theirs: Real, reach: float) -> tuple[Places, Places]:
    """The indices of the last element of each side at every position that both have.

    Positions are counted along the way, so that a negative drift brings no position back.
    """
    ours, theirs = (np.cumsum(np.abs(np.diff(s, prepend=0.0))) for s in (ours, theirs))
    last_ours, last_theirs = (np.flatnonzero(np.diff(s, append=np.inf) > reach) for s in (ours, theirs))
    nearest = np.minimum(np.searchsorted(ours[last_ours], theirs[last_theirs] - reach), len(last_ours) - 1)
    is_shared = np.abs(ours[last_ours[nearest]] - theirs[last_theirs]) <= reach
    return last_ours[nearest[is_shared]], last_theirs[is_shared]


def _first_jump(values: Real) -> int:
    """The first place at which something that should be constant changes by much."""
    jumps = np.abs(np.diff(values, axis=0)).reshape(len(values) - 1, -1).max(axis=1)
    return int(np.argmax(jumps >= 0.3 * jumps.max()))


def _modes_or_none(turn: Real) -> Complex | None:
    """The eigenvectors of a stable 4 × 4 matrix. A code's own may be a little off symplectic."""
    values, vectors = np.linalg.eig(turn)
    if np.abs(np.abs(values) - 1).max() > 1e-3:
        return None
    full = np.eye(5)
    full[:4, :4] = (vectors * values / np.abs(values) @ np.linalg.inv(vectors)).real
    try:
        return periodic_vectors(full, coupled=True)[:4, :2]
    except (UnstableError, np.linalg.LinAlgError):
        return None


def _tunes(turn: Real, modes: Complex) -> Real:
    return np.asarray(np.angle(np.diag(np.linalg.pinv(modes) @ turn @ modes)) / math.tau)


class _Pair:
    """Both sides, at the positions that they share. The stretch i ends at the i-th of them."""

    def __init__(self, lattice: Lattice, own: OwnOptics) -> None:
        is_whole = abs(own.s[-1] - lattice.length) < abs(own.s[-1] - lattice.line.length)
        self.lattice = lattice.whole() if is_whole else lattice
        self.own = own
        self.row = self.lattice.line.elements
        self.s = np.cumsum([e.length for e in self.row])
        self.reach = _SAME_PLACE + 1e-8 * abs(own.s[-1])
        self.ours, self.theirs = _shared_places(self.s, own.s, self.reach)

    def names(self, stretch: int) -> tuple[list[str], list[str]]:
        """The names of the elements in a stretch: in our lattice, and in the code."""
        ours, theirs = (slice(*[0, *(ends + 1), None][stretch:][:2]) for ends in (self.ours, self.theirs))
        return [e.name for e in self.row[ours]], list(self.own.names[theirs])

    def geometry(self) -> list[_Difference]:
        own = self.own
        if abs(self.s[-1] - own.s[-1]) > self.reach:
            known = np.sort(np.append(self.s, [0.0, np.inf]))
            is_unknown = known[np.searchsorted(known, own.s - self.reach)] - own.s > self.reach
            first = int(np.argmax(is_unknown)) if is_unknown.any() else len(own.s) - 1
            text = f"the length is {self.s[-1]:.9g} m in place of {own.s[-1]:.9g} m"
            return [_Difference(text, math.inf, int(np.searchsorted(self.theirs, first)), own.names[first])]
        ours = np.cumsum([e.angle * math.cos(e.tilt) for e in self.row])[self.ours]
        theirs = np.cumsum(own.angles)[self.theirs]
        is_apart = np.abs(ours - theirs) > _SAME_ANGLE
        if not is_apart.any():
            return []
        text = f"the bending is {math.degrees(ours[-1]):.7g}° in place of {math.degrees(theirs[-1]):.7g}°"
        return [_Difference(text, math.inf, int(np.argmax(is_apart)))]

    def optics(self) -> list[_Difference] | None:
        """The differences in the optics, or None if the two cannot be compared."""
        own, lattice = self.own, self.lattice
        if own.matrices is None or (own.orbit is None and lattice.has_orbit):
            return None
        steps = steps_of(self.row)
        try:
            total, orbit = matrices_about_orbit(lattice, steps)
        except UnstableError:
            return [_Difference("there is no closed orbit", math.inf, None)]
        places = steps.ends[self.ours]
        ours, theirs = total[places, :4, :4], own.matrices[self.theirs]
        if not np.abs([ours, theirs]).max() < 1e6:  # so far from stable that no digit is left
            return None
        modes, own_modes = _modes_or_none(ours[-1]), _modes_or_none(theirs[-1])
        basis = own_modes if modes is None else modes
        normal = np.eye(4) if basis is None else np.column_stack((basis.real, basis.imag))

        def errors(first: Real, second: Real) -> Real:
            """The matrices that part two rows so far, at the start and in normalised coordinates."""
            return np.concatenate(([np.eye(4)], np.linalg.solve(first @ normal, second @ normal)))

        of_orbit = np.abs(np.diff(errors(accumulate(steps)[places, :4, :4], ours), axis=0)).max(axis=(1, 2))
        feed_down = float(np.linalg.norm(of_orbit)) / (4 * math.pi)
        noticed = TUNE + _OF_FEED_DOWN * feed_down * lattice.periods
        parted = errors(ours, theirs)
        beat = float(np.abs(parted - np.eye(4)).max())
        found = []
        if modes is not None and own_modes is not None:
            tunes, own_tunes = _tunes(ours[-1], modes), _tunes(theirs[-1], own_modes)
            # On the coupling resonance, either mode may be called the horizontal one.
            shifts = min(
                ((tunes - each + 0.5) % 1 - 0.5 for each in (own_tunes, own_tunes[::-1])), key=np.linalg.norm
            )
            x, y = lattice.periods * shifts
            text = f"the tunes are off by {x:+.2g} and {y:+.2g}"
            found.append(_Difference(text, max(abs(x), abs(y)) / noticed, _first_jump(parted)))
        text = f"the focusing is off by as much as a β beat or a coupling of {beat:.2g}"
        if basis is None:  # nothing says what a small error is
            beat /= np.abs(ours).max() ** 2
        found.append(_Difference(text, beat / _BEAT_PER_TUNE / noticed, _first_jump(parted)))
        if own.orbit is not None:
            apart = (orbit.passage.leaving[:4, places].T if orbit else np.zeros(4)) - own.orbit[self.theirs]
            largest = float(np.abs(apart[:, ::2]).max())
            at_start = np.linalg.solve(ours @ normal, apart[:, :, None])
            first = _first_jump(np.concatenate(([np.linalg.solve(normal, apart[-1, :, None])], at_start)))
            allowed = orbit_tolerance(np.abs(own.orbit[:, ::2]).max())
            found.append(_Difference(f"the orbit is off by {1e3 * largest:.2g} mm", largest / allowed, first))
        if own.emittance and modes is not None and _explaining(lattice.losses):
            upright = steps.table["rolled"][steps.order] == 0
            vectors = total @ periodic_vectors(total[-1], coupled=True)
            emittance = optics_along(lattice, Modes(steps, vectors, upright, True, orbit)).emittance or 0.0
            error = emittance / own.emittance - 1
            text = f"the emittance is off by {100 * error:+.2g} %"
            found.append(_Difference(text, abs(error) / EMITTANCE, None))
        return found


def _explaining(losses: Sequence[Loss]) -> list[Loss]:
    return [loss for loss in losses if loss.effect in ("optics", "approximate")]


def needs_sizing(lattice: Lattice) -> bool:
    """Whether the reading has losses that may bear on the optics, so that its own code should size them."""
    return bool(_explaining(lattice.losses))


def held_to(lattice: Lattice, own: OwnOptics) -> Lattice:
    """The lattice, with losses that say how far it is from what its file's own code finds."""
    if not len(own.s):
        return lattice
    pair = _Pair(lattice, own)
    found = pair.geometry() or pair.optics()
    if found is None:
        return lattice
    noticed = [each for each in found if each.size > 1]
    size = max(each.size for each in found)
    text = ", and ".join(each.text for each in noticed if each is noticed[0] or each.size == size)
    losses = lattice.losses
    if own.orbit is not None or size > LARGE:
        losses = graded(losses, size > LARGE, f"against {own.code}, {text}", unknown=True)
    # Another orbit changes the focusing everywhere, so it comes last in the list and counts first.
    located = [each for each in noticed if each.stretch is not None]
    if located:
        ours, theirs = pair.names(located[-1].stretch or 0)
        is_explained = any(
            not loss.elements or any(name.startswith(loss.elements) for name in ours)
            for loss in _explaining(losses)
        )
        # The code makes up names for the ends and the gaps, and those tell nothing.
        telling = [name for name in theirs if name.lower() in map(str.lower, ours)] or theirs or ours
        where = f"; the two part at {located[-1].element or some_of(telling)}"
    else:
        is_explained, where = not noticed or needs_sizing(lattice), ""
    if not is_explained:
        losses += (Loss(f"{DIFFERS} {own.code}'s: {text}{where}", True),)
    return replace(lattice, losses=losses)
