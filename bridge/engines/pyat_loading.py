"""pyAT's loaders, run on a clean copy of a file with what they insist on filled in."""

import contextlib
import io
import json
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from ..physics.constants import SPEED_OF_LIGHT
from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_bytes, read_text, scratch_folder
from .lattice_file import LatticeFile
from .pyat import import_at

# A backslash is taken as Python's escape, because pyAT's own writer uses it so.
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.|'')*'""")
_loaded: ContextVar[dict[LatticeFile, Any] | None] = ContextVar("loaded", default=None)


@contextlib.contextmanager
def loading_once() -> Iterator[None]:
    """For a while, pyAT loads each file only once. All who ask for it then share one ring."""
    token = _loaded.set({})
    try:
        yield
    finally:
        _loaded.reset(token)


def load_ring(file: LatticeFile) -> Any:
    """The `at.Lattice` in a file."""
    loaded = _loaded.get()
    if loaded is None:
        return _load_ring(file)
    if file not in loaded:
        loaded[file] = _load_ring(file)
    return loaded[file]


def _load_ring(file: LatticeFile) -> Any:
    suffix = file.entry.suffixes[0]
    if file.segment and suffix not in (".mat", ".lte"):
        raise InputError(f"{file.path}: it holds one lattice, so there is no {file.segment!r} to choose.")
    options: dict[str, Any] = {}
    if file.segment:
        options["use"] = file.segment
    if file.energy is not None:
        options["energy"] = file.energy
    data = _clean_copy(file.path, suffix)
    with scratch_folder() as folder, warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        copy = folder / f"lattice{suffix}"
        copy.write_bytes(data)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                ring = _load(copy, options)
        except InputError as error:
            raise InputError(f"{file.path}: {error}") from None
        except Exception as error:  # the loaders raise whatever their parsers meet
            raise InputError(f"{file.path}: {_cause(error)}") from None
    for warning in heard:
        if "skipped" in str(warning.message) or "Unknown class" in str(warning.message):
            raise InputError(f"{file.path}: pyAT would leave out an element: {warning.message}")
    return ring


def _cause(error: Exception) -> str:
    if "energy is not defined" in str(error):
        return "it holds no beam energy. Give one with --energy-gev (in Python, energy=)."
    return f"pyAT cannot load it: {type(error).__name__}: {error}"


def _clean_copy(path: Path, suffix: str) -> bytes:
    """pyAT's loaders take only plain text."""
    if suffix == ".mat":
        data = read_bytes(path, bounds.LATTICE_FILE_BYTES)
    else:
        text = read_text(path, bounds.LATTICE_FILE_BYTES)
        if suffix in (".m", ".repr"):
            lines = [line.strip() for line in text.split("\n")]
            text = "\n".join(line for line in lines if line and not line.startswith("%"))
        if suffix == ".m":
            _check_is_listing(path, text)
            text = _QUOTED.sub(_as_python_text, text)
        data = _json_escaped(text) if suffix == ".json" else text.encode("ascii", "backslashreplace")
    if not data.strip():
        raise InputError(f"{path}: the file is empty.")
    return data


def _as_python_text(quoted: re.Match[str]) -> str:
    """A MATLAB text as pyAT can take it: it splits at commas and parentheses, and drops a doubled quote."""
    quote = quoted[0][0]

    def escaped(found: re.Match[str]) -> str:
        return found[0] if found[0].startswith("\\") else f"\\x{ord(found[0][0]):02x}"

    return quote + re.sub(rf"\\.|{quote}{quote}|[,()]", escaped, quoted[0][1:-1]) + quote


def _check_is_listing(path: Path, text: str) -> None:
    """pyAT reads only an .m file that lists one element a line, as AT's `atwritem` writes it."""
    lines = text.split("\n", 2)
    if len(lines) < 3 or re.fullmatch(r"\w+\s*=\s*\{\s*(\.\.\.)?", lines[1]):
        return
    function = re.match(r"function\s+(?:\[?[\w, ]+\]?\s*=\s*)?([A-Za-z]\w*)", text)
    stem = re.sub(r"\W", "_", path.stem)
    call = f"RING = {stem};" if function and "=" in function[0] else f"{stem}; RING = THERING;"
    raise InputError(
        f"{path}: this is a MATLAB program, which only MATLAB can run. Run these two lines there, "
        f"and give the .mat file:\n  {call}\n  save('{stem}.mat', 'RING');"
    )


def _json_escaped(text: str) -> bytes:
    if not text.isascii():
        units = np.frombuffer(text.encode("utf-16-le"), dtype="<u2").tolist()
        text = "".join(chr(unit) if unit < 128 else f"\\u{unit:04x}" for unit in units)
    return text.encode()


def _load(copy: Path, options: dict[str, Any]) -> Any:
    at = import_at()
    if copy.suffix == ".mat":
        _choose_variable(copy, options)
    if copy.suffix == ".json":
        options["from_at"] = True
    try:
        ring = at.load_lattice(copy, **options)
    except TypeError as error:
        if "RFCavity" not in str(error) or copy.suffix not in (".json", ".mat"):
            raise
        _complete_cavities(copy, options.get("use", ""))
        ring = at.load_lattice(copy, **options)
        for cavity in ring.select(at.RFCavity):
            cavity.Energy = ring.energy
            cavity.HarmNumber = round(cavity.Frequency * ring.cell_length / SPEED_OF_LIGHT)
    if not ring.energy:
        raise ValueError("energy is not defined")
    return ring


def _choose_variable(copy: Path, options: dict[str, Any]) -> None:
    """Take the only cell array, whatever its name, and the energy that old files keep in GLOBVAL."""
    import scipy.io

    if scipy.io.matlab.matfile_version(copy)[0] >= 2:  # HDF5, whose variables pyAT lists itself
        return
    variables = {name: kind for name, _, kind in scipy.io.whosmat(copy)}
    rings = [name for name, kind in variables.items() if kind == "cell"]
    if "use" not in options:
        usual = [name for name in rings if name.upper() in ("RING", "THERING")]
        if len(rings) != 1 and not usual:
            raise InputError(f"choose the ring with --segment among its variables: {', '.join(variables)}.")
        options["use"] = (usual or rings)[0]
    if "GLOBVAL" in variables and "energy" not in options:
        content = scipy.io.loadmat(copy, simplify_cells=True)
        elements = np.ravel(content.get(options["use"], []))
        if "E0" in content["GLOBVAL"] and not any("Energy" in element for element in elements):
            options["energy"] = float(content["GLOBVAL"]["E0"])


def _complete_cavities(copy: Path, variable: str) -> None:
    """Give each cavity the harmonic number and the energy that pyAT needs, though it tracks with neither."""
    if copy.suffix == ".json":
        content = json.loads(copy.read_bytes())
        elements = content["elements"]
    else:
        import scipy.io

        elements = list(np.ravel(scipy.io.loadmat(copy, simplify_cells=True)[variable]))
    energy = max(element.get("Energy", 0.0) for element in elements)
    for element in elements:
        if "Frequency" in element and "Voltage" in element:
            element.setdefault("HarmNumber", 0)
            element.setdefault("Energy", energy)
    if copy.suffix == ".json":
        copy.write_text(json.dumps(content), encoding="ascii")
    else:
        cells = np.empty((len(elements), 1), dtype=object)
        cells[:, 0] = elements
        scipy.io.savemat(copy, {variable: cells}, long_field_names=True)
