"""Bulk queries that run inside the MAD-X child process."""

from typing import Any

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
    """The name of each node, and the attributes of each distinct element that are not zero."""
    names = [node.partition("[")[0] for node in libmadx.get_expanded_element_names(sequence)]
    elements: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(names):
        if name not in elements:
            node = libmadx.get_expanded_element(sequence, index)
            values = {key: p.value for key, p in node["data"].items()}
            elements[name] = {
                key: value for key, value in values.items() if (any(value) if type(value) is list else value)
            } | {
                "base": node["base_type"],
                "arc": node["length"],
            }
        if with_errors:  # these belong to a node, not to its element
            node = libmadx.get_expanded_element(sequence, index)
            if any(node.get(key) for key in ("align_errors", "field_errors", "phase_errors")):
                elements[name]["errors"] = True
    return names, elements


def zero_variables() -> list[str]:
    """Among them are those that an expression asked for and that nothing set."""
    return [name for name in libmadx.get_globals() if not libmadx.get_var(name).value]
