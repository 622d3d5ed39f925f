"""The result of tracking a ring's aperture."""

import math
from dataclasses import dataclass, field

from ..support.arrays import Pair
from ..support.tables import Shown
from ..tracking.boundary import FARTHEST, is_search_limit
from ..tracking.momentum import Scanned


@dataclass(frozen=True)
class Grid:
    """`inside[row][column]` tells whether the point at `y[row]` and `x[column]` [m] is in the stable area."""

    x: list[float]
    y: list[float]
    inside: list[list[bool]]


@dataclass(frozen=True)
class Confirmation:
    """One start [m] near the boundary, and the turns that it survives in our tracker and in pyAT."""

    x: float
    y: float
    delta: float
    tracker_turns: int
    pyat_turns: int


@dataclass(frozen=True)
class OffMomentum:
    """The stable range of x [m] about the closed orbit of each δ."""

    delta: list[float]
    x_low: list[float]
    x_high: list[float]


@dataclass(frozen=True)
class TuneCurve:
    """The ring's tunes against x or y [m], or against δ."""

    at: list[float]
    tune_x: list[float]
    tune_y: list[float]


@dataclass(frozen=True)
class FrequencyMap:
    """The tunes of each surviving start [m]. `diffusion` is log10 of their change between two half runs.

    Where a start is not `regular`, it is chaotic or its strongest line is not its tune.
    """

    x: list[float]
    y: list[float]
    tune_x: list[float]
    tune_y: list[float]
    diffusion: list[float]
    regular: list[bool]


@dataclass(frozen=True)
class LocalAcceptance:
    """The range of a sudden change in δ that a particle survives at each s [m]. It repeats after `period`."""

    s: list[float]
    low: list[float]
    high: list[float]
    period: float

    @staticmethod
    def of(found: Scanned) -> "LocalAcceptance":
        return LocalAcceptance(found.s.tolist(), found.low.tolist(), found.high.tolist(), found.period)


@dataclass(frozen=True)
class Aperture(Shown):
    """Where particles survive, at the start of the ring.

    Attributes
    ----------
    turns : int
        How long they were tracked.
    beta_x, beta_y : float
        At that place [m].
    x, y : list of float
        The last stable point on each ray, from +x over +y to −x [m].
    momentum_low, momentum_high : float
        The range of Δp/p in which a particle on its closed orbit survives.
    rf_bucket : (float, float) or None
        The range of Δp/p that the RF holds, if the ring has RF that makes up its energy loss.
    clear_x, clear_y : (float, float), float
        The negative and the positive end in x, and the end in y [m], up to which both tunes also stay between
        the integers of the working point. A beam injected further out is not captured.
    clear_momentum : (float, float)
        The same in Δp/p.
    clear_rays : (list of float, list of float)
        The same on each ray, as `x` and `y`.
    grid
        The whole stable area: lists `x` and `y` [m], and `inside[row][column]`.
    confirmations : list
        Starts just inside and outside the boundary: `x`, `y`, `delta`, `tracker_turns` and `pyat_turns`.
    off_momentum
        The stable `x_low` and `x_high` [m] at each `delta`.
    frequency_map
        `x`, `y`, `tune_x`, `tune_y` and `diffusion` of each stable start, and whether it is `regular`, so
        that its tunes can be trusted.
    tunes : dict
        For "x", "y" and "delta": `tune_x` and `tune_y` `at` each value.
    local_acceptance
        The `low` and `high` δ at each `s` of one `period` [m], in 6D.
    search_limit : float
        No ray goes beyond this, in metres or in δ. One of this length lost nothing: it is a lower bound.
    notes : list of str

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.validation import track_aperture
    >>> len(track_aperture(read_lattice("lattices/host.opa"), turns=10, rays=3).x)
    3
    """

    turns: int
    beta_x: float
    beta_y: float
    x: list[float]
    y: list[float]
    momentum_low: float
    momentum_high: float
    rf_bucket: Pair | None = None
    clear_x: Pair = field(default=(0.0, 0.0), kw_only=True)
    clear_y: float = field(default=0.0, kw_only=True)
    clear_momentum: Pair = field(default=(0.0, 0.0), kw_only=True)
    clear_rays: tuple[list[float], list[float]] = field(
        default_factory=lambda: ([], []), kw_only=True, repr=False
    )
    grid: Grid | None = field(default=None, kw_only=True, repr=False)
    confirmations: list[Confirmation] = field(default_factory=list, kw_only=True, repr=False)
    off_momentum: OffMomentum | None = field(default=None, kw_only=True, repr=False)
    frequency_map: FrequencyMap | None = field(default=None, kw_only=True, repr=False)
    tunes: dict[str, TuneCurve] = field(default_factory=dict, kw_only=True, repr=False)
    local_acceptance: LocalAcceptance | None = field(default=None, kw_only=True, repr=False)
    search_limit: float = field(default=FARTHEST, kw_only=True, repr=False)
    notes: list[str] = field(default_factory=list, kw_only=True, repr=False)


def open_rays(found: Aperture) -> list[bool]:
    """For each ray, whether it lost nothing up to the end of the search."""
    return [is_search_limit(math.hypot(x, y)) for x, y in zip(found.x, found.y, strict=True)]


def search_limit_notes(found: Aperture) -> list[str]:
    """Which of the figures are only where a search ended."""
    notes = []
    count = sum(open_rays(found))
    if count:
        notes.append(
            f"On {count} of {len(found.x)} rays nothing was lost up to {1e3 * FARTHEST:g} mm, where the "
            "search ends. That is a lower bound, and not the aperture."
        )
    scan = found.off_momentum
    if scan and not count and any(map(is_search_limit, scan.x_low + scan.x_high)):
        notes.append(f"At some momenta nothing was lost up to {1e3 * FARTHEST:g} mm, where the search ends.")
    momenta = [found.momentum_low, found.momentum_high]
    if found.local_acceptance:
        momenta += found.local_acceptance.low + found.local_acceptance.high
    ends = sorted({math.copysign(100 * FARTHEST, delta) for delta in momenta if is_search_limit(delta)})
    if ends:
        listed = " and ".join(f"{end:+g} %" for end in ends)
        notes.append(f"In momentum nothing was lost up to {listed}, where the search ends.")
    return notes
