"""`retune`: change the currents, not the iron."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..lattice.losses import require_whole
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..rings.design import Design, design_or_lattice
from ..support import bounds
from ..support.arrays import Pair
from ..support.errors import InputError, PhysicsWarning
from ..support.tables import Shown
from .design_supplies import design_supplies
from .retuner import Currents, Retuner, check_working_point, checked_pair, chromaticity_of
from .straights import StraightOptics, optics_in_straights
from .supplies import Supplies, lattice_supplies

Ring = TypeVar("Ring", Design, Lattice)

_NOTICED_BETA = 0.2
_NOTICED_DISPERSION = 0.02
"""Of the ring's peak."""
_FARTHEST = 0.5
"""A tune that is less than this part of the present one has probably lost its integer part."""


class Change(NamedTuple):
    family: str
    quantity: str
    before: float
    step: float


@dataclass(frozen=True, eq=False)
class Retuned(Shown, Generic[Ring]):
    """A ring with new currents.

    Attributes
    ----------
    ring : Design or Lattice
        As was given.
    changes : tuple
        Of each family that changed: `family`, `quantity` with its unit, the strength `before`, and `step`.
    largest_change : (str, float) or None
        The family whose strength changes by the largest fraction, and that fraction.
    before, after : dict
        The tunes, the chromaticity, the emittance [m] and the momentum compaction.
    straights_before, straights_after : tuple
        For the centre of each straight in a period: `s`, `length`, `beta_x`, `beta_y` and `dispersion` [m].
    notes : tuple of str

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> done = retune(read_lattice("lattices/host.opa"), chromaticity=(2, 2))
    >>> sorted(change.family.lower() for change in done.changes)
    ['sd', 'sde', 'sf', 'sfe']
    """

    ring: Ring
    changes: tuple[Change, ...]
    before: Mapping[str, float | None]
    after: Mapping[str, float | None]
    straights_before: tuple[StraightOptics, ...] = field(repr=False)
    straights_after: tuple[StraightOptics, ...] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def largest_change(self) -> tuple[str, float] | None:
        relative = [(each.family, each.step / each.before) for each in self.changes if each.before]
        return max(relative, key=lambda pair: abs(pair[1]), default=None)


def _figures(period: Lattice) -> dict[str, float | None]:
    optics = lattice_optics(period)
    chromaticity = chromaticity_of(period)
    return {
        "tune_x": optics.tune_x,
        "tune_y": optics.tune_y,
        "chromaticity_x": chromaticity[0],
        "chromaticity_y": chromaticity[1],
        "emittance": optics.emittance,
        "momentum_compaction": optics.momentum_compaction,
    }


def _warn_of_what_gave_way(
    before: Sequence[StraightOptics], after: Sequence[StraightOptics], peak: float
) -> None:
    """`peak` is the ring's largest dispersion [m]."""
    pairs = list(zip(before, after, strict=True))
    beat = max(max(abs(new.beta_x / old.beta_x - 1), abs(new.beta_y / old.beta_y - 1)) for old, new in pairs)
    leak = max(abs(new.dispersion - old.dispersion) for old, new in pairs)
    changed = []
    if beat > _NOTICED_BETA:
        changed.append(f"β by up to {100 * beat:.0f} %")
    if leak > _NOTICED_DISPERSION * peak:
        changed.append(f"the dispersion by up to {1e3 * leak:.3g} mm")
    if changed:
        message = (
            f"These families cannot keep the optics in the straights: they change {' and '.join(changed)}."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=4)


def retuned_with(retuner: Retuner, currents: Currents) -> Retuned[Any]:
    supplies = retuner.supplies
    period = supplies.period(*currents)
    listed = [*supplies.gradient_supplies, *supplies.sextupole_supplies]
    steps = np.concatenate(currents).tolist()
    changes = tuple(
        Change(supply.name, supply.quantity, supply.strength, step)
        for supply, step in zip(listed, steps, strict=True)
        if step
    )
    before = optics_in_straights(retuner.period, retuner.kept.places)
    after = optics_in_straights(period, retuner.kept.places)
    _warn_of_what_gave_way(before, after, float(np.abs(retuner.optics.curves.dispersion).max()))
    notes = (supplies.sextupole_note,) if supplies.sextupole_note and currents.sextupoles.any() else ()
    ring = supplies.ring(*currents)
    return Retuned(ring, changes, _figures(retuner.period), _figures(period), before, after, notes)


