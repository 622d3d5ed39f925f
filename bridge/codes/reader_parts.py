"""The builders of elements that the readers share, and their lists of what an element loses."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import FIELDS_OF_KIND, Element, Kind, Misalignment, Planes, PoleFace, WallPlace
from ..lattice.line import Item, Line
from ..lattice.losses import Effect, Loss
from ..optics.steps import fringe_angle
from .pyat.conventions import roll_matrix

Finding = tuple[str, Effect]
"""What is lost of one element, and what that bears on."""

Built = tuple[Element, list[Finding]]
"""What is made of a code's element, and all that this does not hold."""
BuiltItem = tuple[Item, list[Finding]]

SQUARE_FACE = "a face that is switched off gets the second-order terms of a square one"
_BY_ORDER: dict[int, Kind] = {1: "quadrupole", 2: "sextupole", 3: "octupole"}


class Beam(NamedTuple):
    """The reference particle of a file, with its revolution frequency [Hz] and the sign of its charge."""

    beta: float
    revolution: float
    charge: int = -1
    meets_walls: bool = True
    """False if the file switches all apertures off."""


class ElementClass(NamedTuple):
    """How one class of a code's elements is read."""

    build: Callable[..., tuple[Any, list[Finding]]]
    understood: str = ""
    """The attributes that we act on."""
    beyond: str = ""
    """The attributes that the code reads and we do not, and that act only beyond the linear optics."""


def strengths(values: Iterable[float], order: int = 0) -> tuple[float, ...]:
    """A `kn` or `ks`: no dipole term, and no trailing zeros beyond `order`."""
    row = [0.0, *map(float, list(values)[1:])]
    row += [0.0] * (order + 1 - len(row))
    while len(row) > order + 1 and row[-1] == 0:
        row.pop()
    return tuple(row) if len(row) > 1 else ()


def rolled_kick(kick: complex, tilt: float) -> complex:
    """A tilted element's hkick + i·vkick in the lattice's frame, where the neutral lattice keeps it."""
    return kick * complex(math.cos(tilt), math.sin(tilt))


def kicks(kick: complex, tilt: float = 0.0) -> dict[str, Any]:
    """An element's `hkick` and `vkick`, from hkick + i·vkick [rad] in a frame that is rolled by `tilt`."""
    kick = rolled_kick(kick, tilt)
    return {"hkick": kick.real + 0.0, "vkick": kick.imag + 0.0}


def straight_kind(kn: tuple[float, ...], ks: tuple[float, ...], nominal: Kind) -> Kind:
    """The kind of a thick straight magnet: by its lowest field, or as labelled if it is switched off."""
    orders = [order for row in (kn, ks) for order, value in enumerate(row) if value]
    return _BY_ORDER[min(3, *orders)] if orders else nominal


def empty_space(name: str, length: float) -> Element:
    return Element(name, "drift", length) if length else Element(name, "marker")


def solenoid(name: str, length: float, strength: float) -> Built:
    return Element(name, "solenoid", length, solenoid=strength) if length else Element(name, "marker"), []


def cavity(
    name: str, length: float, voltage: float, phase: float, frequency: float, beam: Beam, harmonic: float = 0
) -> Built:
    """A cavity at the given `harmonic`, or else at that nearest to its frequency [Hz].

    A frequency gets a note unless it is right for the beam's true speed, or for the speed of light.
    """
    cycles = frequency / beam.revolution
    findings: list[Finding] = []
    if not harmonic and math.isfinite(cycles) and cycles >= 0.5:
        harmonic = max(1, round(cycles * math.sqrt(beam.beta)))
        if abs(cycles - harmonic) > harmonic * (1e-7 + 1.01 * (1 / beam.beta - 1)):
            text = f"the RF frequency of {frequency / 1e6:.9g} MHz goes to the nearest harmonic, {harmonic}"
            findings.append((f"{text}, at {harmonic * beam.revolution / 1e6:.9g} MHz", "note"))
    return Element(name, "cavity", length, voltage=voltage, harmonic=float(harmonic), phase=phase), findings


def between_drifts(name: str, wiggler: Element, length: float) -> Line:
    """A line of this length [m] with the wiggler in its middle."""
    end = Element(f"{name}_d", "drift", (length - wiggler.length) / 2, aperture=wiggler.aperture)
    return Line(name, (end, wiggler, end) if end.length else (wiggler,))


def without_model(name: str, length: float, a_code: str, device: str, is_off: bool) -> Built:
    """Empty space for a device that we have no model of. `a_code` is such as "an Xsuite"."""
    what = f"a {device} that is switched off" if is_off else f"{a_code} {device}"
    return empty_space(name, length), [(f"{what} becomes a drift", "note" if is_off else "optics")]


def particle_loss(particle: str, code: str) -> tuple[Loss, ...]:
    if particle in ("electron", "positron", "relativistic"):
        return ()
    text = f"the {particle} beam becomes one of electrons of the same total energy"
    return (Loss(text, changes_beam=True, kept_in=code),)


