"""A ring's floor coordinates, its source points, and how its straights lie against another ring's."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..lattice.element import Element
from ..lattice.losses import texts_of
from ..lattice.magnets import wiggler_places
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.rows import boundaries
from ..lattice.spaces import SHORTEST_STRAIGHT
from ..lattice.survey import advance, frames_along, placement, survey_angles
from ..optics.twiss_table import _KEYWORDS
from ..support.arrays import Real
from ..support.errors import InputError, PhysicsWarning
from ..support.tables import Shown
from .sources import source_points
from .straight_shifts import straight_shifts

COORDINATES = ("X", "Y", "Z", "THETA", "PHI", "PSI")


@dataclass(frozen=True, eq=False)
class Survey(Shown):
    """Where a ring lies on the floor, from `survey`. Its tables are pandas data frames, in m and rad.

    Attributes
    ----------
    lattice : Lattice
        The whole ring.
    table : tfs.TfsDataFrame
        A row for each element's exit, with MAD-X's NAME, KEYWORD, S, L, ANGLE, TILT, X, Y, Z, THETA, PHI and
        PSI. SOURCE names the source points within the element.
    sources : tfs.TfsDataFrame
        A row for each source point: NAME, KIND ("straight", "wiggler" or "bend"), S, L and its coordinates.
    closure, closure_angle : float
        The distance [m] from the ring's start to its end, and the rotation [rad] between their frames.
    shifts : tfs.TfsDataFrame or None
        With `against`, a row for each straight that both rings have: NAME, S, the OTHER ring's name for it,
        and, after the best rigid fit, its SHIFT with the parts ALONG, ACROSS (towards +x) and UP, and its
        TURN (towards +x). SHIFT_FROM_START and TURN_FROM_START are for two rings that start alike.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> survey(read_lattice("lattices/host.opa")).closure < 1e-9
    True
    """

    lattice: Lattice = field(repr=False)
    table: Any = field(repr=False)
    sources: Any = field(repr=False)
    closure: float
    closure_angle: float
    shifts: Any = field(default=None, repr=False)
    _frames: Real = field(default_factory=lambda: np.eye(4)[None], repr=False)

    def as_dict(self) -> dict[str, Any]:
        """What `survey --json` prints."""
        return {
            "length": self.lattice.length,
            "closure": self.closure,
            "closure_angle": self.closure_angle,
            "sources": _records(self.sources),
            "shifts": None if self.shifts is None else _records(self.shifts),
        }


def _records(table: Any) -> list[dict[str, Any]]:
    return list(table.rename(columns=str.lower).to_dict("records"))


def _three_numbers(name: str, given: Sequence[float]) -> list[float]:
    try:
        numbers = [float(value) for value in given]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != 3 or not all(abs(value) < 1e9 for value in numbers):
        raise InputError(f"{name} = {given!r}: give three finite numbers, each below 1e9.")
    return numbers


def warn_of_losses(lattice: Lattice) -> None:
    """Warn of what the lattice's file has, and it lacks, that may be a magnet or move the orbit."""
    for text in texts_of(lattice.losses, "optics"):
        warnings.warn(f"This is not all of the file: {text}.", PhysicsWarning, stacklevel=3)


