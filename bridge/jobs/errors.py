"""The job of `errors`: run a study's seeds, and write its report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from ..codes.pyat.conventions import CODE
from ..imperfections.correction import STEPS
from ..imperfections.errors import Errors
from ..imperfections.model import places_of
from ..imperfections.trims import Hardware, trims_of
from ..lattice.element import Element
from ..lattice.families import family_names, family_of, magnets_among
from ..lattice.model import HasLattice, Lattice
from ..lattice.names import plain_name
from ..optics.linear import lattice_optics
from ..physics.operation import Operation, operation_of
from ..plans.plans import Achromat
from ..rings.design import Design
from ..studies.error_results import METHOD, ErrorStudy, Seed
from ..studies.operated_ring import as_run
from ..studies.pyat_tracking import check_is_whole_ring, notes_on_forcing
from ..studies.seed_figures import apertures, lifetime_figures
from ..studies.seed_setup import Setup, setup_of
from ..studies.seeds import run_seed
from ..studies.store import JobStore, run_jobs
from ..studies.study_folder import load_study, open_study, stored_errors, stored_settings
from ..support import bounds
from ..support.errors import InputError
from ..support.files import PathLike, check_unedited, locked, write_files
from ..support.progress import Progress, silent
from ..support.workers import executor
from ..tracking.tracker import check_turns, tracker_for, usable_cores

_USUAL_TURNS = 1000


def with_windings(lattice: Lattice, families: Sequence[str]) -> Lattice:
    """The lattice with a thin corrector behind each magnet that steers too.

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


def _notes_on(setup: Setup) -> list[str]:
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
    elif (how := setup.operation).current:
        least = f"{how.vertical_emittance(1):g} of that in x"
        notes.append(
            f"The lifetime is for {1e3 * how.current:g} mA in {100 * how.fill:g} % of the buckets, with IBS, "
            f"and an εy of at least {f'{1e12 * how.emittance_y:g} pm' if how.emittance_y else least}."
        )
    return notes


def _ideal_figures(ideal: Lattice, setup: Setup) -> dict[str, float]:
    """The aperture, the emittances and the lifetime without errors, in SI units."""
    figures = apertures(tracker_for(ideal), setup.turns, off_momentum=setup.kind == "optics")
    optics = lattice_optics(ideal)
    if optics.emittance is not None and optics.emittance_y is not None:
        figures |= {"emittance_x": optics.emittance, "emittance_y": optics.emittance_y}
        if setup.operation.current and setup.cavity:
            figures |= lifetime_figures(setup, None)
    return figures


