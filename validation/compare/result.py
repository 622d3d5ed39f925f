"""The outcome of a validation or a comparison."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Literal

from mathieu_bridge._version import __version__
from mathieu_bridge.support.tables import html_paragraph
from mathieu_bridge.support.text import counted_noun

from ..drivers.interface import Measurement
from ..report.tables import comparison_table, headline_rows
from .reference import Reference

FORMAT_VERSION = 1
Verdict = Literal["pass", "FAIL (engine)", "FAIL (slicing)", "NOT RUN"]


@dataclass(frozen=True)
class Row:
    """One quantity. `engines` has an entry for each column that owes a value: None if it gave none."""

    key: str
    label: str
    unit: str
    analytic: float | None
    sliced: float
    engines: Mapping[str, float | None]
    model_gap: float | None
    """The full model less the paper's, at the same k and m. It is shown, and never tolerated."""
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
        """The worst engine less the sliced lattice."""
        return self._worst(self.sliced)

    @property
    def difference(self) -> float | None:
        """The worst engine less the analytic value."""
        return self._worst(self.sliced - self.slicing_error)

    @property
    def tolerance(self) -> float:
        return self.slicing_tolerance + self.engine_tolerance

    @property
    def failing_engines(self) -> list[str]:
        """The columns that gave no value, or one outside their tolerance."""
        return [
            column
            for column, value in self.engines.items()
            if value is None or abs(value - self.sliced) > self.engine_tolerances[column]
        ]

    @property
    def verdict(self) -> Verdict:
        """Each part must be within its own tolerance, so that neither can hide the other."""
        if any(self.engines[column] is not None for column in self.failing_engines):
            return "FAIL (engine)"
        if abs(self.slicing_error) > self.slicing_tolerance:
            return "FAIL (slicing)"
        return "NOT RUN" if None in self.engines.values() else "pass"

    def _worst(self, reference: float) -> float | None:
        return max(
            (value - reference for value in self.engines.values() if value is not None), key=abs, default=None
        )


@dataclass(frozen=True, eq=False)
class Report:
    """`problems` are failures outside the table; `notes` say what was done, and what does not apply."""

    name: str
    rows: tuple[Row, ...] = field(repr=False)
    problems: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    _columns: Mapping[str, Measurement] = field(default_factory=dict, repr=False)
    _reference: Reference | None = field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        return bool(self.rows) and not self.problems and all(row.verdict == "pass" for row in self.rows)

    @property
    def failed(self) -> bool:
        """Not the opposite of `passed`: where nothing could be compared, a report is neither."""
        return bool(self.rows or self.problems) and not self.passed

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._columns)

    @property
    def summary(self) -> str:
        if not self.rows and not self.problems:
            return f"NOT CHECKED: the optics of {self.name} were not compared."
        good = sum(row.verdict == "pass" for row in self.rows)
        counts = f"{good} of {len(self.rows)} checks of {self.name} pass"
        if self.problems:
            counts += f"; {counted_noun(len(self.problems), 'problem')} found"
        return f"{'PASS' if self.passed else 'FAIL'}: {counts}."

    def _repr_html_(self) -> str:
        paragraphs = "".join(map(html_paragraph, (self.summary, *self.problems)))
        return paragraphs + comparison_table(self, headline_rows(self)).as_html()

    def as_dict(self) -> dict[str, object]:
        """The data of `validate --json`."""
        derived = ("slicing_error", "engine_error", "engine_tolerance", "difference", "tolerance", "verdict")
        rows = [asdict(row) | {key: getattr(row, key) for key in derived} for row in self.rows]
        return {
            "format": FORMAT_VERSION,
            "version": __version__,
            "name": self.name,
            "passed": self.passed,
            "summary": self.summary,
            "problems": list(self.problems),
            "notes": list(self.notes),
            "rows": [
                {key: None if value == math.inf else value for key, value in row.items()} for row in rows
            ],
            "engines": {
                column: {"version": found.version, "commands": found.commands}
                for column, found in self._columns.items()
            },
        }
