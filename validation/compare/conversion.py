"""Convert a lattice file, then run source and result and compare them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from mathieu_bridge.codes.elegant.conventions import nearest_hamiltonian
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.reading import lattice_file, read_file
from mathieu_bridge.codes.table import ENGINES, Format, engines_of, format_named, format_of
from mathieu_bridge.exporters.pipeline import HamiltonianChoice, Written, contents, render, with_hamiltonian
from mathieu_bridge.lattice.losses import Loss, texts_of
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.matching.solver import aim_beside
from mathieu_bridge.optics.linear import lattice_optics
from mathieu_bridge.physics.beam_parameters import Integrals
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import PathLike, check_targets, keeping_inputs, scratch_folder, write_files
from mathieu_bridge.support.progress import Progress, silent
from mathieu_bridge.support.tables import Shown
from mathieu_bridge.upgrades import retuning

from ..drivers.as_written import AsWritten, measure
from . import against_source
from .against_model import compare_files, read_back
from .result import Report
from .variables import with_export_checked, with_file_checked
from .walls import WallProbes, wall_fault, wall_probes


@dataclass(frozen=True, eq=False)
class Conversion(Shown):
    """What `convert` wrote and found.

    Attributes
    ----------
    written : Written
    report : Report
        Its `against_source` sets source and result side by side, and its `changes` name the differences
        that matter. It has no rows where optics could not be compared; its notes say why.

    Examples
    --------
    >>> convert("lattices/host.opa", "host.json").report.changes
    ()
    """

    written: Written
    report: Report


@keeping_inputs()
def convert(
    source: PathLike,
    target: PathLike,
    *,
    segment: str | None = None,
    energy: float | None = None,
    force: bool = False,
    progress: Progress = silent,
    source_format: str | None = None,
    target_format: str | None = None,
    strengths: PathLike | Sequence[PathLike] = (),
    hamiltonian: HamiltonianChoice = None,
    retune_chromaticity: Sequence[str] = (),
    run_programs: bool = False,
) -> Conversion:
    """Write a lattice file in another format, run both as they stand, and compare them.

    Parameters
    ----------
    source, target : path
    segment, energy, strengths, run_programs
        As for `read_lattice`; `energy` is in eV.
    force : bool
        Accept losses that change the optics.
    progress : function, optional
        Is called with a line of text before each step.
    source_format, target_format : str, optional
        In place of what the extensions say.
    hamiltonian : {"exact", "expanded"}, optional
        For a pyAT target; by default that of the source's code, or the nearer one.
    retune_chromaticity : sequence of str
        Sextupole families with which to give the result the chromaticity of its source.

    Raises
    ------
    FormatError
        If the result would have other optics, unless `force` is set. Nothing is written then.

    Examples
    --------
    >>> convert("lattices/host.opa", "host.madx").report.passed
    True
    """
    file = lattice_file(source, segment, energy, source_format, strengths, run_programs)
    target = Path(target)
    entry = format_named(target_format.lower()) if target_format else format_of(target)
    check_targets([target], [file.path, *file.strengths])
    progress(f"reading {file.path.name}")
    as_read = read_file(replace(file, compared=True))
    check_targets([target])  # it may be a file that the source calls
    nearest = nearest_hamiltonian(as_read) if entry.exporter == "pyat" else None
    lattice = with_hamiltonian(as_read, hamiltonian or nearest)
    written = render(lattice, target, force, entry)
    if entry.missing_code_note:
        if retune_chromaticity:
            ENGINES[engines_of(entry.key)[0]].require()
        report = compare_files(lattice, [written], progress, file)
        write_files(contents([written]), named=[target])
        return Conversion(written, replace(report, changes=tuple(_not_kept(written))))
    progress("running the source as it stands")
    probes = wall_probes(as_read)
    particles = probes.particles if probes else None
    before = measure(file, as_read, particles=particles)
    progress("running the result as it stands")
    after = measure_written(written, lattice, particles)
    notes: list[str] = []
    if retune_chromaticity:
        write = partial(render, path=target, force=force, entry=entry)
        lattice, notes = _retuned(lattice, retune_chromaticity, before, after, write)
        written = write(lattice)
        after = measure_written(written, lattice, particles)
    report = compare_files(lattice, [written], progress, None if retune_chromaticity else file)
    for found, side, side_entry in ((before, "source", file.entry), (after, "result", entry)):
        _add_integrals(found, report, side, side_entry, lattice)
    report = _with_source(report, before, after, lattice, written)
    progress("changing some variables in each code")
    report = with_file_checked(report, file, as_read, before.values)
    report = with_export_checked(report, written, lattice, after.values)
    if probes:
        report = _with_walls(report, probes, [(before, as_read.losses), (after, written.losses)])
    write_files(contents([written]), named=[target])
    return Conversion(written, replace(report, notes=(*notes, *report.notes)))


def measure_written(written: Written, lattice: Lattice, particles: Real | None = None) -> AsWritten:
    """A rendered file as it stands in its own code."""
    with scratch_folder() as folder:
        file = LatticeFile(folder / written.path.name, format=written._format)
        file.path.write_bytes(written.data)
        if not file.entry.holds_energy:
            file = replace(file, energy=lattice.energy)
        if not file.entry.runs_here or any(e.has_walls for e in lattice.line.elements):
            lattice = read_back(file, lattice.energy)
        return measure(file, lattice, particles=particles)


def _retuned(
    lattice: Lattice,
    names: Sequence[str],
    before: AsWritten,
    after: AsWritten,
    write: Callable[[Lattice], Written],
) -> tuple[Lattice, list[str]]:
    """The lattice with the sextupoles that give its written file the chromaticity of its source."""
    if before.failure or after.failure:
        raise InputError(f"The chromaticity cannot be retuned: {before.failure or after.failure}.")
    ours = np.array(lattice_optics(lattice).corrected())

    @cache
    def with_more(*change: float) -> tuple[Lattice, dict[str, float]]:
        def misses(trial: Lattice) -> dict[str, float]:
            return dict(zip(("x", "y"), lattice_optics(trial).corrected() - ours - change, strict=True))

        return retuning.adjust(lattice, names, 2, misses, 1e-6, "Retuning the chromaticity")

    def measured(trial: Lattice) -> AsWritten:
        return after if trial.line is lattice.line else measure_written(write(trial), trial)

    retuned, steps = with_more(*chromaticity_change(lambda *x: measured(with_more(*x)[0]), before))
    return retuned, [f"The K2 of {name} was changed by {step:+.6g}." for name, step in steps.items()]


def chromaticity_change(measured: Callable[..., AsWritten], wanted: AsWritten) -> Real:
    """What to add to our own chromaticity, in x and y, so that a file's code measures the `wanted` one."""

    def chromaticity(found: AsWritten) -> Real:
        return np.array([found.values.get(f"chromaticity_{plane}", np.nan) for plane in "xy"])

    return aim_beside(
        lambda x: chromaticity(measured(*x)), np.zeros(2), chromaticity(wanted), np.full(2, 1e-3), 2
    ).x


