"""The one place that knows the folders of earlier releases.

These named their inputs by a hash of Python's text for them. That text is rebuilt here from the fields that
each class had then, so today's classes are free to gain fields and to print in another way.
"""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..imperfections.errors import Errors
from ..imperfections.trims import Hardware
from ..lattice.element import Element
from .seed_setup import Setup

_VERSION = "0.1.0"
_FIRST_ERRORS = (
    "magnet_offset magnet_roll girder_offset girder_roll monitor_offset dipole gradient sextupole cutoff"
)
_FIELDS = {
    "Element": (
        "length tilt angle kn ks hkick vkick misalignment e1 e2 gap fint1 fint2 solenoid voltage "
        "harmonic phase radiation_length matrix energy_loss period curvature aperture rectangle "
    ),
    "Errors": f"{_FIRST_ERRORS} monitor_noise monitor_gain monitor_roll multipole_radius systematic random",
    "Hardware": "trims skew_trims corrector_limit trim_limit has_trims",
    "Operation": "current fill coupling lengthening acceptance ibs voltage harmonic turns",
    "Supports": "magnets girders",
    "Task": "tunnel errors aperture seed",
    "Tunnel": (
        "name energy limits plan length cell_tunes b k sextupole_order magnets slices method error_weight"
    ),
    "Limits": (
        "dipole gradient sextupole pole_tip weighted_pole_tip pole_radius bessel_growth min_abs_compaction "
        "jx octupole pole_field"
    ),
    "Magnets": "count gap half shortest",
    "Magnet": "length angle k1 k2 fields",
    "Straight": "length beta",
}
_PLAN = (
    "arcs cells_per_arc circumference straight beta tunes fractional_tunes orbit_correction chromaticity "
    "matching_length quadrupoles quadrupole_length strongest_quadrupole harmonic cavity_length "
    "monitor_length corrector_length "
)


def _text(value: Any, fields: str = "") -> str:
    kind = type(value).__name__
    if type(value) is tuple:
        return f"({', '.join(map(_text, value))}{',' * (len(value) == 1)})"
    if isinstance(value, dict):  # a tunnel's plan
        plan = [(key, value[key]) for key in _PLAN.split() if key in value]
        plan = [(key, list(each) if isinstance(each, tuple) else each) for key, each in plan]
        plan += [("voltage", value.get("voltage")), ("straights", value.get("straights", ()))]
        return f"{{{', '.join(f'{key!r}: {_text(each)}' for key, each in plan)}}}"
    if kind not in _FIELDS:
        return repr(value)
    given = {name: getattr(value, name) for name in (fields or _FIELDS[kind]).split()}
    is_element = isinstance(value, Element)
    words = [repr(value.name), repr(value.kind)] if is_element else []
    words += [f"{name}={_text(each)}" for name, each in given.items() if each or not is_element]
    return f"{kind}({', '.join(words)})"


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _errors_then(errors: Errors) -> Errors:
    """The default had no multipole errors."""
    if errors.has_typical_multipoles:
        errors = replace(errors, multipole_radius=Errors.multipole_radius)
    return replace(errors, systematic=errors.systematic or (), random=errors.random or ())


def _fingerprint(setup: Setup) -> str:
    errors = setup.errors
    parts = [*map(_text, (_VERSION, setup.lattice.energy, setup.lattice.line.elements, setup.supports))]
    parts += [_text(errors, _FIRST_ERRORS), _text(setup.turns)]
    operation = setup.operation.but(coupling=0.1) if setup.operation.current else None
    if setup.hardware != Hardware(has_trims=False) or operation or errors.systematic or errors.random:
        parts += map(_text, (setup.errors_that_act, setup.hardware, operation))
    return _hash(f"({', '.join(parts)})")


def settings_of_report(folder: Path) -> dict[str, Any]:
    """The errors and the kind of correction of a study that holds no settings, if it has a report."""
    for report in folder.glob("*.errors.json"):
        try:
            data = json.loads(report.read_bytes())
            return {
                "errors": {"systematic": {}, "random": {}} | data["errors"],
                "correct": data.get("correct", "orbit"),
            }
        except (OSError, ValueError, KeyError, TypeError):
            continue
    return {}


def earlier_setup(setup: Setup, fingerprint: str) -> Setup | None:
    """The setup with the defaults of an earlier release, if that gives the folder's fingerprint."""
    of_orbit = Hardware(corrector_limit=setup.hardware.corrector_limit, has_trims=False)
    for hardware in (setup.hardware, of_orbit):
        earlier = replace(setup, errors=_errors_then(setup.errors), hardware=hardware)
        if _fingerprint(earlier) == fingerprint and "operation" not in setup.settings:
            return earlier
    return None


def cell_file_of_job(folder: Path, task: Any, key: str) -> str | None:
    """The ring that an earlier release found in this job of the search for a machine, if it is there.

    Its stored apertures are of no use: they ran across the integers, and counted no multipole errors.
    """
    inputs = _text((_VERSION, replace(task, errors=_errors_then(task.errors))))
    try:
        return str(json.loads((folder / f"{_hash(f'{inputs} {key}')[:24]}.json").read_bytes())["design"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
