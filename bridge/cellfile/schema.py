"""The tables and keys of a cell file."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    create_model,
    field_validator,
    model_validator,
)

from ..design.limits import Limits
from ..design.magnet_search import blank_magnets
from ..design.shaping import Kept
from ..fourier.cell import Model
from ..imperfections.errors import Errors
from ..lattice.separate_magnets import USUAL_GAP, Magnets
from ..lattice.slicing import DEFAULT_SLICES, Method
from ..optics.convergence import SlicingError
from ..physics.operation import Operation
from ..plans.plans import Achromat, Multipoles, Ring
from ..support import bounds
from ..support.errors import InputError
from .tables import FileTable, Keyed, Whole, keyword, table_of

FORMAT_VERSION = 1
SI_KEYS = ("energy_ev", "angle_rad", "pole_radius_m", "rf_voltage_v")
"""A saved design uses these where the usual unit would change a number's last digit."""


Positive = Annotated[float, Field(ge=1e-30, le=1e9)]
Length = Annotated[float, Field(ge=1e-3, le=1e5)]
Coefficient = Annotated[float, Field(ge=-1e6, le=1e6)]
Two = Annotated[list[Coefficient], Field(min_length=2, max_length=2)]
CellTunes = Annotated[list[Annotated[float, Field(gt=0, lt=0.5)]], Field(min_length=2, max_length=2)]
Harmonics = Annotated[list[Coefficient], Field(max_length=bounds.HARMONICS)]
Series = Annotated[list[Coefficient], Field(min_length=1, max_length=bounds.HARMONICS + 1)]
Slices = Annotated[Whole, Field(ge=bounds.MIN_SLICES, le=bounds.MAX_SLICES)]


class BeamTable(FileTable):
    energy_gev: float | None = None
    energy_ev: Annotated[float, Field(gt=0, le=1e12)] | None = None

    @field_validator("energy_gev")
    @classmethod
    def _in_gev(cls, value: float) -> float:
        if value > 1000:
            unit, scale = ("eV", 1e9) if value >= 1e6 else ("MeV", 1e3)
            raise ValueError(f"this looks like {unit}; the key is in GeV, so write {value / scale:g}")
        if value < 0.002:
            raise ValueError("must lie between 0.002 and 1000 GeV")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("energy_gev", "energy_ev")
        return self

    @property
    def energy(self) -> float:
        """[eV]"""
        if self.energy_gev is not None:
            return self.energy_gev * 1e9
        if self.energy_ev is None:
            raise InputError("[beam] energy_gev is missing; add it.")
        return self.energy_ev


class CellTable(FileTable):
    length_m: Length | None = None
    angle_deg: Annotated[float, Field(ge=1e-6, le=360)] | None = None
    angle_rad: Annotated[float, Field(gt=0, le=math.tau)] | None = None
    mean_radius_m: Length | None = None
    tunes: CellTunes | None = None
    k: Series | None = None
    k_higher: Annotated[list[Coefficient], Field(max_length=bounds.HARMONICS - 1)] = []
    b: Annotated[Harmonics | Literal["min-F", "min-G"], BeforeValidator(keyword)] | None = None
    min_abs_compaction: Annotated[float, Field(ge=0)] = 0.0
    chromaticity: Two = [0.0, 0.0]
    m: Series | None = None
    sextupole_order: Annotated[Whole, Field(ge=1, le=bounds.HARMONICS)] = 1
    model: Annotated[Model, BeforeValidator(keyword)] = "full"
    keep: list[Annotated[Kept, BeforeValidator(keyword)]] = []

    @property
    def angle(self) -> float | None:
        """[rad], if it is given."""
        return self.angle_rad if self.angle_deg is None else math.radians(self.angle_deg)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for pair in (
            ("tunes", "k"),
            ("k", "k_higher"),
            ("chromaticity", "m"),
            ("angle_deg", "mean_radius_m"),
            ("angle_rad", "mean_radius_m"),
            ("angle_deg", "angle_rad"),
        ):
            self.at_most_one(*pair)
        order_is_given = "sextupole_order" in self.model_fields_set
        if order_is_given and self.m and any(self.m) and self.sextupole_order != len(self.m) - 1:
            raise ValueError(f"sextupole_order = {self.sextupole_order} does not fit m = {self.m}; remove it")
        if self.b == "min-G" and self.m is not None:
            raise ValueError('b = "min-G" weighs the sextupoles, so it needs chromaticity in place of m')
        if self.min_abs_compaction and isinstance(self.b, list):
            raise ValueError('min_abs_compaction steers the choice of b1, so it needs b = "min-F" or "min-G"')
        return self


class TolerancesTable(FileTable):
    tune: Positive = SlicingError.tune
    chromaticity: Positive = SlicingError.chromaticity
    emittance: Positive = SlicingError.emittance


class Slicing(FileTable):
    slices: Annotated[Slices | Literal["auto"], BeforeValidator(keyword)] = DEFAULT_SLICES
    method: Annotated[Method, BeforeValidator(keyword)] = "compensated"
    tolerances: TolerancesTable = TolerancesTable()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "tolerances" in self.model_fields_set and self.slices != "auto":
            raise ValueError(f'tolerances choose the slices, so they need slices = "auto", not {self.slices}')
        return self


