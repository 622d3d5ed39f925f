"""How far a built ring differs from its drawing."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from ..support import bounds
from ..support.errors import InputError
from ..support.keys import key

MAIN_FIELDS = ("dipole", "quadrupole", "sextupole", "octupole")
_MICRO = (0, 1e5)
_RELATIVE = (0, 0.2)
_TABLES = ("systematic", "random")


class Harmonic(NamedTuple):
    """One multipole error of every magnet that has the `main` field."""

    main: str
    name: str
    """Such as "b6" for a normal and "a3" for a skew one. The dipole has the number 1."""
    size: float

    @property
    def order(self) -> int:
        """As the index of `Element.kn`."""
        return int(self.name[1:]) - 1


Harmonics = Mapping[str, Mapping[str, float]] | tuple[Harmonic, ...]

# The random errors with which LNLS studies Sirius: `lattice_errors` in the repository lnls-fac/apsuite.
_TYPICAL_RADIUS = 0.012
_MOMENTA_IN_THE_BORE = 0.05
_TYPICAL = tuple(
    sorted(
        Harmonic(main, f"{kind}{number}", size)
        for main, lowest in (("dipole", 3), ("quadrupole", 3), ("sextupole", 4))
        for number in range(lowest, lowest + 4)
        for kind, size in (("b", 1.5e-4), ("a", 0.5e-4))
    )
)
TYPICAL_MULTIPOLES = (
    "The multipole errors are those of Sirius: at {:g} mm, 1.5e-4 normal and 0.5e-4 skew in each of the "
    "four orders from the sextupole up, or in a sextupole from the octupole up."
)


@dataclass(frozen=True, kw_only=True)
class Errors:
    """The standard deviations of Gaussian errors. The defaults are typical of a new light source.

    Parameters
    ----------
    magnet_offset, magnet_roll : float
        Of each magnet on its girder, in x and in y [m], and about the beam axis [rad].
    girder_offset, girder_roll : float
        Of each end of a girder [m], and of the whole girder [rad]. A smooth cell is one girder.
    monitor_offset : float
        What a monitor reads for a beam that is centred on its girder [m].
    dipole, gradient, sextupole : float
        Of each magnet's field of that order, relative. Higher orders get the sextupole's.
    cutoff : float
        No error is larger than so many standard deviations.
    monitor_noise, monitor_gain, monitor_roll : float
        Of each reading [m]; of each monitor's scale in each plane, relative; and of its axes [rad].
        A study that corrects only the orbit has none of these.
    systematic, random : dict
        Multipole errors, as {"quadrupole": {"b6": 1e-3, "a3": 2e-4}}: the same in each magnet, or the
        standard deviation. Each is the field at `multipole_radius` over the magnet's "dipole",
        "quadrupole", "sextupole" or "octupole" field there. b is normal and a skew, and 3 is the sextupole.
        If neither is given, the random errors of Sirius are taken. An empty table gives none.
    multipole_radius : float
        [m]. Those of Sirius act at 12 mm, or here if this is more.

    Examples
    --------
    >>> Errors(girder_offset=100e-6).magnet_offset
    3e-05
    """

    magnet_offset: float = key("magnet_offset_um", 30e-6, _MICRO, meaning="Of each magnet alone")
    magnet_roll: float = key("magnet_roll_urad", 100e-6, _MICRO, meaning="Of each magnet")
    girder_offset: float = key("girder_offset_um", 60e-6, _MICRO, meaning="Of a girder's ends")
    girder_roll: float = key("girder_roll_urad", 100e-6, _MICRO, meaning="Of each girder")
    monitor_offset: float = key("monitor_offset_um", 20e-6, _MICRO, meaning="Of each monitor alone")
    dipole: float = key("dipole_error", 5e-4, _RELATIVE, meaning="Of each dipole field, relative")
    gradient: float = key("gradient_error", 5e-4, _RELATIVE, meaning="Of each gradient")
    sextupole: float = key("sextupole_error", 1e-3, _RELATIVE, meaning="Of the higher orders")
    cutoff: float = key("cutoff", 2.0, (0.1, 100), meaning="The largest error, in standard deviations")
    monitor_noise: float = key("monitor_noise_um", 1e-6, _MICRO, meaning="Of each reading")
    monitor_gain: float = key("monitor_gain_error", 0.02, _RELATIVE, meaning="Of each monitor, relative")
    monitor_roll: float = key("monitor_roll_urad", 0.01, _MICRO, meaning="Of each monitor")
    multipole_radius: float = key("multipole_radius_mm", 0.01, (0.1, 1e3), meaning="Of the multipoles")
    systematic: Harmonics | None = None
    random: Harmonics | None = None

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if each.name in _TABLES:
                object.__setattr__(self, each.name, None if value is None else _harmonics(each.name, value))
                continue
            if not 0 <= value < math.inf:
                raise InputError(f"The error {each.name} = {value!r} must be a number of 0 or more.")
            # Twelve digits survive the change of unit to a cell file and back.
            object.__setattr__(self, each.name, float(f"{value:.12g}"))
        if self.cutoff < 0.1:
            raise InputError(f"cutoff = {self.cutoff:g}: give at least 0.1 standard deviations.")
        if (self.systematic or self.random) and not 1e-4 <= self.multipole_radius <= 1:
            raise InputError(f"The radius of the multipole errors, {self.multipole_radius:g} m, is none.")

    @property
    def has_typical_multipoles(self) -> bool:
        """Whether the multipole errors are the default ones."""
        return self.systematic is None and self.random is None

    @property
    def multipoles(self) -> tuple[float, tuple[Harmonic, ...], tuple[Harmonic, ...]]:
        """The radius [m], and the systematic and the random errors that act at it."""
        if self.has_typical_multipoles:
            return max(_TYPICAL_RADIUS, self.multipole_radius), (), _TYPICAL
        return (
            self.multipole_radius,
            _harmonics("systematic", self.systematic),
            _harmonics("random", self.random),
        )

    def _for_dispersion(self, largest: float) -> "Errors":
        """A ring with a large dispersion [m] has wider magnets than Sirius, with errors like its errors."""
        radius = round(_MOMENTA_IN_THE_BORE * largest, 3)
        is_wider = self.has_typical_multipoles and radius > self.multipoles[0]
        return replace(self, multipole_radius=min(radius, 1.0)) if is_wider else self

    def _as_dict(self) -> dict[str, Any]:
        """With the multipoles that act, as the tables in which they are given."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        values["multipole_radius"], systematic, random = self.multipoles
        for kind, harmonics in zip(_TABLES, (systematic, random), strict=True):
            values[kind] = {}
            for main, name, size in harmonics:
                values[kind].setdefault(main, {})[name] = size
        return values


