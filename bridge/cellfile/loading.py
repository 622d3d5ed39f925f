"""From a cell file, or its tables, to a `Design`."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..achromats.tunnel import USUAL_SLICES, Tunnel, fill
from ..codes.table import is_named_as_lattice
from ..design.limits import Limits, excesses, magnets_peaks, warn_of_excess
from ..design.magnet_search import magnets_for
from ..fourier.cell import Cell
from ..imperfections.errors import Errors
from ..lattice.names import check_name, plain_name
from ..lattice.separate_magnets import Magnets
from ..optics.convergence import SlicingError, automatic_slices
from ..optics.linear import lattice_optics
from ..physics.beam_parameters import warn_about
from ..physics.operation import Operation
from ..plans.plans import Achromat
from ..retuning.edited_targets import retuned_if_edited, warn_if_redesigned
from ..rings.design import Design, as_built, built_achromat, design_of, fit_the_cell, one_cell
from ..support.bounds import whole_number
from ..support.errors import InputError, PhysicsWarning
from ..support.files import PathLike
from ..support.progress import Progress, silent
from . import schema
from .cell_table import cell_from, kept_from
from .messages import check, check_as
from .text import read_tables

_USABLE_STRAIGHT = 1.5
"""[m]"""


def load_design(
    path: PathLike | Mapping[str, Any], slices: int | None = None, *, progress: Progress = silent
) -> Design:
    """Read a cell file and find what it leaves open, such as k from the tunes.

    Parameters
    ----------
    path : path or dict
        The cell file, or a dict of its tables.
    slices : int, optional
        In place of the file's.
    progress : callable
        Called with a line of text at each step of a search for a ring.

    Raises
    ------
    InputError
        If the file is wrong, or describes no stable cell or ring.

    Examples
    --------
    >>> cell = {"length_m": 1.6, "angle_deg": 3.75, "tunes": [0.44, 0.34], "b": [-1.0]}
    >>> design = load_design({"beam": {"energy_gev": 2.4}, "cell": cell})
    >>> round(design.optics.tune_x, 6)
    0.44
    """
    if isinstance(slices, float):
        slices = whole_number("slices", slices)
    if isinstance(path, Mapping):
        return _design(check(_plain(path)), "cell", slices, progress)
    path = Path(path)
    tables = _tables_of(path)
    try:
        return _design(check(tables), plain_name(path.stem), slices, progress)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _tables_of(path: Path) -> dict[str, Any]:
    if is_named_as_lattice(path):
        others = "`optics`, `convert`, `upgrade`, `retune` and `optimise_aperture` take lattice files"
        raise InputError(f"{path} is a lattice file, and a cell file (.toml) is needed here. {others}.")
    return read_tables(path)


def load_tunnel(path: PathLike | Mapping[str, Any]) -> tuple[Tunnel, Errors, Operation | None]:
    """What a cell file gives of an achromat, with nothing searched for yet, its errors and its operation."""
    is_table = isinstance(path, Mapping)
    tables = _plain(path) if isinstance(path, Mapping) else _tables_of(Path(path))
    name = "cell" if isinstance(path, Mapping) else plain_name(Path(path).stem)
    try:
        file = check(tables)
        if not file.is_tunnel:
            raise InputError(
                "This needs a tunnel: [achromat] with the circumference, the straights and their β, and no "
                "whole [cell]. To keep a ring's cells and widen its aperture, use `optimise_aperture`."
            )
        errors = file.errors.over(Errors()) if file.errors else Errors()
        operation = file.operation.build() if file.operation else None
        return _tunnel(file, file.name or name, _limits(file), None, silent), errors, operation
    except InputError as error:
        raise type(error)(str(error) if is_table else f"{path}: {error}") from None


def _limits(file: schema.CellFile) -> Limits:
    limits: Limits = file.limits.build()
    return replace(limits, min_abs_compaction=file.cell.min_abs_compaction or limits.min_abs_compaction)


def _plain(value: Any) -> Any:
    """Python's tuples and NumPy's numbers and arrays as the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(key).lower(): _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value


def _design(file: schema.CellFile, default_name: str, slices: int | None, progress: Progress) -> Design:
    operation = file.operation.build() if file.operation else None
    design = _ideal_design(file, default_name, slices, progress)
    design = replace(design, operation=operation) if operation else design
    return replace(design, errors=file.errors.over(Errors())) if file.errors else design


def _ideal_design(file: schema.CellFile, default_name: str, slices: int | None, progress: Progress) -> Design:
    limits = _limits(file)
    name = default_name if file.name is None else file.name
    if file.is_tunnel:
        return _checked_achromat(design_of(fill(_tunnel(file, name, limits, slices, progress)), limits))
    table = file.ring or file.achromat
    plan = table.build() if table else None
    if file.achromat and plan and file.achromat.straight_m and file.cell.length_m:
        _check_own_straight(file.achromat.straight_m, plan.straight_length(file.cell.length_m))
    cell = cell_from(file, limits, plan)
    if slices is None:
        slices = _slices(file.slicing, cell)
    design = Design(name, cell, slices, file.slicing.method, limits, ring=plan, keep=kept_from(file.cell))
    if file.magnets:
        design = replace(design, magnets=_fitting_magnets(file.magnets, cell, limits))
    if isinstance(plan, Achromat):
        progress("building the achromat")
        return _checked_achromat(_with_layout(design, file.cell))
    if design.magnets:
        warn_about(lattice_optics(one_cell(design)))
        for excess in excesses(magnets_peaks(design.magnets, cell.energy, limits), limits):
            warnings.warn(f"In the magnets, {excess}.", PhysicsWarning, stacklevel=3)
    else:
        warn_about(design.optics)
        warn_of_excess(cell, limits)
    return design


