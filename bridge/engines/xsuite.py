"""Xsuite itself, imported on use, and its loader."""

import json
from pathlib import Path
from typing import Any

from ..support import bounds
from ..support.errors import EngineError, InputError
from ..support.files import read_text


def import_xtrack() -> Any:
    try:
        import xtrack
    except ImportError:
        raise EngineError(
            'Xsuite is missing. In the checkout, install it with: pip install ".[xsuite]"'
        ) from None
    return xtrack


def load_line(path: Path) -> Any:
    xt, text = import_xtrack(), read_text(path, bounds.LATTICE_FILE_BYTES)
    try:
        line = xt.Line.from_dict(json.loads(text), verbose=False, with_progress=False)
    except Exception as error:  # the loader raises whatever its parser meets
        raise InputError(f"{path}: Xsuite cannot load it: {type(error).__name__}: {error}") from None
    if line.particle_ref is None:
        raise InputError(f"{path}: the line has no particle_ref, so no energy. Set one and save it again.")
    return line
