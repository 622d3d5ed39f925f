"""The course of an upgrade's search: from the first starts to the finished ring."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..design.binding_limit import naming_the_binding_limit
from ..design.limits import Limits, PeakFields
from ..lattice import rf
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..optimisation.problem import InfeasibleError, Point
from ..rings.design import Design
from ..studies.aperture_figures import aperture_figures
from ..studies.kept_aperture import ApertureChange, KeptShare
from ..support.arrays import Pair
from ..support.errors import InputError
from ..support.progress import Progress
from ..support.workers import results_of
from ..tracking.tracker import tracker_for
from .aperture_trade import Candidate, HostToKeep, Trade
from .cell_search import CellSearch
from .copies import kinds_of
from .map_fit import host_motion
from .new_cell import CELL_NAME, Form, NewCell, smoothed
from .unit_cells import highest_fields
from .upgraded import Move, NoUpgradeError, Upgraded

_FIRST_MAP_WEIGHT = 1e3
_NEARLY_FEASIBLE = 1e-3
_ADVICE = "More `harmonics=` or `magnets=`, fewer or smaller gaps, or another `unit_cell=` may give one."


def _descended(search: CellSearch, start: NewCell) -> tuple[float, Point, tuple[str, ...]]:
    """A worker's job: the penalised merit, the point and the unmet constraints after a short descent."""
    outcome = search.descent(start, 120)
    return outcome.penalised, outcome.point, outcome.unmet(_NEARLY_FEASIBLE)


def _best_magnets(search: CellSearch, form: Form, pool: Executor, progress: Progress) -> NewCell:
    """The best of several descents in the search's own model, with a gapless cell as their template."""
    template = NewCell(smoothed(search.old, form.harmonics), form.slices)
    if not form.straight:
        with suppress(InfeasibleError):
            template = replace(search, host_map=None).gapless(form.harmonics, form.slices, progress)
    if form.uniform:
        starts = search.uniform_starts(template, form.uniform)
        what = f"{form.gaps} magnets"
    else:
        starts = search.smooth_starts(template, form)
        what = f"Mathieu cell of {form.harmonics} harmonics and {form.gaps} gaps"
    progress(f"searching from {len(starts)} starts")
    ends = zip(starts, results_of(pool, partial(_descended, search), starts), strict=True)
    start, (_, end, unmet) = min(ends, key=lambda pair: pair[1][0])
    if unmet:
        message = (
            f"The search found no {what} with the host cell's transfer matrix and chromaticity "
            "within the limits."
        )
        raise InfeasibleError(message, unmet)
    return start.at(end)


def _finished(
    search: CellSearch, new: NewCell, ring: Lattice, peaks: PeakFields, lowered: Callable[[Pair], Upgraded]
) -> Upgraded:
    """The result for this ring. `lowered` gives the same upgrade with so much less chromaticity."""
    cut_host = search.cut_host
    after = lattice_optics(ring)
    host_optics = lattice_optics(replace(search.host, line=cut_host.line))
    beat, survey = cut_host.side_effects(ring.line, host_optics, after, ring.periods)
    higher = [e.name for e in cut_host.removed if any(e.kn[3:]) or any(e.ks)]
    moves = (
        Move(e.name, e.kind, round(distance, 9))
        for e, distance in cut_host.moves(new.gaps)
        if abs(distance) > 1e-6
    )
    return Upgraded(
        host=search.host,
        lattice=rf.with_synchronous_phase(ring, after.energy_loss),
        before=search.before,
        after=after,
        replaced=search.old,
        design=Design(CELL_NAME, new.cell, new.slices, limits=search.limits, keep=(), magnets=new.magnets),
        old_fields=highest_fields(search.old._copies, search.limits),
        new_fields=peaks,
        beta_beat=beat,
        survey_offset=survey + search.floor.shift_of_straight(new),
        old_gaps=math.fsum(
            e.length for e in search.old._copies[0].line.elements if not (e.angle or any(e.kn))
        ),
        removed=tuple(dict.fromkeys(higher)),
        _beamline=search.beamline,
        _with_chromaticity_lowered=lowered,
        moved=tuple(dict.fromkeys(moves)),
    )


