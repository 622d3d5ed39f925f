"""A command's output: the files that it writes, and its result as JSON or as text."""

import io
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from mathieu_bridge.reports import blocks, labelled
from mathieu_bridge.support.files import write_files
from mathieu_bridge.support.tables import Block, Table
from mathieu_bridge.support.text import some_of

from .terminal import USUAL_WIDTH, print_json, say, show, width_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mathieu_bridge.exporters import Written
    from mathieu_bridge.validation import Report, Row

ARRAYS_FORMAT_VERSION = 1


class Output(NamedTuple):
    """The options --json, --all and --plot."""

    as_json: bool = False
    everything: bool = False
    plot: Path | None = None

    def save(self, draw: Callable[[], "Figure"], files: Mapping[Path, bytes] | None = None) -> None:
        """Write the files, and the plot if one is asked for: all of them or none."""
        save({**(files or {}), **(drawn(self.plot, draw()) if self.plot else {})}, quiet=self.as_json)

    def print(self, data: object, text: Iterable[Block]) -> None:
        if self.as_json:
            print_json(data)
        else:
            show(text)

    def result(self, found: Any) -> None:
        """Print a result that has an `as_dict` and an account in `reports`."""
        self.print(found.as_dict(), () if self.as_json else blocks(found))


def report(result: "Report", everything: bool = False, brief: bool = False) -> list[Block]:
    """The verdict, the main rows and all that failed; or with `everything`, each row, column and note.

    `brief` leaves out the rows of a report that passed.
    """
    from mathieu_bridge.reports.validation import comparison_table, headline_rows, verdict_blocks

    width = width_of(sys.stdout) or USUAL_WIDTH
    shown = [
        replace(each, width=width) if isinstance(each, Table) else each for each in verdict_blocks(result)
    ]
    if result.rows and everything:
        shown.append(comparison_table(result, result.rows))
    elif result.rows and result.against_source and result.passed:
        shown.append(
            "On the design orbit each file also agrees with our own optics; --all prints those rows."
        )
    elif result.rows and not (brief and result.passed):
        rows = headline_rows(result)
        shown.append(replace(_narrowed(comparison_table(result, rows, 7), rows, width), width=width))
        shown.append(f"{len(rows)} of {len(result.rows)} rows are shown; --all prints every row and column.")
    return [*shown, *labelled("note", result.notes)]


def _narrowed(content: Table, rows: Sequence["Row"], width: int) -> Table:
    """Leave out the columns that matter least until the table fits. An engine that failed stays."""
    engines = list(dict.fromkeys(column for row in rows for column in row.engines))
    failing = {column for row in rows for column in row.failing_engines}
    order = [heading for heading in content.headings if heading in engines]
    for heading in (*reversed(order[2:]), "sliced", "tolerance", "difference"):
        if heading not in failing and not content.fits(width):
            content = content.columns([i for i, other in enumerate(content.headings) if other != heading])
    return content


def written(files: Iterable["Written"]) -> list[str]:
    """A line for each lattice file, and under it what it could not keep and what it renamed."""
    lines = []
    for file in files:
        lines.append(" and ".join([f"Wrote {file.path}", *(path.name for path in file._companions)]))
        for loss in file.losses:
            line = f"  not kept{' (changes the optics)' * loss.changes_optics}: {loss.text}"
            if line not in lines:
                lines.append(line)
        if file.renamed:
            lines.append(f"  renamed: {some_of([f'{old} -> {new}' for old, new in file.renamed])}")
    return lines


def save(contents: Mapping[Path, bytes], quiet: bool = False) -> None:
    given = click.get_current_context().params.values()
    write_files(contents, named=[value for value in given if isinstance(value, Path)])
    for path in () if quiet else contents:
        say(f"Wrote {path}")


def as_table_file(path: Path, table: Any) -> dict[Path, bytes]:
    """A data frame as a .csv or a .tfs file."""
    from mathieu_bridge.optics.twiss_table import as_csv, as_tfs

    return {path: as_csv(table) if path.suffix.lower() == ".csv" else as_tfs(table)}


def arrays(path: Path, named: Mapping[str, Any]) -> dict[Path, bytes]:
    import numpy as np

    buffer = io.BytesIO()
    np.savez(buffer, format=ARRAYS_FORMAT_VERSION, **named)
    return {path: buffer.getvalue()}


def drawn(path: Path, figure: "Figure") -> dict[Path, bytes]:
    from mathieu_bridge.plots.style import picture, picture_format

    return {path: picture(figure, picture_format(path))}
