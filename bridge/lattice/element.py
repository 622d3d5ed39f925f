"""One element of a neutral lattice, and the table of what each kind may hold."""

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

from ..support.arrays import Pair
from ..support.errors import InputError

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
]

_MAGNET = ("kn", "ks", "tilt", "hkick", "vkick")
_FACES = ("e1", "e2", "gap", "fint1", "fint2")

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
    "solenoid": ("length", "solenoid", "tilt"),
    "rotation": ("tilt",),
    "cavity": ("length", "voltage", "harmonic", "phase", "tilt"),
}
"""The numbers that each kind may hold. Any kind may have an aperture."""

_NUMBERS = tuple(dict.fromkeys(key for keys in FIELDS_OF_KIND.values() for key in keys))
_PROBABLY_MEANT = {
    "length": "Use the kind 'drift' for empty space, or 'quadrupole', 'sextupole' or 'octupole' for a magnet",
    "angle": "Use the kind 'bend', which takes a gradient too",
    "kn": "Use the kind 'quadrupole', 'sextupole', 'octupole' or, if thin, 'multipole'",
    "ks": "Use a magnet's kind for a skew field, or solenoid= for a solenoid's strength",
    "tilt": "Give the kick in the lattice's own frame, as hkick and vkick",
    "solenoid": "Use the kind 'solenoid'",
    **dict.fromkeys(_FACES, "Only the kind 'bend' has pole faces"),
    **dict.fromkeys(("hkick", "vkick"), "Use the kind 'corrector'"),
    **dict.fromkeys(("voltage", "harmonic", "phase"), "Use the kind 'cavity'"),
}


@dataclass(frozen=True, repr=False)
class Element:
    """One element, in SI units and with MAD-X's signs.

    Parameters
    ----------
    name : str
        Any text. An export makes it legal in its format.
    kind : str
        "drift", "marker", "monitor", "bend", "quadrupole", "sextupole", "octupole", "multipole" (always
        thin), "corrector", "solenoid", "rotation" (of the frame about the beam axis) or "cavity".
    length : float
        Along the orbit [m].
    angle : float
        Of a bend, which is a sector [rad].
    kn, ks : tuple of float
        Normal and skew strengths: `kn[n]` is K_n [1/m^(n+1)], or K_n·l in a "multipole".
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

    def __post_init__(self) -> None:
        if self.kind not in FIELDS_OF_KIND:
            raise self._error(f"{self.kind!r} is no kind. Use one of: {', '.join(FIELDS_OF_KIND)}")
        for key in ("kn", "ks", "aperture"):
            if isinstance(getattr(self, key), list):
                object.__setattr__(self, key, tuple(getattr(self, key)))
        for key in _NUMBERS:
            if getattr(self, key):
                self._check_field(key)
        if self.kind != "multipole" and not self.length:
            self._check_needs_no_length()

    def _error(self, text: str) -> InputError:
        return InputError(f"Element {self.name!r}: {text}.")

    def _check_field(self, key: str) -> None:
        value = getattr(self, key)
        numbers = (value,)
        if key in ("kn", "ks"):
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
        for field in fields(self)[2:]:
            value = getattr(self, field.name)
            if value:
                words.append(f"{field.name}={value!r}")
        return f"Element({', '.join(words)})"

    def normal(self, order: int) -> float:
        """`kn[order]`, which is zero beyond the end of `kn`."""
        return self.kn[order] if order < len(self.kn) else 0.0

    def skew(self, order: int) -> float:
        """`ks[order]`, which is zero beyond the end of `ks`."""
        return self.ks[order] if order < len(self.ks) else 0.0

    def reversed(self) -> "Element":
        """The element met from its other end."""
        if self.e1 == self.e2 and self.fint1 == self.fint2:
            return self
        return replace(self, e1=self.e2, e2=self.e1, fint1=self.fint2, fint2=self.fint1)


def single_order(order: int, strength: float) -> tuple[float, ...]:
    """A `kn` or `ks` with one entry."""
    return (0.0,) * order + (strength,)


def focusing_phase(length: float, angle: float, gradient: float) -> float:
    """l·√(|K1| + h²) [rad]: at most the betatron phase by which a magnet's own focusing turns the beam.

    Integration steps, and the pieces into which a magnet is cut, are sized by it.
    """
    return math.sqrt(abs(gradient) * length * length + angle * angle)


def phase_of(e: Element) -> float:
    """The `focusing_phase` of an element, with its skew gradient and its solenoid field."""
    gradient = math.hypot(e.normal(1), e.skew(1)) + e.solenoid * e.solenoid
    return focusing_phase(e.length, e.angle, gradient)
