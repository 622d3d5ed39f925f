"""A ring with seeded errors, corrected and measured seed by seed, on this machine or on a cluster."""

from collections.abc import Sequence
from concurrent.futures import as_completed
from dataclasses import replace

from ..codes.pyat.conventions import CODE
from ..imperfections.model import places_of
from ..imperfections.trims import trims_of
from ..lattice.element import Element
from ..lattice.families import family_names, family_of, magnets_among
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..support.progress import Progress
from ..support.workers import executor
from ..tracking.tracker import tracker_for, usable_cores
from .error_results import Seed
from .one_seed import run_seed
from .seed_figures import apertures
from .seed_lifetime import lifetime_figures
from .seed_setup import Setup
from .seed_store import SeedStore


def with_windings(lattice: Lattice, families: Sequence[str]) -> Lattice:
    """With a thin corrector behind each magnet that steers too.

    Those are the `families`, or else the straight magnets that have a KickAngle in a pyAT file.
    """
    magnets = magnets_among(lattice.line.distinct)
    chosen = {id(e) for family in family_names(families) for e in family_of(magnets, family)}
    if not chosen:
        from_pyat = [e for e in magnets if e.origin and e.origin.code == CODE and not e.angle]
        chosen = {id(e) for e in from_pyat if e.origin and "KickAngle" in vars(e.origin.data)}
    line = lattice.line.rebuilt(
        lambda e: [e, Element(f"{e.name}_cor", "corrector")] if id(e) in chosen else [e]
    )
    return replace(lattice, line=line)


def notes_on(setup: Setup) -> list[str]:
    monitors, correctors = (len(places_of(setup.lattice, kind)) for kind in ("monitor", "corrector"))
    notes = [
        f"The ring has {len(setup.supports.magnets)} magnets on {len(setup.supports.girders)} girders, "
        f"{monitors} monitors and {correctors} correctors. "
    ]
    if setup.kind == "orbit":
        notes[0] += "Orbit and tunes are corrected; beta beat and coupling are not."
    else:
        normal, skew = trims_of(setup.lattice.line.elements, setup.supports, setup.hardware)
        notes[0] += (
            f"Its optics and coupling are corrected with {normal.size} normal and {skew.size} skew trims, "
            "from the orbit response and the dispersion that the monitors read."
        )
    if setup.cavity is None:
        notes.append("The ring has no equilibrium beam, so there are no emittances.")
    elif setup.operation:
        notes.append(
            f"The lifetime is for {1e3 * setup.operation.current:g} mA in all buckets, with intrabeam "
            f"scattering, and a vertical emittance of at least {setup.operation.coupling:g} of that in x."
        )
    return notes


def ideal_figures(ideal: Lattice, setup: Setup) -> dict[str, float]:
    """The aperture, the emittances and the lifetime without errors, in SI units."""
    figures = apertures(tracker_for(ideal), setup.turns, off_momentum=setup.kind == "optics")
    optics = lattice_optics(ideal)
    if optics.emittance is not None and optics.emittance_y is not None:
        figures |= {"emittance_x": optics.emittance, "emittance_y": optics.emittance_y}
        if setup.operation and setup.cavity:
            figures |= lifetime_figures(setup, None)
    return figures


def run_seeds(
    setup: Setup, store: SeedStore, count: int, workers: int | None, scheduler: str | None, progress: Progress
) -> list[Seed]:
    """The seeds 1 to `count`. Each is saved as it comes, and those that the store holds are not run again."""
    found = {seed.seed: seed for seed in map(store.finished, range(1, count + 1)) if seed}
    # Fewer seeds than local cores share those out.
    threads = (
        1
        if scheduler
        else max(1, min(workers or usable_cores(), usable_cores()) // max(1, count - len(found)))
    )
    with executor(workers, scheduler) as pool:
        progress(f"{len(found)} of {count} seeds are done")
        # Nothing else holds the futures, so each ring leaves the memory once it is saved.
        for future in as_completed(
            {pool.submit(run_seed, setup, n, threads) for n in range(1, count + 1) if n not in found}
        ):
            done = future.result()
            store.save(done)
            found[done.seed.seed] = done.seed
            progress(f"{len(found)} of {count} seeds are done")
    return [found[seed] for seed in sorted(found)]
