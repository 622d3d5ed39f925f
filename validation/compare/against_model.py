"""Files of any lattice in their engines, against our own optics of that lattice."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.opa.elements import DEFAULT_APERTURE_MM
from mathieu_bridge.codes.own_code import DIFFERS
from mathieu_bridge.codes.reading import read_as_is
from mathieu_bridge.codes.table import DEFAULT_FORMATS, ENGINES, engines_of
from mathieu_bridge.exporters.pipeline import Written, fitted_to_format, render, render_all
from mathieu_bridge.lattice.losses import Loss, texts_of
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.lattice.wiggler import AS_POLES
from mathieu_bridge.support.errors import UnstableError
from mathieu_bridge.support.files import scratch_folder
from mathieu_bridge.support.progress import Progress, silent
from mathieu_bridge.support.text import some_of

from ..drivers.interface import Job
from .diagnosis import aperture_differences, differences, plane_differences
from .reference import lattice_reference
from .result import Report
from .runner import Runner, with_problem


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

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> check_lattice(read_lattice("lattices/host.opa"), ["json"]).passed
    True
    """
    lattice = as_lattice(lattice)
    with scratch_folder() as folder:
        return compare_files(lattice, render_all(lattice, folder, formats, force), progress)


def _departs_from_model(losses: Iterable[Loss]) -> bool:
    return bool(texts_of(losses, "optics", "approximate"))


def _is_misaligned(lattice: Lattice) -> bool:
    return any(e.misalignment for e in lattice.line.elements)


def compare_files(
    lattice: Lattice, files: Sequence[Written], progress: Progress, source: LatticeFile | None = None
) -> Report:
    """Read rendered files back, and run them and their source on the design orbit."""
    notes: list[str] = []
    problems: list[str] = []
    runner = None
    try:
        runner = Runner(lattice_reference(lattice.on_design_orbit(), None), progress, notes, problems)
    except UnstableError as error:
        notes.append(f"{error} So only its elements are compared, not its optics.")
    if runner and runner.reference.coupled:
        notes.append("The ring is coupled or has tilted bends, so beta, D, I1, I4 and I5 are not compared.")
    is_our_model = not (_departs_from_model(lattice.losses) or _is_misaligned(lattice))
    if runner and source and is_our_model and source.entry.runs_here:
        engine = engines_of(source.entry.key)[0]
        runner.run(engine, Job(source, foreign=True), ["optics"], f"source: {ENGINES[engine].title}")
    with scratch_folder() as folder:
        for written in files:
            file = LatticeFile(folder / written.path.name, energy=None, format=written._format)
            if note := file.entry.missing_code_note:
                notes.append(note)
                continue
            file.path.write_bytes(written.data)
            problems += _element_problems(lattice, file)
            if runner:
                _run_result(runner, lattice, written, file, "result: " if source else "")
    if runner is None or not runner.columns:
        return Report(lattice.name, (), tuple(problems), tuple(notes))
    return _with_cause(runner.report(lattice.name))


def read_back(file: LatticeFile, energy: float) -> Lattice:
    """Read a file that we wrote. `energy` [eV] is for a format that holds none."""
    return read_as_is(file if file.entry.holds_energy else replace(file, energy=energy))


def _element_problems(lattice: Lattice, file: LatticeFile) -> list[str]:

    found = read_back(replace(file, compared=True), lattice.energy)
    expected = fitted_to_format(lattice, file.entry)
    changes_optics = texts_of(lattice.losses, "optics")
    implied = (DEFAULT_APERTURE_MM / 1e3,) * 2 if file.entry.key == "opa" else None
    texts = (
        *differences(found, expected),
        *aperture_differences(found, expected, implied),
        *plane_differences(found, expected),
    )
    unexplained = [loss.text for loss in found.losses if loss.text.startswith(DIFFERS) and not changes_optics]
    return [f"{file.path.name}: {text}." for text in (*texts, *unexplained)]


def _run_result(runner: Runner, lattice: Lattice, written: Written, file: LatticeFile, prefix: str) -> None:
    entry = file.entry
    name = file.path.name
    of_export = [loss for loss in written.losses if loss not in lattice.losses]
    of_export = [loss for loss in of_export if not loss.text.startswith(AS_POLES)]  # these are allowed for
    written_back = [loss for loss in lattice.losses if loss.kept_in == entry.exporter]
    if _departs_from_model([*of_export, *written_back]):
        runner.notes.append(f"{name} is not quite our model of the ring, so it is not held to our optics.")
        return
    if _is_misaligned(lattice):
        runner.notes.append(
            "For the checks on the design orbit, the engines ran a copy without misalignments."
        )
        file.path.write_bytes(render(lattice.on_design_orbit(), file.path, True, entry).data)
    if entry.engine is None or not entry.runs_here:
        earlier = set(runner.columns)
        runner.run_via_exports(file.path, read_back(file, lattice.energy), foreign=True)
        for column in [column for column in runner.columns if column not in earlier]:
            runner.allow_for_poles(column, lattice, entry)
        return
    if not entry.holds_energy:
        file = replace(file, segment=written.name, energy=lattice.energy)
    title = prefix + ENGINES[entry.engine].title
    column = runner.run(entry.engine, Job(file, foreign=True), ["optics"], title)
    runner.allow_for_poles(column, lattice, entry)


def _with_cause(report: Report) -> Report:
    """Say what is known of failed rows that no problem explains."""
    failed = [row for row in report.rows if row.verdict != "pass"]
    if not failed or report.problems:
        return report
    columns = list(dict.fromkeys(column for row in failed for column in row.failing_engines))
    labels = some_of([row.label for row in failed], 3)
    if len(columns) == len(report.columns) > 1:
        cause = "Every engine differs from our optics, so the fault is likely in our model of an element"
    elif all(column.startswith("source") for column in columns):
        cause = "The result agrees with our reading of the source, so that reading may have missed something"
    else:
        cause = (
            "The file holds the right elements and its numerics have converged, so that code models one of "
            "them otherwise than we do"
        )
    return with_problem(report, f"In {', '.join(columns)}, these differ from our optics: {labels}. {cause}.")
