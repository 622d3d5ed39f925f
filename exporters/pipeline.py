"""The steps of every export: fit the elements to the format, make the names legal, render, write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Literal, NamedTuple

from mathieu_bridge.codes.table import DEFAULT_FORMATS, Format, format_named, format_of
from mathieu_bridge.lattice.element import Element, with_origin
from mathieu_bridge.lattice.line import Item, Line
from mathieu_bridge.lattice.losses import Loss, graded, texts_of
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice
from mathieu_bridge.lattice.names import plain_name
from mathieu_bridge.optics.tolerances import LARGE, change_of_optics
from mathieu_bridge.support.errors import FormatError
from mathieu_bridge.support.files import PathLike, check_replaceable, write_files

from .fitting import fit, stands_for_element
from .naming import legal_names, rename, with_numbered_devices
from .target import MARK, Writer
from .variables import PLAIN_NUMBERS, listing_numbers, sayable

HamiltonianChoice = Literal["exact", "expanded"] | None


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
    _format: str | None = field(default=None, repr=False, kw_only=True)
    _companions: Mapping[Path, bytes] = field(default_factory=dict, repr=False, kw_only=True)

    def __fspath__(self) -> str:
        return str(self.path)


class Prepared(NamedTuple):
    """A lattice with only the elements and names that a format allows."""

    lattice: Lattice
    losses: tuple[Loss, ...]
    renamed: tuple[tuple[str, str], ...]


def _target(entry: Format, lattice: Lattice) -> Writer:
    target: Writer = import_module(f".{entry.exporter}", __package__).WRITER
    if entry.exporter == "pyat" and lattice.hamiltonian == "exact":
        return replace(target, skew_bends=False)  # that pass method ignores skew fields
    return target


def fitted_to_format(lattice: Lattice, entry: Format) -> Lattice:
    """The lattice as a file of this format holds it."""
    return fit(lattice, _target(entry, lattice), entry.title)[0]


def remaining_losses(lattice: Lattice, entry: Format) -> tuple[Loss, ...]:
    """The lattice's losses, without those that a file of this format gets back."""
    return tuple(loss for loss in lattice.losses if loss.kept_in != entry.exporter)


def _as_elements_again(line: Line, code: str) -> Line:
    """Each line that was made of one element of this code becomes a stand-in for that element."""
    done: dict[int, Item] = {}
    for item in line.definitions():
        if isinstance(item, Element):
            done[id(item)] = item
        elif item.origin is not None and stands_for_element(item, code):
            stand_in = Element(item.name, "drift", item.length, formulas=item.elements[0].formulas)
            done[id(item)] = with_origin(stand_in, code, item.origin.data, energy=item.origin.energy)
        else:
            done[id(item)] = line = Line(item.name, tuple(done[id(part)] for part in item.items))
    return line


def _with_its_variables(
    lattice: Lattice, target: Writer, title: str
) -> tuple[Lattice, tuple[Loss, ...], list[tuple[str, str]]]:
    if target.variables is None or PLAIN_NUMBERS.get():
        is_lost = lattice.declared and not PLAIN_NUMBERS.get()
        return lattice.as_numbers(), (Loss(f"variables become numbers in {title}"),) if is_lost else (), []
    if target.names_each_device:
        lattice = with_numbered_devices(lattice)
    return sayable(lattice, target.operators, partial(legal_names, rule=target.variables))


def prepared(lattice: Lattice, entry: Format, force: bool, what: str) -> Prepared:
    """The lattice as the format's writer takes it. `what` names the output in an error."""
    if entry.exporter == "pyat" and lattice.linear_faces:
        lattice = with_hamiltonian(lattice, lattice.nominal_hamiltonian)
    target = _target(entry, lattice)
    lattice, of_variables, new_names = _with_its_variables(lattice, target, entry.title)
    fitted, losses = fit(lattice, target, entry.title)
    if texts_of(losses, "optics", "approximate") and (change := change_of_optics(lattice, fitted)):
        losses = graded(losses, change[0] > LARGE, change[1])
    losses = remaining_losses(lattice, entry) + losses + of_variables
    grave = texts_of(losses, "optics")
    if grave and not force:
        raise FormatError(f"{what} would change the optics: {'; '.join(grave)}. Pass `force=True` to go on.")
    if lattice.origin is not None and lattice.origin.code == target.code:
        fitted = replace(fitted, line=_as_elements_again(fitted.line, target.code))
    # These two formats take any name. The others are text that an engine parses.
    rule = replace(target.names, spares_origins=entry.key in ("json", "mat"))
    named, renamed = rename(target.arrange(fitted), rule, target.code)
    return Prepared(named, losses, (*renamed, *new_names))


