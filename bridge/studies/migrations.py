"""Folders of error studies from before each held its settings."""

import hashlib
import json
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..imperfections.errors import OF_READINGS, Errors
from ..imperfections.trims import Hardware
from .seed_setup import Setup

_VERSION = "0.1.0"
_OF_MULTIPOLES = ("multipole_radius", "systematic", "random")
_NEWER_FIELDS = re.compile(r", (?:planes='\w*'|hard_edges=\([^)]*\)|(?:wall_place|face)=\w+\([^)]*\))")


def settings_of_report(folder: Path) -> dict[str, Any]:
    """The errors and the kind of correction, where such a study was finished and so has a report."""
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


def as_made_then(setup: Setup, fingerprint: str) -> Setup | None:
    """The setup as it was, if it has this older fingerprint. No multipoles were the default."""
    errors = setup.errors
    if errors.has_typical_multipoles:
        errors = replace(errors, multipole_radius=Errors.multipole_radius)
    errors = replace(errors, systematic=errors.systematic or (), random=errors.random or ())
    of_orbit = Hardware(corrector_limit=setup.hardware.corrector_limit, has_trims=False)
    candidates = [replace(setup, errors=errors, hardware=hardware) for hardware in (setup.hardware, of_orbit)]
    return next((each for each in candidates if _fingerprint(each) == fingerprint), None)


def _fingerprint(setup: Setup) -> str:
    errors = setup.errors
    first = [each.name for each in fields(Errors) if each.name not in (*OF_READINGS, *_OF_MULTIPOLES)]
    parts = [
        *map(repr, (_VERSION, setup.lattice.energy)),
        _NEWER_FIELDS.sub("", repr(setup.lattice.line.elements)),
        repr(setup.supports),
        f"Errors({', '.join(f'{name}={getattr(errors, name)!r}' for name in first)})",
        repr(setup.turns),
    ]
    if setup.hardware != Hardware(has_trims=False) or setup.operation or errors.systematic or errors.random:
        parts += map(repr, (setup.errors_that_act, setup.hardware, setup.operation))
    return hashlib.sha256(f"({', '.join(parts)})".encode()).hexdigest()
