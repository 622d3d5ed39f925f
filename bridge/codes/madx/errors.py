"""The field and aperture errors of a MAD-X node, as the attributes of an element that acts the same."""

from itertools import zip_longest
from typing import Any

from ..reader_parts import Finding
from .elements import Attributes

ACTING = {
    **dict.fromkeys(("sbend", "rbend"), ("k0", "k1", "k2")),
    "quadrupole": ("k1", "k1s"),
    "sextupole": ("k2", "k2s"),
    "octupole": ("k3", "k3s"),
}
"""The field errors that TWISS takes in each class of thick magnet."""


def _sum(first: list[float], second: list[float]) -> list[float]:
    return [a + b for a, b in zip_longest(first, second, fillvalue=0.0)]


def with_errors(a: Attributes) -> tuple[Attributes, list[Finding]]:
    """The attributes with the errors of EFCOMP, and with AREX and AREY, and those that none can hold."""
    changed: dict[str, Any] = {}
    of_walls = [a.get("alignment_errors", {}).get(key, 0.0) for key in ("arex", "arey")]
    if any(of_walls):
        changed["aper_offset"] = _sum(a.get("aper_offset", []), of_walls)
    normal, skew = a.get("field_errors", ([], []))
    errors = {f"k{n}{kind}": k for kind, row in (("", normal), ("s", skew)) for n, k in enumerate(row) if k}
    if errors and a["base"] == "multipole":
        knl = a.get("knl", [0.0])
        if errors.get("k0"):  # an ANGLE of zero would count as none, and the error would bend the axis
            changed["angle"] = a["angle"] or knl[0] or 1e-20
        changed |= {"knl": _sum(knl, normal), "ksl": _sum(a.get("ksl", []), [0.0, *skew[1:]])}
        errors = {key: k for key, k in errors.items() if key == "k0s"}
    for key in [key for key in ACTING.get(a["base"], ()) if key in errors and a["arc"]]:
        nominal = a[key] or (a["angle"] / a["arc"] if key == "k0" else 0.0)
        changed[key] = nominal + errors.pop(key) / a["arc"]
    findings: list[Finding] = []
    if errors:
        is_linear = any(key.rstrip("s") in ("k0", "k1") for key in errors)
        text = f"field errors that a {a['base']} has no attribute for are dropped"
        findings.append((text, "optics" if is_linear else "tracking"))
    return Attributes(a | changed | {"given": a["given"] | changed}), findings
