"""The steps of every export: fit the elements to the format, make the names legal, render, write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from mathieu_bridge.engines.formats import DEFAULT_FORMATS, Format, format_named, format_of
from mathieu_bridge.lattice.losses import Loss
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.lattice.names import plain_name
from mathieu_bridge.support.errors import FormatError
from mathieu_bridge.support.files import PathLike, check_replaceable, write_files

from .fitting import fit
from .naming import rename
from .target import MARK, Target


@dataclass(frozen=True, eq=False)
class Written:
    """A lattice file that was written. It can be used wherever a path can.

    Attributes
    ----------
    path : Path
    losses : tuple of Loss
        What the file does not hold of the lattice, or of the lattice's source.
    renamed : tuple of (str, str)
        Each name that had to change, as (old, new).
    data : bytes
        The file's content.
    name : str
        What the whole lattice is called in the file.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> write_lattice(load_design("lattices/sls2.toml"), "cell.madx").name
    'sls2'
    """

    path: Path
    losses: tuple[Loss, ...]
    renamed: tuple[tuple[str, str], ...]
    data: bytes = field(repr=False)
    name: str = field(repr=False)

    def __fspath__(self) -> str:
        return str(self.path)


class Prepared(NamedTuple):
    """A lattice with only the elements and names that a format allows."""

    lattice: Lattice
    losses: tuple[Loss, ...]
    renamed: tuple[tuple[str, str], ...]


def _target(entry: Format) -> Target:
    target: Target = import_module(f".{entry.exporter}", __package__).TARGET
    return target


def fitted_to_format(lattice: Lattice, entry: Format) -> Lattice:
    """The lattice as a file of this format holds it."""
    return fit(lattice, _target(entry), entry.title)[0]


def prepared(lattice: Lattice, entry: Format, force: bool, what: str) -> Prepared:
    """The lattice as the format's writer takes it. `what` names the output in an error."""
    target = _target(entry)
    fitted, losses = fit(lattice, target, entry.title)
    losses = lattice.losses + losses
    grave = [loss.text for loss in losses if loss.changes_optics]
    if grave and not force:
        raise FormatError(
            f"{what} would change the optics: {'; '.join(grave)}. "
            "Pass --force (in Python, force=True) to go on."
        )
    named, renamed = rename(target.arrange(fitted), target.names)
    return Prepared(named, losses, renamed)


def render(lattice: Lattice, path: Path, force: bool = False) -> Written:
    """The file for `path`, in memory."""
    entry = format_of(path)
    check_replaceable(path, MARK)
    ready = prepared(lattice, entry, force, f"Writing {path.name}")
    data = _target(entry).render(ready.lattice, entry.suffixes[0])
    return Written(path, ready.losses, ready.renamed, data, ready.lattice.name)


def render_all(lattice: Lattice, folder: Path, formats: Iterable[str], force: bool = False) -> list[Written]:
    entries = dict.fromkeys(format_named(key) for key in ([formats] if isinstance(formats, str) else formats))
    stem = plain_name(lattice.name)
    return [render(lattice, folder / f"{stem}{entry.suffixes[0]}", force) for entry in entries]


def contents(files: Iterable[Written]) -> Mapping[Path, bytes]:
    return {file.path: file.data for file in files}


def export(
    lattice: Lattice | HasLattice,
    folder: PathLike,
    formats: Iterable[str] = DEFAULT_FORMATS,
    *,
    force: bool = False,
) -> list[Written]:
    """Write a lattice under its own name in several formats: all of the files or none.

    Parameters
    ----------
    lattice : Lattice or Design
    folder : path
    formats : sequence of str
        Of "madx", "json" (pyAT), "mat", "m", "opa", "xsuite" and "elegant".
    force : bool
        Accept losses that change the optics.

    Returns
    -------
    list of Written

    Raises
    ------
    FormatError
        If the lattice does not fit a format.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> [file.path.name for file in export(load_design("lattices/sls2.toml"), "out")]
    ['sls2.madx', 'sls2.json', 'sls2.opa']
    """
    files = render_all(as_lattice(lattice), Path(folder), formats, force)
    write_files(contents(files))
    return files


def write_lattice(lattice: Lattice | HasLattice, path: PathLike, *, force: bool = False) -> Written:
    """Write one file, in the format that its extension names.

    Parameters
    ----------
    lattice : Lattice or Design
    path : path
        A file that is there already is replaced only if this package wrote it.
    force : bool
        Accept losses that change the optics.

    Returns
    -------
    Written

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> write_lattice(read_lattice("lattices/host.opa"), "host.madx").losses
    ()
    """
    file = render(as_lattice(lattice), Path(path), force)
    write_files(contents([file]))
    return file
