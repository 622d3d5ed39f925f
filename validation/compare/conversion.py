"""Convert a lattice file, then run source and result and compare them."""

import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mathieu_bridge.engines.formats import DEFAULT_FORMATS, format_of
from mathieu_bridge.exporters.pipeline import Written, contents, fitted_to_format, render, render_all
from mathieu_bridge.lattice.matrix_optics import lattice_optics
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.readers import read_as_is, read_lattice
from mathieu_bridge.support.errors import UnstableError
from mathieu_bridge.support.files import PathLike, check_targets, write_files
from mathieu_bridge.support.progress import Progress, silent

from ..drivers.interface import ENGINES, Job
from .diagnosis import differences
from .reference import lattice_reference
from .result import Report
from .runner import Runner


@dataclass(frozen=True, eq=False)
class Conversion:
    """`report` has no rows where optics could not be compared; its notes say why."""

    written: Written
    report: Report


def convert(
    source: PathLike,
    target: PathLike,
    *,
    segment: str | None = None,
    energy: float | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Conversion:
    """From one format to another, by extension. `force` accepts losses that change the optics."""
    source, target = Path(source), Path(target)
    format_of(target)
    check_targets([target], [source])
    progress(f"reading {source.name}")
    lattice = read_lattice(source, segment, energy)
    written = render(lattice, target, force)
    report = compare_files(lattice, [written], Job(source, segment, energy=energy, foreign=True), progress)
    write_files(contents([written]), [source])
    return Conversion(written, report)


def check_lattice(
    lattice: Lattice | HasLattice,
    formats: Iterable[str] = DEFAULT_FORMATS,
    *,
    force: bool = False,
    progress: Progress = silent,
) -> Report:
    """Run any lattice in the engines, and compare them with our own optics of it.

    Parameters
    ----------
    lattice : Lattice or Design
    formats : sequence of str
        The formats to try, as for `exporters.export`. No file is kept.
    force : bool
        Accept losses that change the optics.
    progress : function, optional
        Is called with a line of text before each step.

    Returns
    -------
    Report

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> check_lattice(read_lattice("lattices/host.opa"), ["json"]).passed
    True
    """
    lattice = as_lattice(lattice)
    with tempfile.TemporaryDirectory() as folder:
        return compare_files(lattice, render_all(lattice, Path(folder), formats, force), None, progress)


def compare_files(
    lattice: Lattice, files: Sequence[Written], source: Job | None, progress: Progress
) -> Report:
    """Run rendered files, and the source that they came from, against the lattice's own matrix optics."""
    try:
        runner = Runner(lattice_reference(lattice_optics(lattice), lattice.line.length, None), progress)
        notes, problems = runner.notes, runner.problems
    except UnstableError as error:
        runner, notes, problems = None, [f"{error} So only its elements are compared, not its optics."], []
    if runner and runner.reference.coupled:
        notes.append("The ring is coupled or has tilted bends, so beta, D, I1, I4 and I5 are not compared.")
    if runner and source:
        _run_source(runner, source, lattice)
    unchecked = 0
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            entry, path = format_of(file.path), Path(folder) / file.path.name
            path.write_bytes(file.data)
            reread = read_as_is(path) if entry.reader else None
            if reread:
                problems += [
                    f"{path.name}: {text}." for text in differences(reread, fitted_to_format(lattice, entry))
                ]
            else:
                notes.append(
                    f"{entry.title} itself did not run: {path.name} was read by pyAT's {entry.title} reader."
                )
            if runner is None:
                continue
            if entry.engine is None:
                assert reread is not None
                runner.run_via_exports(path, reread, foreign=True)
            elif reread is None and any(
                e.solenoid or (e.tilt and e.kind in ("rotation", "bend")) for e in lattice.line.elements
            ):
                notes.append(
                    f"That reader has no solenoid, rotation or tilted bend, so {path.name} is not checked."
                )
                unchecked += 1
            else:
                job = Job(path, None if reread else file.name, energy=lattice.energy, foreign=True)
                runner.run(
                    entry.engine, job, ["optics"], f"{'result: ' * bool(source)}{ENGINES[entry.engine]}"
                )
    if runner is None or unchecked == len(files):
        return Report(lattice.name, (), tuple(problems), tuple(notes))
    return runner.report(lattice.name)


def _run_source(runner: Runner, source: Job, lattice: Lattice) -> None:
    entry = format_of(source.path)
    if entry.engine is None:
        runner.notes.append(
            f"{entry.title} itself did not run: the source's column is this package's matrix optics."
        )
        return
    column = f"source: {ENGINES[entry.engine]}"
    if not any(loss.changes_optics for loss in lattice.losses):
        runner.run(entry.engine, source, ["optics"], column)
        return
    apart = replace(runner, notes=[], problems=[], columns={}, expected_keys={})
    apart.run(entry.engine, source, ["optics"], column)
    tunes = ", ".join(
        f"{apart.columns[column].values.get(f'tune_{plane}', float('nan')):.6f}" for plane in "xy"
    )
    runner.notes.append(
        f"The result is compared with what was kept of the source. With all of it, the tunes are {tunes}."
    )
