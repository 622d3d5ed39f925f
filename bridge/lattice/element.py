"""One element of a neutral lattice, and the table of what each kind may hold."""

import cmath
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from ..support.arrays import Complex, Pair
from ..support.bounds import MULTIPOLE_ORDER, whole_number
from ..support.errors import InputError
from .expressions import spelling
from .formulas import Formulas, take_formulas, traced

Kind = Literal[
    "drift",
    "marker",
    "monitor",
    "bend",
    "quadrupole",
    "sextupole",
    "octupole",
    "multipole",
    "corrector",
    "solenoid",
    "rotation",
    "cavity",
    "thin_bend",
    "matrix",
    "energy_loss",
    "wiggler",
]

_MAGNET = ("kn", "ks", "tilt", "hkick", "vkick", "misalignment")
_FACES = ("e1", "e2", "gap", "fint1", "fint2")

# The numbers that each kind may hold. Any kind may have apertures.
FIELDS_OF_KIND: dict[Kind, tuple[str, ...]] = {
    "drift": ("length", "tilt"),
    "marker": ("tilt",),
    "monitor": ("length", "tilt"),
    "bend": ("length", "angle", *_MAGNET, *_FACES),
    "quadrupole": ("length", *_MAGNET),
    "sextupole": ("length", *_MAGNET),
    "octupole": ("length", *_MAGNET),
    "multipole": _MAGNET,
    "corrector": ("length", "hkick", "vkick"),
    "solenoid": ("length", "solenoid", "tilt", "misalignment"),
    "rotation": ("tilt",),
    "cavity": ("length", "voltage", "harmonic", "phase", "tilt"),
    "thin_bend": ("angle", "radiation_length", *_MAGNET),
    "matrix": ("length", "matrix"),
    "energy_loss": ("energy_loss",),
    "wiggler": ("length", "period", "curvature", "tilt"),
}
THIN_MAGNETS = ("multipole", "thin_bend")

_NUMBERS = tuple(dict.fromkeys(key for keys in FIELDS_OF_KIND.values() for key in keys))
_PROBABLY_MEANT = {
    "length": "Use the kind 'drift' for empty space, or 'quadrupole', 'sextupole' or 'octupole' for a magnet",
    "angle": "Use the kind 'bend', which takes a gradient too",
    "kn": "Use the kind 'quadrupole', 'sextupole', 'octupole' or, if thin, 'multipole'",
    "ks": "Use a magnet's kind for a skew field, or solenoid= for a solenoid's strength",
    "tilt": "Give the kick in the lattice's own frame, as hkick and vkick",
    "solenoid": "Use the kind 'solenoid'",
    "matrix": "Use the kind 'matrix'",
    "energy_loss": "Use the kind 'energy_loss'",
    "radiation_length": "Use the kind 'thin_bend'",
    "misalignment": "Only magnets can be misaligned",
    **dict.fromkeys(("period", "curvature"), "Use the kind 'wiggler'"),
    **dict.fromkeys(_FACES, "Only the kind 'bend' has pole faces"),
    **dict.fromkeys(("hkick", "vkick"), "Use the kind 'corrector'"),
    **dict.fromkeys(("voltage", "harmonic", "phase"), "Use the kind 'cavity'"),
}


class Misalignment(NamedTuple):
    """A magnet's displacement [m], and its rotation about its entrance [rad], as in MAD-X's EALIGN."""

    dx: float = 0.0
    dy: float = 0.0
    ds: float = 0.0
    dtheta: float = 0.0
    """Turns the exit towards +x."""
    dphi: float = 0.0
    """Turns the exit towards +y."""
    dpsi: float = 0.0
    """A roll. Unlike `tilt`, it leaves the design orbit where it is."""


class Rectangle(NamedTuple):
    """The edges of a rectangular aperture [m]."""

    x_min: float
    x_max: float
    y_min: float
    y_max: float


class WallPlace(NamedTuple):
    """Where an element's apertures stand. They are moved first, and then rolled about their new centre."""

    dx: float = 0.0
    dy: float = 0.0
    roll: float = 0.0
    fixed: bool = False
    """Whether that counts from the design orbit, and not from the rolled or misaligned element's own axis."""


class PoleFace(NamedTuple):
    """The face of a thin bend's magnet, which a lattice holds as a lens or a matrix."""

    curvature: float
    """Of that magnet [1/m]."""
    edge: float
    gap_times_fint: float = 0.0
    tilt: float = 0.0


