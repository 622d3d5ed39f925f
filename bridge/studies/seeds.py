"""A ring with seeded errors, corrected and measured seed by seed, on this machine or on a cluster."""

from collections.abc import Sequence
from concurrent.futures import as_completed
from dataclasses import replace

from mathieu_bridge.exporters.pipeline import fitted_to_format

from ..engines.formats import FORMATS
from ..engines.pyat import CODE
from ..imperfections.errors import Errors
from ..imperfections.girders import starts_of_lines, supports_of
from ..imperfections.machine import places_of
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.families import distinct_elements, family_names, family_of, magnets_among
from ..lattice.matrix_optics import lattice_optics
from ..lattice.model import Lattice
from ..support.progress import Progress
from ..support.workers import executor
from .error_results import Seed
from .one_seed import Setup, aperture_of, run_seed
from .seed_store import SeedStore


def with_windings(lattice: Lattice, families: Sequence[str]) -> Lattice:
    """With a thin corrector behind each magnet that steers too.

    Those are the `families`, or else the straight magnets that have a KickAngle in a pyAT file.
    """
    magnets = magnets_among(distinct_elements(lattice))
    chosen = {id(e) for family in family_names(families) for e in family_of(magnets, family)}
    if not chosen:
        from_pyat = [e for e in magnets if e.origin and e.origin.code == CODE and not e.angle]
        chosen = {id(e) for e in from_pyat if e.origin and "KickAngle" in vars(e.origin.data)}
    line = lattice.line.rebuilt(
        lambda e: [e, Element(f"{e.name}_cor", "corrector")] if id(e) in chosen else [e]
    )
    return replace(lattice, line=line)


def setup_of(lattice: Lattice, errors: Errors, turns: int, smooth_cells: bool) -> Setup:
    """The whole ring as pyAT holds it, with the bends that the tracker has too.

    With `smooth_cells`, each of its innermost lines is one magnet on a girder of its own.
    """
    ring = fitted_to_format(replace(lattice.whole(), hamiltonian="expanded"), FORMATS["json"])
    supports = supports_of(ring.line.elements, starts_of_lines(ring.line) if smooth_cells else ())
    optics = lattice_optics(lattice)
    has_beam = optics.damped and not rf.at_transition(optics)
    return Setup(
        ring, supports, errors, rf.working_cavity(lattice, optics, None, None) if has_beam else None, turns
    )


def notes_on(setup: Setup) -> list[str]:
    monitors, correctors = (len(places_of(setup.lattice, kind)) for kind in ("monitor", "corrector"))
    counts = (
        f"The ring has {len(setup.supports.magnets)} magnets on {len(setup.supports.girders)} girders, "
        f"{monitors} monitors and {correctors} correctors. Orbit and tunes are corrected; beta beat and "
        "coupling are not."
    )
    return (
        [counts]
        if setup.cavity
        else [counts, "The ring has no equilibrium beam, so there are no emittances."]
    )


def ideal_figures(ideal: Lattice, turns: int) -> dict[str, float]:
    """The aperture and the emittances without errors [m]."""
    figures = aperture_of(ideal, turns)
    optics = lattice_optics(ideal)
    if optics.emittance is not None and optics.emittance_y is not None:
        figures |= {"emittance_x": optics.emittance, "emittance_y": optics.emittance_y}
    return figures


def run_seeds(
    setup: Setup, store: SeedStore, count: int, workers: int | None, scheduler: str | None, progress: Progress
) -> list[Seed]:
    """The seeds 1 to `count`. Each is saved as it comes, and those that the store holds are not run again."""
    found = {seed.seed: seed for seed in map(store.finished, range(1, count + 1)) if seed}
    with executor(workers, scheduler) as pool:
        progress(f"{len(found)} of {count} seeds are done")
        # Nothing else holds the futures, so each ring leaves the memory once it is saved.
        for future in as_completed(
            {pool.submit(run_seed, setup, n) for n in range(1, count + 1) if n not in found}
        ):
            done = future.result()
            store.save(done)
            found[done.seed.seed] = done.seed
            progress(f"{len(found)} of {count} seeds are done")
    return [found[seed] for seed in sorted(found)]
