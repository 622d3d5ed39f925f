"""Replace a ring's unit cells with Mathieu cells that the rest of the ring cannot tell from them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..design.descent import minimise, settle
from ..design.field_margins import tightened
from ..design.fourier_shape import FourierShape
from ..design.magnets import Limits, PeakFields, excesses, highest, lattice_peaks, peak_fields
from ..design.matched_cell import Socket
from ..fourier.cell import Cell
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.matrix_optics import LatticeOptics, lattice_optics
from ..lattice.model import HasLattice, Lattice, Line, as_lattice
from ..lattice.names import plain_name
from ..lattice.periodicity import boundaries, integrated
from ..lattice.slicing import cell_line, describe
from ..physics.figures import PEAK_UNITS, figures_table
from ..support.arrays import Pair, Real
from ..support.errors import InputError, MatchError, PhysicsWarning, UnstableError
from ..support.progress import Progress, silent
from .choosing import Between, chosen_unit_cell
from .design import Design
from .substitution import Opening, opened
from .unit_cells import UnitCell, highest_fields, start_betas

USUAL_JX = (1.0, 2.2)
_MOST_BEAT = 1e-4
_LEAST_GAIN = 0.01


class NoUpgradeError(MatchError):
    """The ring has no repeated unit cell, or no Mathieu cell within the limits lowers its emittance.

    Examples
    --------
    >>> issubclass(NoUpgradeError, ValueError)
    True
    """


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
            "cell": self.design.optics.as_dict(),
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


def _integrals(optics: LatticeOptics) -> Real:
    return np.array([optics.i1, optics.i2, optics.i4, optics.i5])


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


def _smoothed(old: UnitCell, energy: float, harmonics: int) -> Cell:
    """The first harmonics of the host cell's dipole and quadrupole fields."""
    row = old._copies[0].line.elements
    s, p = boundaries(row) / old.length, np.arange(harmonics + 1)[:, None]
    waves = np.cos(np.pi * p * (s[1:] + s[:-1])) * np.sinc(p * np.diff(s))
    angles, gradients = (waves @ [integrated(e, order) for e in row] for order in (0, 1))
    k = -gradients * old.length / math.pi**2
    return Cell(
        energy=energy, length=old.length, angle=old.angle, b=tuple(-angles[1:] / old.angle), k=(-k[0], *k[1:])
    )


