"""The product's results as terminal text."""

import io
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mathieu_bridge.physics.figures import PEAK_UNITS, coefficients_text, figures_table
from mathieu_bridge.support.tables import Table
from mathieu_bridge.support.text import some_of

from .terminal import USUAL_WIDTH, say, table, width_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mathieu_bridge import Design
    from mathieu_bridge.exporters import Written
    from mathieu_bridge.validation import Report, Row

ARRAYS_FORMAT_VERSION = 1


def figures(columns: Mapping[str, Mapping[str, Any]]) -> None:
    """Sets of figures side by side, then any series among them."""
    table(figures_table(columns))
    for values in columns.values():
        series(values)


def series(values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if key in ("b", "k", "m"):
            say(f"{key} = {coefficients_text(value)}")


def what_was_built(design: "Design") -> None:
    from mathieu_bridge.rings import summary

    for sentence in summary.what_was_built(design):
        say(sentence)


def peaks(values: Mapping[str, float]) -> None:
    listed = ", ".join(
        f"{key.replace('_', ' ')} {value:.4g} {PEAK_UNITS[key]}" for key, value in values.items()
    )
    say(f"Peak fields: {listed}.")


def report(result: "Report", everything: bool = False, brief: bool = False) -> None:
    """The verdict, the main rows and all that failed; or with `everything`, each row, column and note.

    `brief` leaves out the rows of a report that passed.
    """
    from mathieu_bridge.reports.validation import comparison_table, headline_rows
    from mathieu_bridge.validation.compare.result import source_table

    say(result.summary)
    for problem in result.problems:
        say(f"problem: {problem}")
    if result.against_source:
        say()
        table(source_table(result), width_of(sys.stdout) or USUAL_WIDTH)
        say()
        for change in result.changes:
            say(f"changed: {change}")
    if result.rows and result.against_source and result.passed and not everything:
        say("On the design orbit each file also agrees with our own optics; --all prints those rows.")
    elif result.rows and (everything or not (brief and result.passed)):
        say()
        if everything:
            table(comparison_table(result, result.rows))
        else:
            shown = headline_rows(result)
            width = width_of(sys.stdout) or USUAL_WIDTH
            table(_narrowed(comparison_table(result, shown, 7), shown, width), width)
            say(f"{len(shown)} of {len(result.rows)} rows are shown; --all prints every row and column.")
        say()
    for note in result.notes:
        say(f"note: {note}")


def _narrowed(content: Table, rows: Sequence["Row"], width: int) -> Table:
    """Leave out the columns that matter least until the table fits. An engine that failed stays."""
    engines = list(dict.fromkeys(column for row in rows for column in row.engines))
    failing = {column for row in rows for column in row.failing_engines}
    order = [heading for heading in content.headings if heading in engines]
    for heading in (*reversed(order[2:]), "sliced", "tolerance", "difference"):
        if heading not in failing and not content.fits(width):
            content = content.columns([i for i, other in enumerate(content.headings) if other != heading])
    return content


def splice(done: Mapping[str, Any]) -> None:
    cell = done["cell"]
    before = done["before"]
    after = done["after"]
    say(
        f"Replaced {done['ranges']} ranges, each by {done['cells']} x ({cell['length']:.7g} m, "
        f"{math.degrees(cell['angle']):.7g} deg, {cell['energy'] / 1e9:g} GeV) with cell tunes "
        f"{cell['tune_x']:.4f} and {cell['tune_y']:.4f}."
    )
    series(cell)
    peaks(done["peak_fields"])
    keys = (
        "emittance",
        "tune_x",
        "tune_y",
        "chromaticity_x",
        "chromaticity_y",
        "momentum_compaction",
        "jx",
        "energy_loss",
    )
    sides = {"before": before, "after": after}
    table(figures_table({title: {key: side[key] for key in keys} for title, side in sides.items()}, 6))
    if before["emittance"] and after["emittance"]:
        change = 100 * (after["emittance"] / before["emittance"] - 1)
        verdict = "lower" if change < 0 else "higher: these cells are no gain"
        say(f"The emittance is {abs(change):.1f} % {verdict}.")
    say(
        "Beta beat outside the new cells: {:.3g} % in x, {:.3g} % in y.".format(
            *(100 * beat for beat in done["beta_beat"])
        )
    )
    say(
        f"Survey: the end of a range moves by {done['range_offset'] * 1e3:.4g} mm, "
        f"and kept elements by up to {done['survey_offset'] * 1e3:.4g} mm."
    )
    for family, step in done["changes"].items():
        say(f"Changed {family} by {step:+.6g}.")
    if done["removed"]:
        say(f"Gone with the range: {some_of(done['removed'], 8)}.")


def written(files: Iterable["Written"]) -> None:
    told: set[str] = set()
    for file in files:
        say(" and ".join([f"Wrote {file.path}", *(path.name for path in file._companions)]))
        for loss in file.losses:
            if loss.text not in told:
                label = "not kept (changes the optics)" if loss.changes_optics else "not kept"
                say(f"  {label}: {loss.text}")
                told.add(loss.text)
        if file.renamed:
            pairs = [f"{old} -> {new}" for old, new in file.renamed]
            say(f"  renamed: {some_of(pairs)}")


def save(contents: Mapping[Path, bytes], quiet: bool = False) -> None:
    from mathieu_bridge.support.files import write_files

    given = click.get_current_context().params.values()
    write_files(contents, named=[value for value in given if isinstance(value, Path)])
    if not quiet:
        for path in contents:
            say(f"Wrote {path}")


def arrays(path: Path, named: Mapping[str, Any]) -> dict[Path, bytes]:
    import numpy as np

    buffer = io.BytesIO()
    np.savez(buffer, format=ARRAYS_FORMAT_VERSION, **named)
    return {path: buffer.getvalue()}


def drawn(path: Path, figure: "Figure") -> dict[Path, bytes]:
    from mathieu_bridge.plots.style import picture, picture_format

    return {path: picture(figure, picture_format(path))}
