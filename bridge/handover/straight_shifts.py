"""How far each straight of one ring lies from its counterpart in another."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..lattice.rows import grouped
from ..support.arrays import Complex
from ..support.errors import InputError

_IN_LINE = 1e-3
"""[rad]"""


def _whole_straights(sources: Any) -> Any:
    """The straights, with those that follow each other in one line as one, from end to end."""
    length = sources.headers["LENGTH"]

    def are_in_line(first: dict[str, Any], second: dict[str, Any]) -> bool:
        return abs(math.remainder(first["THETA"] - second["THETA"], math.tau)) < _IN_LINE

    rows = []
    for line in grouped(sources[sources.KIND == "straight"].to_dict("records"), are_in_line, around=True):
        first = line[0]
        last = line[-1]
        apart = (last["S"] - first["S"]) % length
        to_centre = apart / 2 + (last["L"] - first["L"]) / 4
        centre = {key: first[key] + (last[key] - first[key]) * to_centre / (apart or 1.0) for key in "XYZ"}
        centre["S"] = (first["S"] + to_centre) % length
        centre["L"] = apart + (first["L"] + last["L"]) / 2
        rows.append(first | centre | {"NAME": "+".join(each["NAME"] for each in line)})
    return type(sources)(rows)


def _plan(straights: Any) -> tuple[Complex, Complex]:
    """Z + iX [m] of each centre, and the beam's direction there as a unit number."""
    return straights.Z.to_numpy() + 1j * straights.X.to_numpy(), np.exp(1j * straights.THETA.to_numpy())


def _mirrored(straights: Any, start: Mapping[str, float]) -> Any:
    """The straights mirrored about the direction at the `start`, since the bends' sign is a convention."""
    origin = start["Z0"] + 1j * start["X0"]
    points = origin + np.conj(_plan(straights)[0] - origin) * np.exp(2j * start["THETA0"])
    return straights.assign(Z=points.real, X=points.imag, THETA=2 * start["THETA0"] - straights.THETA)


def _fitted(ours: Any, theirs: Any) -> tuple[Complex, Complex]:
    """Our `_plan`, moved and turned on the floor to lie nearest to theirs by least squares."""
    points, directions = _plan(ours)
    targets, target_directions = _plan(theirs)
    centred = points - points.mean()
    turn = np.exp(1j * np.angle(np.vdot(centred, targets - targets.mean())))
    return centred * turn + targets.mean(), directions * turn if len(points) > 1 else target_directions


def _paired(ours: Any, theirs: Any, length: float, other_length: float) -> tuple[Any, Any]:
    """The rows of the straights that both rings have, in matching order.

    Equally many are paired in their order around the ring, from the one that fits best. Otherwise the rings
    must start alike, and a straight's counterpart is the one that overlaps it.
    """
    turns = ours.S.to_numpy()[:, None] / length - theirs.S.to_numpy() / other_length
    apart = length * np.abs((turns + 0.5) % 1 - 0.5)
    own = np.arange(len(ours))
    if len(ours) == len(theirs):

        def misfit(first: int) -> tuple[float, float]:
            """How badly the places and lengths agree [m], and how far apart along the orbit they are [m]."""
            turned = theirs.iloc[np.roll(own, -first)]
            distances = np.abs(_fitted(ours, turned)[0] - _plan(turned)[0])
            lengths = np.abs(ours.L.to_numpy() - turned.L.to_numpy())
            return float(np.mean(distances + lengths)), float(apart[0, first])

        misfits = np.array([misfit(first) for first in range(len(ours))])
        # In a nearly symmetric ring several fit about equally well, and the nearest along the orbit wins.
        is_best = misfits[:, 0] <= 2 * misfits[:, 0].min() + 1e-6
        first = int(np.where(is_best, misfits[:, 1], np.inf).argmin())
        return ours, theirs.iloc[np.roll(own, -first)]
    nearest = apart.argmin(axis=1)
    overlaps = apart[own, nearest] < (ours.L.to_numpy() + theirs.L.to_numpy()[nearest]) / 2
    is_paired = overlaps & (apart.argmin(axis=0)[nearest] == own)
    if not is_paired.any():
        raise InputError(
            f"One ring has {len(ours)} straights and the other {len(theirs)}, and none lies at the same "
            "place along the orbit. Start both rings at the same point."
        )
    return ours[is_paired], theirs.iloc[nearest[is_paired]]


def straight_shifts(sources: Any, other_sources: Any) -> Any:
    """`Survey.shifts`, from the `sources` of two surveys."""
    import tfs

    ours, theirs = map(_whole_straights, (sources, other_sources))
    for straights, table in ((ours, sources), (theirs, other_sources)):
        if not len(straights):
            raise InputError(
                f"{table.headers['SEQUENCE']!r} has no straight to compare. If its straights are short, "
                "lower `shortest_straight=`."
            )
    if sources.headers["ANGLE"] * other_sources.headers["ANGLE"] < 0:
        theirs = _mirrored(theirs, other_sources.headers)
    ours, theirs = _paired(ours, theirs, sources.headers["LENGTH"], other_sources.headers["LENGTH"])
    points, directions = _plan(ours)
    targets, target_directions = _plan(theirs)
    fitted, fitted_directions = _fitted(ours, theirs)
    moved = (fitted - targets) / target_directions
    rise = ours.Y.to_numpy() - theirs.Y.to_numpy()
    columns = {
        "NAME": ours.NAME.tolist(),
        "S": ours.S.to_numpy(),
        "OTHER": theirs.NAME.tolist(),
        "SHIFT": np.hypot(np.abs(moved), rise - rise.mean()),
        "ALONG": moved.real,
        "ACROSS": moved.imag,
        "UP": rise - rise.mean(),
        "TURN": np.angle(fitted_directions / target_directions),
        "SHIFT_FROM_START": np.hypot(np.abs(points - targets), rise),
        "TURN_FROM_START": np.angle(directions / target_directions),
    }
    return tfs.TfsDataFrame(columns, headers=sources.headers | {"NAME": "SHIFTS"})


def largest_shift(sources: Any, other_sources: Any) -> float | None:
    """The largest shift of a straight after the fit [m]. None unless both rings have equally many."""
    if len(_whole_straights(sources)) != len(_whole_straights(other_sources)):
        return None
    return float(straight_shifts(sources, other_sources).SHIFT.max())
