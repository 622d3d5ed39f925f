"""MAD-X's variables and deferred expressions, as the formulas of neutral elements."""

import re
from collections.abc import Mapping
from typing import Any

from ...lattice.element import Element
from ...lattice.expressions import Expression, applied
from ..variables import Scope, with_read_formulas

_PREDEFINED = re.compile(
    r"pi|twopi|degrad|raddeg|e|amu0|[ep]rad|(e|mu|n|u|p)mass|clight|qelect|hbar|version|twiss_tol|none|tar|tolerance"
)
_STRENGTH = re.compile(r"k\d+s?")


def scope_of(variables: Mapping[str, tuple[str | None, float]]) -> Scope:
    own = {name: each for name, each in variables.items() if not _PREDEFINED.fullmatch(name)}
    return Scope(own, {name: value for name, (_, value) in variables.items() if name not in own})


def deferred(a: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """The attributes of an element that depend on variables. An array is a list."""
    found: dict[str, Any] = {}
    for key, text in a["expressions"].items():
        if isinstance(text, list):
            values = [*a.get(key, ()), *[0.0] * len(text)]
            parts = found[key] = list(map(scope.formula, text, values))
        else:
            parts = [scope.formula(text, float(a.get(key, 0.0)))]
            found[key] = parts[0]
        if not any(isinstance(each, Expression) for each in parts):
            del found[key]
    return found


def with_madx_formulas(
    e: Element, a: Mapping[str, Any], attributes: dict[str, Any], is_line: bool
) -> Element:
    """`attributes` are the `deferred` ones. In a sequence a length also moves gaps, so it is foreign."""
    given = {key: value for key, value in attributes.items() if not isinstance(value, list)}
    given |= {
        f"{key}[{n}]": each
        for key, row in attributes.items()
        if isinstance(row, list)
        for n, each in enumerate(row)
    }
    if place := [given.pop(key) for key in ("at", "l")[: 1 if is_line else 2] if key in given]:
        given["place"] = sum(place)
    names = {"l": "length", "ks": "solenoid", "kick": "hkick" if a["base"] == "hkicker" else "vkick"}
    names |= {
        key: key
        for key in given
        if key in ("angle", "e1", "e2", "hkick", "vkick") or _STRENGTH.fullmatch(key)
    }
    if a["base"] == "multipole":
        names |= {f"k{side}l[{n}]": f"k{n}{side.strip('n')}" for side in "ns" for n in range(1, 21)}
    is_plain = not (a.get("k0") or "k0" in given or (a.get("tilt") and e.kind == "corrector"))
    followed = [
        key for key in given if key in names and key != "k0" and (is_plain or _STRENGTH.fullmatch(key))
    ]
    fields = {names[key]: (given[key], {key}) for key in followed}
    if "volt" in given:
        fields["voltage"] = 1e6 * given["volt"], {"volt"}
    if a["base"] == "rbend" and is_plain:
        length, angle, e1, e2 = (given.get(key, a.get(key, 0.0)) for key in ("l", "angle", "e1", "e2"))
        fields |= {"e1": (e1 + angle / 2, {"e1"}), "e2": (e2 + angle / 2, {"e2"})}
        if a["arc"] != a.get("l") and is_line:
            fields["length"] = length / applied("sinc", angle / 2), {"l"}
        elif a["arc"] != a.get("l") and "angle" in given:
            given["place"] = given.get("place", 0.0) + angle
    return with_read_formulas(e, given, fields)