def with_hamiltonian(source: Lattice | HasLattice, hamiltonian: HamiltonianChoice) -> Lattice:
    """The lattice, set to be written for pyAT with this Hamiltonian; with None, with its own."""
    lattice = as_lattice(source)
    return lattice if hamiltonian is None else replace(lattice, hamiltonian=hamiltonian, linear_faces=False)


def render(lattice: Lattice, path: Path, force: bool = False, entry: Format | None = None) -> Written:
    """The file for `path`, in memory."""
    entry = entry or format_of(path)
    check_replaceable(path, MARK)
    ready = prepared(lattice, entry, force, f"Writing {path.name}")
    target = _target(entry, lattice)
    as_numbers: list[Loss] = []
    with listing_numbers(ready.lattice, target.code, as_numbers):
        data = target.render(ready.lattice, entry.suffixes[0])
    losses = (*ready.losses, *as_numbers, *target.lost_in_file(ready.lattice, entry.suffixes[0]))
    beside = target.companions(ready.lattice, path.name)
    companions = {path.with_suffix(suffix): text for suffix, text in beside.items() if suffix != path.suffix}
    name = ready.lattice.name
    return Written(path, losses, ready.renamed, data, name, _format=entry.key, _companions=companions)


def rendered_bytes(lattice: Lattice, entry: Format) -> tuple[bytes, Lattice]:
    """A file's content whatever it loses, and the lattice as it stands there. No file is looked at."""
    ready = prepared(lattice, entry, True, "Writing").lattice
    return _target(entry, lattice).render(ready, entry.suffixes[0]), ready


def render_all(lattice: Lattice, folder: Path, formats: Iterable[str], force: bool = False) -> list[Written]:
    entries = dict.fromkeys(format_named(key) for key in ([formats] if isinstance(formats, str) else formats))
    stem = plain_name(lattice.name)
    return [render(lattice, folder / f"{stem}{entry.suffixes[0]}", force) for entry in entries]


def contents(files: Iterable[Written]) -> Mapping[Path, bytes]:
    """With the files that go beside them, such as elegant's run file."""
    found: dict[Path, bytes] = {}
    for file in files:
        found |= {file.path: file.data, **file._companions}
    return found


def export(
    lattice: Lattice | HasLattice,
    folder: PathLike,
    formats: Iterable[str] = DEFAULT_FORMATS,
    *,
    force: bool = False,
    hamiltonian: HamiltonianChoice = None,
) -> list[Written]:
    """Write a lattice under its own name in several formats: all of the files or none.

    Parameters
    ----------
    lattice : Lattice or Design
    folder : path
    formats : sequence of str
        Of "madx", "json" (pyAT), "mat", "m", "repr", "opa", "xsuite", "elegant" and "bmad".
    force : bool
        Accept losses that change the optics.
    hamiltonian : {"exact", "expanded"}, optional
        For pyAT: "exact" gives the bends the pass method that has MAD-X's chromaticity. By default a
        lattice keeps that of the code it came from, and a design gets "expanded".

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
    files = render_all(with_hamiltonian(lattice, hamiltonian), Path(folder), formats, force)
    write_files(contents(files))
    return files


def write_lattice(
    lattice: Lattice | HasLattice,
    path: PathLike,
    *,
    force: bool = False,
    hamiltonian: HamiltonianChoice = None,
) -> Written:
    """Write one file, in the format that its extension names.

    Parameters
    ----------
    lattice : Lattice or Design
    path : path
        A file that is there already is replaced only if this package wrote it.
    force : bool
        Accept losses that change the optics.
    hamiltonian : {"exact", "expanded"}, optional
        For pyAT: "exact" gives the bends the pass method that has MAD-X's chromaticity. By default a
        lattice keeps that of the code it came from, and a design gets "expanded".

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> write_lattice(read_lattice("lattices/host.opa"), "host.madx").losses
    ()
    """
    file = render(with_hamiltonian(lattice, hamiltonian), Path(path), force)
    write_files(contents([file]), named=[file.path])
    return file