def _check_own_straight(given: float, own: float) -> None:
    """A saved design may give its straight [m] beside the circumference, to the four printed digits."""
    if not math.isclose(given, own, rel_tol=5e-4):
        raise InputError(
            f"[achromat] straight_m = {given:g}, but circumference_m, the cells and matching_m leave "
            f"{own:.6g} m. Leave one of straight_m and circumference_m out."
        )


def _with_layout(design: Design, table: schema.CellTable) -> Design:
    """The design with all that building its achromat has found."""
    if table.m is None and "sextupole_order" not in table.model_fields_set and len(design.cell.b) > 2:
        message = (
            f"b has {len(design.cell.b)} harmonics, and m only one. A higher sextupole_order lowers its peak."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=4)
    design = retuned_if_edited(design)
    built = as_built(design)
    warn_if_redesigned(design, built)
    has_scaled_ends = isinstance(built.ring, Achromat) and built.ring.layout and built.ring.layout.end_scales
    if has_scaled_ends and table.m is not None and table.angle is not None:
        _warn_if_changed(design.cell, built.cell)
    return built


def _checked_achromat(design: Design) -> Design:
    assert design.ring_optics is not None
    warn_about(design.ring_optics)
    arc = built_achromat(design).arc
    straight = arc.straight
    if straight < _USABLE_STRAIGHT and not arc.plan.straights:
        message = (
            f"The straights are only {straight:.3g} m long, too short for injection, RF or an insertion "
            "device. Give straight_m, and leave length_m out."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=4)
    return design


def _fitting_magnets(table: schema.MagnetsTable, cell: Cell, limits: Limits) -> Magnets:
    """Those that the file lists; or, if it lists none or they do not fit the cell, those of a search."""
    given: Magnets = table.build()
    if table.half and fit_the_cell(given, cell):
        return given
    if table.half:
        message = (
            f"The listed magnets add up to {given.length:.12g} m and {math.degrees(given.angle):.12g}°, and "
            f"the cell has {cell.length:.12g} m and {math.degrees(cell.angle):.12g}°. New magnets are found "
            "in their place."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=4)
    return magnets_for(cell, given, limits)


def _tunnel(
    file: schema.CellFile, name: str, limits: Limits, slices: int | None, progress: Progress
) -> Tunnel:
    table = file.achromat
    cell = file.cell
    assert table is not None
    check_name(name)
    if table.layout or table.multipoles:
        raise InputError(
            f"[achromat.{'layout' if table.layout else 'multipoles'}] needs a whole [cell] and "
            "cells_per_arc. `optimise` writes such a file."
        )
    if slices is None and "slices" in file.slicing.model_fields_set and file.slicing.slices != "auto":
        slices = file.slicing.slices
    b = tuple(cell.b) if isinstance(cell.b, list) else None
    k = cell.k or ([0.0, 0.0, *cell.k_higher] if cell.k_higher else None)
    return Tunnel(
        name=name,
        energy=file.beam.energy,
        limits=limits,
        plan=table.arguments(),
        length=cell.length_m,
        cell_tunes=(cell.tunes[0], cell.tunes[1]) if cell.tunes else None,
        b=b,
        k=tuple(k) if k else None,
        sextupole_order=cell.sextupole_order if "sextupole_order" in cell.model_fields_set else None,
        magnets=file.magnets.build() if file.magnets else None,
        slices=slices or max(USUAL_SLICES, 8 * len(b or ()), 2 * cell.sextupole_order),
        method=file.slicing.method,
        progress=progress,
    )


def _warn_if_changed(given: Cell, built: Cell) -> None:
    same_sextupoles = len(given.m) == len(built.m) and np.allclose(given.m, built.m, rtol=1e-4)
    if not (same_sextupoles and math.isclose(given.angle, built.angle, rel_tol=1e-6)):
        message = (
            f"The achromat sets its cell's angle to {math.degrees(built.angle):.8g}° and its m to "
            f"{[round(value, 6) for value in built.m]}, in place of the file's."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=4)


def load_table(path: Path, name: str) -> Any:
    """The [limits], [errors] or [operation] of a cell file, or of a file that has only that table."""
    tables = read_tables(path)
    try:
        return built_table(name, tables)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def built_table(name: str, tables: dict[str, Any], defaults: Errors | None = None) -> Any:
    table = getattr(check_as(schema.file_with(name), tables), name)
    return table.over(defaults or Errors()) if name == "errors" else table.build()


def _slices(table: schema.Slicing, cell: Cell) -> int:
    if table.slices == "auto":
        return automatic_slices(cell, table.method, SlicingError(**table.tolerances.model_dump()))
    return table.slices
