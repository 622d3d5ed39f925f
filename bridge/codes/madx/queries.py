"""Bulk queries that run inside the MAD-X child process."""

import re
from typing import Any

import numpy as np
from cpymad import libmadx


def sequences() -> tuple[list[str], list[str], str | None]:
    """All sequences, those that no other contains, and the one in use."""
    names = libmadx.get_sequence_names()
    inner = {node.partition("[")[0] for name in names for node in libmadx.get_element_names(name)}
    try:
        active = libmadx.get_active_sequence_name()
    except RuntimeError:
        active = None
    if active and not libmadx.is_sequence_expanded(active):
        active = None
    return names, [name for name in names if name not in inner], active


def expanded(sequence: str, with_errors: bool) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """The name of each node, and the attributes of each distinct element that are not zero.

    Added to them are `base`, `parent`, `arc` (the length along the orbit), and `given`: the attributes that
    differ from those of the base class. Errors belong to a node, so one that has any counts as an element
    of its own, under the name NAME[n].
    """
    names = []
    elements = {}
    defaults: dict[str, dict[str, Any]] = {}
    for index, node_name in enumerate(libmadx.get_expanded_element_names(sequence)):
        name = node_name.partition("[")[0]
        if name not in elements or with_errors:
            node = libmadx.get_expanded_element(sequence, index)
            errors = _errors(node)
            if errors:
                name = f"{name}[{node['occ_cnt']}]"
            base = node["base_type"]
            if base not in defaults:
                defaults[base] = _values(libmadx.get_global_element(libmadx.get_global_element_index(base)))
            elements[name] = _described(node, defaults[base]) | errors
        names.append(name)
    return names, elements


def _values(node: dict[str, Any]) -> dict[str, Any]:
    return {key: parameter.value for key, parameter in node["data"].items()}


def _is_zero(value: Any) -> bool:
    return not (any(value) if type(value) is list else value)


def _without_references(text: str, depth: int = 0) -> str:
    """With the expression or the value of each ELEMENT->ATTRIBUTE in its place."""
    if "->" not in text or (depth and len(text) > 1000):
        return text

    def resolved(reference: re.Match[str]) -> str:
        index = libmadx.get_global_element_index(reference[1])
        parameter = libmadx.get_global_element(index)["data"].get(reference[2]) if index >= 0 else None
        if parameter is None or depth > 8 or not isinstance(parameter.value, float):
            return reference[0]
        return f"({_without_references(parameter.expr or repr(parameter.value), depth + 1)})"

    return re.sub(r"([\w.$]+) *-> *(\w+)", resolved, text)


def _expressions(node: dict[str, Any]) -> dict[str, Any]:
    """The text of each deferred attribute; for an array, a list with None for each plain number."""
    texts = ((key, parameter.expr) for key, parameter in node["data"].items() if parameter.expr)
    return {
        key: [each and _without_references(each) for each in text]
        if type(text) is list
        else _without_references(text)
        for key, text in texts
        if any(text)
    }


def variables() -> dict[str, tuple[str | None, float]]:
    """The text of each deferred variable, or None, and its value."""
    found = {name: libmadx.get_var(name) for name in libmadx.get_globals()}
    return {
        name: (each.expr and _without_references(each.expr), float(each.value))
        for name, each in found.items()
        if not isinstance(each.value, str)
    }


def _described(node: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    values = _values(node)
    described = {key: value for key, value in values.items() if not _is_zero(value)}
    given = {key: value for key, value in values.items() if value != defaults.get(key)}
    return described | {
        "base": node["base_type"],
        "parent": node["parent"],
        "arc": node["length"],
        "given": given,
        "expressions": _expressions(node),
    }


def _errors(node: dict[str, Any]) -> dict[str, Any]:
    errors: dict[str, Any] = {}
    alignment = node.get("align_errors")
    if alignment and any(alignment):
        errors["alignment_errors"] = alignment._asdict()
    for key in ("field_errors", "phase_errors"):
        if node.get(key) and any(any(row) for row in node[key]):
            errors[key] = [list(np.trim_zeros(row, "b")) for row in node[key]]
    if node.get("chkick") or node.get("cvkick"):
        errors["correction"] = node["chkick"], node["cvkick"]
    return errors


def has_tried_a_program() -> bool:
    """Whether MAD-X has made a process. One that the kernel did not let start its program counts too."""
    import resource

    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss > 0
