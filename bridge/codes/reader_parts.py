"""What the readers share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import FIELDS_OF_KIND, Element, Kind, Misalignment, Planes, PoleFace, WallPlace
from ..lattice.line import Line
from ..lattice.losses import Effect, Loss
from ..optics.steps import fringe_angle
from .pyat.conventions import roll_matrix

Finding = tuple[str, Effect]
"""What is lost of one element, and what that bears on."""

_BY_ORDER: dict[int, Kind] = {1: "quadrupole", 2: "sextupole", 3: "octupole"}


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


def straight_kind(kn: tuple[float, ...], ks: tuple[float, ...], nominal: Kind) -> Kind:
    """The kind of a thick straight magnet: by its lowest field, or as labelled if it is switched off."""
    orders = [order for row in (kn, ks) for order, value in enumerate(row) if value]
    return _BY_ORDER[min(3, *orders)] if orders else nominal


def empty_space(name: str, length: float) -> Element:
    return Element(name, "drift", length) if length else Element(name, "marker")


def harmonic_number(frequency: float, revolution: float, beta: float) -> tuple[float, list[Finding]]:
    """The nearest whole number of RF cycles a turn, with a note if the frequency does not fit it.

    A frequency fits if it is right for the beam's true speed, or for the speed of light.
    """
    cycles = frequency / revolution
    if not (math.isfinite(cycles) and cycles >= 0.5):
        return 0.0, []
    whole = max(1, round(cycles * math.sqrt(beta)))
    if abs(cycles - whole) <= whole * (1e-7 + 1.01 * (1 / beta - 1)):
        return float(whole), []
    text = (
        f"the RF frequency of {frequency / 1e6:.9g} MHz goes to the nearest harmonic, {whole}, "
        f"at {whole * revolution / 1e6:.9g} MHz"
    )
    return float(whole), [(text, "note")]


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
    """For a kind that holds no misalignment or tilt itself: its walls, displaced [m] and rolled [rad]."""
    place = e.wall_place or WallPlace()
    if not e.has_walls or place.fixed:
        return e
    centre = complex(dx, dy) + rolled_kick(complex(place.dx, place.dy), roll + e.tilt)
    return replace(
        e, wall_place=WallPlace(centre.real, centre.imag, place.roll + roll + e.tilt, bool(e.tilt))
    )


def misaligned(e: Element, shift: Misalignment) -> tuple[Element, list[Finding]]:
    """The element with this misalignment, which moves its walls too unless they are fixed.

    The roll of a straight magnet is the same as a tilt.
    """
    if not any(shift):
        return e, []
    if "misalignment" not in FIELDS_OF_KIND[e.kind]:
        e = with_walls_moved(e, shift.dx, shift.dy, shift.dpsi)
    if shift.dpsi and not e.angle:
        kick = rolled_kick(complex(e.hkick, e.vkick), shift.dpsi)
        e = replace(e, hkick=kick.real, vkick=kick.imag)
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
    matrix = np.eye(6)
    matrix[1, 0] = horizontal
    matrix[3, 2] = -h * math.tan(edge - fringe_angle(h, edge, gap_times_fint))
    matrix = roll_matrix(-tilt) @ matrix @ roll_matrix(tilt) + 0.0
    return (
        Element(name, "matrix", matrix=tuple(matrix.ravel().tolist()), face=face)
        if h
        else empty_space(name, 0.0)
    )


def matrix_element(name: str, length: float, matrix: NDArray[np.floating]) -> tuple[Element, list[Finding]]:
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


def unknown_attributes(what: str, keys: Sequence[str], effect: Effect = "optics") -> Iterator[Finding]:
    """One finding for each attribute that a reader does not act on."""
    for key in sorted(keys):
        yield f"{key} of {what} is dropped", effect


def label_attributes(keys: Iterable[str]) -> Iterator[Finding]:
    """One finding for each attribute that the beam does not feel."""
    for key in sorted(keys):
        yield f"the attribute {key}, which does not act on the beam, is dropped", "note"


def hamiltonian_of_exact_code(line: Line) -> Literal["exact", "expanded"]:
    """Thin bends have no terms in the curvature, so in a thin lattice such a code solves the expanded one."""
    kinds = {e.kind for e in line.elements if e.angle}
    return "expanded" if kinds == {"thin_bend"} else "exact"
