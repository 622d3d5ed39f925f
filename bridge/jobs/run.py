"""The main job: export a design, validate the files, and write the report."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mathieu_bridge.exporters.pipeline import (
    HamiltonianChoice,
    Written,
    contents,
    render_all,
    with_hamiltonian,
)
from mathieu_bridge.validation.compare.checking import formats_for, validate
from mathieu_bridge.validation.compare.result import Report

from ..codes.table import DEFAULT_FORMATS
from ..reports import account, blocks
from ..rings.design import Design
from ..rings.magnet_table import as_csv, magnet_list
from ..support.files import PathLike, check_targets, scratch_folder, write_files
from ..support.progress import Progress, silent
from ..support.tables import Shown


@dataclass(frozen=True, eq=False)
class Run(Shown):
    """What `run` wrote and found.

    Attributes
    ----------
    files : list of Written
        The lattice files.
    page, data : Path
        The report as HTML and as JSON.
    report : Report

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> run(load_design("lattices/insert.toml"), "out", ["json"]).page.name
    'insert.report.html'
    """

    files: list[Written]
    page: Path
    data: Path
    report: Report


account.register(Run, lambda done: blocks(done.report))


def run(
    design: Design,
    folder: PathLike,
    formats: Iterable[str] = DEFAULT_FORMATS,
    *,
    engines: Sequence[str] = (),
    tracking: bool = True,
    damping: bool = False,
    aperture: bool = False,
    hamiltonian: HamiltonianChoice = None,
    source: str | None = None,
    progress: Progress = silent,
) -> Run:
    """Write a design's lattice files, check them in the engines, and write the report.

    Parameters
    ----------
    design : Design
    folder : path
    formats, hamiltonian
        As for `exporters.export`.
    engines, tracking, damping, progress
        As for `validate`.
    aperture : bool
        For a ring: also put all that `track_aperture` finds into the report.
    source : str, optional
        What the report calls the design's cell file.

    Returns
    -------
    Run
        The files are written even if the validation fails, so that you can look at them.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> run(load_design("lattices/insert.toml"), "out", ["json"]).report.passed
    True
    """
    folder = Path(folder)
    page = folder / f"{design.name}.report.html"
    data = folder / f"{design.name}.report.json"
    magnets = {}
    if design.is_ring or design.magnets:
        magnets[folder / f"{design.name}.magnets.csv"] = as_csv(magnet_list(design))
    check_targets([page, data, *magnets])
    tracked = None
    if aperture:
        from ..studies.aperture import track_aperture

        tracked = track_aperture(design, progress=progress)
    progress("exporting")
    files = render_all(with_hamiltonian(design, hamiltonian), folder, formats_for(engines, formats))
    with scratch_folder() as scratch:
        # The engines read the very bytes that are published once the check has run to its end.
        staged = {scratch / file.path.name: file.data for file in files}
        write_files(staged)
        report = validate(
            design, list(staged), engines=engines, tracking=tracking, damping=damping, progress=progress
        )
    progress("drawing the report")
    from ..reports.page import report_files

    page_bytes, data_bytes = report_files(design, report, source or design.name, tracked)
    write_files({**contents(files), **magnets, page: page_bytes, data: data_bytes})
    return Run(files, page, data, report)
