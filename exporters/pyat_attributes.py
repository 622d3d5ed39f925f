"""Which attributes each of pyAT's file formats can hold. An element or a ring may carry any at all."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mathieu_bridge.codes.pyat.conventions import import_at
from mathieu_bridge.support.errors import FormatError

from .pyat_text import is_matlab_name, matlab_literal, python_literal, real_array


def _fits_json(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufU" or _fits_json(value.tolist())
    if isinstance(value, list | tuple):
        return all(map(_fits_json, value))
    if isinstance(value, dict):
        return all(isinstance(key, str) and _fits_json(entry) for key, entry in value.items())
    return value is None or isinstance(value, str | int | float | np.integer | np.floating)


def _fits_mat(value: Any, is_nested: bool = False) -> bool:
    if isinstance(value, str):
        return all("\0" < letter < "\ud800" for letter in value)  # MATLAB's characters have 16 bits
    if isinstance(value, dict):
        fields = [is_matlab_name(key) and _fits_mat(entry, True) for key, entry in value.items()]
        return bool(fields) and all(fields)
    if real_array(value) is not None or isinstance(value, complex):
        return True
    if isinstance(value, np.ndarray):  # a cell array, a struct array or a text, as scipy loads them
        if value.dtype.kind == "U":
            return value.size <= 1
        if value.dtype.names:
            return all(_fits_mat(value[name]) for name in value.dtype.names)
        if value.dtype.kind == "O":
            return all(_fits_mat(entry, True) for entry in value.flat)
        return value.dtype.kind in "ciu"
    if isinstance(value, list | tuple) and not is_nested:  # it becomes a cell array
        return all(np.isscalar(entry) and _fits_mat(entry) for entry in value)
    return False


def holds(suffix: str, name: str, value: Any) -> bool:
    """Whether a file with this suffix can hold the attribute so that pyAT loads it again."""
    if isinstance(value, import_at().Particle):
        return True
    if suffix == ".json":
        return _fits_json(value)
    if suffix == ".mat":
        return is_matlab_name(name) and _fits_mat(value)
    try:
        if suffix == ".repr":
            python_literal(value)
            return True
        matlab_literal(name)
        matlab_literal(value)
    except FormatError:
        return False
    return is_matlab_name(name) and not name.endswith("Pass")  # that would be taken for the pass method


def hidden_methods(element: Any) -> list[str]:
    """Attributes that have the name of one of the element's methods, such as "copy". pyAT fails on them."""
    return [name for name in vars(element) if callable(getattr(type(element), name, None))]


def unwritable_in_element(element: Any, suffix: str) -> list[str]:
    """The attributes to leave out. Those without which there is no element are never among them."""
    essential = {*element._BUILD_ATTRIBUTES, "PassMethod", *element._drop_attr}
    names = hidden_methods(element)
    for name, value in vars(element).items():
        if name in essential or name in names:
            continue
        if not holds(suffix, element._convert_attr.get(name, name), value):
            names.append(name)
    return names


def unwritable_in_ring(attributes: Mapping[str, Any], suffix: str) -> list[str]:
    """The attributes of a whole ring to leave out."""
    essential = ("name", "energy", "periodicity", "particle")
    return [key for key, each in attributes.items() if key not in essential and not holds(suffix, key, each)]


def plain_for_mat(attributes: dict[str, Any]) -> None:
    """Make each list of numbers an array, which pyAT would save as a cell array."""
    for name, value in attributes.items():
        if isinstance(value, list | tuple) and (array := real_array(value)) is not None:
            attributes[name] = array.astype(float)
