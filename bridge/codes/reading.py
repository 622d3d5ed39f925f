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
from .table import LIVE_OBJECTS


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


def read_as_is(file: LatticeFile) -> Lattice:
    """Read a file without judging its beam energy."""

    entry = file.entry

    if file.strengths and entry.key != "madx":
        raise InputError(f"{file.path}: files of strengths are for MAD-X, and this is a {entry.title} file.")
    lattice: Lattice = import_module(f".{entry.exporter}.reader", __package__).read(file)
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


def read_object(source: object) -> Lattice:
    """What a live object of another code holds now. The object is left as it is."""
    for kind in type(source).__mro__:
        if code := LIVE_OBJECTS.get(f"{kind.__module__.partition('.')[0]}.{kind.__name__}"):
            lattice: Lattice = import_module(f".{code}.reader", __package__).read_object(source)
            return lattice
    raise InputError(
        f"A Lattice or a Design is needed here, or one of {', '.join(LIVE_OBJECTS)}, and not a "
        f"{type(source).__name__}. Get one from load_design, read_lattice or slice_cell."
    )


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
        Or an `at.Lattice`, a cpymad `Madx` or an `xtrack.Line`, with no other argument but `energy`.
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
    if not isinstance(path, str | os.PathLike):
        if segment or format or strengths:
            raise InputError(f"segment, format and strengths are for a file, not a {type(path).__name__}.")
        lattice = read_object(path)
        return lattice if energy is None else replace(lattice, energy=energy)
    return read_file(lattice_file(path, segment, energy, format, strengths, run_programs))
