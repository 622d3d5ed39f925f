"""Write an upgraded ring, check it in the engines against its host, and write the report."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from mathieu_bridge.exporters.pipeline import Written, contents, render, render_all
from mathieu_bridge.validation.compare.against_model import compare_files
from mathieu_bridge.validation.compare.conversion import chromaticity_change, measure_written
from mathieu_bridge.validation.compare.lifetime import beam_lifetime
from mathieu_bridge.validation.compare.result import Report
from mathieu_bridge.validation.drivers.as_written import AsWritten

from ..cellfile.saving import cell_file_text
from ..codes.table import DEFAULT_FORMATS, FORMATS, format_named
from ..lattice.model import Lattice
from ..lattice.names import plain_name
from ..physics.operation import Operation, operation_of
from ..reports.labels import label_of
from ..reports.page import json_bytes, rendered_page
from ..reports.upgrades import moved_sources, new_magnets, remarks, upgrade_tables, upgrade_verdict
from ..reports.validation import comparison_tables
from ..studies.aperture_figures import aperture_figures
from ..studies.kept_aperture import ApertureChange
from ..studies.operated_ring import as_run, with_chamber
from ..support.errors import FormatError, InputError
from ..support.files import PathLike, check_unedited, write_files
from ..support.progress import Progress, silent
from ..support.tables import Table
from ..upgrades.upgraded import Upgraded
from .run import Run

_KEPT = {"tune_x": 1e-3, "tune_y": 1e-3, "chromaticity_x": 1e-2, "chromaticity_y": 1e-2}
"""How far the host's own code may see each move. Its tunes have the error of its own integration steps."""
_SHOWN = (*_KEPT, "momentum_compaction", "envelope_emittance", "envelope_energy_loss")


def own_format(done: Upgraded) -> str:
    """The format of the code from which the host was read; pyAT's for one that was made in Python."""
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

    @cache
    def tried(x: float, y: float) -> tuple[Upgraded, AsWritten]:
        changed = done._with_chromaticity_lowered((-x, -y)) if x or y else done
        progress("running the new ring there")
        return changed, measure_written(render(changed.lattice, path, force, entry), changed.lattice)

    can_follow = entry.runs_here and not (before.failure or tried(0.0, 0.0)[1].failure)
    done, after = tried(*chromaticity_change(lambda *x: tried(*x)[1], before) if can_follow else (0.0, 0.0))
    return done, before, after


def _own_code_problems(before: AsWritten, after: AsWritten) -> list[str]:
    if after.failure and not before.failure:
        return [f"The new ring has no optics in {after.code}: {after.failure}."]
    problems = []
    for key, allowed in _KEPT.items():
        old = before.values.get(key, 0.0)
        new = after.values.get(key, 0.0)
        if not before.failure and abs(new - old) > allowed:
            problems.append(f"In {after.code}, {label_of(key).name} goes from {old:.6g} to {new:.6g}.")
    if after.failure_6d and "orbit_delta" in before.values:
        problems.append(f"The new ring has no 6D equilibrium in {after.code}: {after.failure_6d}.")
    return problems


def _rendered(ring: Lattice, folder: Path, keys: list[str], force: bool) -> tuple[list[Written], list[str]]:
    """The lattice files and notes. Any format but the first is left out if it cannot hold the ring."""
    files = render_all(ring, folder, keys[:1], force)
    notes = []
    for key in keys[1:]:
        try:
            files += render_all(ring, folder, [key], force)
        except FormatError as error:
            notes.append(f"No {format_named(key).title} file is written. {error}")
    return files, notes


def _aperture(done: Upgraded, how: Operation, progress: Progress) -> dict[str, Any]:
    """The report's "aperture". Unless the search tracked the rings as they are run, a loss is no failure."""
    searched = change = None if how.undulators or how.chamber_radius else done.aperture
    if change is None:
        progress("tracking the aperture of both rings")
        try:
            rings = as_run(done.host, how), as_run(done.lattice, how)
            before, after = (aperture_figures(ring, in_pyat=False) for ring in rings)
        except InputError as error:
            return {"verdict": f"The aperture was not tracked: {error}"}
        change = ApertureChange(before, after, 0.0)
    unseen = "saw no chamber and no undulators" if done.aperture else "did not look at it"
    said = change.verdict if searched else f"{change.verdict} The search {unseen}."
    return change._asdict() | {"lost": change.lost, "verdict": said}


def _with_current(
    done: Upgraded, how: Operation, force: bool, progress: Progress
) -> tuple[dict[str, Any] | None, list[str]]:
    """Both rings as `lifetime` finds them, and what went wrong. By default both have the host's εy."""
    beams = {}
    problems = []
    for side, ring in (("before", done.host), ("after", done.lattice)):
        progress(f"finding the lifetime {side} the upgrade")
        try:
            found = beam_lifetime(ring, operation=how, force=force)
        except InputError as error:
            return None, [f"The lifetime {side} the upgrade was not found: {error}"]
        beams[side] = found.as_dict()
        how = how if how.coupling else how.but(emittance_y=found.emittance_y)
        if not found.passed:
            problems.append(f"The engines do not confirm the scattering {side} the upgrade: run `lifetime`.")
    return beams, problems


