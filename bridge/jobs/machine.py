"""The job of `optimise --aperture-mm`: search for a machine, and write it with the front that was seen."""

import tomllib
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..cellfile.loading import load_design, load_tunnel
from ..cellfile.saving import MARK, cell_file_text
from ..machines.best import BestMachine, FrontPoint
from ..machines.rating import Apertures
from ..machines.search import Found, MachineSearch, front_of
from ..machines.trials import Choice, RatedRing, Task
from ..physics.operation import Operation, operation_of
from ..rings.design import Design
from ..studies import migrations
from ..studies.store import FINISHED, JobStore, Record, checksum
from ..support import bounds
from ..support.errors import InputError
from ..support.files import (
    PathLike,
    check_replaceable,
    check_targets,
    check_unedited,
    keeping_inputs,
    locked,
    remove_unedited,
    write_files,
)
from ..support.progress import Progress, silent
from ..support.workers import executor

_MERIT = 2
"""Raised when a job gets another result, so that a search never ranks the jobs of two merits."""


def front_folder(output: Path) -> Path:
    return output.with_name(f"{output.stem}_front")


def _design_from(cell_file: str) -> Design:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return load_design(tomllib.loads(cell_file))


def _encode(result: RatedRing | Apertures | None) -> tuple[Record, dict[Path, bytes]]:
    if isinstance(result, RatedRing):
        return result._asdict() | {"design": cell_file_text(result.design)}, {}
    return {"apertures": result}, {}


def _decode(record: Record) -> RatedRing | Apertures | None:
    apertures = record["apertures"] and Apertures(*record["apertures"])
    if "design" not in record:
        return apertures or None
    cells, tunes, fractions = record["choice"]
    choice = Choice(cells, tuple(tunes), fractions and tuple(fractions))
    return RatedRing(
        choice, _design_from(record["design"]), record["emittance"], apertures, record["is_fine"]
    )


def search_in(folder: Path, task: Task, pool: Executor, progress: Progress) -> MachineSearch:
    """The search for this task, with the jobs that the folder holds of it."""

    def found_earlier(key: str) -> Design | None:
        cell_file = migrations.cell_file_of_job(folder / FINISHED, task, key)
        with suppress(InputError, ValueError):  # a damaged ring is searched for again
            return (
                replace(_design_from(cell_file), errors=task.errors, operation=task.operation)
                if cell_file
                else None
            )
        return None

    inputs = checksum(_MERIT, task, task.errors._as_dict())
    store = JobStore(folder / FINISHED, inputs, _encode, _decode, is_shared=True)
    return MachineSearch(task, pool, store, progress, found_earlier)


def _cell_file(trial: RatedRing, what: str) -> bytes:
    comment = (
        f"{what} of `mathieu-bridge`'s search for a machine: {1e12 * trial.emittance:.3g} pm.\n"
        "[errors] is what the search counted."
    )
    return cell_file_text(trial.design, comment).encode()


def _write(found: Found, task: Task, output: Path) -> BestMachine:
    from ..plots.machines import plot_front
    from ..plots.style import picture

    folder = front_folder(output)
    front = front_of(found.trials)
    paths = [folder / f"point_{number}.toml" for number in range(1, len(front) + 1)]
    files = {
        path: _cell_file(trial, "A point of the front") for path, trial in zip(paths, front, strict=True)
    }
    drawn = picture(plot_front(found, task.aperture))
    write_files(
        {output: _cell_file(found.best, "The result"), **files, folder / "front.png": drawn}, [output]
    )
    remove_unedited({*folder.glob("point_*.toml")} - {*files})
    points = [
        FrontPoint(path, each.design, each.emittance, each.apertures)
        for path, each in zip(paths, front, strict=True)
    ]
    best = found.best
    return BestMachine(best.design, best.emittance, task.aperture, found.median, found.least, points)


@keeping_inputs()
def optimise_machine(
    tunnel: PathLike | Mapping[str, Any],
    aperture: float,
    output: PathLike,
    *,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    operation: Operation | None = None,
    **settings: Any,
) -> BestMachine:
    """The lowest emittance in a tunnel whose median aperture, with corrected errors, is ±`aperture` in x.

    It chooses what the file leaves out: the number of cells, the cell tunes, the working point, the fields
    and the multipoles. That takes ten minutes or more on two cores.

    Parameters
    ----------
    tunnel : path or dict
        A cell file with [achromat] that leaves its cells to be found. Its [errors] count, or the defaults.
    aperture : float
        In the first straight [m]. At δ = ±3 %, 0.7 of it is asked for.
    output : path
        The cell file to write. The front goes into the folder NAME_front beside it, and so does each finished
        job: the same call goes on where one was stopped.
    seed : int
        The result depends on it, and not on the number of workers.
    workers : int, optional
        Local processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used in their place.
    progress : callable
        Called with a line of text after each job.
    operation, settings : optional
        An `Operation`, by default the file's, and values for its fields, as in `chamber_radius=0.009`.

    Returns
    -------
    BestMachine
        If the aperture cannot be reached, it is the ring that comes nearest, and has not `passed`.

    Examples
    --------
    >>> optimise_machine("lattices/tunnel-528m.toml", 4, "best.toml")
    Traceback (most recent call last):
    mathieu_bridge.support.errors.InputError: An aperture of 4000 mm: give 0.1 to 100 mm.
    """
    seed = bounds.whole_number("seed", seed)
    workers = None if workers is None else bounds.whole_number("workers", workers)
    output = Path(output)
    if not 1e-4 <= aperture <= 0.1:
        raise InputError(f"An aperture of {1e3 * aperture:g} mm: give 0.1 to 100 mm.")
    if not 0 <= seed < 2**32:
        raise InputError(f"seed = {seed}: use 0 to {2**32 - 1}.")
    folder = front_folder(output)
    given, errors, own = load_tunnel(tunnel)
    how = operation_of(None, operation or own, **settings)
    check_targets([output])
    check_replaceable(output, MARK)
    check_unedited([folder / "front.png", *folder.glob("point_*.toml")])
    task = Task(
        replace(given, progress=silent), errors, float(aperture), seed, None if how == Operation() else how
    )
    with executor(workers, scheduler) as pool, locked(folder):
        found = search_in(folder, task, pool, progress).run()
        return _write(found, task, output)
