"""Xsuite's variables and expressions, from their text, as the formulas of neutral elements."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

from ...lattice.element import Element
from ..variables import Scope, with_read_formulas
from .conventions import NAMES

_TARGET = re.compile(r"(vars|element_refs)\['([^']+)'\](?:\.(\w+)(?:\[(\d+)\])?)?")
_OURS = {theirs: ours for ours, theirs in NAMES.items()} | {
    key: key for key in ("length", "angle", "voltage")
}


def _acts_alone(e: Any, key: str, deferred: set[str]) -> bool:
    """Whether the attribute gives one of our own, and changes nothing else."""
    if key in ("length", "angle") and not getattr(e, "k0_from_h", True):
        return False
    if key == "length" and any(row in deferred or any(getattr(e, row, ())) for row in ("knl", "ksl")):
        return False
    return bool(re.fullmatch(r"k[1-9]s?", key)) or (key in _OURS and type(e).__name__ != "RBend")


class Expressions:
    """`pairs` are (target, expression), as Xsuite saves them."""

    def __init__(self, line: Any, pairs: Iterable[Any]) -> None:
        self._of_elements: dict[str, list[tuple[str, str | None, str]]] = {}
        texts = {}
        for target, text in (pair for pair in pairs if isinstance(pair, list | tuple) and len(pair) == 2):
            if found := _TARGET.fullmatch(str(target)):
                text = re.sub(r"vars\[('[^']+')\]|\bf\.", r"\1", str(text)).replace("**", "^")
                if found[3]:
                    self._of_elements.setdefault(found[2], []).append((found[3], found[4], text))
                else:
                    texts[found[2]] = text
        values = line.env._var_management["data"]["var_values"]
        own = {
            name: float(value)
            for name, value in values.items()
            if isinstance(value, Real) and name != "t_turn_s"
        }
        self.scope = Scope({name: (texts.get(name), value) for name, value in own.items()}, {"t_turn_s": 0.0})

    def attached(self, made: Element, e: Any, names: Iterable[str]) -> Element:
        """`made` stands for the Xsuite element `e`. `names` are its own, and that of a slice's parent."""
        given, fields = {}, {}
        own = [each for name in names for each in self._of_elements.get(name, ())]
        for key, index, text in own:
            label = key if index is None else f"{key}[{index}]"
            try:
                value = float(getattr(e, key) if index is None else getattr(e, key)[int(index)])
            except (AttributeError, IndexError, TypeError, ValueError):
                given[label] = self.scope.unread(text, 0.0)
                continue
            given[label] = formula = self.scope.formula(text, value)
            if index is None and _acts_alone(e, key, {each[0] for each in own}):
                fields[_OURS.get(key, key)] = formula, {label}
            elif key in ("knl", "ksl") and int(index or 0):
                fields[f"k{index}{key[1].strip('n')}"] = formula / (made.length or 1.0), {label}
            elif key in ("knl", "ksl") and not getattr(e, "rot_s_rad", 0):
                fields["hkick" if key == "knl" else "vkick"] = -formula if key == "knl" else formula, {label}
        return with_read_formulas(made, given, fields)
