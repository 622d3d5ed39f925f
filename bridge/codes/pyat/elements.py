"""pyAT's pass methods as neutral elements, with the attributes that each is known to read.

What an element does is set by its pass method and not by its class, so that decides its kind here.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...lattice.element import Element, Kind, Planes, Rectangle, phase_of
from ...lattice.line import Line
from ...lattice.walls import apertures_of
from ...optics.steps import matrix_with_path
from ...physics.constants import SPEED_OF_LIGHT, lorentz_beta, rigidity
from ...support import bounds
from ...support.errors import InputError
from .. import reader_parts as parts
from ..integration import integration_steps
from ..reader_parts import Beam, Built, BuiltItem, ElementClass, Finding
from .alignment import position_of, transforms_of
from .conventions import (
    FOREIGN_METHOD,
    HARD_EDGES,
    PLANES,
    TRANSFORMS,
    hamiltonian_of,
    import_at,
    method_of,
    number_of,
    roll_matrix,
    scaling_of,
    switch_off_kicks,
)


class RingData(NamedTuple):
    energy: float
    circumference: float
    exact: bool
    """Whether most bends have the exact Hamiltonian."""


_FELT_LENS = 1e-5
"""[1/m]. A weaker lens moves a tune by less than 1e-5 where β is 10 m."""
_WITH_HARD_EDGES = ("StrMPoleSymplectic4", "BndMPoleSymplectic4")
_KINDS: dict[str, Kind] = {"Quadrupole": "quadrupole", "Sextupole": "sextupole", "Dipole": "quadrupole"}


def _fields(e: Any) -> tuple[list[float], list[float]]:
    """The K_n that the pass method acts on, normal and skew."""
    linear = "Linear" in method_of(e)
    top = 1 if linear else int(number_of(e, "MaxOrder"))
    if top > bounds.MULTIPOLE_ORDER:
        raise InputError(f"{e.FamName!r} has MaxOrder {top}, past the limit of {bounds.MULTIPOLE_ORDER}.")
    rows = []
    for key in ("PolynomB", "PolynomA"):
        coefficients = np.ravel(getattr(e, key, [0.0]))[: top + 1].tolist() or [0.0]
        rows.append([scaling_of(e) * value * math.factorial(n) for n, value in enumerate(coefficients)])
    normal, skew = rows
    if linear:
        gradient = normal[1] if len(normal) > 1 else number_of(e, "K")
        return [0.0, gradient], [0.0]
    if method_of(e) == "BndMPoleSymplectic4E2":  # it takes no skew field but that of its top order
        return normal, [0.0]
    return normal, skew


def _kick(e: Any, normal: float, skew: float) -> complex:
    """The dipole terms and KickAngle together, as hkick + i·vkick."""
    method = method_of(e)
    angles = np.ravel(getattr(e, "KickAngle", (0.0, 0.0)))
    if "Linear" in method:
        return 0j
    if method == "ThinMPole":
        return complex(-normal, skew) + scaling_of(e) * complex(*angles)
    kick = complex(-normal, skew) * float(e.Length) + scaling_of(e) * complex(*np.sin(angles))
    return complex(kick.real) if method == "BndMPoleSymplectic4E2" else kick


def _magnet(e: Any, ring: RingData) -> Built:
    name = str(e.FamName)
    normal, skew = _fields(e)
    values = {"ks": parts.strengths(skew), **parts.kicks(_kick(e, normal[0], skew[0]))}
    thin = method_of(e) == "ThinMPole"
    if not thin and not e.Length:
        return Element(name, "marker"), []
    nominal = _KINDS.get(type(e).__name__, "octupole")
    # A magnet that is switched off keeps an entry for its own order.
    own_order = {"quadrupole": 1, "sextupole": 2}.get(nominal, min(len(normal) - 1, 2) if thin else 3)
    values["kn"] = parts.strengths(normal, 0 if any(normal[1:]) or any(skew[1:]) else own_order)
    if thin:
        return Element(name, "multipole", **values), []
    if method_of(e) in _WITH_HARD_EDGES:
        values["hard_edges"] = tuple(bool(number_of(e, key)) for key in HARD_EDGES)
    kind = parts.straight_kind(values["kn"], values["ks"], nominal)
    return Element(name, kind, float(e.Length), **values), []


def _bend(e: Any, ring: RingData) -> Built:
    method = method_of(e)
    magnet, _ = _magnet(e, ring)

    has_switches = method in ("BndMPoleSymplectic4", "BndOld") or method.startswith("Exact")
    is_exact = method.startswith("Exact")  # these take gap × integral from gK alone
    faces: dict[str, Any] = {"gap": 2 * number_of(e, "gK") if is_exact else number_of(e, "FullGap")}
    for side, end in ((1, "Entrance"), (2, "Exit")):
        faces[f"e{side}"] = number_of(e, f"{end}Angle")
        if not has_switches or number_of(e, f"FringeBend{end}", 1):
            faces[f"fint{side}"] = 0.5 if is_exact else number_of(e, f"FringeInt{side}")
    angle = number_of(e, "BendingAngle")
    field_error = (1 - scaling_of(e)) * angle
    bend = replace(magnet, kind="bend", angle=angle, hkick=magnet.hkick + field_error, **faces)
    # In pyAT a scaled field focuses and a kick does not. In our optics both do, or neither.
    if abs(angle * (magnet.hkick if ring.exact else field_error)) > _FELT_LENS * abs(e.Length):
        text = "a kick in a bend gains" if ring.exact else "the scaled field of a bend loses"
        return bend, [(f"{text} its weak focusing", "approximate")]
    return bend, []


def _cavity(e: Any, ring: RingData) -> Built:
    frequency = number_of(e, "Frequency")
    beta = lorentz_beta(max(ring.energy, 1e6))
    lag = math.tau * frequency * number_of(e, "TimeLag") / SPEED_OF_LIGHT + number_of(e, "PhaseLag")
    beam = Beam(beta, beta * SPEED_OF_LIGHT / ring.circumference)
    phase = math.remainder(math.pi / 2 - lag, math.tau) + math.pi / 2 if math.isfinite(lag) else math.pi
    return parts.cavity(str(e.FamName), float(e.Length), number_of(e, "Voltage"), phase, frequency, beam)


def _solenoid(e: Any, ring: RingData) -> Built:
    return parts.solenoid(str(e.FamName), float(e.Length), number_of(e, "K"))


def _matrix(e: Any, ring: RingData) -> Built:
    if method_of(e) == "Matrix66":
        return parts.matrix_element(str(e.FamName), float(e.Length), np.asarray(e.M66, dtype=float))
    made, findings = parts.matrix_element(str(e.FamName), float(e.Length), _measured(e)[0])
    return made, [*findings, ("a linear wiggler becomes a matrix", "tracking")]


def _planes(e: Any) -> Planes:
    meanings = {word: planes for planes, word in PLANES.items()}
    return meanings.get(str(getattr(e, "Planes", "")), "xy")


def _corrector(e: Any, ring: RingData) -> Built:
    kick = scaling_of(e) * complex(*np.ravel(e.KickAngle))
    return parts.corrector(str(e.FamName), float(e.Length), kick, _planes(e)), []


def _energy_loss(e: Any, ring: RingData) -> Built:
    return Element(str(e.FamName), "energy_loss", energy_loss=number_of(e, "EnergyLoss")), []


def _passive(e: Any, ring: RingData) -> Built:
    name = str(e.FamName)
    length = float(e.Length)
    class_name = type(e).__name__
    if class_name == "Monitor":
        return Element(name, "monitor", length, planes=_planes(e)), []
    return (Element(name, "drift", length) if class_name == "Drift" else parts.empty_space(name, length)), []


UNTRACKABLE = "which pyAT cannot track"


def _harmonics(e: Any, field: str, count: str) -> list[list[float]]:
    """The number, amplitude, kx, ky, kz and phase of each harmonic of a wiggler that acts."""
    rows = np.reshape(getattr(e, field), (6, -1)).T[: int(number_of(e, count))]
    return [row for row in rows.tolist() if row[1]]


def wiggler(e: Any, energy: float) -> Built:
    """An element with GWigSymplecticPass in a ring of this energy [eV], before its R1 and R2."""
    name = str(e.FamName)
    length = float(e.Length)
    horizontal = _harmonics(e, "By", "NHharm")
    vertical = _harmonics(e, "Bx", "NVharm")
    if not (e.Bmax and length and (horizontal or vertical)):
        return parts.empty_space(name, length), [("a wiggler that is switched off becomes a drift", "note")]
    (_, amplitude, kx, ky, kz, phase), *others = horizontal + vertical
    along_poles, across_gap = (ky, kx) if vertical else (kx, ky)
    if others or along_poles or across_gap != kz:
        text = "a wiggler with more than one flat sine field becomes a drift"
        return parts.empty_space(name, length), [(text, "optics")]
    findings: list[Finding] = []
    if number_of(e, "Nmeth", 4) not in (2, 4):
        findings.append((f"a wiggler has an Nmeth other than 2 or 4, {UNTRACKABLE}", "tracking"))
    if np.size(e.By) < 6 * number_of(e, "NHharm") or np.size(e.Bx) < 6 * number_of(e, "NVharm"):
        findings.append((f"a wiggler counts more harmonics than it has, {UNTRACKABLE}", "tracking"))
    if abs(math.remainder(length / float(e.Lw), 1)) > 1e-6:
        findings.append(("a wiggler fills its length, where pyAT tracks only whole periods", "approximate"))
    if abs(math.sin(phase)) > 1e-9:
        findings.append(("the orbit of a wiggler that does not begin at a peak is dropped", "approximate"))
    tilt = math.pi / 2 if vertical else 0.0
    peak = amplitude * float(e.Bmax) / rigidity(energy)
    return Element(name, "wiggler", length, tilt=tilt, period=float(e.Lw) / kz, curvature=peak), findings


_MULTIPOLES = "PolynomA PolynomB MaxOrder NumIntSteps KickAngle K H FieldScaling"
_FACES = "BendingAngle EntranceAngle ExitAngle"
_FRINGES = "FullGap FringeInt1 FringeInt2"
_QUADRUPOLE_FRINGES = " ".join(HARD_EDGES)
_WIGGLER = "Lw Bmax Nstep Nmeth NHharm NVharm By Bx"
_SWITCHES = "FringeBendEntrance FringeBendExit fringeIntM0 fringeIntP0"
_STRAIGHT = ElementClass(_magnet, f"{_MULTIPOLES} fringeIntM0 fringeIntP0", _QUADRUPOLE_FRINGES)
_BEND = ElementClass(_bend, f"{_MULTIPOLES} {_FACES} {_FRINGES} {_SWITCHES}", _QUADRUPOLE_FRINGES)
_EXACT_BEND = ElementClass(_bend, f"{_MULTIPOLES} {_FACES} {_SWITCHES} gK X0ref RefDZ", _QUADRUPOLE_FRINGES)
_CAVITY = ElementClass(_cavity, "Voltage Frequency HarmNumber TimeLag PhaseLag")
METHODS = {
    **dict.fromkeys(
        ("Identity", "Drift", "ExactDrift", "BeamMoments", "SliceMoments"), ElementClass(_passive)
    ),
    "Aperture": ElementClass(_passive, "Limits"),
    "EAperture": ElementClass(_passive, "Axes"),
    **dict.fromkeys(("StrMPoleSymplectic4", "StrOld", "QuadMPoleFringe", "ExactMultipole"), _STRAIGHT),
    **dict.fromkeys(("QuadLinear", "QuadLinearF"), ElementClass(_magnet, "PolynomB K I1a I1b")),
    "ThinMPole": ElementClass(_magnet, _MULTIPOLES),
    **dict.fromkeys(("BndMPoleSymplectic4", "BndOld"), _BEND),
    "BndMPoleSymplectic4E2": ElementClass(_bend, f"{_MULTIPOLES} {_FACES} {_FRINGES}", "H1 H2"),
    "BndStrMPoleSymplectic4": ElementClass(_bend, f"{_MULTIPOLES} {_FACES} {_FRINGES} X0ref RefDZ"),
    "BendLinear": ElementClass(_bend, f"PolynomB K {_FACES} {_FRINGES}"),
    **dict.fromkeys(("ExactSectorBend", "ExactRectangularBend", "ExactRectBend"), _EXACT_BEND),
    **dict.fromkeys(("RFCavity", "Cavity"), _CAVITY),
    "Corrector": ElementClass(_corrector, "KickAngle FieldScaling"),
    "SolenoidLinear": ElementClass(_solenoid, "K"),
    "Matrix66": ElementClass(_matrix, "M66"),
    "EnergyLoss": ElementClass(_energy_loss, "EnergyLoss"),
    "GWigSymplectic": ElementClass(lambda e, ring: wiggler(e, ring.energy), _WIGGLER),
    "WiggLinear": ElementClass(_matrix, "InvRho KxKz"),
}
_ALWAYS_UNDERSTOOD = {"FamName", "Length", "PassMethod", "Energy", *TRANSFORMS, "EApertures", "RApertures"}
# The pass method that reads each of these attributes.
_ACTS_IN = {"ByError": "BendLinear", "BendingAngle": "ThinMPole"}
_STRAIGHT_AXIS = ("ExactRectangularBend", "ExactRectBend", "BndStrMPoleSymplectic4")
_NO_LENGTH = ("Identity", "ThinMPole", "Aperture", "EAperture", "BeamMoments", "SliceMoments", "EnergyLoss")
_NO_APERTURES = ("Aperture", "EAperture", "Matrix66", "GWigSymplectic", "BeamMoments", "SliceMoments")
_NO_TRANSFORMS = ("Aperture", "EAperture", "RFCavity", "Cavity", "BeamMoments", "SliceMoments", "EnergyLoss")


def _method_for(e: Any) -> ElementClass | None:
    """In 4D a cavity or an energy loss has a passive pass method, and still belongs to the ring."""
    method = method_of(e)
    if method in ("Identity", "Drift") and hasattr(e, "Frequency") and hasattr(e, "Voltage"):
        return _CAVITY
    if method == "Identity" and hasattr(e, "EnergyLoss"):
        return METHODS["EnergyLoss"]
    return METHODS.get(method)


def _other_attributes(e: Any, known: ElementClass) -> Iterator[Finding]:
    method = method_of(e)
    others = {key for key in vars(e) if not key.startswith("_")} - _ALWAYS_UNDERSTOOD
    others -= {*known.understood.split(), "Planes" if _planes(e) != "xy" else ""}
    others -= set(HARD_EDGES if method in _WITH_HARD_EDGES else ())
    beyond = known.beyond.split()
    for key in sorted(others):
        try:
            value = np.asarray(getattr(e, key))
        except ValueError:  # a list whose rows differ in length
            value = np.asarray(getattr(e, key), dtype=object)
        acts = key in beyond or method == _ACTS_IN.get(key)
        if (not acts and value.dtype.kind not in "biuf") or value.any():
            labels = [] if acts else [key]
            yield from parts.dropped_attributes(e.PassMethod, [key], note=labels, tracking=beyond)
    kick = np.ravel(getattr(e, "KickAngle", (0, 0)))
    if method == "BndMPoleSymplectic4E2" and (np.any(e.PolynomA) or kick[1]):
        yield f"skew fields and vertical kicks, which {e.PassMethod} ignores, are dropped", "tracking"
    if method in _NO_LENGTH and e.Length:
        yield f"a length that {e.PassMethod} does not track through", "optics"
    if hamiltonian_of([e]) is None and method not in ("Matrix66", "WiggLinear"):
        yield f"the nonlinear terms of {e.PassMethod} and its fringe model are not kept", "tracking"


def _apertures(e: Any) -> dict[str, Any]:
    method = method_of(e)
    found = {}
    half_axes = getattr(e, "EApertures", None)
    edges = getattr(e, "RApertures", None)
    if method in _NO_APERTURES or "Linear" in method:
        half_axes = e.Axes if method == "EAperture" else None
        edges = e.Limits if method == "Aperture" else None
    if half_axes is not None:
        found["aperture"] = tuple(np.ravel(half_axes).astype(float).tolist())
    if edges is not None:
        found["rectangle"] = Rectangle(*np.ravel(edges).tolist())
    return found


def _needs_measuring(e: Any, made: Element) -> bool:
    """Whether the pass method's linear map differs from that of the neutral element."""
    method = method_of(e)
    if method in _STRAIGHT_AXIS and (any(made.kn) or number_of(e, "X0ref")):
        return True
    if method == "BndStrMPoleSymplectic4":
        return not np.allclose((made.e1, made.e2), made.angle / 2, rtol=1e-9, atol=0)
    if method.startswith("Exact") and made.angle:
        faces = (("FringeBendEntrance", made.e1), ("FringeBendExit", made.e2))
        return any(edge and not number_of(e, key, 1) for key, edge in faces)
    if method == "QuadLinearF":
        return bool(number_of(e, "I1a") or number_of(e, "I1b"))
    return hasattr(e, "fringeIntM0") and 2 in (number_of(e, key) for key in HARD_EDGES)