def _headline(figures: Table) -> dict[str, str]:
    """The first six of the key figures as "before → after", without the rays off momentum."""
    rows = [row for row in figures.rows if "delta" not in row[0]]
    rows.sort(key=lambda row: not row[0].startswith(("emittance", "Touschek")))
    headline = {}
    for label, *sides in rows[:6]:
        headline[label] = " → ".join(side.replace(" ", "\N{NO-BREAK SPACE}") for side in sides if side)
    return headline


def _page(done: Upgraded, report: Report, data: dict[str, Any]) -> bytes:
    from ..plots.upgrades import old_and_new_fields, plot_upgrade, trade_figure

    pictures = {"periods": plot_upgrade(done), "fields": old_and_new_fields(done)}
    if done.trade:
        pictures["trade"] = trade_figure(done)
    figures, other_figures, in_own_code = upgrade_tables(done, data)
    return rendered_page(
        "upgrade.html",
        pictures,
        **data,
        verdict=upgrade_verdict(done, data["aperture"]["verdict"]),
        headline=_headline(figures),
        key_figures=figures,
        other_figures=other_figures,
        magnets=new_magnets(done),
        remarks=remarks(done),
        moved_sources=moved_sources(done),
        in_own_code=in_own_code,
        comparison=comparison_tables(report),
    )


def check_folder(folder: Path, name: str, formats: Iterable[str]) -> tuple[Path, Path, Path]:
    """Where the page, the data and the cell file go, once it is clear that they may be written."""
    page = folder / f"{name}.report.html"
    data = folder / f"{name}.report.json"
    cell = folder / f"{name}.toml"
    rings = [folder / f"{plain_name(name)}{format_named(key).suffixes[0]}" for key in formats]
    check_unedited(
        [page, data, cell, *rings, *(path.with_suffix(".ele") for path in rings if path.suffix == ".lte")]
    )
    return page, data, cell


def upgrade_job(
    done: Upgraded, folder: Path, formats: Iterable[str], force: bool, progress: Progress, how: Operation
) -> tuple[Run, Upgraded, dict[str, Any]]:
    """Write and check an upgrade, and return the run, the ring as it was written, and the report's data.

    The first of `formats` is the host's own.
    """
    keys = list(dict.fromkeys(format_named(key).key for key in formats))
    page, data_path, cell_path = check_folder(folder, done.lattice.name, keys)
    done, before, after = _own_code_figures(done, folder, keys[0], force, progress)
    walled = with_chamber(done.lattice, how.chamber_radius)
    files, notes = _rendered(walled, folder, keys, force)
    checked = compare_files(walled, files, progress)
    aperture = _aperture(done, how, progress)
    beams, with_beam = _with_current(done, how, force, progress) if how.current else (None, [])
    lost = [done.aperture.verdict] if done.aperture and not done.keeps_aperture else []
    problems = (*lost, *_own_code_problems(before, after), *checked.problems, *with_beam)
    report = replace(checked, problems=problems, notes=(*notes, *checked.notes))

    sides = {
        side: {key: found.values[key] for key in _SHOWN if key in found.values}
        for side, found in (("before", before), ("after", after))
    }
    data: dict[str, Any] = report.as_dict() | {
        "upgrade": done.as_dict(),
        "own_code": {"code": after.code, **sides},
        "aperture": aperture,
        "with_current": beams,
        "renamed": {file.path.name: file.renamed for file in files},
    }
    progress("drawing the report")
    others = {page: _page(done, report, data), data_path: json_bytes(data)}
    if done._stands_alone:
        comment = "The cell that `mathieu-bridge upgrade` found, and the limits that it was held to."
        others[cell_path] = cell_file_text(done.design, comment).encode()
    write_files({**contents(files), **others})
    return Run(files, page, data_path, report), done, data


def write_upgrade(
    done: Upgraded,
    folder: PathLike,
    formats: Iterable[str] = DEFAULT_FORMATS,
    *,
    force: bool = False,
    operation: Operation | None = None,
    progress: Progress = silent,
    **settings: Any,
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
    operation, settings : optional
        By default that of the upgrade; `settings` replace its fields. A current adds the lifetimes.
    progress : callable
        Called with a line of text at each step.

    Returns
    -------
    Run
        Its report fails if the aperture is not kept.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> done = rings.upgrade(read_lattice("lattices/host.opa"), harmonics=4, gaps=0, aperture_share=0)
    >>> write_upgrade(done, "out", []).report.passed
    True
    """
    how = operation_of(done._beamline, operation, **settings)
    return upgrade_job(done, Path(folder), [own_format(done), *formats], force, progress, how)[0]
