"""Run files in engines, and set the results against a reference."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.table import ENGINES, FORMATS, Format, format_of
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.exporters.pipeline import fitted_to_format
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.rows import exact_repeats
from mathieu_bridge.optics.periodicity import shortest_period
from mathieu_bridge.support.errors import BridgeError, EngineError
from mathieu_bridge.support.files import WriteError, scratch_folder
from mathieu_bridge.support.progress import Progress, silent

from ..drivers.interface import Job, Measurement, Stage, driver
from .quantities import QUANTITIES
from .reference import Reference, curve_values, lattice_reference
from .result import Report, Row


def _measured(
    engine: str, job: Job, stages: Iterable[Stage], column: str, progress: Progress
) -> tuple[Measurement, list[str]]:
    """An engine's results, and the problems of the stages that failed."""
    problems = []
    progress(f"{column}: loading {job.file.path.name}")
    with driver(engine).open(job) as session:
        for stage in stages:
            progress(f"{column}: {stage}")
            try:
                getattr(session, stage)()
            except WriteError:
                raise
            except Exception as error:  # engines raise what they like on a lattice that they cannot solve
                cause = str(error) if isinstance(error, EngineError) else f"{type(error).__name__}: {error}"
                problems.append(f"{column}, {stage} of {job.file.path.name}: {cause.strip().rstrip('.')}.")
                if stage == "optics":
                    break
        return session.found, problems


def repeats_of(lattice: Lattice) -> int:
    """The lattice's `Job.repeats`. A reader makes one object of elements whose attributes are all equal."""
    *body, last = lattice.line.elements
    cavities = [index for index, e in enumerate(lattice.line.elements) if e.kind == "cavity"]
    if len(cavities) == 1 and lattice.line.elements[cavities[0]].length and lattice.periods == 1:
        period = shortest_period(lattice)
        return period.periods if cavities[0] >= lattice.line.size - period.line.size else 1
    return exact_repeats(list(map(id, body))) if last.kind == "cavity" and not last.length else 1


