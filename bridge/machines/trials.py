"""One trial of the search for a machine, as a job that any worker can run."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..achromats.tunnel import Tunnel, first_ring
from ..imperfections.errors import Errors
from ..optics.linear import lattice_optics
from ..physics.operation import Operation
from ..rings.design import Design, design_of
from ..sextupoles.evolution_search import ApertureSearch
from ..sextupoles.search import USUAL_SEXTUPOLE_ORDER, knobs_of
from ..studies.aperture_figures import OFF_MOMENTUM, TURNS
from ..studies.aperture_score import MeanAperture
from ..support.arrays import Pair
from ..support.errors import InputError
from ..support.progress import silent
from ..support.workers import InThisProcess
from .rating import OFF_MOMENTUM_SHARE, Apertures, quick_apertures

_ERROR_WEIGHT = 0.3
_LARGE_FACTOR_CHANGE = 0.1
"""The first step of the cell factors. Most cell tunes tried here leave the arc no cancellation to lose."""
_FANS = ((0.0, 4, 1.0), (OFF_MOMENTUM, 2, OFF_MOMENTUM_SHARE))
"""With eight points on each ray, these fill two blocks of the tracker."""
_FIRST_SEARCH_SEED = 1001
"""The seeds of errors below it are left for judging."""


@dataclass(frozen=True)
class Task:
    """What is asked for."""

    tunnel: Tunnel
    errors: Errors
    aperture: float
    """[m]"""
    seed: int = 1
    """Of the search's own random numbers."""
    operation: Operation | None = None


class Choice(NamedTuple):
    """What the linear search takes as given."""

    cells: int
    cell_tunes: Pair
    fractions: Pair | None
    """Of the ring's tunes; None where the tunnel's file has its working point."""


class Effort(NamedTuple):
    evaluations: int
    turns: Pair
    """Of the search for the multipoles, at its start and its end."""
    seeds: int
    rating_turns: int


ROUGH = Effort(288, (30, 90), 3, 300)
FINE = Effort(1152, (70, 220), 7, TURNS)


class RatedRing(NamedTuple):
    choice: Choice
    design: Design
    emittance: float
    """Without errors [m]."""
    apertures: Apertures
    """With corrected errors, on the search's own seeds."""
    is_fine: bool


def _with_multipoles(task: Task, design: Design, effort: Effort) -> Design:
    assert design.ring_optics is not None
    curves = design.ring_optics.curves
    amplitude = 1.5 * task.aperture / math.sqrt(curves.beta_x[0])
    knobs = knobs_of(design, USUAL_SEXTUPOLE_ORDER, amplitude, _LARGE_FACTOR_CHANGE)
    periods = knobs.period_with(knobs.start).periods
    score = MeanAperture(
        curves.beta_x[0], curves.beta_y[0], periods, _FANS, vertical=0.6, points=8, turns=effort.rating_turns
    )
    first = score.thorough(knobs.trial(np.zeros(knobs.size)).period)
    search = ApertureSearch(knobs, score, first, effort.turns, generations_a_stage=effort.evaluations // 96)
    search.run(effort.evaluations, task.seed, InThisProcess(), silent)
    return design if search.best is None else knobs.design_with(knobs.strengths_at(search.best))


def _linear_design(task: Task, choice: Choice) -> Design:
    tunnel = task.tunnel
    plan = {**tunnel.plan, "cells_per_arc": choice.cells, "orbit_correction": True}
    if choice.fractions:
        plan["fractional_tunes"] = choice.fractions
    chosen = replace(tunnel, plan=plan, cell_tunes=choice.cell_tunes, error_weight=_ERROR_WEIGHT)
    return replace(design_of(first_ring(chosen), tunnel.limits), errors=task.errors, operation=task.operation)


def run_trial(
    task: Task, choice: Choice, effort: Effort, start: Design | None, search: bool = True
) -> RatedRing | None:
    """Search for a ring's multipoles, and rate it with errors.

    Without a `start`, the ring is first built for the choice. None if there is no such ring.
    """
    first = _FIRST_SEARCH_SEED + (effort == FINE) * ROUGH.seeds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            design = start or _linear_design(task, choice)
            design = _with_multipoles(task, design, effort) if search else design
            found = quick_apertures(design, range(first, first + effort.seeds), effort.rating_turns)
            return RatedRing(
                choice, design, lattice_optics(design).emittance or math.inf, found, effort == FINE
            )
        except InputError:
            if effort == FINE:
                raise
            return None
