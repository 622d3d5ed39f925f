"""The `at.Lattice` in a .json, .mat, .m or .repr file. pyAT's own loaders would run what a file says."""

import contextlib
import copy
import io
import json
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from ...physics.constants import SPEED_OF_LIGHT
from ...support import bounds
from ...support.errors import EngineError, InputError
from ...support.files import read_bytes, read_text
from ..lattice_file import LatticeFile
from .classes import check_names, element_of, usual_variable
from .conventions import FOREIGN_METHOD, import_at
from .repr_file import read_repr

_loader: ContextVar[Callable[[LatticeFile], Any]] = ContextVar("loader")


@contextlib.contextmanager
def loading_once() -> Iterator[None]:
    """For a while, pyAT loads each file only once. All who ask for it then share one ring."""
    token = _loader.set(cache(_load_ring))
    try:
        yield
    finally:
        _loader.reset(token)


def load_ring(file: LatticeFile) -> Any:
    """The `at.Lattice` in a file."""
    return _loader.get(_load_ring)(file)


def ring_to_run(file: LatticeFile) -> Any:
    """The `at.Lattice` in a file, if pyAT has all its pass methods."""
    ring = load_ring(file)
    for e in ring:
        if hasattr(e, FOREIGN_METHOD):
            raise EngineError(
                f"it has no pass method {getattr(e, FOREIGN_METHOD)}, which {e.FamName!r} names"
            )
    return ring


def _load_ring(file: LatticeFile) -> Any:
    import_at()  # it sets filters for its warnings, which ours must come after
    try:
        with warnings.catch_warnings(action="ignore"):
            return _ring_of(file, *_content(file))
    except InputError as error:
        raise InputError(f"{file.path}: {str(error).removeprefix(f'{file.path}: ')}") from None
    except Exception as error:  # the parsers and pyAT's classes raise whatever they meet
        raise InputError(f"{file.path}: pyAT cannot load it: {type(error).__name__}: {error}") from None


def _content(file: LatticeFile) -> tuple[dict[str, Any], list[Any]]:
    """The ring's attributes and its elements."""
    key = file.entry.key
    if key == "mat":
        return _read_mat(read_bytes(file.path, bounds.LATTICE_FILE_BYTES), file.segment)
    text = read_text(file.path, bounds.LATTICE_FILE_BYTES if key == "json" else bounds.PARSED_FILE_BYTES)
    if not text.strip():
        raise InputError("the file is empty.")
    if key == "m":
        from .m_file import read_m

        return {}, [copy.copy(e) for e in read_m(text, file.path.stem, file.segment)]
    if file.segment:
        raise InputError(f"it holds one lattice, so there is no {file.segment!r} to choose.")
    if key == "repr":
        return read_repr(text)
    content = json.loads(text)
    return content.get("properties", {}), [element_of(entry) for entry in content["elements"]]


def _read_mat(data: bytes, chosen: str | None) -> tuple[dict[str, Any], list[Any]]:
    import h5py
    import scipy.io

    stream: Any = io.BytesIO(data)
    if scipy.io.matlab.matfile_version(stream)[0] < 2:
        variables = scipy.io.loadmat(stream, simplify_cells=True)
        cells = [name for name, _, kind in scipy.io.whosmat(stream) if kind == "cell"]
    else:
        with h5py.File(stream) as root:
            cells = [name for name in root if root[name].attrs.get("MATLAB_class") == b"cell"]
            variables = {name: _from_hdf5(root[name]) for name in root if name in (*cells, "GLOBVAL")}
    name = chosen or usual_variable(cells)
    if name not in cells:
        raise InputError(f"it has no cell array {name!r}. Choose among: {', '.join(cells)}.")
    entries = [_with_texts(entry) for entry in np.ravel(variables[name])]
    old_energy = variables.get("GLOBVAL", {}).get("E0")
    takes_it = old_energy and not any("Energy" in entry for entry in entries)
    return {"energy": float(old_energy)} if takes_it else {}, [element_of(entry) for entry in entries]


def _with_texts(value: Any) -> Any:
    """scipy loads an empty text as an empty array."""
    if isinstance(value, dict):
        return {key: _with_texts(entry) for key, entry in value.items()}
    return "" if isinstance(value, np.ndarray) and value.dtype.kind == "U" and not value.size else value


def _from_hdf5(node: Any) -> Any:
    """A value in a file of version 7.3, which holds arrays transposed, and an empty one as its shape."""
    kind = node.attrs.get("MATLAB_class")
    if hasattr(node, "keys"):
        return {key: _from_hdf5(node[key]) for key in node}
    if node.external or node.is_virtual or node.nbytes > bounds.LATTICE_FILE_BYTES:
        raise InputError(f"{node.name} is kept in another file, or is too large.")
    values: Any = np.zeros(0) if node.attrs.get("MATLAB_empty") else np.squeeze(node[()].T)
    if kind == b"cell":
        return [_from_hdf5(node.file[reference]) for reference in values.flat]
    return "".join(map(chr, values.flat)) if kind == b"char" else values[()]


def _ring_of(file: LatticeFile, attributes: dict[str, Any], elements: list[Any]) -> Any:
    at = import_at()

    def fill(settings: dict[str, Any]) -> Iterator[Any]:
        """pyAT's way to build a ring: yield its elements, and complete its settings."""
        settings |= attributes | ({} if file.energy is None else {"energy": file.energy})
        if file.entry.key in ("m", "mat"):  # these keep the ring's attributes in an element
            yield from at.params_filter(settings, at.load.matfile.ringparam_filter, at.no_filter, elements)
        else:
            yield from elements
        _complete(at, settings, elements)

    ring = at.Lattice(iterator=fill)
    for cavity in ring.select(at.RFCavity):
        cavity.HarmNumber = cavity.HarmNumber or round(cavity.Frequency * ring.cell_length / SPEED_OF_LIGHT)
    return ring


def _complete(at: Any, settings: dict[str, Any], elements: list[Any]) -> None:
    check_names(at.Lattice, settings)
    if not settings.get("energy"):
        raise InputError("it holds no beam energy. Give one with `energy=`.")
    if isinstance(settings.get("particle"), dict):
        settings["particle"] = at.Particle(**settings["particle"])
    # pyAT makes an array with an entry for each RF bucket.
    in_period = settings.get("_frequency", 0) * sum(e.Length for e in elements) / SPEED_OF_LIGHT
    in_period = max(in_period, settings.get("cell_harmnumber", 0), settings.get("_cell_harmnumber", 0))
    buckets = max(in_period * settings.get("periodicity", 1), settings.get("harmonic_number", 0))
    if buckets > bounds.RF_BUCKETS:
        raise InputError(f"its harmonic number is {buckets:.0f}, past the limit of {bounds.RF_BUCKETS}.")
