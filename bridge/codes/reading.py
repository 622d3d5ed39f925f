"""Lattice files in, neutral lattices out."""

import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from ..lattice.model import Lattice
from ..physics.constants import ELECTRON_MASS
from ..support.errors import InputError
from ..support.files import PathLike
from .lattice_file import LatticeFile


def lattice_file(
    path: PathLike,
    segment: str | None = None,
    energy: float | None = None,
    format: str | None = None,
    strengths: PathLike | Sequence[PathLike] = (),
    run_programs: bool = False,
) -> LatticeFile:
    """The arguments of `read_lattice` as one object."""
    if isinstance(strengths, str | os.PathLike):
        strengths = [strengths]
    return LatticeFile(Path(path), segment, energy, format, tuple(map(Path, strengths)), run_programs)


def read_as_is(file: Path | LatticeFile) -> Lattice:
    """Read a file without judging its beam energy."""
    if isinstance(file, Path):
        file = LatticeFile(file)
    entry = file.entry
    if entry.reader is None:
        raise InputError(f"{file.path}: {entry.title} files can be written but not read.")
    if file.strengths and entry.key != "madx":
        raise InputError(f"{file.path}: files of strengths are for MAD-X, and this is a {entry.title} file.")
    lattice: Lattice = import_module(f".{entry.reader}.reader", __package__).read(file)
    return lattice


def read_file(file: LatticeFile) -> Lattice:
    if file.energy is not None:
        _check_energy(file.path, file.energy)
    lattice = read_as_is(file)
    if file.energy is not None:
        return replace(lattice, energy=file.energy)
    _check_energy(file.path, lattice.energy)
    return lattice


def _check_energy(path: Path, energy: float) -> None:
    if not 2 * ELECTRON_MASS <= energy <= 1e12:
        raise InputError(f"{path}: {energy / 1e9:g} GeV is no energy for an electron ring. Check its unit.")


def read_lattice(
    path: PathLike,
    segment: str | None = None,
    energy: float | None = None,
    *,
    format: str | None = None,
    strengths: PathLike | Sequence[PathLike] = (),
    run_programs: bool = False,
) -> Lattice:
    """Read an OPA, MAD-X, AT, Xsuite, elegant or Bmad file.

    A Bmad file needs Bmad's program `tao`.

    Parameters
    ----------
    path : path
    segment : str, optional
        The OPA segment, MAD-X sequence, line of an Xsuite environment, elegant or Bmad line, or `.mat`
        variable.
    energy : float, optional
        In place of the file's [eV].
    format : str, optional
        "madx", "json", "mat", "m", "repr", "opa", "xsuite", "elegant" or "bmad". By default the extension
        tells, or else the content.
    strengths : path or sequence of paths
        More MAD-X files to run with this one.
    run_programs : bool
        Let a MAD-X, Bmad or elegant file start programs, and write outside its scratch folder.

    Returns
    -------
    Lattice
        Its `losses` list whatever the file holds and the lattice does not.

    Raises
    ------
    InputError, EngineError
        If the file cannot be read.

    Examples
    --------
    >>> read_lattice("lattices/host.opa").periods
    8
    """
    return read_file(lattice_file(path, segment, energy, format, strengths, run_programs))
