"""pyAT itself, imported on use, and its loaders run on a clean copy of a file."""

import contextlib
import io
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..support import bounds
from ..support.errors import EngineError, InputError
from ..support.files import read_bytes, read_text


def import_at() -> Any:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            import at
    except ImportError as error:
        raise EngineError(
            f"pyAT is missing ({error}). Install it with: pip install accelerator-toolbox"
        ) from None
    return at


def load_ring(path: Path, variable: str | None = None, **options: object) -> Any:
    """The `at.Lattice` in a file. pyAT gets a clean copy, because its loaders take only plain UTF-8."""
    at, suffix = import_at(), path.suffix.lower()
    if suffix == ".mat":
        data = read_bytes(path, bounds.LATTICE_FILE_BYTES)
    else:
        text = read_text(path, bounds.LATTICE_FILE_BYTES)
        if suffix == ".m":
            text = "\n".join(row for line in text.split("\n") if (row := line.strip()) and row[0] != "%")
        data = text.encode("ascii", "backslashreplace") if suffix != ".json" else _json_escaped(text)
    if not data.strip():
        raise InputError(f"{path}: the file is empty.")
    if variable and suffix in (".mat", ".lte"):
        options["use"] = variable
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        copy = Path(folder) / f"lattice{suffix}"
        copy.write_bytes(data)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                ring = at.load_lattice(copy, **options)
        except Exception as error:  # the loaders raise whatever their parsers meet
            raise InputError(f"{path}: pyAT cannot load it: {type(error).__name__}: {error}") from None
    for warning in heard:
        if "skipped" in str(warning.message) or "Unknown class" in str(warning.message):
            raise InputError(f"{path}: pyAT would leave out an element: {warning.message}")
    return ring


def _json_escaped(text: str) -> bytes:
    if not text.isascii():
        units = np.frombuffer(text.encode("utf-16-le"), dtype="<u2").tolist()
        text = "".join(chr(unit) if unit < 128 else f"\\u{unit:04x}" for unit in units)
    return text.encode()


def roll_matrix(tilt: float) -> Any:
    """The 6 × 6 matrix that rolls pyAT's coordinates by `tilt` [rad] about the beam axis."""
    matrix = np.eye(6)
    matrix[:4, :4] = np.kron([[math.cos(tilt), math.sin(tilt)], [-math.sin(tilt), math.cos(tilt)]], np.eye(2))
    return matrix