@dataclass(frozen=True, eq=False)
class _Search:
    host: Lattice
    before: LatticeOptics
    old: UnitCell
    opening: Opening
    limits: Limits
    slices: int
    name: str
    chromaticity: Pair
    """What the ring must keep, in the host's Hamiltonian."""

    @cached_property
    def socket(self) -> Socket:
        old, ring = self.old, self.before
        voltage = rf.main_voltage(self.host)
        most_loss = max(0.8 * voltage, 1.01 * ring.energy_loss) if voltage > ring.energy_loss else math.inf
        return Socket(
            energy=self.host.energy,
            length=old.length,
            angle=old.angle,
            beta=start_betas(old.optics),
            dispersion=float(old.optics.curves.dispersion[0]),
            tunes=(old.optics.tune_x, old.optics.tune_y),
            chromaticity=old.optics.corrected(self.host.hamiltonian or "exact"),
            count=old.count,
            rest=_integrals(ring) - old.count * _integrals(old.optics),
            least_i1=math.copysign(self.limits.min_abs_compaction * ring.length, ring.i1),
            most_i2=ring.i2 * most_loss / ring.energy_loss,
        )

    def line(self, cell: Cell) -> Line:
        return cell_line(cell, self.slices, "compensated", "mathieu")

    def ring_with(self, cell: Cell) -> Lattice:
        notes = (
            *self.host.notes,
            f"{self.old.count} unit cells of {self.host.name} replaced by:",
            *describe(cell, self.slices, "compensated"),
        )
        return replace(
            self.host, line=Line(self.name, self.opening.filled(self.line(cell)).items), notes=notes
        )

    def ring_misses(self, cell: Cell) -> Real:
        """What each cell adds too much to the ring's tunes and chromaticity."""
        after = lattice_optics(self.ring_with(cell))
        found = (after.tune_x, after.tune_y, *after.corrected(self.host.hamiltonian or "exact"))
        return np.asarray(
            np.subtract(found, (self.before.tune_x, self.before.tune_y, *self.chromaticity)) / self.old.count
        )

    def peaks(self, cell: Cell) -> tuple[PeakFields, PeakFields]:
        """Of the smooth cell, and of its slices."""
        return peak_fields(cell, self.limits), lattice_peaks(
            Lattice(self.line(cell), cell.energy), self.limits
        )

    def shape(self, harmonics: int) -> FourierShape:
        return FourierShape(harmonics, harmonics, self.slices)

    def grown(self, harmonics: int, progress: Progress) -> Cell:
        """The best cell in the search's own model. Harmonics are added two at a time."""
        best = None
        for count in (*range(3, harmonics, 2), harmonics):
            progress(f"searching with {count} harmonics")
            shape, start = self.shape(count), best or _smoothed(self.old, self.host.energy, count)
            outcome = minimise(partial(self.socket.judge, shape, self.limits), shape.variables_of(start), 150)
            if outcome.feasible:
                best = shape.cell(outcome.x, start)
        if best is None:
            raise NoUpgradeError(
                f"The search found no Mathieu cell of {harmonics} harmonics with the host cell's transfer "
                "matrix and chromaticity within the limits. More --harmonics, higher limits or another "
                "--unit-cell may give one."
            )
        return best

    def fitted_to_ring(self, cell: Cell) -> Cell:
        """The cell that keeps the whole ring's tunes and chromaticity, with its true peaks in the limits."""
        shape, socket = self.shape(len(cell.b)), self.socket
        limits: Limits | None = self.limits
        for _ in range(8):
            if limits is None:
                return cell
            x = shape.variables_of(cell).start
            model = np.column_stack(socket.judge(shape, limits, x[None]).misses)[0]
            chromaticity = socket.chromaticity + model[-2:] - self.ring_misses(cell)[-2:]
            socket = replace(socket, chromaticity=tuple(chromaticity))
            judge = partial(socket.judge, shape, limits)
            cell = shape.cell(minimise(judge, shape.variables_of(cell), 60).x, cell)
            cell = self.settled(cell, socket)
            limits = tightened(limits, self.limits, *self.peaks(cell))
        over = [text for peaks in self.peaks(cell) for text in excesses(peaks, self.limits)]
        if over:
            raise NoUpgradeError(f"In the best cell that was found, {over[0]}. Raise that limit.")
        return cell

    def settled(self, cell: Cell, socket: Socket) -> Cell:
        shape = self.shape(len(cell.b))
        judge = partial(socket.judge, shape, self.limits)

        def exact_misses(x: Real) -> Real:
            asymmetry = np.concatenate(judge(x[None]).misses[:3])
            return np.concatenate((asymmetry, self.ring_misses(shape.cell(x, cell))))

        return shape.cell(settle(exact_misses, judge, shape.variables_of(cell)), cell)

    def result(self, cell: Cell) -> Upgraded:
        ring = self.ring_with(cell)
        after = lattice_optics(ring)
        cut_host = lattice_optics(replace(self.host, line=self.opening.line))
        beat, survey = self.opening.side_effects(ring.line, cut_host, after, ring.periods)
        higher = [e.name for e in self.opening.removed if any(e.kn[3:]) or any(e.ks)]
        old_row = self.old._copies[0].line.elements

        def lowered(excess: Pair) -> Upgraded:
            x, y = np.subtract(self.chromaticity, excess).tolist()
            search = replace(self, chromaticity=(x, y))
            return search.result(search.fitted_to_ring(cell))

        return Upgraded(
            host=self.host,
            lattice=rf.with_synchronous_phase(ring, after.energy_loss),
            before=self.before,
            after=after,
            replaced=self.old,
            design=Design("mathieu", cell, self.slices, limits=self.limits, keep=()),
            old_fields=highest_fields(self.old._copies, self.limits),
            new_fields=highest(self.peaks(cell)),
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
        A field that has no limit here is held to the host cell's own peak. The ring's Jx stays within 1 to
        2.2, widened to include the host's.
    compaction_share : float
        The momentum compaction keeps its sign, and at least this part of its size; or else at least
        `limits.min_abs_compaction`, if that is given.
    harmonics : int
        The highest harmonic of b, k and m, from 2 to 12.
    slices : int
        An even number, at least three for each harmonic. The match holds for exactly these slices.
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
    if not (2 <= harmonics <= 12 and slices % 2 == 0 and 3 * harmonics <= slices <= 1024):
        raise InputError(
            f"{harmonics} harmonics in {slices} slices: use 2 to 12 harmonics, and an even number of slices "
            "from three times that up to 1024."
        )
    if not 0 <= compaction_share < math.inf:
        raise InputError(f"The share of the compaction to keep is {compaction_share}; give 0 or more.")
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
    search = _Search(
        host=host,
        before=before,
        old=old,
        opening=opened(host.line, old._stretches, _stays),
        limits=replace(held_to, min_abs_compaction=floor),
        slices=slices,
        name=name or f"{plain_name(host.name)[:23]}_upgraded",
        chromaticity=before.corrected(host.hamiltonian or "exact"),
    )
    cell = search.grown(harmonics, progress)
    progress("fitting the cell to the whole ring")
    try:
        done = search.result(search.fitted_to_ring(cell))
    except UnstableError as error:
        raise NoUpgradeError(f"The best cell that was found does not fit the ring: {error}") from None
    _require_gain(done)
    return done


def _require_gain(done: Upgraded) -> None:
    before, after = done.before.emittance or 0.0, done.after.emittance or math.inf
    if after > (1 - _LEAST_GAIN) * before:
        raise NoUpgradeError(
            f"Nothing is gained: the best Mathieu cell within the limits gives {after * 1e12:.4g} pm, and "
            f"the ring has {before * 1e12:.4g} pm. Its {done.replaced.count} cells give "
            f"{done.replaced.share:.0%} of the quantum excitation. Higher limits or more --harmonics may "
            "help."
        )
    if max(done.beta_beat) > _MOST_BEAT:
        message = (
            "The host's cells are not quite equal or symmetric, so β outside them changes by "
            f"{max(done.beta_beat):.2g}."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=3)
