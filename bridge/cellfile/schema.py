"""The tables and keys of a cell file."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ..design.magnet_search import MOST_MAGNETS
from ..design.shaping import Kept
from ..fourier.cell import Model
from ..imperfections.errors import Errors
from ..lattice.separate_magnets import FIELD_LETTERS, Magnet, Profile
from ..lattice.slicing import DEFAULT_SLICES, Method
from ..optics.convergence import SlicingError
from ..plans.plans import Achromat
from ..support import bounds
from ..support.errors import InputError

FORMAT_VERSION = 1
SI_KEYS = ("energy_ev", "angle_rad", "pole_radius_m", "rf_voltage_v")
"""A saved design uses these where the usual unit would change a number's last digit."""


def _whole(value: object) -> object:
    """Accept 128.0 for 128."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _keyword(value: object) -> object:
    """Keywords in any case; the objectives keep their capital."""
    if not isinstance(value, str):
        return value
    word = value.lower()
    return {"min-f": "min-F", "min-g": "min-G"}.get(word, word)


Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[float, Field(ge=1e-30, le=1e9)]
Length = Annotated[float, Field(ge=1e-3, le=1e5)]
Gap = Annotated[float, Field(ge=0, le=100)]
Coefficient = Annotated[float, Field(ge=-1e6, le=1e6)]
Two = Annotated[list[Coefficient], Field(min_length=2, max_length=2)]
CellTunes = Annotated[list[Annotated[float, Field(gt=0, lt=0.5)]], Field(min_length=2, max_length=2)]
Harmonics = Annotated[list[Coefficient], Field(max_length=bounds.HARMONICS)]
Series = Annotated[list[Coefficient], Field(min_length=1, max_length=bounds.HARMONICS + 1)]
Slices = Annotated[Whole, Field(ge=bounds.MIN_SLICES, le=bounds.MAX_SLICES)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def at_most_one(self, first: str, second: str) -> None:
        if {first, second} <= self.model_fields_set:
            values = f"{first} = {getattr(self, first)} and {second} = {getattr(self, second)}"
            raise ValueError(f"both {values} are given; keep one")


class Beam(Table):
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


class CellTable(Table):
    length_m: Length | None = None
    angle_deg: Annotated[float, Field(ge=1e-6, le=360)] | None = None
    angle_rad: Annotated[float, Field(gt=0, le=math.tau)] | None = None
    mean_radius_m: Length | None = None
    tunes: CellTunes | None = None
    k: Series | None = None
    k_higher: Annotated[list[Coefficient], Field(max_length=bounds.HARMONICS - 1)] = []
    b: Annotated[Harmonics | Literal["min-F", "min-G"], BeforeValidator(_keyword)] | None = None
    min_abs_compaction: Annotated[float, Field(ge=0)] = 0.0
    chromaticity: Two = [0.0, 0.0]
    m: Series | None = None
    sextupole_order: Annotated[Whole, Field(ge=1, le=bounds.HARMONICS)] = 1
    model: Annotated[Model, BeforeValidator(_keyword)] = "full"
    keep: list[Annotated[Kept, BeforeValidator(_keyword)]] = []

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


class LimitsTable(Table):
    dipole_t: Positive | None = None
    gradient_t_per_m: Positive | None = None
    jx: Two | None = None
    sextupole_per_m3: Positive | None = None
    octupole_per_m4: Positive | None = None
    pole_tip_t: Positive | None = None
    weighted_pole_tip_t: Positive | None = None
    pole_field_t: Positive | None = None
    pole_radius_mm: Annotated[float, Field(ge=0.01, le=1000)] = 10.0
    pole_radius_m: Annotated[float, Field(gt=0, le=1)] | None = None
    bessel_growth: bool = False
    min_abs_compaction: Annotated[float, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("pole_radius_mm", "pole_radius_m")
        return self


class Tolerances(Table):
    tune: Positive = SlicingError.tune
    chromaticity: Positive = SlicingError.chromaticity
    emittance: Positive = SlicingError.emittance


class Slicing(Table):
    slices: Annotated[Slices | Literal["auto"], BeforeValidator(_keyword)] = DEFAULT_SLICES
    method: Annotated[Method, BeforeValidator(_keyword)] = "compensated"
    tolerances: Tolerances = Tolerances()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "tolerances" in self.model_fields_set and self.slices != "auto":
            raise ValueError(f'tolerances choose the slices, so they need slices = "auto", not {self.slices}')
        return self


Strength = Annotated[float, Field(ge=-1e9, le=1e9)]
Terms = Annotated[list[Strength], Field(max_length=4 * bounds.HARMONICS)]


class ProfileTable(Table):
    slices: Annotated[Whole, Field(ge=1, le=bounds.MAX_SLICES)]
    h_per_m: Terms = []
    k1_per_m2: Terms = []
    k2_per_m3: Terms = []
    k3_per_m4: Terms = []


PROFILE_KEYS = {"h_per_m": "h", "k1_per_m2": "k1", "k2_per_m3": "k2", "k3_per_m4": "k3"}
"""The field of `Profile` that each key gives."""


class MagnetEntry(Table):
    length_m: Annotated[float, Field(gt=0, le=1e5)]
    angle_deg: Coefficient = 0.0
    angle_rad: Coefficient | None = None
    k1_per_m2: Coefficient = 0.0
    k2_per_m3: Coefficient = 0.0
    k3_per_m4: Strength = 0.0
    profile: ProfileTable | None = None
    fields: Annotated[str, BeforeValidator(_keyword)] = FIELD_LETTERS

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("angle_deg", "angle_rad")
        return self

    @property
    def magnet(self) -> Magnet:
        angle = math.radians(self.angle_deg) if self.angle_rad is None else self.angle_rad
        profile = None
        if self.profile:
            terms = {name: getattr(self.profile, key) for key, name in PROFILE_KEYS.items()}
            profile = Profile(slices=self.profile.slices, **terms)
        return Magnet(
            self.length_m,
            angle,
            self.k1_per_m2,
            self.k2_per_m3,
            self.fields,
            k3=self.k3_per_m4,
            profile=profile,
        )


class MagnetsTable(Table):
    count: Annotated[Whole, Field(ge=1, le=MOST_MAGNETS)]
    gap_m: Gap | list[Gap] = 0.05
    shortest_m: Length = 0.1
    straight_m: Annotated[float, Field(ge=0, le=100)] = 0.0
    fields: list[str] | None = None
    half: list[MagnetEntry] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("fields", "half")
        if self.straight_m and not self.half:
            raise ValueError("straight_m is for smooth magnets that are listed in half")
        return self


class LayoutTable(Table):
    gaps_m: list[Annotated[float, Field(ge=0, le=1e5)]]
    k1_per_m2: list[Coefficient]
    end_b: Annotated[list[Coefficient], Field(max_length=4 * bounds.HARMONICS)] = []
    end_k: Annotated[list[Coefficient], Field(max_length=4 * bounds.HARMONICS)] = []
    end_m: Coefficient = 1.0
    end_magnets: list[MagnetEntry] = []
    end_scales: Two | None = None


class MultipolesTable(Table):
    k2_per_m3: list[Coefficient] = []
    k3_per_m4: list[Strength] = []
    cell_factors: list[Two] = []


ERROR_KEYS = {
    "magnet_offset_um": "magnet_offset",
    "magnet_roll_urad": "magnet_roll",
    "girder_offset_um": "girder_offset",
    "girder_roll_urad": "girder_roll",
    "monitor_offset_um": "monitor_offset",
    "dipole_error": "dipole",
    "gradient_error": "gradient",
    "sextupole_error": "sextupole",
    "cutoff": "cutoff",
    "monitor_noise_um": "monitor_noise",
    "monitor_gain_error": "monitor_gain",
    "monitor_roll_urad": "monitor_roll",
    "multipole_radius_mm": "multipole_radius",
}
"""The field of `Errors` that each key gives."""

Micro = Annotated[float, Field(ge=0, le=1e5)] | None
Relative = Annotated[float, Field(ge=0, le=0.2)] | None


def units_per_si(key: str) -> float:
    return {"um": 1e6, "urad": 1e6, "mm": 1e3}.get(key.rpartition("_")[2], 1.0)


class ErrorsTable(Table):
    magnet_offset_um: Micro = None
    magnet_roll_urad: Micro = None
    girder_offset_um: Micro = None
    girder_roll_urad: Micro = None
    monitor_offset_um: Micro = None
    dipole_error: Relative = None
    gradient_error: Relative = None
    sextupole_error: Relative = None
    cutoff: Annotated[float, Field(ge=0.1, le=100)] | None = None
    monitor_noise_um: Micro = None
    monitor_gain_error: Relative = None
    monitor_roll_urad: Micro = None
    multipole_radius_mm: Annotated[float, Field(ge=0.1, le=1e3)] | None = None
    systematic: dict[str, dict[str, float]] | None = None
    random: dict[str, dict[str, float]] | None = None

    def over(self, others: Errors) -> Errors:
        """`others`, but for the keys that this table gives."""
        given = self.model_dump(exclude_none=True)
        tables = {key: given.pop(key) for key in ("systematic", "random") if key in given}
        sizes = {ERROR_KEYS[key]: value / units_per_si(key) for key, value in given.items()}
        return replace(others, **sizes, **tables)


class Rf(Table):
    rf_voltage_mv: Annotated[float, Field(gt=0, le=1e5)] | None = None
    rf_voltage_v: Annotated[float, Field(gt=0, le=1e11)] | None = None
    harmonic_number: Annotated[Whole, Field(ge=1, le=10**7)] | None = None

    @property
    def voltage(self) -> float | None:
        """[V], if it is given."""
        return self.rf_voltage_v if self.rf_voltage_mv is None else self.rf_voltage_mv * 1e6

    @model_validator(mode="after")
    def _one_voltage(self) -> Self:
        self.at_most_one("rf_voltage_mv", "rf_voltage_v")
        return self


LENGTH_KEYS = {
    "cavity_length_m": "cavity_length",
    "monitor_length_m": "monitor_length",
    "corrector_length_m": "corrector_length",
}
"""The field of `Ring` and of `Achromat` that each key gives."""


class Equipment(Rf):
    """What [ring] and [achromat] share."""

    orbit_correction: bool = False
    cavity_length_m: Gap = 0.0
    monitor_length_m: Gap = 0.0
    corrector_length_m: Gap = 0.0


class RingTable(Equipment):
    cells: Annotated[Whole, Field(ge=1, le=65535)]


ACHROMAT_KEYS = {
    "arcs": "arcs",
    "cells_per_arc": "cells_per_arc",
    "circumference_m": "circumference",
    "straight_m": "straight",
    "beta_m": "beta",
    "tunes": "tunes",
    "fractional_tunes": "fractional_tunes",
    "orbit_correction": "orbit_correction",
    "chromaticity": "chromaticity",
    "matching_m": "matching_length",
    "quadrupoles": "quadrupoles",
    "quadrupole_length_m": "quadrupole_length",
    "quadrupole_per_m2": "strongest_quadrupole",
    "harmonic_number": "harmonic",
    **LENGTH_KEYS,
}
"""The field of `Achromat` that each key gives, where both have the same unit."""


Betas = Annotated[list[Length], Field(min_length=2, max_length=2)]


class StraightEntry(Table):
    length_m: Length
    beta_m: Betas


class AchromatTable(Equipment):
    arcs: Annotated[Whole, Field(ge=2, le=200)]
    cells_per_arc: Annotated[Whole, Field(ge=3, le=200)] | None = None
    circumference_m: Length | None = None
    straight_m: Length | None = None
    beta_m: Betas | None = None
    straights: list[StraightEntry] = []
    tunes: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    fractional_tunes: (
        Annotated[list[Annotated[float, Field(gt=0, lt=1)]], Field(min_length=2, max_length=2)] | None
    ) = None
    layout: LayoutTable | None = None
    multipoles: MultipolesTable | None = None
    chromaticity: Two = list(Achromat.chromaticity)
    matching_m: Length = Achromat.matching_length
    quadrupoles: Annotated[Whole, Field(ge=3, le=8)] = Achromat.quadrupoles
    quadrupole_length_m: Annotated[float, Field(ge=0.01, le=5)] = Achromat.quadrupole_length
    quadrupole_per_m2: Annotated[float, Field(ge=0.01, le=1000)] = Achromat.strongest_quadrupole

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


class LimitsFile(Table):
    """Any file with a [limits] table."""

    limits: LimitsTable


class ErrorsFile(Table):
    """Any file with an [errors] table."""

    errors: ErrorsTable


class CellFile(Table):
    format: Whole = FORMAT_VERSION
    name: str | None = None
    beam: Beam
    cell: CellTable = CellTable()
    magnets: MagnetsTable | None = None
    limits: LimitsTable = LimitsTable()
    slicing: Slicing = Slicing()
    ring: RingTable | None = None
    achromat: AchromatTable | None = None
    errors: ErrorsTable | None = None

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