def _run_seeds(
    setup: Setup,
    store: JobStore[Seed],
    count: int,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> list[Seed]:
    """The seeds 1 to `count`. Where fewer are left to run than there are local cores, each gets several."""
    finished = sum(str(n) in store for n in range(1, count + 1))
    cores = 1 if scheduler else min(workers or usable_cores(), usable_cores())
    threads = max(1, cores // max(1, count - finished))
    jobs = {str(n): partial(run_seed, setup, n, threads) for n in range(1, count + 1)}
    with executor(workers, scheduler) as pool:
        progress(f"{finished} of {count} seeds are done")
        return run_jobs(pool, store, jobs, lambda done: progress(f"{done} of {count} seeds are done"))


def _check_can_be_steered(lattice: Lattice, source: Lattice | HasLattice) -> None:
    missing = []
    for kind in ("monitor", "corrector"):
        planes = "".join({e.planes for e in lattice.line.elements if e.kind == kind})
        lacking = [word for plane, word in (("x", "horizontal "), ("y", "vertical ")) if plane not in planes]
        missing += [f"{lacking[0] * (len(lacking) == 1)}{kind}s"] if lacking else []
    if not missing:
        return
    remedy = (
        "Add them to its file, or name magnets that steer with `correctors=`. In a cell file, the key "
        "orbit_correction = true adds both."
    )
    if isinstance(source, Design):
        table = "achromat" if isinstance(source.ring, Achromat) else "ring"
        remedy = f"Add orbit_correction = true to its [{table}]."
    raise InputError(
        f"{lattice.name!r} has no {' and no '.join(missing)}, so its orbit cannot be corrected. {remedy}"
    )


def _hardware(
    trims: Sequence[str], skew_trims: Sequence[str], corrector_limit: float | None, trim_limit: float | None
) -> Hardware:
    for name, limit in (("corrector", corrector_limit), ("trim", trim_limit)):
        if limit is not None and not limit > 0:
            raise InputError(f"The {name} limit must be above 0.")
    normal, skew = (tuple(family_names(names)) for names in (trims, skew_trims))
    return Hardware(normal, skew, corrector_limit or math.inf, trim_limit or math.inf)


def _of_kind(setup: Setup, kind: str | None) -> Setup:
    if kind not in (None, *STEPS):
        raise InputError(f"correct = {kind!r}: use 'optics' or 'orbit'.")
    hardware = setup.hardware
    of_orbit = replace(setup, hardware=Hardware(corrector_limit=hardware.corrector_limit, has_trims=False))
    names_trims = hardware != Hardware(corrector_limit=hardware.corrector_limit)
    if kind == "orbit" and names_trims:
        raise InputError("A study that corrects only the orbit has no trims. Leave them out.")
    if setup.operation.current and setup.cavity is None:
        raise InputError("The ring has no equilibrium beam, so it has no lifetime. Leave the current out.")
    if kind == "orbit":
        return of_orbit
    trims_of(setup.lattice.line.elements, setup.supports, hardware)  # it names a family that is not there
    return setup


def study_errors(
    lattice: Lattice | HasLattice,
    folder: PathLike,
    seeds: int = 10,
    errors: Errors | None = None,
    *,
    correctors: Sequence[str] = (),
    turns: int = _USUAL_TURNS,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = silent,
    correct: str | None = None,
    trims: Sequence[str] = (),
    skew_trims: Sequence[str] = (),
    corrector_limit: float | None = None,
    trim_limit: float | None = None,
    operation: Operation | None = None,
    **settings: Any,
) -> ErrorStudy:
    """Give a ring seeded errors, correct it in pyAT as a control room would, and measure what is left.

    Each corrected ring is written as seed_N.json (pyAT) and seed_N.madx, as soon as it is done. Seeds that
    the folder already holds are not run again, and what is not given here is taken from that study.

    Parameters
    ----------
    lattice : Lattice or Design
        A whole ring with monitors and correctors. Each acts in its own planes.
    folder : path
    seeds : int
        The seeds 1 to this are run.
    errors : Errors, optional
        By default the design's, or else the defaults of `rings.Errors`.
    correctors : sequence of str
        Families of magnets that steer too: names, MAD-X classes or patterns.
        By default the straight ones with a KickAngle in pyAT.
    turns : int
        How long a particle must survive. By default those of the acceptance are tracked until they damp.
    workers : int, optional
        Local processes; by default one for each core. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used in their place.
    force : bool
        Go on although something in the lattice's file that bears on the result is not modelled.
    progress : callable
        Called with a line of text after each seed.
    correct : {"optics", "orbit"}, optional
        "orbit" stops after orbit and tunes. The default is "optics", or the kind that the folder holds.
    trims, skew_trims : sequence of str
        Families of magnets or correctors with windings for a normal, and for a skew gradient.
        By default all correctors and straight quadrupoles.
    corrector_limit, trim_limit : float, optional
        The largest kick [rad], and the largest K1·l of a trim [1/m].
    operation, settings : optional
        An `Operation`, by default the design's, and values for its fields, as in `current=0.4`.
        With a current, each seed's local acceptance is tracked too, for its lifetime.

    Raises
    ------
    InputError
        If the ring cannot be steered, or the folder holds a study with other inputs or a running one.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> study_errors(load_design("lattices/magnets-288m.toml"), "out", seeds=1, turns=10).page.name
    'magnets_288m.errors.html'
    """
    folder = Path(folder)
    if not (isinstance(seeds, Integral) and 1 <= seeds <= bounds.SEEDS):
        raise InputError(f"seeds = {seeds!r}: give a whole number from 1 to {bounds.SEEDS}.")
    check_turns(turns)
    stored = stored_settings(folder)
    own = lattice.operation if isinstance(lattice, Design) else None
    how = operation_of(None, operation or own or Operation(**stored.get("operation", {})), **settings)
    how = how.but(current=how.current or stored.get("current"))
    ideal = as_run(lattice, how)
    check_is_whole_ring(ideal, force)
    steered = with_windings(ideal, correctors)
    _check_can_be_steered(steered, lattice)
    forced = notes_on_forcing(ideal, force)
    errors = errors or getattr(lattice, "errors", None) or stored_errors(folder) or Errors()
    turns = stored.get("turns", turns) if turns == _USUAL_TURNS else turns
    how = replace(how, turns=None if turns == _USUAL_TURNS else turns)
    hardware = _hardware(
        trims or stored.get("trims", ()),
        skew_trims or stored.get("skew_trims", ()),
        stored.get("corrector_limit") if corrector_limit is None else corrector_limit,
        stored.get("trim_limit") if trim_limit is None else trim_limit,
    )
    smooth_cells = isinstance(lattice, Design) and not lattice.magnets
    setup = replace(setup_of(steered, errors, turns, smooth_cells, how), hardware=hardware)
    setup = _of_kind(setup, correct or stored.get("correct"))
    page = folder / f"{plain_name(ideal.name)}.errors.html"
    with locked(folder):
        setup, store = open_study(folder, setup)
        report = [page, page.with_suffix(".json")]
        check_unedited(report)
        results = _run_seeds(setup, store, seeds, workers, scheduler, progress)
        if any(seed.method == METHOD for seed in results):
            progress("tracking the ring without errors")
            perfect = _ideal_figures(ideal, setup)
        else:  # today's figures would not be like those of the seeds
            perfect = load_study(report[1]).ideal if report[1].exists() else {}
        progress("drawing the report")
        notes = [*_notes_on(setup), *forced]
        study = ErrorStudy(ideal.name, setup.errors, results, perfect, notes, page, correct=setup.kind)
        from ..reports.errors_page import errors_files

        write_files(dict(zip(report, errors_files(study), strict=True)))
    return study
