"""What a cell file describes: a cell, its slicing and, optionally, a ring."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import cast

from ..design.bending import B1_RANGE, Objective, b1_limit, best_b1
from ..design.magnets import Limits, mean_field, shortest_cell, warn_of_excess
from ..engines.formats import FORMATS
from ..fourier.cell import Cell
from ..fourier.solution import CellOptics, solve
from ..fourier.targets import Targets
from ..lattice.convergence import SlicingError, automatic_slices, full_optics
from ..lattice.matrix_optics import lattice_optics
from ..lattice.model import Lattice
from ..lattice.names import check_name, plain_name
from ..lattice.slicing import DEFAULT_SLICES, Method, check_slices, slice_cell
from ..physics.beam_parameters import warn_about
from ..rings.achromat import Achromat, build_achromat
from ..rings.regular import regular_ring
from ..support.arrays import Pair
from ..support.errors import InputError
from ..support.files import PathLike
from . import schema
from .messages import check
from .text import read_tables


@dataclass(frozen=True)
class Design:
    """A cell with everything needed to make a lattice of it."""

    name: str
    cell: Cell
    slices: int = DEFAULT_SLICES
    method: Method = "compensated"
    limits: Limits = field(default_factory=Limits, repr=False)
    _file: schema.CellFile | None = field(default=None, repr=False, kw_only=True)
    _achromat: Achromat | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_name(self.name)
        check_slices(self.cell, self.slices)

    @property
    def is_ring(self) -> bool:
        return bool(self._file and (self._file.ring or self._file.achromat))

    @cached_property
    def optics(self) -> CellOptics:
        """The analytic results for one cell, in the cell's own model."""
        return solve(self.cell)

    @cached_property
    def lattice(self) -> Lattice:
        """The sliced cell, or the whole ring if the file describes one."""
        if self._achromat:
            return build_achromat(self._achromat, self.slices, self.method, self.name).lattice
        full_optics(self.cell)  # a cell of the paper's model can be unstable as a lattice
        lattice = slice_cell(self.cell, self.slices, self.method, self.name)
        if self._file and (ring := self._file.ring):
            return regular_ring(lattice, ring.cells, ring.voltage, ring.harmonic_number)
        return lattice


def cells_in(design: Design) -> int:
    """How many equal cells the design's lattice holds."""
    return design._file.ring.cells if design._file and design._file.ring else 1


def arcs_in(design: Design) -> int:
    """0 unless the design is an achromat."""
    return design._achromat.arcs if design._achromat else 0


def recipe_of(design: Design) -> tuple[Callable[[Cell], Cell], Targets]:
    """What the design's file does to a cell of another length and angle, and the targets in it."""
    assert design._file is not None
    return partial(_shaped, design._file.cell, design.limits), _targets(design._file.cell)


def _pair(values: list[float]) -> Pair:
    return values[0], values[1]


def _targets(table: schema.CellTable) -> Targets:
    tunes = None if table.tunes is None else _pair(table.tunes)
    return Targets(tunes, _pair(table.chromaticity) if table.m is None else None, table.sextupole_order)


def _limits(table: schema.LimitsTable) -> Limits:
    return Limits(
        **{name: getattr(table, key) for key, name in schema.LIMIT_KEYS.items()},
        pole_radius=table.pole_radius_mm / 1e3,
        bessel_growth=table.bessel_growth,
    )


def _geometry(file: schema.CellFile) -> Pair:
    """Length [m] and angle [rad]. Where the limits fix the length, these are only a start."""
    table = file.cell
    length, radius = table.length_m, table.mean_radius_m
    angle = None if table.angle_deg is None else math.radians(table.angle_deg)
    if file.ring:
        closing = math.tau / file.ring.cells
        given = length / radius if length and radius else angle
        if given is not None and not math.isclose(given, closing, rel_tol=1e-6):
            raise InputError(
                f"[cell] angle_deg = {math.degrees(given):.8g} does not close a ring of "
                f"cells = {file.ring.cells}, "
                f"which needs {math.degrees(closing):.8g}. Leave "
                f"{'mean_radius_m' if radius else 'angle_deg'} out."
            )
        angle = closing
    if file.achromat:
        angle = math.tau / (file.achromat.arcs * file.achromat.cells_per_arc)
    if radius and not angle:
        length = length or radius / 20
        angle = length / radius
    if angle is None:
        raise InputError("[cell] angle_deg is missing; add it, or mean_radius_m, or a [ring].")
    if not length and not radius:
        raise InputError(
            "[cell] length_m is missing; add it, or give mean_radius_m and [limits] to have it found."
        )
    return length or angle * cast(float, radius), angle