Planes = Literal["xy", "x", "y", ""]
_ONE_OR_NO = ("x", "y", "")


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """An element, a line or a lattice as its file defined it, so that the same code can get it back."""

    code: str
    """The `exporter` of its format, such as "madx" or "pyat"."""
    data: Any
    """The definition, in a form that this code's reader and exporter agree on."""
    as_read: "Element | None" = None
    """The element that was made of it. One that differs from this has been changed since."""
    family: str | None = None
    """The class that a MAD-X element was derived from."""
    energy: float = 0.0
    """The beam energy [eV] at which it was read, where the definition has a field in tesla."""
    assumed_energy: float = 0.0
    """Of a lattice whose file gives no beam energy: the one that its code takes [eV]."""


@dataclass(frozen=True, repr=False)
class Element:
    """One element, in SI units and with MAD-X's signs.

    Parameters
    ----------
    name : str
        Any text. An export makes it legal in its format.
    kind : str
        "drift", "marker", "monitor", "bend", "quadrupole", "sextupole", "octupole", "multipole" (always
        thin), "corrector", "solenoid", "rotation" (of the frame about the beam axis), "cavity",
        "thin_bend", "matrix", "energy_loss" or "wiggler" (also for an undulator).
    length : float
        Along the orbit [m].
    angle : float
        Of a bend, which is a sector [rad].
    kn, ks : tuple of float
        Normal and skew strengths: `kn[n]` is K_n [1/m^(n+1)], or K_n·l in a thin magnet.
        Index 0 must be zero: a dipole field is an `angle` or a kick.
    e1, e2 : float
        Angles of a bend's entrance and exit faces [rad].
    gap : float
        A bend's full gap [m].
    fint1, fint2 : float
        The fringe-field integrals of its two faces.
    tilt : float
        Roll about the beam axis [rad].
    hkick, vkick : float
        Kicks in the lattice's own frame, whatever the tilt [rad].
    solenoid : float
        Bs/Bρ [1/m].
    voltage, harmonic, phase : float
        A cavity gives the reference particle `voltage`·sin(`phase`) [V, rad]. `harmonic` is the number of
        RF cycles in one turn of the whole ring.
    aperture : (float, float), optional
        The half axes of an ellipse [m].
    rectangle : (float, float, float, float), optional
        A rectangular aperture: the lowest and highest x, then y [m].
    misalignment : tuple of six floats, optional
        dx, dy, ds [m] and dtheta, dphi, dpsi [rad] about the entrance, as in MAD-X's EALIGN.
    radiation_length : float
        The length [m] that a "thin_bend" stands for, which sets its weak focusing and its radiation.
    matrix : tuple of 36 floats
        Of a "matrix", row by row, on (x, px, y, py, Δp/p, extra path length).
    energy_loss : float
        Of an "energy_loss", which damps the beam and does not excite it [eV].
    period, curvature : float
        Of a "wiggler": a flat sine field of this period [m], whose peak bends by `curvature` = B/Bρ [1/m].
    wall_place : (dx, dy, roll, fixed), optional
        The centre [m] and the roll [rad] of the apertures. They move with a rolled or misaligned element,
        unless `fixed` is true.
    planes : {"xy", "x", "y", ""}
        Those in which a corrector steers or a monitor reads. A kicker that is no orbit corrector has none.
    face : (curvature, edge, gap × fint, tilt), optional
        Of a "multipole" or a "matrix" that stands for a pole face: what it adds to I4 follows from these.
    hard_edges : (bool, bool)
        Whether the gradient has its nonlinear fringe field at the entrance, and at the exit.
    formulas : optional
        Set by the readers and by designs: how its numbers follow from the lattice's variables.
    origin : optional
        Set by the readers: the element as its file defined it. It does not count in comparisons.

    Attributes
    ----------
    k1, k2, k3 : float
        `kn[1]`, `kn[2]` and `kn[3]`.

    Raises
    ------
    InputError
        If the kind cannot hold a value. The message says what was probably meant.

    Examples
    --------
    >>> Element("qf", "quadrupole", 0.3, kn=(0, 1.8)).normal(1)
    1.8
    """

    name: str
    kind: Kind
    length: float = 0.0
    angle: float = 0.0
    kn: tuple[float, ...] = ()
    ks: tuple[float, ...] = ()
    e1: float = 0.0
    e2: float = 0.0
    gap: float = 0.0
    fint1: float = 0.0
    fint2: float = 0.0
    tilt: float = 0.0
    hkick: float = 0.0
    vkick: float = 0.0
    solenoid: float = 0.0
    voltage: float = 0.0
    harmonic: float = 0.0
    phase: float = 0.0
    aperture: Pair | None = None
    rectangle: Rectangle | None = None
    misalignment: Misalignment | None = None
    radiation_length: float = 0.0
    matrix: tuple[float, ...] = ()
    energy_loss: float = 0.0
    origin: Origin | None = field(default=None, compare=False)
    period: float = field(default=0.0, kw_only=True)
    curvature: float = field(default=0.0, kw_only=True)
    wall_place: WallPlace | None = field(default=None, kw_only=True)
    planes: Planes = field(default="xy", kw_only=True)
    face: PoleFace | None = field(default=None, kw_only=True)
    hard_edges: tuple[bool, bool] = field(default=(False, False), kw_only=True)
    formulas: Formulas = field(default=(), compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.kind not in FIELDS_OF_KIND:
            raise self._error(f"{self.kind!r} is no kind. Use one of: {', '.join(FIELDS_OF_KIND)}")
        for key in ("kn", "ks", "aperture", "matrix"):
            if isinstance(getattr(self, key), list):
                object.__setattr__(self, key, tuple(getattr(self, key)))
        take_formulas(self)
        if self.rectangle is not None:
            self._convert("rectangle", Rectangle)
        if self.misalignment is not None:
            self._convert("misalignment", Misalignment)
        if self.face is not None:
            self._convert("face", PoleFace)
        if self.wall_place is not None:
            self._convert("wall_place", WallPlace)
            place = self.wall_place._replace(fixed=bool(self.wall_place.fixed))
            object.__setattr__(self, "wall_place", place if self.has_walls and any(place) else None)
        if self.planes != "xy" and (
            self.kind not in ("corrector", "monitor") or self.planes not in _ONE_OR_NO
        ):
            raise self._error(f"planes = {self.planes!r}: a corrector or a monitor may have 'x', 'y' or ''")
        for key in _NUMBERS:
            if getattr(self, key):
                self._check_field(key)
        if self.kind not in THIN_MAGNETS and not self.length:
            self._check_needs_no_length()
        if max(len(self.kn), len(self.ks)) > MULTIPOLE_ORDER + 1:
            raise self._error(f"it has fields past the limit of order {MULTIPOLE_ORDER}")
        if self.kind == "matrix" and len(self.matrix) != 36:
            raise self._error("a matrix needs a tuple of 36 numbers, row by row")
        if self.kind == "wiggler" and not (self.length > 0 and self.period > 0):
            raise self._error("a wiggler needs a length and a period")

    def _convert(self, key: str, form: Any) -> None:
        try:
            object.__setattr__(self, key, form(*map(float, getattr(self, key))))
        except (TypeError, ValueError):
            raise self._error(f"{key} needs the numbers {', '.join(form._fields)}") from None

    def _error(self, text: str) -> InputError:
        return InputError(f"Element {self.name!r}: {text}.")

    def _check_field(self, key: str) -> None:
        value = getattr(self, key)
        numbers = (value,)
        if key in ("kn", "ks", "matrix", "misalignment"):
            if not isinstance(value, tuple):
                raise self._error(f"{key} = {value!r} needs a tuple, such as (0, {value!r}) for a gradient")
            numbers = value
        if not math.isfinite(sum(numbers)):
            raise self._error(f"{key} = {value!r} is not a finite number")
        if any(numbers) and key not in FIELDS_OF_KIND[self.kind]:
            raise self._error(f"a {self.kind} has no {key} (given as {value!r}). {_PROBABLY_MEANT[key]}")
        if key in ("kn", "ks") and value[0]:
            raise self._error(
                f"{key}[0] = {value[0]!r} would be a dipole field. For a gradient write "
                f"{key}=(0, {value[0]!r}); for a dipole give an angle or a kick"
            )

    def _check_needs_no_length(self) -> None:
        if self.angle:
            raise self._error(f"it bends by {self.angle:g} rad in no length. Give it one")
        if any(self.kn) or any(self.ks) or self.solenoid:
            raise self._error(
                f"a {self.kind} of no length does nothing. Give it one, or use the kind 'multipole' "
                "with integrated strengths"
            )

    def __repr__(self) -> str:
        words = [repr(self.name), repr(self.kind)]
        for key in (*_NUMBERS, "aperture", "rectangle", "wall_place", "face"):
            value = getattr(self, key)
            if value:
                words.append(f"{key}={value!r}")
        if any(self.hard_edges):
            words.append(f"hard_edges={self.hard_edges!r}")
        if self.planes != "xy":
            words.append(f"planes={self.planes!r}")
        return f"Element({', '.join(words)})"

    @property
    def has_walls(self) -> bool:
        """Whether it has an aperture of either shape."""
        return bool(self.aperture or self.rectangle)

    @property
    def moves_orbit(self) -> bool:
        """Whether it kicks or is misaligned."""
        return bool(self.hkick or self.vkick or self.misalignment)

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What has been worked out for this element, so that a changed ring redoes only what is new."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "memo"}

    k1 = property(lambda self: self.normal(1))
    k2 = property(lambda self: self.normal(2))
    k3 = property(lambda self: self.normal(3))

    def normal(self, order: int) -> float:
        """`kn[order]`, which is zero beyond the end of `kn`."""
        return _strength(self.kn, order)

    def skew(self, order: int) -> float:
        """`ks[order]`, which is zero beyond the end of `ks`."""
        return _strength(self.ks, order)

    def reversed(self) -> "Element":
        """The element met from its other end."""
        own = traced(self)
        if self.e1 == self.e2 and self.fint1 == self.fint2 and self.hard_edges[0] == self.hard_edges[1]:
            if spelling(own.e1) == spelling(own.e2):
                return self
            own = traced(replace(self, origin=self.origin and replace(self.origin, as_read=None)))
        return replace(
            own, e1=own.e2, e2=own.e1, fint1=self.fint2, fint2=self.fint1, hard_edges=self.hard_edges[::-1]
        )


def _strength(strengths: tuple[float, ...], order: int) -> float:
    if type(order) is not int:  # the usual case needs no check, and is asked for very often
        order = whole_number("order", order)
    return strengths[order] if order < len(strengths) else 0.0


def single_order(order: int, strength: float) -> tuple[float, ...]:
    """A `kn` or `ks` with one entry."""
    return (0.0,) * order + (strength,)


def own_field(e: Element) -> Complex:
    """The coefficients of (By + iBx)/Bρ in powers of x + iy, in the element's rolled frame.

    They leave out the design curvature, and are integrated in a thin element. A kick is a dipole field.
    """
    orders = range(max(4, len(e.kn), len(e.ks)))
    field = np.array([complex(e.normal(n), e.skew(n)) / math.factorial(n) for n in orders])
    field[0] = -(complex(e.hkick, e.vkick) * cmath.exp(-1j * e.tilt)).conjugate() / (e.length or 1.0)
    return field


def focusing_phase(length: float, angle: float, gradient: float) -> float:
    """l·√(|K1| + h²) [rad]: at most the betatron phase by which a magnet's own focusing turns the beam.

    Integration steps, and the pieces into which a magnet is cut, are sized by it.
    """
    return math.sqrt(abs(gradient) * length * length + angle * angle)


def phase_of(e: Element) -> float:
    """The `focusing_phase` of an element, with its skew gradient, and its solenoid or wiggler field."""
    gradient = math.hypot(e.normal(1), e.skew(1)) + e.solenoid * e.solenoid + e.curvature * e.curvature / 2
    return focusing_phase(e.length, e.angle, gradient)


def with_origin(e: Element, code: str, data: Any, family: str | None = None, energy: float = 0.0) -> Element:
    """The element, remembering its definition in a file of this code."""
    remembering = object.__new__(type(e))
    vars(remembering).update(vars(e), origin=Origin(code, data, e, family, energy))
    return remembering


RETUNABLE = ("kn", "phase")
"""What can be changed in an element that is otherwise written as its file defined it."""


def kept_origin(e: Element, code: str) -> Origin | None:
    """The element's origin, if it is in this code and only the name and `RETUNABLE` values have changed."""
    origin = e.origin
    if origin is None or origin.code != code or origin.as_read is None:
        return None
    if e == origin.as_read:
        return origin
    now = {key: getattr(e, key) for key in ("name", *RETUNABLE)}
    return origin if e.kind == origin.as_read.kind and replace(origin.as_read, **now) == e else None
