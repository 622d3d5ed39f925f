"""What `match` can aim at: a figure of the whole lattice, or an optical function at some places."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..lattice.cutting import boundaries_at, cuts_of
from ..lattice.editing import checked_position, cut_line
from ..lattice.families import places_named
from ..lattice.model import Lattice
from ..lattice.rows import boundaries
from ..optics.linear import modes_from, optics_along, periodic_modes
from ..optics.twiss_table import optical_functions
from ..support.arrays import Complex, Pair, Real
from ..support.bounds import finite_number
from ..support.errors import InputError, UnstableError
from ..support.lazy import later

FUNCTIONS = {
    **{
        f"{name}_{plane}": column + plane.upper()
        for name, column in (("beta", "BET"), ("alpha", "ALF"), ("phase", "MU"))
        for plane in "xy"
    },
    "dispersion": "DX",
    "dispersion_slope": "DPX",
    "dispersion_y": "DY",
    "dispersion_slope_y": "DPY",
    **{name: name.upper() for name in ("x", "px", "y", "py")},
}
"""The optical functions, each with its column of `twiss`."""
_START_VALUES = [name for name in FUNCTIONS if name.startswith(("beta", "alpha", "dispersion"))]
_OF_ORDER_ONE = ("tune", "phase", "alpha_", "chromaticity", "natural_chromaticity", "angle")
"""These are compared as they are, and all others relative to their size."""


@dataclass(frozen=True)
class Target:
    """A value for `match` to reach, or a range to stay in. Units are SI, with energies in eV.

    Parameters
    ----------
    name : str
        A figure of `optics --json`, such as "tune_x", "emittance" or "peak_fields.dipole". Or an optical
        function: "beta_x", "alpha_x", "phase_x" [turns], "x", "px" and the same in y; "dispersion" and
        "dispersion_slope", also with "_y".
    value : float, optional
    at : str or float, optional
        For a function: a position [m]; or the exit of each element of a family, as "qf", "qf#2" or "*". By
        default the end of the period, which in a ring is also its start.
    lowest, highest : float, optional
        In place of `value`.
    tolerance : float, optional
        By default 1e-6: absolute for tunes, phases, α and chromaticities, and otherwise relative.

    Examples
    --------
    >>> Target("beta_y", highest=20, at="*").range
    (-inf, 20.0)
    """

    name: str
    value: float | None = None
    at: str | float | None = None
    _: KW_ONLY
    lowest: float | None = None
    highest: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for key in ("value", "lowest", "highest", "tolerance"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, finite_number(f"The {key} of {self.name}", getattr(self, key)))
        if (self.value is None) == (self.lowest is None and self.highest is None):
            raise InputError(f"The target {self.label} needs either a value, or lowest or highest.")
        if self.range[0] > self.range[1] or (self.tolerance is not None and self.tolerance <= 0):
            raise InputError(f"The target {self.label} needs lowest below highest, and a tolerance above 0.")
        if self.at is not None and self.name not in FUNCTIONS:
            raise InputError(f"{self.name!r} has no value at a place. These have: {', '.join(FUNCTIONS)}.")

    @property
    def range(self) -> Pair:
        if self.value is not None:
            return self.value, self.value
        return (
            -math.inf if self.lowest is None else self.lowest,
            math.inf if self.highest is None else self.highest,
        )

    @property
    def label(self) -> str:
        if self.at is None:
            return self.name
        return f"{self.name} at {self.at}" + ("" if isinstance(self.at, str) else " m")


def scale_of(target: Target, now: Real) -> float:
    """What a miss is weighed against. A target of zero goes by the present value, but by 1 mm at least."""
    if target.name.startswith(_OF_ORDER_ONE):
        return 1.0
    wanted = max((abs(end) for end in target.range if math.isfinite(end)), default=0.0)
    return wanted or max(float(np.abs(now).max()), 1e-3 * (target.name in FUNCTIONS)) or 1.0


def entering_vectors(start: Mapping[str, float]) -> Complex:
    """The two modes and the dispersion at the entrance of a line, from its optical functions there."""
    if not {"beta_x", "beta_y"} <= start.keys() <= {*_START_VALUES}:
        raise InputError(f"start needs beta_x and beta_y, and may have {', '.join(_START_VALUES[2:])}.")
    given = {name: finite_number(name, start.get(name, 0.0)) for name in _START_VALUES}
    vectors = np.zeros((5, 3), dtype=complex)
    for mode, plane in enumerate("xy"):
        if not given[f"beta_{plane}"] > 0:
            raise InputError(f"start has beta_{plane} = {given[f'beta_{plane}']:g}: give a length above 0.")
        root = math.sqrt(given[f"beta_{plane}"])
        vectors[2 * mode : 2 * mode + 2, mode] = root, (1j - given[f"alpha_{plane}"]) / root
    vectors[:, 2] = *(given[name] for name in _START_VALUES[4:]), 1
    return vectors


class Observed:
    """The optics of one lattice, worked out only as far as the targets ask."""

    def __init__(self, lattice: Lattice, targets: Sequence[Target], entering: Complex | None) -> None:
        self._uncut = lattice
        positions = [
            checked_position(lattice.line, each.at) for each in targets if not isinstance(each.at, str | None)
        ]
        self._pieces = cuts_of(lattice.line.elements, positions) if positions else {}
        if self._pieces:
            lattice = replace(lattice, line=cut_line(lattice.line, positions))
        self._lattice = lattice
        row = lattice.line.elements
        self._modes = periodic_modes(lattice) if entering is None else modes_from(row, entering)

    @cached_property
    def _functions(self) -> dict[str, Real]:
        """At the start, and behind each element."""
        return optical_functions(self._modes, np.append(0, self._modes.steps.ends))

    @cached_property
    def _figures(self) -> dict[str, Any]:
        return optics_along(self._lattice, self._modes).as_dict()

    @cached_property
    def _all_figures(self) -> dict[str, Any]:
        """With the RF and the peak fields, which take longer."""
        optics = optics_along(self._lattice, self._modes)
        figures = cast(dict[str, Any], later("rings.summary", "figures_of")(self._uncut, optics))
        return figures | {f"peak_fields.{key}": value for key, value in figures["peak_fields"].items()}

    def _places(self, at: str | float | None) -> Any:
        """The indices of the element boundaries, from 0 at the start."""
        if at is None:
            return [-1]
        if not isinstance(at, str):
            return boundaries_at(boundaries(self._lattice.line.elements).tolist(), at)[:1]
        counts = np.ones(len(self._uncut), dtype=int)
        counts[list(self._pieces)] = [len(pieces) for pieces in self._pieces.values()]
        return np.cumsum(counts)[places_named(self._uncut.line.elements, at)]

    def values(self, target: Target) -> Real:
        """One for each of the target's places."""
        name = target.name
        if name in FUNCTIONS:
            return np.asarray(self._functions[FUNCTIONS[name]][list(self._places(target.at))])
        if name in ("tune_x", "tune_y"):
            return np.asarray(self._lattice.periods * self._functions[f"MU{name[-1].upper()}"][-1:])
        figures = self._figures if name in self._figures else self._all_figures
        if name in figures and figures[name] is None:
            raise UnstableError(f"The ring is not damped (Jx = {figures['jx']:.3g}), so it has no {name}.")
        if isinstance(figures.get(name), float):
            return np.array([figures[name]])
        near = difflib.get_close_matches(name, [*figures, *FUNCTIONS], 1)
        hint = f"Did you mean {near[0]!r}?" if near else "`help(Target)` says what a target can name."
        raise InputError(f"{self._lattice.name!r} has no figure {name!r}. {hint}")
