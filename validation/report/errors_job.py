"""A ring with seeded errors, corrected and measured seed by seed, on this machine or on a cluster."""

from collections.abc import Sequence
from concurrent.futures import as_completed
from dataclasses import replace
from fnmatch import fnmatchcase
from numbers import Integral
from pathlib import Path

from mathieu_bridge.engines.formats import FORMATS
from mathieu_bridge.engines.pyat import CODE
from mathieu_bridge.exporters.pipeline import fitted_to_format
from mathieu_bridge.imperfections.errors import Errors
from mathieu_bridge.imperfections.girders import is_magnet, starts_of_lines, supports_of
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.matrix_optics import lattice_optics
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.lattice.names import plain_name
from mathieu_bridge.rings.design import Design
from mathieu_bridge.rings.plans import Achromat
from mathieu_bridge.studies.error_results import ErrorStudy, Seed
from mathieu_bridge.studies.one_seed import Setup, aperture_of, run_seed
from mathieu_bridge.studies.pyat_tracking import check_is_whole_ring, notes_on_forcing
from mathieu_bridge.studies.seed_store import SeedStore
from mathieu_bridge.support import bounds
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import PathLike, check_targets, write_files
from mathieu_bridge.support.progress import Progress, silent
from mathieu_bridge.support.workers import executor
from mathieu_bridge.tracking.tracker import check_turns


def _with_windings(lattice: Lattice, patterns: Sequence[str]) -> Lattice:
    """With a thin corrector behind each magnet that steers too.

    Those are the ones that `patterns` names, or else the straight ones that have a KickAngle in a pyAT file.
    """
    magnets = [e for e in lattice.line.definitions() if isinstance(e, Element) and is_magnet(e)]
    chosen = set()
    for pattern in patterns:
        named = {id(e) for e in magnets if fnmatchcase(e.name.lower(), pattern.lower())}
        if not named:
            raise InputError(
                f"No magnet of {lattice.name!r} is named {pattern!r}. `inspect` lists its families."
            )
        chosen |= named
    if not patterns:
        from_pyat = [e for e in magnets if e.origin and e.origin.code == CODE and not e.angle]
        chosen = {id(e) for e in from_pyat if e.origin and "KickAngle" in vars(e.origin.data)}
    line = lattice.line.rebuilt(
        lambda e: [e, Element(f"{e.name}_cor", "corrector")] if id(e) in chosen else [e]
    )
    return replace(lattice, line=line)


def _check_can_be_steered(lattice: Lattice, source: Lattice | HasLattice) -> None:
    kinds = {e.kind for e in lattice.line.elements}
    missing = [f"{kind}s" for kind in ("monitor", "corrector") if kind not in kinds]
    if not missing:
        return
    remedy = (
        "Add them to its file, or name magnets that steer with --correctors. In a cell file, the key "
        "orbit_correction = true adds both."
    )
    if isinstance(source, Design):
        table = "achromat" if isinstance(source.ring, Achromat) else "ring"
        remedy = f"Add orbit_correction = true to its [{table}]."
    raise InputError(
        f"{lattice.name!r} has no {' and no '.join(missing)}, so its orbit cannot be corrected. {remedy}"
    )


def _setup(
    lattice: Lattice, source: Lattice | HasLattice, errors: Errors, turns: int
) -> tuple[Setup, list[str]]:
    """The whole ring as pyAT holds it, with the bends that the tracker has too."""
    ring = fitted_to_format(replace(lattice.whole(), hamiltonian="expanded"), FORMATS["json"])
    is_smooth = isinstance(source, Design) and not source.magnets
    supports = supports_of(ring.line.elements, starts_of_lines(ring.line) if is_smooth else ())
    optics, cavity, notes = lattice_optics(lattice), None, []
    if not optics.damped or rf.at_transition(optics):
        notes.append("The ring has no equilibrium beam, so there are no emittances.")
    else:
        cavity = rf.working_cavity(lattice, optics, None, None)
    setup = Setup(ring, supports, errors, cavity, turns)
    counts = (
        f"The ring has {len(supports.magnets)} magnets on {len(supports.girders)} girders, "
        f"{len(setup.places('monitor'))} monitors and {len(setup.places('corrector'))} correctors. Orbit and "
        "tunes are corrected; beta beat and coupling are not."
    )
    return setup, [counts, *notes]


def _run(
    setup: Setup, store: SeedStore, count: int, workers: int | None, scheduler: str | None, progress: Progress
) -> list[Seed]:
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


def study_errors(
    lattice: Lattice | HasLattice,
    folder: PathLike,
    seeds: int = 10,
    errors: Errors | None = None,
    *,
    correctors: Sequence[str] = (),
    turns: int = 1000,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> ErrorStudy:
    """Give a ring seeded errors, correct its orbit and tunes in pyAT, and measure what is left.

    Each corrected ring is written as seed_N.json (pyAT) and seed_N.madx, as soon as it is done. Seeds that
    the folder already holds are not run again.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring with monitors and correctors. Every corrector steers in both planes.
    folder : path
    seeds : int
        The seeds 1 to this are run.
    errors : Errors, optional
        By default the design's, or else the defaults of `rings.Errors`.
    correctors : sequence of str
        Names or patterns of magnets that steer too. By default the straight ones with a KickAngle in pyAT.
    turns : int
        How long a particle must survive, for the aperture.
    workers : int, optional
        Local processes; by default one for each core. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used in their place.
    force : bool
        Go on although something in the lattice's file that bears on the result is not modelled.
    progress : callable
        Called with a line of text after each seed.

    Returns
    -------
    ErrorStudy

    Raises
    ------
    InputError
        If the ring cannot be steered, or the folder holds a study with other inputs.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> study_errors(load_design("lattices/magnets-288m.toml"), "out", seeds=1, turns=10).page.name
    'magnets_288m.errors.html'
    """
    ideal, folder = as_lattice(lattice), Path(folder)
    if not (isinstance(seeds, Integral) and 1 <= seeds <= bounds.SEEDS):
        raise InputError(f"seeds = {seeds!r}: give a whole number from 1 to {bounds.SEEDS}.")
    check_turns(turns)
    check_is_whole_ring(ideal, force)
    steered = _with_windings(ideal, [correctors] if isinstance(correctors, str) else correctors)
    _check_can_be_steered(steered, lattice)
    forced = notes_on_forcing(ideal, force)
    setup, notes = _setup(steered, lattice, errors or getattr(lattice, "errors", None) or Errors(), turns)
    store, page = SeedStore(folder, setup.fingerprint), folder / f"{plain_name(ideal.name)}.errors.html"
    check_targets([page, page.with_suffix(".json")])
    store.check()
    results = _run(setup, store, seeds, workers, scheduler, progress)

    progress("drawing the report")
    optics, figures = lattice_optics(ideal), aperture_of(setup.lattice, turns)
    if optics.emittance is not None and optics.emittance_y is not None:
        figures |= {"emittance_x": optics.emittance, "emittance_y": optics.emittance_y}
    study = ErrorStudy(ideal.name, setup.errors, results, figures, [*notes, *forced], page)
    from .errors_page import errors_files

    write_files(dict(zip((page, page.with_suffix(".json")), errors_files(study), strict=True)))
    return study
