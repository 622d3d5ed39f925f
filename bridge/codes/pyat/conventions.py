"""pyAT itself, imported on use, and its conventions that its reader, exporter and driver share."""

import contextlib
import copy
import io
import math
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from ...lattice.alignment import in_tilted_frame, rotation_of
from ...lattice.element import Misalignment, Planes, focusing_phase
from ...support.errors import EngineError
from ..integration import integration_steps

CODE = "pyat"
FOREIGN_METHOD = "ForeignPassMethod"
"""The attribute in which a loaded element keeps a pass method that is not pyAT's own."""
PLANES: dict[Planes, str] = {"x": "x", "y": "y", "": "none"}
"""The values of `Planes`, which we give a corrector or a monitor that does not serve both."""
TRANSFORMS = ("R1", "R2", "T1", "T2")
HARD_EDGES = ("FringeQuadEntrance", "FringeQuadExit")
BEND_METHODS = {"expanded": "BndMPoleSymplectic4", "exact": "BndMPoleSymplectic4E2"}
"""The pass method that gives a bend the chromaticity of each Hamiltonian."""

# Elements with these pass methods have the same chromatic terms under both Hamiltonians.
_NEUTRAL_METHODS = frozenset(
    """Identity Drift ExactDrift Aperture EAperture StrMPoleSymplectic4 ThinMPole Corrector SolenoidLinear
    RFCavity Cavity EnergyLoss BeamMoments SliceMoments GWigSymplectic""".split()  # noqa: SIM905
)


def import_at() -> Any:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            import at
    except ImportError as error:
        raise EngineError(
            f"pyAT is missing ({error}). Install it with: pip install accelerator-toolbox"
        ) from None
    return at


def roll_matrix(tilt: float) -> Any:
    """The 6 × 6 matrix that rolls pyAT's coordinates by `tilt` [rad] about the beam axis."""
    matrix = np.eye(6)
    for i in (0, 1):
        matrix[i, i] = matrix[i + 2, i + 2] = math.cos(tilt)
        matrix[i, i + 2] = math.sin(tilt)
        matrix[i + 2, i] = -math.sin(tilt)
    return matrix


def method_of(e: Any) -> str:
    """An element's pass method, without the endings for radiation."""
    return str(e.PassMethod).removesuffix("Pass").removesuffix("Rad").removesuffix("Quant")


def number_of(e: Any, key: str, default: float = 0.0) -> float:
    """An attribute as a number. MATLAB's files hold some as arrays."""
    values = np.ravel(getattr(e, key, default))
    return float(values[0]) if len(values) else default


def scaling_of(e: Any) -> float:
    """The factor on all of a magnet's fields, as a tapered ring has it. Linear pass methods ignore it."""
    return 1.0 if "Linear" in e.PassMethod else number_of(e, "FieldScaling", 1.0)


def switch_off_kicks(e: Any) -> None:
    """Take an element's kicks and dipole errors away. Its other fields keep their `FieldScaling`."""
    if hasattr(e, "KickAngle"):
        e.KickAngle = np.zeros(2)
    if hasattr(e, "PolynomB") and hasattr(e, "PolynomA"):
        e.PolynomA, e.PolynomB = (np.append(0, scaling_of(e) * k[1:]) for k in (e.PolynomA, e.PolynomB))
        vars(e).pop("FieldScaling", None)


def radiates(elements: Iterable[Any]) -> bool:
    return any(e.PassMethod.endswith(("RadPass", "QuantPass")) for e in elements)


def hamiltonian_of(elements: Iterable[Any]) -> Literal["exact", "expanded"] | None:
    """The Hamiltonian whose closed-form chromaticity these elements have, if there is one."""
    found = set()
    for e in elements:
        method = method_of(e)
        if method == BEND_METHODS["expanded"]:
            usual = max(number_of(e, "FringeBendEntrance"), number_of(e, "FringeBendExit")) <= 1
            found.add("expanded" if usual else "other")
        elif method == BEND_METHODS["exact"]:
            found.add("other" if number_of(e, "H1") or number_of(e, "H2") else "exact")
        elif method not in _NEUTRAL_METHODS and not (method == "Matrix66" and not e.Length):
            found.add("other")
    if found == {"exact"}:
        return "exact"
    return "expanded" if found <= {"expanded"} else None


@lru_cache(maxsize=2**14)
def misalignment_attributes(length: float, angle: float, shift: Misalignment, tilt: float) -> dict[str, Any]:
    """R1, T1, R2, T2 and what else pyAT keeps, for a magnet of this length [m], angle and tilt [rad]."""
    at = import_at()
    local = in_tilted_frame(shift, tilt)
    axes = rotation_of(local)
    # pyAT turns about x, y and s in that order, and MAD-X about y, x and s.
    angles = {
        "pitch": math.atan2(-axes[1, 2], axes[2, 2]),
        "yaw": math.asin(axes[0, 2]),
        "tilt": math.atan2(-axes[0, 1], axes[0, 0]),
    }
    upright = at.Element("upright", Length=length, BendingAngle=angle)
    plain = set(vars(upright))
    upright.transform(local.dx, local.dy, local.ds, **angles, reference=at.ReferencePoint.ENTRANCE)
    if not tilt:
        return {key: value for key, value in vars(upright).items() if key not in plain}
    # pyAT's own tilt of the frame leaves a misaligned bend's exit in the horizontal plane. So of a tilted
    # magnet only the matrices are kept, and rolled.
    back = {key: roll_matrix(-tilt) @ getattr(upright, key) for key in ("T1", "R2", "T2")}
    return {"R1": upright.R1 @ roll_matrix(tilt), **back}


def place(element: Any, shift: Misalignment | None, tilt: float) -> None:
    """Give a pyAT element a tilt [rad] and a misalignment."""
    if shift is not None:
        attributes = misalignment_attributes(element.Length, number_of(element, "BendingAngle"), shift, tilt)
        for key, value in attributes.items():
            setattr(element, key, copy.copy(value))
    elif tilt:
        element.R1 = roll_matrix(tilt)
        element.R2 = roll_matrix(-tilt)


def refine_steps(e: Any) -> None:
    """Give a pyAT element as many integration steps as converged optics need."""
    if method_of(e) == "GWigSymplectic":
        e.Nstep = max(e.Nstep, 10)
        e.Nmeth = 4
    elif e.Length and hasattr(e, "NumIntSteps") and hasattr(e, "PolynomB"):
        gradient = math.hypot(*(np.append(row, 0)[1] for row in (e.PolynomB, getattr(e, "PolynomA", [0]))))
        phase = focusing_phase(e.Length, number_of(e, "BendingAngle"), gradient)
        e.NumIntSteps = integration_steps(phase, e.NumIntSteps)


@contextlib.contextmanager
def difference_step(constants: Any, step: float) -> Iterator[None]:
    """pyAT takes its matrices by finite differences; for a while, with this step [m]."""
    before = constants.XYStep, constants.DPStep
    constants.XYStep, constants.DPStep = step, min(100 * step, constants.DPStep)
    try:
        yield
    finally:
        constants.XYStep, constants.DPStep = before


@contextlib.contextmanager
def quiet_and_precise(ring: Any) -> Iterator[None]:
    """No warnings, and a step for pyAT's matrices that suits the ring."""
    constants = import_at().DConstant
    # The exact bends subtract lengths of the size of their radius, which drowns the default step.
    step = 1e-6 if any(e.PassMethod.startswith("Exact") for e in ring) else constants.XYStep
    with warnings.catch_warnings(), np.errstate(all="ignore"), difference_step(constants, step):
        warnings.simplefilter("ignore")
        yield
