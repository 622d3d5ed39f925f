"""Replace a ring's unit cells with Mathieu cells that the rest of the ring cannot tell from them."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ...design.binding_limit import naming_the_binding_limit
from ...design.evaluation import USUAL_JX
from ...design.limits import Limits, PeakFields
from ...design.magnet_search import blank_magnets
from ...lattice import rf
from ...lattice.element import Element
from ...lattice.matrix_optics import LatticeOptics, lattice_optics
from ...lattice.model import HasLattice, Lattice, as_lattice
from ...lattice.names import plain_name
from ...physics.figures import PEAK_UNITS, figures_table
from ...support.arrays import Pair
from ...support.bounds import whole_number
from ...support.errors import InputError, PhysicsWarning, UnstableError
from ...support.progress import Progress, silent
from ..design import Design
from ..summary import cell_figures
from .selection import Between, chosen_unit_cell
from .substitution import opened
from .unit_cells import UnitCell, highest_fields
from .upgrade_search import CELL_NAME, NewCell, NoUpgradeError, Search

_MOST_BEAT = 1e-4
_LEAST_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Upgraded:
    """A ring with Mathieu cells in place of its own.

    Attributes
    ----------
    host, lattice : Lattice
        The ring before and after.
    before, after : LatticeOptics
    replaced : UnitCell
        The host's cell.
    design : Design
        The new cell, with the limits that it was held to.
    old_fields, new_fields : PeakFields
        The highest in the two cells.
    beta_beat : (float, float)
        The largest relative change of β outside the new cells.
    survey_offset : float
        How far an element outside them moves on the floor at most, with the ring's start held [m].
    old_gaps : float
        The length without magnets in the host's cell [m].
    removed : tuple of str
        Octupoles and higher multipoles that went with the old cells.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> max(upgrade(read_lattice("lattices/host.opa"), harmonics=4).beta_beat) < 1e-6
    True
    """

    host: Lattice
    lattice: Lattice
    before: LatticeOptics = field(repr=False)
    after: LatticeOptics = field(repr=False)
    replaced: UnitCell
    design: Design
    old_fields: PeakFields
    new_fields: PeakFields
    beta_beat: Pair
    survey_offset: float
    old_gaps: float
    removed: tuple[str, ...]
    _with_chromaticity_lowered: Callable[[Pair], "Upgraded"] = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The `upgrade` entry of `upgrade --json`."""
        plain = {key: getattr(self, key) for key in ("beta_beat", "survey_offset", "old_gaps", "removed")}
        return plain | {
            "hamiltonian": self.host.hamiltonian or "exact",
            "replaced": self.replaced.as_dict(),
            "limits": asdict(self.design.limits),
            "cell": cell_figures(self.design),
            "before": self._side(self.before, self.old_fields),
            "after": self._side(self.after, self.new_fields),
        }

    def _side(self, optics: LatticeOptics, peaks: PeakFields) -> dict[str, Any]:
        x, y = optics.corrected("expanded")
        expanded = {"chromaticity_x_expanded": x, "chromaticity_y_expanded": y}
        return optics.as_dict() | expanded | {"peak_fields": asdict(peaks)}

    def _repr_html_(self) -> str:
        sides = self.as_dict()
        return figures_table({key: sides[key] for key in ("before", "after")}, 6).as_html()


def _stays(e: Element) -> bool:
    return e.kind in ("monitor", "corrector", "marker")


def _own_limits(old: UnitCell, ring: LatticeOptics, given: Limits) -> Limits:
    """The given limits, and the host's own peak fields for those that are not given."""
    peaks = highest_fields(old._copies, given)
    thin = [e.name for e in old._copies[0].line.elements if not e.length and (e.angle or e.normal(1))]
    if thin and not (given.dipole and given.gradient):
        raise InputError(
            f"The unit cell has thin lenses, such as {thin[0]!r}, so its peak fields are not known. "
            "Give --dipole-t and --gradient-t-per-m."
        )
    own = {key: getattr(peaks, key) or None for key in (("sextupole",) if thin else PEAK_UNITS)}
    missing: dict[str, Any] = {key: value for key, value in own.items() if getattr(given, key) is None}
    jx = given.jx or (min(USUAL_JX[0], 0.98 * ring.jx), max(USUAL_JX[1], min(1.02 * ring.jx, 2.99)))
    return replace(given, **missing, jx=jx)


def _result(search: Search, rough: NewCell) -> Upgraded:
    new = search.fitted_to_ring(rough)
    opening = search.opening
    ring = search.ring_with(new)
    after = lattice_optics(ring)
    cut_host = lattice_optics(replace(search.host, line=opening.line))
    beat, survey = opening.side_effects(ring.line, cut_host, after, ring.periods)
    higher = [e.name for e in opening.removed if any(e.kn[3:]) or any(e.ks)]
    old_row = search.old._copies[0].line.elements

    def lowered(excess: Pair) -> Upgraded:
        x, y = np.subtract(search.chromaticity, excess).tolist()
        return _result(replace(search, chromaticity=(x, y)), new)

    return Upgraded(
        host=search.host,
        lattice=rf.with_synchronous_phase(ring, after.energy_loss),
        before=search.before,
        after=after,
        replaced=search.old,
        design=Design(CELL_NAME, new.cell, new.slices, limits=search.limits, keep=(), magnets=new.magnets),
        old_fields=highest_fields(search.old._copies, search.limits),
        new_fields=new.peaks(search.limits),
        beta_beat=beat,
        survey_offset=survey,
        old_gaps=math.fsum(e.length for e in old_row if not (e.angle or any(e.kn))),
        removed=tuple(dict.fromkeys(higher)),
        _with_chromaticity_lowered=lowered,
    )


