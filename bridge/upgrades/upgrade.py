"""Replace a ring's unit cells with Mathieu cells that the rest of the ring cannot tell from them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..design.evaluation import USUAL_JX
from ..design.limits import Limits, lattice_peaks
from ..design.magnet_search import blank_magnets
from ..lattice.element import Element
from ..lattice.model import HasLattice, Lattice
from ..lattice.names import plain_name
from ..lattice.separate_magnets import MOST_MAGNETS
from ..optics.linear import LatticeOptics, lattice_optics
from ..physics.constants import rigidity
from ..physics.figures import PEAK_UNITS
from ..physics.operation import Operation, operation_of
from ..physics.undulator import USUAL_UNIT, Undulator
from ..studies.light import Beamline
from ..studies.operated_ring import bare_lattice
from ..support.bounds import whole_number
from ..support.errors import InputError, PhysicsWarning, UnstableError
from ..support.progress import Progress, silent
from ..support.workers import executor
from .cell_search import CellSearch
from .new_cell import Form
from .selection import Between, Selection
from .substitution import cut_for_ranges
from .unit_cells import UnitCell, highest_fields
from .upgrade_search import keeping_the_aperture, without_regard_to_aperture
from .upgraded import LostApertureWarning, NoUpgradeError, Upgraded

USUAL_GAPS = 2
GAP_FOR_HARDWARE = 0.12
"""The usual length of each gap [m]."""
_MOST_BEAT = 1e-4


def _own_limits(
    host: Lattice, old: UnitCell, ring: LatticeOptics, given: Limits, compaction_share: float
) -> Limits:
    """The given limits, and the host cell's own peak fields for those that are not given.

    A cell without sextupoles or octupoles gets the ring's strongest. In a ring without octupoles, they may
    have the field of that sextupole on the pole radius.
    """
    peaks = highest_fields(old._copies, given)
    thin = [e.name for e in old._copies[0].line.elements if not e.length and (e.angle or e.normal(1))]
    if thin and not (given.dipole and given.gradient):
        raise InputError(
            f"The unit cell has thin lenses, such as {thin[0]!r}, so its peak fields are not known. "
            "Give `limits.dipole` and `limits.gradient`."
        )
    in_ring = lattice_peaks(host, given)
    own: dict[str, Any] = {key: None if thin else getattr(peaks, key) or None for key in PEAK_UNITS}
    del own["pole_field"]  # the pole tips hold the host's fields already
    own["sextupole"] = peaks.sextupole or in_ring.sextupole or None
    by_sextupole = (given.sextupole or own["sextupole"] or 0.0) / given.pole_radius
    own["octupole"] = peaks.octupole or in_ring.octupole or by_sextupole or None
    missing = {key: value for key, value in own.items() if getattr(given, key) is None}
    jx = given.jx or (min(USUAL_JX[0], 0.98 * ring.jx), max(USUAL_JX[1], min(1.02 * ring.jx, 2.99)))
    floor = given.min_abs_compaction or compaction_share * abs(ring.momentum_compaction)
    return replace(given, **missing, jx=jx, min_abs_compaction=floor)


def _check_gaps_fit(old: UnitCell, energy: float, limits: Limits, free: float) -> None:
    """Refuse a part that cannot make its angle once `free` [m] of it are gaps, or that cannot change."""
    if old._is_one_uniform_magnet:
        raise NoUpgradeError(
            f"The bend {old.begins_at} gives {old.share:.0%} of the quantum excitation, but no symmetric "
            "quadrupoles stand beside it. Any variation of its own fields would focus more in both planes, "
            "so no other cell has its transfer matrix. `splice` can replace it and rematch the ring."
        )
    if free >= 0.9 * old.length:
        raise InputError(
            f"Gaps of {free:g} m in all do not fit into a cell of {old.length:.4g} m. "
            "Use fewer or smaller gaps."
        )
    needed = rigidity(energy) * old.angle / (old.length - free)
    allowed = min(limits.dipole or math.inf, limits.pole_tip or math.inf, limits.pole_field or math.inf)
    if needed > 0.999 * allowed:
        gaps = f" and gaps of {free:g} m in all" if free else ""
        raise NoUpgradeError(
            f"The part that begins in {old.begins_at} gives {old.share:.0%} of the quantum excitation, "
            f"but it has no field to spare. With its angle of {math.degrees(old.angle):.4g}° in "
            f"{old.length:.4g} m{gaps}, even a uniform dipole needs {needed:.3g} T, and the limit is "
            f"{allowed:.3g} T. Use fewer or smaller gaps, or raise `limits.dipole` and both "
            "pole-tip limits."
        )


def _stays(e: Element) -> bool:
    return e.kind in ("monitor", "corrector", "marker")


def _form(
    harmonics: int,
    slices: int,
    gaps: int | None,
    gap: float,
    magnets: int | None,
    shortest: float,
    fields: Sequence[str] | None,
) -> Form:
    """The new cell's form, from the arguments of `upgrade` that have these names, which it checks.

    `gap` and `shortest` are in metres. `magnets` asks for uniform magnets, and `gaps` for smooth ones.
    """
    harmonics = whole_number("harmonics", harmonics)
    slices = whole_number("slices", slices)
    if not (2 <= harmonics <= 12 and slices % 2 == 0 and 3 * harmonics <= slices <= 1024):
        raise InputError(
            f"{harmonics} harmonics in {slices} slices: use 2 to 12 harmonics, and an even number of slices "
            "from three times that up to 1024."
        )
    if magnets is not None:
        if gaps is not None:
            raise InputError("Separate magnets have a gap behind each, so give either `magnets=` or `gaps=`.")
        uniform = blank_magnets(whole_number("magnets", magnets), gap, shortest, fields)
        return Form(harmonics, slices, uniform.count, uniform.gaps[0], uniform)
    gaps = USUAL_GAPS if gaps is None else whole_number("gaps", gaps)
    most = min(MOST_MAGNETS, 2 * (slices // 4 - 1))
    if not (0 <= gaps <= most and 0 < gap < math.inf):
        raise InputError(
            f"{gaps} gaps of {gap:g} m: use 0 to {most} in a cell of {slices} slices, and a length above 0."
        )
    return Form(harmonics, slices, gaps, gap)


def upgrade(
    host: Lattice | HasLattice,
    *,
    goal: Literal["light", "emittance"] = "light",
    operation: Operation | None = None,
    undulator: Undulator | None = None,
    photon_energies: Sequence[float] = (),
    keep_sources: Sequence[str] = (),
    unit_cell: int | None = None,
    segment: str | Lattice | None = None,
    between: Between | None = None,
    only_named: bool = False,
    copy: int | None = None,
    limits: Limits | None = None,
    compaction_share: float = 0.9,
    aperture_share: float = 0.9,
    floor_shift: float | None = None,
    harmonics: int = 8,
    slices: int = 48,
    gaps: int | None = None,
    magnets: int | None = None,
    gap: float = GAP_FOR_HARDWARE,
    shortest: float = 0.1,
    fields: Sequence[str] | None = None,
    name: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Upgraded:
    """Replace a ring's unit cells with the Mathieu cell that gives most light and keeps the machine.

    The new cell has the old one's transfer matrix and chromaticity, gaps for hardware, and sextupoles and
    octupoles that are fitted to the old one's nonlinear map.

    Parameters
    ----------
    host : Lattice or Design
    goal : {"light", "emittance"}
        The highest brightness, as a geometric mean over the photon energies, or the lowest emittance.
    operation, undulator : optional
        The beam and the undulator that give the light, as for `compare_rings`. Both rings have the host's εy.
    photon_energies : sequence of float
        [eV]. By default 5.8 and 10 keV at 2.7 GeV, scaled with the square of the ring's energy.
    keep_sources : sequence of str
        Source points in bends, such as "bend_7" of `survey`. The cells that hold them stay as they are.
    unit_cell : int, optional
        Its number in `inspect_ring`, from 1. By default the cell that gives most of the emittance.
    segment, between, only_named, copy : optional
        Or the cell as for `splice`.
    limits : Limits, optional
        A field that has no limit here is held to the host cell's own peak. The ring's Jx stays within 0.9 to
        2.4, widened to include the host's.
    compaction_share : float
        The momentum compaction keeps its sign, and at least this part of its size; or else at least
        `limits.min_abs_compaction`, if that is given.
    aperture_share : float
        The part of the host's aperture to keep in x and y, and 8/9 of it in x at δ = ±3 %. If that cannot be
        done, the widest ring is returned with a warning. With 0 the search does not look at the aperture.
    floor_shift : float, optional
        The most that anything outside the new cells may move on the floor [m].
    harmonics : int
        The highest harmonic of the fields, from 2 to 12.
    slices : int
        An even number, at least three for each harmonic. The match holds for exactly these slices. A long
        stretch gets twice the harmonics and slices.
    gaps : int, optional
        Field-free gaps in each cell, between which the fields are smooth; by default 2.
    magnets : int, optional
        In place of that, make the cell of so many uniform magnets.
    gap : float
        The length of each gap [m].
    shortest, fields
        Of uniform magnets, as for `separate_magnets`.
    name : str, optional
        Of the new lattice.
    workers, scheduler : optional
        As for `optimise_aperture`. The result does not depend on them.
    progress : callable
        Called with a line of text at each step.

    Raises
    ------
    NoUpgradeError
        If the ring repeats no symmetric part, if less than 1 % is gained, or if any of the light gets dimmer.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> done = upgrade(read_lattice("lattices/host.opa"), harmonics=4, gaps=0, aperture_share=0)
    >>> done.replaced.count, done.light["after"] > done.light["before"]
    (24, True)
    """
    selection = Selection(unit_cell, segment, between, only_named, copy, keep_sources)
    operation = operation_of(host, operation)
    host = selection.host_from(bare_lattice(host))
    if goal not in ("light", "emittance"):
        raise InputError(f"The goal is {goal!r}; give 'light' or 'emittance'.")
    form = _form(harmonics, slices, gaps, gap, magnets, shortest, fields)
    for what, value in (
        ("share of the compaction to keep", compaction_share),
        ("share of the aperture to keep", aperture_share),
        ("shift on the floor", floor_shift or 0.0),
    ):
        if not 0 <= value < math.inf:
            raise InputError(f"The {what} is {value}; give 0 or more.")
    pool = executor(workers, scheduler)
    before = lattice_optics(host)
    if before.emittance is None:
        raise NoUpgradeError(
            f"{host.name!r} is not damped (Jx = {before.jx:.3g}), so it has no emittance to lower."
        )
    beamline = Beamline(host, operation, undulator or Undulator(), photon_energies)
    light = beamline.of_host  # photon energies that the undulator cannot reach are refused before the search
    progress(f"the host's brightness is {light.brightness.max() / USUAL_UNIT:.2e}; finding its cells")
    old = selection.part(host, before)
    if old is None:
        raise NoUpgradeError(
            f"{host.name!r} has no repeated, mirror-symmetric unit cell or stretch, so there is nothing "
            "that a Mathieu cell could replace. `splice` puts cells into any range, but the ring must "
            "then be rematched."
        )
    search = CellSearch(
        host=host,
        before=before,
        old=old,
        cut_host=cut_for_ranges(host.line, old._stretches, _stays),
        limits=_own_limits(host, old, before, limits or Limits(), compaction_share),
        name=name or f"{plain_name(host.name)[:23]}_upgraded",
        chromaticity=before.corrected(host.nominal_hamiltonian),
        beamline=beamline,
        for_light=goal == "light",
        floor_shift=floor_shift,
    )
    if old._straight:
        form = form.around(old._straight)
    _check_gaps_fit(old, host.energy, search.limits, form.gaps * form.gap + form.straight)
    advance = old._symmetric.figures
    if old.optics is None and (max(advance.tune_x, advance.tune_y) > 0.5 or old.length - old._straight > 4):
        form = form._replace(harmonics=2 * form.harmonics, slices=2 * form.slices)
    try:
        with pool as running:
            if aperture_share and search.limits.sextupole:
                done = keeping_the_aperture(search, form, aperture_share, running, progress)
            else:  # a ring without sextupoles has no aperture to lose
                done = without_regard_to_aperture(search, form, running, progress)
    except UnstableError as error:
        raise NoUpgradeError(f"The best cell that was found does not fit the ring: {error}") from None
    _require_gain(done, search)
    _warn_about(done)
    return done


def _require_gain(done: Upgraded, search: CellSearch) -> None:
    before = done.before.emittance or 0.0
    after = done.after.emittance or math.inf
    if (cost := search.cost(done.lattice)) > search.highest_cost:
        light = f"{1 / cost:.3f} times the brightness with " if search.for_light else ""
        magnets = done.design.magnets
        is_uniform = magnets and not magnets.is_smooth
        cell = f"cell of {magnets.count} separate magnets" if magnets and is_uniform else "Mathieu cell"
        raise NoUpgradeError(
            f"Nothing is gained: the best {cell} within the limits gives {light}{after * 1e12:.4g} pm, "
            f"and the ring has {before * 1e12:.4g} pm. Its {done.replaced.count} cells give "
            f"{done.replaced.share:.0%} of the quantum excitation. Higher limits or more "
            f"{'`magnets=`' if is_uniform else '`harmonics=`'} may help."
        )


def _warn_about(done: Upgraded) -> None:
    if max(done.beta_beat) > _MOST_BEAT:
        message = (
            "The host's cells are not quite equal or symmetric, so β outside them changes by "
            f"{max(done.beta_beat):.2g}."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=3)
    if min(np.divide(done.light["after"], done.light["before"])) < 1:
        warnings.warn("The new ring is dimmer than its host. Use `goal=light`.", PhysicsWarning, stacklevel=3)
    if done.aperture and done.aperture.lost:
        warnings.warn(done.aperture.verdict, LostApertureWarning, stacklevel=3)
