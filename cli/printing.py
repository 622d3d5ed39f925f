"""The product's results as terminal text."""

import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .terminal import say, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mathieu_bridge.exporters import Written
    from mathieu_bridge.validation import Report

ARRAYS_FORMAT_VERSION = 1


def labelled(key: str, unit: str) -> str:
    return key + f" [{unit}]" * bool(unit)


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def summary(values: Mapping[str, Any], heading: str) -> None:
    """Figures by name. One that does not exist, such as an undamped cell's emittance, is left out."""
    from mathieu_bridge.design.magnets import PEAK_UNITS
    from mathieu_bridge.physics.beam_parameters import UNITS

    units = UNITS | {"angle": "rad", "beta_x": "m", "beta_y": "m", "dispersion": "m", "rf_voltage": "V"}
    plain = {key: value for key, value in values.items() if value is not None and not isinstance(value, dict)}
    rows = [
        (labelled(key.replace("_", " "), units.get(key, "")), _shown(v))
        for key, v in plain.items()
        if not isinstance(v, list)
    ]
    for key, value in values.get("peak_fields", {}).items():
        rows.append((labelled(f"peak {key.replace('_', ' ')}", PEAK_UNITS[key]), f"{value:.5g}"))
    table((heading, ""), rows)
    for key, value in plain.items():
        if isinstance(value, list):
            say(f"{key} = [{_shown(value)}]")


def peaks(values: Mapping[str, float]) -> None:
    from mathieu_bridge.design.magnets import PEAK_UNITS

    listed = ", ".join(
        f"{key.replace('_', ' ')} {value:.4g} {PEAK_UNITS[key]}" for key, value in values.items()
    )
    say(f"Peak fields: {listed}.")


def report(result: "Report") -> None:
    analytic = any(row.analytic is not None for row in result.rows)

    def number(value: float | None, form: str = ".8g") -> str:
        return "not run" if value is None else format(value, form)

    rows = [
        (
            labelled(row.label, row.unit),
            *[number(row.analytic)] * analytic,
            number(row.sliced),
            *(number(row.engines[column]) if column in row.engines else "" for column in result.columns),
            number(row.difference, ".1e"),
            number(row.tolerance, ".1e"),
            row.verdict,
        )
        for row in result.rows
    ]
    if rows:
        ours = ("analytic", "sliced") if analytic else ("matrix optics",)
        failed = [index for index, row in enumerate(result.rows) if row.verdict != "pass"]
        table(("quantity", *ours, *result.columns, "difference", "tolerance", "verdict"), rows, failed)
        say()
    for note in result.notes:
        say(f"note: {note}")
    for problem in result.problems:
        say(f"problem: {problem}")
    if result.rows or result.problems:
        say(result.summary)


def splice(done: Mapping[str, Any]) -> None:
    from mathieu_bridge.physics.beam_parameters import UNITS

    cell, before, after = done["cell"], done["before"], done["after"]
    say(
        f"Replaced {done['ranges']} ranges, each by {done['cells']} x ({cell['length']:.7g} m, "
        f"{math.degrees(cell['angle']):.7g} deg, {cell['energy'] / 1e9:g} GeV) with cell tunes "
        f"{cell['tune_x']:.4f} and {cell['tune_y']:.4f}."
    )
    for key in "bkm":
        say(f"{key} = [{_shown(cell[key])}]")
    peaks(cell["peak_fields"])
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
    rows = [
        (
            labelled(key.replace("_", " "), UNITS[key]),
            *("none" if side[key] is None else f"{side[key]:.6g}" for side in (before, after)),
        )
        for key in keys
    ]
    table(("", "before", "after"), rows)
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
        say(f"Gone with the range: {', '.join(done['removed'])}.")


def written(files: Iterable["Written"], renames_shown: int = 4) -> None:
    from mathieu_bridge.support.text import some_of

    told: set[str] = set()
    for file in files:
        say(f"Wrote {file.path}")
        for loss in file.losses:
            if loss.text not in told:
                say(f"  not kept{' (changes the optics)' * loss.changes_optics}: {loss.text}")
                told.add(loss.text)
        if file.renamed:
            pairs = [f"{old} -> {new}" for old, new in file.renamed]
            say(f"  renamed: {some_of(pairs, renames_shown)}")


def save(contents: Mapping[Path, bytes], sources: Iterable[Path] = (), quiet: bool = False) -> None:
    from mathieu_bridge.support.files import write_files

    write_files(contents, sources)
    for path in contents if not quiet else ():
        say(f"Wrote {path}")


def arrays(path: Path, named: Mapping[str, Any]) -> dict[Path, bytes]:
    import numpy as np

    buffer = io.BytesIO()
    np.savez(buffer, format=ARRAYS_FORMAT_VERSION, **named)
    return {path: buffer.getvalue()}


def drawn(path: Path, figure: "Figure") -> dict[Path, bytes]:
    from mathieu_bridge.plots.style import picture, picture_format

    return {path: picture(figure, picture_format(path))}