def _shaped(table: schema.CellTable, limits: Limits, cell: Cell) -> Cell:
    """The cell with the b1, k and m that the file asks for, at the cell's own length and angle."""
    targets = _targets(table)
    if not isinstance(table.b, str):
        return targets.met_by(cell)
    reach = min(B1_RANGE, b1_limit(mean_field(cell), limits.dipole)) if limits.dipole else B1_RANGE
    b1 = best_b1(cell, targets, cast(Objective, table.b[-1]), table.min_abs_compaction, reach)
    return targets.met_by(replace(cell, b=(b1,)))


def _cell(file: schema.CellFile, limits: Limits) -> Cell:
    table, (length, angle) = file.cell, _geometry(file)
    cell = Cell(
        energy=file.beam.energy_gev * 1e9,
        length=length,
        angle=angle,
        b=(0.0,) if isinstance(table.b, str) else tuple(table.b),
        k=tuple(table.k or (0.0, 0.0, *table.k_higher)),
        m=tuple(table.m or (0.0,)),
        model=table.model,
    )

    bent = partial(_shaped, table, limits)
    cell = bent(cell)
    return cell if table.length_m or file.ring else shortest_cell(cell, limits, bent)


def _achromat(file: schema.CellFile, table: schema.AchromatTable, cell: Cell, limits: Limits) -> Achromat:
    taken = table.cells_per_arc * cell.length + 2 * table.matching_m
    straight = table.straight_m or cast(float, table.circumference_m) / table.arcs - taken
    if straight <= 0:
        raise InputError(
            f"[achromat] circumference_m = {table.circumference_m:g}: the cells and matching sections alone "
            f"take {table.arcs * taken:g} m. Raise it, or use fewer or shorter cells."
        )
    return Achromat(
        cell=cell,
        targets=_targets(file.cell),
        limits=limits,
        arcs=table.arcs,
        cells=table.cells_per_arc,
        straight=straight,
        matching_length=table.matching_m,
        quadrupoles=table.quadrupoles,
        quadrupole_length=table.quadrupole_length_m,
        strongest_quadrupole=table.quadrupole_per_m2,
        beta=_pair(table.beta_m),
        tunes=None if table.tunes is None else _pair(table.tunes),
        chromaticity=_pair(table.chromaticity),
        voltage=table.voltage,
        harmonic=table.harmonic_number,
    )


def design_from(file: schema.CellFile, default_name: str, slices: int | None = None) -> Design:
    limits = _limits(file.limits)
    cell, method = _cell(file, limits), file.slicing.method
    if slices is None:
        allowed, wanted = SlicingError(**file.slicing.tolerances.model_dump()), file.slicing.slices
        slices = automatic_slices(cell, method, allowed) if wanted == "auto" else wanted
    design = Design(
        default_name if file.name is None else file.name, cell, slices, method, limits, _file=file
    )
    if file.achromat:
        plan = _achromat(file, file.achromat, cell, limits)
        built = build_achromat(plan, slices, method, design.name)
        warn_about(lattice_optics(built.lattice))
        return replace(design, cell=built.cell, _achromat=plan)
    warn_about(design.optics)
    warn_of_excess(cell, limits)
    return design


def load_design(path: PathLike, slices: int | None = None) -> Design:
    """Read and solve a cell file. `slices` overrides the file's."""
    path = Path(path)
    if any(path.name.lower().endswith(entry.suffixes) for entry in FORMATS.values()):
        raise InputError(f"{path} is a lattice file, and a cell file (.toml) is needed here.")
    tables = read_tables(path)
    try:
        return design_from(check(tables), plain_name(path.stem), slices)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