def survey(
    lattice: Lattice | HasLattice,
    origin: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    *,
    against: Lattice | HasLattice | None = None,
    shortest_straight: float = SHORTEST_STRAIGHT,
) -> Survey:
    """The floor coordinates of the design orbit, as MAD-X's SURVEY gives them.

    Y points up. By default the beam starts along Z, and a positive angle turns it towards −X.

    Parameters
    ----------
    lattice : Lattice or Design
    origin : (float, float, float), optional
        X, Y and Z of the start [m]. By default those that the lattice's file gives, or else zero.
    direction : (float, float, float), optional
        The azimuth THETA, the elevation PHI and the roll PSI at the start [rad], with the same default.
    against : Lattice or Design, optional
        A ring against whose straights these are measured.
    shortest_straight : float
        So much space without a magnet is a straight [m].

    Raises
    ------
    InputError
        If a value cannot be used, or the two rings have no straight in common.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> floor = survey(read_lattice("lattices/host.opa"), origin=(0, 1.4, 0))
    >>> round(float(floor.table.X.min()), 2), int((floor.sources.KIND == "straight").sum())
    (-44.87, 8)
    """
    import tfs

    lattice = as_lattice(lattice)
    of_file = lattice.floor or (0.0,) * 6
    origin = _three_numbers("origin", of_file[:3] if origin is None else origin)
    direction = _three_numbers("direction", of_file[3:] if direction is None else direction)
    if not 0 < shortest_straight < math.inf:
        raise InputError(f"The shortest straight, {shortest_straight:g} m, must be a length above 0.")
    warn_of_losses(lattice)
    row = lattice.line.elements * lattice.periods
    frames = frames_along(row, placement(origin, direction))
    angles = survey_angles(frames, direction)
    sources, marks = _located_sources(lattice, frames, angles, shortest_straight)
    closure = float(np.linalg.norm(frames[-1, :3, 3] - frames[0, :3, 3]))
    # Two rotation matrices that are an angle a apart differ by √8·sin(a/2).
    difference = float(np.linalg.norm(frames[-1, :3, :3] - frames[0, :3, :3]))
    closure_angle = 2 * math.asin(min(1.0, difference / math.sqrt(8)))
    columns = {
        "NAME": [e.name for e in row],
        "KEYWORD": [_KEYWORDS.get(e.kind, e.kind).upper() for e in row],
        "S": boundaries(row)[1:],
        "L": [float(e.length) for e in row],
        "ANGLE": [float(e.angle) for e in row],
        "TILT": [float(e.tilt) for e in row],
        **dict(zip(COORDINATES, np.hstack((frames[1:, :3, 3], angles[1:])).T + 0.0, strict=True)),
        "SOURCE": marks,
    }
    headers: dict[str, Any] = {"NAME": "SURVEY", "TYPE": "SURVEY", "SEQUENCE": lattice.name}
    headers |= {f"{key}0": value for key, value in zip(COORDINATES, origin + direction, strict=True)}
    headers |= {
        "LENGTH": lattice.length,
        "ANGLE": lattice.angle,
        "CLOSURE": closure,
        "CLOSURE_ANGLE": closure_angle,
    }
    sources.headers = headers | {"NAME": "SOURCES"}
    shifts = None
    if against is not None:
        other = survey(against, origin, direction, shortest_straight=shortest_straight)
        shifts = straight_shifts(sources, other.sources)
    table = tfs.TfsDataFrame(columns, headers=headers)
    return Survey(lattice.whole(), table, sources, closure, closure_angle, shifts, frames)


def frames_at(row: Sequence[Element], frames: Real, positions: Real) -> tuple[list[int], Real]:
    """For each position [m] within the row: the element that it lies in, and the frame there."""
    s = np.maximum.accumulate(boundaries(row))
    indices = np.clip(np.searchsorted(s, positions, side="right") - 1, 0, len(row) - 1).tolist()
    found = np.empty((len(indices), 4, 4))
    for number, (index, position) in enumerate(zip(indices, positions, strict=True)):
        e = row[index]
        found[number] = frames[index] @ advance(e, (position - s[index]) / e.length if e.length else 1.0)
    return indices, found


def _on_wigglers_axes(row: Sequence[Element], frames: Real, positions: Real, located: Real) -> Real:
    """The frames `located` at these positions [m], with those among a wiggler's poles put on its axis."""
    located = located.copy()
    for place in wiggler_places(row):
        along = (positions - place.start) % boundaries(row)[-1]
        for number in np.flatnonzero(along < place.length):
            located[number] = frames[place.indices[0]] @ placement((0, 0, along[number]), (0, 0, 0))
    return located


def _located_sources(lattice: Lattice, frames: Real, angles: Real, shortest: float) -> tuple[Any, list[str]]:
    """The table of source points, and for each element the names of those within it."""
    import tfs

    row = lattice.line.elements * lattice.periods
    points = source_points(lattice, shortest)
    positions = np.array([point.s for point in points])
    indices, on_orbit = frames_at(row, frames, positions)
    located = _on_wigglers_axes(row, frames, positions, on_orbit)
    counts: Counter[str] = Counter()
    marks = [""] * len(row)
    rows = []
    for point, index, frame in zip(points, indices, located, strict=True):
        counts[point.kind] += 1
        name = f"{point.kind}_{counts[point.kind]}"
        marks[index] = f"{marks[index]},{name}".lstrip(",")
        rows.append(
            [
                name,
                point.kind,
                point.s,
                point.length,
                *frame[:3, 3],
                *survey_angles(frame[None], angles[index])[0],
            ]
        )
    return tfs.TfsDataFrame(rows, columns=["NAME", "KIND", "S", "L", *COORDINATES]), marks
