"""The local momentum acceptance and the Touschek lifetime of a corrected seed."""

from dataclasses import replace

import numpy as np

from ..lattice import rf
from ..lattice.element import Element
from ..lattice.walls import apertures_of
from ..tracking.momentum import Scanned, acceptance_between, resolved_acceptance, starts_of_scan
from ..tracking.tracker import Tracker
from .aperture_results import LocalAcceptance
from .lifetime import WithErrors, stored_beam, usual_turns
from .quick_seeds import QuickSeeds
from .seed_setup import Setup


def _without_rf(e: Element) -> list[Element]:
    return [Element(e.name, "drift", e.length, **apertures_of(e)) if e.kind == "cavity" else e]


def seed_acceptance(seeds: QuickSeeds, seed: int) -> LocalAcceptance:
    """Tracked in 6D around the whole ring, with the cavity at its start.

    It is the seed in the form of `QuickSeeds`, which tracks many times faster than element by element.
    """
    setup = seeds.setup
    assert setup.cavity is not None
    assert setup.operation is not None
    machine = seeds.machine(seed)
    model = machine.model
    ideal = model.ideal
    with_rf = rf.with_working_rf(replace(ideal, line=ideal.line.rebuilt(_without_rf)), setup.cavity)
    tuned = rf.with_frequency_for(with_rf, machine.path_excess() / ideal.length).line.elements
    cut, whole = (seeds.ring.program_of(tuned, rf=True, recording=recording) for recording in (True, False))
    to_cut = machine.program(cut)
    turn = Tracker(machine.program(whole), with_path=True, threads=1)
    bucket = rf.momentum_acceptance(model.optics, setup.cavity)
    turns = setup.operation.turns or usual_turns(model.optics, setup.cavity)

    def scan(places: int) -> Scanned:
        starts = starts_of_scan(model.row.s, ideal.length, places)
        sections = [Tracker(each, with_path=True, threads=1) for each in cut.sections(to_cut, starts)]
        low, high = acceptance_between(sections, turn, machine.orbit[:, None], bucket, turns)
        return Scanned(model.row.s[starts], low, high, ideal.length)

    found = resolved_acceptance(scan)
    return LocalAcceptance(found.s.tolist(), found.low.tolist(), found.high.tolist(), found.period)


def lifetime_figures(setup: Setup, with_errors: WithErrors | None) -> dict[str, float]:
    """Under the keys of `SEED_FIGURES`. With None, for the ring without errors."""
    assert setup.operation is not None
    found = stored_beam(setup.lattice, setup.operation, force=True, with_errors=with_errors).result
    local = found.acceptance
    return {
        "acceptance_low": float(np.mean(local.low)),
        "acceptance_high": float(np.mean(local.high)),
        "acceptance_least": float(np.abs([local.low, local.high]).min()),
        "stored_emittance_x": found.emittance_x,
        "touschek_lifetime": found.touschek_lifetime,
    }
