"""The outcome of a validation or a comparison."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Literal

from mathieu_bridge._version import __version__
from mathieu_bridge.support.tables import Shown
from mathieu_bridge.support.text import counted_noun

from ..drivers.interface import Measurement
from .against_source import ComparedFigure
from .reference import Reference

FORMAT_VERSION = 1
Verdict = Literal["pass", "FAIL (engine)", "FAIL (slicing)", "NOT RUN"]


@dataclass(frozen=True)
class Row:
    """One quantity of a `Report`, from the smooth cell, the sliced lattice and each engine.

    Attributes
    ----------
    key, label : str
        Its name in JSON, and in tables.
    unit : str
        Of all the values and tolerances below.
    analytic : float or None
        The smooth cell's value; None where there is none.
    sliced : float
        The sliced lattice's value, from this package's matrix optics.
    engines : dict
        The value of each engine that should give one; None if it did not.
    model_gap : float or None
        The full model minus the paper's, at the same k and m. It is shown, but widens no tolerance.
    slicing_tolerance : float
        The largest |sliced − analytic| allowed.
    engine_tolerances : dict
        The largest |engine − sliced| allowed, for each engine.
    reason : str
        Why the engines may differ by that much.
    slicing_error, engine_error, difference : float
        sliced − analytic, the worst engine − sliced, and the worst engine − analytic. The last two are None
        if no engine gave a value.
    engine_tolerance, tolerance : float
        The widest of `engine_tolerances`, and that plus `slicing_tolerance`.
    failing_engines : list of str
    verdict : {"pass", "FAIL (engine)", "FAIL (slicing)", "NOT RUN"}

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.validation import validate
    >>> design = load_design("lattices/sls2.toml")
    >>> row = validate(design, "lattices/exported/sls2.madx", tracking=False).rows[1]
    >>> row.label, round(row.analytic, 4), row.verdict
    ('tune x', 0.4509, 'pass')
    """

    key: str
    label: str
    unit: str
    analytic: float | None
    sliced: float
    engines: Mapping[str, float | None]
    model_gap: float | None
    slicing_tolerance: float
    engine_tolerances: Mapping[str, float]
    reason: str

    @property
    def engine_tolerance(self) -> float:
        return max(self.engine_tolerances.values())

    @property
    def slicing_error(self) -> float:
        return 0.0 if self.analytic is None else self.sliced - self.analytic

    @property
    def engine_error(self) -> float | None:
        """The worst engine minus the sliced lattice."""
        return self._worst(self.sliced)

    @property
    def difference(self) -> float | None:
        """The worst engine minus the analytic value."""
        return self._worst(self.sliced - self.slicing_error)

    @property
    def tolerance(self) -> float:
        return self.slicing_tolerance + self.engine_tolerance

    @property
    def failing_engines(self) -> list[str]:
        """The columns that gave no value, or one outside their tolerance."""
        failing = []
        for column, value in self.engines.items():
            if value is None or abs(value - self.sliced) > self.engine_tolerances[column]:
                failing.append(column)
        return failing

    @property
    def verdict(self) -> Verdict:
        """Each part must be within its own tolerance, so that neither can hide the other."""
        if any(self.engines[column] is not None for column in self.failing_engines):
            return "FAIL (engine)"
        if abs(self.slicing_error) > self.slicing_tolerance:
            return "FAIL (slicing)"
        if None in self.engines.values():
            return "NOT RUN"
        return "pass"

    def _worst(self, reference: float) -> float | None:
        """The engines' largest deviation from `reference`, with its sign."""
        deviations = [value - reference for value in self.engines.values() if value is not None]
        return max(deviations, key=abs, default=None)


def _row_as_dict(row: Row) -> dict[str, object]:
    """The fields and the derived values. JSON has no infinity, so that becomes None."""
    data = asdict(row)
    for key in ("slicing_error", "engine_error", "engine_tolerance", "difference", "tolerance", "verdict"):
        data[key] = getattr(row, key)
    return {key: None if value == math.inf else value for key, value in data.items()}


@dataclass(frozen=True, eq=False)
class Report(Shown):
    """The outcome of a validation or a comparison. Jupyter shows it as a table.

    Attributes
    ----------
    name : str
        Of the design or the lattice.
    rows : tuple of Row
        One for each quantity that was compared.
    problems : tuple of str
        Failures that belong to no row, such as a file that differs from the design.
    notes : tuple of str
        What was done, and which checks do not apply.
    changes : tuple of str
        For a conversion: each difference between source and result that a designer would notice.
    against_source : tuple
        For a conversion: each quantity's `label`, its value in the `source` and in the `result`, and
        whether it has `changed`.
    passed, failed : bool
        Both are False if nothing could be compared.
    columns : tuple of str
        The engine runs, named as in `Row.engines`.
    summary : str
        The verdict in one line.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.validation import validate
    >>> report = validate(load_design("lattices/sls2.toml"), "lattices/exported/sls2.madx", tracking=False)
    >>> report.passed, report.problems
    (True, ())
    """

    name: str
    rows: tuple[Row, ...] = field(repr=False)
    problems: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    _columns: Mapping[str, Measurement] = field(default_factory=dict, repr=False)
    _reference: Reference | None = field(default=None, repr=False)
    changes: tuple[str, ...] = field(default=(), kw_only=True)
    against_source: tuple[ComparedFigure, ...] = field(default=(), repr=False, kw_only=True)
    _codes: tuple[str, str] = field(default=("", ""), repr=False, kw_only=True)

    @property
    def passed(self) -> bool:
        compared = bool(self.rows or self.against_source)
        return compared and not self.problems and all(row.verdict == "pass" for row in self.rows)

    @property
    def failed(self) -> bool:
        """Not the opposite of `passed`: where nothing could be compared, a report is neither."""
        return bool(self.rows or self.problems) and not self.passed

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._columns)

    @property
    def summary(self) -> str:
        if not (self.passed or self.failed):
            return f"NOT CHECKED: the optics of {self.name} were not compared."
        if self.problems and not (self.rows or self.against_source):
            return f"FAIL: {self.name} has {counted_noun(len(self.problems), 'problem')}."
        good = sum(row.verdict == "pass" for row in self.rows)
        counts = f"{good} of {len(self.rows)} checks of {self.name} pass"
        if not self.rows and self.against_source:
            counts = f"{self.name} was compared with its source in {len(self.against_source)} figures"
        if self.passed and self.changes:
            ways = counted_noun(len(self.changes), "way")
            return f"CHANGED: the result differs from its source in {ways}; {counts}."
        if self.problems:
            counts += f"; {counted_noun(len(self.problems), 'problem')} found"
        return f"{'PASS' if self.passed else 'FAIL'}: {counts}."

    def as_dict(self) -> dict[str, object]:
        """The report as `validate --json` prints it.

        Returns
        -------
        dict
            Plain data: the verdict, every row, and each engine's version and commands.

        Examples
        --------
        >>> Report("cell", rows=(), problems=("A file differs.",), notes=()).as_dict()["passed"]
        False
        """
        return {
            "format": FORMAT_VERSION,
            "version": __version__,
            "name": self.name,
            "passed": self.passed,
            "summary": self.summary,
            "problems": list(self.problems),
            "notes": list(self.notes),
            "changes": list(self.changes),
            "against_source": [asdict(row) for row in self.against_source],
            "rows": [_row_as_dict(row) for row in self.rows],
            "engines": {
                column: {"version": found.version, "commands": found.commands}
                for column, found in self._columns.items()
            },
        }
