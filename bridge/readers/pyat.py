"""pyAT and MATLAB AT files, through accelerator-toolbox's own loaders.

What an element does is set by its pass method, not its class, so that decides its kind here.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..engines.pyat import load_ring, roll_matrix
from ..lattice.element import Element, Kind
from ..lattice.losses import summarise_losses
from ..lattice.model import Lattice, Line, check_size
from ..lattice.names import plain_name
from ..physics.constants import SPEED_OF_LIGHT, lorentz_beta
from ..support import bounds
from ..support.errors import InputError
from .common import harmonic_number, particle_loss, rolled_kick, straight_kind, strengths

_PASSIVE = ("Identity", "Drift", "ExactDrift", "Aperture", "EAperture")
_BENDS = (
    "BndMPoleSymplectic4",
    "BndMPoleSymplectic4E2",
    "BendLinear",
    "ExactSectorBend",
    "ExactRectangularBend",
)
_STRAIGHTS = ("StrMPoleSymplectic4", "QuadLinear", "QuadMPoleFringe", "ExactMultipole")
_EXPANDED = (
    *_PASSIVE[:2],
    *_PASSIVE[3:],
    "BndMPoleSymplectic4",
    "StrMPoleSymplectic4",
    "ThinMPole",
    "Corrector",
    "SolenoidLinear",
)
_CLASSES: dict[str, Kind] = {"Quadrupole": "quadrupole", "Sextupole": "sextupole", "Dipole": "quadrupole"}


def _method(e: Any) -> str:
    return str(e.PassMethod).removesuffix("Pass").removesuffix("Rad").removesuffix("Quant")


def _get(e: Any, key: str) -> float:
    return float(np.ravel(getattr(e, key, 0.0))[0])


def has_expanded_hamiltonian(e: Any) -> bool:
    """Whether the element's chromatic terms are those of pyAT's default integrators."""
    if _method(e) in _BENDS and max(_get(e, "FringeBendEntrance"), _get(e, "FringeBendExit")) > 1:
        return False
    return _method(e) in _EXPANDED or _is_cavity(e) or _is_identity(e)


def _is_cavity(e: Any) -> bool:
    return (
        hasattr(e, "Frequency") and hasattr(e, "Voltage") and _method(e) in ("RFCavity", "Cavity", *_PASSIVE)
    )


def _is_identity(e: Any) -> bool:
    drift = np.eye(6)
    drift[0, 1] = drift[2, 3] = e.Length
    return _method(e) == "Matrix66" and bool(np.allclose(e.M66, drift, rtol=0, atol=1e-12))


def _roll(e: Any) -> float | None:
    """The tilt that R1 and R2 describe; None if they are anything else."""
    if not hasattr(e, "R1") and not hasattr(e, "R2"):
        return 0.0
    first, second = (np.asarray(getattr(e, key, np.eye(6))) for key in ("R1", "R2"))
    tilt = math.atan2(first[0, 2], first[0, 0])
    pure = np.allclose(first, roll_matrix(tilt), atol=1e-9) and np.allclose(second, first.T, atol=1e-9)
    return tilt if pure else None


def _frame_roll(e: Any) -> float | None:
    """The angle of a matrix element that only rolls the frame."""
    if _method(e) != "Matrix66" or e.Length:
        return None
    tilt = math.atan2(e.M66[0, 2], e.M66[0, 0])
    return tilt if np.allclose(e.M66, roll_matrix(tilt), rtol=0, atol=1e-12) else None


def _magnet(e: Any, method: str) -> dict[str, Any]:
    linear = method.endswith("Linear")
    top = 1 if linear else int(e.MaxOrder)
    if top > bounds.MULTIPOLE_ORDER:
        raise InputError(f"{e.FamName!r} has MaxOrder {top}, past the limit of {bounds.MULTIPOLE_ORDER}.")
    b, a = (np.ravel(getattr(e, key, [0.0]))[: top + 1].tolist() for key in ("PolynomB", "PolynomA"))
    kn, ks = ([value * math.factorial(n) for n, value in enumerate(row)] for row in (b, [] if linear else a))
    thin = method == "ThinMPole"
    length, tilt = 0.0 if thin else float(e.Length), _roll(e) or 0.0
    kick = complex(-b[0], a[0]) * (0 if linear else 1 if thin else length)
    kick += complex(*np.sin(getattr(e, "KickAngle", (0, 0))))
    kick = rolled_kick(kick, tilt)
    nominal = _CLASSES.get(type(e).__name__, "octupole")
    order = {"quadrupole": 1, "sextupole": 2}.get(nominal, 3 if length else min(top, 2))
    kind: Kind = "bend" if method in _BENDS else straight_kind(strengths(kn), strengths(ks), nominal)
    values = {
        "kind": kind if length else "multipole",
        "kn": strengths(kn, order if not any(kn[1:]) and not any(ks[1:]) else 0) if length or thin else (),
        "ks": strengths(ks) if length or thin else (),
        "length": length,
        "tilt": tilt,
        "hkick": kick.real + 0.0,
        "vkick": kick.imag + 0.0,
    }
    if kind == "bend":
        on = [getattr(e, key, 1) != 0 or linear for key in ("FringeBendEntrance", "FringeBendExit")]
        values |= {
            "angle": _get(e, "BendingAngle"),
            "e1": _get(e, "EntranceAngle"),
            "e2": _get(e, "ExitAngle"),
            "gap": _get(e, "FullGap"),
            "fint1": _get(e, "FringeInt1") * on[0],
            "fint2": _get(e, "FringeInt2") * on[1],
        }
        if method.startswith("Exact"):  # these take gap x integral from gK alone
            values |= {"gap": 2 * _get(e, "gK"), "fint1": 0.5 * on[0], "fint2": 0.5 * on[1]}
    return values


def _values(e: Any, circumference: float, beta: float) -> dict[str, Any]:
    method, length = _method(e), float(e.Length)
    if _is_cavity(e):
        lag = math.tau * _get(e, "Frequency") * _get(e, "TimeLag") / SPEED_OF_LIGHT + _get(e, "PhaseLag")
        harmonic = harmonic_number(_get(e, "Frequency"), beta * SPEED_OF_LIGHT / circumference, beta)
        phase = math.remainder(math.pi - lag - math.pi / 2, math.tau) + math.pi / 2
        return {
            "kind": "cavity",
            "length": length,
            "voltage": _get(e, "Voltage"),
            "harmonic": harmonic,
            "phase": phase,
        }
    if method in (*_BENDS, *_STRAIGHTS, "ThinMPole"):
        return _magnet(e, method)
    if method == "Corrector":
        return {
            "kind": "corrector",
            "length": length,
            "hkick": float(e.KickAngle[0]),
            "vkick": float(e.KickAngle[1]),
        }
    if method == "SolenoidLinear":
        return {"kind": "solenoid", "length": length, "solenoid": _get(e, "K")}
    if tilt := _frame_roll(e):
        return {"kind": "rotation", "tilt": tilt}
    drift = length or type(e).__name__ == "Drift"
    return {
        "kind": "monitor" if type(e).__name__ == "Monitor" else "drift" if drift else "marker",
        "length": length,
    }


def _lost(e: Any, element: Element) -> Iterator[tuple[str, bool]]:
    method, has = _method(e), vars(e)
    inert = element.kind in ("drift", "marker", "monitor")
    if inert and method not in _PASSIVE and not _is_identity(e):
        yield f"an element with {e.PassMethod} becomes a drift", True
    elif not has_expanded_hamiltonian(e) and element.kind not in ("rotation", "solenoid"):
        yield f"the nonlinear terms of {e.PassMethod} and its fringe model are not kept", False
    faces = (("FringeBendEntrance", element.e1), ("FringeBendExit", element.e2))
    if method.startswith("Exact") and any(edge and has.get(key, 1) == 0 for key, edge in faces):
        yield "a slanted face without its fringe field gets the usual vertical focusing", True
    if method in ("Identity", "ThinMPole", "Aperture") and e.Length and element.kind != "cavity":
        yield f"a length that {e.PassMethod} does not track through", True
    if (_roll(e) is None and not inert) or any(np.any(has[key]) for key in ("T1", "T2") if key in has):
        yield "misalignments other than a roll are dropped", True
    if has.get("FieldScaling", 1) != 1 or _get(e, "ByError") or _get(e, "H1") or _get(e, "H2"):
        yield "field scaling and pole-face curvature are dropped", True
    if _get(e, "FringeQuadEntrance") or _get(e, "FringeQuadExit"):
        yield "quadrupole fringe fields are dropped", "fringeIntM0" in has
    if any(key in has for key in ("RApertures", "Limits")):
        yield "rectangular apertures are dropped", False


def to_neutral(ring: Any, name: str) -> Lattice:
    check_size(len(ring) * max(1, ring.periodicity), f"Lattice {name!r}")
    energy, circumference = float(ring.energy), float(ring.circumference)
    beta = lorentz_beta(energy) if energy > 1e6 else 1.0
    known: dict[Element, Element] = {}
    row, losses = [], []
    for e in ring:
        half_axes = getattr(e, "EApertures", None)
        aperture = None if half_axes is None else (float(half_axes[0]), float(half_axes[1]))
        element = Element(str(e.FamName), aperture=aperture, **_values(e, circumference, beta))
        row.append(known.setdefault(element, element))
        losses += [(element.name, text, optics) for text, optics in _lost(e, element)]
    summary = summarise_losses(losses) + particle_loss(ring.particle.name)
    return Lattice(Line(name, tuple(row)), energy, max(1, int(ring.periodicity)), losses=summary)


def read(path: Path, segment: str | None) -> Lattice:
    if segment and path.suffix.lower() != ".mat":
        raise InputError(f"{path}: it holds one lattice, so there is no {segment!r} to choose.")
    ring = load_ring(path, segment)
    try:
        return to_neutral(ring, ring.name or plain_name(path.stem))
    except (InputError, AttributeError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{path}: {error}") from None
