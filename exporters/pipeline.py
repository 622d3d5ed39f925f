"""The steps of every export: fit the elements to the format, make the names legal, render, write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

from mathieu_bridge.engines.formats import DEFAULT_FORMATS, Format, format_named, format_of
from mathieu_bridge.lattice.losses import Loss
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.names import plain_name
from mathieu_bridge.support.errors import FormatError
from mathieu_bridge.support.files import PathLike, check_replaceable, write_files

from .fitting import fit
from .naming import rename
from .target import MARK, Target


@dataclass(frozen=True, eq=False)
class Written:
    """One file: what it could not hold, and the names that were changed, as (old, new)."""

    path: Path
    losses: tuple[Loss, ...]
    renamed: tuple[tuple[str, str], ...]
    data: bytes = field(repr=False)
    name: str = field(repr=False)
    """What the whole lattice is called in the file."""

    def __fspath__(self) -> str:
        return str(self.path)


def _target(entry: Format) -> Target:
    target: Target = import_module(f".{entry.exporter}", __package__).TARGET
    return target


def fitted_to_format(lattice: Lattice, entry: Format) -> Lattice:
    """The lattice as a file of this format holds it."""
    return fit(lattice, _target(entry), entry.title)[0]


def render(lattice: Lattice, path: Path, force: bool = False) -> Written:
    """The file for `path`, in memory."""
    entry = format_of(path)
    check_replaceable(path, MARK)
    target = _target(entry)
    fitted, losses = fit(lattice, target, entry.title)
    losses = lattice.losses + losses
    if not force and (grave := [loss.text for loss in losses if loss.changes_optics]):
        raise FormatError(
            f"Writing {path.name} would change the optics: {'; '.join(grave)}. "
            "Pass --force (in Python, force=True) to go on."
        )
    named, renamed = rename(target.arrange(fitted), target.names)
    return Written(path, losses, renamed, target.render(named, entry.suffixes[0]), named.name)


def render_all(lattice: Lattice, folder: Path, formats: Iterable[str], force: bool = False) -> list[Written]:
    entries = dict.fromkeys(format_named(key) for key in ([formats] if isinstance(formats, str) else formats))
    stem = plain_name(lattice.name)
    return [render(lattice, folder / f"{stem}{entry.suffixes[0]}", force) for entry in entries]


def contents(files: Iterable[Written]) -> Mapping[Path, bytes]:
    return {file.path: file.data for file in files}


def export(
    lattice: Lattice, folder: PathLike, formats: Iterable[str] = DEFAULT_FORMATS, *, force: bool = False
) -> list[Written]:
    """Write the lattice into `folder` under its name, in each format: all of the files or none."""
    files = render_all(lattice, Path(folder), formats, force)
    write_files(contents(files))
    return files


def write_lattice(lattice: Lattice, path: PathLike, *, force: bool = False) -> Written:
    """Write one file, in the format of its extension. `force` accepts losses that change the optics."""
    file = render(lattice, Path(path), force)
    write_files(contents([file]))
    return file
