"""A validation, a conversion and a study of convergence, as paragraphs and tables."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from mathieu_bridge.validation.compare.convergence import Convergence
from mathieu_bridge.validation.compare.conversion import Conversion
from mathieu_bridge.validation.compare.result import Report, Row

from ..codes.table import ENGINES
from ..support.tables import Block, Table
from ..support.text import with_unit
from . import account, blocks, labelled

_ENGINES_A_TABLE = 3
HEADLINE_KEYS = (
    "tune_x",
    "tune_y",
    "corrected_exact_x",
    "corrected_exact_y",
    "corrected_expanded_x",
    "corrected_expanded_y",
    "momentum_compaction",
    "emittance",
    "jx",
    "energy_loss",
    "envelope_emittance",
    "envelope_energy_spread",
)
"""What a designer looks at first."""


def headline_rows(report: Report) -> list[Row]:
    """The rows that a designer looks at first, and every row that did not pass."""
    return [row for row in report.rows if row.key in HEADLINE_KEYS or row.verdict != "pass"]


def value_text(row: Row, value: float | None, form: str) -> str:
    """A value a million times smaller than the row's tolerance is a rounding error, and is shown as 0."""
    if value is None:
        return "not run"
    return "0" if abs(value) < 1e-6 * row.engine_tolerance else format(value, form)


def comparison_tables(report: Report) -> list[Table]:
    """Every row, with so few engines a table that each table fits a page."""
    columns = ordered_columns(report)
    count = math.ceil(len(columns) / _ENGINES_A_TABLE)
    tables = []
    for index in range(count):
        part = columns[index * len(columns) // count : (index + 1) * len(columns) // count]
        rows = [_with_engines(row, part) for row in report.rows if set(part) & set(row.engines)]
        tables.append(comparison_table(report, rows))
    return tables


def _with_engines(row: Row, columns: Sequence[str]) -> Row:
    kept = [column for column in columns if column in row.engines]
    return replace(
        row,
        engines={column: row.engines[column] for column in kept},
        engine_tolerances={column: row.engine_tolerances[column] for column in kept},
    )


def ordered_columns(report: Report) -> list[str]:
    """First the engines that always run, and last those that ran a file only by way of our reader."""
    usual = [engine.title for engine in ENGINES.values() if not engine.on_request]
    return sorted(report.columns, key=lambda column: (">" in column, column not in usual))


def comparison_table(report: Report, rows: Sequence[Row], digits: int = 8) -> Table:
    """The analytic column is left out for a lattice that has no closed form."""
    has_analytic = any(row.analytic is not None for row in report.rows)
    ours = ("analytic", "sliced" if has_analytic else "our optics")
    columns = ordered_columns(report)
    form = f".{digits}g"
    lines = []
    for row in rows:
        line = [with_unit(row.label, row.unit)]
        line.append(value_text(row, row.analytic, form) if has_analytic else "")
        line.append(value_text(row, row.sliced, form))
        for column in columns:
            line.append(value_text(row, row.engines[column], form) if column in row.engines else "")
        line += [value_text(row, row.difference, ".1e"), f"{row.tolerance:.1e}", row.verdict]
        lines.append(line)
    failed = [index for index, row in enumerate(rows) if row.verdict != "pass"]
    headings = ("quantity", *ours, *columns, "difference", "tolerance", "verdict")
    return Table(headings, lines, failed).without_empty_columns()


def verdict_blocks(report: Report) -> list[Block]:
    """The summary and the problems; for a conversion also the source beside the result, and the changes."""
    shown: list[Block] = [report.summary, *labelled("problem", report.problems)]
    if figures := report.against_source:
        rows = [
            (with_unit(each.label, each.unit), *each.texts(7), "CHANGED" if each.changed else "same")
            for each in figures
        ]
        headings = ("as they stand", f"source: {report._codes[0]}", f"result: {report._codes[1]}", "")
        shown.append(Table(headings, rows, [index for index, each in enumerate(figures) if each.changed]))
    return [*shown, *labelled("changed", report.changes)]


@account.register
def _report(report: Report) -> list[Block]:
    return [*verdict_blocks(report), comparison_table(report, headline_rows(report))]


account.register(Conversion, lambda done: blocks(done.report))


@account.register
def _convergence(found: Convergence) -> list[Block]:
    def rows(errors: Iterable[Mapping[str, float | None]], missing: str) -> list[tuple[str, ...]]:
        return [
            (str(slices), *(missing if value is None else f"{value:.1e}" for value in each.values()))
            for slices, each in zip(found.slices, errors, strict=True)
        ]

    tables: list[Block] = []
    for method, errors in found.errors.items():
        headings = [f"{method}: N", "tune", "chromaticity", "emittance (relative)"]
        tables.append(Table(headings, rows((error.as_dict() for error in errors), "unstable")))
    for method, relative in found.nonlinear.items():
        headings = [f"{method}, relative: N", *(kind.replace("_", " ") for kind in relative[0])]
        tables.append(Table(headings, rows(relative, "")).without_empty_columns())
    steps = [(f"{n}{' (in the file)' * in_file}", f"{error:.1e}") for n, in_file, error in found.pyat_steps]
    return [*tables, Table(("pyAT: steps a slice", "tune error"), steps)]