def _at_fixed_energy(matrix: Any) -> Any:
    """The matrix, changed in place so that δ is constant and nothing depends on the path length."""
    matrix[4], matrix[:, 5] = np.eye(6)[4:]
    return matrix


def _measured(e: Any, steps: int = 10) -> tuple[Any, float]:
    """pyAT's own matrix of the aligned element without kicks or radiation, and how far it moves the orbit."""
    bare = e.deepcopy()
    switch_off_kicks(bare)
    for key in (*TRANSFORMS, "FieldScaling", "EApertures", "RApertures"):
        vars(bare).pop(key, None)
    bare.PassMethod = f"{method_of(e)}Pass"
    bare.NumIntSteps = steps
    matrix = _at_fixed_energy(import_at().find_elem_m66(bare, XYStep=1e-6))
    return matrix, float(np.abs(bare.track(np.zeros(6))[:4]).max())


def _completed(e: Any, made: Element) -> BuiltItem:
    """The element, then a thin matrix that makes their linear map that of the pass method."""
    theirs, orbit = _measured(e, integration_steps(phase_of(made), 40))
    ours = matrix_with_path(replace(made, tilt=0.0))
    rest = _at_fixed_energy(roll_matrix(-made.tilt) @ theirs @ np.linalg.inv(ours) @ roll_matrix(made.tilt))
    text = f"what {e.PassMethod} adds to a plain magnet becomes a thin matrix"
    findings: list[Finding] = [(text, "approximate")]
    if orbit > 1e-7:
        findings.append(("the orbit that a straight bend's X0ref leaves is dropped", "optics"))
    return Line(made.name, (made, parts.matrix_element(f"{made.name}_m", 0.0, rest)[0])), findings


