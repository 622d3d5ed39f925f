"""Write an upgraded ring, check it in the engines against its host, and write the report."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mathieu_bridge.cellfile.saving import cell_file_text
from mathieu_bridge.engines.formats import DEFAULT_FORMATS, FORMATS, format_named
from mathieu_bridge.exporters.pipeline import Written, contents, render, render_all
from mathieu_bridge.rings.hosts.upgrade import Upgraded
from mathieu_bridge.rings.hosts.upgrade_text import remarks, side_by_side, verdict
from mathieu_bridge.rings.magnet_table import as_table, magnet_list
from mathieu_bridge.studies.aperture_figures import upgrade_aperture_table, upgrade_apertures
from mathieu_bridge.support.errors import FormatError
from mathieu_bridge.support.files import PathLike, check_replaceable, check_targets, write_files
from mathieu_bridge.support.progress import Progress, silent
from mathieu_bridge.support.tables import Table

from ..compare.against_model import compare_files
from ..compare.conversion import measure_written
from ..compare.result import Report
from ..drivers.as_written import AsWritten
from .main_job import Run
from .tables import comparison_tables

_KEPT = {"tune_x": 1e-3, "tune_y": 1e-3, "chromaticity_x": 1e-2, "chromaticity_y": 1e-2}
"""How far the host's own code may see each move. Its tunes have the error of its own integration steps."""
_SHOWN = {key: key.replace("_", " ") for key in (*_KEPT, "momentum_compaction")} | {
    "envelope_emittance": "6D emittance [m]",
    "envelope_energy_loss": "6D energy loss [eV]",
}


def own_format(done: Upgraded) -> str:
    """That of the code from which the host was read; pyAT's for one that was made in Python."""
    code = done.host.origin.code if done.host.origin else "pyat"
    return code if code in FORMATS else "json"


def _own_code_figures(
    done: Upgraded, folder: Path, key: str, force: bool, progress: Progress
) -> tuple[Upgraded, AsWritten, AsWritten]:
    """The host and the new ring in the host's own code.

    Where that code's chromaticity is neither of our two, the cell's sextupoles are fitted to it first.
    """
    entry = format_named(key)
    path = folder / f"{done.lattice.name}{entry.suffixes[0]}"
    progress(f"running the host in {entry.title if entry.runs_here else 'pyAT'}")
    before = measure_written(render(done.host, path, force, entry), done.host)
    for attempt in range(3):
        progress("running the new ring there")
        after = measure_written(render(done.lattice, path, force, entry), done.lattice)
        if before.failure or after.failure or attempt == 2 or not entry.runs_here:
            break
        x, y = (after.values[name] - before.values[name] for name in ("chromaticity_x", "chromaticity_y"))
        if max(abs(x), abs(y)) < 3e-3:
            break
        done = done._with_chromaticity_lowered((x, y))
    return done, before, after


def _own_code_problems(before: AsWritten, after: AsWritten) -> list[str]:
    if after.failure and not before.failure:
        return [f"The new ring has no optics in {after.code}: {after.failure}."]
    problems = []
    for key, allowed in _KEPT.items():
        old = before.values.get(key, 0.0)
        new = after.values.get(key, 0.0)
        if not before.failure and abs(new - old) > allowed:
            problems.append(f"In {after.code}, {_SHOWN[key]} goes from {old:.6g} to {new:.6g}.")
    if after.failure_6d and "orbit_delta" in before.values:
        problems.append(f"The new ring has no 6D equilibrium in {after.code}: {after.failure_6d}.")
    return problems


def own_code_table(figures: dict[str, Any]) -> Table:
    """From the report's `own_code` entry."""
    before = figures["before"]
    after = figures["after"]
    rows = [(_SHOWN[key], f"{before[key]:.7g}", f"{after[key]:.7g}") for key in before if key in after]
    return Table((f"in {figures['code']}", "before", "after"), rows)


def _rendered(
    done: Upgraded, folder: Path, formats: list[str], force: bool
) -> tuple[list[Written], list[str]]:
    """The first format must work. Another that cannot hold the ring is left out, with a note."""
    files = render_all(done.lattice, folder, formats[:1], force)
    notes = []
    for key in formats[1:]:
        try:
            files += render_all(done.lattice, folder, [key], force)
        except FormatError as error:
            notes.append(f"No {format_named(key).title} file is written. {error}")
    return files, notes


def upgrade_job(
    done: Upgraded,
    folder: Path,
    formats: Iterable[str],
    force: bool,
    progress: Progress,
    sources: Iterable[Path] = (),
) -> tuple[Run, Upgraded, dict[str, Any]]:
    """The first format is the host's own. Returns also the ring as it was written, and the report's data."""
    name = done.lattice.name
    keys = list(dict.fromkeys(format_named(key).key for key in formats))
    page, data_path, cell_path = (
        folder / f"{name}{end}" for end in (".report.html", ".report.json", ".toml")
    )
    check_targets([page, data_path, cell_path], list(sources))
    check_replaceable(cell_path, "mathieu-bridge upgrade")
    done, before, after = _own_code_figures(done, folder, keys[0], force, progress)
    files, notes = _rendered(done, folder, keys, force)
    checked: Report = compare_files(done.lattice, files, progress)
    problems = (*_own_code_problems(before, after), *checked.problems)
    report = replace(checked, problems=problems, notes=(*notes, *checked.notes))

    progress("tracking the aperture of both rings")
    aperture = upgrade_apertures(done.host, done.lattice)

    progress("drawing the report")
    from mathieu_bridge.plots.hosts import old_and_new_fields, plot_upgrade

    from .page import json_bytes, rendered_page

    sides = {
        side: {key: found.values[key] for key in _SHOWN if key in found.values}
        for side, found in (("before", before), ("after", after))
    }
    data: dict[str, Any] = report.as_dict() | {
        "upgrade": done.as_dict(),
        "own_code": {"code": after.code, **sides},
        "aperture": aperture,
        "renamed": {file.path.name: file.renamed for file in files},
    }
    page_bytes = rendered_page(
        "upgrade.html",
        {"periods": plot_upgrade(done), "fields": old_and_new_fields(done)},
        **data,
        verdict=verdict(done),
        magnets=as_table(magnet_list(done.design)) if done.design.magnets else None,
        remarks=remarks(done),
        side_by_side=side_by_side(done),
        in_own_code=own_code_table(data["own_code"]),
        apertures=upgrade_aperture_table(aperture),
        comparison=comparison_tables(report),
    )
    cell_text = cell_file_text(
        done.design, "The cell that `mathieu-bridge upgrade` found, and the limits that it was held to."
    )
    others = {cell_path: cell_text.encode(), page: page_bytes, data_path: json_bytes(data)}
    write_files({**contents(files), **others}, sources)
    return Run(files, page, data_path, report), done, data


def write_upgrade(
    done: Upgraded,
    folder: PathLike,
    formats: Iterable[str] = DEFAULT_FORMATS,
    *,
    force: bool = False,
    progress: Progress = silent,
) -> Run:
    """Write an upgraded ring, its cell file and its report, after checking them in the engines.

    Parameters
    ----------
    done : Upgraded
        From `rings.upgrade`.
    folder : path
    formats : sequence of str
        Those to write besides the host's own.
    force : bool
        Accept losses that change the optics.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Run

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> done = rings.upgrade(read_lattice("lattices/host.opa"), harmonics=4)
    >>> write_upgrade(done, "out", []).report.passed
    True
    """
    return upgrade_job(done, Path(folder), [own_format(done), *formats], force, progress)[0]
