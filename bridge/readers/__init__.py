"""Lattice files in, neutral lattices out."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

from ..engines.formats import format_of
from ..lattice.model import Lattice
from ..physics.constants import ELECTRON_MASS
from ..support.errors import InputError
from ..support.files import PathLike


def read_as_is(path: Path, segment: str | None = None) -> Lattice:
    """Read a file without judging its beam energy."""
    reader = format_of(path).reader
    if reader is None:
        raise InputError(f"{path}: {format_of(path).title} files can be written but not read.")
    lattice: Lattice = import_module(f"{__name__}.{reader}").read(path, segment)
    return lattice


def read_lattice(path: PathLike, segment: str | None = None, energy: float | None = None) -> Lattice:
    """Read an OPA, MAD-X, pyAT or Xsuite file. MAD-X and pyAT `.m` files are programs, and are run.

    `segment` names an OPA segment, a MAD-X sequence or line, or a variable of a `.mat` file.
    `energy` [eV] replaces that of the file.
    """
    lattice = read_as_is(Path(path), segment)
    energy = lattice.energy if energy is None else energy
    if not 2 * ELECTRON_MASS <= energy <= 1e12:
        raise InputError(f"{path}: {energy / 1e9:g} GeV is no energy for an electron ring. Check its unit.")
    return replace(lattice, energy=energy)