def _placed(e: Any, made: Element) -> Built:
    """The element with the tilt and the misalignment that its transforms give."""
    if method_of(e) in _NO_TRANSFORMS or not any(hasattr(e, key) for key in TRANSFORMS):
        return made, []

    found = transforms_of(e)
    if made.kind in ("drift", "marker", "monitor", "matrix") and not (found.t1.any() or found.t2.any()):
        return _with_matrices(e, made)
    position = position_of(e)
    if made.kind == "wiggler":  # it can hold only a roll
        if position.misfit > 1e-9 or any(position.shift._replace(dpsi=0.0)):
            return made, [("the misalignment of a wiggler is dropped", "optics")]
        return replace(made, tilt=made.tilt + position.shift.dpsi), []
    size = max(map(abs, position.shift[:5])) + abs(position.shift.dpsi * made.angle)
    # AT has long shifted a bend as if it were straight, which is off by the square of its angle.
    is_distorted = position.misfit > 1e-9 + size * (1e-2 + made.angle**2)
    if is_distorted or (made.kind == "matrix" and any(position.shift)):
        return made, [("R1, R2, T1 and T2 that are no misalignment are dropped", "optics")]
    if position.tilt:
        kicks = parts.kicks(complex(made.hkick, made.vkick), position.tilt)
        made = replace(made, tilt=position.tilt, **kicks)
    made = replace(made, planes=parts.rolled_planes(made.planes, position.shift.dpsi))
    made, findings = parts.misaligned(made, position.shift)
    if made.wall_place and made.length and (position.shift.dtheta or position.shift.dphi):
        findings.append((f"the slanted walls of a {made.kind} stand as at its entrance", "aperture"))
    if position.misfit > 1e-9:
        findings.append(("a misalignment is made that of a rigid magnet", "approximate"))
    return made, findings


