"""Xsuite itself, imported on use, and its loader."""

import contextlib
import io
import json
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from ...physics.constants import ELECTRON_MASS
from ...support import bounds
from ...support.errors import EngineError, InputError
from ...support.files import read_text
from ..lattice_file import LatticeFile

NAMES = {"e1": "edge_entry_angle", "e2": "edge_exit_angle", "solenoid": "ks"}
"""Xsuite's attributes for those of our fields that it calls otherwise."""


def import_xtrack() -> Any:
    try:
        import xtrack
    except ImportError:
        raise EngineError(
            'Xsuite is missing. In the checkout, install it with: pip install ".[xsuite]"'
        ) from None
    return xtrack


CODE = "xsuite"
ALIGNMENT_KEYS = ("shift_x", "shift_y", "shift_s", "rot_y_rad", "rot_x_rad", "rot_s_rad_no_frame")
"""The attributes of a misalignment, in the order of `Misalignment`."""
STEERING = {(kind, plane): f"steering_{kind}s_{plane}" for kind in ("monitor", "corrector") for plane in "xy"}
"""The lists of names in which a line holds the devices for `correct_trajectory`."""
KIND_KEY = "device"
"""In an element's `extra`: the kind of a monitor or a corrector that is in none of those lists."""


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        yield


def in_four_dimensions(line: Any) -> Any:
    """Switch the line's cavities and radiation off, and return it."""
    line.configure_radiation(model=None)
    line.discard_tracker()
    for e in line.element_dict.values():
        if type(e).__name__ == "Cavity":
            e.voltage = 0
    return line


def load_line(file: LatticeFile, expressions: list[Any] | None = None) -> Any:
    """The `xtrack.Line` in a file that holds a line or an environment. `expressions` gets their texts."""
    xt = import_xtrack()
    text = read_text(file.path, bounds.LATTICE_FILE_BYTES)
    try:
        with quiet(), contextlib.redirect_stderr(io.StringIO()):
            hook = partial(_without_code, [] if expressions is None else expressions)
            content = json.loads(text, object_hook=hook)
            line = _chosen_line(xt, content, file.segment)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    except Exception as error:  # the loader raises whatever its parser meets
        raise InputError(f"{file.path}: Xsuite cannot load it: {type(error).__name__}: {error}") from None
    undefined = next((name for name in line.element_names if name not in line.element_dict), None)
    if undefined is not None:
        raise InputError(f"{file.path}: the line uses the element {undefined!r}, which it does not define.")
    if file.energy is not None:
        particle = line.particle_ref
        mass, charge = (ELECTRON_MASS, -1) if particle is None else (particle.mass0, particle.q0)
        line.particle_ref = xt.Particles(mass0=mass, q0=charge, energy0=file.energy)
    if line.particle_ref is None:
        raise InputError(f"{file.path}: the line has no particle_ref, so no energy. Give one with `energy=`.")
    return line


def _without_code(expressions: list[Any], table: dict[str, Any]) -> dict[str, Any]:
    """Xsuite runs a file's expressions as Python, and compiles its `config` as C.

    The file also holds the value of each variable and attribute, so the `expressions` are set aside as text.
    """
    if "_var_manager" in table:
        expressions.extend(table["_var_manager"])
        table["_var_manager"] = []
    if "config" in table and table.keys() & {"element_names", "elements", "composer"}:  # a line
        for name, value in dict(table["config"]).items():
            if not name.isidentifier() or not isinstance(value, int | float | None):
                raise InputError(f"its config sets {name!r} to {value!r}. Give a number, true or false.")
    return table


def _chosen_line(xt: Any, content: dict[str, Any], wanted: str | None) -> Any:
    if "lines" not in content:
        if wanted:
            raise InputError(f"it holds one line, so there is no {wanted!r} to choose.")
        return xt.Line.from_dict(content.get("line", content), verbose=False, with_progress=False)
    environment = xt.Environment.from_dict(content)
    lines = dict(environment.lines)
    for line in lines.values():
        if line.mode == "compose":
            line.end_compose()
    if wanted is None:  # a ring is longer than any of its parts
        longest = max((len(line) for line in lines.values()), default=0)
        candidates = [name for name, line in lines.items() if len(line) == longest]
        wanted = candidates[0] if len(candidates) == 1 else None
    if wanted not in lines:
        raise InputError(f"choose one of its lines with `segment=`: {', '.join(lines) or 'it has none'}.")
    line = lines[wanted]
    if line.particle_ref is None and environment.particle_ref is not None:
        line.particle_ref = environment.particle_ref.copy()
    return line


def has_exact_chromaticity(e: Any) -> bool:
    """Whether the element's chromatic terms are those of MAD-X. Xsuite's default edges are linear."""
    if hasattr(e, "_parent"):
        return False
    if type(e).__name__ not in ("Bend", "RBend"):
        return not getattr(e, "hxl", 0) and type(e).__name__ != "DipoleEdge"
    is_active = e.edge_entry_active and e.edge_exit_active
    full_edges = is_active and e.edge_entry_model == e.edge_exit_model == "full"
    fringe = e.edge_entry_fint * e.edge_entry_hgap or e.edge_exit_fint * e.edge_exit_hgap
    slanted = e.edge_entry_angle or e.edge_exit_angle or type(e).__name__ == "RBend"
    exact_body = not e.model.startswith(("mat-kick", "drift-kick"))
    return bool(full_edges and exact_body and not fringe and not (e.k1 and slanted))


def has_linear_edges(bend: Any) -> bool:
    """Whether it has an exact body between thin lenses, as Xsuite's bends have by default."""
    return not bend.model.startswith(("mat-kick", "drift-kick")) and not any(
        getattr(bend, f"edge_{side}_active")
        and getattr(bend, f"edge_{side}_model") not in ("linear", "suppressed")
        for side in ("entry", "exit")
    )