def _harmonics(kind: str, given: Any) -> tuple[Harmonic, ...]:
    """Checked, and in one order whatever that of the table."""
    try:
        rows = given or ()
        if isinstance(given, Mapping):
            rows = [(main, *each) for main, table in given.items() for each in table.items()]
        found = sorted(Harmonic(str(main), str(name), float(size)) for main, name, size in rows)
    except (AttributeError, TypeError, ValueError):
        raise InputError(f'{kind} needs a table such as {{"quadrupole": {{"b6": 1e-3}}}}.') from None
    for each in found:
        if each.main not in MAIN_FIELDS:
            raise InputError(f"{kind} errors of {each.main!r}: use one of {', '.join(MAIN_FIELDS)}.")
        if not (re.fullmatch(r"[ab][1-9]\d?", each.name) and 1 <= each.order <= bounds.MULTIPOLE_ORDER):
            last = bounds.MULTIPOLE_ORDER + 1
            raise InputError(
                f"{kind} error {each.name!r}: name one from b2 to b{last}, or from a2 to a{last}."
            )
        if not (0 if kind == "random" else -1) <= each.size <= 1:
            raise InputError(
                f"{kind} error {each.name} = {each.size:g}: give a part of the main field, such as 1e-4."
            )
    return tuple(found)
