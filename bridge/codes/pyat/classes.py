"""The pyAT objects that a file may make. It can choose neither code to import nor a file to read."""

import pkgutil
from functools import cache
from typing import Any

import numpy as np

from ...support import bounds
from ...support.errors import InputError
from .conventions import FOREIGN_METHOD, import_at

_CLASSES = """Element LongElement Marker Monitor Drift Collimator Aperture LongtAperture Dipole Quadrupole
    Sextupole Octupole Multipole ThinMultipole VariableThinMultipole Corrector Wiggler InsertionDeviceKickMap
    RFCavity CrabCavity M66 DeltaQ EnergyLoss SimpleRadiation SimpleQuantDiff QuantumDiffusion BeamMoments
    SliceMoments RingParam""".split()  # noqa: SIM905
_LIMITS = {
    "MaxOrder": 10 * bounds.MULTIPOLE_ORDER,
    **dict.fromkeys(("NumIntSteps", "Nstep", "Nslice"), bounds.INTEGRATION_STEPS),
    **dict.fromkeys(("nslice", "endturn"), bounds.MAP_POINTS),
}
_MAY_BE_ZERO = ("K", "H", "HarmNumber", "Energy")


def element_class(name: str) -> Any:
    """The class of this name or alias, or None."""
    found = import_at().load.utils._CLASS_MAP.get(name.lower())
    return found if found and found.__name__ in _CLASSES else None


@cache
def _pass_methods() -> frozenset[str]:
    return frozenset(module.name for module in pkgutil.iter_modules(import_at().integrators.__path__))


def check_names(cls: Any, attributes: dict[str, Any]) -> None:
    """Refuse attributes that would replace Python's or pyAT's own, such as its table of pass methods."""
    for name in attributes:
        if name == "default_pass" or (name.startswith("_") and hasattr(cls, name)):
            raise InputError(f"the attribute {name} belongs to pyAT itself.")


def _check(cls: Any, attributes: dict[str, Any]) -> None:
    check_names(cls, attributes)
    name = attributes.get("FamName")
    counts = {key: np.asarray(attributes[key], float).max(initial=0) for key in _LIMITS if key in attributes}
    if "Lw" in attributes:  # a wiggler takes Nstep in each period
        counts["Nstep"] = counts.get("Nstep", 5) * abs(attributes.get("Length", 0) / attributes["Lw"])
    for key, count in counts.items():
        if count > _LIMITS[key]:
            raise InputError(f"{name!r} asks with {key} for {count:.0f}, past the limit of {_LIMITS[key]}.")


def _harmless(e: Any) -> Any:
    """pyAT imports any module that a pass method names. An element with one that it lacks is empty space."""
    e._disable_passmethod = "DriftPass" if e.Length else "IdentityPass"
    if e.PassMethod not in _pass_methods():
        setattr(e, FOREIGN_METHOD, e.PassMethod)
        e.PassMethod = e._disable_passmethod
    e._enable_passmethod = e.PassMethod
    return e


def element_of(attributes: dict[str, Any]) -> Any:
    """The element that pyAT makes of an entry in a .json, .mat or .m file."""
    utils = import_at().load.utils
    attributes = dict(attributes)
    cls = element_class(utils.find_class(attributes, quiet=True).__name__)
    if issubclass(cls, import_at().ThinMultipole) and "PolynomB" in attributes:
        attributes.pop("K", None)  # a copy of the gradient, which may be stale and which AT ignores
    missing = [key for key in cls._BUILD_ATTRIBUTES if attributes.get(key) is None]
    if needed := [key for key in missing if key not in _MAY_BE_ZERO]:
        raise InputError(f"the {cls.__name__} {attributes.get('FamName', '')!r} lacks {', '.join(needed)}.")
    _check(cls, attributes)
    attributes |= dict.fromkeys(missing, 0) | {"Class": cls.__name__}
    e = utils.element_from_dict(attributes, check=False, quiet=True)
    if "Energy" in missing:  # it takes the ring's
        del e.Energy
    return _harmless(e)


def constructed(cls: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """The element that a call of its class makes."""
    if "Filename_in" in cls._BUILD_ATTRIBUTES and len(arguments) < len(cls._BUILD_ATTRIBUTES):
        raise InputError("a kick map must hold its tables, and not name another file.")
    _check(cls, dict(zip(cls._BUILD_ATTRIBUTES, arguments, strict=False)) | keywords)
    return _harmless(cls(*arguments, **keywords))


def usual_variable(names: list[str]) -> str:
    """Among MATLAB's cell arrays, the only one, or that with a ring's usual name."""
    usual = [name for name in names if name.upper() in ("RING", "THERING")]
    if not names:
        raise InputError("it holds no cell array of elements.")
    if len(usual or names) > 1:
        raise InputError(f"choose the ring with `segment=` among its variables: {', '.join(names)}.")
    return (usual or names)[0]


def refused_line(text: str, number: int, cause: object) -> str:
    """The message for a line of the file's text, counted from 1."""
    lines = text.rstrip().split("\n")
    number = min(number, len(lines))
    return f"line {number}: {str(cause).rstrip('.')}:\n  {lines[number - 1].strip()[:200]}"
