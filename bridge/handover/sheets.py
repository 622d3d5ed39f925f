"""What a magnet engineer starts from: each kind of magnet with its size, fields, beam and poles."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..design.limits import Limits, pole_field
from ..imperfections.errors import Errors
from ..lattice.element import Element
from ..lattice.magnet_fields import MagnetKind, WholeMagnet, magnet_kinds, strongest
from ..lattice.magnets import wiggler_places
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..lattice.survey import frames_along
from ..physics.constants import C_GAMMA, rigidity
from ..rings.design import Design
from ..support.arrays import Pair, Real
from ..support.errors import InputError, UnstableError
from ..support.tables import Shown
from ..support.text import counted_noun, some_of
from .beam_room import BeamRoom, beam_room
from .floor_survey import warn_of_losses
from .poles import Pole, pole_contours

FIELD_COLUMNS = ("dipole_t", "gradient_t_per_m", "sextupole_t_per_m2", "octupole_t_per_m3")
"""The coefficients of By in powers of x."""
SKEW_COLUMNS = tuple(f"skew_{key}" for key in FIELD_COLUMNS)
INTEGRAL_COLUMNS = (
    "integrated_dipole_t_m",
    "integrated_gradient_t",
    "integrated_sextupole_t_per_m",
    "integrated_octupole_t_per_m2",
)
USUAL_CURRENT = 0.4
"""[A]"""
USUAL_COUPLING = 0.1
USUAL_MOMENTUM_ACCEPTANCE = 0.03
_SECTIONS = 5


class CrossSection(NamedTuple):
    """A cut across a magnet."""

    s: float
    """From its entrance [m]."""
    poles: list[Pole]


@dataclass(frozen=True, eq=False)
class MagnetSheets(Shown):
    """A ring's magnets, from `magnet_sheets`. Its tables are pandas data frames, with units in their columns.

    Attributes
    ----------
    lattice : Lattice
    table : DataFrame
        A row for each kind of magnet, as in `magnets.csv`. Fields are the strongest along it.
    places : DataFrame
        A row for each magnet: its kind's `name`, its own as `element`, `start_m`, `centre_m` and `mirrored`.
    profiles : DataFrame
        A row for each slice of each kind: `name`, its centre `s_m`, `length_m` and its mean fields.
    errors : Errors
        The tolerances.
    pole_radius, current, coupling, acceptance : float
        As given to `magnet_sheets`, in SI units.
    aperture : (float, float) or None
        The half apertures at the ring's start [m]; None if the ring is unstable.
    notes : tuple of str
        What was assumed or left out, and which poles stand in the beam's way.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> sheets = magnet_sheets(read_lattice("lattices/host.opa"))
    >>> int(sheets.poles("qf").pole.max())
    4
    """

    lattice: Lattice = field(repr=False)
    table: Any = field(repr=False)
    places: Any = field(repr=False)
    profiles: Any = field(repr=False)
    errors: Errors = field(repr=False)
    pole_radius: float
    current: float
    coupling: float
    aperture: Pair | None
    acceptance: float
    notes: tuple[str, ...]
    _magnets: dict[str, WholeMagnet] = field(repr=False)
    _known_sections: dict[str, list[CrossSection]] = field(default_factory=dict, init=False, repr=False)

    def poles(self, name: str) -> Any:
        """The ideal pole contours of one kind, as a table of `s_m`, `pole`, `potential_t_m`, `x_m`, `y_m`."""
        import tfs

        rows = [
            (section.s, number, pole.potential, z.real, z.imag)
            for section in self._sections(name)
            for number, pole in enumerate(section.poles, 1)
            for z in pole.points.tolist()
        ]
        return tfs.TfsDataFrame(rows, columns=["s_m", "pole", "potential_t_m", "x_m", "y_m"])

    def _sections(self, name: str) -> list[CrossSection]:
        if name not in self._magnets:
            raise InputError(
                f"No kind of magnet is named {name!r}. There are: {some_of([*self._magnets], 30)}."
            )
        if name not in self._known_sections:
            magnet = self._magnets[name]
            fields = rigidity(self.lattice.energy) * magnet.fields
            self._known_sections[name] = [
                CrossSection(float(magnet.centres[index]), pole_contours(fields[index], self.pole_radius))
                for index in _section_slices(magnet)
            ]
        return self._known_sections[name]

    def as_dict(self) -> dict[str, Any]:
        """What `sheets --json` prints. What does not exist is None."""
        magnets = self.table.astype(object).where(self.table.notna(), None).to_dict("records")
        keys = ("pole_radius", "current", "coupling", "aperture", "acceptance", "notes")
        settings = {key: getattr(self, key) for key in keys}
        return {
            "energy": self.lattice.energy,
            **settings,
            "errors": self.errors._as_dict(),
            "magnets": magnets,
        }


def _section_slices(magnet: WholeMagnet) -> list[int]:
    """The slices whose poles are drawn: where each field is highest and lowest, and evenly between."""
    values = np.column_stack((magnet.fields.real, magnet.fields.imag))
    values = (values / np.maximum(np.abs(values).max(axis=0), 1e-12)).round(6) + 0.0
    # A mirror image or another cell has the same fields again: the first of each is taken.
    distinct = np.sort(np.unique(values, axis=0, return_index=True)[1])
    distinct = distinct[values[distinct].any(axis=1)]
    if len(distinct) <= _SECTIONS:
        return [int(index) for index in distinct]
    varying = values[distinct, :3][:, np.ptp(values[distinct, :3], axis=0) > 0]
    chosen = {*varying.argmax(axis=0).tolist(), *varying.argmin(axis=0).tolist()} or {0}
    while len(chosen) < _SECTIONS:
        distances = np.abs(np.arange(len(distinct))[:, None] - list(chosen)).min(axis=1)
        chosen.add(int(distances.argmax()))
    return [int(distinct[index]) for index in sorted(chosen)]


def _chord_and_sagitta(magnet: WholeMagnet) -> Pair:
    """The distance between the orbit's ends, and the orbit's largest distance from that line [m]."""
    count = 2 * math.ceil(100 / len(magnet.lengths))
    row = []
    for length, h in zip((magnet.lengths / count).tolist(), magnet.fields[:, 0].tolist(), strict=True):
        row += [Element("piece", "bend", length, abs(h) * length, tilt=-math.atan2(h.imag, h.real))] * count
    if not magnet.fields[:, 0].any():
        return magnet.length, 0.0
    points = frames_along(row)[:, :3, 3]
    chord = float(np.linalg.norm(points[-1]))
    if chord < 1e-6 * magnet.length:  # it is a whole ring
        return chord, float(np.linalg.norm(points, axis=1).max())
    return chord, float(np.linalg.norm(np.cross(points, points[-1]), axis=1).max() / chord)


def _named(columns: Sequence[str], values: Real) -> dict[str, float]:
    return dict(zip(columns, (values[: len(columns)] + 0.0).tolist(), strict=True))


def _radiated(i2: float, energy: float, current: float) -> float:
    """The power [W] that a current [A] of this energy [eV] radiates in ∫h² ds = `i2` [1/m]."""
    return C_GAMMA / math.tau * energy**4 * i2 * current


def _row(
    kind: MagnetKind, lattice: Lattice, radius: float, current: float, beam: BeamRoom | None
) -> dict[str, Any]:
    """One line of `magnets.csv`."""
    magnet = kind.magnet
    brho = rigidity(lattice.energy)
    chord, sagitta = _chord_and_sagitta(magnet)
    integrals = brho * magnet.lengths @ magnet.fields
    inside = [index for place in kind.places for index in place.indices]
    unknown = np.full(2, np.nan)
    return {
        "name": kind.name,
        "count": len(kind.places) * lattice.periods,
        "length_m": magnet.length,
        "chord_m": chord,
        "angle_rad": magnet.angle,
        "sagitta_m": sagitta,
        **_named(FIELD_COLUMNS, brho * strongest(magnet.peaks.real)),
        **_named(INTEGRAL_COLUMNS, integrals.real),
        "pole_radius_m": radius,
        "pole_field_t": pole_field(magnet.fields, lattice.energy, radius),
        **_named(("size_x_m", "size_y_m"), beam.size[inside].max(axis=0) if beam else unknown),
        **_named(("room_x_m", "room_y_m"), beam.room[inside].max(axis=0) if beam else unknown),
        "power_w": _radiated(
            float(magnet.lengths @ np.abs(magnet.fields[:, 0]) ** 2), lattice.energy, current
        ),
        "entrance_face_rad": float(magnet.faces[0]),
        "exit_face_rad": float(magnet.faces[1]),
        "roll_rad": float(magnet.roll),
        **_named(SKEW_COLUMNS, brho * strongest(magnet.peaks.imag)),
        "solenoid_t": brho * float(strongest(magnet.solenoid[:, None])[0]),
        "mirrored": sum(place.is_mirrored for place in kind.places) * lattice.periods,
        "uniform": len(magnet.lengths) == 1,
        "thin": magnet.is_thin,
    }


def _places(kinds: Sequence[MagnetKind], lattice: Lattice) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for kind in kinds:
        for place in kind.places:
            for turn in range(lattice.periods):
                start = place.start + turn * lattice.line.length
                centre = round(start + kind.magnet.length / 2, 9) % round(lattice.length, 9)
                names = {"name": kind.name, "element": place.name}
                rows.append(names | {"start_m": start, "centre_m": centre, "mirrored": place.is_mirrored})
    return sorted(rows, key=lambda row: row["centre_m"])


def _profiles(kinds: Sequence[MagnetKind], energy: float) -> list[dict[str, Any]]:
    rows = []
    for name, magnet, _ in kinds:
        for s, length, b in zip(
            magnet.centres, magnet.lengths, rigidity(energy) * magnet.fields, strict=True
        ):
            fields = _named(FIELD_COLUMNS, b.real) | _named(SKEW_COLUMNS, b.imag)
            rows.append({"name": name, "s_m": s, "length_m": length} | fields)
    return rows


def _notes(table: Any, kinds: Sequence[MagnetKind], lattice: Lattice, current: float) -> list[str]:
    row = lattice.line.elements
    notes = []
    tight = table.name[np.maximum(table.room_x_m, table.room_y_m) > table.pole_radius_m].tolist()
    if tight:
        needed = 1e3 * max(table.room_x_m.max(), table.room_y_m.max())
        notes.append(
            f"The aperture needs more than the pole radius, up to {needed:.1f} mm, in {some_of(tight)}."
        )
    if table.size_x_m.isna().all() and table.room_x_m.notna().all():
        notes.append("The lattice does not damp in all three planes, so its beam has no size.")
    if table.thin.any():
        notes.append(
            f"The lattice gives no length for {some_of(table.name[table.thin].tolist())}. Their integrated "
            "strengths are exact; their lengths, and so their fields, are assumed."
        )
    if math.fsum(kind.magnet.length * len(kind.places) for kind in kinds) > lattice.line.length - 1e-9 and (
        not table.thin.any()
    ):
        notes.append("The lattice has no gap at all, so each of its periods counts as one magnet.")
    joined = [
        kind.name for kind in kinds if len({row[i].kind for i in kind.places[0].indices if row[i].length}) > 1
    ]
    if joined:
        notes.append(f"Elements of several kinds that touch count as one magnet: {some_of(joined)}.")
    higher = [kind.name for kind in kinds if kind.magnet.fields[:, len(FIELD_COLUMNS) :].any()]
    if higher:
        notes.append(f"Orders above the octupole count only in the poles and their field: {some_of(higher)}.")
    wigglers = wiggler_places(row)
    others = +Counter(corrector=sum(e.kind == "corrector" for e in row), wiggler=len(wigglers))
    if others:
        listed = " and ".join(counted_noun(count * lattice.periods, kind) for kind, count in others.items())
        notes.append(f"Not listed: {listed}.")
    i2 = lattice.periods * math.fsum(wiggler.i2 for wiggler in wigglers)
    if i2:
        notes.append(f"The wigglers radiate {_radiated(i2, lattice.energy, current) / 1e3:.4g} kW more.")
    return notes


def _check_settings(radius: float, current: float, coupling: float, aperture: Any, acceptance: float) -> None:
    if not 1e-4 <= radius <= 1:
        raise InputError(f"The pole radius, {1e3 * radius:g} mm, must lie between 0.1 and 1000 mm.")
    if not 0 <= current <= 100:
        raise InputError(f"The current, {1e3 * current:g} mA, must lie between 0 and 100 A.")
    if not 0 <= coupling <= 1:
        raise InputError(f"coupling = {coupling:g}: give a ratio of emittances from 0 to 1.")
    if not 0 <= acceptance < 1:
        raise InputError(f"acceptance = {acceptance:g}: give a Δp/p from 0 to below 1, such as 0.03.")
    if aperture is not None and not (np.shape(aperture) == (2,) and all(0 <= half <= 1 for half in aperture)):
        raise InputError(f"The aperture, {aperture!r} m, needs a half width and a half height of 0 to 1 m.")


def magnet_sheets(
    lattice: Lattice | HasLattice,
    *,
    pole_radius: float | None = None,
    current: float = USUAL_CURRENT,
    coupling: float = USUAL_COUPLING,
    aperture: Pair | None = None,
    acceptance: float = USUAL_MOMENTUM_ACCEPTANCE,
    errors: Errors | None = None,
) -> MagnetSheets:
    """Each kind of magnet in a ring. A magnet is all that lies between two gaps, however it is sliced.

    Parameters
    ----------
    lattice : Lattice or Design
    pole_radius : float, optional
        [m]; by default that of a design's limits, or else 10 mm.
    current : float
        For the radiated power [A].
    coupling : float
        The vertical emittance over the natural one.
    aperture : (float, float), optional
        The half width and half height at the ring's start [m] that the magnets must let through. By default
        those of an acceptance of 2.5 and 1 mm mrad.
    acceptance : float
        The Δp/p that they must let through as well.
    errors : Errors, optional
        The tolerances; by default the design's, or else those of `Errors()`.

    Raises
    ------
    InputError
        If a value cannot be used, or the lattice has no magnet.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> table = magnet_sheets(load_design("lattices/sls2.toml")).table
    >>> len(table), round(float(table.length_m[0]), 3)
    (1, 1.614)
    """
    import tfs

    design = lattice if isinstance(lattice, Design) else None
    if pole_radius is None:
        pole_radius = (design.limits if design else Limits()).pole_radius
    _check_settings(pole_radius, current, coupling, aperture, acceptance)
    errors = errors or (design.errors if design else None)
    lattice = as_lattice(lattice)
    warn_of_losses(lattice)
    kinds = magnet_kinds(lattice.line.elements)
    if not kinds:
        raise InputError(f"Lattice {lattice.name!r} has no magnet.")
    notes = []
    try:
        beam = beam_room(lattice, coupling, aperture, acceptance)
    except UnstableError as error:
        beam = None
        notes.append(f"{error} The beam's size and room are left empty.")
    table = tfs.TfsDataFrame([_row(kind, lattice, pole_radius, current, beam) for kind in kinds])
    notes += _notes(table, kinds, lattice, current)
    if errors is None:
        notes.append(
            "No [errors] are given, so the tolerances are those that a study of errors takes by default."
        )
    return MagnetSheets(
        lattice=lattice,
        table=table,
        places=tfs.TfsDataFrame(_places(kinds, lattice)),
        profiles=tfs.TfsDataFrame(_profiles(kinds, lattice.energy)),
        errors=errors or Errors(),
        pole_radius=pole_radius,
        current=current,
        coupling=coupling,
        aperture=beam.aperture if beam else None,
        acceptance=acceptance,
        notes=tuple(notes),
        _magnets={kind.name: kind.magnet for kind in kinds},
    )
