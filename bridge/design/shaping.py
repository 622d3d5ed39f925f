"""A cell at another length or angle: the shortest that the limits allow, and what the cell keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..fourier.targets import Targets
from ..physics.constants import rigidity
from ..support.errors import InputError
from .limits import Limits, excesses, peak_fields, usage
from .scans import B1_RANGE, Objective, b1_limit, best_b1

_LENGTH_LIMITS = ("gradient", "sextupole", "pole_tip", "weighted_pole_tip", "pole_field")
Kept = Literal["tunes", "chromaticity", "min-F", "min-G"]
KEPT: tuple[Kept, ...] = ("tunes", "chromaticity", "min-F", "min-G")
_DIGITS = 12  # the solver's rounding errors lie beyond these


def in_same_arc(cell: Cell, length: float) -> Cell:
    """The cell scaled to `length` at the same mean radius, with the same normalised fields."""
    return replace(cell, length=length, angle=cell.angle * length / cell.length)


def check_fixes_length(limits: Limits) -> None:
    if not any(getattr(limits, key) for key in _LENGTH_LIMITS):
        raise InputError(
            "No limit fixes the length: give sextupole_per_m3, pole_tip_t or weighted_pole_tip_t in [limits]."
        )


def shortest_length(cell: Cell, limits: Limits) -> float:
    """The shortest cell length within the limits, at the same mean radius and normalised fields.

    Parameters
    ----------
    cell : Cell
    limits : Limits
        The dipole limit is ignored, because that field does not change with the length.

    Returns
    -------
    float
        [m]

    Raises
    ------
    InputError
        If there is no sextupole or pole-tip limit, no length meets them, or they allow a cell shorter than
        four pole radii.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> round(shortest_length(cell, Limits(sextupole=650)), 3)
    1.435
    """
    from scipy.optimize import brentq

    scaling = replace(limits, dipole=None)  # the dipole field does not change with the length
    check_fixes_length(limits)

    def excess(length: float) -> float:
        return max(usage(peak_fields(in_same_arc(cell, length), limits), scaling).values()) - 1

    # Higher orders can flatten the dipole's peak, so the longest cell need not have the lowest field.
    full_circle = math.tau * cell.length / cell.angle
    lengths = sorted([*np.geomspace(4 * limits.pole_radius, full_circle, 16), cell.length])
    first = next((i for i, length in enumerate(lengths) if excess(length) <= 0), None)
    if first is None:
        causes = excesses(peak_fields(in_same_arc(cell, lengths[-1]), limits), scaling)
        cause = causes[0] if causes else "the peak is at its limit"
        raise InputError(
            f"No length is within the limits: even in a 360° cell {cause}. Lower |b1|, or raise the limit."
        )
    if first == 0:
        raise InputError(
            f"The limits allow a cell shorter than {lengths[0]:g} m, so they fix no length. Give length_m."
        )
    return float(brentq(excess, lengths[first - 1], lengths[first], xtol=1e-13))


def shortest_cell(cell: Cell, limits: Limits, retune: Callable[[Cell], Cell]) -> Cell:
    """The shortest cell within the limits that `retune` leaves as it is.

    A new length changes the angle, and with it the retuned fields, so the two steps alternate.
    """
    for _ in range(40):
        before = cell.length
        cell = retune(in_same_arc(cell, shortest_length(cell, limits)))
        if math.isclose(cell.length, before, rel_tol=2e-8):
            return cell
    raise InputError("[limits]: the length and b1 do not settle. Give length_m, or numbers for b.")


def allowed_by(cell: Cell, limits: Limits) -> dict[str, float]:
    """What each limit allows when it is the only one.

    Parameters
    ----------
    cell : Cell
    limits : Limits

    Returns
    -------
    dict
        For each limit that is set: under "dipole" the largest |b1|, and under "sextupole", "pole_tip",
        "weighted_pole_tip" and "pole_field" the shortest length [m].

    Raises
    ------
    InputError
        As `b1_limit` and `shortest_length` do.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> cell = load_design("lattices/sls2.toml").cell
    >>> allowed = allowed_by(cell, Limits(dipole=2.0, sextupole=650))
    >>> round(allowed["dipole"], 1), round(allowed["sextupole"], 3)
    (2.6, 1.435)
    """
    allowed = {}
    if limits.dipole:
        allowed["dipole"] = b1_limit(mean_field(cell), limits.dipole)
    unlimited = replace(
        limits, gradient=None, sextupole=None, pole_tip=None, weighted_pole_tip=None, pole_field=None
    )
    for key in _LENGTH_LIMITS:
        limit = getattr(limits, key)
        if limit:
            allowed[key] = shortest_length(cell, replace(unlimited, **{key: limit}))
    return allowed


def mean_field(cell: Cell) -> float:
    """The paper's B_c [T]."""
    return rigidity(cell.energy) * cell.angle / cell.length


@dataclass(frozen=True)
class Shaping:
    """The rules that fix b1, k and m of a cell whose length and angle are given."""

    targets: Targets
    limits: Limits
    objective: Objective | None = None
    """What b1 minimises. With None, b stays as it is."""

    def applied_to(self, cell: Cell) -> Cell:
        if self.objective is None:
            return self.targets.met_by(cell)
        reach = B1_RANGE
        if self.limits.dipole:
            reach = min(reach, b1_limit(mean_field(cell), self.limits.dipole))
        b1 = best_b1(cell, self.targets, self.objective, self.limits.min_abs_compaction, reach)
        return self.targets.met_by(replace(cell, b=(b1,)))


def _as_given(tune: float) -> float:
    """The tune without the solver's rounding errors: a simple fraction such as 4/9, or a short decimal.

    An achromat's matching section is one of a family of solutions, and the last digit can move the choice.
    """
    fraction = float(Fraction(tune).limit_denominator(1000))
    return fraction if abs(fraction - tune) < 1e-13 else round(tune, _DIGITS)


def shaping_of(cell: Cell, keep: tuple[Kept, ...], limits: Limits) -> Shaping:
    """The rules under which another cell has the `keep` properties of this one."""
    optics = solve(cell)
    tunes = chromaticity = None
    if "tunes" in keep:
        tunes = _as_given(optics.tune_x), _as_given(optics.tune_y)
    if "chromaticity" in keep:
        chromaticity = round(optics.chromaticity_x, _DIGITS), round(optics.chromaticity_y, _DIGITS)
    objective: Objective | None = None
    if "min-F" in keep:
        objective = "F"
    if "min-G" in keep:
        objective = "G"
    return Shaping(Targets(tunes, chromaticity, max(1, len(cell.m) - 1)), limits, objective)