def _add_integrals(found: AsWritten, report: Report, side: str, entry: Format, lattice: Lattice) -> None:
    """The emittance and the energy loss from the radiation integrals, which a ring without RF has too."""
    columns = [column for column in report.columns if column.startswith((side, f"{entry.title}>"))]
    keys = ("length", "tune_x", "tune_y", "i1", "i2", "i3", "i4", "i5")
    if not {"i2", "i4", "i5"} <= {row.key for row in report.rows}:
        return
    integrals: Integrals
    if columns and set(keys) <= set(report._columns[columns[0]].values):
        integrals = Integrals(lattice.energy, *(report._columns[columns[0]].values[key] for key in keys))
    elif side == "source" and not entry.runs_here:
        integrals = lattice_optics(lattice)
    else:
        return
    found.values["energy_loss"] = float(integrals.energy_loss)
    if integrals.emittance is not None:
        found.values["emittance"] = float(integrals.emittance)


def _not_kept(written: Written) -> list[str]:
    """A sentence for each loss that a designer would notice."""
    noticed = ("optics", "tracking", "aperture", "planes")
    return [
        f"Not kept: {loss.text}." for loss in written.losses if loss.effect in noticed or loss.changes_beam
    ]


def _with_walls(
    report: Report, probes: WallProbes, sides: list[tuple[AsWritten, tuple[Loss, ...]]]
) -> Report:
    """Walls that act otherwise than ours are a fault, unless a listed loss of that side says so."""
    problems, notes = list(report.problems), list(report.notes)
    for side, (found, losses) in zip(("source", "result"), sides, strict=True):
        if fault := wall_fault(probes, found):
            (notes if texts_of(losses, "optics", "aperture") else problems).append(f"In the {side}, {fault}.")
        elif found.survived is None:
            notes.append(f"The walls of the {side} were not tested: {found.code} did not track it.")
        else:
            notes.append(
                f"In {found.code}, the {side} stops and passes {len(found.survived)} particles as expected."
            )
    return replace(report, problems=tuple(problems), notes=tuple(notes))


def _with_source(
    report: Report, before: AsWritten, after: AsWritten, lattice: Lattice, written: Written
) -> Report:
    codes = before.code, after.code
    rows = against_source.compare(before, after)
    changes = against_source.describe_changes(rows, lattice, codes)
    changes += _not_kept(written)
    problems = list(report.problems)
    notes = list(report.notes)
    if before.failure:
        notes.append(f"As it stands, the source has no optics in {before.code}: {before.failure}.")
    elif after.failure:
        problems.append(f"As it stands, the result has no optics in {after.code}: {after.failure}.")
    if before.failure_6d:
        notes.append(f"The source has no 6D equilibrium in {before.code}: {before.failure_6d}.")
    if "orbit_delta" in before.values and after.failure_6d:
        cause = f"{after.code}: {after.failure_6d}"
        changes.append(f"The source has a 6D equilibrium, and the result has none in {cause}.")
    elif "orbit_delta" in before.values.keys() - after.values.keys() and after.runs_6d and not after.failure:
        changes.append("The source has RF and a 6D equilibrium, which the result does not hold.")
    for code in dict.fromkeys(codes):
        if ">" in code:
            notes.append(
                f"{code.partition('>')[0]} itself did not run: {code} is its file as we read it, run in pyAT."
            )
    report = replace(report, problems=tuple(problems), notes=tuple(notes))
    return replace(report, changes=tuple(changes), against_source=rows, _codes=codes)
