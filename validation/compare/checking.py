"""Validation of a design: its written files in the real engines, against the analytic cell."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.pyat.loading import loading_once
from mathieu_bridge.codes.reading import read_as_is
from mathieu_bridge.codes.table import DEFAULT_FORMATS, ENGINES, Format, engines_of, engines_on_request
from mathieu_bridge.exporters import export
from mathieu_bridge.exporters.pipeline import fitted_to_format
from mathieu_bridge.fourier.solution import CellOptics
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.slicing import fewest_slices
from mathieu_bridge.optics.convergence import full_optics, sliced_optics
from mathieu_bridge.optics.linear import lattice_optics
from mathieu_bridge.physics.beam_parameters import Optics
from mathieu_bridge.plans.assembly import repeated
from mathieu_bridge.plans.plans import Achromat
from mathieu_bridge.rings.design import Design, as_design, equal_cells, one_cell
from mathieu_bridge.support import bounds
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import PathLike, scratch_folder
from mathieu_bridge.support.progress import Progress, silent
from mathieu_bridge.support.text import counted_noun

from ..drivers.interface import Job, ProbeRing, Stage, driver
from .diagnosis import differences, extra_fields, slice_count
from .reference import (
    Reference,
    cell_reference,
    lattice_reference,
    probe_ring,
    slices_that_pass,
    with_nonlinear,
)
from .result import Report
from .runner import Runner, repeats_of, with_problem
from .variables import with_design_checked


def formats_for(engines: Iterable[str], formats: Iterable[str] = DEFAULT_FORMATS) -> tuple[str, ...]:
    """The formats, and those that the extra engines read."""
    extra = [ENGINES[engine] for engine in engines if engine in engines_on_request()]
    for engine in extra:
        engine.require()
    return (*formats, *(engine.formats[0] for engine in extra))


def validate(
    design: Design,
    files: PathLike | Sequence[PathLike] = (),
    *,
    engines: Sequence[str] = (),
    tracking: bool = True,
    damping: bool = False,
    progress: Progress = silent,
    run_programs: bool = False,
) -> Report:
    """Run lattice files in their own engines, and compare the results with a design.

    Parameters
    ----------
    design : Design
    files : path or sequence of paths
        By default, fresh exports of the design.
    engines : sequence of str
        Further engines to run: "xsuite", "ptc", "elegant" and "bmad".
    tracking : bool
        Also measure the tunes and the chromaticity by tracking.
    damping : bool
        Also measure the damping times by tracking in pyAT.
    progress : callable
        Called with a line of text at each step.
    run_programs : bool
        As for `read_lattice`.

    Returns
    -------
    Report
        A file that fails a check gives a report that has not `passed`, not an error.

    Raises
    ------
    InputError
        If a file cannot be read, an engine is unknown, or a check needs a format that is not among the files.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> validate(load_design("lattices/sls2.toml"), "lattices/exported/sls2.madx", tracking=False).passed
    True
    """
    design = as_design(design)
    if unknown := sorted(set(engines) - set(ENGINES)):
        extra = ", ".join(engines_on_request())
        raise InputError(f"Unknown engine {unknown[0]!r}. The extra ones are: {extra}.")
    for engine in engines:
        ENGINES[engine].require()
    is_wanted = {"tracking": tracking, "tracked_shifts": tracking, "damping": damping}
    stages = [stage for stage in get_args(Stage) if is_wanted.get(stage, True)]
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
    with scratch_folder() as folder, loading_once():
        if not paths:
            progress("exporting")
            paths = [file.path for file in export(design.lattice, folder, formats_for(engines))]
        given = [LatticeFile(path, run_programs=run_programs) for path in dict.fromkeys(paths)]
        _require_files([file.entry for file in given], engines, stages)
        return _check(design, given, engines, stages, progress)


def _require_files(formats: list[Format], engines: Sequence[str], stages: list[Stage]) -> None:
    """Refuse a check that none of the files allows."""

    for engine in engines_on_request():
        if engine in engines and not any(entry.key in ENGINES[engine].formats for entry in formats):
            needs = ENGINES[engine].formats[0]
            raise InputError(f"The {engine} check needs a file for {needs}, and none is among those given.")
    if "damping" in stages:
        able = [engine for engine in ENGINES if "damping" in driver(engine).promises]
        running = {entry.stand_in or entry.engine for entry in formats}
        running |= set(engines).intersection(engines_on_request())
        if not running.intersection(able):
            needs = " or ".join(able)
            raise InputError(f"The damping check needs a file for {needs}, and none is among those given.")


def _check(
    design: Design, files: list[LatticeFile], engines: Sequence[str], stages: list[Stage], progress: Progress
) -> Report:
    progress("reading the files back")
    read_back = cache(read_as_is)  # when it is needed, so that MAD-X works while pyAT loads its file
    notes = [note for file in files if (note := file.entry.missing_code_note)]
    files = [file for file in files if not file.entry.missing_code_note]
    if not files:
        return Report(design.name, rows=(), problems=(), notes=tuple(dict.fromkeys(notes)))
    design = _with_slices_of_files(design, map(read_back, files), notes)

    progress("solving the reference")
    cavity = next((e for e in reversed(design.lattice.line.elements) if e.kind == "cavity"), None)
    prepared = _reference(design, cavity, notes)
    if prepared is None:
        problem = _too_coarse(design, full_optics(design.cell), "are unstable")
        return Report(design.name, rows=(), problems=(problem,), notes=tuple(notes))
    reference, ring = prepared
    if ring is None:  # the 6D checks do not apply
        stages = [stage for stage in stages if stage not in ("radiation", "damping")]
    probe = None if cavity else ring  # a file with its own cavity is already a ring

    if design.operation and design.operation.undulators:
        notes.append("The nonlinear terms are not checked: ours are summed over a period without undulators.")
        stages = [stage for stage in stages if stage not in ("nonlinear", "tracked_shifts")]
    runner = Runner(with_nonlinear(reference, design), progress, notes)
    with runner.side_by_side():
        for file in files:
            lattice = read_back(file)

            expected = fitted_to_format(design.lattice, file.entry)
            for text in (*extra_fields(lattice), *differences(lattice, expected)):
                runner.problems.append(f"{file.path.name}: {text}.")
            if file.entry.engine is None:
                runner.run_via_exports(file.path, lattice)
                continue
            job = Job(file, probe, repeats=repeats_of(lattice))
            if file.entry.stand_in and file.entry.runs_here:  # it also tracks
                runner.run(file.entry.stand_in, job, stages)
            runner.run(file.entry.engine, job, stages)
            for engine in engines_of(file.entry.key):
                if engine in engines and engine != file.entry.engine:
                    runner.run(engine, job, stages)
    report = _with_sawtooth_note(runner.report(design.name), design)
    if report.passed:
        progress("changing some variables in each code")
        for file in files:
            report = with_design_checked(report, file, design.lattice, read_back(file))
    if isinstance(reference.optics, CellOptics):
        too_coarse = any(abs(row.slicing_error) > row.slicing_tolerance for row in report.rows)
        slices_are_damped = "jx" in reference.sliced
        if too_coarse or reference.optics.damped != slices_are_damped:
            problem = _too_coarse(design, reference.optics, "are too few to represent the cell")
            return with_problem(report, problem)
    return report


def _with_sawtooth_note(report: Report, design: Design) -> Report:
    """The report with a note where only the 6D figures fail, in a ring whose tune is near an integer."""
    failed = [row.key for row in report.rows if row.verdict != "pass"]
    if not (failed and design.ring_optics and all(key.startswith("envelope") for key in failed)):
        return report
    tune = design.ring_optics.tune_x
    if abs(math.remainder(tune, 1)) > 0.1:
        return report
    note = (
        f"The tune {tune:.3f} is near an integer. The energy step at the ring's one cavity then drives a "
        "large orbit, which the radiation integrals omit: trust the engines' 6D figures, or move the tune."
    )
    return replace(report, notes=(note, *report.notes))


def _with_slices_of_files(design: Design, lattices: Iterable[Lattice], notes: list[str]) -> Design:
    """Files that all hold the cell at another number of slices are judged at that number."""
    if design.magnets:
        return design
    length = equal_cells(design) * design.cell.length
    counts = set()
    for lattice in lattices:
        if not math.isclose(lattice.length, length, rel_tol=1e-8):
            return design
        counts.add(slice_count(lattice, design.cell.length))
        if len(counts) > 1 or design.slices in counts:
            return design
    count = counts.pop()
    if count is None or not fewest_slices(design.cell) <= count <= bounds.MAX_SLICES:
        return design
    if slice_count(design.lattice, design.cell.length) == count:  # equal neighbours count as one slice
        return design
    notes.append(f"The files have {count} slices, not the design's {design.slices}, and are judged as such.")
    return replace(design, slices=count)


def _reference(
    design: Design, cavity: Element | None, notes: list[str]
) -> tuple[Reference, ProbeRing | None] | None:
    """The reference, and the ring for the 6D checks if they apply. None if the slices are unstable."""
    cells = 1 if design.magnets else equal_cells(design)
    ring = None
    if isinstance(design.ring, Achromat) or design.magnets:
        sliced = lattice_optics(design.lattice)
        smooth: Optics = sliced
        what = "A row of separate magnets" if design.magnets else "An achromat"
        notes.append(f"{what} has no closed form: the engines are compared with its own matrix optics.")
        if design.magnets:
            notes.append(_template_note(design))
    else:
        smooth = full = full_optics(design.cell)
        found = sliced_optics(design.cell, design.slices, design.method)
        if found is None:
            return None
        sliced = found
        notes += _model_notes(design, full)
    if not (smooth.damped and sliced.damped):
        notes.append(
            f"Jx = {smooth.jx:.4g} leaves no equilibrium beam, so emittance, damping "
            "and 6D checks do not apply."
        )
    elif cavity:
        ring = ProbeRing(cells, cavity)
    elif rf.at_transition(sliced) or rf.at_transition(smooth):
        notes.append("The cell is at transition, where RF cannot hold a beam, so the 6D checks do not apply.")
    else:
        ring = probe_ring(sliced)
        notes.append(
            f"For 6D, each engine makes a ring of {counted_noun(ring.cells, 'cell')} and a cavity of "
            f"{ring.cavity.voltage / 1e3:.4g} kV at harmonic {ring.cavity.harmonic:g}."
        )
    notes.append(_acceptance_note(repeated(smooth, cells), cavity))
    if cavity:
        notes.append("OPA has no RF cavity, so an OPA file holds the ring without it.")
    if isinstance(smooth, CellOptics):
        return cell_reference(smooth, sliced, design.slices, design.method, cells, ring), ring
    return lattice_reference(design.lattice, ring), ring


def _template_note(design: Design) -> str:
    def figures(optics: Optics) -> str:
        emittance = f"{optics.emittance * 1e12:.4g} pm" if optics.emittance else "no damping"
        return f"tunes {optics.tune_x:.6f} and {optics.tune_y:.6f}, Jx = {optics.jx:.4g} and {emittance}"

    return (
        f"One cell of magnets has {figures(lattice_optics(one_cell(design)))}; its smooth template "
        f"{figures(design.optics)}."
    )


def _model_notes(design: Design, smooth: CellOptics) -> Iterator[str]:
    if equal_cells(design) > 1:
        yield (
            f"The files hold a ring of {equal_cells(design)} cells; tunes, chromaticity and "
            "integrals are shown per cell."
        )
    if design.cell.model == "paper":
        yield (
            "The targets were met in the paper's model. A lattice file has weak focusing, so the analytic "
            "column is the full model at the same k and m: its tune x is higher by "
            f"{smooth.tune_x - design.optics.tune_x:.2e}."
        )
    expanded_x, expanded_y = np.subtract(smooth.natural["expanded"], smooth.natural["exact"])
    paper_x, paper_y = np.subtract(smooth.natural["paper"], smooth.natural["exact"])
    yield (
        "Each engine is compared with the chromaticity of its own Hamiltonian. Per cell, the expanded one "
        f"(pyAT, OPA, MAD-X TRACK) minus the exact one is ({expanded_x:+.2e}, {expanded_y:+.2e}), and the "
        f"paper's formula minus the exact one is ({paper_x:+.2e}, {paper_y:+.2e})."
    )


def _acceptance_note(ring: Optics, cavity: Element | None) -> str:
    low, high = rf.momentum_acceptance(ring, cavity)
    bucket = f"of {100 * low:+.3g} % to {100 * high:+.3g} %"
    if not cavity:
        if high - low < 0.3:
            bucket += " at any RF voltage"
        else:
            bucket = "that only the RF voltage limits"
    return (
        f"Momentum compaction {ring.momentum_compaction:.4g} and its second order "
        f"{ring.second_order_compaction:.4g} leave a momentum acceptance {bucket}."
    )


def _too_coarse(design: Design, smooth: CellOptics, fault: str) -> str:
    """The message for too few slices, with the number that would pass."""
    enough = slices_that_pass(smooth, design.method, design.slices)
    remedy = f"slices = {enough} would pass" if enough else f"not even {bounds.MAX_SLICES} would pass"
    return f"{design.slices} slices {fault}: {remedy}."
