"""Which attributes each of pyAT's file formats can hold, and how .m and .repr files spell them.

An element or a ring may carry any attribute. Those two formats are run when they are read, so each value is
written as a literal. pyAT's own writers put Python's syntax into MATLAB's files, and names into the code.
"""

import keyword
import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from mathieu_bridge.codes.pyat.conventions import import_at
from mathieu_bridge.support.errors import FormatError

_MATLAB_FUNCTIONS = {"Dipole": "atsbend", "M66": "atM66"}
_NUMBER = bool | int | float | np.bool_ | np.integer | np.floating


def is_matlab_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name))


def real_array(value: Any) -> Any:
    """A number, or a regular nest of lists of numbers, as an array. None for anything else."""
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return None
    if array.dtype.kind in "iu" and array.size and np.abs(array).max() > 2**53:
        return None  # MATLAB's doubles would round it
    return array if array.dtype.kind in "biuf" else None


def _number(value: Any) -> str:
    """A number in a form that both MATLAB and pyAT's loaders take."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if math.isnan(value):
        return "NaN"
    return repr(float(value)).replace("inf", "1e999")


def _matlab_text(text: str, in_struct: bool) -> str:
    """pyAT splits a line at its commas and parentheses, and takes each part as Python."""
    outside_pairs = text if in_struct else re.sub(r"\([^()]*\)", "", text)
    misleads_pyat = re.search(r"[,\\]|^'|''|placeholder", text) or re.search(r"[()]", outside_pairs)
    if misleads_pyat or not all(" " <= letter <= "~" or letter.isalnum() or letter == "°" for letter in text):
        raise FormatError(f"An .m file that pyAT can load cannot hold the text {text!r}. Write .mat instead.")
    return "'" + text.replace("'", "''") + "'"


def matlab_literal(value: Any, in_struct: bool = False) -> str:
    """The value as MATLAB. Raises `FormatError` unless MATLAB and pyAT can both read it."""
    if isinstance(value, import_at().Particle):
        value = value.to_dict()
    if isinstance(value, str):
        return _matlab_text(value, in_struct)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, dict) and value and not in_struct and all(map(is_matlab_name, value)):
        fields = [f"{_matlab_text(key, True)}, {matlab_literal(entry, True)}" for key, entry in value.items()]
        return f"struct({', '.join(fields)})"
    array = real_array(value)
    if array is None or array.ndim > 2:
        raise FormatError(f"An .m file cannot hold this {type(value).__name__}. Write .mat instead.")
    if array.ndim == 0:
        return _number(array.item())
    rows = [" ".join(map(_number, row)) for row in np.atleast_2d(array).tolist()]
    return f"[{'; '.join(rows)}]"


def python_literal(value: Any) -> str:
    """The value as Python, in ASCII and on one line. Raises `FormatError` if it has no literal."""
    if isinstance(value, str):
        return ascii(str(value))
    if value is None or isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, _NUMBER):
        return _number(value)
    if isinstance(value, complex):
        return f"complex({_number(value.real)}, {_number(value.imag)})"
    if isinstance(value, np.ndarray):
        listed = python_literal(value.tolist())
        return listed if value.dtype.kind in "OV" else f"array({listed})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(python_literal, value))}]"
    if isinstance(value, dict):
        entries = [f"{python_literal(key)}: {python_literal(entry)}" for key, entry in value.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, import_at().Particle):
        return _python_call("Particle", (), value.to_dict())
    raise FormatError(f"A .repr file cannot hold this {type(value).__name__}.")


def _python_call(function: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> str:
    parts = [python_literal(argument) for argument in arguments]
    for name, value in keywords.items():
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            parts.append(f"{name}={python_literal(value)}")
        else:
            parts.append(f"**{python_literal({name: value})}")
    return f"{function}({', '.join(parts)})"


def _python_element(element: Any) -> str:
    class_name, arguments, keywords = element.definition
    keywords |= {name: None for name, value in vars(element).items() if value is None}  # pyAT omits these
    return _python_call(class_name, arguments, keywords)


def _matlab_element(element: Any) -> str:
    class_name, arguments, keywords = element.definition
    values = list(arguments)
    if "PassMethod" in keywords:
        values.append(keywords.pop("PassMethod"))
    for name, value in keywords.items():
        values += [element._convert_attr.get(name, name), value]
    function = _MATLAB_FUNCTIONS.get(class_name, f"at{class_name.lower()}")
    return f"{function:>15}({', '.join(map(matlab_literal, values))});..."


def as_m(ring: Any, function_name: str, comments: list[str]) -> bytes:
    """A MATLAB function that returns the ring, with one element on each line."""
    lines = [f"function ring = {function_name}()", "ring = {..."]
    lines += map(cache(_matlab_element), import_at().load.matfile.matlab_ring(ring))
    lines += ["};", "end", *(f"% {comment}" for comment in comments)]
    return "".join(f"{line}\n" for line in lines).encode()


def as_repr(ring: Any) -> bytes:
    """The ring's attributes, then one element on each line."""
    utils = import_at().load.utils
    lines = [python_literal(utils.keep_attributes(ring))]
    lines += map(cache(_python_element), utils.keep_elements(ring))
    return "".join(f"{line}\n" for line in lines).encode()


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