def corrector(name: str, length: float, kick: complex, planes: Planes = "xy", tilt: float = 0.0) -> Element:
    """A corrector that has this hkick + i·vkick [rad] and these planes before it is rolled by `tilt`."""
    kick = rolled_kick(kick, tilt)
    planes = rolled_planes(planes, tilt)
    hkick = 0.0 if planes == "y" and abs(kick.real) < 1e-9 * abs(kick) else kick.real
    vkick = 0.0 if planes == "x" and abs(kick.imag) < 1e-9 * abs(kick) else kick.imag
    return Element(name, "corrector", length, hkick=hkick, vkick=vkick, planes=planes)


def rolled_planes(planes: Planes, tilt: float) -> Planes:
    """A device of one plane that is rolled by more than 45° belongs to the other."""
    swapped: dict[Planes, Planes] = {"x": "y", "y": "x"}
    return swapped.get(planes, planes) if math.cos(2 * tilt) < 0 else planes


def with_walls_moved(e: Element, dx: float, dy: float, roll: float) -> Element:
    """An element that holds no misalignment or tilt, with its walls displaced [m] and rolled [rad]."""
    place = e.wall_place or WallPlace()
    if not e.has_walls or place.fixed:
        return e
    centre = complex(dx, dy) + rolled_kick(complex(place.dx, place.dy), roll + e.tilt)
    place = WallPlace(centre.real, centre.imag, place.roll + roll + e.tilt, bool(e.tilt))
    return replace(e, wall_place=place)


def misaligned(e: Element, shift: Misalignment) -> Built:
    """The element with this misalignment, which moves its walls too unless they are fixed.

    The roll of a straight magnet is the same as a tilt.
    """
    if not any(shift):
        return e, []
    if "misalignment" not in FIELDS_OF_KIND[e.kind]:
        e = with_walls_moved(e, shift.dx, shift.dy, shift.dpsi)
    if shift.dpsi and not e.angle:
        e = replace(e, **kicks(complex(e.hkick, e.vkick), shift.dpsi))
        if "kn" in FIELDS_OF_KIND[e.kind]:
            e = replace(e, tilt=e.tilt + shift.dpsi)
            shift = shift._replace(dpsi=0.0)
    if not any(shift) or e.kind in ("drift", "marker", "monitor"):
        return e, []
    if "misalignment" in FIELDS_OF_KIND[e.kind]:
        return replace(e, misalignment=shift), []
    if e.kind == "corrector" and shift.ds:
        return e, [("a corrector's shift along the beam is dropped", "approximate")]
    if e.kind == "corrector" or (e.kind == "cavity" and not (shift.ds or shift.dtheta or shift.dphi)):
        return e, []  # their fields are uniform, so a displacement across the beam does nothing
    return e, [(f"the misalignment of a {e.kind} is dropped", "optics")]


def pole_face(name: str, h: float, edge: float, gap_times_fint: float, tilt: float = 0.0) -> Element:
    """A pole face that stands alone. It acts linearly: as a thin quadrupole, but for its fringe field."""
    horizontal = h * math.tan(edge)
    face = PoleFace(h, edge, gap_times_fint, tilt)
    if not gap_times_fint:
        return Element(name, "multipole", kn=(0.0, -horizontal + 0.0), tilt=tilt, face=face)
    if not h:
        return Element(name, "marker")
    matrix = np.eye(6)
    matrix[1, 0] = horizontal
    matrix[3, 2] = -h * math.tan(edge - fringe_angle(h, edge, gap_times_fint))
    matrix = roll_matrix(-tilt) @ matrix @ roll_matrix(tilt) + 0.0
    return Element(name, "matrix", matrix=tuple(matrix.ravel().tolist()), face=face)


def matrix_element(name: str, length: float, matrix: NDArray[np.floating]) -> Built:
    """A matrix on pyAT's coordinates as the plainest element that acts the same."""
    drift = np.eye(6)
    drift[0, 1] = drift[2, 3] = length
    if np.abs(matrix - drift).max() < 1e-12:
        findings: list[Finding] = [("a drift's matrix becomes a drift", "tracking")] if length else []
        return empty_space(name, length), findings
    tilt = math.atan2(matrix[0, 2], matrix[0, 0])
    if not length and np.abs(matrix - roll_matrix(tilt)).max() < 1e-12:
        return Element(name, "rotation", tilt=tilt), []
    element = Element(name, "matrix", length, matrix=tuple((matrix + 0.0).ravel().tolist()))
    if np.abs(matrix[4] - drift[4]).max() > 1e-12 or np.abs(matrix[:, 5] - drift[:, 5]).max() > 1e-12:
        return element, [("our optics ignore a matrix's terms that change the energy", "optics")]
    return element, []


def dropped_attributes(what: str, keys: Collection[str], **by_effect: Iterable[str]) -> Iterator[Finding]:
    """One finding for each of these attributes of `what`, on which a reader does not act.

    Each has the effect of the first group that holds it, and is otherwise taken to change the optics.
    """
    left = set(keys)
    effect: Any
    for effect, group in (by_effect | {"optics": keys}).items():
        for key in sorted(left.intersection(group)):
            left.remove(key)
            if effect == "note":
                yield f"the attribute {key}, which does not act on the beam, is dropped", effect
            else:
                yield f"{key} of {what} is dropped", effect


def hamiltonian_of_exact_code(line: Line) -> Literal["exact", "expanded"]:
    """Thin bends have no terms in the curvature, so in a thin lattice such a code solves the expanded one."""
    kinds = {e.kind for e in line.elements if e.angle}
    return "expanded" if kinds == {"thin_bend"} else "exact"
