"""MAD-X's variables and deferred expressions, as the formulas of neutral elements."""

import re
from collections.abc import Collection, Mapping
from itertools import zip_longest
from typing import Any, cast

from ...lattice.element import Element
from ...lattice.expressions import Expression, applied
from ...lattice.formulas import PLACE, with_formulas
from ...lattice.line import Line
from ..variables import Scope, with_read_formulas
from .conventions import ALIGNMENT_KEYS
from .elements import ACTING

_PREDEFINED = re.compile(
    r"pi|twopi|degrad|raddeg|e|amu0|[ep]rad|(e|mu|n|u|p)mass|clight|qelect|hbar|version|twiss_tol|none|tar|tolerance"
)


def scope_of(variables: Mapping[str, tuple[str | None, float]]) -> Scope:
    own = {name: each for name, each in variables.items() if not _PREDEFINED.fullmatch(name)}
    return Scope(own, {name: value for name, (_, value) in variables.items() if name not in own})


def deferred(given: Mapping[str, Any], a: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """The attributes that depend on variables, with the errors that `a` adds. An array is a list."""

    def with_error(key: str, text: Any, value: float, now: float) -> float:
        if key in ALIGNMENT_KEYS or ("field_errors" in a and key in ("l", "angle", "k0")):
            return scope.unread(text or "", now)
        formula = scope.formula(text, value)
        return formula + (now - value) if isinstance(formula, Expression) else now

    found: dict[str, Any] = {}
    for key, text in given["expressions"].items():
        if isinstance(text, list):
            rows = zip_longest(text, given.get(key, ()), a.get(key, ()), fillvalue=0.0)
            parts = found[key] = [with_error(key, *row) for row in rows]
        else:
            parts = [with_error(key, text, float(given.get(key, 0.0)), float(a.get(key, 0.0)))]
            found[key] = parts[0]
        if Expression not in map(type, parts):
            del found[key]
    return found


def _followed(a: Mapping[str, Any], given: Collection[str]) -> dict[str, str]:
    """Each attribute that gives one of our own and changes nothing else, with our name for it."""
    base = a["base"]
    if base == "multipole":
        if a.get("ksl", [0])[0]:  # that turns the magnet
            return {}
        names = {f"k{side}l[{n}]": f"k{n}{side.strip('n')}" for side in "ns" for n in range(1, 21)}
        return names if a.get("angle") or "angle" in given else names | {"knl[0]": "angle"}
    names = {key: key for key in ACTING.get(base, ()) if key != "k0"}
    if a.get("k0") or "k0" in given or (a.get("tilt") and "kicker" in base):
        return names
    if base in ("hkicker", "vkicker"):  # KICK goes before the other name for it
        names["kick" if a.get("kick") or "kick" in given else base[:5]] = base[:5]
    elif "kicker" in base:
        names |= {"hkick": "hkick", "vkick": "vkick"}
    elif "bend" in base and not (a.get("kill_ent_fringe") or a.get("kill_exi_fringe")):
        names |= {key: key for key in ("angle", "e1", "e2")}
    return names | {"l": "length", "ks": "solenoid"}


def with_madx_formulas(
    e: Element, a: Mapping[str, Any], attributes: dict[str, Any], is_line: bool
) -> Element:
    """`attributes` are the `deferred` ones. In a sequence a length also moves gaps, so it is foreign."""
    given: dict[str, Any] = {}
    for key, value in attributes.items():
        given |= (
            {f"{key}[{n}]": each for n, each in enumerate(value)} if type(value) is list else {key: value}
        )
    if place := [given.pop(key) for key in ("at", "l")[: 1 if is_line else 2] if key in given]:
        given["place"] = sum(place)
    names = _followed(a, given)
    fields = {names[key]: (given[key], {key}) for key in given if key in names}
    if "volt" in given:
        fields["voltage"] = 1e6 * given["volt"], {"volt"}
    if a["base"] == "rbend" and "angle" in names:
        length, angle, e1, e2 = (given.get(key, a.get(key, 0.0)) for key in ("l", "angle", "e1", "e2"))
        fields |= {"e1": (e1 + angle / 2, {"e1"}), "e2": (e2 + angle / 2, {"e2"})}
        if a["rbarc"] and is_line:
            fields["length"] = length / applied("sinc", angle / 2), {"l"}
        elif a["rbarc"] and "angle" in given:
            given["place"] = given.get("place", 0.0) + angle
    return with_read_formulas(e, given, fields)


def with_places(line: Line, code: str, scope: Scope) -> Line:
    """The first element gets the variables of the script's positions. MAD-X shows only some of those."""
    texts = re.findall(r"(?:\bat|\bsequence\b[^;]*?\bl)\s*:?=\s*([^,;]*[a-z][^,;]*)", code)
    places = scope.unread(" ".join(texts), 0.0)
    if not isinstance(places, Expression):
        return line
    first = line.elements[0]
    own = dict(first.formulas)
    own[PLACE] = cast(Expression, own.get(PLACE, 0.0) + places)
    return line.rebuilt(lambda e: [with_formulas(e, own) if e is first else e])