def retuner_for(
    ring: Design | Lattice,
    moves_tunes: bool,
    sets_chromaticity: bool,
    tune_families: Sequence[str],
    chromatic_families: Sequence[str],
    force: bool,
) -> Retuner:
    if tune_families and not moves_tunes:
        raise InputError("Tune families do not apply: the tunes stay. Give tunes, or leave the families out.")
    supplies: Supplies
    ring = design_or_lattice(ring)
    if isinstance(ring, Lattice):
        require_whole(ring.losses, force, "optics")
        if not math.isclose(abs(ring.angle), math.tau, rel_tol=0.01):
            raise InputError(
                f"{ring.name!r} bends by {math.degrees(ring.angle):.5g}°, so it has no working point. "
                "Give a whole ring."
            )
        supplies = lattice_supplies(ring, tune_families, chromatic_families)
    elif force:
        raise InputError("force does not apply: nothing is lost in reading a design. Leave it out.")
    else:
        supplies = design_supplies(ring, tune_families, chromatic_families, moves_tunes)
    return Retuner(supplies, moves_tunes, sets_chromaticity or bool(chromatic_families))


def check_has_integer_parts(tunes: Pair, present: Pair) -> None:
    if any(new < min(1.0, _FARTHEST * old) for new, old in zip(tunes, present, strict=True)):
        raise InputError(
            f"Give the tunes with their integer parts: the ring has {present[0]:.4f} and {present[1]:.4f}, "
            f"and {tunes[0]:g} and {tunes[1]:g} are asked for."
        )


def checked_targets(
    tunes: Sequence[float] | None, chromaticity: Sequence[float] | None
) -> tuple[Pair | None, Pair | None]:
    if tunes is None and chromaticity is None:
        raise InputError("Give the tunes or the chromaticity to reach, or both.")
    new_tunes = None if tunes is None else checked_pair("tunes", tunes)
    if new_tunes:
        check_working_point(new_tunes)
    slopes = None if chromaticity is None else checked_pair("chromaticity", chromaticity)
    if slopes and max(map(abs, slopes)) > bounds.CHROMATICITY:
        raise InputError(f"chromaticity = {slopes}: give values within ±{bounds.CHROMATICITY}.")
    return new_tunes, slopes


def retune(
    ring: Ring,
    tunes: Sequence[float] | None = None,
    chromaticity: Sequence[float] | None = None,
    *,
    tune_families: Sequence[str] = (),
    chromatic_families: Sequence[str] = (),
    force: bool = False,
) -> Retuned[Ring]:
    """Give a ring new tunes or a new chromaticity, and keep every length and angle.

    The gradients also keep the dispersion in the straights, and then β, as far as the families allow. What is
    not asked for stays, and a design stays within its limits. `validation.write_retuned` meets the targets
    in a lattice file's own code.

    Parameters
    ----------
    ring : Design or Lattice
    tunes : (float, float), optional
        With their integer parts.
    chromaticity : (float, float), optional
        With the Hamiltonian of the code that a lattice came from; for a design, the exact one.
    tune_families, chromatic_families : sequence of str
        The gradients and the sextupoles that may change: names, MAD-X classes or patterns. By default those
        of all straight magnets. A design without straight sextupoles uses those in its bends.
    force : bool
        For a lattice: go on although its file holds something that bears on the optics and was not read.

    Raises
    ------
    InputError
        On an integer, half-integer or sum resonance, or without the families that the targets need.
    MatchError
        If the targets are out of reach. It names the limit that stands in the way.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/magnets-288m.toml")
    >>> moved = retune(design, tunes=(55.63, 16.27)).ring
    >>> round(moved.ring_optics.tune_x, 6), moved.ring.layout.gaps == design.ring.layout.gaps
    (55.63, True)
    """
    new_tunes, new_chromaticity = checked_targets(tunes, chromaticity)
    retuner = retuner_for(
        ring, bool(new_tunes), bool(new_chromaticity), tune_families, chromatic_families, force
    )
    if new_tunes:
        check_has_integer_parts(new_tunes, retuner.tunes)
    return retuned_with(retuner, retuner.currents(new_tunes, new_chromaticity))
