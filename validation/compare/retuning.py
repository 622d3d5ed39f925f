"""Retune a lattice file until its own code gives the targets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.reading import lattice_file, read_file
from mathieu_bridge.codes.table import format_of
from mathieu_bridge.exporters.madx_strengths import SUFFIX, strengths_file
from mathieu_bridge.exporters.pipeline import Written, contents, render
from mathieu_bridge.exporters.target import MARK
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.matching.solver import aim_beside
from mathieu_bridge.physics.figures import Figures
from mathieu_bridge.retuning.new_currents import (
    Retuned,
    check_has_integer_parts,
    checked_targets,
    retuned_with,
    retuner_for,
)
from mathieu_bridge.retuning.retuner import Currents
from mathieu_bridge.support.arrays import Pair, Real
from mathieu_bridge.support.errors import InputError, MatchError
from mathieu_bridge.support.files import (
    PathLike,
    check_replaceable,
    check_targets,
    keeping_inputs,
    scratch_folder,
    write_files,
)
from mathieu_bridge.support.progress import Progress, silent

from .against_model import read_back
from .own_optics import own_figures

_KEYS = ("tune_x", "tune_y", "chromaticity_x", "chromaticity_y")
_TOLERANCES = np.array([1e-6, 1e-6, 1e-3, 1e-3])
_ROUNDS = 8


class RetunedFile(NamedTuple):
    retuned: Retuned[Lattice]
    """Its tunes and chromaticities are those of the files' own codes."""
    written: Written


def rendered(source: LatticeFile, ring: Lattice, changed: Lattice, target: Path, force: bool) -> Written:
    """In the source's own format, unless the target's extension names another, or a file of strengths."""
    if target.suffix.lower() != SUFFIX:
        is_own = target.suffix.lower() in (*source.entry.suffixes, source.path.suffix.lower())
        return render(changed, target, force, source.entry if is_own else format_of(target))
    if source.entry.key != "madx":
        raise InputError(
            f"{target}: a file of strengths is for MAD-X, and {source.path.name} is no MAD-X file."
        )
    check_replaceable(target, MARK)
    return Written(target, (), (), strengths_file(ring, changed), ring.name)


def _in_own_code(source: LatticeFile, written: Written, lattice: Lattice) -> Figures:
    with scratch_folder() as folder:
        file = LatticeFile(folder / written.path.name, format=written._format)
        file.path.write_bytes(written.data)
        if written._format is None:
            return own_figures(replace(source, strengths=(*source.strengths, file.path)), lattice)
        if not file.entry.holds_energy:
            file = replace(file, energy=lattice.energy)
        if not file.entry.runs_here:
            lattice = read_back(file, lattice.energy)
        return own_figures(file, lattice)


def _working_point(figures: Figures) -> Real:
    return np.array([figures[key] for key in _KEYS], dtype=float)


def retuned_file(
    file: LatticeFile,
    ring: Lattice,
    target: Path,
    tunes: Pair | None,
    chromaticity: Pair | None,
    tune_families: Sequence[str],
    chromatic_families: Sequence[str],
    force: bool,
    progress: Progress,
) -> RetunedFile:
    """In memory, for the `ring` that was read from `file`.

    Our optics are aimed beside the targets, by as much as the code differs from them.
    """
    rendered(file, ring, ring, target, force)  # a ring that cannot be written is refused at once
    progress("measuring the response to each family")
    retuner = retuner_for(ring, bool(tunes), bool(chromaticity), tune_families, chromatic_families, force)
    if tunes:
        check_has_integer_parts(tunes, retuner.tunes)
    progress(f"running {file.path.name} as it stands")
    before = own_figures(file, ring)
    own = _working_point(before)
    wanted = np.array([*(tunes or own[:2]), *(chromaticity or own[2:])])
    is_held = np.repeat([bool(tunes), retuner.holds_chromaticity], 2)

    @cache
    def tried(*aims: float) -> tuple[Currents, Written, Figures]:
        currents = retuner.currents((aims[0], aims[1]) if tunes else None, (aims[2], aims[3]))
        lattice = retuner.supplies.ring(*currents)
        written = rendered(file, ring, lattice, target, force)
        progress("running the result as it stands")
        return currents, written, _in_own_code(file, written, lattice)

    found = aim_beside(
        lambda aims: np.where(is_held, _working_point(tried(*aims)[2]), wanted),
        wanted - own + [*retuner.tunes, *retuner.chromaticity],
        wanted,
        _TOLERANCES,
        _ROUNDS,
    )
    currents, written, after = tried(*found.x)
    if missed := [
        f"{key.replace('_', ' ')} by {miss:+.3g}"
        for key, miss, tolerance in zip(_KEYS, found.targeted, _TOLERANCES, strict=True)
        if not abs(miss) <= tolerance
    ]:
        raise MatchError(
            f"In {after['code']} the retuned ring misses {', '.join(missed)}. That code does not follow our "
            "optics of this file; `validate` shows where they differ."
        )
    done: Retuned[Lattice] = retuned_with(retuner, currents)
    codes = " before, and of ".join(dict.fromkeys((str(before["code"]), str(after["code"]))))
    done = replace(
        done,
        before={**done.before, **dict(zip(_KEYS, own.tolist(), strict=True))},
        after={**done.after, **dict(zip(_KEYS, _working_point(after).tolist(), strict=True))},
        notes=(*done.notes, f"The tunes and chromaticities are those of {codes}."),
    )
    return RetunedFile(done, written)


@keeping_inputs()
def write_retuned(
    source: PathLike,
    target: PathLike,
    tunes: Sequence[float] | None = None,
    chromaticity: Sequence[float] | None = None,
    *,
    tune_families: Sequence[str] = (),
    chromatic_families: Sequence[str] = (),
    segment: str | None = None,
    energy: float | None = None,
    format: str | None = None,
    strengths: PathLike | Sequence[PathLike] = (),
    run_programs: bool = False,
    force: bool = False,
    progress: Progress = silent,
) -> Retuned[Lattice]:
    """`rings.retune` for a lattice file, with the targets met in the code of the file that is written.

    That code gives the tunes to 1e-6 and the chromaticity to 1e-3. For OPA, and for elegant where it is not
    installed, our formula for the code stands in.

    Parameters
    ----------
    source, target : path
        For a MAD-X source, a target NAME.str gets only the strengths that change.
    tunes, chromaticity, tune_families, chromatic_families, force
        As for `rings.retune`.
    segment, energy, format, strengths, run_programs
        As for `read_lattice`.
    progress : callable
        Called with a line of text at each stage.

    Returns
    -------
    Retuned
        With the tunes and chromaticities of the files' own codes.

    Examples
    --------
    >>> done = write_retuned("lattices/host.opa", "moved.madx", tunes=(15.18, 6.64))
    >>> round(done.after["tune_x"], 5)
    15.18
    """
    targets = checked_targets(tunes, chromaticity)
    file = lattice_file(source, segment, energy, format, strengths, run_programs)
    check_targets([Path(target)], [file.path, *file.strengths])
    progress(f"reading {file.path.name}")
    done = retuned_file(
        file, read_file(file), Path(target), *targets, tune_families, chromatic_families, force, progress
    )
    write_files(contents([done.written]), named=[Path(target)])
    return done.retuned