@dataclass
class Runner:
    """Collects one column for each engine and file."""

    reference: Reference
    progress: Progress = silent
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    columns: dict[str, Measurement] = field(default_factory=dict)
    expected_keys: dict[str, set[str]] = field(default_factory=dict)

    _pool: ThreadPoolExecutor | None = None
    _abandoned: bool = False
    _waiting: list[Callable[[], None]] = field(default_factory=list)
    """For each job that was started, the step that records its results."""

    @contextmanager
    def side_by_side(self) -> Iterator[None]:
        """For a while, MAD-X works in its own process while pyAT works in this one."""
        pool = self._pool = ThreadPoolExecutor(1)
        self._abandoned = False
        try:
            yield
            for record in self._waiting:
                record()
        finally:
            self._abandoned = True  # after an error or Ctrl-C, MAD-X starts no further stage
            pool.shutdown(cancel_futures=True)
            self._pool = None
            self._waiting = []

    def run(self, engine: str, job: Job, stages: Sequence[Stage], column: str | None = None) -> str:
        """Run a file in an engine, and return the name of the new column.

        An engine that cannot load the file raises; one that fails later leaves checks that did not run.
        """
        column = first = column or ENGINES[engine].title
        count = 1
        while column in self.columns:
            count += 1
            column = f"{first} ({count})"
        if column != first:
            self.notes.append(f"The column {column} is {job.file.path.name}.")
        promises = {stage: keys for stage, keys in driver(engine).promises.items() if stage in stages}
        keys = {key for keys in promises.values() for key in keys}
        measure = partial(_measured, engine, job, promises, column)
        if self._pool is None:
            self._record(column, keys, *measure(self.progress))
            return column
        self.columns[column] = Measurement()  # it holds the column's place
        messages: SimpleQueue[str] = SimpleQueue()  # progress is told from this thread alone

        def tell(message: str) -> None:
            if self._abandoned:
                raise CancelledError
            messages.put(message)

        if ENGINES[engine].in_child_process:
            result = self._pool.submit(measure, tell)
        else:
            result = Future()
            result.set_result(measure(self.progress))

        def record() -> None:
            while not (result.done() and messages.empty()):
                with suppress(Empty):
                    self.progress(messages.get(timeout=0.02))
            self._record(column, keys, *result.result())

        self._waiting.append(record)
        return column

    def allow_for_poles(self, column: str, lattice: Lattice, entry: Format) -> None:
        """Where the column's file has wigglers as poles, allow for what that changes in our own optics."""
        wigglers = [e for e in lattice.line.elements if e.kind == "wiggler"]
        if not wigglers:
            return
        as_written = fitted_to_format(lattice.on_design_orbit(), entry)
        if sum(e.kind == "wiggler" for e in as_written.line.elements) == len(wigglers):
            return
        poles = lattice_reference(as_written, None)
        values = poles.sliced | curve_values(poles.sliced_curves, self.reference.curves_at)
        allowances = self.columns[column].allowances
        for key in values.keys() & self.reference.sliced.keys():
            change = abs(values[key] - self.reference.sliced[key]) / self.reference.scale(key)
            allowances[key] = allowances.get(key, 0.0) + change
        self.notes.append(
            f"{column} has wigglers as poles. Its tolerances are wider by what that changes in our optics."
        )

    def _record(self, column: str, keys: set[str], found: Measurement, problems: list[str]) -> None:
        self.columns[column] = found
        self.problems += problems
        if found.curves is not None:
            found.values |= curve_values(found.curves, self.reference.curves_at)
        if abs(found.energy_offset) > 1e-5:
            self.notes.append(
                f"In {column} the 6D orbit is off energy by "
                f"{found.energy_offset:.1e}, as the compaction is so "
                "small. The RF frequency was trimmed to centre it before the comparison."
            )
        self.notes += found.notes
        self.expected_keys[column] = keys - found.inapplicable

    def run_via_exports(self, path: Path, lattice: Lattice, foreign: bool = False) -> None:
        """Run a file whose format has no engine, as the lattice that we read from it, in MAD-X and pyAT."""
        title = format_of(path).title
        self.notes.append(
            f"{title} itself did not run: {path.name} was read back by this package's reader, and that "
            f"lattice was run in the engines (the columns {title}>MAD-X and {title}>pyAT of the full table)."
        )
        pool = self._pool
        self._pool = None  # the copies last only until the end of this method
        repeats = lattice.periods if not foreign and lattice.periods > 1 else 1
        with scratch_folder() as folder:
            for engine, entry in (("madx", FORMATS["madx"]), ("pyat", FORMATS["json"])):
                copy = folder / f"from_{title.lower()}{entry.suffixes[0]}"
                job = Job(LatticeFile(copy), foreign=foreign, repeats=repeats if entry.key == "madx" else 1)
                try:
                    write_lattice(lattice, copy, force=True, hamiltonian="expanded")
                    column = self.run(engine, job, ["optics"], f"{title}>{ENGINES[engine].title}")
                    self.allow_for_poles(column, lattice, entry)
                except WriteError:
                    raise
                except BridgeError as error:
                    self.problems.append(f"{path.name} could not be passed on to {entry.title}: {error}")
        self._pool = pool

    def _row(self, key: str) -> Row:
        reference = self.reference
        quantity = QUANTITIES[key]
        cells = reference.cells if quantity.summed else 1
        engines: dict[str, float | None] = {}
        tolerances = {}
        for column, found in self.columns.items():
            if key in self.expected_keys[column]:
                value = float(found.values.get(key, math.nan)) / cells
                engines[column] = value if math.isfinite(value) else None
                own = reference.engine_tolerance(key) + found.allowances.get(key, 0.0) * reference.scale(key)
                tolerances[column] = own + found.absolute_allowances.get(key, 0.0) / cells
        analytic, paper = reference.analytic.get(key), reference.paper.get(key)
        gap = None if analytic is None or paper is None else analytic - paper
        values = analytic, reference.sliced[key], engines, gap, reference.slicing_tolerance.get(key, 0.0)
        return Row(key, quantity.label, quantity.unit, *values, tolerances, quantity.reason)

    def report(self, name: str) -> Report:
        expected = self.reference.sliced.keys() & set().union(*self.expected_keys.values())
        rows = tuple(self._row(key) for key in QUANTITIES if key in expected)
        notes = tuple(dict.fromkeys(self.notes))
        return Report(name, rows, tuple(self.problems), notes, self.columns, self.reference)


def with_problem(report: Report, problem: str) -> Report:
    return replace(report, problems=(problem, *report.problems))