@table_of(Limits)
class LimitsTable(Keyed):
    pass


@table_of(Ring)
class RingTable(Keyed):
    pass


@table_of(Operation)
class OperationTable(Keyed):
    pass


@table_of(Errors)
class ErrorsTable(Keyed):
    systematic: dict[str, dict[str, float]] | None = None
    random: dict[str, dict[str, float]] | None = None

    def over(self, others: Errors) -> Errors:
        """`others`, but for the keys that this table gives."""
        tables = self.model_dump(include={"systematic", "random"}, exclude_none=True)
        return replace(others, **self.arguments(), **tables)


@table_of(Magnets, optional=("gap", "half"))
class MagnetsTable(Keyed):
    fields: list[str] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("fields", "half")
        if self.straight_m and not self.half:
            raise ValueError("straight_m is for smooth magnets that are listed in half")
        return self

    def build(self, **others: Any) -> Any:
        given: dict[str, Any] = {"gap": USUAL_GAP, "shortest": Magnets.shortest} | self.arguments()
        if self.half:
            return Magnets(**given)
        return blank_magnets(self.count, given["gap"], given["shortest"], self.fields)


@table_of(Multipoles, optional=("sextupoles", "octupoles"))
class MultipolesTable(Keyed):
    def build(self, **others: Any) -> Any:
        """Only its arguments, as `AchromatTable` knows how many zeros stand for a missing list."""
        return self.arguments()


@table_of(Achromat, optional=("cells_per_arc",))
class AchromatTable(Keyed):
    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("tunes", "fractional_tunes")
        if self.straights:
            for key in ("straight_m", "beta_m"):
                if key in self.model_fields_set:
                    raise ValueError(f"[[achromat.straights]] stands in place of {key}; leave that out")
        elif self.beta_m is None:
            raise ValueError("beta_m is missing; add it, or [[achromat.straights]]")
        elif self.circumference_m is None and self.straight_m is None:
            raise ValueError("neither circumference_m nor straight_m is given; add one")
        return self

    def build(self, **others: Any) -> Any:
        given: dict[str, Any] = self.arguments() | ({"straight": None} if self.circumference_m else {})
        if (strengths := given.get("multipoles")) is not None:
            zeros = (
                (0.0,)
                * (self.quadrupoles or Achromat.quadrupoles)
                * max(1, len({*given.get("straights", ())}))
            )
            filled = {name: strengths.get(name) or zeros for name in ("sextupoles", "octupoles")}
            given["multipoles"] = Multipoles(**strengths | filled)
        return Achromat(**given)


def file_with(name: str) -> type[FileTable]:
    """Any file that has this table."""
    tables: dict[str, Any] = {
        name: ({"limits": LimitsTable, "errors": ErrorsTable, "operation": OperationTable}[name], ...)
    }
    return create_model("File", __base__=FileTable, **tables)


class CellFile(FileTable):
    format: Whole = FORMAT_VERSION
    name: str | None = None
    beam: BeamTable
    cell: CellTable = CellTable()
    magnets: MagnetsTable | None = None
    limits: LimitsTable = LimitsTable()
    slicing: Slicing = Slicing()
    ring: RingTable | None = None
    achromat: AchromatTable | None = None
    errors: ErrorsTable | None = None
    operation: OperationTable | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.achromat and self.ring:
            raise ValueError("both [ring] and [achromat] are given; keep one")
        if self.achromat is None or self.achromat.layout:
            self._check_cell_is_whole()
        set_by_achromat = {"mean_radius_m", "chromaticity"}
        if self.cell.angle is None or self.cell.m is None:  # a saved design gives both
            set_by_achromat |= {"angle_deg", "angle_rad", "m"}
        if self.achromat and self.achromat.multipoles:
            set_by_achromat -= {"m"}
        found = sorted(self.cell.model_fields_set & set_by_achromat)
        if self.achromat and found:
            raise ValueError(f"[cell] {found[0]} follows from [achromat]; leave it out")
        if self.achromat and self.cell.model == "paper":
            raise ValueError('[achromat] is matched with weak focusing; leave model = "paper" out')
        return self

    def _check_cell_is_whole(self) -> None:
        if "cell" not in self.model_fields_set:
            raise ValueError("[cell] is missing; add it")
        if self.cell.b is None:
            raise ValueError("[cell] b is missing; add it")
        if self.cell.tunes is None and self.cell.k is None:
            raise ValueError("[cell]: neither tunes nor k is given; add tunes = [0.45, 0.35], for example")

    @property
    def is_tunnel(self) -> bool:
        """Whether it is an achromat that leaves its size or its cell to a search."""
        cell = self.cell
        achromat = self.achromat
        if achromat is None:
            return False
        needed = (achromat.cells_per_arc, cell.length_m, cell.b, cell.tunes or cell.k)
        if None in needed or achromat.layout or achromat.multipoles:
            return None in needed
        return bool(achromat.circumference_m and (achromat.straight_m or achromat.straights))

    @field_validator("format")
    @classmethod
    def _known_format(cls, value: int) -> int:
        if value != FORMAT_VERSION:
            raise ValueError(f"this version reads format {FORMAT_VERSION}; upgrade mathieu-bridge")
        return value