def upgrade(
    host: Lattice | HasLattice,
    *,
    unit_cell: int | None = None,
    segment: str | Lattice | None = None,
    between: Between | None = None,
    limits: Limits | None = None,
    compaction_share: float = 0.5,
    harmonics: int = 8,
    slices: int = 48,
    magnets: int | None = None,
    gap: float = 0.05,
    shortest: float = 0.1,
    fields: Sequence[str] | None = None,
    name: str | None = None,
    progress: Progress = silent,
) -> Upgraded:
    """Replace every copy of a ring's unit cell with the Mathieu cell that gives the lowest emittance.

    The new cell has the old one's transfer matrix and chromaticity, so nothing else needs retuning.

    Parameters
    ----------
    host : Lattice or Design
    unit_cell : int, optional
        Its number in `inspect_ring`, from 1. By default the cell that gives most of the emittance.
    segment, between : optional
        Or the cell as for `splice`.
    limits : Limits, optional
        A field that has no limit here is held to the host cell's own peak. The ring's Jx stays within 0.9 to
        2.4, widened to include the host's.
    compaction_share : float
        The momentum compaction keeps its sign, and at least this part of its size; or else at least
        `limits.min_abs_compaction`, if that is given.
    harmonics : int
        The highest harmonic of b, k and m, from 2 to 12.
    slices : int
        An even number, at least three for each harmonic. The match holds for exactly these slices.
    magnets : int, optional
        Make the cell of so many separate magnets, with the smooth one as their template.
    gap, shortest, fields
        Of those magnets, as for `separate_magnets`.
    name : str, optional
        Of the new lattice.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Upgraded

    Raises
    ------
    NoUpgradeError
        If the ring has no repeated unit cell, or its emittance cannot be lowered by 1 %.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> done = upgrade(read_lattice("lattices/host.opa"), harmonics=4)
    >>> done.replaced.count, done.after.emittance < done.before.emittance
    (24, True)
    """
    host = as_lattice(host)
    harmonics = whole_number("harmonics", harmonics)
    slices = whole_number("slices", slices)
    if not (2 <= harmonics <= 12 and slices % 2 == 0 and 3 * harmonics <= slices <= 1024):
        raise InputError(
            f"{harmonics} harmonics in {slices} slices: use 2 to 12 harmonics, and an even number of slices "
            "from three times that up to 1024."
        )
    if not 0 <= compaction_share < math.inf:
        raise InputError(f"The share of the compaction to keep is {compaction_share}; give 0 or more.")
    kinds = (
        None if magnets is None else blank_magnets(whole_number("magnets", magnets), gap, shortest, fields)
    )
    before = lattice_optics(host)
    if before.emittance is None:
        raise NoUpgradeError(
            f"{host.name!r} is not damped (Jx = {before.jx:.3g}), so it has no emittance to lower."
        )
    progress("finding the unit cells")
    old = chosen_unit_cell(host, before, unit_cell, segment, between)
    if old is None:
        raise NoUpgradeError(
            f"{host.name!r} has no repeated, mirror-symmetric unit cell, so there is nothing that a Mathieu "
            "cell could replace. `splice` puts cells into any range, but the ring must then be rematched."
        )
    held_to = _own_limits(old, before, limits or Limits())
    floor = held_to.min_abs_compaction or compaction_share * abs(before.momentum_compaction)
    search = Search(
        host=host,
        before=before,
        old=old,
        opening=opened(host.line, old._stretches, _stays),
        limits=replace(held_to, min_abs_compaction=floor),
        name=name or f"{plain_name(host.name)[:23]}_upgraded",
        chromaticity=before.corrected(host.hamiltonian or "exact"),
    )

    def within(limits: Limits) -> Upgraded:
        held = replace(search, limits=limits)
        rough = held.smooth(harmonics, slices, progress)
        if kinds:
            rough = held.separate(rough, kinds, progress)
        progress("fitting the cell to the whole ring")
        return _result(held, rough)

    advice = "More --harmonics or --magnets, smaller gaps or another --unit-cell may give one."
    try:
        done = naming_the_binding_limit(within, search.limits, advice, progress, NoUpgradeError)
    except UnstableError as error:
        raise NoUpgradeError(f"The best cell that was found does not fit the ring: {error}") from None
    _require_gain(done)
    return done


def _require_gain(done: Upgraded) -> None:
    before = done.before.emittance or 0.0
    after = done.after.emittance or math.inf
    if after > (1 - _LEAST_GAIN) * before:
        magnets = done.design.magnets
        cell = f"cell of {magnets.count} separate magnets" if magnets else "Mathieu cell"
        raise NoUpgradeError(
            f"Nothing is gained: the best {cell} within the limits gives {after * 1e12:.4g} pm, and "
            f"the ring has {before * 1e12:.4g} pm. Its {done.replaced.count} cells give "
            f"{done.replaced.share:.0%} of the quantum excitation. Higher limits or more "
            f"{'--magnets' if magnets else '--harmonics'} may help."
        )
    if max(done.beta_beat) > _MOST_BEAT:
        message = (
            "The host's cells are not quite equal or symmetric, so β outside them changes by "
            f"{max(done.beta_beat):.2g}."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=3)