def _with_matrices(e: Any, made: Element) -> Built:
    """On an element without fields, R1 and R2 either cancel or make it a matrix."""
    found = transforms_of(e)
    roll = math.atan2(found.r1[0, 2], found.r1[0, 0])
    made = parts.with_walls_moved(made, 0.0, 0.0, roll)
    made = replace(made, planes=parts.rolled_planes(made.planes, roll))
    inner = np.reshape(made.matrix, (6, 6)) if made.matrix else matrix_with_path(made)
    total = found.r2 @ inner @ found.r1
    if np.abs(total - inner).max() < 1e-12:
        return made, []
    matrix, findings = parts.matrix_element(made.name, made.length, total)
    if made.length and not made.matrix:
        findings.append(("a drift with R1 or R2 becomes a matrix, which has no chromaticity", "tracking"))
    return replace(matrix, **apertures_of(made)), findings


def item(e: Any, ring: RingData) -> BuiltItem:
    """The neutral element or line, and all that it does not hold."""
    known = _method_for(e)
    if known is None or hasattr(e, FOREIGN_METHOD):
        text = f"an element with {getattr(e, FOREIGN_METHOD, e.PassMethod)} becomes a drift"
        return replace(parts.empty_space(str(e.FamName), float(e.Length)), **_apertures(e)), [
            (text, "optics")
        ]
    built, findings = known.build(e, ring)
    findings += _other_attributes(e, known)
    apertures = _apertures(e)

    made, of_position = _placed(e, replace(built, **apertures) if apertures else built)
    findings += of_position
    if made.length and _needs_measuring(e, made):
        completed, of_matrix = _completed(e, made)
        return completed, findings + of_matrix
    return made, findings