def _fitted(search: CellSearch, rough: NewCell) -> Upgraded:
    new = search.fitted_to_ring(rough)

    def lowered(excess: Pair) -> Upgraded:
        x, y = np.subtract(search.chromaticity, excess).tolist()
        return _fitted(replace(search, chromaticity=(x, y)), new)

    return _finished(search, new, search.ring_with(new), new.peaks(search.limits), lowered)


def without_regard_to_aperture(
    search: CellSearch, form: Form, pool: Executor, progress: Progress
) -> Upgraded:
    """The upgrade in which every copy is the same, and the sextupoles only keep the chromaticity."""

    def within(limits: Limits) -> Upgraded:
        held = replace(search, limits=limits)
        if form.gaps:
            rough = _best_magnets(held, form, pool, progress)
        else:
            rough = held.gapless(form.harmonics, form.slices, progress)
        progress("fitting the cell to the whole ring")
        return _fitted(held, rough)

    return naming_the_binding_limit(within, search.limits, _ADVICE, progress, NoUpgradeError)


def _own_multipoles(candidate: Candidate) -> tuple[dict[str, Any], ...]:
    places = list(zip(candidate.target.kinds.places, candidate.target.search.old.starts, strict=True))
    found = []
    for kind, terms in enumerate(candidate.copies.own_terms_at(candidate.cell_settings)):
        starts = [start for place, start in places if place.kind == kind]
        mirrored = [start for place, start in places if place.kind == kind and place.backwards]
        found.append({"starts": starts, "mirrored": mirrored, **terms})
    return tuple(each for each in found if any(each["k2"]) or any(each["k3"]))


def _target_of(search: CellSearch) -> HostToKeep:
    host = search.host
    try:
        aperture = aperture_figures(host, in_pyat=False)
    except InputError as error:
        raise InputError(
            f"{error} With `aperture_share=0` the upgrade does not look at the aperture."
        ) from None
    if not aperture["x_high"] + aperture["x_low"]:
        raise InputError(
            f"{host.name!r} stores no particle, so it has no aperture to keep. Give `aperture_share=0`."
        )
    kinds = kinds_of(search.cut_host)
    motion = host_motion(host, search.cut_host, kinds, aperture)
    return HostToKeep(search, kinds, motion, KeptShare.of(tracker_for(host), aperture, host.periods))


def keeping_the_aperture(
    search: CellSearch, form: Form, share: float, pool: Executor, progress: Progress
) -> Upgraded:
    """The best ring with that `share` of the host's aperture, or else the widest aperture."""
    progress("tracking the host")
    target = _target_of(search)
    host_in_pyat = cache(partial(aperture_figures, search.host, in_pyat=True))

    @cache
    def in_pyat(candidate: Candidate) -> ApertureChange:
        progress("tracking both rings in pyAT")
        return ApertureChange(host_in_pyat(), aperture_figures(candidate.ring, in_pyat=True), share)

    def first_cell(limits: Limits) -> NewCell:
        return _best_magnets(target.linear_search(limits, _FIRST_MAP_WEIGHT), form, pool, progress)

    start = naming_the_binding_limit(first_cell, search.limits, _ADVICE, progress, NoUpgradeError)
    trade = Trade(target, start, share, lambda each: not in_pyat(each).lost, pool, progress)

    def finished(candidate: Candidate) -> Upgraded:
        def lowered(excess: Pair) -> Upgraded:
            return finished(candidate.with_chromaticity_changed((-excess[0], -excess[1])))

        new = candidate.new._replace(magnets=candidate.copies.magnets_at(candidate.cell_settings))
        return replace(
            _finished(search, new, candidate.ring, candidate.peaks, lowered),
            aperture=in_pyat(candidate) if candidate.cost <= search.highest_cost else None,
            changes=candidate.changes,
            copies=_own_multipoles(candidate),
            trade=tuple(trade.points),
        )

    try:
        return finished(trade.best())
    except InfeasibleError as error:
        raise NoUpgradeError(f"{error} It misses these: {', '.join(error.unmet)}. {_ADVICE}") from None
